"""The likeliest step in each of many series, which are rows (m, T) with NaN for gaps.

The statistic is that of the standard normal homogeneity test. It is taken on ranks, so that the
rate of false alarms does not depend on the distribution of the noise.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri, stdtr

from xr_mstp.stats.rows import (
    TINY,
    count_of,
    lag_correlation,
    log_unexplained,
    mean_of,
    median_of,
    polynomials,
    ranks,
    shared_variance,
)

SHORTEST = 3  # values on each side of a step
# Ranks say no more of a huge step than of a large one, so beyond this many standard errors of the
# shorter side's mean the values themselves are tested. Only such a step may also end again.
_GROSS = 13.0
_BEND_COST = 6.0  # in twice the log likelihood, for each power beyond the line
_FEWEST_PEERS = 5
# The median t-value in noise, and the relative standard error of the median of one.
_USUAL_STEP, _USUAL_LINE = (2.2, 0.37), (0.675, 1.17)
# The variance of the error in a ratio of two estimated SDs, times the number of years, over that of
# the standardised series' difference. It is 1.5 for close neighbours, and half that for distant.
_SCALE_ERROR = 1.5
_OVERSHOOT = 0.583  # the mean by which a Gaussian random walk passes a far boundary


class Steps(NamedTuple):
    """Each row's likeliest step, and the line that it competes with. All are (m,)."""

    place: np.ndarray  # the column of the first value after the step
    end: np.ndarray  # that of the first value after it steps back; T if it does not
    size: np.ndarray  # the mean between the two, less that of the rest
    chance: np.ndarray  # of so clear a step in noise
    lead: np.ndarray  # twice the log likelihood ratio of the step to a line or smooth curve
    line_chance: np.ndarray  # of so clear a line in noise


def find_steps(
    rows: np.ndarray, years: np.ndarray, group: np.ndarray, shared: np.ndarray | None = None
) -> Steps:
    """Test each row for a step. The rows of a `group` (m,), in order, are alike in their noise.

    A step competes with polynomials up to the cubic. The rows may be differences of standardised
    series that have a `shared` curve (m, T). Since their SDs are estimates, some of that curve is
    left in a difference, and the p-values allow for it.
    """
    count, ranked, last = count_of(rows), ranks(rows), np.full(len(rows), years.size)
    (place, share), (raw_place, raw_share) = _best_split(ranked), _best_split(rows)
    worth = _worth(_about(ranked, place, last)[1], group)
    freedom = np.maximum(count - 2, 1) * worth
    place = np.where(raw_share > share, raw_place, place)
    size, gross = _size(rows, place, last)

    start, end, spell_share = _best_spell(rows)
    spell_size, returns = _size(rows, start, end)
    returns &= log_unexplained(spell_share, count) + _BEND_COST < log_unexplained(raw_share, count)
    place, end = np.where(returns, [start, end], [place, last])
    size, raw_share = np.where(returns, [spell_size, spell_share], [size, raw_share])

    leak = None if shared is None else _leak(rows, shared)
    clear = share if leak is None else np.minimum(share, _best_split(ranked, leak)[1])
    t = _t_value(np.where(gross | returns, np.maximum(raw_share, share), clear), freedom)
    chance = step_chance(t / _inflation(t, group, *_USUAL_STEP), count)
    chance = np.minimum(chance * np.where(returns, count, 1), 1)

    shares = polynomials(ranked, years, 3).shares[1:]
    smooth = np.maximum(shares, polynomials(rows, years, 3).shares[1:])
    best = np.min(log_unexplained(smooth, count) + _BEND_COST * np.arange(3)[:, None], axis=0)
    if shared is not None:
        # Where that curve outweighs the noise, a series may well follow it more or less.
        rival = shared * (variance_in(rows, shared) > 1)[:, None]
        best = np.minimum(best, log_unexplained(shared_variance(rows, rival), count) - _BEND_COST)
    lead = best - log_unexplained(np.maximum(share, raw_share), count)
    clear = shares[0] if leak is None else np.minimum(shares[0], _line_share(ranked, years, leak))
    t = _t_value(clear, freedom)
    line_chance = t_chance(t / _inflation(t, group, *_USUAL_LINE), count)
    return Steps(place, end, size, chance, lead * worth, line_chance)


