"""The update of a layer's coefficients, and of the variances in their priors."""

import math
from typing import NamedTuple

import numpy as np

from xr_mstp.sampler.compiling import compiled
from xr_mstp.sampler.layered.errors import find_regressors
from xr_mstp.sampler.layered.segments import (
    add_scatter,
    draw_nested,
    members_of,
    segment_precisions,
    solve_errors,
)
from xr_mstp.sampler.layered.state import FIXED, LEARNED, OWN, Layer, Prior
from xr_mstp.sampler.linalg import (
    assign,
    diagonal,
    dot,
    inverse_root,
    log_diagonal,
    multiply,
    product,
    rows_of,
)
from xr_mstp.sampler.variates import add_noise

# A slice for v starts this many posterior SDs wide, and now and then wide enough to come from afar.
_SLICE_SDS, _WIDE_SHARE, _WIDE = 6.0, 0.1, 3.0


class _Band(NamedTuple):
    """One term in the S segments of a band. Each row holds a matrix among a segment's members."""

    sizes: np.ndarray  # (S,) the side of those matrices
    counts: np.ndarray  # (S,) of series
    information: np.ndarray  # (S, P²) from the data, for one series
    shape: np.ndarray  # (S, P²) the prior's precision, times its variance
    squares: np.ndarray  # (S, P²) of the pulls, summed over the series
    roots: np.ndarray  # (S, P²) W with W'W = the conditional covariance


@compiled
def prior_scale(layer: Layer, scale: float) -> np.ndarray:
    """The scale matrix of one of the layer's inverse-Wishart priors."""
    out = diagonal(layer.units.size, 0.0)
    for p in range(len(out)):
        out[p, p] = scale * layer.units[p]
    return out


@compiled
def update_terms(rng: np.random.Generator, prior: Prior, layer: Layer, scales: np.ndarray) -> None:
    """Draw each term's coefficients in turn; terms are nearly orthogonal, so that loses little.

    With regressors X (P, T), the P coefficients c of a series are N(Q⁻¹ pull, Q⁻¹), where

        Q = Σ⁻¹ ∘ XX' + the prior's precision
        pull = rowsums(Σ⁻¹ e ∘ X) + (Σ⁻¹ ∘ XX') c

    With an overshoot α, a draw is (1 + α) mean − α c + √(1 − α²) noise, which keeps that normal.

    Reads the errors, φ and Σ. Writes c, v and Σ_Γ, and leaves the errors stale.
    """
    coefficients, starts = layer.coefficients, layer.starts
    k, size, count = coefficients.shape
    regressors, solved = find_regressors(layer, scales), solve_errors(layer)
    gradient, change = np.empty(coefficients.shape), np.empty((size, count))
    for p in range(size):
        multiply(gradient[:, p], regressors[:, p], solved[p].T, times=1.0, keep=0.0)
    for j in range(k):
        if layer.sds[j] == 0:
            continue
        overlaps = product(rows_of(regressors[j:]), regressors[j].T)  # with the later terms too
        assign(change, coefficients[j], -1.0)
        for band in range(layer.bands.size - 1):
            _draw_band(rng, prior, layer, j, band, overlaps, gradient[j])
        for i in range(change.size):
            change.flat[i] += coefficients[j].flat[i]
        later, information = rows_of(gradient[j + 1 :]), np.empty(((k - j - 1) * size, size))
        for segment in range(layer.sizes.size if j + 1 < k else 0):
            precision, start, stop = layer.precisions[segment], starts[segment], starts[segment + 1]
            for first in range(0, len(information), size):
                for p in range(size):
                    for q in range(size):
                        overlap = overlaps[first + size + p, q]
                        information[first + p, q] = overlap * precision[p, q]
            multiply(later[:, start:stop], information, change[:, start:stop], times=-1.0, keep=1.0)


@compiled
def _matrix(rows: np.ndarray, place: int, side: int) -> np.ndarray:
    return rows[place, : side * side].reshape(side, side)


