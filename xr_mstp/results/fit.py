"""`Fit`: a fit as a whole. Each topic of results adds its methods from a module of its own."""

import os
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import xarray as xr

from xr_mstp.arguments import pick
from xr_mstp.model.settings import Settings
from xr_mstp.plot.fit import FitPlots
from xr_mstp.results.attribution import AttributionMethods
from xr_mstp.results.checks import CheckMethods
from xr_mstp.results.core import selection
from xr_mstp.results.dependence.methods import DependenceMethods
from xr_mstp.results.extremes.levels import ExtremeMethods
from xr_mstp.results.extremes.tail import TailMethods
from xr_mstp.results.interpolation.methods import InterpolationMethods
from xr_mstp.results.posterior import PosteriorMethods
from xr_mstp.results.reporting import chains, display, paragraph
from xr_mstp.results.storage import saving
from xr_mstp.results.trends.curves import CurveMethods
from xr_mstp.results.trends.regional import RegionalMethods
from xr_mstp.running import graph


class Fit(
    CurveMethods,
    RegionalMethods,
    ExtremeMethods,
    TailMethods,
    PosteriorMethods,
    AttributionMethods,
    DependenceMethods,
    CheckMethods,
    InterpolationMethods,
):
    """The posterior of every zone, from `Dataset.mstp.fit` or `load`.

    In the shapes below, ``*grid`` stands for the input's own horizontal dimensions, and cells that
    were not fitted are NaN. Any extra dimension of the input, such as ``member``, comes first.
    Trends are in the index's units per decade, or per unit of the covariate; the coordinate
    ``units`` along ``index`` spells them out. Intervals and bands are central, and hold the share
    `interval` of the posterior: 95% by default, and ``interval=0.9`` for the IPCC's 90%.
    """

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

    def in_zone(self, zones: str | Sequence[str]) -> xr.DataArray:
        """Mark the cells of one zone or several, by label or by name, as a mask over (*grid).

        It marks all of a zone's cells, also those that were not fitted for lack of data. For the
        fitted ones alone, add ``& (fit.summary()["status"] == 0)``.

        Examples
        --------
        >>> northeast = fit.trend().where(fit.in_zone("NE"), drop=True)  # or "Northeast"
        """
        zoning = self._contents.zoning
        known = dict(zip(zoning.names + zoning.labels, zoning.numbers * 2, strict=True))
        numbers = [known[name] for name in pick(zones, list(known), "zone")]
        mask = zoning.mask(self._contents.layout)
        attrs = {key: value for key, value in mask.attrs.items() if key == "grid_mapping"}
        labels = dict(zip(zoning.numbers, zoning.labels, strict=True))
        named = " or ".join(labels[number] for number in numbers)
        attrs["long_name"] = f"whether the cell lies in zone {named}, fitted or not"
        return mask.isin(numbers).drop_attrs(deep=False).assign_attrs(attrs).rename("in_zone")

    def compute(self) -> "Fit":
        """Run each chain of a lazy fit once, and return the fit in memory.

        Examples
        --------
        >>> lazy = ds.mstp.fit("R95p", zones="W", seed=1, compute=False)
        >>> fit = lazy.compute()
        """
        contents = self._contents
        if not contents.lazy:
            return self
        # A zone is checked while others are still sampled.
        work = contents.outcomes, contents.examined()
        outcomes, examined = graph.run(work, contents.chains, self._progress)
        contents = contents.with_outcomes(outcomes)
        contents.alert(examined)
        fields = contents.layout.site_fields
        if any(each.chunks for each in fields.variables.values()):
            (fields,) = graph.run([fields], {}, False)  # dask's own threads do not survive a fork
        layout = replace(contents.layout, site_fields=fields.compute())
        return Fit(replace(contents, layout=layout))

    def persist(self) -> "Fit":
        """Run each chain once and keep the draws on the workers; results stay dask-backed.

        Examples
        --------
        >>> held = ds.mstp.fit("R95p", zones="W", seed=1, compute=False).persist()
        >>> trend = held.trend().compute()
        """
        contents = self._contents
        outcomes = graph.run(contents.outcomes, contents.chains, self._progress, persist=True)
        return Fit(contents.with_outcomes(outcomes))

    def sel(self, **labels: Any) -> "Fit":
        """Select along the input's extra dimensions, as in ``fit.sel(member="r1")``.

        Examples
        --------
        >>> runs = ds.expand_dims(member=["r1", "r2"]).mstp.fit("R95p", zones="W", seed=1)
        >>> runs.sel(member="r1").trend().dims
        ('index', 'lat', 'lon')
        """
        return Fit(selection.select_members(self._contents, labels, "sel"), self._progress)

    def isel(self, **positions: Any) -> "Fit":
        """Select along the input's extra dimensions by position, as in ``fit.isel(member=0)``.

        Examples
        --------
        >>> runs = ds.expand_dims(member=["r1", "r2"]).mstp.fit("R95p", zones="W", seed=1)
        >>> runs.isel(member=-1).trend()["member"].item()
        'r2'
        """
        return Fit(selection.select_members(self._contents, positions, "isel"), self._progress)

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

        Examples
        --------
        >>> fit.save("fit.nc")
        """
        target = saving.check_target(path, overwrite)
        saving.save(self.compute()._contents, target, overwrite)

    def diagnostics(self) -> xr.Dataset:
        """Whether each zone's chains can be trusted.

        Returns
        -------
        Dataset
            Over (zone,): `converged`, which speaks of what `converge` asked for. `mc_error` is the
            trends' Monte Carlo error in posterior SDs, as a root mean square over the series, and
            errs a little high on purpose. `mc_error_max` is that of the worst, `mc_error_sd` the
            relative error of their SDs, and `mc_error_thirds` that of trends over the first or last
            third of the record.
            Also `rhat_max` and `ess_min` over all parameters, `n_cells`, `n_series`, `n_splines`,
            `first_year`, `last_year`, `draws` (of each chain), `kept_draws` and `vecchia` (which
            spatial factor ran). Over (parameter, zone): `rhat`, `ess` and `parameter_converged`;
            NaN for what the model fixes. Over (update, zone): `refused`, the proposals refused for
            numerical reasons.

        Examples
        --------
        >>> table = fit.diagnostics()[["converged", "mc_error", "draws"]].to_pandas()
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
            `index_spatial_fraction`, `local_share`, `zone_covariance`, `persistence`,
            `zone_persistence`, `zone_bend_size`, `slope_field_sd` and `own_slope_share`;
            `df` is infinite where the noise is Gaussian. `constant_data` holds
            the `centre` and `scale` between the two units, and `observed_data` the data.
            With controls, `effect` (cell, index, control) is in the units of `Fit.effect`.

        Warns
        -----
        ConvergenceWarning
            If the chains ran only until the trends were precise, and some parameter is not.

        Examples
        --------
        >>> fit.draws("W", log_likelihood=False)["posterior"]["trend"].dims
        ('chain', 'draw', 'cell', 'index')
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

        Examples
        --------
        >>> draws = fit.to_arviz("W", log_likelihood=False)  # for az.summary(draws)
        """
        return chains.for_arviz(self.draws(zone, log_likelihood=log_likelihood))

    def describe(self) -> str:
        """The methods of this fit as prose for a paper, and their references.

        The text names each step between the data and an interval, and none that did not apply. It
        has a line each for the data, the model, the sampling, the intervals of trends, the checks,
        and return levels and events. Results are described with their default options, so add any
        that you chose. A lazy fit is computed for it.

        Examples
        --------
        >>> print(fit.describe())
        We estimated trends in yearly R95p, ...
        """
        return paragraph.describe(self.compute()._contents)


def load(path: str | os.PathLike[str]) -> Fit:
    """Open a fit that `Fit.save` wrote, in this release or any earlier one.

    Parameters
    ----------
    path : path
        A netCDF file or a zarr store. It is read whole, and closed.

    Examples
    --------
    >>> fit.save("fit.nc")
    >>> xr_mstp.load("fit.nc").trend().equals(fit.trend())
    True
    """
    return Fit(saving.load(path))
