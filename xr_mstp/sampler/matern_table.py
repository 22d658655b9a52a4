"""The Matérn correlation at a zone's distinct distances, without a Bessel routine.

The Matérn is a gamma mixture of Gaussian bells,

    m(h) = ∫ exp(−h² / (4ρ²u)) u^ν e^(−u) dlog(u) / Γ(ν),

and the trapezoid rule in log u converges geometrically. With nodes fixed in s = 1 / (4ρ²u), the
bells exp(−h² s) are tabulated once and (ρ, ν) enter through a few dozen weights only.
"""

import math
from typing import NamedTuple

import numpy as np

from xr_mstp.sampler.compiling import compiled

# The rule is good to 1e-9 up to here, where the presets' prior leaves a mass of 3e-9.
MAX_SMOOTHNESS = 100.0
# The first entries of every correlation table: a cell with itself, no pair, two at one place.
SELF, UNRELATED, COINCIDENT, FIRST_DISTANCE = 0, 1, 2, 3

_STEP = 0.09
_NEGLIGIBLE = -36.0
_STENCIL, _LOG_SPACING = 8, 0.02


class MaternTable(NamedTuple):
    """Tabulated Gaussian bells for D distances, at those or at K distances to interpolate."""

    quarter: np.ndarray  # (J,) 1 / (4 s)
    log_quarter: np.ndarray  # (J,)
    values: np.ndarray  # (J, K)
    first: np.ndarray  # (D,) the first of the K that each distance draws on
    stencil: np.ndarray  # (D, 1 or 8) interpolation weights


def tabulate(distances: np.ndarray, max_range: float) -> MaternTable:
    """Tabulate the bells for sorted positive `distances` and ranges up to `max_range`."""
    nodes, first, stencil = _interpolation(distances)
    nearest = nodes[0] if nodes.size else max_range
    narrowest = np.log(nearest**2 / (-4 * _NEGLIGIBLE))
    log_quarter = np.arange(narrowest, np.log(3 * MAX_SMOOTHNESS * max_range**2), _STEP)
    quarter = np.exp(log_quarter)
    exponent = -(nodes**2) / (4 * quarter[:, None])
    # Exact zeros spare the processor its slow subnormal numbers.
    values = np.where(exponent > 2 * _NEGLIGIBLE, np.exp(exponent.clip(2 * _NEGLIGIBLE)), 0.0)
    return MaternTable(quarter, log_quarter, values, first, np.ascontiguousarray(stencil))


def _interpolation(distances: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The distances themselves or, if that is far fewer, a Lagrange grid in log distance."""
    count = distances.size
    position = np.log(distances / distances[:1]) / _LOG_SPACING
    n_nodes = int(position.max(initial=0)) + _STENCIL
    if count <= 2 * n_nodes:
        return distances, np.arange(count), np.ones((count, 1))
    lead, places = _STENCIL // 2 - 1, range(_STENCIL)
    nodes = distances[0] * np.exp((np.arange(n_nodes) - lead) * _LOG_SPACING)
    first = position.astype(np.int64)
    at = position - first + lead
    columns = [math.prod((at - k) / (j - k) for k in places if k != j) for j in places]
    return nodes, first, np.column_stack(columns)


@compiled
def correlations(
    tabulated: MaternTable, range_: float, smoothness: float, fraction: float
) -> np.ndarray:
    """The table of correlations: the three special entries, then γ m(h) for each distance."""
    stride = 3 if smoothness < 2 else 2 if smoothness < 6 else 1  # sharper mixtures need more
    log_square, inverse_square = 2 * math.log(range_), 1 / (range_ * range_)
    log_norm = math.log(stride * _STEP) - math.lgamma(smoothness)
    values, first, stencil = tabulated.values, tabulated.first, tabulated.stencil
    mixture = np.zeros(values.shape[1])
    for j in range(0, values.shape[0], stride):
        u = tabulated.quarter[j] * inverse_square
        log_weight = smoothness * (tabulated.log_quarter[j] - log_square) - u + log_norm
        if log_weight > _NEGLIGIBLE:
            weight = math.exp(log_weight)
            for k in range(mixture.size):
                mixture[k] += weight * values[j, k]
    table = np.empty(FIRST_DISTANCE + first.size)
    table[SELF], table[UNRELATED], table[COINCIDENT] = 1.0, 0.0, fraction
    for d in range(first.size):
        value = 0.0
        for k in range(stencil.shape[1]):
            value += stencil[d, k] * mixture[first[d] + k]
        table[FIRST_DISTANCE + d] = fraction * value
    return table
