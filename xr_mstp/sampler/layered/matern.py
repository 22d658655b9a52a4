"""Metropolis steps for the indexes' Matérn parameters, with Σ_Z and Σ_I integrated out.

The coefficients of both layers stay as they are, so only the data are split anew. The target is

    prior × Π_layers |scatter of the errors|^(−df / 2),

and a factor from the local layer's priors, whose units depend on the roots.
"""

import math

import numpy as np

from xr_mstp.sampler.compiling import compiled, kernel
from xr_mstp.sampler.geometry import Geometry
from xr_mstp.sampler.layered.curves import add_innovations
from xr_mstp.sampler.layered.noise import prior_scatter, scatter_of
from xr_mstp.sampler.layered.roots import Roots, copy_root, find_root, prior_unit, split
from xr_mstp.sampler.layered.state import OWN, Layer, Moves, Prior, State
from xr_mstp.sampler.linalg import assign, cholesky, dot, log_diagonal
from xr_mstp.sampler.state import MATERN
from xr_mstp.sampler.variates import accept, chi_square, draw_inverse_wishart

_PROPOSAL_DF = 7.0
_TARGET_ACCEPTANCE = 0.4
# Past a quarter turn a step overshoots the centre, which speeds up moves that take turns.
_LOG_WIDEST = math.log(2.1)
# Some short steps let a chain walk home from a tail that the approximation misses.
_SHORT_SHARE, _SHORTENING = 0.12, 0.2


@kernel
def _log_prior(prior: Prior, point: np.ndarray) -> float:
    """The normal prior of `point` (3 P,), with the zone's typical values integrated out."""
    mean, precision, total = prior.matern_mean, prior.matern_precision, 0.0
    for i in range(point.size):
        if not point[i] < prior.matern_limits[i % 3]:
            return -np.inf
        total += (point[i] - mean[i]) * (dot(precision[i], point) - dot(precision[i], mean))
    return -total / 2


@kernel
def straighten(point: np.ndarray, warp: np.ndarray, out: np.ndarray) -> None:
    """Map one index's (log ρ, log ν, logit γ) to the coordinates in which proposals are made.

    They are −(ρ √ν)^(−c) and −ν^(−c), which shorten the tails where the data say least, and
    logit γ. The nugget trades off with the first two along a curve, which a shear takes out.
    `warp` (3,) holds the two shears and c.
    """
    nugget = 1 / (1 + np.exp(point[2]))
    out[0] = -np.exp(-warp[2] * (point[0] + point[1] / 2)) - warp[0] * nugget
    out[1] = -np.exp(-warp[2] * point[1]) - warp[1] * nugget
    out[2] = point[2]


@kernel
def _unstraighten(place: np.ndarray, warp: np.ndarray, out: np.ndarray) -> None:
    """Undo `straighten`; NaN where nothing fits. The Jacobian goes as ρ^c ν^(3c/2)."""
    nugget = 1 / (1 + math.exp(place[2]))
    out[1] = -math.log(-place[1] - warp[1] * nugget) / warp[2]
    out[0], out[2] = -math.log(-place[0] - warp[0] * nugget) / warp[2] - out[1] / 2, place[2]


@compiled
def _propose(
    rng: np.random.Generator, moves: Moves, move: int, point: np.ndarray, out: np.ndarray
) -> float:
    """An autoregressive step that keeps a Student's t along the move's directions.

    Returns the log Hastings correction.
    """
    first, stop, size = moves.spans[move, 0], moves.spans[move, 1], moves.directions.shape[1]
    warps = moves.warps[move]
    place, here, old = np.empty(point.size), np.empty(size), _PROPOSAL_DF
    for p in range(len(warps)):
        straighten(point[3 * p :], warps[p], place[3 * p :])
    for i in range(size):
        here[i] = dot(moves.readouts[move, i], place) - dot(
            moves.readouts[move, i], moves.centres[move]
        )
        old += here[i] * here[i]
    angle, new = math.exp(moves.log_angles[move]), _PROPOSAL_DF
    if rng.random() < _SHORT_SHARE:
        angle *= _SHORTENING
    kept, spread = math.cos(angle), math.sin(angle) * math.sqrt(old / chi_square(rng, new + size))
    for i in range(size):
        there = kept * here[i] + spread * rng.standard_normal()
        new += there * there
        for j in range(3 * first, 3 * stop):
            place[j] += (there - here[i]) * moves.directions[move, i, j]
    assign(out, point, 1.0)
    correction = (_PROPOSAL_DF + size) / 2 * math.log(new / old)
    for p in range(first, stop):
        _unstraighten(place[3 * p :], warps[p], out[3 * p :])
        growth = out[3 * p] - point[3 * p] + 1.5 * (out[3 * p + 1] - point[3 * p + 1])
        correction += warps[p, 2] * growth
    return correction


@kernel
def _try_errors(layer: Layer, p: int, scales: np.ndarray, fitted: np.ndarray) -> None:
    """Turn index p's proposed series, in spare[0], into its errors, in spare[1]."""
    assign(layer.spare[1, p], fitted[p], -1.0)
    add_innovations(
        layer.spare[1, p], layer.spare[0, p], layer.persistence[p], layer.follows, scales
    )


