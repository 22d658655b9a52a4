"""Bring grids and polygons from any coordinate reference system to degrees from Greenwich."""

import re
from typing import Any

import numpy as np
import shapely
import xarray as xr

_AXES = {
    "X": (re.compile(r"x|rlon|easting|xc", re.IGNORECASE), "projection_x_", "grid_longitude"),
    "Y": (re.compile(r"y|rlat|northing|yc", re.IGNORECASE), "projection_y_", "grid_latitude"),
}
_MAPPING_ATTRS = {"grid_mapping_name", "crs_wkt", "spatial_ref"}
_METRES = {
    **dict.fromkeys(("m", "meter", "meters", "metre", "metres"), 1.0),
    **dict.fromkeys(("km", "kilometer", "kilometers", "kilometre", "kilometres"), 1000.0),
}
_FURTHEST_ORIGIN = 7e7  # metres; Gauss-Krüger's zone 64 has its origin at 64,500 km
_STEPS = 200  # along a polygon's extent, so that edges keep their course when they bend


def find_axes(ds: xr.Dataset) -> tuple[str, str] | None:
    """Name the x and y axes, if there is one of each."""
    x, y = (
        [
            str(name)
            for name, axis in ds.coords.variables.items()
            if axis.ndim == 1 and axis.dtype.kind in "iuf"
            if pattern.fullmatch(str(name))
            or str(axis.attrs.get("standard_name")).startswith(tuple(standard))
            or axis.attrs.get("axis") == letter
        ]
        for letter, (pattern, *standard) in _AXES.items()
    )
    return (x[0], y[0]) if len(x) == len(y) == 1 else None


def find_mapping(ds: xr.Dataset) -> str | None:
    """Name the variable that describes the grid mapping, if there is one."""
    found = [str(k) for k, v in ds.variables.items() if v.size == 1 and _MAPPING_ATTRS & {*v.attrs}]
    named = " ".join(str((v.encoding | v.attrs).get("grid_mapping")) for v in ds.variables.values())
    found = [name for name in found if name in re.split(r"[\s:]+", named)] or found
    if len({repr(ds.variables[name].attrs) for name in found}) > 1:
        raise ValueError(
            f"Each of {found} could be the grid mapping. Keep the indexes of one, and drop the "
            "others with ds.drop_vars."
        )
    return found[0] if found else None


def place_axes(ds: xr.Dataset, x: str, y: str, mapping: str) -> tuple[xr.Variable, xr.Variable]:
    """Give the latitude and longitude of the axes `x` and `y` under a grid mapping."""
    import pyproj

    attrs, axes = ds.variables[mapping].attrs, (ds.variables[y], ds.variables[x])
    try:
        crs = pyproj.CRS.from_cf(attrs | _false_origin(attrs, ds[x], ds[y]))
        transformer = None if _is_plain(crs) else _to_degrees(crs)
    except (pyproj.exceptions.ProjError, KeyError, ValueError) as error:
        raise ValueError(
            f"The grid mapping {mapping!r} cannot be read ({error}). Set its attributes from "
            "pyproj.CRS(...).to_cf(), or add latitude and longitude with ds.assign_coords."
        ) from error
    lat, lon = (xr.Variable(axis.dims, axis.values.astype(np.float64)) for axis in axes)
    if transformer is not None:
        if crs.is_projected:
            unit = crs.axis_info[0].unit_conversion_factor
            lat, lon = (v * _length(ds[k], unit) for v, k in ((lat, y), (lon, x)))
        sizes = {**lat.sizes, **lon.sizes}
        east, north = transformer.transform(lon.set_dims(sizes).values, lat.set_dims(sizes).values)
        lat, lon = (
            xr.Variable(tuple(sizes), np.where(np.isfinite(degrees), degrees, np.nan))
            for degrees in (north, east)
        )
    lat.attrs = {"standard_name": "latitude", "units": "degrees_north"}
    lon.attrs = {"standard_name": "longitude", "units": "degrees_east"}
    return lat, lon


