"""Real noise with a known trend: years shuffled about their lines, plus a synthetic curve."""

import numpy as np

from xr_mstp.stats.lines import fit_lines, residual_sd

# Slopes in SDs a decade: their mean, and the SDs of a smooth field and of independent parts.
CASES = {
    "pattern": (0.1, 0.07, 0.0),
    "rough": (0.1, 0.05, 0.05),
    "none": (0.0, 0.0, 0.0),
    "knee": (0.3, 0.0, 0.0),
}
_FLAT_SHARE = 0.45
_RANGE_KM, _SMOOTHNESS, _WAVES = 500.0, 1.5, 400
_MOST_PERSISTENCE = 0.9


def knee_year(first: int, last: int) -> int:
    """Where the curve of the case "knee" starts to rise."""
    return round(first + _FLAT_SHARE * (last - first))


def smooth_pattern(rng: np.random.Generator, points: np.ndarray, n_indexes: int) -> np.ndarray:
    """Unit Matérn fields (n, P) at `points` (n, 3) in km, with half of their variance in common.

    They are sums of random waves, so one state of `rng` gives one field wherever it is read.
    """
    fields = []
    for _ in range(n_indexes + 1):
        spread = _RANGE_KM * np.sqrt(rng.chisquare(2 * _SMOOTHNESS, _WAVES))
        phases = points @ (rng.standard_normal((3, _WAVES)) / spread)
        fields.append(np.cos(phases + rng.uniform(0, 2 * np.pi, _WAVES)).sum(axis=1))
    return (fields[0][:, None] + np.column_stack(fields[1:])) / np.sqrt(_WAVES)


def true_slopes(rng: np.random.Generator, pattern: np.ndarray, case: str) -> np.ndarray:
    """The slopes (n, P) of a case, given its `smooth_pattern`."""
    mean, smooth, rough = CASES[case]
    return mean + smooth * pattern + rough * rng.standard_normal(pattern.shape)


def shuffled_noise(
    values: np.ndarray, years: np.ndarray, luck: np.ndarray, persistence: float | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Shuffle the residuals of `values` (T, n, P) about their lines, whole years at a time.

    Parameters
    ----------
    values : ndarray, shape (T, n, P)
        With NaN gaps, which move with their years.
    years : ndarray, shape (T,)
        Ascending labels.
    luck : ndarray, shape (T,)
        Standard normal. Its order is the years' new one.
    persistence : float or None
        The lag-1 correlation to give the noise. None keeps that of each index: one for the zone's
        mean, and one for the cells' departures from it.

    Returns
    -------
    mean, sd : ndarray, shape (n, P)
        Each series' own, in its units.
    noise : ndarray, shape (T, n, P)
        In those SDs.
    """
    mean, _, _, residuals = fit_lines(values, years / 10)
    sd, order, steps = residual_sd(residuals), np.argsort(luck), np.diff(years)
    known, residuals = ~np.isnan(residuals), np.nan_to_num(residuals / sd)
    shared = residuals.sum(axis=1, keepdims=True) / known.sum(axis=1, keepdims=True).clip(1)
    noise = np.zeros(values.shape)
    for part in (shared, (residuals - shared) * known):
        lag = _lag_correlation(part, steps == 1) if persistence is None else persistence
        if persistence is None:
            links = np.power(lag, steps[:, None, None])
            fresh = (part[1:] - links * part[:-1]) / np.sqrt(1 - links**2)
            part = np.concatenate([part[:1], fresh])
        # Residuals sum to zero, but noise does not: give their mean its sampling error back.
        part = part[order] + np.tensordot(luck, part, 1) / len(part)
        for t, step in enumerate(steps, 1):
            part[t] = lag**step * part[t - 1] + np.sqrt(1 - lag ** (2 * step)) * part[t]
        noise += part
    return mean, sd, np.where(known[order], noise, np.nan)


def _lag_correlation(residuals: np.ndarray, follows: np.ndarray) -> np.ndarray:
    """Each index's, pooled over the series of `residuals` (T, m, P), less its bias about a line."""
    later, earlier = residuals[1:][follows], residuals[:-1][follows]
    squares = np.sum(later**2 + earlier**2, axis=(0, 1)) / 2
    if not follows.any():
        return squares
    found = np.sum(later * earlier, axis=(0, 1)) / squares.clip(np.finfo(float).tiny)
    return np.clip(found + (2 + 4 * found) / len(residuals), -_MOST_PERSISTENCE, _MOST_PERSISTENCE)
