"""The methods of `Fit` for extremes that come together: signatures and documentation."""

import xarray as xr
from numpy.typing import ArrayLike

from xr_mstp.results.core.base import Results
from xr_mstp.results.core.periods import read_moments
from xr_mstp.results.dependence import chi, replicates
from xr_mstp.results.dependence.chi import CHI_DRAWS
from xr_mstp.results.extremes.options import read_rules
from xr_mstp.typing import Bounds, Choice, Levels


class DependenceMethods(Results):
    """The part of `Fit` for extremes that come together."""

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

    def predictive(
        self,
        year: ArrayLike | None = None,
        *,
        at: ArrayLike | None = None,
        samples: int = 100,
        seed: int | None = None,
        margins: str | None = None,
        bounds: Bounds = None,
        response: Choice = None,
    ) -> xr.Dataset:
        """Draw synthetic fields from the posterior predictive distribution.

        Parameters
        ----------
        year, at, margins, bounds, response
            As for `return_level`. Years are drawn independently of each other.
        samples : int
            How many, up to 1,000,000 or as many as 8 GB hold. Each rests on one posterior draw.
            Zones are independent of each other.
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
        level: Levels,
        share: float = 0.5,
        year: ArrayLike | None = None,
        *,
        at: ArrayLike | None = None,
        samples: int = 10_000,
        seed: int | None = None,
        tail: Choice = None,
        margins: str | None = None,
        bounds: Bounds = None,
        response: Choice = None,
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
