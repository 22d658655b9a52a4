"""Find the time axis and read it as calendar years, however it is written."""

import re
from collections.abc import Hashable

import cftime
import numpy as np
import xarray as xr

from xr_mstp.inputs.names import pick

MIN_YEARS = 20

TIME_NAME = re.compile(r"(valid_|x)?times?(_counter)?|years?|yr|t|dates?", re.IGNORECASE)
_YEAR_WORDS = {"year", "years", "yr", "yrs", "a", "common_year", "common_years", "calendar_year"}
_SINCE = re.compile(r"\s*(\w+)\s+since\s+(-?\d+)(?:-(\d+))?(?:-(\d+))?", re.IGNORECASE)
_REMEDY = "Give it dates, whole years, or units such as 'days since 1950-01-01'."


def read_years(coordinate: xr.DataArray) -> np.ndarray:
    """Read a yearly time coordinate as calendar years.

    Parameters
    ----------
    coordinate : DataArray
        One-dimensional: datetime64, cftime, years, YYYYMMDD numbers, text that starts with
        the year, or numbers whose ``units`` are "<unit> since <date>".

    Returns
    -------
    ndarray of int, shape (time,)
        In the coordinate's own order.

    Raises
    ------
    ValueError
        If the values are not times, or if a year occurs more than once.
    """
    name = coordinate.name
    if coordinate.ndim != 1:
        raise ValueError(
            f"The time coordinate {name!r} has dimensions {coordinate.dims}. "
            "It must have exactly one, with a step for each year."
        )
    if coordinate.isnull().any():
        raise ValueError(f"The time coordinate {name!r} has missing values. Drop those steps.")
    values = coordinate.values
    if values.dtype.kind == "M":
        years = values.astype("datetime64[Y]").astype(np.int64) + 1970
    elif values.dtype.kind in "iuf":
        years = _years_of_numbers(values.astype(np.float64), coordinate)
    else:
        years = np.array([_year_of_object(value, name) for value in values])
    years = years.astype(np.int64)
    _check_yearly(years, name)
    return years


def yearly_series(series: xr.DataArray) -> tuple[np.ndarray, np.ndarray]:
    """Read a yearly series, such as a covariate.

    Returns
    -------
    years : ndarray of int, shape (time,)
        In the series' own order.
    values : ndarray of float64, shape (time,)
        With NaN for gaps.
    """
    if not isinstance(series, xr.DataArray):
        raise TypeError(f"Expected a DataArray over time, not {type(series).__name__}.")
    series = series.squeeze(drop=True)
    if series.ndim != 1 or series.dtype.kind not in "iufb":
        raise ValueError(
            f"The series {series.name!r} holds {series.dtype} over {series.dims}. It must hold "
            "one number for each year: select or average over any other dimension."
        )
    ds = series.to_dataset(name="values")
    values = series.values.astype(np.float64)
    if np.isinf(values).any():
        raise ValueError(f"The series {series.name!r} holds infinities. Replace them by NaN.")
    return dataset_years(ds, find_time(ds)), values


def find_time(ds: xr.Dataset, name: str | None = None) -> str:
    """Name the variable that holds the time axis: `name` if given, or the only likely one."""
    if name is not None:
        return pick(name, [str(key) for key in ds.variables], "variable")[0]
    used = {dim for variable in ds.data_vars.values() for dim in variable.dims}
    ranks = {
        str(key): (variable.size > 1, key in ds.dims, evidence)
        for key, variable in ds.variables.items()
        if variable.ndim == 1 and variable.dims[0] in used
        if (evidence := _time_evidence(key, variable, key in ds.coords))
    }
    if not ranks:
        raise ValueError(
            f"No time coordinate was found among {list(ds.coords)} (dimensions {list(ds.dims)}). "
            "Assign one with ds.assign_coords(time=years), or name it with time=."
        )
    best = [key for key, rank in ranks.items() if rank == max(ranks.values())]
    if len({ds[key].dims for key in best}) > 1:
        raise ValueError(f"Each of {best} could be the time axis. Name one with time=.")
    return best[0]


def dataset_years(ds: xr.Dataset, time: str) -> np.ndarray:
    """Read the years of ``ds[time]``; bounds tell when 1 January closes the year before."""
    coordinate = ds[time]
    years = read_years(coordinate)
    bounds = coordinate.attrs.get("bounds", coordinate.encoding.get("bounds"))
    if bounds not in ds.variables or ds[bounds].ndim != 2 or not years.size:
        return years
    stamp = coordinate.values[:1]
    if stamp.dtype.kind not in "iuf" and not str(stamp[0]).lstrip("-")[4:].startswith("-01-01"):
        return years
    first = ds[bounds].isel({coordinate.dims[0]: 0}).values
    if first.dtype.kind != stamp.dtype.kind or first.max() != stamp[0]:
        return years
    start = first.min()
    middle = coordinate[:1].copy(data=np.array([start + (stamp[0] - start) / 2]))
    return years + (read_years(middle)[0] - years[0])


