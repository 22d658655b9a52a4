"""Maps of the zones and of signed fields, on plain or cartopy axes."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from xr_mstp.plot import canvas
from xr_mstp.plot.places import Places

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_NO_DATA = "0.86"  # darker than the middle of a diverging scale
_RASTER_ABOVE = 2000  # cells; more make a vector file slow to open


def zones(places: Places, ax: Any, origin: Mapping[str, str]) -> "Figure":
    """Colour and name each zone's cells."""
    sheet = _panels(places, 1, ax, bars=0)
    (ax,) = sheet.axes
    from matplotlib.colors import to_rgba_array

    labels, numbers = np.unique(places.zones, return_inverse=True)
    tints = 0.45 + 0.55 * to_rgba_array([canvas.color(i) for i in range(labels.size)])
    cells = _cells(ax, places)
    cells.set_facecolor(tints[numbers])
    if places.corners is not None and places.points.size <= _RASTER_ABOVE:
        cells.set(edgecolor="white", linewidth=0.4)
    box = {"boxstyle": "round,pad=0.2", "facecolor": "white", "linewidth": 0, "alpha": 0.85}
    shift, transform = _projection(ax, places)
    style = {"ha": "center", "va": "center", "fontsize": "small", "bbox": box, "zorder": 5}
    for label in labels:
        ax.text(*places.label_position(label) - shift, label, **style, **transform, **canvas.PLAIN)
    kind = "stations" if places.corners is None else "cells"
    return sheet.finish([origin], f"Fitted {kind}: {places.points.size:,}.")


def fields(
    places: Places,
    values: Mapping[str, np.ndarray],
    marked: Mapping[str, np.ndarray],
    scale_labels: str | list[str],
    limit: float | None,
    cmap: Any,
    ax: Any,
) -> canvas.Panels:
    """Map each index's `values` (n,) and stipple the `marked` cells.

    One text in `scale_labels` gives all panels one scale; a list gives each its own.
    """
    shared = isinstance(scale_labels, str)
    sheet = _panels(places, len(values), ax, bars=1 if shared else len(values))
    everything = np.concatenate(list(values.values()))
    for place, (ax, (name, field)) in enumerate(zip(sheet.axes, values.items(), strict=True)):
        scaled = everything if shared else field
        reach = limit or np.nanmax(abs(scaled), initial=0) or 1
        cells = _cells(ax, places)
        cells.set(array=np.ma.masked_invalid(field), cmap=cmap, clim=(-reach, reach))
        if name in marked:
            _stipple(ax, places, marked[name])
        style = {"extend": _overflow(scaled, reach), "ticks": _ticks(), "pad": 0.02}
        if not shared:
            canvas.colorbar(cells, ax, scale_labels[place], aspect=16, **style)
    if isinstance(scale_labels, str):
        rows = sheet.axes[0].get_gridspec().nrows if sheet.ours else 1
        size = {"shrink": min(1, 2 / rows), "aspect": 16 * min(rows, 2)}
        canvas.colorbar(cells, sheet.axes, scale_labels, **size, **style)
    sheet.titles(values)
    return sheet


def _panels(places: Places, count: int, ax: Any, bars: int) -> canvas.Panels:
    """Framed maps, in a figure whose height suits them and their colour `bars`."""
    columns = 1 if count == 1 else 2 if places.shape < 0.7 or count in (2, 4) else 3
    width = canvas.PAGE_WIDTH / max(columns, 1.3)
    labels = (0.45 + 0.65 * min(bars, columns)) / columns
    height = min((width - labels) * places.shape, 4.0 if count < 3 else 2.6) + 0.25
    sheet = canvas.panels(count, ax, columns, (width, height), margin=0.55)
    for place, each in enumerate(sheet.axes):
        _frame(each, places)
        if sheet.ours:
            across = each.get_gridspec().ncols
            each.tick_params(labelleft=place % across == 0, labelbottom=place + across >= count)
    return sheet


def _projection(ax: Any, places: Places) -> tuple[np.ndarray, dict[str, Any]]:
    """What to subtract from coordinates, and the `transform` that they are then in."""
    if not hasattr(ax, "projection"):
        return np.zeros(2), {}
    from cartopy.crs import PlateCarree

    # Centred on the map, so that cartopy never sees a longitude beyond 180.
    middle = sum(places.extent[:2]) / 2
    return np.array([middle, 0]), {"transform": PlateCarree(central_longitude=middle)}


