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
from xr_mstp.sampler.layered.slope_covariances import update_field_covariance
from xr_mstp.sampler.layered.state import Columns, Layer, Slopes
from xr_mstp.sampler.linalg import (
    add_multiple,
    assign,
    cholesky,
    dot,
    multiply,
    product,
    solve_lower,
    solve_upper,
)
from xr_mstp.sampler.variates import add_noise, chi_square

OWN_DF = 4.0  # of an own slope's Student's t, so that one of any size comes back whole


@compiled
def centre_slopes(
    rng: np.random.Generator,
    layer: Layer,
    slopes: Slopes,
    columns: Columns,
    roots: Roots,
    j: int,
    pull: np.ndarray,
    is_chain: bool,
) -> None:
    """Draw the centres of term j, and add their part to its `pull` (P, m · copies).

    The chain also updates S, the own slopes and their share, and moves c with its conditional mean.
    """
    term = j - LINE
    (size, patterns), count = slopes.weights.shape[1:], slopes.loadings.shape[2]
    copies, factor = pull.shape[1] // count, slopes.factor[term]
    gains, information = slopes.gains[term], slopes.information[term]
    if is_chain:
        _find_gains(layer, j, gains, information)
    # Flat views (P, m · copies) serve the segments, and deep ones (P, m, copies) the patterns.
    centres, score = np.zeros(pull.shape), np.empty(pull.shape)
    for p in range(size):
        for s in range(count):
            centres[p, s * copies] = slopes.loadings[term, p, s, patterns]
    by_segment(layer, score, gains, pull, times=1.0, keep=0.0)
    by_segment(layer, score, information, centres, times=-1.0, keep=1.0)
    if patterns:
        weights, field = np.empty((copies, size * patterns)), np.empty(pull.shape)
        for p in range(size):
            own = weights[:, p * patterns : (p + 1) * patterns]
            loadings = slopes.loadings[term, p, :, :-1]
            multiply(own, score[p].reshape(count, copies).T, loadings, times=1.0, keep=0.0)
        if is_chain:
            _find_factor(rng, layer, slopes, term, weights[0])
        for copy in range(copies):
            solve_lower(factor, weights[copy])
            if is_chain or copy:
                add_noise(rng, weights[copy], 1.0)
            solve_upper(factor, weights[copy])
        for p in range(size):
            own = weights[:, p * patterns : (p + 1) * patterns]
            loadings = slopes.loadings[term, p, :, :-1]
            multiply(field[p].reshape(count, copies), loadings, own.T, times=1.0, keep=0.0)
        add_multiple(centres, field, 1.0)
        if is_chain:
            assign(slopes.weights[term], weights, 1.0)
            by_segment(layer, score, information, field, times=-1.0, keep=1.0)
    if is_chain:
        if slopes.own_sd > 0:
            _update_own_slopes(rng, layer, slopes, columns, roots, term, score, centres)
        for p in range(size):
            for s in range(count):
                score[p, s] = centres[p, s] - layer.anchors[0, p, s, layer.n_terms + term]
                layer.anchors[0, p, s, layer.n_terms + term] = centres[p, s]
        by_segment_transposed(layer, layer.coefficients[j], gains, score, keep=1.0)
    by_segment(layer, pull, layer.priors[j], centres, times=1.0, keep=1.0)


@compiled
def _find_gains(layer: Layer, j: int, gains: np.ndarray, information: np.ndarray) -> None:
    size = len(layer.root)
    own = slice(j * size, (j + 1) * size)
    for segment in range(layer.sizes.size):
        root, gain = layer.posterior_roots[j, segment], gains[segment]
        multiply(gain, product(layer.priors[j, segment], root.T), root, times=1.0, keep=0.0)
        known = layer.information[segment, own, own]
        multiply(information[segment], gain, known, times=1.0, keep=0.0)


