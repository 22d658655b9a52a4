"""The jump between λ and its mirror image, which no small step can make.

A zone-wide anomaly with little skewness is fitted about as well by (λ, w) as by (−λ, constant − w),
and several real zones give weight to both. Along the line through λ, in units of the noise,

    z_t = level + slope · d_t + length · w_t + σ_t ε_t,

so with w integrated out the years are independent skew-normals with three parameters. Newton's
method finds their mode for each sign of `length`, and the jump is the affine map from one normal
approximation to the other. Both depend on the line alone, so the jump is its own inverse.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr

from xr_mstp.model.design import FIRST_BEND, LEVEL, LINE
from xr_mstp.sampler.compiling import compiled, kernel, reduction
from xr_mstp.sampler.linalg import (
    assign,
    dot,
    inverse_of_lower,
    inverse_root,
    log_diagonal,
    multiply,
    product,
    solve_with,
)
from xr_mstp.sampler.positions import SKEW
from xr_mstp.sampler.separable.state import Prior, State
from xr_mstp.sampler.variates import accept, draw_normal_above

# φ/Φ at the middle of narrow bins. It shapes the proposal only, so it need not be exact.
_REACH, _BINS_PER_UNIT = 8, 64
_MIDDLES = (np.arange(2 * _REACH * _BINS_PER_UNIT) + 0.5) / _BINS_PER_UNIT - _REACH
_MILLS = np.exp(-(_MIDDLES**2) / 2 - log_ndtr(_MIDDLES)) / math.sqrt(2 * math.pi)
_MILLS_SLOPE = _MILLS * (_MILLS + _MIDDLES)
_NEWTON_STEPS = 20


class _Line(NamedTuple):
    """What the density along the line depends on, besides the data."""

    n_indexes: int
    ridge: float  # the prior precision of `length`
    share: float  # δ


@compiled
def jump_to_mirror(
    rng: np.random.Generator,
    prior: Prior,
    state: State,
    mean: np.ndarray,
    bend: np.ndarray,
    worth: float,
) -> None:
    """Propose the other sign of λ given b, with μ and κ shifted to suit; on success redraw w.

    Reads Z (`mean`), b's like mean (`bend`), q (`worth`), σ² and Σ_I. Writes μ, κ, λ, w and u.
    """
    n_indexes, n_years = mean.shape
    skewness = state.effects[SKEW:]
    direction = solve_with(skewness, state.index_root)  # Σ_I⁻¹λ
    length = math.sqrt(worth * dot(direction, skewness))
    assign(direction, direction, worth / length)
    z = product(direction, mean)
    bend_along, effects_along = product(direction, bend), product(direction, state.effects[:SKEW].T)
    multiply(z, bend_along, state.splines, times=-1.0, keep=1.0)
    multiply(z, effects_along, state.design[:SKEW], times=-1.0, keep=1.0)
    # Rows: the regressors of the level and the slope, and z, each over σ.
    ours, theirs = np.empty((3, n_years)), np.empty((3, n_years))
    for t in range(n_years):
        root = math.sqrt(state.weights[t])
        ours[0, t] = theirs[0, t] = root
        ours[1, t] = theirs[1, t] = root * state.design[LINE, t]
        ours[2, t], theirs[2, t] = root * z[0, t], -root * z[0, t]
    ridge = dot(skewness, skewness) / (length * prior.effect_sds[SKEW]) ** 2
    sloped = prior.effect_sds[LINE] > 0
    line = _Line(n_indexes, ridge, prior.skew_share)
    our_mode, our_root = _normal_approximation(ours, line, sloped)
    their_mode, their_root = _normal_approximation(theirs, line, sloped)

    point = np.zeros((1, 3))  # level, slope, log length
    point[0, 2] = math.log(length)
    log_ratio = log_diagonal(their_root) - log_diagonal(our_root)
    log_ratio -= _log_density(ours, point, line)
    for i in range(3):
        point[0, i] -= our_mode[0, i]
    standard = product(point, inverse_of_lower(our_root))
    multiply(their_mode, standard, their_root, times=1.0, keep=1.0)  # from here on, the proposal
    log_ratio += _log_density(theirs, their_mode, line)
    effects, new_length = np.empty(state.effects.shape), math.exp(their_mode[0, 2])
    assign(effects, state.effects, 1.0)
    for p in range(n_indexes):
        unit = -skewness[0, p] / length
        effects[SKEW, p] = new_length * unit
        for j in range(FIRST_BEND):
            effects[j, p] = state.effects[j, p] + their_mode[0, j] * unit
            if j == LEVEL or sloped:
                growth = effects[j, p] ** 2 - state.effects[j, p] ** 2
                log_ratio -= growth / (2 * prior.effect_sds[j] ** 2)
    if accept(rng, log_ratio):
        assign(state.effects, effects, 1.0)
        _redraw_shifts(rng, state, theirs, their_mode, prior.skew_share)


@kernel
def _redraw_shifts(
    rng: np.random.Generator, state: State, data: np.ndarray, point: np.ndarray, share: float
) -> None:
    """Draw u given each year's residual, then w given both."""
    length, blur = math.exp(point[0, 2]), 1 - share * share
    total, symmetric = 1 + length**2, 1 + blur * length**2
    sd = math.sqrt(symmetric / total)
    for t in range(data.shape[1]):
        r = _residual(data, point, t)
        centre = share * length * r / total
        half = centre + sd * draw_normal_above(rng, -centre / sd)
        shift = (share * half + blur * length * r) / symmetric
        shift += math.sqrt(blur / symmetric) * rng.standard_normal()
        state.half_normals[t], state.design[SKEW, t] = half / data[0, t], shift / data[0, t]


