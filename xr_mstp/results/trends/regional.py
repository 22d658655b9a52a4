"""Means over zones, polygons or any weights, taken draw by draw: their trends and their series.

Each zone gives its `_Share` of a region as weighted sums, and `estimate` joins them.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np
import xarray as xr
from scipy.special import ndtr, ndtri

from xr_mstp.exceptions import notify
from xr_mstp.inputs.axes.layout import named_coords
from xr_mstp.inputs.indexes import Kind, kinds_of
from xr_mstp.model import spans
from xr_mstp.results.core.base import Results
from xr_mstp.results.core.contents import (
    Arrays,
    Contents,
    Output,
    ZoneFit,
    base_of_percent,
    bounds_in,
    central,
    ratio_scales,
    trend_units,
)
from xr_mstp.results.core.curves import worlds_of
from xr_mstp.results.core.periods import Period, checked_weights, trend_period
from xr_mstp.results.core.result import Join, Result, Zones, along_zones, combined
from xr_mstp.results.core.selection import Layers, read_weights, zone_coords
from xr_mstp.results.trends.cells import STATISTICS, expected_shifts, trend_outputs
from xr_mstp.stats.slopes import known_mean
from xr_mstp.typing import Between, Given, Weights

# With fewer draws, chance moves the ends of a 95% interval by over 0.08 SD.
MANY_DRAWS = 1000
_FEWEST_DRAWS = 50  # for a regression between squares, whose tails are heavy
_LEAST_REACHED = 0.5  # of a region's weight, in zones whose records reach what is asked
_TINY = np.finfo(float).tiny


class Part(NamedTuple):
    """A zone's part of a sum over (..., P)."""

    mean: np.ndarray
    draws: np.ndarray  # (draw, ..., P)
    sd: np.ndarray | None  # if it is known better than from the draws
    joint: np.ndarray | None  # (B, ..., P) draws that are joint across zones, if there are others


class Estimate(NamedTuple):
    """A posterior's summaries, each (..., P)."""

    mean: np.ndarray
    sd: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    prob_increase: np.ndarray


def controlled_sd(draws: np.ndarray, squares: np.ndarray, known: np.ndarray) -> np.ndarray | None:
    """The SD of a sum's `draws`, with its cells' variances as a control variate.

    `squares` (draw, ...) is a weighted sum of the cells' squared errors, and the sampler has given
    its expectation, `known`. Draws that happen to spread too widely in the cells do so in their sum
    too, by a power that regression finds. None if `known` rests on these very draws, or if they
    are only a handful.
    """
    control = squares.sum(axis=0) / (len(draws) - 1)
    if len(draws) < _FEWEST_DRAWS or np.allclose(control, known, rtol=1e-3, atol=0, equal_nan=True):
        return None
    own, cells = (
        each / each.mean(axis=0).clip(_TINY) - 1
        for each in (np.square(draws - draws.mean(axis=0)), squares)
    )
    power = np.sum(own * cells, axis=0) / np.square(cells).sum(axis=0).clip(_TINY)
    return draws.std(axis=0, ddof=1) * (known.clip(_TINY) / control.clip(_TINY)) ** (power / 2)


def estimate(
    parts: Sequence[Part], total: Callable[[list[np.ndarray]], np.ndarray], mass: float
) -> Estimate:
    """Take the linear `total` of the zones' `parts`, with an interval that holds `mass`.

    Few draws fix an SD far better than a quantile, so they give a normal interval. A lone zone
    keeps the quantiles of its draws, as its cells do, if they are many or all that is known.
    """
    mean, first = total([part.mean for part in parts]), parts[0]
    if len(parts) == 1 and first.sd is None:
        draws = total([first.draws - first.draws.mean(axis=0) + first.mean])
        increase = np.where(np.isnan(mean), np.nan, np.mean(draws > 0, axis=0))
        lower, upper = central(draws, mass)
        return Estimate(mean, draws.std(axis=0, ddof=1), lower, upper, increase)
    errors = []
    for _, draws, sd, joint in parts:  # the joint draws give only the zones' correlations
        sd = draws.std(axis=0, ddof=1) if sd is None else sd
        joint = draws if joint is None else joint
        errors.append((joint - joint.mean(axis=0)) * (sd / joint.std(axis=0).clip(1e-30)))
    sd = total(errors).std(axis=0)
    reach = ndtri((1 + mass) / 2) * sd
    return Estimate(mean, sd, mean - reach, mean + reach, ndtr(mean / sd))


