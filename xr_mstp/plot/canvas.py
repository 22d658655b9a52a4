"""What all figures share: panels, plain text, colours, and the footnote with the credit.

matplotlib is imported when a figure is drawn, so that `xr_mstp.plot` imports without it. Sizes of
text are relative to the user's `font.size`, and no global setting is changed.
"""

import math
import re
import string
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PAGE_WIDTH = 7.2  # inches: two columns of a journal
# Names come from files, where "$" and "_" are only characters.
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}
# Paul Tol's muted scheme, which colour-blind readers can tell apart, and black.
_COLORS = (
    *("#332288", "#CC6677", "#117733", "#DDCC77", "#88CCEE"),
    *("#882255", "#44AA99", "#999933", "#AA4499", "#000000"),
)
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_HINTING = 1.08  # on a coarse screen, letters are rounded to whole pixels and run wider


@dataclass(frozen=True)
class Panels:
    """The axes of one figure. They are `ours` unless the user gave them."""

    figure: "Figure"
    axes: list[Any]
    ours: bool

    def titles(self, texts: Iterable[str], spare: float = 0) -> None:
        """Head each panel, with a letter if the figure is ours and has several.

        A title wraps at the panel's width and so many `spare` inches.
        """
        self.arrange()
        lettered = self.ours and 1 < len(self.axes) <= len(string.ascii_lowercase)
        for place, (ax, text) in enumerate(zip(self.axes, texts, strict=True)):
            letter = f"({string.ascii_lowercase[place]}) " if lettered else ""
            title = wrap(letter + text, inches_across(ax) + spare, "small", most_lines=2)
            ax.set_title(title, loc="left", fontsize="small", pad=4, **PLAIN)

    def arrange(self) -> None:
        """Lay out our own figure now, so that the panels have about their final size."""
        if self.ours and (engine := self.figure.get_layout_engine()):
            engine.execute(self.figure)

    def legend(self, entries: Mapping[str, Any], beside: bool = False) -> None:
        """Name the artists, above or `beside` our own figure or inside the user's first axes."""
        handles, blanks = list(entries.values()), [" "] * len(entries)
        style: dict[str, Any] = {"fontsize": "x-small", "frameon": False}
        if not self.ours:
            legend = self.axes[0].legend(handles, blanks, **style)
        elif beside:
            legend = self.figure.legend(handles, blanks, loc="outside right center", **style)
        else:
            rows = math.ceil(len(entries) / int(self.figure.get_figwidth() / 1.1))
            style["ncols"] = math.ceil(len(entries) / rows)
            legend = self.figure.legend(handles, blanks, loc="outside upper center", **style)
        # Set afterwards, since some releases drop a label that starts with an underscore.
        for text, name in zip(legend.get_texts(), entries, strict=True):
            text.set(text=name, **PLAIN)

    def finish(self, origins: Iterable[Mapping[Any, Any]], *notes: str) -> "Figure":
        """Write the `notes`, and the credit in the attributes `origins`, under the panels."""
        boxes = [ax.get_position(original=True) for ax in self.axes]
        share = 1 if self.ours else max(b.x1 for b in boxes) - min(b.x0 for b in boxes)
        width = max(1.8, 0.98 * share * self.figure.get_figwidth())
        origins = list(origins)
        held = dict.fromkeys(f"With {each['controls']}." for each in origins if "controls" in each)
        kriged = dict.fromkeys(each.get("interpolation") for each in origins)
        paragraphs = " ".join(filter(None, [*notes, *held, *kriged])), _origin(origins)
        text = "\n".join(wrap(each, width) for each in paragraphs if each)
        style = {"fontsize": "x-small", "color": "0.25", "ha": "left", **PLAIN}
        if text and self.ours:
            self.figure.supxlabel(text, x=0.01, **style)
        elif text:
            _write_below(self.axes, text, style)
        return self.figure


