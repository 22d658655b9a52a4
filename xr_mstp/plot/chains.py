"""Trace plots of one zone's chains."""

import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from xr_mstp.model.settings import Model
from xr_mstp.plot import canvas
from xr_mstp.plot.wording import Wording

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def traces(posterior: xr.Dataset, index: str, model: Model, words: Wording, ax: Any) -> "Figure":
    """Draw the trend of `index` and the parameters that `model` samples, chain by chain."""
    posterior = posterior.sel(index=index)
    trend = posterior["trend"].mean("cell")
    units = words.rate(posterior["units"].item(), index)
    shown = {f"Trend of {index}{words.against}, mean of cells": (trend, units)}
    plain = bool(np.isinf(posterior["df"]).all())  # as it is for an index near zero
    if model.skewed and not plain:
        shown[f"Skewness λ of {index}"] = posterior["skewness"], ""
    if not plain:
        shown["Degrees of freedom a"] = posterior["df"], ""
    shown["Range ρ"] = posterior["range"], posterior["range"].attrs["units"]
    shown["Smoothness ν"] = posterior["smoothness"], ""
    shown["Spatial fraction γ"] = posterior["spatial_fraction"], ""

    sheet = canvas.panels(len(shown), ax, 2, (canvas.PAGE_WIDTH / 2, 1.55), margin=0.6)
    lines = {}
    for each, (draws, units) in zip(sheet.axes, shown.values(), strict=True):
        for chain, values in enumerate(draws.transpose("chain", "draw").values):
            style = {"color": canvas.color(chain), "linewidth": 0.5, "alpha": 0.8}
            (lines[f"Chain {chain}"],) = each.plot(values, **style)
        each.margins(x=0)
        each.ticklabel_format(axis="y", useOffset=False)  # γ can lie within 1e-4 of 1
        canvas.label(each, "Kept draw", textwrap.fill(units, 20))
    sheet.titles(shown)
    sheet.legend(lines)
    apart = "" if model.joint else f" The parameters are those of {index}."
    return sheet.finish([posterior.attrs], f"Zone {posterior.attrs['zone']}, after warm-up.{apart}")
