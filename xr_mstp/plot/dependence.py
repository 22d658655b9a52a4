"""Chi between indexes as a matrix, and chi against distance."""

from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from xr_mstp.arguments import pick
from xr_mstp.plot import canvas
from xr_mstp.typing import Axes

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MARKERS = "osD^v<>"
_MOST_NUMBERED = 12  # indexes; beyond that the numbers do not fit into the squares


def chi_cross(chi: xr.DataArray, *, zone: str | None = None, ax: Axes = None) -> "Figure":
    """Draw chi between the indexes as a matrix.

    Parameters
    ----------
    chi : DataArray
        Over (index, other_index, …), as from ``ds.mstp.empirical_chi_cross()``. It is averaged
        over its cells or zones.
    zone : str, optional
        Show this zone alone; `chi` must be by zone.
    ax : Axes, optional
        Where to draw; by default in a new figure.

    Returns
    -------
    matplotlib.figure.Figure
    """
    mean, over = average(chi, "other_index", zone)
    rows, columns = ([str(name) for name in mean[dim].values] for dim in mean.dims)
    side = float(np.clip(1.4 + 0.33 * len(rows), 3.2, canvas.PAGE_WIDTH - 0.6))
    sheet = canvas.panels(1, ax, 1, (side + 0.6, side))
    (ax,) = sheet.axes
    image = ax.imshow(mean.values, cmap="Blues", vmin=0, vmax=1, origin="upper")
    slanted = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"}
    ax.set_xticks(range(len(columns)), columns, **slanted, **canvas.PLAIN)
    ax.set_yticks(range(len(rows)), rows, **canvas.PLAIN)
    if max(mean.shape) <= _MOST_NUMBERED:
        known = np.isfinite(mean.values)
        inks = canvas.ink(image.to_rgba(mean.values[known]))
        for (i, j), ink in zip(np.argwhere(known), inks, strict=True):
            number = f"{mean.values[i, j]:z.2f}".replace("-", "−")
            ax.text(j, i, number, color=ink, ha="center", va="center", fontsize="x-small")
    canvas.colorbar(image, ax, "χ", pad=0.03, extend="min" if (mean < 0).any() else "neither")
    return sheet.finish([chi.attrs], _caption(chi, over))


def chi_spatial(chi: xr.DataArray, *, zone: str | None = None, ax: Axes = None) -> "Figure":
    """Draw chi against distance, with a line for each index.

    Parameters
    ----------
    chi : DataArray
        Over (index, distance, …), as from ``ds.mstp.empirical_chi_spatial()``. At each distance it
        is averaged over the cells or zones that have a value.
    zone, ax
        As for `chi_cross`.

    Returns
    -------
    matplotlib.figure.Figure
    """
    mean, over = average(chi, "distance", zone)
    sheet = canvas.panels(1, ax, 1, (5.0, 3.0))
    lines = {}
    for place, row in enumerate(mean):
        style = {"color": canvas.color(place), "marker": _MARKERS[place % len(_MARKERS)]}
        lines[str(row["index"].item())] = _line(sheet.axes[0], row, markersize=3, **style)
    _frame(sheet.axes[0], mean)
    sheet.legend(lines, beside=True)
    return sheet.finish([chi.attrs], _caption(chi, over))


def beside_model(
    model: xr.DataArray, empirical: xr.DataArray | None, zone: str | None, ax: Any
) -> "Figure":
    """Draw the model's chi against distance, and any estimates, in a panel for each index."""
    curves, over = average(model, "distance", zone)
    names, notes = list(curves["index"].values), [_caption(model, over)]
    sheet = canvas.panels(len(names), ax, 4, (canvas.PAGE_WIDTH / 4, 1.8), margin=0.8)
    entries = {}
    for each, row in zip(sheet.axes, curves, strict=True):
        marker = "_" if row.size == 1 else ""
        entries["Model"] = _line(each, row, color=canvas.color(0), marker=marker)
    if empirical is not None:
        points, over = average(empirical, "distance", zone)
        style = {"color": canvas.color(1), "marker": "o", "markersize": 3, "linestyle": ""}
        for each, name in zip(sheet.axes, names, strict=True):
            entries["F-madogram"] = _line(each, points.sel(index=name), **style)
        notes += [_caption(empirical, over), empirical.attrs.get("comment", "")]
        sheet.legend(entries)
    for each in sheet.axes:
        _frame(each, curves if empirical is None else points.sel(index=names))
        if sheet.ours and not each.get_subplotspec().is_first_col():
            each.set_ylabel("")
    sheet.titles(names)
    return sheet.finish([model.attrs, {} if empirical is None else empirical.attrs], *notes)


def average(chi: xr.DataArray, dim: str, zone: str | None) -> tuple[xr.DataArray, str]:
    """Reduce chi to (index, `dim`), and say over what."""
    if not isinstance(chi, xr.DataArray) or not {"index", dim} <= set(chi.dims):
        source = "empirical_chi_spatial" if dim == "distance" else "empirical_chi_cross"
        raise ValueError(
            f"Expected a DataArray with the dimensions 'index' and {dim!r}, as from "
            f"ds.mstp.{source}(). To pick one index, keep its dimension: .sel(index=[name])."
        )
    # In every result, the input's extra dimensions come first.
    extra = chi.dims[: min(chi.dims.index("index"), chi.dims.index(dim))]
    canvas.refuse_members({d: chi.sizes[d] for d in extra if d != "zone"}, "chi")
    if zone is not None:
        if "zone" not in chi.dims:
            raise ValueError("zone= needs chi by zone. Compute it with by='zone'.")
        chi = chi.sel(zone=pick([zone], list(chi["zone"].values), "zone"))
    others = [d for d in chi.dims if d not in ("index", dim)]
    over = "averaged over cells" if set(others) - set(extra) else ""
    if "zone" in chi.coords:
        zones = np.ravel(chi["zone"])
        over = f"in zone {zones[0]}" if zones.size == 1 else f"averaged over {zones.size} zones"
    chi = chi.compute()
    if dim == "distance" and len(set(chi.count(others).values.flat) - {0}) > 1:
        over += " (at each distance, those that have pairs)"
    mean = chi.mean(others).transpose("index", dim)
    if mean.isnull().all():
        raise ValueError("Chi is NaN throughout. Choose a zone with data, or shorter distances.")
    return mean, over


def _caption(chi: xr.DataArray, over: str) -> str:
    name = str(chi.attrs.get("long_name", "chi"))
    return f"{name[:1].upper()}{name[1:]}, {over}".strip(", ").replace("chi", "χ", 1) + "."


def _line(ax: Any, row: xr.DataArray, **style: Any) -> Any:
    row = row.dropna("distance").sortby("distance")
    return ax.plot(row["distance"].values, row.values, linewidth=1.1, clip_on=False, **style)[0]


def _frame(ax: Any, chi: xr.DataArray) -> None:
    """Show 0 to 1, and below if an estimate is negative."""
    units = chi["distance"].attrs.get("units")
    ax.locator_params(axis="x", nbins=4)
    canvas.label(ax, f"Distance ({units})" if units else "Distance", "χ")
    ax.set_xlim(left=0)
    ax.set_ylim(min(0, float(chi.min()) - 0.02), 1)
