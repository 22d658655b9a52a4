"""Maps of the zones, of fields, of return levels and of events."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from xr_mstp.inputs.units import is_percent
from xr_mstp.plot import basemap, canvas, scales
from xr_mstp.plot.geometry import Places
from xr_mstp.plot.wording import Wording, percentage

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_RASTER_ABOVE = 2000  # cells; more make a vector file slow to open
_DOTS_FROM = 3.5  # points; in a smaller cell a dot is either lost or hides the colour
_MANY_ZONES, _FEW_GAUGES = 12, 100
# Paul Tol's light scheme, with a violet in the place of its grey, which is land without a fit.
_TINTS = (
    *("#77AADD", "#EE8866", "#EEDD88", "#FFAABB", "#99DDFF"),
    *("#44BB99", "#BBCC33", "#AAAA00", "#C5A3E0"),
)
_ALIKE = 0.3  # tints that are closer than this in RGB are easily confused


@dataclass(frozen=True)
class Field:
    """One panel: the `values` (n,) of the places, and which of them are `marked`, if any can be."""

    title: str
    values: np.ndarray
    marked: np.ndarray | None
    label: str
    cmap: Any
    scale: scales.Rising | None = None  # by default one that is centred on zero
    unseen: np.ndarray | None = None  # (n,) which values lie beyond the record
    cross_all: bool = False  # even if all do; otherwise the footnote says so


def zones(places: Places, ax: Any, origin: Mapping[str, str]) -> "Figure":
    """Colour and name each zone's cells."""
    sheet = basemap.panels(places, 1, ax, bars=0)
    (ax,) = sheet.axes
    labels, numbers = np.unique(places.zones, return_inverse=True)
    tints = _tints([places.centres[places.zones == label] for label in labels])
    cells = _cells(ax, places)
    cells.set_facecolor(tints[numbers])
    basemap.geography(sheet.axes, places)
    box = {"boxstyle": "round,pad=0.2", "facecolor": "white", "linewidth": 0, "alpha": 0.85}
    shift, transform = basemap.coordinates(ax, places)
    size = "small" if labels.size <= _MANY_ZONES else "xx-small"
    style: dict[str, Any] = {
        "ha": "center",
        "va": "center",
        "fontsize": size,
        "bbox": box,
        "zorder": 5,
    }
    style |= transform | canvas.PLAIN
    texts = [ax.text(*places.label_position(label) - shift, label, **style) for label in labels]
    if places.corners is None:
        cells.set_sizes([_spacing(cells, places) ** 2])
    kind = "stations" if places.corners is None else "cells"
    figure = sheet.finish([origin], f"Fitted {kind}: {places.points.size:,}.", doubts(places))
    sheet.arrange()
    _move_apart(ax, texts)
    return figure


def _tints(zones: list[np.ndarray]) -> np.ndarray:
    """A colour (RGBA) for each zone of centres (n, 2), as unlike its neighbours' as can be."""
    from matplotlib.colors import to_rgba_array

    palette = to_rgba_array(_TINTS)
    alike = np.exp(-np.square(palette[:, None] - palette).sum(axis=-1) / _ALIKE**2)
    chosen = np.zeros(0, int)
    for count, tree in enumerate(map(KDTree, zones)):
        gaps = np.array([tree.query(earlier)[0].min() for earlier in zones[:count]])
        nearness = gaps.clip(1e-3) ** -4.0
        clash = alike[:, chosen] @ nearness
        if len(zones) <= len(palette):  # each can have its own
            clash[chosen] = np.inf
        chosen = np.append(chosen, clash.argmin())
    return palette[chosen]


def _move_apart(ax: Any, texts: list[Any]) -> None:
    """Move each label up or down, as little as it takes to clear those before it."""
    from matplotlib.transforms import offset_copy

    ax.apply_aspect()
    taken: list[Any] = []
    for text in texts:
        box = text.get_window_extent().expanded(1.1, 1.3)
        steps = box.height * np.array([0, -0.5, 0.5, -1, 1, -1.5, 1.5])
        step = next((up for up in steps if not box.translated(0, up).count_overlaps(taken)), 0)
        taken.append(box.translated(0, step))
        if step:
            inches = step / ax.figure.dpi
            text.set_transform(offset_copy(text.get_transform(), ax.figure, y=inches))


def doubts(places: Places) -> str:
    """Name the zones that are marked as not converged."""
    labels = ", ".join(places.unconverged)
    if set(places.unconverged) == set(places.zones):
        labels = "every zone"
    return labels and f"Dashed magenta: not converged, so not reliable ({labels})."


