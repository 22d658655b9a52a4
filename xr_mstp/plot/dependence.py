"""Chi between indexes as a matrix, and chi against distance."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from xr_mstp import labelling
from xr_mstp.arguments import pick
from xr_mstp.plot import canvas
from xr_mstp.typing import Axes

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_INTERVAL = (0.025, 0.975)
_MARKERS = "osD^v<>"
_MOST_NUMBERED = 12  # indexes; beyond that the numbers do not fit into the squares


def chi_cross(chi: xr.DataArray, *, zone: str | None = None, ax: Axes = None) -> "Figure":
    """Draw chi between the indexes as a matrix, or one for each period.

    Parameters
    ----------
    chi : DataArray
        Over (index, other_index, …), as from ``ds.mstp.empirical_chi_cross()``. It is averaged
        over its cells or zones.
    zone : str, optional
        Show this zone alone; `chi` must be by zone.
    ax : Axes or sequence of Axes, optional
        One for each period; by default a new figure is made.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> figure = xr_mstp.plot.chi_cross(ds.mstp.empirical_chi_cross("zone", period=10))
    """
    mean, over = average(chi, "other_index", zone)
    rows, columns = ([str(name) for name in mean[dim].values] for dim in mean.dims[-2:])
    matrices = _by_period(mean)
    across = min(len(matrices), 2)
    side = float(np.clip(1.4 + 0.33 * len(rows), 3.2, (canvas.PAGE_WIDTH - 0.6) / across))
    sheet = canvas.panels(len(matrices), ax, across, (side + 0.6 / across, side))
    for each, matrix in zip(sheet.axes, matrices.values(), strict=True):
        image = each.imshow(matrix.values, cmap="Blues", vmin=0, vmax=1, origin="upper")
        slanted = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"}
        each.set_xticks(range(len(columns)), columns, **slanted, **canvas.PLAIN)
        each.set_yticks(range(len(rows)), rows, **canvas.PLAIN)
        if max(matrix.shape) <= _MOST_NUMBERED / across:
            _write_numbers(image, matrix.values)
    extend = "min" if (mean < 0).any() else "neither"
    canvas.colorbar(image, sheet.axes, _symbol(mean), pad=0.03, extend=extend)
    if len(matrices) > 1:
        sheet.titles(matrices)
    return sheet.finish([chi.attrs], _caption(chi, over))


def chi_spatial(chi: xr.DataArray, *, zone: str | None = None, ax: Axes = None) -> "Figure":
    """Draw chi against distance, with a line for each index and a panel for each period.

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

    Examples
    --------
    >>> counted = ds.mstp.empirical_chi_spatial(by="zone", period=10)
    >>> figure = xr_mstp.plot.chi_spatial(counted)
    """
    mean, over = average(chi, "distance", zone)
    curves, lines = _by_period(mean), {}
    sheet = canvas.panels(len(curves), ax, 2, (5.0, 3.0) if len(curves) == 1 else (3.5, 2.4))
    for each, rows in zip(sheet.axes, curves.values(), strict=True):
        for place, row in enumerate(rows):
            style = {"color": canvas.color(place), "marker": _MARKERS[place % len(_MARKERS)]}
            lines[str(row["index"].item())] = _line(each, row, markersize=3, **style)
        _frame(each, mean)
    sheet.legend(lines, beside=True)
    if len(curves) > 1:
        sheet.titles(curves)
    return sheet.finish([chi.attrs], _caption(chi, over))


def beside_model(
    chi: Callable[..., xr.DataArray],
    empirical: xr.DataArray | None,
    zone: str | None,
    ax: Any,
) -> "Figure":
    """Draw the fit's chi against distance, in a panel for each index.

    `chi` gives it by zone, and takes `quantile`. Any `empirical` estimates have the same periods.
    """
    model, band = chi(), None
    curves, over = average(model, "distance", zone)
    if zone is not None or model.sizes["zone"] == 1:  # a mean of intervals is no interval
        ends = chi(quantile=_INTERVAL)
        band = xr.concat(
            [average(ends.isel(quantile=k), "distance", zone)[0] for k in (0, 1)], "quantile"
        )
    names, notes = list(curves["index"].values), [_caption(model, over)]
    sheet = canvas.panels(len(names), ax, 4, (canvas.PAGE_WIDTH / 4, 1.8), margin=0.8)
    entries, lines = {}, _by_period(curves)
    for place, (label, rows) in enumerate(lines.items()):
        style = {"color": canvas.color(place), "marker": "_" if rows[0].size == 1 else ""}
        for each, row in zip(sheet.axes, rows, strict=True):
            entries[label if len(lines) > 1 else "Model"] = _line(each, row, **style)
            if band is not None:
                ends = _by_period(band)[label].sel(index=row["index"]).sortby("distance")
                shade = {"color": style["color"], "alpha": 0.2, "linewidth": 0}
                each.fill_between(ends["distance"].values, *ends.values, **shade)
    if band is not None:
        notes.append("Bands are 95% intervals.")
    if empirical is not None:
        points, over = average(empirical, "distance", zone)
        for place, rows in enumerate(_by_period(points).values()):
            style = {"color": canvas.color(place if len(lines) > 1 else 1), "linestyle": ""}
            for each, name in zip(sheet.axes, names, strict=True):
                dots = _line(each, rows.sel(index=name), marker="o", markersize=3, **style)
                entries.setdefault("Counted" if "period" in points.dims else "F-madogram", dots)
        notes += [_caption(empirical, over), empirical.attrs.get("comment", "")]
    if len(entries) > 1:
        sheet.legend(entries)
    for each in sheet.axes:
        _frame(each, curves if empirical is None else points.sel(index=names))
        if sheet.ours and not each.get_subplotspec().is_first_col():
            each.set_ylabel("")
    sheet.titles(names)
    return sheet.finish([model.attrs, {} if empirical is None else empirical.attrs], *notes)


def at_periods(empirical: xr.DataArray, period: ArrayLike | None) -> xr.DataArray:
    """The estimates for the periods asked for; by default, for all that they have."""
    if period is None:
        return empirical
    periods = labelling.period_coordinate(period).values
    if "period" not in empirical.dims or not np.isin(periods, empirical["period"]).all():
        raise ValueError(
            "The estimates are not for the periods asked for. Compute them with "
            f"ds.mstp.empirical_chi_spatial(period={periods.tolist()})."
        )
    return empirical.sel(period=periods)


def with_periods(chi: xr.DataArray) -> xr.DataArray:
    """Make a period that was picked with `sel` a dimension again."""
    picked = "period" in chi.coords and "period" not in chi.dims
    return chi.expand_dims("period") if picked else chi


def average(chi: xr.DataArray, dim: str, zone: str | None) -> tuple[xr.DataArray, str]:
    """Reduce chi to ([period,] index, `dim`), and say over what."""
    if not isinstance(chi, xr.DataArray) or not {"index", dim} <= set(chi.dims):
        source = "empirical_chi_spatial" if dim == "distance" else "empirical_chi_cross"
        raise ValueError(
            f"Expected a DataArray with the dimensions 'index' and {dim!r}, as from "
            f"ds.mstp.{source}(). To pick one index, keep its dimension: .sel(index=[name])."
        )
    if chi.sizes.get("quantile", 1) > 1:
        raise ValueError("A figure shows one quantile of chi. Pick it with .sel(quantile=…).")
    chi = with_periods(chi)
    # In every result, the input's extra dimensions come first.
    extra = chi.dims[: min(chi.dims.index("index"), chi.dims.index(dim))]
    canvas.refuse_members({d: chi.sizes[d] for d in extra if d not in ("zone", "period")}, "chi")
    if zone is not None:
        if "zone" not in chi.dims:
            raise ValueError("zone= needs chi by zone. Compute it with by='zone'.")
        chi = chi.sel(zone=pick([zone], list(chi["zone"].values), "zone"))
    others = [d for d in chi.dims if d not in ("period", "index", dim)]
    over = "averaged over cells" if set(others) - set(extra) else ""
    if "zone" in chi.coords:
        zones = np.ravel(chi["zone"])
        over = f"in zone {zones[0]}" if zones.size == 1 else f"averaged over {zones.size} zones"
    chi = chi.compute()
    if dim == "distance" and len(set(chi.count(others).values.flat) - {0}) > 1:
        over += " (at each distance, those that have pairs)"
    mean = chi.mean(others).transpose(..., "index", dim)
    if mean.isnull().all():
        raise ValueError("Chi is NaN throughout. Choose a zone with data, or shorter distances.")
    return mean, over


def _by_period(chi: xr.DataArray) -> dict[str, xr.DataArray]:
    """Each period's chi under its name; chi without periods is one entry."""
    if "period" not in chi.dims:
        return {"": chi}
    return {f"{each:g} years": chi.isel(period=k) for k, each in enumerate(chi["period"].values)}


