"""Draw one zone's departures from its curves, as the model has them."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import cholesky, solve_triangular

from xr_mstp.model import matern

# A smooth field without a nugget is singular to rounding.
_JITTER = 1e-8
# Years drawn and dropped, so that persistent noise has forgotten its start.
_RUN_IN = 100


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
    n_years: int,
    root: np.ndarray,
    index_covariance: np.ndarray,
    skewness: np.ndarray,
    df: float,
) -> np.ndarray:
    """Draw Y_t − M_t = σ_t (|z_t| 1 λ' + E_t) for independent years.

    Parameters
    ----------
    rng : numpy.random.Generator
        The source of randomness.
    n_years : int
        T.
    root : ndarray, shape (n, n)
        From `spatial_root`.
    index_covariance : ndarray, shape (P, P)
        Σ_I.
    skewness : ndarray, shape (P,)
        λ; zeros give a symmetric process.
    df : float
        Degrees of freedom; infinity fixes σ_t at 1.

    Returns
    -------
    ndarray, shape (T, n, P)
        Its mean is not zero but ``skewness * skewt.mean_shift(df)``.
    """
    white = rng.standard_normal((len(root), n_years, len(skewness)))
    errors = np.tensordot(root, white @ np.linalg.cholesky(index_covariance).T, 1).swapaxes(0, 1)
    half_normal = np.abs(rng.standard_normal((n_years, 1, 1)))
    sigma = 1.0 if np.isinf(df) else np.sqrt(df / rng.chisquare(df, (n_years, 1, 1)))
    return sigma * (half_normal * skewness + errors)


def layered_noise(
    rng: np.random.Generator,
    years: np.ndarray,
    roots: Sequence[np.ndarray],
    index_covariance: np.ndarray,
    skewness: np.ndarray,
    df: float,
    zone_sd: float,
    persistence: np.ndarray,
) -> np.ndarray:
    """Draw Y_t − M_t from the layered model.

    Parameters
    ----------
    rng, index_covariance, skewness, df
        As for `noise`. The covariance is that of the Matérn fields as wholes.
    years : ndarray of int, shape (T,)
        Labels, in any order.
    roots : sequence of ndarray, each of shape (n, n)
        Each index's `spatial_root`, with cells in max-min order.
    zone_sd : float
        The SD, in those of the Matérn fields, that the zone-wide layer has beyond their own mean.
    persistence : ndarray, shape (2, P)
        The lag-1 correlations of the zone-wide and the local layer.

    Returns
    -------
    ndarray, shape (T, n, P)
    """
    n, length = len(roots[0]), int(np.ptp(years)) + 1 + _RUN_IN
    white = rng.standard_normal((length, n, len(roots))) @ np.linalg.cholesky(index_covariance).T
    ones = np.column_stack([solve_triangular(root, np.ones(n), lower=True) for root in roots])
    worth = np.cumsum(ones**2, axis=0)
    white[:, 0] *= np.sqrt(1 / worth[-1] + zone_sd**2)
    white[:, 0] += np.abs(rng.standard_normal((length, 1))) * skewness
    if np.isfinite(df):
        white *= np.sqrt(df / rng.chisquare(df, (length, 1, 1)))
    lags = np.vstack([persistence[:1], np.tile(persistence[1], (n - 1, 1))])
    for t in range(1, length):
        white[t] = lags * white[t - 1] + np.sqrt(1 - lags**2) * white[t]
    white = white[years - years.min() + _RUN_IN]

    # Contrast s is whitened cell s less its share of the earlier cells' generalised mean.
    own = np.zeros(white.shape)
    own[:, 1:] = white[:, 1:] * np.sqrt(worth[:-1] / worth[1:])
    lent = own[:, 1:] * ones[1:] / worth[:-1]
    own[:, :-1] -= ones[:-1] * np.cumsum(lent[:, ::-1], axis=1)[:, ::-1]
    return white[:, :1] + np.stack([own[..., p] @ root.T for p, root in enumerate(roots)], axis=-1)
