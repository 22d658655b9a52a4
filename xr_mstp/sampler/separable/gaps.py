"""Missing values, drawn from their normal conditional.

Within a year, cells that lack the same indexes form a block whose precision is a Kronecker
product, so a block is drawn at once and cheaply. Usually a year has one block or a few.
"""

import math
from typing import NamedTuple

import numpy as np

from xr_mstp.sampler.compiling import compiled
from xr_mstp.sampler.geometry import Geometry
from xr_mstp.sampler.linalg import inverse_root, product
from xr_mstp.sampler.separable.state import State
from xr_mstp.sampler.variates import add_noise

# Larger blocks are split, which keeps the cost linear in the number of gaps.
_MAX_BLOCK = 64


class Gaps(NamedTuple):
    """Blocks of missing values, in order of year."""

    years: np.ndarray  # (blocks,)
    cell_starts: np.ndarray  # (blocks + 1,) into `cells`
    cells: np.ndarray
    index_starts: np.ndarray  # (blocks + 1,) into `indexes`
    indexes: np.ndarray


def find_gaps(missing: np.ndarray) -> Gaps:
    """Split the True entries of `missing` (n, P, T) into blocks."""
    years, cells, indexes = [], [], []
    for year in np.flatnonzero(missing.any(axis=(0, 1))):
        gappy = np.flatnonzero(missing[:, :, year].any(axis=1))
        patterns, kind = np.unique(missing[gappy, :, year], axis=0, return_inverse=True)
        for number, pattern in enumerate(patterns):
            alike = gappy[kind.ravel() == number]
            for part in np.array_split(alike, math.ceil(alike.size / _MAX_BLOCK)):
                years.append(year)
                cells.append(part)
                indexes.append(np.flatnonzero(pattern))
    return Gaps(np.array(years, np.int64), *_ragged(cells), *_ragged(indexes))


def _ragged(parts: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    starts = np.cumsum([0, *map(len, parts)], dtype=np.int64)
    return starts, np.concatenate([np.empty(0, np.int64), *parts])


@compiled
def update_gaps(
    rng: np.random.Generator, geometry: Geometry, gaps: Gaps, state: State, errors: np.ndarray
) -> None:
    """Draw each block given all else, in `state.values` and in their `errors` (n, P, T + L).

    Reads σ², Σ_S and Σ_I. Writes the values and the errors.
    """
    n, n_indexes, _ = errors.shape
    over_indexes = product(state.index_root.T, state.index_root)
    field, row = np.empty((n, n_indexes)), np.zeros(n)
    for block in range(gaps.years.size):
        t = gaps.years[block]
        if block == 0 or t != gaps.years[block - 1]:
            for s in range(n):
                for p in range(n_indexes):
                    field[s, p] = errors[s, p, t]
        cells = gaps.cells[gaps.cell_starts[block] : gaps.cell_starts[block + 1]]
        indexes = gaps.indexes[gaps.index_starts[block] : gaps.index_starts[block + 1]]
        cell_root, pull = _spatial_part(geometry, state.factor.precision, cells, field, row)
        index_root, columns = _index_part(over_indexes, indexes)
        block_pull = product(pull, columns)
        half_white = product(cell_root, block_pull)
        white = product(half_white, index_root.T)
        add_noise(rng, white, 1.0)
        half_coloured = product(white, index_root)
        change = product(cell_root.T, half_coloured)
        for i in range(cells.size):
            for j in range(indexes.size):
                s, p = cells[i], indexes[j]
                field[s, p] -= change[i, j]
                errors[s, p, t] -= change[i, j]
                state.values[s, p, t] -= change[i, j] / math.sqrt(state.weights[t])


@compiled
def _spatial_part(
    geometry: Geometry, precision: np.ndarray, cells: np.ndarray, field: np.ndarray, row: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The inverse root of the cells' block of Σ_S⁻¹, and their rows of Σ_S⁻¹ field."""
    root, pull = np.empty((cells.size, cells.size)), np.zeros((cells.size, field.shape[1]))
    for i in range(cells.size):
        for j in range(i + 1):
            row[cells[j]] = 0.0
        for k in range(geometry.row_starts[cells[i]], geometry.row_starts[cells[i] + 1]):
            other, weight = geometry.columns[k], precision[k]
            row[other] = weight
            for p in range(field.shape[1]):
                pull[i, p] += weight * field[other, p]
        for j in range(i + 1):
            root[i, j] = row[cells[j]]
    inverse_root(root)
    return root, pull


@compiled
def _index_part(precision: np.ndarray, indexes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The inverse root of the indexes' block of Σ_I⁻¹, and their columns of Σ_I⁻¹."""
    root = np.empty((indexes.size, indexes.size))
    columns = np.empty((precision.shape[0], indexes.size))
    for j in range(indexes.size):
        for p in range(precision.shape[0]):
            columns[p, j] = precision[p, indexes[j]]
        for i in range(indexes.size):
            root[i, j] = precision[indexes[i], indexes[j]]
    inverse_root(root)
    return root, columns
