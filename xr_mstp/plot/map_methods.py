"""The maps that a fit and its interpolated places can draw."""

from abc import ABC, abstractmethod
from dataclasses import replace
from functools import cached_property
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from xr_mstp import labelling
from xr_mstp.arguments import Explained, check_choice, pick
from xr_mstp.inputs.axes.layout import Layout
from xr_mstp.plot import canvas, geometry, maps, scales
from xr_mstp.plot.drawable import AtPlaces, Drawable, Mappable
from xr_mstp.plot.wording import Wording, percentage
from xr_mstp.typing import Axes, Bounds, Choice, Colormap, End, Given, Levels, Names, Response

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LEAST_T = 3  # so that a map with nothing significant is pale
_MOST_PANELS = 30


class MapPlots(Explained, ABC):
    """Maps of results that lie on the grid of `_layout`."""

    _layout: Layout
    _wording: Wording

    @property
    @abstractmethod
    def _computed(self) -> Mappable:
        """What gives the results, in memory."""

    @property
    @abstractmethod
    def _places(self) -> geometry.Places:
        """The cells or stations that have results."""

    def trend(
        self,
        indexes: Names = None,
        *,
        start: int | None = None,
        end: int | None = None,
        percent: bool = False,
        between: tuple[float, float] | None = None,
        definition: str | None = None,
        stipple: bool = True,
        fdr: float | None = None,
        limit: float | None = None,
        cmap: Colormap = None,
        ax: Axes = None,
    ) -> "Figure":
        """Map the trends, each index in its own panel and on its own scale, centred on zero.

        Parameters
        ----------
        indexes : str or sequence of str, optional
            By default all.
        start, end, percent, between, definition
            As for `Fit.trend`.
        stipple : bool
            Mark what `Fit.significant` does: cells by dots, or by hatching if they are too small
            for those, and stations by black rims.
        fdr : float, optional
            Mark at this false discovery rate; by default where abs(t) > 2.
        limit : float, optional
            The scale runs from −`limit` to `limit`; by default to a round number that covers
            about 95% of the cells, with arrows for the rest.
        cmap : str or Colormap, optional
            By default each index has its own, in which wetter is green and warmer is red.
        ax : Axes or sequence of Axes, optional
            One for each index.

        Examples
        --------
        >>> figure = fit.plot.trend("R95p", percent=True, fdr=0.05)
        """
        period = {"start": start, "end": end, "between": between, "definition": definition}
        return self._map("trend", indexes, period, stipple, fdr, limit, cmap, ax, percent=percent)

    def t_value(
        self,
        indexes: Names = None,
        *,
        start: int | None = None,
        end: int | None = None,
        between: tuple[float, float] | None = None,
        definition: str | None = None,
        stipple: bool = True,
        fdr: float | None = None,
        limit: float | None = None,
        cmap: Colormap = None,
        ax: Axes = None,
    ) -> "Figure":
        """Map the t-values, with all panels on one scale. The arguments are those of `trend`.

        Examples
        --------
        >>> figure = fit.plot.t_value("R95p", start=1981)
        """
        period = {"start": start, "end": end, "between": between, "definition": definition}
        return self._map("t_value", indexes, period, stipple, fdr, limit, cmap, ax)

    def level(
        self,
        period: float,
        indexes: Names = None,
        *,
        year: End = None,
        at: float | None = None,
        given: Given = None,
        tail: Choice = None,
        margins: str | None = None,
        bounds: Bounds = None,
        response: Response = None,
        extrapolate: bool = False,
        estimate: str = "predictive",
        cmap: Colormap = None,
        ax: Axes = None,
    ) -> "Figure":
        """Map the return level of one period, each index in its own panel and on its own scale.

        Parameters
        ----------
        period : float
            The return period in years.
        indexes, cmap, ax
            As for `trend`.
        year, at, given, tail, margins, bounds, response, extrapolate
            As for `Fit.return_level`, with one year, one slice, or one value of the covariate.
        estimate : {"predictive", "median", "0.2"}
            As for `Fit.return_level`. Between gauges, "median" maps the best estimate, which
            unlike the default does not rise where the level is uncertain.

        Examples
        --------
        >>> figure = fit.plot.level(100, "R95p", year=2010)
        """
        names = self._check(indexes)
        if any(np.asarray(each).ndim for each in (period, year, at)):
            raise ValueError("A map shows one period at one moment. Give one number for each.")
        how: dict[str, Any] = {"tail": tail, "margins": margins, "bounds": bounds}
        how |= {"response": response, "extrapolate": extrapolate, "given": given}
        found = self._computed.return_level(
            period=period, year=year, at=at, estimate=estimate, **how
        ).isel(period=0)
        values = {name: self._mapped(found["level"], name) for name in names}
        return maps.levels(self._places, found, values, self._wording, cmap, ax)

    def level_change(
        self,
        period: float,
        indexes: Names = None,
        *,
        start: End = None,
        end: End = None,
        between: tuple[float, float] | None = None,
        percent: bool = False,
        given: Given = None,
        tail: Choice = None,
        response: Response = None,
        interval: float = 0.95,
        extrapolate: bool = False,
        estimate: str = "median",
        stipple: bool = True,
        limit: float | None = None,
        cmap: Colormap = None,
        ax: Axes = None,
    ) -> "Figure":
        """Map the best estimate of the change in a return level, a panel for each index.

        Parameters
        ----------
        period : float
            The return period in years.
        indexes, limit, cmap, ax
            As for `trend`.
        start, end, between, percent, given, tail, response, interval, extrapolate, estimate
            As for `Fit.level_change`, but `estimate` is "median" by default.
        stipple : bool
            Mark where the interval excludes 0.

        Examples
        --------
        >>> figure = fit.plot.level_change(100, "R95p", percent=True)
        """
        names, words = self._check(indexes, limit), self._wording
        if np.ndim(period):
            raise ValueError("A map shows one period. Give one number.")
        how: dict[str, Any] = {"between": between, "percent": percent, "given": given, "tail": tail}
        how |= {"response": response, "interval": interval, "extrapolate": extrapolate}
        how |= {"estimate": estimate}
        found = self._computed.level_change(period=period, start=start, end=end, **how).isel(
            period=0
        )
        clear = (found["lower"] > 0) | (found["upper"] < 0)
        shown = [
            maps.Field(
                words.title(name),
                self._mapped(found["change"], name),
                self._mapped(clear, name) if stipple else None,
                maps.change_label(words.about(name)[2], percent),
                scales.palette(*words.about(name)) if cmap is None else cmap,
            )
            for name in names
        ]
        sheet, mark = maps.fields(self._places, shown, limit, ax)
        what = f"Change in the {period:g}-year return level, {found.attrs['span']}."
        what += f" {mark}: the {percentage(interval)} interval excludes 0." * stipple
        values = {name: each.values for name, each in zip(names, shown, strict=True)}
        return maps.finish(sheet, self._places, found, values, what)

    def map(
        self,
        field: xr.DataArray,
        *,
        stipple: xr.DataArray | None = None,
        label: str | None = None,
        note: str = "",
        centred: bool | None = None,
        limit: float | None = None,
        cmap: Colormap = None,
        ax: Axes = None,
    ) -> "Figure":
        """Map any DataArray on the fit's grid or gauges, as the other maps are drawn.

        Parameters
        ----------
        field : DataArray
            One further dimension, such as ``index``, gives a panel for each of its labels. Indexes
            get their own scales, and other panels share one.
        stipple : DataArray, optional
            Mark the cells where this is True, as `trend` marks significant ones.
        label : str, optional
            Of the colour bar; by default the field's units. Give it if you have changed those.
        note : str
            For the footnote, as to say what the marks mean.
        centred : bool, optional
            Centre the scale on zero; by default if the field has both signs or there is a `limit`.
        limit, cmap, ax
            As for `trend`.

        Examples
        --------
        >>> found = xr_mstp.summarize(fit.posterior.trend(1981, 2010)).sel(index="R95p")
        >>> figure = fit.plot.map(found["mean"], stipple=found["lower"] > 0, note="Dots: a rise.")
        """
        self._check(None, limit, members=True)
        if not isinstance(field, xr.DataArray) or field.dtype.kind not in "biuf":
            raise TypeError("field must be a DataArray of numbers. Of a Dataset, pick a variable.")
        if stipple is not None and getattr(stipple, "dtype", None) != np.dtype(bool):
            raise TypeError("stipple must be a boolean DataArray, such as found['lower'] > 0.")
        grid = self._layout.grid_dims
        field = field.squeeze([d for d in field.dims if d not in grid and field.sizes[d] == 1])
        others = [dim for dim in field.dims if dim not in grid]
        if len(others) > 1 or "draw" in others or field.size > _MOST_PANELS * self._layout.lat.size:
            raise ValueError(
                f"A map has a panel for each of up to {_MOST_PANELS} labels of one dimension, and "
                f"field has the sizes {dict(field.sizes)}, of which {grid} are the grid's. "
                "Select or reduce along them; xr_mstp.summarize sums up draws."
            )
        numbered = {dim: np.arange(field.sizes[dim]) for dim in others if dim not in field.coords}
        field = field.assign_coords(numbered).compute()
        panels = list(field.transpose(*others, ...)) if others else [field]
        values = [self._of_any(each) for each in panels]
        together = np.concatenate(values)
        if centred is None:
            centred = limit is not None or bool((together < 0).any() and (together > 0).any())
        if limit is not None and not centred:
            raise ValueError("limit sets a scale that is centred on zero. Drop it, or centred.")
        shown = []
        for each, own in zip(panels, values, strict=True):
            index = str(each["index"].item()) if "index" in each.coords else ""
            known = index in self._layout.indexes
            title = self._wording.title(index) if known else ""
            if others and not (known and others == ["index"]):
                title = f"{title}, " * known + f"{others[0]} = {each[others[0]].values}"
            about = self._wording.about(index) if known else ("", "", "")
            units = each.attrs.get("units", each["units"].item() if "units" in each.coords else "")
            marked = None
            if stipple is not None:
                marks = stipple.sel(
                    {d: each[d].values for d in stipple.dims if d in each.coords and d not in grid}
                )
                marked = (self._of_any(marks) == 1) & ~np.isnan(own)
            palette = (scales.palette if centred else scales.sequential)(*about)
            text = canvas.units_text(str(units)) if label is None else label
            scale = None if centred else scales.rising(own)
            shown.append(
                maps.Field(title, own, marked, text, palette if cmap is None else cmap, scale)
            )
        common: Any = None
        if others and others != ["index"]:
            common = scales.scale(together, limit) if centred else scales.rising(together)
        sheet, _ = maps.fields(self._places, shown, limit, ax, common)
        origins = labelling.origin_attrs(self._layout), field.attrs
        return sheet.finish(origins, note, *maps.legend(self._places), maps.doubts(self._places))

    def _of_any(self, field: xr.DataArray) -> np.ndarray:
        """The values in the mapped cells of a user's field, which may be a cut of the grid."""
        for dim in (
            set(field.xindexes) & set(self._layout.coords.xindexes) & {*self._layout.grid_dims}
        ):
            have, want = field[dim].to_index(), self._layout.coords[dim].to_index()
            if len(have) < len(want) and have.isin(want).all():
                beside = [
                    name for name, each in field.coords.items() if name != dim and dim in each.dims
                ]
                field = field.drop_vars(beside).reindex({dim: want})
        return self._layout.flatten(field.astype(float))[self._places.points]

    def _check(
        self, indexes: Names = None, limit: float | None = None, members: bool = False
    ) -> list[str]:
        """Refuse what cannot be drawn before anything is sampled; give the indexes to draw."""
        canvas.require_matplotlib()
        canvas.refuse_members({} if members else self._layout.extra_sizes, "fit", ".plot")
        if limit is not None and not (isinstance(limit, Real) and 0 < limit < np.inf):
            raise ValueError(f"limit must be one positive number, not {limit!r}.")
        known = self._layout.indexes
        return list(known) if indexes is None else pick(indexes, known, "index")

    def _flat(self, field: xr.DataArray) -> np.ndarray:
        return self._layout.grid.flat(field.variable.squeeze(self._layout.extra_dims))

    def _map(
        self,
        statistic: str,
        indexes: Names,
        period: dict[str, Any],
        stipple: bool,
        fdr: float | None,
        limit: float | None,
        cmap: Colormap,
        ax: Axes,
        **units: bool,
    ) -> "Figure":
        """Map `Fit.trend` or `Fit.t_value`. The `period` goes to it and to `Fit.significant`."""
        names, words = self._check(indexes, limit), self._wording
        if fdr is not None and not stipple:
            raise ValueError("fdr sets the stippling, but stipple is False. Drop one of them.")
        field = getattr(self._computed, statistic)(**period, **units).sel(index=names)
        signs = self._computed.significant(fdr, **period).sel(index=names) if stipple else None
        if signs is not None:
            signs = signs.where(field.notnull())  # a percentage can be NaN where the trend is not
        is_trend = statistic == "trend"
        shown = [
            maps.Field(
                words.title(name),
                self._mapped(field, name),
                None if signs is None else abs(self._mapped(signs, name)) == 1,
                words.rate(unit, name) if is_trend else f"t-value{words.against}",
                scales.palette(*words.about(name)) if cmap is None else cmap,
            )
            for name, unit in zip(names, field["units"].values, strict=True)
        ]
        common = None if is_trend else scales.scale(field.values.ravel(), limit, _LEAST_T)
        sheet, marks = maps.fields(self._places, shown, limit, ax, common)
        what = "Posterior mean trend" if is_trend else "Trend over its posterior SD"
        what += " in percent of the mean" if units.get("percent") else ""
        notes = [f"{what}{words.against}, {field.attrs['period']}.", _rule(marks, signs, fdr)]
        empty = [name for name in names if field.sel(index=name).isnull().all()]
        blank = f"No values for {', '.join(empty)}." if empty else ""
        return sheet.finish(
            [field.attrs], *notes, *maps.legend(self._places), blank, maps.doubts(self._places)
        )

    def _mapped(self, field: xr.DataArray, index: str) -> np.ndarray:
        """An index's values in the mapped cells."""
        return self._flat(field.sel(index=index))[self._places.points]


