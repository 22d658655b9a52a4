"""Each series' mean and its SD about a line, as nearly as possible those of its whole record.

Taken from the years that a series happens to have, both err independently of its neighbours'. The
model would read that as a rougher field, worth more independent cells, and grow surer of its trends
as data are lost. So gaps are first filled by regression, for this purpose only.
"""

import numpy as np
from scipy.spatial import KDTree

_NEIGHBORS = 6
_SPARE_YEARS = 10  # beyond one for each coefficient


def centre_and_scale(
    values: np.ndarray, clock: np.ndarray, points: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and residual SD (n, P) of `values` (T, n, P), for cells at `points` (n, 2 or 3)."""
    mean, residuals = about_line(values, clock)
    unexplained = np.zeros(mean.shape)
    if np.isnan(values).any():
        values, unexplained = _fill(values, residuals / residual_sd(residuals), clock, points)
        mean, residuals = about_line(values, clock)
    return mean, residual_sd(residuals, unexplained)


def about_line(values: np.ndarray, clock: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each series' mean, and its residuals about a least-squares line, with NaN in the gaps."""
    present = ~np.isnan(values)
    count = present.sum(axis=0)
    mean = np.nansum(values, axis=0) / count
    time = present * clock[:, None, None]
    time = present * (time - time.sum(axis=0) / count)
    spread = np.maximum(np.square(time).sum(axis=0), np.finfo(float).tiny)
    return mean, values - mean - time * (np.nansum(time * (values - mean), axis=0) / spread)


def residual_sd(residuals: np.ndarray, extra: np.ndarray | float = 0.0) -> np.ndarray:
    """The SD of `about_line`'s residuals, with an `extra` sum of squares."""
    count = np.sum(~np.isnan(residuals), axis=0)
    return np.sqrt((np.nansum(np.square(residuals), axis=0) + extra) / (count - 2))


def _fill(
    values: np.ndarray, anomalies: np.ndarray, clock: np.ndarray, points: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Predict gaps from the cell's other indexes and the nearest cells' same one.

    A gap stays if all of those are missing too. Also returns the sum of squares (n, P) that the
    predictions lack.
    """
    filled, unexplained = values.copy(), np.zeros(values.shape[1:])
    count = min(_NEIGHBORS + 1, len(points))
    nearest = KDTree(points).query(points, np.arange(1, count + 1))[1]
    line = np.column_stack([np.ones(len(clock)), (clock - clock.mean()) / clock.std()])
    for cell, index in np.argwhere(np.isnan(values).any(axis=0)):
        others = nearest[cell][nearest[cell] != cell]
        guides = np.hstack([np.delete(anomalies[:, cell], index, 1), anomalies[:, others, index]])
        series, present = values[:, cell, index], ~np.isnan(guides)
        known, guides = ~np.isnan(series), np.nan_to_num(guides)
        for usable in np.unique(present[~known], axis=0):
            design = np.hstack([line, guides[:, usable]])
            if usable.any() and (spare := known.sum() - design.shape[1]) >= _SPARE_YEARS:
                predicted = design @ np.linalg.lstsq(design[known], series[known])[0]
                wanted = ~known & (present == usable).all(axis=1)
                filled[wanted, cell, index] = predicted[wanted]
                variance = np.sum(np.square(series - predicted)[known]) / spare
                unexplained[cell, index] += wanted.sum() * variance
    return filled, unexplained
