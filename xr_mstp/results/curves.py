"""The fitted curves through time."""

from dataclasses import replace

import numpy as np
import xarray as xr

from xr_mstp.results.intervals import central
from xr_mstp.results.nearest import locate
from xr_mstp.results.record import Arrays, Output, Part, Record

_BAND_DRAWS = 1000
_VALUES_PER_BATCH = 4_000_000
_CURVES = {"fitted_location": "location M_t", "expected": "expected value"}


def _outputs(record: Record) -> dict[str, Output]:
    long_names = {}
    for name, meaning in _CURVES.items():
        long_names[name] = f"posterior mean of the {meaning}"
        long_names[f"{name}_lower"] = f"lower end of the 95% band of the {meaning}"
        long_names[f"{name}_upper"] = f"upper end of the 95% band of the {meaning}"
    layout = record.layout
    return {
        name: replace(record.output(text, layout.units, year=layout.years.size), dtype=np.float32)
        for name, text in long_names.items()
    }


def expected_shifts(part: Part, most: int | None) -> tuple[np.ndarray, np.ndarray]:
    """From the location to the expected value: a shift (draws, P), and an offset (n, P).

    The offset is a series' mean residual. The layered model needs it because wild years are mostly
    high ones, which count for less, and its λ is too small to make up for that.
    """
    zone, posterior = part.zone, part.posterior
    offsets = np.zeros(zone.scale.shape)
    if posterior.layered:
        location = np.tensordot(zone.basis(zone.clock), posterior.curve_mean, (1, 2))
        offsets = np.nanmean(zone.scaled() - location, axis=0) - posterior.shifts().mean(axis=0)
    return posterior.shifts(most), offsets


def _curves(part: Part, clock: np.ndarray, cells: slice | np.ndarray = slice(None)) -> Arrays:
    """Both curves with their bands, each (year, P, n)."""
    zone, posterior = part.zone, part.posterior
    basis = zone.basis(clock)
    curves = posterior.pooled("curves", _BAND_DRAWS)[:, cells]
    location = posterior.curve_mean[cells] @ basis.T
    shifts, offsets = expected_shifts(part, _BAND_DRAWS)
    bands = np.empty((2, 2, *location.shape), np.float32)
    batch = max(1, _VALUES_PER_BATCH // (len(curves) * location[0].size))
    for start in range(0, len(location), batch):
        draws = np.tensordot(curves[:, start : start + batch], basis.astype("f4"), (-1, -1))
        bands[0, :, start : start + batch] = central(draws, part.mass)
        draws += shifts.astype("f4")[:, None, :, None]
        bands[1, :, start : start + batch] = central(draws, part.mass)
    bands[1] += offsets[cells, :, None]
    means = location, location + (posterior.shifts().mean(axis=0) + offsets[cells])[..., None]
    return {
        name + suffix: zone.centre[cells].T + zone.scale[cells].T * values.T
        for name, mean, band in zip(_CURVES, means, bands, strict=True)
        for suffix, values in (("", mean), ("_lower", band[0]), ("_upper", band[1]))
    }


def fitted(record: Record) -> xr.Dataset:
    """The curves of every cell over (time, index, *grid)."""
    results = record.each(_curves, record.clock(record.layout.years))
    variables = record.per_cell(results, _outputs(record))
    return record.dataset(variables, "Fitted curves", record.layout.units)


def _series(part: Part, years: np.ndarray, clock: np.ndarray) -> Arrays | None:
    if not (cell := np.flatnonzero(part.fields[0])).size:
        return None
    observed = np.full((years.size, part.zone.values.shape[2]), np.nan)
    _, ours, theirs = np.intersect1d(years, part.zone.years, return_indices=True)
    observed[ours] = part.zone.values[theirs, cell[0]]
    curves = {name: values[..., 0] for name, values in _curves(part, clock, cell).items()}
    return {"observed": observed, **curves}


def of_the_cell(name: str, output: Output, context: None, results: list) -> np.ndarray:
    """Join results of which only the zone that holds a marked cell has one."""
    found = [result[1][name] for result in results if result is not None and result[1]]
    return found[0] if found else np.full(tuple(output.sizes.values()), np.nan)


def series(record: Record, lat: float, lon: float, reach: float | None) -> xr.Dataset:
    """The nearest fitted cell's data and curves over (time, index)."""
    layout, cell = record.layout, locate(record, lat, lon, reach)
    outputs = {"observed": record.output("data", layout.units, year=layout.years.size)}
    results = cell.each(_series, layout.years, record.clock(layout.years))
    variables = record.gather(of_the_cell, results, outputs | _outputs(record), {})
    result = record.dataset(variables, "Data and fitted curves of one cell", layout.units)
    return result.assign_coords({"calendar_year": (layout.time_dim, layout.years), **cell.coords()})
