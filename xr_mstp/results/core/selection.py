"""Reading what the methods of a fit are given: members, fields, controls and weights."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import replace
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import shapely
import xarray as xr

from xr_mstp.arguments import pick
from xr_mstp.exceptions import notify
from xr_mstp.inputs import covariates
from xr_mstp.inputs.axes.footprint import AREA
from xr_mstp.inputs.axes.layout import Layout, named_coords
from xr_mstp.inputs.covariates import Covariate
from xr_mstp.inputs.indexes import targets_of
from xr_mstp.inputs.regions.membership import covered_shares
from xr_mstp.inputs.regions.polygons import read_polygons
from xr_mstp.inputs.values.supplied import AS_GIVEN, Target, read_supplied
from xr_mstp.results.core.contents import Contents, Given


def read_field(layout: Layout, field: Any, what: str, target: Target = AS_GIVEN) -> np.ndarray:
    """A number, or a DataArray on the grid and perhaps the members, as (member or 1, point)."""
    field = read_supplied(field, what, target)
    parts = layout.by_member(field) if isinstance(field, xr.DataArray) else [field]
    return np.concatenate([_on_points(layout, part) for part in parts])


def _on_points(layout: Layout, field: Any) -> np.ndarray:
    if isinstance(field, xr.DataArray) and (field.ndim == 0 or field.size == layout.lat.size == 1):
        field = field.values.item()
    if isinstance(field, Real):
        return np.full((1, layout.lat.size), float(field))
    return layout.flatten(field).astype(float)[None]


def read_levels(layout: Layout, levels: Any) -> tuple[np.ndarray, np.ndarray]:
    """A level for some indexes, as (member or 1, index, point), and which indexes have one."""
    if isinstance(levels, xr.Dataset) and "level" in levels:  # from `return_level`
        levels = levels["level"]
    if isinstance(levels, xr.DataArray) and "index" in levels.coords:
        stacked = levels if "index" in levels.dims else levels.expand_dims("index")
        levels = {name: stacked.sel(index=name) for name in stacked["index"].values}
        if "units" in stacked.coords:  # as results have them
            levels = {k: v.assign_attrs(units=v["units"].item()) for k, v in levels.items()}
    if not isinstance(levels, Mapping):
        raise TypeError(
            "Give levels by index, as in {'R95p': 300} or {'R95p': array on the grid}, or as a "
            f"DataArray with an 'index' coordinate; not as {type(levels).__name__}."
        )
    pick(list(levels), layout.indexes, "index")
    fields = [
        read_field(layout, levels.get(name, np.nan), name, target)
        for name, target in zip(layout.indexes, targets_of(layout), strict=True)
    ]
    named = np.array([name in levels for name in layout.indexes])
    return np.stack(np.broadcast_arrays(*fields), axis=1), named


def select_members(contents: Contents, labels: Mapping[str, Any], how: str) -> Contents:
    """Keep the members that xarray's method `how`, "sel" or "isel", picks with these `labels`."""
    layout = contents.layout
    if unknown := set(labels) - set(layout.extra_dims):
        raise ValueError(
            f"A fit can be selected along its extra dimensions {list(layout.extra_dims)} only, "
            f"not {sorted(unknown)}. Select indexes, zones and cells on its results, as in "
            f"fit.trend().{how}(index=...)."
        )
    numbers = getattr(layout.label(np.arange(layout.n_members), ("member",)), how)(labels)
    if not numbers.size:
        raise ValueError(f"{dict(labels)} selects no member. Choose at least one.")
    count = len(contents.zoning.labels)
    outcomes = [contents.outcomes[m * count + z] for m in numbers.values.flat for z in range(count)]
    layout = replace(
        layout,
        extra_sizes={str(dim): size for dim, size in numbers.sizes.items()},
        coords=getattr(layout.coords, how)(
            {k: labels[k] for k in labels if k in layout.coords.dims}
        ),
    )
    covariate = contents.covariate and contents.covariate.select(numbers.values.ravel())
    controls = tuple(each.select(numbers.values.ravel()) for each in contents.controls)
    return replace(
        contents, layout=layout, covariate=covariate, controls=controls, outcomes=tuple(outcomes)
    )


