"""Reading the years, members and gridded arguments that the methods of a fit are given."""

from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from xr_mstp.inputs.layout import Layout
from xr_mstp.inputs.names import pick
from xr_mstp.results import alerts
from xr_mstp.results.record import Record


def check_years(record: Record, years: Any, what: str = "year") -> np.ndarray:
    """Refuse `years` that no zone's curves reach, and warn if only some zones' do."""
    years = np.atleast_1d(years)
    if years.ndim != 1 or not years.size or years.dtype.kind not in "iuf" or np.any(years % 1):
        raise ValueError(f"The {what} must be given as whole years, such as 1990, not {years!r}.")
    years = years.astype(np.int64)
    readings = record.clock(years)
    if np.isnan(readings).any():
        raise ValueError(
            f"The covariate has no value for {years[np.isnan(readings)].tolist()}. Choose other "
            "years, or fit with a longer covariate."
        )
    if record.lazy:
        axis = record.layout.years
        records = {"the input": (axis.min(), axis.max(), record.clock(axis))}
    else:
        records = {
            record.where(*key): (zone.years[0], zone.years[-1], zone.clock)
            for key, outcome in zip(record.keys, record.outcomes, strict=True)
            if (zone := outcome.zone) is not None
        }
    short = [
        f"{where} ({first}-{last})"
        for where, (first, last, clock) in records.items()
        if readings.min() < np.nanmin(clock) or readings.max() > np.nanmax(clock)
    ]
    if short:
        subject = f"The {what} {years.tolist()}"
        if record.covariate:
            subject = f"The covariate in {years.tolist()}, at {readings.round(3).tolist()},"
        finding = f"{subject} goes beyond the record of {', '.join(short)}"
        if len(short) == len(records):
            raise ValueError(f"{finding}. Curves are not extrapolated: choose years within it.")
        alerts.tell(f"{finding}, so the result there is NaN.")
    return years


def period(record: Record, start: int | None, end: int | None) -> tuple[float | None, float | None]:
    """The clock at the two ends of a period; None where each zone's own record sets it."""
    given = [year for year in (start, end) if year is not None]
    if any(map(np.ndim, given)):
        raise ValueError(f"start and end must be single years, not {start!r} and {end!r}.")
    if given:
        check_years(record, given, "period")
    first, last = (None if year is None else float(record.clock(year)[0]) for year in (start, end))
    zones = [] if record.lazy else [o.zone for o in record.outcomes if o.zone is not None]
    years = np.concatenate([zone.years for zone in zones] or [record.layout.years])
    start, end = years.min() if start is None else start, years.max() if end is None else end
    if start >= end or (first is not None and first == last):
        raise ValueError(
            f"There is no trend from {start} to {end}: start must come before end, and a "
            "covariate must differ between them."
        )
    return first, last


def read_field(layout: Layout, field: Any) -> np.ndarray:
    """A number, or a DataArray on the grid and perhaps the members, as (member or 1, point)."""
    if isinstance(field, xr.DataArray) and field.ndim == 0:
        field = field.item()
    if isinstance(field, Real):
        return np.full((1, layout.lat.size), float(field))
    if not isinstance(field, xr.DataArray) or not set(field.dims) & set(layout.extra_dims):
        return layout.flatten(field).astype(float)[None]
    dims = [dim for dim in layout.extra_dims if dim in field.dims]
    field = field.sel({dim: layout.coords[dim] for dim in dims if dim in layout.coords.indexes})
    rows = []
    for places in np.ndindex(*layout.extra_sizes.values()):
        at = dict(zip(layout.extra_dims, places, strict=True))
        rows.append(layout.flatten(field.isel({dim: at[dim] for dim in dims}, drop=True)))
    return np.array(rows, dtype=float)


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
    fields = [read_field(layout, levels.get(name, np.nan)) for name in layout.indexes]
    named = np.array([name in levels for name in layout.indexes])
    return np.stack(np.broadcast_arrays(*fields), axis=1), named


def select_members(record: Record, labels: Mapping[str, Any]) -> Record:
    """Keep the members with these `labels` along the input's extra dimensions."""
    layout = record.layout
    if unknown := set(labels) - set(layout.extra_dims):
        raise ValueError(
            f"A fit can be selected along its extra dimensions {list(layout.extra_dims)} only, "
            f"not {sorted(unknown)}. Select indexes and cells on its results."
        )
    numbers = layout.label(np.arange(layout.n_members), ("member",)).sel(labels)
    if not numbers.size:
        raise ValueError(f"{dict(labels)} selects no member. Choose at least one.")
    count = len(record.zoning.labels)
    outcomes = [record.outcomes[m * count + z] for m in numbers.values.flat for z in range(count)]
    layout = replace(
        layout,
        extra_sizes={str(dim): size for dim, size in numbers.sizes.items()},
        coords=layout.coords.sel({k: v for k, v in labels.items() if k in layout.coords.dims}),
    )
    return replace(record, layout=layout, outcomes=tuple(outcomes))
