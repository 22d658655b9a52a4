"""The curves of the fitted cells through time, and the results of the cell nearest a place."""

from collections.abc import Hashable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from xr_mstp.inputs.indexes import Kind, kinds_of
from xr_mstp.model.spans import within
from xr_mstp.results.core.contents import Arrays, Contents, Output, ZoneFit, bounds_in, central
from xr_mstp.results.core.nearest import Nearest, find_all_nearest, find_nearest, the_place
from xr_mstp.results.core.result import Result, of_marked_cell, on_grid
from xr_mstp.results.trends.cells import TrendMethods, expected_shifts
from xr_mstp.typing import Between, Given

_PLACE = "mstp_place"
_BAND_DRAWS = 1000
_VALUES_PER_BATCH = 4_000_000
_CURVES = {
    "fitted_location": "fitted curve (the location of the skew-t)",
    "expected": "expected value",
}


class CurveMethods(TrendMethods):
    """The part of `Fit` for the curves and for single cells."""

    def at(
        self,
        lat: ArrayLike | None = None,
        lon: ArrayLike | None = None,
        *,
        reach: float | None = None,
        start: int | None = None,
        end: int | None = None,
        percent: bool = False,
        between: Between = None,
        definition: str | None = None,
        interval: float = 0.95,
        extrapolate: bool = False,
    ) -> xr.Dataset:
        """`summary` at the fitted cell nearest to a place, or to each of several.

        Parameters
        ----------
        lat, lon : float or array_like
            Degrees, with longitudes in either convention. Sequences give the dimension ``place``;
            a DataArray or a pandas Series keeps its labels. A fit of one series needs none.
        reach : float, optional
            Refuse a place with no fitted centre within this many km. By default 111 km for each
            degree of a cell's diagonal (393 km on a 2.5° grid), and at least 111 km.
        start, end, percent, between, definition, interval, extrapolate
            As for `summary`.

        Returns
        -------
        Dataset
            `summary`'s variables, with the places instead of the grid. The coordinates are the
            cell's own, its `cell_lat`, `cell_lon` (from −180) and `zone_name`, and its `distance`
            from the place in km.

        Examples
        --------
        >>> miami = fit.at(25.76, -80.19)
        >>> table = miami.to_dataframe()[["trend", "trend_lower", "trend_upper", "units"]]
        """
        contents = self._contents
        how: dict[str, Any] = {
            "between": between,
            "definition": definition,
            "extrapolate": extrapolate,
        }
        layout, (lats, lons) = contents.layout, _read_places(*the_place(contents.layout, lat, lon))
        if clash := set(lats.dims) & {"index", *layout.extra_dims}:
            raise ValueError(f"The places lie along {clash.pop()!r}, which results use. Rename it.")
        nearest = find_all_nearest(
            contents, np.column_stack([lats.values.ravel(), lons.values.ravel()]), reach
        )
        whole, like = (
            self.summary(start, end, percent=percent, interval=interval, **how),
            lats.variable,
        )

        points = xr.Variable(_PLACE, nearest.read(np.arange(layout.lat.size)))
        variables = {
            name: _take(v.variable, layout.grid_dims, points, like) for name, v in whole.items()
        }
        grid = {*layout.grid_dims}
        coords: dict[Hashable, Any] = {
            name: each.variable
            for name, each in whole.coords.items()
            if each.dims and not grid & {*each.dims}
        }
        coords |= {name: each.variable for name, each in lats.coords.items()}
        coords |= {k: v for k, v in _cell_coords(nearest, like).items() if k not in lats.dims}
        coords = {name: each for name, each in coords.items() if name not in variables}
        return xr.Dataset(variables, coords, whole.attrs)

    def fitted(self, *, interval: float = 0.95, given: Given = None) -> xr.Dataset:
        """The curves through time, in the indexes' units.

        Any controls are at their means in all years, or as `given`; see `return_level`.

        Returns
        -------
        Dataset
            Over (time, index, *grid), NaN outside a zone's record: `fitted_location`, the curve
            M_t, and `expected`, which adds the mean of the skewed noise and so runs through the
            data; it stays within the quantity's bounds. Each has a band,
            `…_lower` and `…_upper`, with the probability `interval`.

        Examples
        --------
        >>> residuals = ds["R95p"] - fit.fitted()["expected"].sel(index="R95p")
        """
        contents = self._holding(interval, given)
        of_zone = partial(_curves, years=contents.layout.years, kinds=kinds_of(contents.layout))
        variables = Result(of_zone, on_grid(contents), _outputs(contents)).of(contents)
        return contents.dataset(variables, "Fitted curves", contents.layout.units)

    def series(
        self,
        lat: float | None = None,
        lon: float | None = None,
        *,
        reach: float | None = None,
        interval: float = 0.95,
        given: Given = None,
    ) -> xr.Dataset:
        """`fitted`, and the data as `observed`, over (time, index) for the nearest fitted cell.

        The `reach` and the coordinates `cell_lat`, `cell_lon` and `distance` are as for `at`.

        Examples
        --------
        >>> fit.series(29.8, -95.4)["observed"].dims
        ('time', 'index')
        """
        contents = self._holding(interval, given)
        layout, cell = contents.layout, find_nearest(contents, lat, lon, reach)
        outputs = {
            "observed": contents.output("observed value", layout.units, year=layout.years.size)
        }
        of_zone = partial(_series, years=layout.years, kinds=kinds_of(layout))
        asked = Result(of_zone, of_marked_cell(), outputs | _outputs(contents), marked=cell.points)
        title = "Data and fitted curves of one cell"
        result = contents.by_run(lambda c: c.dataset(asked.of(c), title, layout.units), "observed")
        return result.assign_coords(
            {"calendar_year": (layout.time_dim, layout.years), **cell.coords()}
        )


