"""Trends of cells: their moments, the summary, and significance."""

from collections.abc import Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import ndtr
from scipy.stats import false_discovery_control

from xr_mstp import labelling
from xr_mstp.inputs.kinds import TEMPERATURE
from xr_mstp.inputs.screening import Status
from xr_mstp.inputs.units import percent_units, rate_units
from xr_mstp.inputs.zones import Zoning
from xr_mstp.model.zone import Zone
from xr_mstp.results.contents import Arrays, Contents, Output, ZoneFit
from xr_mstp.results.intervals import USUAL, central
from xr_mstp.results.periods import Period
from xr_mstp.running import graph
from xr_mstp.running.tasks import Outcome

_DEFINITIONS = {
    "slope": "least-squares slope of the curve",
    "ends": "change in the curve from end to end, over the span",
}
_LONG_NAMES = {
    "trend": "posterior mean of the trend",
    "trend_sd": "posterior standard deviation of the trend",
    "t_value": "posterior mean of the trend over its standard deviation",
    "trend_lower": "lower end of the 95% credible interval of the trend",
    "trend_upper": "upper end of the 95% credible interval of the trend",
    "prob_increase": "posterior probability of a positive trend",
}


def trend_units(contents: Contents, percent: bool = False) -> list[str]:
    """Each index's units per decade, or per unit of the covariate."""
    per = contents.covariate.units if contents.covariate else "decade"
    return [
        rate_units(percent_units(u, "mean") if percent else u, per) for u in contents.layout.units
    ]


def _about(contents: Contents, period: Period) -> dict[str, str]:
    """The attributes that say what a trend is taken over, and how."""
    about = {"period": period.text(contents), "definition": _DEFINITIONS[period.definition]}
    if contents.covariate:
        about["covariate"] = name = contents.covariate.name
        if period.whole:
            about["period"] = f"the lowest to the highest {name} of {about['period']}"
    return about


def trend_outputs(
    contents: Contents, names: Sequence[str], units: Sequence[str], period: Period
) -> dict[str, Output]:
    """Describe the statistics `names` of the trend over the `period`."""
    about = _about(contents, period)
    outputs = {
        name: contents.output(_LONG_NAMES[name], units if name.startswith("trend") else "1")
        for name in names
    }
    return {name: replace(each, attrs={**each.attrs, **about}) for name, each in outputs.items()}


def ratio_scales(contents: Contents) -> np.ndarray:
    """Which indexes (P,) have a unit in which a percentage can mean something."""
    return np.array([not TEMPERATURE.fullmatch(units.strip()) for units in contents.layout.units])


def base_of_percent(zone: Zone, ratio_scale: np.ndarray) -> np.ndarray:
    """Each series' observed mean (n, P), or NaN where a percentage of it has no meaning."""
    meaningful = ratio_scale & (np.nanmin(zone.values, axis=0) >= 0)
    return np.where(meaningful, np.nanmean(zone.values, axis=0), np.nan)


def _statistics(fit: ZoneFit, period: Period, ratio_scale: np.ndarray | None, full: bool) -> Arrays:
    """The statistics (P, n); in percent if `ratio_scale` (P,) says which indexes allow it."""
    zone, posterior, weights = fit.zone, fit.posterior, period.contrast(fit)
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
        stored = np.array_equal(weights, zone.contrast(fit.settings.preset.definition))
        if not stored or fit.mass != USUAL:
            draws = posterior.pooled("curves") @ weights.astype(np.float32)
            bounds, increase = (
                central(draws, fit.mass),
                np.where(np.isnan(mean), np.nan, (draws > 0).mean(0)),
            )
        result |= {"trend_lower": bounds[0] * scale, "trend_upper": bounds[1] * scale}
        result["prob_increase"] = increase
    return {name: values.T for name, values in result.items()}


