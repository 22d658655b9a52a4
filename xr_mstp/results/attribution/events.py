"""How rare one year's values were, and how they would have differed in another climate."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xr_mstp.inputs.indexes.units import percent_units
from xr_mstp.results.core import alerts, joins
from xr_mstp.results.core.contents import ASSOCIATION, Arrays, Contents, Output, ZoneFit
from xr_mstp.results.core.given import read_numbers
from xr_mstp.results.core.period_arguments import check_domain, read_extrapolate, read_moments
from xr_mstp.results.core.result import Result
from xr_mstp.results.core.selection import read_levels
from xr_mstp.results.core.units import ratio_scales
from xr_mstp.results.extremes.margins import Margin, margin_of
from xr_mstp.results.extremes.options import Rules, describe, with_tails
from xr_mstp.results.trends.summaries import with_convergence

_MEANINGS = {
    "return_period": "return period in years",
    "probability_ratio": "chance of the event over its counterfactual chance",
    "change": "event less the equally rare counterfactual value",
    "percent_change": "that change in percent of the counterfactual value",
}
_ENDS = ("", "_lower", "_upper")
# Lower ends take a rarer value for one with this chance, which keeps them finite.
_RAREST = 1e-6
_ENDLESS = 1e250  # stands in for infinity while quantiles are interpolated
_YEARS = 1500, 2500  # a counterfactual among these, far from the covariate, is a mistake


def _quantiles(draws: np.ndarray, mass: float) -> np.ndarray:
    """The median and the interval (3, n) of `draws` (draw, n), which may be infinite."""
    found = np.quantile(draws.clip(max=_ENDLESS), [0.5, (1 - mass) / 2, (1 + mass) / 2], axis=0)
    return np.where(found > _ENDLESS / 1e6, np.inf, found)


def _over(above: np.ndarray, below: np.ndarray) -> np.ndarray:
    """A ratio that is 1 between equals, zeros too."""
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        return np.where(above == below, 1.0, above / below)


def _return_periods(chances: np.ndarray, mass: float) -> np.ndarray:
    """(3, n). The estimate is from the mean chance, and finite if any draw allows the event."""
    _, lower, upper = _quantiles(_over(np.ones(1), chances), mass)
    lower = lower.clip(max=1 / _RAREST)
    return np.array([_over(np.ones(1), chances.mean(axis=0)).clip(lower, upper), lower, upper])


def _ratios(
    margin: Margin, level: np.ndarray, now: np.ndarray, readings: tuple[Any, Any], mass: float
) -> np.ndarray:
    """The ratio (3, n) of the chances `now` (draw, n) to those at the second of the `readings`."""
    then = margin.chances(level, readings[1])
    ratios = least = _over(now, then)
    if (rare := then < _RAREST).any():
        # Toward the end of a bounded tail the ratio only grows, or only falls.
        ((_, edge),) = margin.levels(_RAREST, np.array([readings[1]]))
        at_edge = margin.chances(edge, readings[0]) / _RAREST
        limit = np.where(np.isclose(at_edge, 1, 1e-3), 1, np.where(at_edge > 1, np.inf, 0))
        ratios = np.where((now == 0) & (then == 0), limit, ratios)
        least = np.where(rare, np.minimum(ratios, at_edge), ratios)
    found = _quantiles(ratios, mass)
    found[1] = _quantiles(least, mass)[1]
    return found


def _of_index(
    fit: ZoneFit, margin: Margin, value: np.ndarray, reading: float, sign: int, has_percent: bool
) -> dict[str, np.ndarray]:
    """Each (3, n)."""
    level = np.nextafter(value, -sign * np.inf)  # to equal the event counts, even at a bound
    now = margin.chances(level, reading)
    found = {"return_period": _return_periods(now, fit.mass)}
    if "counterfactual" not in fit.fields:
        return found
    other = float(fit.fields["counterfactual"][0])
    before = margin.counterpart(value, reading, other)
    change = _quantiles(value - before, fit.mass)
    # A percentage of an amount rises with the change, so the two share their quantiles.
    known = has_percent & (np.fmin(value, np.fmin.reduce(before)) >= 0)
    known &= (change[0] < value) | (value == 0)
    return found | {
        "probability_ratio": _ratios(margin, level, now, (reading, other), fit.mass),
        "change": change,
        "percent_change": np.where(known, 100 * (_over(value, value - change) - 1), np.nan),
    }


def _event(
    fit: ZoneFit, year: int, rules: Rules, ratio_scale: np.ndarray, extrapolate: bool
) -> Arrays:
    """Each (P, n)."""
    zone, values = fit.zone, fit.fields.get("value")
    if values is None:
        values = np.fmax.reduce(zone.values[zone.years == year], initial=np.nan).T
    values = np.where(zone.present.T, values, np.nan)
    readings = np.append(zone.clock_in(np.array([year])), fit.fields.get("counterfactual", [])[:1])
    in_record = not np.isnan(fit.in_record(zone.basis(readings))).any()
    if not rules[0].pooled:
        alerts.warn_of_parameters(f"zone {fit.label}", fit.posterior)
    out = {name: np.full((len(_ENDS), *values.shape), np.nan) for name in _MEANINGS}
    for index in np.flatnonzero(~np.isnan(values).all(axis=1)).tolist():
        margin, sign = margin_of(fit, index, rules[index], extrapolate), rules[index].sign
        found = _of_index(fit, margin, values[index], readings[0], sign, ratio_scale[index])
        for name, each in found.items():
            out[name][:, index] = each
    last = out["change" if readings.size > 1 else "return_period"][0]
    if in_record and (count := np.sum(np.isnan(last) & ~np.isnan(values))):
        alerts.tell(
            f"{count} series of zone {fit.label} have a value for the event, but too short a "
            "record for what was asked, so their results are NaN. extrapolate=True reads their "
            "curves there all the same."
        )
    ends = {name + end: each[k] for name, each in out.items() for k, end in enumerate(_ENDS)}
    return {"value": values, **ends}


def read_year(contents: Contents, year: Any, observed: bool) -> int:
    """Check an event's year, which must have data if its values are to be the `observed` ones."""
    if year is None or np.ndim(year):
        raise ValueError(f"An event is of one year, such as 2010, not {year!r}.")
    years = contents.layout.years
    if not contents.lazy:
        years = np.concatenate([each.zone.years for each in contents.outcomes if each.zone])
    if observed and np.asarray(year).dtype.kind in "iuf" and year not in years:
        raise ValueError(
            f"The fit has no data in {year}; its record is {years.min()}-{years.max()}. Choose "
            "another year, or for one that was left out of the fit, pass its data as value=."
        )
    read_moments(contents, year, None)
    return int(year)


