"""Return levels, their change, and the change in the chance of passing a level."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from xr_mstp.inputs.units import percent_units
from xr_mstp.labelling import period_coordinate
from xr_mstp.model.spans import spans
from xr_mstp.results.core import alerts
from xr_mstp.results.core.base import Results
from xr_mstp.results.core.contents import (
    Arrays,
    Contents,
    Output,
    ZoneFit,
    central,
    ratio_scales,
    with_ends,
)
from xr_mstp.results.core.nearest import find_nearest
from xr_mstp.results.core.periods import (
    UNSTATED,
    Moments,
    Period,
    Reading,
    check_series,
    read_change,
    read_moments,
    series_readings,
)
from xr_mstp.results.core.result import Result, of_marked_cell, on_grid
from xr_mstp.results.extremes.margins import Margin, margins_of
from xr_mstp.results.extremes.options import Rules, describe, lazy_levels, read_rules, with_tails
from xr_mstp.stats.resampling import DRAWS
from xr_mstp.typing import Between, Bounds, Choice, End, Given, Levels, Response, Years

_LEVELS = with_ends("level", "return level", "")
_RATIO = "ratio of the later to the earlier chance of passing the level"
_CHANCES = {
    "probability_start": "yearly chance of passing the level at the start",
    "probability_end": "yearly chance of passing the level at the end",
    **with_ends("change", "change in the yearly chance of passing the level"),
    **with_ends("ratio", _RATIO),
}
_VALUES_PER_BATCH = 8_000_000  # of all indexes' draws at some moments
_ENDLESS = 1e250  # stands in for infinity while quantiles are interpolated


class LevelMethods(Results):
    """The return levels of fitted cells, and of places without a gauge."""

    def return_level(
        self,
        period: ArrayLike,
        year: Years = None,
        *,
        at: ArrayLike | None = None,
        tail: Choice = None,
        margins: str | None = None,
        bounds: Bounds = None,
        response: Response = None,
        interval: float = 0.95,
        extrapolate: bool = False,
        given: Given = None,
        estimate: str = "predictive",
    ) -> xr.Dataset:
        """The level that a year's value passes with a chance of 1 / `period`.

        Parameters
        ----------
        period : float or array_like
            Return periods in years, above 1.
        year : int, array_like or slice, optional
            By default each series' last year with data, so a gauge that has closed gets a level
            too. Several years add the dimension ``year``. ``slice(1991, 2020)`` is the climate of
            those years together.
        at : float or array_like, optional
            Values of the covariate, in the place of `year`. Several add the dimension ``at``. A
            DataArray over the members gives each its own value, or its own `year`.
        tail : {"upper", "lower"} or mapping by index, optional
            By default "upper", with a warning for an index that is known to be a minimum.
        margins : {"pooled", "process"}, optional
            The distribution of the zone's pooled residuals, or the skew-t's own, which has light
            tails and no bounds. By default "process" under the preset "paper", else "pooled".
        bounds : (float, float) or mapping by index, optional
            The least and greatest possible values, with None for an open end. By default they
            follow from the kind of quantity, which `describe` states.
        response : {"learned", "scale", "shift"}, float, or mapping by index, optional
            How the spread follows the mean. By default it is learned for each zone and index, and
            the intervals carry its uncertainty. A number is the power of the mean that the spread
            follows. "scale" and "shift" multiply by the curve or add it, and give all cells of a
            zone one shape of tail.
        interval : float
            The probability between `lower` and `upper`.
        extrapolate : bool
            Also answer for years of the zone's record that a series does not reach, where its
            curve follows its neighbours'. They are otherwise NaN, with a warning. The default
            year is then the last in which any series of the index has data in the zone.
        given : mapping or int, optional
            Values of the fit's controls, as in ``{"nino34": 1.9}``, or a year whose values to take.
            By default each is at its mean.
        estimate : {"predictive", "median", "0.2"}
            By default the chance is averaged over all that is uncertain, so that levels, return
            periods and ratios agree. "median" is the middle of the interval, which is lower where
            much is unknown. "0.2" gives the values and intervals of version 0.2.

        Returns
        -------
        Dataset
            `level` and its interval, `lower` and `upper`, in the indexes' units, over
            (period, index, *grid). Without `year` or `at`, the coordinate `series_year`, over
            (index, *grid), holds the year that each level is for.

        Examples
        --------
        >>> levels = fit.return_level([10, 100], year=2010)
        >>> levels["level"].dims
        ('period', 'index', 'lat', 'lon')
        """
        rules = read_rules(self._contents, tail, margins, bounds, response, estimate)
        when = read_moments(self._contents, year, at, extrapolate, slices=True)
        contents, periods = self._holding(interval, given), period_coordinate(period)
        rules, units = with_tails(contents, rules), contents.layout.units
        outputs = _outputs(contents, _LEVELS, units, period=periods.size, when=when.size)
        of_zone = partial(_levels, periods=periods.values, when=when, rules=rules)
        result = _dataset(
            contents, Result(of_zone, on_grid(contents), outputs), when, "Return levels", units
        )
        return label(
            result.assign_coords(period=periods).assign_attrs(describe(rules)), contents, when
        )

    def level_change(
        self,
        period: ArrayLike,
        start: End = None,
        end: End = None,
        *,
        between: Between = None,
        percent: bool = False,
        tail: Choice = None,
        margins: str | None = None,
        bounds: Bounds = None,
        response: Response = None,
        interval: float = 0.95,
        extrapolate: bool = False,
        given: Given = None,
        estimate: str = "predictive",
    ) -> xr.Dataset:
        """How the return level differs between two years, or two values of the covariate.

        It is not quite the difference of two `return_level` results, since those also rise where
        the curve is less certain, as beyond the record. That is no change of the climate.

        Parameters
        ----------
        period, tail, margins, bounds, response, interval, extrapolate, given, estimate
            As for `return_level`.
        start, end : int or slice, optional
            By default each series' first and last year with data, which the coordinates
            `series_start_year` and `series_end_year` then hold. Give both to compare series
            whose records differ. A slice is the climate of its years together.
        between : (float, float), optional
            Two values of the covariate, in the place of `start` and `end`. Either may be a
            DataArray over the members.
        percent : bool
            Give it in percent of the first level. It is NaN for a level of 0 or less, and for
            temperatures, dates, anomalies and heights above a datum.

        Returns
        -------
        Dataset
            `change` and its interval, `lower` and `upper`, over (period, index, *grid).

        Examples
        --------
        >>> heavier = fit.level_change(100, 1980, 2010, percent=True)
        >>> list(heavier.data_vars)
        ['change', 'lower', 'upper']
        """
        rules = read_rules(self._contents, tail, margins, bounds, response, estimate)
        span = read_change(self._contents, start, end, between, extrapolate)
        contents, periods = self._holding(interval, given), period_coordinate(period)
        rules, ratio_scale = (
            with_tails(contents, rules),
            ratio_scales(contents) if percent else None,
        )
        units = [percent_units(u, "level") if percent else u for u in contents.layout.units]
        what = "change in the return level" + ", in percent of the first level" * percent
        outputs = _outputs(contents, with_ends("change", what, ""), units, period=periods.size)
        of_zone = partial(
            _level_changes, periods=periods.values, span=span, rules=rules, ratio_scale=ratio_scale
        )
        found = Result(of_zone, on_grid(contents), outputs)
        result = _dataset(contents, found, span, "Change in return levels", units)
        return result.assign_coords(period=periods).assign_attrs(
            describe(rules), span=span.text(contents)
        )


class ExtremeMethods(LevelMethods):
    """The part of `Fit` for return levels and chances."""

    def probability_change(
        self,
        level: Levels,
        start: End = None,
        end: End = None,
        *,
        between: Between = None,
        tail: Choice = None,
        margins: str | None = None,
        bounds: Bounds = None,
        response: Response = None,
        interval: float = 0.95,
        extrapolate: bool = False,
        given: Given = None,
        estimate: str = "predictive",
    ) -> xr.Dataset:
        """How the yearly chance of passing a fixed level differs between two moments.

        Parameters
        ----------
        level : mapping or DataArray
            For some indexes, a number or an array on the grid, in the index's units; a
            DataArray with the coordinate ``index``; or a `return_level` for one period.
        start, end, between, tail, margins, bounds, response, interval, extrapolate, given, estimate
            As for `level_change`. In the lower tail, to pass a level is to fall below it.

        Returns
        -------
        Dataset
            Over (index, *grid): `probability_start`, `probability_end`, and their difference
            `change` and `ratio`, each with an interval `…_lower` and `…_upper`. The ratio is
            the quotient of the two chances: infinite where the level was out of reach at the start,
            and NaN if also at the end. `beyond_record` is True where the level or a climate lies
            outside what the zone's data hold. Quote `ratio_lower` there.

        Examples
        --------
        >>> before = fit.return_level(20, year=1980)
        >>> likelier = fit.probability_change(before, 1980, 2010)["ratio"]
        """
        rules = read_rules(self._contents, tail, margins, bounds, response, estimate)
        span = read_change(self._contents, start, end, between, extrapolate)
        contents = self._holding(interval, given)
        levels, named = lazy_levels(contents, level)
        rules, outputs = with_tails(contents, rules, named), _outputs(contents, _CHANCES, "1")
        if estimate != "predictive":
            outputs["ratio"] = contents.output(f"posterior median of the {_RATIO}", "1")
        outputs["beyond_record"] = beyond_record(contents)
        of_zone = partial(_chance_changes, span=span, rules=rules, named=named)
        found = Result(of_zone, on_grid(contents), outputs, {"levels": levels})
        result = _dataset(contents, found, span, "Change in the chance of a level", named=named)
        return result.isel(index=named).assign_attrs(describe(rules), period=span.text(contents))

    def _cell_levels(
        self,
        place: tuple[Any, ...],
        period: ArrayLike,
        when: tuple[Any, ...],
        mass: float,
        given: Given,
        *how: Any,
    ) -> xr.Dataset:
        """What `plot.return_level` draws, from the arguments of the readers.

        These are one cell's levels, and its data moved to each moment and `ranked` from the most
        extreme.
        """
        contents = self._holding(mass, given)
        rules, moments = read_rules(contents, *how), read_moments(contents, *when, slices=True)  # type: ignore[misc]
        cell, layout, periods = (
            find_nearest(contents, *place),
            contents.layout,
            period_coordinate(period),
        )
        rules, count = (
            with_tails(contents, rules),
            layout.years.size * len(contents.pool.labels if contents.pool else [0]),
        )
        outputs = _outputs(contents, _LEVELS, layout.units, period=periods.size, when=moments.size)
        outputs["ranked"] = contents.output("data", layout.units, rank=count, when=moments.size)
        outputs |= {name: contents.output(UNSTATED[name], "1") for name in moments.open}
        of_zone = partial(
            _of_cell, periods=periods.values, when=moments, rules=rules, n_years=count
        )
        variables = Result(of_zone, of_marked_cell(), outputs, marked=cell.points).of(contents)
        result = contents.dataset(variables, "", layout.units).assign_attrs(describe(rules))
        return label(result.assign_coords({"period": periods, **cell.coords()}), contents, moments)


def margins_at(
    fit: ZoneFit, rules: Rules, when: Moments | Period, named: np.ndarray | None = None
) -> list[tuple[int, Margin, list[Reading]]]:
    """Each index's place and margin, and its series' readings of the clock at each moment."""
    indexes = list(range(len(rules))) if named is None else np.flatnonzero(named).tolist()
    readings, margin = series_readings(fit, when, indexes), margins_of(fit, rules, when.extrapolate)
    if not rules[0].pooled:  # these rest on the draws of parameters that the trends hardly need
        alerts.warn_of_parameters(f"zone {fit.label}", fit.posterior)
    return [(index, margin(index), each) for index, each in readings.items()]


def _dataset(
    contents: Contents,
    result: Result,
    when: Moments | Period,
    title: str,
    units: Sequence[str] | None = None,
    named: np.ndarray | None = None,
) -> xr.Dataset:
    """Make a result, with a warning of the series that do not reach `when` it is for."""
    groups = None if named is None else np.argwhere(named).tolist()
    check_series(contents, when.of_series, groups, when.extrapolate)
    title = f"Interpolated {title.lower()}" if contents.network else title
    return with_years(contents.dataset(result.of(contents), title, units), contents, when)


def _unstated(fit: ZoneFit, when: Moments | Period) -> Arrays:
    """Each (P, n)."""
    count = fit.zone.values.shape[2]
    each = [when.unstated(fit.zone, fit.settings.preset, index) for index in range(count)]
    return {name: np.array([years[name] for years in each]) for name in when.open}


def with_years(result: xr.Dataset, contents: Contents, when: Moments | Period) -> xr.Dataset:
    """Add a coordinate over (index, *grid) for each year that the user left to the series."""
    if not when.open:
        return result
    outputs = {name: contents.output(UNSTATED[name], "1") for name in when.open}
    years = Result(partial(_unstated, when=when), on_grid(contents), outputs, blended=False).of(
        contents
    )
    return result.assign_coords(
        {name: (each.dims, each.data, outputs[name].attrs) for name, each in years.items()}
    )


def label(result: xr.Dataset, contents: Contents, when: Moments) -> xr.Dataset:
    """As `Moments.label`, saying which year is meant if none was given."""
    preset = contents.settings.preset
    if contents.network:
        ends = [spans(zone, preset)[1].ravel() for zone in contents.known_zones.values()]
        if when.extrapolate:
            ends = [zone.years[-1:] for zone in contents.known_zones.values()]
        known = {f"{year:.0f}" for each in ends for year in each} - {"nan"}
        when = replace(
            when, last=str(*known) if len(known) == 1 else "the last year of each zone's network"
        )
    elif preset.by_series and not when.extrapolate:
        when = replace(when, last="each series' last year with data")
    return when.label(result)


def _outputs(
    contents: Contents, names: Mapping[str, str], units: Any, **sizes: int
) -> dict[str, Output]:
    return {name: contents.output(text, units, **sizes) for name, text in names.items()}


def _levels(fit: ZoneFit, periods: np.ndarray, when: Moments, rules: Rules) -> Arrays:
    """Each (period, when, P, n)."""
    margins = margins_at(fit, rules, when)
    out = np.empty((len(_LEVELS), periods.size, when.size, *fit.zone.present.T.shape))
    size = max(1, _VALUES_PER_BATCH // (DRAWS * fit.zone.present.size))
    for place, period in enumerate(periods):
        for start in range(0, when.size, size):
            batch = slice(start, start + size)
            for index, margin, readings in margins:
                found = margin.levels(1 / period, readings[batch])
                each = [
                    summed_up(level, draws, fit.mass, rules[index].former) for level, draws in found
                ]
                out[:, place, batch, index] = np.swapaxes(each, 0, 1)
    return dict(zip(_LEVELS, out, strict=True))


def summed_up(estimate: np.ndarray, draws: np.ndarray, mass: float, former: bool) -> np.ndarray:
    """An `estimate` (n,) with the interval of its `draws`, which may be infinite, as (3, n).

    A predictive estimate of something very rare can lie outside that interval, which then reaches
    out to it.
    """
    ends = central(draws.clip(max=_ENDLESS), mass)
    lower, upper = np.where(np.isnan(draws).any(axis=0), np.nan, ends)
    if not former:
        lower, upper = (
            np.where(estimate < lower, estimate, lower),
            np.where(estimate > upper, estimate, upper),
        )
    found = np.array([estimate, lower, upper])
    return np.where(found > _ENDLESS / 1e6, np.inf, found)


def _of_cell(
    fit: ZoneFit, periods: np.ndarray, when: Moments, rules: Rules, n_years: int
) -> Arrays | None:
    if not (cell := np.flatnonzero(fit.marked)).size:
        return None
    ranked, count = np.full((n_years, when.size, len(rules)), np.nan), len(fit.zone.weather.years)
    for index, margin, readings in margins_at(fit, rules, when):
        moved = np.column_stack([margin.moved(each)[:, cell[0]] for each in readings])
        ranked[:count, :, index] = -rules[index].sign * np.sort(-rules[index].sign * moved, axis=0)
    found = {**_levels(fit, periods, when, rules), **_unstated(fit, when)}
    return {name: each[..., cell[0]] for name, each in found.items()} | {"ranked": ranked}


def _level_changes(
    fit: ZoneFit, periods: np.ndarray, span: Period, rules: Rules, ratio_scale: np.ndarray | None
) -> Arrays:
    """Each (period, P, n); in percent if `ratio_scale` (P,) says which indexes allow it."""
    out = np.empty((3, periods.size, *fit.zone.scale.T.shape))
    margins = margins_at(fit, rules, span)
    for place, period in enumerate(periods):
        for index, margin, ends in margins:
            change, draws = (
                after - before
                if ratio_scale is None
                else 100 * (after / np.where(ratio_scale[index] & (before > 0), before, np.nan) - 1)
                for before, after in zip(*margin.levels(1 / period, ends, "change"), strict=True)
            )
            change = np.median(draws, axis=0) if rules[index].estimate == "median" else change
            out[:, place, index] = summed_up(change, draws, fit.mass, rules[index].former)
    return dict(zip(("change", "lower", "upper"), out, strict=True))


def over(above: np.ndarray, below: np.ndarray) -> np.ndarray:
    """A ratio that is 1 between equals, zeros too."""
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        return np.where(above == below, 1.0, above / below)


def beyond_record(contents: Contents) -> Output:
    """Describe the mark on results that are extrapolations."""
    text = "whether the value or a climate compared lies outside what the zone's data hold"
    return replace(contents.output(text, "1"), dtype=bool, fill=False)


def unseen_climate(fit: ZoneFit, reading: Reading) -> np.ndarray:
    """Where (n or 1,) a reading lies outside the range of the zone's clock."""
    clock, each = np.array(fit.zone.knotted), np.atleast_2d(reading)
    slack = 1e-6 * np.ptp(clock)
    return np.any((each < clock.min() - slack) | (each > clock.max() + slack), axis=0)


def _chance_changes(fit: ZoneFit, span: Period, rules: Rules, named: np.ndarray) -> Arrays:
    """Each (P, n)."""
    levels = fit.fields["levels"]
    out, unseen = np.full((len(_CHANCES), *levels.shape), np.nan), np.zeros(levels.shape, bool)
    for index, margin, ends in margins_at(fit, rules, span, named):
        rule = rules[index]
        level = rule.kind.beside(levels[index], fit.zone.values[..., index])
        (start, before), (end, after) = (margin.chances(level, reading) for reading in ends)
        ratio, draws = over(end, start), over(after, before)
        if rule.estimate != "predictive":
            ratio = np.median(draws.clip(max=_ENDLESS), axis=0)
        ratios = summed_up(ratio, draws, fit.mass, rule.former)
        ratios[:, (start == 0) & (end == 0)] = np.nan
        changes = summed_up(end - start, after - before, fit.mass, rule.former)
        out[:, index] = start, end, *changes, *ratios
        for reading in ends:
            unseen[index] |= margin.unseen(level, reading) | unseen_climate(fit, reading)
    return dict(zip(_CHANCES, out, strict=True), beyond_record=unseen & ~np.isnan(out[2]))
