"""The Monte Carlo error that short chains leave in a result, and the warning of a large one."""

import numpy as np

from xr_mstp.exceptions import ConvergenceWarning
from xr_mstp.results.core import alerts
from xr_mstp.sampler.convergence import diagnose

_FEWEST_DRAWS, _BATCHES = 8, 16


def effective_size(draws: np.ndarray) -> np.ndarray:
    """What `draws` (draw, ...), in the order of their chains, are worth in independent ones."""
    count = len(draws)
    if count < _FEWEST_DRAWS:
        return np.full(draws.shape[1:], float(count))
    return np.fmin(diagnose(np.nan_to_num(draws)[None])[1], count)


def batch_error(draws: np.ndarray) -> np.ndarray:
    """The error of the mean of such `draws`, even if noise of their own hides their correlation."""
    means = [batch.mean(axis=0) for batch in np.array_split(draws, min(_BATCHES, len(draws)))]
    return np.std(means, axis=0, ddof=1) / np.sqrt(len(means))


def warn_of_short_chains(what: str, error: str) -> None:
    """The words are the same for every zone, so that Python shows them once."""
    alerts.tell(
        f"The chains are too short for {what}: its Monte Carlo error is over {error} in some zone. "
        'Fit again with converge="all", or with more draws, such as draws=2000.',
        ConvergenceWarning,
    )
