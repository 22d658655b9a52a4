"""Trends of cells: their moments, the summary, and significance."""

import re
from collections.abc import Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import ndtr
from scipy.stats import false_discovery_control

from xr_mstp import labelling
from xr_mstp.inputs.screening import Status
from xr_mstp.inputs.units import rate_units
from xr_mstp.inputs.zones import Zoning
from xr_mstp.model.zone import Zone
from xr_mstp.results.arguments import period
from xr_mstp.results.record import Arrays, Output, Part, Record
from xr_mstp.running import graph
from xr_mstp.running.tasks import Outcome
from xr_mstp.sampler.posterior import interval

Period = tuple[float | None, float | None]

_TEMPERATURE = re.compile(
    r"k|kelvin|℃|℉|(deg(ree)?s?\.?[ _]?|[°º] ?)?(c|f|k|celsius|fahrenheit)", re.IGNORECASE
)
_LONG_NAMES = {
    "trend": "posterior mean of the trend",
    "trend_sd": "posterior standard deviation of the trend",
    "t_value": "posterior mean of the trend over its standard deviation",
    "trend_lower": "lower end of the 95% credible interval of the trend",
    "trend_upper": "upper end of the 95% credible interval of the trend",
    "prob_increase": "posterior probability of a positive trend",
}


def trend_units(record: Record, percent: bool = False) -> list[str]:
    """Each index's units per decade, or per unit of the covariate."""
    per = record.covariate.units if record.covariate else "decade"
    return [rate_units("%" if percent else units, per) for units in record.layout.units]


def _trend_period(record: Record, start: int | None, end: int | None) -> str:
    if record.covariate and start is None and end is None:
        years = period_text(record, None, None)
        return f"the lowest to the highest {record.covariate.name} of {years}"
    return period_text(record, start, end)


def trend_outputs(
    record: Record, names: Sequence[str], units: Sequence[str], start: int | None, end: int | None
) -> dict[str, Output]:
    """Describe the statistics `names` of the trend from `start` to `end`."""
    about = {"period": _trend_period(record, start, end)}
    if record.covariate:
        about["covariate"] = record.covariate.name
    outputs = {
        name: record.output(_LONG_NAMES[name], units if name.startswith("trend") else "1")
        for name in names
    }
    return {name: replace(each, attrs={**each.attrs, **about}) for name, each in outputs.items()}


def period_text(record: Record, start: int | None, end: int | None) -> str:
    """Say between which years something changes."""
    zones = [] if record.lazy else [o.zone for o in record.outcomes if o.zone is not None]
    ends = []
    for given, place, word in ((start, 0, "first"), (end, -1, "last")):
        years = {int(zone.years[place]) for zone in zones} if given is None else {given}
        ends.append(str(years.pop()) if len(years) == 1 else f"each zone's {word} year with data")
    return " to ".join(ends)


def contrast(part: Part, ends: Period) -> np.ndarray:
    """The weights (L,) that turn the zone's curves into trends over the period."""
    if ends == (None, None):
        return part.zone.contrast(part.settings.preset.definition)
    start, end = ends
    clock = part.zone.clock
    first, last = clock[0] if start is None else start, clock[-1] if end is None else end
    return part.in_record(part.zone.contrast(first, last))


def ratio_scales(record: Record) -> np.ndarray:
    """Which indexes (P,) have a unit in which a percentage can mean something."""
    return np.array([not _TEMPERATURE.fullmatch(units.strip()) for units in record.layout.units])


def base_of_percent(zone: Zone, ratio_scale: np.ndarray) -> np.ndarray:
    """Each series' observed mean (n, P), or NaN where a percentage of it has no meaning."""
    meaningful = ratio_scale & (np.nanmin(zone.values, axis=0) >= 0)
    return np.where(meaningful, np.nanmean(zone.values, axis=0), np.nan)


def _statistics(part: Part, ends: Period, ratio_scale: np.ndarray | None, full: bool) -> Arrays:
    """The statistics (P, n); in percent if `ratio_scale` (P,) says which indexes allow it."""
    zone, posterior, weights = part.zone, part.posterior, contrast(part, ends)
    scale = zone.scale
    if ratio_scale is not None:
        scale = 100 * scale / base_of_percent(zone, ratio_scale)
    mean, sd = (
        posterior.curve_mean @ weights,
        np.sqrt(posterior.curve_covariance @ weights @ weights),
    )
    result = {"trend": mean * scale, "trend_sd": sd * scale, "t_value": mean / sd}
    if full:
        bounds, increase = posterior.trend_interval, posterior.prob_increase
        if not np.array_equal(weights, zone.contrast()):
            draws = posterior.pooled("curves") @ weights.astype(np.float32)
            bounds, increase = (
                interval(draws),
                np.where(np.isnan(mean), np.nan, (draws > 0).mean(0)),
            )
        result |= {"trend_lower": bounds[0] * scale, "trend_upper": bounds[1] * scale}
        result["prob_increase"] = increase
    return {name: values.T for name, values in result.items()}


