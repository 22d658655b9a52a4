"""The updates of the terms' prior variances: v, Σ_Γ and the bends' sizes τ.

Given the coefficients, a variance moves freely where the data determine those, and hardly at all
where its own prior does. Moving it together with the coefficients has it the other way round. So
both are done (Yu and Meng 2011), or the coefficients are integrated out.
"""

import math

import numpy as np

from xr_mstp.model.design import LINE
from xr_mstp.sampler.compiling import compiled, kernel
from xr_mstp.sampler.layered.segments import (
    add_scatter,
    by_segment,
    draw_nested,
    members_of,
    segment_precisions,
)
from xr_mstp.sampler.layered.state import FIXED, LEARNED, OWN, Layer, Prior
from xr_mstp.sampler.linalg import (
    add_multiple,
    assign,
    diagonal,
    dot,
    inverse_root,
    multiply,
    rows_of,
)

# τ is half-Cauchy above this. With no least size, bends that the data hardly show would be denied.
LEAST_SIZE = 0.75
# A slice for v starts this many posterior SDs wide, and now and then wide enough to come from afar.
_SLICE_SDS, _WIDE_SHARE, _WIDE = 6.0, 0.1, 3.0
# Of many indexes, about so many are stretched on their own in a sweep.
_STRETCHES = 3


@compiled
def prior_scale(layer: Layer, scale: float) -> np.ndarray:
    """The scale matrix of one of the layer's inverse-Wishart priors."""
    out = diagonal(layer.units.size, 0.0)
    for p in range(len(out)):
        out[p, p] = scale * layer.units[p]
    return out


@kernel
def find_priors(layer: Layer, j: int) -> None:
    """Bring term j's prior precisions up to date, unless they are those of a Σ_Γ."""
    kind, sizes = layer.kinds[j], layer.multipliers[j]
    for band in range(layer.bands.size - 1 if kind != OWN and layer.sds[j] > 0 else 0):
        for segment in range(layer.bands[band], layer.bands[band + 1]):
            precision, out = layer.precisions[segment], layer.priors[j, segment]
            for p in range(sizes.size):
                for q in range(sizes.size):
                    shape = precision[p, q] / (sizes[p] * sizes[q])
                    if kind == FIXED:
                        shape = 1.0 if p == q and shape > 0 else 0.0
                    out[p, q] = shape / layer.variances[j, band]


@compiled
def update_variance(rng: np.random.Generator, layer: Layer, j: int, pull: np.ndarray) -> None:
    """Draw term j's v in each band if it has one, given its `pull` (P, m); and set its roots.

    That is a slice step in x = log(1 + v · strength), which N coefficients know to about √(2 / N).
    """
    size, mean, learned = len(pull), layer.sds[j] ** 2, layer.kinds[j] == LEARNED
    squares, room = np.zeros(layer.precisions.shape), np.empty(size * size)
    find_priors(layer, j)
    for band in range(layer.bands.size - 1):
        number = strength = 0.0
        for segment in range(layer.bands[band], layer.bands[band + 1] if learned else 0):
            own = pull[:, layer.starts[segment] : layer.starts[segment + 1]]
            multiply(squares[segment], own, own.T, times=1.0, keep=0.0)
            for p in members_of(layer, segment):
                known = layer.information[segment, j * size + p, j * size + p]
                strength += own.shape[1] * known / layer.precisions[segment, p, p]
                number += own.shape[1]
        level, current = _log_evidence(layer, j, band, squares, 1.0, room), layer.variances[j, band]
        if not learned:
            continue
        strength = max(
            strength / max(number, 1.0) * dot(layer.multipliers[j], layer.multipliers[j]) / size,
            1e-6,
        )
        width = _SLICE_SDS / math.sqrt(number / 2 + (mean * strength) ** -2)
        if rng.random() < _WIDE_SHARE:
            width = _WIDE
        here = math.log1p(current * strength)
        level += here - current / mean + math.log(rng.random())
        low = here - width * rng.random()
        low, high = max(low, 0.0), low + width
        while abs(level) < np.inf:
            x = low + rng.random() * (high - low)
            variance = math.expm1(x) / strength
            height = _log_evidence(layer, j, band, squares, variance / current, room)
            if height - variance / mean + x >= level or x == here:
                layer.variances[j, band] = variance
                break
            low, high = (x, high) if x < here else (low, x)


