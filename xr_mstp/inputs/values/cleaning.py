"""Mend or refuse the values that would be misread, and say so where that takes a judgement.

Distance alone cannot tell an undeclared fill value from a true record: a desert's wettest day may
be ten times its second. But weather does not hit one far number twice, and an index that keeps well
away from zero has no such tail. Distances here are gaps to the nearest other value, in multiples of
the range of the other values. A single outlier brings a warning at 4 and an error at 20. Both are
higher for values up to 366, since spells of days can run long, and for indexes that reach zero.
"""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import xarray as xr

from xr_mstp.exceptions import notify
from xr_mstp.inputs.values.decoding import (
    UNLIMITED,
    declared_fills,
    is_among,
    packing_step,
    true_values,
    valid_range,
)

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
    if (fill := _customary_fill(series)) is not None:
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
    values = values[(values < -70) | (values > 7000)]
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


_DAY_OF_YEAR = re.compile(
    r"(.*[_ ])?(doy|day[_ ]?of[_ ]?(the[_ ])?year)([_ ](?!thresh|perc).*)?", re.IGNORECASE
)
_CODES = 3  # distinct values beyond a valid range that may all be codes for "missing"
ROUNDING = 1e-5  # interpolation in single precision leaves seasons of 366.0001 days
_NEGLIGIBLE = 0.02  # standard deviations
_FEWEST = 10  # years that say what a series is like


@dataclass(frozen=True)
class Declared:
    """What an index's attributes say of its values."""

    name: str
    limits: tuple[float, float] = UNLIMITED  # the valid range
    year_length: int = 0  # in days, if the index is a day of the year
    fills: tuple[float, ...] = ()  # these are gaps by now
    true: tuple[float, ...] = ()  # these are data, whatever they look like
    bounds: tuple[float, float] = UNLIMITED  # of its kind of quantity
    step: float = 0.0  # of its packing
    holder: str = ""  # of its attributes, in messages, unless it is a variable of `ds`

    @property
    def attrs(self) -> str:
        """How a message refers to its attributes."""
        return self.holder or f"ds[{self.name!r}].attrs"

    @classmethod
    def of(
        cls,
        name: str,
        variable: xr.Variable,
        calendar: str,
        bounds: tuple[float, float] = UNLIMITED,
        holder: str = "",
    ) -> "Declared":
        """Read it from a variable whose time axis is on `calendar`."""
        attrs = variable.attrs
        words = name, attrs.get("standard_name"), attrs.get("units")
        dated = any(_DAY_OF_YEAR.fullmatch(str(word)) for word in words)
        if "is_dayofyear" in attrs:
            dated = str(attrs["is_dayofyear"]).lower() in ("1", "1.0", "true")
        length = 360 if attrs.get("calendar", calendar) == "360_day" else 365
        numbers = declared_fills(variable), true_values(variable), bounds, packing_step(variable)
        return cls(name, valid_range(variable), length if dated else 0, *numbers, holder)


# From marks (year, series) to a sentence on where the first of them is.
_Locate = Callable[[np.ndarray], str]


def _located(years: np.ndarray, places: np.ndarray, marks: np.ndarray) -> str:
    """A fit also reads the zones about those asked for, so a value may lie where nobody looks."""
    row, column = np.argwhere(marks)[0]
    lat, lon = places[column % len(places)]
    at = "" if np.isnan(lat) else f" at lat {lat:.5g}, lon {lon:.5g}"
    return f" {'One' if marks.sum() > 1 else 'It'} is{at} in {years[row]}."


def clean(
    values: np.ndarray, years: np.ndarray, places: np.ndarray, indexes: tuple[Declared, ...]
) -> np.ndarray:
    """Give a mended copy of `values` (member, year, point, index), at `places` (point, 2)."""
    order, cleaned = np.argsort(years), np.empty(values.shape)
    for position, index in enumerate(indexes):
        by_year = np.moveaxis(values[..., position], 1, 0)[order]
        series = _mended(by_year.reshape(years.size, -1), years[order], places, index)
        np.moveaxis(cleaned[..., position], 1, 0)[order] = series.reshape(by_year.shape)
        for member in cleaned[..., position]:
            refuse_fills(member, index, locate=partial(_located, years, places))
    return cleaned


