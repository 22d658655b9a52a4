"""A fit set against its data: `Fit.check`, and what its figure and its sentences show."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import xarray as xr

from xr_mstp.inputs.indexes import kinds_of
from xr_mstp.inputs.units import rate_units
from xr_mstp.plot.checks import Panel
from xr_mstp.results.core import result
from xr_mstp.results.core.base import Results
from xr_mstp.results.core.contents import Arrays, Contents, ZoneFit
from xr_mstp.results.core.findings import (
    FLAG,
    KINDS,
    NEIGHBORS,
    Examined,
    Series,
    at_usual_controls,
    examine,
    examined,
    worded,
    worst,
)
from xr_mstp.results.core.nearest import find_nearest
from xr_mstp.results.core.result import Result
from xr_mstp.results.extremes.margins import Margin, Rule
from xr_mstp.results.extremes.options import Rules, read_rules
from xr_mstp.running.tasks import Outcome
from xr_mstp.stats.homogeneity import excess_chance
from xr_mstp.stats.rows import count_of, mean_of
from xr_mstp.stats.slopes import known_mean

PERIOD = 10  # years. A third of a record passes longer ones too seldom to tell.
_NAMES = ("early_exceedance", "late_exceedance", "exceedance_p_value")


def exceedances(fit: ZoneFit, rules: Rules) -> Arrays:
    """Each index's (P,) two rates over the expected one, and the p-value of the higher."""
    found = np.full((len(_NAMES), len(rules)), np.nan)
    for index in np.flatnonzero(fit.zone.present.any(axis=0)).tolist():
        if (shares := _shares(fit, index, rules[index])).size >= PERIOD:
            third = shares.size // 3
            rates = np.array([shares[:third].mean(), shares[-third:].mean()])
            chances = np.minimum(2 * excess_chance(rates, third, shares, 1 / PERIOD), 1)
            found[:, index] = *np.where(chances < FLAG, PERIOD * rates, np.nan), chances.min()
    return dict(zip(_NAMES, found, strict=True))


def _shares(fit: ZoneFit, index: int, rule: Rule) -> np.ndarray:
    """The share of series that pass their level, in each year with data.

    Moving the data to one year gives the same answer as a level for every year, at less cost.
    """
    clock = fit.zone.clock[count_of(fit.zone.values[..., index]) > 0]
    margin, middle = Margin(fit, index, rule), np.median(clock)
    ((level, _),) = margin.levels(1 / PERIOD, [middle])
    beyond = rule.sign * (margin.moved(middle) - level)
    passed, years = np.where(np.isnan(beyond), np.nan, beyond > 0), fit.zone.weather.years
    if years.size > fit.zone.years.size:  # pooled runs count as further series
        passed = np.array([known_mean(passed[years == year]) for year in fit.zone.years])
    return mean_of(passed)[count_of(passed) > 0, 0]


_MOST = 6
_ONE_YEAR = ("odd_year", "lone_year")
_CERTAIN = 1e-6  # under this p-value, size alone orders the findings


class _Subject(NamedTuple):
    outcome: Outcome
    found: Examined
    at: tuple[int, ...]  # the index, and for a series its cell

    def flags(self) -> list[str]:
        """The names of its findings."""
        table = self.found.table
        return [
            k for k in KINDS if table[k].ndim == len(self.at) and np.isfinite(table[k][self.at])
        ]

    def rank(self) -> tuple[bool, float, float]:
        """Findings that are large enough for a warning come first, and then the clearest."""
        ranks = []
        for kind in map(KINDS.__getitem__, self.flags()):
            size = abs(self.found.table[kind.size][self.at])
            chance = self.found.table[kind.chance][self.at] if kind.chance else 0
            ranks.append((not size >= kind.least, max(chance, _CERTAIN), -np.nan_to_num(size)))
        return min(ranks)


def chosen(
    contents: Contents,
    names: list[str],
    place: tuple[float, float, float | None] | None,
    label: str | None,
) -> list[Panel]:
    """The indexes `names` at a `place` or in a zone; given neither, the gravest findings."""
    indexes = [contents.layout.indexes.index(name) for name in names]
    point = find_nearest(contents, *place).points[0] if place else None
    zones = [
        (outcome, found)
        for (_, own), outcome in zip(contents.keys, contents.outcomes, strict=True)
        if label in (None, own)
        and (point is None or point in contents.zoning.cells[own])
        and (found := examined(0, own, contents.zoning.cells[own], outcome))
    ]
    if point is not None:
        ((outcome, found),) = zones
        cell = found.points.tolist().index(point)
        subjects = [_Subject(outcome, found, (index, cell)) for index in indexes]
    else:
        subjects = [_Subject(*zone, (index,)) for zone in zones for index in indexes]
    subjects = [each for each in subjects if _series_at(each).any()]
    if not subjects:
        raise ValueError(f"No series of {names} was fitted there. fit.summary() shows which were.")
    if place is None and label is None:
        flagged = [each for zone in subjects for each in _flagged(zone)]
        subjects = (sorted(flagged, key=_Subject.rank) or subjects)[:_MOST]
    return [_panel(contents, each) for each in subjects]


