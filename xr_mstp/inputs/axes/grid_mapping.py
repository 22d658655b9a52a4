"""The grid mapping that results carry, by which rioxarray, GDAL and QGIS place them."""

import numpy as np
import xarray as xr

from xr_mstp.inputs.axes.grid import Grid
from xr_mstp.inputs.axes.projection import find_axes, find_mapping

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
