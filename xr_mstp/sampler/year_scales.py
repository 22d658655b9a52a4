"""The draw of a and σ², which both sweeps share. `prior` and `state` are those of either."""

import math
from typing import Any

import numpy as np

from xr_mstp.sampler.compiling import kernel
from xr_mstp.sampler.variates import chi_square


@kernel
def draw_year_scales(
    rng: np.random.Generator,
    prior: Any,
    state: Any,
    squares: np.ndarray,
    counts: np.ndarray,
    factors: np.ndarray,
) -> None:
    """Draw a with σ² integrated out, then σ_t² ~ inverse gamma((a + N_t) / 2, (a + S_t) / 2).

    S_t, in `squares` (T,), is the sum of squares of the year's N_t = `counts` N(0, σ_t²) variables.
    `factors` gets each year's old σ over its new one, and 1 in any further places.
    """
    weights = state.weights
    state.df_index[0] = _slice_df(rng, prior, state.df_index[0], squares, counts)
    df = prior.df_values[state.df_index[0]]
    for t in range(factors.size):
        factors[t] = 1.0
    for t in range(weights.size):
        weight = chi_square(rng, df + counts[t]) / (df + squares[t])
        factors[t], weights[t] = math.sqrt(weight / weights[t]), weight


@kernel
def _slice_df(
    rng: np.random.Generator, prior: Any, current: int, squares: np.ndarray, counts: np.ndarray
) -> int:
    """A slice-sampling step over the grid of a, shrinking from the whole of it."""
    level = _log_df_posterior(prior, current, squares, counts) + math.log(rng.random())
    low, high = 0, prior.df_values.size
    while True:
        place = low + int(rng.random() * (high - low))
        if place == current or _log_df_posterior(prior, place, squares, counts) > level:
            return place
        if place < current:
            low = place + 1
        else:
            high = place


@kernel
def _log_df_posterior(prior: Any, place: int, squares: np.ndarray, counts: np.ndarray) -> float:
    """Each year is an N_t-variate Student's t with the given sum of squares."""
    df = prior.df_values[place]
    total = prior.df_log_masses[place] + squares.size * (
        df / 2 * math.log(df) - math.lgamma(df / 2)
    )
    t = 0
    while t < squares.size:  # one logarithm for up to eight years of a size
        first, part = t, 1.0
        while t < min(first + 8, squares.size) and counts[t] == counts[first]:
            part, t = part * (df + squares[t]), t + 1
        half = (df + counts[first]) / 2
        total += (t - first) * math.lgamma(half) - half * math.log(part)
    return total