def _frame(ax: Any, places: Places) -> None:
    """Draw the borders, crop, and label the degrees."""
    from matplotlib.collections import LineCollection
    from matplotlib.ticker import MaxNLocator

    shift, transform = _projection(ax, places)
    lines = [line - shift for line in places.borders]
    borders = LineCollection(lines, colors="0.15", linewidths=0.45, zorder=3, **transform)
    borders.set_gid("borders")
    ax.add_collection(borders, autolim=False)
    west, east, south, north = places.extent
    if transform:
        half = min((east - west) / 2, 179.999)
        ax.set_extent((-half, half, south, north), transform["transform"])
        return
    ax.set(xlim=(west, east), ylim=(south, north), aspect=places.aspect, facecolor=_NO_DATA)
    for axis, name, side in ((ax.xaxis, _east, 1 / places.shape), (ax.yaxis, _north, places.shape)):
        axis.set_major_locator(MaxNLocator(int(np.clip(4 * side, 2, 5)), steps=[1, 2, 3, 5, 6, 10]))
        axis.set_major_formatter(name)


def _cells(ax: Any, places: Places) -> Any:
    """Add the cells, or a disc for each station, yet without colours."""
    from matplotlib.collections import PolyCollection

    shift, style = _projection(ax, places)
    style |= {"gid": "cells", "rasterized": places.points.size > _RASTER_ABOVE}
    if places.corners is None:
        area = _spacing(ax, places) ** 2
        return ax.scatter(*(places.centres - shift).T, area, edgecolors="0.3", lw=0.3, **style)
    # An edge in the cell's own colour hides the hairlines between neighbours.
    cells = PolyCollection(places.corners - shift, edgecolors="face", linewidths=0.2, **style)
    return ax.add_collection(cells, autolim=False)


def _stipple(ax: Any, places: Places, marked: np.ndarray) -> None:
    """Black dots, with a white rim so that they show on dark cells."""
    shift, style = _projection(ax, places)
    style |= {"gid": "stipple", "rasterized": places.points.size > _RASTER_ABOVE, "zorder": 4}
    diameter = np.clip(0.36 * _spacing(ax, places), 0.5, 3.5)
    x, y = (places.centres[marked] - shift).T
    rim = {"edgecolors": "white", "linewidths": 0.16 * diameter * (diameter > 1.5)}
    ax.scatter(x, y, diameter**2, "black", **rim, **style)


def _spacing(ax: Any, places: Places) -> float:
    """Roughly the side of a cell on paper, or a good diameter for a station, in points."""
    box = ax.get_position(original=True).transformed(ax.figure.transSubfigure)
    width = min(box.width, box.height / places.shape) * 72 / ax.figure.dpi
    if places.corners is None:
        return float(np.clip(0.5 * width * np.sqrt(places.shape / places.points.size), 2, 8))
    side = np.median(np.ptp(places.corners[..., 0], axis=1))
    return float(width * side / (places.extent[1] - places.extent[0]))


def _ticks() -> Any:
    from matplotlib.ticker import MaxNLocator

    return MaxNLocator(8, steps=[1, 2, 5, 10], symmetric=True)


def _overflow(values: np.ndarray, reach: float) -> str:
    """Which ends of the colour bar need an arrow."""
    below, above = (values < -reach).any(), (values > reach).any()
    return ("neither", "min", "max", "both")[int(below) + 2 * int(above)]


def _east(lon: float, _: int) -> str:
    lon = round((lon + 180) % 360 - 180, 6)
    return f"{abs(lon):g}°" + ("" if lon % 180 == 0 else "E" if lon > 0 else "W")


def _north(lat: float, _: int) -> str:
    lat = round(lat, 6)
    return f"{abs(lat):g}°" + ("" if lat == 0 else "N" if lat > 0 else "S")


def place_name(lat: float, lon: float) -> str:
    """Spell a place, as in "30°N, 95°W"."""
    return f"{_north(lat, 0)}, {_east(lon, 0)}"
