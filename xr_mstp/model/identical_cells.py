"""Cells that repeat each other, as when one station is all that several cells know.

Their contrast has no variance, which no normal model can hold. So such an index is sampled with a
little fixed noise.
"""

import numpy as np

from xr_mstp.stats.lines import known_mean

BLUR = 0.01  # in SDs of a series


def repeating(values: np.ndarray) -> np.ndarray:
    """Which indexes (P,) of standardised `values` (T, n, P) have successive cells within `BLUR`."""
    found = []
    for own in np.moveaxis(values, 2, 0):
        steps = np.diff(own[:, ~np.isnan(own).all(axis=0)], axis=1)
        found.append(np.any(known_mean((steps - known_mean(steps)) ** 2) < BLUR**2))
    return np.array(found)


def parted(values: np.ndarray) -> np.ndarray:
    """The `values` with that noise in the `repeating` indexes; the same in every chain."""
    if not (chosen := repeating(values)).any():
        return values
    return values + BLUR * chosen * np.random.default_rng(0).standard_normal(values.shape)
