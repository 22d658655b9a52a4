"""How far a fit's trends can be trusted, found by adding known ones to the input's own noise."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from tqdm.auto import tqdm

from xr_mstp import labelling
from xr_mstp.arguments import check_choice, check_count
from xr_mstp.inputs.screening import Status
from xr_mstp.inputs.steps import screen
from xr_mstp.model.distance import coordinates
from xr_mstp.model.near_zero import near_zero
from xr_mstp.results.core import alerts
from xr_mstp.results.core.contents import Contents, ZoneFit
from xr_mstp.running import graph, monitor
from xr_mstp.running.planning import Plan
from xr_mstp.sampler.chain import stream
from xr_mstp.stats.lines import known_mean
from xr_mstp.studies import scoring, trials
from xr_mstp.studies.scoring import FDR, METHODS, Truth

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


def _sources(plan: Plan) -> Iterator[tuple[str, _Source]]:
    layout = plan.cube.layout
    for label, block in plan.blocks.items():
        values, where = np.asarray(block[0]), layout.where(0, label)
        values, status, *_ = screen(values, layout.years, layout.indexes, plan.settings, where)
        if (cells := status == Status.FITTED).any():
            rows = np.argsort(layout.years)
            rows = rows[~np.isnan(values[rows][:, cells]).all(axis=(1, 2))]
            yield label, _Source(rows, cells, values[rows][:, cells])


def _make_round(
    plan: Plan, sources: dict[str, _Source], number: int, case: str, size: float, lag: float | None
) -> tuple[dict[str, np.ndarray], dict[str, Truth]]:
    """One round's synthetic blocks, as `Plan.blocks` has them, and their truths."""
    layout, rng = plan.cube.layout, stream(plan.settings.seed, "", number, 0, 1)
    # One order of years and one pattern serve all zones, so that maps keep their dependence.
    luck, pattern_seed = rng.standard_normal(np.ptp(layout.years) + 1), rng.integers(2**63)
    blocks = {label: np.full(block.shape, np.nan) for label, block in plan.blocks.items()}
    truths = {}
    for label, (rows, cells, values) in sources.items():
        years, places = layout.years[rows], plan.zoning.cells[label][cells]
        mean, sd, noise = trials.shuffled_noise(
            values, years, luck[years - layout.years.min()], lag
        )
        points = coordinates(layout.lat[places], layout.lon[places], "km")
        pattern = trials.smooth_pattern(np.random.default_rng(pattern_seed), points, sd.shape[1])
        own = stream(plan.settings.seed, label, number, 0, 0)
        east = coordinates(layout.lat[places], layout.lon[places], "degrees")[:, 0]
        trial = trials.make_trial(own, case, years, pattern, east, ~np.isnan(mean))
        curves = mean + sd * size * trial.curves
        blocks[label][0][np.ix_(rows, cells)] = curves + sd * noise
        truths[label] = Truth(years, curves, sd, layout.area[places], trial.knee, trial.groups)
    return blocks, truths


def _check(plan: Plan, case: str, size: Any, persistence: Any) -> None:
    check_choice("case", case, trials.CASES)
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
    scores: dict[str, list[scoring.Scores]] = {label: [] for label in sources}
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
                found, test = scoring.score_zone(fit, truth)
                scores[label].append(found)
                tests.append(test)
            elif label in sources:
                failures[f"zone {label} ({outcome.error or 'no cell could be fitted'})"] += 1
        if tests:
            maps.append(scoring.discoveries(np.concatenate(tests, axis=2)))
    lost = "; ".join(f"{count} of {where}" for where, count in failures.items())
    if not maps:
        raise RuntimeError(f"Every round failed: {lost}.")
    if lost:
        alerts.tell(f"Some rounds failed and are left out of the scores: {lost}.")
    result = _label(plan, {label: rows for label, rows in scores.items() if rows}, np.array(maps))
    cells = [sources[label].cells.sum() for label in result["zone"].values]
    result["n_cells"] = "zone", cells, {"long_name": "cells scored"}
    series = [
        np.sum(~np.isnan(sources[z].values).all(axis=0), axis=0) for z in result["zone"].values
    ]
    result["n_series"] = ("index", "zone"), np.transpose(series), {"long_name": "series scored"}
    lag = "the data's own" if persistence is None else float(persistence)
    return result.assign_attrs(rounds=rounds, case=case, size=float(size), persistence=lag)


def _label(plan: Plan, scores: dict[str, list[scoring.Scores]], maps: np.ndarray) -> xr.Dataset:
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
