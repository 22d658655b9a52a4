"""Empirical chi between indexes and between cells, labelled like the model's."""

from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from xr_mstp import labelling
from xr_mstp.arguments import check_choice
from xr_mstp.explore.reading import zone_values
from xr_mstp.inputs.cube import Cube
from xr_mstp.inputs.regions.zones import Zoning
from xr_mstp.model.distance import coordinates, default_distances
from xr_mstp.stats import madogram
from xr_mstp.stats.lines import known_mean

_CAVEAT = "The F-madogram assumes max-stability, and lies above the limit of a skew-t process."


def empirical_chi_cross(cube: Cube, zoning: Zoning, by: str = "cell") -> xr.DataArray:
    """Estimate chi between the indexes from the F-madogram.

    Parameters
    ----------
    cube, zoning : Cube, Zoning
        The input and its zones.
    by : {"cell", "zone"}
        Each cell's own estimate, or their mean in each zone.

    Returns
    -------
    DataArray
        Over (index, other_index, *grid) or (index, other_index, zone).
    """
    check_choice("value of by", by, ("cell", "zone"))
    parts = [madogram.chi_cross(zone_values(cube, zoning, z)) for z in zoning.labels]
    if by == "zone":
        parts = [known_mean(part, -1) for part in parts]
    return _label(parts, cube, zoning, by, "other_index", "chi_cross", "indexes", {})


def empirical_chi_spatial(
    cube: Cube,
    zoning: Zoning,
    distance: ArrayLike | None = None,
    by: str = "cell",
    metric: str = "km",
    tolerance: float | None = None,
) -> xr.DataArray:
    """Estimate chi between the cells of a zone from the F-madogram.

    Parameters
    ----------
    cube, zoning : Cube, Zoning
        The input and its zones.
    distance : array_like, optional
        Each pair of cells counts toward the nearest of these. By default, twelve multiples of the
        grid spacing.
    by : {"cell", "zone"}
        The mean over the pairs that each cell is part of, or over all pairs in each zone.
    metric : {"km", "degrees"}
        How distance is measured.
    tolerance : float, optional
        A pair further than this from every distance is left out. By default half the grid spacing.

    Returns
    -------
    DataArray
        Over (index, distance, *grid) or (index, distance, zone); NaN where there is no pair.
    """
    check_choice("value of by", by, ("cell", "zone"))
    lat, lon = cube.layout.lat, cube.layout.lon
    points = {z: coordinates(lat[cells], lon[cells], metric) for z, cells in zoning.cells.items()}
    distances = labelling.distance_coordinate(distance, cube.layout, zoning, metric)
    tolerance = default_distances(list(points.values()))[0] / 2 if tolerance is None else tolerance
    if not tolerance >= 0:
        raise ValueError(f"tolerance must be 0 or more {metric}, not {tolerance!r}.")
    parts = [
        madogram.chi_spatial(
            zone_values(cube, zoning, z), points[z], distances.values, tolerance, by == "cell"
        )
        for z in zoning.labels
    ]
    coords = {"distance": distances}
    return _label(parts, cube, zoning, by, "distance", "chi_spatial", "cells", coords)


def _label(
    parts: list[np.ndarray],
    cube: Cube,
    zoning: Zoning,
    by: str,
    dim: str,
    name: str,
    between: str,
    coords: dict[str, Any],
) -> xr.DataArray:
    if by == "zone":
        array, place = np.stack(parts, axis=-1), "zone"
        coords = coords | {"zone": np.array(zoning.labels, dtype=object)}
    else:
        array, place = labelling.onto_points(parts, zoning), "point"
    attrs = {"long_name": f"empirical chi between {between}", "units": "1", "comment": _CAVEAT}
    attrs |= labelling.origin_attrs(cube.layout)
    dims = ("member", "index", dim, place)
    return cube.layout.label(array, dims, name=f"empirical_{name}", attrs=attrs, coords=coords)