def fields(
    places: Places,
    shown: Sequence[Field],
    limit: float | None,
    ax: Any,
    common: scales.Scale | scales.Rising | None = None,
) -> tuple[canvas.Panels, str]:
    """Map each field on its own scale or on a `common` one, and say what the marks look like."""
    one_bar = common is not None and all(field.cmap == shown[0].cmap for field in shown)
    levels = [common or field.scale or scales.scale(field.values, limit) for field in shown]
    colors = [scale.colors(field.cmap) for scale, field in zip(levels, shown, strict=True)]
    sheet = basemap.panels(places, len(shown), ax, bars=1 if one_bar else len(shown))
    drawn = []
    for each, field, scale, cmap in zip(sheet.axes, shown, levels, colors, strict=True):
        cells = _cells(each, places)
        cells.set(array=np.ma.masked_invalid(field.values), cmap=cmap, norm=scale.norm)
        drawn.append(cells)
        if not one_bar:
            _bar(cells, [each], field.label, scale)
    if one_bar:
        _bar(cells, sheet.axes, field.label, scale)
    coasts = basemap.geography(sheet.axes, places)
    sheet.titles((field.title for field in shown), spare=0 if one_bar else 0.5)
    spacing = min(_spacing(cells, places) for cells in drawn)
    mark = _rims if places.corners is None else _dots if spacing >= _DOTS_FROM else _hatching
    for cells, field, land in zip(drawn, shown, coasts, strict=True):
        if places.corners is None:
            cells.set_sizes([spacing**2])
        if field.marked is not None:
            mark(cells, places, field.marked, spacing)
        most = np.sum(~np.isnan(field.values)) + field.cross_all
        if field.unseen is not None and 0 < field.unseen.sum() < most:
            _crossed(cells, places, field.unseen, spacing)
        if land is not None:  # what is kriged from gauges on land says nothing of the sea
            for each in cells.axes.get_children():
                if each.get_gid() in ("cells", "stipple", "borders"):
                    each.set_clip_path(land)
        if places.gauges is not None:
            _gauges(cells.axes, places, places.gauges)
    return sheet, {_rims: "Black rims", _dots: "Dots", _hatching: "Hatching"}[mark]


def _cells(ax: Any, places: Places) -> Any:
    """Add the zones' borders and the cells, or a disc for each station, yet without colours."""
    from matplotlib.collections import PolyCollection

    basemap.zone_borders(ax, places)
    shift, style = _placing(ax, places, "cells")
    if places.corners is None:
        style |= {"edgecolors": "0.5", "linewidths": 0.25}
        return ax.scatter(*(places.centres - shift).T, **style)
    # An edge in the cell's own colour hides the hairlines between neighbours.
    cells = PolyCollection(places.corners - shift, edgecolors="face", linewidths=0.2, **style)
    cells.set_in_layout(False)
    return ax.add_collection(cells, autolim=False)


def _placing(ax: Any, places: Places, gid: str) -> tuple[np.ndarray, dict[str, Any]]:
    shift, transform = basemap.coordinates(ax, places)
    # Marks can claim a box far beyond the map, which would spoil the layout.
    style = {"gid": gid, "rasterized": places.points.size > _RASTER_ABOVE, "in_layout": False}
    return shift, transform | style


def _bar(cells: Any, axes: list[Any], label: str, scale: scales.Scale | scales.Rising) -> None:
    """A colour bar as tall as the maps, with a number at every edge if there is room."""
    inches = np.ptp([each.bbox.intervaly for each in axes]) / axes[0].figure.dpi
    ticks = scale.ticks(inches)
    style = {"extend": scale.extend, "extendfrac": 0.06, "ticks": ticks, "drawedges": True}
    bar = canvas.colorbar(cells, axes, label, pad=0.02, fraction=0.08, **style)
    bar.ax.yaxis.set_major_formatter(scale.name if isinstance(scale, scales.Ratios) else _number)
    bar.dividers.set(linewidth=0.3, color="0.3")


def _number(value: float, _: int) -> str:
    return f"{value:z.6g}".replace("-", "−")


def _gauges(ax: Any, places: Places, gauges: np.ndarray) -> None:
    """Mark the gauges with crosses; the more there are, the finer, so that the colours show."""
    from matplotlib.patheffects import withStroke

    shift, style = _placing(ax, places, "gauges")
    size, width = np.clip(500 / len(gauges), 0.8, 12), np.clip(5 / len(gauges) ** 0.5, 0.2, 0.5)
    if len(gauges) <= _FEW_GAUGES:  # for dark cells
        style["path_effects"] = [withStroke(linewidth=1.1, foreground="white")]
    ax.scatter(*(gauges - shift).T, size, "black", marker="+", linewidths=width, zorder=4, **style)


