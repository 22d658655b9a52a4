"""Flagged series and zones, beside what their neighbours or their curves expect."""

import re
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from xr_mstp.plot import canvas

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Panel(NamedTuple):
    """One series, or one index's median over a zone."""

    title: str
    findings: list[str]
    units: str | None  # None for a zone
    years: np.ndarray
    observed: np.ndarray
    expected: np.ndarray
    marked: list[float]  # years


def draw(panels: Sequence[Panel], origin: Mapping[str, str], ax: Any) -> "Figure":
    """Draw each panel, with its findings above the data."""
    width = canvas.PAGE_WIDTH / (2 if len(panels) > 1 else 1.5)
    sheet = canvas.panels(len(panels), ax, 2, (width, 2.2 if len(panels) > 2 else 2.6), margin=0.7)
    entries: dict[str, Any] = {}
    for each, panel in zip(sheet.axes, panels, strict=True):
        entries |= _draw_one(each, panel)
    sheet.titles(panel.title for panel in panels)
    sheet.legend(entries)
    zones = any(panel.units is None for panel in panels)
    sheet.finish([origin], "A zone is shown as the median of its standardised series." * zones)
    sheet.arrange()  # the findings need the panels' final size
    for each, panel in zip(sheet.axes, panels, strict=True):
        text = "; ".join(panel.findings) or "Nothing was flagged"
        text = re.sub("^the ", "The ", text)  # the name of an index keeps its case
        canvas.write_above(each, [(f"{text}.", "0.25")], "finding")
    return sheet.figure


def _draw_one(ax: Any, panel: Panel) -> dict[str, Any]:
    """Draw one panel, and return the legend's entries."""
    years, of_zone = panel.years, panel.units is None
    entries = {}
    (entries["Data"],) = ax.plot(
        years, panel.observed, "o", color="0.25", markersize=2.2, zorder=3, gid="observed"
    )
    (entries["Fitted curve" if of_zone else "Neighbours"],) = ax.plot(
        years, panel.expected, color=canvas.color(0 if of_zone else 5), lw=0.9, gid="expected"
    )
    for year in panel.marked:
        entries["Flagged year"] = ax.axvline(year, ymax=0.78, color="0.5", lw=0.7, ls="--")
    canvas.label(ax, "Year", "SDs" if panel.units is None else canvas.units_text(panel.units))
    ax.locator_params(axis="x", integer=True, steps=[1, 2, 5, 10])
    return entries
