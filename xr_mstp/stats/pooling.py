"""One index's residuals in a zone: a centre and a spread for each cell, and a pooled shape.

This is regional frequency analysis. A year's cells move together, so the uncertainty comes from
giving whole years random weights (Rubin's Bayesian bootstrap), once for each replicate.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.special import logit

from xr_mstp.stats.resampling import inflation
from xr_mstp.stats.slopes import known_mean
from xr_mstp.stats.tails import NEUTRAL, SHAPE_RANGE, Tails, fit_tails

# More cells than this say nothing more of the shape, since they share their years.
_MOST_POOLED = 600
FEWEST_TO_SHRINK = 5
# Cells' true spreads are taken to differ by at least this share of their sampling variance.
_LEAST_VARIANCE = 0.2
_SECANT_STEPS = 3
# The search for a level ends one step after its log odds are near enough.
_MOST_STEPS, _NEAR_ENOUGH = 30, 0.03
# Cells are sorted by their relative spread into this many groups, to see how the shape follows it.
GROUPS = 3
_GROUP_REPLICATES = 100  # are enough for a part of the uncertainty, and are used over again
_FAR = 0.02  # the chance at which the two tails are compared


class Residuals(NamedTuple):
    """B replicates of each cell's distribution: centre + spread × a draw from `tails`."""

    centres: np.ndarray  # (..., B, n)
    spreads: np.ndarray  # (..., B, n)
    tails: Any  # `Tails`, or anything with their methods

    def mirrored(self) -> "Residuals":
        """The distributions of minus the residuals."""
        return Residuals(-self.centres, self.spreads, self.tails.mirrored())

    def levels(self, chance: float) -> np.ndarray:
        """The values (B, n) passed with that chance."""
        return self.centres + self.spreads * self.tails.level(chance)

    def chances(self, x: np.ndarray) -> np.ndarray:
        """The chances (B, n) of passing x."""
        return self.tails.chance((x - self.centres) / self.spreads)

    def mixed_level(
        self, chance: float, levels: np.ndarray, axes: int | tuple[int, ...]
    ) -> np.ndarray:
        """The values that are passed with that chance on average over the leading `axes`.

        The replicates' own `levels` bracket them, and may differ a hundredfold, so the search runs
        on a log-like scale. In that scale's units single precision will do, at twice the speed.
        """
        origin, mean = levels.min(axes), levels.mean(axes)
        unit = np.where(mean > origin, mean - origin, 1.0)
        centres, spreads, levels = (
            (each / unit).astype(np.float32)
            for each in (self.centres - origin, self.spreads, levels - origin)
        )
        own = Residuals(centres, spreads, self.tails._make(e.astype("f4") for e in self.tails))

        def surplus(u: np.ndarray) -> np.ndarray:
            found = own.chances(np.sinh(u).astype(np.float32)).mean(axes, dtype=float)
            return logit(found.clip(1e-300, 1 - 1e-9)) - logit(chance)

        scaled = np.arcsinh(levels)
        start = scaled.mean(axes, dtype=float)
        return origin + unit * np.sinh(_root(surplus, start, scaled.std(axes), scaled.max(axes)))

    def rough_level(self, chance: float) -> np.ndarray:
        """`mixed_level` over the replicates as version 0.2 found it, in a fixed number of steps."""

        def surplus(x: np.ndarray) -> np.ndarray:
            mean = self.chances(x).mean(axis=0).clip(1e-300, 1 - 1e-15)
            return np.log(mean / chance) - np.log((1 - mean) / (1 - chance))

        levels = self.levels(chance)
        low, high = levels.min(axis=0), levels.max(axis=0)
        old = levels.mean(axis=0)
        new, before = old + 0.5 * levels.std(axis=0), surplus(old)
        for _ in range(_SECANT_STEPS):
            now = surplus(new)
            step = now * (new - old) / np.where(now == before, np.inf, now - before)
            old, new, before = new, np.clip(new - step, low, high), now
        return new


def _root(
    falling: Callable[[np.ndarray], np.ndarray], old: np.ndarray, step: np.ndarray, high: np.ndarray
) -> np.ndarray:
    """Where functions that are `falling` cross zero between 0 and `high`, by bracketed secants."""
    before = falling(old)
    low, high = np.where(before > 0, old, 0), np.where(before < 0, old, high)
    new = np.clip(old + 0.5 * np.sign(before) * step, low, high)
    searching = ~np.isnan(new)
    for _ in range(_MOST_STEPS):
        now = falling(new)
        low, high = np.where(now > 0, new, low), np.where(now < 0, new, high)
        guess = new - now * (new - old) / np.where(now == before, np.inf, now - before)
        near = abs(now) <= _NEAR_ENOUGH
        inside = (guess >= low) & (guess <= high) & (near | (guess != new))
        old, before = new, now
        new = np.where(searching, np.where(inside, guess, (low + high) / 2), new)
        searching &= ~(inside & near) & (high - low > 1e-6)
        if not searching.any():
            break
    return new


def absolute(residuals: np.ndarray) -> np.ndarray:
    """What each of the centred `residuals` (T, n) adds to their mean absolute value; 0 in a gap.

    A value also moves the centre. Where most residuals have one sign, as skewed ones do, that
    changes all their sizes, and an error that left this out would be too small.
    """
    values = np.nan_to_num(residuals)
    lean = np.sum(np.sign(-values), axis=0) / np.sum(~np.isnan(residuals), axis=0)
    return np.abs(values) + lean * values


