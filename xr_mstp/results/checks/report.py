"""All findings as a Dataset, and as sentences for the methods paragraph."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import xarray as xr

from xr_mstp.inputs.indexes.kinds import is_minimum
from xr_mstp.inputs.indexes.units import rate_units
from xr_mstp.results.checks.exceedances import PERIOD, exceedances
from xr_mstp.results.core import joins
from xr_mstp.results.core.concerns import concerns
from xr_mstp.results.core.contents import Arrays, Contents, ZoneFit
from xr_mstp.results.core.findings import FLAG, NEIGHBORS, examine
from xr_mstp.results.core.result import Result
from xr_mstp.results.extremes.options import Rules, read_rules

_OF_SERIES = {
    "step_year": "first year after a step against the neighbours",
    "step_size": "size of the step",
    "step_end_year": "first year after the series steps back",
    "step_p_value": "p-value of the likeliest step",
    "spread_year": "first year after a step in spread against the neighbours",
    "spread_ratio": "SD after that step over the SD before",
    "spread_p_value": "p-value of the likeliest step in spread",
    "own_trend": "trend beyond that of the neighbours",
    "own_trend_p_value": "p-value of the trend beyond that of the neighbours",
}
_OF_ZONES = {
    "first_year": "first year with data",
    "last_year": "last year with data",
    "odd_year": "year that is far off in most series",
    "odd_size": "median departure in that year, in SDs of the noise",
    "odd_p_value": "p-value of the oddest year",
    "zone_step_year": "first year after a step in most series",
    "zone_step_size": "size of that step, in SDs of the noise",
    "zone_step_p_value": "p-value of the likeliest step in the zone's median",
    "curve_miss": "root mean square of the slow changes that the curves miss, in SDs of the noise",
    "curve_miss_p_value": "p-value of slow changes in the zone's median residual",
    "smooth_in_time": "autocorrelation of year-to-year changes, where it is too high",
    "smooth_in_time_p_value": "p-value of the autocorrelation of year-to-year changes",
    "smooth_in_space": "share of variance that neighbours leave unexplained, where it is too low",
    "early_exceedance": f"passes of the {PERIOD}-year level over those due, in the first third",
    "late_exceedance": f"passes of the {PERIOD}-year level over those due, in the last third",
    "exceedance_p_value": "p-value of the higher of those two rates",
}


def _of_series(fit: ZoneFit) -> Arrays:
    return examine(fit.zone, fit.posterior).series


def _of_zone(fit: ZoneFit, rules: Rules) -> Arrays:
    return {**examine(fit.zone, fit.posterior).zone, **exceedances(fit, rules)}


def check(contents: Contents) -> xr.Dataset:
    """The findings over (index, *grid) and (index, zone)."""
    layout = contents.layout
    tails = {
        name: "lower" if is_minimum(name, long_name) else "upper"
        for name, long_name in zip(layout.indexes, layout.long_names, strict=True)
    }
    rules = read_rules(contents, tails, None, None, None)
    units = {
        "step_size": layout.units,
        "own_trend": [rate_units(u, "decade") for u in layout.units],
    }
    variables: dict[str, xr.DataArray] = {}
    for of_zone, join, names in (
        (_of_series, joins.on_grid(contents), _OF_SERIES),
        (partial(_of_zone, rules=rules), joins.along_zones(contents), _OF_ZONES),
    ):
        outputs = {
            name: contents.output(text, units.get(name, "1")) for name, text in names.items()
        }
        variables |= Result(of_zone, join, outputs).of(contents)
    return contents.dataset(variables, "Checks of the fit against its data", layout.units)


def sentences(contents: Contents) -> Iterator[str]:
    """What every fit checks, and what this computed one found."""
    zones = contents.examined()
    steps, spreads, trends, total = (
        sum(np.isfinite(zone.table[name]).sum() for zone in zones if zone is not None)
        for name in ("step_year", "spread_year", "own_trend", "step_p_value")
    )
    if any(zone.points.size > 1 for zone in zones if zone is not None):
        yield (
            f"We tested each series against up to {NEIGHBORS} neighbours for a step in level, a "
            f"step in spread and a trend of its own; at p < {FLAG:g} these tests flagged "
            f"{steps:,}, {spreads:,} and {trends:,} of {total:,} series, where chance alone would "
            f"give each about {round(FLAG * total, 1):g}. We tested each zone for an odd year, "
            "a step, smoothing in time or space, and a curve that misses its mean."
        )
    else:
        yield (
            "We tested each series for a step in level or in spread, an odd year, smoothing in "
            f"time, and a curve that misses it; at p < {FLAG:g}, {steps:,} had a step in level and "
            f"{spreads:,} in spread."
        )
    if found := concerns(contents.layout, *zones):
        yield f"These findings may affect the results: {'; '.join(map(str, found))}."
    else:
        yield "No finding was both large and significant after allowing for the number of tests."
    yield "The tests changed no data."
