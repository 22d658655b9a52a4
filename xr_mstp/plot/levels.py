"""One cell's return levels against the return period, with its data."""

from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from xr_mstp.plot import canvas
from xr_mstp.plot.wording import UNCONVERGED, Wording, at_cell, percentage

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PERIODS = 1 + np.geomspace(0.1, 499, 18)
_TICKS = (2, 5, 10, 25, 100, 500)
_DASHES = ("-", "--", "-.", ":")


def return_level(cell: xr.Dataset, words: Wording, interval: float, ax: Any) -> "Figure":
    """Draw a cell's levels in a panel for each index, and a curve for each moment."""
    names, units = list(cell["index"].values), cell["units"].values
    width = canvas.PAGE_WIDTH / (2 if len(names) > 1 else 1.5)
    sheet = canvas.panels(len(names), ax, 2, (width, 2.0 if len(names) > 2 else 2.6), margin=0.7)
    entries: dict[str, tuple[Any, ...]] = {}
    for each, index, unit in zip(sheet.axes, names, units, strict=True):
        for name, moment in _moments(cell.sel(index=index), words).items():
            place = [*entries, name].index(name)  # indexes may end in different years
            entries[name] = _curve(each, moment, place)
        each.set_xscale("log")
        each.set_xticks(_TICKS, map(str, _TICKS))
        each.set_xticks([], minor=True)
        each.set_xlim(1, PERIODS[-1])
        canvas.label(each, "Return period (years)", canvas.units_text(unit))
    sheet.titles(map(words.title, names))
    sheet.legend(entries)
    note = f"{at_cell(cell)} Return levels with {percentage(interval)} bands.".strip()
    note += " Dots: the data, adjusted for the trend."
    return sheet.finish([cell.attrs], note, "" if cell["converged"] else UNCONVERGED)


def _moments(cell: xr.Dataset, words: Wording) -> dict[str, xr.Dataset]:
    """Split by year, or by value of the covariate, under names for the legend."""
    dim = next((name for name in ("at", "year") if name in cell.coords), None)
    if dim is None:
        year = cell["series_year"].item()
        return {} if np.isnan(year) else {f"{year:.0f}": cell}
    cell, name, units = cell if dim in cell.dims else cell.expand_dims(dim), "", ""
    if dim == "at" and words.covariate:
        name, units = words.covariate.name, canvas.units_text(words.covariate.units)
    labels = (f"{name} {value:.4g} {units}".strip() for value in cell[dim].values)
    return {label: cell.isel({dim: place}) for place, label in enumerate(labels)}


def _curve(ax: Any, moment: xr.Dataset, place: int) -> tuple[Any, ...]:
    periods, color = moment["period"].values, canvas.color(place)
    band = ax.fill_between(periods, moment["lower"], moment["upper"], color=color, alpha=0.2, lw=0)
    dashes = _DASHES[place % len(_DASHES)]
    (line,) = ax.plot(periods, moment["level"].values, dashes, color=color, lw=1.2, gid="curve")
    data = moment["ranked"].dropna("rank").values
    # Gringorten's plotting positions suit extremes.
    seen = (data.size + 0.12) / (np.arange(data.size) + 0.56)
    ax.plot(seen, data, "o", color=color, markersize=2.2, zorder=3, gid="observed")
    return band, line
