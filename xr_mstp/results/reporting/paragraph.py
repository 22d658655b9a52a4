"""The methods of one fit, as prose for a paper.

Every statement is read from the fit's settings and outcomes, never from its preset's name, since a
user can change any prior and keep the name. Whether a step applied is asked of the function that
decides it, and each number is read from the module that uses it.
"""

import dataclasses
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from xr_mstp.inputs import screening
from xr_mstp.inputs.axes.footprint import AREA
from xr_mstp.inputs.indexes import Kind
from xr_mstp.inputs.regions import halos
from xr_mstp.inputs.regions.polygons import rings, shipped
from xr_mstp.inputs.regions.zones import assign_zones
from xr_mstp.inputs.screening import Status
from xr_mstp.model import degenerate
from xr_mstp.model.settings import PAPER, PRESETS, Preset, Settings
from xr_mstp.model.spans import spans
from xr_mstp.model.zone import Zone
from xr_mstp.results import attribution, checks
from xr_mstp.results.core import curves
from xr_mstp.results.core.contents import USUAL, Contents, ZoneFit
from xr_mstp.results.core.periods import trend_period
from xr_mstp.results.extremes import margins
from xr_mstp.results.extremes.options import Rules, read_rules
from xr_mstp.results.trends.regional import has_normal_interval
from xr_mstp.sampler.convergence import LIMITS, Errors
from xr_mstp.sampler.posterior import MAX_RHAT, MIN_ESS
from xr_mstp.sampler.recording import count_trends
from xr_mstp.stats import pooling, tails
from xr_mstp.stats.resampling import DRAWS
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
# The sampler's own is out of reach from here, so a test holds the two together.
_COARSE = 10
_MOST_NAMED = 9  # zones

Fitted = Sequence[ZoneFit]  # each with its member in its label, if there are several


