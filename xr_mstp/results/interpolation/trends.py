"""The trends at places without a gauge, and the summary that says why a place has none."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial, reduce

import numpy as np
import xarray as xr

from xr_mstp import labelling
from xr_mstp.model.spans import spans
from xr_mstp.results.core.contents import Arrays, Contents, Output
from xr_mstp.results.core.intervals import central
from xr_mstp.results.core.periods import Period
from xr_mstp.results.core.units import ratio_scales, trend_units
from xr_mstp.results.extremes.options import Rules, read_rules
from xr_mstp.results.interpolation import years
from xr_mstp.results.interpolation.network import Served, Status, evaluate
from xr_mstp.results.interpolation.places import Places
from xr_mstp.results.interpolation.surface import Local
from xr_mstp.results.trends import cells, significance, summaries
from xr_mstp.stats.false_discovery import discovered, sign_p_values

STATUS = Output(
    {},
    {
        "long_name": "whether the place has a result, or why not",
        "flag_values": np.array(list(Status), np.int8),
        "flag_meanings": " ".join(each.name.lower() for each in Status),
    },
    np.int8,
    Status.OUTSIDE_NETWORK,
)


def usual_rules(contents: Contents) -> Rules:
    """The rules of the default return levels, whose kriged spread is the unit of the curves."""
    return read_rules(contents, "upper", "pooled", None, None)


def _statistics(
    served: Served, names: Sequence[str], period: Period, ratio_scale: np.ndarray | None
) -> Arrays:
    fit, index = served.fit, served.index
    rows = years.trend_weights(fit, index, period)

    def work(local: Local) -> Arrays:
        (draws,) = local.readings
        if ratio_scale is not None:
            allowed = ratio_scale[index] and np.nanmin(fit.zone.values[..., index]) >= 0
            # Without a true zero, a draw of the mean could be zero or less.
            base = local.means if np.isfinite(local.zero) else local.means.mean(axis=0)
            percent = 100 * draws / np.where(allowed & (base > 0), base, np.nan)
        shown = draws if ratio_scale is None else percent
        found = {"trend": shown.mean(axis=0), "trend_sd": shown.std(axis=0)}
        found["t_value"] = draws.mean(axis=0) / draws.std(axis=0)
        found["prob_increase"] = np.mean(draws > 0, axis=0) + 0 * found["t_value"]
        if "trend_lower" in names:
            found["trend_lower"], found["trend_upper"] = central(shown, fit.mass)
        return {name: found[name] for name in names}

    return served.gather(rows, work)


def statistics(
    contents: Contents, places: Places, names: Sequence[str], period: Period, percent: bool = False
) -> dict[str, xr.DataArray]:
    """The statistics `names` of each place's trend, over (index, *places)."""
    units = trend_units(contents, percent)
    outputs = cells.trend_outputs(years.for_wording(contents, period), names, units, period)
    ratio_scale = ratio_scales(contents) if percent else None
    work = partial(_statistics, names=names, period=period, ratio_scale=ratio_scale)
    arrays = evaluate(contents, places, usual_rules(contents), work, outputs)
    return {
        name: each.assign_coords(labelling.units_coordinate(units)) for name, each in arrays.items()
    }


def _facts(served: Served, numbers: dict[str, int], names: Sequence[str]) -> Arrays:
    fit, index = served.fit, served.index
    own = spans(years.network(fit.zone), fit.settings.preset)[:, 0, index]
    found = dict(zip(summaries.SERIES_YEARS, own, strict=True)) | dict(summaries.record_years(fit))
    found["persistence"] = fit.posterior.lag_correlation()[index]
    found |= {"zone": numbers[fit.label], "converged": fit.posterior.converged}
    return {name: np.array(found[name]) for name in names if name in found}


def facts(contents: Contents, places: Places) -> dict[str, xr.DataArray]:
    """All of the summary that is not a trend. The `zone` is that of any member with a result."""
    zoning, layout = contents.zoning, places.layout
    outputs = summaries.series_outputs(contents)
    outputs["series_status"] = replace(STATUS, sizes={"index": len(layout.indexes)})
    flags = {k: v for k, v in zoning.mask(contents.layout).attrs.items() if k != "grid_mapping"}
    outputs |= {"zone": Output({}, flags), "status": STATUS, **summaries.RECORD_YEARS}
    outputs["converged"] = summaries.CONVERGED
    numbers = dict(zip(zoning.labels, zoning.numbers, strict=True))
    work = partial(_facts, numbers=numbers, names=tuple(outputs))
    found = evaluate(contents, places, usual_rules(contents), work, outputs)
    zones = reduce(np.fmin, found["zone"].data.reshape(layout.n_members, -1))
    return found | {"zone": layout.label(zones, ("point",), name="zone", attrs=flags)}


def summary(
    contents: Contents, places: Places, period: Period, percent: bool, flat: bool
) -> xr.Dataset:
    """Every statistic of the trend, with each place's zone, status, record and convergence."""
    variables = statistics(contents, places, list(cells.STATISTICS), period, percent)
    rest, units = facts(contents, places), variables["trend"]["units"].variable
    for name in [name for name, each in rest.items() if "index" in each.dims]:
        variables[name] = rest.pop(name).assign_coords(units=units)
    if flat:
        variables = summaries.one_variable_per_index(variables)
    title = "Interpolated trends from a multivariate spatial skew-t process"
    return places.dataset(contents, variables | rest, title)


def significant(
    contents: Contents, places: Places, fdr: float | None, period: Period
) -> xr.DataArray:
    """−1, 0 or +1 for each place with a result."""
    attrs = significance.sign_attrs(years.for_wording(contents, period), fdr, period)
    t, increase = statistics(contents, places, ["t_value", "prob_increase"], period).values()
    if fdr is None:
        found = abs(t.data) > 2
    else:
        dims = places.layout.grid_dims
        found = xr.apply_ufunc(
            partial(_discovered, fdr=fdr, n_dims=len(dims)),
            t,
            increase,
            input_core_dims=[dims, dims],
            output_core_dims=[dims],
            dask="parallelized",
            output_dtypes=[bool],
            dask_gufunc_kwargs={"allow_rechunk": True},
        ).data
    signs = t.copy(data=np.sign(t.data) * found + 0.0).rename("significant")
    signs.attrs = {key: value for key, value in t.attrs.items() if key != "units"} | attrs
    return signs


def _discovered(t: np.ndarray, increase: np.ndarray, fdr: float, n_dims: int) -> np.ndarray:
    p_values = sign_p_values(t, increase).reshape(np.prod(t.shape[: t.ndim - n_dims]), -1)
    return discovered(p_values, fdr).reshape(t.shape)
