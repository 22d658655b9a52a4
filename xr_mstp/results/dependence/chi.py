"""A fit's chi, labelled: between indexes, against distance, and from one cell."""

from functools import partial

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from xr_mstp import labelling
from xr_mstp.arguments import check_by
from xr_mstp.results.core import joins
from xr_mstp.results.core.contents import Arrays, Contents, Output, ZoneFit
from xr_mstp.results.core.nearest import find_nearest
from xr_mstp.results.core.result import Result
from xr_mstp.results.dependence import pooled, process
from xr_mstp.results.dependence.request import Request
from xr_mstp.stats.lines import known_mean


def _cross(fit: ZoneFit, request: Request, by_zone: bool) -> Arrays:
    present = fit.zone.present.T
    found = (pooled if request.pooled else process).between_indexes(fit, request)
    found = np.where(present[:, None] & present, found, np.nan)
    return {"chi_cross": request.trimmed(known_mean(found, -1) if by_zone else found)}


def _at_distances(fit: ZoneFit, distances: np.ndarray, request: Request) -> np.ndarray:
    """(..., P, distance): chi between two cells, for one index at a time."""
    found = (pooled if request.pooled else process).between_cells(fit, distances, request)
    cells = fit.zone.present.sum(axis=0)[:, None]
    alone = fit.settings.preset.by_series & (cells == 1) & (distances > 0)  # no second cell
    return request.trimmed(np.where(alone | (cells == 0), np.nan, found))


def _spatial(fit: ZoneFit, distances: np.ndarray, request: Request, by_zone: bool) -> Arrays:
    found = _at_distances(fit, distances, request)
    if not by_zone:
        found = np.where(fit.zone.present.T[:, None], found[..., None], np.nan)
    return {"chi_spatial": found}


def _from_cell(fit: ZoneFit, request: Request) -> Arrays:
    """(..., P, n): chi between the marked cell and each of its zone; NaN if it lies in another."""
    if not fit.marked.any():
        return {"chi_map": np.array(np.nan)}
    points = fit.zone.points(fit.settings.preset.metric)
    apart = np.linalg.norm(points - points[fit.marked], axis=1).round(9)
    apart[(apart == 0) & ~fit.marked] = 1e-9  # a twin station still differs by the nugget
    distances, place = np.unique(apart, return_inverse=True)
    both = (fit.zone.present & fit.zone.present[fit.marked]).T
    return {"chi_map": np.where(both, _at_distances(fit, distances, request)[..., place], np.nan)}


def _by_zone(by: str) -> bool:
    check_by(by)
    return by == "zone"


def _join(contents: Contents, by: str) -> joins.Join[Arrays, joins.Zones[Arrays]]:
    return joins.along_zones(contents) if _by_zone(by) else joins.on_grid(contents)


def _output(contents: Contents, request: Request, between: str, **sizes: int) -> Output:
    summary = "mean" if request.quantiles is None else "quantile"
    attrs = {
        "long_name": f"posterior {summary} of chi between {between}",
        "units": "1",
        "dependence": "pooled" if request.pooled else "process",
    }
    leading = {dim: each.size for dim, each in request.asked.items()}
    return Output({**leading, "index": len(contents.layout.indexes), **sizes}, attrs)


def chi_cross(contents: Contents, by: str, request: Request) -> xr.DataArray:
    """Chi over ([quantile,] [period,] index, other_index, *grid or zone)."""
    output = _output(contents, request, "indexes", other_index=len(contents.layout.indexes))
    of_zone = partial(_cross, request=request, by_zone=_by_zone(by))
    result = Result(of_zone, _join(contents, by), {"chi_cross": output}).of(contents)
    return result["chi_cross"].assign_coords(request.asked)


def chi_spatial(
    contents: Contents, distance: ArrayLike | None, by: str, request: Request
) -> xr.DataArray:
    """Chi over ([quantile,] [period,] index, distance, *grid or zone)."""
    metric = contents.settings.preset.metric
    distances = labelling.distance_coordinate(distance, contents.layout, contents.zoning, metric)
    output = _output(contents, request, "cells", distance=distances.size)
    of_zone = partial(_spatial, distances=distances.values, request=request, by_zone=_by_zone(by))
    result = Result(of_zone, _join(contents, by), {"chi_spatial": output}).of(contents)
    return result["chi_spatial"].assign_coords({**request.asked, "distance": distances})


def chi_map(
    contents: Contents, lat: float, lon: float, reach: float | None, request: Request
) -> xr.DataArray:
    """Chi over ([quantile,] [period,] index, *grid) from the nearest fitted cell, in its zone."""
    cell = find_nearest(contents, lat, lon, reach)
    between = f"each cell and the fitted one nearest to lat={lat:g}, lon={lon:g}"
    outputs = {"chi_map": _output(contents, request, between)}
    of_zone = partial(_from_cell, request=request)
    result = Result(of_zone, joins.on_grid(contents), outputs, marked=cell.points)
    return result.of(contents)["chi_map"].assign_coords({**request.asked, **cell.coords()})
