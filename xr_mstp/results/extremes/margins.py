"""The distribution of one index in each cell of a zone, at any moment: pooled, or the process's.

It is known as B replicates, each with its own curve, spread and tail. Their mean is the predictive
distribution, which levels, return periods and ratios are all read off.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from scipy.special import ndtr, ndtri

from xr_mstp.inputs import indexes
from xr_mstp.inputs.indexes import Kind
from xr_mstp.inputs.values.cleaning import ROUNDING
from xr_mstp.model.noise import skewt
from xr_mstp.model.spans import reached
from xr_mstp.model.zone import Zone
from xr_mstp.results.core.contents import ZoneFit
from xr_mstp.results.core.curves import kept, with_moments, worlds_of
from xr_mstp.results.core.periods import Reading
from xr_mstp.sampler.posterior import Posterior
from xr_mstp.stats.pooling import Residuals, Response, pool
from xr_mstp.stats.resampling import DRAWS, shared_weights, stream, year_weights
from xr_mstp.stats.slopes import known_mean
from xr_mstp.stats.tails import NEUTRAL, Tails

_NODES = np.sinh(np.linspace(-4, 4, 65))
# The mean and SD of the power's prior. Without a true zero it is per SD of change in the curve.
_AMOUNT_PRIOR, _COUNT_PRIOR = (0.75, 0.55), (0.5, 0.55)
_TEMPERATURE_PRIOR, _OTHER_PRIOR = (0.0, 0.05), (0.0, 0.15)
# Likewise for the upper tail's shape. Amounts lean to heavy tails, and what has a ceiling ends.
_AMOUNT_SHAPE, _CAPPED_SHAPE = (0.05, 0.15), (-0.1, 0.2)
_MOST_LEVERAGE = 0.5
# A value's pull on its own curve would be the curve's posterior variance over that of the noise, if
# the noise were normal and independent. Refits without the value show about this share of that.
PULL = 2 / 3
# An amount's counterpart is at least this share of what scaling by the mean's fall would leave.
_LEAST_OF_SCALED = 0.8
_PROCESS_DRAWS = 1000
_MOST_MIXED = 10  # groups of years that stand for the climate of a period
_FEWEST_SHARED = 10  # years in which two indexes must be in order

Transform = Callable[[np.ndarray, int], np.ndarray]
Estimated = tuple[np.ndarray, np.ndarray]  # an estimate (n,), and its draws (draw, n)


class Rule(NamedTuple):
    """How one index's extremes are read."""

    name: str
    pooled: bool
    sign: int  # 1 for the upper tail and −1 for the lower
    kind: Kind
    response: str | float = "learned"  # or "scale", "shift" or a power
    stated_bounds: bool = False
    estimate: str = "predictive"  # or "median", or "0.2"
    units: str = ""

    @property
    def plain(self) -> bool:
        """Whether values just scale or shift with the drawn curves, and have one shape a zone."""
        return self.response in ("scale", "shift")

    @property
    def former(self) -> bool:
        """Whether all is to be as in version 0.2, whose zones had replicates of their own."""
        return self.estimate == "0.2"

    @property
    def of_estimate(self) -> "Rule":
        """The same for all rules that give the same `Estimate`."""
        return self._replace(sign=0, estimate=self.estimate * self.former)


class Estimate(NamedTuple):
    """B replicates of all that the margins of n series need beside their curves."""

    kind: Kind
    response: Response
    power: float
    powers: np.ndarray  # (B, 1)
    base: np.ndarray  # (n,) the value at no change in the curve and a residual of zero
    residuals: Residuals
    sample: Any = None  # the residuals (T, n) and the weights (B, T) that they were fitted to


