"""The trend of the mean, for indexes that are mostly near zero.

Their high years are those of a large σ_t, which count for less. So their curves follow the calm
years, whose rise is smaller than the mean's. What the zone's mean residual still has of a slope is
therefore added to the curves that are reported. The chain itself is left as it is.
"""

import numpy as np

from xr_mstp.model.zone import Zone

_MOST_WIDENING = 2.0


class MeanTrend:
    """The least-squares slope of one index's yearly mean, for its `values` (T, n) with NaN gaps."""

    def __init__(self, values: np.ndarray, zone: Zone) -> None:
        known, self.line = ~np.isnan(values), zone.line()
        counts, line = known.sum(axis=1), zone.regressors @ self.line
        apart = line - np.average(line, weights=counts)
        # Each series is taken about its own mean, so that its level and its gaps move no slope.
        weights = known * (apart[:, None] - apart @ known / known.sum(axis=0).clip(1))
        weights /= line @ weights.sum(axis=1)
        self.observed, self.cells = np.sum(weights * np.nan_to_num(values)), known.any(axis=0)
        self.readers = weights[:, self.cells].T @ zone.regressors

    def restore(self, curves: np.ndarray, df: np.ndarray) -> None:
        """Change `curves` (n, draw, copy, L), as a `Block` has them, in place.

        Weighing years alike costs precision: the variance grows by E σ² E σ⁻² = a / (a − 2).
        """
        slopes = np.einsum("ndcl,nl->dc", curves[self.cells], self.readers)
        slopes[:, 0] -= slopes[:, 1]
        widening = np.sqrt(1 / (1 - 2 / df).clip(_MOST_WIDENING**-2))
        change = (widening[:, None] - 1) * slopes
        change[:, 1] = self.observed - slopes[:, 1]
        change[:, 0] += change[:, 1]
        curves += change[..., None] * self.line
