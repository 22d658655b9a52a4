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
from xr_mstp.sampler.state import Prior, State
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
    multiply(root, state.spline_root.T, state.spline_root, 1.0, 1.0)
    inverse_root(root)
    return product(root, weighted)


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
    """
    (n_rows, n_indexes), sds = state.effects.shape, prior.effect_sds
    solved = weigh(state, state.design)
    multiply(solved, product(state.design, leverage.T), leverage, -1.0, 1.0)
    over_years = product(solved, state.design.T)
    over_indexes = product(state.index_root.T, state.index_root)
    pull = product(product(solved, mean.T), over_indexes)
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
    multiply(state.effects.reshape((1, pull.size)), white, root, 1.0, 0.0)
    for j in range(n_rows):
        assign(state.effects[j], state.effects[j], sds[j])
