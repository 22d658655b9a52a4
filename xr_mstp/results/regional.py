"""Trends averaged over zones, or over any weights, draw by draw."""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xr_mstp.inputs.layout import Layout
from xr_mstp.results.arguments import read_field
from xr_mstp.results.periods import Period
from xr_mstp.results.record import Arrays, Output, Part, Record
from xr_mstp.results.trends import (
    base_of_percent,
    ratio_scales,
    trend_outputs,
    trend_units,
)
from xr_mstp.sampler.posterior import interval

_NAMES = ("trend", "trend_sd", "t_value", "trend_lower", "trend_upper", "prob_increase")
_AXES = ("lat", "latitude", "lon", "longitude")


class _Sums(NamedTuple):
    """One zone's weighted sum of trends, and what it is to be divided by."""

    divisor: np.ndarray  # (P,)
    mean: np.ndarray  # (P,) exact
    draws: np.ndarray  # (draw, P)


def zone_trend(
    record: Record, weights: xr.DataArray | None, period: Period, percent: bool
) -> xr.Dataset:
    """Area-weighted trends over (index, zone), or (index,) and any own dim of `weights`."""
    layout, units = record.layout, trend_units(record, percent)
    arguments = period, ratio_scales(record) if percent else None
    outputs = trend_outputs(record, _NAMES, units, period)
    if weights is None:
        if record.settings.preset.layered:
            outputs["persistence"] = record.output("lag-1 correlation of zone-wide noise", "1")
        results = record.each(_zone_statistics, *arguments, fields=[layout.area[None]])
        return record.dataset(record.per_zone(results, outputs), "Area-weighted zone trends", units)

    if own := _own_dims(layout, weights):
        layers = weights.transpose(own[0], ...)
        parts = [zone_trend(record, layer, period, percent) for layer in layers]
        labels = {k: v for k, v in weights.coords.items() if v.dims == (own[0],)}
        return xr.concat(parts, own[0]).assign_coords(labels).transpose(..., own[0])
    field = np.nan_to_num(read_field(layout, _padded(layout, weights)), posinf=-1.0)
    if (field < 0).any():
        raise ValueError("weights must be finite and not negative; 0 or NaN leaves a cell out.")
    results = record.each(_weighted_sums, *arguments, fields=[field * layout.area])
    variables = record.gather(_across_zones, results, outputs, {})
    return record.dataset(variables, "Area-weighted regional trends", units)


def _own_dims(layout: Layout, weights: xr.DataArray) -> list[Hashable]:
    """The dimensions along which `weights` stacks several regions; refuse what is no weights."""
    if not isinstance(weights, xr.DataArray):
        raise TypeError(f"weights must be a DataArray on the grid, not {type(weights).__name__}.")
    if "flag_meanings" in weights.attrs and weights.dtype != bool:
        raise ValueError(
            "weights holds labels, not weights. Pick one with `labels == 3`, or fit with "
            "regions=labels."
        )
    horizontal = {d for d in weights.dims if d in layout.grid_dims or str(d).lower() in _AXES}
    own = [dim for dim in weights.dims if dim not in {*horizontal, *layout.extra_dims}]
    if not horizontal or {layout.time_dim, "index"} & set(own):
        raise ValueError(
            f"weights has the dimensions {weights.dims}. It must lie on the grid "
            f"{layout.grid_dims}, and be the same for all years and indexes: rename or select."
        )
    return own


def _padded(layout: Layout, weights: xr.DataArray) -> xr.DataArray:
    """Give weights on a cut-out of the grid a weight of zero everywhere else."""
    for dim in layout.grid_dims:
        have, want = weights.indexes.get(dim), layout.coords.indexes.get(dim)
        if (
            have is not None
            and want is not None
            and len(have) < len(want)
            and have.isin(want).all()
        ):
            weights = weights.reset_coords(drop=True).reindex({dim: want}, fill_value=0)
    return weights


def _weighted_sums(part: Part, period: Period, ratio_scale: np.ndarray | None) -> _Sums:
    (weights,), slope = part.fields, period.contrast(part)
    scale = weights[:, None] * part.zone.scale
    base = np.ones(scale.shape)
    if ratio_scale is not None:
        base = base_of_percent(part.zone, ratio_scale) / 100
    return _Sums(
        weights[weights > 0] @ base[weights > 0],
        np.sum(part.posterior.curve_mean @ slope * scale, axis=0),
        np.einsum("dnp,np->dp", part.posterior.pooled("curves") @ slope.astype("f4"), scale),
    )


def _describe(sums: Sequence[_Sums]) -> Arrays:
    """Statistics of the weighted mean over zones, whose draws are independent of each other."""
    divisors, means, each_draws = zip(*sums, strict=True)
    count = min(map(len, each_draws))
    mean = np.sum(means, axis=0) / np.sum(divisors, axis=0)
    draws = np.sum([d[np.arange(count) * len(d) // count] for d in each_draws], axis=0)
    draws = draws / np.sum(divisors, axis=0)
    draws += mean - draws.mean(axis=0)  # nothing, unless draws were thinned
    sd, bounds = draws.std(axis=0, ddof=1), interval(draws)
    increase = np.where(np.isnan(mean), np.nan, np.mean(draws > 0, axis=0))
    return dict(zip(_NAMES, (mean, sd, mean / sd, *bounds, increase), strict=True))


def _zone_statistics(part: Part, period: Period, ratio_scale: np.ndarray | None) -> Arrays:
    found = dict(_describe([_weighted_sums(part, period, ratio_scale)]))
    if part.posterior.layered:
        found["persistence"] = part.posterior.pooled("zone_persistence").mean(axis=0)
    return found


def _across_zones(name: str, output: Output, context: None, results: Sequence[Any]) -> np.ndarray:
    sums = [result[1] for result in results if result is not None and result[1].divisor.any()]
    return _describe(sums)[name] if sums else np.full(output.sizes["index"], np.nan)
