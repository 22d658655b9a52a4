"""Tell a fill value that nobody declared from a true record.

Distance alone cannot: a desert's wettest day may be ten times its second. But weather does not
hit one far number twice, and an index that keeps well away from zero has no such tail. Distances
here are gaps to the nearest other value, in multiples of the range of the other values.
"""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

_COMMON_FILLS = (-99, -99.9, -99.99, -999, -999.9, -999.99, -9999, -9999.9, -99999, -32767, -32768)
_LARGE_FILLS = (9999, 32767, 99999)
_INTEGER_ENDS = (-32768, -32767, -128, -127, 255, 32767, 65535)
_HUGE = 1e19  # 1e20 and netCDF's default of 9.97e36 lie beyond
_YEAR = 366.001  # days, with room for a gridded product's rounding
_ENOUGH = 8  # distinct values whose range says something of the spread
_FAR = 3  # distance at which a repeated or round number is a fill
_DOUBTFUL, _CERTAIN = 4, 20  # distances for a number that occurs once
_LONG_TAIL = 10  # how much further that must be if the other values reach down to zero


class _Outlier(NamedTuple):
    """A value, how often it occurs, and the sorted distinct values that it lies beyond."""

    value: float
    repeats: int
    others: np.ndarray

    @property
    def distance(self) -> float:
        low, high = self.others[0], self.others[-1]
        whole = (self.others == self.others.round()).all()
        spread = max(high - low, 0.02 * max(abs(low), abs(high)), float(whole))
        return float(max(low - self.value, self.value - high) / spread)

    @property
    def surprise(self) -> float:
        """The distance, discounted by how far weather could take such an index that way."""
        low, high = self.others[0], self.others[-1]
        if self.others.size < _ENOUGH:
            discount = _LONG_TAIL**2 if low == 0 < self.value else _LONG_TAIL
            return 0 if 0 <= self.value <= _YEAR else self.distance / discount
        if 0 <= self.value < low:  # a drought, or a count that is usually at its ceiling
            return 0
        if self.value > high and 0 <= low < 0.1 * high:
            return self.distance / (_LONG_TAIL if self.value > _YEAR else _LONG_TAIL**2)
        return self.distance / (2 if 0 <= self.value <= _YEAR else 1)  # spells of days run long

    @property
    def is_fill(self) -> bool:
        if _is_a_bound(self.value):
            return False
        if self.surprise >= _CERTAIN:
            return True
        weak = self.others.size < _ENOUGH or 0 < self.value <= _YEAR
        if _is_round(self.value) and self.distance >= (_LONG_TAIL if weak else _FAR):
            return True
        if self.others.size < _ENOUGH or self.repeats < 2:
            return False
        # A code such as -1 need not be far, if nothing else is negative and it stands apart.
        low, step = self.others[0], self.others[_ENOUGH - 1] - self.others[0]
        apart = self.value < 0 <= low and low - self.value > (2 if self.repeats > 2 else 10) * step
        return self.distance >= _FAR or (apart and self.others.size >= 100)


def find_fill(series: np.ndarray) -> float | None:
    """Find a value in one index's (year, series) that cannot be data."""
    series = series[:, ~np.isnan(series).all(axis=0)]
    if not series.size:
        return None
    if (fill := _customary_fill(series[(series < -70) | (series > 7000)])) is not None:
        return fill
    for outlier in _beyond_all(series):
        if outlier.is_fill:
            return outlier.value
    fills = (_fill_within_series(series, side) for side in (1, -1))
    return next((fill for fill in fills if fill is not None), None)


def find_doubtful(series: np.ndarray) -> tuple[float, float, float] | None:
    """Find a value in (year, series) that may be a fill or a record; add the others' range."""
    series = series[:, ~np.isnan(series).all(axis=0)]
    for outlier in _beyond_all(series):
        if outlier.distance < 1 or _is_a_bound(outlier.value):
            continue
        own = series[:, (series == outlier.value).any(axis=0).argmax()]
        own = np.unique(own[np.isin(own, outlier.others)])
        if outlier.surprise >= _DOUBTFUL:
            return outlier.value, outlier.others[0], outlier.others[-1]
        # Among many series some record is bound to be far, unless it is the only negative one.
        needed = _DOUBTFUL * (1 if outlier.value < 0 <= outlier.others[0] else 2)
        if own.size >= _ENOUGH and outlier._replace(others=own).surprise >= needed:
            return outlier.value, own[0], own[-1]
    return None


