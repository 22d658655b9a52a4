"""A reflection of Σ's entries between disjoint indexes, which have no series in common.

No data speak of those entries, and the prior favours a partial correlation near 1 or −1. Filling in
the missing errors takes a chain from one sign to the other only once in thousands of sweeps.
"""

import numpy as np

from xr_mstp.sampler.compiling import compiled
from xr_mstp.sampler.layered.segments import among
from xr_mstp.sampler.layered.state import Layer
from xr_mstp.sampler.linalg import assign, inverse_root, product, solve_with
from xr_mstp.sampler.variates import accept


@compiled
def reflect_disjoint(rng: np.random.Generator, layer: Layer) -> None:
    """For each index, propose to negate its regression on the disjoint ones U, given others.

    With the coefficients b, the residual variance v and A the others' covariance,

        b* = b − 2 A⁻¹[:, U] A⁻¹[U, U]⁻¹ b[U]

    changes Σ in the row and column of the index at U alone, and keeps v and |Σ|. So the log ratio
    is just −s Σ_q units[q] (b*[q]² − b[q]²) / 2v.

    Reads s. Writes Σ, but no segment's part of it.
    """
    size, precision, moved = len(layer.root), product(layer.root.T, layer.root), False
    slopes, change = np.empty(size), np.empty(size)
    for p in range(size):
        disjoint = layer.disjoint[p, : layer.n_disjoint[p]]
        if not disjoint.size:
            continue
        weight = precision[p, p]  # 1 / v
        assign(slopes, precision[p], -1 / weight)
        _add_outer(precision, slopes, -weight)  # for now, A⁻¹ among zeros
        root, own = among(precision, disjoint), np.empty((1, disjoint.size))
        for i in range(disjoint.size):
            own[0, i] = slopes[disjoint[i]]
        inverse_root(root)
        solved, log_ratio = solve_with(own, root)[0], 0.0
        for q in range(size):
            change[q] = 0.0
            for i in range(disjoint.size):
                change[q] -= 2 * precision[q, disjoint[i]] * solved[i]
            growth = change[q] * (2 * slopes[q] + change[q])
            log_ratio -= layer.scale[0] * layer.units[q] * growth * weight / 2
        # Taking every chance would only swing a chain to and fro, unseen by thinned draws.
        if rng.random() < 0.5 and accept(rng, log_ratio):
            moved = True
            for q in range(size):
                slopes[q] += change[q]
        _add_outer(precision, slopes, weight)
    if moved and inverse_root(precision):
        covariance = product(precision.T, precision)
        if inverse_root(covariance):
            assign(layer.root, covariance, 1.0)


@compiled
def _add_outer(matrix: np.ndarray, vector: np.ndarray, times: float) -> None:
    for i in range(vector.size):
        for j in range(vector.size):
            matrix[i, j] += times * vector[i] * vector[j]
