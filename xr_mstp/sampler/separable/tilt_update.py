"""Each cell's own slope Γ ~ N(0, Σ_S ⊗ Σ_Γ), for presets that have one.

The curves' prior gives an index a spread of trends in proportion to its noise between cells, which
is too little for smooth indexes. Γ has a covariance between indexes of its own. `State.values` is
kept net of d Γ, so that no other update needs to know of it but the Matérn's.
"""

import numpy as np

from xr_mstp.model.design import LINE
from xr_mstp.sampler.compiling import compiled
from xr_mstp.sampler.geometry import Geometry
from xr_mstp.sampler.linalg import (
    assign,
    diagonal,
    dot,
    inverse_root,
    multiply,
    product,
    rows_of,
    solve_with,
)
from xr_mstp.sampler.separable.state import Prior, State
from xr_mstp.sampler.separable.zone_updates import solve_years
from xr_mstp.sampler.spatial import unwhiten, whiten
from xr_mstp.sampler.variates import add_noise, draw_inverse_wishart


@compiled
def update_tilts(
    rng: np.random.Generator, geometry: Geometry, prior: Prior, state: State, leverage: np.ndarray
) -> None:
    """Draw Γ with b integrated out, where whitened cells are independent, and then Σ_Γ.

    For a whitened cell with residuals R (P, T), and the decades d,

        Γ ~ N(Q⁻¹ Σ_I⁻¹RK⁻¹d, Q⁻¹), with Q = d'K⁻¹d Σ_I⁻¹ + Σ_Γ⁻¹
        Σ_Γ ~ IW(df + P + n, scale · I + Σ ΓΓ')

    Reads the effects, σ², Σ_S and Σ_I. Writes Γ, Σ_Γ, κ and the values.
    """
    (n, n_indexes), tilts, decades = state.tilts.shape, state.tilts, state.design[LINE : LINE + 1]
    solved = solve_years(state, leverage, decades)  # d'K⁻¹
    information = dot(solved, decades)
    design_scores = product(solved, state.design.T)
    shared = product(design_scores, state.effects)
    scores = product(solved, rows_of(state.values).T).reshape((n, n_indexes))
    for s in range(n):
        for p in range(n_indexes):
            scores[s, p] += information * tilts[s, p] - shared[0, p]
    white = np.empty((n, n_indexes))
    whiten(geometry, state.factor, scores, white)

    root = product(state.tilt_root.T, state.tilt_root)
    multiply(root, state.index_root.T, state.index_root, information, 1.0)
    inverse_root(root)
    pull = solve_with(white, state.index_root)
    standard = product(pull, root.T)
    add_noise(rng, standard, 1.0)
    multiply(white, standard, root, times=1.0, keep=0.0)
    if prior.effect_sds[LINE] > 0:
        _trade_with_zone_slope(rng, geometry, prior, state, white)
    scale = diagonal(n_indexes, prior.tilt_scale)
    multiply(scale, white.T, white, times=1.0, keep=1.0)
    draw_inverse_wishart(rng, prior.tilt_df + n_indexes + n, scale, state.tilt_root)

    new, values = np.empty((n, n_indexes)), state.values
    unwhiten(geometry, state.factor, white, new)
    for s in range(n):
        for p in range(n_indexes):
            change, tilts[s, p] = new[s, p] - tilts[s, p], new[s, p]
            for t in range(decades.size):
                values[s, p, t] -= change * decades[0, t]


@compiled
def _trade_with_zone_slope(
    rng: np.random.Generator, geometry: Geometry, prior: Prior, state: State, white: np.ndarray
) -> None:
    """Draw c in (κ + c, Γ − 1c'), which the data cannot tell apart; `white` is Γ whitened."""
    (n, n_indexes), slope = white.shape, state.effects[LINE : LINE + 1]
    ones, white_ones = np.empty((n, 1)), np.empty((n, 1))
    for s in range(n):
        ones[s, 0] = 1.0
    whiten(geometry, state.factor, ones, white_ones)
    precision, own = product(state.tilt_root.T, state.tilt_root), prior.effect_sds[LINE] ** -2
    pull = np.empty((1, n_indexes))
    assign(pull, slope, -own)
    total = product(white_ones.T, white)  # 1'Σ_S⁻¹Γ
    multiply(pull, total, precision, times=1.0, keep=1.0)
    assign(precision, precision, dot(white_ones, white_ones))
    for p in range(n_indexes):
        precision[p, p] += own
    inverse_root(precision)
    standard = product(pull, precision.T)
    add_noise(rng, standard, 1.0)
    multiply(slope, standard, precision, times=1.0, keep=1.0)
    trade = product(standard, precision)  # c
    multiply(white, white_ones, trade, times=-1.0, keep=1.0)