def pool(
    residuals: np.ndarray,
    weights: np.ndarray,
    means: np.ndarray | None,
    persistence: float,
    one_shape: bool = False,
    prior: tuple[float, float] = NEUTRAL,
) -> Residuals:
    """Fit `residuals` (T, n), which have NaN gaps and a mean of zero in each cell.

    Parameters
    ----------
    residuals : ndarray, shape (T, n)
        In the data's units.
    weights : ndarray, shape (B, T)
        Independent exponentials.
    means : ndarray, shape (n,), optional
        The cells' positive means, if a larger one is expected to bring a larger spread. The shape
        then follows a cell's spread over its mean, as far as the data show it.
    persistence : float
        The lag-1 correlation, which makes a mean less sure than the weights say.
    one_shape : bool
        Give all cells one shape whatever their means, and fit it without binning.
    prior : (float, float)
        Of the tails' shapes, as for `fit_tails`.
    """
    known, values = ~np.isnan(residuals), np.nan_to_num(residuals)

    def reweighted(x: np.ndarray) -> np.ndarray:
        return (weights @ (x * known)) / (weights @ known)

    sizes = absolute(residuals)
    size = (sizes.sum(axis=0) / known.sum(axis=0)).clip(np.finfo(float).tiny)
    wobble = np.log(reweighted(sizes / size).clip(0.05))
    wobble -= wobble.mean(axis=1, keepdims=True)  # the zone's part is left to the tails
    log_spread, kept = _shrink(np.log(size), wobble.var(axis=0), means)
    spread = np.exp(log_spread)

    standard = values / spread
    cells = np.unique(np.arange(_MOST_POOLED) * len(spread) // _MOST_POOLED)
    pooled = np.where(known, standard, np.nan)[:, cells]
    tails = fit_tails(pooled, weights, not one_shape, prior)
    if means is not None and not one_shape and cells.size >= 2 * GROUPS:
        # A wild year raises its cell's relative spread and its skewness alike, by chance alone.
        apart = np.log(size / means).var()
        real = 1 - wobble.var(axis=0).mean() / max(apart, np.finfo(float).tiny)
        if real > 0:
            tails = _by_relative_spread(tails, pooled, weights, spread / means, cells, real, prior)
    centres = reweighted(standard)
    centres = np.sqrt(inflation(max(persistence, 0))) * centres - centres.mean(
        axis=1, keepdims=True
    )
    return Residuals(  # reflected, as the tails are
        -centres * spread,
        spread * np.exp(np.sqrt(kept) * (wobble.mean(axis=0) - wobble)),
        tails,
    )


def _by_relative_spread(
    common: Tails,
    pooled: np.ndarray,
    weights: np.ndarray,
    relative: np.ndarray,
    cells: np.ndarray,
    real: float,
    prior: tuple[float, float],
) -> Tails:
    """Each cell's tails, on a line through those of groups of like `relative` spread (n,).

    `pooled` holds the standardised residuals of the `cells`. The line is shrunk toward the `common`
    tails by its standard error, and by the share of the differences in spread that is `real`.
    """
    groups = np.array_split(np.argsort(relative[cells]), GROUPS)
    places = np.array([relative[cells[group]].mean() for group in groups])
    few = weights[:_GROUP_REPLICATES]
    fits = [fit_tails(pooled[:, group], few, prior=prior) for group in groups]
    skews = [f.level(_FAR) + f.level(1 - _FAR) - 2 * f.level(0.5) for f in (fits[0], fits[-1])]
    contrast = skews[1] - skews[0]
    if np.ptp(places) == 0 or contrast.var() >= contrast.mean() ** 2:
        return common
    kept = real * (1 - contrast.var() / contrast.mean() ** 2)
    beyond = np.ptp(places) / 4
    at = relative.clip(places[0] - beyond, places[-1] + beyond) - places.mean()
    places -= places.mean()
    shares = 1 / GROUPS + np.outer(places, at) / (places @ places)
    rows = np.arange(len(weights)) % len(few)
    knots, scales, shapes = (
        one + kept * (np.concatenate(each, axis=-1) @ shares - one[:, : len(few)])[:, rows]
        for one, *each in zip(common, *fits, strict=True)
    )
    least = np.min([each.scales for each in fits], axis=0)[:, rows] / 2
    for k in range(1, len(knots)):
        knots[k] = np.maximum(knots[k], knots[k - 1])
    return Tails(knots, np.maximum(scales, least), shapes.clip(*SHAPE_RANGE))


def _shrink(
    log_sizes: np.ndarray, variances: np.ndarray, means: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """Pull each cell's log spread toward the zone's, as far as they differ only by chance.

    Also returns the share (n,) of its own value that each keeps.
    """
    if log_sizes.size < FEWEST_TO_SHRINK:
        return log_sizes, np.ones(log_sizes.size)
    design = np.ones((log_sizes.size, 1))
    if means is not None:
        design = np.column_stack([design, np.log(means / means.mean())])
    apart = log_sizes - design @ np.linalg.lstsq(design, log_sizes)[0]
    chance = variances.mean().clip(np.finfo(float).tiny)
    real = max(apart @ apart / (apart.size - design.shape[1]) - chance, _LEAST_VARIANCE * chance)
    kept = real / (real + variances)
    return log_sizes - (1 - kept) * apart, kept


# How a series' distribution follows its curve: its mean moves, and its spread with a power.
#
# The spread is multiplied by exp(power × x). With a true zero, x is the log of the curve over its
# mean, so the powers 0 and 1 shift and scale. Without one, x is the curve's change in SDs of the
# noise, which no choice of origin alters.

# Below this share of its mean, a curve fades toward its zero and does not cross it.
_LEAST_LINEAR = 0.5
_MOST_MISSED = 0.5
# The scatter of years understates the power's error, since it too misses the rare wild year.
CAUTION = 1.15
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
            evidence = slope / scatter / CAUTION**2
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
