"""The fitted cell nearest to a place. A lazy fit does not know it yet, so it may be a task."""

from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from xr_mstp.inputs.axes.footprint import footprints
from xr_mstp.inputs.axes.layout import Layout
from xr_mstp.model.distance import EARTH_RADIUS
from xr_mstp.results.core.contents import Contents
from xr_mstp.running import graph
from xr_mstp.running.tasks import Outcome

_LEAST_REACH = 1.0  # degrees
_PLACE_ATTRS = {
    "cell_lat": {"long_name": "latitude of the nearest fitted cell, in degrees"},
    "cell_lon": {"long_name": "longitude of the nearest fitted cell, in degrees east"},
    "distance": {"long_name": "distance from the place to the cell's centre", "units": "km"},
}


@dataclass(frozen=True, eq=False)
class Nearest:
    """Some `places` (k, 2) in degrees, and the flat positions (k,) of their cells."""

    contents: Contents
    places: np.ndarray
    points: Any

    def read(self, values: np.ndarray) -> Any:
        """The cells' entries (k,) of `values` (point,)."""
        return self._array(graph.apply(np.take, [self.points], values), values.dtype)

    def coords(self, like: xr.Variable | None = None) -> dict[str, xr.Variable]:
        """Where the cells are and how far, as scalars or in a shape `like` that of the places."""
        layout, like = self.contents.layout, xr.Variable((), 0) if like is None else like
        if layout.grid.placeless:
            return {}
        apart = graph.apply(_distances, [self.points], self.places, layout.lat, layout.lon)
        arrays = self.read(layout.lat), self.read(layout.lon), self._array(apart, float)
        return {
            name: xr.Variable(like.dims, array.reshape(like.shape), attrs)
            for (name, attrs), array in zip(_PLACE_ATTRS.items(), arrays, strict=True)
        }

    def _array(self, values: Any, dtype: Any) -> Any:
        return graph.stack([values], (len(self.places),), dtype)[0]


def the_place(layout: Layout, lat: Any, lon: Any) -> tuple[Any, Any]:
    """Pass on a latitude and longitude, which an input with one place need not give."""
    if lat is None and lon is None and layout.lat.size == 1:
        return layout.lat.item(), layout.lon.item()
    if layout.grid.placeless:
        raise ValueError("The fit is of a series that has no place. Leave out lat and lon.")
    if lat is None or lon is None:
        raise TypeError(
            "Give lat and lon, in degrees, to say which place is meant. They come first, as two "
            f"arguments; this call has lat={lat!r} and lon={lon!r}."
        )
    return lat, lon


def check_reach(reach: Any) -> None:
    """Check the argument `reach`."""
    if reach is not None and not (isinstance(reach, Real) and float(reach) >= 0):
        raise ValueError(f"reach must be a distance in km, of 0 or more, not {reach!r}.")


def find_nearest(
    contents: Contents, lat: float | None, lon: float | None, reach: float | None
) -> Nearest:
    """Find the fitted cell nearest to one place, within `reach` km."""
    place = the_place(contents.layout, lat, lon)
    if any(map(np.ndim, place)):
        raise ValueError("lat and lon must be one number each. Only fit.at takes several places.")
    try:
        degrees = np.array([place], float)
    except ValueError:
        raise ValueError(f"lat and lon come first, in degrees; not {lat!r} and {lon!r}.") from None
    return find_all_nearest(contents, degrees, reach)


def find_all_nearest(contents: Contents, places: np.ndarray, reach: float | None) -> Nearest:
    """Find the cell nearest to each of `places` (k, 2) among those that any member has fitted."""
    check_reach(reach)
    for lat, lon in places[~((abs(places[:, 0]) <= 90) & np.isfinite(places[:, 1]))]:
        raise ValueError(
            f"lat={lat:g}, lon={lon:g} is no place. Give degrees, latitude first, within ±90."
        )
    layout, cells = contents.layout, [contents.zoning.cells[label] for _, label in contents.keys]
    if contents.lazy:  # refuse now what no outcome could mend
        _choose(layout, places, reach, *cells)
    fitted = [
        graph.apply(_fitted, [outcome], points)
        for points, outcome in zip(cells, contents.outcomes, strict=True)
    ]
    return Nearest(contents, places, graph.apply(_choose, fitted, layout, places, reach))


def _fitted(points: np.ndarray, outcome: Outcome) -> np.ndarray:
    return points[outcome.fitted]


def _choose(
    layout: Layout, places: np.ndarray, reach: float | None, *fitted: np.ndarray
) -> np.ndarray:
    points = np.unique(np.concatenate(fitted))
    if not points.size:
        raise ValueError("No cell was fitted. fit.summary().status shows why.")
    # Ties go by coordinates, so that the input's order does not matter.
    points = points[np.lexsort((layout.lon[points], layout.lat[points]))]
    lats, lons, chosen = layout.lat[points], layout.lon[points], []
    for lat, lon in places:
        apart = _arcs(lat, lon, lats, lons).round(6)
        point = points[apart.argmin()]
        if apart.min() > (limit := _usual_reach(layout, point) if reach is None else reach):
            raise ValueError(
                f"The data near lat={lat:g}, lon={lon:g}, if any, were not fitted: the nearest "
                f"fitted cell, at lat={layout.lat[point]:g}, lon={layout.lon[point]:g}, is "
                f"{apart.min():,.0f} km away, beyond the reach of {limit:,.0f} km. Check the order "
                "and signs (west is negative), see fit.summary().status, or pass a larger reach=."
            )
        chosen.append(point)
    return np.array(chosen)


def _usual_reach(layout: Layout, point: int) -> float:
    """The cell's diagonal in degrees, and at least one, as km along a meridian."""
    degrees = _LEAST_REACH
    if (cells := footprints(layout.grid)) is not None:
        corners = cells.corners(layout.grid.shape, np.array([point]))
        degrees = max(degrees, 2 * np.linalg.norm(corners, axis=-1).max())
    return float(EARTH_RADIUS * np.radians(degrees))


def _distances(
    places: np.ndarray, lat: np.ndarray, lon: np.ndarray, points: np.ndarray
) -> np.ndarray:
    return _arcs(places[:, 0], places[:, 1], lat[points], lon[points])


def _arcs(lat: Any, lon: Any, other_lat: np.ndarray, other_lon: np.ndarray) -> np.ndarray:
    """Great-circle distances in km."""
    here, there, east = np.radians(lat), np.radians(other_lat), np.radians(other_lon - lon)
    haversine = (
        np.sin((there - here) / 2) ** 2 + np.cos(here) * np.cos(there) * np.sin(east / 2) ** 2
    )
    return 2 * EARTH_RADIUS * np.arcsin(np.sqrt(haversine.clip(0, 1)))
