"""Cells as Cartesian points, so that every distance is a Euclidean one."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

EARTH_RADIUS = 6371.0
METRICS = ("degrees", "km")
_N_DISTANCES = 12


def coordinates(lat: ArrayLike, lon: ArrayLike, metric: str) -> np.ndarray:
    """Place cells so that the Euclidean distance between them is the metric's.

    Parameters
    ----------
    lat, lon : array_like, shape (n,)
        In degrees, under any convention for longitude.
    metric : {"degrees", "km"}
        Distance in the plane of longitude and latitude, or the chord through the Earth.

    Returns
    -------
    ndarray, shape (n, 2) or (n, 3)
        Longitude and latitude in degrees, or geocentric x, y and z in km. Longitudes are cut
        at their widest gap, so only points from one call can be compared.
    """
    lat, lon = np.asarray(lat, dtype=float), np.asarray(lon, dtype=float) % 360
    if metric == "degrees":
        return np.column_stack([_unwrap(lon), lat])
    if metric == "km":
        lat, lon = np.radians(lat), np.radians(lon)
        unit = [np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
        return EARTH_RADIUS * np.column_stack(unit)
    raise ValueError(f"Unknown metric {metric!r}. Choose one of {', '.join(METRICS)}.")


def _unwrap(lon: np.ndarray) -> np.ndarray:
    """Make longitudes in 0..360 run on from the far side of their widest gap."""
    if lon.size == 0:
        return lon
    ordered = np.sort(lon)
    gaps = np.diff(ordered, prepend=ordered[-1] - 360)
    # Rounded, so that noise does not choose among the equal gaps of a full circle.
    west = ordered[np.argmax(gaps.round(3))]
    return np.where(lon < west, lon + 360, lon)


def default_distances(zones: Sequence[np.ndarray]) -> np.ndarray:
    """Choose the distances at which to report spatial dependence.

    Parameters
    ----------
    zones : sequence of ndarray, each of shape (n, 2) or (n, 3)
        Each zone's `coordinates`.

    Returns
    -------
    ndarray, shape (12,)
        Multiples of the grid spacing, which is the median distance to the nearest cell: the
        first twelve, or twelve that spread over the widest zone if that is wider. If no zone has
        two cells there is no spacing, and the only distance is 0.
    """
    distinct = [np.unique(points, axis=0) for points in zones]
    distinct = [points for points in distinct if len(points) > 1]
    if not distinct:
        return np.zeros(1)
    nearest = np.concatenate([KDTree(points).query(points, k=2)[0][:, 1] for points in distinct])
    spacing = float(f"{np.median(nearest):.4g}")
    widest = max(width(points) for points in distinct) / spacing
    return spacing * np.linspace(1, max(widest, _N_DISTANCES), _N_DISTANCES).round()


def width(points: np.ndarray) -> float:
    """A lower bound on the diameter, in linear time; it is close for compact zones."""
    edge = points[np.linalg.norm(points - points.mean(axis=0), axis=1).argmax()]
    return float(np.linalg.norm(points - edge, axis=1).max())
