"""Each series' trend: its statistics, its significance and its summary."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from numbers import Real

import numpy as np
import xarray as xr

from xr_mstp import labelling
from xr_mstp.inputs.axes.layout import variable_stems
from xr_mstp.inputs.screening import Status
from xr_mstp.model.spans import spans, trend_weights
from xr_mstp.results.core.base import Results
from xr_mstp.results.core.contents import (
    USUAL,
    Arrays,
    Contents,
    Output,
    ZoneFit,
    base_of_percent,
    central,
    ratio_scales,
    statistics_of,
    trend_name,
    trend_units,
)
from xr_mstp.results.core.curves import Curves, curves_of
from xr_mstp.results.core.periods import Period, checked_weights, trend_period
from xr_mstp.results.core.result import Found, Result, assemble, on_grid
from xr_mstp.running import graph
from xr_mstp.running.tasks import Outcome
from xr_mstp.stats.slopes import discovered, sign_p_values
from xr_mstp.typing import Between

_DEFINITIONS = {
    "slope": "least-squares slope of the curve",
    "ends": "change in the curve from end to end, over the span",
}
STATISTICS = tuple(statistics_of("trend", ""))
_OF_UNITS = ("comment", "units_metadata")
_CONVERGED = {
    "long_name": "whether the chains of the cell's zone have converged",
    "units": "1",
    "flag_values": np.array([0.0, 1.0]),
    "flag_meanings": "not_converged converged",
}
_STATUS = Output(
    {},
    {
        "long_name": "whether the cell was fitted, or why not",
        "flag_values": np.array(list(Status), np.int8),
        "flag_meanings": " ".join(each.name.lower() for each in Status),
    },
    np.int8,
    Status.OUTSIDE,
)
_SERIES_STATUS = {**_STATUS.attrs, "long_name": "whether the series was fitted, or why not"}
_SERIES_YEARS = {
    f"series_{end}_year": f"{end} year that the series' results are for"
    for end in ("first", "last")
}
RECORD_YEARS = {
    f"{end}_year": Output({}, {"long_name": f"{end} year with data in the zone", "units": "1"})
    for end in ("first", "last")
}


class TrendMethods(Results):
    """The trends of fitted cells, and of places without a gauge."""

    def trend(
        self,
        start: int | None = None,
        end: int | None = None,
        *,
        percent: bool = False,
        between: Between = None,
        definition: str | None = None,
        extrapolate: bool = False,
    ) -> xr.DataArray:
        """The posterior mean of each curve's slope.

        Parameters
        ----------
        start, end : int, optional
            Years; by default the ends of each zone's record. With a covariate, the slope is
            against its values in those years.
        percent : bool
            Give it in percent of the cell's observed mean. That is NaN where there is no true
            zero, as for temperatures, and for series with negative values.
        between : (float, float), optional
            Two values of the covariate, in the place of `start` and `end`.
        definition : {"slope", "ends"}, optional
            The curve's least-squares slope, or the paper's change from end to end over the span.
            By default the preset's: "slope" for "robust", and "ends" for the others.
        extrapolate : bool
            Take every series' trend over the whole period, also through years that it does not
            reach, where its curve follows its neighbours'.

        Returns
        -------
        DataArray
            Over (index, *grid).

        Examples
        --------
        >>> fit.trend().dims
        ('index', 'lat', 'lon')
        >>> recent = fit.trend(1981, 2010, percent=True).sel(index="R95p")
        """
        period = trend_period(self._contents, start, end, between, definition, extrapolate)
        return _statistics(self._contents, ["trend"], period, percent)["trend"]

    def trend_sd(
        self,
        start: int | None = None,
        end: int | None = None,
        *,
        percent: bool = False,
        between: Between = None,
        definition: str | None = None,
        extrapolate: bool = False,
    ) -> xr.DataArray:
        """The posterior standard deviation of `trend`, with its arguments, shape and units.

        Examples
        --------
        >>> uncertainty = fit.trend_sd().sel(index="R95p")
        """
        period = trend_period(self._contents, start, end, between, definition, extrapolate)
        return _statistics(self._contents, ["trend_sd"], period, percent)["trend_sd"]

    def t_value(
        self,
        start: int | None = None,
        end: int | None = None,
        *,
        between: Between = None,
        definition: str | None = None,
        extrapolate: bool = False,
    ) -> xr.DataArray:
        """`trend` divided by `trend_sd`, without units, over (index, *grid).

        It says how sure the trend's sign is, and not how large the trend is. Beyond about ±2, the
        95% interval excludes zero. At a place without a gauge it leaves out the doubt about the
        place's size, which widens `trend_sd` but cannot turn a rise into a fall.

        Examples
        --------
        >>> rising = fit.t_value().sel(index="R95p") > 2
        """
        period = trend_period(self._contents, start, end, between, definition, extrapolate)
        return _statistics(self._contents, ["t_value"], period)["t_value"]

    def summary(
        self,
        start: int | None = None,
        end: int | None = None,
        *,
        percent: bool = False,
        flat: bool = False,
        between: Between = None,
        definition: str | None = None,
        interval: float = 0.95,
        extrapolate: bool = False,
    ) -> xr.Dataset:
        """Everything about the trends, as a CF Dataset.

        Parameters
        ----------
        start, end, percent, between, definition, extrapolate
            As for `trend`.
        flat : bool
            Give each index its own variables with their own units, such as ``R95p_trend``, in
            place of the dimension ``index``. CDO and most viewers prefer that.
        interval : float
            The probability between `trend_lower` and `trend_upper`.

        Returns
        -------
        Dataset
            `trend`, `trend_sd`, `t_value`, the interval `trend_lower` and `trend_upper`, and
            `prob_increase`, over (index, *grid); under "robust" also `persistence`, the lag-1
            correlation about the curve. Likewise `series_status` (why a series was left out), and
            `series_first_year` and `series_last_year`, between which its trend holds. Over
            (*grid): `zone`, `status` (why a cell was left out), the zone's `first_year` and
            `last_year` with data, and `converged` (1, or 0 where the zone's chains have not). The
            attribute ``flag_meanings`` names the codes of a status.

        Examples
        --------
        >>> fit.summary(interval=0.9)["trend_lower"].dims
        ('index', 'lat', 'lon')
        >>> fit.summary(flat=True)["R95p_trend"].dims
        ('lat', 'lon')
        """
        period = trend_period(self._contents, start, end, between, definition, extrapolate)
        contents = self._holding(interval)
        variables = _statistics(contents, STATISTICS, period, percent)
        rest, units = facts(contents), variables["trend"]["units"]
        for name in [name for name, each in rest.items() if "index" in each.dims]:
            variables[name] = rest.pop(name).assign_coords(units=units)
        if flat:
            variables = _one_variable_per_index(variables, contents.layout.units)
        what = "Interpolated trends" if contents.network else "Trends"
        title = f"{what} from a multivariate spatial skew-t process"
        return with_convergence(contents.dataset(variables | rest, title), contents)

    def significant(
        self,
        fdr: float | None = None,
        *,
        start: int | None = None,
        end: int | None = None,
        between: Between = None,
        definition: str | None = None,
        extrapolate: bool = False,
    ) -> xr.DataArray:
        """Mark significant falls with −1, significant rises with +1 and other cells with 0.

        Parameters
        ----------
        fdr : float, optional
            Hold the false discovery rate of each index's map at this, by the Benjamini-Hochberg
            rule. The p-value is twice the larger of the share of draws with the other sign and the
            normal tail at t, since draws cannot resolve a far tail. By default, abs(t) > 2.
        start, end, between, definition, extrapolate
            As for `trend`.

        Returns
        -------
        DataArray
            Over (index, *grid).

        Examples
        --------
        >>> rises = (fit.significant(fdr=0.05) == 1).sum(["lat", "lon"])
        """
        contents = self._contents
        period = trend_period(contents, start, end, between, definition, extrapolate)
        if fdr is not None and not (isinstance(fdr, Real) and 0 < fdr < 1):
            raise ValueError(f"fdr must be a rate between 0 and 1, such as 0.05, not {fdr!r}.")
        names = ["t_value"] if fdr is None else ["t_value", "prob_increase"]
        t, *increase = _statistics(contents, names, period).values()
        found, rule = abs(t) > 2, "abs(t) > 2"
        if fdr is not None:
            dims, points = contents.layout.grid_dims, np.arange(contents.layout.lat.size)
            source = points if contents.network else contents.zoning.source
            rule = f"false discovery rate {fdr:g} over each index's map"
            found = xr.apply_ufunc(
                partial(_discovered, fdr=fdr, source=source),
                t,
                *increase,
                input_core_dims=[dims, dims],
                output_core_dims=[dims],
                dask="parallelized",
                output_dtypes=[bool],
                dask_gufunc_kwargs={"allow_rechunk": True},
            )
        signs = t.copy(data=np.sign(t.data) * found.data + 0.0).rename("significant")
        signs.attrs = {key: value for key, value in t.attrs.items() if key != "units"} | {
            "long_name": f"sign of significant trends ({rule})",
            "flag_values": np.array([-1.0, 0.0, 1.0]),
            "flag_meanings": "decrease not_significant increase",
        }
        return signs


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
    contents: Contents, names: Sequence[str], period: Period, percent: bool, regional: bool = False
) -> dict[str, Output]:
    """Describe the statistics `names` of the trend over the `period`."""
    about, units = period_attrs(contents, period), trend_units(contents, percent)
    texts = statistics_of("trend", trend_name(contents, percent, regional))
    outputs = {
        name: contents.output(texts[name], units if name.startswith("trend") else "1")
        for name in names
    }
    return {name: replace(each, attrs={**each.attrs, **about}) for name, each in outputs.items()}


def _statistics(
    contents: Contents, names: Sequence[str], period: Period, percent: bool = False
) -> dict[str, xr.DataArray]:
    """The statistics `names` of each series' trend, over (index, *grid)."""
    full = not set(names) <= {"trend", "trend_sd", "t_value"}
    units, ratio_scale = trend_units(contents, percent), ratio_scales(contents) if percent else None
    of_zone = _from_draws if contents.network else cell_statistics
    arrays = Result(
        partial(of_zone, period=period, ratio_scale=ratio_scale, full=full),
        on_grid(contents),
        trend_outputs(contents, names, period, percent),
    ).of(contents)
    coordinate = labelling.units_coordinate(units)
    return {name: array.assign_coords(coordinate) for name, array in arrays.items()}


def cell_statistics(
    fit: ZoneFit, period: Period, ratio_scale: np.ndarray | None, full: bool
) -> Arrays:
    """The statistics (P, n), from the whole run; in percent where `ratio_scale` (P,) allows it."""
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


def _from_draws(fit: ZoneFit, period: Period, ratio_scale: np.ndarray | None, full: bool) -> Arrays:
    """The same where there are only draws, as at places without a gauge."""
    weights, present = checked_weights(fit, period)[0], fit.zone.present
    out = np.full((len(STATISTICS), *present.T.shape), np.nan)
    for index in np.flatnonzero(present.any(axis=0)).tolist():
        curves = curves_of(fit, index)
        standard = curves.standard(weights[:, index])
        draws = standard * trend_scale(curves, index, ratio_scale)
        t = standard.mean(axis=0) / standard.std(axis=0)
        out[:3, index] = draws.mean(axis=0), draws.std(axis=0), t
        if full:
            out[3:, index] = *central(draws, fit.mass), np.mean(standard > 0, axis=0) + 0 * t
    return dict(zip(STATISTICS, out, strict=True))


def trend_scale(curves: Curves, index: int, ratio_scale: np.ndarray | None) -> np.ndarray:
    """From standard units to the data's, or to percent where `ratio_scale` (P,) allows it."""
    if ratio_scale is None:
        return curves.scale
    return (
        100 * curves.scale / np.where(ratio_scale[index] & (curves.mean > 0), curves.mean, np.nan)
    )


def _discovered(t: np.ndarray, increase: np.ndarray, fdr: float, source: np.ndarray) -> np.ndarray:
    p_values = sign_p_values(t, increase).reshape(-1, source.size)
    own = source == np.arange(source.size)  # a repeated cell is tested once
    return discovered(np.where(own, p_values, np.nan), fdr)[:, source].reshape(t.shape)


def facts(contents: Contents) -> dict[str, xr.DataArray]:
    """What a summary says of each series' years and status, and of its zone."""
    outputs = {name: contents.output(text, "1") for name, text in _SERIES_YEARS.items()}
    if contents.family.persistent:
        outputs["persistence"] = contents.output("lag-1 correlation of a cell's noise", "1")
    found = Result(_facts, on_grid(contents), outputs | RECORD_YEARS, blended=False).of(contents)
    statuses = contents.network.statuses(contents) if contents.network else _statuses(contents)
    return {name: found.pop(name) for name in outputs} | statuses | found


def _facts(fit: ZoneFit) -> Arrays:
    years = spans(fit.zone, fit.settings.preset).swapaxes(1, 2)
    lags = np.where(fit.zone.present, fit.posterior.lag_correlation(), np.nan)
    return dict(zip(_SERIES_YEARS, years, strict=True), persistence=lags.T, **record_years(fit))


def record_years(fit: ZoneFit) -> Arrays:
    """The ends of the zone's record."""
    return dict(zip(RECORD_YEARS, fit.zone.years[[0, -1]], strict=True))


def _statuses(contents: Contents) -> dict[str, xr.DataArray]:
    count = len(contents.layout.indexes)
    each = [graph.apply(_status, [outcome], count) for outcome in contents.outcomes]
    of_series = replace(_STATUS, sizes={"index": count}, attrs=_SERIES_STATUS)
    outputs = {"series_status": of_series, "status": _STATUS}
    found = assemble(contents, each, on_grid(contents), outputs)
    zone = contents.zoning.mask(contents.layout)
    return {"series_status": found["series_status"], "zone": zone, "status": found["status"]}


def _status(n_indexes: int, outcome: Outcome) -> Found[Arrays]:
    series = outcome.series_status
    series = np.tile(outcome.status, (n_indexes, 1)) if series is None else series.T
    return Found(slice(None), {"status": outcome.status, "series_status": series})


def with_convergence(result: xr.Dataset, contents: Contents) -> xr.Dataset:
    """Add `converged` over (*grid) to a result."""
    outputs = {"converged": Output({}, _CONVERGED)}
    marks = Result(_converged, on_grid(contents), outputs, blended=False).of(contents)
    # A side coordinate of the input gives way to a result of its name.
    return result.drop_vars("converged", errors="ignore").assign(
        converged=marks["converged"].variable
    )


def _converged(fit: ZoneFit) -> Arrays:
    return {"converged": np.array(fit.posterior.converged)}


def _one_variable_per_index(
    variables: dict[str, xr.DataArray], own_units: Sequence[str]
) -> dict[str, xr.DataArray]:
    """Split each variable along `index`, into ones such as ``R95p_trend``."""
    flat = {}
    for name, array in variables.items():
        indexes = array["index"].values.tolist()
        stems = variable_stems(indexes)
        each = zip(indexes, stems, own_units, array["units"].values, strict=True)
        for index, stem, own, units in each:
            attrs = {key: value for key, value in array.attrs.items() if key not in _OF_UNITS}
            attrs |= {"long_name": f"{index}: {attrs['long_name']}"}
            attrs |= labelling.units_attrs([units if name.startswith("trend") else "1"])
            attrs |= labelling.points_attrs(name, attrs, {index: (own, units)})
            flat[f"{stem}_{name}"] = array.sel(index=index, drop=True).drop_attrs(deep=False)
            flat[f"{stem}_{name}"].attrs = attrs | labelling.temperature_attrs(name, attrs)
    return flat


def expected_shifts(fit: ZoneFit, most: int | None) -> tuple[np.ndarray, np.ndarray]:
    """From the location to the expected value: a shift (draws, P), and an offset (n, P)."""
    return fit.posterior.shifts(most), fit.posterior.offsets(fit.zone)
