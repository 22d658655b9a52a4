"""A normal approximation for the Matérn parameters, which warm-up refits as the chain settles.

There are 3 P parameters, too many to learn their covariance from a short run. So it comes from
Fisher's information instead, and the first windows also climb to the mode with it.
"""

from typing import NamedTuple

import numpy as np

from xr_mstp.sampler.geometry import Geometry
from xr_mstp.sampler.layered.proposals import block_diagonal
from xr_mstp.sampler.layered.roots import empty_roots, split_all
from xr_mstp.sampler.layered.start import Point
from xr_mstp.sampler.layered.state import Layer, Prior

# Each window's end as a share of warm-up, and the scoring steps before it. Where there are none,
# the approximation is centred on the later draws so far.
_WINDOWS = ((0.01, 8), (0.025, 4), (0.05, 4), (0.1, 4), (0.2, 2), (0.4, 0), (0.7, 0), (1.0, 0))
_DIFFERENCE = 1e-3
_LONGEST_STEP = 1.0
_STRAYED = 1.2  # in log ρ


class Window(NamedTuple):
    """A run of sweeps with one set of moves."""

    length: int
    rate: float  # at which step sizes adapt
    climbs: int


class Shape(NamedTuple):
    """The target of `update_matern` near one point."""

    height: float
    gradient: np.ndarray  # (3 P,)
    information: np.ndarray  # (3 P, 3 P)


def windows(warmup: int, draws: int) -> list[Window]:
    """The windows of warm-up, some of which may be empty, and then that of the draws."""
    lengths = np.diff([0, *(round(end * warmup) for end, _ in _WINDOWS)]).tolist()
    adapting = [
        Window(length, min(0.5, 2.5 / max(length, 1) ** 0.8), climbs)
        for length, (_, climbs) in zip(lengths, _WINDOWS, strict=True)
    ]
    return [*adapting, Window(draws, 0.0, 0)]


def _innovations(layer: Layer, series: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """(y_t − φ y_(t−1)) / σ_t for `series` (P, m, T), as (P, m T)."""
    out = series.copy()
    out[..., 1:] -= layer.persistence[:, None, None] * layer.follows[1:] * series[..., :-1]
    return (out * np.sqrt(weights)).reshape(len(out), -1)


def shape_at(matern: np.ndarray, point: Point, geometry: Geometry, prior: Prior) -> Shape:
    """The target at `matern` (P, 3), by finite differences; only its own prior counts."""
    state, *layers, _ = point
    size, _, n_years = state.values.shape
    roots, diagonals = empty_roots(geometry, size), []
    innovations: list[list[np.ndarray]] = [[], []]
    for step in np.vstack([np.zeros(3), _DIFFERENCE * np.eye(3)]):
        series = [layer.spare[0] for layer in layers]
        split_all(geometry, matern + step, roots, state.values, *series)
        diagonals.append(roots.diagonals.copy())
        for found, layer, each in zip(innovations, layers, series, strict=True):
            found.append(_innovations(layer, each, state.weights))

    apart = matern.ravel() - prior.matern_mean
    gradient, information = -prior.matern_precision @ apart, prior.matern_precision.copy()
    height = gradient @ apart / 2
    growth = (np.stack(diagonals[1:], axis=1) - diagonals[0][:, None]) / _DIFFERENCE
    information += n_years * block_diagonal(growth @ growth.swapaxes(1, 2))
    for layer, (here, *moved) in zip(layers, innovations, strict=True):
        regressors = layer.design - layer.persistence[:, None, None] * layer.lagged
        fitted = layer.coefficients.transpose(1, 2, 0) @ (regressors * np.sqrt(state.weights))
        errors = here - fitted.reshape(here.shape)
        slopes = (np.stack(moved, axis=1) - here[:, None]) / _DIFFERENCE
        scatter = errors @ errors.T + prior.covariance_scale * np.diag(layer.units)
        if not np.isfinite(scatter).all():
            return Shape(-np.inf, gradient, information)
        df = errors.shape[1] + layer.df
        precision = df * np.linalg.inv(scatter)
        height -= df * np.linalg.slogdet(scatter)[1] / 2
        gradient -= (slopes @ (precision @ errors)[..., None]).ravel()
        slopes = slopes.reshape(3 * size, -1)
        information += slopes @ slopes.T * precision.repeat(3, axis=0).repeat(3, axis=1)
    return Shape(height if np.isfinite(information).all() else -np.inf, gradient, information)


def _ascend(
    matern: np.ndarray, point: Point, geometry: Geometry, prior: Prior, steps: int
) -> tuple[np.ndarray, Shape]:
    """Fisher's scoring from `matern` (P, 3), until the mode is within about an SD."""
    shape, length = shape_at(matern, point, geometry, prior), 1.0
    for _ in range(steps if shape.height > -np.inf else 0):
        step = np.linalg.solve(shape.information, shape.gradient)
        if step @ shape.gradient < 1:
            break
        step *= length * min(1.0, _LONGEST_STEP / np.abs(step).max())
        trial = np.minimum(matern + step.reshape(-1, 3), prior.matern_limits - 0.01)
        if (found := shape_at(trial, point, geometry, prior)).height > shape.height:
            matern, shape, length = trial, found, min(1.0, 2 * length)
        else:
            length /= 4
    return matern, shape


def climb(point: Point, geometry: Geometry, prior: Prior, steps: int) -> Shape:
    """Move the chain's Matérn parameters toward their mode.

    A nugget over a very long range can pass for a short range. An index that has strayed so far
    from the others may be held there by a lesser mode, so it is also tried from among them.
    """
    matern = point.state.matern
    typical = np.median(matern, axis=0)
    strayed = np.abs(matern - typical)[:, :1] > _STRAYED
    starts = [matern, np.where(strayed, typical, matern)][: 1 + strayed.any()]
    tops = [_ascend(start, point, geometry, prior, steps) for start in starts]
    matern[:], shape = max(tops, key=lambda top: top[1].height)
    point.split(geometry)
    return shape
