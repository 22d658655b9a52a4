"""Each index's map from its field to the two layers. Only this file tells dense from sparse.

Cells are in max-min order. Contrast s − 1 is the error of kriging cell s from earlier cells with
an unknown mean, over its SD; so it is blind to what the zone shares. The zone-wide mean is the
weighted mean that is uncorrelated with every contrast. The Matérn is scaled so that the first two
cells have a semivariance of 1, which the data pin down even where they leave its variance open.
"""

import math
from typing import NamedTuple

import numpy as np

from xr_mstp.sampler.bessel import UNRELATED, correlations
from xr_mstp.sampler.compiling import compiled, entry_point, kernel
from xr_mstp.sampler.geometry import Geometry
from xr_mstp.sampler.linalg import assign, inverse_root, multiply
from xr_mstp.sampler.reference import by_reference
from xr_mstp.sampler.spatial import LANES, combine, last_rows


class Roots(NamedTuple):
    """The maps of P indexes."""

    contrasts: np.ndarray  # (P, n − 1, size) weights on each cell's set, which sum to 0
    means: np.ndarray  # (P, n) weights that sum to 1
    diagonals: np.ndarray  # (P, n − 1) the log of each contrast's weight on its own cell
    sizes: np.ndarray  # (P, 2) a cell's variance about the mean: as scaled, and in the Matérn


def empty_roots(geometry: Geometry, n_indexes: int) -> Roots:
    """Room for the roots."""
    n, size = geometry.order.size, geometry.sets.shape[1]
    shapes = (n - 1, size), (n,), (n - 1,), (2,)
    return Roots(*(np.zeros((n_indexes, *shape)) for shape in shapes))


def to_coordinates(range_: np.ndarray, smoothness: np.ndarray, fraction: np.ndarray) -> np.ndarray:
    """Stack log ρ, log ν and logit γ along a last axis."""
    return np.log(np.stack([range_, smoothness, fraction / (1 - fraction)], axis=-1))


@kernel
def copy_root(out: Roots, roots: Roots, p: int) -> None:
    """Overwrite index p of `out`."""
    assign(out.contrasts[p], roots.contrasts[p], 1.0)
    assign(out.means[p], roots.means[p], 1.0)
    assign(out.diagonals[p], roots.diagonals[p], 1.0)
    assign(out.sizes[p], roots.sizes[p], 1.0)


@compiled
def find_root(geometry: Geometry, point: np.ndarray, roots: Roots, p: int) -> bool:
    """Set index p's root at `point` = (log ρ, log ν, logit γ); False if it is singular."""
    contrasts, means, diagonals = roots.contrasts[p], roots.means[p], roots.diagonals[p]
    for s in range(means.size):
        means[s] = 1.0 if s == 0 else 0.0
    if means.size == 1:
        return True
    fraction = 1 / (1 + math.exp(-point[2]))
    table = correlations(geometry.bells, math.exp(point[0]), math.exp(point[1]), fraction)
    sets, entries, sparse = geometry.sets, geometry.entries, geometry.sparse
    unit = 1 - table[entries[1, -1, 0] if sparse else entries[0, 1, 0]]
    for k in range(table.size):
        table[k] = (1 - table[k]) / unit  # now the semivariance
    if sparse:
        _krige_sparse(entries, table, contrasts)
    else:
        _krige_dense(entries[0], table, contrasts)

    # The mean is cell 0 less its regression on the contrasts.
    variance = 0.0
    for i in range(len(contrasts)):
        row, size = (i + 1, sets.shape[1]) if sparse else (0, i + 2)
        total = covariance = 0.0
        for j in range(1, size):
            total += contrasts[i, j]
            covariance -= contrasts[i, j] * table[entries[row, j, 0]]
        contrasts[i, 0], diagonals[i] = -total, math.log(contrasts[i, size - 1])
        for j in range(size):
            means[sets[row, j]] -= covariance * contrasts[i, j]
        variance += covariance * covariance
    roots.sizes[p, 0], roots.sizes[p, 1] = variance, variance * unit
    return variance < np.inf