def _crossed(cells: Any, places: Places, unseen: np.ndarray, spacing: float) -> None:
    """A fine diagonal cross over each cell that lies beyond the record."""
    shift, style = _placing(cells.axes, places, "beyond_record")
    inks = canvas.ink(cells.to_rgba(cells.get_array())[unseen])
    style |= {"marker": "x", "linewidths": min(0.5, 0.12 * spacing), "zorder": 3.5}
    cells.axes.scatter(
        *(places.centres[unseen] - shift).T, min(0.8 * spacing, 9) ** 2, inks, **style
    )


def legend(places: Places) -> list[str]:
    """What the footnote of every map says of its marks and its grey."""
    return ["Crosses: gauges."] * (places.gauges is not None) + ["Grey: land, no estimate."]


def _dots(cells: Any, places: Places, marked: np.ndarray, spacing: float) -> None:
    """Black dots, with a white rim so that they show on dark cells."""
    shift, style = _placing(cells.axes, places, "stipple")
    diameter = np.clip(0.36 * spacing, 1.7, 3.2)
    style |= {"edgecolors": "white", "linewidths": 0.14 * diameter, "zorder": 4}
    cells.axes.scatter(*(places.centres[marked] - shift).T, diameter**2, "black", **style)


def _rims(cells: Any, places: Places, marked: np.ndarray, spacing: float) -> None:
    """Draw the marked stations again, on top and with a black rim."""
    shift, style = _placing(cells.axes, places, "stipple")
    style |= {"c": cells.get_array()[marked], "cmap": cells.cmap, "norm": cells.norm}
    rim = {"edgecolors": "black", "linewidths": max(0.5, 0.14 * spacing)}
    cells.axes.scatter(*(places.centres[marked] - shift).T, spacing**2, **rim, **style)


def _hatching(cells: Any, places: Places, marked: np.ndarray, spacing: float) -> None:
    """Lines over the marked cells, spaced for the page: black, or white on dark colours."""
    from matplotlib.patches import PathPatch
    from matplotlib.path import Path

    shift, style = _placing(cells.axes, places, "stipple")
    style |= {"facecolor": "none", "linewidth": 0, "zorder": 1.2}
    corners = np.asarray(places.corners)[marked] - shift
    inks = np.array(canvas.ink(cells.to_rgba(cells.get_array())[marked]))
    for ink in np.unique(inks):
        path = Path.make_compound_path_from_polys(corners[inks == ink])
        patch = PathPatch(path, hatch="//////", edgecolor=ink, **style)
        if hasattr(patch, "set_hatch_linewidth"):  # from matplotlib 3.10
            patch.set_hatch_linewidth(0.3)
        cells.axes.add_artist(patch)


def _spacing(cells: Any, places: Places) -> float:
    """The short side of a typical cell on paper, or a good diameter for a station, in points."""
    ax = cells.axes
    ax.apply_aspect()
    points = 72 / ax.figure.dpi
    if places.corners is None:
        each = np.sqrt(ax.bbox.width * ax.bbox.height / places.points.size)
        return float(np.clip(0.4 * each * points, 2.5, 8))
    degrees = (places.corners - basemap.coordinates(ax, places)[0]).reshape(-1, 2)
    corners = cells.get_transform().transform(degrees).reshape(-1, 4, 2)
    sides = np.linalg.norm(np.diff(corners[:, :3], axis=1), axis=-1)
    return float(np.nanmedian(sides.min(axis=1)) * points)


_PERIODS = scales.Rising(np.array([1.0, 2, 5, 10, 20, 50, 100, 200, 500]), "max")
# What can be mapped of an event, and its value where the two climates are alike.
NO_CHANGE = {"probability_ratio": 1, "change": 0, "percent_change": 0, "probability_ratio_lower": 1}

Values = Mapping[str, np.ndarray]  # of the mapped places, by index


def levels(
    places: Places, found: xr.Dataset, values: Values, words: Wording, cmap: Any, ax: Any
) -> "Figure":
    """Map the `values` of one period's `Fit.return_level`."""
    shown = [
        Field(
            words.title(name),
            each,
            None,
            canvas.units_text(words.about(name)[2]),
            scales.sequential(*words.about(name)) if cmap is None else cmap,
            scales.rising(each),
        )
        for name, each in values.items()
    ]
    if "at" in found.coords and words.covariate:
        units = canvas.units_text(words.covariate.units)
        when = f"at {words.covariate.name} of {found['at'].item():.4g} {units}".strip()
    else:
        when = f"in {found['year'].item() if 'year' in found.coords else found.attrs['year']}"
    sheet, _ = fields(places, shown, None, ax)
    what = f"The {found['period'].item():g}-year return level {when}."
    if found.attrs["estimate"] == "median":
        what += " The best estimate: its posterior median."
    elif places.gauges is not None:
        what += " Away from gauges, it is raised by its uncertainty; estimate='median' is not."
    return finish(sheet, places, found, values, what)


