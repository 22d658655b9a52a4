"""Recognise stations in the shapes that a long pandas table takes in xarray."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import xarray as xr

from xr_mstp.inputs.axes.grid import Grid, is_irregular
from xr_mstp.inputs.values.packing import Packing, unpack


def _has_data(variables: Mapping[str, xr.Variable], dims: tuple[str, ...]) -> np.ndarray:
    """Mark where along `dims` any of the variables has a value, reading one at a time."""
    found = []
    for variable in variables.values():
        known = ~np.isnan(unpack(variable.values, Packing.of(variable)))
        others = [dim for dim in variable.dims if dim not in dims]
        found.append(xr.Variable(variable.dims, known).any(others).transpose(*dims).values)
    return np.any(found, axis=0)


def find_stations(
    grid: Grid, variables: Mapping[str, xr.Variable], extra: Mapping[str, int]
) -> Grid:
    """Mark the stations of a table that was indexed by latitude and longitude.

    Its axes list every station's coordinates, and most of their crossings are no place at all.
    Data are read only if both axes are irregular, as no real grid's are.
    """
    axes = grid.lat.values, grid.lon.values
    if not (grid.rectilinear and all(map(is_irregular, axes))):
        return grid
    found = _has_data(variables, (*extra, *grid.dims)).reshape(math.prod(extra.values()), -1)
    occupied = found.any(axis=0)
    if not 0 < occupied.mean() <= 0.5:
        return grid
    if len(found) > 1 and found.sum(axis=1).max() == 1:
        name = next(iter(extra))
        raise ValueError(
            f"Each {name!r} has data at one latitude and longitude only, so each would be fitted "
            f"alone. Index the table by year and {name!r}, and leave {grid.lat_name!r} and "
            f"{grid.lon_name!r} as columns."
        )
    return replace(grid, occupied=tuple(np.flatnonzero(occupied).tolist()))
