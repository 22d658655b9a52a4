"""Posterior draws as DataArrays, so that any question gets an interval, and their summary."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from xr_mstp import labelling
from xr_mstp.inputs.indexes import Kind, kinds_of
from xr_mstp.model.spans import reached
from xr_mstp.results.core.base import Results
from xr_mstp.results.core.contents import (
    USUAL,
    Arrays,
    Contents,
    ZoneFit,
    bounds_in,
    ratio_scales,
    read_interval,
    trend_name,
    trend_units,
)
from xr_mstp.results.core.curves import curves_of
from xr_mstp.results.core.periods import (
    Moments,
    Period,
    check_series,
    checked_weights,
    read_moments,
    series_readings,
    trend_period,
)
from xr_mstp.results.core.result import CHUNK_BYTES, Result, on_grid
from xr_mstp.results.extremes.levels import label, margins_at, with_years
from xr_mstp.results.extremes.options import Rules, describe, lazy_levels, read_rules, with_tails
from xr_mstp.results.trends.cells import period_attrs, trend_scale
from xr_mstp.stats.resampling import DRAWS
from xr_mstp.typing import Between, Bounds, Choice, Given, Levels, Response, Years

_MOST_BYTES = 200e6  # of draws in memory; more are lazy
_SUMMARIES = {
    "mean": "posterior mean",
    "median": "posterior median",
    "sd": "posterior standard deviation",
    "lower": "lower end of the {mass} interval",
    "upper": "upper end of the {mass} interval",
    "prob_positive": "posterior probability of a positive value",
}


class PosteriorMethods(Results):
    """The way to the draws of fitted cells, and of places without a gauge."""

    @property
    def posterior(self) -> "Draws":
        """Posterior draws of trends, expected values, levels and chances; see `Draws`."""
        return Draws(replace(self._contents, joint=True))


class Draws(Results):
    """A fit's posterior draws, as ``fit.posterior``. Compute with them, and then `summarize`.

    Each method gives 400 draws in single precision, over (draw, …, index, *grid). Draw k is the
    same possible world in every call and in every zone, so sums, differences and ratios of draws
    have the right uncertainty. The draws of two fits are not joint. They are backed by dask if the
    fit is lazy, or if they would take over 200 MB.
    """

    def __repr__(self) -> str:
        return f"<xr_mstp.Draws> {DRAWS} each of trend, expected, return_level and probability"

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
        """Draws of `Fit.trend`, with its arguments and units.

        Examples
        --------
        >>> wetter = (fit.posterior.trend() > 0).sum(["lat", "lon"])  # cells, in each draw
        >>> wetter.dims
        ('draw', 'index')
        """
        contents = self._contents
        period = trend_period(contents, start, end, between, definition, extrapolate)
        work = partial(
            _trends, period=period, ratio_scale=ratio_scales(contents) if percent else None
        )
        units = trend_units(contents, percent)
        text = trend_name(contents, percent)
        found = _part(contents, work, "trend", text, units, _is_large(contents, 1), {})
        found = found.assign_coords(labelling.units_coordinate(units))
        return found.assign_attrs(period_attrs(contents, period)).transpose("draw", ...)

    def expected(
        self,
        year: Years = None,
        *,
        at: ArrayLike | None = None,
        extrapolate: bool = False,
        given: Given = None,
    ) -> xr.DataArray:
        """Draws of the `expected` value of `Fit.fitted`. The arguments are `Fit.return_level`'s.

        Examples
        --------
        >>> old, new = (fit.posterior.expected(slice(y, y + 29)) for y in (1951, 1981))
        >>> change = xr_mstp.summarize(100 * (new / old - 1))
        """
        contents = self._holding(USUAL, given)
        when = read_moments(contents, year, at, extrapolate, slices=True)
        work = partial(_expected, kinds=kinds_of(contents.layout))
        return _draws(contents, [work], when, "expected", "expected value", contents.layout.units)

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
        extrapolate: bool = False,
        given: Given = None,
    ) -> xr.DataArray:
        """Draws of the level whose interval `Fit.return_level` gives, with its arguments.

        Examples
        --------
        >>> fit.posterior.return_level(100, [1960, 2010]).dims
        ('draw', 'period', 'year', 'index', 'lat', 'lon')
        """
        contents, periods = self._holding(USUAL, given), labelling.period_coordinate(period)
        rules = with_tails(contents, read_rules(contents, tail, margins, bounds, response))
        when = read_moments(contents, year, at, extrapolate, slices=True)
        works = [partial(_levels, chance=1 / each, rules=rules) for each in periods.values]
        found = _draws(
            contents, works, when, "level", "return level", contents.layout.units, periods
        )
        return found.assign_attrs(describe(rules) | found.attrs)

    def probability(
        self,
        level: Levels,
        year: Years = None,
        *,
        at: ArrayLike | None = None,
        tail: Choice = None,
        margins: str | None = None,
        bounds: Bounds = None,
        response: Response = None,
        extrapolate: bool = False,
        given: Given = None,
    ) -> xr.DataArray:
        """Draws of the yearly chance of passing a `level`, as `Fit.probability_change` takes it.

        The other arguments are those of `Fit.return_level`.

        Examples
        --------
        >>> chance = fit.posterior.probability({"R95p": 400}, 2010)
        >>> once_in = 1 / chance.mean("draw")  # years
        """
        contents = self._holding(USUAL, given)
        levels, named = lazy_levels(contents, level)
        rules = with_tails(contents, read_rules(contents, tail, margins, bounds, response), named)
        when = read_moments(contents, year, at, extrapolate, slices=True)
        work, units = partial(_chances, rules=rules, named=named), ["1"] * named.size
        text = "chance of passing the level"
        found = _draws(
            contents, [work], when, "probability", text, units, None, {"levels": levels}, named
        )
        return found.isel(index=named).assign_attrs(describe(rules) | found.attrs)


def _is_large(contents: Contents, count: int) -> bool:
    layout = contents.layout
    return (
        4 * DRAWS * count * layout.n_members * len(layout.indexes) * layout.lat.size > _MOST_BYTES
    )


def _part(
    contents: Contents,
    work: Callable[[ZoneFit], np.ndarray],
    name: str,
    text: str,
    units: Sequence[str],
    chunked: bool,
    fields: dict[str, Any],
    **sizes: int,
) -> xr.DataArray:
    """Label what `work` finds in each zone: draws (B, *sizes, P, n)."""
    output = contents.output(f"posterior draw of the {text}", units, draw=DRAWS, **sizes)
    outputs = {name: replace(output, dtype=np.float32)}
    result = Result(partial(_named, name, work), on_grid(contents), outputs, fields)
    return result.of(contents, chunked)[name]


def _named(name: str, work: Callable[[ZoneFit], np.ndarray], fit: ZoneFit) -> Arrays:
    return {name: work(fit)}


def _draws(
    contents: Contents,
    works: Sequence[Callable[..., np.ndarray]],
    when: Moments,
    name: str,
    text: str,
    units: Sequence[str],
    periods: xr.Variable | None = None,
    fields: dict[str, Any] | None = None,
    named: np.ndarray | None = None,
) -> xr.DataArray:
    """Draws at some moments, from a work for each of the `periods`. Many come in small parts."""
    groups = None if named is None else np.argwhere(named).tolist()
    check_series(contents, when.of_series, groups, when.extrapolate)
    layout, large, moments = contents.layout, _is_large(contents, len(works) * when.size), [when]
    if large and when.size > 1 and when.labels is not None:
        cells = (
            layout.lat.size if contents.network else sum(map(len, contents.zoning.cells.values()))
        )
        size = math.ceil(CHUNK_BYTES / (4 * DRAWS * len(layout.indexes) * cells))
        moments = [
            replace(when, labels=when.labels[k : k + size]) for k in range(0, when.size, size)
        ]
    rows = [
        [
            _part(
                contents,
                partial(work, when=each),
                name,
                text,
                units,
                large,
                fields or {},
                when=each.size,
            )
            for each in moments
        ]
        for work in works
    ]
    how: dict[str, Any] = {"coords": "minimal", "compat": "override"}
    whole = [row[0] if len(row) == 1 else xr.concat(row, "when", **how) for row in rows]
    found = whole[0]
    if periods is not None:
        found = xr.concat([each.expand_dims("period") for each in whole], "period", **how)
        found = found.assign_coords(period=periods).transpose(*layout.extra_dims, ...)
    result = label(
        with_years(contents.dataset({name: found}, "", units), contents, when), contents, when
    )
    about = {key: result.attrs[key] for key in ("year", "controls") if key in result.attrs}
    return result[name].assign_attrs(about).transpose("draw", ...)


def _empty(fit: ZoneFit, *sizes: int) -> np.ndarray:
    return np.full((DRAWS, *sizes, *fit.zone.present.T.shape), np.nan, np.float32)


def _trends(fit: ZoneFit, period: Period, ratio_scale: np.ndarray | None) -> np.ndarray:
    out, weights = _empty(fit), checked_weights(fit, period)[0]
    for index in np.flatnonzero(fit.zone.present.any(axis=0)).tolist():
        curves = curves_of(fit, index)
        out[:, index] = curves.standard(weights[:, index]) * trend_scale(curves, index, ratio_scale)
    return out


def _expected(fit: ZoneFit, when: Moments, kinds: list[Kind]) -> np.ndarray:
    zone, out, bounds = fit.zone, _empty(fit, when.size), bounds_in(fit.fitted.zone, kinds)
    present = np.flatnonzero(zone.present.any(axis=0)).tolist()
    for index, readings in series_readings(fit, when, present).items():
        curves = curves_of(fit, index)
        for place, years in enumerate(map(np.atleast_2d, readings)):
            rows = zone.basis(years.ravel()).reshape(*years.shape, -1).mean(axis=0)
            near = reached(zone, fit.settings.preset, years, when.extrapolate)[..., [index]]
            rows = np.where(near.all(axis=0), rows, np.nan)
            out[:, place, index] = curves.expected(rows).clip(*bounds[:, index])
    return out


def _levels(fit: ZoneFit, when: Moments, chance: float, rules: Rules) -> np.ndarray:
    out, margins = _empty(fit, when.size), margins_at(fit, rules, when)
    for place in range(when.size):
        for index, margin, readings in margins:
            ((_, out[:, place, index]),) = margin.levels(chance, [readings[place]], point="none")
    return out


def _chances(fit: ZoneFit, when: Moments, rules: Rules, named: np.ndarray) -> np.ndarray:
    out = _empty(fit, when.size)
    for index, margin, readings in margins_at(fit, rules, when, named):
        data = fit.fitted.zone.weather.values[..., index]
        data = data.reshape(-1, 1) if fit.kriged else data
        level = rules[index].kind.beside(fit.fields["levels"][index], data)
        for place, reading in enumerate(readings):
            out[:, place, index] = margin.chances(level, reading)[1]
    return out


def summarize(draws: xr.DataArray, interval: float = 0.95) -> xr.Dataset:
    """Sum up anything that was computed from the draws of `Fit.posterior`.

    Parameters
    ----------
    draws : DataArray
        With the dimension ``draw``. It may hold booleans and infinities, and may be lazy.
    interval : float
        The probability between `lower` and `upper`.

    Returns
    -------
    Dataset
        `mean`, `median`, `sd`, `lower`, `upper` and `prob_positive`, without ``draw``. They are NaN
        wherever any draw is, so first fill in what a missing draw stands for.

    Examples
    --------
    >>> west = fit.posterior.trend(percent=True).where(fit.in_zone("W")).mean(["lat", "lon"])
    >>> xr_mstp.summarize(west, interval=0.9)["lower"].dims
    ('index',)
    """
    mass = read_interval(interval)
    if not isinstance(draws, xr.DataArray) or draws.dtype.kind not in "biuf":
        raise TypeError(
            "summarize takes a DataArray of numbers with the dimension 'draw', such as "
            f"fit.posterior.trend(); not a {getattr(draws, 'dtype', type(draws).__name__)}."
        )
    if draws.sizes.get("draw", 0) < 2:
        raise ValueError(
            f"summarize needs several values along 'draw', and these have the sizes "
            f"{dict(draws.sizes)}. Start from fit.posterior, and keep that dimension."
        )
    found = xr.apply_ufunc(
        partial(_summaries, mass=mass),
        draws.chunk(draw=-1) if draws.chunks else draws,
        input_core_dims=[["draw"]],
        output_core_dims=[[]] * len(_SUMMARIES),
        dask="parallelized",
        output_dtypes=[float] * len(_SUMMARIES),
        keep_attrs=True,
    )
    own = ("units", "units_metadata", "comment", "grid_mapping")
    variables = {}
    for (name, text), each in zip(_SUMMARIES.items(), found, strict=True):
        attrs = {key: value for key, value in draws.attrs.items() if key in own}
        if name == "prob_positive":
            attrs = {key: value for key, value in attrs.items() if key == own[-1]} | {"units": "1"}
        if name == "sd":
            attrs |= labelling.temperature_attrs("scale", attrs)
        each.attrs = {"long_name": text.format(mass=f"{100 * mass:g}%"), **attrs}
        variables[name] = each
    shared = {key: value for key, value in draws.attrs.items() if key not in (*own, "long_name")}
    return xr.Dataset(variables, attrs=shared)


def _summaries(draws: np.ndarray, mass: float) -> tuple[np.ndarray, ...]:
    """Each (...), from `draws` (..., draw). Most of a grid is often NaN, and is not sorted."""
    known, count = ~np.isnan(draws).any(axis=-1), draws.shape[-1]
    ordered = np.sort(draws[known].astype(float), axis=-1)
    at = np.array([0.5, (1 - mass) / 2, (1 + mass) / 2]) * (count - 1)
    low, high = (ordered[:, end(at).astype(int)] for end in (np.floor, np.ceil))
    out = np.full((len(_SUMMARIES), *known.shape), np.nan)
    with np.errstate(invalid="ignore"):  # between infinities
        median, *ends = np.where(low == high, low, low * (1 - at % 1) + high * (at % 1)).T
        mean, sd = ordered.mean(axis=-1), ordered.std(axis=-1, ddof=1)
    out[:, known] = mean, median, sd, *ends, np.mean(ordered > 0, axis=-1)
    return tuple(out)
