"""The degrees of freedom of one index, or of two, from how the size of their noise varies by year.

A Student process scales a year's whole field by one σ_t. Once the field is whitened, its sum of
squares is σ_t² times a chi-square, so those sums say all that there is to say of the df.
"""

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import gammaln

from xr_mstp.stats.lines import known_mean

# The last stands for Gaussian noise.
DFS = np.append(np.geomspace(2.1, 200, 40), 1e8)
_GAUSSIAN_PRIOR = 0.2
_GAMMA = DFS[:-1] ** 2 * np.exp(-0.1 * DFS[:-1])  # Gamma(2, rate 0.1), on a logarithmic grid
_LOG_PRIOR = np.log(np.append((1 - _GAUSSIAN_PRIOR) * _GAMMA / _GAMMA.sum(), _GAUSSIAN_PRIOR))
# No contrast between cells is trusted to have less variance than this.
_LEAST_VARIANCE = 1e-3
_MAX_CORRELATION = 0.999
_ROBUST_DF = 4.0
_SCALE_STEPS = 6


def whiten(residuals: np.ndarray, correlation: np.ndarray) -> np.ndarray:
    """Each cell's error of kriging from the earlier ones with data that year, at a common scale.

    `residuals` (T, n) have NaN gaps, which the result keeps, and about the `correlation` (n, n).
    """
    values, vectors = np.linalg.eigh(correlation)
    correlation = (vectors * values.clip(_LEAST_VARIANCE)) @ vectors.T
    standard, white = _rescaled(residuals), np.full(residuals.shape, np.nan)
    years_of: dict[bytes, list[int]] = {}
    for year, known in enumerate(~np.isnan(residuals)):
        if known.any():
            years_of.setdefault(known.tobytes(), []).append(year)
    for pattern, years in years_of.items():
        cells = np.flatnonzero(np.frombuffer(pattern, bool))
        root, block = (
            np.linalg.cholesky(correlation[np.ix_(cells, cells)]),
            np.ix_(np.array(years), cells),
        )
        white[block] = solve_triangular(root, standard[block].T, lower=True).T
    return _rescaled(white)


def evened(series: np.ndarray) -> np.ndarray:
    """The `series` (T, n) at a scale of about 1, with wild years scaled down to the others."""
    series = _rescaled(series)
    return series * np.sqrt(_year_weights(series))


def _year_weights(series: np.ndarray) -> np.ndarray:
    """Weights (T, 1) of about 1 / σ_t², for series at a scale of 1."""
    squares, counts = np.nansum(series**2, axis=1), np.sum(~np.isnan(series), axis=1)
    return ((_ROBUST_DF + counts) / (_ROBUST_DF + squares))[:, None]


def _rescaled(series: np.ndarray) -> np.ndarray:
    """Give the series (T, n) one scale, in which a few wild years have no great say."""
    tiny = np.finfo(float).tiny
    series = series / np.sqrt(known_mean(series**2).clip(tiny))
    return series / np.sqrt(known_mean(_year_weights(series) * series**2).clip(tiny))


def of_one(white: np.ndarray) -> np.ndarray:
    """The posterior chances of the `DFS` for one whitened field (T, n)."""
    return _chances(np.nansum(white**2, axis=1), np.sum(~np.isnan(white), axis=1))


def of_two(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The same for two fields (T, n) that share σ_t, and are correlated cell by cell."""
    both = ~np.isnan(first + second)
    counts = np.sum(~np.isnan([first, second]), axis=(0, 2))
    squares = np.nansum(np.square([first, second]), axis=(0, 2))
    weights = (_ROBUST_DF + counts) / (_ROBUST_DF + squares)
    # The sum and the difference are uncorrelated, so they need only be rescaled.
    plus, minus = (np.where(both, first + sign * second, 0) ** 2 for sign in (1, -1))
    plus, minus = plus.sum(axis=1), minus.sum(axis=1)
    r = weights @ (plus - minus) / max(weights @ (plus + minus), np.finfo(float).tiny)
    if abs(r) > _MAX_CORRELATION:  # one is a copy of the other, and adds nothing
        return of_one(first)
    return _chances(squares + r / 2 * (minus / (1 - r) - plus / (1 + r)), counts)


def _chances(squares: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Each year is a Student's t of `counts` variables, whose scale is fitted for every df."""
    squares, counts, df = squares[counts > 0], counts[counts > 0], DFS[:, None]
    scale = np.full(df.shape, np.median(squares / counts).clip(1e-12))
    for _ in range(_SCALE_STEPS):  # the fast form of EM (Kent, Tyler and Vardi)
        weights = (df + counts) / (df + squares / scale)
        scale = (weights @ squares / (weights @ counts)).clip(1e-12)[:, None]
    half = (df + counts) / 2
    logs = gammaln(half) - gammaln(df / 2) - counts / 2 * np.log(df * scale)
    logs = _LOG_PRIOR + np.sum(logs - half * np.log1p(squares / (df * scale)), axis=1)
    chances = np.exp(logs - logs.max())
    return chances / chances.sum()