@dataclass(frozen=True)
class _Beside:
    """Keeps a colour bar as tall as its `parents`, which a fixed aspect makes shorter than it."""

    parents: list[Any]
    inner: Any  # the bar's own locator, which leaves room for the arrows

    def __call__(self, ax: Any, renderer: Any) -> Any:
        from matplotlib.transforms import Bbox

        slot, bar = ax.get_position(original=True), self.inner(ax, renderer)
        maps = Bbox.union([each.get_position() for each in self.parents])
        bottom, top = np.interp(bar.intervaly, slot.intervaly, maps.intervaly)
        left = min(slot.x0, maps.x1 + 0.1 * ax.figure.dpi / ax.figure.bbox.width)
        ax.set_anchor("W")
        return Bbox([[left, bottom], [left + 1, top]])  # its own aspect sets its width

    def get_subplotspec(self) -> Any:
        """What `tight_layout` asks of a locator."""
        return self.inner.get_subplotspec()


def require_matplotlib() -> None:
    """Say what to install if matplotlib is missing."""
    try:
        import matplotlib  # noqa: F401
    except ImportError as error:
        raise ImportError(
            "Figures need matplotlib. Install it with `pip install matplotlib`, or install this "
            "package with its extra, as xr_mstp[plot]."
        ) from error


def panels(
    count: int, ax: Any, columns: int, size: tuple[float, float], margin: float = 0.5, **kind: Any
) -> Panels:
    """Take the user's axes, or make `count` of them, each `size` inches, above a `margin`."""
    require_matplotlib()
    if ax is not None:
        return _borrowed(count, ax)
    import matplotlib.pyplot as plt

    rows = math.ceil(count / columns)
    columns = math.ceil(count / rows)
    inches = max(columns * size[0], PAGE_WIDTH / 2), rows * size[1] + margin
    figure = plt.figure(figsize=inches, layout="compressed")
    axes = [figure.add_subplot(rows, columns, place + 1, **kind) for place in range(count)]
    for each in axes:
        each.tick_params(labelsize="x-small", length=2.5, width=0.6, pad=2)
        each.spines[:].set_linewidth(0.6)
    return Panels(figure, axes, ours=True)


def label(ax: Any, x: str = "", y: str = "") -> None:
    """Name the axes."""
    ax.set_xlabel(x, fontsize="small", **PLAIN)
    ax.set_ylabel(y, fontsize="small", **PLAIN)


def write_above(ax: Any, texts: Iterable[tuple[str, str]], gid: str) -> None:
    """Print each text in its colour, in room made above the data."""
    inches, lines = inches_across(ax) - 0.1, 0
    for text, colour in texts:
        text = wrap(text, inches)
        style = {"color": colour, "fontsize": "x-small", "va": "top", "gid": gid}
        where = {"xycoords": "axes fraction", "textcoords": "offset fontsize"}
        note = ax.annotate(text, (0, 1), (0.6, -0.6 - 1.3 * lines), **where, **style, **PLAIN)
        lines += text.count("\n") + 1
    share = min(0.5, (0.5 + 1.3 * lines) * note.get_size() / 72 * ax.figure.dpi / ax.bbox.height)
    bottom, top = ax.get_ylim()
    ax.set_ylim(bottom, bottom + (top - bottom) / (1 - share), auto=None)


def colorbar(artist: Any, axes: Any, text: str, **options: Any) -> Any:
    """Put the scale of `artist` beside one or several axes, at their height."""
    axes = list(np.ravel(axes))
    height = np.ptp([each.bbox.intervaly for each in axes]) / axes[0].figure.dpi
    parents = axes if len(axes) > 1 else axes[0]
    bar = artist.axes.figure.colorbar(artist, ax=parents, aspect=12 + 4 * height, **options)
    bar.ax.set_axes_locator(_Beside(axes, bar.ax.get_axes_locator()))
    bar.set_label(wrap(text, max(1.2, height)), fontsize="x-small", **PLAIN)
    bar.ax.tick_params(labelsize="x-small", length=2.5, width=0.6, pad=2)
    bar.ax.yaxis.get_offset_text().set_fontsize("x-small")
    bar.outline.set_linewidth(0.6)
    return bar


def inches_across(ax: Any) -> float:
    """The room for a line of text on the axes; tiny ones still get a few words."""
    return max(1.4, ax.bbox.width / ax.figure.dpi)