def refuse_fills(
    series: np.ndarray, index: Declared, yearly: bool = True, locate: _Locate = lambda marks: ""
) -> None:
    """Raise ValueError if (year, series) hold a fill value that is not declared.

    Values that are not `yearly` series, such as weights, can have any distribution, so only the
    customary fills are known among them.
    """
    if (fill := (find_fill if yearly else _customary_fill)(_unvouched(series, index))) is not None:
        raise ValueError(
            f"{index.name!r} holds {fill:g}, which looks like a fill value that is not declared."
            f"{locate(np.isclose(series, fill, rtol=1e-7, atol=0))} Declare it: set "
            f"{index.attrs}['missing_value'] = {fill!r}. If it is a true value, "
            f"{_vouch(index, fill)}"
        )


def onto_bounds(values: np.ndarray, bounds: tuple[float, float], step: float) -> np.ndarray:
    """Put back on a bound what packing or interpolation has left just beyond it.

    That is within half a `step` of the packing, or a negligible share of the values' SD.
    If any value lies further out, it is the bound that is wrong, and none is moved.
    """
    known, (low, high) = values[np.isfinite(values)], bounds
    if not known.size or low <= known.min() <= known.max() <= high * (1 + ROUNDING):
        return values
    slack = max(0.51 * step, _NEGLIGIBLE * known.std())
    near = low - slack <= known.min() and known.max() <= high + slack
    return np.where(np.isinf(values), values, values.clip(low, high)) if near else values


def find_invalid(
    values: np.ndarray, index: Declared, locate: _Locate = lambda marks: ""
) -> tuple[np.ndarray, str]:
    """Mark the values outside the valid range, and give any doubt about that as a message.

    xarray hands attributes on, so a yearly sum may carry the range of its daily values, and
    degrees Celsius that of kelvins. Such a range cuts through the data, or misses them.
    """
    low, high = index.limits
    outside = (values < low - 1e-6 * abs(low)) | (values > high + 1e-6 * abs(high))
    outside &= ~is_among(values, index.true)
    if not outside.any():
        return outside, ""
    beyond, inside = np.unique(values[outside]), values[~outside & ~np.isnan(values)]
    least, most = (inside.min(), inside.max()) if inside.size else (np.nan, np.nan)
    gaps, spread = np.maximum(least - beyond, beyond - most), most - least
    where = f"outside its valid range of {low:g} to {high:g}"
    remedy = "delete the attributes valid_range, valid_min and valid_max."
    if beyond.size > _CODES and (gaps.min() <= spread / 4 or outside.sum() > inside.size):
        return np.zeros_like(outside), (
            f"Much of {index.name!r} is {where}. The range seems left over from other units or "
            f"daily values, and is ignored. Mask with .where if it is right, or else {remedy}"
        )
    # A value could be a record, unless it is far off, or negative where nothing else is.
    if (near := beyond[(gaps <= 3 * spread) & ((beyond >= 0) | (least < 0))]).size:
        return outside, (
            f"{index.name!r} holds {near[-1]:g}, {where}, which is read as a gap."
            f"{locate(values == near[-1])} If it is a true value, {remedy}"
        )
    return outside, ""


def _unvouched(series: np.ndarray, index: Declared) -> np.ndarray:
    """Hide the values that are not in question. Infinities are for screening to refuse."""
    return np.where(np.isinf(series) | is_among(series, index.true), np.nan, series)


def _vouch(index: Declared, value: float) -> str:
    return f"set {index.attrs}['true_values'] = {[*index.true, float(value)]!r}."


def _warn_of_masked_values(series: np.ndarray, index: Declared) -> None:
    for fill in index.fills:
        if count := count_within_reach(series, fill):
            notify(
                f"{index.name!r} declares {fill:g} as a fill value, and {count} series with gaps "
                f"come close to {fill:g}, so true values may have been read as gaps. If so, open "
                "the file with xr.open_dataset(path, mask_and_scale=False), and delete the "
                "attributes _FillValue and missing_value. If the gaps are real, "
                "xr.decode_cf(ds).drop_encoding() keeps them without this warning."
            )


