"""Means over zones, polygons or any weights, taken draw by draw: their trends and their series.

Each zone gives its `_Share` of a region as weighted sums, and `_mean` joins the shares.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np
import xarray as xr

from xr_mstp.model import spans
from xr_mstp.results.core import joins
from xr_mstp.results.core.contents import Arrays, Contents, Output, ZoneFit
from xr_mstp.results.core.intervals import central
from xr_mstp.results.core.periods import Period
from xr_mstp.results.core.result import Result
from xr_mstp.results.core.units import base_of_percent, ratio_scales, trend_units
from xr_mstp.results.core.weights import Layers, read_weights, zone_coords
from xr_mstp.results.trends.cells import trend_outputs
from xr_mstp.results.trends.curves import expected_shifts
from xr_mstp.stats.lines import known_mean

T = TypeVar("T")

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
    series: np.ndarray  # (P,) how many have weight


_ShareOf = Callable[[ZoneFit], _Share | None]  # None if the zone has no weight
_Statistics = Callable[[Sequence[_Share], float], Arrays]  # given the mass of the intervals


def zone_trend(contents: Contents, weights: Any, period: Period, percent: bool) -> xr.Dataset:
    """Area-weighted trends over (index, zone), or (index,) and any own dim of `weights`."""
    units = trend_units(contents, percent)
    outputs = trend_outputs(contents, _TRENDS, units, period)
    counts = contents.output("series that have weight", "1")
    outputs["n_series"] = replace(counts, dtype=int, fill=0)
    if weights is None and contents.family.persistent:
        outputs["persistence"] = contents.output("lag-1 correlation of zone-wide noise", "1")
    ratio_scale = ratio_scales(contents) if percent else None
    share = partial(
        _trend_share, years=contents.layout.years, period=period, ratio_scale=ratio_scale
    )
    title = f"Area-weighted {'zone' if weights is None else 'regional'} trends"
    return _Mean(contents, share, _trend, outputs, title, units).over(weights)


def zone_series(contents: Contents, weights: Any) -> xr.Dataset:
    """Area-weighted data and curves over (time, index), and the regions as in `zone_trend`."""
    layout, years = contents.layout, contents.layout.years
    outputs = {k: contents.output(v, layout.units, year=years.size) for k, v in _SERIES.items()}
    outputs["coverage"] = contents.output("share of the weight with data", "1", year=years.size)
    share = partial(_curve_share, years=years, clock=contents.clock(years))
    title = "Area-weighted yearly means and their curves"
    mean = _Mean(contents, share, _series, outputs, title, layout.units)
    return mean.over(weights).assign_coords(calendar_year=(layout.time_dim, years))


class _Mean(NamedTuple):
    """A regional result: the `share` of each zone, and their `statistics`."""

    contents: Contents
    share: _ShareOf
    statistics: _Statistics
    outputs: Mapping[str, Output]
    title: str
    units: Sequence[str]

    def over(self, weights: Any) -> xr.Dataset:
        """The result for each fitted zone, or for the user's `weights`."""
        contents = self.contents
        if weights is not None:
            return self._weighted(read_weights(contents, weights))
        of_zone = partial(_alone, share=self.share, statistics=self.statistics)
        result = self._dataset(of_zone, joins.along_zones(contents), contents.layout.area[None])
        names = dict(zip(contents.zoning.labels, contents.zoning.names, strict=True))
        return result.assign_coords(
            zone_coords(contents.zones, map(names.__getitem__, contents.zones))
        )

    def _weighted(self, weights: np.ndarray | Layers) -> xr.Dataset:
        if isinstance(weights, Layers):
            layers = [self._weighted(each) for each in weights.weights]
            joined = xr.concat(layers, weights.dim, coords="minimal", compat="override")
            coords = {k: v for k, v in weights.coords.items() if k not in joined.data_vars}
            return joined.assign_coords(coords).transpose(..., weights.dim)
        together = partial(_together, statistics=self.statistics, mass=self.contents.mass)
        areas = weights * self.contents.layout.area
        return self._dataset(self.share, joins.combined(together), areas)

    def _dataset(
        self, of_zone: Callable[[ZoneFit], T], join: joins.Join[T, Any], weights: np.ndarray
    ) -> xr.Dataset:
        result = Result(of_zone, join, {**self.outputs, **_FACTS}, fields={"weights": weights})
        return self.contents.dataset(result.of(self.contents), self.title, self.units)


def _series_weights(fit: ZoneFit) -> np.ndarray:
    """The weight (n, P) of each series of a zone in the region's mean."""
    return fit.fields["weights"][:, None] * fit.zone.present