def describe(contents: Contents) -> str:
    """A line of sentences for each topic, and then the references, for a computed fit."""
    fitted = [
        ZoneFit(contents.where(*key), each.zone, each.posterior, contents.settings)
        for key, each in zip(contents.keys, contents.outcomes, strict=True)
        if each.zone is not None and each.posterior is not None
    ]
    if not fitted:
        raise ValueError("No zone was fitted, so there is nothing to describe. Print the fit.")
    topics = [topic(contents, fitted) for topic in (_data, _model, _sampling, _trends)]
    topics += [checks.sentences(contents), _extremes(contents, fitted)]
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
    where = "" if layout.grid.placeless else f" at {_counted(used.sum(), kind)}"
    yield (
        f"We estimated trends in yearly {_listed(layout.indexes)}{where}, "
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
    needed += _percent(settings.min_coverage)
    series = [each.series_status for each in contents.outcomes if each.series_status is not None]
    if lost := sum(np.isin(each, unfit).sum() for each in series):
        yield (
            f"We fitted {sum(zone.present.sum() for zone in zones):,} series and left out {lost:,} "
            f"that were nearly constant (one value in {_percent(screening.NEARLY_CONSTANT)} of "
            f"their years) or too short; a series needed {needed} of its index's record in the "
            "zone."
        )
    elif lost := np.sum(np.isin(statuses, unfit).any(0) & ~used):
        yield (
            f"We left out {_counted(lost, 'further ' + kind)} for a constant series or too few "
            f"years; a series needed {needed} of its zone's record."
        )
    if not layout.grid.placeless:
        yield _zones(contents, kind)
        yield from _halos(settings, fitted)
    if pool := contents.pool:
        yield (
            f"We pooled {_counted(len(pool.labels), 'run')} ({pool.dim}): the curves were fitted "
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
            f"least-squares {'curve' if bent else 'line'}, which were then taken as known."
        )
        if any(np.any(abs(z.centre - known_mean(z.values)) > 1e-6 * z.scale) for z in zones):
            yield "To compute those two, and for nothing else, gaps were filled by regression."
        yield "Results were converted back to the data's units."
        yield from _blur(contents, fitted)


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
    return f"The {kind}s were divided into {count} zones{source}, which were sampled separately."


def _same(first: list[np.ndarray], second: list[np.ndarray]) -> bool:
    return len(first) == len(second) and all(map(np.array_equal, first, second))


def _halos(settings: Settings, fitted: Fitted) -> Iterator[str]:
    if not (haloed := [fit for fit in fitted if fit.zone.halo_cells]):
        return
    which = f"Each of {_some(haloed, fitted)}" if len(haloed) > 1 else "Z" + _named(haloed)[1:]
    yield (
        f"{'Each zone' if len(haloed) == len(fitted) > 1 else which} was fitted together with a "
        f"halo of {_span(fit.zone.halo_cells for fit in haloed)} places from other zones, within "
        f"{_span(round(fit.zone.halo_km) for fit in haloed)} km of it, and gives results for its "
        "own places only."
    )
    if settings.halo is None:
        yield (
            "That reach was the distance at which the correlation of detrended series across the "
            f"border fell to {halos._FADED:g}, but it held the nearest two rings of places "
            f"and was at most {halos._FARTHEST:,.0f} km."
        )
    preset = settings.preset
    if preset.layered and preset.tilt_scale and preset.slope_field_sd:
        yield "A zone's straight trend could differ abruptly from its halo's."


def _missing(zone: Zone, preset: Preset) -> np.ndarray:
    """Which values are gaps, of those in the series and years that the model counts."""
    missing = np.isnan(zone.values)
    skipped = missing.all(axis=1, keepdims=True) & preset.by_series
    return missing[zone.present & ~skipped]


def _gaps(preset: Preset, fitted: Fitted) -> Iterator[str]:
    missing = np.concatenate([_missing(fit.zone, preset) for fit in fitted])
    if gaps := missing.sum():
        yield (
            f"Gaps ({_counted(gaps, 'value')}, or {100 * missing.mean():.2g}%) were treated as "
            "unknowns of the model."
        )
    if any(_skips_years(fit.zone, preset) for fit in fitted):
        lacking = "an index had no value" if preset.by_series else "there were no data"
        yield f"Years in which {lacking} anywhere in a zone were skipped there."
    if late := [fit for fit in fitted if _staggered(fit)]:
        where = f"Many records start late in {_some(late, fitted)}, so there"
        if any(fit.zone.halo_cells for fit in late):
            where = "Where many records of a zone and its halo start late,"
        yield (
            f"{where} places entered the model only from about their first year, except for an "
            "evenly spread core. The zone-wide mean was that of the core and the earliest places."
        )


def _skips_years(zone: Zone, preset: Preset) -> bool:
    absent = np.isnan(zone.values).all(axis=1) & zone.present.any(axis=0) & preset.by_series
    return bool(absent.any() or np.any(np.diff(zone.years) > 1))


def _staggered(fit: ZoneFit) -> bool:
    """Whether places entered late. A halo's data are not kept, so it is taken to open last."""
    zone, preset = fit.zone, fit.settings.preset
    first = np.isnan(zone.values).all(axis=2).argmin(axis=0)
    if not (preset.layered and preset.staggered_entry and first.any()):
        return False
    cells = np.arange(first.size + zone.halo_cells)
    places, records = cells % first.size, np.where(cells < first.size, cells, first.argmax())
    wide = dataclasses.replace(
        zone, values=zone.values[:, records], lat=zone.lat[places], lon=zone.lon[places]
    )
    layout: Any = fit.family.layout(wide, preset, 1)
    return bool(layout.opens.any())


def _blur(contents: Contents, fitted: Fitted) -> Iterator[str]:
    if contents.settings.preset.layered:
        blurred = [degenerate.repeating(fit.zone.scaled()) for fit in fitted]
        if np.any(blurred):
            yield (
                f"Because places repeated each other, fixed noise of {_percent(degenerate.BLUR)} "
                f"of an SD was added to {_where_marked(contents, fitted, blurred)}."
            )


# The model


def _model(contents: Contents, fitted: Fitted) -> Iterator[str]:
    settings, covariate = contents.settings, contents.covariate
    parts, several = settings.parts, len(contents.layout.indexes) > 1
    spatial = any(fit.zone.lat.size + fit.zone.halo_cells > 1 for fit in fitted)
    heavy = any(np.isfinite(fit.posterior.df).any() for fit in fitted)
    clock = "its member's own " * covariate.by_member + covariate.name if covariate else "time"
    curve = f"a straight line in {clock}"
    if settings.curve != "line":
        counts = _span(fit.zone.n_splines for fit in fitted)
        curve = f"a smooth curve in {clock} ({counts} cubic B-splines)"
    family = "Gaussian" if not heavy else "skew-t" if parts.skewed else "Student-t"
    together = ", jointly for all indexes" if parts.joint else ", for each index on its own"
    noise = f"noise from a spatial {family} process with Matérn correlation"
    noise = noise if spatial else f"{family} noise"
    yield f"Each series was modelled as {curve} plus {noise}{together if several else ''}."
    if heavy:
        shared = " that a zone's places share" * spatial
        yield f"Each year has a random scale{shared}, so erratic years count for less."
    if controls := contents.controls:
        names = _listed(["its member's own " * each.by_member + each.name for each in controls])
        yield (
            f"The curve also had a straight term in {'each of ' * (len(controls) > 1)}{names}"
            f"{', whose effect was pooled between places as the trend was' * spatial}. Trends hold "
            "these controls fixed, and other results are for their means unless stated."
        )
    base = "the multivariate spatial skew-t process of Hazra, Reich and Staicu"
    as_paper = not _changes(settings.preset, PAPER).keys() - {"name", "definition"}
    as_paper &= parts.skewed and (parts.joint or not several) and settings.curve != "line"
    if as_paper and not covariate:
        yield f"This is {base}, with their priors."
    else:
        yield f"The model builds on {base}, and departs from it as described here."
    yield from _curves(settings, spatial)
    yield from _noise(settings, fitted, spatial, several and parts.joint, family == "skew-t")
    yield from _near_zero(contents, fitted)
    if sparse := [fit for fit in fitted if fit.posterior.neighbors is not None]:
        most = max(fit.zone.lat.size + fit.zone.halo_cells - 1 for fit in sparse)
        yield (
            f"The spatial likelihood was approximated{_in(sparse, fitted)} by conditioning each "
            f"place on up to {min(most, settings.neighbors)} neighbours (Vecchia 1988)."
        )


def _curves(settings: Settings, spatial: bool) -> Iterator[str]:
    """What the priors draw the curves toward. It is `spatial` if some zone has several places."""
    preset, bent = settings.preset, settings.curve != "line"
    shared = ["slope"] * bool(preset.slope_sd) + ["bends"] * bool(preset.bend_sd and bent)
    if not spatial:
        if not preset.layered or "bends" in shared:
            yield f"The curve was drawn toward a {'straight' if preset.slope_sd else 'flat'} line."
    elif shared:
        yield (
            f"The curves were drawn toward one with the zone's common {_listed(shared)}, as far as "
            "the data showed places to be alike."
        )
    else:
        yield "Trends were drawn toward zero, by an amount that was learned from the whole zone."
    if spatial and preset.tilt_scale:
        more = ["could follow a smooth field"] * bool(preset.slope_field_sd)
        more += ["in a few series could be far from its neighbours'"] * bool(preset.own_slope_sd)
        which = f", which {_listed(more)}" * bool(more and preset.layered)
        yield f"Each place also had a slope of its own{which}."
    if preset.layered and preset.learn_bends and bent and (preset.bend_sd or preset.cell_bend_sd):
        yield "The size of each index's bends was learned from the data."


def _noise(
    settings: Settings, fitted: Fitted, spatial: bool, joint: bool, skewed: bool
) -> Iterator[str]:
    """The noise's structure. It is `joint` if several indexes were fitted together."""
    preset = settings.preset
    if spatial:
        yield f"Distances were in {preset.metric}."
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
        own = ", and each index had its own Matérn parameters" * joint
        yield (
            "The noise was split into a zone-wide layer (the field's mean) and a local one (the "
            f"contrasts between places), each with its own {'co' * joint}variance{own}."
        )
    if not lagged:
        yield "Years were taken as independent."
    else:
        which = "Each layer" if len(lagged) > 1 else f"The {lagged[0]} layer"
        yield f"{which if spatial else 'The noise'} had a lag-1 correlation between years."
    if joint and any(_may_be_coarse(fit.zone) for fit in fitted):
        yield (
            f"Where a zone and its halo had over {2 * _COARSE} places with all indexes, the "
            f"{_COARSE} broadest contrasts between places had their own covariance between "
            "indexes, and their own degree of shrinkage."
        )
    if caution := preset.zone_caution:
        haloed = any(fit.zone.halo_cells for fit in fitted)
        yield (
            f"To widen the intervals, the prior enlarged the {'zone-wide ' * spatial}"
            f"{'co' * joint}variance of the noise by about {caution / (1 - caution):.0%}"
            f"{f', or with a halo by up to {2 * caution / (1 - caution):.0%}' * haloed}."
        )


def _may_be_coarse(zone: Zone) -> bool:
    """Whether the coarsest contrasts can have had their own Σ; a halo's data are not kept."""
    present = zone.present[:, zone.present.any(axis=0)]
    complete = present.all(axis=1).sum() + zone.halo_cells
    return bool(zone.halo_cells and present.shape[1] > 1 and complete > 2 * _COARSE)


def _near_zero(contents: Contents, fitted: Fitted) -> Iterator[str]:
    settings, preset = contents.settings, contents.settings.preset
    if not settings.parts.heavy_tailed:
        return
    marks = np.array([degenerate.near_zero(fit.zone.values) for fit in fitted])
    gaussian = np.array([np.isinf(fit.posterior.df[0, 0]) for fit in fitted]) & marks
    replaced = marks & ~gaussian & (preset.layered and preset.near_zero_mean_trend)
    if gaussian.any() or replaced.any():
        yield (
            "Heavy tails would understate the trend of an index that is mostly near zero (never "
            f"negative, with an SD of over {degenerate.VARIATION:g} of its mean in most places)."
        )
    if gaussian.any():
        zones = [fit for fit, each in zip(fitted, gaussian, strict=True) if each.any()]
        names = _listed(np.compress(gaussian.any(axis=0), contents.layout.indexes).tolist())
        why = f"because of {names}" if settings.parts.joint else f"for {names} where that was so"
        yield f"In {_some(zones, fitted)}, the noise was Gaussian {why}."
    if replaced.any():
        yield (
            f"For {_where_marked(contents, fitted, replaced)}, each draw therefore took its "
            "zone-wide slope from least squares"
            f"{' over the zone and its halo' * any(fit.zone.halo_cells for fit in fitted)}, and "
            "that slope's variance was multiplied by about df / (df − 2), where df is the noise's "
            "degrees of freedom."
        )


# Sampling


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
        f"{_counted(settings.chains, 'chain')} of "
        f"{_span(settings.draws * fit.posterior.stride for fit in fitted)} draws after a warm-up "
        f"of {settings.warmup:,}."
    )
    named = f"preset {base.name}{' with ' * bool(changes)}{_listed(changes)}"
    if contents.version == __version__:
        yield f"The priors were those of its {named}."
    else:
        yield (
            f"Results were computed from the saved draws with version {__version__}, in which the "
            f"priors are those of the {named}."
        )
    if any(fit.posterior.stride > 1 for fit in fitted):
        anew = ", after a further warm-up if they were far apart" * contents.family.restarts
        yield (
            "Chains that had not converged were doubled in length, at most "
            f"{_counted(settings.doublings, 'time')}{anew}, and thinned to {settings.draws:,} "
            "draws."
        )
    yield from _convergence(settings, fitted)
    pairs = zip(contents.keys, contents.outcomes, strict=True)
    if failed := [contents.where(*key) for key, outcome in pairs if outcome.error]:
        yield f"Sampling failed in {_named(failed)}, for which there are no results."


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
            "Convergence was judged on the trends, and not on the model's other parameters. "
            f"{'In the worst zone their' if len(fitted) > 1 else 'Their'} Monte Carlo error was "
            f"{errors.trend:.2g} posterior SDs, and that of their SDs {errors.sd:.1%}."
        )
        aim = f"errors of at most {LIMITS.trend} and {LIMITS.sd:.0%}, with limits for single trends"
    if slow := [fit for fit in fitted if not fit.posterior.converged]:
        yield (
            f"The chains did not converge (to {aim}) in {_named(slow)}, so results there are not "
            "reliable."
        )
    else:
        yield f"That met the aim of {aim}."


