"""The methods text on how draws become estimates and intervals.

Results take these steps only when they are asked for. So whether one applies is asked of the
function that decides it, and each number is read from the module that uses it.
"""

from collections import Counter
from collections.abc import Iterator

import numpy as np

from xr_mstp.inputs.axes.footprint import AREA
from xr_mstp.inputs.indexes import Kind
from xr_mstp.model.spans import spans
from xr_mstp.results import attribution
from xr_mstp.results.core import curves
from xr_mstp.results.core.contents import USUAL, Contents
from xr_mstp.results.core.periods import trend_period
from xr_mstp.results.extremes import margins
from xr_mstp.results.extremes.options import Rules, read_rules
from xr_mstp.results.reporting.phrases import Fitted, listed, percent, some_of, span
from xr_mstp.results.trends.regional import has_normal_interval
from xr_mstp.sampler.recording import count_trends
from xr_mstp.stats import pooling, tails
from xr_mstp.stats.resampling import DRAWS


def trends(contents: Contents, fitted: Fitted) -> Iterator[str]:
    """The sentences on the trends of places and regions."""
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
            "Once a draw fixes all other unknowns, the curves' distribution is normal and can be "
            "computed. The trend's mean and SD average over these distributions, which is more "
            "precise than averaging the draws."
        )
    total = span(settings.chains * count * (paired or 1) for count, _ in counts)
    source = f" ({paired} from each such distribution, in mirrored pairs)" * bool(paired)
    kept = span(np.prod(fit.posterior.curves.shape[:2]) for fit in fitted)
    yield (
        f"The {percent(USUAL)} credible interval lies between quantiles of {total} draws{source}. "
        f"Intervals for other periods or percentages use the {kept} stored draws, rescaled to the "
        "posterior mean and SD."
    )
    if any(fit.zone.lat.size > 1 for fit in fitted) or len(contents.zones) > 1:
        yield from _regions(contents, fitted)
    if against := [each.name for each in (covariate, *contents.controls) if each]:
        yield (
            f"The dependence on {listed(against)} is a statistical association, and no proof of "
            "a cause."
        )


def _regions(contents: Contents, fitted: Fitted) -> Iterator[str]:
    layout, period = contents.layout, trend_period(contents, None, None, None, None, False)
    by_area = not layout.grid.stations or AREA in layout.site_fields
    weighted = "weighted by area" if by_area else "with equal weights"
    yield f"A regional trend is the mean of its places' trends, {weighted}, in each stored draw."
    normal = [fit for fit in fitted if has_normal_interval(fit, period)]
    if normal:
        yield (
            f"Within {'a zone' if len(normal) == len(fitted) else some_of(normal, fitted)}, its "
            "interval is a normal approximation. Its SD is that of those draws, corrected for "
            "their sampling error by the more precise SDs of single places."
        )
    if len(normal) < len(fitted):
        yield f"Within {'any other' if normal else 'a'} zone, its interval lies between quantiles."
    if len(contents.zones) > 1:
        yield (
            "Across zones, a normal approximation allows for errors that the zones share because "
            "they have the same weather. Their correlation came from a bootstrap of the residuals "
            f"(their mean and spatial gradient in each zone), with {DRAWS} sets of random weights "
            f"on the years, alike in all zones and with a lag-1 correlation of {curves.LAG:g}."
        )


def extremes(contents: Contents, fitted: Fitted) -> Iterator[str]:
    """The sentences on return levels and events."""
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
        f"Levels, return periods and probability ratios come from the mean of the {each}' "
        f"distributions. An interval lies between quantiles of the {each}, stretched if need be "
        "to hold the estimate."
    )
    if rules[0].pooled:
        yield "A change in level uses the mean curve and spread."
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
            f"For the ratio's lower end, the event's counterfactual return period was capped at "
            f"{1 / attribution.RAREST:,.0f} years. The event's own year, if it is among the years "
            "fitted, counts like any other."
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
    laws += [f"{'otherwise ' * bounded}by a fixed factor for each SD that it moves"] * free
    capped = ", and shrank toward an upper bound" * any(np.isfinite(k.upper) for k in kinds)
    yield (
        f"Return levels and the chances of events come from the residuals about the curves{pooled}"
        f". Their spread followed the fitted mean, {listed(laws)}{capped}."
    )
    taken = "; ".join(f"{listed(names)} as {words}" for words, names in alike.items())
    yield (
        "The exponent of that relation and the shape of the upper tail were learned under normal "
        f"priors. We treated {taken}."
    )
    yield (
        "Each residual was divided by the spread of its year. A value pulls the fitted curve "
        f"toward itself, so its residual was enlarged by {margins.PULL:.0%} of the pull expected "
        "under normal noise."
    )
    if cells >= pooling.FEWEST_TO_SHRINK:
        yield "Each place's spread was drawn toward its zone's."
    varied = ", which could vary with a place's ratio of spread to mean"
    yield (
        f"The highest and lowest {percent(tails.SHARE)} of residuals were fitted by "
        "probability-weighted moments with generalised extreme value tails"
        f"{varied * int(bounded and cells >= 2 * pooling.GROUPS)}."
        f"{' Levels were cut off at the bounds.' * bounded}"
    )
    lagged = any(np.any(fit.posterior.lag_correlation() > 0) for fit in fitted)
    yield (
        f"Uncertainty comes from {DRAWS} replicates, each with random weights on whole years (a "
        "Bayesian bootstrap) and a matching draw of the curves. The residuals' distribution in "
        "each was reflected about the estimate, as in the basic bootstrap, to correct for bias. "
        "Since reweighting cannot bring a year worse than the worst, errors were "
        f"widened by {percent(tails.CAUTION - 1)} for the tails and "
        f"{percent(pooling.CAUTION - 1)} for the exponent."
        f"{' The error of the mean was widened for persistence.' * lagged}"
    )


def _in_words(kind: Kind) -> str:
    bounds = "with no true zero" if kind.source else "without bounds"
    if np.isfinite(kind.lower):
        bounds = "that is never negative" if np.isinf(kind.upper) else f"from 0 to {kind.upper:g}"
    source = f", judging by the {kind.source}" * bool(kind.source)
    priors = {"exponent": margins.power_prior(kind), "shape": margins.shape_prior(kind)}
    numbers = ", ".join(f"{k} {m:g} ± {sd:g}".replace("-", "−") for k, (m, sd) in priors.items())
    return f"{kind.quantity} {bounds}{source} ({numbers})"