T = TypeVar("T")

_SERIES = {
    "observed": "regional mean of the data",
    "expected": "posterior mean of the expected regional mean",
    "expected_lower": "lower end of the 95% band of the expected regional mean",
    "expected_upper": "upper end of the 95% band of the expected regional mean",
}
_YEARS = {
    "mean_first_year": "regional mean of the first years of the series' trends",
    "mean_last_year": "regional mean of the last years of the series' trends",
}
_FACTS = {
    "first_year": Output({}, {"long_name": "first year with data in the region's zones"}),
    "last_year": Output({}, {"long_name": "last year with data in the region's zones"}),
    "n_cells": Output({}, {"long_name": "number of fitted cells in the region"}, int, 0),
    "converged": Output({}, {"long_name": "whether the region's zones converged"}, bool, False),
}


class _Data(NamedTuple):
    """A zone's weighted sums of its data in the input's Y years, 0 where it has none."""

    usual: np.ndarray  # (P,) of the series' averages
    anomaly: np.ndarray  # (Y, P) of the data less those
    present: np.ndarray  # (Y, P) the weight of the series with data
    bounds: np.ndarray  # (2, P) of the expected values


class _Share(NamedTuple):
    """A zone's weighted sum of some quantity, in the data's units."""

    part: Part
    divisor: np.ndarray  # (P,) what the sum is to be divided by
    facts: dict[str, Any]
    more: Any  # `_Counts` for a trend, and `_Data` for a series


class _Counts(NamedTuple):
    """Each (P,): how many of a zone's series have a trend, and sums of weights."""

    series: np.ndarray
    whole: np.ndarray  # of all that are fitted
    reached: np.ndarray  # the same, or 0 if the zone's record does not reach the period
    counted: np.ndarray  # of those with a trend
    first: np.ndarray  # times their first years
    last: np.ndarray


_ShareOf = Callable[[ZoneFit], _Share | None]  # None if the zone has no weight
_Statistics = Callable[[Sequence[_Share], float], Arrays]  # given the mass of the intervals