def _sum(weights: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The sum (..., P) of `values` (..., n, P), in which a series without weight may be NaN."""
    return np.sum(weights * values, axis=-2, where=weights > 0)


def _trend_share(
    fit: ZoneFit, years: np.ndarray, period: Period, ratio_scale: np.ndarray | None
) -> _Share | None:
    """The sum of the trends (P,); for a percentage if `ratio_scale` says which indexes allow it."""
    if not (weights := _series_weights(fit)).any():
        return None
    zone, posterior, (slopes, short) = fit.zone, fit.posterior, period.contrast(fit)
    base = np.ones(1) if ratio_scale is None else base_of_percent(zone, ratio_scale) / 100
    weights = weights * ~short
    scale, curves = weights * zone.scale, posterior.pooled("curves")
    return _Share(
        _sum(scale, np.vecdot(posterior.curve_mean, slopes)),
        _sum(scale, np.einsum("dnpl,npl->dnp", curves, slopes.astype("f4"))),
        _sum(weights, base),
        _data(fit, weights, years),
        _facts(fit, weights),
        np.count_nonzero(weights, axis=0),
    )


def _curve_share(fit: ZoneFit, years: np.ndarray, clock: np.ndarray) -> _Share | None:
    """The sum of the expected values (Y, P)."""
    if not (weights := _series_weights(fit)).any():
        return None
    zone, posterior, (shifts, offsets) = fit.zone, fit.posterior, expected_shifts(fit, None)
    scale, basis = weights * zone.scale, zone.basis(clock)
    levels = _sum(weights, zone.centre + zone.scale * (offsets + shifts[:, None]))
    # A short series' curve follows its neighbours', so an index is known while any series lasts.
    known = spans.within(zone, fit.settings.preset, years).any(axis=1)

    def summed(curves: np.ndarray, level: np.ndarray) -> np.ndarray:
        found = basis @ np.stack([_sum(scale, c) for c in np.moveaxis(curves, -1, 0)], -2) + level
        return np.where(weights.any(axis=0), np.where(known, found, np.nan), 0.0)

    return _Share(
        summed(posterior.curve_mean, levels.mean(axis=0)),
        summed(posterior.pooled("curves"), levels[:, None]),
        weights.sum(axis=0),
        _data(fit, weights, years),
        _facts(fit, weights),
        np.count_nonzero(weights, axis=0),
    )


def _data(fit: ZoneFit, weights: np.ndarray, years: np.ndarray) -> _Data:
    zone = fit.zone
    curves = zone.scale * np.tensordot(zone.regressors, fit.posterior.curve_mean, (1, 2))
    curves += known_mean(zone.values - curves)
    # Unlike the data's own mean, this does not depend on their gaps.
    known = spans.within(zone, fit.settings.preset, zone.years).any(axis=1, keepdims=True)
    usual = known_mean(np.where(known, curves, np.nan))
    rows = years[:, None] == zone.years
    yearly = (zone.values - usual, zone.values - curves, ~np.isnan(zone.values))
    sums = (rows @ np.nansum(weights * each, axis=1) for each in yearly)
    return _Data(_sum(weights, usual), *sums)


def _facts(fit: ZoneFit, weights: np.ndarray) -> dict[str, Any]:
    facts = *fit.zone.years[[0, -1]], weights.any(axis=1).sum(), fit.posterior.converged
    return dict(zip(_FACTS, facts, strict=True))


def _divisor(shares: Sequence[_Share]) -> np.ndarray:
    total = np.sum([share.divisor for share in shares], axis=0)
    return np.where(total == 0, np.nan, total)


def _mean(shares: Sequence[_Share]) -> tuple[np.ndarray, np.ndarray]:
    """The region's posterior mean (..., P), and its draws."""
    count, divisor = min(len(s.draws) for s in shares), _divisor(shares)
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
    return dict(zip(_TRENDS, found, strict=True)) | {
        "n_series": np.sum([s.series for s in shares], 0)
    }


def _series(shares: Sequence[_Share], mass: float) -> Arrays:
    """A year's mean is that of the anomalies which it has, so that gaps do not move it."""
    (mean, draws), weight = _mean(shares), _divisor(shares)
    data = _Data(*(np.sum(each, axis=0) for each in zip(*(s.data for s in shares), strict=True)))
    observed = data.usual / weight + data.anomaly / np.where(data.present, data.present, np.nan)
    found = observed, mean, *central(draws, mass)
    return dict(zip(_SERIES, found, strict=True)) | {"coverage": data.present / weight}


def _alone(fit: ZoneFit, share: _ShareOf, statistics: _Statistics) -> Arrays:
    """The result of a zone as a region of its own."""
    own = share(fit)
    assert own is not None  # every cell has an area
    found = {**statistics([own], fit.mass), **own.facts}
    return found | {"persistence": fit.posterior.zone_lag_correlation()}


def _together(zones: joins.Zones[_Share | None], statistics: _Statistics, mass: float) -> Arrays:
    """The result of a region from one member's shares; empty if there are none."""
    shares = [found.value for found in zones if found is not None and found.value is not None]
    if not shares:
        return {}
    first, last, cells, converged = zip(*(share.facts.values() for share in shares), strict=True)
    facts = min(first), max(last), sum(cells), all(converged)
    return {**statistics(shares, mass), **dict(zip(_FACTS, facts, strict=True))}