class Distribution:
    """A value is its curve, plus a residual times a factor that follows the curve.

    To pass a value is to go beyond it in the rule's tail. `change` gives the curves' draws (B, n)
    at a reading of the clock for each series or for all, (n or 1,).
    """

    def __init__(
        self, rule: Rule, estimate: Estimate, change: Callable[[np.ndarray], np.ndarray]
    ) -> None:
        self.rule, self.sign, self.estimate, self._change = rule, rule.sign, estimate, change
        self._residuals: dict[float, np.ndarray] = {}

    def _at(self, reading: Reading) -> tuple[np.ndarray, np.ndarray]:
        """What is added to a value and the factor on it, (k, B, n) for k groups of years."""
        rows = np.sort(np.atleast_2d(reading), axis=0)
        if len(rows) > _MOST_MIXED:
            rows = rows.repeat(_MOST_MIXED, axis=0).reshape(_MOST_MIXED, *rows.shape).mean(axis=1)
        change = np.array([self._change(each) for each in rows], float)
        return self.estimate.response.follow(change, self.estimate.powers)

    def beyond(self, reading: Reading, steady: bool = False) -> Residuals:
        """The distributions (k, B, n) of the values, or of minus the values in the lower tail.

        If `steady`, all replicates have the mean curve and power.
        """
        offsets, factors = (e.mean(1, keepdims=True) if steady else e for e in self._at(reading))
        centres, spreads, tails = self.estimate.residuals
        centres = offsets + factors * (self.estimate.base + centres)
        found = Residuals(centres, factors * spreads, tails)
        return found if self.sign > 0 else found.mirrored()

    def _bounded(self, values: np.ndarray) -> np.ndarray:
        return values.clip(self.estimate.kind.lower, self.estimate.kind.upper)

    def levels(self, chance: float, readings: Sequence[Reading], point: str) -> list[Estimated]:
        """As `Margin.levels`."""
        found, rule = [], self.rule
        tails = self.estimate.residuals.tails
        standard = (tails if self.sign > 0 else tails.mirrored()).level(chance)
        for reading in readings:
            beyond = self.beyond(reading)
            each = beyond.centres + beyond.spreads * standard
            draws = each[0] if len(each) == 1 else beyond.mixed_level(chance, each, 0)
            if point == "none":
                level = np.nan * draws[0]
            elif rule.estimate == "median":
                level = np.median(draws, axis=0)
            elif point == "level" and not rule.former:
                level = beyond.mixed_level(chance, each, (0, 1))
            elif not rule.pooled:
                level = draws.mean(axis=0)
            elif len(each) > 1:
                steady = self.beyond(reading, steady=True)
                level = steady.mixed_level(chance, steady.levels(chance), (0, 1))
            else:
                offsets, factors = (part.mean(axis=(0, 1)) for part in self._at(reading))
                level = self.sign * (offsets + factors * self.estimate.base)
                level += factors * self._residual(chance)
            found.append((self._bounded(self.sign * level), self._bounded(self.sign * draws)))
        return found

    def _residual(self, chance: float) -> np.ndarray:
        """The predictive level (n,) of the residuals alone."""
        own = self.estimate.residuals if self.sign > 0 else self.estimate.residuals.mirrored()
        if chance not in self._residuals:
            rough = self.rule.former and isinstance(self, Pooled)
            found = (
                own.rough_level(chance) if rough else own.mixed_level(chance, own.levels(chance), 0)
            )
            self._residuals[chance] = found
        return self._residuals[chance]

    def chances(self, level: np.ndarray, reading: Reading) -> np.ndarray:
        """Draws (B, n) of the chance of passing `level` (n,), or (B, n)."""
        level, kind = self.sign * level, self.estimate.kind
        found = self.beyond(reading).chances(level).mean(axis=0)
        near, far = sorted((self.sign * kind.lower, self.sign * kind.upper))
        bounded = np.where(level >= far, 0, np.where(level < near, 1, found))
        return np.where(np.isnan(found), np.nan, bounded)

    def counterpart(self, level: np.ndarray, reading: Reading, other: Reading) -> np.ndarray:
        """Draws (draw, n) of what is as rare at the `other` reading as `level` (n,) at its own."""
        old, new, response = self._at(reading), self._at(other), self.estimate.response
        found = level + new[0] - old[0] + (new[1] / old[1] - 1) * (level - old[0])
        if np.isfinite(zero := response.zero):  # a small amount shrinks, and is not shifted past it
            means = [offsets + factors * response.mean - zero for offsets, factors in (old, new)]
            ratio = np.minimum(*means) / np.maximum(*means)
            found = np.maximum(found, zero + (level - zero) * ratio * ratio.clip(_LEAST_OF_SCALED))
        return self._bounded(found[0])


