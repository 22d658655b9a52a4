"""The methods of one fit, as prose for a paper.

Every statement is read from the fit's settings and outcomes, never from its preset's name, since a
user can change any prior and keep the name. What the data decided is read from the `steps` that the
chains recorded. This file goes from the data to the draws, and `intervals.py` from there on.
"""

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np

from xr_mstp.inputs import screening
from xr_mstp.inputs.regions import halos
from xr_mstp.inputs.regions.polygons import rings, shipped
from xr_mstp.inputs.regions.zones import assign_zones
from xr_mstp.inputs.screening import Status
from xr_mstp.model import degenerate
from xr_mstp.model.settings import PAPER, PRESETS, Preset, Settings
from xr_mstp.model.zone import Zone
from xr_mstp.results import checks
from xr_mstp.results.core.contents import Contents, ZoneFit
from xr_mstp.results.reporting.intervals import extremes, trends
from xr_mstp.results.reporting.phrases import (
    Fitted,
    counted,
    in_some,
    listed,
    named,
    percent,
    some_of,
    span,
)
from xr_mstp.sampler.convergence import LIMITS, Errors
from xr_mstp.sampler.posterior import MAX_RHAT, MIN_ESS
from xr_mstp.sampler.recording import StepName
from xr_mstp.stats.slopes import known_mean
from xr_mstp.version import __version__

# By the words with which the text cites them; only those cited are listed.
_REFERENCES = {
    "GHCNDEX (Donat et al. 2013)": (
        "Donat, M. G., Alexander, L. V., Yang, H., Durre, I., Vose, R. and Caesar, J. (2013). "
        "Global land-based datasets for monitoring climatic extremes. Bulletin of the American "
        "Meteorological Society 94(7), 997–1006. doi:10.1175/BAMS-D-12-00109.1"
    ),
    "Hazra, Reich and Staicu": (
        "Hazra, A., Reich, B. J. and Staicu, A.-M. A multivariate spatial skew-t process for joint "
        "modeling of extreme precipitation indexes."
    ),
    "Iturbide et al. 2020": (
        "Iturbide, M. et al. (2020). An update of IPCC climate reference regions for "
        "subcontinental analysis of climate model data: definition and aggregated datasets. Earth "
        "System Science Data 12(4), 2959–2970. doi:10.5194/essd-12-2959-2020"
    ),
    "Karl and Koss 1984": (
        "Karl, T. R. and Koss, W. J. (1984). Regional and national monthly, seasonal, and annual "
        "temperature weighted by area, 1895–1983. Historical Climatology Series 4-3, National "
        "Climatic Data Center, Asheville."
    ),
    "Vecchia 1988": (
        "Vecchia, A. V. (1988). Estimation and model identification for continuous spatial "
        "processes. Journal of the Royal Statistical Society B 50(2), 297–312."
    ),
    "Vehtari et al. 2021": (
        "Vehtari, A., Gelman, A., Simpson, D., Carpenter, B. and Bürkner, P.-C. (2021). "
        "Rank-normalization, folding, and localization: an improved R-hat for assessing "
        "convergence of MCMC. Bayesian Analysis 16(2), 667–718. doi:10.1214/20-BA1221"
    ),
}
_SHIPPED = {
    "karl_koss": "the nine US climate regions (Karl and Koss 1984)",
    "ar6": "the IPCC's AR6 land regions (Iturbide et al. 2020)",
    "us_states": "the US states",
}


def describe(contents: Contents) -> str:
    """A line of sentences for each topic, and then the references, for a computed fit."""
    fitted = [
        ZoneFit(contents.where(*key), each.zone, each.posterior, contents.settings)
        for key, each in zip(contents.keys, contents.outcomes, strict=True)
        if each.zone is not None and each.posterior is not None
    ]
    if not fitted:
        raise ValueError("No zone was fitted, so there is nothing to describe. Print the fit.")
    topics = [topic(contents, fitted) for topic in (_data, _model, _sampling, trends)]
    topics += [checks.sentences(contents), extremes(contents, fitted)]
    text = "\n".join(" ".join(sentences) for sentences in topics)
    cited = (reference for words, reference in _REFERENCES.items() if words in text)
    return f"{text}\n\nReferences\n" + "\n".join(cited)


# The data


