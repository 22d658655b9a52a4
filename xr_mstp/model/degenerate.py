"""Series that the model cannot take as they are: those mostly near zero, and identical ones."""

import numpy as np

from xr_mstp.model.settings import Model, Settings
from xr_mstp.stats.slopes import known_mean

# Indexes that are mostly near zero, such as days in warm spells, and the noise that suits them.
#
# Their high years are also those in which cells differ most. A skew-t process gives such years a
# large σ_t and so little weight, and then finds the trend of the low years, which lie on the floor.
# Other indexes that share σ_t soon end this, so it matters only where they are few.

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


# Cells that repeat each other, as when one station is all that several cells know.
#
# Their contrast has no variance, which no normal model can hold. So such an index is sampled with a
# little fixed noise.

BLUR = 0.01  # in SDs of a series
_FEWEST_SHARED = 5  # years; in fewer, two series may run side by side by chance


def repeating(values: np.ndarray) -> np.ndarray:
    """Which indexes (P,) of standardised `values` (T, n, P) have successive cells within `BLUR`."""
    found = []
    for own in np.moveaxis(values, 2, 0):
        steps = np.diff(own[:, ~np.isnan(own).all(axis=0)], axis=1)
        alike = known_mean((steps - known_mean(steps)) ** 2) < BLUR**2
        found.append(np.any(alike & (np.sum(~np.isnan(steps), axis=0) >= _FEWEST_SHARED)))
    return np.array(found)


def parted(values: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """The `values` with that noise in the `chosen` indexes (P,); the same in every chain."""
    if not chosen.any():
        return values
    return values + BLUR * chosen * np.random.default_rng(0).standard_normal(values.shape)