# From draws to the trends' intervals


def _trends(contents: Contents, fitted: Fitted) -> Iterator[str]:
    settings, preset, covariate = contents.settings, contents.settings.preset, contents.covariate
    what = "the line's slope"
    if settings.curve != "line":
        ends = preset.definition == "ends"
        what = f"the curve's {'change from end to end' if ends else 'least-squares slope'}"
    zones = (fit.zone for fit in fitted)
    own = any(np.any(z.years[[0, -1]] != spans(z, preset)[:, z.present].T) for z in zones)
    yield (
        f"A trend is the posterior mean of {what}, per {covariate.unit if covariate else 'decade'}"
        f"{', over the years from the first to the last value of its own series' * own}."
    )
    counts = [count_trends(settings, fit.zone.present.size) for fit in fitted]
    # Version 0.1 recorded nothing beside the draws.
    conditional = preset.layered and not contents.version.startswith("0.1.")
    paired = (counts[0][1] - 1) * conditional
    if conditional:
        yield (
            "That mean and the posterior SD come from the curves' normal distribution given the "
            "other unknowns, averaged over all draws."
        )
    total = _span(settings.chains * count * (paired or 1) for count, _ in counts)
    source = f" from that distribution, {paired} for each step of the chains" * bool(paired)
    kept = _span(np.prod(fit.posterior.curves.shape[:2]) for fit in fitted)
    yield (
        f"The {_percent(USUAL)} credible interval lies between quantiles of {total} draws{source}. "
        f"For another period or probability, it takes the quantiles of the {kept} draws that were "
        "kept, moved and scaled to the posterior mean and SD."
    )
    if any(fit.zone.lat.size > 1 for fit in fitted) or len(contents.zones) > 1:
        yield from _regions(contents, fitted)
    if against := [each.name for each in (covariate, *contents.controls) if each]:
        yield (
            f"The dependence on {_listed(against)} is a statistical association, and no proof of "
            "a cause."
        )