def _read_places(lat: Any, lon: Any) -> tuple[xr.DataArray, xr.DataArray]:
    """Latitudes and longitudes with one shape; unlabelled ones lie along `place`."""

    def labelled(degrees: Any) -> xr.DataArray:
        if isinstance(degrees, xr.DataArray):
            return degrees.astype(float)
        if isinstance(degrees, pd.Series):
            dim = degrees.index.name or "place"
            return xr.DataArray(degrees.to_numpy(float), {dim: degrees.index.to_numpy()})
        return xr.DataArray(np.asarray(degrees, float), dims=["place"] if np.ndim(degrees) else [])

    try:
        lats, lons = xr.broadcast(*xr.align(labelled(lat), labelled(lon), join="exact"))
    except (TypeError, ValueError) as error:
        raise ValueError(
            "lat and lon must be degrees: two numbers, or two sequences with the same length and "
            f"labels ({error})."
        ) from error
    if not lats.size:
        raise ValueError("lat and lon are empty. Give at least one place.")
    return lats, lons


def _take(
    variable: xr.Variable, dims: tuple[str, ...], points: xr.Variable, like: xr.Variable
) -> xr.Variable:
    """Read a variable over the grid `dims` at flat positions, either of which may be lazy."""

    def take(values: np.ndarray, positions: np.ndarray) -> np.ndarray:
        return values.reshape(*values.shape[: values.ndim - len(dims)], -1)[..., positions.ravel()]

    taken = xr.apply_ufunc(
        take,
        variable,
        points,
        input_core_dims=[dims, [_PLACE]],
        output_core_dims=[[_PLACE]],
        dask="parallelized",
        output_dtypes=[variable.dtype],
    )
    attrs = {key: value for key, value in variable.attrs.items() if key != "grid_mapping"}
    data = taken.data.reshape((*taken.shape[:-1], *like.shape))
    return xr.Variable((*taken.dims[:-1], *like.dims), data, attrs)


def _cell_coords(nearest: Nearest, like: xr.Variable) -> dict[Any, xr.Variable]:
    """The cells' own coordinates, as `sel` would keep them, and their zones' names."""
    layout, zoning = nearest.contents.layout, nearest.contents.zoning
    flat: dict[Any, Any] = {
        name: (layout.grid.flat(each), each.attrs)
        for name, each in layout.coords.variables.items()
        if each.dims and set(each.dims) <= set(layout.grid_dims)
    }
    names = np.full(layout.lat.size, "", object)
    for label, name in zip(zoning.labels, zoning.names, strict=True):
        names[zoning.cells[label]] = name
    flat["zone_name"] = names, {"long_name": "name of the zone"}
    coords = {
        name: xr.Variable(like.dims, nearest.read(values).reshape(like.shape), attrs)
        for name, (values, attrs) in flat.items()
    }
    return {**coords, **nearest.coords(like)}


def _outputs(contents: Contents) -> dict[str, Output]:
    long_names = {}
    for name, meaning in _CURVES.items():
        long_names[name] = f"posterior mean of the {meaning}"
        long_names[f"{name}_lower"] = f"lower end of the 95% band of the {meaning}"
        long_names[f"{name}_upper"] = f"upper end of the 95% band of the {meaning}"
    layout = contents.layout
    return {
        name: replace(contents.output(text, layout.units, year=layout.years.size), dtype=np.float32)
        for name, text in long_names.items()
    }


def _curves(
    fit: ZoneFit, years: np.ndarray, kinds: list[Kind], cells: slice | np.ndarray = slice(None)
) -> Arrays:
    """Both curves with their bands, each (year, P, n); NaN beyond a series' own years."""
    zone, posterior = fit.zone, fit.posterior
    basis = zone.basis(zone.clock_in(years))
    curves = posterior.pooled("curves", _BAND_DRAWS)[:, cells]
    location = posterior.curve_mean[cells] @ basis.T
    shifts, offsets = expected_shifts(fit, _BAND_DRAWS)
    bands = np.empty((2, 2, *location.shape), np.float32)
    batch = max(1, _VALUES_PER_BATCH // (len(curves) * location[0].size))
    for start in range(0, len(location), batch):
        draws = np.tensordot(curves[:, start : start + batch], basis.astype("f4"), (-1, -1))
        bands[0, :, start : start + batch] = central(draws, fit.mass)
        draws += shifts.astype("f4")[:, None, :, None]
        bands[1, :, start : start + batch] = central(draws, fit.mass)
    bands[1] += offsets[cells, :, None]
    means = location, location + (posterior.shifts().mean(axis=0) + offsets[cells])[..., None]
    known = within(zone, fit.settings.preset, years) | np.isinf(zone.domain[0])
    centres = np.where(known, zone.centre, np.nan)[:, cells].swapaxes(1, 2)
    limits = np.array([-np.inf, np.inf]), bounds_in(zone, kinds)[..., None]
    return {
        name + suffix: np.clip(centres + zone.scale[cells].T * values.T, *ends)
        for name, mean, band, ends in zip(_CURVES, means, bands, limits, strict=True)
        for suffix, values in (("", mean), ("_lower", band[0]), ("_upper", band[1]))
    }


def _series(fit: ZoneFit, years: np.ndarray, kinds: list[Kind]) -> Arrays | None:
    if not (cell := np.flatnonzero(fit.marked)).size:
        return None
    observed = np.full((years.size, fit.zone.values.shape[2]), np.nan)
    _, ours, theirs = np.intersect1d(years, fit.zone.years, return_indices=True)
    observed[ours] = fit.observed[theirs, cell[0]]
    curves = {name: values[..., 0] for name, values in _curves(fit, years, kinds, cell).items()}
    return {"observed": observed, **curves}
