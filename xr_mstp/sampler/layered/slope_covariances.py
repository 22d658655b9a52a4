"""The updates of the covariances between indexes of the local slopes, Σ_Γ, and of their field, S.

The data say little of any one vector x ~ N(0, C), so drawing C given the vectors and the vectors
given C would only creep. Both are therefore also moved together, as (G x, G C G'), which only the
data and C's prior resist (Liu and Sabatti 2000). Each G changes one coordinate of y = root · x, for
the root of the noise's Σ⁻¹, since the data tie these coordinates to each other least.
"""

import numpy as np

from xr_mstp.model.design import LINE
from xr_mstp.sampler.compiling import compiled
from xr_mstp.sampler.layered.segments import (
    add_scatter,
    by_segment,
    draw_nested,
    fill_holes,
    members_of,
    segment_precisions,
)
from xr_mstp.sampler.layered.state import Layer, Prior, Slopes
from xr_mstp.sampler.layered.variances import draw_factor, prior_scale
from xr_mstp.sampler.linalg import (
    add_multiple,
    assign,
    cholesky,
    dot,
    inverse_of_lower,
    inverse_root,
    multiply,
    product,
    solve_lower,
    solve_upper,
)
from xr_mstp.sampler.variates import add_noise, draw_inverse_wishart


@compiled
def update_slope_covariance(
    rng: np.random.Generator, prior: Prior, layer: Layer, j: int, pull: np.ndarray
) -> None:
    """Move each band's Σ_Γ with term j's departures d = c − centre, under the data's `pull` (P, m).

    Then draw Σ_Γ ~ IW(P + df + series, its prior scale + dd').
    """
    size, slopes, at = len(pull), layer.coefficients[j], layer.n_terms + j - LINE
    df, own = size + prior.tilt_df, slice(j * size, (j + 1) * size)
    information, gradient = layer.information[:, own, own], np.empty(pull.shape)
    assign(gradient, pull, 1.0)
    by_segment(layer, gradient, information, slopes, times=-1.0, keep=1.0)
    colour, apart = inverse_of_lower(layer.root), np.empty(pull.shape)
    for p in range(size):
        for s in range(layer.starts[-1]):
            apart[p, s] = slopes[p, s] - layer.anchors[0, p, s, at]
    for band in range(layer.bands.size - 1):
        scale = prior_scale(layer, layer.sds[j] ** 2)
        first, stop, root = layer.bands[band], layer.bands[band + 1], layer.own_roots[j, band]
        start, end = layer.starts[first], layer.starts[stop]
        white = _completed(rng, layer, first, stop, root, apart)
        known, scores = np.empty(layer.precisions.shape), product(colour.T, gradient[:, start:end])
        for segment in range(first, stop):
            weighted = product(colour.T, information[segment])
            multiply(known[segment], weighted, colour, times=1.0, keep=0.0)
        white_scale, white_root = _between(layer.root, scale), product(root, colour)
        segments, weighted = layer.segment_of[start:end], np.empty(white.shape)
        for i in range(size):
            for p in range(size):
                for s in range(end - start):
                    weighted[p, s] = white[p, s] * known[segments[s], i, i]
            overlaps = product(weighted, white.T)
            change = _reshape(rng, df, white_scale, white_root, white, i, overlaps, scores[i])
            for p in range(i + 1, size):
                for s in range(end - start):
                    scores[p, s] -= change[0, s] * known[segments[s], p, i]
        _triangular(product(white_root, layer.root), root)
        scatters, counts = np.zeros((size, size, size)), np.zeros(size)
        for segment in range(first, stop):
            a, b = layer.starts[segment], layer.starts[segment + 1]
            moved = product(colour, white[:, a - start : b - start])
            for p in members_of(layer, segment):
                for s in range(a, b):
                    slopes[p, s] = moved[p, s - a] + layer.anchors[0, p, s, at]
            add_scatter(rng, members_of(layer, segment), root, moved, scatters, counts)
        draw_nested(rng, df, scale, scatters, counts, root)
        segment_precisions(layer, root, first, layer.priors[j, first:stop])


@compiled
def _completed(
    rng: np.random.Generator, layer: Layer, first: int, stop: int, root: np.ndarray, x: np.ndarray
) -> np.ndarray:
    """The columns of x (P, m) in some segments as y, with the indexes that they lack drawn."""
    start, precision = layer.starts[first], product(root.T, root)
    out = np.empty((len(x), layer.starts[stop] - start))
    for segment in range(first, stop):
        a, b = layer.starts[segment], layer.starts[segment + 1]
        own = np.empty((len(x), b - a))
        for p in range(len(x)):
            assign(own[p], x[p, a:], 1.0)
        if layer.sizes[segment] < len(x):
            fill_holes(rng, precision, layer.members[segment, layer.sizes[segment] :], own)
        multiply(out[:, a - start : b - start], layer.root, own, times=1.0, keep=0.0)
    return out


