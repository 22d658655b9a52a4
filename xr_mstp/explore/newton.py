"""Maximum likelihood for many location-scale regressions at once.

A series has thousands of siblings and only about ten parameters, so a general optimiser would spend
its time in Python. Here one Newton step serves every series that has not yet converged.

A row of parameters holds the L coefficients of the location, the log scale, and K shapes.
"""

from collections.abc import Callable
from itertools import combinations

import numpy as np

# (x, *shapes) -> log density of the standard variable
LogDensity = Callable[..., np.ndarray]

_DELTA = 1e-4
_TOLERANCE = 1e-6
_MAX_STEPS = 100
_MAX_HALVINGS = 25


def standardise(parameters: np.ndarray, series: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """(value − location) / scale for `series`, (N, T), under `basis`, (T, L)."""
    count = basis.shape[1]
    return (series - parameters[:, :count] @ basis.T) / np.exp(parameters[:, [count]])


def maximise(
    logpdf: LogDensity, series: np.ndarray, basis: np.ndarray, start: np.ndarray, bounds: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Climb from `start` to a local maximum of each series' likelihood.

    Parameters
    ----------
    logpdf : callable
        The standard log density. It must be defined a little beyond the bounds.
    series : ndarray, shape (N, T)
        Of about unit variance, with NaN for gaps.
    basis : ndarray, shape (T, L)
        The regressors of the location.
    start : ndarray, shape (N, L + 1 + K)
        Parameters inside the bounds.
    bounds : ndarray, shape (2, L + 1 + K)
        Lower and upper limits.

    Returns
    -------
    parameters : ndarray, shape (N, L + 1 + K)
    log_likelihood : ndarray, shape (N,)
    converged : ndarray of bool, shape (N,)
    """
    parameters, converged = start.copy(), np.zeros(len(series), dtype=bool)
    # Trial points may leave the support; their likelihood is not finite and they are refused.
    with np.errstate(all="ignore"):
        height = _log_likelihood(logpdf, parameters, series, basis)
        active = np.flatnonzero(np.isfinite(height))
        for _ in range(_MAX_STEPS):
            if active.size == 0:
                break
            gradient, hessian = _derivatives(logpdf, parameters[active], series[active], basis)
            finite = np.isfinite(hessian).all(axis=(1, 2))
            active = active[finite]
            step, gain = _step(parameters[active], gradient[finite], hessian[finite], bounds)
            converged[active[gain < _TOLERANCE]] = True
            active, step = active[gain >= _TOLERANCE], step[gain >= _TOLERANCE]

            waiting = active
            for _ in range(_MAX_HALVINGS):
                trial = np.clip(parameters[waiting] + step, *bounds)
                reached = _log_likelihood(logpdf, trial, series[waiting], basis)
                better = reached > height[waiting]
                parameters[waiting[better]] = trial[better]
                height[waiting[better]] = reached[better]
                waiting, step = waiting[~better], step[~better] / 2
                if waiting.size == 0:
                    break
            active = np.setdiff1d(active, waiting)
    return parameters, height, converged


def _log_likelihood(
    logpdf: LogDensity, parameters: np.ndarray, series: np.ndarray, basis: np.ndarray
) -> np.ndarray:
    log_scale, *shapes = parameters.T[basis.shape[1] :, :, None]
    terms = logpdf(standardise(parameters, series, basis), *shapes) - log_scale
    return terms.sum(axis=1, where=~np.isnan(series))


def _differences(logpdf: LogDensity, arguments: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Central first, (A, N, T), and second, (A, A, N, T), derivatives in the A arguments."""

    def moved(delta: float, *which: int) -> np.ndarray:
        return logpdf(*(each + delta * (i in which) for i, each in enumerate(arguments)))

    size, centre = len(arguments), moved(0)
    up, down = (np.array([moved(delta, i) for i in range(size)]) for delta in (_DELTA, -_DELTA))
    second = np.empty((size, *up.shape))
    second[np.diag_indices(size)] = up + down - 2 * centre
    for i, j in combinations(range(size), 2):
        diagonal = moved(_DELTA, i, j) + moved(-_DELTA, i, j) - 2 * centre
        second[i, j] = second[j, i] = (diagonal - second[i, i] - second[j, j]) / 2
    return (up - down) / (2 * _DELTA), second / _DELTA**2


def _derivatives(
    logpdf: LogDensity, parameters: np.ndarray, series: np.ndarray, basis: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Gradient and Hessian by the chain rule, so that only x and the shapes are differenced."""
    count, known = basis.shape[1], ~np.isnan(series)
    log_scale, *shapes = parameters.T[count:, :, None]
    x = np.where(known, standardise(parameters, series, basis), 0)
    first, second = (np.where(known, each, 0) for each in _differences(logpdf, [x, *shapes]))

    # Minus the derivative of x in the coefficients and the log scale, (N, T, L + 1).
    pull = np.concatenate([basis / np.exp(log_scale)[..., None], x[..., None]], axis=2)
    score = np.einsum("nt,nti->ni", first[0], pull)
    gradient = np.concatenate([-score, first[1:].sum(axis=2).T], axis=1)
    gradient[:, count] -= known.sum(axis=1)

    inner = (pull * second[0, 0, ..., None]).mT @ pull
    inner[:, count, :] += score
    inner[:, :count, count] += score[:, :count]
    mixed = -second[0, 1:].swapaxes(0, 1) @ pull
    outer = second[1:, 1:].sum(axis=3).transpose(2, 0, 1)
    return gradient, np.block([[inner, mixed.mT], [mixed, outer]])


def _step(
    parameters: np.ndarray, gradient: np.ndarray, hessian: np.ndarray, bounds: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """An uphill Newton step in the parameters that no bound holds, and the gain it promises."""
    lowest, highest = parameters <= bounds[0], parameters >= bounds[1]
    held = (lowest & (gradient < 0)) | (highest & (gradient > 0))
    step = _solve(gradient, hessian, ~held)
    held |= (lowest & (step < 0)) | (highest & (step > 0))
    step = _solve(gradient, hessian, ~held)
    gain = np.sum(gradient * step, axis=1) / 2
    return step / np.maximum(np.abs(step).max(axis=1, keepdims=True), 1), gain


def _solve(gradient: np.ndarray, hessian: np.ndarray, free: np.ndarray) -> np.ndarray:
    """Taking each curvature's size without its sign leads away from saddles."""
    curvature, axes = np.linalg.eigh(hessian * free[:, :, None] * free[:, None, :])
    along = np.einsum("nij,ni->nj", axes, gradient * free) / np.maximum(np.abs(curvature), 1e-6)
    return np.einsum("nij,nj->ni", axes, along) * free
