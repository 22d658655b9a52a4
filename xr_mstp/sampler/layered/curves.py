"""Updates of a layer's regression: its coefficients, their priors, and its persistence."""

import math

import numpy as np

from xr_mstp.sampler.compiling import compiled, kernel
from xr_mstp.sampler.layered.state import (
    FIXED,
    LEARNED,
    MAX_PERSISTENCE,
    OWN,
    Layer,
    Prior,
)
from xr_mstp.sampler.linalg import (
    assign,
    cells_of,
    diagonal,
    dot,
    inverse_root,
    log_diagonal,
    multiply,
    product,
    rows_of,
)
from xr_mstp.sampler.variates import add_noise, draw_inverse_wishart


@compiled
def prior_scale(layer: Layer, scale: float) -> np.ndarray:
    """The scale matrix of one of the layer's inverse-Wishart priors."""
    out = diagonal(layer.units.size, 0.0)
    for p in range(len(out)):
        out[p, p] = scale * layer.units[p]
    return out


@compiled
def _regressors(layer: Layer, scales: np.ndarray) -> np.ndarray:
    """(design − φ lagged) / σ, as (k, P, T); `scales` is 1 / σ."""
    design, lagged, persistence = layer.design, layer.lagged, layer.persistence
    out = np.empty((len(design), persistence.size, scales.size))
    for j in range(len(design)):
        for p in range(persistence.size):
            for t in range(scales.size):
                out[j, p, t] = (design[j, t] - persistence[p] * lagged[j, t]) * scales[t]
    return out


@kernel
def add_innovations(
    out: np.ndarray, series: np.ndarray, lag: float, follows: np.ndarray, scales: np.ndarray
) -> None:
    """Add (y_t − φ y_(t−1)) / σ_t to `out`, for one index's `series` (m, T) and φ = `lag`."""
    for s in range(len(series)):
        out[s, 0] += series[s, 0] * scales[0]
        for t in range(scales.size - 1):
            now = series[s, t + 1] - lag * follows[t + 1] * series[s, t]
            out[s, t + 1] += now * scales[t + 1]


@compiled
def find_errors(layer: Layer, scales: np.ndarray) -> None:
    """Bring `layer.errors` up to date."""
    regressors, errors = _regressors(layer, scales), layer.errors
    for p in range(len(errors)):
        multiply(errors[p], layer.coefficients[:, p].T, regressors[:, p], -1.0, 0.0)
        add_innovations(errors[p], layer.series[p], layer.persistence[p], layer.follows, scales)


@compiled
def update_terms(rng: np.random.Generator, prior: Prior, layer: Layer, scales: np.ndarray) -> None:
    """Draw each term's coefficients in turn; terms are nearly orthogonal, so that loses little.

    With regressors X, a term's P coefficients have the information Σ⁻¹ ∘ XX' in every series.
    Reads the errors, and leaves them stale.
    """
    coefficients, bands = layer.coefficients, layer.bands
    k, n_indexes, _ = coefficients.shape
    regressors, precision = _regressors(layer, scales), product(layer.root.T, layer.root)
    solved, gradient = layer.spare[0], np.empty(coefficients.shape)
    multiply(cells_of(solved), precision, cells_of(layer.errors), 1.0, 0.0)
    for p in range(n_indexes):
        multiply(gradient[:, p], regressors[:, p], solved[p].T, 1.0, 0.0)
    own = np.empty((n_indexes, n_indexes))
    for j in range(k):
        if layer.sds[j] == 0:
            continue
        # Between this term and the later ones, whose gradients it moves.
        information = product(rows_of(regressors[j:]), regressors[j].T)
        for row in range(len(information)):
            p = row % n_indexes
            for q in range(n_indexes):
                information[row, q] *= precision[p, q]
        assign(own, information[:n_indexes], 1.0)
        multiply(gradient[j], own, coefficients[j], 1.0, 1.0)
        change = np.empty(gradient.shape[1:])
        for band in range(bands.size - 1):
            start, pull = bands[band], np.empty((n_indexes, bands[band + 1] - bands[band]))
            for p in range(n_indexes):
                assign(pull[p], gradient[j, p, start:], 1.0)
            new = _draw_band(rng, prior, layer, j, band, precision, own, pull)
            for p in range(n_indexes):
                for s in range(new.shape[1]):
                    change[p, start + s] = new[p, s] - coefficients[j, p, start + s]
                    coefficients[j, p, start + s] = new[p, s]
        multiply(rows_of(gradient[j:]), information, change, -1.0, 1.0)