@kernel
def _find_fitted(layer: Layer, scales: np.ndarray) -> None:
    """Put the innovations less the errors, which no proposal changes, in spare[2]."""
    assign(layer.spare[2], layer.errors, -1.0)
    for p in range(len(layer.root)):
        add_innovations(
            layer.spare[2, p], layer.series[p], layer.persistence[p], layer.follows, scales
        )


@kernel
def _try_scatter(layer: Layer, first: int, stop: int, scatters: np.ndarray) -> None:
    """Set scatters[2] to the proposal's, from the prior's [0] and the current one [1]."""
    base, new, proposed = scatters[0], scatters[2], layer.spare[1]
    assign(new, scatters[1], 1.0)
    for p in range(first, stop):
        for q in range(len(new)):
            if q <= p or q >= stop:
                other = proposed[q] if first <= q < stop else layer.errors[q]
                new[p, q] = new[q, p] = base[p, q] + dot(proposed[p], other)


@kernel
def _log_evidence(scatter: np.ndarray, df: float, work: np.ndarray) -> float:
    assign(work, scatter, 1.0)
    return -df * log_diagonal(work) if cholesky(work) else np.nan


@kernel
def _log_unit_ratio(prior: Prior, layer: Layer, p: int, unit: float) -> float:
    """What a new `unit` for index p adds to the logs of Σ's normaliser and of each Σ_Γ's prior."""
    growth, total = math.log(unit / layer.units[p]), 0.0
    for j in range(layer.sds.size):
        if layer.kinds[j] == OWN and layer.sds[j] > 0:
            for root in layer.own_roots[j]:
                total += (len(root) + prior.tilt_df) * growth
                for q in range(len(root)):
                    total -= (layer.sds[j] * root[q, p]) ** 2 * (unit - layer.units[p])
    return (total + layer.df * growth) / 2


@kernel
def _keep(layer: Layer, first: int, stop: int, scatters: np.ndarray) -> None:
    assign(scatters[1], scatters[2], 1.0)
    assign(layer.series[first:stop], layer.spare[0, first:stop], 1.0)
    assign(layer.errors[first:stop], layer.spare[1, first:stop], 1.0)


@compiled
def _scatters(prior: Prior, layer: Layer) -> tuple[np.ndarray, float]:
    """The prior's scatter, the current one, and room for two more; and the degrees of freedom."""
    scatters = np.empty((4, *layer.root.shape))
    assign(scatters[0], prior_scatter(prior, layer, True)[0], 1.0)
    scatter, df = scatter_of(prior, layer)
    assign(scatters[1], scatter, 1.0)
    return scatters, df


@compiled
def update_matern(
    rng: np.random.Generator,
    geometry: Geometry,
    prior: Prior,
    moves: Moves,
    state: State,
    zone: Layer,
    local: Layer,
    roots: Roots,
    trial: Roots,
    scales: np.ndarray,
    rate: float,
) -> None:
    """Make each of the `moves`, whose steps adapt at `rate`, and then draw Σ_Z and Σ_I.

    Reads the errors, and keeps them, the series and the `roots` up to date.
    """
    point, proposal = state.matern.reshape(state.matern.size), np.empty(state.matern.size)
    (wide, wide_df), (near, near_df) = _scatters(prior, zone), _scatters(prior, local)
    units = np.empty(local.units.size)  # those in the prior's scatter
    assign(units, local.units, 1.0)
    _find_fitted(zone, scales)
    _find_fitted(local, scales)
    current = _log_prior(prior, point)
    current += _log_evidence(wide[1], wide_df, wide[3]) + _log_evidence(near[1], near_df, near[3])
    for move in range(len(moves.spans)):
        first, stop = moves.spans[move, 0], moves.spans[move, 1]
        correction = _propose(rng, moves, move, point, proposal)
        target = _log_prior(prior, proposal)
        if target > -np.inf:
            for p in range(first, stop):
                find_root(geometry, proposal[3 * p : 3 * p + 3], trial, p)
                split(geometry, trial, p, state.values[p], zone.spare[0, p], local.spare[0, p])
                _try_errors(zone, p, scales, zone.spare[2])
                _try_errors(local, p, scales, local.spare[2])
            _try_scatter(zone, first, stop, wide)
            _try_scatter(local, first, stop, near)
            for p in range(first, stop):
                unit = prior_unit(trial, p)
                near[2, p, p] += prior.covariance_scale * (unit - units[p])
                correction += _log_unit_ratio(prior, local, p, unit)
            target += _log_evidence(wide[2], wide_df, wide[3])
            target += _log_evidence(near[2], near_df, near[3])
        log_ratio = target - current + correction if target != -np.inf else target
        if math.isnan(log_ratio):
            state.refused[MATERN] += 1
            log_ratio = -np.inf
        if accept(rng, log_ratio):
            current = target
            assign(point, proposal, 1.0)
            _keep(zone, first, stop, wide)
            _keep(local, first, stop, near)
            for p in range(first, stop):
                copy_root(roots, trial, p)
                local.units[p] = prior_unit(roots, p)
        surplus = math.exp(min(log_ratio, 0.0)) - _TARGET_ACCEPTANCE
        if moves.adapts[move]:
            moves.log_angles[move] = min(moves.log_angles[move] + rate * surplus, _LOG_WIDEST)
    draw_inverse_wishart(rng, wide_df, wide[1], zone.root)
    if local.errors.size:
        draw_inverse_wishart(rng, near_df, near[1], local.root)
