"""Uniform QQ plots of the marginal fits."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from xr_mstp.arguments import pick
from xr_mstp.plot import canvas
from xr_mstp.typing import Axes

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LEVELS = np.linspace(0.0025, 0.9975, 200)
_TITLES = {"normal": "Normal", "t": "Student's t", "skew-t": "Skew-t", "gev": "GEV"}


def qq(
    fits: xr.Dataset, indexes: str | Sequence[str] | None = None, *, ax: Axes = None
) -> "Figure":
    """Draw the quantiles of the fitted probabilities against uniform ones.

    Each distribution has a panel and each index a line, pooled over cells and years. A
    distribution that suits the data follows the diagonal.

    Parameters
    ----------
    fits : Dataset
        From ``ds.mstp.marginal_fits()``.
    indexes : str or sequence of str, optional
        By default all.
    ax : Axes or sequence of Axes, optional
        One for each distribution; by default a new figure is made.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> figure = xr_mstp.plot.qq(ds.mstp.marginal_fits(indexes="R99p", zones="W"))
    """
    probability = fits.get("probability") if isinstance(fits, xr.Dataset) else None
    if probability is None or not {"distribution", "index"} <= set(probability.dims):
        raise ValueError(
            "Expected the Dataset from ds.mstp.marginal_fits(), with its dimensions 'distribution' "
            "and 'index'. To pick one of either, keep the dimension: .sel(distribution=['gev'])."
        )
    extra = probability.dims[: probability.dims.index("distribution")]
    canvas.refuse_members({dim: probability.sizes[dim] for dim in extra}, "fits")
    known, distributions = (list(probability[dim].values) for dim in ("index", "distribution"))
    names = known if indexes is None else pick(indexes, known, "index")

    sheet = canvas.panels(len(distributions), ax, 2, (3.2, 2.7), margin=0.4)
    lines = {}
    for each, distribution in zip(sheet.axes, distributions, strict=True):
        each.plot([0, 1], [0, 1], color="0.5", linewidth=0.6, linestyle="--", zorder=3)
        for number, name in enumerate(names):
            quantiles = _quantiles(probability.sel(distribution=distribution, index=name).values)
            (lines[name],) = each.plot(_LEVELS, quantiles, color=canvas.color(number), lw=0.9)
        each.set(xlim=(0, 1), ylim=(0, 1), aspect=1)
        canvas.label(each, "Uniform quantile", "Fitted quantile")
    sheet.titles(_TITLES.get(name, name) for name in distributions)
    sheet.legend(lines, beside=True)
    return sheet.finish([fits.attrs], "Fitted probabilities of the data, over all cells and years.")


def _quantiles(values: np.ndarray) -> np.ndarray:
    values = values[np.isfinite(values)]
    return np.quantile(values, _LEVELS) if values.size else np.full(_LEVELS.size, np.nan)
