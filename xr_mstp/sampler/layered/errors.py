"""A layer's errors, e_t = (y_t − φ y_(t−1) − regressors · c) / σ_t, and the update of φ."""

import math

import numpy as np

from xr_mstp.sampler.compiling import compiled, kernel
from xr_mstp.sampler.layered.state import MAX_PERSISTENCE, Layer
from xr_mstp.sampler.linalg import cells_of, dot, inverse_root, multiply, product, solve_with
from xr_mstp.sampler.variates import add_noise


@compiled
def find_regressors(layer: Layer, scales: np.ndarray) -> np.ndarray:
    """(design − φ lagged) / σ in each era, as (E, k, P, T); `scales` is 1 / σ."""
    k, size, n_years = layer.design.shape
    out = np.zeros((layer.opens.size, k, size, n_years))
    for era in range(len(out)):
        _fill_regressors(layer, era, scales, out[era])
    return out


@kernel
def _fill_regressors(layer: Layer, era: int, scales: np.ndarray, out: np.ndarray) -> None:
    first = layer.opens[era]
    for p in range(out.shape[1]):
        lag, seen, follows = layer.persistence[p], layer.seen[p, first:], layer.follows[p, first:]
        for j in range(len(out)):
            row, offset, later = out[j, p, first:], layer.offsets[era, j, p], scales[first:]
            now, last = layer.design[j, p, first:], layer.lagged[j, p, first:]
            for t in range(row.size):
                row[t] = (now[t] - lag * last[t] - offset * (seen[t] - lag * follows[t])) * later[t]
            row[0] = (now[0] - offset * seen[0]) * later[0]


@kernel
def rows_in(layer: Layer, era: int, p: int) -> tuple[int, int]:
    """An era's first series and one past its last, among those up to index p's last."""
    return min(layer.eras[era], layer.extents[p]), min(layer.eras[era + 1], layer.extents[p])


@kernel
def _add_innovations(
    out: np.ndarray, series: np.ndarray, lag: float, follows: np.ndarray, scales: np.ndarray
) -> None:
    """Add (y_t − φ y_(t−1)) / σ_t to `out`, for the years of one `series` and φ = `lag`."""
    out[0] += series[0] * scales[0]
    for t in range(scales.size - 1):
        out[t + 1] += (series[t + 1] - lag * follows[t + 1] * series[t]) * scales[t + 1]


@compiled
def find_errors(layer: Layer, scales: np.ndarray) -> None:
    """Bring `layer.errors` up to date."""
    regressors = find_regressors(layer, scales)
    for era in range(len(regressors)):
        first = layer.opens[era]
        for p in range(len(layer.root)):
            (a, b), errors, series = rows_in(layer, era, p), layer.errors[p], layer.series[p]
            if b > a:
                own = layer.coefficients[:, p, a:b]
                multiply(errors[a:b], own.T, regressors[era, :, p], times=-1.0, keep=0.0)
            lag, follows, later = layer.persistence[p], layer.follows[p, first:], scales[first:]
            for s in range(a, b):
                _add_innovations(errors[s, first:], series[s, first:], lag, follows, later)


@compiled
def update_persistence(
    rng: np.random.Generator, layer: Layer, scales: np.ndarray, centre: np.ndarray, weight: float
) -> None:
    """Draw φ, the coefficient of r_t = (y_(t−1) − lagged · c) / σ_t, from its normal conditional.

        information = Σ⁻¹ ∘ rr' + weight I
        pull = rowsums(Σ⁻¹ ∘ re') + (Σ⁻¹ ∘ rr') φ + weight · centre

    Reads the series, c, Σ and the errors. Writes φ and the errors.
    """
    series, old, size, n_years = layer.series, layer.persistence, centre.size, scales.size
    for p in range(size):
        last, follows = layer.spare[0, p], layer.follows[p]
        multiply(last, layer.coefficients[:, p].T, layer.lagged[:, p], times=-1.0, keep=0.0)
        for era in range(layer.opens.size):
            a, b = rows_in(layer, era, p)
            for s in range(a, b):
                offset = 0.0
                for j in range(layer.sds.size if era else 0):
                    offset += layer.offsets[era, j, p] * layer.coefficients[j, p, s]
                for t in range(n_years - 1):
                    before = follows[t + 1] * (series[p, s, t] + offset)
                    last[s, t + 1] = (last[s, t + 1] + before) * scales[t + 1]
                for t in range(layer.opens[era] + 1):
                    last[s, t] = 0.0
    residuals, errors = cells_of(layer.spare[0]), cells_of(layer.errors)
    information, pull = np.zeros((size, size)), np.zeros((1, size))
    for segment in range(layer.sizes.size):
        start, stop = layer.starts[segment] * n_years, layer.starts[segment + 1] * n_years
        own, precision = residuals[:, start:stop], layer.precisions[segment]
        squares, crossed = product(own, own.T), product(own, errors[:, start:stop].T)
        for p in range(size):
            pull[0, p] += dot(precision[p], crossed[p])
            for q in range(size):
                information[p, q] += precision[p, q] * squares[p, q]
    for p in range(size):
        pull[0, p] += dot(information[p], old) + weight * centre[p]
        information[p, p] += weight
    root = information
    inverse_root(root)
    new = _stationary_draw(rng, old, solve_with(pull, root)[0], root)
    for p in range(size):
        change, old[p] = new[p] - old[p], new[p]
        for i in range(layer.extents[p] * n_years):
            errors[p, i] -= change * residuals[p, i]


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
            multiply(noise, white, root, times=1.0, keep=0.0)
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
