"""The checks that every fit runs, on one zone: its series beside their neighbours, and as a whole.

They are in the core because any result of a lazy fit must be able to warn of them.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from xr_mstp.model.near_zero import near_zero
from xr_mstp.model.zone import Zone
from xr_mstp.sampler.posterior import Posterior
from xr_mstp.stats import neighbors, steps, zone_means
from xr_mstp.stats.rows import TINY, count_of, mean_of, median_of, noise_sd, polynomials

FLAG = 0.01  # the p-value under which a finding is reported
NEIGHBORS = 8
# A step's lead over a trend. Between the first two both are reported, since a step is free to
# choose its year and so often wins by a little. A warning needs the third.
_STEP_POSSIBLE, _TREND_POSSIBLE, _STEP_LIKELY = 0.0, 6.0, 4.0
# In a zone's median trends are the rule, and a steep one can lead by the first of these.
_ZONE_STEP_POSSIBLE, _ZONE_STEP_LIKELY = 10.0, 22.0
_QUORUM = 1 / 3  # of an index's series, for a year to speak for the zone
_SMOOTH_IN_TIME = -0.15  # the changes of noise with a lag-1 autocorrelation of 0.7
_PREDICTORS, _PREDICTED, _FEWEST_CELLS = 12, 11, 5
# Interpolation leaves nothing to predict, or only rounding. Real fields can be as smooth as the
# latter, so there it counts only if the zone's trend has come out surer than its data allow.
_EXACT, _ROUNDED, _TOO_SURE = 1e-7, 3e-3, 0.8
_DRAWS = 400

Table = dict[str, np.ndarray]


class Findings(NamedTuple):
    """A zone's measures by name. A year or a size is NaN where nothing was found."""

    series: Table  # each (P, n)
    zone: Table  # each (P,)


class Series(NamedTuple):
    """The m fitted series of a zone as rows, index by index."""

    years: np.ndarray  # (T,)
    present: np.ndarray  # (P, n)
    group: np.ndarray  # (m,) each one's index, counting only those that the zone has
    centre: np.ndarray  # (m, 1)
    sd: np.ndarray  # (m, 1) of the noise
    values: np.ndarray  # (m, T) less the centre, in SDs
    nearest: np.ndarray  # (m, k)

    @classmethod
    def of(cls, zone: Zone) -> "Series":
        """Standardise a zone's series, and find their neighbours."""
        present = zone.present.T
        rows = zone.values.T[present].astype(float)
        centre, sd = mean_of(rows), noise_sd(rows)
        group = np.unique(np.nonzero(present)[0], return_inverse=True)[1]
        nearest = neighbors.nearest_rows(zone.points("km"), present, _PREDICTORS)
        return cls(zone.years, present, group, centre, sd, (rows - centre) / sd, nearest)

    def by_index(self, rows: np.ndarray) -> np.ndarray:
        """Spread `rows` (m, ...) over the p indexes that the zone has, as (p, ..., n)."""
        present = self.present[self.present.any(axis=1)]
        spread = np.full((*present.shape, *rows.shape[1:]), np.nan)
        spread[present] = rows
        return np.moveaxis(spread, 1, -1)

    def departures(self, rows: np.ndarray) -> np.ndarray:
        """The `rows` (m, T) less what their neighbours expect; NaN without neighbours."""
        return neighbors.departures(rows, self.nearest[:, :NEIGHBORS])

    def typical(self, rows: np.ndarray) -> np.ndarray:
        """Each index's yearly median (p, T) of `rows`, in the years that enough series have."""
        spread, needed = self.by_index(rows), _QUORUM * np.bincount(self.group)[:, None]
        return np.where(count_of(spread) >= needed, median_of(spread), np.nan)

    def residuals(self, zone: Zone, posterior: Posterior) -> np.ndarray:
        """The values (m, T) about their posterior mean curves, with a mean of 0."""
        coefficients = (posterior.curve_mean * zone.scale[..., None]).swapaxes(0, 1)[self.present]
        residuals = self.values - coefficients @ zone.regressors.T / self.sd
        return residuals - mean_of(residuals)