@compiled
def _log_evidence(
    layer: Layer, j: int, band: int, squares: np.ndarray, factor: float, room: np.ndarray
) -> float:
    """The log likelihood of a prior variance `factor` times as large, with c integrated out.

    `squares` (S, P, P) are those of the pulls. Sets the posterior roots for that variance.
    """
    total, size = 0.0, len(layer.root)
    for segment in range(layer.bands[band], layer.bands[band + 1]):
        members, side = layer.members[segment], layer.sizes[segment]
        information, prior = layer.information[segment], layer.priors[j, segment]
        small, root = room[: side * side].reshape(side, side), layer.posterior_roots[j, segment]
        for a in range(side):
            for b in range(a + 1):
                p, q = members[a], members[b]
                small[a, b] = information[j * size + p, j * size + q] + prior[p, q] / factor
        inverse_root(small)
        volume = factor ** (-side / 2)
        for a in range(side):
            volume *= small[a, a]
            for b in range(a + 1):
                root[members[a], members[b]] = small[a, b]
        if layer.kinds[j] == LEARNED:
            solved = room.reshape(size, size)
            multiply(solved, root, squares[segment], times=0.5, keep=0.0)
            count = layer.starts[segment + 1] - layer.starts[segment]
            total += dot(solved, root) + count * math.log(volume)
    return total


@compiled
def update_slope_covariance(rng: np.random.Generator, prior: Prior, layer: Layer, j: int) -> None:
    """Draw each band's Σ_Γ ~ IW(P + df + series, its prior scale + dd'), for d = c − centre.

    Then stretch each index's d together with its row and column of Σ_Γ.
    """
    size, df = len(layer.root), len(layer.root) + prior.tilt_df
    apart = np.zeros(layer.coefficients.shape)
    departures(layer, j, apart[j])
    gradient, target = _gradient(layer), np.zeros(5)
    for band in range(layer.bands.size - 1):
        first, stop, root = layer.bands[band], layer.bands[band + 1], layer.own_roots[j, band]
        scatters, counts = np.zeros((size, size, size)), np.zeros(size)
        for segment in range(first, stop):
            start = layer.starts[segment]
            own = np.empty((size, layer.starts[segment + 1] - start))
            for p in range(size):
                assign(own[p], apart[j, p, start:], 1.0)
            add_scatter(rng, members_of(layer, segment), root, own, scatters, counts)
        draw_nested(rng, df, prior_scale(layer, layer.sds[j] ** 2), scatters, counts, root)
        for move in range(size + (size > 1)):
            low, high = _moving(move, size)
            if _skips(rng, move, size):
                continue
            target[0], target[1] = -df * (high - low), 0.0
            for p in range(low, high):
                for q in range(size):
                    target[1] -= layer.units[p] * (layer.sds[j] * root[q, p]) ** 2 / 2
            span = low, high, first, stop
            factor = _stretch(rng, layer, gradient, apart, span, target, target[:0])
            for p in range(low, high):
                for q in range(size):
                    root[q, p] /= factor
        segment_precisions(layer, root, first, layer.priors[j, first:stop])


@kernel
def departures(layer: Layer, j: int, out: np.ndarray) -> None:
    """Set `out` (P, m) to the slopes of term j less the centre of their prior."""
    for p in range(len(out)):
        for s in range(out.shape[1]):
            centre = layer.anchors[0, p, s, layer.n_terms + j - LINE]
            out[p, s] = layer.coefficients[j, p, s] - centre


@compiled
def update_sizes(rng: np.random.Generator, layer: Layer) -> None:
    """Move each index's τ: given its bends, with them, and all against the v of those bends."""
    (k, size, _), starts = layer.coefficients.shape, layer.starts
    bends, sizes = np.empty(layer.coefficients.shape), np.empty(size)
    squares, scatter, terms = np.zeros((size, size)), np.empty((size, size)), 0.0
    for j in range(k):
        assign(bends[j], layer.coefficients[j], layer.sized[j])
        if layer.sized[j]:
            find_priors(layer, j)
            assign(sizes, layer.multipliers[j], 1.0)
            terms += 1
            for segment in range(layer.sizes.size):
                own = bends[j, :, starts[segment] : starts[segment + 1]]
                multiply(scatter, own, own.T, times=1.0, keep=0.0)
                for p in range(size):
                    for q in range(size):
                        squares[p, q] += scatter[p, q] * layer.priors[j, segment, p, q]
    if not terms:
        return
    gradient, target = _gradient(layer), np.zeros(5)
    for move in range(size + (size > 1)):
        low, high = _moving(move, size)
        assign(target, target, 0.0)
        for p in range(low, high):
            for segment in range(layer.sizes.size):
                if layer.precisions[segment, p, p]:
                    target[0] -= terms * (starts[segment + 1] - starts[segment])
            for q in range(size):
                both = low <= q < high
                target[1 if both else 2] -= squares[p, q] / (2 if both else 1)
        factor = _draw_factor(rng, target, sizes[low:high])
        for p in range(low, high):
            for q in range(size):
                squares[p, q] /= factor
                squares[q, p] /= factor
        if not _skips(rng, move, size):  # this leaves c / τ, and so the squares, as they are
            assign(target, target, 0.0)
            span = low, high, layer.bands[0], layer.bands[-1]
            _stretch(rng, layer, gradient, bends, span, target, sizes[low:high])
    assign(target, target, 0.0)
    for j in range(k):
        if layer.sized[j] and layer.kinds[j] == LEARNED:
            for variance in layer.variances[j]:
                target[0], target[1] = target[0] - 2, target[1] - variance / layer.sds[j] ** 2
    factor = _draw_factor(rng, target, sizes) if target[0] else 1.0
    for j in range(k):
        if layer.sized[j]:
            assign(layer.multipliers[j], sizes, 1.0)
            assign(layer.variances[j], layer.variances[j], factor**-2)


