"""The methods of `Fit` for return levels: signatures and documentation."""

from typing import Any

import xarray as xr
from numpy.typing import ArrayLike

from xr_mstp.results.core.base import Results
from xr_mstp.results.core.nearest import find_nearest
from xr_mstp.results.core.period_arguments import read_moments, read_period
from xr_mstp.results.extremes import levels
from xr_mstp.results.extremes.options import read_rules
from xr_mstp.typing import Between, Bounds, Choice, Given, Levels, Response


class ExtremeMethods(Results):
    """The part of `Fit` for return levels."""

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
        """The level that a year's value passes with a chance of 1 / `period`.

        Parameters
        ----------
        period : float or array_like
            Return periods in years, above 1.
        year : int or array_like, optional
            By default each series' last year with data, so a gauge that has closed gets a level
            too. Several years add the dimension ``year``.
        at : float or array_like, optional
            Values of the covariate, in the place of `year`. Several add the dimension ``at``.
        tail : {"upper", "lower"} or mapping by index, optional
            By default "upper", with a warning for an index that is known to be a minimum.
        margins : {"pooled", "process"}, optional
            The distribution of the zone's pooled residuals, or the skew-t's own, which has light
            tails and no bounds. By default "process" under the preset "paper", else "pooled".
        bounds : (float, float) or mapping by index, optional
            The least and greatest possible values, with None for an open end. By default they
            follow from the kind of quantity, which `describe` states.
        response : {"learned", "scale", "shift"}, float, or mapping by index, optional
            How the spread follows the mean. By default it is learned for each zone and index, and
            the intervals carry its uncertainty. A number is the power of the mean that the spread
            follows. "scale" and "shift" multiply by the curve or add it, and give all cells of a
            zone one shape of tail.
        interval : float
            The probability between `lower` and `upper`.
        extrapolate : bool
            Also answer for years of the zone's record that a series does not reach, where its
            curve follows its neighbours'. They are otherwise NaN, with a warning. The default
            year is then the last in which any series of the index has data in the zone.
        given : mapping or int, optional
            Values of the fit's controls, as in ``{"nino34": 1.9}``, or a year whose values to take.
            By default each is at its mean.

        Returns
        -------
        Dataset
            `level` and its interval, `lower` and `upper`, in the indexes' units, over
            (period, index, *grid). Without `year` or `at`, the coordinate `series_year`, over
            (index, *grid), holds the year that each level is for.

        Examples
        --------
        >>> levels = fit.return_level([10, 100], year=2010)
        >>> levels["level"].dims
        ('period', 'index', 'lat', 'lon')
        """
        rules = read_rules(self._contents, tail, margins, bounds, response)
        when = read_moments(self._contents, year, at, extrapolate)
        return levels.return_level(self._holding(interval, given), period, when, rules)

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
        """How `return_level` differs between two years, or two values of the covariate.

        Parameters
        ----------
        period, tail, margins, bounds, response, interval, extrapolate, given
            As for `return_level`.
        start, end : int, optional
            By default each series' first and last year with data, which the coordinates
            `series_start_year` and `series_end_year` then hold. Give both to compare series
            whose records differ.
        between : (float, float), optional
            Two values of the covariate, in the place of `start` and `end`.
        percent : bool
            Give it in percent of the first level. It is NaN for a level of 0 or less, and for
            temperatures, dates, anomalies and heights above a datum.

        Returns
        -------
        Dataset
            `change` and its interval, `lower` and `upper`, over (period, index, *grid).

        Examples
        --------
        >>> heavier = fit.level_change(100, 1980, 2010, percent=True)
        >>> list(heavier.data_vars)
        ['change', 'lower', 'upper']
        """
        rules = read_rules(self._contents, tail, margins, bounds, response)
        span = read_period(self._contents, start, end, between, "ends", extrapolate)
        return levels.level_change(self._holding(interval, given), period, span, percent, rules)

    def probability_change(
        self,
        level: Levels,
        start: int | None = None,
        end: int | None = None,
        *,
        between: Between = None,
        tail: Choice = None,
        margins: str | None = None,
        bounds: Bounds = None,
        response: Response = None,
        interval: float = 0.95,
        extrapolate: bool = False,
        given: Given = None,
    ) -> xr.Dataset:
        """How the yearly chance of passing a fixed level differs between two moments.

        Parameters
        ----------
        level : mapping or DataArray
            For some indexes, a number or an array on the grid, in the index's units; a
            DataArray with the coordinate ``index``; or a `return_level` for one period.
        start, end, between, tail, margins, bounds, response, interval, extrapolate, given
            As for `level_change`. In the lower tail, to pass a level is to fall below it.

        Returns
        -------
        Dataset
            Over (index, *grid): `probability_start`, `probability_end`, and their difference
            `change` and `ratio`, each with an interval `…_lower` and `…_upper`. The ratio is
            infinite where the level was out of reach at the start, and NaN if also at the end.

        Examples
        --------
        >>> before = fit.return_level(20, year=1980)
        >>> likelier = fit.probability_change(before, 1980, 2010)["ratio"]
        """
        rules = read_rules(self._contents, tail, margins, bounds, response)
        span = read_period(self._contents, start, end, between, "ends", extrapolate)
        return levels.probability_change(self._holding(interval, given), level, span, rules)

    def _cell_levels(
        self,
        place: tuple[Any, ...],
        period: ArrayLike,
        when: tuple[Any, ...],
        mass: float,
        given: Given,
        *how: Any,
    ) -> xr.Dataset:
        """What `plot.return_level` draws, from the arguments of the readers."""
        contents = self._holding(mass, given)
        rules, moments = read_rules(contents, *how), read_moments(contents, *when)
        return levels.cell_levels(find_nearest(contents, *place), period, moments, rules)
