"""Fit a series once if it occurs several times at one place.

Copies would tell the model that a place has no noise of its own, and count as evidence again.
"""

from dataclasses import replace

import numpy as np

from xr_mstp.inputs.cube import Cube
from xr_mstp.inputs.regions.zones import Zoning
from xr_mstp.notices import notify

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
