"""`Fit`: the signatures and documentation of every result. The work is in the modules beside it."""

import os
from dataclasses import replace
from typing import Any

import xarray as xr
from numpy.typing import ArrayLike

from xr_mstp.model.settings import Settings
from xr_mstp.plot.fit import FitPlots
from xr_mstp.results.core import selection
from xr_mstp.results.core.contents import Contents
from xr_mstp.results.core.intervals import read_interval
from xr_mstp.results.core.nearest import find_nearest
from xr_mstp.results.core.periods import Period, check_trend, read_moments, read_period
from xr_mstp.results.dependence import chi, replicates
from xr_mstp.results.dependence.chi import CHI_DRAWS
from xr_mstp.results.extremes import levels
from xr_mstp.results.extremes.options import read_rules
from xr_mstp.results.reporting import chains, display, paragraph
from xr_mstp.results.storage import saving
from xr_mstp.results.trends import cells, curves, regional, significance, summaries
from xr_mstp.running import graph

Between = tuple[float, float] | None


class Fit:
    """The posterior of every zone, from `Dataset.mstp.fit` or `load`.

    In the shapes below, ``*grid`` stands for the input's own horizontal dimensions, and cells that
    were not fitted are NaN. Any extra dimension of the input, such as ``member``, comes first.
    Trends are in the index's units per decade, or per unit of the covariate; the coordinate
    ``units`` along ``index`` spells them out. Intervals and bands are central, and hold the share
    `interval` of the posterior: 95% by default, and ``interval=0.9`` for the IPCC's 90%.
    """

    def __init__(self, contents: Contents, progress: bool | None = None) -> None:
        self._contents, self._progress = contents, progress

    @property
    def _record(self) -> Contents:
        """The former name of the contents, which scripts outside the package still read."""
        return self._contents

    def __repr__(self) -> str:
        return display.text(self._contents)

    def _repr_html_(self) -> str:
        return display.html(self._contents)

    @property
    def settings(self) -> Settings:
        """The preset, model, sampler settings and seed of the fit."""
        return self._contents.settings

    @property
    def zones(self) -> tuple[str, ...]:
        """The labels of the fitted zones."""
        return self._contents.zones

    @property
    def plot(self) -> FitPlots:
        """Figures of the fit; they need matplotlib."""
        return FitPlots(self)

    def compute(self) -> "Fit":
        """Run each chain of a lazy fit once, and return the fit in memory."""
        contents = self._contents
        if not contents.lazy:
            return self
        contents = contents.with_outcomes(
            graph.run(contents.outcomes, contents.chains, self._progress)
        )
        contents.alert()
        return Fit(contents)

    def persist(self) -> "Fit":
        """Run each chain once and keep the draws on the workers; results stay dask-backed."""
        contents = self._contents
        outcomes = graph.run(contents.outcomes, contents.chains, self._progress, persist=True)
        return Fit(contents.with_outcomes(outcomes))

    def sel(self, **labels: Any) -> "Fit":
        """Select along the input's extra dimensions, as in ``fit.sel(member="r1")``."""
        return Fit(selection.select_members(self._contents, labels), self._progress)

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the whole fit, computing it first if it is lazy.

        Parameters
        ----------
        path : path
            Ending in ``.nc`` for netCDF or ``.zarr`` for zarr. What is there is replaced only
            once the new fit is complete, and its permissions are kept.
        overwrite : bool
            Replace whatever is there. By default, anything but a saved fit or an empty file or
            folder raises FileExistsError.
        """
        target = saving.check_target(path, overwrite)
        saving.save(self.compute()._contents, target, overwrite)

    def trend(
        self,
        start: int | None = None,
        end: int | None = None,
        *,
        percent: bool = False,
        between: Between = None,
        definition: str | None = None,
    ) -> xr.DataArray:
        """The posterior mean of each curve's slope.

        Parameters
        ----------
        start, end : int, optional
            Years; by default the ends of each zone's record. With a covariate, the slope is
            against its values in those years.
        percent : bool
            Give it in percent of the cell's observed mean. That is NaN for indexes whose units
            are a temperature, and for series with negative values.
        between : (float, float), optional
            Two values of the covariate, in the place of `start` and `end`.
        definition : {"slope", "ends"}, optional
            The curve's least-squares slope, or the paper's change from end to end over the span.
            By default the preset's: "slope" for "robust", and "ends" for the others.

        Returns
        -------
        DataArray
            Over (index, *grid).
        """
        period = self._period(start, end, between, definition)
        return cells.statistics(self._contents, ["trend"], period, percent)["trend"]

    def trend_sd(
        self,
        start: int | None = None,
        end: int | None = None,
        *,
        percent: bool = False,
        between: Between = None,
        definition: str | None = None,
    ) -> xr.DataArray:
        """The posterior standard deviation of `trend`, with its arguments, shape and units."""
        period = self._period(start, end, between, definition)
        return cells.statistics(self._contents, ["trend_sd"], period, percent)["trend_sd"]

    def t_value(
        self,
        start: int | None = None,
        end: int | None = None,
        *,
        between: Between = None,
        definition: str | None = None,
    ) -> xr.DataArray:
        """`trend` over `trend_sd`, without units, over (index, *grid)."""
        period = self._period(start, end, between, definition)
        return cells.statistics(self._contents, ["t_value"], period)["t_value"]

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
    ) -> xr.Dataset:
        """Everything about the trends, as a CF Dataset.

        Parameters
        ----------
        start, end, percent, between, definition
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
            `last_year` with data, and `converged` (1, or 0 where the zone's chains have not).
        """
        period = self._period(start, end, between, definition)
        return summaries.summary(self._holding(interval), period, percent, flat)

    def at(
        self,
        lat: ArrayLike,
        lon: ArrayLike,
        *,
        reach: float | None = None,
        start: int | None = None,
        end: int | None = None,
        percent: bool = False,
        between: Between = None,
        definition: str | None = None,
        interval: float = 0.95,
    ) -> xr.Dataset:
        """`summary` at the fitted cell nearest to a place, or to each of several.

        Parameters
        ----------
        lat, lon : float or array_like
            Degrees, with longitudes in either convention. Sequences give the dimension ``place``;
            a DataArray or a pandas Series keeps its labels.
        reach : float, optional
            Refuse a place with no fitted centre within this many km. By default 111 km for each
            degree of a cell's diagonal (393 km on a 2.5° grid), and at least 111 km.
        start, end, percent, between, definition, interval
            As for `summary`.

        Returns
        -------
        Dataset
            `summary`'s variables, with the places instead of the grid. The coordinates are the
            cell's own, its `cell_lat`, `cell_lon` (from −180) and `zone_name`, and its `distance`
            from the place in km.
        """
        period = self._period(start, end, between, definition)
        return summaries.at(self._holding(interval), lat, lon, reach, period, percent)

    def significant(
        self,
        fdr: float | None = None,
        *,
        start: int | None = None,
        end: int | None = None,
        between: Between = None,
        definition: str | None = None,
    ) -> xr.DataArray:
        """Mark significant falls with −1, significant rises with +1 and other cells with 0.

        Parameters
        ----------
        fdr : float, optional
            Hold the false discovery rate of each index's map at this, by the Benjamini-Hochberg
            rule. The p-value is twice the larger of the share of draws with the other sign and the
            normal tail at t, since draws cannot resolve a far tail. By default, abs(t) > 2.
        start, end, between, definition
            As for `trend`.

        Returns
        -------
        DataArray
            Over (index, *grid).
        """
        return significance.significant(
            self._contents, fdr, self._period(start, end, between, definition)
        )

    def zone_trend(
        self,
        weights: Any = None,
        *,
        start: int | None = None,
        end: int | None = None,
        percent: bool = False,
        between: Between = None,
        definition: str | None = None,
        interval: float = 0.95,
    ) -> xr.Dataset:
        """Area-weighted mean trends, taken draw by draw. Stations weigh the same.

        Parameters
        ----------
        weights : polygons or DataArray, optional
            By default the fitted zones. Polygons are `regionmask.Regions` such as `us_states`, a
            GeoDataFrame, a shapely polygon or "ar6"; they may overlap, and a cell counts by the
            share of it that is covered. A DataArray is a mask or weights on the grid, which
            multiply the cells' areas; a further dimension, as from ``mask_3D``, is kept.
        start, end, percent, between, definition, interval
            As for `summary`; a percentage is of the region's mean.

        Returns
        -------
        Dataset
            `trend`, `trend_sd`, `t_value`, `trend_lower`, `trend_upper` and `prob_increase` over
            (index, zone), or for a DataArray over (index,); NaN if no fitted cell has weight.
            Likewise `n_series`, the number that have. For each region, `first_year` and `last_year`
            with data, `n_cells`, whether it has `converged`, and the coordinate `zone_name`. Under
            "robust", the fitted zones also have the `persistence` of their mean.

        Notes
        -----
        Zones are fitted apart. For a region that spans several, the spread of the draws is widened
        by the correlation between those zones' yearly residuals.
        """
        period = self._period(start, end, between, definition)
        return regional.zone_trend(self._holding(interval), weights, period, percent)

    def zone_series(self, weights: Any = None, *, interval: float = 0.95) -> xr.Dataset:
        """Each region's area-weighted yearly mean with its curve, in the indexes' units.

        Parameters
        ----------
        weights, interval
            As for `zone_trend`.

        Returns
        -------
        Dataset
            Over (time, index, zone), or the dimensions that `zone_trend` gives the `weights`:
            `observed`; the curve `expected`, with its band `expected_lower` and `expected_upper`;
            and `coverage`, the share of the weight that has data. In a year with gaps, `observed`
            is the region's average plus the mean anomaly of the other cells. The curve is NaN
            outside the record of any of the region's zones. Also `zone_trend`'s facts of a region.
        """
        return regional.zone_series(self._holding(interval), weights)

    def fitted(self, *, interval: float = 0.95) -> xr.Dataset:
        """The curves through time, in the indexes' units.

        Returns
        -------
        Dataset
            Over (time, index, *grid), NaN outside a zone's record: `fitted_location`, the curve
            M_t, and `expected`, which adds the mean of the skewed noise and so runs through the
            data. Each has a band, `…_lower` and `…_upper`, with the probability `interval`.
        """
        return curves.fitted(self._holding(interval))

    def series(
        self, lat: float, lon: float, *, reach: float | None = None, interval: float = 0.95
    ) -> xr.Dataset:
        """`fitted`, and the data as `observed`, over (time, index) for the nearest fitted cell.

        The `reach` and the coordinates `cell_lat`, `cell_lon` and `distance` are as for `at`.
        """
        return curves.series(self._holding(interval), lat, lon, reach)

    def chi_cross(self, by: str = "cell", *, draws: int = CHI_DRAWS) -> xr.DataArray:
        """The limiting chance that one index is extreme given that another is, in the same cell.

        Parameters
        ----------
        by : {"cell", "zone"}
            On the grid, or each zone's mean. It varies within a zone only under "robust".
        draws : int
            The posterior mean is taken over this many evenly spaced draws.

        Returns
        -------
        DataArray
            From 0 to 1, over (index, other_index, *grid) or (index, other_index, zone).
        """
        return chi.chi_cross(self._contents, by, draws)

    def chi_spatial(
        self, distance: ArrayLike | None = None, by: str = "cell", *, draws: int = CHI_DRAWS
    ) -> xr.DataArray:
        """The limiting chance that an index is extreme given that it is so at some distance.

        Parameters
        ----------
        distance : array_like, optional
            In km, or in degrees under the preset "paper". By default, multiples of the spacing.
        by, draws
            As for `chi_cross`.

        Returns
        -------
        DataArray
            From 0 to 1, over (index, distance, *grid) or (index, distance, zone).
        """
        return chi.chi_spatial(self._contents, distance, by, draws)

    def chi_map(
        self, lat: float, lon: float, *, draws: int = CHI_DRAWS, reach: float | None = None
    ) -> xr.DataArray:
        """Chi between the nearest fitted cell and the others of its zone, over (index, *grid).

        The `reach` and the coordinates `cell_lat`, `cell_lon` and `distance` are as for `at`.
        """
        return chi.chi_map(self._contents, lat, lon, reach, draws)

    def return_level(
        self,
        period: ArrayLike,
        year: ArrayLike | None = None,
        *,
        at: ArrayLike | None = None,
        tail: Any = None,
        margins: str | None = None,
        bounds: Any = None,
        response: Any = None,
        interval: float = 0.95,
    ) -> xr.Dataset:
        """The level that a year's value passes with a chance of 1 / `period`.

        Parameters
        ----------
        period : float or array_like
            Return periods in years, above 1.
        year : int or array_like, optional
            By default each zone's last. Several years add the dimension ``year``.
        at : float or array_like, optional
            Values of the covariate, in the place of `year`. Several add the dimension ``at``.
        tail : {"upper", "lower"} or mapping by index, optional
            By default "upper", with a warning for an index that is known to be a minimum.
        margins : {"pooled", "process"}, optional
            The distribution of the zone's pooled residuals, or the skew-t's own, which has light
            tails and no bounds. By default "process" under the preset "paper", else "pooled".
        bounds : (float, float) or mapping by index, optional
            The least and greatest possible values, with None for an open end. By default they
            follow from the units, or else from a well-known name.
        response : {"scale", "shift"} or mapping by index, optional
            How values follow their mean. By default amounts of water scale, and all else shifts.
        interval : float
            The probability between `lower` and `upper`.

        Returns
        -------
        Dataset
            `level` and its interval, `lower` and `upper`, in the indexes' units, over
            (period, index, *grid).
        """
        rules = read_rules(self._contents, tail, margins, bounds, response)
        when = read_moments(self._contents, year, at)
        return levels.return_level(self._holding(interval), period, when, rules)

    def level_change(
        self,
        period: ArrayLike,
        start: int | None = None,
        end: int | None = None,
        *,
        between: Between = None,
        percent: bool = False,
        tail: Any = None,
        margins: str | None = None,
        bounds: Any = None,
        response: Any = None,
        interval: float = 0.95,
    ) -> xr.Dataset:
        """How `return_level` differs between two years, or two values of the covariate.

        Parameters
        ----------
        period, tail, margins, bounds, response, interval
            As for `return_level`.
        start, end : int, optional
            By default the ends of each zone's record.
        between : (float, float), optional
            Two values of the covariate, in the place of `start` and `end`.
        percent : bool
            Give it in percent of the first level; NaN for temperatures and levels of 0 or less.

        Returns
        -------
        Dataset
            `change` and its interval, `lower` and `upper`, over (period, index, *grid).
        """
        rules = read_rules(self._contents, tail, margins, bounds, response)
        span = read_period(self._contents, start, end, between, "ends")
        return levels.level_change(self._holding(interval), period, span, percent, rules)

    def probability_change(
        self,
        level: Any,
        start: int | None = None,
        end: int | None = None,
        *,
        between: Between = None,
        tail: Any = None,
        margins: str | None = None,
        bounds: Any = None,
        response: Any = None,
        interval: float = 0.95,
    ) -> xr.Dataset:
        """How the yearly chance of passing a fixed level differs between two moments.

        Parameters
        ----------
        level : mapping or DataArray
            For some indexes, a number or an array on the grid, in the index's units; a
            DataArray with the coordinate ``index``; or a `return_level` for one period.
        start, end, between, tail, margins, bounds, response, interval
            As for `level_change`. In the lower tail, to pass a level is to fall below it.

        Returns
        -------
        Dataset
            Over (index, *grid): `probability_start`, `probability_end`, and their difference
            `change` and `ratio`, each with an interval `…_lower` and `…_upper`. The ratio is
            infinite where the level was out of reach at the start, and NaN if also at the end.
        """
        rules = read_rules(self._contents, tail, margins, bounds, response)
        span = read_period(self._contents, start, end, between, "ends")
        return levels.probability_change(self._holding(interval), level, span, rules)

    def predictive(
        self,
        year: ArrayLike | None = None,
        *,
        at: ArrayLike | None = None,
        samples: int = 100,
        seed: int | None = None,
        margins: str | None = None,
        bounds: Any = None,
        response: Any = None,
    ) -> xr.Dataset:
        """Draw synthetic fields from the posterior predictive distribution.

        Parameters
        ----------
        year, at, margins, bounds, response
            As for `return_level`. Years are drawn independently of each other.
        samples : int
            How many; each rests on one posterior draw. Zones are independent of each other.
        seed : int, optional
            By default the fit's.

        Returns
        -------
        Dataset
            One variable for each index, in its units, over (sample, *grid).
        """
        rules = read_rules(self._contents, "upper", margins, bounds, response)
        when = read_moments(self._contents, year, at)
        return replicates.predictive(self._contents, when, rules, samples, seed)

    def compound_probability(
        self,
        level: Any,
        share: float = 0.5,
        year: ArrayLike | None = None,
        *,
        at: ArrayLike | None = None,
        samples: int = 10_000,
        seed: int | None = None,
        tail: Any = None,
        margins: str | None = None,
        bounds: Any = None,
        response: Any = None,
    ) -> xr.Dataset:
        """The chance that, in one year, some indexes all pass their thresholds in much of a zone.

        Parameters
        ----------
        level : mapping or DataArray
            The thresholds, as for `probability_change`. Cells with a NaN threshold do not count.
        share : float
            The least share of the zone's fitted area in whose cells every threshold is passed.
        year, at, samples, seed, margins, bounds, response
            As for `predictive`.
        tail
            As for `return_level`; ``{"PRCPTOT": "lower"}`` with a heat index is hot and dry.

        Returns
        -------
        Dataset
            `probability` and its Monte Carlo error `mc_error`, over (zone,).
        """
        rules = read_rules(self._contents, tail, margins, bounds, response)
        when = read_moments(self._contents, year, at)
        return replicates.compound_probability(
            self._contents, level, share, when, rules, samples, seed
        )

    def check_dependence(
        self, distance: ArrayLike | None = None, *, samples: int = 100, seed: int | None = None
    ) -> xr.Dataset:
        """Set the F-madogram's chi of the data beside that of data replicated from the fit.

        Unlike `chi_cross` against `empirical_chi_cross`, this compares like with like. Zones of
        over 200 cells are checked on 200 that are spread through them.

        Parameters
        ----------
        distance : array_like, optional
            As for `chi_spatial`.
        samples, seed
            As for `predictive`. Each sample is a whole record, with the data's gaps.

        Returns
        -------
        Dataset
            `cross_observed`, `cross_replicated` and the 95% range of the replicates, `cross_lower`
            and `cross_upper`, over (index, other_index, zone); `spatial_…` likewise over
            (index, distance, zone).
        """
        return replicates.check_dependence(self._contents, distance, samples, seed)

    def diagnostics(self) -> xr.Dataset:
        """Whether each zone's chains can be trusted.

        Returns
        -------
        Dataset
            Over (zone,): `rhat_max`, `ess_min`, `converged`, `n_cells`, `n_series`, `n_splines`,
            `first_year`, `last_year`, `draws` (of each chain), `kept_draws` and `vecchia` (which
            spatial factor ran). Over (parameter, zone): `rhat`, `ess` and `parameter_converged`;
            NaN for what the model fixes. Over (update, zone): `refused`, the proposals refused for
            numerical reasons.
        """
        return chains.diagnostics(self._contents)

    def draws(self, zone: str, *, log_likelihood: bool | None = None) -> xr.DataTree:
        """One zone's kept draws; see also `to_arviz`. On a lazy fit, this computes that zone.

        Parameters
        ----------
        zone : str
            Its label.
        log_likelihood : bool, optional
            Add each year's log likelihood. By default it is added unless the zone has so many gaps
            that it would take minutes.

        Returns
        -------
        DataTree
            `posterior` holds, over (chain, draw, …), `trend` (cell, index) in the data's units, and
            in the sampler's: `zone_mean`, `zone_slope`, `skewness`, `index_covariance`,
            `spline_covariance`, `df`, `range`, `smoothness` and `spatial_fraction`. If indexes were
            fitted apart, all are over `index`. Under "robust" the last three are the zone's
            typical values, and there are also `index_range`, `index_smoothness`,
            `index_spatial_fraction`, `local_share`, `zone_covariance`, `persistence` and
            `zone_persistence`; `df` is infinite where the noise is Gaussian. `constant_data` holds
            the `centre` and `scale` between the two units, and `observed_data` the data.
        """
        return chains.draws(self._contents, zone, log_likelihood)

    def to_arviz(self, zone: str, *, log_likelihood: bool | None = None) -> Any:
        """One zone's `draws`, in the form that the installed ArviZ takes as it is.

        Parameters
        ----------
        zone, log_likelihood
            As for `draws`.

        Returns
        -------
        DataTree, or InferenceData if an ArviZ before 1.0 is installed
            Without the parameters that the model fixes. The cells' `lat` and `lon` and the trends'
            `units` are in `constant_data`. Pick what to plot with ArviZ's `var_names` and `coords`.
        """
        return chains.for_arviz(self.draws(zone, log_likelihood=log_likelihood))

    def describe(self) -> str:
        """A methods paragraph that is true of this fit, and its references.

        It says where the fit departs from the paper, and names any zone that failed or has not
        converged. A lazy fit is computed for it.
        """
        return paragraph.describe(self.compute()._contents)

    def _cell_levels(
        self,
        place: tuple[Any, ...],
        period: ArrayLike,
        when: tuple[Any, ...],
        mass: float,
        *how: Any,
    ) -> xr.Dataset:
        """What `plot.return_level` draws, from the arguments of the readers."""
        contents = self._holding(mass)
        rules, moments = read_rules(contents, *how), read_moments(contents, *when)
        return levels.cell_levels(find_nearest(contents, *place), period, moments, rules)

    def _holding(self, interval: float) -> Contents:
        return replace(self._contents, mass=read_interval(interval))

    def _period(
        self, start: int | None, end: int | None, between: Between, definition: str | None
    ) -> Period:
        period = read_period(self._contents, start, end, between, definition)
        return check_trend(self._contents, period)


def load(path: str | os.PathLike[str]) -> Fit:
    """Open a fit that `Fit.save` wrote, in this release or any earlier one.

    Parameters
    ----------
    path : path
        A netCDF file or a zarr store. It is read whole, and closed.
    """
    return Fit(saving.load(path))