@compiled
def _krige_dense(entries: np.ndarray, table: np.ndarray, contrasts: np.ndarray) -> None:
    """Fill all but the first column, by whitening each cell's difference from cell 0."""
    m = len(contrasts)
    root, to_first = np.empty((m, m)), np.empty(m)
    for i in range(m):
        to_first[i] = table[entries[i + 1, 0]]
        for j in range(i + 1):
            root[i, j] = to_first[i] + to_first[j] - table[entries[i + 1, j + 1]]
    inverse_root(root)
    for i in range(m):
        for j in range(i + 1):
            contrasts[i, j + 1] = root[i, j]


@compiled
def _krige_sparse(entries: np.ndarray, table: np.ndarray, contrasts: np.ndarray) -> None:
    """The same within each cell's set."""
    m, size = contrasts.shape[0], contrasts.shape[1] - 1
    local, rows, to_first = np.empty((size, size, LANES)), np.empty((size, LANES)), np.empty(size)
    for start in range(0, m, LANES):
        for lane in range(LANES):
            s = min(start + lane + 1, m)
            for i in range(size):
                to_first[i] = table[entries[s, i + 1, 0]]
                for j in range(i + 1):
                    local[i, j, lane] = to_first[i] + to_first[j] - table[entries[s, i + 1, j + 1]]
            for i in range(size):
                if entries[s, i + 1, 0] == UNRELATED:  # padding
                    for j in range(size):
                        local[i, j, lane] = local[j, i, lane] = 1.0 if i == j else 0.0
        last_rows(local, rows)
        for lane in range(min(LANES, m - start)):
            for j in range(size):
                contrasts[start + lane, j + 1] = rows[j, lane]


@kernel
def split(
    geometry: Geometry, roots: Roots, p: int, x: np.ndarray, mean: np.ndarray, local: np.ndarray
) -> None:
    """Map index p's fields x (n, T) to their `mean` (1, T) and `local` contrasts (n − 1, T)."""
    multiply(mean, roots.means[p : p + 1], x, 1.0, 0.0)
    contrasts = roots.contrasts[p]
    if geometry.sparse:
        for i in range(len(local)):
            combine(geometry.sets[i + 1], contrasts[i], contrasts.shape[1], x, local[i])
    elif len(local):
        multiply(local, contrasts, x, 1.0, 0.0)


@compiled
def join(geometry: Geometry, roots: Roots, p: int, x: np.ndarray) -> None:
    """Undo `split` in place: x (n, T) holds the mean and then the contrasts, and gets the field."""
    contrasts, sets = roots.contrasts[p], geometry.sets
    mean, known = np.empty((1, x.shape[1])), np.empty(x.shape[1])
    for t in range(known.size):
        mean[0, t], x[0, t] = x[0, t], 0.0
    for i in range(len(contrasts)):
        row, own = (i + 1, sets.shape[1] - 1) if geometry.sparse else (0, i + 1)
        combine(sets[row], contrasts[i], own, x, known)
        inverse = 1 / contrasts[i, own]
        for t in range(known.size):
            x[i + 1, t] = (x[i + 1, t] - known[t]) * inverse
    multiply(mean, roots.means[p : p + 1], x, -1.0, 1.0)
    for s in range(len(x)):
        for t in range(known.size):
            x[s, t] += mean[0, t]


def contrast_columns(geometry: Geometry) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each cell, as compressed columns: the contrasts that weigh it, and in which place."""
    n, size = geometry.order.size, geometry.sets.shape[1]
    if geometry.sparse:
        cells = geometry.sets[1:]
        used = geometry.entries[1:, :, 0] != UNRELATED
    else:
        cells, used = np.broadcast_to(geometry.sets, (n - 1, n)), np.tri(n - 1, n, 1, bool)
    order = np.argsort(cells[used], kind="stable")
    rows, places = np.divmod(np.flatnonzero(used)[order], size)
    return np.searchsorted(cells[used][order], np.arange(n + 1)), rows, places


@entry_point
def split_all(
    geometry: Geometry,
    matern: np.ndarray,
    roots: Roots,
    values: np.ndarray,
    mean: np.ndarray,
    local: np.ndarray,
) -> None:
    """Find the `roots` at `matern` (P, 3) and split `values` (P, n, T); NaN where singular."""
    geometry, roots = by_reference(geometry), by_reference(roots)
    for p in range(len(values)):
        find_root(geometry, matern[p], roots, p)
        split(geometry, roots, p, values[p], mean[p], local[p])
