"""Missing values, drawn in blocks from their normal conditional.

A value enters both layers of its own year and, through the persistence, of the next.
"""

import math
from typing import NamedTuple

import numpy as np

from xr_mstp.sampler.compiling import compiled, kernel
from xr_mstp.sampler.geometry import Geometry
from xr_mstp.sampler.layered.roots import Roots, contrast_columns
from xr_mstp.sampler.layered.state import Layer, State
from xr_mstp.sampler.linalg import cholesky, dot, product

# Larger blocks are split between cells, which keeps the cost linear in the number of gaps.
MAX_BLOCK = 96


class Gaps(NamedTuple):
    """Blocks of one year's missing values, and the contrasts that each cell enters."""

    years: np.ndarray  # (blocks,)
    starts: np.ndarray  # (blocks + 1,) into `cells` and `indexes`
    cells: np.ndarray
    indexes: np.ndarray
    column_starts: np.ndarray  # these three are from `contrast_columns`
    column_rows: np.ndarray
    column_places: np.ndarray


def find_gaps(missing: np.ndarray, geometry: Geometry, most: float = MAX_BLOCK) -> Gaps:
    """Split the True entries of `missing` (T, n, P) into blocks of about `most` at most.

    Its cells are in the zone's own order, in which neighbours mostly follow each other.
    """
    years, cells, indexes = np.nonzero(missing)
    per_cell = missing.sum(axis=2)
    total = per_cell.sum(axis=1, keepdims=True).clip(1)
    parts = np.ceil(total / most).clip(1)
    part = (per_cell.cumsum(axis=1) - per_cell) * parts // total
    block = years * parts.max() + part[years, cells]
    starts = np.flatnonzero(np.diff(block, prepend=-1))
    return Gaps(
        years[starts],
        np.append(starts, years.size),
        np.argsort(geometry.order)[cells],
        indexes.copy(),
        *contrast_columns(geometry),
    )