def count_within_reach(series: np.ndarray, fill: float) -> int:
    """Count those of (year, series) whose gaps may well be true values of the declared `fill`."""
    gappy = series[:, np.isnan(series).any(axis=0)]
    low, high = np.fmin.reduce(gappy), np.fmax.reduce(gappy)
    reach = (high - low) / 2
    near = (low - reach <= fill) & (fill <= high + reach) & ((fill >= 0) | (low < 0))
    return int(near.sum())


def _is_a_bound(value: float) -> bool:
    """Whether it is none or all of a year's days, where true counts pile up."""
    return 0 <= value < 1e-20 or 360 <= value <= _YEAR


def _is_round(value: float) -> bool:
    """Whether it is all nines, or the end of an integer type."""
    nines = re.fullmatch(r"99+(\.9+)?", f"{abs(value):.6g}")
    return bool(nines) or value in _INTEGER_ENDS


def _customary_fill(values: np.ndarray) -> float | None:
    """Find a customary fill value that stands alone, or is far more common than its neighbours."""
    if (huge := values[np.abs(values) >= _HUGE]).size:
        return float(huge[0])
    for fill in (*_COMMON_FILLS, *_LARGE_FILLS):
        apart = np.abs(values / fill - 1)
        hits = np.count_nonzero(apart < 1e-7)
        neighbours = np.count_nonzero(apart < 0.25) - hits
        if hits and (not neighbours or hits >= max(5, neighbours / 10)):
            return fill
    return None


def _beyond_all(series: np.ndarray) -> Iterator[_Outlier]:
    """Yield the values at both ends of all series together, each beside the rest."""
    distinct = np.unique(series[~np.isnan(series)])
    for ordered in (distinct, distinct[::-1]):
        # One file may hold several codes, which must not hide each other.
        for depth in range(1, min(4, ordered.size)):
            value, others = float(ordered[-depth]), ordered[:-depth]
            others = np.sort(others[1:] if others.size > 2 * _ENOUGH else others)
            repeats = _repeats(series, value)
            if depth == 1 or repeats > 1 or _is_round(value):
                yield _Outlier(value, repeats, others)


def _repeats(series: np.ndarray, value: float) -> int:
    """Count the years or the series that hold a value. Copies of a series count once."""
    hits = series == value
    if np.count_nonzero(hits) == 1:
        return 1
    holders = np.nan_to_num(series[:, np.flatnonzero(hits.any(axis=0))[:100]])
    return max(int(hits.any(axis=1).sum()), len({column.tobytes() for column in holders.T}))


def _fill_within_series(series: np.ndarray, side: int) -> float | None:
    """Find a fill above (`side` 1) or below its own series that other series' values reach."""
    ordered = np.sort(-side * series, axis=0)  # the extreme first, gaps last
    counts, hits = (~np.isnan(ordered)).sum(axis=0), (ordered == ordered[0]).sum(axis=0)
    kinds = (np.diff(ordered, axis=0) > 0).sum(axis=0)  # of the other values
    judged = np.flatnonzero(kinds >= _ENOUGH)
    counts, hits, kinds, extreme = counts[judged], hits[judged], kinds[judged], ordered[0, judged]
    nearest, furthest = ordered[hits, judged], ordered[counts - 1, judged]
    distance = (nearest - extreme) / np.maximum(furthest - nearest, 0.02 * np.abs(nearest))
    values = -side * extreme
    free = ~np.vectorize(_is_a_bound, otypes=[bool])(values)
    far = free & (distance >= _FAR)
    # Where hardly any two years tie, three that tie apart from the rest are no accident.
    spike = (hits > 2) & (distance >= 0.5) & (kinds >= 0.8 * (counts - hits))
    spike &= free & ~np.isin(values, (1, 100))  # the whole, as a share or in percent
    if (found := values[spike | (far & (hits > 1))]).size:
        return float(found[0])
    for value, count in zip(*np.unique(values[far], return_counts=True), strict=True):
        shared = 2 * count >= far.sum() and _repeats(series[:, judged[far]], value) > 2
        if shared or (_is_round(value) and not 0 < value <= _YEAR):
            return float(value)
    return None