def _time_evidence(name: Hashable, variable: xr.Variable, is_coordinate: bool) -> int:
    """Score 2 for a name that means time, and 1 for values or attributes that do."""
    attrs = variable.attrs
    declared = attrs.get("standard_name") == "time" or attrs.get("axis") == "T"
    dated = (
        variable.dtype.kind == "M"
        or bool(_SINCE.match(str(attrs.get("units", ""))))
        or (variable.dtype.kind == "O" and name in variable.dims and _holds_dates(variable))
    )
    return 2 * bool(TIME_NAME.fullmatch(str(name))) + (declared or (dated and is_coordinate))


def _holds_dates(variable: xr.Variable) -> bool:
    return variable.size > 0 and hasattr(variable.values[0], "year")


def _year_of_object(value: object, name: Hashable) -> int:
    if hasattr(value, "year"):
        return int(value.year)
    text = value.decode() if isinstance(value, bytes) else str(value)
    if match := re.fullmatch(r"(\d{4})(\d{4}|[-/].*)?", text.strip()):
        return int(match[1])
    raise ValueError(f"The time coordinate {name!r} holds {text!r}, which is no date. {_REMEDY}")


def _years_of_numbers(values: np.ndarray, coordinate: xr.DataArray) -> np.ndarray:
    units = str(coordinate.attrs.get("units", "")).strip()
    if _SINCE.match(units):
        return _years_since(values, units, coordinate)
    whole = np.floor(values + 1e-6)
    month, day = whole // 100 % 100, whole % 100
    # Small numbers are model years only if they are said to be; otherwise they may count days.
    said = units.lower() in _YEAR_WORDS or str(coordinate.name).lower() in _YEAR_WORDS
    if said or "%Y" in units or units.lower() in ("", "1") or "yyyy" in units.lower():
        if ((whole >= (0 if said else 1000)) & (whole <= 9999)).all():
            return whole
        dates = (month >= 1) & (month <= 12) & (day <= 31)
        if (dates & (whole < 1e8) & ((whole >= 1e7) | ("%Y%m%d" in units))).all():
            return whole // 10_000
        if ((whole >= 1e5) & (whole < 1e6) & (day >= 1) & (day <= 12)).all():
            return whole // 100
    raise ValueError(
        f"The time coordinate {coordinate.name!r} runs from {values.min():.10g} to "
        f"{values.max():.10g} with units {units!r}, which cannot be read as years. {_REMEDY}"
    )


def _years_since(values: np.ndarray, units: str, coordinate: xr.DataArray) -> np.ndarray:
    step, year, month, day = _SINCE.findall(units)[0]
    origin = int(year) + (int(month or 1) - 1) / 12 + (int(day or 1) - 1) / 366
    if step.lower() in _YEAR_WORDS:
        return np.floor(origin + values + 1e-6)
    if step.lower() in ("month", "months"):
        return np.floor(origin + values / 12 + 1e-6)
    calendar = str(coordinate.attrs.get("calendar", "standard")).lower()
    try:
        return np.array([date.year for date in cftime.num2date(values, units, calendar)])
    except (ValueError, OverflowError, TypeError) as error:
        raise ValueError(
            f"The time coordinate {coordinate.name!r} has units {units!r} on the calendar "
            f"{calendar!r}, which cannot be decoded ({error}). {_REMEDY}"
        ) from error


def _check_yearly(years: np.ndarray, name: Hashable) -> None:
    distinct, counts = np.unique(years, return_counts=True)
    if distinct.size == years.size:
        return
    if (most := counts.max()) > 3:
        kind = "daily" if most > 12 else "monthly" if most > 4 else "seasonal"
        raise ValueError(
            f"The time coordinate {name!r} has up to {most} steps in a year, which looks like "
            f"{kind} data. The model needs one value a year: compute annual indexes first, "
            f"for example with xclim or ds.resample({name}='YS').max()."
        )
    raise ValueError(
        f"The time coordinate {name!r} has the year {distinct[counts > 1][0]} twice or more. "
        "Keep one step a year. If this comes from merging files that stamp the year on "
        "different days, open them with xr_mstp.open_indexes instead."
    )
