"""What an input looks like, without its data: enough to put results back on its grid."""

import dataclasses
import json
import math
import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import cftime
import numpy as np
import xarray as xr

from xr_mstp.exceptions import notify
from xr_mstp.inputs.axes.footprint import AREA, cell_areas, with_declared
from xr_mstp.inputs.axes.grid import Grid, NoCoordinatesError, conform, find_grid
from xr_mstp.inputs.axes.projection import find_axes, find_mapping

_NOT_IN_FLAGS = re.compile(r"[^A-Za-z0-9_.+@-]")  # CF, section 3.5
# netCDF refuses these, or zarr takes them for a path.
_NOT_IN_VARIABLES = re.compile(r"[/\\\x00-\x1f\x7f]|^[^\w\x80-\U0010ffff]")


def flag_words(labels: Sequence[str]) -> list[str]:
    """Give a distinct word for each label that CF allows in `flag_meanings`."""
    decomposed = (unicodedata.normalize("NFKD", label) for label in labels)
    plain = ("".join(c for c in each if not unicodedata.combining(c)) for each in decomposed)
    return _distinct(labels, [_NOT_IN_FLAGS.sub("_", each) or "_" for each in plain])


def variable_stems(names: Sequence[str]) -> list[str]:
    """Give a distinct word for each name that can begin a variable's name in netCDF and zarr."""
    return _distinct(names, [_NOT_IN_VARIABLES.sub("_", name) for name in names])


def _distinct(names: Sequence[str], respelt: list[str]) -> list[str]:
    """Number the words that have come to be the same. A name that needed no change keeps it."""
    taken, words = set(names), []
    for name, stem in zip(names, respelt, strict=True):
        word, number = stem, 1
        while word != name and word in taken:
            word = f"{stem}_{(number := number + 1)}"
        taken.add(word)
        words.append(word)
    return words


_DATE_FIELDS = ("year", "month", "day", "hour", "minute", "second", "microsecond")


def store_coordinates(
    coords: xr.Dataset, stem: str = "coordinate"
) -> tuple[dict[str, xr.Variable], dict[str, Any]]:
    """Split a Dataset of coordinates into plain numeric variables and a JSON-ready record.

    netCDF and zarr would decode, convert or refuse some of them: undecoded times, cftime, text. So
    numbers are stored under neutral names without attributes, and all else as JSON.
    """
    levels = {
        dim: list(index.names)
        for dim in coords.dims
        if dim in coords.xindexes and (index := coords[dim].to_index()).nlevels > 1
    }
    arrays, entries = {}, []
    for number, (name, variable) in enumerate(coords.reset_index(list(levels)).variables.items()):
        zone = getattr(variable.dtype, "tz", None)
        stamps = variable.to_index().tz_convert(None) if zone else variable
        values = np.asarray(stamps.values)
        entry = {
            "name": name,
            "dims": variable.dims,
            "shape": values.shape,
            "attrs": {key: _to_json(value) for key, value in variable.attrs.items()},
        }
        if zone:
            entry["time_zone"] = str(zone)
        if values.dtype.kind == "f":
            entry["variable"] = key = f"{stem}_{number}"
            storable = {2: np.float32, 4: np.float32}.get(values.itemsize, np.float64)
            arrays[key] = xr.Variable(f"{key}_size", values.ravel().astype(storable))
        else:
            entry["values"] = _to_json(values.ravel())
        entries.append(entry)
    return arrays, {"entries": entries, "levels": levels}


def restore_coordinates(ds: xr.Dataset, record: dict[str, Any]) -> xr.Dataset:
    """Undo `store_coordinates`."""
    variables = {}
    for entry in record["entries"]:
        stored = "variable" in entry
        values = ds[entry["variable"]].values if stored else _from_json(entry["values"])
        attrs = {key: _from_json(value) for key, value in entry["attrs"].items()}
        variable = xr.Variable(entry["dims"], values.reshape(entry["shape"]), attrs)
        if "time_zone" in entry:
            stamps = variable.to_index().tz_localize("UTC").tz_convert(entry["time_zone"])
            variable = xr.Variable(entry["dims"], stamps, attrs)
        variables[entry["name"]] = variable
    return xr.Dataset(coords=variables).set_index(record["levels"])