@compiled
def _draw_band(
    rng: np.random.Generator,
    prior: Prior,
    layer: Layer,
    j: int,
    band: int,
    overlaps: np.ndarray,
    gradient: np.ndarray,
) -> None:
    """Draw term j in a band: v with the coefficients integrated out, then those, then Σ_Γ."""
    first, stop, size = layer.bands[band], layer.bands[band + 1], len(layer.root)
    kind, coefficients, starts = layer.kinds[j], layer.coefficients[j], layer.starts
    room, counts = np.empty((4, stop - first, size * size)), np.empty(stop - first)
    terms = _Band(layer.sizes[first:stop], counts, room[0], room[1], room[2], room[3])
    pulls, shapes = np.empty((starts[stop] - starts[first]) * size), layer.precisions[first:stop]
    if kind == OWN:
        shapes = np.empty(shapes.shape)
        segment_precisions(layer, layer.own_roots[j, band], first, shapes)
    for place in range(stop - first):
        members, precision = members_of(layer, first + place), layer.precisions[first + place]
        side, start = members.size, starts[first + place]
        counts[place] = count = starts[first + place + 1] - start
        information, shape = terms.information[place], terms.shape[place]
        pull = pulls[(start - starts[first]) * size :][: side * count].reshape(side, count)
        for a in range(side):
            p, row = members[a], pull[a]
            assign(row, gradient[p, start:], 1.0)
            for b in range(side):
                q = members[b]
                information[a * side + b] = weight = precision[p, q] * overlaps[p, q]
                shape[a * side + b] = (
                    (1.0 if a == b else 0.0) if kind == FIXED else shapes[place, p, q]
                )
                others = coefficients[q, start:]
                for s in range(count):
                    row[s] += weight * others[s]
        if kind == LEARNED and side:
            multiply(_matrix(terms.squares, place, side), pull, pull.T, times=1.0, keep=0.0)

    overshoot = 0.0 if kind == LEARNED else layer.overshoot  # v is drawn without the old c
    if kind == LEARNED:
        strength = 0.0
        for p in range(size):
            strength += overlaps[p, p] / size
        old, mean = layer.variances[j, band], layer.sds[j] ** 2
        layer.variances[j, band] = _slice_variance(rng, terms, old, mean, max(strength, 1e-6))
    else:
        _find_roots(terms, 1.0 if kind == OWN else layer.variances[j, band])

    for place in range(stop - first):
        members, start = members_of(layer, first + place), starts[first + place]
        side, count = members.size, starts[first + place + 1] - start
        if side:
            root = _matrix(terms.roots, place, side)
            pull = pulls[(start - starts[first]) * size :][: side * count].reshape(side, count)
            white = product(root, pull)
            assign(white, white, 1 + overshoot)
            add_noise(rng, white, math.sqrt(1 - overshoot * overshoot))
            multiply(pull, root.T, white, times=1.0, keep=0.0)
            for a in range(side):
                old_row = coefficients[members[a], start:]
                for s in range(count):
                    old_row[s] = pull[a, s] - overshoot * old_row[s]
    if kind == OWN:
        _draw_own_root(rng, prior, layer, j, band)


@compiled
def _draw_own_root(rng: np.random.Generator, prior: Prior, layer: Layer, j: int, band: int) -> None:
    """Draw Σ_Γ ~ IW(P + df + series, its prior scale + cc')."""
    root, size = layer.own_roots[j, band], len(layer.root)
    scatters, counts = np.zeros((size, size, size)), np.zeros(size)
    for segment in range(layer.bands[band], layer.bands[band + 1]):
        start = layer.starts[segment]
        own = np.empty((size, layer.starts[segment + 1] - start))
        for p in range(size):
            assign(own[p], layer.coefficients[j, p, start:], 1.0)
        add_scatter(rng, members_of(layer, segment), root, own, scatters, counts)
    scale = prior_scale(layer, layer.sds[j] ** 2)
    draw_nested(rng, size + prior.tilt_df, scale, scatters, counts, root)


@compiled
def _find_roots(terms: _Band, variance: float) -> None:
    """Set each segment's W, with W'W = (information + shape / variance)⁻¹."""
    for place in range(terms.sizes.size):
        side = terms.sizes[place]
        for i in range(side * side):
            terms.roots[place, i] = terms.information[place, i] + terms.shape[place, i] / variance
        inverse_root(_matrix(terms.roots, place, side))


@compiled
def _log_evidence(terms: _Band, variance: float) -> float:
    """The log likelihood of v with the coefficients integrated out. Sets the roots at that v."""
    _find_roots(terms, variance)
    total = 0.0
    for place in range(terms.sizes.size):
        side = terms.sizes[place]
        if side:
            root = _matrix(terms.roots, place, side)
            total += dot(product(root, _matrix(terms.squares, place, side)), root) / 2
            total += terms.counts[place] * (log_diagonal(root) - side * math.log(variance) / 2)
    return total


@compiled
def _slice_variance(
    rng: np.random.Generator, terms: _Band, current: float, mean: float, strength: float
) -> float:
    """A slice-sampling step for v, whose prior is exponential; the roots are left at the new v.

    It is in x = log(1 + v · strength), which N coefficients know to within about √(2 / N).
    """
    number = 0.0
    for place in range(terms.sizes.size):
        number += terms.sizes[place] * terms.counts[place]
    width = _SLICE_SDS / math.sqrt(number / 2 + (mean * strength) ** -2)
    if rng.random() < _WIDE_SHARE:
        width = _WIDE
    here = math.log1p(current * strength)
    level = _log_evidence(terms, current) - current / mean + here + math.log(rng.random())
    low = here - width * rng.random()
    low, high = max(low, 0.0), low + width
    while abs(level) < np.inf:
        x = low + rng.random() * (high - low)
        variance = math.expm1(x) / strength
        if _log_evidence(terms, variance) - variance / mean + x >= level or x == here:
            return variance
        low, high = (x, high) if x < here else (low, x)
    return current