def _regions(contents: Contents, fitted: Fitted) -> Iterator[str]:
    layout, period = contents.layout, trend_period(contents, None, None, None, None, False)
    by_area = not layout.grid.stations or AREA in layout.site_fields
    weighted = "weighted by area" if by_area else "with equal weights"
    yield f"A regional trend is the mean of its places' trends, {weighted}, in each kept draw."
    normal = [fit for fit in fitted if has_normal_interval(fit, period)]
    if normal:
        yield (
            f"Within {'a zone' if len(normal) == len(fitted) else _some(normal, fitted)}, its "
            "interval is a normal approximation, whose SD is that of those draws, sharpened by "
            "the places' better known variances as a control variate."
        )
    if len(normal) < len(fitted):
        yield f"Within {'any other' if normal else 'a'} zone, its interval lies between quantiles."
    if len(contents.zones) > 1:
        yield (
            "Across zones it is a normal approximation that allows for their correlation, which "
            f"comes from {DRAWS} coupled draws. Each of these gave the years random weights that "
            f"all zones shared, with a lag-1 correlation of {curves.LAG:g}, and took the errors of "
            "a zone's mean curve and its tilts in space from its residuals under those weights, "
            "scaled to their posterior covariance."
        )


# Return levels and events


def _extremes(contents: Contents, fitted: Fitted) -> Iterator[str]:
    rules = read_rules(contents, None, None, None, None)
    if rules[0].pooled:
        yield from _pooled_margins(rules, fitted)
    else:
        yield (
            "Return levels and the chances of events come from the fitted process about each draw "
            "of the curves, with a constant spread and no bounds."
        )
    each = "replicates" if rules[0].pooled else "draws"
    yield (
        "Levels, return periods and probability ratios were read off one predictive distribution, "
        f"the mean over the {each}. An interval lies between quantiles of the {each}, and was "
        "stretched if the estimate lay outside it."
    )
    if rules[0].pooled:
        yield "A change in level was estimated with the curve and the spread at their means."
    if any(
        cells.any()
        for fit in fitted
        for index in range(len(rules))
        for _, cells, _ in margins.never_below(fit.zone.weather.values, rules, index)
    ):
        yield "Where one index was never below another, its levels were held at least as high."
    if contents.covariate:
        yield (
            "An event's probability ratio and change in intensity compare the fitted distributions "
            f"at two values of {contents.covariate.name}, and the change is a posterior median. "
            f"For the ratio's lower end, an event rarer than 1 in {1 / attribution.RAREST:,.0f} "
            "counterfactual years was taken as just so rare. The event's own year, if it is among "
            "the years fitted, counts like any other."
        )


