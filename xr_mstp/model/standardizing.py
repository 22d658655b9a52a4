"""Each series' mean and its SD about a line or curve, as nearly as may be for its whole record.

Taken from the years that a series happens to have, both err independently of its neighbours'. The
model would read that as a rougher field, worth more independent cells, and grow surer of its trends
as data are lost. So gaps are first filled by regression, for this purpose only.
"""

from collections import defaultdict

import numpy as np
from scipy.linalg import orth
from scipy.spatial import KDTree

from xr_mstp.stats.lines import fit_lines, residual_sd

_NEIGHBORS = 6
_SPARE_YEARS = 10  # beyond one for each coefficient
# Times a series' own years. A regression that fills more overstates the SD, at times threefold.
_MOST_FILLED = 0.5
_LEAST_SHARE = 1e-6  # of the SD about a line; less is rounding error


def centre_and_scale(
    values: np.ndarray,
    clock: np.ndarray,
    points: np.ndarray,
    own_years: bool = False,
    basis: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and residual SD (n, P) of `values` (T, n, P), for cells at `points` (n, 2 or 3).

    With `own_years`, an index's record is the years in which it has a value in some cell. With
    a `basis` (T, L), the SD is that about a curve, since a bent series' SD about a line is signal;
    and a series that is mostly gaps keeps to its own years.
    """
    mean, _, _, residuals = fit_lines(values, clock)
    unexplained = np.zeros(mean.shape)
    gaps = np.isnan(values) & ~np.isnan(mean)
    if own_years:
        gaps &= ~np.isnan(values).all(axis=1, keepdims=True)
    if basis is not None:
        gaps &= gaps.sum(axis=0) <= _MOST_FILLED * np.sum(~np.isnan(values), axis=0)
    if gaps.any():
        anomalies = residuals / residual_sd(residuals)
        values, unexplained = _fill(values, gaps, anomalies, clock, points)
        mean, _, _, residuals = fit_lines(values, clock)
    about_line = residual_sd(residuals, unexplained)
    if basis is None:
        return mean, about_line
    squares, freedom = _about_curves(residuals, basis)
    about_curve = np.sqrt((squares + unexplained) / freedom.clip(1))
    usable = (freedom >= _SPARE_YEARS) & (about_curve > _LEAST_SHARE * about_line)
    return mean, np.where(usable, about_curve, about_line)


def _about_curves(values: np.ndarray, basis: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The sum of squares (n, P) about least-squares curves, and its degrees of freedom."""
    known, series = ~np.isnan(values).reshape(len(values), -1).T, np.nan_to_num(values)
    series, (squares, freedom) = series.reshape(len(values), -1), np.empty((2, len(known)))
    alike = defaultdict(list)
    for place, years in enumerate(known):
        alike[years.tobytes()].append(place)
    for places in alike.values():
        years = known[places[0]]
        own = np.ascontiguousarray(series[years][:, places].T)
        shapes = orth(basis[years], rcond=1e-6).T
        # A product of matrices would round a series by its place, and so by the indexes' order.
        for shape in shapes:
            own -= np.sum(own * shape, axis=1, keepdims=True) * shape
        squares[places], freedom[places] = np.square(own).sum(axis=1), years.sum() - len(shapes)
    return squares.reshape(values.shape[1:]), freedom.reshape(values.shape[1:])


def _fill(
    values: np.ndarray,
    gaps: np.ndarray,
    anomalies: np.ndarray,
    clock: np.ndarray,
    points: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Predict gaps from the cell's other indexes and the nearest cells' same one.

    A gap stays if all of those are missing too. Also returns the sum of squares (n, P) that the
    predictions lack.
    """
    filled, unexplained = values.copy(), np.zeros(values.shape[1:])
    count = min(_NEIGHBORS + 1, len(points))
    nearest = KDTree(points).query(points, np.arange(1, count + 1))[1]
    line = np.column_stack([np.ones(len(clock)), (clock - clock.mean()) / clock.std()])
    for cell, index in np.argwhere(gaps.any(axis=0)):
        others = nearest[cell][nearest[cell] != cell]
        guides = np.hstack([np.delete(anomalies[:, cell], index, 1), anomalies[:, others, index]])
        series, present = values[:, cell, index], ~np.isnan(guides)
        known, guides = ~np.isnan(series), np.nan_to_num(guides)
        for usable in np.unique(present[gaps[:, cell, index]], axis=0):
            design = np.hstack([line, guides[:, usable]])
            if usable.any() and (spare := known.sum() - design.shape[1]) >= _SPARE_YEARS:
                predicted = design @ np.linalg.lstsq(design[known], series[known])[0]
                wanted = gaps[:, cell, index] & (present == usable).all(axis=1)
                filled[wanted, cell, index] = predicted[wanted]
                variance = np.sum(np.square(series - predicted)[known]) / spare
                unexplained[cell, index] += wanted.sum() * variance
    return filled, unexplained