@compiled
def _gradient(layer: Layer) -> np.ndarray:
    """That of the log likelihood in the coefficients, (k P, m)."""
    out = np.empty(layer.pulls.shape)
    assign(out, layer.pulls, 1.0)
    by_segment(layer, out, layer.information, rows_of(layer.coefficients), times=-1.0, keep=1.0)
    return out


@kernel
def _moving(move: int, size: int) -> tuple[int, int]:
    """The indexes of a move: each alone, and then all, since like indexes hold each other."""
    return (move, move + 1) if move < size else (0, size)


@kernel
def _skips(rng: np.random.Generator, move: int, size: int) -> bool:
    return move < size and rng.random() * size > _STRETCHES


@compiled
def _stretch(
    rng: np.random.Generator,
    layer: Layer,
    gradient: np.ndarray,
    parts: np.ndarray,
    span: tuple[int, int, int, int],
    target: np.ndarray,
    sizes: np.ndarray,
) -> float:
    """Multiply some `parts` (k, P, m) of c by a factor that is drawn.

    `span` has their first index and one past the last, and the same for their segments. `target`
    and `sizes` are as for `_draw_factor`, and the likelihood is added to the first.
    """
    low, high, first, stop = span
    size, start, end = len(layer.root), layer.starts[first], layer.starts[stop]
    bend, score, information = np.zeros(gradient.shape), 0.0, 0.0
    for p in range(low, high):
        for segment in range(first, stop):
            a, b = layer.starts[segment], layer.starts[segment + 1]
            if layer.precisions[segment, p, p]:
                rows = layer.information[segment, p::size]
                multiply(bend[:, a:b], rows.T, parts[:, p, a:b], times=1.0, keep=1.0)
    for j in range(len(parts)):
        for p in range(low, high):
            score += dot(parts[j, p, start:end], gradient[j * size + p, start:end])
            information += dot(parts[j, p, start:end], bend[j * size + p, start:end])
    target[3], target[4] = score + information, -information / 2
    factor = _draw_factor(rng, target, sizes)
    for j in range(len(parts)):
        for p in range(low, high):
            own = parts[j, p, start:end]
            add_multiple(layer.coefficients[j, p, start:end], own, factor - 1)
            assign(own, own, factor)
    add_multiple(gradient, bend, 1 - factor)
    return factor


@kernel
def _draw_factor(rng: np.random.Generator, target: np.ndarray, sizes: np.ndarray) -> float:
    """A slice step from g = 1, which then multiplies the `sizes` τ.

    The log density of log g is that of those sizes' prior, and `target` · (log g, g⁻², g⁻¹, g, g²).
    """
    x, level, low = 0.0, np.nan, -_WIDE * rng.random()
    high = low + _WIDE
    while True:
        factor = math.exp(x)
        height = target[0] * x + (target[1] / factor + target[2]) / factor
        height += (target[3] + target[4] * factor) * factor
        for size in sizes:
            height += x - math.log1p((size * factor) ** 2)
            if size * factor < LEAST_SIZE and x:
                height = -np.inf
        if not x and math.isnan(level):
            level = height + math.log(rng.random())
            if not abs(level) < np.inf:
                return 1.0
        elif height >= level:
            assign(sizes, sizes, factor)
            return factor
        else:
            low, high = (x, high) if x < 0 else (low, x)
        x = low + rng.random() * (high - low)
