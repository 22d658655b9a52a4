"""The year in which each cell enters the model, where most of a network opens late.

Cells are kriged in the order in which they open. A cell that is not yet open then guides no open
one, so leaving its contrast out of those years integrates its values out exactly. Drawing them as
gaps instead would take most of a sweep, and hold every parameter near its last value.

The zone-wide mean must be known in all years. So it is that of a core of cells, which are spread
evenly and count as open from the start.
"""

import numpy as np

from xr_mstp.sampler.geometry import max_min_order

_CORE = 96  # cells of each index
_ERA_YEARS = 5  # cells that open within so many years enter together
_LEAST_SAVING = 0.15  # of all values; for less, the mean of all cells is worth their gaps


def opening_years(points: np.ndarray, known: np.ndarray) -> np.ndarray:
    """The first (n,) of the T years that count for each cell, given what is `known` (T, n, P)."""
    present, first = known.sum(axis=0) > 0, known.any(axis=2).argmax(axis=0)
    opens = first // _ERA_YEARS * _ERA_YEARS
    if opens @ present.sum(axis=1) >= (least := _LEAST_SAVING * len(known) * present.sum()):
        order = max_min_order(points)
        core = present[order] & (present[order].cumsum(axis=0) <= _CORE)
        opens[order[core.any(axis=1)]] = 0
    return opens * (opens @ present.sum(axis=1) >= least)