def _centred(values: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The `values` (m, T) about their mean in the years of each row, and 0 in its gaps."""
    gaps = np.isnan(rows)
    return np.where(gaps, 0, values - mean_of(np.where(gaps, np.nan, values)))


def variance_in(rows: np.ndarray, curves: np.ndarray) -> np.ndarray:
    """The variance (m,) of each of the `curves` (m, T) over the years that its row has."""
    return np.sum(_centred(curves, rows) ** 2, axis=1) / np.maximum(count_of(rows), 1)


def _leak(rows: np.ndarray, shared: np.ndarray) -> np.ndarray:
    """The g (m, T) for which I − gg' is the precision of noise plus a random part of `shared`."""
    curve = _centred(shared, rows)
    return curve / np.sqrt(count_of(rows) / _SCALE_ERROR + np.vecdot(curve, curve))[:, None]


def _line_share(rows: np.ndarray, years: np.ndarray, leak: np.ndarray) -> np.ndarray:
    """The share (m,) of each row's variance that a line explains, by generalised least squares."""

    def product(one: np.ndarray, other: np.ndarray) -> np.ndarray:
        return np.vecdot(one, other) - np.vecdot(one, leak) * np.vecdot(other, leak)

    x, y = _centred(years, rows), _centred(rows, rows)
    return product(x, y) ** 2 / np.maximum(product(x, x) * product(y, y), TINY)


def _inflation(t: np.ndarray, group: np.ndarray, usual: float, error: float) -> np.ndarray:
    """By what factor (m,) the group's median `t` clearly exceeds the `usual` one.

    Where most rows drift, as the cells of a scenario run do, a row must stand out from that.
    """
    sizes = np.bincount(group)
    table = np.full((sizes.size, sizes.max()), np.nan)
    table[group, np.arange(group.size) - np.searchsorted(group, group)] = t
    factor = median_of(table) / usual / (1 + 2 * error / np.sqrt(np.maximum(sizes, 1)))
    return np.where(sizes >= _FEWEST_PEERS, np.maximum(factor, 1), 1)[group]


def _worth(residuals: np.ndarray, group: np.ndarray) -> np.ndarray:
    """What a value is worth (m,) beside an independent one, given the lag-1 autocorrelation.

    That is the group's, or the row's own where this is clearly higher.
    """
    count = np.maximum(count_of(residuals), 10)
    own = lag_correlation(residuals) + 3 / count  # what two means and their border took out
    pooled = np.bincount(group, own * count) / np.maximum(np.bincount(group, count), 1)
    lag = np.maximum(pooled[group], own - 1.5 / np.sqrt(count)).clip(0, 0.9)
    return (1 - lag) / (1 + lag)


def _best_split(rows: np.ndarray, leak: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
    """The place (m,) of the step that explains most of each row's variance, and that share.

    With a `leak`, that is by generalised least squares.
    """
    known, centred = ~np.isnan(rows), _centred(rows, rows)
    count = known.sum(axis=1, keepdims=True)
    before, sums = known.cumsum(axis=1) - known, centred.cumsum(axis=1) - centred
    allowed = known & (before >= SHORTEST) & (count - before >= SHORTEST)
    sizes, total = before * (count - before) / np.maximum(count, 1), np.vecdot(centred, centred)
    if leak is not None:
        along, part = np.vecdot(centred, leak), leak.cumsum(axis=1) - leak
        sums, sizes, total = sums - along[:, None] * part, sizes - part**2, total - along**2
    explained = sums**2 / np.where(allowed, sizes, np.inf)
    return explained.argmax(axis=1), explained.max(axis=1) / np.maximum(total, TINY)


def _best_spell(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The start, end and share (m,) of the run of years that departs most from the rest.

    It lies between the two extremes of the cumulative sum.
    """
    known, centred = ~np.isnan(rows), _centred(rows, rows)
    sums = np.where(known, centred.cumsum(axis=1) - centred, 0)
    start, end = np.sort([sums.argmin(axis=1), sums.argmax(axis=1)], axis=0)
    count, inside = known.sum(axis=1), np.sum(known & _between(rows, start, end), axis=1)
    explained = np.ptp(sums, axis=1) ** 2 * count / np.maximum(inside * (count - inside), 1)
    return start, end, explained / np.maximum(np.vecdot(centred, centred), TINY)


def _between(rows: np.ndarray, start: np.ndarray, end: np.ndarray) -> np.ndarray:
    columns = np.arange(rows.shape[1])
    return (columns >= start[:, None]) & (columns < end[:, None])


def sides(rows: np.ndarray, start: np.ndarray, end: np.ndarray) -> np.ndarray:
    """Each row's means (2, m) outside and inside the columns from `start` up to `end`."""
    inside = _between(rows, start, end)
    return np.array([mean_of(np.where(each, np.nan, rows))[:, 0] for each in (inside, ~inside)])


def _about(rows: np.ndarray, start: np.ndarray, end: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The difference (m,) between the two `sides`, and the residuals (m, T) about them."""
    outside, inside = sides(rows, start, end)
    fitted = np.where(_between(rows, start, end), inside[:, None], outside[:, None])
    return inside - outside, rows - fitted


def _size(rows: np.ndarray, start: np.ndarray, end: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """That difference, and whether it is gross."""
    (size, residuals), known = _about(rows, start, end), ~np.isnan(rows)
    inside = np.sum(known & _between(rows, start, end), axis=1)
    shorter = np.minimum(inside, known.sum(axis=1) - inside)
    clear = shorter * size**2 > _GROSS**2 * mean_of(residuals**2)[:, 0]
    return size, clear & (shorter >= SHORTEST)


def t_chance(t: np.ndarray, count: np.ndarray) -> np.ndarray:
    """The two-sided p-value of a regressor's t-value among `count` values."""
    return 2 * stdtr(np.maximum(count - 2, 1), -abs(t))


def step_chance(t: np.ndarray, count: np.ndarray) -> np.ndarray:
    """The p-value of the largest t-value among all steps, by the rate of its upcrossings."""
    height = -ndtri(np.maximum(t_chance(t, count), TINY) / 2)
    height = np.maximum(height, 1.0)[:, None]  # the rate holds only in the tail
    before = np.arange(SHORTEST, count.max(initial=0))
    after = count[:, None] - before
    strides = (after > SHORTEST) * count[:, None] / (before * np.maximum(after, 1))
    crossings = strides * np.exp(-_OVERSHOOT * height * np.sqrt(strides))
    density = height * np.exp(-(height**2) / 2) / np.sqrt(2 * np.pi)
    return np.minimum(2 * ndtr(-height[:, 0]) + np.sum(density * crossings, axis=1), 1.0)


def _t_value(share: np.ndarray, freedom: np.ndarray) -> np.ndarray:
    return np.sqrt(freedom * share / np.maximum(1 - share, 1e-12))
