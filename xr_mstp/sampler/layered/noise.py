"""Updates of the noise: each layer's covariance, the skewed shifts, σ², a, and their scale."""

import math

import numpy as np

from xr_mstp.model.design import LEVEL
from xr_mstp.sampler.compiling import compiled
from xr_mstp.sampler.layered.curves import prior_scale
from xr_mstp.sampler.layered.state import LEARNED, RELATIVE, Layer, Prior, State
from xr_mstp.sampler.linalg import (
    assign,
    cells_of,
    dot,
    inverse_of_lower,
    inverse_root,
    multiply,
    product,
    rows_of,
)
from xr_mstp.sampler.state import SKEW
from xr_mstp.sampler.variates import (
    add_noise,
    draw_inverse_wishart,
    draw_log_gig,
    draw_normal_above,
)
from xr_mstp.sampler.year_scales import draw_year_scales


@compiled
def prior_scatter(prior: Prior, layer: Layer, learned: bool) -> tuple[np.ndarray, float]:
    """The scale and degrees of freedom of Σ's inverse Wishart, given the coefficients alone.

    Terms with a learned variance count only if `learned`.
    """
    bands = layer.bands
    scatter, df = prior_scale(layer, prior.covariance_scale), layer.df
    for j in range(layer.sds.size):
        kind = layer.kinds[j]
        if layer.sds[j] > 0 and (kind == RELATIVE or (learned and kind == LEARNED)):
            for band in range(bands.size - 1):
                part = layer.coefficients[j, :, bands[band] : bands[band + 1]]
                multiply(scatter, part, part.T, 1 / layer.variances[j, band], 1.0)
                df += part.shape[1]
    return scatter, df


@compiled
def scatter_of(prior: Prior, layer: Layer) -> tuple[np.ndarray, float]:
    """The scale and degrees of freedom of Σ's inverse Wishart, given all else."""
    scatter, df = prior_scatter(prior, layer, True)
    errors = cells_of(layer.errors)
    if errors.size:
        multiply(scatter, errors, errors.T, 1.0, 1.0)
    return scatter, df + errors.shape[1]


@compiled
def update_shifts(
    rng: np.random.Generator, prior: Prior, zone: Layer, scales: np.ndarray, rounds: int
) -> None:
    """Alternate w with (μ, λ, Σ_Z), which trade off slowly but cost little.

    With r_t = μ + λ w_t + σ_t e_t, w_t / σ_t is a positive normal of precision 1 + λ'Σ_Z⁻¹λ. Given
    w this is a regression on two terms, with a normal-inverse-Wishart posterior. Reads the errors
    and keeps them up to date.
    """
    errors, shifts = cells_of(zone.errors), zone.design[SKEW]
    size, n_years = errors.shape
    effects, regressors = np.empty((2, size)), np.empty((2, n_years))
    for p in range(size):
        effects[0, p], effects[1, p] = zone.coefficients[LEVEL, p, 0], zone.coefficients[SKEW, p, 0]
        zone.coefficients[LEVEL, p, 0] = zone.coefficients[SKEW, p, 0] = 0.0
    for t in range(n_years):
        regressors[0, t], regressors[1, t] = scales[t], shifts[t] * scales[t]
    multiply(errors, effects.T, regressors, 1.0, 1.0)  # for now, r / σ
    squares, df = scatter_of(prior, zone)
    scatter, halves = np.empty((size, size)), regressors[1]
    for _ in range(rounds):
        direction = product(product(effects[1:], zone.root.T), zone.root)
        along, level = product(direction, errors), dot(direction, effects[0])
        sd = (1 + dot(direction, effects[1])) ** -0.5
        for t in range(n_years):
            centre = sd * (along[0, t] - level * scales[t])
            halves[t] = sd * (centre + draw_normal_above(rng, -centre))
        root = product(regressors, regressors.T)
        root[0, 0] += zone.sds[LEVEL] ** -2
        root[1, 1] += zone.sds[SKEW] ** -2
        inverse_root(root)
        white = product(root, product(regressors, errors.T))
        assign(scatter, squares, 1.0)
        multiply(scatter, white.T, white, -1.0, 1.0)
        draw_inverse_wishart(rng, df - 2, scatter, zone.root)
        noise = np.zeros((2, size))
        add_noise(rng, noise, 1.0)
        multiply(white, noise, inverse_of_lower(zone.root).T, 1.0, 1.0)
        multiply(effects, root.T, white, 1.0, 0.0)
    multiply(errors, effects.T, regressors, -1.0, 1.0)
    for p in range(size):
        zone.coefficients[LEVEL, p, 0], zone.coefficients[SKEW, p, 0] = effects[0, p], effects[1, p]
    for t in range(n_years):
        shifts[t] = halves[t] / scales[t]


