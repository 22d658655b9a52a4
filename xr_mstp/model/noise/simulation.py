"""Draw one zone's departures from its curves, as the model has them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import cholesky, solve_triangular

from xr_mstp.model.noise import matern

# A smooth field without a nugget is singular to rounding.
_JITTER = 1e-8
# Years drawn and dropped, so that persistent noise has forgotten its start.
_RUN_IN = 100


class Layers(NamedTuple):
    """What the layered model adds to the paper's process."""

    zone_sd: float  # of the zone-wide layer beyond the Matérn fields' own mean, in their SDs
    persistence: np.ndarray  # (2, P) the lag-1 correlations of the zone-wide and the local layer


def spatial_root(
    points: np.ndarray, range_: float, smoothness: float, spatial_fraction: float
) -> np.ndarray:
    """The (n, n) lower Cholesky factor of the Matérn correlation of `points`, (n, 2 or 3)."""
    correlation = matern.matrix(points, range_, smoothness, spatial_fraction)
    correlation[np.diag_indices_from(correlation)] += _JITTER
    # The transpose is the same matrix in the order that LAPACK can overwrite.
    return cholesky(correlation.T, lower=True, overwrite_a=True, check_finite=False)


def noise(
    rng: np.random.Generator,
    years: np.ndarray,
    roots: Sequence[np.ndarray],
    index_covariance: np.ndarray,
    skewness: np.ndarray,
    df: float,
    layers: Layers | None = None,
) -> np.ndarray:
    """Draw Y_t − M_t = σ_t (|z_t| 1 λ' + E_t), or its extension by `layers`.

    Parameters
    ----------
    rng : numpy.random.Generator
        The source of randomness.
    years : ndarray of int, shape (T,)
        Labels, in any order.
    roots : sequence of ndarray, each of shape (n, n)
        Each index's `spatial_root`. With `layers`, cells are in max-min order.
    index_covariance : ndarray, shape (P, P)
        Σ_I, of the Matérn fields as wholes.
    skewness : ndarray, shape (P,)
        λ; zeros give a symmetric process.
    df : float
        Degrees of freedom; infinity fixes σ_t at 1.
    layers : Layers, optional
        Without them, years are independent.

    Returns
    -------
    ndarray, shape (T, n, P)
        Its mean is not zero: for independent years, ``skewness * skewt.mean_shift(df)``.
    """
    n, count = len(roots[0]), len(roots)
    if layers is None:  # a seed's values depend on the order of these axes
        white = rng.standard_normal((n, len(years), count)).swapaxes(0, 1)
    else:
        white = rng.standard_normal((int(np.ptp(years)) + 1 + _RUN_IN, n, count))
    white = white @ np.linalg.cholesky(index_covariance).T
    shift = np.abs(rng.standard_normal((len(white), 1, 1))) * skewness
    sigma = 1.0 if np.isinf(df) else np.sqrt(df / rng.chisquare(df, (len(white), 1, 1)))
    if layers is None:
        return sigma * (shift + _correlated(white, roots))

    # Row 0 of `white` drives the zone-wide layer, and the others the contrasts between cells.
    ones = np.column_stack([solve_triangular(root, np.ones(n), lower=True) for root in roots])
    white[:, :1] = shift + white[:, :1] * np.sqrt(1 / np.sum(ones**2, axis=0) + layers.zone_sd**2)
    lags = np.repeat(layers.persistence, [1, n - 1], axis=0)
    rows = _persisting(sigma * white, lags)[years - years.min() + _RUN_IN]
    return rows[:, :1] + _correlated(_whitened_cells(rows[:, 1:], ones), roots)


def _correlated(white: np.ndarray, roots: Sequence[np.ndarray]) -> np.ndarray:
    """Give each index of `white` (T, n, P) its spatial correlation."""
    return np.stack([white[..., p] @ root.T for p, root in enumerate(roots)], axis=-1)


def _persisting(fresh: np.ndarray, lags: np.ndarray) -> np.ndarray:
    """Turn `fresh` (T, n, P), in place, into series with the lag-1 correlations `lags` (n, P)."""
    for t in range(1, len(fresh)):
        fresh[t] = lags * fresh[t - 1] + np.sqrt(1 - lags**2) * fresh[t]
    return fresh


def _whitened_cells(contrasts: np.ndarray, ones: np.ndarray) -> np.ndarray:
    """The whitened field (T, n, P) with these `contrasts` (T, n − 1, P) and no zone-wide part.

    Contrast s is whitened cell s less its share of the earlier cells' generalised mean. `ones`
    (n, P) is the whitened constant field.
    """
    worth = np.cumsum(ones**2, axis=0)
    cells = np.zeros((len(contrasts), *ones.shape))
    cells[:, 1:] = contrasts * np.sqrt(worth[:-1] / worth[1:])
    lent = cells[:, 1:] * ones[1:] / worth[:-1]
    cells[:, :-1] -= ones[:-1] * np.cumsum(lent[:, ::-1], axis=1)[:, ::-1]
    return cells
