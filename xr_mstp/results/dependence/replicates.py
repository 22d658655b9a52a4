"""Posterior predictive fields, compound events, and the check of extremal dependence."""

import zlib
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from xr_mstp import labelling
from xr_mstp.arguments import check_count
from xr_mstp.inputs.axes.layout import named_coords
from xr_mstp.model import spans
from xr_mstp.results.core.contents import Arrays, Contents, Output, ZoneFit
from xr_mstp.results.core.periods import Moments, check_series
from xr_mstp.results.core.result import Result, along_zones, on_grid
from xr_mstp.results.core.selection import read_levels
from xr_mstp.results.dependence import process
from xr_mstp.results.extremes.margins import Margin, Rule
from xr_mstp.results.extremes.options import Rules, read_rules, with_tails
from xr_mstp.sampler.chain import replicate
from xr_mstp.sampler.posterior import interval
from xr_mstp.stats import dependence
from xr_mstp.stats.resampling import stream
from xr_mstp.stats.slopes import known_mean

# Fields of one posterior draw share a spatial factor, which costs more than they do.
_FIELDS_PER_DRAW = 10
_CHECKED_CELLS = 200
_MAX_RELATIVE_ERROR = 0.1
_KINDS = {
    "observed": "in the data",
    "replicated": "in replicated data, on average",
    "lower": "that 2.5% of replicated data fall below",
    "upper": "that 2.5% of replicated data exceed",
}