def read_curves(zone: Zone, curves: np.ndarray, reading: Reading) -> np.ndarray:
    """The values (..., n) of `curves` (..., n, L) at a `reading`."""
    rows = zone.basis(np.atleast_1d(reading)).astype(curves.dtype)
    return np.vecdot(curves, rows) if np.ndim(reading) else curves @ rows[0]


def _read_all(zone: Zone, curves: np.ndarray, readings: np.ndarray) -> np.ndarray:
    return read_curves(zone, curves, readings if readings.size > 1 else readings.item())


class Pooled(Distribution):
    """The distribution of the pooled residuals, in the `cells` that have the index."""

    def __init__(
        self,
        fit: ZoneFit,
        index: int,
        cells: slice | np.ndarray,
        rule: Rule,
        curves: np.ndarray,
        estimate: Estimate,
    ) -> None:
        super().__init__(rule, estimate, partial(_read_all, fit.zone, curves))
        self.fit, self.index, self.data = fit, index, fit.zone.weather.values[:, cells, index]
        self.curves = curves  # (B, n, L) about each series' mean, in the data's units

    def transform(self, draws: np.ndarray, readings: np.ndarray) -> Transform:
        """The noise keeps its ranks, and with them the process's dependence."""
        draws, basis = np.unique(draws), self.fit.zone.basis(readings)
        scale, skew, df, _ = self.fit.posterior.margins()
        rows = draws * DRAWS // len(scale)
        scale, skew, df = (each[draws, self.index, None] for each in (scale, skew, df))
        nodes = _NODES * np.hypot(1, skew)
        scores = ndtri(skewt.cdf(nodes, skew, df).clip(1e-15, 1 - 1e-15))
        _, response, _, powers, base, (centres, spreads, tails), _ = self.estimate

        def values(noise: np.ndarray, draw: int) -> np.ndarray:
            row = rows[k := np.searchsorted(draws, draw)]
            chance = ndtr(-np.interp(noise / scale[k], nodes[k], scores[k]))
            standard = Tails(*(each[:, row : row + 1] for each in tails)).level(chance)
            offsets, factors = response.follow(basis @ self.curves[row].T, powers[row])
            residuals = centres[row] + spreads[row] * standard
            return self._bounded(offsets + factors * (base + residuals))

        return values

    def moved(self, reading: Reading) -> np.ndarray:
        """The data (T, n) as they would have been at one reading."""
        zone, typical, estimate = self.fit.zone, self.curves.mean(0, float), self.estimate
        old, new = (
            estimate.response.follow(change, estimate.power)
            for change in (zone.weather.regressors @ typical.T, read_curves(zone, typical, reading))
        )
        return self._bounded(new[0] + new[1] * (self.data - old[0]) / old[1])


class _SkewT(NamedTuple):
    """The process's standard noise in B draws, as `Tails` are used."""

    skew: np.ndarray  # (B, 1)
    df: np.ndarray

    def mirrored(self) -> "_SkewT":
        return _SkewT(-self.skew, self.df)

    def level(self, chance: float) -> np.ndarray:
        return -skewt.ppf(chance, -self.skew, self.df)

    def chance(self, x: np.ndarray) -> np.ndarray:
        return skewt.cdf(-x, -self.skew, self.df.astype(float))


