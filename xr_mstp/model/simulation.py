"""Draw one zone's departures from its curves, as the model has them."""

import numpy as np
from scipy.linalg import cholesky

from xr_mstp.model import matern

# A smooth field without a nugget is singular to rounding.
_JITTER = 1e-8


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
