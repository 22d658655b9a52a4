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


def assert_mean_of(found, draws):
    """Check a more precise estimate of the mean of (chain, draw, ...) draws, by their own error."""
    draws = np.asarray(draws, float)
    error = draws.std(axis=(0, 1), ddof=1) / np.sqrt(ess(draws))
    z = (np.asarray(found) - draws.mean(axis=(0, 1))) / error
    assert abs(z).max() < limit(z.size, ess(draws).min() - 1)


def assert_sd_of(found, draws, departures=np.inf):
    """The same for their SD. One `found` from so many `departures` a draw has an error too."""
    draws = np.asarray(draws, float)
    sd, error = moments(draws)[1]
    own = (2 * departures * draws.shape[0] * draws.shape[1]) ** -0.5
    z = np.log(np.asarray(found) / sd) / np.hypot(error / sd, own)
    assert abs(z).max() < limit(z.size, ess(draws).min() - 1)


def assert_share_of(chance, events):
    """The same for the chance of (chain, draw, ...) events, by the binomial's tails."""
    events = np.asarray(events, float)
    count = np.fmin(ess(events), events[..., *[0] * (events.ndim - 2)].size)
    seen = events.mean(axis=(0, 1)) * count
    chance = np.clip(chance, 1 / count, 1 - 1 / count)
    tails = (
        stats.beta.cdf(chance, seen + 1e-9, count - seen + 1),
        stats.beta.sf(chance, seen + 1, count - seen + 1e-9),
    )
    assert np.min(tails) > FALSE_ALARM / (2 * seen.size)


def z_scores(first, second):
    """Differences in mean and SD between two sets of draws, over their standard errors."""
    pairs = zip(moments(first), moments(second), strict=True)
    return np.concatenate([np.ravel((a[0] - b[0]) / np.hypot(a[1], b[1])) for a, b in pairs])
