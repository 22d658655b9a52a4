"""Updates of Σ_B and of each series' spline coefficients b."""

import math

import numpy as np

from xr_mstp.sampler.compiling import compiled, kernel
from xr_mstp.sampler.geometry import Geometry
from xr_mstp.sampler.linalg import (
    assign,
    cells_of,
    diagonal,
    dot,
    inverse_of_lower,
    inverse_root,
    invert_lower,
    log_diagonal,
    multiply,
    product,
    rows_of,
    transposed,
)
from xr_mstp.sampler.positions import SPLINE
from xr_mstp.sampler.separable.state import Prior, State, Tuning
from xr_mstp.sampler.spatial import unwhiten, whiten
from xr_mstp.sampler.variates import accept, add_noise, draw_inverse_wishart

_TARGET_ACCEPTANCE = 0.8


@compiled
def spline_scores(geometry: Geometry, state: State, weighted: np.ndarray) -> np.ndarray:
    """X'D⁻¹R for each series (n, P, L), whitened by Σ_S and Σ_I; `weighted` is X'D⁻¹."""
    scores, white = np.empty(state.deviations.shape), np.empty(state.deviations.shape)
    multiply(rows_of(white), rows_of(state.values), transposed(weighted), times=1.0, keep=0.0)
    design_scores = product(state.design, weighted.T)
    zone_scores = product(state.effects.T, design_scores)  # what the effects explain in every cell
    shared = product(state.index_root, zone_scores)
    for s in range(len(scores)):
        assign(scores[s], shared, -1.0)
        multiply(scores[s], state.index_root, white[s], times=1.0, keep=1.0)
    whiten(geometry, state.factor, cells_of(scores), cells_of(white))
    return white


@kernel
def _find_force(
    factor: np.ndarray,
    information: np.ndarray,
    squares: np.ndarray,
    count: int,
    prior: Prior,
    work: np.ndarray,
) -> None:
    """Set the lower triangle of work[0] to the derivative of `_log_target` along G(I + V).

    On the way, work[1] and work[2] become a root of b's conditional covariance, and that itself.
    """
    force, root, covariance, left, right = work[0], work[1], work[2], work[3], work[4]
    assign(root, information, 1.0)
    multiply(root, factor, factor.T, times=1.0, keep=1.0)
    inverse_root(root)
    multiply(covariance, root.T, root, times=1.0, keep=0.0)
    multiply(left, covariance, squares, times=1.0, keep=0.0)
    for i in range(len(factor)):
        left[i, i] += count
    multiply(right, left, covariance, times=1.0, keep=0.0)
    for i in range(len(factor)):
        right[i, i] += prior.spline_scale
    multiply(left, right, factor, times=1.0, keep=0.0)
    multiply(force, factor.T, left, times=-1.0, keep=0.0)
    for i in range(len(factor)):
        force[i, i] += prior.spline_df + count + len(factor) - 1 - 2 * i


@kernel
def _log_target(
    factor: np.ndarray, squares: np.ndarray, count: int, prior: Prior, work: np.ndarray
) -> float:
    """The log density of the triangular G, for Σ_B⁻¹ = GG' with b integrated out.

    It is taken against the measure that G → GH leaves invariant. `_find_force` must come first.
    """
    value = count * log_diagonal(work[1]) + dot(work[2], squares) / 2
    for i in range(len(factor)):
        value += (prior.spline_df + count + len(factor) - 1 - 2 * i) * math.log(factor[i, i])
    return value - prior.spline_scale * dot(factor, factor) / 2


@kernel
def _kick(momentum: np.ndarray, force: np.ndarray, widths: np.ndarray, step: float) -> None:
    for i in range(momentum.shape[0]):
        for j in range(i + 1):
            momentum[i, j] += step * widths[i, j] * force[i, j]


@kernel
def _drift(
    factor: np.ndarray, momentum: np.ndarray, widths: np.ndarray, step: float, work: np.ndarray
) -> None:
    """G → G (I − V/2)⁻¹ (I + V/2): Cayley's stand-in for G exp(V), undone exactly by −V."""
    half, old = work[3], work[4]
    for i in range(half.shape[0]):
        for j in range(i + 1):
            half[i, j] = -step / 2 * widths[i, j] * momentum[i, j]
        half[i, i] += 1
    invert_lower(half)
    assign(old, factor, 1.0)
    multiply(factor, old, half, times=2.0, keep=-1.0)


