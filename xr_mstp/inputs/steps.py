"""The steps from a Dataset to a zone's arrays, in order.

`divide` looks at coordinates, and is done at once. The values wait for each zone's own task, so
that a lazy fit reads nothing: `Cube.take` reads, unpacks and cleans them for `zone_arrays`.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import xarray as xr

from xr_mstp.exceptions import notify
from xr_mstp.inputs import screening
from xr_mstp.inputs.covariates import check_controls
from xr_mstp.inputs.cube import Cube, read_cube
from xr_mstp.inputs.regions import halos
from xr_mstp.inputs.regions.zones import Zoning, assign_zones
from xr_mstp.inputs.screening import Status, check_values
from xr_mstp.model.distance import coordinates
from xr_mstp.model.settings import Settings
from xr_mstp.model.zone import Zone, pack
from xr_mstp.typing import Names, Regions

# Fit a series once if it occurs several times at one place.
#
# Copies would tell the model that a place has no noise of its own, and count as evidence again.

_ROUNDING = 1e-6  # relative difference that float32 storage or regridding alone can cause
_COMPARED = 20  # records at one place that are compared with all others; a pole has hundreds


def merge_repeats(cube: Cube, zoning: Zoning) -> Zoning:
    """Let each copy show the result of its fullest twin. Only shared places are read."""
    layout, source, cells = cube.layout, np.arange(zoning.source.size), {}
    for label, points in zoning.cells.items():
        lat = layout.lat[points]
        places = np.stack([lat, np.where(abs(lat) == 90, 0, layout.lon[points])], axis=1)
        _, place, counts = np.unique(places, axis=0, return_inverse=True, return_counts=True)
        shared = counts[place.ravel()] > 1
        if shared.any():
            crowded, place = points[shared], place.ravel()[shared]
            values = np.moveaxis(np.asarray(cube.stored(crowded)), 2, 0)
            for each in np.unique(place):
                here, series = crowded[place == each], values[place == each]
                originals = _originals(series.reshape(here.size, -1))
                source[here] = here[originals]
                if (index := _copied_index(series[np.unique(originals)])) is not None:
                    notify(
                        f"{layout.indexes[index]!r} has the same values twice at latitude "
                        f"{layout.lat[here[0]]:g}, longitude {layout.lon[here[0]]:g}, in records "
                        "that differ otherwise. Both are fitted, which overstates the evidence "
                        "and can fail. Drop one with .drop_isel, or join them with .combine_first."
                    )
        cells[label] = points[source[points] == points]
    return replace(zoning, cells=cells, source=source[zoning.source])


def _originals(series: np.ndarray) -> np.ndarray:
    """Give for each of (n, values) the series that holds all its values, which may be itself."""
    known = ~np.isnan(series)
    original, unsettled = np.arange(len(series)), known.any(axis=1)
    for fullest in np.argsort(-known.sum(axis=1), kind="stable"):
        if unsettled[fullest]:
            same = np.isclose(series, series[fullest], rtol=_ROUNDING, atol=0) | ~known
            copies = unsettled & same.all(axis=1)
            original[copies], unsettled[copies] = fullest, False
    return original


def _copied_index(records: np.ndarray) -> int | None:
    """Find an index in which two of (n, member, year, index) agree wherever both have values."""
    for position, record in enumerate(records[:_COMPARED]):
        others = records[position + 1 :]
        same = np.isclose(others, record, rtol=_ROUNDING, atol=0)
        agree = (same | np.isnan(others + record)).all(axis=(1, 2))
        telling = (same & (record != 0)).sum(axis=(1, 2)) >= 10
        if (found := np.flatnonzero((agree & telling).any(axis=0))).size:
            return int(found[0])
    return None


@dataclass(frozen=True, eq=False)
class ZoneLabels:
    """All that is known of a zone before its values are read."""

    label: str
    where: str  # for messages: the label, and the member if any
    indexes: tuple[str, ...]
    years: np.ndarray
    clock: np.ndarray
    lat: np.ndarray  # of its cells, and then of the candidates for its halo
    lon: np.ndarray
    controls: np.ndarray | None = field(default=None, kw_only=True)  # (year, C) as `pack` takes
    control_names: tuple[str, ...] = field(default=(), kw_only=True)


class Screened(NamedTuple):
    """What can be fitted in a zone."""

    values: np.ndarray  # (year, candidate cells, P) with NaN for series that cannot
    status: np.ndarray  # (candidate cells,) of `Status`
    series_status: np.ndarray | None  # (candidate cells, P); None if it is their cells'
    at_fault: tuple[str, ...]  # the indexes that cost cells, or that of each series left out


def divide(
    ds: xr.Dataset,
    indexes: Names = None,
    regions: Regions = None,
    zones: Names = None,
    min_overlap: float | None = 0.15,
    **names: str | None,
) -> tuple[Cube, Zoning]:
    """Find a Dataset's years, places and indexes, and then its zones."""
    cube = read_cube(ds, indexes, **names)
    zoning = assign_zones(cube.layout, regions, min_overlap, zones)
    return cube, merge_repeats(cube, zoning)