def _data(contents: Contents, fitted: Fitted) -> Iterator[str]:
    layout, zones = contents.layout, [fit.zone for fit in fitted]
    kind, members = "station" if layout.grid.stations else "grid cell", layout.n_members
    statuses = np.concatenate([each.status for each in contents.outcomes]).reshape(members, -1)
    used = (statuses == Status.FITTED).any(axis=0)
    records = {(zone.years[0], zone.years[-1]) for zone in zones}
    years = f"{min(records)[0]} to {max(last for _, last in records)}"
    where = "" if layout.grid.placeless else f" at {counted(used.sum(), kind)}"
    yield (
        f"We estimated trends in yearly {listed(layout.indexes)}{where}, "
        f"from {years}{'' if len(records) == 1 else ' or the part of it that each zone has'}."
    )
    if "synthetic" in layout.attrs:
        yield "The data are synthetic, not observations."
    if credit := layout.attrs.get("credit"):
        yield f"Their source is {credit.rstrip('.')}."
    if copies := np.sum(contents.zoning.source != np.arange(layout.lat.size)):
        yield f"Copies of a record at the same place ({copies:,} in all) were not fitted again."
    settings, unfit = contents.settings, (Status.TOO_FEW_YEARS, Status.CONSTANT)
    needed = f"{settings.enough_years} years or " * bool(settings.enough_years)
    needed += percent(settings.min_coverage)
    series = [each.series_status for each in contents.outcomes if each.series_status is not None]
    if lost := sum(np.isin(each, unfit).sum() for each in series):
        yield (
            f"We fitted {sum(zone.present.sum() for zone in zones):,} series and left out {lost:,} "
            f"that were nearly constant (one value in {percent(screening.NEARLY_CONSTANT)} of "
            f"their years) or too short; a series needed {needed} of its index's record in the "
            "zone."
        )
    elif lost := np.sum(np.isin(statuses, unfit).any(0) & ~used):
        yield (
            f"We left out {counted(lost, 'further ' + kind)} for a constant series or too few "
            f"years; a series needed {needed} of its zone's record."
        )
    if not layout.grid.placeless:
        yield _zones(contents, kind)
        yield from _halos(settings, fitted, kind)
    if pool := contents.pool:
        yield (
            f"We pooled {counted(len(pool.labels), 'run')} ({pool.dim}): the curves were fitted "
            "to their mean, weighing each year by its number of runs, and the residuals of all "
            "runs gave the return levels."
        )
    if members > 1:
        yield f"Each of the {members} members ({', '.join(layout.extra_dims)}) was fitted apart."
    yield from _gaps(settings.preset, fitted)
    if settings.preset.standardize:
        bent = settings.preset.scale_about_curve and settings.curve != "line"
        yield (
            "Each series was standardised by its mean and its standard deviation (SD) about a "
            f"least-squares {'curve' if bent else 'line'}, both taken as known, and results were "
            "converted back."
        )
        if any(np.any(abs(z.centre - known_mean(z.values)) > 1e-6 * z.scale) for z in zones):
            yield "For that mean and SD alone, gaps were filled by regression."
    if (blur := _recorded(fitted, "blur")).any():
        yield (
            f"Because places repeated each other, fixed noise of {percent(blur.max())} of an SD "
            f"was added to {_where_marked(contents, fitted, blur)}."
        )


def _recorded(fitted: Fitted, step: StepName) -> np.ndarray:
    """The numbers (zone, P) that the chains recorded for a `step`; 0 where it was not taken."""
    nowhere = np.zeros(fitted[0].zone.present.shape[1])
    return np.array([fit.posterior.steps.get(step, nowhere) for fit in fitted])


def _where_marked(contents: Contents, fitted: Fitted, marks: Any) -> str:
    """Name the indexes with `marks` (zone, P), each with its zones unless that is all of them."""
    return listed(
        [
            name + in_some([fit for fit, mark in zip(fitted, own, strict=True) if mark], fitted)
            for name, own in zip(contents.layout.indexes, np.transpose(marks), strict=True)
            if own.any()
        ]
    )


def _taking(fitted: Fitted, step: StepName) -> Fitted:
    return [fit for fit in fitted if step in fit.posterior.steps]


def _zones(contents: Contents, kind: str) -> str:
    count, zoning = len(contents.zones), contents.zoning
    source = ""
    for stem, words in _SHIPPED.items():
        known = {region.label: region.polygon for region in shipped(stem)}
        if all(z in known and _same(zoning.outlines[z], rings(known[z])) for z in contents.zones):
            source = f", taken from {words}"
    if count == 1:
        return f"The data formed one zone{source and f', {contents.zones[0]}'}{source}."
    if all(label.startswith("Z") for label in zoning.labels):
        auto = assign_zones(contents.layout, "auto").cells
        if all(np.isin(cells, auto.get(z, ())).all() for z, cells in zoning.cells.items()):
            source = ", made compact by clustering the coordinates"
    return f"The {kind}s were divided into {count} zones{source}, and fitted separately."


