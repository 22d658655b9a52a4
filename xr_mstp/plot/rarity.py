"""Maps of return levels, and of how rare one year was."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from xr_mstp.plot import canvas, maps, scales
from xr_mstp.plot.geometry import Places
from xr_mstp.plot.wording import Wording

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PERIODS = scales.Rising(np.array([1.0, 2, 5, 10, 20, 50, 100, 200, 500]), "max")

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
        when = f"at {words.covariate.name} of {found['at'].item():g} {units}".strip()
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
