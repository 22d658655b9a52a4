"""How far a fit's trends can be trusted, found by adding known ones to the input's own noise."""

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from numbers import Real
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from tqdm.auto import tqdm

from xr_mstp import labelling
from xr_mstp.arguments import check_choice, check_count
from xr_mstp.exceptions import notify
from xr_mstp.inputs.screening import Status
from xr_mstp.inputs.steps import fittable, screen
from xr_mstp.model.degenerate import near_zero
from xr_mstp.model.distance import coordinates
from xr_mstp.results.core.contents import Contents, ZoneFit
from xr_mstp.results.trends.cells import expected_shifts
from xr_mstp.running import graph, monitor
from xr_mstp.running.planning import Plan
from xr_mstp.sampler.posterior import interval
from xr_mstp.stats.resampling import MOST_PERSISTENT, innovations, persisting, stream
from xr_mstp.stats.slopes import (
    discovered,
    fit_lines,
    known_mean,
    least_squares,
    residual_sd,
    sen_slopes,
    sign_p_values,
)

# Slopes in SDs a decade: their mean, and the SDs of a smooth field and of independent parts.
CASES = {
    "pattern": (0.1, 0.07, 0.0),
    "rough": (0.1, 0.05, 0.05),
    "none": (0.0, 0.0, 0.0),
    "knee": (0.3, 0.0, 0.0),
    "gradient": (0.0, 0.0, 0.0),
    "lone": (0.0, 0.0, 0.0),
    "scenario": (1.0, 0.2, 0.0),
}
_GRADIENT = 0.15  # for each SD of the zone's longitudes
_LONE_ERRORS = 5.0  # standard errors of a least-squares slope
_SCENARIO_SDS = 10.0
# Shares of the record: where the knee's rise starts, and where the scenario's starts and ends.
_KNEE, _RISE = 0.45, (0.15, 0.7)
_RANGE_KM, _SMOOTHNESS, _WAVES = 500.0, 1.5, 400


class Trial(NamedTuple):
    """A synthetic truth for n cells and P indexes, and the parts of it that are scored apart."""

    curves: np.ndarray  # (T, n, P) in SDs of the noise
    knee: int | None  # the year that parts an early from a late period
    groups: dict[str, np.ndarray]  # by name, sets of series (k, n, P) whose means are scored


def make_trial(
    rng: np.random.Generator,
    case: str,
    years: np.ndarray,
    pattern: np.ndarray,
    east: np.ndarray,
    present: np.ndarray,
) -> Trial:
    """The truth of a case in `years` (T,), given its `smooth_pattern` (n, P).

    `east` (n,) is the cells' longitude without a jump, and `present` (n, P) marks the series that
    are scored. The truth runs on into the other cells, which are those about the zone.
    """
    (mean, smooth, rough), decades = CASES[case], (years - years.mean()) / 10
    slopes = mean + smooth * pattern + rough * rng.standard_normal(pattern.shape)
    first, span, knee, groups = years[0], years[-1] - years[0], None, {}
    if case == "knee":
        knee = round(first + _KNEE * span)
        decades = (years - knee).clip(0) / 10
    elif case == "scenario":
        knee, done = (
            round(first + _RISE[1] * span),
            np.interp((years - first) / span, _RISE, [0, 1]),
        )
        decades = _SCENARIO_SDS * (1 - np.cos(np.pi * done)) / 2
    elif case == "gradient":
        inside = east[present.any(axis=1)]
        slopes += _GRADIENT * ((east - inside.mean()) / (inside.std() or 1))[:, None]
        west_end, east_end = np.quantile(inside, [1 / 3, 2 / 3])
        groups["thirds"] = np.array([east <= west_end, east >= east_end])[..., None] & present
    elif case == "lone":
        luck = np.where(present, rng.random(present.shape), -1)
        groups["lone"] = ((luck == luck.max(axis=0)) & present)[None]
        slopes += groups["lone"][0] * _LONE_ERRORS / np.linalg.norm(decades)
    return Trial(slopes * decades[:, None, None], knee, groups)


