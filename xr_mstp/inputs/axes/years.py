"""Find the time axis and read it as calendar years, however it is written."""

import re
from collections.abc import Hashable

import numpy as np
import xarray as xr

from xr_mstp.arguments import OR_OPEN_INDEXES, pick
from xr_mstp.inputs.axes.dates import SINCE, read_dates
from xr_mstp.inputs.axes.seasons import Steps
from xr_mstp.inputs.values.packing import Packing, unpack
from xr_mstp.notices import notify

MIN_YEARS = 20

TIME_NAME = re.compile(r"(valid_|x)?times?(_counter)?|years?|yr|t|dates?", re.IGNORECASE)
_KIND_OF_YEAR = re.compile(r"(?!.*(of|per)_?year).*(years?|[_ ]yr)|wy|winter|season", re.IGNORECASE)


def yearly_series(series: xr.DataArray) -> tuple[np.ndarray, np.ndarray]:
    """Read a yearly series, such as a covariate.

    Returns
    -------
    years : ndarray of int, shape (time,)
        In the series' own order.
    values : ndarray of float64, shape (time,)
        With NaN for gaps.
    """
    series = series.squeeze(drop=True)
    if series.ndim != 1 or series.dtype.kind not in "iufb":
        raise ValueError(
            f"The series {series.name!r} holds {series.dtype} over {series.dims}. It must hold "
            "one number for each year, or for each year and member of the data: select or average "
            "over any other dimension, or give it the data's name for it."
        )
    ds = series.to_dataset(name="values")
    stored = series.values.astype(np.float64) if series.dtype == bool else series.values
    values = unpack(stored, Packing.of(series.variable))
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
    ranks = ranks or {
        str(key): (True, key in ds.dims, evidence)
        for key, variable in ds.variables.items()
        if variable.ndim == 1 and variable.dims[0] in used
        if (evidence := _year_evidence(key, variable))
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
    """Read the years of ``ds[time]``, with the help of its bounds."""
    return read_steps(ds, time).years


def read_steps(ds: xr.Dataset, time: str, where: str = "") -> Steps:
    """Read a yearly time axis, and warn of steps that cover only part of their season."""
    _check_axis(ds[time])
    steps = Steps.of(ds, time)
    _check_yearly(steps, ds[time])
    if (short := np.flatnonzero(steps.incomplete)).size:
        notify(
            f"{where}The time bounds of {time!r} show an incomplete year or season in "
            f"{', '.join(map(str, steps.years[short]))}, whose value is not comparable with the "
            "others. Leave it out with .drop_sel or .drop_isel."
        )
    return steps


def _check_axis(coordinate: xr.DataArray) -> None:
    name = coordinate.name
    if coordinate.ndim != 1:
        raise ValueError(
            f"The time coordinate {name!r} has dimensions {coordinate.dims}. "
            "It must have exactly one, with a step for each year."
        )
    if coordinate.isnull().any():
        raise ValueError(f"The time coordinate {name!r} has missing values. Drop those steps.")


def _year_evidence(name: Hashable, variable: xr.Variable) -> int:
    """Score 2 for years under a name such as water_year, and 1 for a dimension of running years."""
    named = bool(_KIND_OF_YEAR.fullmatch(str(name)))
    if not variable.size or not (named or (name in variable.dims and variable.dtype.kind in "iu")):
        return 0
    try:
        years = np.floor(read_dates(xr.DataArray(variable)))
    except ValueError:
        return 0
    running = years.size >= MIN_YEARS and np.median(abs(np.diff(years))) == 1
    return 2 if named else int(running and years.min() >= 1500 and years.max() <= 2500)


def _time_evidence(name: Hashable, variable: xr.Variable, is_coordinate: bool) -> int:
    """Score 2 for a name that means time, and 1 for values or attributes that do."""
    attrs = variable.attrs
    declared = attrs.get("standard_name") == "time" or attrs.get("axis") == "T"
    dated = (
        variable.dtype.kind == "M"
        or bool(SINCE.match(str(attrs.get("units", ""))))
        or (variable.dtype.kind == "O" and name in variable.dims and _holds_dates(variable))
    )
    return 2 * bool(TIME_NAME.fullmatch(str(name))) + (declared or (dated and is_coordinate))


def _holds_dates(variable: xr.Variable) -> bool:
    return variable.size > 0 and hasattr(variable.values[0], "year")


def _check_yearly(steps: Steps, coordinate: xr.DataArray) -> None:
    years, name, dim = steps.years, coordinate.name, coordinate.dims[0]
    distinct, counts = np.unique(years, return_counts=True)
    if distinct.size == years.size:
        return
    if dim != name and 2 * np.unique(steps.stamps).size <= years.size:
        raise ValueError(
            f"The time coordinate {name!r} repeats along {dim!r}, like a column of a long table. "
            f"Make the Dataset with table.set_index([{name!r}, 'station']).to_xarray(), or index "
            "the table by time, latitude and longitude."
        )
    if (most := counts.max()) > 3:
        kind = "daily" if most > 12 else "monthly" if most > 4 else "seasonal"
        raise ValueError(
            f"The time coordinate {name!r} has up to {most} steps in a year, which looks like "
            f"{kind} data. The model needs one value a year: compute annual indexes first, "
            f"for example with xclim or ds.resample({name}='YS').max()."
        )
    twice = distinct[counts > 1]
    finding = f"The time coordinate {name!r} has the year {twice[0]} twice or more."
    stamps = steps.stamps[years == twice[0]]
    if twice.size == 1 and twice[0] in distinct[[0, -1]] and np.ptp(stamps) > 0:
        stub = steps.stamps.argmax() if twice[0] == distinct[-1] else steps.stamps.argmin()
        raise ValueError(
            f"{finding} The step at the end of the record looks like an incomplete season, such "
            f"as the lone December of CDO's DJF. Drop it with ds.drop_isel({dim}={stub})."
        )
    year = name if coordinate.dtype.kind in "iuf" else f"{name}.year"
    raise ValueError(
        f"{finding} If the steps come from several sources, select one. If they fill each other's "
        f"gaps, join them with ds.groupby({year!r}).first().{OR_OPEN_INDEXES}"
    )