def wrap(text: str, inches: float, size: str = "x-small", most_lines: int | None = None) -> str:
    """Break `text` into lines of so many `inches`, as measured in the user's font."""
    from matplotlib.font_manager import FontProperties
    from matplotlib.textpath import TextToPath

    font, measure = FontProperties(size=size), TextToPath().get_text_width_height_descent

    def fits(line: str) -> bool:
        return _HINTING * measure(line, font, ismath=False)[0] <= 72 * inches

    lines: list[str] = []
    for word in re.findall(r"[^ \t\n\r]+", text):  # a no-break space stays within its word
        if lines and fits(joined := f"{lines[-1]} {word}"):
            lines[-1] = joined
            continue
        while len(word) > 1 and not fits(word):
            cut = next(n for n in range(1, len(word)) if not fits(word[: n + 1]))
            lines.append(word[:cut])
            word = word[cut:]
        lines.append(word)
    if most_lines and len(lines) > most_lines:
        *lines, last = lines[:most_lines]
        while " " in last and not fits(f"{last} …"):
            last = last.rpartition(" ")[0]
        lines.append(f"{last} …")
    return "\n".join(lines)


def color(place: int) -> str:
    """The colour of the line or zone in this place of a list."""
    return _COLORS[place % len(_COLORS)]


def ink(backgrounds: np.ndarray) -> list[str]:
    """Black or white, whichever shows on each of the RGBA `backgrounds`, (n, 4)."""
    return np.where(backgrounds[:, :3] @ [0.3, 0.59, 0.11] > 0.45, "black", "white").tolist()


def units_text(units: str) -> str:
    """Raise the powers of CF units, as in "mm decade⁻¹"; "1" is no unit."""
    powers = re.compile(r"(?<=[A-Za-z])-?\d(?=\s|$)")
    units = re.sub(r"\bdegC\b", "°C", units)
    return "" if units == "1" else powers.sub(lambda m: m[0].translate(_SUPERSCRIPTS), units)


def refuse_members(sizes: Mapping[Any, int], name: str, example: str = "") -> None:
    """Refuse extra dimensions with these `sizes`, unless they hold one member in all."""
    if several := {dim: size for dim, size in sizes.items() if size > 1}:
        selection = ", ".join(f"{dim}=..." for dim in several)
        raise ValueError(
            f"A figure shows one member, but there are the extra dimensions {several}. "
            f"Choose one first, as in {name}.sel({selection}){example}."
        )


def _borrowed(count: int, ax: Any) -> Panels:
    from matplotlib.axes import Axes

    axes = list(np.ravel(ax))
    if not all(isinstance(each, Axes) for each in axes):
        raise TypeError(f"ax must be matplotlib Axes, or a list or array of them, not {ax!r}.")
    if len(axes) != count:
        raise ValueError(
            f"This figure has {count} panel(s), but ax holds {len(axes)} axes. Give one for each "
            "panel; where each index has a panel, indexes= picks some."
        )
    return Panels(axes[0].figure.figure, axes, ours=False)  # past any SubFigure


def _origin(origins: Sequence[Mapping[Any, Any]]) -> str:
    credits = dict.fromkeys(str(attrs["credit"]) for attrs in origins if attrs.get("credit"))
    synthetic = any("synthetic" in attrs for attrs in origins)
    sources = [*["synthetic, not observations"] * synthetic, *credits]
    return f"Data: {'; '.join(sources)}" if sources else ""


def _write_below(axes: list[Any], text: str, style: dict[str, Any]) -> None:
    """Hang a note under the user's axes, and shorten them if it would fall off the figure."""
    boxes = [ax.get_position(original=True) for ax in axes]
    first = min(range(len(axes)), key=lambda i: (boxes[i].y0, boxes[i].x0))
    ax, figure = axes[first], axes[first].figure
    where = {"xycoords": partial(_with_x_labels, ax), "textcoords": "offset points"}
    note = ax.annotate(text, (0, 0), (0, -4), va="top", annotation_clip=False, **where, **style)
    if figure.get_constrained_layout():
        return
    lost = 0.01 - (note.get_window_extent().y0 - figure.bbox.y0) / figure.bbox.height
    for each, box in zip(axes, boxes, strict=True):
        if 0 < lost < box.height / 2 and box.y0 == boxes[first].y0:
            each.set_position((box.x0, box.y0 + lost, box.width, box.height - lost))
            each.set_in_layout(True)  # set_position turns this off


def _with_x_labels(ax: Any, renderer: Any) -> Any:
    """The box of the axes, stretched down over their tick labels and x label."""
    box, below = ax.bbox.frozen(), ax.xaxis.get_tightbbox(renderer)
    if below is not None:
        box.y0 = min(box.y0, below.y0)
    return box
