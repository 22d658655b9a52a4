"""Maps of return levels, of how rare one year was, and of what another climate would change."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from xr_mstp.plot import canvas, maps, scales
from xr_mstp.plot.geometry import Places
from xr_mstp.plot.wording import Wording, percentage

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PERIODS = scales.Rising(np.array([1.0, 2, 5, 10, 20, 50, 100, 200, 500]), "max")
# What can be mapped of an event, and its value where the two climates are alike.
NO_CHANGE = {"probability_ratio": 1, "change": 0, "percent_change": 0}

Values = Mapping[str, np.ndarray]  # of the mapped places, by index


def levels(
    places: Places, found: xr.Dataset, values: Values, words: Wording, cmap: Any, ax: Any
) -> "Figure":
    """Map the `values` of one period's `Fit.return_level`."""
    shown = [
        maps.Field(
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
    sheet, _ = maps.fields(places, shown, None, ax)
    what = f"The {found['period'].item():g}-year return level {when}."
    if places.gauges is not None:
        what += " Crosses: gauges. Away from them, the level is raised by its uncertainty."
    return _finish(sheet, places, found, values, what)


def return_periods(
    places: Places, found: xr.Dataset, values: Values, words: Wording, cmap: Any, ax: Any
) -> "Figure":
    """Map the `values` of an event's return period. An infinite one is in the highest class."""
    cmap, label = "YlOrRd" if cmap is None else cmap, "Return period (years)"
    shown = [
        maps.Field(words.title(name), each.clip(max=2 * _PERIODS.edges[-1]), None, label, cmap)
        for name, each in values.items()
    ]
    sheet, _ = maps.fields(places, shown, None, ax, _PERIODS)
    what = f"Return period of the values of {found.attrs['year']}, in that year's climate."
    return _finish(sheet, places, found, values, what)


def event(
    places: Places,
    found: xr.Dataset,
    show: str,
    values: Values,
    marks: tuple[Values, float] | None,
    words: Wording,
    cmap: Any,
    ax: Any,
) -> "Figure":
    """Map the `values` of one variable of `Fit.event`.

    The `marks` are the places whose interval excludes no change, and that interval's probability.
    """
    is_ratio = show == "probability_ratio"

    def field(name: str, each: np.ndarray) -> maps.Field:
        if is_ratio:
            each, label, palette = scales.Ratios.drawable(each), "Probability ratio", "PuOr_r"
        else:
            units = canvas.units_text(words.about(name)[2]) if show == "change" else "%"
            label, palette = (
                f"Change ({units})" if units else "Change",
                scales.palette(*words.about(name)),
            )
        marked = marks[0][name] if marks else None
        return maps.Field(words.title(name), each, marked, label, palette if cmap is None else cmap)

    common = scales.ratios(np.concatenate([*values.values()])) if is_ratio else None
    sheet, mark = maps.fields(places, [field(*each) for each in values.items()], None, ax, common)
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
    return _finish(sheet, places, found, values, f"{what} An association, and no proof of cause.")


def _finish(
    sheet: canvas.Panels, places: Places, found: xr.Dataset, values: Values, what: str
) -> "Figure":
    low = [name for name in values if f", {name}: lower" in f", {found.attrs['tail']}"]
    empty = [name for name, each in values.items() if np.isnan(each).all()]
    return sheet.finish(
        [found.attrs],
        what,
        f"Lower tail of {', '.join(low)}." * bool(low),
        "Grey: land, no estimate.",
        f"No values for {', '.join(empty)}." * bool(empty),
        maps.doubts(places),
    )
