"""The methods of `Fit` for events and controls: signatures and documentation."""

from typing import Any

import xarray as xr

from xr_mstp.results.attribution import effects, events
from xr_mstp.results.core.base import Results
from xr_mstp.results.core.intervals import USUAL
from xr_mstp.results.extremes.options import read_rules
from xr_mstp.typing import Bounds, Choice, Given, Levels, Response


class AttributionMethods(Results):
    """The part of `Fit` for events and controls."""

    def event(
        self,
        year: int,
        *,
        counterfactual: float | xr.DataArray,
        given: Given = None,
        value: Levels | float | None = None,
        tail: Choice = None,
        margins: str | None = None,
        bounds: Bounds = None,
        response: Response = None,
        interval: float = 0.95,
        extrapolate: bool = False,
    ) -> xr.Dataset:
        """How rare one year's values were, and how another climate would have changed them.

        The year counts in the fit like any other. To leave it out, fit without it and pass its
        data as `value`. The results describe an association, which need not be a cause.

        Parameters
        ----------
        year : int
            The event's year, whose climate is the factual one.
        counterfactual : float or DataArray
            The covariate's value in the climate to compare with, or a DataArray with one for each
            member. On a fit without a covariate it is a year.
        given : mapping or int, optional
            The controls' values in both climates, as for `return_level`. By default they are at
            their means; ``given=year`` holds them as they were during the event.
        value : Dataset, DataArray, mapping or float, optional
            The event's size, in the place of that year's data: a cut such as ``ds.sel(year=2024)``,
            or levels as `probability_change` takes them.
        tail, margins, bounds, response, interval, extrapolate
            As for `return_level`.

        Returns
        -------
        Dataset
            Over (index, *grid), and NaN where the event has no `value`. `return_period` is in
            years, in the factual climate. `probability_ratio` is the factual chance of a value at
            least so extreme over the counterfactual one. `change` is the value less the equally
            rare counterfactual value, in the index's units, and `percent_change` is in percent of
            that value, or NaN where `level_change` has no percentage. Each has an interval
            `…_lower` and `…_upper`. Beyond the end of a bounded tail the return period and the
            ratio are infinite, and their lower ends finite. `converged` is as in `summary`.

        Examples
        --------
        >>> event = fit.event(2010, counterfactual=1980)
        >>> event["probability_ratio"].dims
        ('index', 'lat', 'lon')
        """
        rules = read_rules(self._contents, tail, margins, bounds, response)
        events.read_year(self._contents, year, value is None)  # before any doubt about `given`
        contents = self._holding(interval, given)
        return events.event(contents, year, counterfactual, value, rules, extrapolate)

    def effect(
        self, name: str | None = None, *, percent: bool = False, interval: float = 0.95
    ) -> xr.Dataset:
        """How much each series changes for one unit of a control, with all else held fixed.

        Parameters
        ----------
        name : str, optional
            The control; it may be left out if there is only one.
        percent, interval
            As for `summary`.

        Returns
        -------
        Dataset
            Over (index, *grid), in the index's units per unit of the control: `effect`, `effect_sd`
            and the interval `effect_lower` and `effect_upper`. `t_value`, `prob_increase` and
            `converged` are as in `summary`.

        Examples
        --------
        >>> enso = (ds["time"].dt.year % 4 - 1.5).rename("enso")  # synthetic
        >>> controlled = ds.mstp.fit("R95p", zones="W", controls=enso, seed=1)
        >>> controlled.effect("enso")["effect"].dims
        ('index', 'lat', 'lon')
        """
        return effects.effect(self._holding(interval), name, percent)

    def _return_period(
        self, year: int, given: Given, value: Any, extrapolate: bool, *how: Any
    ) -> xr.Dataset:
        """What `plot.return_period` draws."""
        contents, rules = self._holding(USUAL, given), read_rules(self._contents, *how)
        return events.event(contents, year, None, value, rules, extrapolate, compared=False)
