"""The shipped land, country lines and state lines, which `build.py` makes."""

from functools import cache, lru_cache
from importlib.resources import files

import numpy as np
import shapely

_KINDS = {
    "land": shapely.GeometryType.POLYGON,
    "countries": shapely.GeometryType.LINESTRING,
    "states": shapely.GeometryType.LINESTRING,
}


@cache
def layer(name: str) -> np.ndarray:
    """The geometries of "land", "countries" or "states", in longitudes from −180 to 180."""
    with files(__name__).joinpath("outlines.npz").open("rb") as file, np.load(file) as stored:
        points = stored[name].cumsum(axis=0) / stored["per_degree"]
        offsets = [stored[key] for key in sorted(stored) if key.startswith(f"{name}_offsets")]
    return shapely.from_ragged_array(_KINDS[name], points, offsets)


@lru_cache(maxsize=12)  # the maps of one fit share their window
def within(name: str, window: shapely.Polygon, detail: float) -> np.ndarray:
    """A layer's parts in a `window` at any longitudes, less what is finer than `detail` degrees."""
    found, boxes = [], shapely.envelope(layer(name))
    for turn in np.array([[-360, 0], [0, 0], [360, 0]]):
        near = shapely.intersects(shapely.transform(window, (-turn).__add__), boxes)
        found.append(shapely.transform(layer(name)[near], turn.__add__))
    parts = np.concatenate(found)
    if name == "land":
        parts = shapely.get_parts(shapely.union_all(parts))  # heals the cut at the date line
        parts = parts[shapely.area(parts) > (3 * detail) ** 2]
    parts = shapely.get_parts(shapely.intersection(shapely.simplify(parts, detail), window))
    return parts[(shapely.get_type_id(parts) == _KINDS[name]) & ~shapely.is_empty(parts)]
