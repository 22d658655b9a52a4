"""A distribution with a free body and two extreme-value tails, fitted to weighted samples.

Beyond the outer knots, the value passed with chance p lies σ ((y / y₀)^(−ξ) − 1) / ξ further out,
for y = −log(1 − p). That is exact for a GEV. A normal's level is within 0.01 SD at 1 in 100, and
0.14 SD short at 1 in 1,000.
"""

import itertools
from functools import cache
from typing import NamedTuple

import numpy as np

# The chance beyond each outer knot. The knots are evenly spaced in chance between them.
SHARE, _N_KNOTS = 0.3, 5
_STEP, _EDGE = (1 - 2 * SHARE) / (_N_KNOTS - 1), -float(np.log1p(-SHARE))
SHAPE_RANGE = (-1.0, 0.5)
_SHAPES = np.linspace(*SHAPE_RANGE, 151)
# The mean of the upper tail's shape, and the SD of both, in a weak prior. It matters where a zone
# is worth only a few independent series. The lower tail's mean is zero.
NEUTRAL = 0.0, 0.25
# Reweighting cannot bring a year worse than the worst, so it makes a tail look too sure.
CAUTION = 1.6
_MOST_GROWTH = 2.0  # of a mean excess, which in a tail of ties can be next to nothing
# The edges of bins, in chance. They are finest in the tails.
_BINS = (1 - np.cos(np.linspace(0, np.pi, 97)[:-1])) / 2
_TINY = 1e-9
_TESTED = np.array([0.25, 0.2, 0.15, 0.1, 0.05, 0.02, 0.01, 0.005])  # chances


class Tails(NamedTuple):
    """B such distributions for each of m series, where m may be 1. Pairs are (lower, upper)."""

    knots: np.ndarray  # (knots, B, m) ascending
    scales: np.ndarray  # (2, B, m) σ
    shapes: np.ndarray  # (2, B, m) ξ

    def mirrored(self) -> "Tails":
        """The distributions of minus the variable."""
        return Tails(-self.knots[::-1], self.scales[::-1], self.shapes[::-1])

    def level(self, chance: np.ndarray | float) -> np.ndarray:
        """The values (B, m) passed with a `chance` that broadcasts to that."""
        if np.max(chance) <= SHARE:
            return self.knots[-1] + self.scales[1] * _excess(chance, self.shapes[1])
        reached = (1 - chance - SHARE) / _STEP - np.arange(_N_KNOTS - 1)[:, None, None]
        found = self.knots[0] + np.sum(np.diff(self.knots, axis=0) * reached.clip(0, 1), axis=0)
        below, above = (
            self.scales[side] * _excess(p, self.shapes[side])
            for side, p in enumerate((1 - chance, chance))
        )
        return found + above - below

    def chance(self, x: np.ndarray) -> np.ndarray:
        """The chance of passing x (B, m)."""
        found = _beyond((x - self.knots[-1]).clip(0) / self.scales[1], self.shapes[1])
        if (x < self.knots[-1]).any():  # seldom so for the levels that are asked for
            for low, high in itertools.pairwise(self.knots):
                found += _STEP * np.clip((high - x) / (high - low).clip(_TINY), 0, 1)
        if (x < self.knots[0]).any():
            below = _beyond((self.knots[0] - x).clip(0) / self.scales[0], self.shapes[0])
            found += np.where(x < self.knots[0], SHARE - below, 0.0)
        return found


def _excess(chance: np.ndarray | float, shape: np.ndarray) -> np.ndarray:
    growth = np.log(_EDGE / -np.log1p(-np.clip(chance, 1e-300, SHARE)))
    shape = np.where(shape == 0, _TINY, shape)
    return np.expm1(shape * growth) / shape


def _beyond(excess: np.ndarray, shape: np.ndarray) -> np.ndarray:
    shape = np.where(shape == 0, _TINY, shape)
    with np.errstate(divide="ignore"):  # past the end of a bounded tail
        return -np.expm1(-_EDGE * np.exp(-np.log1p((shape * excess).clip(-1)) / shape))


@cache
def _moments() -> tuple[np.ndarray, np.ndarray]:
    """For each of `_SHAPES` at σ = 1: the mean excess, and its mean place in the tail, 0 to 1."""
    nodes, weights = np.polynomial.legendre.leggauss(100)
    root = (nodes + 1) / 2  # the chance goes as its fourth power, which tames a heavy tail
    excess = _excess(SHARE * root**4, _SHAPES[:, None]) * (2 * weights * root**3)
    return excess.sum(axis=1), excess @ (1 - root**4) / excess.sum(axis=1)