def _rule(marks: str, signs: xr.DataArray | None, fdr: float | None) -> str:
    """Say what the `marks` mean."""
    if signs is None:
        return ""
    rule = (
        "|t|\u00a0>\u00a02" if fdr is None else f"significant at a false discovery rate of {fdr:g}"
    )
    return f"{marks}: {rule}{'' if (abs(signs) == 1).any() else ' (none)'}."


class EventPlots(MapPlots):
    """The part of `FitPlots` that maps an event."""

    @property
    @abstractmethod
    def _computed(self) -> Drawable:
        """The fit, in memory."""

    def return_period(
        self,
        year: int,
        indexes: Names = None,
        *,
        given: Given = None,
        value: Levels | float | None = None,
        tail: Choice = None,
        margins: str | None = None,
        bounds: Bounds = None,
        response: Response = None,
        extrapolate: bool = False,
        estimate: str = "predictive",
        cmap: Colormap = None,
        ax: Axes = None,
    ) -> "Figure":
        """Map how rare one year's values were in that year's climate, with all panels on one scale.

        Parameters
        ----------
        year, given, value, tail, margins, bounds, response, extrapolate, estimate
            As for `Fit.event`.
        indexes, cmap, ax
            As for `trend`.

        Examples
        --------
        >>> figure = fit.plot.return_period(2010, "R95p")
        """
        self._check(indexes)
        how = tail, margins, bounds, response, estimate
        found = self._computed._return_period(year, given, value, extrapolate, *how)
        values = self._of_event(found["return_period"], indexes)
        unseen = self._of_event(found["beyond_record"], indexes)
        return maps.return_periods(self._places, found, values, unseen, self._wording, cmap, ax)

    def event(
        self,
        year: int,
        indexes: Names = None,
        *,
        counterfactual: float | xr.DataArray,
        show: str = "probability_ratio",
        given: Given = None,
        value: Levels | float | None = None,
        tail: Choice = None,
        margins: str | None = None,
        bounds: Bounds = None,
        response: Response = None,
        interval: float = 0.95,
        extrapolate: bool = False,
        estimate: str = "predictive",
        stipple: bool = True,
        cmap: Colormap = None,
        ax: Axes = None,
    ) -> "Figure":
        """Map how much likelier, or larger, one year's values were than in another climate.

        Parameters
        ----------
        year, counterfactual, given, value, tail, margins, bounds, response, interval, extrapolate
            As for `Fit.event`, and so is `estimate`.
        show : {"probability_ratio", "probability_ratio_lower", "change", "percent_change"}
            Ratios share one logarithmic scale, whose arrows are ratios of zero and infinity. Those
            beyond the record are crossed, and there the lower end is the one to report.
        stipple : bool
            Mark where the interval excludes a ratio of 1, or a change of 0.
        indexes, cmap, ax
            As for `trend`.

        Examples
        --------
        >>> figure = fit.plot.event(2010, "R95p", counterfactual=1980, show="percent_change")
        """
        self._check(indexes)
        check_choice("value of show", show, maps.NO_CHANGE)
        how: dict[str, Any] = {"tail": tail, "margins": margins, "bounds": bounds, "given": given}
        how |= {"response": response, "interval": interval, "extrapolate": extrapolate}
        found = self._computed.event(
            year, counterfactual=counterfactual, value=value, estimate=estimate, **how
        )
        none, stem = maps.NO_CHANGE[show], show.removesuffix("_lower")
        clear = (found[f"{stem}_lower"] > none) | (found[f"{stem}_upper"] < none)
        unseen = self._of_event(found["beyond_record"], indexes)
        marks = (self._of_event(clear, indexes), interval) if stipple else None
        values = self._of_event(found[show], indexes)
        return maps.event(self._places, found, show, values, marks, unseen, self._wording, cmap, ax)

    def _of_event(self, field: xr.DataArray, indexes: Names) -> maps.Values:
        """The mapped values of those `indexes`; by default of all for which the event has any."""
        if (pool := self._computed._contents.pool) and pool.dim in field.dims:
            raise ValueError(
                "Each pooled run has its own event. Give one as value=, "
                "or draw fit.event(...) with fit.plot.map."
            )
        known = field["index"].values.tolist()
        names = known if indexes is None else pick(indexes, known, "index with a value")
        return {name: self._mapped(field, name) for name in names}


