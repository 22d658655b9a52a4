"""The centre of the local slopes' prior: a smooth field, and a few series' own slopes.

Both are drawn with the contrasts' slopes c integrated out. With the precision A of those about
their centre, their information I and C = (I + A)⁻¹, a series' centre has the pull A C pull and the
information A C I.
"""

import math

import numpy as np

from xr_mstp.model.design import LINE
from xr_mstp.sampler.compiling import compiled, kernel
from xr_mstp.sampler.layered.roots import Roots
from xr_mstp.sampler.layered.segments import by_segment, by_segment_transposed
from xr_mstp.sampler.layered.state import Columns, Layer, Slopes
from xr_mstp.sampler.linalg import add_multiple, assign, dot, inverse_root, multiply, product
from xr_mstp.sampler.variates import add_copies_noise, chi_square, draw_inverse_wishart

OWN_DF = 4.0  # of an own slope's Student's t, so that one of any size comes back whole


@compiled
def centre_slopes(
    rng: np.random.Generator,
    layer: Layer,
    slopes: Slopes,
    columns: Columns,
    roots: Roots,
    pull: np.ndarray,
    overshoot: float,
    is_chain: bool,
) -> None:
    """Draw the centres, and add their part to the slopes' `pull` (P, m · copies).

    The chain also draws S, the own slopes and their share, and moves c with its conditional mean.
    """
    (size, patterns), count = slopes.weights.shape, slopes.loadings.shape[1]
    copies = pull.shape[1] // count
    if is_chain:
        _find_gains(layer, slopes)
        _find_posterior_root(rng, layer, slopes)
    # Flat views (P, m · copies) serve the segments, and deep ones (P, m, copies) the patterns.
    centres, score = np.zeros(pull.shape), np.empty(pull.shape)
    for p in range(size):
        for s in range(count):
            centres[p, s * copies] = slopes.loadings[p, s, patterns]
    by_segment(layer, score, slopes.gains, pull, times=1.0, keep=0.0)
    by_segment(layer, score, slopes.information, centres, times=-1.0, keep=1.0)
    if patterns:
        weights, field = np.empty((size * patterns, copies)), np.empty(pull.shape)
        for p in range(size):
            own, loadings = weights[p * patterns : (p + 1) * patterns], slopes.loadings[p, :, :-1]
            multiply(own, loadings.T, score[p].reshape(count, copies), times=1.0, keep=0.0)
        white = product(slopes.posterior_root, weights)
        assign(white, white, 1 + overshoot)
        add_copies_noise(rng, white, math.sqrt(1 - overshoot**2), 0 if is_chain else copies)
        if is_chain:
            assign(weights, slopes.weights, 1.0)
        multiply(weights, slopes.posterior_root.T, white, times=1.0, keep=-overshoot)
        for p in range(size):
            own, loadings = weights[p * patterns : (p + 1) * patterns], slopes.loadings[p, :, :-1]
            multiply(field[p].reshape(count, copies), loadings, own, times=1.0, keep=0.0)
        add_multiple(centres, field, 1.0)
        if is_chain:
            assign(slopes.weights, weights, 1.0)
            by_segment(layer, score, slopes.information, field, times=-1.0, keep=1.0)
    if is_chain:
        if slopes.own_sd > 0:
            segments = np.empty(count, np.int64)
            _update_own_slopes(rng, layer, slopes, columns, roots, segments, score, centres)
        for p in range(size):
            for s in range(count):
                score[p, s] = centres[p, s] - layer.anchors[0, p, s, -1]
                layer.anchors[0, p, s, -1] = centres[p, s]
        by_segment_transposed(layer, layer.coefficients[LINE], slopes.gains, score, keep=1.0)
    by_segment(layer, pull, layer.priors[LINE], centres, times=1.0, keep=1.0)


@compiled
def _find_gains(layer: Layer, slopes: Slopes) -> None:
    size = len(layer.root)
    own = slice(LINE * size, (LINE + 1) * size)
    for segment in range(layer.sizes.size):
        root, gain = layer.posterior_roots[LINE, segment], slopes.gains[segment]
        multiply(gain, product(layer.priors[LINE, segment], root.T), root, times=1.0, keep=0.0)
        known = layer.information[segment, own, own]
        multiply(slopes.information[segment], gain, known, times=1.0, keep=0.0)