def _series_at(subject: _Subject) -> np.ndarray:
    return np.isfinite(subject.found.table["step_p_value"][subject.at])


def _flagged(zone: _Subject) -> Iterator[_Subject]:
    """The zone and each of its series, if they have a finding."""
    series = (zone._replace(at=(*zone.at, int(cell))) for cell in np.flatnonzero(_series_at(zone)))
    return (each for each in (zone, *series) if each.flags())


def _panel(contents: Contents, subject: _Subject) -> Panel:
    (outcome, found, at), layout, flags = subject, contents.layout, subject.flags()
    assert outcome.zone is not None and outcome.posterior is not None
    series = Series.of(zone := at_usual_controls(outcome.zone.of_run(), outcome.posterior))
    rows = np.cumsum(series.present).reshape(series.present.shape) - 1
    if len(at) == 1:
        own = series.group[rows[at][series.present[at]][0]]
        observed = series.typical(series.values)[own]
        curves = series.values - series.residuals(zone, outcome.posterior)
        expected, where, units = series.typical(curves)[own], f"zone {found.label}", None
    else:
        row, where, units = rows[at], layout.point_label(found.points[at[1]]), layout.units[at[0]]
        apart = series.departures(series.values)[row]
        if "step_year" in flags:  # the two then agree on the longer side of the step
            later = series.years >= found.table["step_year"][at]
            later &= ~(series.years >= found.table["step_end_year"][at])
            apart = apart - mean_of(apart[later if later.mean() >= 0.5 else ~later])
        observed = series.centre[row] + series.sd[row] * series.values[row]
        expected = observed - series.sd[row] * apart
    return Panel(
        f"{layout.indexes[at[0]]}, {where}",
        [worded(KINDS[name], layout, found, at) for name in flags],
        units,
        series.years,
        observed,
        expected,
        [found.table[name][at] - 0.5 * (name not in _ONE_YEAR) for name in flags if "year" in name],
    )


_OF_SERIES = {
    "step_year": "first year after a step against the neighbours",
    "step_size": "size of a step against the neighbours",
    "step_end_year": "first year after the series steps back",
    "step_p_value": "p-value of the likeliest step against the neighbours",
    "spread_year": "first year after a step in spread against the neighbours",
    "spread_ratio": "SD after a step in spread over the SD before",
    "spread_p_value": "p-value of the likeliest step in spread",
    "own_trend": "trend beyond that of the neighbours",
    "own_trend_p_value": "p-value of the trend beyond that of the neighbours",
    "lone_year": "year of one value that the neighbours contradict",
    "lone_size": "lone value less what the neighbours expect",
    "lone_p_value": "p-value of the value that is furthest from the neighbours",
    "sparse_year": "first year of a stretch with few values",
    "sparse_end_year": "first year after a stretch with few values",
    "selected_size": "mean of the values in a sparse stretch less the mean of the others",
    "selected_p_value": "p-value of the ranks of the values in a sparse stretch",
}
_OF_ZONES = {
    "first_year": "first year with data",
    "last_year": "last year with data",
    "odd_year": "year that is far off in most series",
    "odd_size": "median departure in the odd year, in SDs of the noise",
    "odd_p_value": "p-value of the oddest year",
    "zone_step_year": "first year after a step in most series",
    "zone_step_size": "size of a step in most series, in SDs of the noise",
    "zone_step_p_value": "p-value of the likeliest step in the zone's median",
    "zone_selected_size": "departure of all values in sparse stretches, in SDs of the noise",
    "zone_selected_p_value": "p-value of the ranks of all values in sparse stretches",
    "curve_miss": "root mean square of the slow changes that the curves miss, in SDs of the noise",
    "curve_miss_p_value": "p-value of slow changes in the zone's median residual",
    "smooth_in_time": "autocorrelation of year-to-year changes, where it is too high",
    "smooth_in_time_p_value": "p-value of the autocorrelation of year-to-year changes",
    "smooth_in_space": "share of variance that neighbours leave unexplained, where it is too low",
    "early_exceedance": f"passes of the {PERIOD}-year level over those due, in the first third",
    "late_exceedance": f"passes of the {PERIOD}-year level over those due, in the last third",
    "exceedance_p_value": f"p-value of the higher rate of passing the {PERIOD}-year level",
}


def _of_series(fit: ZoneFit) -> Arrays:
    return examine(fit.zone, fit.posterior, fit.run).series


def _of_zone(fit: ZoneFit, rules: Rules) -> Arrays:
    return {**examine(fit.zone, fit.posterior, fit.run).zone, **exceedances(fit, rules)}


