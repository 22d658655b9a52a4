"""Learning the proposals, in windows of growing length."""

import numpy as np

from xr_mstp.sampler.matern_update import straighten
from xr_mstp.sampler.state import MATERN, Prior, State, Tuning

_WINDOW_ENDS = (0.05, 0.1, 0.175, 0.275, 0.45, 0.85, 1.0)
_RANDOM_WALK_STEP = 1.2
# Independent and random-walk Matérn proposals in a sweep, before and after the mode is found.
_SEARCHING, _SETTLED = (0, 6), (4, 1)
# Keeps the steps short where the posterior of Σ_B is flat near its mean but steep farther out.
_LEAST_CURVATURE = 5.0


def windows(warmup: int) -> list[tuple[int, float]]:
    """The length of each window, and the rate at which step sizes adapt in it."""
    lengths = np.diff([0, *(round(end * warmup) for end in _WINDOW_ENDS)])
    return [(int(length), min(0.6, 2.5 / length**0.8)) for length in lengths if length]


def initial_tuning(prior: Prior, state: State) -> Tuning:
    """Proposals whose sizes follow from the amount of data alone."""
    centre = np.empty(3)
    straighten(state.matern, centre)
    n_splines = len(state.splines)
    tuning = Tuning(
        log_steps=np.log([_RANDOM_WALK_STEP, 0.3]),
        matern_steps=np.array(_SEARCHING),
        matern_centre=centre,
        matern_spread=np.diag([1.0, 1.0, 0.3]) * min(0.5, 6 / np.sqrt(state.values.size)),
        spline_axes=np.empty((n_splines, n_splines)),
        spline_widths=np.empty((n_splines, n_splines)),
    )
    fit_spline_metric(tuning, prior, state, (state.spline_root.T @ state.spline_root)[None])
    return tuning


def fit_matern_proposal(tuning: Tuning, draws: np.ndarray, settled: bool) -> None:
    """Shape the proposal like a window's `draws` (k, 3); once `settled`, centre it there too."""
    points = np.empty(draws.shape)
    straighten(draws.T, points.T)
    offsets = points - points.mean(axis=0)
    # The old shape counts for two draws, so that a window without moves leaves a valid one.
    previous = tuning.matern_spread * np.exp(tuning.log_steps[MATERN]) / _RANDOM_WALK_STEP
    rows = np.vstack([offsets, np.sqrt(2) * previous.T]) / np.sqrt(len(points) + 1)
    root = np.linalg.qr(rows, mode="r").T
    tuning.matern_spread[:] = root * np.sign(root.diagonal())
    tuning.matern_centre[:] = points.mean(axis=0)
    tuning.log_steps[MATERN] = np.log(_RANDOM_WALK_STEP)
    tuning.matern_steps[:] = _SETTLED if settled else _SEARCHING


def fit_spline_metric(tuning: Tuning, prior: Prior, state: State, draws: np.ndarray) -> None:
    """Take axes from the mean of `draws` of Σ_B⁻¹, and widths from the curvature there."""
    precisions, axes = np.linalg.eigh(draws.mean(axis=0))
    precisions, axes = precisions[::-1].clip(0), axes[:, ::-1]
    information = np.square(axes.T @ state.splines) @ state.weights
    signal = information / (information + precisions)
    curvature = state.values[..., 0].size * np.outer(signal, signal)
    curvature += _LEAST_CURVATURE + prior.spline_scale * precisions[:, None]
    tuning.spline_axes[:] = axes
    tuning.spline_widths[:] = np.tril((curvature * (1 + np.eye(len(signal)))) ** -0.5)
