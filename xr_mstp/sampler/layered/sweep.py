"""One sweep of the layered model, and the compiled loop that runs and records many."""

import math
from typing import NamedTuple

import numpy as np

from xr_mstp.model.design import LEVEL
from xr_mstp.sampler.compiling import compiled, entry_point
from xr_mstp.sampler.geometry import Geometry
from xr_mstp.sampler.layered.curves import find_errors, update_persistence, update_terms
from xr_mstp.sampler.layered.gaps import Gaps, update_gaps
from xr_mstp.sampler.layered.matern import update_matern
from xr_mstp.sampler.layered.noise import update_common_scale, update_shifts, update_year_scales
from xr_mstp.sampler.layered.roots import Roots, join
from xr_mstp.sampler.layered.state import Layer, Moves, Prior, State
from xr_mstp.sampler.linalg import assign, dot, inverse_of_lower, multiply
from xr_mstp.sampler.reference import by_reference
from xr_mstp.sampler.state import SKEW


class Trace(NamedTuple):
    """The record of some draws, along a first axis. Pairs are (zone-wide, local)."""

    effects: np.ndarray  # (k + 1, P) the zone-wide coefficients
    deviations: np.ndarray  # (P, n, k) each cell's own, with the level that they settle at
    variances: np.ndarray  # (k,) of the coarsest band of contrasts
    covariances: np.ndarray  # (2, P, P)
    persistence: np.ndarray  # (2, P)
    df: np.ndarray
    matern: np.ndarray  # (P, 3)
    sizes: np.ndarray  # (P, 3) of the roots


def empty_trace(state: State, local: Layer, length: int) -> Trace:
    """Room to record `length` draws."""
    (size, n, _), k = state.values.shape, len(local.design)
    shapes = (k + 1, size), (size, n, k), (k,), (2, size, size), (2, size), (), (size, 3), (size, 3)
    return Trace(*(np.empty((length, *shape)) for shape in shapes))


@entry_point
def run_sweeps(
    rng: np.random.Generator,
    geometry: Geometry,
    gaps: Gaps,
    prior: Prior,
    moves: Moves,
    state: State,
    zone: Layer,
    local: Layer,
    roots: Roots,
    trial: Roots,
    trace: Trace,
    thinning: int,
    rate: float,
) -> None:
    """Fill `trace` with one sweep in `thinning`; step sizes adapt at `rate`, so not at all if 0.

    The `roots` and the layers' series must be those of `state`. `trial` is room for proposals.
    """
    geometry, gaps, prior = by_reference(geometry), by_reference(gaps), by_reference(prior)
    moves, state, trace = by_reference(moves), by_reference(state), by_reference(trace)
    zone, local = by_reference(zone), by_reference(local)
    roots, trial = by_reference(roots), by_reference(trial)
    scales, centre = np.empty(state.weights.size), np.empty(local.persistence.size)
    tie = prior.zone_persistence_sd**-2 if prior.zone_persistence_sd > 0 else 0.0
    shift_rounds = 2 + 12 // centre.size  # with few indexes they are cheap, and λ has further to go
    for sweep in range(trace.df.size * thinning):
        for t in range(scales.size):
            scales[t] = math.sqrt(state.weights[t])
        if local.series.size:
            weight = prior.persistence_sd**-2 + tie if prior.persistence_sd > 0 else 0.0
            for p in range(centre.size):
                centre[p] = (zone.persistence[p] - prior.zone_persistence_mean) * tie / weight
            _update_regression(rng, prior, local, scales, centre, weight)
        for p in range(centre.size):
            centre[p] = local.persistence[p] + prior.zone_persistence_mean
        _update_regression(rng, prior, zone, scales, centre, tie)
        if zone.sds[SKEW] > 0:
            update_shifts(rng, prior, zone, scales, shift_rounds)
        if gaps.years.size:
            update_gaps(rng, gaps, state, zone, local, roots)
        update_matern(rng, geometry, prior, moves, state, zone, local, roots, trial, scales, rate)
        if prior.heavy_tailed:
            update_year_scales(rng, prior, state, zone, local)
            update_common_scale(rng, prior, state, zone, local)
        _record(geometry, prior, state, zone, local, roots, trace, sweep // thinning)


@compiled
def _update_regression(
    rng: np.random.Generator,
    prior: Prior,
    layer: Layer,
    scales: np.ndarray,
    centre: np.ndarray,
    weight: float,
) -> None:
    """Draw φ, unless its prior's `weight` is 0, and the terms; leave the errors up to date."""
    find_errors(layer, scales)
    if weight > 0:
        update_persistence(rng, layer, scales, centre, weight)
    update_terms(rng, prior, layer, scales)
    find_errors(layer, scales)


@compiled
def _record_layer(layer: Layer, covariance: np.ndarray, persistence: np.ndarray) -> None:
    colour = inverse_of_lower(layer.root)
    multiply(covariance, colour, colour.T, 1.0, 0.0)
    assign(persistence, layer.persistence, 1.0)


@compiled
def _record(
    geometry: Geometry,
    prior: Prior,
    state: State,
    zone: Layer,
    local: Layer,
    roots: Roots,
    trace: Trace,
    draw: int,
) -> None:
    trace.df[draw] = prior.df_values[state.df_index[0]] if prior.heavy_tailed else np.inf
    assign(trace.effects[draw], zone.coefficients, 1.0)
    assign(trace.matern[draw], state.matern, 1.0)
    assign(trace.sizes[draw], roots.sizes, 1.0)
    _record_layer(zone, trace.covariances[draw, 0], trace.persistence[draw, 0])
    _record_layer(local, trace.covariances[draw, 1], trace.persistence[draw, 1])
    linked, coefficients = (
        dot(local.follows, local.follows) / local.follows.size,
        local.coefficients,
    )
    for p in range(len(state.values)):
        field = trace.deviations[draw, p]
        for j in range(field.shape[1]):
            gain = 1 / (1 - linked * local.persistence[p]) if j == LEVEL else 1.0
            trace.variances[draw, j], field[0, j] = local.variances[j, 0], 0.0
            for s in range(1, len(field)):
                field[s, j] = gain * coefficients[j, p, s - 1]
        join(geometry, roots, p, field)