def check(contents: Contents) -> xr.Dataset:
    """The findings over (index, *grid) and (index, zone)."""
    layout = contents.layout
    if "zone" in layout.grid_dims:
        raise ValueError(
            "This result needs the dimension name 'zone', which the input uses too. Rename the "
            "input's with ds.rename."
        )
    tails = {
        name: "lower" if kind.minimum else "upper"
        for name, kind in zip(layout.indexes, kinds_of(layout), strict=True)
    }
    rules = read_rules(contents, tails, None, None, None)
    units = {
        **dict.fromkeys(("step_size", "lone_size", "selected_size"), layout.units),
        "own_trend": [rate_units(u, "decade") for u in layout.units],
    }
    variables: dict[str, xr.DataArray] = {}
    for of_zone, join, names in (
        (_of_series, result.on_grid(contents), _OF_SERIES),
        (partial(_of_zone, rules=rules), result.along_zones(contents), _OF_ZONES),
    ):
        outputs = {
            name: contents.output(text, units.get(name, "1")) for name, text in names.items()
        }
        variables |= Result(of_zone, join, outputs).of(contents)
    return contents.dataset(variables, "Checks of the fit against its data", layout.units)


def sentences(contents: Contents) -> Iterator[str]:
    """What every fit checks, and what this computed one found."""
    zones = contents.examined()
    if contents.pool:
        yield "The data were checked in the fullest run."
    steps, spreads, trends, lone, total = (
        sum(np.isfinite(zone.table[name]).sum() for zone in zones if zone is not None)
        for name in ("step_year", "spread_year", "own_trend", "lone_year", "step_p_value")
    )
    if any(zone.points.size > 1 for zone in zones if zone is not None):
        yield (
            f"We tested {total:,} series against up to {NEIGHBORS} neighbours each, and at p < "
            f"{FLAG:g} flagged {steps:,} for a step in level, {spreads:,} for a step in "
            f"spread, {trends:,} for a deviant trend and {lone:,} for an outlier; chance would "
            f"flag about {round(FLAG * total, 1):g} in each test. We tested each zone for an "
            "outlying year, a step, artificial smoothness, a curve that misses its mean, and "
            "biased values in periods with many gaps."
        )
    else:
        yield (
            "We tested each series for a step in level or in spread, an outlying year, "
            f"artificial smoothness, and a curve that misses it, and at p < {FLAG:g} flagged "
            f"{steps:,} for a step in level and {spreads:,} for a step in spread."
        )
    if found := worst(contents.layout, *zones):
        yield f"These findings may affect the results: {'; '.join(map(str, found))}."
    else:
        yield "No finding was both large and significant after allowing for the number of tests."
    yield "The tests changed no data."


class CheckMethods(Results):
    """The part of `Fit` that looks for what does not fit."""

    def check(self) -> xr.Dataset:
        """Look for series and zones that do not suit the model. No data are changed.

        A finding is given where its p-value is under 0.01, and is NaN elsewhere, so about one
        sound series in 100 is flagged by each test. A fit warns only of findings that are also
        large, and clear among all of its series.

        Returns
        -------
        Dataset
            Over (index, *grid), each series against its eight nearest neighbours:

            - `step_year`, the first year after a step, and `step_size` in the index's units;
              `step_end_year` if a very large step is later reversed;
            - `spread_year` and `spread_ratio`, the SD after a step in spread over that before;
            - `own_trend`, the trend beyond the neighbours', in the index's units per decade. Where
              the data cannot tell it from a step, both are given;
            - `lone_year` and `lone_size`, one value that the neighbours contradict;
            - `sparse_year` and `sparse_end_year`, the first year of a stretch with few values and
              the first after it, which are given wherever there is one; and `selected_size`, by
              how much its values differ from the series' others, as historic floods do.

            Over (index, zone), with sizes in SDs of a series' noise:

            - `odd_year` and `odd_size`, a year that is far off in most series;
            - `zone_step_year` and `zone_step_size`, a step in most series;
            - `zone_selected_size`, how the values of all sparse stretches differ from the rest;
            - `curve_miss`, the root mean square by which the curves miss the zone's slow changes;
            - `smooth_in_time`, the autocorrelation of year-to-year changes, which is −0.5 for
              independent years and 0 for a running mean;
            - `smooth_in_space`, the share of a cell's variance that its neighbours leave
              unexplained, on a grid that looks interpolated;
            - `early_exceedance` and `late_exceedance`, how many times as often as it should be the
              10-year level is passed in the first and last third of the record;
            - `first_year` and `last_year` of the record, which are always given.

            The p-values are given wherever a test applies: `step_p_value`, `spread_p_value`,
            `own_trend_p_value`, `lone_p_value`, `selected_p_value`, `odd_p_value`,
            `zone_step_p_value`, `zone_selected_p_value`, `curve_miss_p_value`,
            `smooth_in_time_p_value` and `exceedance_p_value`.

        Examples
        --------
        >>> found = fit.check()
        >>> steps = found[["step_year", "step_size"]].to_dataframe().dropna()
        """
        return self._contents.by_run(check)

    def _check_panels(
        self, names: list[str], place: tuple[float, float, float | None] | None, zone: str | None
    ) -> list[Panel]:
        """What `plot.check` draws, for a computed fit of one member."""
        return chosen(self._contents, names, place, zone)
