"""Notice data that lie mostly outside the default regions, which cover only the contiguous US."""

import numpy as np
import shapely

from xr_mstp.inputs.cube import Cube
from xr_mstp.inputs.regions.polygons import shipped
from xr_mstp.inputs.regions.zones import Zoning
from xr_mstp.inputs.values.packing import Packing, unpack
from xr_mstp.notices import notify

_MARGIN = 5.0  # degrees about the regions' box, which a grid made for the US may well span


def warn_if_abroad(cube: Cube, zoning: Zoning, read: bool) -> None:
    """Point to the world's regions if the default `zoning` leaves out most places with data.

    If the data are dask-backed or not to be `read`, places far from the US are taken to have some.
    """
    layout = cube.layout
    inside = np.isin(zoning.source, np.concatenate(list(zoning.cells.values())))
    if read and all(variable.chunks is None for variable in cube.variables):
        counted = _with_data(cube)
    else:
        box = shapely.box(*shapely.total_bounds([each.polygon for each in shipped("karl_koss")]))
        near = shapely.contains_xy(box.buffer(_MARGIN), layout.lon, layout.lat)
        counted = (inside | ~near) & ~np.isnan(layout.lat)
    if np.sum(counted & ~inside) > np.sum(counted & inside):
        notify(
            "Most of the input lies outside the default regions, which cover only the contiguous "
            "US, and is left out. Pass regions='ar6' for the IPCC's regions of the world's land, "
            "or regions=xr_mstp.karl_koss() if you mean the US."
        )


def _with_data(cube: Cube) -> np.ndarray:
    """Mark the points with a value in the middle year; a global grid is too large to read whole."""
    layout = cube.layout
    one = {layout.time_dim: layout.years.size // 2, **dict.fromkeys(layout.extra_dims, 0)}
    fields = (unpack(layout.grid.flat(v.isel(one)), Packing.of(v)) for v in cube.variables)
    return np.any([~np.isnan(field) for field in fields], axis=0)
