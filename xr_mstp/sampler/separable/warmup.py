"""Learning the proposals, in windows of growing length."""

from typing import NamedTuple

import numpy as np

from xr_mstp.sampler.positions import SKEW
from xr_mstp.sampler.separable.matern_update import straighten
from xr_mstp.sampler.separable.state import Prior, State, Tuning

# Each window's end as a share of warm-up, and the independent, walking and searching Matérn
# proposals in its sweeps. The search finds the size of 1 − γ, and the walk finds the mode. The last
# window only settles the step sizes, and its proposals stay for the draws.
_WINDOWS = (
    (0.18, (0, 0, 12)),
    (0.25, (0, 12, 0)),
    (0.34, (0, 8, 0)),
    (0.5, (2, 4, 0)),
    (0.85, (3, 2, 0)),
    (1.0, (3, 2, 0)),
)
_FEWER_STEPS = (2, 1, 0)
# Keeps the steps short where the posterior of Σ_B is flat near its mean but steep farther out.
_LEAST_CURVATURE = 10.0
# In a zone of very few cells λ and Σ_I trade off slowly, so a draw takes this many sweeps over n.
_CELL_SWEEPS = 12


class Window(NamedTuple):
    """A run of sweeps with one tuning."""

    length: int
    rate: float  # at which step sizes adapt
    matern_steps: tuple[int, int, int]
    refit: bool  # whether the proposals are reshaped after it


def windows(warmup: int, draws: int, costly: bool) -> list[Window]:
    """The windows of warm-up, some of which may be empty, and then that of the draws.

    Where proposals are `costly` the posterior is also nearly normal, and fewer will do.
    """
    lengths = np.diff([0, *(round(end * warmup) for end, _ in _WINDOWS)]).tolist()
    adapting = [
        Window(length, min(0.6, 2.5 / max(length, 1) ** 0.8), steps, end < 1)
        for length, (end, steps) in zip(lengths, _WINDOWS, strict=True)
    ]
    return [*adapting, Window(draws, 0.0, _FEWER_STEPS if costly else _WINDOWS[-1][1], False)]


def retune(
    tuning: Tuning, prior: Prior, state: State, matern: list[np.ndarray], spline: list[np.ndarray]
) -> None:
    """Reshape the proposals after a window, from its blocks of draws of (ρ, ν, γ) and of Σ_B."""
    if tuning.matern_steps[2]:
        tuning.matern_stride[2] *= state.matern[2] - 1  # from log(1 − γ) to γ
    elif matern:
        _fit_matern_proposals(tuning, np.concatenate(matern))
    if spline:
        _fit_spline_metric(tuning, prior, state, np.linalg.inv(np.concatenate(spline)))


def initial_tuning(prior: Prior, state: State) -> Tuning:
    """Proposals whose sizes follow from the amount of data alone."""
    centre, n_splines = np.empty(3), len(state.splines)
    straighten(state.matern, centre)
    tuning = Tuning(
        thinning=max(1, _CELL_SWEEPS // len(state.values)) if prior.effect_sds[SKEW] else 1,
        matern_steps=np.array(_WINDOWS[-1][1]),
        matern_centre=centre,
        matern_spread=np.diag([0.5, 0.5, 0.2]),
        matern_stride=np.diag([0.1, 0.2, 0.5]),
        # A long path costs nothing beside the sweep of a large zone.
        leapfrogs=min(max(state.values[..., 0].size // 7, 24), 150),
        spline_log_step=np.log([0.3]),
        spline_axes=np.empty((n_splines, n_splines)),
        spline_widths=np.empty((n_splines, n_splines)),
    )
    _fit_spline_metric(tuning, prior, state, (state.spline_root.T @ state.spline_root)[None])
    return tuning


def _fit_matern_proposals(tuning: Tuning, draws: np.ndarray) -> None:
    """Shape both proposals like a window's `draws` (k, 3), whose drift shows where ridges run."""
    points = np.empty(draws.shape)
    straighten(draws.T, points.T)
    centre = points.mean(axis=0)
    # The walk's shape counts for a few draws, so that a window without moves leaves a valid one.
    rows = np.vstack([points - centre, np.sqrt(2) * tuning.matern_stride.T])
    # By QR, since a smooth field leaves γ a variance too small to survive being squared.
    root = np.linalg.qr(rows / np.sqrt(len(points) + 1)).R.T
    tuning.matern_centre[:] = centre
    tuning.matern_spread[:] = root * np.sign(root.diagonal())
    tuning.matern_stride[:] = 1.3 * tuning.matern_spread


def _fit_spline_metric(tuning: Tuning, prior: Prior, state: State, draws: np.ndarray) -> None:
    """Take axes from the mean of `draws` of Σ_B⁻¹, and widths from the curvature there."""
    precisions, axes = np.linalg.eigh(draws.mean(axis=0))
    precisions = precisions.clip(0)
    information = np.square(axes.T @ state.splines) @ state.weights
    signal = information / (information + precisions)
    curvature = state.values[..., 0].size * np.outer(signal, signal)
    curvature += _LEAST_CURVATURE + prior.spline_scale * precisions[:, None]
    tuning.spline_axes[:] = axes
    tuning.spline_widths[:] = np.tril((curvature * (1 + 2 * np.eye(len(signal)))) ** -0.5)
