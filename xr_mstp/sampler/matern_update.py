"""Metropolis steps for the Matérn parameters, with the overall scale of Σ_I integrated out."""

import math

import numpy as np

from xr_mstp.sampler.bessel import MAX_SMOOTHNESS
from xr_mstp.sampler.compiling import compiled
from xr_mstp.sampler.geometry import Geometry
from xr_mstp.sampler.linalg import assign, cells_of, dot, inverse_of_lower
from xr_mstp.sampler.spatial import Factor, copy_factor, empty_factor, factorize, gram
from xr_mstp.sampler.state import MATERN, Prior, State, Tuning
from xr_mstp.sampler.variates import accept, add_noise, chi_square

_PROPOSAL_DF = 5.0
_TARGET_ACCEPTANCE = 0.3


@compiled
def straighten(matern: np.ndarray, out: np.ndarray) -> None:
    """Map (ρ, ν, γ) to the coordinates in which proposals are made."""
    out[0] = -(matern[1] ** -0.5)
    out[1] = np.log(matern[0] * matern[1] ** 0.5)
    out[2] = matern[2]


@compiled
def _log_prior(prior: Prior, point: np.ndarray, matern: np.ndarray) -> float:
    """Undo `straighten` into `matern`; return the prior's log density at `point`."""
    if not (point[0] < -(MAX_SMOOTHNESS**-0.5) and 0 < point[2] < 1):
        return -np.inf
    log_smoothness = -2 * math.log(-point[0])
    log_range = point[1] - log_smoothness / 2
    matern[0], matern[1], matern[2] = math.exp(log_range), math.exp(log_smoothness), point[2]
    if not 0 < matern[0] < prior.max_range:
        return -np.inf
    z = (log_smoothness - prior.log_smoothness_mean) / prior.log_smoothness_sd
    return log_range + log_smoothness / 2 - z * z / 2


@compiled
def _log_proposal(tuning: Tuning, root: np.ndarray, point: np.ndarray) -> float:
    """The log density of the independent Student proposal; `root` inverts its spread."""
    square = 0.0
    for i in range(3):
        z = 0.0
        for j in range(i + 1):
            z += root[i, j] * (point[j] - tuning.matern_centre[j])
        square += z * z
    return -(_PROPOSAL_DF + 3) / 2 * math.log(1 + square / _PROPOSAL_DF)


@compiled
def _propose(
    rng: np.random.Generator, origin: np.ndarray, spread: np.ndarray, sd: float, out: np.ndarray
) -> None:
    assign(out, origin, 0.0)
    add_noise(rng, out, sd)
    for i in range(2, -1, -1):
        out[i] = origin[i] + dot(spread[i], out)


@compiled
def _log_likelihood(
    factor: Factor, squares: np.ndarray, n_columns: int, prior_square: float, df: float
) -> float:
    total = dot(factor.precision, squares) + prior_square
    return -n_columns / 2 * factor.log_det[0] - df / 2 * math.log(total)


@compiled
def update_matern(
    rng: np.random.Generator,
    geometry: Geometry,
    prior: Prior,
    tuning: Tuning,
    state: State,
    field: np.ndarray,
    rate: float,
) -> float:
    """Update (ρ, ν, γ) and return the factor by which Σ_I⁻¹ is then to be multiplied.

    The columns of `field` (n, P, T + L) are N(0, Σ_S). The scale of Σ_I trades off with ρ, so
    it is integrated out of the steps and drawn after them. `rate` is that of adaptation.
    """
    n, n_indexes, length = field.shape
    n_columns = n_indexes * length
    df = n * n_columns + prior.index_df * n_indexes
    prior_square = prior.index_scale * dot(state.index_root, state.index_root)
    squares = gram(geometry, cells_of(field))
    root = inverse_of_lower(tuning.matern_spread)
    point, proposal, matern = np.empty(3), np.empty(3), np.empty(3)
    factor = empty_factor(geometry)
    straighten(state.matern, point)
    current = _log_prior(prior, point, matern)
    current += _log_likelihood(state.factor, squares, n_columns, prior_square, df)
    for step in range(tuning.matern_steps[0] + tuning.matern_steps[1]):
        independent, correction = step < tuning.matern_steps[0], 0.0
        if independent:
            sd = math.sqrt(_PROPOSAL_DF / chi_square(rng, _PROPOSAL_DF))
            _propose(rng, tuning.matern_centre, tuning.matern_spread, sd, proposal)
            correction = _log_proposal(tuning, root, point) - _log_proposal(tuning, root, proposal)
        else:
            _propose(rng, point, tuning.matern_spread, math.exp(tuning.log_steps[MATERN]), proposal)
        target = _log_prior(prior, proposal, matern)
        if target > -np.inf:
            if factorize(geometry, matern, factor):
                target += _log_likelihood(factor, squares, n_columns, prior_square, df)
            else:
                target = np.nan
        if math.isnan(target):
            state.refused[MATERN] += 1
        accepted = accept(rng, target - current + correction)
        if accepted:
            current = target
            assign(point, proposal, 1.0)
            assign(state.matern, matern, 1.0)
            copy_factor(state.factor, factor)
        if not independent:
            tuning.log_steps[MATERN] += rate * ((1.0 if accepted else 0.0) - _TARGET_ACCEPTANCE)
    return chi_square(rng, df) / (dot(state.factor.precision, squares) + prior_square)
