"""The uncertainty of a region's mean, from few draws and from zones that were fitted apart."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from xr_mstp.results.core.intervals import central

# With fewer draws, chance moves the ends of a 95% interval by over 0.08 SD.
MANY_DRAWS = 1000
_FEWEST_DRAWS = 50  # for a regression between squares, whose tails are heavy
_TINY = np.finfo(float).tiny
_MOST_PERSISTENT = 0.9


class Part(NamedTuple):
    """A zone's part of a sum over (..., P)."""

    mean: np.ndarray
    draws: np.ndarray  # (draw, ..., P)
    sd: np.ndarray | None  # if it is known better than from the draws
    noise: np.ndarray  # (Y, P) the same sum of the residuals, in consecutive years; 0 in gaps
    persistent: bool  # whether the zone's model has allowed for autocorrelation


class Estimate(NamedTuple):
    """A posterior's summaries, each (..., P)."""

    mean: np.ndarray
    sd: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    prob_increase: np.ndarray


def controlled_sd(draws: np.ndarray, squares: np.ndarray, known: np.ndarray) -> np.ndarray | None:
    """The SD of a sum's `draws`, with its cells' variances as a control variate.

    `squares` (draw, ...) is a weighted sum of the cells' squared errors, and the sampler has given
    its expectation, `known`. Draws that happen to spread too widely in the cells do so in their sum
    too, by a power that regression finds. None if `known` rests on these very draws, or if they
    are only a handful.
    """
    control = squares.sum(axis=0) / (len(draws) - 1)
    if len(draws) < _FEWEST_DRAWS or np.allclose(control, known, rtol=1e-3, atol=0, equal_nan=True):
        return None
    own, cells = (
        each / each.mean(axis=0).clip(_TINY) - 1
        for each in (np.square(draws - draws.mean(axis=0)), squares)
    )
    power = np.sum(own * cells, axis=0) / np.square(cells).sum(axis=0).clip(_TINY)
    return draws.std(axis=0, ddof=1) * (known.clip(_TINY) / control.clip(_TINY)) ** (power / 2)


def estimate(parts: Sequence[Part], divisor: np.ndarray, mass: float) -> Estimate:
    """Sum up the zones' `parts` over `divisor` (P,), with an interval that holds `mass`.

    Few draws fix an SD far better than a quantile, so they give a normal interval. A lone zone of
    which nothing is known but its draws keeps their quantiles, as its cells do.
    """
    mean, count = sum(p.mean for p in parts) / divisor, min(len(p.draws) for p in parts)
    sds = np.array([p.draws.std(axis=0, ddof=1) if p.sd is None else p.sd for p in parts])
    noise = np.array([p.noise for p in parts])
    widening = _widening(sds, noise, parts[0].persistent) / divisor
    if count < MANY_DRAWS and (len(parts) > 1 or parts[0].sd is not None):
        sd = widening * np.linalg.norm(sds, axis=0)
        reach = ndtri((1 + mass) / 2) * sd
        return Estimate(mean, sd, mean - reach, mean + reach, ndtr(mean / sd))
    total = np.sum([p.draws[np.arange(count) * len(p.draws) // count] for p in parts], axis=0)
    draws = mean + widening * (total - total.mean(axis=0))
    increase = np.where(np.isnan(mean), np.nan, np.mean(draws > 0, axis=0))
    lower, upper = central(draws, mass)
    return Estimate(mean, draws.std(axis=0, ddof=1), lower, upper, increase)


def _widening(sd: np.ndarray, noise: np.ndarray, persistent: bool) -> np.ndarray:
    """How much wider a sum of zones' errors is than if they were independent.

    Neighbours have their wet and warm years together. Their errors, with the SDs s (Z, ..., P), are
    taken to have the correlations R of their yearly `noise` (Z, Y, P), which gives √(s'Rs / s's).
    A slow swing that all zones share is slight in each and large in their sum, so the variance also
    grows by the autocorrelation that the sum has beyond its zones'. Neither factor falls below 1,
    since a negative estimate may well be chance.
    """
    unit = noise / np.linalg.norm(noise, axis=1, keepdims=True).clip(_TINY)

    def of_sum(matrix: np.ndarray) -> np.ndarray:
        return np.einsum("a...p,abp,b...p->...p", sd, matrix, sd)

    correlation = np.einsum("ayp,byp->abp", unit, unit)
    variance = of_sum(correlation).clip(_TINY)
    factor = np.fmax(variance / np.square(sd).sum(axis=0).clip(_TINY), 1)
    if persistent:
        lagged = np.einsum("ayp,byp->abp", unit[:, 1:], unit[:, :-1])
        apart = correlation * np.einsum("aap->ap", lagged)[:, None]
        found, allowed = (_inflation(of_sum(each) / variance) for each in (lagged, apart))
        factor *= np.fmax(found / allowed, 1)
    return np.sqrt(factor)


def _inflation(lag_correlation: np.ndarray) -> np.ndarray:
    """How much a first-order autoregression multiplies the variance of a long mean or slope."""
    held = lag_correlation.clip(-_MOST_PERSISTENT, _MOST_PERSISTENT)
    return (1 + held) / (1 - held)