@kernel
def _residual(data: np.ndarray, point: np.ndarray, t: int) -> float:
    return data[2, t] - point[0, 0] * data[0, t] - point[0, 1] * data[1, t]


@kernel
def _slant(square: float, share: float) -> tuple[float, float]:
    """The factor on a residual inside Φ at length² = `square`, and its elasticity in length."""
    total, symmetric = 1 + square, 1 + (1 - share * share) * square
    return share * math.sqrt(square / (total * symmetric)), 1 / total + 1 / symmetric - 1


@kernel
def _log_density(data: np.ndarray, point: np.ndarray, line: _Line) -> float:
    """The skew-normal likelihood, λ's prior, and the volume of its direction, at `point`."""
    square = math.exp(2 * point[0, 2])
    slant = _slant(square, line.share)[0] / math.sqrt(2)
    value = line.n_indexes * point[0, 2] - line.ridge * square / 2
    value -= data.shape[1] * math.log1p(square) / 2
    for t in range(data.shape[1]):
        r = _residual(data, point, t)
        value -= r * r / (2 * (1 + square))
        if slant * r < 6:  # beyond, Φ is 1 to the last digit
            value += math.log(math.erfc(-slant * r) / 2)
    return value


@compiled
def _normal_approximation(
    data: np.ndarray, line: _Line, sloped: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The mode (1, 3) of `_log_density` and a root of the covariance there; NaN if none."""
    n_years = data.shape[1]
    point, root, gradient = np.zeros((1, 3)), np.empty((3, 3)), np.empty((1, 3))
    sums = product(data, data.T)
    if sloped:
        spread = sums[0, 0] * sums[1, 1] - sums[0, 1] ** 2
        point[0, 1] = (sums[0, 0] * sums[1, 2] - sums[0, 1] * sums[0, 2]) / spread
    point[0, 0] = (sums[0, 2] - point[0, 1] * sums[0, 1]) / sums[0, 0]
    variance = (sums[2, 2] - point[0, 0] * sums[0, 2] - point[0, 1] * sums[1, 2]) / n_years
    # Start from the moments.
    length = math.sqrt(max(variance - 1, 0.5) / (1 - 2 * line.share**2 / math.pi))
    point[0, 0] -= line.share * length * math.sqrt(2 / math.pi * n_years / sums[0, 0])
    point[0, 2] = math.log(length)
    white = np.empty((1, 3))
    for _ in range(_NEWTON_STEPS):
        _derivatives(data, point, line, gradient, root)
        if not sloped:
            gradient[0, 1], root[1, 0], root[1, 1], root[2, 1] = 0.0, 0.0, 1.0, 0.0
        inverse_root(root)
        multiply(white, gradient, root.T, times=1.0, keep=0.0)
        distance = dot(white, white)
        multiply(point, white, root, times=1 / (1 + math.sqrt(distance) / 20), keep=1.0)
        if not distance > 0.3:
            break
    return point, root


@reduction
def _derivatives(
    data: np.ndarray,
    point: np.ndarray,
    line: _Line,
    gradient: np.ndarray,
    curvature: np.ndarray,
) -> None:
    """The gradient of `_log_density`, and the leading terms of its curvature's lower triangle."""
    square = math.exp(2 * point[0, 2])
    noise = 1 / (1 + square)
    (slant, growth), both = _slant(square, line.share), noise * (1 - noise)
    g0 = g1 = g2 = c00 = c10 = c11 = c20 = c21 = c22 = 0.0
    for t in range(data.shape[1]):
        x0, x1, r = data[0, t], data[1, t], _residual(data, point, t)
        place = (slant * r + _REACH) * _BINS_PER_UNIT
        slot = int(min(place, _MILLS.size - 1)) if place > 0 else 0
        mills, wall = max(_MILLS[slot], -slant * r), slant * slant * _MILLS_SLOPE[slot]
        pull, cross = noise * r - slant * mills, (2 * both - growth * wall) * r
        g0, g1, g2 = g0 + pull * x0, g1 + pull * x1, g2 + (both * r + growth * slant * mills) * r
        c00, c10 = c00 + (noise + wall) * x0 * x0, c10 + (noise + wall) * x0 * x1
        c11, c20, c21 = c11 + (noise + wall) * x1 * x1, c20 + cross * x0, c21 + cross * x1
        c22 += (2 * both + growth * growth * wall) * r * r
    g2 += line.n_indexes - data.shape[1] * (1 - noise) - line.ridge * square
    gradient[0, 0], gradient[0, 1], gradient[0, 2] = g0, g1, g2
    curvature[0, 0], curvature[1, 0], curvature[1, 1] = c00, c10, c11
    curvature[2, 0], curvature[2, 1], curvature[2, 2] = c20, c21, c22 + 2 * line.ridge * square