def _pooled_margins(rules: Rules, fitted: Fitted) -> Iterator[str]:
    alike: dict[str, list[str]] = {}
    kinds = set[Kind]()
    for index, rule in enumerate(rules):
        zones = (fit.zone for fit in fitted if fit.zone.present[:, index].any())
        found = Counter(margins.kind_in(rule, z.weather.values[..., index], "") for z in zones)
        for kind, count in found.most_common():
            where = f" (in {count} of {found.total()} zone fits)" * (len(found) > 1)
            alike.setdefault(_in_words(kind), []).append(rule.name + where)
            kinds.add(kind)
    cells = max(fit.zone.present.sum(axis=0).max() for fit in fitted)
    pooled = ", pooled over each zone as in regional frequency analysis" * int(cells > 1)
    bounded, free = (any(np.isfinite(k.lower) == each for k in kinds) for each in (True, False))
    laws = [f"as a power of it{' where there is a true zero' * free}"] * bounded
    laws += [f"{'otherwise ' * bounded}exponentially in its change in SDs"] * free
    capped = ", and to shrink toward an upper bound" * any(np.isfinite(k.upper) for k in kinds)
    yield (
        f"Return levels and the chances of events come from the residuals about the curves{pooled}"
        f". Their spread was taken to follow the fitted mean, {_listed(laws)}{capped}."
    )
    taken = "; ".join(f"{_listed(names)} as {words}" for words, names in alike.items())
    yield (
        "The exponent of that response and the shape of the upper tail were learned under normal "
        f"priors, given here in that order. We treated {taken}."
    )
    shrunk = ", and each place's spread was shrunk toward its zone's"
    yield (
        "Each residual was divided by the spread of its year, and corrected for its own pull on "
        f"the curve, taken as {margins._PULL:.0%} of what the curve's posterior variance implies"
        f"{shrunk * int(cells >= pooling._FEWEST_TO_SHRINK)}."
    )
    varied = ", which could vary with a place's ratio of spread to mean"
    yield (
        f"The highest and the lowest {_percent(tails.SHARE)} were fitted by probability-weighted "
        "moments with the tails of a generalised extreme value distribution"
        f"{varied * int(bounded and cells >= 2 * pooling._GROUPS)}."
        f"{' Levels were cut off at the bounds.' * bounded}"
    )
    lagged = any(np.any(fit.posterior.lag_correlation() > 0) for fit in fitted)
    yield (
        f"All uncertainty comes from {DRAWS} replicates, each a Bayesian bootstrap of whole "
        "years, reflected about the estimate and paired with a draw of the curves that errs with "
        "the same years. Since reweighting cannot bring a year worse than the worst, the tails' "
        f"errors were widened by {_percent(tails._CAUTION - 1)}, and that of the spread's response "
        f"by {_percent(pooling._CAUTION - 1)}."
        f"{' The error of the mean was widened for the lag-1 correlation.' * lagged}"
    )