def return_periods(
    places: Places,
    found: xr.Dataset,
    values: Values,
    unseen: Values,
    words: Wording,
    cmap: Any,
    ax: Any,
) -> "Figure":
    """Map the `values` of an event's return period. An infinite one is in the highest class."""
    cmap, label = "YlOrRd" if cmap is None else cmap, "Return period (years)"
    shown = [
        Field(
            words.title(name),
            each.clip(max=2 * _PERIODS.edges[-1]),
            None,
            label,
            cmap,
            None,
            unseen[name],
        )
        for name, each in values.items()
    ]
    sheet, _ = fields(places, shown, None, ax, _PERIODS)
    what = f"Return period of the values of {found.attrs['year']}, in that year's climate."
    what += _beyond(values, unseen, "return_period_lower of fit.event")
    return finish(sheet, places, found, values, what)


def event(
    places: Places,
    found: xr.Dataset,
    show: str,
    values: Values,
    marks: tuple[Values, float] | None,
    unseen: Values,
    words: Wording,
    cmap: Any,
    ax: Any,
) -> "Figure":
    """Map the `values` of one variable of `Fit.event`.

    The `marks` are the places whose interval excludes no change, and that interval's probability.
    """
    is_ratio, is_lower = show.startswith("probability_ratio"), show.endswith("_lower")

    def field(name: str, each: np.ndarray) -> Field:
        if is_ratio:
            each, palette = scales.Ratios.drawable(each), "PuOr_r"
            label = "Probability ratio" + ", lower end" * is_lower
        else:
            label = change_label(words.about(name)[2], percent=show != "change")
            palette = scales.palette(*words.about(name))
        marked, palette = marks[0][name] if marks else None, palette if cmap is None else cmap
        return Field(words.title(name), each, marked, label, palette, None, unseen[name])

    common = scales.ratios(np.concatenate([*values.values()])) if is_ratio else None
    sheet, mark = fields(places, [field(*each) for each in values.items()], None, ax, common)
    year, other = found.attrs["year"], found.attrs["counterfactual"]
    other = f"with {other}" if words.covariate else f"in the climate of {other}"
    what = f"The values of {year} less those that are equally rare {other}."
    if common is not None:
        what = f"The chance of values as extreme as those of {year}, over their chance {other}."
        what += " An arrow: impossible in one of the two climates." * (common.extend != "neither")
    if show == "percent_change" and any(np.isnan(each).all() for each in values.values()):
        what += " A percentage needs a true zero; without one, use show='change'."
    if marks:
        what += f" {mark}: the {percentage(marks[1])} interval excludes {NO_CHANGE[show]}."
    what += _beyond(values, unseen, "show='probability_ratio_lower'" * (is_ratio and not is_lower))
    return finish(sheet, places, found, values, f"{what} An association, and no proof of cause.")


def change_label(units: str, percent: bool) -> str:
    """The label of the colour bar for a change of an index in `units`, or for that in `percent`."""
    units = "%" if percent else "percentage points" if is_percent(units) else units
    return f"Change ({text})" if (text := canvas.units_text(units)) else "Change"


def _beyond(values: Values, unseen: Values, lower: str) -> str:
    """Say which `values` lie beyond the record, and where to find their `lower` ends."""
    some = [name for name in values if unseen[name].any()]
    whole = [name for name in some if unseen[name].sum() == np.sum(~np.isnan(values[name]))]
    parts = ["× marks a value"] * (some != whole) + [f"all of {', '.join(whole)} lies"] * bool(
        whole
    )
    if not parts:
        return ""
    advice = f"; report the interval's lower end there ({lower})" * bool(lower)
    text = ", and ".join(f"{each} beyond the record" for each in parts)
    return f" {text[0].upper()}{text[1:]}{advice}."


def finish(
    sheet: canvas.Panels, places: Places, found: xr.Dataset, values: Values, what: str
) -> "Figure":
    """Write the footnote of a map of levels or events."""
    low = [name for name in values if f", {name}: lower" in f", {found.attrs['tail']}"]
    empty = [name for name, each in values.items() if np.isnan(each).all()]
    return sheet.finish(
        [found.attrs],
        what,
        f"Lower tail of {', '.join(low)}." * bool(low),
        *legend(places),
        f"No values for {', '.join(empty)}." * bool(empty),
        doubts(places),
    )