def statistics(
    contents: Contents, names: Sequence[str], period: Period, percent: bool = False
) -> dict[str, xr.DataArray]:
    """The statistics `names` of each cell's trend, over (index, *grid)."""
    full = not set(names) <= {"trend", "trend_sd", "t_value"}
    units = trend_units(contents, percent)
    results = contents.each(_statistics, period, ratio_scales(contents) if percent else None, full)
    arrays = contents.per_cell(results, trend_outputs(contents, names, units, period))
    coordinate = labelling.units_coordinate(units)
    return {name: array.assign_coords(coordinate) for name, array in arrays.items()}


def summary(contents: Contents, period: Period, percent: bool, flat: bool) -> xr.Dataset:
    """Every statistic of the trend, with each cell's zone, status and record."""
    variables = statistics(contents, list(_LONG_NAMES), period, percent)
    if contents.settings.preset.layered:
        outputs = {"persistence": contents.output("lag-1 correlation of a cell's noise", "1")}
        found = contents.per_cell(contents.each(_persistence), outputs)["persistence"]
        variables["persistence"] = found.assign_coords(units=variables["trend"]["units"])
    if flat:
        variables = _one_variable_per_index(variables)
    variables["zone"] = contents.zoning.mask(contents.layout)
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
    statuses = [graph.apply(_status, [outcome]) for outcome in contents.outcomes]
    variables |= contents.per_cell(statuses, {"status": status})
    variables |= contents.per_cell(contents.each(record_years), RECORD_YEARS)
    return contents.dataset(variables, "Trends from a multivariate spatial skew-t process")


RECORD_YEARS = {
    f"{end}_year": Output({}, {"long_name": f"{end} year with data in the zone", "units": "1"})
    for end in ("first", "last")
}


def record_years(fit: ZoneFit) -> Arrays:
    """The ends of the zone's record."""
    return dict(zip(RECORD_YEARS, fit.zone.years[[0, -1]], strict=True))


def _persistence(fit: ZoneFit) -> Arrays:
    return {"persistence": fit.posterior.lag_correlation()[:, None]}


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


def significant(contents: Contents, fdr: float | None, period: Period) -> xr.DataArray:
    """−1, 0 or +1 for each fitted cell."""
    if fdr is not None and not (isinstance(fdr, Real) and 0 < fdr < 1):
        raise ValueError(f"fdr must be a rate between 0 and 1, such as 0.05, not {fdr!r}.")
    rule = "abs(t) > 2" if fdr is None else f"false discovery rate {fdr:g} over each index's map"
    attrs = {
        "long_name": f"sign of significant trends ({rule})",
        **_about(contents, period),
        "flag_values": np.array([-1.0, 0.0, 1.0]),
        "flag_meanings": "decrease not_significant increase",
    }
    output = Output({"index": len(contents.layout.indexes)}, attrs)
    results = contents.each(_statistics, period, None, fdr is not None)
    last, context = {"point": contents.zoning.source.size}, (contents.zoning, fdr)
    signs = contents.gather(_signs, results, {"significant": output}, last, context)["significant"]
    return signs.assign_coords(labelling.units_coordinate(trend_units(contents)))


def sign_p_values(t: np.ndarray, increase: np.ndarray) -> np.ndarray:
    """Twice the probability of the other sign, from t-values and the share of rising draws.

    Counting draws cannot resolve a far tail, so the normal tail at t is its floor.
    """
    return 2 * np.maximum(np.minimum(increase, 1 - increase), ndtr(-np.abs(t)))


def _signs(
    name: str, output: Output, context: tuple[Zoning, float | None], results: Sequence[Any]
) -> np.ndarray:
    zoning, fdr = context
    t = output.on_grid("t_value", zoning, results)
    if fdr is None:
        return np.sign(t) * (np.abs(t) > 2) + 0.0
    tails = sign_p_values(t, output.on_grid("prob_increase", zoning, results))
    found, own = np.zeros(t.shape, bool), zoning.source == np.arange(zoning.source.size)
    for row, tail in zip(found, tails, strict=True):
        tested = own & ~np.isnan(tail)
        row[tested] = false_discovery_control(tail[tested]) <= fdr
    return np.sign(t) * found[:, zoning.source] + 0.0