class RegionalMethods(Results):
    """The part of `Fit` for means over regions."""

    def zone_trend(
        self,
        weights: Weights = None,
        *,
        start: int | None = None,
        end: int | None = None,
        percent: bool = False,
        between: Between = None,
        definition: str | None = None,
        interval: float = 0.95,
        extrapolate: bool = False,
    ) -> xr.Dataset:
        """Area-weighted mean trends, taken draw by draw. Stations weigh the same.

        Parameters
        ----------
        weights : polygons or DataArray, optional
            By default the fitted zones. Polygons are `regionmask.Regions` such as `us_states`, a
            GeoDataFrame, a shapely polygon or "ar6"; they may overlap, and a cell counts by the
            share of it that is covered. A DataArray is a mask or weights on the grid, which
            multiply the cells' areas; a further dimension, as from ``mask_3D``, is kept.
        start, end, percent, between, definition, interval, extrapolate
            As for `summary`; a percentage is of the region's mean.

        Returns
        -------
        Dataset
            `trend`, `trend_sd`, `t_value`, `trend_lower`, `trend_upper` and `prob_increase` over
            (index, zone), or for a DataArray over (index,); NaN if no fitted cell has weight.
            Likewise `n_series`, the number that have, and `mean_first_year` and `mean_last_year`
            of their trends. For each region, `first_year` and `last_year` with data, `n_cells`,
            whether it has `converged`, and the coordinate `zone_name`. Under "robust", the fitted
            zones also have the `persistence` of their mean.

        Notes
        -----
        Each series brings the trend of its own years, so gauges that open late add no trend by
        being wetter or drier. For one period throughout, give `start` and `end`.

        A zone that falls short of that period by up to a tenth brings the part that it has. One
        that lacks more is left out, with a warning, and the trend is NaN if such zones hold over
        half of the weight. `coverage` is the share of the weight that has a trend.

        The zones of a region are correlated as in `Fit.posterior`.

        Examples
        --------
        >>> states = fit.zone_trend(xr_mstp.us_states()[["CA", "TX"]], interval=0.9)
        >>> states["zone_name"].values.tolist()
        ['California', 'Texas']
        """
        contents = self._holding(interval)
        period = trend_period(contents, start, end, between, definition, extrapolate, partly=True)
        units = trend_units(contents, percent)
        outputs = trend_outputs(contents, STATISTICS, period, percent, regional=True)
        counts = contents.output("number of series in the regional mean trend", "1")
        outputs["n_series"] = replace(counts, dtype=int, fill=0)
        if weights is None and contents.family.persistent:
            outputs["persistence"] = contents.output("lag-1 correlation of zone-wide noise", "1")
        outputs |= {name: contents.output(text, "1") for name, text in _YEARS.items()}
        ratio_scale = ratio_scales(contents) if percent else None
        share = partial(_trend_share, period=period, ratio_scale=ratio_scale)
        title = f"Area-weighted {'zone' if weights is None else 'regional'} trends"
        text = "share of the region's weight that has a trend"
        outputs |= _FACTS | {"coverage": contents.output(text, "1")}
        return _Mean(contents, share, _trend, outputs, title, units).over(weights)

    def zone_series(
        self, weights: Weights = None, *, interval: float = 0.95, given: Given = None
    ) -> xr.Dataset:
        """Each region's area-weighted yearly mean with its curve, in the indexes' units.

        Parameters
        ----------
        weights, interval
            As for `zone_trend`.
        given
            As for `return_level`. It moves the curve, and not the data.

        Returns
        -------
        Dataset
            Over (time, index, zone), or the dimensions that `zone_trend` gives the `weights`:
            `observed`; the curve `expected`, with its band `expected_lower` and `expected_upper`;
            and `coverage`, the share of the weight that has data. In a year with gaps, `observed`
            is the region's average plus the mean anomaly of the other cells. Likewise the curve
            follows the zones that reach a year, if they hold half of the weight, and
            `expected_coverage` is their share. Also `zone_trend`'s facts of a region.

        Examples
        --------
        >>> south = fit.zone_series().sel(zone="S", index="R95p")
        >>> residuals = south["observed"] - south["expected"]
        """
        contents = self._holding(interval, given)
        layout, years = contents.layout, contents.layout.years
        outputs = {k: contents.output(v, layout.units, year=years.size) for k, v in _SERIES.items()}
        data, curve = (
            contents.output(f"share of the region's weight that has {what}", "1", year=years.size)
            for what in ("data", "a curve")
        )
        outputs |= {"coverage": data} | _FACTS | {"expected_coverage": curve}
        share = partial(_curve_share, years=years, kinds=kinds_of(contents.layout))
        title = "Area-weighted yearly means and their curves"
        mean = _Mean(contents, share, _series, outputs, title, layout.units)
        found = contents.by_run(
            lambda c: mean._replace(contents=c).over(weights), "observed", "coverage"
        )
        return found.assign_coords(named_coords(layout.time_dim, calendar_year=years))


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
            joint = replace(contents, joint=len(contents.zones) > 1)
            return self._replace(contents=joint)._weighted(read_weights(contents, weights))
        of_zone = partial(_alone, share=self.share, statistics=self.statistics)
        result = self._dataset(of_zone, along_zones(contents), contents.layout.area[None])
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
        return self._dataset(self.share, combined(together), areas)

    def _dataset(
        self, of_zone: Callable[[ZoneFit], T], join: Join[T, Any], weights: np.ndarray
    ) -> xr.Dataset:
        result = Result(of_zone, join, self.outputs, fields={"weights": weights})
        return self.contents.dataset(result.of(self.contents), self.title, self.units)


def _series_weights(fit: ZoneFit) -> np.ndarray:
    """The weight (n, P) of each series of a zone in the region's mean."""
    return fit.fields["weights"][:, None] * fit.zone.present