@compiled
def block_columns(
    gaps: Gaps, block: int, roots: Roots, places: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The weights of a block's g values: in the mean (g, 1), and in the contrasts (g, r).

    Also returns those r contrasts. `places` (n,) is room, and holds −1 before and after.
    """
    cells = gaps.cells[gaps.starts[block] : gaps.starts[block + 1]]
    indexes, starts = gaps.indexes[gaps.starts[block] :], gaps.column_starts
    rows, count = np.empty(places.size, np.int64), 0
    for i in range(cells.size):
        if i == 0 or cells[i] != cells[i - 1]:
            for row in gaps.column_rows[starts[cells[i]] : starts[cells[i] + 1]]:
                if places[row] < 0:
                    places[row], rows[count], count = count, row, count + 1
    means, columns = np.empty((cells.size, 1)), np.zeros((cells.size, count))
    for i in range(cells.size):
        means[i, 0], contrasts = roots.means[indexes[i], cells[i]], roots.contrasts[indexes[i]]
        for k in range(starts[cells[i]], starts[cells[i] + 1]):
            row = gaps.column_rows[k]
            columns[i, places[row]] = contrasts[row, gaps.column_places[k]]
    for row in rows[:count]:
        places[row] = -1
    return means, columns, rows[:count]


@compiled
def add_precision(
    out: np.ndarray, columns: np.ndarray, indexes: np.ndarray, between: np.ndarray
) -> None:
    """Add a layer's part of a block's precision: columns columns' ∘ `between` its indexes."""
    if columns.size:
        overlaps = product(columns, columns.T)
        for i in range(len(out)):
            for j in range(i + 1):
                out[i, j] += overlaps[i, j] * between[indexes[i], indexes[j]]


@compiled
def solved_errors(precision: np.ndarray, errors: np.ndarray, rows: np.ndarray, t: int) -> np.ndarray:
    """Σ⁻¹ e (P, r) for the series `rows` in year t."""
    part = np.empty((len(errors), rows.size))
    for p in range(len(errors)):
        for r in range(rows.size):
            part[p, r] = errors[p, rows[r], t]
    return product(precision, part) if rows.size else part


@compiled
def _add_layer(
    layer: Layer,
    precision: np.ndarray,
    columns: np.ndarray,
    rows: np.ndarray,
    indexes: np.ndarray,
    t: int,
    scales: tuple[float, float],
    information: np.ndarray,
    gradient: np.ndarray,
) -> None:
    """Add what one layer says of a block. `scales` is 1 / σ now, and next year or else 0."""
    (now, later), lag = scales, layer.persistence
    between = np.empty(precision.shape)
    for p in range(lag.size):
        for q in range(lag.size):
            between[p, q] = precision[p, q] * (now * now + later * later * lag[p] * lag[q])
    add_precision(information, columns, indexes, between)
    first = solved_errors(precision, layer.errors, rows, t)
    second = solved_errors(precision, layer.errors, rows, t + 1 if later else t)
    for i in range(gradient.size):
        p = indexes[i]
        gradient[i] += later * lag[p] * dot(columns[i], second[p]) - now * dot(columns[i], first[p])


@compiled
def _move_layer(
    layer: Layer,
    columns: np.ndarray,
    rows: np.ndarray,
    indexes: np.ndarray,
    t: int,
    scales: tuple[float, float],
    change: np.ndarray,
) -> None:
    (now, later), series, errors = scales, layer.series, layer.errors
    moved = np.zeros((len(errors), rows.size))
    for i in range(change.size):
        p = indexes[i]
        for r in range(rows.size):
            moved[p, r] += change[i] * columns[i, r]
    for p in range(len(errors)):
        for r in range(rows.size):
            series[p, rows[r], t] += moved[p, r]
            errors[p, rows[r], t] += now * moved[p, r]
            if later:
                errors[p, rows[r], t + 1] -= later * layer.persistence[p] * moved[p, r]


@kernel
def solve_lower(lower: np.ndarray, x: np.ndarray) -> None:
    """Overwrite x with lower⁻¹ x."""
    for i in range(x.size):
        x[i] = (x[i] - dot(lower[i, :i], x[:i])) / lower[i, i]


@compiled
def update_gaps(
    rng: np.random.Generator, gaps: Gaps, state: State, zone: Layer, local: Layer, roots: Roots
) -> None:
    """Draw each block given all else. Reads the errors, and keeps them and the series current."""
    wide, near = product(zone.root.T, zone.root), product(local.root.T, local.root)
    places, only = np.empty(state.values.shape[1], np.int64), np.empty(1, np.int64)
    only[0] = 0
    for s in range(places.size):
        places[s] = -1
    for block in range(gaps.years.size):
        t, start, weights = gaps.years[block], gaps.starts[block], state.weights
        followed = t + 1 < weights.size and zone.follows[t + 1] > 0
        scales = math.sqrt(weights[t]), math.sqrt(weights[t + 1]) if followed else 0.0
        means, columns, rows = block_columns(gaps, block, roots, places)
        size, indexes = len(means), gaps.indexes[start:]
        lower, change = np.zeros((size, size)), np.zeros(size)
        _add_layer(zone, wide, means, only, indexes, t, scales, lower, change)
        _add_layer(local, near, columns, rows, indexes, t, scales, lower, change)
        if not cholesky(lower):
            continue
        solve_lower(lower, change)
        for i in range(size):
            change[i] += rng.standard_normal()
        for i in range(size - 1, -1, -1):  # by the transpose
            step = change[i] = change[i] / lower[i, i]
            for j in range(i):
                change[j] -= step * lower[i, j]
            state.values[indexes[i], gaps.cells[start + i], t] += step
        _move_layer(zone, means, only, indexes, t, scales, change)
        _move_layer(local, columns, rows, indexes, t, scales, change)