def _symbol(chi: xr.DataArray) -> str:
    return f"χ at {chi['period'].item():g} years" if chi.sizes.get("period") == 1 else "χ"


def _write_numbers(image: Any, values: np.ndarray) -> None:
    known = np.isfinite(values)
    inks = canvas.ink(image.to_rgba(values[known]))
    for (i, j), ink in zip(np.argwhere(known), inks, strict=True):
        number = f"{values[i, j]:z.2f}".replace("-", "−")
        image.axes.text(j, i, number, color=ink, ha="center", va="center", fontsize="x-small")


def _caption(chi: xr.DataArray, over: str) -> str:
    name = str(chi.attrs.get("long_name", "chi"))
    if "quantile" in chi.coords:
        name = name.replace("quantile", f"{chi['quantile'].item():g} quantile", 1)
    return f"{name[:1].upper()}{name[1:]}, {over}".strip(", ").replace("chi", "χ", 1) + "."


def _line(ax: Any, row: xr.DataArray, **style: Any) -> Any:
    row = row.dropna("distance").sortby("distance")
    return ax.plot(row["distance"].values, row.values, linewidth=1.1, clip_on=False, **style)[0]


def _frame(ax: Any, chi: xr.DataArray) -> None:
    """Show 0 to 1, and below if an estimate is negative."""
    units = chi["distance"].attrs.get("units")
    ax.locator_params(axis="x", nbins=4)
    canvas.label(ax, f"Distance ({units})" if units else "Distance", _symbol(chi))
    ax.set_xlim(left=0)
    ax.set_ylim(min(0, float(chi.min()) - 0.02), 1)