class _Process(Distribution):
    """The skew-t's own margins, which take each series' mean and SD as known."""

    def __init__(self, fit: ZoneFit, index: int, cells: slice | np.ndarray, rule: Rule) -> None:
        self.fit, self.index, self.cells = fit, index, cells
        self.centre, self.unit = fit.zone.centre[cells, index], fit.zone.scale[cells, index]
        noise: Any
        if fit.joint:  # the expected value is what is coupled, and each draw keeps its noise
            noise, (curves, shifts) = map(kept, fit.posterior.margins()), worlds_of(fit, index)
            moved = np.nan_to_num(shifts - kept(fit.posterior.shifts()[:, [index]]))
            curves = curves + moved[..., None] * fit.zone.level()
        else:
            noise, curves = (
                iter(fit.posterior.margins(_PROCESS_DRAWS)),
                fit.posterior.of_index(index, _PROCESS_DRAWS),
            )
        self.curves, (scale, skew, df, _) = curves[:, cells], (each[:, [index]] for each in noise)
        residuals = Residuals(0 * scale, self.unit * scale, _SkewT(skew, df))
        shifting = Response(np.zeros(1), np.ones(1), np.zeros(1))
        estimate = Estimate(Kind(), shifting, 0.0, np.zeros(1), self.centre, residuals)
        super().__init__(
            rule, estimate, lambda at: self.unit * _read_all(fit.zone, self.curves, at)
        )

    def transform(self, draws: np.ndarray, readings: np.ndarray) -> Transform:
        """The noise is added to its own draw of the curves."""
        curves = self.fit.posterior.pooled("curves")[:, self.cells, self.index]
        basis = self.fit.zone.basis(readings)
        return lambda noise, draw: self.centre + self.unit * (basis @ curves[draw].T + noise)

    def moved(self, reading: Reading) -> np.ndarray:
        """The data (T, n) as they would have been at one reading."""
        zone, typical = self.fit.zone, self.curves.mean(axis=0, dtype=float)
        change = read_curves(zone, typical, reading) - zone.regressors @ typical.T
        data = zone.values[:, self.cells, self.index]
        return data + self.unit * change