class PlacePlots(MapPlots):
    """The maps of `Fit.interpolate`, which take the arguments of those in ``fit.plot``."""

    def __init__(self, found: AtPlaces, layout: Layout) -> None:
        self._found, self._layout, self._wording = found, layout, Wording.of(found)

    @cached_property
    def _computed(self) -> AtPlaces:
        return self._found.compute()

    @cached_property
    def _places(self) -> geometry.Places:
        facts, zoning = self._computed._facts(), self._found._contents.zoning
        numbers, slow = (
            self._layout.grid.flat(facts["zone"].variable),
            self._layout.grid.flat((facts["converged"] == 0).any(self._layout.extra_dims).variable),
        )
        if np.isnan(numbers).all():
            raise ValueError("No place has a result to map. summary()['status'] says why.")
        cells = {
            label: np.flatnonzero(numbers == number)
            for label, number in zip(zoning.labels, zoning.numbers, strict=True)
        }
        unconverged = tuple(label for label, own in cells.items() if slow[own].any())
        zoning = replace(zoning, cells=cells, source=np.arange(numbers.size))
        places = geometry.lay_out(self._layout, zoning, ~np.isnan(numbers), unconverged)
        (lon, lat), west = self._computed._gauges(), places.extent[0]
        return replace(places, gauges=np.column_stack([(lon - west) % 360 + west, lat]))
