"""How closely the high ranks of pairs of series agree, pooled over pairs.

With U and V the ranks of a pair between 0 and 1, the agreement is E min(U, V)^k / E U^k. That is an
average of chi over return periods about k / 1.2, and far steadier than a count of joint events at
one of them. A year's pairs move together, so its uncertainty comes from giving whole years random
weights (Rubin's Bayesian bootstrap).
"""

from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit

from xr_mstp.stats.madogram import MIN_SHARED_YEARS

_MOST_WIDENING = 3.0
_EDGE = 1e-12  # keeps the logit of a perfect agreement finite


class Agreement(NamedTuple):
    """The sums over some pairs, for each of T years, of which the agreement is the ratio."""

    joint: np.ndarray  # (T,)
    single: np.ndarray  # (T,)
    shared: np.ndarray  # (pairs,) the years in which each was compared; 0 if they were too few
    power: float

    @property
    def value(self) -> float:
        """The agreement of all years."""
        return float(self.joint.sum() / self.single.sum())

    @property
    def years(self) -> float:
        """The mean length of the pairs that count."""
        return float(self.shared[self.shared > 0].mean())

    def replicates(self, weights: np.ndarray, luck: np.random.Generator) -> np.ndarray:
        """The agreement (B,) under `weights` (B, T), which are independent exponentials.

        Only some T / k years carry weight, and the spread that so few show is itself uncertain.
        The replicates are widened for that, as a normal is to Student's t.
        """
        found = np.append(self.value, (weights @ self.joint) / (weights @ self.single))
        centre, *rest = logit(found.clip(_EDGE, 1 - _EDGE))
        freedom = max(np.count_nonzero(self.single) / self.power, 3)
        widening = np.sqrt(freedom / luck.chisquare(freedom, len(rest))).clip(0, _MOST_WIDENING)
        apart = (rest - np.mean(rest)) * widening
        return expit(centre + apart - apart.mean())


def agreement(first: np.ndarray, second: np.ndarray, power: float) -> Agreement:
    """Compare series (pairs, T) that have NaN gaps. Each pair is ranked in the years it shares."""
    both = ~np.isnan(first + second)
    both &= both.sum(axis=1, keepdims=True) >= MIN_SHARED_YEARS
    shared = both.sum(axis=1)

    def scores(series: np.ndarray) -> np.ndarray:
        order, found = np.where(both, series, np.inf).argsort(axis=1), np.empty(both.shape)
        np.put_along_axis(found, order, (np.arange(both.shape[1]) + 0.5) ** power, axis=1)
        return found * both / shared.clip(1)[:, None] ** power

    u, v = scores(first), scores(second)
    return Agreement(np.minimum(u, v).sum(axis=0), (u + v).sum(axis=0) / 2, shared, power)