class Margin:
    """An index's `Distribution` on all of a zone's n cells or places; NaN where no series reaches.

    Where its data are never below those of another index, neither are its levels: it takes the
    other's wherever they would be higher. `below` holds such margins, with the cells concerned.
    """

    def __init__(self, fit: ZoneFit, index: int, rule: Rule, extrapolate: bool = False) -> None:
        self.fit, self.index, self.rule, self.extrapolate = fit, index, rule, extrapolate
        self.below: list[tuple[Margin, np.ndarray]] = []
        self._latest: tuple[Any, list[Estimated]] = None, []
        present = fit.zone.present[:, index]
        self.cells = slice(None) if present.all() or fit.kriged else present
        self.inner: Any = None
        if present.any() and fit.kriged:
            self.inner = fit.kriged.margin(index, rule)
        elif present.any():
            self.inner = (pooled_margin if rule.pooled else _Process)(fit, index, self.cells, rule)

    def _reached(self, readings: Reading) -> Any:
        zone, preset = self.fit.zone, self.fit.settings.preset
        return reached(zone, preset, np.atleast_2d(readings), self.extrapolate)[..., self.index]

    def _own(self, reading: Reading) -> Reading:
        return np.asarray(reading)[..., self.cells] if np.shape(reading)[-1:] > (1,) else reading

    def _spread(self, values: np.ndarray, where: np.ndarray) -> np.ndarray:
        out = np.full((*values.shape[:-1], where.shape[-1]), np.nan)
        out[..., self.cells] = values
        return np.where(where, out, np.nan)

    def _nothing(self, *shape: int) -> np.ndarray:
        return np.full((*shape, len(self.fit.zone.lat)), np.nan)

    def levels(
        self, chance: float, readings: Sequence[Reading], point: str = "level"
    ) -> list[Estimated]:
        """At each reading, the level passed with that chance, and its draws.

        The `point` estimate is that of a "level", or "none", or the one to take a "change" from.
        The last has the mean curve and power, since a level also rises with their uncertainty,
        which is no change of the climate.
        """
        found = self._own_levels(chance, readings, point)
        for other, cells in self.below:
            theirs = other._own_levels(chance, readings, point)
            found = [_raised(*pair, cells, 1) for pair in zip(found, theirs, strict=True)]
        return found

    def _own_levels(
        self, chance: float, readings: Sequence[Reading], point: str
    ) -> list[Estimated]:
        if self.inner is None:
            return [(self._nothing(), self._nothing(1))] * len(readings)
        key = chance, point, [np.asarray(each).tobytes() for each in readings]
        if key != self._latest[0]:  # the indexes above this one ask for the same
            found = self.inner.levels(chance, [self._own(each) for each in readings], point)
            where = (self._reached(each).all(axis=0) for each in readings)
            pairs = zip(found, where, strict=True)
            self._latest = key, [(self._spread(a, at), self._spread(b, at)) for (a, b), at in pairs]
        return self._latest[1]

    def chances(self, level: np.ndarray, reading: Reading) -> Estimated:
        """The mean chance of passing `level` (n,) or (draw, n), and its draws."""
        found = self._own_chances(level, reading)
        for other, cells in self.below:
            found = _raised(found, other._own_chances(level, reading), cells, self.rule.sign)
        return found

    def _own_chances(self, level: np.ndarray, reading: Reading) -> Estimated:
        if self.inner is None:
            return self._nothing(), self._nothing(1)
        draws = self.inner.chances(level[..., self.cells], self._own(reading))
        draws = self._spread(draws, self._reached(reading).all(axis=0))
        return draws.mean(axis=0), draws

    def counterpart(self, level: np.ndarray, reading: Reading, other: Reading) -> np.ndarray:
        """Draws (draw, n) of what is as rare at the `other` reading as `level` (n,) at its own."""
        if self.inner is None:
            return self._nothing(1)
        found = self.inner.counterpart(level[self.cells], self._own(reading), self._own(other))
        return self._spread(found, self._reached(reading) & self._reached(other))

    def transform(self, draws: np.ndarray, readings: np.ndarray) -> Transform:
        """What turns the process's noise (readings, n), under one of the `draws`, into values."""
        if self.inner is None:
            return lambda noise, draw: np.full(noise.shape, np.nan)
        inner, where = self.inner.transform(draws, readings), self._reached(readings[:, None])
        return lambda noise, draw: self._spread(inner(noise[:, self.cells], draw), where)

    def moved(self, reading: Reading) -> np.ndarray:
        """The data (T, n) as they would have been at one reading, or at the mean of several."""
        if self.inner is None:
            return self._nothing(self.fit.zone.weather.years.size)
        own = self._own(np.mean(reading, axis=0).squeeze() if np.ndim(reading) > 1 else reading)
        return self._spread(self.inner.moved(own), self._reached(reading).all(axis=0))

    def unseen(self, level: np.ndarray, reading: Reading) -> np.ndarray:
        """Where (n,) a `level` lies beyond the zone's data, as they are or moved to a reading."""
        if self.inner is None:
            return np.zeros(level.shape, bool)
        data, sign = self.fit.zone.weather.values[..., self.index], self.rule.sign
        beyond, everywhere = self.inner.beyond(self._own(reading)), np.ones(level.shape, bool)
        centre, spread = (self._spread(each.mean(axis=(0, 1)), everywhere) for each in beyond[:2])
        own, seen = ((sign * each - centre) / spread for each in (level, self.moved(reading)))
        farthest = np.fmax.reduce(seen, axis=None) + 1e-4
        return (own > farthest) | (level > np.nanmax(data)) | (level < np.nanmin(data))


def _raised(own: Estimated, other: Estimated, cells: np.ndarray, sign: int) -> Estimated:
    """Take the `other` estimates and draws in those `cells`, if they lie on the side of `sign`."""
    level, draws = (
        np.where(cells & (sign * theirs > sign * ours), theirs, ours)
        for ours, theirs in zip(own, other, strict=True)
    )
    return level, draws