def in_degrees(polygons: list[Any], crs: Any) -> list[Any]:
    """Reproject valid polygons, which may then cross the date line or hold a pole."""
    import pyproj

    if crs is None or _is_plain(crs):
        return polygons
    try:
        transformer = _to_degrees(crs)
    except pyproj.exceptions.ProjError as error:
        raise ValueError(
            f"The regions' CRS, {crs.name!r}, has no known place on Earth. Declare the true one "
            "with set_crs(..., allow_override=True)."
        ) from error
    return [_reproject(polygon, transformer) for polygon in polygons]


def _is_plain(crs: Any) -> bool:
    """Whether coordinates are degrees from Greenwich and the equator already, on any datum."""
    crs = crs.source_crs if crs.is_bound else crs
    return bool(
        crs.is_geographic
        and not crs.is_derived
        and crs.prime_meridian.longitude == 0
        and np.isclose(crs.axis_info[0].unit_conversion_factor, np.pi / 180)
    )


def _to_degrees(crs: Any) -> Any:
    import pyproj

    return pyproj.Transformer.from_crs(crs, 4326, always_xy=True)


def _false_origin(attrs: dict, x: xr.DataArray, y: xr.DataArray) -> dict[str, float]:
    """Give the false easting and northing in metres, as pyproj wants; CF has the axes' units."""
    metres = {
        key: float(np.ravel(attrs[key])[0]) * (_metres(axis) or 1)
        for key, axis in (("false_easting", x), ("false_northing", y))
        if key in attrs
    }
    # An origin beyond that of any projection was in metres already, and only the axes converted.
    return metres if all(abs(each) < _FURTHEST_ORIGIN for each in metres.values()) else {}


def _metres(axis: xr.DataArray) -> float | None:
    """Give the length of an axis's unit, if it states one. GDAL gives feet as "0.3048 m"."""
    found = re.fullmatch(r"(?:(\d[\d.]*) )?(\w+)", str(axis.attrs.get("units")).strip().lower())
    return float(found[1] or 1) * _METRES[found[2]] if found and found[2] in _METRES else None


def _length(axis: xr.DataArray, unit: float) -> float:
    """Give the length of an axis's unit in that of the projection, which is `unit` metres."""
    if metres := _metres(axis):
        return metres / unit
    units = str(axis.attrs.get("units", "")).strip().lower()
    if not units or (unit != 1 and re.search("f(oo|ee)?t", units)):
        return 1.0
    raise ValueError(
        f"The projected axis {axis.name!r} has the units {units!r}. Convert it to metres and set "
        "its units to 'm', or add latitude and longitude with ds.assign_coords."
    )


def _reproject(polygon: Any, transformer: Any) -> Any:
    west, south, east, north = polygon.bounds
    polygon = shapely.segmentize(polygon, max(east - west, north - south) / _STEPS)
    outline, *holes = (_enclosed(ring, transformer) for ring in shapely.get_rings(polygon))
    for hole in holes:
        outline = outline.difference(shapely.union_all([turned(hole, k) for k in (-360, 0, 360)]))
    return outline


def _enclosed(ring: Any, transformer: Any) -> Any:
    """Give what a ring encloses, in longitudes that run on over the date line."""
    x, y = shapely.get_coordinates(ring).T
    lon, lat = transformer.transform(x, y)
    if not np.isfinite(lon + lat).all():
        raise ValueError(
            f"A region reaches x={x[~np.isfinite(lon + lat)][0]:g}, beyond the map of its CRS. "
            "Declare the true one with set_crs(..., allow_override=True), or clip the region."
        )
    lon = np.unwrap(lon, period=360)
    if abs(lon[-1] - lon[0]) > 180:  # it goes round a pole, which it then holds
        north = shapely.Point(transformer.transform(0, 90, direction="INVERSE"))
        inside = np.isfinite(north.coords).all() and shapely.Polygon(ring).contains(north)
        lon, lat = np.r_[lon, lon[-1], lon[0]], np.r_[lat, 2 * [90 if inside else -90]]
    lon -= 360 * np.round((lon.min() + lon.max()) / 720)
    parts = shapely.get_parts(shapely.make_valid(shapely.Polygon(np.column_stack([lon, lat]))))
    return shapely.union_all(parts[shapely.area(parts) > 0])


def turned(polygon: Any, degrees: float) -> Any:
    """Move a polygon, or an array of them, east."""
    return shapely.transform(polygon, lambda points: points + np.array([degrees, 0]))
