"""The fitted cells and the zones' borders as plane geometry, in one unbroken run of longitudes."""

from dataclasses import dataclass

import numpy as np
import shapely

from xr_mstp.inputs.axes.footprint import footprints
from xr_mstp.inputs.axes.layout import Layout
from xr_mstp.inputs.regions.zones import Zoning

_MARGIN = 0.03  # of the longer side of a map
_LONE_MARGIN = 1.0  # degrees around points that have no extent
_WORLD = 240  # degrees of longitude, beyond which a map goes all the way round


@dataclass(frozen=True, eq=False)
class Places:
    """What a map shows, in degrees. Longitudes pass 180 where the cells cross the date line.

    Attributes
    ----------
    points : ndarray of int, shape (n,)
        Flat positions on the input's grid.
    zones : ndarray of str, shape (n,)
        Their zones' labels.
    centres : ndarray, shape (n, 2)
        Longitude and latitude.
    corners : ndarray, shape (n, 4, 2), or None
        None for stations.
    borders : list of ndarray
        Lines of shape (k, 2).
    extent : tuple of float
        West, east, south and north.
    unconverged : tuple of str
        The zones whose chains have not converged.
    doubted : list of ndarray
        Lines of shape (k, 2) around their cells.
    gauges : ndarray, shape (k, 2), or None
        Where the data are, if the results were interpolated from them.
    """

    points: np.ndarray
    zones: np.ndarray
    centres: np.ndarray
    corners: np.ndarray | None
    borders: list[np.ndarray]
    extent: tuple[float, float, float, float]
    unconverged: tuple[str, ...]
    doubted: list[np.ndarray]
    gauges: np.ndarray | None = None

    @property
    def span(self) -> float:
        """The longer side of the map, in degrees."""
        west, east, south, north = self.extent
        return max(east - west, north - south)

    def label_position(self, zone: str) -> np.ndarray:
        """The middle of a zone, or its nearest cell if the middle lies in another zone."""
        own = self.zones == zone
        middle = self.centres[own].mean(axis=0)
        apart = np.linalg.norm(self.centres - middle, axis=1)
        return middle if own[apart.argmin()] else self.centres[own][apart[own].argmin()]


def lay_out(
    layout: Layout, zoning: Zoning, fitted: np.ndarray, unconverged: tuple[str, ...] = ()
) -> Places:
    """Lay out the cells that are `fitted`, a mask (points,), and the borders of their zones."""
    cells = {label: each[fitted[each]] for label, each in zoning.cells.items()}
    cells = {label: each for label, each in cells.items() if each.size}
    points = np.concatenate(list(cells.values()))
    zones = np.repeat(list(cells), [each.size for each in cells.values()])
    centres = np.column_stack([_unbroken(layout.lon[points]), layout.lat[points]])
    corners = None
    if (footprint := footprints(layout.grid)) is not None:
        corners = centres[:, None] + footprint.corners(layout.grid.shape, points)
        corners[..., 1] = corners[..., 1].clip(-90, 90)
    extent = _extent(centres if corners is None else corners.reshape(-1, 2))
    borders = []
    for label in cells:
        if zoning.outlines[label]:
            borders += _in_view(_without_seam(zoning.outlines[label]), *extent[:2])
        elif corners is not None and len(cells) > 1:
            borders += _rim(corners[zones == label])
    unconverged = tuple(label for label in cells if label in unconverged)
    if corners is None:
        doubted = [_hull(centres[zones == label], extent) for label in unconverged]
    else:
        doubted = _rim(corners[np.isin(zones, unconverged)]) if unconverged else []
    return Places(points, zones, centres, corners, borders, extent, unconverged, doubted)


def _hull(stations: np.ndarray, extent: tuple[float, float, float, float]) -> np.ndarray:
    """A line around some stations, within the map's margin."""
    clearance = 0.6 * _MARGIN * max(extent[1] - extent[0], extent[3] - extent[2])
    hull = shapely.MultiPoint(stations).convex_hull.buffer(min(clearance, _LONE_MARGIN))
    return shapely.get_coordinates(hull.exterior)


def _unbroken(lon: np.ndarray) -> np.ndarray:
    """Cut the circle at its widest gap, or at the date line for a map of the world."""
    distinct = np.unique(lon)
    gaps = np.diff(distinct, prepend=distinct[-1] - 360)
    at_date_line = gaps[0] >= 0.99 * gaps.max() or 360 - gaps.max() > _WORLD
    west = distinct[0 if at_date_line else gaps.argmax()]
    return np.where(lon < west, lon + 360, lon)


def _extent(vertices: np.ndarray) -> tuple[float, float, float, float]:
    (west, south), (east, north) = vertices.min(axis=0), vertices.max(axis=0)
    margin = _MARGIN * max(east - west, north - south) or _LONE_MARGIN
    if east - west <= _WORLD:
        return west - margin, east + margin, max(south - margin, -90), min(north + margin, 90)
    west = min(west, -180) if east <= 180 else east - 360
    if north - south > 90:  # every inhabited continent, whole
        return west, west + 360, min(south, -60), 90
    return west, west + 360, max(south - margin / 3, -90), min(north + margin / 3, 90)


def _without_seam(rings: list[np.ndarray]) -> list[np.ndarray]:
    """Drop the edges along which a polygon was cut to fit its range of longitudes."""
    lon = np.concatenate(rings)[:, 0]
    if not np.isclose(np.ptp(lon), 360):
        return rings
    lines = []
    for ring in rings:
        on_seam = np.isin(ring[:, 0], [lon.min(), lon.max()]) & (np.diff(ring[:, 0], append=0) == 0)
        lines += np.split(ring, np.flatnonzero(on_seam[:-1]) + 1)
    return [line for line in lines if len(line) > 1]


def _in_view(lines: list[np.ndarray], west: float, east: float) -> list[np.ndarray]:
    """Repeat each line at every turn of the globe that brings it into the map."""
    return [
        line + np.array([turn, 0])
        for line in lines
        for turn in range(-720, 721, 360)
        if line[:, 0].max() + turn > west and line[:, 0].min() + turn < east
    ]


def _rim(corners: np.ndarray) -> list[np.ndarray]:
    """The outline of some cells, closing the slivers between those of a curvilinear grid."""
    cells = shapely.polygons(corners)
    slack = 0.1 * np.sqrt(np.median(shapely.area(cells)))
    joined = shapely.union_all(shapely.buffer(cells, slack, join_style="mitre"))
    parts = shapely.get_parts(shapely.buffer(joined, -slack, join_style="mitre"))
    return [shapely.get_coordinates(ring) for ring in shapely.get_rings(parts)]