def never_below(
    values: np.ndarray, rules: Sequence[Rule], index: int
) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
    """Set an index of `values` (T, n, P) against each other one that is measured alike.

    Yields the other's place, the cells (n,) where this one is never below it, and those where they
    share enough years to tell.
    """
    rule = rules[index]
    for place, other in enumerate(() if rule.former else rules):
        if place != index and other.units == rule.units and other.kind.upper <= rule.kind.upper:
            gaps = values[..., index] - values[..., place]
            shared = np.sum(~np.isnan(gaps), axis=0) >= _FEWEST_SHARED
            yield place, shared & ~np.any(gaps < 0, axis=0), shared


def margins_of(fit: ZoneFit, rules: Sequence[Rule], extrapolate: bool) -> Callable[[int], Margin]:
    """What gives each index's margin, held above those of the indexes that it is never below."""
    values = fit.fitted.zone.weather.values

    @cache
    def alone(index: int, sign: int) -> Margin:
        return Margin(fit, index, rules[index]._replace(sign=sign), extrapolate)

    def ordered(index: int) -> Margin:
        rule = rules[index]
        margin, below = alone(index, rule.sign), []
        for place, cells, shared in never_below(values, rules, index):
            if fit.kriged:  # a place is like most gauges
                cells = np.array(cells.sum() > shared.sum() / 2)
            below += [(alone(place, rule.sign), cells)] if cells.any() else []
        margin.below = below
        return margin

    return ordered


# The latest estimate of each index lives as long as its posterior, and is never saved.
_ESTIMATES: WeakKeyDictionary[Posterior, dict[int, tuple[tuple, Estimate]]] = WeakKeyDictionary()


def pooled_margin(fit: ZoneFit, index: int, cells: slice | np.ndarray, rule: Rule) -> Pooled:
    """The margin of an index's own `cells`. What was estimated before is used again."""
    curves, latest = _curves(fit, index, cells, rule), _ESTIMATES.setdefault(fit.posterior, {})
    key = fit.zone, fit.label, fit.settings.seed, rule.of_estimate
    found = latest.get(index)
    if found is None or found[0] != key:
        found = latest[index] = key, _estimate(fit, index, cells, rule, curves)
    return Pooled(fit, index, cells, rule, curves, found[1])


class Rows(NamedTuple):
    """What the margins of n series are estimated from. A year may have several of the T rows."""

    values: np.ndarray  # (T, n) with NaN gaps
    regressors: np.ndarray  # (T, L)
    years: np.ndarray  # (T,)


def rows_of(fit: ZoneFit, index: int, cells: slice | np.ndarray) -> Rows:
    """The rows in which the index has data."""
    zone, values = fit.zone.weather, fit.zone.weather.values[:, cells, index]
    used = ~np.isnan(values).all(axis=1) | (not fit.settings.preset.by_series)
    return Rows(values[used], zone.regressors[used], zone.years[used])


def _curves(fit: ZoneFit, index: int, cells: slice | np.ndarray, rule: Rule) -> np.ndarray:
    """Draws (B, n, L) of the curves about their means, in the data's units."""
    zone, posterior, (values, regressors, _) = fit.zone, fit.posterior, rows_of(fit, index, cells)
    if rule.former:
        curves = kept(posterior.of_index(index, DRAWS)[:, cells]).astype(float)
        if not rule.plain or posterior.converge != "all":  # such a fit keeps few draws
            moments = posterior.curve_mean[cells, index], posterior.curve_covariance[cells, index]
            curves = with_moments(curves, *moments)
    else:
        curves = worlds_of(fit, index).curves[:, cells].copy()
    known = ~np.isnan(values)
    usual = known.T @ regressors / known.sum(axis=0)[:, None]
    curves[..., : zone.n_splines] -= np.vecdot(curves, usual.astype(curves.dtype))[..., None]
    curves *= zone.scale[cells, index, None]
    return curves