def _same(first: list[np.ndarray], second: list[np.ndarray]) -> bool:
    return len(first) == len(second) and all(map(np.array_equal, first, second))


def _halos(settings: Settings, fitted: Fitted, kind: str) -> Iterator[str]:
    if not (haloed := [fit for fit in fitted if fit.zone.halo_cells]):
        return
    which = f"Each of {some_of(haloed, fitted)}" if len(haloed) > 1 else "Z" + named(haloed)[1:]
    yield (
        f"{'Each zone' if len(haloed) == len(fitted) > 1 else which} was fitted together with "
        f"{span(fit.zone.halo_cells for fit in haloed)} {kind}s of the neighbouring zones (its "
        f"halo), spread over the {span(round(fit.zone.halo_km) for fit in haloed)} km beyond its "
        "border, and reports only its own."
    )
    if settings.halo is None:
        yield (
            "That reach was where the correlation of detrended series across the border fell to "
            f"{halos.FADED:g}, but at least two rows of {kind}s and at most "
            f"{halos.FARTHEST:,.0f} km."
        )


def _missing(zone: Zone, preset: Preset) -> np.ndarray:
    """Which values are gaps, of those in the series and years that the model counts."""
    missing = np.isnan(zone.values)
    skipped = missing.all(axis=1, keepdims=True) & preset.by_series
    return missing[zone.present & ~skipped]


def _gaps(preset: Preset, fitted: Fitted) -> Iterator[str]:
    missing = np.concatenate([_missing(fit.zone, preset) for fit in fitted])
    if gaps := missing.sum():
        yield (
            f"Gaps ({counted(gaps, 'value')}, or {100 * missing.mean():.2g}%) were treated as "
            "unknowns of the model."
        )
    if any(_skips_years(fit.zone, preset) for fit in fitted):
        lacking = "an index had no value" if preset.by_series else "there were no data"
        yield f"Years in which {lacking} anywhere in a zone were skipped there."
    if late := _taking(fitted, "late_entry"):
        yield (
            f"Many records start late in {some_of(late, fitted)}, so there places entered the "
            "model only from about their first year. The zone-wide mean was that of the earliest "
            "places and of an evenly spread set of others, which counted in all years."
        )


def _skips_years(zone: Zone, preset: Preset) -> bool:
    absent = np.isnan(zone.values).all(axis=1) & zone.present.any(axis=0) & preset.by_series
    return bool(absent.any() or np.any(np.diff(zone.years) > 1))


# The model


def _model(contents: Contents, fitted: Fitted) -> Iterator[str]:
    settings, covariate = contents.settings, contents.covariate
    parts, several = settings.parts, len(contents.layout.indexes) > 1
    spatial = any(fit.zone.lat.size + fit.zone.halo_cells > 1 for fit in fitted)
    heavy = any(np.isfinite(fit.posterior.df).any() for fit in fitted)
    clock = "its member's own " * covariate.by_member + covariate.name if covariate else "time"
    curve = f"a straight line in {clock}"
    if settings.curve != "line":
        counts = span(fit.zone.n_splines for fit in fitted)
        curve = f"a smooth curve in {clock} ({counts} cubic B-splines)"
    family = "Gaussian" if not heavy else "skew-t" if parts.skewed else "Student-t"
    together = ", jointly for all indexes" if parts.joint else ", for each index on its own"
    yield f"Each series was modelled as {curve} plus noise{together * several}."
    fading = f", whose Matérn correlation fades with distance in {settings.preset.metric}"
    yield f"The noise was {f'a spatial {family} process{fading}' if spatial else family}."
    if heavy:
        shared = " throughout a zone" * spatial
        yield f"Its tails are heavy, so erratic years count for less{shared}."
    if controls := contents.controls:
        names = listed(["its member's own " * each.by_member + each.name for each in controls])
        yield (
            f"The curve also had a straight term in {'each of ' * (len(controls) > 1)}{names}"
            f"{', whose effect was pooled between places as the trend was' * spatial}. Trends hold "
            "these controls fixed, and other results are for their means unless stated."
        )
    base = "Hazra, Reich and Staicu"
    as_paper = not _changes(settings.preset, PAPER).keys() - {"name", "definition"}
    as_paper &= parts.skewed and (parts.joint or not several) and settings.curve != "line"
    if as_paper and not covariate:
        yield f"This is the model of {base}, with their priors."
    else:
        yield f"The model builds on that of {base}, and departs from it as described here."
    yield from _curves(contents, fitted, spatial)
    yield from _noise(settings, fitted, spatial, several and parts.joint, family == "skew-t")
    yield from _near_zero(contents, fitted)
    if sparse := [fit for fit in fitted if fit.posterior.neighbors is not None]:
        most = max(fit.zone.lat.size + fit.zone.halo_cells - 1 for fit in sparse)
        yield (
            f"For speed{in_some(sparse, fitted)}, each place depended directly on no more than "
            f"{min(most, settings.neighbors)} others (Vecchia 1988)."
        )


