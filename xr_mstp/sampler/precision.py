"""The Monte Carlo error of a zone's trends, from the means of batches of draws."""

from typing import NamedTuple

import numpy as np

from xr_mstp.model.settings import Preset
from xr_mstp.model.spans import by_span
from xr_mstp.model.zone import Zone
from xr_mstp.stats.lines import known_mean

BATCHES = 4  # in each chain


class Errors(NamedTuple):
    """Monte Carlo errors in posterior SDs. All but `worst` are root mean squares over series."""

    trend: float  # over the whole record
    worst: float  # of a single series' trend
    sd: float  # of the trends' SDs
    thirds: float  # of the trends over the first and the last third, which show the bends


LIMITS = Errors(trend=0.06, worst=0.25, sd=0.04, thirds=0.15)
MEANINGS = (
    "the trends",
    "the worst trend",
    "the trends' SDs",
    "the trends of thirds of the record",
)


def watched_trends(zone: Zone, preset: Preset) -> np.ndarray:
    """The weights (n, P, L, 3) of each series' trend: whole, and in its first and last third."""

    def of_span(first: int, last: int) -> np.ndarray:
        third = (last - first) // 3
        spans = (first, last), (first, first + third), (last - third, last)
        return np.column_stack([zone.contrast(preset.definition, *span) for span in spans])

    return by_span(zone, preset, of_span)


def monte_carlo_errors(batches: np.ndarray) -> Errors:
    """The errors from each chain's `batches` (chain, BATCHES, 2, n, P, 3), as `Chain` has them.

    Short batches understate the error of a chain that drifts or has stuck, and long ones are few.
    So it is the largest of those from quarters, halves and whole chains. A warm-up that was not
    over shows in the last two.

    Where all series err as one, eight batches give a rough estimate, and a zone would stop when it
    happened to be low. So the trends' mean square error is raised by its own standard error.
    """
    means, squares = batches.reshape(-1, 2, batches[0, 0, 0, ..., 0].size, 3).swapaxes(0, 1)
    mean = means.mean(axis=0)
    variances = squares - 2 * means * mean + mean**2
    variance = variances.mean(axis=0)
    variance = np.where(variance > 0, variance, np.nan)
    scaled = np.stack([means / np.sqrt(variance), variances / variance / 2], axis=1)
    found = []
    for size in (1, 2, BATCHES):
        if (count := len(scaled) // size) > 1:
            joined = scaled.reshape(count, size, *scaled.shape[1:]).mean(axis=1)
            found.append(joined.var(axis=0, ddof=1) / count)
    typical = np.sqrt(np.max([known_mean(each, 1) for each in found], axis=0))
    worst = np.sqrt(np.fmax.reduce(found[0][0, :, 0]))
    squares = known_mean((scaled[:, 0, :, 0] - scaled[:, 0, :, 0].mean(axis=0)) ** 2, 1)
    doubt = np.sqrt(squares.var(ddof=1) / squares.size) / max(squares.mean(), np.finfo(float).tiny)
    return Errors(
        typical[0, 0] * np.sqrt(1 + doubt), worst, typical[1, 0], np.fmax(*typical[0, 1:])
    )
