"""Tests of what the series of a zone have in common. Series are rows (m, T) with NaN for gaps."""

from typing import NamedTuple

import numpy as np
from scipy.special import betainc, fdtrc, ndtr

from xr_mstp.stats.rows import (
    TINY,
    count_of,
    lag_correlation,
    log_unexplained,
    mean_of,
    median_of,
    polynomials,
    ranks,
)

_MOST_DEGREE, _NEAR_END = 12, 10
# Changes in noise whose lag-1 autocorrelation is φ have the autocorrelation −(1 − φ) / 2. It is
# −0.5 for independent years and 0 for a running mean. This is for φ = 0.3, as in temperature.
_PERSISTENT = -0.35
_LARGEST_CHANGE = 4.0  # SDs, so that a step does not pass for smoothness


class Tested(NamedTuple):
    """A measure, and the chance of one as large in noise."""

    size: np.ndarray
    chance: np.ndarray


def odd_years(means: np.ndarray, years: np.ndarray) -> Tested:
    """How far each value (m, T) lies from a smooth curve, and the chance of that in a row.

    Only a row's first, last, highest and lowest values are tested; others have a chance of 1. Each
    is judged by its gap to the most extreme of the rest, against an exponential tail through the
    outer quarter of that side, which allows for skewness. The ends are fewer, so a smaller gap
    counts there, and they are kept out of the curve and the tail, so that neither hides the other.
    """
    known = ~np.isnan(means)
    order = known.cumsum(axis=1)
    ends = known & ((order == 1) | (order == order[:, -1:]))
    inner = np.where(ends, np.nan, means)
    count = np.maximum(count_of(inner), 1)
    fits = polynomials(inner, years, min(max(years.size // 10, 2), _MOST_DEGREE))
    degrees = np.arange(len(fits.shares))[:, None]
    bic = log_unexplained(fits.shares, count) + degrees * np.log(count)
    shapes = fits.shapes * (degrees <= np.maximum(bic.argmin(axis=0), 1))[..., None]
    residuals = means - fits._replace(shapes=shapes).curves()
    # A few wild years bend the curve far off beyond them, so an end must stand out from both.
    for steps in (order - 1, order[:, -1:] - order):
        apart = means - median_of(np.where(steps <= _NEAR_END, inner, np.nan))[:, None]
        least = np.clip(residuals, np.minimum(apart, 0), np.maximum(apart, 0))
        residuals = np.where(ends & (steps == 0), least, residuals)
    scaled = residuals / np.sqrt(1 + ends * np.sum(shapes**2, axis=0))

    chance, outer = np.ones(means.shape), np.maximum(count // 4, 1)[:, None]
    for side in (scaled, -scaled):
        top = -np.sort(np.where(ends, np.nan, -side), axis=1)
        highest = ~ends & (side == top[:, :1])
        for tested, rest, ways in ((ends, top, 2 / (count[:, None] + 1)), (highest, top[:, 1:], 1)):
            excess = rest - np.take_along_axis(rest, outer, 1)
            excess = np.where(np.arange(rest.shape[1]) < outer, excess, 0).sum(1, keepdims=True)
            gap = np.where(tested, side - rest[:, :1], 0)
            beyond = (1 + gap.clip(0) / np.maximum(excess, 1e-9)) ** -outer.astype(float)
            # Four tests share the chance: two sides, at the ends and between them.
            chance = np.fmin(chance, np.where(gap > 0, 4 * ways * beyond, 1))
    return Tested(residuals, chance)


def smoothness(rows: np.ndarray, group: np.ndarray) -> Tested:
    """The autocorrelation of year-to-year changes, pooled over each `group` (m,) of `rows`.

    The groups are in order, and the rows' noise has an SD of 1. The chance is for persistent noise.
    """
    changes = np.diff(rows)
    changes = (changes - mean_of(changes)).clip(-_LARGEST_CHANGE, _LARGEST_CHANGE)
    products = changes[:, 1:] * changes[:, :-1]
    known, starts = ~np.isnan(products), np.flatnonzero(np.diff(group, prepend=-1))
    counts, products, squares = (
        np.add.reduceat(np.where(known, each, 0), starts)
        for each in (1.0, products, (changes[:, 1:] ** 2 + changes[:, :-1] ** 2) / 2)
    )
    found = products.sum(axis=1) / np.maximum(squares.sum(axis=1), TINY)
    # Half the sum of two correlated squares has a relative variance of 1.25 in one normal series.
    yearly = squares / np.where(counts > 0, counts, np.nan)
    mean = mean_of(yearly)
    independent = 1.25 * mean**2 / np.maximum(mean_of((yearly - mean) ** 2), TINY)
    pairs = count_of(yearly) * independent[:, 0].clip(1, np.bincount(group))
    bartlett = 1 - 3 * _PERSISTENT**2 + 4 * _PERSISTENT**4
    return Tested(found, ndtr((_PERSISTENT - found) * np.sqrt(pairs / bartlett)))


def slow_part(residuals: np.ndarray, years: np.ndarray) -> Tested:
    """The root mean square (m,) of what varies slowly in `residuals`, beyond what noise gives.

    The chance is from their ranks, since a polynomial can follow one wild year at an end.
    """
    both = np.vstack([residuals, ranks(residuals)])
    degree, count = min(years.size // 5, _MOST_DEGREE), np.maximum(count_of(both), 1)
    fits = polynomials(both, years, degree)
    share, freedom = fits.shares[-1], np.maximum(count - degree - 1, 1)
    # Each polynomial takes about 1 / count from the autocorrelation.
    lag = (lag_correlation(both - fits.curves()) + (degree + 1) / count).clip(0, 0.5)
    noise = np.maximum(1 - share, 1e-12) * degree / freedom * (1 + lag) / (1 - lag)
    size = np.sqrt(mean_of((both - mean_of(both)) ** 2)[:, 0] * (share - noise).clip(0))
    return Tested(size[: len(residuals)], fdtrc(degree, freedom, share / noise)[len(residuals) :])


def excess_chance(rates: np.ndarray, length: int, shares: np.ndarray, due: float) -> np.ndarray:
    """The chance that the mean of `length` yearly `shares` reaches `rates`, if `due` is expected.

    The series pass their levels together, so the count is binomial in as many independent series as
    the shares' variance from year to year suggests.
    """
    variance = max(shares.var(ddof=1), 1e-6)
    trials = length * max(due * (1 - due) / variance, 1)
    return betainc(np.maximum(rates * trials, 1e-9), (1 - rates) * trials + 1, due)
