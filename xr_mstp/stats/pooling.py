"""One index's residuals in a zone: a centre and a spread for each cell, and one shape for all.

This is regional frequency analysis. A year's cells move together, so the uncertainty comes from
giving whole years random weights (Rubin's Bayesian bootstrap), once for each replicate.
"""

from typing import NamedTuple

import numpy as np

from xr_mstp.stats.tails import Tails, fit_tails

# More cells than this say nothing more of the shape, since they share their years.
_MOST_POOLED = 600
_FEWEST_TO_SHRINK = 5
# Cells' true spreads are taken to differ by at least this share of their sampling variance.
_LEAST_VARIANCE = 0.2
_SECANT_STEPS = 3


class Residuals(NamedTuple):
    """B replicates of each cell's distribution: centre + spread × a draw from `tails`."""

    centres: np.ndarray  # (B, n)
    spreads: np.ndarray  # (B, n)
    tails: Tails

    def mirrored(self) -> "Residuals":
        """The distributions of minus the residuals."""
        return Residuals(-self.centres, self.spreads, self.tails.mirrored())

    def levels(self, chance: float) -> np.ndarray:
        """The values (B, n) passed with that chance."""
        return self.centres + self.spreads * self.tails.level(chance)

    def chances(self, x: np.ndarray) -> np.ndarray:
        """The chances (B, n) of passing x."""
        return self.tails.chance((x - self.centres) / self.spreads)

    def predictive_level(self, chance: float) -> np.ndarray:
        """The values (n,) passed with that chance on average over the replicates."""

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


def pool(
    residuals: np.ndarray, weights: np.ndarray, means: np.ndarray | None, persistence: float
) -> Residuals:
    """Fit `residuals` (T, n), which have NaN gaps and a mean of zero in each cell.

    Parameters
    ----------
    residuals : ndarray, shape (T, n)
        In the data's units.
    weights : ndarray, shape (B, T)
        Independent exponentials.
    means : ndarray, shape (n,), optional
        The cells' positive means, if a larger one is expected to bring a larger spread.
    persistence : float
        The lag-1 correlation, which makes a mean less sure than the weights say.
    """
    known, values = ~np.isnan(residuals), np.nan_to_num(residuals)

    def reweighted(x: np.ndarray) -> np.ndarray:
        return (weights @ (x * known)) / (weights @ known)

    # The mean absolute residual, with the effect that reweighting has on it through the centre.
    lean = np.sum(np.sign(-values), axis=0) / known.sum(axis=0)
    sizes = np.abs(values) + lean * values
    size = (sizes.sum(axis=0) / known.sum(axis=0)).clip(np.finfo(float).tiny)
    wobble = np.log(reweighted(sizes / size).clip(0.05))
    wobble -= wobble.mean(axis=1, keepdims=True)  # the zone's part is left to the tails
    log_spread, kept = _shrink(np.log(size), wobble.var(axis=0), means)
    spread = np.exp(log_spread)

    standard = values / spread
    cells = np.unique(np.arange(_MOST_POOLED) * len(spread) // _MOST_POOLED)
    years, pooled = np.nonzero(known[:, cells])[0], standard[:, cells][known[:, cells]]
    order = np.argsort(pooled)
    centres = reweighted(standard)
    lag = np.clip(persistence, 0, 0.9)
    centres = np.sqrt((1 + lag) / (1 - lag)) * centres - centres.mean(axis=1, keepdims=True)
    return Residuals(  # reflected, as the tails are
        -centres * spread,
        spread * np.exp(np.sqrt(kept) * (wobble.mean(axis=0) - wobble)),
        fit_tails(pooled[order], weights[:, years[order]]),
    )


def _shrink(
    log_sizes: np.ndarray, variances: np.ndarray, means: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """Pull each cell's log spread toward the zone's, as far as they differ only by chance.

    Also returns the share (n,) of its own value that each keeps.
    """
    if log_sizes.size < _FEWEST_TO_SHRINK:
        return log_sizes, np.ones(log_sizes.size)
    design = np.ones((log_sizes.size, 1))
    if means is not None:
        design = np.column_stack([design, np.log(means / means.mean())])
    apart = log_sizes - design @ np.linalg.lstsq(design, log_sizes)[0]
    chance = variances.mean().clip(np.finfo(float).tiny)
    real = max(apart @ apart / (apart.size - design.shape[1]) - chance, _LEAST_VARIANCE * chance)
    kept = real / (real + variances)
    return log_sizes - (1 - kept) * apart, kept