@compiled
def _draw_band(
    rng: np.random.Generator,
    prior: Prior,
    layer: Layer,
    j: int,
    band: int,
    precision: np.ndarray,
    information: np.ndarray,
    pull: np.ndarray,
) -> np.ndarray:
    """Draw term j in a band of series, N(Q⁻¹ pull, Q⁻¹) for Q = information + prior precision.

    A learned variance v is drawn first, with the coefficients integrated out, and Σ_Γ after them.
    """
    kind, (size, count) = layer.kinds[j], pull.shape
    own_root, mean, variance = layer.own_roots[j, band], layer.sds[j] ** 2, 1.0
    if kind == LEARNED:
        layer.variances[j, band] = _slice_variance(
            rng, layer.variances[j, band], mean, precision, information, pull
        )
    if kind == OWN:
        shape = product(own_root.T, own_root)
    else:
        shape = diagonal(size, 1.0) if kind == FIXED else precision
        variance = layer.variances[j, band]
    root = np.empty((size, size))
    _posterior_root(root, information, shape, variance)
    white = product(root, pull)
    add_noise(rng, white, 1.0)
    new = product(root.T, white)
    if kind == OWN:
        scale = prior_scale(layer, mean)
        multiply(scale, new, new.T, 1.0, 1.0)
        draw_inverse_wishart(rng, size + prior.tilt_df + count, scale, own_root)
    return new


@kernel
def _posterior_root(
    out: np.ndarray, information: np.ndarray, shape: np.ndarray, variance: float
) -> None:
    """Set `out` to the W with W'W = (information + shape / variance)⁻¹."""
    for p in range(len(out)):
        for q in range(len(out)):
            out[p, q] = information[p, q] + shape[p, q] / variance
    inverse_root(out)


@compiled
def _slice_variance(
    rng: np.random.Generator,
    current: float,
    mean: float,
    precision: np.ndarray,
    information: np.ndarray,
    pull: np.ndarray,
) -> float:
    """A slice-sampling step for v, in x = v / (v + mean), shrinking from all of 0 to 1."""
    size, count = pull.shape
    squares, root, turned = product(pull, pull.T), np.empty((size, size)), np.empty((size, size))
    here = x = current / (current + mean)
    low, high, level = 0.0, 1.0, np.nan
    while True:
        variance = mean * x / (1 - x)
        _posterior_root(root, information, precision, variance)
        multiply(turned, root, squares, 1.0, 0.0)
        density = dot(turned, root) / 2 + count * log_diagonal(root)
        density -= count * size * math.log(variance) / 2 + variance / mean + 2 * math.log(1 - x)
        if math.isnan(level):
            level = density + math.log(rng.random())
            if not abs(level) < np.inf:
                return current
        elif density >= level:
            return variance
        elif x < here:
            low = x
        else:
            high = x
        x = low + rng.random() * (high - low)


@compiled
def update_persistence(
    rng: np.random.Generator, layer: Layer, scales: np.ndarray, centre: np.ndarray, weight: float
) -> None:
    """Draw φ under the prior N(`centre`, I / `weight`), and keep the errors up to date.

    It is the coefficient of the last year's residual r, so its information is Σ⁻¹ ∘ rr'.
    """
    lags, series, errors, old = layer.spare[0], layer.series, layer.errors, layer.persistence
    size, follows = old.size, layer.follows
    for p in range(size):
        multiply(lags[p], layer.coefficients[:, p].T, layer.lagged, -1.0, 0.0)
        for s in range(lags.shape[1]):
            for t in range(scales.size - 1):
                last = lags[p, s, t + 1] + follows[t + 1] * series[p, s, t]
                lags[p, s, t + 1] = last * scales[t + 1]
    precision, flat = product(layer.root.T, layer.root), cells_of(lags)
    root, crossed = product(flat, flat.T), product(flat, cells_of(errors).T)
    pull = np.empty((1, size))
    for p in range(size):
        for q in range(size):
            root[p, q] *= precision[p, q]
        pull[0, p] = dot(precision[p], crossed[p]) + dot(root[p], old) + weight * centre[p]
        root[p, p] += weight
    inverse_root(root)
    new = _stationary_draw(rng, old, product(product(pull, root.T), root)[0], root)
    moved = cells_of(errors)
    for p in range(size):
        change, old[p] = new[p] - old[p], new[p]
        for i in range(flat.shape[1]):
            moved[p, i] -= change * flat[p, i]


@compiled
def _stationary_draw(
    rng: np.random.Generator, old: np.ndarray, mean: np.ndarray, root: np.ndarray
) -> np.ndarray:
    """Move `old` under N(mean, root' root) held within ±`MAX_PERSISTENCE`.

    An independent draw nearly always lies within. If not, an elliptical slice step follows.
    """
    new, noise = np.empty(old.size), np.empty((1, old.size))
    angle, low, high, tries = math.pi / 2, 0.0, 0.0, 0
    while True:
        if tries < 2:
            white = np.zeros((1, old.size))
            add_noise(rng, white, 1.0)
            multiply(noise, white, root, 1.0, 0.0)
        inside = True
        for p in range(old.size):
            new[p] = mean[p] + (old[p] - mean[p]) * math.cos(angle) + noise[0, p] * math.sin(angle)
            inside = inside and not abs(new[p]) > MAX_PERSISTENCE
        if inside:
            return new
        if tries == 0:
            angle = high = 2 * math.pi * rng.random()
            low = high - 2 * math.pi
        else:
            low, high = (angle, high) if angle < 0 else (low, angle)
            angle = low + rng.random() * (high - low)
        tries += 1
