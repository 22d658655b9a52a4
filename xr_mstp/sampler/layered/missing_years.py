"""Years in which an index has no value at all, while others have.

Such a year is a break in the index's chain of years, and the index has no line or bends in it. Its
errors are drawn directly in the layers, with no need of a field.
"""

import numpy as np

from xr_mstp.sampler.compiling import compiled
from xr_mstp.sampler.layered.segments import fill_holes, members_of, surprises
from xr_mstp.sampler.layered.state import Layer
from xr_mstp.sampler.linalg import diagonal, product


@compiled
def _gather(layer: Layer, run: int, segment: int) -> tuple[int, int, np.ndarray, np.ndarray]:
    """A run of years in a segment that is open.

    Returns its first year and length, the indexes that lack it, and the errors (P, series · years).
    """
    first = max(layer.missing_years[run, 0], layer.opens[layer.era_of[segment]])
    years = max(layer.missing_years[run, 1] - first, 0)
    start, count = layer.starts[segment], layer.starts[segment + 1] - layer.starts[segment]
    holes, found = np.empty(len(layer.root), np.int64), 0
    for p in members_of(layer, segment):
        if years and not layer.seen[p, first]:
            holes[found], found = p, found + 1
    errors = np.empty((len(layer.root), count * years))
    for p in range(len(errors) if found else 0):
        for s in range(count):
            for t in range(years):
                errors[p, s * years + t] = layer.errors[p, start + s, first + t]
    return first, years, holes[:found], errors


@compiled
def update_missing_years(rng: np.random.Generator, layer: Layer, scales: np.ndarray) -> None:
    """Draw missing years' errors, normal given the other indexes' in that series and year.

    Reads the errors and Σ. Writes the errors and the series in missing years.
    """
    for run in range(len(layer.missing_years)):
        for segment in range(layer.sizes.size):
            first, years, holes, errors = _gather(layer, run, segment)
            if holes.size:
                fill_holes(rng, layer.precisions[segment], holes, errors)
            for p in holes:
                for k in range(errors.shape[1]):
                    s, t = layer.starts[segment] + k // years, first + k % years
                    layer.series[p, s, t] += (errors[p, k] - layer.errors[p, s, t]) / scales[t]
                    layer.errors[p, s, t] = errors[p, k]


@compiled
def discount_missing_years(layer: Layer, squares: np.ndarray, counts: np.ndarray) -> None:
    """Integrate missing years out of each year's e'Σ⁻¹e in `squares`, and of its `counts`."""
    for run in range(len(layer.missing_years)):
        for segment in range(layer.sizes.size):
            first, years, holes, errors = _gather(layer, run, segment)
            if holes.size:
                white = surprises(layer.precisions[segment], holes, errors)[0]
                for i in range(len(white)):
                    for k in range(white.shape[1]):
                        squares[first + k % years] -= white[i, k] * white[i, k]
                        counts[first + k % years] -= 1


@compiled
def discount_equations(zone: Layer, regressors: np.ndarray) -> None:
    """Integrate missing years out of the zone-wide layer's information and pulls.

    An index's drawn errors would else hold the curves of like indexes in place. `regressors` is
    (k P, T).
    """
    size, information = len(zone.root), zone.information[0]
    for run in range(len(zone.missing_years)):
        first, years, holes, errors = _gather(zone, run, 0)
        whitening = surprises(zone.precisions[0], holes, diagonal(size, 1.0))[0]
        lost, own = product(whitening.T, whitening), regressors[:, first : first + years]
        overlaps, solved = product(own, own.T), product(lost, errors)
        for i in range(len(own)):
            for t in range(years):
                zone.pulls[i, 0] -= own[i, t] * solved[i % size, t]
            for start in range(0, len(own), size):
                for q in range(size):
                    information[i, start + q] -= overlaps[i, start + q] * lost[i % size, q]