@compiled
def _find_posterior_root(rng: np.random.Generator, layer: Layer, slopes: Slopes) -> None:
    """Draw S ~ IW(df + F, scale + aa') for the weights a, and find their root under it."""
    (size, patterns), loadings, out = slopes.weights.shape, slopes.loadings, slopes.posterior_root
    if not patterns:
        return
    scatter = np.empty((size, size))
    assign(scatter, slopes.scale, 1.0)
    multiply(scatter, slopes.weights, slopes.weights.T, times=1.0, keep=1.0)
    draw_inverse_wishart(rng, slopes.df + patterns, scatter, slopes.root)
    prior = product(slopes.root.T, slopes.root)
    weighted = np.empty((loadings.shape[1], size * patterns))
    for p in range(size):
        for segment in range(layer.sizes.size):
            for s in range(layer.starts[segment], layer.starts[segment + 1]):
                for q in range(p + 1):
                    weight = slopes.information[segment, p, q]
                    for f in range(patterns):
                        weighted[s, q * patterns + f] = weight * loadings[q, s, f]
        first, stop = p * patterns, (p + 1) * patterns
        multiply(
            out[first:stop, :stop], loadings[p, :, :-1].T, weighted[:, :stop], times=1.0, keep=0.0
        )
        for q in range(p + 1):
            for f in range(patterns):
                out[first + f, q * patterns + f] += prior[p, q]
    inverse_root(out)


@kernel
def _update_own_slopes(
    rng: np.random.Generator,
    layer: Layer,
    slopes: Slopes,
    columns: Columns,
    roots: Roots,
    segments: np.ndarray,
    score: np.ndarray,
    centres: np.ndarray,
) -> None:
    """Draw whether each series has a slope of its own, and that slope; then their share.

    `score` (P, m) is the gradient in the `centres`, and both follow. `segments` (m,) is room.
    """
    for segment in range(layer.sizes.size):
        for s in range(layer.starts[segment], layer.starts[segment + 1]):
            segments[s] = segment
    odds, with_own, without = slopes.share[0] / (1 - slopes.share[0]), 1.0, slopes.own_odds
    for p in range(len(score)):
        contrasts, starts = roots.contrasts[p].flat, columns.starts[p]
        for cell in range(starts.size - 1):
            if starts[cell] == starts[cell + 1]:  # absent, or the index's only cell
                continue
            old, pull, known = slopes.basis[p, cell, -1], 0.0, 0.0
            for i in range(starts[cell], starts[cell + 1]):
                s, weight = columns.rows[i], contrasts[columns.places[i]]
                pull += weight * score[p, s]
                known += weight * weight * slopes.information[segments[s], p, p]
            pull += known * old
            # Student's t is a normal whose precision is gamma.
            prior = chi_square(rng, OWN_DF + (old != 0)) / (OWN_DF * slopes.own_sd**2 + old * old)
            total, new = known + prior, 0.0
            against = math.sqrt(total / prior) * math.exp(-pull * pull / (2 * total))
            if rng.random() * (odds + against) < odds:
                new = pull / total + rng.standard_normal() / math.sqrt(total)
            with_own, without = with_own + (new != 0), without + (new == 0)
            slopes.basis[p, cell, -1] = new
            for i in range(starts[cell], starts[cell + 1] if new != old else 0):
                s, change = columns.rows[i], (new - old) * contrasts[columns.places[i]]
                centres[p, s] += change
                slopes.loadings[p, s, -1] += change
                for q in range(len(score)):
                    score[q, s] -= change * slopes.information[segments[s], q, p]
    ours, theirs = chi_square(rng, 2 * with_own), chi_square(rng, 2 * without)
    slopes.share[0] = ours / (ours + theirs)


@kernel
def anchor_slopes(slopes: Slopes, anchors: np.ndarray) -> None:
    """Write the field plus the own slopes into the last of the `anchors` (P, n, K + 1)."""
    for p in range(len(anchors)):
        for cell in range(anchors.shape[1]):
            basis = slopes.basis[p, cell]
            anchors[p, cell, -1] = dot(slopes.weights[p], basis) + basis[-1]