def _estimate(
    fit: ZoneFit, index: int, cells: slice | np.ndarray, rule: Rule, curves: np.ndarray
) -> Estimate:
    (data, basis, years), seed = rows_of(fit, index, cells), fit.settings.seed
    kind, change = kind_in(rule, data, fit.label), basis @ curves.mean(axis=0, dtype=float).T
    weights = shared_weights(seed, years)
    if rule.former:
        weights = year_weights(stream(seed, fit.label, "margins"), DRAWS, years.size)

    mean = known_mean(data)
    sd = np.sqrt(known_mean(np.square(data - mean - change)))
    location = known_mean(basis @ fit.posterior.curve_mean[cells, index].T + 0 * data)
    lift = mean - fit.zone.centre[cells, index] - fit.zone.scale[cells, index] * location
    variances = np.where(np.isnan(data), np.nan, _variances(curves, basis))
    variances *= 1 if rule.plain else PULL
    leverage = np.minimum(variances / sd**2, 0 if rule.plain else _MOST_LEVERAGE)
    unseen = change - np.nan_to_num(leverage / (1 - leverage) * (data - mean - change))
    if rule.response == "learned":
        response = Response(mean, sd, lift, kind.lower, kind.upper)
        power, powers = response.learn(data, change, unseen, weights, power_prior(kind))
    else:
        response = Response(mean, sd, lift * (not rule.plain), _zero_of(rule))
        power = float(rule.response == "scale" if rule.plain else rule.response)
        powers = np.full(DRAWS, power)

    residuals = response.unmoved(data, change, unseen, power)
    base = known_mean(residuals)
    residuals -= base
    # Residuals are too small by what the mean and the curve have taken out of them.
    taken = np.minimum(known_mean(variances) / known_mean(residuals**2), _MOST_LEVERAGE)
    residuals *= np.sqrt(1 + 1 / np.sum(~np.isnan(data), axis=0) + taken)
    pooled = pool(
        residuals,
        weights,
        mean - response.zero if np.isfinite(response.zero) else None,
        fit.posterior.lag_correlation()[index],
        one_shape=rule.plain,
        prior=NEUTRAL if rule.former else shape_prior(kind),
    )
    return Estimate(kind, response, power, powers[:, None], base, pooled, (residuals, weights))


def _variances(curves: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """The variance (T, n) of the draws of `curves` (B, n, L) in each year of the `basis`."""
    apart = (curves - curves.mean(axis=0)).swapaxes(0, 1)
    return np.vecdot(basis @ (apart.mT @ apart / len(curves)), basis).T


def power_prior(kind: Kind) -> tuple[float, float]:
    """The mean and SD of the prior on how the spread follows the mean."""
    if np.isfinite(kind.lower):
        return _AMOUNT_PRIOR if kind.quantity == indexes.AMOUNT else _COUNT_PRIOR
    return _TEMPERATURE_PRIOR if kind.quantity == indexes.TEMPERATURE else _OTHER_PRIOR


def shape_prior(kind: Kind) -> tuple[float, float]:
    """The mean and SD of the prior on the upper tail's shape."""
    if np.isfinite(kind.upper):
        return _CAPPED_SHAPE
    return _AMOUNT_SHAPE if kind.quantity == indexes.AMOUNT else NEUTRAL


def _zero_of(rule: Rule) -> float:
    """The value from which a stated response measures the mean; −∞ if it needs none."""
    if rule.response in ("learned", "shift", 0):
        return -np.inf
    return 0.0 if rule.plain or np.isinf(rule.kind.lower) else rule.kind.lower


def kind_in(rule: Rule, data: np.ndarray, label: str) -> Kind:
    """The rule's kind, less what a zone's `data` refute. The user's word is refused instead."""
    least, most, kind = np.nanmin(data), np.nanmax(data), rule.kind
    found = f"{rule.name} runs from {least:g} to {most:g} in zone {label}"
    slack = ROUNDING * max(abs(least), abs(most))
    least, most = least + slack, most - slack
    if rule.stated_bounds and (least < kind.lower or most > kind.upper):
        raise ValueError(
            f"{found}, beyond the bounds {kind.lower:g} to {kind.upper:g}. Give wider bounds."
        )
    if least < _zero_of(rule):
        raise ValueError(
            f"{found}, and only an amount of 0 or more can scale. Leave out response, or let it "
            "'shift'."
        )
    return kind if rule.stated_bounds else kind.given(data)
