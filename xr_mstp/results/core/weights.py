"""Read what a regional mean is taken over: polygons, or masks and weights on the grid."""

from collections.abc import Hashable, Iterable
from typing import Any, NamedTuple

import numpy as np
import shapely
import xarray as xr

from xr_mstp.inputs.axes.layout import Layout
from xr_mstp.inputs.regions.membership import covered_shares
from xr_mstp.inputs.regions.polygons import read_polygons
from xr_mstp.results.core.contents import Contents
from xr_mstp.results.core.selection import read_field

_AXES = ("lat", "latitude", "lon", "longitude")


class Layers(NamedTuple):
    """Several regions along `dim`; each of `weights` is for `read_weights`, or its result."""

    dim: Hashable
    weights: Iterable[Any]
    coords: dict[Any, Any]


def zone_coords(labels: Iterable[str], names: Iterable[str]) -> dict[str, Any]:
    """The coordinates `zone` and `zone_name`."""
    return {
        "zone": np.array(list(labels), object),
        "zone_name": ("zone", np.array(list(names), object), {"long_name": "name of the zone"}),
    }


def read_weights(contents: Contents, weights: Any) -> np.ndarray | Layers:
    """One region's factors (member or 1, point) on the cells' areas, or several regions."""
    layout = contents.layout
    if not isinstance(weights, xr.DataArray):
        return _of_polygons(contents, weights)
    if own := _own_dims(layout, weights):
        coords = {k: v for k, v in weights.coords.items() if v.dims == (own[0],)}
        layers = (read_weights(contents, layer) for layer in weights.transpose(own[0], ...))
        return Layers(own[0], layers, coords)
    field = np.nan_to_num(read_field(layout, _padded(layout, weights)), posinf=-1.0)
    if (field < 0).any():
        raise ValueError("weights must be finite and not negative; 0 or NaN leaves a cell out.")
    return field


def _of_polygons(contents: Contents, polygons: Any) -> Layers:
    import geopandas
    import regionmask

    kinds = regionmask.Regions | geopandas.GeoDataFrame | geopandas.GeoSeries | shapely.Geometry
    named = isinstance(polygons, str) and polygons == "ar6"
    if not (named or isinstance(polygons, kinds) or hasattr(polygons, "abbrev")):
        given = repr(polygons) if isinstance(polygons, str) else type(polygons).__name__
        raise TypeError(
            "weights must be a DataArray on the grid, or polygons: regionmask.Regions such as "
            "xr_mstp.us_states()[['TX']], a GeoDataFrame, a shapely polygon or 'ar6'; not "
            f"{given}. Pick fitted zones from the result, with .sel(zone=...)."
        )
    regions, cells = read_polygons(polygons), np.concatenate(list(contents.zoning.cells.values()))
    shares = (covered_shares(contents.layout, region, cells)[None] for region in regions)
    coords = zone_coords((each.label for each in regions), (each.name for each in regions))
    return Layers("zone", shares, coords)


def _own_dims(layout: Layout, weights: xr.DataArray) -> list[Hashable]:
    """The dimensions along which `weights` stacks several regions; refuse what is no weights."""
    if _holds_labels(weights):
        raise ValueError(
            "weights holds labels, not weights. Pick one with `labels == 3`, or fit with "
            "regions=labels. If these are weights, pass weights.drop_attrs()."
        )
    horizontal = {d for d in weights.dims if d in layout.grid_dims or str(d).lower() in _AXES}
    own = [dim for dim in weights.dims if dim not in {*horizontal, *layout.extra_dims}]
    if not horizontal or {layout.time_dim, "index"} & set(own):
        raise ValueError(
            f"weights has the dimensions {weights.dims}. It must lie on the grid "
            f"{layout.grid_dims}, and be the same for all years and indexes: rename or select."
        )
    if empty := [dim for dim in own if not weights.sizes[dim]]:
        raise ValueError(f"weights holds no region along {empty[0]!r}. Give at least one.")
    return own


def _holds_labels(weights: xr.DataArray) -> bool:
    """Judge by the values too, since arithmetic hands the labels' attributes on to weights."""
    if "flag_meanings" not in weights.attrs or weights.dtype == bool:
        return False
    values = set(np.unique(weights.values[weights.notnull().values]).tolist())
    flags = set(np.ravel(weights.attrs.get("flag_values", list(values))).tolist())
    several = len(values - {0}) > 1
    return values <= flags and (several or (values == flags and bool(weights.isnull().any())))


def _padded(layout: Layout, weights: xr.DataArray) -> xr.DataArray:
    """Give weights on a cut-out of the grid a weight of zero everywhere else."""
    for dim in layout.grid_dims:
        if dim not in weights.xindexes or dim not in layout.coords.xindexes:
            continue
        have, want = weights[dim].to_index(), layout.coords[dim].to_index()
        if len(have) < len(want) and have.isin(want).all():
            axes = {d: weights[d].variable.to_index() for d in weights.dims if d in weights.coords}
            weights = xr.DataArray(weights.variable, axes).reindex({dim: want}, fill_value=0)
    return weights
