"""Trends averaged over zones, or over any weights, draw by draw."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from xr_mstp.results.arguments import period, read_field
from xr_mstp.results.record import Arrays, Output, Part, Record
from xr_mstp.results.trends import Period, contrast, trend_outputs, trend_units
from xr_mstp.sampler.posterior import interval

_NAMES = ("trend", "trend_sd", "t_value", "trend_lower", "trend_upper", "prob_increase")


def zone_trend(
    record: Record, weights: xr.DataArray | None, start: int | None, end: int | None
) -> xr.Dataset:
    """Area-weighted trends over (index, zone), or (index,) and any own dim of `weights`."""
    layout, ends, units = record.layout, period(record, start, end), trend_units(record)
    outputs = trend_outputs(record, _NAMES, units, start, end)
    if weights is None:
        results = record.each(_zone_statistics, ends, fields=[layout.area[None]])
        return record.dataset(record.per_zone(results, outputs), "Area-weighted zone trends", units)

    if not isinstance(weights, xr.DataArray):
        raise TypeError(f"weights must be a DataArray on the grid, not {type(weights).__name__}.")
    known = {*layout.grid_dims, *layout.extra_dims}
    own = [dim for dim in weights.dims if dim not in known and not _is_horizontal(dim)]
    if own:
        parts = [zone_trend(record, layer, start, end) for layer in weights.transpose(own[0], ...)]
        labels = {k: v for k, v in weights.coords.items() if v.dims == (own[0],)}
        return xr.concat(parts, own[0]).assign_coords(labels).transpose(..., own[0])
    field = np.nan_to_num(read_field(layout, weights), posinf=-1.0)
    if (field < 0).any():
        raise ValueError(
            "weights must be finite and not negative; use 0 or NaN to leave a cell out."
        )
    results = record.each(_weighted_sums, ends, fields=[field * layout.area])
    variables = record.gather(_across_zones, results, outputs, {})
    return record.dataset(variables, "Area-weighted regional trends", units)


def _is_horizontal(dim: Any) -> bool:
    """Whether a dimension is the grid's under another name."""
    return str(dim).lower() in ("lat", "latitude", "lon", "longitude")


def _weighted_sums(part: Part, ends: Period) -> tuple[float, np.ndarray, np.ndarray]:
    """The total weight, and the weighted sum of trends: its exact mean (P,) and draws (draw, P)."""
    (weights,), slope = part.fields, contrast(part, ends)
    scale = weights[:, None] * part.zone.scale
    draws = np.einsum("dnp,np->dp", part.posterior.pooled("curves") @ slope.astype("f4"), scale)
    return weights.sum(), np.sum(part.posterior.curve_mean @ slope * scale, axis=0), draws


def _describe(sums: Sequence[tuple[float, np.ndarray, np.ndarray]]) -> Arrays:
    """Statistics of the weighted mean over zones, whose draws are independent of each other."""
    total, count = sum(each[0] for each in sums), min(len(each[2]) for each in sums)
    mean = np.sum([each[1] for each in sums], axis=0) / total
    draws = np.sum([d[np.arange(count) * len(d) // count] for _, _, d in sums], axis=0) / total
    draws = draws - np.mean(draws, axis=0) + mean  # a no-op unless draws were thinned
    sd, bounds = draws.std(axis=0, ddof=1), interval(draws)
    increase = np.where(np.isnan(mean), np.nan, np.mean(draws > 0, axis=0))
    return dict(zip(_NAMES, (mean, sd, mean / sd, *bounds, increase), strict=True))


def _zone_statistics(part: Part, ends: Period) -> Arrays:
    return _describe([_weighted_sums(part, ends)])


def _across_zones(name: str, output: Output, context: None, results: Sequence[Any]) -> np.ndarray:
    sums = [result[1] for result in results if result is not None and result[1][0] > 0]
    return _describe(sums)[name] if sums else np.full(output.sizes["index"], np.nan)
