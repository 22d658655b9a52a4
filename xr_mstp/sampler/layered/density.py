"""The quadratic forms of whole years' fields under the layered model, with the gaps summed out."""

import numpy as np

from xr_mstp.sampler.compiling import compiled, entry_point
from xr_mstp.sampler.geometry import Geometry
from xr_mstp.sampler.layered.gaps import (
    Gaps,
    add_precision,
    block_columns,
    solve_lower,
    solved_errors,
)
from xr_mstp.sampler.layered.roots import CONTRAST, LOCAL, Roots, find_root, split
from xr_mstp.sampler.linalg import (
    assign,
    cells_of,
    cholesky,
    diagonal,
    dot,
    inverse_root,
    log_diagonal,
    multiply,
    product,
)
from xr_mstp.sampler.reference import by_reference


@entry_point
def find_forms(
    geometry: Geometry,
    gaps: Gaps,
    roots: Roots,
    values: np.ndarray,
    basis: np.ndarray,
    curves: np.ndarray,
    skewness: np.ndarray,
    covariances: np.ndarray,
    matern: np.ndarray,
    out: np.ndarray,
) -> None:
    """z'C⁻¹z, v'C⁻¹z, v'C⁻¹v and log |C| for z = Y_t − M_t and v = 1 ⊗ λ, into `out` (draw, 4, T).

    `values` (P, n, T) and `curves` (draw, P, n, L) are in max-min order, and `gaps` has one block
    a year. `covariances` (draw, 2, P, P) holds Σ_Z and Σ_I, and is overwritten.
    """
    geometry, gaps, roots = by_reference(geometry), by_reference(gaps), by_reference(roots)
    size, n, n_years = values.shape
    mean, local = np.empty((size, 1, n_years)), np.empty((size, n - 1, n_years))
    field, places = np.empty((n, n_years)), np.empty(n, np.int64)
    for s in range(n):
        places[s] = -1
    for draw in range(len(out)):
        forms = out[draw]
        for p in range(size):
            find_root(geometry, matern[draw, p], roots, p)
            assign(field, values[p], 1.0)
            multiply(field, curves[draw, p], basis.T, -1.0, 1.0)
            split(geometry, roots, p, field, mean[p], local[p])
            sd = (roots.sizes[p, LOCAL] / roots.sizes[p, CONTRAST]) ** 0.5
            for q in range(size):  # from a cell's variance to that of a contrast
                covariances[draw, 1, p, q] /= sd
                covariances[draw, 1, q, p] /= sd
        wide, near = _add_layer(covariances[draw, 0], mean, forms), diagonal(size, 0.0)
        if n > 1:
            near = _add_layer(covariances[draw, 1], local, forms)
        direction = product(skewness[draw : draw + 1], wide)
        multiply(forms[1:2], direction, cells_of(mean), 1.0, 0.0)
        for t in range(n_years):
            forms[2, t] = dot(direction, skewness[draw])
        for block in range(gaps.years.size):
            _sum_out(gaps, block, roots, places, wide, near, mean, local, direction[0], forms)


@compiled
def _add_layer(covariance: np.ndarray, series: np.ndarray, forms: np.ndarray) -> np.ndarray:
    """Add a layer's squares and log determinant to `forms`, and return its precision."""
    inverse_root(covariance)
    white = product(covariance, cells_of(series)).reshape((-1, forms.shape[1]))
    log_det = -2 * series.shape[1] * log_diagonal(covariance)
    for i in range(len(white)):
        for t in range(forms.shape[1]):
            forms[0, t] += white[i, t] * white[i, t]
    for t in range(forms.shape[1]):
        forms[3, t] += log_det
    return product(covariance.T, covariance)


@compiled
def _sum_out(
    gaps: Gaps,
    block: int,
    roots: Roots,
    places: np.ndarray,
    wide: np.ndarray,
    near: np.ndarray,
    mean: np.ndarray,
    local: np.ndarray,
    direction: np.ndarray,
    forms: np.ndarray,
) -> None:
    """Take a year's gaps out of its forms by a Schur complement, whatever stood in their place."""
    t, indexes = gaps.years[block], gaps.indexes[gaps.starts[block] :]
    means, columns, rows = block_columns(gaps, block, roots, places)
    lower, z, v = diagonal(len(means), 0.0), np.empty(len(means)), np.empty(len(means))
    add_precision(lower, means, indexes, wide)
    add_precision(lower, columns, indexes, near)
    shared = solved_errors(wide, mean, np.zeros(1, np.int64), t)
    own = solved_errors(near, local, rows, t)
    for i in range(z.size):
        z[i] = means[i, 0] * shared[indexes[i], 0] + dot(columns[i], own[indexes[i]])
        v[i] = means[i, 0] * direction[indexes[i]]
    if not cholesky(lower):
        forms[3, t] = np.nan
        return
    solve_lower(lower, z)
    solve_lower(lower, v)
    forms[0, t] -= dot(z, z)
    forms[1, t] -= dot(z, v)
    forms[2, t] -= dot(v, v)
    forms[3, t] += 2 * log_diagonal(lower)