def _sum(weights: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The sum (..., P) of `values` (..., n, P), in which a series without weight may be NaN."""
    return np.sum(weights * values, axis=-2, where=weights > 0)


def _trend_share(fit: ZoneFit, period: Period, ratio_scale: np.ndarray | None) -> _Share | None:
    """The sum of the trends (P,); for a percentage if `ratio_scale` says which indexes allow it."""
    if not (whole := _series_weights(fit)).any():
        return None
    zone, posterior, period = fit.zone, fit.posterior, period.within(fit.zone)
    if not (reached := period.reaches(zone)):
        notify(
            f"The period goes beyond the record of zone {fit.label} ({zone.years[0]}-"
            f"{zone.years[-1]}), so it counts in no mean. `coverage` is the share that does."
        )
    slopes, short = checked_weights(replace(fit, lazy=fit.lazy and reached), period)
    base = np.ones(1) if ratio_scale is None else base_of_percent(zone, ratio_scale) / 100
    weights = whole * (~short & reached)
    scale, curves = weights * zone.scale, posterior.pooled("curves")
    cells = np.einsum("dnpl,npl->dnp", curves, slopes.astype("f4"))
    mean, draws, sd = _sum(scale, np.vecdot(posterior.curve_mean, slopes)), _sum(scale, cells), None
    if len(draws) < MANY_DRAWS:
        squares = _sum(scale, np.square(cells - cells.mean(axis=0)))
        sd = controlled_sd(draws, squares, _sum(scale, posterior.trend_moments(slopes)[1] ** 2))
    joint = _joint(fit, scale[..., None] * slopes).sum(axis=1) if fit.joint else None
    sums = (each.sum(axis=0) for each in (weights > 0, whole, whole * reached, weights))
    counts = _Counts(*sums, *_sum(weights, _years_of(fit, period)))
    return _Share(Part(mean, draws, sd, joint), _sum(weights, base), _facts(fit, weights), counts)


def has_normal_interval(fit: ZoneFit, period: Period) -> bool:
    """Whether `estimate` gives a zone's own trend a normal interval, and not one of quantiles."""
    share = _trend_share(replace(fit, fields={"weights": np.ones(fit.zone.lat.size)}), period, None)
    return share is not None and share.part.sd is not None


def _joint(fit: ZoneFit, weights: np.ndarray) -> np.ndarray:
    """The joint draws (B, L, P) of the expected curves, summed by `weights` (n, P, L)."""
    found = []
    for index, own in enumerate(np.nan_to_num(weights).swapaxes(0, 1)):
        (curves, shifts), used = worlds_of(fit, index), own.any(axis=1)
        level = np.nan_to_num(shifts) * fit.zone.level() * own.sum(axis=0)
        found.append(np.einsum("bnl,nl->bl", curves[:, used], own[used]) + level)
    return np.stack(found, axis=-1)


def _years_of(fit: ZoneFit, period: Period) -> np.ndarray:
    """The first and last year (2, n, P) of each series' trend."""
    own = spans.spans(fit.zone, fit.settings.preset)
    if period.extrapolate:
        own[:] = fit.zone.years[[0, -1], None, None]
    return own.clip(period.start or -np.inf, period.end or np.inf)


def _curve_share(fit: ZoneFit, years: np.ndarray, kinds: list[Kind]) -> _Share | None:
    """The sum of the expected values (Y, P)."""
    if not (weights := _series_weights(fit)).any():
        return None
    zone, posterior, (shifts, offsets) = fit.zone, fit.posterior, expected_shifts(fit, None)
    scale, basis = weights * zone.scale, zone.basis(zone.clock_in(years))
    levels = _sum(weights, zone.centre + zone.scale * (offsets + shifts[:, None]))
    # A short series' curve follows its neighbours', so an index is known while any series lasts.
    known = spans.within(zone, fit.settings.preset, years).any(axis=1)

    def summed(curves: np.ndarray, level: np.ndarray) -> np.ndarray:
        found = basis @ np.stack([_sum(scale, c) for c in np.moveaxis(curves, -1, 0)], -2) + level
        return np.where(weights.any(axis=0), np.where(known, found, np.nan), 0.0)

    mean, curves = summed(posterior.curve_mean, levels.mean(axis=0)), posterior.pooled("curves")
    draws, sd = summed(curves, levels[:, None]), None
    if len(draws) < MANY_DRAWS:
        errors = np.nan_to_num(curves - curves.mean(axis=0), copy=False)
        errors *= np.sqrt(np.nan_to_num(scale))[..., None]
        products = errors.transpose(0, 2, 3, 1) @ errors.swapaxes(1, 2)
        exact = np.einsum("np,npkl->pkl", *map(np.nan_to_num, (scale, posterior.curve_covariance)))
        outer = np.nan_to_num(basis[:, :, None] * basis[:, None])
        in_years = (np.tensordot(m, outer, ((-2, -1), (1, 2))) for m in (products, exact))
        sd = controlled_sd(draws, *(each.swapaxes(-1, -2) for each in in_years))
    joint = None
    if fit.joint:
        joint = np.nan_to_num(basis) @ _joint(fit, scale[..., None] + 0 * zone.level()) + 0 * mean
    data = _data(fit, weights, years, bounds_in(zone, kinds))
    return _Share(Part(mean, draws, sd, joint), weights.sum(axis=0), _facts(fit, weights), data)


def _data(fit: ZoneFit, weights: np.ndarray, years: np.ndarray, bounds: np.ndarray) -> _Data:
    zone = fit.zone
    curves = zone.scale * np.tensordot(zone.regressors, fit.posterior.curve_mean, (1, 2))
    curves += known_mean(zone.values - curves)
    # Unlike the data's own mean, this does not depend on their gaps.
    known = spans.within(zone, fit.settings.preset, zone.years).any(axis=1, keepdims=True)
    usual = known_mean(np.where(known, curves, np.nan))

    def yearly(values: np.ndarray) -> np.ndarray:
        return (years[:, None] == zone.years) @ np.nansum(weights * values, axis=1)

    present = yearly(~np.isnan(fit.observed))
    return _Data(_sum(weights, usual), yearly(fit.observed - usual), present, bounds)


def _facts(fit: ZoneFit, weights: np.ndarray) -> dict[str, Any]:
    facts = *fit.zone.years[[0, -1]], weights.any(axis=1).sum(), fit.posterior.converged
    return dict(zip(_FACTS, facts, strict=True))


def _divisor(shares: Sequence[_Share]) -> np.ndarray:
    total = np.sum([share.divisor for share in shares], axis=0)
    return np.where(total == 0, np.nan, total)


def _trend(shares: Sequence[_Share], mass: float) -> Arrays:
    counts = _Counts(*np.sum([share.more for share in shares], axis=0))
    whole, counted = (np.where(each > 0, each, np.nan) for each in (counts.whole, counts.counted))
    divisor = np.where(counts.reached / whole >= _LEAST_REACHED - 1e-9, _divisor(shares), np.nan)
    parts = [share.part for share in shares if share.more.counted.any()] or [shares[0].part]
    mean, sd, *rest = estimate(parts, lambda each: sum(each) / divisor, mass)
    found = dict(zip(STATISTICS, (mean, sd, mean / sd, *rest), strict=True))
    found |= dict(zip(_YEARS, (counts.first / counted, counts.last / counted), strict=True))
    return found | {"n_series": counts.series, "coverage": counts.counted / whole}


def _series(shares: Sequence[_Share], mass: float) -> Arrays:
    """A year's mean is that of the anomalies which it has, so that gaps do not move it."""
    weight, parts = _divisor(shares), [share.part for share in shares]
    known = ~np.isnan([part.mean for part in parts])  # (zone, Y, P)
    reached = np.einsum("zyp,zp->yp", known, [share.divisor for share in shares]) / weight
    # The zones' anomalies are from the years that all have, or failing those from their own.
    usual = np.where(known.all(axis=0).any(axis=0), known.all(axis=0), known)

    def total(curves: list[np.ndarray]) -> np.ndarray:
        pairs = zip(curves, usual, strict=True)
        bases = [c.sum(-2, where=at, keepdims=True) / at.sum(axis=0).clip(1) for c, at in pairs]
        anomaly = sum(np.nan_to_num(c - base) for c, base in zip(curves, bases, strict=True))
        enough = np.where(reached >= _LEAST_REACHED - 1e-9, reached, np.nan)
        return (sum(bases) + anomaly / enough) / weight

    curve, data = estimate(parts, total, mass), [share.more for share in shares]
    level, anomaly, present = (np.sum([each[k] for each in data], axis=0) for k in range(3))
    bounds = np.array([each.bounds for each in data])
    found = np.clip(
        [curve.mean, curve.lower, curve.upper], bounds[:, 0].min(0), bounds[:, 1].max(0)
    )
    observed = level / weight + anomaly / np.where(present, present, np.nan)
    covered = {"coverage": present / weight, "expected_coverage": reached}
    return dict(zip(_SERIES, (observed, *found), strict=True)) | covered


def _alone(fit: ZoneFit, share: _ShareOf, statistics: _Statistics) -> Arrays:
    """The result of a zone as a region of its own."""
    own = share(fit)
    assert own is not None  # every cell has an area
    found = {**statistics([own], fit.mass), **own.facts}
    return found | {"persistence": fit.posterior.zone_lag_correlation()}


def _together(zones: Zones[_Share | None], statistics: _Statistics, mass: float) -> Arrays:
    """The result of a region from one member's shares; empty if there are none."""
    shares = [found.value for found in zones if found is not None and found.value is not None]
    if not shares:
        return {}
    first, last, cells, converged = zip(*(share.facts.values() for share in shares), strict=True)
    facts = min(first), max(last), sum(cells), all(converged)
    return {**statistics(shares, mass), **dict(zip(_FACTS, facts, strict=True))}
