"""Means over zones, polygons or any weights, taken draw by draw: their trends and their series.

Each zone gives its `_Share` of a region as weighted sums, and `_mean` joins the shares.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xr_mstp.results.curves import expected_shifts
from xr_mstp.results.intervals import central
from xr_mstp.results.periods import Period
from xr_mstp.results.record import Arrays, Output, Part, Record
from xr_mstp.results.trends import base_of_percent, ratio_scales, trend_outputs, trend_units
from xr_mstp.results.weights import Layers, read_weights, zone_coords
from xr_mstp.running import graph

_TRENDS = ("trend", "trend_sd", "t_value", "trend_lower", "trend_upper", "prob_increase")
_SERIES = {
    "observed": "area-weighted mean of the data",
    "expected": "posterior mean of the expected value of the region's mean",
    "expected_lower": "lower end of the 95% band of the expected value",
    "expected_upper": "upper end of the 95% band of the expected value",
}
_FACTS = {
    "first_year": Output({}, {"long_name": "first year with data in the region's zones"}),
    "last_year": Output({}, {"long_name": "last year with data in the region's zones"}),
    "n_cells": Output({}, {"long_name": "fitted cells that have weight"}, int, 0),
    "converged": Output({}, {"long_name": "whether all its zones' chains converged"}, bool, False),
}


class _Data(NamedTuple):
    """A zone's weighted sums of its data in the input's Y years, 0 where it has none."""

    usual: np.ndarray  # (P,) of the series' averages
    anomaly: np.ndarray  # (Y, P) of the data less those
    noise: np.ndarray  # (Y, P) of the data less their curves
    present: np.ndarray  # (Y, P) the weight of the series with data


class _Share(NamedTuple):
    """A zone's weighted sum of some quantity, in the data's units."""

    mean: np.ndarray  # (..., P) exact
    draws: np.ndarray  # (draw, ..., P)
    divisor: np.ndarray  # (P,) what the sum is to be divided by
    data: _Data
    facts: dict[str, Any]


def zone_trend(record: Record, weights: Any, period: Period, percent: bool) -> xr.Dataset:
    """Area-weighted trends over (index, zone), or (index,) and any own dim of `weights`."""
    units = trend_units(record, percent)
    outputs = trend_outputs(record, _TRENDS, units, period)
    if weights is None and record.settings.preset.layered:
        outputs["persistence"] = record.output("lag-1 correlation of zone-wide noise", "1")
    arguments = record.layout.years, period, ratio_scales(record) if percent else None
    title = f"Area-weighted {'zone' if weights is None else 'regional'} trends"
    return _Mean(record, _trend_share, arguments, _trend, outputs, title, units).over(weights)


def zone_series(record: Record, weights: Any) -> xr.Dataset:
    """Area-weighted data and curves over (time, index), and the regions as in `zone_trend`."""
    layout, years = record.layout, record.layout.years
    outputs = {k: record.output(v, layout.units, year=years.size) for k, v in _SERIES.items()}
    outputs["coverage"] = record.output("share of the weight with data", "1", year=years.size)
    arguments, title = (years, record.clock(years)), "Area-weighted yearly means and their curves"
    mean = _Mean(record, _curve_share, arguments, _series, outputs, title, layout.units)
    return mean.over(weights).assign_coords(calendar_year=(layout.time_dim, years))


class _Mean(NamedTuple):
    """A regional result: ``share(part, *arguments)`` of each zone, and their `statistics`."""

    record: Record
    share: Callable[..., _Share | None]
    arguments: tuple[Any, ...]
    statistics: Callable[[Sequence[_Share], float], Arrays]
    outputs: Mapping[str, Output]
    title: str
    units: Sequence[str]

    def over(self, weights: Any) -> xr.Dataset:
        """The result for each fitted zone, or for the user's `weights`."""
        record = self.record
        if weights is not None:
            return self._weighted(read_weights(record, weights))
        results = record.each(
            _alone, self.share, self.arguments, self.statistics, fields=[record.layout.area[None]]
        )
        result = self._dataset(record.per_zone(results, {**self.outputs, **_FACTS}))
        names = dict(zip(record.zoning.labels, record.zoning.names, strict=True))
        return result.assign_coords(zone_coords(record.zones, map(names.__getitem__, record.zones)))

    def _weighted(self, weights: np.ndarray | Layers) -> xr.Dataset:
        if isinstance(weights, Layers):
            parts = [self._weighted(each) for each in weights.weights]
            joined = xr.concat(parts, weights.dim, coords="minimal", compat="override")
            coords = {k: v for k, v in weights.coords.items() if k not in joined.data_vars}
            return joined.assign_coords(coords).transpose(..., weights.dim)
        record, count = self.record, len(self.record.zoning.labels)
        shares = list(
            record.each(self.share, *self.arguments, fields=[weights * record.layout.area])
        )
        results = []
        for start in range(0, len(shares), count):  # `gather` takes one for each zone of a member
            zones = shares[start : start + count]
            results += [graph.apply(_together, zones, self.statistics, record.mass)] * count
        return self._dataset(record.gather(_pick, results, {**self.outputs, **_FACTS}, {}))

    def _dataset(self, variables: Mapping[str, xr.DataArray]) -> xr.Dataset:
        return self.record.dataset(variables, self.title, self.units)