def _mended(
    series: np.ndarray, years: np.ndarray, places: np.ndarray, index: Declared
) -> np.ndarray:
    """Mend one index's (year, series), in ascending years."""
    name, locate = index.name, partial(_located, years, places)
    _warn_of_masked_values(series, index)
    invalid, message = find_invalid(series, index, locate)
    series = np.where(invalid, np.nan, series)
    if message:
        notify(message)
    if np.isinf(series).any():  # screening refuses them
        return series
    series = onto_bounds(series, index.bounds, index.step)
    if index.year_length:
        return _across_new_year(series, index.year_length)
    if 0 not in index.true and (zeros := _false_zeros(series)).any():
        listed = years[zeros.any(axis=1)]
        notify(
            f"{name!r} is exactly 0 in {', '.join(map(str, listed[:5]))}"
            f"{' and later' if listed.size > 5 else ''}, in {zeros.any(axis=0).sum()} series "
            f"that otherwise stay far from 0.{locate(zeros)} These are read as gaps, since a sum "
            "over missing days gives 0. Compute the sums with skipna=False, also for indexes where "
            f"0 does not stand out. If the zeros are true, {_vouch(index, 0)}"
        )
        series = np.where(zeros, np.nan, series)
    judged = _unvouched(series, index)
    if _looks_wrapped(series):
        notify(
            f"{name!r} jumps between the start and the end of 1 to 366, as a day of the year does "
            f"at New Year. If it is one, set ds[{name!r}].attrs['is_dayofyear'] = 1."
        )
    elif (doubt := find_doubtful(judged)) is not None and find_fill(judged) is None:
        value, low, high = doubt
        notify(
            f"{name!r} holds {value:g} among values from {low:g} to {high:g}."
            f"{locate(series == value)} It is read as data. "
            f"If it is a fill value, set ds[{name!r}].attrs['missing_value'] = {value!r}. "
            f"If it is true, {_vouch(index, value)}"
        )
    return series


def _false_zeros(series: np.ndarray) -> np.ndarray:
    """Mark the zeros of (year, series) that the series' other years rule out.

    A total of independent events that is z standard deviations above 0 is 0 about once in
    exp(z²) years. What may be a count of days comes in spells, so it must be further off: a 0 is
    doubted among 900 ± 150 mm of rain, but not among 40 ± 12 frost days.
    """
    false = np.zeros(series.shape, dtype=bool)
    zeros = series == 0
    judged = zeros.any(axis=0) & ((series > 0).sum(axis=0) >= _FEWEST) & ~(series < 0).any(axis=0)
    if not judged.any():
        return false
    series, zeros = series[:, judged], zeros[:, judged]
    padded = np.pad(zeros, ((2, 2), (0, 0)))
    # The year in which a long break begins or ends is itself summed over only some days.
    partial = (padded[:-4] & padded[1:-3]) | (padded[3:-1] & padded[4:])
    usual = np.ma.masked_where(~(series > 0) | partial, series)
    mean, sd, least, most = (
        each.filled(np.nan)
        for each in (usual.mean(axis=0), usual.std(axis=0), usual.min(axis=0), usual.max(axis=0))
    )
    count, breaks = zeros.sum(axis=0), (zeros & ~padded[1:-3]).sum(axis=0)
    by_kind = np.where(most > 366.001, 4, np.where(count > 1, 5.5, 7.5))
    needed = np.where(count >= 3 * breaks, by_kind - 1, by_kind)
    plausible = (3 * count <= usual.count(axis=0)) | (breaks <= 2)
    false[:, judged] = zeros & plausible & (mean >= needed * sd) & (least >= needed / 3 * sd)
    return false


def _widest_gap(days: np.ndarray, length: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Give each series' widest gap between days, the day before it, and the gap at New Year."""
    ordered = np.sort(days, axis=0)
    gaps = np.nan_to_num(np.diff(ordered, axis=0))
    before = np.take_along_axis(ordered, gaps.argmax(axis=0)[None], axis=0)[0]
    return gaps.max(axis=0), before, ordered[0] + length - np.fmax.reduce(days, axis=0)


def _across_new_year(days: np.ndarray, length: int) -> np.ndarray:
    """Let each season that spans New Year count on past it, so that 1 January is day 366."""
    widest, before, at_new_year = _widest_gap(days, length)
    dates = ~((days < 0) | (days > 366.001)).any(axis=0)  # a fill must stay as it is, to be found
    spans = dates & (widest > at_new_year) & (widest >= length / 4)
    return np.where(spans & (days <= before), days + length, days)


def _looks_wrapped(series: np.ndarray) -> bool:
    """Whether some series is whole days that cluster on both sides of New Year."""
    dates = (series >= 1) & (series <= 366) & (series == series.round())
    days = series[:, (dates | np.isnan(series)).all(axis=0) & (dates.sum(axis=0) >= _FEWEST)]
    widest, _, at_new_year = _widest_gap(days, 365)
    return bool(((widest > 183) & (at_new_year < 20)).any())
