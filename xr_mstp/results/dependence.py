"""The model's chi: between indexes, against distance, and from one cell."""

from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from xr_mstp import labelling
from xr_mstp.model import matern
from xr_mstp.model.chi import chi
from xr_mstp.model.settings import check_choice, check_count
from xr_mstp.results.curves import locate
from xr_mstp.results.record import Arrays, Output, Part, Record

CHI_DRAWS = 400
_DISTANCES_PER_BATCH = 64


def _cross(part: Part, most: int) -> Arrays:
    """(P, P): the posterior mean of chi between the indexes of one cell."""
    scale, skew, df, shared = part.posterior.margins(most)
    result = np.eye(scale.shape[1])
    if part.settings.parts.joint:
        i, j = np.triu_indices(len(result), 1)
        covariance = part.posterior.pooled("index_covariance", most)[:, i, j]
        correlation = covariance / (scale[:, i] * scale[:, j]) + shared[:, i] * shared[:, j]
        correlation = correlation.clip(-1, 1)
        result[i, j] = result[j, i] = chi(skew[:, i], skew[:, j], correlation, df[:, i]).mean(
            axis=0
        )
    return {"chi_cross": result}


def _at_distances(part: Part, distances: np.ndarray, most: int) -> np.ndarray:
    """(P, distance): the posterior mean of chi between two cells, for one index at a time."""
    _, skew, df, shared = (array[..., None] for array in part.posterior.margins(most))
    names = ("range", "smoothness", "spatial_fraction")
    parameters = [part.posterior.pooled(name, most)[..., None] for name in names]
    batches = np.array_split(distances, 1 + distances.size // _DISTANCES_PER_BATCH)
    correlations = (1 - (1 - shared**2) * (1 - matern.correlation(h, *parameters)) for h in batches)
    means = [chi(skew, skew, correlation, df).mean(axis=0) for correlation in correlations]
    return np.concatenate(means, axis=-1)


def _spatial(part: Part, distances: np.ndarray, most: int) -> Arrays:
    return {"chi_spatial": _at_distances(part, distances, most)}


def _from_cell(part: Part, most: int) -> Arrays:
    """(P, n): chi between the marked cell and each of its zone; NaN if it lies in another."""
    if not part.fields[0].any():
        return {"chi_map": np.array(np.nan)}
    points = part.zone.points(part.settings.preset.metric)
    apart = np.linalg.norm(points - points[part.fields[0]], axis=1).round(9)
    distances, place = np.unique(apart, return_inverse=True)
    return {"chi_map": _at_distances(part, distances, most)[:, place]}


def _in_every_cell(part: Part, function: Any, *arguments: Any) -> Arrays:
    return {name: values[..., None] for name, values in function(part, *arguments).items()}


def _spread(
    record: Record, by: str, name: str, output: Output, function: Any, *arguments: Any
) -> xr.DataArray:
    """A quantity of the zone, along `zone` or repeated in each of its cells."""
    check_choice("value of by", by, ("cell", "zone"))
    if by == "zone":
        return record.per_zone(record.each(function, *arguments), {name: output})[name]
    return record.per_cell(record.each(_in_every_cell, function, *arguments), {name: output})[name]


def _output(record: Record, between: str, **sizes: int) -> Output:
    attrs = {"long_name": f"posterior mean of chi between {between}", "units": "1"}
    return Output({"index": len(record.layout.indexes), **sizes}, attrs)


def chi_cross(record: Record, by: str, draws: int) -> xr.DataArray:
    """Chi over (index, other_index, *grid or zone)."""
    output = _output(record, "indexes", other_index=len(record.layout.indexes))
    return _spread(record, by, "chi_cross", output, _cross, check_count("draws", draws, 1))


def chi_spatial(record: Record, distance: ArrayLike | None, by: str, draws: int) -> xr.DataArray:
    """Chi over (index, distance, *grid or zone)."""
    metric, most = record.settings.preset.metric, check_count("draws", draws, 1)
    distances = labelling.distance_coordinate(distance, record.layout, record.zoning, metric)
    output = _output(record, "cells", distance=distances.size)
    result = _spread(record, by, "chi_spatial", output, _spatial, distances.values, most)
    return result.assign_coords(distance=distances)


def chi_map(record: Record, lat: float, lon: float, draws: int) -> xr.DataArray:
    """Chi over (index, *grid) between the cell nearest to a place and the others of its zone."""
    layout, (point, marker) = record.layout, locate(record, lat, lon)
    output = _output(record, f"each cell and lat={layout.lat[point]:g}, lon={layout.lon[point]:g}")
    results = record.each(_from_cell, check_count("draws", draws, 1), fields=[marker])
    return record.per_cell(results, {"chi_map": output})["chi_map"]