def at_usual_controls(zone: Zone, posterior: Posterior) -> Zone:
    """The zone without its controls' effects, which the checks would take for faults or noise."""
    if not zone.controls.size:
        return zone
    effects = np.tensordot(zone.controls, posterior.curve_mean[..., zone.n_splines :], (1, 2))
    return replace(zone, values=zone.values - zone.scale * effects, controls=0 * zone.controls)


def examine(zone: Zone, posterior: Posterior) -> Findings:
    """Run the checks."""
    series = Series.of(adjusted := at_usual_controls(zone, posterior))
    residuals = series.residuals(adjusted, posterior)
    # Their spread follows their mean, and their high years stand far apart.
    sparse = near_zero(zone.values)[series.present.any(axis=1)]
    raw = series if adjusted is zone else Series.of(zone)  # only these show interpolation
    of_zone = _of_means(series, residuals, sparse) | _of_noise(raw, zone, posterior)
    return Findings(
        _placed(_of_series(series, residuals, sparse[series.group]), series.present),
        _placed(of_zone, series.present.sum(axis=1) > 0),
    )


def _placed(table: Table, where: np.ndarray) -> Table:
    placed = {name: np.full(where.shape, np.nan) for name in table}
    for name, values in table.items():
        placed[name][where] = values
    return placed


def _if(found: np.ndarray, **values: np.ndarray) -> Table:
    return {name: np.where(found, each, np.nan) for name, each in values.items()}


def _slopes(rows: np.ndarray, years: np.ndarray) -> np.ndarray:
    """Least-squares slopes (m,) per decade."""
    time = np.where(np.isnan(rows), np.nan, years / 10)
    time -= mean_of(time)
    return mean_of(time * rows)[:, 0] / np.maximum(mean_of(time**2)[:, 0], TINY)


