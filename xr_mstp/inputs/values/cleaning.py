"""Mend the values that would be misread as they stand, and say so where that takes a judgement."""

import re
from dataclasses import dataclass

import numpy as np
import xarray as xr

from xr_mstp.inputs.values.fill_values import find_doubtful, find_fill
from xr_mstp.inputs.values.packing import UNLIMITED, valid_range
from xr_mstp.notices import notify

_DAY_OF_YEAR = re.compile(r"(.*[_ ])?(doy|day[_ ]?of[_ ]?(the[_ ])?year)([_ ].*)?", re.IGNORECASE)
_CODES = 3  # distinct values beyond a valid range that may all be codes for "missing"
_FEWEST = 10  # years that say what a series is like


@dataclass(frozen=True)
class Declared:
    """An index's name, its valid range, and the days in a year if it is a day of the year."""

    name: str
    limits: tuple[float, float] = UNLIMITED
    year_length: int = 0

    @classmethod
    def of(cls, name: str, variable: xr.Variable, calendar: str) -> "Declared":
        """Read it from a variable whose time axis is on `calendar`."""
        attrs = variable.attrs
        words = name, attrs.get("standard_name"), attrs.get("units")
        dated = any(_DAY_OF_YEAR.fullmatch(str(word)) for word in words)
        if "is_dayofyear" in attrs:
            dated = str(attrs["is_dayofyear"]).lower() in ("1", "1.0", "true")
        length = 360 if attrs.get("calendar", calendar) == "360_day" else 365
        return cls(name, valid_range(variable), length if dated else 0)


def clean(values: np.ndarray, years: np.ndarray, indexes: tuple[Declared, ...]) -> np.ndarray:
    """Give a mended copy of `values`, shape (member, year, point, index)."""
    order, cleaned = np.argsort(years), np.empty(values.shape)
    for position, index in enumerate(indexes):
        by_year = np.moveaxis(values[..., position], 1, 0)[order]
        series = _mended(by_year.reshape(years.size, -1), years[order], index)
        np.moveaxis(cleaned[..., position], 1, 0)[order] = series.reshape(by_year.shape)
    return cleaned


def find_invalid(values: np.ndarray, index: Declared) -> tuple[np.ndarray, str]:
    """Mark the values outside the valid range, and give any doubt about that as a message.

    xarray hands attributes on, so a yearly sum may carry the range of its daily values, and
    degrees Celsius that of kelvins. Such a range cuts through the data, or misses them.
    """
    low, high = index.limits
    outside = (values < low - 1e-6 * abs(low)) | (values > high + 1e-6 * abs(high))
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


def _mended(series: np.ndarray, years: np.ndarray, index: Declared) -> np.ndarray:
    """Mend one index's (year, series), in ascending years."""
    name = index.name
    invalid, message = find_invalid(series, index)
    series = np.where(invalid, np.nan, series)
    if message:
        notify(message)
    if np.isinf(series).any():  # screening refuses them
        return series
    if index.year_length:
        return _across_new_year(series, index.year_length)
    if (zeros := _false_zeros(series)).any():
        listed = years[zeros.any(axis=1)]
        notify(
            f"{name!r} is exactly 0 in {', '.join(map(str, listed[:5]))}"
            f"{' and later' if listed.size > 5 else ''}, in {zeros.any(axis=0).sum()} series "
            "that otherwise stay far from 0. These are read as gaps, since a sum over missing "
            "days gives 0. Compute the sums with skipna=False, also for indexes where 0 does not "
            "stand out. If the zeros are true, keep them with .clip(min=1e-30)."
        )
        series = np.where(zeros, np.nan, series)
    if _looks_wrapped(series):
        notify(
            f"{name!r} jumps between the start and the end of 1 to 366, as a day of the year does "
            f"at New Year. If it is one, set ds[{name!r}].attrs['is_dayofyear'] = 1."
        )
    elif (doubt := find_doubtful(series)) is not None and find_fill(series) is None:
        value, low, high = doubt
        notify(
            f"{name!r} holds {value:g} among values from {low:g} to {high:g}. It is read as data. "
            f"If it is a fill value, set ds[{name!r}].attrs['missing_value'] = {value!r}."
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
