"""Read any Dataset of yearly indexes as an array over members, years, points and indexes."""

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xr_mstp.exceptions import notify
from xr_mstp.inputs.axes.compression import expanded
from xr_mstp.inputs.axes.footprint import AREA, declared_areas
from xr_mstp.inputs.axes.grid import Grid, find_grid, find_stations, static, with_places
from xr_mstp.inputs.axes.layout import Layout, labels_of, own_mapping
from xr_mstp.inputs.axes.years import MIN_YEARS, calendar_of, check_lengths, find_time, read_steps
from xr_mstp.inputs.indexes import (
    EVENTS,
    REFERENCE_ATTRS,
    Kind,
    find_indexes,
    kinds_of,
    warn_of_attributes,
)
from xr_mstp.inputs.values.cleaning import Declared, clean
from xr_mstp.inputs.values.decoding import (
    Packing,
    check_whole,
    dequantified,
    true_values,
    units_of,
    unpack,
    unpacked,
)

# Results use these names, so a side coordinate of the input that has one is not carried over.
RESULT_NAMES = ("index", "other_index", "units", "zone", "status")
_CELL = "mstp_cell"
_SLAB_BYTES = 2**26


@dataclass(frozen=True, eq=False)
class Cube:
    """An input's layout, and its index variables, still unread."""

    layout: Layout
    variables: tuple[xr.Variable, ...]

    def take(self, points: np.ndarray, lazy: bool = False) -> Any:
        """Gather some points, reading only the rows and columns that hold them.

        Parameters
        ----------
        points : ndarray of int, shape (cell,)
            Flat positions on the grid.
        lazy : bool
            Put off reading input that is not in memory, even if it is not dask-backed.

        Returns
        -------
        array of float64, shape (member, year, cell, index)
            With NaN gaps, and mended by `clean`. For lazy or dask-backed input, a dask array of
            one chunk a member.
        """
        return self._cleaned(self.stored(points, lazy), np.asarray(points, dtype=np.intp))

    def stored(self, points: np.ndarray, lazy: bool = False) -> Any:
        """As `take`, but only unpacked: nothing is mended, and nothing warns."""
        window, inside = _window(self.layout.grid, np.asarray(points, dtype=np.intp))
        parts = []
        for variable in self.variables:
            part = variable.isel(window)
            if part.chunks is None:
                if lazy and not variable._in_memory:
                    part = part.chunk(dict.fromkeys(self.layout.extra_dims, 1))
                else:
                    part = part.compute()
            part = part.isel(inside) if inside else part.set_dims((*part.dims, _CELL))
            parts.append(self._numbers(part, (_CELL,), Packing.of(variable)))
        return _stack(parts, point_chunks=-1)

    def values(self) -> Any:
        """Give all points, as float64 (member, year, point, index) with NaN gaps.

        Dask-backed input gives a dask array that is chunked along members and points only.
        """
        dims = self.layout.grid_dims
        parts = [self._numbers(v.copy(deep=False), dims, Packing.of(v)) for v in self.variables]
        return self._cleaned(_stack(parts, point_chunks="auto"), slice(None))

    def count_with_data(self, points: np.ndarray) -> int:
        """Count the points that have any value; all of them if only dask could tell."""
        if any(variable.chunks is not None for variable in self.variables):
            return len(points)
        layout = self.layout
        size = 8 * layout.n_members * layout.years.size * len(layout.indexes) * len(points)
        parts = np.array_split(points, 1 + size // _SLAB_BYTES)
        return sum(int((~np.isnan(self.stored(p))).any(axis=(0, 1, 3)).sum()) for p in parts)

    def _cleaned(self, values: Any, points: np.ndarray | slice) -> Any:
        layout = self.layout
        calendar = calendar_of(layout.coords.get(layout.time_dim))
        kinds = kinds_of(layout)
        named = zip(layout.indexes, self.variables, kinds, strict=True)
        indexes = tuple(Declared.of(name, v, calendar, kind[1:3]) for name, v, kind in named)
        places = np.column_stack([layout.lat[points], layout.lon[points]])
        mend = partial(_clean, layout.years, places, indexes, kinds, layout.units)
        if isinstance(values, np.ndarray):
            return mend(values)
        return values.map_blocks(mend, meta=np.empty((0,) * values.ndim))

    def _numbers(self, part: xr.Variable, point_dims: tuple[str, ...], packing: Packing) -> Any:
        """Unpack one index, as (member, year, point)."""
        layout = self.layout
        data = part.transpose(*layout.extra_dims, layout.time_dim, *point_dims).data
        if part.chunks is None:
            data = unpack(np.asarray(data), packing)
        else:
            data = data.map_blocks(unpack, packing, meta=np.empty((0,) * data.ndim))
        return data.reshape(layout.n_members, layout.years.size, -1)


def _clean(
    years: np.ndarray,
    places: np.ndarray,
    indexes: tuple[Declared, ...],
    kinds: Sequence[Kind],
    units: Sequence[str],
    values: np.ndarray,
    block_info: Any = None,
) -> np.ndarray:
    """As `clean`, and warn of a count in the units of what it counts, which xarray hands on."""
    if block_info:  # dask says which of the points this chunk has
        places = places[slice(*block_info[0]["array-location"][2])]
    values = clean(values, years, places, indexes)
    for index, kind, unit, own in zip(
        indexes, kinds, units, np.moveaxis(values, -1, 0), strict=True
    ):
        if unit not in ("", "1") and kind.source and kind.quantity != EVENTS == kind.given(own)[0]:
            notify(
                f"{index.name!r} is in {unit!r}, but holds whole numbers that never pass below 0, "
                "as a count does that has kept its source's units. Its return levels stop at 0. "
                f"If it is a count, set {index.attrs} = {{'units': 'days'}}, or '1' for events. "
                "If not, ask for levels with bounds=(None, None)."
            )
    return values


def read_cube(
    ds: xr.Dataset,
    indexes: str | Sequence[str] | None = None,
    *,
    lat: str | None = None,
    lon: str | None = None,
    time: str | None = None,
) -> Cube:
    """Find the years, points and indexes of a Dataset, without changing it.

    Parameters
    ----------
    ds : Dataset
        One variable for each index, with one value a year.
    indexes : str or sequence of str, optional
        The variables to use. By default, all that vary over time and the grid.
    lat, lon, time : str, optional
        Names of the coordinates, if they are not found unaided.
    """
    for source in {v.encoding.get("source") for v in ds.variables.values()} - {None}:
        check_whole(Path(str(source)))
    ds = expanded(dequantified(ds), time)
    if indexes is not None:
        indexes = [indexes] if isinstance(indexes, str) else list(indexes)
        ds = _without_other_grids(ds, indexes)
    time = find_time(ds, time)
    ds = with_places(ds, lat, lon)
    steps = read_steps(ds, time)
    check_lengths(steps, ds[time])
    years = steps.years
    if years.size < MIN_YEARS:
        raise ValueError(
            f"The time coordinate {time!r} has only {years.size} years. A trend and a tail "
            f"cannot be told apart with fewer than {MIN_YEARS}: use a longer record."
        )
    time_dim = str(ds[time].dims[0])
    grid = find_grid(ds, lat, lon, time_dim)
    names = find_indexes(ds, grid, time_dim, indexes)
    variables = {name: _squeeze(ds.variables[name], grid) for name in names}
    extra_sizes = _extra_sizes(variables, (time_dim, *grid.dims))
    coords = own_coordinates(ds, grid, time, tuple(extra_sizes))
    grid = find_stations(grid, variables, extra_sizes)
    fields = site_fields(ds, grid, time_dim).drop_vars(list(coords.variables), errors="ignore")
    if (areas := declared_areas(ds, grid, variables)) is not None:
        fields = fields.assign_coords({AREA: areas.copy(deep=areas._in_memory)})
    warn_of_attributes(ds, names)
    layout = Layout(
        indexes=tuple(names),
        units=tuple(units_of(v) for v in variables.values()),
        long_names=tuple(str(v.attrs.get("long_name", "")) for v in variables.values()),
        standard_names=tuple(str(v.attrs.get("standard_name", "")) for v in variables.values()),
        units_metadata=tuple(str(v.attrs.get("units_metadata", "")) for v in variables.values()),
        years=years,
        grid=grid,
        time_dim=time_dim,
        extra_sizes=extra_sizes,
        coords=coords.assign_coords(own_mapping(ds, grid)),
        attrs={str(key): str(value) for key, value in ds.attrs.items() if isinstance(value, str)},
        site_fields=fields,
        cell_methods=tuple(str(v.attrs.get("cell_methods", "")) for v in variables.values()),
        year_lengths=tuple(
            Declared.of(name, v, calendar_of(ds[time])).year_length for name, v in variables.items()
        ),
        true_values=tuple(map(true_values, variables.values())),
        winter_lag=steps.winter_lag,
        chosen=_chosen(ds.drop_vars([*coords.variables, *RESULT_NAMES], errors="ignore")),
    )
    if "index" in (time_dim, *grid.dims, *extra_sizes):
        raise ValueError(
            "The input has a dimension 'index', a name that the results need. If it counts "
            "stations, use ds.rename(index='site'); if it counts climate indexes, make a "
            "variable of each with .to_dataset('index')."
        )
    return Cube(layout, tuple(variables.values()))


def own_coordinates(
    ds: xr.Dataset, grid: Grid, time: str | None, extra: tuple[str, ...]
) -> xr.Dataset:
    """Copy the coordinates that results carry, without references to what stays behind."""
    time_dim = time and str(ds[time].dims[0])
    dims = {time_dim, *grid.dims, *extra}
    ds = ds.set_coords({time, grid.lat_name, grid.lon_name} & set(ds.variables))
    keep = {time, grid.lat_name, grid.lon_name} | {
        name
        for name, variable in ds.coords.variables.items()
        if variable.ndim == 1 and variable.dims[0] in dims and variable.chunks is None
        if name in ds.xindexes or name not in RESULT_NAMES
    }
    coords = ds.drop_vars(set(ds.variables) - keep).drop_attrs(deep=False)
    for name in (grid.lat_name, grid.lon_name):
        if name not in coords.xindexes:
            coords = coords.assign_coords({name: static(ds, name, time_dim)})
    coords = coords.compute().copy(deep=True)
    plain = {k: unpacked(v) for k, v in coords.variables.items() if k not in coords.xindexes}
    coords = coords.assign_coords(plain).drop_encoding()
    for variable in coords.variables.values():
        for key in (*REFERENCE_ATTRS, "coordinates", "_FillValue", "missing_value"):
            variable.attrs.pop(key, None)
    return coords


def _chosen(ds: xr.Dataset) -> dict[str, str]:
    """The coordinates with one label. A scalar float is a level, such as a height of 2 m."""
    return {
        str(name): labels_of(variable)[0]
        for name, variable in ds.coords.variables.items()
        if variable.size == 1 and (variable.dtype.kind in "iuOUST" or variable.ndim)
        if not {"crs_wkt", "grid_mapping_name"} & {*variable.attrs}
    }


def site_fields(ds: xr.Dataset, grid: Grid, time_dim: str | None) -> xr.Dataset:
    """The numbers that vary over the grid alone, as coordinates. What is on disk stays there."""
    found = {}
    for name, variable in ds.variables.items():
        if single := [d for d, n in variable.sizes.items() if n == 1 and d not in grid.dims]:
            variable = variable.isel(dict.fromkeys(single, 0))
        dims = set(variable.dims) - {time_dim}
        if not (dims <= set(grid.dims) and variable.dtype.kind in "iufbm") or (
            grid.dims and not dims
        ):
            continue
        if time_dim not in variable.dims:
            found[name] = variable.copy(deep=variable._in_memory)
        elif name in ds.coords and variable._in_memory:  # a long table repeats them in every year
            with contextlib.suppress(ValueError):
                found[name] = static(ds, str(name), time_dim)
    return xr.Dataset(coords=found)


def _without_other_grids(ds: xr.Dataset, names: Sequence[str]) -> xr.Dataset:
    """Drop coordinates along dimensions that the chosen indexes lack, lest they be taken."""
    if not names or any(name not in ds.data_vars for name in names):
        return ds
    dims = {dim for name in names for dim in ds.variables[name].dims}
    axes = [name for name in ds.xindexes if not set(ds.variables[name].dims) <= dims]
    return ds.drop_vars(axes) if len(dims) > 2 else ds


def _squeeze(variable: xr.Variable, grid: Grid) -> xr.Variable:
    """Keep a dimension of length 1 if and only if it belongs to the grid."""
    single = [dim for dim, size in variable.sizes.items() if size == 1 and dim not in grid.dims]
    variable = variable.isel(dict.fromkeys(single, 0))
    lacking = [dim for dim in grid.dims if dim not in variable.dims]
    return variable.set_dims((*lacking, *variable.dims)) if lacking else variable


def _extra_sizes(variables: dict[str, xr.Variable], known: tuple[str, ...]) -> dict[str, int]:
    extras = {
        name: {str(dim): size for dim, size in variable.sizes.items() if dim not in known}
        for name, variable in variables.items()
    }
    first, sizes = next(iter(extras.items()))
    for name, other in extras.items():
        if other != sizes:
            raise ValueError(
                f"Beyond time and the grid, {first!r} has the dimensions {sizes} and {name!r} "
                f"has {other}. Indexes fitted together need the same: select along them with "
                ".sel, broadcast them with xr.broadcast, or choose some with indexes=."
            )
    if 0 in sizes.values():
        raise ValueError(f"{first!r} has an empty dimension: {sizes}. Check your selection.")
    return sizes


def _window(grid: Grid, points: np.ndarray) -> tuple[dict[str, Any], dict[str, xr.Variable]]:
    """Split a choice of points into rows and columns to read, and positions among those."""
    window: dict[str, Any] = {}
    inside = {}
    indices = np.unravel_index(points, grid.shape) if grid.dims else ()
    for dim, index in zip(grid.dims, indices, strict=True):
        rows, position = np.unique(index, return_inverse=True)
        window[dim] = rows
        if rows.size and rows[-1] - rows[0] < 2 * rows.size:  # files read one slice fastest
            window[dim], position = slice(int(rows[0]), int(rows[-1]) + 1), index - rows[0]
        inside[dim] = xr.Variable(_CELL, position)
    return window, inside


def _stack(parts: list[Any], point_chunks: Any) -> Any:
    stacked: Any = np.stack(parts, axis=-1)  # dask takes over if any part is a dask array
    if isinstance(stacked, np.ndarray):
        return np.ascontiguousarray(stacked)
    return stacked.rechunk((1, -1, point_chunks, -1))
