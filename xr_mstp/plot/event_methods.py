"""The maps of one year's event, which only a fit can draw."""

from abc import abstractmethod
from typing import TYPE_CHECKING, Any

import xarray as xr

from xr_mstp.arguments import check_choice, pick
from xr_mstp.plot import rarity
from xr_mstp.plot.drawable import Drawable
from xr_mstp.plot.map_methods import MapPlots
from xr_mstp.typing import Axes, Bounds, Choice, Colormap, Given, Levels, Names, Response

if TYPE_CHECKING:
    from matplotlib.figure import Figure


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
        cmap: Colormap = None,
        ax: Axes = None,
    ) -> "Figure":
        """Map how rare one year's values were in that year's climate, with all panels on one scale.

        Parameters
        ----------
        year, given, value, tail, margins, bounds, response, extrapolate
            As for `Fit.event`.
        indexes, cmap, ax
            As for `trend`.

        Examples
        --------
        >>> figure = fit.plot.return_period(2010, "R95p")
        """
        self._check(indexes)
        how = tail, margins, bounds, response
        found = self._computed._return_period(year, given, value, extrapolate, *how)
        values = self._of_event(found["return_period"], indexes)
        return rarity.return_periods(self._places, found, values, self._wording, cmap, ax)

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
        stipple: bool = True,
        cmap: Colormap = None,
        ax: Axes = None,
    ) -> "Figure":
        """Map how much likelier, or larger, one year's values were than in another climate.

        Parameters
        ----------
        year, counterfactual, given, value, tail, margins, bounds, response, interval, extrapolate
            As for `Fit.event`.
        show : {"probability_ratio", "change", "percent_change"}
            Ratios share one logarithmic scale, whose arrows are ratios of zero and infinity.
        stipple : bool
            Mark where the interval excludes a ratio of 1, or a change of 0.
        indexes, cmap, ax
            As for `trend`.

        Examples
        --------
        >>> figure = fit.plot.event(2010, "R95p", counterfactual=1980, show="percent_change")
        """
        self._check(indexes)
        check_choice("value of show", show, rarity.NO_CHANGE)
        how: dict[str, Any] = {"tail": tail, "margins": margins, "bounds": bounds, "given": given}
        how |= {"response": response, "interval": interval, "extrapolate": extrapolate}
        found = self._computed.event(year, counterfactual=counterfactual, value=value, **how)
        none = rarity.NO_CHANGE[show]
        clear = (found[f"{show}_lower"] > none) | (found[f"{show}_upper"] < none)
        marks = (self._of_event(clear, indexes), interval) if stipple else None
        values = self._of_event(found[show], indexes)
        return rarity.event(self._places, found, show, values, marks, self._wording, cmap, ax)

    def _of_event(self, field: xr.DataArray, indexes: Names) -> rarity.Values:
        """The mapped values of those `indexes`; by default of all for which the event has any."""
        known = field["index"].values.tolist()
        names = known if indexes is None else pick(indexes, known, "index with a value")
        return {name: self._mapped(field, name) for name in names}
