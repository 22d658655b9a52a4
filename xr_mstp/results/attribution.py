"""How rare one year was, what another climate would change, and the effects of controls."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xr_mstp.arguments import pick
from xr_mstp.exceptions import notify
from xr_mstp.inputs.covariates import mean_and_sd
from xr_mstp.inputs.units import percent_units, rate_units
from xr_mstp.results.core import alerts
from xr_mstp.results.core.base import Results
from xr_mstp.results.core.contents import (
    ASSOCIATION,
    IN_PERCENT,
    USUAL,
    Arrays,
    Contents,
    Output,
    ZoneFit,
    base_of_percent,
    central,
    ratio_scales,
    statistics_of,
    with_ends,
)
from xr_mstp.results.core.periods import check_domain, read_extrapolate, read_moments
from xr_mstp.results.core.result import Result, on_grid
from xr_mstp.results.core.selection import read_numbers
from xr_mstp.results.extremes.levels import beyond_record, over, summed_up, unseen_climate
from xr_mstp.results.extremes.margins import Estimated, Margin, Rule, margins_of
from xr_mstp.results.extremes.options import Rules, describe, lazy_levels, read_rules, with_tails
from xr_mstp.results.trends.cells import with_convergence
from xr_mstp.running import graph
from xr_mstp.running.tasks import Outcome
from xr_mstp.typing import Bounds, Choice, Given, Levels, Response

_STATISTICS = tuple(statistics_of("effect", ""))


def _effects(fit: ZoneFit, place: int, ratio_scale: np.ndarray | None) -> Arrays:
    """Each (P, n); in percent if `ratio_scale` (P,) says which indexes allow it."""
    zone, posterior = fit.zone, fit.posterior
    scale = zone.scale / fit.fields["sd"][:, None]
    if ratio_scale is not None:
        scale = 100 * scale / base_of_percent(zone, ratio_scale)
    weights = np.zeros(posterior.curve_mean.shape)
    weights[..., zone.n_splines + place] = 1
    (mean, sd), draws = posterior.trend_moments(weights), posterior.trend_draws(weights)
    increase = np.where(zone.present, np.mean(draws > 0, axis=0), np.nan)
    found = mean * scale, sd * scale, mean / sd, *central(draws, fit.mass) * scale, increase
    return {name: each.T for name, each in zip(_STATISTICS, found, strict=True)}


_MEANINGS = {
    "return_period": "return period of the event, in years",
    "probability_ratio": "probability ratio of the event, actual over counterfactual climate",
    "change": "change in the event's intensity from the counterfactual climate",
    "percent_change": "change in the event's intensity, in percent of the counterfactual value",
}
_ENDS = ("", "_lower", "_upper")
# Lower ends take a rarer value for one with this chance, which keeps them finite.
RAREST = 1e-6
_YEARS = 1500, 2500  # a counterfactual among these, far from the covariate, is a mistake


def _median(draws: np.ndarray) -> np.ndarray:
    return np.median(draws.clip(max=1e300), axis=0)


def _return_periods(now: Estimated, mass: float, rule: Rule) -> np.ndarray:
    """(3, n). The estimate is from the mean chance, and finite if any draw allows the event."""
    period, draws = (over(np.ones(1), each) for each in now)
    found = summed_up(
        _median(draws) if rule.estimate == "median" else period, draws, mass, rule.former
    )
    found[1] = found[1].clip(max=1 / RAREST)
    found[0] = found[0].clip(*found[1:])
    return found


def _ratios(
    margin: Margin, level: np.ndarray, now: Estimated, readings: np.ndarray, mass: float
) -> np.ndarray:
    """The ratio (3, n) of the chances `now` to those at the second of the `readings`."""
    then, rule = margin.chances(level, readings[1]), margin.rule
    ratio, ratios = map(over, now, then)
    least = ratios
    if (rare := then[1] < RAREST).any():
        # Toward the end of a bounded tail the ratio only grows, or only falls.
        ((_, edge),) = margin.levels(RAREST, [readings[1]], point="none")
        at_edge = margin.chances(edge, readings[0])[1] / RAREST
        limit = np.where(np.isclose(at_edge, 1, 1e-3), 1, np.where(at_edge > 1, np.inf, 0))
        ratios = np.where((now[1] == 0) & (then[1] == 0), limit, ratios)
        least = np.where(rare, np.minimum(ratios, at_edge), ratios)
    # So far out in both climates, a mean chance is that of one or two replicates, or zero.
    unknown = (np.maximum(now[0], then[0]) < RAREST) | (rule.estimate != "predictive")
    ratio = np.where(unknown, _median(ratios), ratio)
    found = summed_up(ratio, ratios, mass, rule.former)
    found[1] = summed_up(ratio, least, mass, rule.former)[1]
    return found


def _of_index(
    fit: ZoneFit, margin: Margin, value: np.ndarray, readings: np.ndarray, has_percent: bool
) -> dict[str, np.ndarray]:
    """Each (3, n)."""
    # To equal the event counts, even at a bound.
    level = np.nextafter(value, -margin.rule.sign * np.inf)
    now = margin.chances(level, readings[0])
    found = {"return_period": _return_periods(now, fit.mass, margin.rule)}
    if readings.size == 1:
        return found
    before = margin.counterpart(value, *readings)
    change = summed_up(_median(value - before), value - before, fit.mass, True)
    # A percentage of an amount rises with the change, so the two share their quantiles.
    known = has_percent & (np.fmin(value, np.fmin.reduce(before)) >= 0)
    known &= (change[0] < value) | (value == 0)
    return found | {
        "probability_ratio": _ratios(margin, level, now, readings, fit.mass),
        "change": change,
        "percent_change": np.where(known, 100 * (over(value, value - change) - 1), np.nan),
    }


def _event(
    fit: ZoneFit, year: int, rules: Rules, ratio_scale: np.ndarray, extrapolate: bool
) -> Arrays:
    """Each (P, n)."""
    zone, values = fit.zone, fit.fields.get("value")
    if values is None:
        values = np.fmax.reduce(fit.observed[zone.years == year], initial=np.nan).T
    else:
        pairs = zip(rules, values, np.moveaxis(zone.values, 2, 0), strict=True)
        values = np.array([rule.kind.beside(*pair) for rule, *pair in pairs])
    values = np.where(zone.present.T, values, np.nan)
    now = zone.clock_in(np.array([year]))
    if fit.run is not None and zone.run_clocks is not None and year in zone.years:
        now = np.nan_to_num(zone.run_clocks[fit.run, zone.years == year], nan=now[0])
    readings = np.append(now, fit.fields.get("counterfactual", [])[:1])
    in_record = not np.isnan(fit.in_record(zone.basis(readings))).any()
    if not rules[0].pooled:
        alerts.warn_of_parameters(f"zone {fit.label}", fit.posterior)
    out = {name: np.full((len(_ENDS), *values.shape), np.nan) for name in _MEANINGS}
    unseen, margins = np.zeros(values.shape, bool), margins_of(fit, rules, extrapolate)
    for index in np.flatnonzero(~np.isnan(values).all(axis=1)).tolist():
        margin, value = margins(index), values[index]
        for name, each in _of_index(fit, margin, value, readings, ratio_scale[index]).items():
            out[name][:, index] = each
        unseen[index] = np.any([margin.unseen(value, each) for each in readings], axis=0)
        unseen[index] |= unseen_climate(fit, readings[1:, None])
    last = out["change" if readings.size > 1 else "return_period"][0]
    if in_record and (count := np.sum(np.isnan(last) & ~np.isnan(values))):
        notify(
            f"{count} series of zone {fit.label} have a value for the event, but too short a "
            "record for what was asked, so their results are NaN. extrapolate=True reads their "
            "curves there all the same."
        )
    ends = {name + end: each[k] for name, each in out.items() for k, end in enumerate(_ENDS)}
    return {"value": values, **ends, "beyond_record": unseen & ~np.isnan(last)}


def read_year(contents: Contents, year: Any, observed: bool) -> tuple[int, Any]:
    """Check an event's year, which must have data if its values are to be the `observed` ones.

    A lazy fit also gets a task for what it cannot check yet.
    """
    if year is None or np.ndim(year) or isinstance(year, slice):
        raise ValueError(f"An event is of one year, such as 2010, not {year!r}.")
    check = None
    if observed and np.asarray(year).dtype.kind in "iuf":
        records = [graph.apply(_record, [each]) for each in contents.outcomes]
        check = graph.apply(_check_record, records, np.asarray(year).item())
        _check_record(np.asarray(year).item(), contents.layout.years)
    read_moments(contents, year, None)
    return int(year), check


def _record(outcome: Outcome) -> np.ndarray:
    return outcome.zone.years if outcome.zone else np.zeros(0, int)


def _check_record(year: float, *records: np.ndarray) -> None:
    if (years := np.concatenate(records)).size and year not in years:
        raise ValueError(
            f"The fit has no data in {year}; its record is {years.min()}-{years.max()}. Choose "
            "another year, or for one that was left out of the fit, pass its data as value=."
        )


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
    values = read_numbers(contents.layout, given, "counterfactual", covariate.target)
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


def _read_values(contents: Contents, value: Any) -> tuple[Any, np.ndarray]:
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
    values, named = lazy_levels(contents, value)
    return graph.apply(_finite, [values]), named


def _finite(values: np.ndarray) -> np.ndarray:
    if np.isinf(values).any() or np.isnan(values).all():
        raise ValueError("value is infinite, or missing everywhere. Give the event's own data.")
    return values


def _outputs(contents: Contents, names: list[str]) -> dict[str, Output]:
    units = contents.layout.units
    own = {"change": units, "percent_change": [percent_units(each, "level") for each in units]}
    outputs = {"value": contents.output("value of the event", units)}
    for name in names:
        for key, text in with_ends(name, _MEANINGS[name]).items():
            outputs[key] = contents.output(text, own.get(name, "1"))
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
    layout, (year, check) = contents.layout, read_year(contents, year, value is None)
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
    outputs["beyond_record"] = beyond_record(contents)
    variables = Result(of_zone, on_grid(contents), outputs, fields, check=check).of(contents)
    result = contents.dataset(variables, f"The event of {year}", layout.units)
    result = with_convergence(result, contents).isel(index=named)
    result = result[
        sorted(result.data_vars, key="beyond_record".__eq__)
    ]  # the others keep their places
    return result.assign_attrs(describe(rules) | attrs)


class AttributionMethods(Results):
    """The part of `Fit` for events and controls."""

    def event(
        self,
        year: int,
        *,
        counterfactual: float | xr.DataArray,
        given: Given = None,
        value: Levels | float | None = None,
        tail: Choice = None,
        margins: str | None = None,
        bounds: Bounds = None,
        response: Response = None,
        interval: float = 0.95,
        extrapolate: bool = False,
        estimate: str = "predictive",
    ) -> xr.Dataset:
        """How rare one year's values were, and how another climate would have changed them.

        The year counts in the fit like any other. To leave it out, fit without it and pass its
        data as `value`. The results describe an association, which need not be a cause.

        Parameters
        ----------
        year : int
            The event's year, whose climate is the factual one.
        counterfactual : float or DataArray
            The covariate's value in the climate to compare with, or a DataArray with one for each
            member. On a fit without a covariate it is a year.
        given : mapping or int, optional
            The controls' values in both climates, as for `return_level`. By default they are at
            their means; ``given=year`` holds them as they were during the event.
        value : Dataset, DataArray, mapping or float, optional
            The event's size, in the place of that year's data: a cut such as ``ds.sel(year=2024)``,
            or levels as `probability_change` takes them.
        tail, margins, bounds, response, interval, extrapolate, estimate
            As for `return_level`.

        Returns
        -------
        Dataset
            Over (index, *grid), and NaN where the event has no `value`. `return_period` is in
            years, in the factual climate. `probability_ratio` is the factual chance of a value at
            least so extreme over the counterfactual one. `change` is the value less the equally
            rare counterfactual value, in the index's units, and `percent_change` is in percent of
            that value, or NaN where `level_change` has no percentage. Each has an interval
            `…_lower` and `…_upper`. Beyond the end of a bounded tail the return period and the
            ratio are infinite, and their lower ends finite. `beyond_record` is True where the value
            or the counterfactual climate lies outside what the zone's data hold; quote the lower
            ends there. `converged` is as in `summary`.

        Examples
        --------
        >>> event = fit.event(2010, counterfactual=1980)
        >>> event["probability_ratio"].dims
        ('index', 'lat', 'lon')
        """
        rules = read_rules(self._contents, tail, margins, bounds, response, estimate)
        read_year(self._contents, year, value is None)  # before any doubt about `given`
        contents = self._holding(interval, given)
        of = partial(
            event,
            year=year,
            counterfactual=counterfactual,
            value=value,
            rules=rules,
            extrapolate=extrapolate,
        )
        return contents.by_run(of) if value is None else of(contents)

    def effect(
        self, name: str | None = None, *, percent: bool = False, interval: float = 0.95
    ) -> xr.Dataset:
        """How much each series changes for one unit of a control, with all else held fixed.

        Parameters
        ----------
        name : str, optional
            The control; it may be left out if there is only one.
        percent, interval
            As for `summary`.

        Returns
        -------
        Dataset
            Over (index, *grid), in the index's units per unit of the control: `effect`, `effect_sd`
            and the interval `effect_lower` and `effect_upper`. `t_value`, `prob_increase` and
            `converged` are as in `summary`.

        Examples
        --------
        >>> enso = (ds["time"].dt.year % 4 - 1.5).rename("enso")  # synthetic
        >>> controlled = ds.mstp.fit("R95p", zones="W", controls=enso, seed=1)
        >>> controlled.effect("enso")["effect"].dims
        ('index', 'lat', 'lon')
        """
        contents = self._holding(interval)
        layout, names = contents.layout, [each.name for each in contents.controls]
        if not names:
            raise ValueError("This fit has no controls. Fit with controls=, or see fit.summary().")
        if name is None and len(names) > 1:
            raise ValueError(f"Name the control whose effect to give: {', '.join(names)}.")
        if contents.covariate and name == contents.covariate.name and name not in names:
            raise ValueError(
                f"{name!r} is the covariate. Its effect is the trend of fit.summary()."
            )
        place = 0 if name is None else names.index(pick([name], names, "control")[0])
        control = contents.controls[place]
        units = [
            rate_units(percent_units(each, "mean") if percent else each, control.units)
            for each in layout.units
        ]
        sds = [mean_and_sd([control], layout, member)[1] for member in range(layout.n_members)]
        what = f"effect of {control.name}{IN_PERCENT * percent}"
        variables = Result(
            partial(_effects, place=place, ratio_scale=ratio_scales(contents) if percent else None),
            on_grid(contents),
            {
                key: contents.output(text, units if "effect" in key else "1")
                for key, text in statistics_of("effect", what).items()
            },
            fields={"sd": np.tile(sds, layout.lat.size)},
        ).of(contents)
        result = contents.dataset(variables, f"Effect of one {control.unit}", units)
        result.attrs.pop("controls")  # where they stand changes no effect
        return with_convergence(result, contents).assign_attrs(
            control=control.name, caution=ASSOCIATION
        )

    def _return_period(
        self, year: int, given: Given, value: Any, extrapolate: bool, *how: Any
    ) -> xr.Dataset:
        """What `plot.return_period` draws."""
        contents, rules = self._holding(USUAL, given), read_rules(self._contents, *how)
        of = partial(
            event,
            year=year,
            counterfactual=None,
            value=value,
            rules=rules,
            extrapolate=extrapolate,
            compared=False,
        )
        return contents.by_run(of) if value is None else of(contents)
