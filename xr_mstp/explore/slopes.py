"""Sen's slope and the Mann-Kendall test, for many series in a plain array."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr, ndtri

STATISTICS = ("trend", "trend_lower", "trend_upper", "z", "p_value")
MIN_YEARS = 3
_PAIRS_PER_BLOCK = 2**17


def sen_slopes(values: np.ndarray, years: ArrayLike) -> np.ndarray:
    """Estimate each series' slope (Sen 1968) and test it for a monotonic trend.

    Parameters
    ----------
    values : ndarray, shape (..., T)
        NaN marks a gap.
    years : array_like, shape (T,)
        Distinct year labels, in any order.

    Returns
    -------
    ndarray, shape (..., 5)
        The `STATISTICS`: the median of the slopes between all pairs of years and its 95% interval,
        per decade; the Mann-Kendall z, corrected for ties and continuity; its two-sided p-value.
        They are NaN for a series of under three years.
    """
    decades = np.asarray(years, dtype=float) / 10
    order = np.argsort(decades)
    series = values.reshape(-1, len(decades))
    result = np.full((len(series), len(STATISTICS)), np.nan)
    rows = np.flatnonzero(np.sum(~np.isnan(series), axis=1) >= MIN_YEARS)

    early, late = np.triu_indices(len(decades), 1)
    spans = decades[order][late] - decades[order][early]
    size = max(1, _PAIRS_PER_BLOCK // max(len(spans), 1))
    for start in range(0, len(rows), size):
        block = series[rows[start : start + size]][:, order].astype(float)
        slopes = (block.take(late, axis=1) - block.take(early, axis=1)) / spans
        result[rows[start : start + size]] = _statistics(block, slopes)
    return result.reshape(*values.shape[:-1], len(STATISTICS))


def _statistics(series: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    count = np.sum(~np.isnan(series), axis=1)
    pairs = count * (count - 1) // 2
    score = np.sum(slopes > 0, axis=1) - np.sum(slopes < 0, axis=1)
    sd = np.sqrt((count * (count - 1) * (2 * count + 5) - _tie_correction(series)) / 18)
    z = (score - np.sign(score)) / np.where(sd > 0, sd, 1)

    reach = ndtri(0.975) * sd
    lower, upper = np.rint((pairs - reach) / 2) - 1, np.rint((pairs + reach) / 2)
    ranks = np.clip([(pairs - 1) // 2, pairs // 2, lower, upper], 0, pairs - 1).astype(int)
    slopes.sort(axis=1)  # Pairs with a gap go last, beyond every rank.
    below, above, lower, upper = np.take_along_axis(slopes, ranks.T, axis=1).T
    return np.column_stack([(below + above) / 2, lower, upper, z, 2 * ndtr(-np.abs(z))])


def _tie_correction(series: np.ndarray) -> np.ndarray:
    """Σ t (t − 1) (2t + 5) over groups of t equal values.

    The member of a group that has k equals before it adds 6 k (k + 2).
    """
    ordered, position = np.sort(series, axis=1), np.arange(series.shape[1])
    begins = np.diff(ordered, axis=1, prepend=np.nan) != 0
    before = position - np.maximum.accumulate(begins * position, axis=1)
    return np.sum(6 * before * (before + 2), axis=1)
