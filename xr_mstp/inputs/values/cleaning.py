"""Mend or refuse the values that would be misread, and say so where that takes a judgement."""

import re
from dataclasses import dataclass

import numpy as np
import xarray as xr

from xr_mstp.inputs.values.fill_values import count_within_reach, find_doubtful, find_fill
from xr_mstp.inputs.values.packing import (
    UNLIMITED,
    declared_fills,
    is_among,
    true_values,
    valid_range,
)
from xr_mstp.notices import notify

_DAY_OF_YEAR = re.compile(r"(.*[_ ])?(doy|day[_ ]?of[_ ]?(the[_ ])?year)([_ ].*)?", re.IGNORECASE)
_CODES = 3  # distinct values beyond a valid range that may all be codes for "missing"
_FEWEST = 10  # years that say what a series is like


@dataclass(frozen=True)
class Declared:
    """What an index's attributes say of its values."""

    name: str
    limits: tuple[float, float] = UNLIMITED  # the valid range
    year_length: int = 0  # in days, if the index is a day of the year
    fills: tuple[float, ...] = ()  # these are gaps by now
    true: tuple[float, ...] = ()  # these are data, whatever they look like

    @classmethod
    def of(cls, name: str, variable: xr.Variable, calendar: str) -> "Declared":
        """Read it from a variable whose time axis is on `calendar`."""
        attrs = variable.attrs
        words = name, attrs.get("standard_name"), attrs.get("units")
        dated = any(_DAY_OF_YEAR.fullmatch(str(word)) for word in words)
        if "is_dayofyear" in attrs:
            dated = str(attrs["is_dayofyear"]).lower() in ("1", "1.0", "true")
        length = 360 if attrs.get("calendar", calendar) == "360_day" else 365
        numbers = declared_fills(variable), true_values(variable)
        return cls(name, valid_range(variable), length if dated else 0, *numbers)


def clean(values: np.ndarray, years: np.ndarray, indexes: tuple[Declared, ...]) -> np.ndarray:
    """Give a mended copy of `values`, shape (member, year, point, index)."""
    order, cleaned = np.argsort(years), np.empty(values.shape)
    for position, index in enumerate(indexes):
        by_year = np.moveaxis(values[..., position], 1, 0)[order]
        series = _mended(by_year.reshape(years.size, -1), years[order], index)
        np.moveaxis(cleaned[..., position], 1, 0)[order] = series.reshape(by_year.shape)
        for member in cleaned[..., position]:
            refuse_fills(member, index)
    return cleaned


def refuse_fills(series: np.ndarray, index: Declared) -> None:
    """Raise ValueError if (year, series) hold a fill value that is not declared."""
    if (fill := find_fill(_unvouched(series, index))) is not None:
        attrs = f"ds[{index.name!r}].attrs"
        raise ValueError(
            f"{index.name!r} holds {fill:g}, which looks like a fill value that is not declared. "
            f"Declare it: {attrs}['missing_value'] = {fill!r}. If it is a true value, "
            f"{_vouch(index, fill)}"
        )


def find_invalid(values: np.ndarray, index: Declared) -> tuple[np.ndarray, str]:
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
            f"{index.name!r} holds {near[-1]:g}, {where}, which is read as a gap. If it is a "
            f"true value, {remedy}"
        )
    return outside, ""


def _unvouched(series: np.ndarray, index: Declared) -> np.ndarray:
    """Hide the values that are not in question. Infinities are for screening to refuse."""
    return np.where(np.isinf(series) | is_among(series, index.true), np.nan, series)


def _vouch(index: Declared, value: float) -> str:
    return f"set ds[{index.name!r}].attrs['true_values'] = {[*index.true, float(value)]!r}."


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


def _mended(series: np.ndarray, years: np.ndarray, index: Declared) -> np.ndarray:
    """Mend one index's (year, series), in ascending years."""
    name = index.name
    _warn_of_masked_values(series, index)
    invalid, message = find_invalid(series, index)
    series = np.where(invalid, np.nan, series)
    if message:
        notify(message)
    if np.isinf(series).any():  # screening refuses them
        return series
    if index.year_length:
        return _across_new_year(series, index.year_length)
    if 0 not in index.true and (zeros := _false_zeros(series)).any():
        listed = years[zeros.any(axis=1)]
        notify(
            f"{name!r} is exactly 0 in {', '.join(map(str, listed[:5]))}"
            f"{' and later' if listed.size > 5 else ''}, in {zeros.any(axis=0).sum()} series "
            "that otherwise stay far from 0. These are read as gaps, since a sum over missing "
            "days gives 0. Compute the sums with skipna=False, also for indexes where 0 does not "
            f"stand out. If the zeros are true, {_vouch(index, 0)}"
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
            f"{name!r} holds {value:g} among values from {low:g} to {high:g}. It is read as data. "
            f"If it is a fill value, set ds[{name!r}].attrs['missing_value'] = {value!r}. "
            f"If it is true, {_vouch(index, value)}"
        )
    return series


def _false_zeros(series: np.ndarray) -> np.ndarray:
    """Mark the zeros of (year, series) that the series' other years rule out.

    A total of independent events that is z standard deviations above 0 is 0 about once in
    exp(z²) years. What may be a count of days comes in spells, so it must be further off.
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
