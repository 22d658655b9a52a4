"""The fitted curves through time."""

from dataclasses import replace
from functools import partial

import numpy as np
import xarray as xr

from xr_mstp.model import spans
from xr_mstp.results.core import joins
from xr_mstp.results.core.contents import Arrays, Contents, Output, ZoneFit
from xr_mstp.results.core.intervals import central
from xr_mstp.results.core.nearest import find_nearest
from xr_mstp.results.core.result import Result

_BAND_DRAWS = 1000
_VALUES_PER_BATCH = 4_000_000
_CURVES = {"fitted_location": "location M_t", "expected": "expected value"}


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


def expected_shifts(fit: ZoneFit, most: int | None) -> tuple[np.ndarray, np.ndarray]:
    """From the location to the expected value: a shift (draws, P), and an offset (n, P)."""
    return fit.posterior.shifts(most), fit.posterior.offsets(fit.zone)


def _curves(fit: ZoneFit, years: np.ndarray, cells: slice | np.ndarray = slice(None)) -> Arrays:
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
    known = spans.within(zone, fit.settings.preset, years) | np.isinf(zone.domain[0])
    centres = np.where(known, zone.centre, np.nan)[:, cells].swapaxes(1, 2)
    return {
        name + suffix: centres + zone.scale[cells].T * values.T
        for name, mean, band in zip(_CURVES, means, bands, strict=True)
        for suffix, values in (("", mean), ("_lower", band[0]), ("_upper", band[1]))
    }


def fitted(contents: Contents) -> xr.Dataset:
    """The curves of every cell over (time, index, *grid)."""
    years = contents.layout.years
    of_zone = partial(_curves, years=years)
    variables = Result(of_zone, joins.on_grid(contents), _outputs(contents)).of(contents)
    return contents.dataset(variables, "Fitted curves", contents.layout.units)


def _series(fit: ZoneFit, years: np.ndarray) -> Arrays | None:
    if not (cell := np.flatnonzero(fit.marked)).size:
        return None
    observed = np.full((years.size, fit.zone.values.shape[2]), np.nan)
    _, ours, theirs = np.intersect1d(years, fit.zone.years, return_indices=True)
    observed[ours] = fit.zone.values[theirs, cell[0]]
    curves = {name: values[..., 0] for name, values in _curves(fit, years, cell).items()}
    return {"observed": observed, **curves}


def series(
    contents: Contents, lat: float | None, lon: float | None, reach: float | None
) -> xr.Dataset:
    """The nearest fitted cell's data and curves over (time, index)."""
    layout, cell = contents.layout, find_nearest(contents, lat, lon, reach)
    outputs = {"observed": contents.output("data", layout.units, year=layout.years.size)}
    variables = Result(
        partial(_series, years=layout.years),
        joins.of_marked_cell(),
        outputs | _outputs(contents),
        marked=cell.points,
    ).of(contents)
    result = contents.dataset(variables, "Data and fitted curves of one cell", layout.units)
    return result.assign_coords({"calendar_year": (layout.time_dim, layout.years), **cell.coords()})