def _series_weights(part: Part) -> np.ndarray:
    """The weight (n, P) of each series of a zone in the region's mean."""
    return np.broadcast_to(part.fields[0][:, None], part.zone.scale.shape)


def _trend_share(
    part: Part, years: np.ndarray, period: Period, ratio_scale: np.ndarray | None
) -> _Share | None:
    """The sum of the trends (P,); for a percentage if `ratio_scale` says which indexes allow it."""
    if not (weights := _series_weights(part)).any():
        return None
    zone, posterior, slope = part.zone, part.posterior, period.contrast(part)
    base = 1 if ratio_scale is None else base_of_percent(zone, ratio_scale) / 100
    scale = weights * zone.scale
    return _Share(
        np.sum(posterior.curve_mean @ slope * scale, axis=0),
        np.einsum("dnp,np->dp", posterior.pooled("curves") @ slope.astype("f4"), scale),
        np.sum(weights * base, axis=0, where=weights > 0),
        _data(part, weights, years),
        _facts(part, weights),
    )


def _curve_share(part: Part, years: np.ndarray, clock: np.ndarray) -> _Share | None:
    """The sum of the expected values (Y, P)."""
    if not (weights := _series_weights(part)).any():
        return None
    zone, posterior, (shifts, offsets) = part.zone, part.posterior, expected_shifts(part, None)
    scale, basis = weights * zone.scale, zone.basis(clock)
    levels = np.sum(weights * zone.centre + scale * offsets, axis=0) + shifts * scale.sum(axis=0)
    return _Share(
        basis @ np.einsum("npl,np->lp", posterior.curve_mean, scale) + levels.mean(axis=0),
        basis @ np.einsum("dnpl,np->dlp", posterior.pooled("curves"), scale) + levels[:, None],
        weights.sum(axis=0),
        _data(part, weights, years),
        _facts(part, weights),
    )


def _data(part: Part, weights: np.ndarray, years: np.ndarray) -> _Data:
    zone = part.zone
    curves = zone.scale * np.tensordot(zone.basis(zone.clock), part.posterior.curve_mean, (1, 2))
    curves += np.nanmean(zone.values - curves, axis=0)
    usual = curves.mean(axis=0)  # unlike the data's own mean, it does not depend on their gaps
    rows = years[:, None] == zone.years
    yearly = (zone.values - usual, zone.values - curves, ~np.isnan(zone.values))
    sums = (rows @ np.nansum(weights * each, axis=1) for each in yearly)
    return _Data(np.sum(weights * usual, axis=0), *sums)


