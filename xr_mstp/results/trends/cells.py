"""The statistics of each cell's trend."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import xarray as xr

from xr_mstp import labelling
from xr_mstp.model.spans import trend_weights
from xr_mstp.results.core import joins
from xr_mstp.results.core.contents import Arrays, Contents, Output, ZoneFit
from xr_mstp.results.core.intervals import USUAL, central
from xr_mstp.results.core.periods import Period
from xr_mstp.results.core.result import Result
from xr_mstp.results.core.short_series import checked_weights
from xr_mstp.results.core.units import base_of_percent, ratio_scales, trend_units

_DEFINITIONS = {
    "slope": "least-squares slope of the curve",
    "ends": "change in the curve from end to end, over the span",
}
STATISTICS = {
    "trend": "posterior mean of the trend",
    "trend_sd": "posterior standard deviation of the trend",
    "t_value": "posterior mean of the trend over its standard deviation",
    "trend_lower": "lower end of the 95% credible interval of the trend",
    "trend_upper": "upper end of the 95% credible interval of the trend",
    "prob_increase": "posterior probability of a positive trend",
}


def period_attrs(contents: Contents, period: Period) -> dict[str, str]:
    """The attributes that say what a trend is taken over, and how."""
    about = {"period": period.text(contents, trend=True)}
    about["definition"] = _DEFINITIONS[period.definition]
    if contents.covariate:
        about["covariate"] = name = contents.covariate.name
        if period.whole:
            about["period"] = f"the lowest to the highest {name} of {about['period']}"
    return about


def trend_outputs(
    contents: Contents, names: Sequence[str], units: Sequence[str], period: Period
) -> dict[str, Output]:
    """Describe the statistics `names` of the trend over the `period`."""
    about = period_attrs(contents, period)
    outputs = {
        name: contents.output(STATISTICS[name], units if name.startswith("trend") else "1")
        for name in names
    }
    return {name: replace(each, attrs={**each.attrs, **about}) for name, each in outputs.items()}


def cell_statistics(
    fit: ZoneFit, period: Period, ratio_scale: np.ndarray | None, full: bool
) -> Arrays:
    """The statistics (P, n); in percent if `ratio_scale` (P,) says which indexes allow it."""
    zone, posterior, (weights, _) = fit.zone, fit.posterior, checked_weights(fit, period)
    scale = zone.scale
    if ratio_scale is not None:
        scale = 100 * scale / base_of_percent(zone, ratio_scale)
    mean, sd = posterior.trend_moments(weights)
    result = {"trend": mean * scale, "trend_sd": sd * scale, "t_value": mean / sd}
    if full:
        bounds, increase = posterior.trend_interval, posterior.prob_increase
        stored = np.array_equal(weights, trend_weights(zone, fit.settings.preset), equal_nan=True)
        if not stored or fit.mass != USUAL:
            draws = posterior.trend_draws(weights)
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
    ratio_scale = ratio_scales(contents) if percent else None
    arrays = Result(
        partial(cell_statistics, period=period, ratio_scale=ratio_scale, full=full),
        joins.on_grid(contents),
        trend_outputs(contents, names, units, period),
    ).of(contents)
    coordinate = labelling.units_coordinate(units)
    return {name: array.assign_coords(coordinate) for name, array in arrays.items()}
