"""The model's chi: between indexes, against distance, and from one cell."""

from functools import partial

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from xr_mstp import labelling
from xr_mstp.arguments import check_choice, check_count
from xr_mstp.model.distance import width
from xr_mstp.model.noise import matern
from xr_mstp.model.noise.chi import chi
from xr_mstp.results.core import joins
from xr_mstp.results.core.contents import Arrays, Contents, Output, ZoneFit
from xr_mstp.results.core.nearest import find_nearest
from xr_mstp.results.core.result import Result
from xr_mstp.sampler.chain import stream
from xr_mstp.stats.lines import known_mean

CHI_DRAWS = 400
_DISTANCES_PER_BATCH = 64
_NODES = np.array([0.0, 0.25, 0.75, 1.0])


def _overlaps(fit: ZoneFit) -> np.ndarray:
    """(n or 1, P, P): how much of Σ_I's correlation the indexes keep in each cell that has both."""
    rng = stream(fit.settings.seed, fit.label, 0, 0)
    return fit.family.cell_overlaps(rng, fit.posterior, fit.geometry())


def _where_fitted(fit: ZoneFit, cross: np.ndarray) -> Arrays:
    present = fit.zone.present.T
    return {"chi_cross": np.where(present[:, None] & present, cross, np.nan)}


def _cross_by_cell(fit: ZoneFit, most: int) -> Arrays:
    """(P, P, n): the posterior mean of chi between the indexes of each cell."""
    scale, skew, df, _ = fit.posterior.margins(most)
    i, j = np.triu_indices(scale.shape[1], 1)
    if not (fit.settings.parts.joint and i.size):
        return _where_fitted(fit, np.eye(scale.shape[1])[..., None])
    shared = fit.posterior.zone_wide(most)[:, i, j]
    local, overlap = fit.posterior.pooled("index_covariance", most)[:, i, j], _overlaps(fit)

    def mean_chi(kept: np.ndarray) -> np.ndarray:
        correlation = ((shared + kept * local) / (scale[:, i] * scale[:, j])).clip(-1, 1)
        return chi(skew[:, i], skew[:, j], correlation, df[:, i]).mean(axis=0)

    pairs = overlap[:, i, j]
    if len(pairs) == 1:
        found = mean_chi(pairs[0])[None]
    else:  # chi is smooth in the overlap, so a few values of it serve all cells
        low = np.fmin.reduce(pairs)
        span = (np.fmax.reduce(pairs) - low).clip(1e-12)
        values = np.nan_to_num([mean_chi(low + span * node) for node in _NODES])
        powers = np.polynomial.polynomial.polyfit(_NODES, values, _NODES.size - 1)
        found = np.polynomial.polynomial.polyval((pairs - low) / span, powers, tensor=False)
    result = np.ones(overlap.shape)
    result[:, i, j] = result[:, j, i] = found.clip(0, 1)
    return _where_fitted(fit, result.transpose(1, 2, 0))


def _cross_by_zone(fit: ZoneFit, most: int) -> Arrays:
    return {"chi_cross": known_mean(_cross_by_cell(fit, most)["chi_cross"], -1)}