def read_numbers(layout: Layout, given: Any, what: str, target: Target) -> np.ndarray:
    """A finite number, or a DataArray with one for each member, as (member,)."""
    given = read_supplied(given, what, target)
    parts = layout.by_member(given) if isinstance(given, xr.DataArray) else [given]
    found = [np.asarray(each) for each in parts]
    if not all(v.size == 1 and v.dtype.kind in "iuf" and np.isfinite(v) for v in found):
        members = f", or a DataArray with one for each {' and '.join(layout.extra_dims)}"
        raise ValueError(
            f"{what} must be one finite number{members * bool(layout.extra_dims)}, not {given!r}."
        )
    return np.resize([float(each.item()) for each in found], layout.n_members)


def with_given(contents: Contents, given: Any) -> Contents:
    """The contents, for a result with the controls as the argument `given` has them."""
    if given is None or (isinstance(given, Mapping) and not given):
        return contents
    layout, known = contents.layout, contents.controls
    if not known:
        raise ValueError("given= sets controls, and this fit has none. Fit with controls=.")
    members = range(layout.n_members)
    means, sds = np.stack([covariates.mean_and_sd(known, layout, m) for m in members], axis=1)
    values, words = means.copy(), {each.name: "its mean" for each in known}
    if isinstance(given, Mapping):
        for name, value in zip(pick(list(given), [*words], "control"), given.values(), strict=True):
            place = [*words].index(name)
            values[:, place] = read_numbers(layout, value, f"given[{name!r}]", known[place].target)
            words[name] = _spelt(values[:, place], known[place])
            _warn_if_far(known[place], values[:, place])
    elif np.ndim(given) == 0 and np.asarray(given).dtype.kind in "iu":
        given = int(given)
        values = np.concatenate(
            [covariates.values_in(known, np.array([given]), m) for m in members]
        )
        for control, own in zip(known, values.T, strict=True):
            if np.isnan(own).any():
                raise ValueError(
                    f"The control {control.name!r} has no value for {given}. Choose another year, "
                    f"or give its value, as in given={{{control.name!r}: 1.0}}."
                )
            words[control.name] = f"{_spelt(own, control)}, as in {given}"
    else:
        raise TypeError(
            f"given must be values by control, as in {{{known[0].name!r}: 1.0}}, or a year whose "
            f"values to take; not {given!r}."
        )
    return replace(contents, given=Given((values - means) / sds, tuple(words.values())))


def _spelt(values: np.ndarray, control: Covariate) -> str:
    if np.ptp(values):
        return "each member's own value"
    return f"{values[0]:.4g} {control.units * (control.units != '1')}".strip()


def _warn_if_far(control: Covariate, values: np.ndarray) -> None:
    low, high = np.nanmin(control.values), np.nanmax(control.values)
    if (far := values[abs(values - (low + high) / 2) > high - low]).size:
        notify(
            f"given puts {control.name} at {far[0]:g}, far beyond its range of {low:.3g} to "
            f"{high:.3g}. Its straight effect is extrapolated; check the value's units."
        )


_AXES = ("lat", "latitude", "lon", "longitude")


class Layers(NamedTuple):
    """Several regions along `dim`; each of `weights` is for `read_weights`, or its result."""

    dim: Hashable
    weights: Iterable[Any]
    coords: dict[Any, Any]


def zone_coords(labels: Iterable[str], names: Iterable[str]) -> dict[str, Any]:
    """The coordinates `zone` and `zone_name`."""
    return named_coords("zone", zone=list(labels), zone_name=list(names))


def read_weights(contents: Contents, weights: Any) -> np.ndarray | Layers:
    """One region's factors (member or 1, point) on the cells' areas, or several regions."""
    layout = contents.layout
    if not isinstance(weights, xr.DataArray):
        return _of_polygons(contents, weights)
    if own := _own_dims(layout, weights):
        coords = {k: v for k, v in weights.coords.items() if v.dims == (own[0],)}
        layers = (read_weights(contents, layer) for layer in weights.transpose(own[0], ...))
        return Layers(own[0], layers, coords)
    padded = _padded(layout, read_supplied(weights, "weights"))
    field = np.nan_to_num(read_field(layout, padded, "weights"), posinf=-1.0)
    if (field < 0).any():
        raise ValueError("weights must be finite and not negative; 0 or NaN leaves a cell out.")
    if AREA in layout.site_fields and (used := field > 0).any() and np.ptp(field[used]):
        shares = field / layout.area
        if weights.attrs.get("standard_name") == "cell_area" or np.allclose(
            shares[used], shares[used][0], rtol=1e-4
        ):
            return shares  # these weights hold the areas already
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
