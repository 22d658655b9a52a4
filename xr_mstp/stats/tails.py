"""A distribution with a free body and two extreme-value tails, fitted to weighted samples.

Beyond the outer knots, the value passed with chance p lies σ ((y / y₀)^(−ξ) − 1) / ξ further out,
for y = −log(1 − p). That is exact for a GEV. A normal's level is within 0.01 SD at 1 in 100, and
0.14 SD short at 1 in 1,000.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import exprel

# The chance beyond each outer knot. The knots are evenly spaced in chance between them.
SHARE, _N_KNOTS = 0.3, 5
_STEP, _EDGE = (1 - 2 * SHARE) / (_N_KNOTS - 1), -np.log1p(-SHARE)
_SHAPES = np.linspace(-1.0, 0.5, 151)
# Of a weak prior about zero, which matters where a zone is worth only a few independent series.
_SHAPE_SD = 0.25
# Reweighting cannot bring a year worse than the worst, so it makes a tail look too sure.
_CAUTION = 1.6
_MOST_GROWTH = 2.0  # of a mean excess, which in a tail of ties can be next to nothing
_TINY = 1e-9


class Tails(NamedTuple):
    """B such distributions. Pairs are (lower, upper)."""

    knots: np.ndarray  # (B, knots) ascending
    scales: np.ndarray  # (B, 2) σ
    shapes: np.ndarray  # (B, 2) ξ

    def mirrored(self) -> "Tails":
        """The distributions of minus the variable."""
        return Tails(-self.knots[:, ::-1], self.scales[:, ::-1], self.shapes[:, ::-1])

    def level(self, chance: np.ndarray | float) -> np.ndarray:
        """The values (B, m) passed with a `chance` that broadcasts to that."""
        found = self.knots[:, :1]
        for k in range(_N_KNOTS - 1):
            reached = np.clip((1 - chance - SHARE) / _STEP - k, 0, 1)
            found = found + reached * (self.knots[:, [k + 1]] - self.knots[:, [k]])
        below, above = (
            self.scales[:, [side]] * _excess(np.clip(p, 1e-300, SHARE), self.shapes[:, [side]])
            for side, p in enumerate((1 - chance, chance))
        )
        return found + above - below

    def chance(self, x: np.ndarray) -> np.ndarray:
        """The chance of passing x (B, m)."""
        below, above = (
            _beyond(apart.clip(0) / self.scales[:, [side]], self.shapes[:, [side]])
            for side, apart in enumerate((self.knots[:, :1] - x, x - self.knots[:, -1:]))
        )
        widths = np.diff(self.knots).clip(_TINY)
        body = sum(
            np.clip((self.knots[:, [k + 1]] - x) / widths[:, [k]], 0, 1)
            for k in range(_N_KNOTS - 1)
        )
        return above + _STEP * body + np.where(x < self.knots[:, :1], SHARE - below, 0.0)


def _excess(chance: np.ndarray, shape: np.ndarray) -> np.ndarray:
    growth = np.log(_EDGE / -np.log1p(-chance))
    return growth * exprel(shape * growth)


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


def fit_tails(ordered: np.ndarray, weights: np.ndarray) -> Tails:
    """Fit the values `ordered` (N,), ascending, under each row of `weights` (B, N).

    Tails are fitted by probability-weighted moments. Each row of weights gives a replicate, which
    errs from the plain estimate as that errs from the truth. So each is reflected about the
    estimate, which also undoes its bias, and the shapes are shrunk toward their prior.
    """
    weights = np.vstack([np.ones(ordered.size), weights])
    weights /= weights.sum(axis=1, keepdims=True)
    below = weights.cumsum(axis=1) - weights / 2
    places = SHARE + _STEP * np.arange(_N_KNOTS)
    knots = np.array([np.interp(places, row, ordered) for row in below])
    means, mean_places = _moments()
    scales, shapes = np.empty((2, len(weights) - 1, 2))
    for side, (apart, place) in enumerate(
        ((knots[:, :1] - ordered, SHARE - below), (ordered - knots[:, -1:], below - 1 + SHARE))
    ):
        parts = weights * apart.clip(0) / SHARE
        mean = parts.sum(axis=1).clip(_TINY)
        found = np.interp(np.sum(parts * place, axis=1) / (SHARE * mean), mean_places, _SHAPES)
        found = 2 * found[0] - found[1:]
        errors = _CAUTION * (found - found.mean())
        kept = _SHAPE_SD**2 / (_SHAPE_SD**2 + errors.var())
        shapes[:, side] = np.clip(kept * found.mean() + np.sqrt(kept) * errors, *_SHAPES[[0, -1]])
        excess = mean[0] * (mean[0] / mean[1:]).clip(1 / _MOST_GROWTH, _MOST_GROWTH) ** _CAUTION
        scales[:, side] = excess / np.interp(shapes[:, side], _SHAPES, means)
    return Tails(np.sort(2 * knots[0] - knots[1:], axis=1), scales, shapes)