def fit_tails(
    values: np.ndarray,
    weights: np.ndarray,
    binned: bool = True,
    prior: tuple[float, float] = NEUTRAL,
) -> Tails:
    """Fit one distribution to `values` (T, n), with NaN gaps, under each row of `weights` (B, T).

    Tails are fitted by probability-weighted moments. Each row of weights gives a replicate, which
    errs from the plain estimate as that errs from the truth. So each is reflected about the
    estimate, which also undoes its bias, and the shapes are shrunk toward their `prior`. It is
    much faster, and nearly the same, if values that are close are `binned`.
    """
    weights = np.vstack([np.ones(len(values)), weights])
    knots, excesses, mean_places = _weighted_moments(*_ordered(values, weights, binned))
    means, places = _moments()
    found = np.interp(mean_places, places, _SHAPES)
    found = 2 * found[:, :1] - found[:, 1:]
    centre = found.mean(axis=1, keepdims=True)
    errors = CAUTION * (found - centre)
    kept = prior[1] ** 2 / (prior[1] ** 2 + errors.var(axis=1, keepdims=True))
    centre = kept * centre + (1 - kept) * [[0], [prior[0]]]
    shapes = np.clip(centre + np.sqrt(kept) * errors, *SHAPE_RANGE)
    growth = (excesses[:, :1] / excesses[:, 1:]).clip(1 / _MOST_GROWTH, _MOST_GROWTH)
    scales = excesses[:, :1] * growth**CAUTION / np.interp(shapes, _SHAPES, means)
    knots = np.sort(2 * knots[:, :1] - knots[:, 1:], axis=0)
    return Tails(knots[..., None], scales[..., None], shapes[..., None])


def misfit(values: np.ndarray, weights: np.ndarray) -> float:
    """The p-value of the upper tail's fit to `values` (T, n), with `weights` (B, T) for the years.

    The fitted levels are set against the sample's own, out to the third largest value. A year's
    values move together, so the size that their gaps have by chance comes from reweighting years.
    """
    ordered, shares = _ordered(values, np.vstack([np.ones(len(values)), weights]), binned=True)
    knots, excesses, mean_places = _weighted_moments(ordered, shares)
    means, places = _moments()
    shapes = np.interp(mean_places[1], places, _SHAPES)[:, None]
    chances = _TESTED[_TESTED * np.sum(~np.isnan(values)) >= 3]
    fitted = _excess(chances, shapes) * excesses[1, :, None] / np.interp(shapes, _SHAPES, means)
    found = [np.interp(1 - chances, each.cumsum() - each / 2, ordered) for each in shares]
    gaps = (found - knots[-1, :, None] - fitted) / excesses[1, :, None]
    chance = gaps[1:] - gaps[1:].mean(axis=0)
    own, others = (
        np.square(each / chance.std(axis=0).clip(_TINY)).sum(axis=-1) for each in (gaps[0], chance)
    )
    return (1 + np.sum(others >= own)) / (1 + others.size) if chances.size else np.nan


def as_gev(tails: Tails) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The location, scale and shape (B, m) of the GEV whose upper tail that is."""
    shape = np.where(tails.shapes[1] == 0, _TINY, tails.shapes[1])
    growth = _EDGE**shape
    return tails.knots[-1] + tails.scales[1] * (growth - 1) / shape, tails.scales[1] * growth, shape


def _ordered(values: np.ndarray, weights: np.ndarray, binned: bool) -> tuple[np.ndarray, ...]:
    """The known values or their bins' means (N,), ascending, and their shares (B, N) of weight."""
    known = ~np.isnan(values)
    order = np.argsort(values[known])
    ordered, years = values[known][order], np.nonzero(known)[0][order]
    weights = weights / (weights @ known.sum(axis=1))[:, None]
    if not binned:
        return ordered, weights[:, years]
    starts = np.unique(np.floor(_BINS * ordered.size + 0.5).astype(int).clip(0, ordered.size - 1))
    sizes = np.diff(starts, append=ordered.size)
    places = years * starts.size + np.arange(starts.size).repeat(sizes)
    counts = np.bincount(places, minlength=len(values) * starts.size).reshape(len(values), -1)
    return np.add.reduceat(ordered, starts) / sizes, weights @ counts.astype(float)


def _weighted_moments(ordered: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, ...]:
    """The knots (knots, B), and each tail's mean excess and its mean place, each (2, B)."""
    below = weights.cumsum(axis=1) - weights / 2
    places = (SHARE + _STEP * np.arange(_N_KNOTS)).clip(below[:, :1], below[:, -1:])
    rows = np.arange(len(weights))[:, None]  # laid end to end, they need one interpolation
    knots = np.interp(places + rows, (below + rows).ravel(), np.tile(ordered, rows.size)).T
    lower = weights * np.maximum(knots[0, :, None] - ordered, 0)
    upper = weights * np.maximum(ordered - knots[-1, :, None], 0)
    totals = np.array([lower.sum(axis=1), upper.sum(axis=1)])
    placed = np.array([np.vecdot(lower, SHARE - below), np.vecdot(upper, below - 1 + SHARE)])
    excesses = (totals / SHARE).clip(_TINY)
    return knots, excesses, placed / (SHARE**2 * excesses)