def smooth_pattern(rng: np.random.Generator, points: np.ndarray, n_indexes: int) -> np.ndarray:
    """Unit Matérn fields (n, P) at `points` (n, 3) in km, with half of their variance in common.

    They are sums of random waves, so one state of `rng` gives one field wherever it is read.
    """
    fields = []
    for _ in range(n_indexes + 1):
        spread = _RANGE_KM * np.sqrt(rng.chisquare(2 * _SMOOTHNESS, _WAVES))
        phases = points @ (rng.standard_normal((3, _WAVES)) / spread)
        fields.append(np.cos(phases + rng.uniform(0, 2 * np.pi, _WAVES)).sum(axis=1))
    return (fields[0][:, None] + np.column_stack(fields[1:])) / np.sqrt(_WAVES)


def shuffled_noise(
    values: np.ndarray, years: np.ndarray, luck: np.ndarray, persistence: float | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Shuffle the residuals of `values` (T, n, P) about their lines, whole years at a time.

    Parameters
    ----------
    values : ndarray, shape (T, n, P)
        With NaN gaps, which move with their years.
    years : ndarray, shape (T,)
        Ascending labels.
    luck : ndarray, shape (T,)
        Standard normal. Its order is the years' new one.
    persistence : float or None
        The lag-1 correlation to give the noise. None keeps that of each index: one for the zone's
        mean, and one for the cells' departures from it.

    Returns
    -------
    mean, sd : ndarray, shape (n, P)
        Each series' own, in its units.
    noise : ndarray, shape (T, n, P)
        In those SDs.
    """
    mean, _, _, residuals = fit_lines(values, years / 10)
    sd, order, steps = residual_sd(residuals), np.argsort(luck), np.diff(years)
    known, residuals = ~np.isnan(residuals), np.nan_to_num(residuals / sd)
    shared = residuals.sum(axis=1, keepdims=True) / known.sum(axis=1, keepdims=True).clip(1)
    noise = np.zeros(values.shape)
    for part in (shared, (residuals - shared) * known):
        lag = _lag_correlation(part, steps == 1) if persistence is None else persistence
        if persistence is None:
            part = innovations(part, lag, steps)
        # Residuals sum to zero, but noise does not: give their mean its sampling error back.
        part = part[order] + np.tensordot(luck, part, 1) / len(part)
        noise += persisting(part, lag, steps)
    return mean, sd, np.where(known[order], noise, np.nan)


def _lag_correlation(residuals: np.ndarray, follows: np.ndarray) -> np.ndarray:
    """Each index's, pooled over the series of `residuals` (T, m, P), less its bias about a line."""
    later, earlier = residuals[1:][follows], residuals[:-1][follows]
    squares = np.sum(later**2 + earlier**2, axis=(0, 1)) / 2
    if not follows.any():
        return squares
    found = np.sum(later * earlier, axis=(0, 1)) / squares.clip(np.finfo(float).tiny)
    return np.clip(found + (2 + 4 * found) / len(residuals), -MOST_PERSISTENT, MOST_PERSISTENT)


METHODS = ("model", "sen", "least_squares")
FDR = 0.05
_BAND_DRAWS = 500

# Each (method, P), under a name in parts, such as ("zone", "late", "rmse").
Scores = dict[tuple[str, ...], np.ndarray]


class Truth(NamedTuple):
    """What a round added to a zone's noise."""

    years: np.ndarray  # (T,)
    curves: np.ndarray  # (T, n, P) in the data's units
    sd: np.ndarray  # (n, P) of the noise
    area: np.ndarray  # (n,)
    knee: int | None
    groups: Mapping[str, np.ndarray] = MappingProxyType({})  # as a `Trial` has them

    def of_cells(self, cells: np.ndarray) -> "Truth":
        """The same for some of the cells."""
        groups = {name: each[:, cells] for name, each in self.groups.items()}
        return Truth(
            self.years, self.curves[:, cells], self.sd[cells], self.area[cells], self.knee, groups
        )


class _Series(NamedTuple):
    """Some series, each in SDs of its noise: the cells', or means of them."""

    values: np.ndarray  # (T, m, P)
    truth: np.ndarray  # (T, m, P)
    curves: np.ndarray  # (draw, m, P, L) the spline coefficients of the expected value


def _series(fit: ZoneFit, truth: Truth) -> dict[tuple[str, ...], _Series]:
    zone, posterior = fit.zone, fit.posterior
    shifts, offsets = expected_shifts(fit, _BAND_DRAWS)
    curves = posterior.pooled("curves", _BAND_DRAWS)
    curves = curves + (posterior.curve_mean - curves.mean(axis=0))
    curves = curves + (shifts[:, None] + offsets)[..., None]
    curves = curves * zone.scale[..., None] + zone.centre[..., None]
    true = np.where(zone.present, truth.curves[np.isin(truth.years, zone.years)], np.nan)
    cells = _Series(zone.values / truth.sd, true / truth.sd, curves / truth.sd[..., None])

    usual, known = known_mean(zone.values), ~np.isnan(zone.values)

    def means(groups: np.ndarray) -> _Series:
        """A year's mean is that of the anomalies which it has, so that gaps do not move it."""
        areas = truth.area[:, None] * (groups & zone.present)
        shares = areas / np.where(areas.any(axis=1), areas.sum(axis=1), np.nan)[:, None]
        total = partial(np.einsum, "knp,tnp...->tkp...", shares)
        present, sd = total(known), total(np.nan_to_num(truth.sd)[None])
        values = total(np.nan_to_num(zone.values - usual)) / np.where(present, present, np.nan)
        return _Series(
            values / sd,
            total(np.nan_to_num(true)) / sd,
            total(np.nan_to_num(curves)) / sd[..., None],
        )

    groups = {"zone": zone.present[None], **truth.groups}
    found: dict[tuple[str, ...], _Series] = {(): cells}
    found |= {(name,): means(each) for name, each in groups.items()}
    if ("thirds",) in found:
        found["east_west",] = _Series(*(np.diff(each, axis=1) for each in found["thirds",]))
    return found


def _estimates(
    fit: ZoneFit, series: _Series, start: int, end: int, units: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """Each method's trend, interval and p-value (4, method, m, P), and the truth (m, P).

    For cells, whose moments the posterior has, `units` (n, P) converts from the sampler's.
    """
    zone = fit.zone
    chosen = (zone.years >= start) & (zone.years <= end)
    values, years = series.values[chosen], zone.years[chosen]
    readings = zone.readings(start, end)
    ends = fit.settings.preset.definition == "ends"
    weights = zone.slope(readings[[0, -1]] if ends else readings)
    draws = series.curves @ weights
    if units is not None:
        draws = fit.posterior.trend_draws(np.broadcast_to(weights, series.curves.shape[1:])) * units
    mean = draws.mean(axis=0)
    p_values = sign_p_values(mean / draws.std(axis=0), np.mean(draws > 0, axis=0))
    sen = np.moveaxis(sen_slopes(np.moveaxis(values, 0, -1), years), -1, 0)[[0, 1, 2, 4]]
    found = np.stack([[mean, *interval(draws), p_values], sen, least_squares(values, years)], 1)
    apart = (years - years.mean()) / 10
    rise = series.truth[chosen] - series.truth[chosen][0]
    return found, np.tensordot(apart, rise, 1) / (apart @ apart)


def _curve_coverage(series: _Series, basis: np.ndarray) -> np.ndarray:
    """The share (P,) of years and series in which the model's band holds the true curve."""
    coefficients, inside = series.curves.reshape(-1, basis.shape[1]), []
    for row, true in zip(basis, series.truth, strict=True):
        low, high = interval((coefficients @ row).reshape(series.curves.shape[:-1]))
        inside.append(np.where(np.isnan(true), np.nan, (low <= true) & (true <= high)))
    return known_mean(np.array(inside), axis=(0, 1))


def score_zone(fit: ZoneFit, truth: Truth) -> tuple[Scores, np.ndarray]:
    """The means over a zone's series, and what `discoveries` needs of its cells."""
    zone, scores, tests = fit.zone, Scores(), np.empty(0)
    first, last = zone.years[[0, -1]]
    periods: dict[tuple[str, ...], tuple[int, int]] = {(): (first, last)}
    if truth.knee is not None:
        periods |= {("early",): (first, truth.knee), ("late",): (truth.knee, last)}
    for where, series in _series(fit, truth).items():
        units = None if where else zone.scale / truth.sd
        for when, years in periods.items():
            (trend, lower, upper, p_values), true = _estimates(fit, series, *years, units)
            each = {
                "coverage": np.where(np.isnan(trend), np.nan, (lower <= true) & (true <= upper)),
                "rmse": (trend - true) ** 2,
                "bias": trend - true,
                "width": upper - lower,
                "truth": true + 0 * trend,
            }
            scores |= {(*where, *when, name): known_mean(x, 1) for name, x in each.items()}
            if not where and not when:
                tests = np.stack(np.broadcast_arrays(np.sign(trend), p_values, np.sign(true)))
        held = np.full((len(METHODS), series.truth.shape[2]), np.nan)
        held[0] = _curve_coverage(series, zone.regressors)
        scores[*where, "curve_coverage"] = held
    return scores, tests


def discoveries(tests: np.ndarray) -> np.ndarray:
    """The false discovery rate and the power (2, method, P) of maps by Benjamini-Hochberg.

    `tests` (3, method, n, P) holds the trend's sign, its p-value and the true sign. A discovery is
    false if the true trend is zero or has the other sign.
    """
    signs, p_values, true = tests
    p_values = np.where(np.isnan(true), np.nan, np.nan_to_num(p_values, nan=1.0))
    found = discovered(p_values.swapaxes(1, 2), FDR).swapaxes(1, 2)
    right = np.sum(found & (signs == true) & (true != 0), axis=1)
    count, real = found.sum(axis=1), np.sum(np.abs(true) > 0, axis=1)
    return np.array([(count - right) / count.clip(1), right / np.where(real, real, np.nan)])


# A round's own Monte Carlo error averages out over the rounds, so its chains can be short.
SAMPLING: dict[str, dict[str, Any]] = {
    "trends": {"chains": 1, "draws": 120, "warmup": 40},
    "all": {"chains": 2, "draws": 250, "warmup": 80},
}
_LONG_NAMES = {
    "coverage": "share of 95% intervals that hold the true trend",
    "rmse": "root mean square error of the trend",
    "bias": "mean error of the trend",
    "width": "mean width of the trend's 95% interval",
    "curve_coverage": "share of years in which the 95% band holds the true curve",
    "truth": "mean of the true trend",
}
_PREFIXES = {
    "zone": "of the zone's mean",
    "early": "before the knee",
    "late": "after the knee",
    "thirds": "of the means of the zone's western and eastern third",
    "east_west": "of the eastern third's mean less the western's",
    "lone": "of the series with a trend of its own",
}


class _Source(NamedTuple):
    """A zone's data, cut to the years and cells that a fit would use."""

    rows: np.ndarray  # places on the input's time axis, by year
    cells: np.ndarray  # mask of the zone's candidate cells
    values: np.ndarray  # (T, n, P)
    around: np.ndarray  # mask of the candidates for its halo
    beyond: np.ndarray  # (T, m, P) their values


def _sources(plan: Plan) -> Iterator[tuple[str, _Source]]:
    layout = plan.cube.layout
    for label, block in plan.blocks.items():
        about = layout.years, layout.indexes, plan.settings, layout.where(0, label)
        values, status, *_ = screen(np.asarray(block[0]), *about)
        if (cells := status == Status.FITTED).any():
            rows = np.argsort(layout.years)
            rows = rows[~np.isnan(values[rows][:, cells]).all(axis=(1, 2))]
            beyond = np.asarray(plan.halos[label][1][0])
            beyond, status, *_ = fittable(beyond, *about) if beyond.size else (beyond, status[:0])
            around = status == Status.FITTED
            yield (
                label,
                _Source(rows, cells, values[rows][:, cells], around, beyond[rows][:, around]),
            )


def _make_round(
    plan: Plan, sources: dict[str, _Source], number: int, case: str, size: float, lag: float | None
) -> tuple[dict[str, np.ndarray], dict[str, Truth]]:
    """One round's synthetic blocks, as `Plan.blocks` has them, and their truths."""
    layout, rng = plan.cube.layout, stream(plan.settings.seed, "", "shuffle", number)
    # One order of years and one pattern serve all zones, so that maps keep their dependence.
    luck, pattern_seed = rng.standard_normal(np.ptp(layout.years) + 1), rng.integers(2**63)
    everything = {z: np.append(cells, plan.halos[z][0]) for z, cells in plan.zoning.cells.items()}
    shapes = {z: (1, layout.years.size, c.size, len(layout.indexes)) for z, c in everything.items()}
    blocks, truths = {label: np.full(shape, np.nan) for label, shape in shapes.items()}, {}
    for label, (rows, inside, values, around, beyond) in sources.items():
        cells, values = np.append(inside, around), np.hstack([values, beyond])
        years, places = layout.years[rows], everything[label][cells]
        scored = np.arange(places.size) < inside.sum()
        mean, sd, noise = shuffled_noise(values, years, luck[years - layout.years.min()], lag)
        points = coordinates(layout.lat[places], layout.lon[places], "km")
        pattern = smooth_pattern(np.random.default_rng(pattern_seed), points, sd.shape[1])
        own = stream(plan.settings.seed, label, "trial", number)
        east = coordinates(layout.lat[places], layout.lon[places], "degrees")[:, 0]
        trial = make_trial(own, case, years, pattern, east, ~np.isnan(mean) & scored[:, None])
        curves = mean + sd * size * trial.curves
        blocks[label][0][np.ix_(rows, cells)] = curves + sd * noise
        truth = Truth(years, curves, sd, layout.area[places], trial.knee, trial.groups)
        truths[label] = truth.of_cells(scored)
    return blocks, truths


def _check(plan: Plan, case: str, size: Any, persistence: Any) -> None:
    check_choice("case", case, CASES)
    if not (isinstance(size, Real) and np.isfinite(float(size))):
        raise ValueError(f"size must be a finite multiple of the case's trends, not {size!r}.")
    if persistence is not None and not (
        isinstance(persistence, Real) and abs(float(persistence)) < 1
    ):
        raise ValueError(
            f"persistence must be a correlation between -1 and 1, or None to keep the data's own, "
            f"not {persistence!r}."
        )
    if (layout := plan.cube.layout).n_members > 1:
        raise ValueError(
            f"The input has the extra dimensions {layout.extra_sizes}, and validate takes the "
            f"noise of one member. Choose it first, as in ds.isel({layout.extra_dims[0]}=0)."
        )


def validate(
    plan: Plan, rounds: int, case: str, size: float, persistence: float | None, progress: Any
) -> xr.Dataset:
    """Score the model and its rivals over (method, index, zone)."""
    _check(plan, case, size, persistence)
    rounds, sources = check_count("rounds", rounds, 1), dict(_sources(plan))
    if not sources:
        raise ValueError(
            "No cell in the zones can be fitted. ds.mstp.fit() with the same options says why."
        )
    scores: dict[str, list[Scores]] = {label: [] for label in sources}
    maps, failures = [], Counter[str]()
    # Added trends cross zero, and each round should get the model that the input would.
    mostly_zero = {label: near_zero(source.values) for label, source in sources.items()}
    show = monitor.interactive() if progress is None else progress
    for number in tqdm(range(rounds), "Validating", unit="round", disable=not show):
        blocks, truths = _make_round(plan, sources, number, case, size, persistence)
        settings = replace(plan.settings, seed=plan.settings.seed + number)
        if settings.preset.by_series:  # shuffling scatters a short record, screened already
            settings = replace(settings, min_coverage=0.01)
        contents = Contents.of(plan, settings, blocks=blocks, mostly_zero=mostly_zero)
        outcomes = graph.run(contents.outcomes, contents.chains, False)
        tests = []
        for label, outcome in zip(plan.zoning.labels, outcomes, strict=True):
            if outcome.posterior is not None:
                fit = ZoneFit(label, outcome.zone, outcome.posterior, settings)
                truth = truths[label].of_cells(outcome.fitted[sources[label].cells])
                found, test = score_zone(fit, truth)
                scores[label].append(found)
                tests.append(test)
            elif label in sources:
                failures[f"zone {label} ({outcome.error or 'no cell could be fitted'})"] += 1
        if tests:
            maps.append(discoveries(np.concatenate(tests, axis=2)))
    lost = "; ".join(f"{count} of {where}" for where, count in failures.items())
    if not maps:
        raise RuntimeError(f"Every round failed: {lost}.")
    if lost:
        notify(f"Some rounds failed and are left out of the scores: {lost}.")
    result = _label(plan, {label: rows for label, rows in scores.items() if rows}, np.array(maps))
    cells = [sources[label].cells.sum() for label in result["zone"].values]
    result["n_cells"] = "zone", cells, {"long_name": "cells scored"}
    series = [
        np.sum(~np.isnan(sources[z].values).all(axis=0), axis=0) for z in result["zone"].values
    ]
    result["n_series"] = ("index", "zone"), np.transpose(series), {"long_name": "series scored"}
    lag = "the data's own" if persistence is None else float(persistence)
    return result.assign_attrs(rounds=rounds, case=case, size=float(size), persistence=lag)


def _label(plan: Plan, scores: dict[str, list[Scores]], maps: np.ndarray) -> xr.Dataset:
    """Average over the rounds, and label."""
    layout = plan.cube.layout
    coords = {"method": np.array(METHODS, object), "zone": np.array(list(scores), object)}

    def variable(values: Any, dims: tuple[str, ...], text: str, units: str) -> xr.DataArray:
        own = {dim: coords[dim] for dim in dims if dim in coords}
        return layout.label(values, dims, attrs={"long_name": text, "units": units}, coords=own)

    variables = {}
    for key in next(iter(scores.values()))[0]:
        *prefixes, name = key
        means = np.stack(
            [known_mean(np.array([row[key] for row in rows])) for rows in scores.values()], -1
        )
        text = ", ".join([_LONG_NAMES[name], *(_PREFIXES[prefix] for prefix in prefixes)])
        text += "" if "coverage" in name else ", in SDs of the noise a decade"
        values = np.sqrt(means) if name == "rmse" else means
        variables["_".join(key)] = variable(values, ("method", "index", "zone"), text, "1")
    for values, name, text in zip(
        known_mean(maps),
        ("false_discovery_rate", "power"),
        ("share of discoveries that are false", "share of true trends that are discovered"),
        strict=True,
    ):
        variables[name] = variable(values, ("method", "index"), f"{text}, at fdr={FDR}", "1")
    s = plan.settings
    how = f"validation with preset={s.preset.name}, model={s.model}, seed={s.seed}"
    title = "Synthetic trends recovered from the input's own shuffled years"
    return labelling.dataset(variables, layout, title, how=how)