@compiled
def update_field_covariance(
    rng: np.random.Generator,
    layer: Layer,
    slopes: Slopes,
    term: int,
    information: np.ndarray,
    pull: np.ndarray,
) -> None:
    """Move S with the field's weights a, under the data's `information` (P F, P F) and `pull`.

    Then draw S ~ IW(df + F, scale + aa'), and the size g of each axis u of that scale. Beside its
    prior, g has the density g^df exp(−g² u'S⁻¹u / 2). With a fixed scale, a gradient along one
    axis would be shrunk for each of the others that has none.
    """
    weights, root, colour = slopes.weights[term], slopes.root[term], inverse_of_lower(layer.root)
    (size, patterns), gradient = weights.shape, np.empty(weights.shape)
    for i in range(pull.size):
        gradient.flat[i] = pull[i] - dot(information[i], weights)
    white_scale, white_root = _between(layer.root, _scale(slopes, term)), product(root, colour)
    white, known = product(layer.root, weights), np.empty((patterns, patterns))
    # How the gradient answers to each weight of each coordinate.
    flat = product(colour.T, information.reshape(size, -1))
    answers = flat.reshape(size, patterns, size, patterns)
    for i in range(size):
        direction = colour.T[i : i + 1]
        for f in range(patterns):
            multiply(known[f : f + 1], direction, answers[i, f], times=1.0, keep=0.0)
        overlaps, score = _between(white, known), product(direction, gradient)[0]
        change = _reshape(rng, slopes.df, white_scale, white_root, white, i, overlaps, score)
        for f in range(patterns):
            add_multiple(gradient, answers[i, f], -change[0, f])
    multiply(weights, colour, white, times=1.0, keep=0.0)
    sizes, n_learned = slopes.sizes[term], size if size > 1 else 0
    for i in range(n_learned):
        _stretch_field(
            rng, slopes.axes[i : i + 1], sizes[i : i + 1], weights, information, gradient
        )
    scatter = _scale(slopes, term)
    multiply(scatter, weights, weights.T, times=1.0, keep=1.0)
    draw_inverse_wishart(rng, slopes.df + patterns, scatter, root)
    white_axes, target = product(slopes.axes, root.T), np.zeros(5)
    for i in range(n_learned):
        target[0], target[4] = slopes.df, -dot(white_axes[i], white_axes[i]) * sizes[i] ** 2 / 2
        draw_factor(rng, target, sizes[i : i + 1])


@compiled
def _scale(slopes: Slopes, term: int) -> np.ndarray:
    """That of S's prior."""
    axes = np.empty(slopes.axes.shape)
    for i in range(len(axes)):
        assign(axes[i], slopes.axes[i], slopes.sizes[term, i])
    return product(axes.T, axes)


@compiled
def _stretch_field(
    rng: np.random.Generator,
    axis: np.ndarray,
    size: np.ndarray,
    weights: np.ndarray,
    information: np.ndarray,
    gradient: np.ndarray,
) -> None:
    """Multiply the weights' part along an `axis` (1, P) and its `size` alike.

    With S integrated out, only the data and the size's prior resist that. The `gradient` follows.
    """
    part, answer, target = np.empty(weights.shape), np.empty(weights.shape), np.zeros(5)
    multiply(part, axis.T, product(axis, weights), times=1 / dot(axis, axis), keep=0.0)
    for i in range(part.size):
        answer.flat[i] = dot(information[i], part)
    target[3], target[4] = dot(part, gradient) + dot(part, answer), -dot(part, answer) / 2
    factor = draw_factor(rng, target, size)
    add_multiple(weights, part, factor - 1)
    add_multiple(gradient, answer, 1 - factor)


@compiled
def _between(outer: np.ndarray, inner: np.ndarray) -> np.ndarray:
    """``outer @ inner @ outer.T``."""
    return product(product(outer, inner), outer.T)


@compiled
def _triangular(root: np.ndarray, out: np.ndarray) -> None:
    """Set `out` to the lower-triangular matrix with out' out = root' root."""
    inverse = product(root.T, root)
    inverse_root(inverse)
    multiply(out, inverse.T, inverse, times=1.0, keep=0.0)
    inverse_root(out)


@compiled
def _reshape(
    rng: np.random.Generator,
    df: float,
    scale: np.ndarray,
    root: np.ndarray,
    vectors: np.ndarray,
    i: int,
    overlaps: np.ndarray,
    score: np.ndarray,
) -> np.ndarray:
    """Replace row i of the `vectors` Y (P, N) by g (y_i + b'Y), and return its change (1, N).

    They are N(0, C), with C ~ IW(df, scale) and root' root = C⁻¹, whose `root` moves with them. The
    likelihood has the gradient `score` in that row, and the information `overlaps` on b. Then b,
    with b_i = 0, is normal: its prior adds C⁻¹[i, i] scale to the precision, and column i of
    scale C⁻¹ to the pull. After it, g is slice sampled.
    """
    size, column = len(root), product(root.T[i : i + 1], root)[0]
    lower, shear, pull = np.empty((size, size)), np.empty((1, size)), np.empty(size)
    for p in range(size):
        pull[p] = dot(vectors[p], score) + overlaps[p, i]  # on the new row's coefficients
        shear[0, p] = (pull[p] - overlaps[p, i] + dot(scale[p], column)) * (p != i)
        for q in range(p + 1):
            lower[p, q] = (
                1.0 * (p == q) if i in (p, q) else overlaps[p, q] + column[i] * scale[p, q]
            )
    if not cholesky(lower):
        return np.zeros((1, score.size))
    solve_lower(lower, shear[0])
    add_noise(rng, shear, 1.0)
    solve_upper(lower, shear[0])
    shear[0, i], target = 1.0, np.zeros(5)
    target[0], target[1], target[3] = -df, -column[i] * scale[i, i] / 2, dot(shear, pull)
    for p in range(size):
        target[4] -= shear[0, p] * dot(overlaps[p], shear) / 2
        if p != i:
            target[2] -= (column[p] - column[i] * shear[0, p]) * scale[p, i]
    factor = draw_factor(rng, target, target[:0])
    for p in range(size):
        kept = root[p, i]
        add_multiple(root[p], shear, -kept)
        root[p, i] = kept / factor
    assign(shear, shear, factor)
    shear[0, i] -= 1
    change = product(shear, vectors)
    add_multiple(vectors[i], change, 1.0)
    return change
