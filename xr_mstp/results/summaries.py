"""The summary of the trends with its mark of convergence, on the grid or at some places."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xr_mstp.results import trends
from xr_mstp.results.contents import Arrays, Contents, Output, ZoneFit
from xr_mstp.results.nearest import Nearest, find_all_nearest
from xr_mstp.results.periods import Period

_PLACE = "mstp_place"
_CONVERGED = {
    "long_name": "whether the chains of the cell's zone have converged",
    "units": "1",
    "flag_values": np.array([0.0, 1.0]),
    "flag_meanings": "not_converged converged",
}


def summary(contents: Contents, period: Period, percent: bool, flat: bool) -> xr.Dataset:
    """`trends.summary`, and whether each cell's numbers can be trusted."""
    marks = contents.per_cell(contents.each(_converged), {"converged": Output({}, _CONVERGED)})
    result = trends.summary(contents, period, percent, flat)
    # A side coordinate of the input gives way to a result of its name.
    return result.drop_vars("converged", errors="ignore").assign(
        converged=marks["converged"].variable
    )


def _converged(fit: ZoneFit) -> Arrays:
    return {"converged": np.array(fit.posterior.converged)}


def at(
    contents: Contents, lat: Any, lon: Any, reach: float | None, period: Period, percent: bool
) -> xr.Dataset:
    """`summary` at the fitted cells nearest to some places, along the places' own dimensions."""
    layout, (lats, lons) = contents.layout, _read_places(lat, lon)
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
