"""The summary of the trends with its mark of convergence, on the grid or at some places."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xr_mstp import labelling
from xr_mstp.inputs.axes.spelling import variable_stems
from xr_mstp.inputs.screening import Status
from xr_mstp.model.spans import spans
from xr_mstp.results.core import joins
from xr_mstp.results.core.contents import Arrays, Contents, Output, ZoneFit
from xr_mstp.results.core.nearest import Nearest, find_all_nearest, the_place
from xr_mstp.results.core.periods import Period
from xr_mstp.results.core.result import Result, assemble
from xr_mstp.results.trends import cells
from xr_mstp.running import graph
from xr_mstp.running.tasks import Outcome

_PLACE = "mstp_place"
_OF_UNITS = ("comment", "units_metadata")
_CONVERGED = {
    "long_name": "whether the chains of the cell's zone have converged",
    "units": "1",
    "flag_values": np.array([0.0, 1.0]),
    "flag_meanings": "not_converged converged",
}
CONVERGED = Output({}, _CONVERGED)
_STATUS = Output(
    {},
    {
        "long_name": "whether the cell was fitted, or why not",
        "flag_values": np.array(list(Status), np.int8),
        "flag_meanings": " ".join(each.name.lower() for each in Status),
    },
    np.int8,
    Status.OUTSIDE,
)
_SERIES_STATUS = {**_STATUS.attrs, "long_name": "whether the series was fitted, or why not"}
SERIES_YEARS = {
    f"series_{end}_year": f"{end} year that the series' results are for"
    for end in ("first", "last")
}
RECORD_YEARS = {
    f"{end}_year": Output({}, {"long_name": f"{end} year with data in the zone", "units": "1"})
    for end in ("first", "last")
}


def summary(contents: Contents, period: Period, percent: bool, flat: bool) -> xr.Dataset:
    """Every statistic of the trend, with each cell's zone, status, record and convergence."""
    on_grid = joins.on_grid(contents)
    variables = cells.statistics(contents, list(cells.STATISTICS), period, percent)
    count = len(contents.layout.indexes)
    statuses = [graph.apply(_status, [outcome], count) for outcome in contents.outcomes]
    own = Result(_of_series, on_grid, series_outputs(contents)).of(contents)
    outputs = {"series_status": replace(_STATUS, sizes={"index": count}, attrs=_SERIES_STATUS)}
    own |= assemble(contents, statuses, on_grid, outputs)
    variables |= {k: v.assign_coords(units=variables["trend"]["units"]) for k, v in own.items()}
    if flat:
        variables = one_variable_per_index(variables)
    variables["zone"] = contents.zoning.mask(contents.layout)
    variables |= assemble(contents, statuses, on_grid, {"status": _STATUS})
    variables |= Result(record_years, on_grid, RECORD_YEARS).of(contents)
    result = contents.dataset(variables, "Trends from a multivariate spatial skew-t process")
    return with_convergence(result, contents)


def with_convergence(result: xr.Dataset, contents: Contents) -> xr.Dataset:
    """Add `converged` over (*grid) to a result."""
    marks = Result(_converged, joins.on_grid(contents), {"converged": CONVERGED}).of(contents)
    # A side coordinate of the input gives way to a result of its name.
    return result.drop_vars("converged", errors="ignore").assign(
        converged=marks["converged"].variable
    )


def series_outputs(contents: Contents) -> dict[str, Output]:
    """Describe each series' years and persistence."""
    outputs = {name: contents.output(text, "1") for name, text in SERIES_YEARS.items()}
    if contents.family.persistent:
        outputs["persistence"] = contents.output("lag-1 correlation of a cell's noise", "1")
    return outputs


def record_years(fit: ZoneFit) -> Arrays:
    """The ends of the zone's record."""
    return dict(zip(RECORD_YEARS, fit.zone.years[[0, -1]], strict=True))


def _of_series(fit: ZoneFit) -> Arrays:
    years = spans(fit.zone, fit.settings.preset).swapaxes(1, 2)
    lags = np.where(fit.zone.present, fit.posterior.lag_correlation(), np.nan)
    return dict(zip(SERIES_YEARS, years, strict=True)) | {"persistence": lags.T}


def _status(n_indexes: int, outcome: Outcome) -> joins.Found[Arrays]:
    series = outcome.series_status
    series = np.tile(outcome.status, (n_indexes, 1)) if series is None else series.T
    return joins.Found(slice(None), {"status": outcome.status, "series_status": series})