def zone_arrays(
    values: np.ndarray,
    beyond: np.ndarray,
    labels: ZoneLabels,
    settings: Settings,
    held_out: tuple[int, ...] = (),
) -> tuple[Screened, Zone | None]:
    """Screen a zone's `values` (year, cell, index), and then sort and scale those that remain.

    The `Zone` ends in its halo, which is chosen from the values `beyond` its border.
    """
    found = screen(values, labels.years, labels.indexes, settings, labels.where)
    if not (cells := found.status == Status.FITTED).any():
        return found, None
    if labels.controls is not None and labels.control_names:
        rows = ~np.isnan(found.values[:, cells]).all(axis=(1, 2))
        used = labels.controls[rows], labels.years[rows], labels.clock[rows]
        check_controls(labels.control_names, *used, labels.where)
    values, chosen, reach = _with_halo(found.values, cells, beyond, labels, settings)
    places = labels.lat[chosen], labels.lon[chosen]
    zone = pack(values, labels.years, labels.clock, *places, settings, held_out, labels.controls)
    return found, replace(zone, halo_cells=int(chosen.size - cells.sum()), halo_km=reach)


def _with_halo(
    values: np.ndarray,
    fitted: np.ndarray,
    beyond: np.ndarray,
    labels: ZoneLabels,
    settings: Settings,
) -> tuple[np.ndarray, np.ndarray, float]:
    """The values of the `fitted` cells and their halo, their places in `labels`, and its reach."""
    own, cells = values[:, fitted], np.flatnonzero(fitted)
    # The halo lengthens no record and adds no index.
    beyond = np.where(np.isnan(own).all(axis=1, keepdims=True), np.nan, beyond)
    if np.isnan(beyond).all():
        return own, cells, 0.0
    where = f"the halo of {labels.where}"
    found = fittable(beyond, labels.years, labels.indexes, settings, where)
    if not (usable := np.flatnonzero(found.status == Status.FITTED)).size:
        return own, cells, 0.0
    both, cells = np.hstack([own, found.values[:, usable]]), np.append(cells, fitted.size + usable)
    points, n_own = coordinates(labels.lat[cells], labels.lon[cells], "km"), own.shape[1]
    halo, reach = halos.choose(both, labels.years / 10, points, n_own, settings.halo)
    kept = np.append(np.arange(n_own), halo)
    return both[:, kept], cells[kept], reach * bool(halo.size)


def screen(
    values: np.ndarray, years: np.ndarray, indexes: Sequence[str], settings: Settings, where: str
) -> Screened:
    """What is `fittable` of a zone's own cells, whose indexes must not follow from each other."""
    found = fittable(values, years, indexes, settings, where)
    own = found.values[:, found.status == Status.FITTED]
    own = screening.telling(own) if settings.preset.by_series else own
    screening.check_independent(own, years, indexes, where)
    return found


def fittable(
    values: np.ndarray, years: np.ndarray, indexes: Sequence[str], settings: Settings, where: str
) -> Screened:
    """Decide what can be fitted: series by series, or cell by cell, as the preset has it."""
    share, about = settings.min_coverage, (values, years, indexes)
    if not settings.preset.by_series:
        status = screening.screen(*about, share, where)
        return Screened(values, status, None, screening.indexes_at_fault(*about, status, share))
    series = screening.screen_series(*about, share, where, settings.enough_years)
    kept = np.where(series == Status.FITTED, values, np.nan)
    lost = np.nonzero(np.isin(series, (Status.TOO_FEW_YEARS, Status.CONSTANT)))[1]
    at_fault = tuple(indexes[place] for place in np.sort(lost).tolist())
    return Screened(kept, screening.cell_status(series), series, at_fault)


def zone_values(cube: Cube, zoning: Zoning, label: str) -> np.ndarray:
    """Read one zone as (member, year, cell, index), refusing infinities and undeclared fills."""
    values = np.asarray(cube.take(zoning.cells[label]))
    check_values(values, cube.layout.indexes, f"zone {label}")
    return values
