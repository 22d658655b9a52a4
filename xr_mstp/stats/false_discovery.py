"""Which of many trends count as discovered, at a given false discovery rate."""

import numpy as np
from scipy.special import ndtr
from scipy.stats import false_discovery_control


def sign_p_values(t: np.ndarray, increase: np.ndarray) -> np.ndarray:
    """Twice the probability of the other sign, from t-values and the share of rising draws.

    Counting draws cannot resolve a far tail, so the normal tail at t is its floor.
    """
    return 2 * np.maximum(np.minimum(increase, 1 - increase), ndtr(-np.abs(t)))


def discovered(p_values: np.ndarray, rate: float) -> np.ndarray:
    """Benjamini and Hochberg's rule along the last axis. NaN marks what was not tested."""
    found = np.zeros(p_values.shape, bool)
    for family in np.ndindex(p_values.shape[:-1]):
        tested = ~np.isnan(p_values[family])
        found[family][tested] = false_discovery_control(p_values[family][tested]) <= rate
    return found
