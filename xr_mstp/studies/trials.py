"""Real noise with a known trend: years shuffled about their lines, plus a synthetic curve."""

from typing import NamedTuple

import numpy as np

from xr_mstp.stats.lines import fit_lines, residual_sd

# Slopes in SDs a decade: their mean, and the SDs of a smooth field and of independent parts.
CASES = {
    "pattern": (0.1, 0.07, 0.0),
    "rough": (0.1, 0.05, 0.05),
    "none": (0.0, 0.0, 0.0),
    "knee": (0.3, 0.0, 0.0),
    "gradient": (0.0, 0.0, 0.0),
    "lone": (0.0, 0.0, 0.0),
    "scenario": (1.0, 0.2, 0.0),
}
_GRADIENT = 0.15  # for each SD of the zone's longitudes
_LONE_ERRORS = 5.0  # standard errors of a least-squares slope
_SCENARIO_SDS = 10.0
# Shares of the record: where the knee's rise starts, and where the scenario's starts and ends.
_KNEE, _RISE = 0.45, (0.15, 0.7)
_RANGE_KM, _SMOOTHNESS, _WAVES = 500.0, 1.5, 400
_MOST_PERSISTENCE = 0.9


class Trial(NamedTuple):
    """A synthetic truth for n cells and P indexes, and the parts of it that are scored apart."""

    curves: np.ndarray  # (T, n, P) in SDs of the noise
    knee: int | None  # the year that parts an early from a late period
    groups: dict[str, np.ndarray]  # by name, sets of series (k, n, P) whose means are scored


def make_trial(
    rng: np.random.Generator,
    case: str,
    years: np.ndarray,
    pattern: np.ndarray,
    east: np.ndarray,
    present: np.ndarray,
) -> Trial:
    """The truth of a case in `years` (T,), given its `smooth_pattern` (n, P).

    `east` (n,) is the cells' longitude without a jump, and `present` (n, P) marks the series.
    """
    (mean, smooth, rough), decades = CASES[case], (years - years.mean()) / 10
    slopes = mean + smooth * pattern + rough * rng.standard_normal(pattern.shape)
    first, span, knee, groups = years[0], years[-1] - years[0], None, {}
    if case == "knee":
        knee = round(first + _KNEE * span)
        decades = (years - knee).clip(0) / 10
    elif case == "scenario":
        knee, done = (
            round(first + _RISE[1] * span),
            np.interp((years - first) / span, _RISE, [0, 1]),
        )
        decades = _SCENARIO_SDS * (1 - np.cos(np.pi * done)) / 2
    elif case == "gradient":
        slopes += _GRADIENT * ((east - east.mean()) / (east.std() or 1))[:, None]
        west_end, east_end = np.quantile(east, [1 / 3, 2 / 3])
        groups["thirds"] = np.array([east <= west_end, east >= east_end])[..., None] & present
    elif case == "lone":
        luck = np.where(present, rng.random(present.shape), -1)
        groups["lone"] = ((luck == luck.max(axis=0)) & present)[None]
        slopes += groups["lone"][0] * _LONE_ERRORS / np.linalg.norm(decades)
    return Trial(slopes * decades[:, None, None], knee, groups)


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
