"""`Fit.interpolate`, and the `Interpolated` that it gives: signatures and documentation."""

from dataclasses import replace

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from xr_mstp.plot.places import PlacePlots
from xr_mstp.results.core.base import Results
from xr_mstp.results.core.contents import Contents
from xr_mstp.results.core.period_arguments import read_moments, read_period
from xr_mstp.results.core.periods import Period
from xr_mstp.results.interpolation import levels, omissions, trends
from xr_mstp.results.interpolation.places import Places, read_places
from xr_mstp.running import graph
from xr_mstp.typing import Between, Bounds, Choice, Given, Located, Names, Response


class InterpolationMethods(Results):
    """The part of `Fit` for places without a gauge."""

    def interpolate(
        self, places: Located, predictors: Names = None, *, reach: float | None = None
    ) -> "Interpolated":
        """Trends and return levels at places without a gauge: some points, or a whole map.

        Each place is kriged from the zone of its nearest gauge. Its intervals hold the errors of
        the gauges and all that lies between them, so they are wider than a gauge's.

        Parameters
        ----------
        places : Dataset, DataArray or Coordinates
            With latitudes and longitudes, in either convention: points along one dimension, or a
            rectilinear or curvilinear grid. If it is backed by dask, so are the results.
        predictors : str or sequence of str, optional
            Coordinates or variables that both the fitted data and the places have, such as
            "elevation". One that acts through its log, as a catchment's area does, is taken so.
        reach : float, optional
            A place with no gauge within this many km gets NaN. By default it is 1.5 times the
            spacing of the sparsest gauges, and at least 111 km, or half a small network's width.

        Returns
        -------
        Interpolated

        Warns
        -----
        FitWarning
            If some places get no result. The ``series_status`` of its `summary` says why.

        Examples
        --------
        >>> import xarray as xr
        >>> towns = xr.Dataset({"lat": ("town", [42.4, 40.7]), "lon": ("town", [-71.1, -74.0])})
        >>> fit.interpolate(towns).return_level(100)["level"].dims
        ('period', 'index', 'town')
        """
        contents = self._contents
        found = read_places(contents.layout, places, predictors, reach)
        omissions.check(contents, found)
        return Interpolated(contents, found, self._progress)


class Interpolated(Results):
    """A fit's results at other places, from `Fit.interpolate`.

    Each method takes the arguments of its namesake in `Fit`, and gives its variables and units,
    with the places' own dimensions instead of ``*grid``. A place stands for a series that runs
    through the years in which at least a tenth of its zone's gauges were open.
    """

    def __init__(self, contents: Contents, places: Places, progress: bool | None = None) -> None:
        super().__init__(contents, progress)
        self._places = places

    def __repr__(self) -> str:
        places = self._places
        return (
            f"<xr_mstp.Interpolated> {', '.join(places.layout.indexes)} at "
            f"{places.layout.grid.describe()}\nPredictors: {', '.join(places.predictors) or 'none'}"
        )

    @property
    def plot(self) -> PlacePlots:
        """The maps `trend`, `t_value` and `level`, as in ``fit.plot``; they need matplotlib."""
        return PlacePlots(self, self._places.layout)

    def compute(self) -> "Interpolated":
        """Run a lazy fit's chains and read the predictors once, so that results are in memory."""
        contents, places = self._contents, self._places
        if not places.lazy(contents):
            return self
        if contents.lazy:
            outcomes = graph.run(contents.outcomes, contents.chains, self._progress)
            contents = contents.with_outcomes(outcomes)
            contents.alert()
        # Through `graph`, since dask's own threads do not survive a fork.
        *arrays, coords = graph.run([places.values, places.known, places.layout.coords], {}, False)
        values, known = map(np.asarray, arrays)
        layout = replace(places.layout, coords=coords.compute())
        places = replace(places, layout=layout, values=values, known=known, chunked=False)
        omissions.check(contents, places)
        return Interpolated(contents, places, self._progress)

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
        """As `Fit.trend`, over (index, *places). A percentage is of the place's kriged mean."""
        period = read_period(self._contents, start, end, between, definition, extrapolate)
        return self._statistic("trend", period, percent)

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
        """The posterior standard deviation of `trend`, with its arguments, shape and units."""
        period = read_period(self._contents, start, end, between, definition, extrapolate)
        return self._statistic("trend_sd", period, percent)

    def t_value(
        self,
        start: int | None = None,
        end: int | None = None,
        *,
        between: Between = None,
        definition: str | None = None,
        extrapolate: bool = False,
    ) -> xr.DataArray:
        """`trend` over `trend_sd`, without units, over (index, *places)."""
        period = read_period(self._contents, start, end, between, definition, extrapolate)
        return self._statistic("t_value", period)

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
        """As `Fit.summary`, with the facts of the zone that each place is kriged from.

        `series_status` says for each index why a place has no result, and `status` is 0 where any
        index has one. Their attribute ``flag_meanings`` names the codes.
        """
        period = read_period(self._contents, start, end, between, definition, extrapolate)
        return trends.summary(self._holding(interval), self._places, period, percent, flat)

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
        """As `Fit.significant`. A false discovery rate is held over the places with a result."""
        period = read_period(self._contents, start, end, between, definition, extrapolate)
        return trends.significant(self._contents, self._places, fdr, period)

    def return_level(
        self,
        period: ArrayLike,
        year: ArrayLike | None = None,
        *,
        at: ArrayLike | None = None,
        tail: Choice = None,
        margins: str | None = None,
        bounds: Bounds = None,
        response: Response = None,
        interval: float = 0.95,
        extrapolate: bool = False,
        given: Given = None,
    ) -> xr.Dataset:
        """As `Fit.return_level`, over (period, index, *places). Margins are always pooled.

        `level` is passed with a chance of 1 / `period` given all that is not known of the place.
        Where that is much, as for a river, it lies well above the middle of its interval.
        """
        rules = levels.pooled_rules(self._contents, tail, margins, bounds, response)
        when = read_moments(self._contents, year, at, extrapolate)
        return levels.return_level(
            self._holding(interval, given), self._places, period, when, rules
        )

    def level_change(
        self,
        period: ArrayLike,
        start: int | None = None,
        end: int | None = None,
        *,
        between: Between = None,
        percent: bool = False,
        tail: Choice = None,
        margins: str | None = None,
        bounds: Bounds = None,
        response: Response = None,
        interval: float = 0.95,
        extrapolate: bool = False,
        given: Given = None,
    ) -> xr.Dataset:
        """As `Fit.level_change`, over (period, index, *places)."""
        rules = levels.pooled_rules(self._contents, tail, margins, bounds, response)
        span = read_period(self._contents, start, end, between, "ends", extrapolate)
        contents = self._holding(interval, given)
        return levels.level_change(contents, self._places, period, span, percent, rules)

    def _statistic(self, name: str, period: Period, percent: bool = False) -> xr.DataArray:
        return trends.statistics(self._contents, self._places, [name], period, percent)[name]

    def _facts(self) -> dict[str, xr.DataArray]:
        """What a map needs of each place's zone."""
        return trends.facts(self._contents, self._places)

    def _gauges(self) -> np.ndarray:
        """The longitudes and latitudes (2, k) of what a computed fit has fitted."""
        contents = self._contents
        each = zip(contents.keys, contents.outcomes, strict=True)
        points = np.concatenate([contents.zoning.cells[key[1]][got.fitted] for key, got in each])
        return np.array([contents.layout.lon[points], contents.layout.lat[points]])