def _of_series(series: Series, residuals: np.ndarray, sparse: np.ndarray) -> Table:
    years, sd = series.years, series.sd[:, 0]
    apart = series.departures(series.values)
    alone = count_of(apart) == 0
    apart[alone] = series.values[alone]
    curves = polynomials(series.values - apart, years, max(3, years.size // 30)).curves()
    level = steps.find_steps(apart, years, series.group, curves)
    stepped = (level.chance < FLAG) & (level.lead > _STEP_POSSIBLE)

    chance = np.where(alone, np.nan, level.line_chance)
    slope, decades = _slopes(apart, years), count_of(apart) / 10
    own = (chance < FLAG) & (level.lead < _TREND_POSSIBLE)
    missed = (_slopes(residuals, years) * np.sign(slope) * decades).clip(0)
    spread = _of_spread(series, alone)
    # Beside a rise of many SDs, the small ways in which a cell bends differently look like steps.
    scale = np.sqrt(np.maximum(steps.variance_in(apart, curves), 1))
    return {
        **_if(stepped, step_year=years[level.place], step_size=level.size * sd),
        **_if(stepped, step_end_year=np.append(years, np.nan)[level.end]),
        "step_p_value": level.chance,
        **_if(own, own_trend=slope * sd),
        "own_trend_p_value": chance,
        **spread,
        # What decides whether these would change an answer.
        **_if(stepped & (level.lead > _STEP_LIKELY) & ~alone, step_in_sd=level.size / scale),
        **_if(own, own_trend_missed=missed),
        **_if(~sparse, spread_doublings=np.log2(spread["spread_ratio"])),
    }


def _of_spread(series: Series, alone: np.ndarray) -> Table:
    """A step in spread is one in the size of year-to-year changes, which no trend affects."""
    years, sizes = series.years[1:], np.sqrt(abs(np.diff(series.values)))  # roots are near normal
    sizes /= np.maximum(mean_of(sizes), TINY)
    apart = np.where(alone[:, None], sizes - 1, series.departures(sizes))
    found = steps.find_steps(apart, years, series.group)
    own, expected = (
        np.maximum(steps.sides(each, found.place, found.end), 1e-6)
        for each in (sizes, sizes - apart)
    )
    ratio = (own[1] / own[0] * expected[0] / expected[1]) ** 2
    return {
        **_if(found.chance < FLAG, spread_year=years[found.place], spread_ratio=ratio),
        "spread_p_value": found.chance,
    }


def _of_means(series: Series, residuals: np.ndarray, sparse: np.ndarray) -> Table:
    years, means = series.years, series.typical(series.values)
    each = np.arange(len(means))
    sizes, chances = zone_means.odd_years(means, years)
    # A year that is odd only beside a very steady mean moves no answer.
    chances = np.where((sizes <= -1) | ((sizes >= 1) & ~sparse[:, None]), chances, 1)
    worst = each, chances.argmin(axis=1)
    known = count_of(series.by_index(series.values)) > 0
    step = steps.find_steps(means, years, each)
    stepped = (step.chance < FLAG) & (step.lead > _ZONE_STEP_POSSIBLE)
    miss = zone_means.slow_part(series.typical(residuals), years)
    return {
        "first_year": years[known.argmax(axis=1)],
        "last_year": years[-1 - known[:, ::-1].argmax(axis=1)],
        **_if(chances[worst] < FLAG, odd_year=years[worst[1]], odd_size=sizes[worst]),
        "odd_p_value": chances[worst],
        **_if(stepped, zone_step_year=years[step.place], zone_step_size=step.size),
        "zone_step_p_value": step.chance,
        **_if(stepped & (step.lead > _ZONE_STEP_LIKELY), zone_step_in_sd=step.size),
        **_if(miss.chance < FLAG, curve_miss=miss.size),
        "curve_miss_p_value": miss.chance,
    }


def _of_noise(series: Series, zone: Zone, posterior: Posterior) -> Table:
    in_time, chance = zone_means.smoothness(series.values, series.group)
    # A sample from all over the zone. Its stride is irrational, so that it cannot fall in with
    # the points of a coarser grid.
    sizes = np.bincount(series.group)[:, None]
    sample = sizes.cumsum()[:, None] - sizes + np.arange(_PREDICTED) * 0.618034 % 1 * sizes // 1
    shares = neighbors.unexplained(series.values, series.nearest, sample.astype(int).ravel())
    left = np.where(sizes[:, 0] >= _FEWEST_CELLS, median_of(shares.reshape(sample.shape)), np.nan)
    sureness = np.array(
        [
            _sd_ratio(zone, posterior, int(index)) if share < _ROUNDED else np.nan
            for index, share in zip(np.flatnonzero(series.present.any(axis=1)), left, strict=True)
        ]
    )
    return {
        **_if((chance < FLAG) & (in_time > _SMOOTH_IN_TIME), smooth_in_time=in_time),
        "smooth_in_time_p_value": chance,
        **_if((left < _EXACT) | (sureness < _TOO_SURE), smooth_in_space=left),
    }


def _sd_ratio(zone: Zone, posterior: Posterior, index: int) -> float:
    """The posterior SD of the zone's mean slope, over its standard error from the mean series.

    It is raised by twice its Monte Carlo error.
    """
    cells = zone.present[:, index]
    values = (zone.values[:, cells, index] - zone.centre[cells, index]) / zone.scale[cells, index]
    known = count_of(values) > 0
    mean, basis, clock = mean_of(values)[known, 0], zone.regressors[known], zone.clock[known]
    weights = (clock - clock.mean()) / np.sum((clock - clock.mean()) ** 2)
    noise = mean - basis @ np.linalg.lstsq(basis, mean)[0]
    error = np.sqrt(noise @ noise / max(mean.size - basis.shape[1], 1) * (weights @ weights))
    slopes = posterior.of_index(index, _DRAWS)[:, cells].mean(axis=1) @ (weights @ basis)
    return float(slopes.std() * (1 + np.sqrt(2 / slopes.size)) / max(error, TINY))