@compiled
def _add_squares(layer: Layer, out: np.ndarray) -> None:
    """Add each year's Σ e'Σ⁻¹e over the layer's series to `out` (T,)."""
    multiply(cells_of(layer.spare[0]), layer.root, cells_of(layer.errors), 1.0, 0.0)
    white = rows_of(layer.spare[0])
    for i in range(len(white)):
        for t in range(out.size):
            out[t] += white[i, t] * white[i, t]


@compiled
def update_year_scales(
    rng: np.random.Generator, prior: Prior, state: State, zone: Layer, local: Layer
) -> None:
    """Draw a and σ² from both layers' errors and the shifts. Leaves the errors stale."""
    squares, shifts = np.zeros(state.weights.size), zone.design[SKEW]
    _add_squares(zone, squares)
    if local.errors.size:
        _add_squares(local, squares)
    for t in range(squares.size):
        squares[t] = squares[t] / state.weights[t] + shifts[t] * shifts[t]
    count = state.values.size / squares.size + (1.0 if zone.sds[SKEW] > 0 else 0.0)
    draw_year_scales(rng, prior, state, squares, count, np.empty(squares.size))


@compiled
def _scale_terms(prior: Prior, layer: Layer) -> tuple[float, float]:
    """What a layer's priors add to `power` and `up` in `update_common_scale`."""
    if not layer.errors.size:
        return 0.0, 0.0
    scatter, df = prior_scatter(prior, layer, False)
    power, up = df * len(scatter) / 2, dot(product(layer.root, scatter), layer.root) / 2
    for j in range(layer.sds.size):
        if layer.kinds[j] == LEARNED and layer.sds[j] > 0:
            for variance in layer.variances[j]:
                power, up = power + 1, up + variance / layer.sds[j] ** 2
    return power, up


@compiled
def update_common_scale(
    rng: np.random.Generator, prior: Prior, state: State, zone: Layer, local: Layer
) -> None:
    """Draw g in (g σ², Σ_Z / g, Σ_I / g, g v), which only the priors can tell apart.

    With the Jacobian, log g has the density exp(power · x − up · eˣ − down · e⁻ˣ).
    """
    df, weights, shifts = prior.df_values[state.df_index[0]], state.weights, zone.design[SKEW]
    (power, up), (more_power, more_up) = _scale_terms(prior, zone), _scale_terms(prior, local)
    power += more_power - (df + (1.0 if zone.sds[SKEW] > 0 else 0.0)) * weights.size / 2
    down = 0.0
    for t in range(weights.size):
        down += weights[t] * (df + shifts[t] * shifts[t]) / 2
    factor = math.exp(draw_log_gig(rng, power, up + more_up, down))
    assign(weights, weights, 1 / factor)
    assign(zone.root, zone.root, math.sqrt(factor))
    if local.errors.size:
        assign(local.root, local.root, math.sqrt(factor))
        for j in range(local.sds.size):
            if local.kinds[j] == LEARNED:
                assign(local.variances[j], local.variances[j], factor)