def _facts(part: Part, weights: np.ndarray) -> dict[str, Any]:
    facts = *part.zone.years[[0, -1]], weights.any(axis=1).sum(), part.posterior.converged
    return dict(zip(_FACTS, facts, strict=True))


def _mean(shares: Sequence[_Share]) -> tuple[np.ndarray, np.ndarray]:
    """The region's posterior mean (..., P), and its draws."""
    count, divisor = min(len(s.draws) for s in shares), sum(s.divisor for s in shares)
    draws = np.array([s.draws[np.arange(count) * len(s.draws) // count] for s in shares])
    errors = draws - draws.mean(axis=1, keepdims=True)
    widening = _widening(errors.std(axis=1), np.array([s.data.noise for s in shares]))
    mean = np.sum([s.mean for s in shares], axis=0) / divisor
    return mean, mean + widening * errors.sum(axis=0) / divisor


def _widening(sd: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """How much wider a sum of zones' errors is than their independent draws make it.

    Zones are fitted apart, but neighbours have their wet and warm years together. Their errors,
    with the SDs (Z, ..., P), are taken to be correlated as their yearly `noise` (Z, Y, P) is. The
    factor is √(s'Rs / s's), and at least 1, since a negative estimate may well be chance.
    """
    tiny = np.finfo(float).tiny
    unit = noise / np.linalg.norm(noise, axis=1, keepdims=True).clip(tiny)
    correlation = np.einsum("ayp,byp->abp", unit, unit)
    variance = np.einsum("a...p,abp,b...p->...p", sd, correlation, sd)
    return np.sqrt(np.fmax(variance / np.square(sd).sum(axis=0).clip(tiny), 1))


def _trend(shares: Sequence[_Share], mass: float) -> Arrays:
    mean, draws = _mean(shares)
    sd, increase = draws.std(axis=0, ddof=1), np.mean(draws > 0, axis=0)
    found = mean, sd, mean / sd, *central(draws, mass), np.where(np.isnan(mean), np.nan, increase)
    return dict(zip(_TRENDS, found, strict=True))


def _series(shares: Sequence[_Share], mass: float) -> Arrays:
    """A year's mean is that of the anomalies which it has, so that gaps do not move it."""
    (mean, draws), weight = _mean(shares), sum(s.divisor for s in shares)
    data = _Data(*(np.sum(each, axis=0) for each in zip(*(s.data for s in shares), strict=True)))
    observed = data.usual / weight + data.anomaly / np.where(data.present, data.present, np.nan)
    found = observed, mean, *central(draws, mass)
    return dict(zip(_SERIES, found, strict=True)) | {"coverage": data.present / weight}


def _alone(
    part: Part,
    share: Callable[..., Any],
    arguments: tuple[Any, ...],
    statistics: Callable[..., Arrays],
) -> Arrays:
    """The result of a zone as a region of its own."""
    own = share(part, *arguments)
    found = {**statistics([own], part.mass), **own.facts}
    if part.posterior.layered:
        found["persistence"] = part.posterior.pooled("zone_persistence").mean(axis=0)
    return found


def _together(statistics: Callable[..., Arrays], mass: float, *results: Any) -> Arrays:
    """The result of a region from `Record.each`'s shares of one member; empty if there are none."""
    shares = [result[1] for result in results if result is not None and result[1] is not None]
    if not shares:
        return {}
    first, last, cells, converged = zip(*(share.facts.values() for share in shares), strict=True)
    facts = min(first), max(last), sum(cells), all(converged)
    return {**statistics(shares, mass), **dict(zip(_FACTS, facts, strict=True))}


def _pick(name: str, output: Output, context: None, results: Sequence[Arrays]) -> np.ndarray:
    return results[0].get(name, np.full(tuple(output.sizes.values()), output.fill))
