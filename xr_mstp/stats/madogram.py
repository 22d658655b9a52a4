"""Empirical chi: counted at a return period, or from the F-madogram (Cooley, Naveau, Poncet 2006).

F is each series' empirical distribution function. An event is a year with F of at least
1 − 1 / period, and chi is the share of a pair's events that come together. Without a period, and
with v = mean |F_1 − F_2| / 2, the estimate is 2 − (1 + 2v) / (1 − 2v). That equals chi only for
max-stable pairs. It is not clipped, so it can be negative.

Each series is ranked among its own years, and a pair is compared in the years it shares.
"""

import numpy as np
from scipy.stats import rankdata

MIN_SHARED_YEARS = 10


def _scores(values: np.ndarray, period: float | None) -> np.ndarray:
    """F, or whether a year is an event, from (..., T, n, P) to (..., P, n, T); NaN if constant."""
    series = np.ascontiguousarray(np.swapaxes(values, -3, -1), dtype=float)
    count = np.sum(~np.isnan(series), axis=-1, keepdims=True)
    varies = np.fmax.reduce(series, axis=-1) > np.fmin.reduce(series, axis=-1)
    ranks = rankdata(series, axis=-1, nan_policy="omit")
    uniform = np.where(varies[..., None], ranks / (count + 1), np.nan)
    return uniform if period is None else np.heaviside(uniform - 1 + 1 / period + 1e-12, 1)


def _chi(first: np.ndarray, second: np.ndarray, period: float | None) -> np.ndarray:
    """The estimate for pairs of `_scores`, with years along the last axis."""
    apart = np.abs(first - second)
    total, shared = apart.sum(axis=-1), np.full(apart.shape[:-1], apart.shape[-1])
    gappy = np.isnan(total)
    total[gappy] = np.nansum(apart[gappy], axis=-1)
    shared[gappy] -= np.isnan(apart[gappy]).sum(axis=-1)
    mean = total / np.where(shared >= MIN_SHARED_YEARS, shared, np.nan)
    if period is None:
        return 2 - (1 + mean) / (1 - mean)
    return 1 - average(mean * shared, np.nansum(first + second, axis=-1))


def average(total: np.ndarray, count: np.ndarray) -> np.ndarray:
    """Divide sums by counts, with NaN where nothing was counted."""
    return total / np.where(count > 0, count, np.nan)


def chi_cross(values: np.ndarray, period: float | None = None) -> np.ndarray:
    """Empirical chi between the indexes of each cell.

    Parameters
    ----------
    values : ndarray, shape (..., T, n, P)
        NaN marks a gap.
    period : float, optional
        Count the events of this return period, in the place of the F-madogram.

    Returns
    -------
    ndarray, shape (..., P, P, n)
        NaN where a series is constant, or a pair shares under ten years or has no event in them.
    """
    scores = _scores(values, period)
    rows = [_chi(scores[..., [index], :, :], scores, period) for index in range(values.shape[-1])]
    return np.stack(rows, axis=-3)


def chi_spatial(
    values: np.ndarray,
    points: np.ndarray,
    distances: np.ndarray,
    tolerance: float = np.inf,
    per_cell: bool = False,
    period: float | None = None,
) -> np.ndarray:
    """Empirical chi between cells, averaged over the pairs at about each distance.

    Parameters
    ----------
    values : ndarray, shape (..., T, n, P)
        NaN marks a gap.
    points : ndarray, shape (n, 2) or (n, 3)
        The cells' Cartesian coordinates.
    distances : ndarray, shape (D,)
        A pair counts toward the nearest of these. Distance 0 pairs each cell with itself.
    tolerance : float, optional
        A pair further than this from every distance is left out.
    per_cell : bool, optional
        Average over the pairs that each cell is part of, instead of over all pairs.
    period : float, optional
        As for `chi_cross`.

    Returns
    -------
    ndarray, shape (..., P, D), or (..., P, D, n) if `per_cell`
        NaN where there is no pair.
    """
    scores = _scores(values, period)
    total = np.zeros((*scores.shape[:-2], len(distances), len(points)))
    count = np.zeros_like(total)
    # One cell against the later ones at a time, so that memory grows with n and not n².
    for cell in range(len(points)):
        others, bins = _partners(points, cell, distances, tolerance)
        chi = _chi(scores[..., [cell], :], scores[..., others, :], period)
        membership = np.eye(len(distances))[bins]
        for sums, terms in ((total, np.nan_to_num(chi)), (count, ~np.isnan(chi))):
            sums[..., cell] += terms @ membership
            sums[..., bins, others] += terms
    return average(total, count) if per_cell else average(total.sum(axis=-1), count.sum(axis=-1))


def _partners(
    points: np.ndarray, cell: int, distances: np.ndarray, tolerance: float
) -> tuple[np.ndarray, np.ndarray]:
    """The cells from `cell` on that pair with it, and the position of each one's distance."""
    apart = np.linalg.norm(points[cell:] - points[cell], axis=1)[:, None]
    # Rounded, so that a pair midway between two distances always goes the same way.
    miss = np.where((apart == 0) == (distances == 0), np.abs(apart - distances).round(9), np.inf)
    nearest = miss.min(axis=1)
    kept = np.flatnonzero(np.isfinite(nearest) & (nearest <= tolerance))
    return cell + kept, miss[kept].argmin(axis=1)