def _to_json(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        array = np.asarray(value)
        if array.dtype.kind == "T":  # NumPy's variable-width text has no name to restore it by
            array = array.astype(object)
        plain = array.astype(np.int64) if array.dtype.kind in "mM" else array
        return {"dtype": array.dtype.str, "items": _to_json(plain.tolist())}
    if isinstance(value, list | tuple):
        return [_to_json(item) for item in value]
    if isinstance(value, cftime.datetime):
        fields = [getattr(value, field) for field in _DATE_FIELDS]
        return {"date": fields, "calendar": value.calendar, "year_zero": value.has_year_zero}
    if isinstance(value, bytes):
        return {"bytes": value.hex()}
    return value if isinstance(value, str | int | float | None) else str(value)


def _from_json(value: Any) -> Any:
    if isinstance(value, list):
        return [_from_json(item) for item in value]
    if not isinstance(value, dict):
        return value
    if "bytes" in value:
        return bytes.fromhex(value["bytes"])
    if "date" in value:
        # xarray wants the calendar's own subclass, which only decoding gives.
        date: Any = type(cftime.num2date(0, "days since 2000-01-01", value["calendar"]))
        return date(*value["date"], has_year_zero=value["year_zero"])
    dtype, items = np.dtype(value["dtype"]), _from_json(value["items"])
    return np.array(items, np.int64 if dtype.kind in "mM" else dtype).astype(dtype)[()]


# The first is rioxarray's. A coordinate cannot be merged with a data variable of its name.
_NAMES = ("spatial_ref", "crs", "mstp_crs")
_WGS84 = {
    "long_name": "coordinate reference system",
    "grid_mapping_name": "latitude_longitude",
    "semi_major_axis": 6378137.0,
    "inverse_flattening": 298.257223563,
    "longitude_of_prime_meridian": 0.0,
    "crs_wkt": (
        'GEOGCS["WGS 84",DATUM["WGS_1984",SPHEROID["WGS 84",6378137,298.257223563]],'
        'PRIMEM["Greenwich",0],UNIT["degree",0.0174532925199433],AUTHORITY["EPSG","4326"]]'
    ),
}


def own_mapping(ds: xr.Dataset, grid: Grid) -> dict[str, xr.Variable]:
    """Copy the input's grid mapping as a scalar coordinate, if it has one that fits the grid."""
    try:
        found = None if grid.stations else find_mapping(ds)
    except ValueError:  # there are several, and none was needed to place the cells
        found = None
    if found is None:
        return {}
    name = next(name for name in _NAMES if name not in ds.data_vars)
    attrs = dict(ds.variables[found].attrs)
    if grid.rectilinear and attrs.get("grid_mapping_name") != "latitude_longitude":
        attrs = dict(_WGS84)  # a projection that was left over from before regridding
    attrs.pop("GeoTransform", None)  # stale after any selection; the axes say the same
    return {name: xr.Variable((), np.int32(0), attrs)}


def with_mapping(array: xr.DataArray, grid: Grid) -> xr.DataArray:
    """Point an array on the `grid` to the input's mapping, or to WGS 84 on axes of degrees.

    Stations and curvilinear grids without a mapping of their own get none.
    """
    name = next((n for n in _NAMES if n in array.coords and not array[n].ndim), None)
    marks: dict[str, dict[str, str]] = {}
    if grid.rectilinear and not grid.stations and len(grid.dims) == 2:
        if name is None:
            name = next(n for n in _NAMES if n not in array.coords)
            array = array.assign_coords({name: xr.Variable((), np.int32(0), _WGS84)})
        marks[grid.lat_name] = {"standard_name": "latitude", "units": "degrees_north"}
        marks[grid.lon_name] = {"standard_name": "longitude", "units": "degrees_east"}
    if name is None:
        return array
    if not marks and (axes := find_axes(array.coords.to_dataset())):
        marks = {axis: {"axis": letter} for axis, letter in zip(axes, "XY", strict=True)}
    array = array.assign_attrs(grid_mapping=name)  # a copy, with its own coordinates' attributes
    for axis in marks.keys() & array.coords.keys():  # readers find the axes by these
        array[axis].attrs = marks[axis] | array[axis].attrs
    return array


# The coordinates that results add to the input's.
_COORDINATES = {
    "index": "climate index",
    "other_index": "second climate index of a pair",
    "zone": "label of the zone or region",
    "zone_name": "name of the zone or region",
    "units": "units of the result for each index",
    "year": "year that the result is for",
    "calendar_year": "calendar year",
    "sample": "number of the synthetic field",
    "parameter": "parameter of the model",
    "update": "update of the sampler",
    "chain": "number of the Markov chain",
    "draw": "number of the posterior draw",
    "cell": "number of the cell in its zone",
    "control": "control variable",
    "lat": "latitude",
    "lon": "longitude",
}


def named_coords(along: str | None = None, /, **values: Any) -> dict[str, xr.Variable]:
    """Coordinates with their long names, each on its own dimension or `along` another."""
    found = {}
    for name, labels in values.items():
        labels = np.asarray(labels)
        labels = labels.astype(object) if labels.dtype.kind in "UT" else labels
        attrs = {"long_name": _COORDINATES[name]} if name in _COORDINATES else {}
        found[name] = xr.Variable([along or name] * labels.ndim, labels, attrs)
    return found


def labels_of(variable: xr.Variable) -> list[str]:
    """A coordinate's labels as text, such that 1 and 1.0 are the same."""
    return [str(label).removesuffix(".0") for label in variable.values.ravel()]


@dataclass(frozen=True, eq=False)
class Layout:
    """The indexes, years, points and members of an input.

    Attributes
    ----------
    indexes, units, long_names, standard_names, units_metadata : tuple of str
        One entry for each index; "" where unknown.
    years : ndarray of int, shape (year,)
        In the input's order.
    grid : Grid
        The horizontal coordinates.
    time_dim : str
        The input's time dimension.
    extra_sizes : dict
        Length of each further dimension. Members count along them in C order.
    coords : Dataset
        The input's own coordinates.
    attrs : dict
        The input's text attributes.
    site_fields : Dataset
        Its other numbers with one value for each point, such as elevation, which can serve as
        predictors. Results do not carry them, and a lazy fit has not read them yet.
    cell_methods, year_lengths : tuple
        For each index, CF's attribute, and the days of a year if it is a day of the year, else 0.
        Empty for a fit that was saved without them.
    true_values : tuple
        For each index, the numbers that the user has vouched for; empty as those are.
    winter_lag : int, optional
        As `Steps.winter_lag`. It serves to read covariates, and is not saved.
    chosen : dict
        The labels of the one member that the input was cut down to, such as its model, as text.
    """

    indexes: tuple[str, ...]
    units: tuple[str, ...]
    long_names: tuple[str, ...]
    standard_names: tuple[str, ...]
    units_metadata: tuple[str, ...]
    years: np.ndarray
    grid: Grid
    time_dim: str
    extra_sizes: dict[str, int]
    coords: xr.Dataset
    attrs: dict[str, str]
    site_fields: xr.Dataset = dataclasses.field(default_factory=xr.Dataset)
    cell_methods: tuple[str, ...] = ()
    year_lengths: tuple[int, ...] = ()
    true_values: tuple[tuple[float, ...], ...] = ()
    winter_lag: int | None = None
    chosen: dict[str, str] = dataclasses.field(default_factory=dict)

    @cached_property
    def lat(self) -> np.ndarray:
        """Latitude of each point in degrees, shape (points,); NaN where there is no place."""
        return self._of_places(self.grid.lat)

    @cached_property
    def lon(self) -> np.ndarray:
        """Longitude of each point in [-180, 180), shape (points,)."""
        return self._of_places(self.grid.lon)

    @cached_property
    def area(self) -> np.ndarray:
        """Relative area of each point's cell, equal for stations, shape (points,)."""
        inferred, declared = cell_areas(self.grid), self.site_fields.variables.get(AREA)
        return inferred if declared is None else with_declared(inferred, self.grid, declared)

    @property
    def grid_dims(self) -> tuple[str, ...]:
        """The horizontal dimensions, in the input's order."""
        return self.grid.dims

    @property
    def extra_dims(self) -> tuple[str, ...]:
        """The dimensions beyond time and the grid."""
        return tuple(self.extra_sizes)

    @property
    def n_members(self) -> int:
        """Number of combinations of the extra dimensions; 1 if there are none."""
        return math.prod(self.extra_sizes.values())

    def where(self, member: int, label: str) -> str:
        """Name a zone, and its member if there are several, for messages."""
        return f"zone {label}" + (f" ({name})" if (name := self.member_label(member)) else "")

    def member_label(self, member: int) -> str:
        """Describe a member, as in "model=CanESM5, run=2"; "" without extra dimensions."""
        if not self.extra_sizes:
            return ""
        positions = np.unravel_index(member, tuple(self.extra_sizes.values()))
        return ", ".join(
            f"{dim}={self.coords[dim].values[i] if dim in self.coords else i}"
            for dim, i in zip(self.extra_dims, positions, strict=True)
        )

    def by_member(self, array: xr.DataArray) -> list[xr.DataArray]:
        """Each member's part of an `array`, matched by labels; or the array, if all share it."""
        array = self._of_chosen(array)
        dims = [dim for dim in self.extra_dims if array.sizes.get(dim, 1) > 1]
        for dim in dims:
            if dim in array.xindexes and dim in self.coords.xindexes:
                have, want = array[dim].to_index(), self.coords[dim].to_index()
                if have.equals(want):
                    continue
                if not have.is_unique or not want.isin(have).all():
                    raise ValueError(
                        f"The array {array.name!r} has the labels {have.tolist()} along {dim!r}, "
                        f"and the data have {want.tolist()}. Give it each of the data's once."
                    )
                array = array.isel({dim: have.get_indexer(want)})
            elif array.sizes[dim] != self.extra_sizes[dim]:
                raise ValueError(
                    f"The array {array.name!r} has {array.sizes[dim]} along {dim!r}, and the data "
                    f"have {self.extra_sizes[dim]}. Give it one for each, or label both."
                )
        places = np.ndindex(*self.extra_sizes.values()) if dims else ()
        members = (dict(zip(self.extra_dims, each, strict=True)) for each in places)
        return [array.isel({dim: at[dim] for dim in dims}, drop=True) for at in members] or [array]

    def point_label(self, point: int) -> str:
        """Describe a place, as in "station=Oslo (lat 59.94, lon 10.72)"; on a grid, by degrees."""
        if self.grid.placeless:
            return "the series' place"
        degrees = f"lat {self.lat[point]:.5g}, lon {self.lon[point]:.5g}"
        if len(self.grid_dims) != 1:
            return degrees
        (dim,) = self.grid_dims
        return (
            f"{dim}={self.coords[dim].values[point] if dim in self.coords else point} ({degrees})"
        )

    def label(
        self,
        array: Any,
        dims: Sequence[str],
        *,
        name: str | None = None,
        attrs: Mapping[str, Any] | None = None,
        coords: Mapping[str, Any] | None = None,
        mapped: bool = True,
    ) -> xr.DataArray:
        """Give a NumPy or dask array the input's dimensions and coordinates.

        Parameters
        ----------
        array : array
            With one axis for each of `dims`.
        dims : sequence of str
            "member" unfolds to the extra dimensions, "point" to the grid, and "year" becomes
            the time dimension. "index" and "other_index" get the index names. Others stay.
        name, attrs, coords : optional
            Passed on to the DataArray.
        mapped : bool
            Give an array on the grid its grid mapping.
        """
        unfolded = {
            "member": self.extra_sizes,
            "point": self.grid.sizes,
            "year": {self.time_dim: self.years.size},
        }
        sizes: dict[str, int] = {}
        own_dims: set[str] = set()
        for dim, size in zip(dims, array.shape, strict=True):
            parts = unfolded.get(dim, {dim: size})
            if math.prod(parts.values()) != size:
                raise ValueError(f"The axis {dim!r} has length {size}, which is not {parts}.")
            if clash := sizes.keys() & parts.keys():
                raise ValueError(
                    f"This result needs the dimension name {clash.pop()!r}, which the input "
                    "uses too. Rename the input's with ds.rename."
                )
            sizes |= parts
            own_dims |= parts.keys() if dim in unfolded else set()
        own = self.coords.drop_vars(
            key
            for key, variable in self.coords.variables.items()
            if not set(variable.dims) <= own_dims
            or (not variable.dims and ("point" not in dims or self.grid.placeless))
            or (key not in own_dims and (key == name or key in sizes))
        )
        names = {dim: self.indexes for dim in ("index", "other_index") if dim in dims}
        own = own.copy().assign_coords(named_coords(**names))
        axes = {self.time_dim: "time", self.grid.lat_name: "latitude"}
        axes[self.grid.lon_name] = "longitude"
        for key, variable in own.variables.items():
            if key in axes:
                variable.attrs = {"long_name": axes[key]} | variable.attrs
            if variable.dtype.kind == "f":
                variable.encoding = {"_FillValue": None}  # CF allows none on coordinates
        data = array.reshape(tuple(sizes.values()))
        result = xr.DataArray(data, own.coords, tuple(sizes), attrs=dict(attrs or {}))
        result.name = name  # in the constructor, None would take a dask array's name
        if mapped and "point" in dims:
            result = with_mapping(result, self.grid)
        return result.assign_coords(coords) if coords else result

    def flatten(self, field: xr.DataArray) -> np.ndarray:
        """Read a mask or weights on the input's grid, in any order, as (points,)."""
        if not isinstance(field, xr.DataArray):
            raise TypeError(f"Expected a DataArray on the data's grid, not {type(field).__name__}.")
        what = "The array" if field.name is None else f"The array {field.name!r}"
        field = self._in_label_order(field)
        ds = field.to_dataset(name="values")
        names = self.grid.lat_name, self.grid.lon_name
        try:
            own = find_grid(ds, *(name if name in ds.coords else None for name in names))
        except NoCoordinatesError:
            variable = self._by_dimensions(field, what)
        else:
            variable = conform(field.variable, own, self.grid, f"{what} and the data are")
        others = [dim for dim in variable.dims if dim not in self.grid_dims]
        if any(variable.sizes[dim] != 1 for dim in others):
            raise ValueError(
                f"{what} has the dimensions {others} beyond the grid's {self.grid_dims}. "
                "It needs one value for each cell: select or reduce along them."
            )
        return self.grid.flat(variable.squeeze(others))

    def to_dataset(self) -> xr.Dataset:
        """Pack into a Dataset that survives netCDF and zarr unchanged.

        Coordinate indexes that are not pandas' are dropped.
        """
        arrays, coordinates = store_coordinates(self.coords)
        record = {
            "indexes": self.indexes,
            "units": self.units,
            "long_names": self.long_names,
            "standard_names": self.standard_names,
            "units_metadata": self.units_metadata,
            "years": self.years.tolist(),
            "grid": [self.grid.lat_name, self.grid.lon_name, self.grid_dims],
            "occupied": self.grid.occupied,
            "time_dim": self.time_dim,
            "extra_sizes": self.extra_sizes,
            "coordinates": coordinates,
            "attrs": self.attrs,
            "cell_methods": self.cell_methods,
            "year_lengths": self.year_lengths,
            "true_values": self.true_values,
            "chosen": self.chosen,
        }
        if self.site_fields.variables:
            more, record["site_fields"] = store_coordinates(self.site_fields, "site_field")
            arrays |= more
        return xr.Dataset(arrays, attrs={"layout": json.dumps(record)})

    @classmethod
    def from_dataset(cls, ds: xr.Dataset) -> "Layout":
        """Undo `to_dataset`."""
        record = json.loads(ds.attrs["layout"])
        coords = restore_coordinates(ds, record["coordinates"])
        (lat, lon, dims), unknown = record["grid"], [""] * len(record["indexes"])
        occupied = tuple(record["occupied"]) if record.get("occupied") else None
        fields = record.get("site_fields")
        return cls(
            indexes=tuple(record["indexes"]),
            units=tuple(record["units"]),
            long_names=tuple(record["long_names"]),
            standard_names=tuple(record.get("standard_names", unknown)),
            units_metadata=tuple(record.get("units_metadata", unknown)),
            years=np.array(record["years"], dtype=np.int64),
            grid=replace(find_grid(coords, lat, lon), dims=tuple(dims), occupied=occupied),
            time_dim=record["time_dim"],
            extra_sizes=record["extra_sizes"],
            coords=coords,
            attrs=record["attrs"],
            site_fields=restore_coordinates(ds, fields) if fields else xr.Dataset(),
            cell_methods=tuple(record.get("cell_methods", ())),
            year_lengths=tuple(record.get("year_lengths", ())),
            true_values=tuple(map(tuple, record.get("true_values", ()))),
            chosen=record.get("chosen", {}),
        )

    def _of_chosen(self, array: xr.DataArray) -> xr.DataArray:
        """Follow a choice of one member, made on the input or by `Fit.sel`; warn of another's."""
        own = {name: [label] for name, label in self.chosen.items()} | {
            str(name): labels_of(variable)
            for name, variable in self.coords.variables.items()
            if name in self.extra_dims or (not variable.ndim and name not in _NAMES)
        }
        for name in sorted(own.keys() - {self.grid.lat_name, self.grid.lon_name}):
            if name not in array.coords or array[name].dims not in ((), (name,)):
                continue
            have, want = labels_of(array[name].variable), own[name]
            if name in array.dims and name not in self.extra_dims and want[0] in have:
                array = array.isel({name: have.index(want[0])}, drop=True)
            elif len(have) == 1 and have != want and (len(want) == 1 or name in array.dims):
                notify(
                    f"The array {array.name!r} is of {name}={have[0]}, and the data are of "
                    f"{name}={', '.join(want)}. Give the data's own, or if this is meant, remove "
                    f"the label with .drop_vars({name!r})."
                )
        return array

    def _of_places(self, axis: xr.Variable) -> np.ndarray:
        degrees = self.grid.flat(axis)
        if self.grid.occupied is None:
            return degrees
        return np.where(np.isin(np.arange(degrees.size), self.grid.occupied), degrees, np.nan)

    def _in_label_order(self, field: xr.DataArray) -> xr.DataArray:
        """Sort along the dimensions whose labels, such as station names, are the input's."""
        for dim in self.grid_dims:
            if dim in field.xindexes and dim in self.coords.xindexes:
                have, want = field[dim].to_index(), self.coords[dim].to_index()
                if have.is_unique and len(have) == len(want) and want.isin(have).all():
                    field = field.isel({dim: have.get_indexer(want)})
        return field

    def _by_dimensions(self, field: xr.DataArray, what: str) -> xr.Variable:
        """Accept an array that lacks latitude or longitude if what it does have agrees."""
        shared = [dim for dim in self.grid_dims if dim in field.dims]
        checked = [*shared, self.grid.lat_name, self.grid.lon_name]
        if not shared or not (
            all(field.sizes[dim] == self.grid.sizes[dim] for dim in shared)
            and all(
                field[key].variable.equals(self.coords[key].variable)
                for key in checked
                if key in field.coords and key in self.coords
            )
        ):
            raise ValueError(
                f"{what} and the data are on different grids: {dict(field.sizes)}, against "
                f"{self.grid.sizes}, or with other coordinates. Build it from the data's own."
            )
        return field.variable
