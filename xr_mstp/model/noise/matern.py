"""The Matérn correlation with a nugget."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial.distance import pdist, squareform
from scipy.special import gammaln, kve


def correlation(
    distance: ArrayLike, range_: ArrayLike, smoothness: ArrayLike, spatial_fraction: ArrayLike
) -> np.ndarray:
    """Correlation of the errors of two cells; all arguments broadcast.

    With x = distance / ρ it is γ 2^(1−ν) x^ν K_ν(x) / Γ(ν), and 1 at distance 0.

    Parameters
    ----------
    distance, range_ : array_like
        The distance and the range ρ, in one unit.
    smoothness : array_like
        ν, above 0.
    spatial_fraction : array_like
        γ, the share of the variance that is not nugget.

    Returns
    -------
    ndarray
    """
    distance, nu = np.asarray(distance, dtype=float), np.asarray(smoothness, dtype=float)
    # scipy's Bessel function gives up outside these bounds.
    x = np.clip(distance / np.asarray(range_), 1e-300, 1e8)
    log = (1 - nu) * np.log(2) - gammaln(nu) + nu * np.log(x) + np.log(kve(nu, x)) - x
    overflowed = np.isposinf(log)
    if overflowed.any():
        log = np.where(overflowed, _log_near_zero(x, nu), log)
    spatial = np.asarray(spatial_fraction) * np.exp(np.minimum(log, 0))
    return np.where(distance == 0, 1.0, spatial)


def _log_near_zero(x: np.ndarray, nu: np.ndarray) -> np.ndarray:
    """Two terms of the series in x². Below ν = 3, K_ν overflows only where both vanish."""
    nu = np.maximum(nu, 3)
    first = x**2 / (4 * (nu - 1))
    return first**2 / (2 * (nu - 2)) - first


def matrix(
    points: np.ndarray, range_: float, smoothness: float, spatial_fraction: float
) -> np.ndarray:
    """The (n, n) correlation matrix of `points`, of shape (n, 2) or (n, 3)."""
    # A grid repeats its distances, up to rounding, and the Bessel function is the main cost.
    scaled = (pdist(points) / range_).round(13)
    distinct, position = np.unique(scaled, return_inverse=True)
    result = squareform(correlation(distinct, 1.0, smoothness, spatial_fraction)[position])
    np.fill_diagonal(result, 1.0)
    return result