def _read_counterfactual(contents: Contents, given: Any) -> tuple[np.ndarray, str]:
    """Each member's reading of the clock (member,), and words for it."""
    if (covariate := contents.covariate) is None:
        if np.ndim(given) or given is None:
            raise ValueError(f"Without a covariate, counterfactual is one year, not {given!r}.")
        try:
            read_moments(contents, given, None)
        except ValueError as error:
            raise ValueError(
                f"This fit has no covariate, so counterfactual is a year of its record. {error}"
            ) from None
        return contents.clock(given)[:, 0], str(int(given))
    values = read_numbers(contents.layout, given, "counterfactual")
    low, high = np.nanmin(covariate.values), np.nanmax(covariate.values)
    if _YEARS[0] <= values[0] <= _YEARS[1] and abs(values[0] - high) > 10 * (high - low):
        raise ValueError(
            f"counterfactual={values[0]:g} looks like a year, but it is a value of {covariate.name}"
            f", which runs from {low:.3g} to {high:.3g}. Give the covariate's value in that year."
        )
    words = "each member's own value" if np.ptp(values) else f"{values[0]:g} {covariate.units}"
    words = f"{covariate.name} at {words.strip()}"
    check_domain(contents, values[:, None], f"The counterfactual, {words},", apart=False)
    return values, words


def _read_values(contents: Contents, value: Any) -> tuple[np.ndarray, np.ndarray]:
    """As `read_levels`, but also from a cut of the input, or a bare value of a lone index."""
    indexes = contents.layout.indexes
    if isinstance(value, xr.Dataset):
        if own := {name: value[name] for name in indexes if name in value.data_vars}:
            value = own
        elif "value" in value.data_vars:  # another event
            value = value["value"]
    elif not isinstance(value, Mapping) and "index" not in getattr(value, "coords", ()):
        name = indexes[0] if len(indexes) == 1 else getattr(value, "name", None)
        value = {name: value} if name in indexes else value
    values, named = read_levels(contents.layout, value)
    if np.isinf(values).any() or np.isnan(values).all():
        raise ValueError("value is infinite, or missing everywhere. Give the event's own data.")
    return values, named


def _outputs(contents: Contents, names: list[str]) -> dict[str, Output]:
    units = contents.layout.units
    own = {"change": units, "percent_change": [percent_units(each, "level") for each in units]}
    outputs = {"value": contents.output("value of the event", units)}
    for name in names:
        for end in _ENDS:
            of = f"{end[1:]} end of the 95% interval of {name}" if end else _MEANINGS[name]
            outputs[name + end] = contents.output(of, own.get(name, "1"))
    return outputs


def event(
    contents: Contents,
    year: Any,
    counterfactual: Any,
    value: Any,
    rules: Rules,
    extrapolate: bool,
    compared: bool = True,
) -> xr.Dataset:
    """The event's numbers over (index, *grid); its return period alone unless it is `compared`."""
    layout, year = contents.layout, read_year(contents, year, value is None)
    extrapolate = read_extrapolate(extrapolate)
    fields, named, attrs = {}, np.ones(len(rules), bool), dict[str, Any](year=year)
    if value is not None:
        fields["value"], named = _read_values(contents, value)
    if compared:
        readings, attrs["counterfactual"] = _read_counterfactual(contents, counterfactual)
        fields["counterfactual"] = np.tile(readings[:, None], layout.lat.size)
        attrs["caution"] = ASSOCIATION
    rules = with_tails(contents, rules, named)
    of_zone = partial(
        _event, year=year, rules=rules, ratio_scale=ratio_scales(contents), extrapolate=extrapolate
    )
    outputs = _outputs(contents, [*_MEANINGS] if compared else ["return_period"])
    variables = Result(of_zone, joins.on_grid(contents), outputs, fields).of(contents)
    result = contents.dataset(variables, f"The event of {year}", layout.units)
    result = with_convergence(result, contents).isel(index=named)
    return result.assign_attrs(describe(rules) | attrs)
