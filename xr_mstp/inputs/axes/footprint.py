"""The extent of grid cells, inferred from the spacing of their centres.

Bounds in the file are not used, so that a cell's zone and weight do not depend on whether
they survived the user's processing.
"""

from typing import NamedTuple

import numpy as np
import xarray as xr

from xr_mstp.inputs.axes.grid import Grid, wrap

Vector = tuple[np.ndarray, np.ndarray]  # degrees east and north; each broadcasts to the grid


class Footprints(NamedTuple):
    """Each cell as a parallelogram with sides `first` and `second`, `shift` off its centre."""

    first: Vector
    second: Vector
    shift: Vector

    def reach(self) -> tuple[float, float]:
        """Bound how far east and north any cell extends from its centre, in degrees."""
        east, north = (
            float(np.max(abs(a)) + np.max(abs(b))) / 2 + float(np.max(abs(shift)))
            for a, b, shift in zip(*self, strict=True)
        )
        return east, north

    def corners(self, shape: tuple[int, ...], points: np.ndarray) -> np.ndarray:
        """Give the corners about each centre, as (points, 4, 2) degrees east and north."""
        where = np.unravel_index(points, shape)
        first, second, shift = (
            np.stack([np.broadcast_to(part, shape)[where] for part in vector], axis=-1)
            for vector in self
        )
        signs = [(-1, -1), (1, -1), (1, 1), (-1, 1)]
        return np.stack([shift + (i * first + j * second) / 2 for i, j in signs], axis=1)


def footprints(grid: Grid) -> Footprints | None:
    """Infer the cells' extent; None for stations and for a single point."""
    if grid.stations:
        return None
    if grid.rectilinear:
        return _rectangles(grid)
    if len(grid.dims) != 2 or min(grid.shape) < 2:
        return None
    lon, lat = (grid.flat(axis).reshape(grid.shape) for axis in (grid.lon, grid.lat))
    first, second = ((_step(lon, axis), _step(lat, axis)) for axis in (0, 1))
    return Footprints(first, second, (np.zeros(1), np.zeros(1)))


def cell_areas(grid: Grid) -> np.ndarray:
    """Give each point's area on the sphere relative to the largest, as (points,)."""
    cells = footprints(grid)
    if cells is None:
        return np.ones(int(np.prod(grid.shape)))
    (a, b), (c, d), (_, north) = cells
    middle = _along(grid, grid.lat, grid.lat.values) + north
    area = np.nan_to_num(abs(a * d - b * c) * np.cos(np.deg2rad(middle)))
    area = np.broadcast_to(area, grid.shape).ravel()
    # A cell whose neighbours have no coordinates still needs a weight.
    known = area > 0
    return np.where(known, area, area[known].mean()) / area.max() if known.any() else area + 1


def _rectangles(grid: Grid) -> Footprints | None:
    lat, lon = grid.lat.values, grid.lon.values
    rows, columns = _half_widths(lat), _half_widths(lon)
    if rows is None and columns is not None:
        rows = np.full((2, *lat.shape), np.median(columns))
    if rows is None:
        return None
    if columns is None:
        columns = np.full((2, *lon.shape), np.median(rows))
    south, north = (
        _along(grid, grid.lat, np.fmin(half, 90 + sign * lat))
        for half, sign in zip(rows, (1, -1), strict=True)
    )
    west, east = (_along(grid, grid.lon, half) for half in columns)
    zero = np.zeros(1)
    shift = (east - west) / 2, (north - south) / 2
    return Footprints((west + east, zero), (zero, south + north), shift)


def _half_widths(axis: np.ndarray) -> np.ndarray | None:
    """Give the distance to the lower and upper edge, as (2, n), along an axis on a circle."""
    distinct = np.unique(axis[~np.isnan(axis)])
    if distinct.size < 2:
        return None
    gaps = np.diff(distinct, append=distinct[0] + 360)
    # A jump is the rim of a cut-out or a dropped row, not one huge cell.
    multiples = gaps / gaps.min()
    inner = np.delete(multiples, gaps.argmax())
    if np.allclose(inner, inner.round(), rtol=0, atol=0.01):
        usual = np.full_like(gaps, gaps.min())
    else:
        usual = np.minimum(np.roll(gaps, 1), np.roll(gaps, -1))
    gaps = np.where(gaps > 1.5 * usual, usual, gaps)
    position = np.searchsorted(distinct, axis).clip(max=distinct.size - 1)
    return np.stack([gaps[position - 1], gaps[position]]) / 2


def _step(degrees: np.ndarray, axis: int) -> np.ndarray:
    """Average the steps to both neighbours along `axis`, or take the one that exists."""
    steps = wrap(np.diff(degrees, axis=axis, prepend=np.nan, append=np.nan))
    before, after = np.delete(steps, -1, axis), np.delete(steps, 0, axis)
    return np.nan_to_num((np.fmin(before, after) + np.fmax(before, after)) / 2)


def _along(grid: Grid, axis: xr.Variable, values: np.ndarray) -> np.ndarray:
    """Shape values that lie along `axis` so that they broadcast over the grid."""
    return xr.Variable(axis.dims, values).set_dims(grid.dims).transpose(*grid.dims).values
