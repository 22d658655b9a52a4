"""The cubic B-splines that carry each series' curve through time."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import BSpline

MIN_SPLINES = 4
# Two splines are of the first degree, and span the straight lines.
STRAIGHT = 2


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
    if count == STRAIGHT:
        return np.column_stack([last - at, at - first]) / (last - first)
    return BSpline.construct_fast(_knots(first, last, count), np.eye(count), 3, False)(at)


def line(first: float, last: float, count: int) -> np.ndarray:
    """The L coefficients whose spline is the time in decades from the middle of the record."""
    if count == STRAIGHT:
        return np.array([first - last, last - first]) / 20
    knots = _knots(first, last, count)
    greville = (knots[1:-3] + knots[2:-2] + knots[3:-1]) / 3
    return (greville - (first + last) / 2) / 10


def roughness(count: int) -> np.ndarray:
    """The (L, L) integrals of products of cubic splines' second derivatives, over 0 to 1."""
    knots = _knots(0.0, 1.0, count)
    # The products are quadratic between knots, so two Gauss points in each span are exact.
    width = 1 / (count - 3)
    nodes = knots[3:-4, None] + width * (0.5 + np.array([-0.5, 0.5]) / np.sqrt(3))
    curvature = BSpline(knots, np.eye(count), 3)(nodes.ravel(), nu=2)
    return curvature.T @ curvature * width / 2
