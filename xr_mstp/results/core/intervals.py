"""Central credible intervals that hold any share of the posterior."""

from numbers import Real
from typing import Any

import numpy as np

from xr_mstp.sampler.posterior import interval

USUAL = 0.95


def read_interval(mass: Any) -> float:
    """Check the argument `interval`."""
    if not (isinstance(mass, Real) and 0 < float(mass) < 1):
        raise ValueError(
            f"interval must be a probability between 0 and 1, such as 0.9 for 90%, not {mass!r}."
        )
    return float(mass)


def central(draws: np.ndarray, mass: float) -> np.ndarray:
    """The ends (2, ...) between which lies the share `mass` of `draws` (draw, ...)."""
    if mass == USUAL:  # the sampler's own is faster
        return interval(draws)
    return np.quantile(draws, [(1 - mass) / 2, (1 + mass) / 2], axis=0)
