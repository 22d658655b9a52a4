"""Regions as labelled polygons: those that ship with the package, or the user's own."""

import functools
import json
from collections import Counter
from importlib import resources
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import shapely

from xr_mstp.inputs.axes.projection import in_degrees, turned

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

    Examples
    --------
    >>> xr_mstp.karl_koss()["NE"].name
    'Northeast'
    """
    source = "Karl and Koss (1984); U.S. Census Bureau boundaries from us-atlas 3.0.1"
    return _as_regions("karl_koss", "US climate regions", source)


def ar6() -> "regionmask.Regions":
    """Give the 46 land regions of the IPCC's Sixth Assessment Report (Iturbide et al. 2020).

    Returns
    -------
    regionmask.Regions
        With the IPCC's abbreviations and numbers, from GIC (0) to WAN (45). The outlines ship with
        the package, under CC BY 4.0. They take in the sea near the coasts.

    Examples
    --------
    >>> xr_mstp.ar6()["MED"].name
    'Mediterranean'
    """
    return _as_regions("ar6", "IPCC AR6 land regions", "Iturbide et al. (2020, 2021), CC BY 4.0")


def us_states() -> "regionmask.Regions":
    """Give the 48 contiguous states and the District of Columbia.

    Returns
    -------
    regionmask.Regions
        Abbreviated by their postal codes; ``us_states()[["TX", "Ohio"]]`` picks some. The outlines
        ship with the package.

    Examples
    --------
    >>> xr_mstp.us_states()["TX"].name
    'Texas'
    """
    return _as_regions("us_states", "US states", "U.S. Census Bureau, from us-atlas 3.0.1")


def _as_regions(stem: str, name: str, source: str) -> "regionmask.Regions":
    import regionmask  # slow to import

    numbers, labels, names, polygons = map(list, zip(*shipped(stem), strict=True))
    return regionmask.Regions(
        polygons,
        numbers=numbers,
        names=names,
        abbrevs=labels,
        name=name,
        source=source,
        overlap=False,
    )


def read_regions(regions: Any) -> tuple[Region, ...]:
    """Read `regionmask.Regions` or a GeoDataFrame; None is `karl_koss`, and "ar6" is `ar6`."""
    if regions is None:
        return shipped("karl_koss")
    found = read_polygons(regions)
    _check_apart(found)
    return found


def read_polygons(regions: Any) -> tuple[Region, ...]:
    """Read "ar6", a GeoDataFrame, or one or more of regionmask's or shapely's; they may overlap."""
    if isinstance(regions, str) and regions == "ar6":
        return shipped("ar6")
    import geopandas
    import regionmask

    crs = None
    if isinstance(regions, shapely.Geometry):
        regions = regionmask.Regions([regions], names=["polygon"], abbrevs=["polygon"])
    elif hasattr(regions, "abbrev") and hasattr(regions, "polygon"):  # one item of a Regions
        one = regions
        regions = regionmask.Regions([one.polygon], [one.number], [one.name], [one.abbrev])
    if isinstance(regions, geopandas.GeoSeries):
        regions = geopandas.GeoDataFrame(geometry=regions)
    if isinstance(regions, regionmask.Regions):
        labels = finest_labels(regions.numbers, regions.abbrevs, regions.names)
        columns = regions.numbers, labels, regions.names, regions.polygons
    elif isinstance(regions, geopandas.GeoDataFrame):
        columns, crs = _columns(regions), regions.crs
    else:
        raise TypeError(
            "regions must be regionmask.Regions, a GeoDataFrame, a DataArray of labels, 'ar6' "
            f"or 'all', not {type(regions).__name__}. To pick built-in regions, use zones=."
        )
    rows: dict[str, list[Region]] = {}
    for number, label, name, polygon in zip(*columns, strict=True):
        rows.setdefault(label, []).append(Region(int(number), label, str(name), polygon))
    found = tuple(_joined(parts, crs) for parts in rows.values())
    if not found:
        raise ValueError("regions is empty. Give at least one polygon.")
    return found


def overlap_error(first: Region, second: Region, hint: str = "") -> ValueError:
    """Explain that two regions overlap."""
    return ValueError(
        f"The regions {first.label!r} and {second.label!r} overlap, but a cell can be in only "
        f"one zone. Cut the overlap out of one of them, or fit them in separate calls.{hint}"
    )


def finest_labels(numbers: Any, *candidates: Any) -> list[str]:
    """Take the first of the candidates that tell most rows apart, or numbers if there is none."""
    texts = [[str(item).strip() for item in candidate] for candidate in candidates]
    complete = [text for text in texts if all(text)] or [[str(number) for number in numbers]]
    return max(complete, key=lambda text: len(set(text)))


def rings(polygon: Any) -> list[np.ndarray]:
    """List a polygon's outer and inner rings, each as (k, 2) longitude and latitude."""
    return [shapely.get_coordinates(ring) for ring in shapely.get_rings(shapely.get_parts(polygon))]


@functools.cache
def shipped(stem: str) -> tuple[Region, ...]:
    """Read the regions "karl_koss", "ar6" or "us_states"."""
    text = (resources.files("xr_mstp.inputs.regions") / "shipped" / f"{stem}.json").read_text()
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
    columns = {str(column).lower(): frame[column] for column in frame.columns}
    labels, names = (
        [columns[key] for key in keys if key in columns and columns[key].notna().all()]
        for keys in (_LABEL_COLUMNS, _NAME_COLUMNS)
    )
    numbered = frame.index.dtype.kind in "iu" and frame.index.is_unique
    numbers = frame.index if numbered else range(len(frame))
    chosen = [] if frame.index.dtype.kind in "iu" else [frame.index]
    label = finest_labels(numbers, *chosen, *labels, *names)
    return numbers, label, names[0] if names else label, frame.geometry


def _joined(rows: list[Region], crs: Any) -> Region:
    """Make one region in degrees of the rows that share a label."""
    label = rows[0].label
    parts = in_degrees([part for row in rows for part in _areas(row.polygon)], crs)
    if len(rows) > 1 or crs is not None:
        parts = _areas(shapely.union_all(parts))
    if not parts:
        raise ValueError(f"The region {label!r} has no area. Give polygons, or drop that region.")
    polygon = shapely.MultiPolygon(parts)
    west, south, east, north = polygon.bounds
    if max(-west, east) > 540 or max(-south, north) > 91:
        raise ValueError(
            f"The region {label!r} spans x {west:g} to {east:g} and y {south:g} to {north:g}, "
            "which are not longitude and latitude. Swap them, or declare their projection with "
            "set_crs(..., allow_override=True)."
        )
    return rows[0]._replace(polygon=polygon)


def _areas(shape: Any) -> list[Any]:
    if shape is not None and not shape.is_valid:
        shape = shapely.make_valid(shape)
    return [part for part in shapely.get_parts(shapely.get_parts(shape)) if part.area > 0]


def _check_apart(regions: tuple[Region, ...]) -> None:
    polygons = np.array([region.polygon for region in regions])
    tree, common = shapely.STRtree(polygons), Counter[tuple[int, int]]()
    for turn in (-360, 0, 360):
        moved = turned(polygons, turn)
        for i, j in tree.query(moved).T:
            if i < j:
                common[i, j] += moved[i].intersection(polygons[j]).area
    for (i, j), area in common.items():
        if area > _SLIVER * min(polygons[i].area, polygons[j].area):
            raise overlap_error(regions[i], regions[j])