def _at_distances(fit: ZoneFit, distances: np.ndarray, most: int) -> np.ndarray:
    """(P, distance): the posterior mean of chi between two cells, for one index at a time."""
    _, skew, df, sill = (array[..., None] for array in fit.posterior.margins(most))
    parameters = [each[..., None] for each in fit.posterior.matern(most)]

    def correlation(h: np.ndarray | float) -> np.ndarray:
        return 1 - sill * (1 - matern.correlation(h, *parameters))

    # The layered model's semivariance may rise without end, but holds only within the zone.
    across = width(fit.zone.points(fit.settings.preset.metric))
    least = np.minimum(correlation(across), 0).clip(-1)
    means = [
        chi(skew, skew, np.maximum(correlation(h), least), df).mean(axis=0)
        for h in np.array_split(distances, 1 + distances.size // _DISTANCES_PER_BATCH)
    ]
    cells = fit.zone.present.sum(axis=0)[:, None]
    alone = fit.settings.preset.by_series & (cells == 1) & (distances > 0)  # no second cell
    return np.where(alone | (cells == 0), np.nan, np.concatenate(means, axis=-1))


def _spatial(fit: ZoneFit, distances: np.ndarray, most: int) -> Arrays:
    return {"chi_spatial": _at_distances(fit, distances, most)}


def _from_cell(fit: ZoneFit, most: int) -> Arrays:
    """(P, n): chi between the marked cell and each of its zone; NaN if it lies in another."""
    if not fit.marked.any():
        return {"chi_map": np.array(np.nan)}
    points = fit.zone.points(fit.settings.preset.metric)
    apart = np.linalg.norm(points - points[fit.marked], axis=1).round(9)
    apart[(apart == 0) & ~fit.marked] = 1e-9  # a twin station still differs by the nugget
    distances, place = np.unique(apart, return_inverse=True)
    both = (fit.zone.present & fit.zone.present[fit.marked]).T
    return {"chi_map": np.where(both, _at_distances(fit, distances, most)[:, place], np.nan)}


def _spatial_by_cell(fit: ZoneFit, distances: np.ndarray, most: int) -> Arrays:
    found = _at_distances(fit, distances, most)[..., None]
    return {"chi_spatial": np.where(fit.zone.present.T[:, None], found, np.nan)}


def _by_zone(by: str) -> bool:
    check_choice("value of by", by, ("cell", "zone"))
    return by == "zone"


def _join(contents: Contents, by: str) -> joins.Join[Arrays, joins.Zones[Arrays]]:
    return joins.along_zones(contents) if _by_zone(by) else joins.on_grid(contents)


def _output(contents: Contents, between: str, **sizes: int) -> Output:
    attrs = {"long_name": f"posterior mean of chi between {between}", "units": "1"}
    return Output({"index": len(contents.layout.indexes), **sizes}, attrs)


def chi_cross(contents: Contents, by: str, draws: int) -> xr.DataArray:
    """Chi over (index, other_index, *grid or zone)."""
    output = _output(contents, "indexes", other_index=len(contents.layout.indexes))
    function = _cross_by_zone if _by_zone(by) else _cross_by_cell
    of_zone = partial(function, most=check_count("draws", draws, 1))
    return Result(of_zone, _join(contents, by), {"chi_cross": output}).of(contents)["chi_cross"]


def chi_spatial(
    contents: Contents, distance: ArrayLike | None, by: str, draws: int
) -> xr.DataArray:
    """Chi over (index, distance, *grid or zone)."""
    metric, most = contents.settings.preset.metric, check_count("draws", draws, 1)
    distances = labelling.distance_coordinate(distance, contents.layout, contents.zoning, metric)
    output = _output(contents, "cells", distance=distances.size)
    function = _spatial if _by_zone(by) else _spatial_by_cell
    of_zone = partial(function, distances=distances.values, most=most)
    result = Result(of_zone, _join(contents, by), {"chi_spatial": output}).of(contents)
    return result["chi_spatial"].assign_coords(distance=distances)


def chi_map(
    contents: Contents, lat: float, lon: float, reach: float | None, draws: int
) -> xr.DataArray:
    """Chi over (index, *grid) between the nearest fitted cell and the others of its zone."""
    cell = find_nearest(contents, lat, lon, reach)
    output = _output(contents, f"each cell and the fitted one nearest to lat={lat:g}, lon={lon:g}")
    of_zone = partial(_from_cell, most=check_count("draws", draws, 1))
    result = Result(of_zone, joins.on_grid(contents), {"chi_map": output}, marked=cell.points)
    return result.of(contents)["chi_map"].assign_coords(cell.coords())
