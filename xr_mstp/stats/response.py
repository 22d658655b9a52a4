"""How a series' distribution follows its curve: its mean moves, and its spread with a power.

The spread is multiplied by exp(power × x). With a true zero, x is the log of the curve over its
mean, so the powers 0 and 1 shift and scale. Without one, x is the curve's change in SDs of the
noise, which no choice of origin alters.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from xr_mstp.stats.lines import known_mean
from xr_mstp.stats.pooling import absolute

# Below this share of its mean, a curve fades toward its zero and does not cross it.
_LEAST_LINEAR = 0.5
_MOST_MISSED = 0.5
# The scatter of years understates the power's error, since it too misses the rare wild year.
_CAUTION = 1.15
_NEWTON_STEPS = 4


@dataclass(frozen=True, eq=False)
class Response:
    """The n series of one index."""

    mean: np.ndarray  # (n,)
    sd: np.ndarray  # (n,) about the curves
    lift: np.ndarray  # (n,) how far the mean lies above the curve
    zero: float = -np.inf
    ceiling: float = np.inf

    @cached_property
    def _missed(self) -> np.ndarray:
        """The share (n,) of a change in the mean that the curve misses, for a power of 1.

        The curve of skewed data lies below their mean, by a distance that grows with the spread.
        """
        step = 1e-4 * self.sd
        return self.lift * self._at(step)[1] / step

    def _moves(self, change: np.ndarray, power: np.ndarray | float) -> tuple[np.ndarray, ...]:
        """The mean and x for a `change` (..., n) in the curves."""
        return self._at(change / (1 - (power * self._missed).clip(-_MOST_MISSED, _MOST_MISSED)))

    def _at(self, change: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and x for a `change` in the mean."""
        if np.isinf(self.zero):
            return self.mean + change, change / self.sd
        ratio = _faded(change / (self.mean - self.zero))
        x = np.log(ratio)
        if np.isfinite(self.ceiling):  # as for a binomial, whose variance goes as p (1 − p)
            x += np.log(_faded(-change / (self.ceiling - self.mean)))
        return self.zero + (self.mean - self.zero) * ratio, x

    def follow(
        self, change: np.ndarray, power: np.ndarray | float
    ) -> tuple[np.ndarray, np.ndarray]:
        """What is added to a value, and the factor on it, for a `change` (..., n) in the curves."""
        mean, x = self._moves(change, power)
        factors = np.exp(power * x)
        return mean - factors * self.mean, factors

    def unmoved(
        self, data: np.ndarray, change: np.ndarray, unseen: np.ndarray, power: float
    ) -> np.ndarray:
        """The `data` (T, n) as they would have been with no `change` in their curves.

        A value's factor comes from the change that the curve would have were that value `unseen`.
        A very large one would otherwise raise its own factor, and leave the tail too light.
        """
        mean, x = self._moves(change, power)[0], self._moves(unseen, power)[1]
        return self.mean + (data - mean) * np.exp(-power * x)

    def learn(
        self,
        data: np.ndarray,
        change: np.ndarray,
        unseen: np.ndarray,
        weights: np.ndarray,
        prior: tuple[float, float],
    ) -> tuple[float, np.ndarray]:
        """The power that leaves the sizes of the residuals without a trend, and replicates (B,).

        Each series has a size of its own, so only change through time counts. The quasi-likelihood
        is tempered by the scatter of whole years, since a year's cells move together.

        Parameters
        ----------
        data, change, unseen : ndarray, shape (T, n)
            As for `unmoved`. The data have NaN gaps.
        weights : ndarray, shape (B, T)
            Independent exponentials.
        prior : (float, float)
            The mean and SD of a normal.
        """
        known, power = ~np.isnan(data), prior[0]
        # Against the curve that saw each value, the power comes out too high, since large values
        # raise it. Against the one that did not, it is too low, since chance bends dilute it.
        between = (change + 3 * unseen) / 4
        for _ in range(_NEWTON_STEPS):
            mean, x = self._moves(change, power)[0], self._moves(between, power)[1]
            sizes = absolute(data - mean - known_mean(data - mean))
            x = known * (x - np.sum(known * x, axis=0) / known.sum(axis=0))
            relative = sizes * np.exp(-power * x)
            relative *= known.sum(axis=0) / relative.sum(axis=0).clip(np.finfo(float).tiny)
            scores, slope = np.sum((relative - 1) * x, axis=1), np.sum(relative * x * x)
            scatter = np.sum(np.square(scores - scores.mean())).clip(np.finfo(float).tiny)
            evidence = slope / scatter / _CAUTION**2
            precision = prior[1] ** -2 + evidence * slope
            power += (evidence * scores.sum() - (power - prior[0]) / prior[1] ** 2) / precision
        errors = (weights - 1) @ (scores - scores.mean()) / np.sqrt(scatter * precision)
        return power, power - (errors - errors.mean())  # reflected, as the tails are


def _faded(growth: np.ndarray) -> np.ndarray:
    ratio = 1 + growth
    if ratio.min() >= _LEAST_LINEAR:
        return ratio
    faded = _LEAST_LINEAR * np.exp(ratio.clip(-5, _LEAST_LINEAR) / _LEAST_LINEAR - 1)
    return np.where(ratio < _LEAST_LINEAR, faded, ratio)
