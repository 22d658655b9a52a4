"""The correlation between cells that suits one index's residuals, whatever else was fitted.

The model's Matérn is tied to those of the other indexes. Whitening by one that fits badly leaves
cells that still move together, and their years then look more uneven in size than they are.
"""

import numpy as np
from scipy.spatial.distance import pdist

from xr_mstp.model.noise import matern

_RANGES = 14
_SMOOTHNESSES = (0.5, 1.0, 1.5, 2.5)
_NUGGETS = np.geomspace(1e-3, 1, 10)[:, None, None]
_LEAST_VARIANCE = 1e-3


class Candidates:
    """A grid of Matérn correlations between n `points`, kept as eigenvalues and eigenvectors."""

    def __init__(self, points: np.ndarray) -> None:
        apart = pdist(points)
        apart = apart[apart > 0] if apart.any() else np.ones(1)
        ranges = np.geomspace(np.quantile(apart, 0.02) / 2, 4 * apart.max(), _RANGES)
        matrices = [matern.matrix(points, each, nu, 1) for each in ranges for nu in _SMOOTHNESSES]
        values, self.vectors = np.linalg.eigh(matrices)
        self.values = _NUGGETS + (1 - _NUGGETS) * values.clip(0)  # a nugget keeps the vectors

    def likeliest(self, fields: np.ndarray, guess: np.ndarray) -> np.ndarray:
        """The correlation (n, n) of normal `fields` (T, n), whose NaN gaps follow the `guess`."""
        squares = np.sum(self.vectors * (_products(fields, guess) @ self.vectors), axis=1)
        # Minus the log likelihood, with the fields' common scale at its best.
        scales = np.mean(squares / self.values, axis=-1).clip(np.finfo(float).tiny)
        misfit = np.log(self.values).mean(axis=-1) + np.log(scales)
        nugget, shape = np.unravel_index(misfit.argmin(), misfit.shape)
        return self.vectors[shape] * self.values[nugget, shape] @ self.vectors[shape].T


def _products(fields: np.ndarray, correlation: np.ndarray) -> np.ndarray:
    """The sum (n, n) of the years' outer products, as expected given the known values."""
    fields = fields[~np.isnan(fields).all(axis=1)]
    gaps, filled, unknown = np.isnan(fields), np.nan_to_num(fields), np.zeros(correlation.shape)
    if gaps.any():
        values, vectors = np.linalg.eigh(correlation)
        precision = vectors / values.clip(_LEAST_VARIANCE) @ vectors.T
        for year in np.flatnonzero(gaps.any(axis=1)):
            block = np.ix_(gaps[year], gaps[year])
            covariance = np.linalg.inv(precision[block])
            filled[year, gaps[year]] = -covariance @ (precision[gaps[year]] @ filled[year])
            unknown[block] += covariance
    return filled.T @ filled + unknown
