"""Read times, however they are written, as years with a fraction."""

import re
from collections.abc import Hashable
from datetime import datetime, timedelta
from typing import Any

import cftime
import numpy as np
import xarray as xr

SINCE = re.compile(r"\s*(\w+)\s+since\s+(-?\d+)(?:-(\d+))?(?:-(\d+))?", re.IGNORECASE)
DAY = 1 / 372  # every month counts as 31 days, so that a date has one fraction on any calendar

_YEAR_WORDS = {"year", "years", "yr", "yrs", "a", "common_year", "common_years", "calendar_year"}
_OFFSET = re.compile(r":\d[\d.]*\s*(?:UTC)?\s*([-+])(\d\d?):?(\d\d)?\s*$")
_REMEDY = "Give it dates, whole years, or units such as 'days since 1950-01-01'."


def read_dates(times: xr.DataArray) -> np.ndarray:
    """Read one-dimensional times without gaps, in their own time zone, as (time,) years."""
    if getattr(times.dtype, "tz", None) is not None:
        local = times.to_index()
        return _in_own_zone(_of_dates(local), local.tz_convert("UTC"))
    values = times.values
    if values.dtype.kind in "iuf":
        return _of_numbers(values.astype(np.float64), times)
    if values.dtype.kind == "M":
        values = values.astype("datetime64[s]").astype(object)
    if all(isinstance(value, datetime | cftime.datetime) for value in values):
        # Decoding has moved the stamps to UTC, and only the units still tell the zone.
        offset = _offset(str(times.encoding.get("units", "")))
        return _in_own_zone(_of_dates(values + offset), values)
    return np.array([_of_object(value, times.name) for value in values], dtype=np.float64)


def calendar_of(times: xr.DataArray | None) -> str:
    """Name the calendar of a time coordinate, decoded or not."""
    if times is None or not times.size or times.dtype.kind == "M":
        return "standard"
    first = times.values.flat[0]
    return str(getattr(first, "calendar", times.attrs.get("calendar", "standard"))).lower()


def _of_fields(year: Any, month: Any, day: Any) -> Any:
    return year + (month - 1) / 12 + (np.maximum(day, 1) - 1) * DAY


def _of_dates(dates: Any) -> np.ndarray:
    return np.array([_of_fields(d.year, d.month, d.day) for d in dates], dtype=np.float64)


def _offset(units: str) -> timedelta:
    """Read the time zone at the end of CF units."""
    sign, hours, minutes = zone.groups("0") if (zone := _OFFSET.search(units)) else "+00"
    return timedelta(hours=int(sign + hours), minutes=int(sign + minutes))


def _in_own_zone(local: np.ndarray, utc: Any) -> np.ndarray:
    """Go by local time, except for stamps that were plainly set to New Year in UTC."""
    new_year = [(d.month, d.day, d.hour, d.minute) == (1, 1, 0, 0) for d in utc]
    return np.where(new_year, _of_dates(utc), local)


def _of_object(value: object, name: Hashable) -> float:
    if hasattr(value, "year"):
        return _of_fields(value.year, getattr(value, "month", 1), getattr(value, "day", 1))
    text = value.decode() if isinstance(value, bytes) else str(value)
    if match := re.fullmatch(r"(\d{4})(\d{4}|[-/].*)?", text.strip()):
        return int(match[1])
    raise ValueError(f"The time coordinate {name!r} holds {text!r}, which is no date. {_REMEDY}")


def _of_numbers(values: np.ndarray, times: xr.DataArray) -> np.ndarray:
    units = str(times.attrs.get("units", "")).strip()
    if SINCE.match(units):
        return _since(values, units, times)
    whole = np.floor(values + 1e-6)
    month, day = whole // 100 % 100, whole % 100
    # Small numbers are model years only if they are said to be; otherwise they may count days.
    said = units.lower() in _YEAR_WORDS or str(times.name).lower() in _YEAR_WORDS
    if said or "%Y" in units or units.lower() in ("", "1") or "yyyy" in units.lower():
        if ((whole >= (0 if said else 1000)) & (whole <= 9999)).all():
            return values + 1e-6
        dates = (month >= 1) & (month <= 12) & (day <= 31)
        if (dates & (whole < 1e8) & ((whole >= 1e7) | ("%Y%m%d" in units))).all():
            return _of_fields(whole // 10_000, month, day)
        if ((whole >= 1e5) & (whole < 1e6) & (day >= 1) & (day <= 12)).all():
            return _of_fields(whole // 100, day, 1)
    raise ValueError(
        f"The time coordinate {times.name!r} runs from {values.min():.10g} to "
        f"{values.max():.10g} with units {units!r}, which cannot be read as years. {_REMEDY}"
    )


def _since(values: np.ndarray, units: str, times: xr.DataArray) -> np.ndarray:
    step, year, month, day = SINCE.findall(units)[0]
    origin = _of_fields(int(year), int(month or 1), int(day or 1))
    if step.lower() in _YEAR_WORDS:
        return origin + values + 1e-6
    if step.lower() in ("month", "months"):
        return origin + values / 12 + 1e-6
    calendar, zone = calendar_of(times), _OFFSET.search(units)
    try:
        # cftime understands only some ways to write a zone, so it gets none.
        dates = cftime.num2date(values, units[: zone.start(1)] if zone else units, calendar)
    except (ValueError, OverflowError, TypeError) as error:
        raise ValueError(
            f"The time coordinate {times.name!r} has units {units!r} on the calendar "
            f"{calendar!r}, which cannot be decoded ({error}). {_REMEDY}"
        ) from error
    return _in_own_zone(_of_dates(dates), [date - _offset(units) for date in dates])
