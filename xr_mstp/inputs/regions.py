"""Regions as labelled polygons: the nine built in, or the user's own."""

import functools
import json
from importlib import resources
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import shapely

if TYPE_CHECKING:
    import regionmask

_SLIVER = 0.01  # share of the smaller region up to which an overlap is a digitising error
_LABEL_COLUMNS = ("abbrevs", "abbrev", "abbreviation", "acronym", "label", "zone", "region")
_NAME_COLUMNS = ("names", "name")


class Region(NamedTuple):
    """A zone's identity, and its outline in degrees if it has one."""

    number: int
    label: str
    name: str
    polygon: Any = None


def karl_koss() -> "regionmask.Regions":
    """Give the nine climate regions of the contiguous United States (Karl and Koss 1984).

    Returns
    -------
    regionmask.Regions
        Abbreviated C, ENC, NE, NW, S, SE, SW, W and WNC. The outlines ship with the package.
    """
    import regionmask  # slow to import, and fitting does not need it

    numbers, labels, names, polygons = map(list, zip(*_built_in(), strict=True))
    return regionmask.Regions(
        polygons,
        numbers=numbers,
        names=names,
        abbrevs=labels,
        name="US climate regions",
        source="Karl and Koss (1984); U.S. Census Bureau boundaries from us-atlas 3.0.1",
        overlap=False,
    )


def read_regions(regions: Any) -> tuple[Region, ...]:
    """Read `regionmask.Regions` or a GeoDataFrame; None stands for the built-in regions."""
    if regions is None:
        return _built_in()
    import geopandas
    import regionmask

    if isinstance(regions, regionmask.Regions):
        labels = _first_distinct(regions.abbrevs, regions.names, regions.numbers)
        columns = regions.numbers, labels, regions.names, regions.polygons
    elif isinstance(regions, geopandas.GeoDataFrame):
        columns = _columns(regions)
    else:
        raise TypeError(
            "regions must be regionmask.Regions, a GeoDataFrame, a DataArray of labels or "
            f"'all', not {type(regions).__name__}. To pick built-in regions, use zones=."
        )
    found = tuple(
        Region(int(number), label, str(name), _valid(polygon, label))
        for number, label, name, polygon in zip(*columns, strict=True)
    )
    if not found:
        raise ValueError("regions is empty. Give at least one polygon.")
    _check_apart(found)
    return found


def overlap_error(first: Region, second: Region) -> ValueError:
    """Explain that two regions overlap."""
    return ValueError(
        f"The regions {first.label!r} and {second.label!r} overlap, but a cell can be in only "
        "one zone. Cut the overlap out of one of them, or fit them in separate calls."
    )


def rings(polygon: Any) -> list[np.ndarray]:
    """List a polygon's outer and inner rings, each as (k, 2) longitude and latitude."""
    return [shapely.get_coordinates(ring) for ring in shapely.get_rings(shapely.get_parts(polygon))]


@functools.cache
def _built_in() -> tuple[Region, ...]:
    text = (resources.files("xr_mstp.inputs") / "polygons" / "karl_koss.json").read_text()
    return tuple(
        Region(
            number,
            feature["properties"]["abbrev"],
            feature["properties"]["name"],
            shapely.geometry.shape(feature["geometry"]),
        )
        for number, feature in enumerate(json.loads(text)["features"])
    )


def _columns(frame: Any) -> tuple[Any, Any, Any, Any]:
    """Find numbers, labels, names and polygons in a GeoDataFrame."""
    if frame.crs is not None and not frame.crs.is_geographic:
        frame = frame.to_crs(4326)
    columns = {str(column).lower(): frame[column] for column in frame.columns}
    labels, names = (
        [columns[key] for key in keys if key in columns and columns[key].notna().all()]
        for keys in (_LABEL_COLUMNS, _NAME_COLUMNS)
    )
    numbered = frame.index.dtype.kind in "iu" and frame.index.is_unique
    numbers = frame.index if numbered else range(len(frame))
    chosen = [] if frame.index.dtype.kind in "iu" else [frame.index]
    label = _first_distinct(*chosen, *labels, *names, numbers)
    return numbers, label, names[0] if names else label, frame.geometry


def _first_distinct(*candidates: Any) -> list[str]:
    """Take the first candidate that tells all regions apart; the last one always does."""
    texts = ([str(item) for item in candidate] for candidate in candidates)
    return next(text for text in texts if len(set(text)) == len(text) and all(text))


def _valid(polygon: Any, label: str) -> Any:
    if polygon is not None and not polygon.is_valid:
        polygon = shapely.make_valid(polygon)
    parts = [part for part in shapely.get_parts(shapely.get_parts(polygon)) if part.area > 0]
    if not parts:
        raise ValueError(f"The region {label!r} has no area. Give polygons, or drop that region.")
    polygon = shapely.MultiPolygon(parts)
    west, south, east, north = polygon.bounds
    if max(-west, east) > 540 or max(-south, north) > 91:
        raise ValueError(
            f"The region {label!r} spans x {west:g} to {east:g} and y {south:g} to {north:g}, "
            "which are not longitude and latitude. Swap them, or declare a projection with set_crs."
        )
    return polygon


def _check_apart(regions: tuple[Region, ...]) -> None:
    polygons = np.array([region.polygon for region in regions])
    for i, j in shapely.STRtree(polygons).query(polygons).T:
        a, b = polygons[i], polygons[j]
        if i < j and a.intersection(b).area > _SLIVER * min(a.area, b.area):
            raise overlap_error(regions[i], regions[j])