def statistics(
    record: Record, names: Sequence[str], start: int | None, end: int | None, percent: bool = False
) -> dict[str, xr.DataArray]:
    """The statistics `names` of each cell's trend, over (index, *grid)."""
    full = not set(names) <= {"trend", "trend_sd", "t_value"}
    ends, units = period(record, start, end), trend_units(record, percent)
    results = record.each(_statistics, ends, ratio_scales(record) if percent else None, full)
    arrays = record.per_cell(results, trend_outputs(record, names, units, start, end))
    coordinate = labelling.units_coordinate(units)
    return {name: array.assign_coords(coordinate) for name, array in arrays.items()}


def summary(
    record: Record, start: int | None, end: int | None, percent: bool, flat: bool
) -> xr.Dataset:
    """Every statistic of the trend, with each cell's zone, status and record."""
    variables = statistics(record, list(_LONG_NAMES), start, end, percent)
    if flat:
        variables = _one_variable_per_index(variables)
    variables["zone"] = record.zoning.mask(record.layout)
    status = Output(
        {},
        {
            "long_name": "whether the cell was fitted, or why not",
            "flag_values": np.array(list(Status), np.int8),
            "flag_meanings": " ".join(each.name.lower() for each in Status),
        },
        np.int8,
        Status.OUTSIDE,
    )
    statuses = [graph.apply(_status, [outcome]) for outcome in record.outcomes]
    variables |= record.per_cell(statuses, {"status": status})
    variables |= record.per_cell(record.each(record_years), RECORD_YEARS)
    return record.dataset(variables, "Trends from a multivariate spatial skew-t process")


RECORD_YEARS = {
    f"{end}_year": Output({}, {"long_name": f"{end} year with data in the zone", "units": "1"})
    for end in ("first", "last")
}


def record_years(part: Part) -> Arrays:
    """The ends of the zone's record."""
    return dict(zip(RECORD_YEARS, part.zone.years[[0, -1]], strict=True))


def _status(outcome: Outcome) -> tuple[slice, Arrays]:
    return slice(None), {"status": outcome.status}


def _one_variable_per_index(variables: dict[str, xr.DataArray]) -> dict[str, xr.DataArray]:
    flat = {}
    for name, array in variables.items():
        for index, units in zip(array["index"].values, array["units"].values, strict=True):
            attrs = {key: value for key, value in array.attrs.items() if key != "comment"}
            attrs |= {"long_name": f"{index}: {attrs['long_name']}"}
            attrs |= labelling.units_attrs([units if name.startswith("trend") else "1"])
            flat[f"{index}_{name}"] = array.sel(index=index, drop=True).drop_attrs(deep=False)
            flat[f"{index}_{name}"].attrs = attrs
    return flat


def significant(
    record: Record, fdr: float | None, start: int | None, end: int | None
) -> xr.DataArray:
    """−1, 0 or +1 for each fitted cell."""
    if fdr is not None and not (isinstance(fdr, Real) and 0 < fdr < 1):
        raise ValueError(f"fdr must be a rate between 0 and 1, such as 0.05, not {fdr!r}.")
    rule = "abs(t) > 2" if fdr is None else f"false discovery rate {fdr:g} over each index's map"
    attrs = {
        "long_name": f"sign of significant trends ({rule})",
        "period": _trend_period(record, start, end),
        "flag_values": np.array([-1.0, 0.0, 1.0]),
        "flag_meanings": "decrease not_significant increase",
    }
    output = Output({"index": len(record.layout.indexes)}, attrs)
    results = record.each(_statistics, period(record, start, end), None, fdr is not None)
    last, context = {"point": record.zoning.source.size}, (record.zoning, fdr)
    signs = record.gather(_signs, results, {"significant": output}, last, context)["significant"]
    return signs.assign_coords(labelling.units_coordinate(trend_units(record)))


def _signs(
    name: str, output: Output, context: tuple[Zoning, float | None], results: Sequence[Any]
) -> np.ndarray:
    zoning, fdr = context
    t = output.on_grid("t_value", zoning, results)
    if fdr is None:
        return np.sign(t) * (np.abs(t) > 2) + 0.0
    increase = output.on_grid("prob_increase", zoning, results)
    # Counting draws cannot resolve a far tail, so the normal tail at t is its floor.
    tails = 2 * np.maximum(np.minimum(increase, 1 - increase), ndtr(-np.abs(t)))
    found, own = np.zeros(t.shape, bool), zoning.source == np.arange(zoning.source.size)
    for row, tail in zip(found, tails, strict=True):
        tested = own & ~np.isnan(tail)
        row[tested] = false_discovery_control(tail[tested]) <= fdr
    return np.sign(t) * found[:, zoning.source] + 0.0