def _in_words(kind: Kind) -> str:
    bounds = "with no true zero" if kind.source else "without bounds"
    if np.isfinite(kind.lower):
        bounds = "that is never negative" if np.isinf(kind.upper) else f"from 0 to {kind.upper:g}"
    source = f", judging by the {kind.source}" * bool(kind.source)
    priors = margins.power_prior(kind), margins.shape_prior(kind)
    numbers = " and ".join(f"{mean:g} ± {sd:g}".replace("-", "−") for mean, sd in priors)
    return f"{kind.quantity} {bounds}{source} ({numbers})"


# Words


def _changes(preset: Preset, base: Preset) -> dict[str, Any]:
    values = dataclasses.asdict(preset)
    return {name: value for name, value in values.items() if value != getattr(base, name)}


def _listed(words: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def _named(zones: Sequence[ZoneFit | str]) -> str:
    """Join the likes of "zone S" and "zone W" into "zones S and W"."""
    names = [(z if isinstance(z, str) else z.label).removeprefix("zone ") for z in zones]
    return f"zone{'s' * (len(names) > 1)} {_listed(names)}"


def _some(some: Fitted, fitted: Fitted) -> str:
    return _named(some) if len(some) <= _MOST_NAMED else f"{len(some)} of {len(fitted)} zone fits"


def _in(some: Fitted, fitted: Fitted) -> str:
    return "" if len(some) == len(fitted) else f" in {_some(some, fitted)}"


def _where_marked(contents: Contents, fitted: Fitted, marks: Any) -> str:
    """Name the indexes with `marks` (zone, P), each with its zones unless that is all of them."""
    return _listed(
        [
            name + _in([fit for fit, mark in zip(fitted, own, strict=True) if mark], fitted)
            for name, own in zip(contents.layout.indexes, np.transpose(marks), strict=True)
            if own.any()
        ]
    )


def _counted(count: Any, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def _percent(share: float) -> str:
    return f"{100 * share:.4g}%"


def _span(values: Iterable[Any]) -> str:
    ordered = sorted(set(values))
    return f"{ordered[0]:,}" + (f" to {ordered[-1]:,}" if len(ordered) > 1 else "")
