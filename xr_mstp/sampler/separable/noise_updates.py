"""Updates of the noise given the curves: σ², a, Σ_I, and the scale that they share."""

import math

import numpy as np

from xr_mstp.model.design import LEVEL
from xr_mstp.sampler.compiling import compiled, kernel
from xr_mstp.sampler.linalg import (
    assign,
    diagonal,
    dot,
    inverse_of_lower,
    multiply,
    product,
    rows_of,
    scale_columns,
    transposed,
)
from xr_mstp.sampler.positions import SKEW
from xr_mstp.sampler.separable.shift_updates import scale_shifts, shift_terms
from xr_mstp.sampler.separable.state import Prior, State
from xr_mstp.sampler.variates import draw_inverse_wishart, draw_log_gig
from xr_mstp.sampler.year_scales import draw_year_scales


@compiled
def find_errors(state: State, out: np.ndarray) -> None:
    """Fill `out` (n, P, T + L) with each series' errors E, then its b whitened by Σ_B."""
    n, n_indexes, n_years = state.values.shape
    values, shared = state.values, product(state.effects.T, state.design)
    factors, splines = np.empty(n_years), np.empty(state.splines.shape)
    for t in range(n_years):
        factors[t] = math.sqrt(state.weights[t])
    for s in range(n):
        for p in range(n_indexes):
            for t in range(n_years):
                out[s, p, t] = (values[s, p, t] - shared[p, t]) * factors[t]
    assign(splines, state.splines, 1.0)
    scale_columns(splines, factors)
    series, deviations = rows_of(out), rows_of(state.deviations)
    multiply(series[:, :n_years], deviations, splines, times=-1.0, keep=1.0)
    multiply(series[:, n_years:], deviations, transposed(state.spline_root), times=1.0, keep=0.0)


@kernel
def whiten_indexes(root: np.ndarray, errors: np.ndarray, out: np.ndarray) -> None:
    """Take Σ_I out of `errors`, so that every column of `out` is N(0, Σ_S)."""
    for s in range(len(errors)):
        multiply(out[s], root, errors[s], times=1.0, keep=0.0)


@compiled
def update_year_scales(
    rng: np.random.Generator, prior: Prior, state: State, white: np.ndarray, gain: float
) -> np.ndarray:
    """Draw a with σ² integrated out, then each σ_t² from its inverse gamma.

    `white` (n, P, T + L) is white under Σ_I⁻¹ / `gain`. Returns the factors that keep its
    columns white under the new σ².

    Reads w and u. Writes a and σ².
    """
    series, weights = rows_of(white), state.weights
    squares, counts = np.zeros(weights.size), np.empty(weights.size)
    factors = np.empty(white.shape[2])
    for i in range(series.shape[0]):
        for t in range(weights.size):
            squares[t] += series[i, t] * series[i, t]
    for t in range(weights.size):
        squares[t] = gain * squares[t] / weights[t] + shift_terms(prior, state, t)[0]
        counts[t] = len(series) + shift_terms(prior, state, t)[1]
    draw_year_scales(rng, prior, state, squares, counts, factors)
    return factors


@compiled
def update_index_covariance(
    rng: np.random.Generator, prior: Prior, state: State, white: np.ndarray
) -> None:
    """Draw Σ_I from its inverse Wishart; `white` was whitened by `state.index_root`.

        Σ_I ~ IW(df + n (T + L), scale · I + Σ xx'), over the columns x of each cell

    Writes Σ_I.
    """
    n, n_indexes, length = white.shape
    squares = np.zeros((n_indexes, n_indexes))
    for s in range(n):
        multiply(squares, white[s], white[s].T, times=1.0, keep=1.0)
    colour = inverse_of_lower(state.index_root)
    scale = diagonal(n_indexes, prior.index_scale)
    half_coloured = product(colour, squares)
    multiply(scale, half_coloured, colour.T, times=1.0, keep=1.0)
    draw_inverse_wishart(rng, prior.index_df + n * length, scale, state.index_root)


@kernel
def update_common_scale(rng: np.random.Generator, prior: Prior, state: State) -> None:
    """Draw g in (g σ², g Σ_B, √g w, Σ_I / g, λ / √g), which only the priors can tell apart.

    With the Jacobian, log g has the density exp(power · x − up · eˣ − down · e⁻ˣ).

    Reads a. Writes those five, and u.
    """
    df, skewness = prior.df_values[state.df_index[0]], state.effects[SKEW]
    n_splines, n_years = state.splines.shape
    power = (prior.index_df * skewness.size - prior.spline_df * n_splines - df * n_years) / 2
    up = prior.index_scale * dot(state.index_root, state.index_root) / 2
    down = prior.spline_scale * dot(state.spline_root, state.spline_root) / 2
    down += df * dot(state.weights, state.design[LEVEL]) / 2
    if prior.effect_sds[SKEW] > 0:
        power -= skewness.size / 2
        down += dot(skewness, skewness) / (2 * prior.effect_sds[SKEW] ** 2)
    root = math.exp(draw_log_gig(rng, power, up, down) / 2)
    assign(state.weights, state.weights, 1 / (root * root))
    assign(state.spline_root, state.spline_root, 1 / root)
    assign(state.index_root, state.index_root, root)
    scale_shifts(state, root)
