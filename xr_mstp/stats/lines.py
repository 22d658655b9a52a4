"""Least-squares lines through many series that have gaps."""

from typing import NamedTuple

import numpy as np


class Lines(NamedTuple):
    """Each series' line. A series without values gets NaN; one with a single value, a flat line."""

    mean: np.ndarray  # (n, P)
    slope: np.ndarray  # (n, P) per unit of the clock
    spread: np.ndarray  # (n, P) the clock's sum of squares about its mean, where there are values
    residuals: np.ndarray  # (T, n, P) with NaN in the gaps


def known_mean(values: np.ndarray, axis: int | tuple[int, ...] = 0) -> np.ndarray:
    """The mean without the NaN; and NaN, with no warning, if there is nothing else."""
    count = np.sum(~np.isnan(values), axis=axis)
    return np.nansum(values, axis=axis) / np.where(count, count, np.nan)


def fit_lines(values: np.ndarray, clock: np.ndarray) -> Lines:
    """Fit a line in `clock` (T,) to each series of `values` (T, n, P), in which NaN marks a gap."""
    present = ~np.isnan(values)
    count = np.where(present.any(axis=0), present.sum(axis=0), np.nan)
    mean = np.nansum(values, axis=0) / count
    time = present * clock[:, None, None]
    time = present * (time - time.sum(axis=0) / count)
    spread = np.maximum(np.square(time).sum(axis=0), np.finfo(float).tiny)
    slope = np.nansum(time * (values - mean), axis=0) / spread
    return Lines(mean, slope, spread, values - mean - time * slope)


def residual_sd(residuals: np.ndarray, extra: np.ndarray | float = 0.0) -> np.ndarray:
    """The SD about lines, with an `extra` sum of squares; NaN for under three values."""
    count = np.sum(~np.isnan(residuals), axis=0)
    freedom = np.where(count > 2, count - 2, np.nan)
    return np.sqrt((np.nansum(np.square(residuals), axis=0) + extra) / freedom)
