"""The cubic B-splines that carry each series' curve through time."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import BSpline

MIN_SPLINES = 4


def default_count(n_years: int) -> int:
    """One spline per decade of a record that spans `n_years`, and at least four."""
    return max(MIN_SPLINES, (n_years + 5) // 10)


def _knots(first: float, last: float, count: int) -> np.ndarray:
    return np.concatenate([[first] * 3, np.linspace(first, last, count - 2), [last] * 3])


def basis(years: ArrayLike, first: float, last: float, count: int) -> np.ndarray:
    """Evaluate cubic B-splines with equidistant knots from `first` to `last`.

    Parameters
    ----------
    years : array_like, shape (T,)
        Year labels, between `first` and `last`.
    first, last : float
        The ends of the record, in years.
    count : int
        The number of splines, L.

    Returns
    -------
    ndarray, shape (T, L)
        Each row sums to one.
    """
    at = np.asarray(years, dtype=float)
    return BSpline.design_matrix(at, _knots(first, last, count), 3).toarray()


def line(first: float, last: float, count: int) -> np.ndarray:
    """The L coefficients whose spline is the time in decades from the middle of the record."""
    knots = _knots(first, last, count)
    greville = (knots[1:-3] + knots[2:-2] + knots[3:-1]) / 3
    return (greville - (first + last) / 2) / 10
