"""Reading the members and gridded arguments that the methods of a fit are given."""

from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from xr_mstp.arguments import pick
from xr_mstp.inputs.axes.layout import Layout
from xr_mstp.inputs.values.quantities import in_units
from xr_mstp.results.core.contents import Contents


def read_field(layout: Layout, field: Any) -> np.ndarray:
    """A number, or a DataArray on the grid and perhaps the members, as (member or 1, point)."""
    if isinstance(field, xr.DataArray) and (field.ndim == 0 or field.size == layout.lat.size == 1):
        field = field.values.item()
    if isinstance(field, Real):
        return np.full((1, layout.lat.size), float(field))
    if not isinstance(field, xr.DataArray) or (parts := layout.by_member(field))[0] is field:
        return layout.flatten(field).astype(float)[None]
    return np.concatenate([read_field(layout, part) for part in parts])


def read_levels(layout: Layout, levels: Any) -> tuple[np.ndarray, np.ndarray]:
    """A level for some indexes, as (member or 1, index, point), and which indexes have one."""
    if isinstance(levels, xr.Dataset) and "level" in levels:  # from `return_level`
        levels = levels["level"]
    if isinstance(levels, xr.DataArray) and "index" in levels.coords:
        stacked = levels if "index" in levels.dims else levels.expand_dims("index")
        levels = {name: stacked.sel(index=name, drop=True) for name in stacked["index"].values}
    if not isinstance(levels, Mapping):
        raise TypeError(
            "Give levels by index, as in {'R95p': 300} or {'R95p': array on the grid}, or as a "
            f"DataArray with an 'index' coordinate; not as {type(levels).__name__}."
        )
    pick(list(levels), layout.indexes, "index")
    given = map(in_units, (levels.get(name, np.nan) for name in layout.indexes), layout.units)
    fields = [read_field(layout, each) for each in given]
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
