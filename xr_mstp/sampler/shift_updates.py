"""Updates of the zone-wide shifts w, with b integrated out.

w_t = δ u_t + √(1 − δ²) σ_t N(0, 1), where u_t is half-normal with scale σ_t. The preset's δ is
usually 1, so that w = u.
"""

import math

import numpy as np

from xr_mstp.sampler.compiling import compiled, kernel
from xr_mstp.sampler.linalg import (
    assign,
    diagonal,
    dot,
    inverse_of_lower,
    inverse_root,
    multiply,
    product,
)
from xr_mstp.sampler.state import SHIFTS, SKEW, Prior, State
from xr_mstp.sampler.variates import add_noise, draw_log_gig, move_positive_normal
from xr_mstp.sampler.zone_updates import weigh


@kernel
def shift_terms(prior: Prior, state: State, t: int) -> tuple[float, int]:
    """The sum of squares, and the number, of the N(0, σ_t²) variables behind year t's shift."""
    share, half = prior.skew_share, state.half_normals[t]
    if share == 1:
        return half * half, 1 if prior.effect_sds[SKEW] > 0 else 0
    return half * half + (state.design[SKEW, t] - share * half) ** 2 / (1 - share * share), 2


@kernel
def scale_shifts(state: State, factor: float) -> None:
    """(g w, g u, λ / g), which leaves the likelihood as it is."""
    assign(state.design[SKEW], state.design[SKEW], factor)
    assign(state.half_normals, state.half_normals, factor)
    assign(state.effects[SKEW], state.effects[SKEW], 1 / factor)


@kernel
def stretch_shifts(rng: np.random.Generator, prior: Prior, state: State) -> None:
    """Draw the g of `scale_shifts`; with the Jacobian, g² is a generalised inverse Gaussian."""
    skewness = state.effects[SKEW]
    power, up = -skewness.size / 2, 0.0
    for t in range(state.weights.size):
        square, count = shift_terms(prior, state, t)
        power, up = power + count / 2, up + state.weights[t] * square / 2
    down = dot(skewness, skewness) / (2 * prior.effect_sds[SKEW] ** 2)
    scale_shifts(state, math.exp(draw_log_gig(rng, power, up, down) / 2))


@compiled
def update_shifts(
    rng: np.random.Generator, prior: Prior, state: State, mean: np.ndarray, worth: float
) -> None:
    """Move u, then draw w, with μ and κ along λ integrated out; `update_effects` must follow.

    Projected on Σ_I⁻¹λ, the zone mean is z = w + (H'η + N(0, D)) / √c, with c = q λ'Σ_I⁻¹λ.
    The standard normal η holds those parts of μ and κ, and the zone mean of b.
    """
    n_splines, n_years = state.splines.shape
    skewness = state.effects[SKEW:]
    direction = product(product(skewness, state.index_root.T), state.index_root)
    along, length = dot(direction, skewness), dot(skewness, skewness)
    strength = worth * along
    z = np.empty((1, n_years))
    multiply(z, direction, mean, 1 / along, 0.0)
    n_rows = len(state.design) - 1
    basis = np.empty((n_rows + n_splines, n_years))
    for j in range(n_rows):
        kept = dot(state.effects[j], direction) / along - dot(state.effects[j], skewness) / length
        for t in range(n_years):
            z[0, t] -= kept * state.design[j, t]
        assign(basis[j], state.design[j], prior.effect_sds[j] * math.sqrt(strength / length))
    multiply(basis[n_rows:], inverse_of_lower(state.spline_root).T, state.splines, 1.0, 0.0)

    share, halves, shifts = prior.skew_share, state.half_normals, state.design[SKEW]
    blur = math.sqrt(1 - share * share)
    centre, variances, loadings = _conditional(state, z, basis, strength, share, blur)
    if not move_positive_normal(rng, halves, centre[0], variances, loadings):
        state.refused[SHIFTS] += 1
    assign(shifts, halves, share)
    if blur > 0:
        for t in range(n_years):
            z[0, t] -= shifts[t]
        centre, variances, loadings = _conditional(state, z, basis, strength, blur, 0.0)
        shared = np.zeros((1, len(loadings)))
        add_noise(rng, shared, 1.0)
        multiply(centre, shared, loadings, 1.0, 1.0)
        for t in range(n_years):
            shifts[t] += blur * (centre[0, t] + math.sqrt(variances[t]) * rng.standard_normal())


@compiled
def _conditional(
    state: State, z: np.ndarray, basis: np.ndarray, strength: float, gain: float, blur: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """X ~ N(0, D) given z = gain · x + blur · N(0, D) + (H'η + N(0, D)) / √c.

    Returns its mean (1, T), and its covariance as diag(variances) + loadings' loadings.
    """
    signal = strength * gain * gain
    total = 1 + strength * blur * blur + signal
    root = diagonal(len(basis), 1.0)
    multiply(root, weigh(state, basis), basis.T, 1 / total, 1.0)
    inverse_root(root)
    loadings = product(root, basis)
    mean, variances = np.empty(z.shape), np.empty(z.size)
    assign(mean, z, 1.0)
    pull = strength * gain / total
    multiply(mean, product(weigh(state, z), loadings.T), loadings, -pull / total, pull)
    assign(loadings, loadings, math.sqrt(signal) / total)
    for t in range(z.size):
        variances[t] = (1 + strength * blur * blur) / (total * state.weights[t])
    return mean, variances, loadings
