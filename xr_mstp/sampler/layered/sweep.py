"""One sweep of the layered model, and the compiled loop that runs and records many."""

import math
from typing import NamedTuple

import numpy as np

from xr_mstp.model.design import LEVEL
from xr_mstp.sampler.compiling import compiled, entry_point
from xr_mstp.sampler.layered.blocks import Gaps
from xr_mstp.sampler.layered.errors import find_errors, update_persistence
from xr_mstp.sampler.layered.gaps import Factors, update_gaps
from xr_mstp.sampler.layered.kriging_order import KrigingOrder
from xr_mstp.sampler.layered.matern import update_matern
from xr_mstp.sampler.layered.missing_years import update_missing_years
from xr_mstp.sampler.layered.noise import (
    update_common_scale,
    update_covariance,
    update_shifts,
    update_year_scales,
)
from xr_mstp.sampler.layered.roots import Roots, count_of, join
from xr_mstp.sampler.layered.segments import segment_precisions
from xr_mstp.sampler.layered.state import Layer, Moves, Prior, State
from xr_mstp.sampler.layered.terms import update_terms
from xr_mstp.sampler.linalg import assign, dot, inverse_of_lower, multiply
from xr_mstp.sampler.positions import SKEW
from xr_mstp.sampler.reference import by_reference


class Trace(NamedTuple):
    """The record of some draws, along a first axis. Pairs are (zone-wide, local)."""

    effects: np.ndarray  # (k + 1, P) the zone-wide coefficients
    deviations: (
        np.ndarray
    )  # (P, n, k) each cell's own, in own order, with the level that they settle at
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
    return Trace(*(np.zeros((length, *shape)) for shape in shapes))


@entry_point
def run_sweeps(
    rng: np.random.Generator,
    kriging: KrigingOrder,
    gaps: Gaps,
    factors: Factors,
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
    kriging, gaps, prior = by_reference(kriging), by_reference(gaps), by_reference(prior)
    moves, state, trace = by_reference(moves), by_reference(state), by_reference(trace)
    zone, local, factors = by_reference(zone), by_reference(local), by_reference(factors)
    roots, trial = by_reference(roots), by_reference(trial)
    scales, centre = np.empty(state.weights.size), np.empty(local.persistence.size)
    tie = prior.zone_persistence_sd**-2 if prior.zone_persistence_sd > 0 else 0.0
    shift_rounds = 2 + 12 // centre.size  # with few indexes they are cheap, and λ has further to go
    for layer in (zone, local):
        segment_precisions(layer, layer.root, 0, layer.precisions)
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
            update_shifts(rng, zone, scales, shift_rounds)
        state.sweeps[0] += 1
        if gaps.years.size:
            update_gaps(rng, gaps, factors, state, zone, local, roots, rate)
        update_matern(rng, kriging, prior, moves, state, zone, local, roots, trial, scales, rate)
        update_covariance(rng, prior, zone)
        if local.series.size:
            update_covariance(rng, prior, local)
        if prior.heavy_tailed:
            update_year_scales(rng, prior, state, zone, local)
            update_common_scale(rng, prior, state, zone, local)
        if (sweep + 1) % thinning == 0:
            _record(kriging, prior, state, zone, local, roots, trace, sweep // thinning)


@compiled
def _update_regression(
    rng: np.random.Generator,
    prior: Prior,
    layer: Layer,
    scales: np.ndarray,
    centre: np.ndarray,
    weight: float,
) -> None:
    """Draw missing years, φ unless its prior's `weight` is 0, and the terms; renew the errors."""
    find_errors(layer, scales)
    update_missing_years(rng, layer, scales)
    if weight > 0:
        update_persistence(rng, layer, scales, centre, weight)
    update_terms(rng, prior, layer, scales)
    find_errors(layer, scales)


@compiled
def _record_layer(layer: Layer, covariance: np.ndarray, persistence: np.ndarray) -> None:
    colour = inverse_of_lower(layer.root)
    multiply(covariance, colour, colour.T, times=1.0, keep=0.0)
    assign(persistence, layer.persistence, 1.0)


@compiled
def _record(
    kriging: KrigingOrder,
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
    for j in range(len(local.variances)):
        trace.variances[draw, j] = local.variances[j, 0]
    for p in range(len(state.values)):
        field, places = trace.deviations[draw, p], kriging.places[kriging.patterns[p]]
        linked = dot(local.follows[p], local.seen[p]) / dot(local.seen[p], local.seen[p])
        for j in range(field.shape[1]):
            gain = 1 / (1 - linked * local.persistence[p]) if j == LEVEL else 1.0
            for s in range(1, count_of(kriging, p)):
                field[s, j] = gain * local.coefficients[j, p, places[s] - 1]
        join(kriging, roots, p, field)
