"""Updates of the zone's effects (μ, κ, any bends, and λ), with b integrated out.

They and w touch the data only through the generalised spatial mean Z (P, T) of each year, which is
normal about effects' design with covariance Σ_I ⊗ K / q. Here q = 1'Σ_S⁻¹1 and K = D + X Σ_B X'.
"""

import numpy as np

from xr_mstp.sampler.compiling import compiled
from xr_mstp.sampler.geometry import Geometry
from xr_mstp.sampler.linalg import (
    assign,
    cells_of,
    diagonal,
    inverse_root,
    multiply,
    product,
    scale_columns,
)
from xr_mstp.sampler.separable.state import Prior, State
from xr_mstp.sampler.variates import add_noise


@compiled
def weigh(state: State, a: np.ndarray) -> np.ndarray:
    """A copy of `a` (k, T) times D⁻¹."""
    out = np.empty(a.shape)
    assign(out, a, 1.0)
    scale_columns(out, state.weights)
    return out


@compiled
def spatial_means(geometry: Geometry, state: State) -> tuple[np.ndarray, np.ndarray, float]:
    """Z (P, T), the same mean of b (P, L), and q: the independent cells that the zone is worth."""
    n = state.values.shape[0]
    shares, total = np.zeros((1, n)), 0.0
    starts, precision = geometry.row_starts, state.factor.precision
    for s in range(n):
        share = 0.0
        for k in range(starts[s], starts[s + 1]):
            share += precision[k]
        shares[0, s], total = share, total + share
    assign(shares, shares, 1 / total)
    mean = product(shares, cells_of(state.values)).reshape(state.values.shape[1:])
    bend = product(shares, cells_of(state.deviations)).reshape(state.deviations.shape[1:])
    return mean, bend, total


@compiled
def spline_leverage(state: State) -> np.ndarray:
    """The U (L, T) for which K⁻¹ = D⁻¹ − U'U, by Woodbury's identity."""
    weighted = weigh(state, state.splines)
    root = product(weighted, state.splines.T)
    multiply(root, state.spline_root.T, state.spline_root, times=1.0, keep=1.0)
    inverse_root(root)
    return product(root, weighted)


@compiled
def solve_years(state: State, leverage: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """`rows` (k, T) times K⁻¹."""
    solved, levered = weigh(state, rows), product(rows, leverage.T)
    multiply(solved, levered, leverage, times=-1.0, keep=1.0)
    return solved


@compiled
def update_effects(
    rng: np.random.Generator,
    prior: Prior,
    state: State,
    mean: np.ndarray,
    worth: float,
    leverage: np.ndarray,
) -> None:
    """Draw all effects jointly from their normal conditional.

    They are drawn in units of their prior SDs, so that an SD of zero needs no special case.

    With the design H,

        precision = q HK⁻¹H' ⊗ Σ_I⁻¹ + the prior's
        pull = q HK⁻¹Z'Σ_I⁻¹

    Reads Z (`mean`), q (`worth`), w, σ² and Σ_I. Writes the effects.
    """
    (n_rows, n_indexes), sds = state.effects.shape, prior.effect_sds
    solved = solve_years(state, leverage, state.design)  # HK⁻¹
    over_years = product(solved, state.design.T)
    over_indexes = product(state.index_root.T, state.index_root)
    scores = product(solved, mean.T)
    pull = product(scores, over_indexes)
    root = diagonal(n_rows * n_indexes, 1.0)
    for j in range(n_rows):
        assign(pull[j], pull[j], worth * sds[j])
        for k in range(j + 1):
            share = worth * sds[j] * sds[k] * over_years[j, k]
            for p in range(n_indexes):
                for r in range(n_indexes):
                    root[j * n_indexes + p, k * n_indexes + r] += share * over_indexes[p, r]
    inverse_root(root)
    white = product(pull.reshape((1, pull.size)), root.T)
    add_noise(rng, white, 1.0)
    multiply(state.effects.reshape((1, pull.size)), white, root, times=1.0, keep=0.0)
    for j in range(n_rows):
        assign(state.effects[j], state.effects[j], sds[j])
