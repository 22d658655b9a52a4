"""Tolerances from Monte Carlo error."""

import numpy as np
from scipy import stats

# The chance that a correct sampler fails one whole test.
FALSE_ALARM = 1e-3


def limit(count, df=np.inf):
    """The |z| that the largest of `count` statistics passes with chance FALSE_ALARM at most."""
    return stats.t.isf(FALSE_ALARM / (2 * count), df)


def ess(draws):
    """The effective size for a mean of (chain, draw, ...) draws."""
    from arviz_stats.base import array_stats  # the run on the lowest versions lacks it

    return array_stats.ess(np.asarray(draws), chain_axis=0, draw_axis=1, method="mean")


def moments(draws):
    """The mean and SD of (chain, draw, ...) draws, each with its standard error."""
    draws = np.asarray(draws, float)
    mean, sd = draws.mean(axis=(0, 1)), draws.std(axis=(0, 1))
    squares = (draws - mean) ** 2
    sd_error = squares.std(axis=(0, 1)) / np.sqrt(ess(squares)) / (2 * sd)
    return (mean, sd / np.sqrt(ess(draws))), (sd, sd_error)


def z_scores(first, second):
    """Differences in mean and SD between two sets of draws, over their standard errors."""
    pairs = zip(moments(first), moments(second), strict=True)
    return np.concatenate([np.ravel((a[0] - b[0]) / np.hypot(a[1], b[1])) for a, b in pairs])
