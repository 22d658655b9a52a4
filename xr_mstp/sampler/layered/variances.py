"""The updates of the terms' prior variances: v, and the bends' sizes τ.

Given the coefficients, a variance moves freely where the data determine those, and hardly at all
where its own prior does. Moving it together with the coefficients has it the other way round. So
both are done (Yu and Meng 2011), or the coefficients are integrated out.
"""

import math

import numpy as np

from xr_mstp.sampler.compiling import compiled, kernel
from xr_mstp.sampler.layered.segments import by_segment, members_of
from xr_mstp.sampler.layered.state import FIXED, LEARNED, OWN, Layer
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
MEDIAN_SIZE = 2.0  # under that prior
# A slice for v starts this many posterior SDs wide, and now and then wide enough to come from afar.
_SLICE_SDS, _WIDE_SHARE, _WIDE = 6.0, 0.1, 3.0
# Of many families of indexes, about so many are stretched on their own in a sweep.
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
def update_sizes(rng: np.random.Generator, layer: Layer) -> None:
    """Move each family's τ: given its bends, with them, and all against the v of those bends."""
    (k, size, _), starts, families = layer.coefficients.shape, layer.starts, layer.families
    bends, sizes, last = np.empty(layer.coefficients.shape), np.empty(size), 0
    squares, scatter, terms = np.zeros((size, size)), np.empty((size, size)), 0.0
    for j in range(k):
        assign(bends[j], layer.coefficients[j], layer.sized[j])
        if layer.sized[j]:
            find_priors(layer, j)
            for p in range(size):
                sizes[families[p]], last = layer.multipliers[j, p], max(last, families[p])
            terms += 1
            for segment in range(layer.sizes.size):
                own = bends[j, :, starts[segment] : starts[segment + 1]]
                multiply(scatter, own, own.T, times=1.0, keep=0.0)
                for p in range(size):
                    for q in range(size):
                        squares[p, q] += scatter[p, q] * layer.priors[j, segment, p, q]
    if not terms:
        return
    sizes = sizes[: last + 1]
    gradient, target, moving = _gradient(layer), np.zeros(5), np.empty(size, np.bool_)
    # Each family alone, and then all, since like indexes hold each other.
    for move in range(sizes.size + (sizes.size > 1)):
        alone = move < sizes.size
        moved = sizes[move : move + 1] if alone else sizes[:]
        for p in range(size):
            moving[p] = families[p] == move or not alone
        assign(target, target, 0.0)
        for p in range(size):
            for segment in range(layer.sizes.size * moving[p]):
                if layer.precisions[segment, p, p]:
                    target[0] -= terms * (starts[segment + 1] - starts[segment])
            for q in range(size * moving[p]):
                target[2 - moving[q]] -= squares[p, q] / (1 + moving[q])
        factor = draw_factor(rng, target, moved)
        for p in range(size):
            for q in range(size * moving[p]):
                squares[p, q] /= factor
                squares[q, p] /= factor
        if not alone or rng.random() * sizes.size < _STRETCHES:
            _stretch(rng, layer, gradient, bends, moving, moved)  # this keeps the squares of c / τ
    assign(target, target, 0.0)
    for j in range(k):
        if layer.sized[j] and layer.kinds[j] == LEARNED:
            for variance in layer.variances[j]:
                target[0], target[1] = target[0] - 2, target[1] - variance / layer.sds[j] ** 2
    factor = draw_factor(rng, target, sizes) if target[0] else 1.0
    for j in range(k):
        if layer.sized[j]:
            for p in range(size):
                layer.multipliers[j, p] = sizes[families[p]]
            assign(layer.variances[j], layer.variances[j], factor**-2)


@compiled
def _gradient(layer: Layer) -> np.ndarray:
    """That of the log likelihood in the coefficients, (k P, m)."""
    out = np.empty(layer.pulls.shape)
    assign(out, layer.pulls, 1.0)
    by_segment(layer, out, layer.information, rows_of(layer.coefficients), times=-1.0, keep=1.0)
    return out


@compiled
def _stretch(
    rng: np.random.Generator,
    layer: Layer,
    gradient: np.ndarray,
    bends: np.ndarray,
    moving: np.ndarray,
    sizes: np.ndarray,
) -> None:
    """Multiply the `bends` (k, P, m) of the `moving` (P,) indexes and their `sizes` alike."""
    size, target, answer = moving.size, np.zeros(5), np.zeros(gradient.shape)
    for p in range(size):
        for segment in range(layer.sizes.size * moving[p]):
            a, b = layer.starts[segment], layer.starts[segment + 1]
            if layer.precisions[segment, p, p]:
                rows = layer.information[segment, p::size]
                multiply(answer[:, a:b], rows.T, bends[:, p, a:b], times=1.0, keep=1.0)
    for p in range(size):
        for j in range(len(bends) * moving[p]):
            information = dot(bends[j, p], answer[j * size + p])
            target[3] += dot(bends[j, p], gradient[j * size + p]) + information
            target[4] -= information / 2
    factor = draw_factor(rng, target, sizes)
    for p in range(size):
        for j in range(len(bends) * moving[p]):
            add_multiple(layer.coefficients[j, p], bends[j, p], factor - 1)
            assign(bends[j, p], bends[j, p], factor)
    add_multiple(gradient, answer, 1 - factor)


@kernel
def draw_factor(rng: np.random.Generator, target: np.ndarray, sizes: np.ndarray) -> float:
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