@compiled
def _on_axes(matrix: np.ndarray, axes: np.ndarray) -> np.ndarray:
    return product(axes.T, product(matrix, axes))


@compiled
def update_spline_covariance(
    rng: np.random.Generator,
    prior: Prior,
    tuning: Tuning,
    state: State,
    information: np.ndarray,
    scores: np.ndarray,
    rate: float,
) -> None:
    """A Hamiltonian step for Σ_B with b integrated out, given X'D⁻¹X and the scores (nP, L).

    The Cholesky factor of Σ_B⁻¹, on axes found in warm-up, moves by multiplication. Steps are
    then relative to Σ_B, whose eigenvalues each roam over orders of magnitude.
    `state.spline_root` is left a root, though not a triangular one.

    Reads Σ_B. Writes Σ_B, and its step size in warm-up.
    """
    axes, widths, (count, size) = tuning.spline_axes, tuning.spline_widths, scores.shape
    information, squares = _on_axes(information, axes), _on_axes(product(scores.T, scores), axes)
    turned = product(state.spline_root, axes)
    factor, momentum = product(turned.T, turned), np.zeros((size, size))
    inverse_root(factor)
    invert_lower(factor)
    for i in range(size):
        add_noise(rng, momentum[i, : i + 1], 1.0)
    work = np.empty((5, size, size))
    force = work[0]
    step = math.exp(tuning.spline_log_step[0]) * (0.6 + 0.8 * rng.random())
    _find_force(factor, information, squares, count, prior, work)
    start = _log_target(factor, squares, count, prior, work) - dot(momentum, momentum) / 2
    for _ in range(tuning.leapfrogs):
        _kick(momentum, force, widths, step / 2)
        _drift(factor, momentum, widths, step, work)
        _find_force(factor, information, squares, count, prior, work)
        _kick(momentum, force, widths, step / 2)
    log_ratio = (
        _log_target(factor, squares, count, prior, work) - dot(momentum, momentum) / 2 - start
    )
    if not abs(log_ratio) < np.inf:
        state.refused[SPLINE] += 1
        log_ratio = -np.inf
    if accept(rng, log_ratio):
        multiply(state.spline_root, factor.T, axes.T, times=1.0, keep=0.0)
    tuning.spline_log_step[0] += rate * (math.exp(min(log_ratio, 0.0)) - _TARGET_ACCEPTANCE)


@compiled
def update_deviations(
    rng: np.random.Generator,
    geometry: Geometry,
    prior: Prior,
    state: State,
    information: np.ndarray,
    scores: np.ndarray,
) -> None:
    """Draw b in whitened coordinates, where the series are independent, then Σ_B given b.

    That Gibbs step is nearly free, and reaches the heavy tails that few series leave to Σ_B.
    `scores` (n, P, L) is overwritten.

        b ~ N(Q⁻¹ score, Q⁻¹), with Q = X'D⁻¹X + Σ_B⁻¹
        Σ_B ~ IW(df + nP, scale · I + Σ bb')

    Reads Σ_S, Σ_I and Σ_B. Writes b and Σ_B.
    """
    size = information.shape[0]
    root = product(state.spline_root.T, state.spline_root)
    for i in range(size):
        for j in range(size):
            root[i, j] += information[i, j]
    inverse_root(root)
    white, spare = rows_of(scores), np.empty(scores.shape)
    multiply(rows_of(spare), white, transposed(root), times=1.0, keep=0.0)
    add_noise(rng, spare, 1.0)
    multiply(white, rows_of(spare), root, times=1.0, keep=0.0)

    scale = diagonal(size, prior.spline_scale)
    multiply(scale, white.T, white, times=1.0, keep=1.0)
    draw_inverse_wishart(rng, prior.spline_df + white.shape[0], scale, state.spline_root)

    unwhiten(geometry, state.factor, cells_of(scores), cells_of(spare))
    colour = inverse_of_lower(state.index_root)
    for s in range(len(spare)):
        multiply(state.deviations[s], colour, spare[s], times=1.0, keep=0.0)
