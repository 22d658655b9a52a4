"""The update of missing values, in blocks as large as a year's.

Small blocks would hold each other in place, since fields are smooth and indexes alike. But a large
block's precision Q is too costly to factorise every sweep. So its factor L is kept from warm-up,
and shapes a Metropolis step that would be an exact draw if LL' were still Q.
"""

import math
from typing import NamedTuple

import numpy as np

from xr_mstp.sampler.compiling import compiled, kernel
from xr_mstp.sampler.layered.blocks import (
    Block,
    Gaps,
    errors_from,
    errors_of,
    fill_precision,
    find_block,
    gradient_of,
)
from xr_mstp.sampler.layered.roots import Roots
from xr_mstp.sampler.layered.state import Columns, Layer, State
from xr_mstp.sampler.linalg import assign, cholesky, dot, solve_lower, solve_upper
from xr_mstp.sampler.variates import accept, add_noise

# A chain's factors hold about this many numbers at most, unless its blocks are at their smallest.
# Blocks above the largest would cost more, and mix no faster.
_ROOM, _SMALLEST, _LARGEST = 1e7, 32, 250
# A block with at most this many values times rows is factorised every sweep.
_CHEAP = 1200
_TARGET_ACCEPTANCE = 0.65
# Past a quarter turn a step overshoots the mean, so that a gap's successive errors partly cancel.
_OVERSHOOT = 2.4


class Factors(NamedTuple):
    """What shapes each block's step."""

    starts: np.ndarray  # (B + 1,) into `lowers`
    lowers: np.ndarray  # each block's L, flattened
    units: np.ndarray  # (B,) `_unit` when L was found; 0 asks for a new one
    exact: np.ndarray  # (B,) whether L is found every sweep
    angles: np.ndarray  # (B,) π / 2 proposes afresh, and less stays nearer
    widest: float  # of the angles


def largest_block(missing: np.ndarray) -> float:
    """How many of the `missing` (T, n, P) values of a year may share a block."""
    counts = missing.sum(axis=(1, 2))
    if counts @ counts <= _ROOM:
        return _LARGEST
    return float(np.clip(_ROOM / counts.sum(), _SMALLEST, _LARGEST))


def empty_factors(gaps: Gaps) -> Factors:
    """Room for the factors, which the first sweep fills."""
    sizes = np.diff(gaps.starts)
    starts, exact = np.cumsum([0, *sizes**2]), sizes * (np.diff(gaps.row_starts) + 1) <= _CHEAP
    angles = np.where(exact, _OVERSHOOT, 1.0)
    return Factors(starts, np.zeros(starts[-1]), np.zeros(sizes.size), exact, angles, _OVERSHOOT)


@kernel
def _unit(block: Block, local: Layer) -> float:
    """The inverse SD of the year's errors, which L follows."""
    return block.now * local.root[0, 0]


@kernel
def _move(block: Block, zone: Layer, local: Layer, t: int, change: np.ndarray) -> None:
    """Add the `change` (r, 2, P) to the errors, and its like to the series."""
    after, sd = min(t + 1, zone.errors.shape[2] - 1), 1 / block.now
    for i in range(block.indexes.size):
        p = block.indexes[i]
        if i and p == block.indexes[i - 1]:
            continue
        for r in range(len(change)):
            layer, row = (local, block.rows[r - 1]) if r else (zone, 0)
            layer.series[p, row, t] += change[r, 0, p] * sd
            layer.errors[p, row, t] += change[r, 0, p]
            layer.errors[p, row, after] += change[r, 1, p]


@compiled
def update_gaps(
    rng: np.random.Generator,
    gaps: Gaps,
    columns: Columns,
    factors: Factors,
    state: State,
    zone: Layer,
    local: Layer,
    roots: Roots,
    rate: float,
) -> None:
    """Move each block under its normal conditional, with steps that adapt at `rate`.

    With the gradient g, the proposal is L'δ = (1 − cos h) L⁻¹g + sin h · noise.

    Reads the errors, the roots, φ, σ and both Σ. Writes the values, the series and the errors.
    """
    for number in range(gaps.years.size):
        block = find_block(gaps, columns, number, roots, zone, local, state.weights)
        t, size, exact = gaps.years[number], block.indexes.size, factors.exact[number]
        lower = factors.lowers[factors.starts[number] : factors.starts[number + 1]]
        lower = lower.reshape(size, size)
        if exact or not factors.units[number]:
            fill_precision(block, zone, local, lower)
            factors.units[number] = _unit(block, local) if cholesky(lower) else 0.0
            if not factors.units[number]:
                continue
        shrink, angle = factors.units[number] / _unit(block, local), factors.angles[number]
        drift, spread = 1 - math.cos(angle), math.sin(angle)

        pull = gradient_of(block, zone, local, errors_of(block, zone, local, t))
        solve_lower(lower, pull)
        noise, white, step = np.zeros(size), np.empty(size), np.empty(size)
        add_noise(rng, noise, 1.0)
        for i in range(size):
            pull[i] *= shrink
            white[i] = drift * pull[i] + spread * noise[i]
        assign(step, white, shrink)
        solve_upper(lower, step)
        change = errors_from(block, step)

        if not exact:
            bend = gradient_of(block, zone, local, change)  # −Q δ
            log_ratio = dot(pull, white) + (dot(bend, step) + dot(noise, noise)) / 2
            solve_lower(lower, bend)
            for i in range(size):
                log_ratio -= ((white[i] + drift * (pull[i] + shrink * bend[i])) / spread) ** 2 / 2
            chance = math.exp(min(log_ratio, 0.0)) if log_ratio < np.inf else 0.0
            angle *= math.exp(rate * (chance - _TARGET_ACCEPTANCE))
            factors.angles[number] = min(angle, factors.widest)
            if not accept(rng, log_ratio):
                continue
        _move(block, zone, local, t, change)
        for i in range(size):
            state.values[block.indexes[i], gaps.cells[gaps.starts[number] + i], t] += step[i]