def _curves(contents: Contents, fitted: Fitted, spatial: bool) -> Iterator[str]:
    """What the priors draw the curves toward. It is `spatial` if some zone has several places."""
    preset, bent = contents.settings.preset, contents.settings.curve != "line"
    shared = ["slope"] * bool(preset.slope_sd) + ["bends"] * bool(preset.bend_sd and bent)
    if not spatial:
        if not preset.layered or "bends" in shared:
            yield f"The curve was drawn toward a {'straight' if preset.slope_sd else 'flat'} line."
    elif shared:
        yield (
            f"The curves were drawn toward the zone's common {listed(shared)}, as far as the data "
            "showed places to be alike."
        )
    else:
        yield "Trends were drawn toward zero, by an amount that was learned from the whole zone."
    if spatial and preset.tilt_scale:
        field = preset.layered and any(f.posterior.pooled("slope_field_sd").any() for f in fitted)
        more = ["vary smoothly in space"] * field
        more += ["jump at the zone's border"] * (field and any(f.zone.halo_cells for f in fitted))
        more += ["in a few series differ widely from its neighbours'"] * bool(
            preset.layered and preset.own_slope_sd
        )
        which = f", which could {listed(more)}" * bool(more)
        yield f"Each place also had a slope of its own{which}."
    if steep := _taking(fitted, "wide_slope"):
        yield f"The slope's prior was widened to hold a steep trend{in_some(steep, fitted)}."
    if least := _recorded(fitted, "least_bends").max():
        yield (
            "How far each index's curves may bend from a line was learned, but not allowed below "
            f"{percent(least)} of the prior's scale, so that bends which the data cannot rule out "
            "still widen the intervals."
        )
    if (alike := _recorded(fitted, "shared_bends").any(axis=0)).any():
        names = listed(np.compress(alike, contents.layout.indexes).tolist())
        yield f"Where indexes were near duplicates ({names}), their local bends shared one size."
    if banded := _taking(fitted, "bands"):
        yield (
            "How much the curves differ was learned separately for distant and for nearby places"
            f"{in_some(banded, fitted)}."
        )
    if raised := _taking(fitted, "spline_df"):
        yield (
            f"The data were too few for the splines' prior{in_some(raised, fitted)}, so its "
            f"degrees of freedom were raised to {_recorded(fitted, 'spline_df').max():g} at most."
        )


def _noise(
    settings: Settings, fitted: Fitted, spatial: bool, joint: bool, skewed: bool
) -> Iterator[str]:
    """The noise's structure. It is `joint` if several indexes were fitted together."""
    preset = settings.preset
    if not preset.layered:
        if spatial and joint:
            yield "All indexes shared one spatial correlation."
        if skewed and preset.skew_share < 1:
            yield "The skewed part of the noise blends a half-normal with a normal."
        yield "Years were taken as independent."
        return
    lagged = ["zone-wide"] * bool(preset.zone_persistence_sd)
    lagged += ["local"] * bool(preset.persistence_sd)
    if spatial:
        yield (
            "The noise had a zone-wide part (a weighted mean of places) and a local part (the "
            f"differences between them){', and only the first was skewed' * skewed}."
        )
        own = ", and each index its own spatial correlation" * joint
        yield f"Each part had its own {'covariance between indexes' if joint else 'variance'}{own}."
    if coarse := _taking(fitted, "coarse"):
        yield (
            "Indexes could be related differently over long distances (in the "
            f"{_recorded(fitted, 'coarse').max():g} coarsest spatial patterns) than over "
            f"short ones{in_some(coarse, fitted)}."
        )
    if not lagged:
        yield "Years were taken as independent."
    else:
        which = "Both parts" if len(lagged) > 1 else f"The {lagged[0]} part"
        yield f"{which if spatial else 'The noise'} could persist from year to year (lag 1)."
    if cautions := [each for each in _recorded(fitted, "caution").max(axis=1) if each]:
        yield (
            "Since the intervals were otherwise too narrow in tests on real noise, the prior "
            f"enlarged the {'zone-wide ' * spatial}variance by about "
            f"{span(round(100 * each / (1 - each)) for each in cautions)}%."
        )


