"""Indexes that are mostly near zero, such as days in warm spells, and the noise that suits them.

Their high years are also those in which cells differ most. A skew-t process gives such years a
large σ_t and so little weight, and then finds the trend of the low years, which lie on the floor.
Other indexes that share σ_t soon end this, so it matters only where they are few.
"""

import numpy as np

from xr_mstp.model.settings import Model, Settings
from xr_mstp.stats.lines import known_mean

# The SD over the mean. It is 1 for an exponential, and under 0.45 for a normal that stays positive.
VARIATION = 0.75


def near_zero(values: np.ndarray) -> np.ndarray:
    """Which indexes (P,) of `values` (T, n, P) are never negative, and vary so in most cells."""
    mean = known_mean(values)
    wide = known_mean((values - mean) ** 2) > (VARIATION * mean) ** 2
    mostly = 2 * wide.sum(axis=0) > np.sum(~np.isnan(mean), axis=0)
    return mostly & ~(values < 0).any(axis=(0, 1))


def noise_for(settings: Settings, n_series: np.ndarray, mostly_zero: np.ndarray) -> Model:
    """The model for indexes that are fitted together, with those (P,) that are `near_zero`."""
    if n_series @ mostly_zero / n_series.sum() > settings.preset.near_zero_share:
        return settings.parts._replace(skewed=False, heavy_tailed=False)
    return settings.parts