@compiled
def _find_factor(
    rng: np.random.Generator, layer: Layer, slopes: Slopes, term: int, pull: np.ndarray
) -> None:
    """Update S under the data's `pull` (P F,) on the weights, and factorise their precision."""
    root, loadings = slopes.root[term], slopes.loadings[term]
    (size, patterns), out = slopes.weights.shape[1:], slopes.factor[term]
    weighted = np.empty((loadings.shape[1], size * patterns))
    for p in range(size):
        for segment in range(layer.sizes.size):
            for s in range(layer.starts[segment], layer.starts[segment + 1]):
                for q in range(p + 1):
                    weight = slopes.information[term, segment, p, q]
                    for f in range(patterns):
                        weighted[s, q * patterns + f] = weight * loadings[q, s, f]
        first, stop = p * patterns, (p + 1) * patterns
        multiply(
            out[first:stop, :stop], loadings[p, :, :-1].T, weighted[:, :stop], times=1.0, keep=0.0
        )
    for i in range(len(out)):
        for k in range(i):
            out[k, i] = out[i, k]
    update_field_covariance(rng, layer, slopes, term, out, pull)
    prior = product(root.T, root)
    for p in range(size):
        for q in range(p + 1):
            for f in range(patterns):
                out[p * patterns + f, q * patterns + f] += prior[p, q]
    if not cholesky(out):
        assign(out, out, np.nan)


@kernel
def _update_own_slopes(
    rng: np.random.Generator,
    layer: Layer,
    slopes: Slopes,
    columns: Columns,
    roots: Roots,
    term: int,
    score: np.ndarray,
    centres: np.ndarray,
) -> None:
    """Draw whether each series has a slope of its own, and that slope; then their share.

    `score` (P, m) is the gradient in the `centres`, and both follow.
    """
    information, share, segments = slopes.information[term], slopes.share[term], layer.segment_of
    odds, with_own, without = share / (1 - share), 1.0, slopes.own_odds
    for p in range(len(score)):
        contrasts, starts = roots.contrasts[p].flat, columns.starts[p]
        for cell in range(starts.size - 1):
            if starts[cell] == starts[cell + 1]:  # absent, or the index's only cell
                continue
            old, pull, known = slopes.basis[term, p, cell, -1], 0.0, 0.0
            for i in range(starts[cell], starts[cell + 1]):
                s, weight = columns.rows[i], contrasts[columns.places[i]]
                pull += weight * score[p, s]
                known += weight * weight * information[segments[s], p, p]
            pull += known * old
            # Student's t is a normal whose precision is gamma.
            prior = chi_square(rng, OWN_DF + (old != 0)) / (OWN_DF * slopes.own_sd**2 + old * old)
            total, new = known + prior, 0.0
            against = math.sqrt(total / prior) * math.exp(-pull * pull / (2 * total))
            if rng.random() * (odds + against) < odds:
                new = pull / total + rng.standard_normal() / math.sqrt(total)
            with_own, without = with_own + (new != 0), without + (new == 0)
            slopes.basis[term, p, cell, -1] = new
            for i in range(starts[cell], starts[cell + 1] if new != old else 0):
                s, change = columns.rows[i], (new - old) * contrasts[columns.places[i]]
                centres[p, s] += change
                slopes.loadings[term, p, s, -1] += change
                for q in range(len(score)):
                    score[q, s] -= change * information[segments[s], q, p]
    ours, theirs = chi_square(rng, 2 * with_own), chi_square(rng, 2 * without)
    slopes.share[term] = ours / (ours + theirs)


@kernel
def anchor_slopes(slopes: Slopes, anchors: np.ndarray) -> None:
    """Write each field plus its own slopes into the last of the `anchors` (P, n, K + J)."""
    first = anchors.shape[2] - slopes.share.size
    for term in range(slopes.share.size):
        for p in range(len(anchors)):
            for cell in range(anchors.shape[1]):
                basis = slopes.basis[term, p, cell]
                anchors[p, cell, first + term] = dot(slopes.weights[term, p], basis) + basis[-1]