def _near_zero(contents: Contents, fitted: Fitted) -> Iterator[str]:
    gaussian, replaced = _recorded(fitted, "gaussian"), _recorded(fitted, "mean_slope")
    if gaussian.any() or replaced.any():
        yield (
            "Heavy tails would understate the trend of an index that is mostly near zero (never "
            f"negative, with an SD of over {degenerate.VARIATION:g} of its mean in most places)."
        )
    if gaussian.any():
        zones, joint = _taking(fitted, "gaussian"), contents.settings.parts.joint
        names = listed(np.compress(gaussian.any(axis=0), contents.layout.indexes).tolist())
        why = f"because of {names}" if joint else f"for {names} where that was so"
        yield f"In {some_of(zones, fitted)}, the noise was Gaussian {why}."
    if replaced.any():
        yield (
            f"For {_where_marked(contents, fitted, replaced)}, each draw therefore took its "
            "zone-wide slope from least squares"
            f"{' over the zone and its halo' * any(fit.zone.halo_cells for fit in fitted)}, and "
            "that slope's variance was multiplied by about df / (df − 2), where df is the noise's "
            "degrees of freedom."
        )


# Sampling


def _changes(preset: Preset, base: Preset) -> dict[str, Any]:
    values = dataclasses.asdict(preset)
    return {name: value for name, value in values.items() if value != getattr(base, name)}


def _sampling(contents: Contents, fitted: Fitted) -> Iterator[str]:
    settings, preset = contents.settings, contents.settings.preset
    # A preset may have the user's own name, or one that meant another model when it was saved.
    base = min(
        PRESETS.values(),
        key=lambda each: (len(_changes(preset, each).keys() - {"name"}), each.name != preset.name),
    )
    base = PRESETS.get(preset.name, base) if contents.version == __version__ else base
    changes = [f"{k}={v!r}" for k, v in _changes(preset, base).items() if k != "name"]
    yield (
        f"We sampled the posterior by Markov chain Monte Carlo with xr_mstp {contents.version} "
        f"(model {settings.model}, seed {settings.seed}), in "
        f"{counted(settings.chains, 'chain')} of "
        f"{span(settings.draws * fit.posterior.stride for fit in fitted)} draws after a warm-up "
        f"of {settings.warmup:,}."
    )
    priors = f"preset {base.name}{' with ' * bool(changes)}{listed(changes)}"
    if contents.version == __version__:
        yield f"The priors were those of its {priors}."
    else:
        yield (
            f"Results were computed from the saved draws with version {__version__}, in which the "
            f"priors are those of the {priors}."
        )
    if any(fit.posterior.stride > 1 for fit in fitted):
        anew = ", after a further warm-up if they were far apart" * contents.family.restarts
        yield (
            "Chains that had not converged were doubled in length, at most "
            f"{counted(settings.doublings, 'time')}{anew}, and thinned to {settings.draws:,} "
            "draws."
        )
    yield from _convergence(settings, fitted)
    pairs = zip(contents.keys, contents.outcomes, strict=True)
    if failed := [contents.where(*key) for key, outcome in pairs if outcome.error]:
        yield f"Sampling failed in {named(failed)}, for which there are no results."


def _convergence(settings: Settings, fitted: Fitted) -> Iterator[str]:
    if settings.converge == "all":
        rhat = max(np.nanmax(fit.posterior.rhat) for fit in fitted)
        ess = min(np.nanmin(fit.posterior.ess) for fit in fitted)
        yield (
            "Over all trends and parameters, the largest rank-normalised split R-hat was "
            f"{rhat:.3f} and the smallest bulk effective sample size {ess:,.0f} "
            "(Vehtari et al. 2021)."
        )
        aim = f"an R-hat of at most {MAX_RHAT} and a size of at least {MIN_ESS:.0f}"
    else:
        errors = Errors(*np.max([fit.posterior.errors for fit in fitted], axis=0))
        yield (
            "Convergence was judged on the trends alone. "
            f"{'In the worst zone their' if len(fitted) > 1 else 'Their'} Monte Carlo error was "
            f"{errors.trend:.2g} posterior SDs, and that of their SDs {errors.sd:.1%}."
        )
        aim = (
            f"at most {LIMITS.trend} and {LIMITS.sd:.0%}, and errors of at most {LIMITS.worst} "
            f"SDs in any one trend and {LIMITS.thirds} in trends over a third of the record"
        )
    if slow := [fit for fit in fitted if not fit.posterior.converged]:
        yield (
            f"The aim was {aim}. The chains did not converge in {named(slow)}, so results there "
            "are not reliable."
        )
    else:
        yield f"That met the aim of {aim}."
