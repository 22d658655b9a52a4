"""Empirical chi from the F-madogram of Cooley, Naveau and Poncet (2006).

With F each series' empirical distribution function and v = mean |F_1 − F_2| / 2, the estimate is
2 − (1 + 2v) / (1 − 2v). That equals chi only for max-stable pairs. It is not clipped, so it can be
negative. Each series is ranked among its own years, and a pair is compared in the years it shares.
"""

import numpy as np
from scipy.stats import rankdata

MIN_SHARED_YEARS = 10


def _uniform(values: np.ndarray) -> np.ndarray:
    """Mid-ranks over (years + 1), from (..., T, n, P) to (..., P, n, T); NaN if constant."""
    series = np.ascontiguousarray(np.swapaxes(values, -3, -1), dtype=float)
    count = np.sum(~np.isnan(series), axis=-1, keepdims=True)
    varies = np.fmax.reduce(series, axis=-1) > np.fmin.reduce(series, axis=-1)
    ranks = rankdata(series, axis=-1, nan_policy="omit")
    return np.where(varies[..., None], ranks / (count + 1), np.nan)


def _chi(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The estimate for pairs of uniform series, with years along the last axis."""
    apart = np.abs(first - second)
    total, shared = apart.sum(axis=-1), np.full(apart.shape[:-1], apart.shape[-1])
    gappy = np.isnan(total)
    total[gappy] = np.nansum(apart[gappy], axis=-1)
    shared[gappy] -= np.isnan(apart[gappy]).sum(axis=-1)
    mean = total / np.where(shared >= MIN_SHARED_YEARS, shared, np.nan)
    return 2 - (1 + mean) / (1 - mean)


def average(total: np.ndarray, count: np.ndarray) -> np.ndarray:
    """Divide sums by counts, with NaN where nothing was counted."""
    return total / np.where(count > 0, count, np.nan)


def chi_cross(values: np.ndarray) -> np.ndarray:
    """Empirical chi between the indexes of each cell.

    Parameters
    ----------
    values : ndarray, shape (..., T, n, P)
        NaN marks a gap.

    Returns
    -------
    ndarray, shape (..., P, P, n)
        NaN where a series is constant or a pair shares under ten years.
    """
    uniform = _uniform(values)
    rows = [_chi(uniform[..., [index], :, :], uniform) for index in range(values.shape[-1])]
    return np.stack(rows, axis=-3)


def chi_spatial(
    values: np.ndarray,
    points: np.ndarray,
    distances: np.ndarray,
    tolerance: float = np.inf,
    per_cell: bool = False,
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

    Returns
    -------
    ndarray, shape (..., P, D), or (..., P, D, n) if `per_cell`
        NaN where there is no pair.
    """
    uniform = _uniform(values)
    total = np.zeros((*uniform.shape[:-2], len(distances), len(points)))
    count = np.zeros_like(total)
    # One cell against the later ones at a time, so that memory grows with n and not n².
    for cell in range(len(points)):
        others, bins = _partners(points, cell, distances, tolerance)
        chi = _chi(uniform[..., [cell], :], uniform[..., others, :])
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
