"""Log probabilities of Student's t in one and two dimensions, accurate far into the tails.

The skew-t distribution function and chi both reduce to the probability of a wedge under a
spherical bivariate t. That is Student's analogue of Owen's T function, and its integrand is
elementary, which makes it much cheaper than integrating a skew-t density.
"""

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import roots_legendre, stdtr

_NODES, _WEIGHTS = roots_legendre(32)
_NODES, _WEIGHTS = (_NODES + 1) / 2, _WEIGHTS / 2
_DEPTH = 25.0  # An integrand is followed until it has fallen by exp(-_DEPTH).
_BLOCK = 1024  # Points at a time: their nodes stay in the processor's cache.


def finite_df(df: ArrayLike) -> np.ndarray:
    """Replace infinite degrees of freedom by so many that t and normal agree to rounding."""
    return np.minimum(np.asarray(df, dtype=float), 1e20)


def logcdf(x: ArrayLike, df: ArrayLike) -> np.ndarray:
    """Log of Student's distribution function, also where the function itself underflows."""
    x, df = np.broadcast_arrays(np.asarray(x, dtype=float), finite_df(df))
    with np.errstate(divide="ignore"):
        result = np.asarray(np.log(stdtr(df, x)))
    far = (result < -600) & np.isfinite(x)
    if far.any():
        result[far] = np.log(2) + _log_narrow_wedge(-x[far], np.zeros(far.sum()), df[far])
    return result


def log_wedge(edge: ArrayLike, slope: ArrayLike, df: ArrayLike) -> np.ndarray:
    """Log of P(U > edge, V > slope · U) for a spherical bivariate t; arguments broadcast.

    Parameters
    ----------
    edge : array_like
        At least 0.
    slope : array_like
        Finite, of either sign.
    df : array_like
        Degrees of freedom; may be infinite.

    Returns
    -------
    ndarray
    """
    edge, slope, df = np.broadcast_arrays(np.asarray(edge, dtype=float), slope, finite_df(df))
    result = _log_narrow_wedge(edge.ravel(), np.abs(slope).ravel(), df.ravel()).reshape(edge.shape)
    result[np.isposinf(edge)] = -np.inf
    wide = (slope < 0) & np.isfinite(edge)
    # The mirror wedge holds at most half of the half-plane, so nothing cancels.
    half_plane = logcdf(-edge[wide], df[wide])
    result[wide] = half_plane + np.log1p(-np.exp(np.minimum(result[wide] - half_plane, -np.log(2))))
    return result


def _log_narrow_wedge(edge: np.ndarray, slope: np.ndarray, df: np.ndarray) -> np.ndarray:
    """`log_wedge` for flat arrays and slopes of at least 0, in bounded memory."""
    edge = np.clip(edge, 1e-100, 1e120)
    result = np.empty(edge.shape)
    for start in range(0, edge.size, _BLOCK):
        block = slice(start, start + _BLOCK)
        result[block] = _integrate(edge[block], slope[block], df[block])
    return result


def _integrate(edge: np.ndarray, slope: np.ndarray, df: np.ndarray) -> np.ndarray:
    """Log of ∫ S(edge · cosh s) / cosh s ds / 2π from asinh(slope) on, by Gauss-Legendre.

    S(r) = (1 + r² / df)^(−df/2) is the chance of a radius above r. It is taken relative to its
    value at the wedge's corner, so that it cannot underflow.
    """
    secant2 = 1 + slope**2
    corner2 = edge**2 * secant2
    rate = edge**2 / (df + corner2)
    start = np.arcsinh(slope)
    with np.errstate(over="ignore", divide="ignore"):
        end = np.arcsinh(np.sqrt(slope**2 + np.expm1(2 * _DEPTH / df) / rate))
        width = np.clip(end - start, 0, _DEPTH)
        cosh = np.cosh(start + width * _NODES[:, None])
        fall = np.log1p(rate * np.maximum(cosh**2 - secant2, 0))
        integral = width * (_WEIGHTS @ (np.exp(-df / 2 * fall) / cosh))
        return np.log(integral / (2 * np.pi)) - df / 2 * np.log1p(corner2 / df)