def _fields(
    fit: ZoneFit,
    clock: np.ndarray,
    rules: Mapping[int, Rule],
    samples: int,
    seed: int,
    extrapolate: bool = False,
) -> Iterator[tuple[int, np.ndarray]]:
    """Posterior draws, and for each the fields (clock, n, rules) of the indexes with `rules`."""
    fit.in_record(fit.zone.basis(clock))
    # Keyed by the data too, so that the members of an ensemble get independent weather.
    rng = stream(
        seed, fit.label, "predictive", zlib.crc32(np.nan_to_num(fit.zone.values).tobytes())
    )
    draws = rng.permutation(np.arange(samples) * fit.posterior.df[..., 0].size // samples)
    to_values = {
        i: Margin(fit, i, rule, extrapolate).transform(draws, clock) for i, rule in rules.items()
    }
    for draw, noise in zip(
        draws,
        replicate(fit.family, rng, fit.posterior, fit.geometry(), clock.size, draws),
        strict=True,
    ):
        yield draw, np.stack([each(noise[..., i], draw) for i, each in to_values.items()], axis=-1)


def _sampling(contents: Contents, samples: int, seed: int | None) -> tuple[int, int]:
    seed = contents.settings.seed if seed is None else check_count("seed", seed, 0)
    return check_count("samples", samples, 1), seed


def _predictive(fit: ZoneFit, when: Moments, rules: Rules, samples: int, seed: int) -> Arrays:
    clock = when.readings(fit.zone, fit.settings.preset, list(range(len(rules))))
    fields = _fields(fit, clock, dict(enumerate(rules)), samples, seed, when.extrapolate)
    return {"fields": np.array([field.swapaxes(1, 2).astype(np.float32) for _, field in fields])}


def predictive(
    contents: Contents, when: Moments, rules: Rules, samples: int, seed: int | None
) -> xr.Dataset:
    """One variable for each index, over (sample, [year or at,] *grid)."""
    layout, (samples, seed) = contents.layout, _sampling(contents, samples, seed)
    check_series(contents, when.readings, [list(range(len(rules)))], when.extrapolate)
    output = contents.output("", "", sample=samples, when=when.size)
    fields = Result(
        partial(_predictive, when=when, rules=rules, samples=samples, seed=seed),
        on_grid(contents),
        {"fields": replace(output, dtype=np.float32)},
    ).of(contents)["fields"]
    variables = {}
    for name, units in zip(layout.indexes, layout.units, strict=True):
        variables[name] = fields.sel(index=name, drop=True).drop_attrs(deep=False)
        variables[name].attrs = {"long_name": f"synthetic {name} from the posterior predictive"}
        variables[name].attrs |= labelling.units_attrs([units])
    result = contents.dataset(variables, "Synthetic fields from the posterior predictive")
    result = result.assign_coords(named_coords(sample=np.arange(samples))).assign_attrs(
        synthetic="true"
    )
    return when.label(result)


def _compound(
    fit: ZoneFit, rules: dict[int, Rule], share: float, when: Moments, samples: int, seed: int
) -> Arrays:
    levels, area = fit.fields["levels"], fit.fields["area"]
    levels, clock = (
        np.array([r.kind.beside(levels[i], fit.zone.values[..., i]) for i, r in rules.items()]).T,
        when.readings(fit.zone, fit.settings.preset, list(rules)),
    )
    # Only cells count that have every level, and every series at that moment.
    known = spans.reached(fit.zone, fit.settings.preset, clock, when.extrapolate)[..., list(rules)]
    known = known & ~np.isnan(levels)
    area = (area * known.all(axis=-1))[:, None]
    reached = ~np.isnan(fit.zone.basis(clock)[:, 0]) & area.any(axis=(1, 2))
    draws = max(2, -(-samples // _FIELDS_PER_DRAW))
    signs = np.array([rule.sign for rule in rules.values()])
    places, rates = [], []
    repeated = np.repeat(clock, _FIELDS_PER_DRAW)
    for draw, field in _fields(fit, repeated, rules, draws, seed, when.extrapolate):
        passed = (signs * field > signs * levels).all(axis=-1).reshape(clock.size, -1, len(levels))
        covered = np.sum(passed * area, axis=-1)
        places.append(draw)
        rates.append(np.mean(covered >= (share - 1e-12) * area.sum(axis=-1), axis=1))
    chance, error = np.mean(rates, axis=0), np.std(rates, axis=0, ddof=1) / np.sqrt(draws)
    # Draws that are near in a chain are alike, and more samples cannot make up for that.
    with_chains = process.batch_error(np.array(rates)[np.argsort(places, kind="stable")])
    if np.any(reached & (with_chains > np.maximum(2 * error, _MAX_RELATIVE_ERROR * chance))):
        process.warn_of_short_chains("this chance", f"{_MAX_RELATIVE_ERROR:.0%} of it")
    return {
        "probability": np.where(reached, chance, np.nan),
        "mc_error": np.where(reached, np.maximum(error, with_chains), np.nan),
    }


def compound_probability(
    contents: Contents,
    level: Any,
    share: float,
    when: Moments,
    rules: Rules,
    samples: int,
    seed: int | None,
) -> xr.Dataset:
    """The chance of the event, and its Monte Carlo error, over ([year or at,] zone)."""
    if not (isinstance(share, Real) and 0 < share <= 1):
        raise ValueError(f"share must be above 0 and at most 1, such as 0.25, not {share!r}.")
    layout = contents.layout
    levels, named = read_levels(layout, level)
    used = {i: rule for i, rule in enumerate(with_tails(contents, rules, named)) if named[i]}
    event = " and ".join(f"{r.name} {'above' if r.sign > 0 else 'below'}" for r in used.values())
    event += f" threshold in at least {share:.0%} of the zone's area"
    check_series(contents, when.readings, [list(used)], when.extrapolate)
    sizes = {"when": when.size}
    chance = f"yearly chance of {event}"
    outputs = {
        "probability": Output(sizes, {"long_name": chance, "units": "1"}),
        "mc_error": Output(
            sizes, {"long_name": f"Monte Carlo error of the {chance}", "units": "1"}
        ),
    }
    samples, seed = _sampling(contents, samples, seed)
    variables = Result(
        partial(_compound, rules=used, share=share, when=when, samples=samples, seed=seed),
        along_zones(contents),
        outputs,
        fields={"levels": levels, "area": layout.area[None]},
    ).of(contents)
    result = contents.dataset(variables, "Chance of a compound event")
    return when.label(result)


def _check(
    fit: ZoneFit,
    distances: np.ndarray,
    tolerance: float,
    periods: np.ndarray | None,
    rules: Rules,
    samples: int,
    seed: int,
) -> Arrays:
    zone = fit.zone
    if zone.controls.size:  # like the data, a replicate has each year's own controls
        fit = replace(fit, zone=replace(zone, given=zone.controls))
    points, gaps = zone.points(fit.settings.preset.metric), np.isnan(zone.values)
    # Pairs grow as n², and a few hundred cells pin their mean down.
    cells = np.unique(np.arange(_CHECKED_CELLS) * len(points) // _CHECKED_CELLS)
    fields = [zone.values[:, cells]] + [
        np.where(gaps, np.nan, field)[:, cells]
        for _, field in _fields(fit, zone.clock, dict(enumerate(rules)), samples, seed)
    ]
    batches = np.array_split(np.array(fields), 1 + len(fields) // 20)

    def cross(batch: np.ndarray, period: float | None) -> np.ndarray:
        return known_mean(dependence.chi_cross(batch, period), -1)

    def spatial(batch: np.ndarray, period: float | None) -> np.ndarray:
        return dependence.chi_spatial(batch, points[cells], distances, tolerance, period=period)

    result: dict[str, np.ndarray] = {}
    for name, estimate in (("cross", cross), ("spatial", spatial)):
        found = [
            np.concatenate([estimate(batch, period) for batch in batches])
            for period in ([None] if periods is None else periods)
        ]
        observed, *rest = found[0] if periods is None else np.stack(found, axis=1)
        values = observed, np.mean(rest, axis=0), *interval(np.array(rest))
        result |= {f"{name}_{kind}": value for kind, value in zip(_KINDS, values, strict=True)}
    return result


def check_dependence(
    contents: Contents,
    distance: ArrayLike | None,
    period: ArrayLike | None,
    samples: int,
    seed: int | None,
) -> xr.Dataset:
    """The empirical chi of the data and of replicates, between indexes and between cells."""
    layout, metric = contents.layout, contents.settings.preset.metric
    distances, usual = (
        labelling.distance_coordinate(each, layout, contents.zoning, metric)
        for each in (distance, None)
    )
    count, periods = len(layout.indexes), labelling.counted_periods(period, layout)
    leading = {dim: each.size for dim, each in periods.items()} | {"index": count}
    method = "empirical" if periods else "F-madogram"
    between = {"cross": "indexes", "spatial": "cells"}
    axes = {"cross": {"other_index": count}, "spatial": {"distance": distances.size}}
    outputs = {
        f"{name}_{kind}": Output(
            leading | sizes,
            {"long_name": f"{method} chi between {between[name]} {text}", "units": "1"},
        )
        for name, sizes in axes.items()
        for kind, text in _KINDS.items()
    }
    # Ranks are all that count. Of pooled runs, the process and the data are both of their mean.
    rules = read_rules(replace(contents, pool=None), None, "process", None, None)
    samples, seed = _sampling(contents, samples, seed)
    cells = min(_CHECKED_CELLS, max(map(len, contents.zoning.cells.values())))
    check_count("samples", samples, 1, bytes_each=2 * 8 * layout.years.size * cells * count)
    of_zone = partial(
        _check,
        distances=distances.values,
        tolerance=usual.values[0] / 2,
        periods=periods["period"].values if periods else None,
        rules=rules,
        samples=samples,
        seed=seed,
    )
    variables = Result(of_zone, along_zones(contents), outputs).of(contents)
    title = "Posterior predictive check of extremal dependence"
    return contents.dataset(variables, title).assign_coords(periods | {"distance": distances})
