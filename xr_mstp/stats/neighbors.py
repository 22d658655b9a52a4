"""Series beside their nearest neighbours. Series are rows (m, T) with NaN for gaps."""

import numpy as np
from scipy.spatial import KDTree

from xr_mstp.stats.rows import count_of, mean_of

_LEAST_OVERLAP = 10  # years
_LEAST_VARIANCE = 1e-4  # of a difference, so that a copy of a series does not take all the weight


def nearest_rows(points: np.ndarray, present: np.ndarray, count: int) -> np.ndarray:
    """The rows (m, count) of each series' nearest others of its index; −1 where there are no more.

    The m series are those that are `present` (P, n), in that order, at `points` (n, 2 or 3).
    """
    tables: dict[bytes, np.ndarray] = {}
    found, start = [], 0
    for cells in present[present.any(axis=1)]:
        size = cells.sum()
        if (key := cells.tobytes()) not in tables:
            near = KDTree(points[cells]).query(points[cells], np.arange(1, count + 2))[1]
            # Of stations at one place, a series need not come first among its own neighbours.
            itself = near == np.arange(size)[:, None]
            tables[key] = np.take_along_axis(near, np.argsort(itself, 1, kind="stable"), 1)[:, :-1]
        found.append(np.where(tables[key] < size, tables[key] + start, -1))
        start += size
    return np.concatenate(found)


def departures(rows: np.ndarray, nearest: np.ndarray) -> np.ndarray:
    """Each of the standardised `rows` less a weighted mean of its `nearest` (m, k) others.

    A neighbour's weight is the precision of its difference from the series, so a faulty neighbour
    counts little. Each difference is centred on the years that the two share, so a neighbour that
    opens or closes makes no step. A year that no neighbour has is NaN.
    """
    rows = rows.astype(np.float32)
    padded = np.vstack([rows, np.full_like(rows[:1], np.nan)])
    total, weights = np.zeros((2, *rows.shape), np.float32)
    for others in nearest.T:
        apart = rows - padded[others]
        known = ~np.isnan(apart)
        apart[~known] = 0
        count = np.maximum(known.sum(axis=1, keepdims=True, dtype=np.float32), 1)
        apart -= apart.sum(axis=1, keepdims=True) / count
        apart *= known
        variance = np.vecdot(apart, apart)[:, None] / count
        weight = (count >= _LEAST_OVERLAP) / np.maximum(variance, _LEAST_VARIANCE)
        total += weight * apart
        weights += weight * known
    return total / np.where(weights > 0, weights, np.nan).astype(float)


def unexplained(rows: np.ndarray, nearest: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """The share of the variance of the `chosen` rows that a regression on their `nearest` leaves.

    It is NaN for a row that shares too few years with them.
    """
    near = nearest[chosen]
    block = np.where((near >= 0)[..., None], rows[near], 0)
    block = np.concatenate([block, rows[chosen, None]], axis=1)
    block = np.where(np.isnan(block).any(axis=1, keepdims=True), np.nan, block)
    count = count_of(block[:, -1])
    block = np.where(np.isnan(block), 0, block - mean_of(block))
    products = block @ block.swapaxes(1, 2)
    products += 1e-9 * np.eye(block.shape[1])  # interpolated neighbours are collinear too
    left = 1 / np.linalg.inv(products)[:, -1, -1] / products[:, -1, -1]
    freedom = count - 1 - np.sum(near >= 0, axis=1)
    return left * (count - 1) / np.where(freedom >= _LEAST_OVERLAP // 2, freedom, np.nan)
