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
    solve_with,
)
from xr_mstp.sampler.positions import SHIFTS, SKEW
from xr_mstp.sampler.separable.state import Prior, State
from xr_mstp.sampler.separable.zone_updates import weigh
from xr_mstp.sampler.variates import add_noise, draw_log_gig, move_positive_normal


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
    """Draw the g of `scale_shifts`; with the Jacobian, g² is a generalised inverse Gaussian.

    Reads σ². Writes w, u and λ.
    """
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

    Reads Z (`mean`), q (`worth`), the effects, σ², Σ_I and Σ_B. Writes u and w.
    """
    n_splines, n_years = state.splines.shape
    skewness = state.effects[SKEW:]
    direction = solve_with(skewness, state.index_root)  # Σ_I⁻¹λ
    along, length = dot(direction, skewness), dot(skewness, skewness)
    strength = worth * along  # c
    z = np.empty((1, n_years))
    multiply(z, direction, mean, 1 / along, 0.0)
    n_rows = len(state.design) - 1
    basis = np.empty((n_rows + n_splines, n_years))  # H
    for j in range(n_rows):
        kept = dot(state.effects[j], direction) / along - dot(state.effects[j], skewness) / length
        for t in range(n_years):
            z[0, t] -= kept * state.design[j, t]
        assign(basis[j], state.design[j], prior.effect_sds[j] * math.sqrt(strength / length))
    spline_colour = inverse_of_lower(state.spline_root)
    multiply(basis[n_rows:], spline_colour.T, state.splines, times=1.0, keep=0.0)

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
        multiply(centre, shared, loadings, times=1.0, keep=1.0)
        for t in range(n_years):
            shifts[t] += blur * (centre[0, t] + math.sqrt(variances[t]) * rng.standard_normal())


@compiled
def _conditional(
    state: State, z: np.ndarray, basis: np.ndarray, strength: float, gain: float, blur: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The normal of x ~ N(0, D) given z = gain · x + blur · N(0, D) + (H'η + N(0, D)) / √c.

    With s = 1 + c (blur² + gain²), Woodbury's identity gives

        V = W H, with W'W = (I + HD⁻¹H' / s)⁻¹
        mean = (c · gain / s) (z − zD⁻¹V'V / s)
        covariance = (1 + c · blur²) D / s + (c · gain² / s²) V'V

    Returns the mean (1, T), and the covariance as diag(variances) + loadings' loadings.
    """
    signal = strength * gain * gain
    total = 1 + strength * blur * blur + signal  # s
    root = diagonal(len(basis), 1.0)
    weighted_basis = weigh(state, basis)  # HD⁻¹
    multiply(root, weighted_basis, basis.T, 1 / total, 1.0)
    inverse_root(root)  # W
    loadings = product(root, basis)  # V
    mean, variances = np.empty(z.shape), np.empty(z.size)
    assign(mean, z, 1.0)
    pull = strength * gain / total
    explained = product(weigh(state, z), loadings.T)  # zD⁻¹V'
    multiply(mean, explained, loadings, times=-pull / total, keep=pull)
    assign(loadings, loadings, math.sqrt(signal) / total)
    for t in range(z.size):
        variances[t] = (1 + strength * blur * blur) / (total * state.weights[t])
    return mean, variances, loadings