def one_variable_per_index(variables: dict[str, xr.DataArray]) -> dict[str, xr.DataArray]:
    """Split each variable along `index`, into ones such as ``R95p_trend``."""
    flat = {}
    for name, array in variables.items():
        indexes = array["index"].values.tolist()
        stems = variable_stems(indexes)
        for index, stem, units in zip(indexes, stems, array["units"].values, strict=True):
            attrs = {key: value for key, value in array.attrs.items() if key not in _OF_UNITS}
            attrs |= {"long_name": f"{index}: {attrs['long_name']}"}
            attrs |= labelling.units_attrs([units if name.startswith("trend") else "1"])
            flat[f"{stem}_{name}"] = array.sel(index=index, drop=True).drop_attrs(deep=False)
            flat[f"{stem}_{name}"].attrs = attrs | labelling.temperature_attrs(name, attrs)
    return flat


def _converged(fit: ZoneFit) -> Arrays:
    return {"converged": np.array(fit.posterior.converged)}


def at(
    contents: Contents, lat: Any, lon: Any, reach: float | None, period: Period, percent: bool
) -> xr.Dataset:
    """`summary` at the fitted cells nearest to some places, along the places' own dimensions."""
    layout, (lats, lons) = contents.layout, _read_places(*the_place(contents.layout, lat, lon))
    if clash := set(lats.dims) & {"index", *layout.extra_dims}:
        raise ValueError(f"The places lie along {clash.pop()!r}, which results use. Rename it.")
    nearest = find_all_nearest(
        contents, np.column_stack([lats.values.ravel(), lons.values.ravel()]), reach
    )
    whole, like = summary(contents, period, percent, flat=False), lats.variable

    points = xr.Variable(_PLACE, nearest.read(np.arange(layout.lat.size)))
    variables = {
        name: _take(v.variable, layout.grid_dims, points, like) for name, v in whole.items()
    }
    grid = {*layout.grid_dims}
    coords: dict[Hashable, Any] = {
        name: each.variable
        for name, each in whole.coords.items()
        if each.dims and not grid & {*each.dims}
    }
    coords |= {name: each.variable for name, each in lats.coords.items()}
    coords |= {k: v for k, v in _cell_coords(nearest, like).items() if k not in lats.dims}
    coords = {name: each for name, each in coords.items() if name not in variables}
    return xr.Dataset(variables, coords, whole.attrs)


def _read_places(lat: Any, lon: Any) -> tuple[xr.DataArray, xr.DataArray]:
    """Latitudes and longitudes with one shape; unlabelled ones lie along `place`."""

    def labelled(degrees: Any) -> xr.DataArray:
        if isinstance(degrees, xr.DataArray):
            return degrees.astype(float)
        if isinstance(degrees, pd.Series):
            dim = degrees.index.name or "place"
            return xr.DataArray(degrees.to_numpy(float), {dim: degrees.index.to_numpy()})
        return xr.DataArray(np.asarray(degrees, float), dims=["place"] if np.ndim(degrees) else [])

    try:
        lats, lons = xr.broadcast(*xr.align(labelled(lat), labelled(lon), join="exact"))
    except (TypeError, ValueError) as error:
        raise ValueError(
            "lat and lon must be degrees: two numbers, or two sequences with the same length and "
            f"labels ({error})."
        ) from error
    if not lats.size:
        raise ValueError("lat and lon are empty. Give at least one place.")
    return lats, lons


def _take(
    variable: xr.Variable, dims: tuple[str, ...], points: xr.Variable, like: xr.Variable
) -> xr.Variable:
    """Read a variable over the grid `dims` at flat positions, either of which may be lazy."""

    def take(values: np.ndarray, positions: np.ndarray) -> np.ndarray:
        return values.reshape(*values.shape[: values.ndim - len(dims)], -1)[..., positions.ravel()]

    taken = xr.apply_ufunc(
        take,
        variable,
        points,
        input_core_dims=[dims, [_PLACE]],
        output_core_dims=[[_PLACE]],
        dask="parallelized",
        output_dtypes=[variable.dtype],
    )
    attrs = {key: value for key, value in variable.attrs.items() if key != "grid_mapping"}
    data = taken.data.reshape((*taken.shape[:-1], *like.shape))
    return xr.Variable((*taken.dims[:-1], *like.dims), data, attrs)


def _cell_coords(nearest: Nearest, like: xr.Variable) -> dict[Any, xr.Variable]:
    """The cells' own coordinates, as `sel` would keep them, and their zones' names."""
    layout, zoning = nearest.contents.layout, nearest.contents.zoning
    flat: dict[Any, Any] = {
        name: (layout.grid.flat(each), each.attrs)
        for name, each in layout.coords.variables.items()
        if each.dims and set(each.dims) <= set(layout.grid_dims)
    }
    names = np.full(layout.lat.size, "", object)
    for label, name in zip(zoning.labels, zoning.names, strict=True):
        names[zoning.cells[label]] = name
    flat["zone_name"] = names, {"long_name": "name of the zone"}
    coords = {
        name: xr.Variable(like.dims, nearest.read(values).reshape(like.shape), attrs)
        for name, (values, attrs) in flat.items()
    }
    return {**coords, **nearest.coords(like)}
