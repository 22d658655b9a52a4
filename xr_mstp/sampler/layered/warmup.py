"""A normal approximation for the Matérn parameters, which warm-up refits as the chain settles.

There are 3 P parameters, too many to learn their covariance from a short run. So it comes from
Fisher's information instead, and the first windows also climb to the mode with it.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from xr_mstp.sampler.layered.kriging_order import KrigingOrder
from xr_mstp.sampler.layered.layers import open_years, segment_mask, series_mask
from xr_mstp.sampler.layered.proposals import block_diagonal
from xr_mstp.sampler.layered.roots import empty_roots
from xr_mstp.sampler.layered.start import Point, carried
from xr_mstp.sampler.layered.state import Layer, Prior

# Each window's end as a share of warm-up, and the scoring steps before it. Where there are none,
# the approximation is centred on the later draws so far.
_WINDOWS = ((0.01, 8), (0.025, 4), (0.05, 4), (0.1, 4), (0.2, 2), (0.4, 0), (0.7, 0), (1.0, 0))
# A short warm-up tunes less often, since tuning would take longer than its sweeps.
_FEW_WINDOWS, _SHORT = ((0.08, 6), (0.35, 3), (1.0, 1)), 100
_DIFFERENCE = 1e-3
_STEPS = _DIFFERENCE * np.eye(4, 3, -1)[:, None]  # none, and then along each parameter
_LONGEST_STEP = 1.0
_STRAYED = 1.2  # in log ρ
_EM_STEPS = 3


class Window(NamedTuple):
    """A run of sweeps with one set of moves."""

    length: int
    rate: float  # at which step sizes adapt
    climbs: int


class Shape(NamedTuple):
    """The target of `update_matern` near one point."""

    height: float
    gradient: np.ndarray  # (3 P,)
    information: np.ndarray  # (3 P, 3 P)


def windows(warmup: int) -> list[Window]:
    """The windows of warm-up, some of which may be empty."""
    ends = _FEW_WINDOWS if warmup < _SHORT else _WINDOWS
    lengths = np.diff([0, *(round(end * warmup) for end, _ in ends)]).tolist()
    return [
        Window(length, min(0.5, 2.5 / max(length, 1) ** 0.8), climbs)
        for length, (_, climbs) in zip(lengths, ends, strict=True)
    ]


def _errors(
    layer: Layer, series: np.ndarray, anchors: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """The errors (V, P, m, T) if the layer had each of those V `series` and `anchors`."""
    coefficients = carried(layer, anchors)
    regressors = (layer.design - layer.persistence[:, None] * layer.lagged).swapaxes(0, 1)
    if layer.opens.any():  # to take offsets off the terms is to add them to the series
        offsets = layer.offsets.repeat(np.diff(layer.eras), axis=0).transpose(2, 0, 1)
        series = series + np.vecdot(coefficients, offsets)[..., None] * layer.seen[:, None]
    out = series - coefficients @ regressors
    out[..., 1:] -= (layer.persistence[:, None] * layer.follows)[:, None, 1:] * series[..., :-1]
    for a, b, first in zip(layer.eras[1:], layer.eras[2:], layer.opens[1:], strict=False):
        curves = np.einsum("vpmk,kp->vpm", coefficients[:, :, a:b], layer.design[..., first])
        out[:, :, a:b, first] = series[:, :, a:b, first] - curves
        out[:, :, a:b, :first] = 0.0
    out *= np.sqrt(weights)
    return out


def _best_precisions(layer: Layer, scatters: np.ndarray) -> tuple[np.ndarray, float]:
    """The segments' precisions (S, P, P) near the best Σ for their `scatters`, and the log target.

    EM steps start from the chain's correlations. One is exact if no series lacks an index.
    """
    years = layer.seen.shape[1] - layer.opens[layer.era_of]
    has, counts = segment_mask(layer), np.diff(layer.starts) * years
    both, prior = has[:, :, None] & has[:, None, :], layer.scale * np.diag(layer.units)
    padding, total = np.eye(len(prior)) * ~both, counts.sum() + layer.df
    covariance = (scatters.sum(axis=0) + prior) / total
    if not has.all():
        last = np.linalg.inv(layer.root.T @ layer.root)
        gains = np.sqrt(covariance.diagonal() * total / (counts @ has + 1) / last.diagonal())
        covariance = last * np.outer(gains, gains)
        for _ in range(_EM_STEPS):
            slopes = covariance @ (np.linalg.inv(covariance * both + padding) * both)
            unknown = counts[:, None, None] * (covariance - slopes @ covariance)
            covariance = (np.sum(slopes @ scatters @ slopes.mT + unknown, axis=0) + prior) / total
    blocks = np.concatenate([covariance * both + padding, covariance[None]])
    precisions, log_dets = np.linalg.inv(blocks), np.linalg.slogdet(blocks)[1]
    squares = np.sum(precisions[:-1] * both * scatters) + np.sum(precisions[-1] * prior)
    return precisions[:-1] * both, -(np.append(counts, layer.df) @ log_dets + squares) / 2


def shape_at(matern: np.ndarray, point: Point, kriging: KrigingOrder, prior: Prior) -> Shape:
    """The target at `matern` (P, 3) and the best Σ, by finite differences.

    Only its own prior counts.
    """
    state, zone, local, *_ = point
    layers, size = [zone, local][: 1 + bool(local.series.size)], len(matern)
    roots = [empty_roots(kriging) for _ in _STEPS]
    shifted = point.layers_at(kriging, matern + _STEPS, roots)

    apart = matern.ravel() - prior.matern_mean
    gradient, information = -prior.matern_precision @ apart, prior.matern_precision.copy()
    height = gradient @ apart / 2
    diagonals = np.stack([each.diagonals for each in roots], axis=1)
    growth = (diagonals[:, 1:] - diagonals[:, :1]) / _DIFFERENCE
    counts = (
        kriging.shares
        * np.vecdot(1.0 * series_mask(local) @ open_years(local), local.seen)[:, None]
    )
    information += block_diagonal(counts[:, None] * growth @ growth.mT)
    for layer, each in zip(layers, shifted, strict=False):
        found = _errors(layer, *each, state.weights).reshape(len(_STEPS), size, -1)
        found[1:] -= found[0]
        rows, ends = found.reshape(len(_STEPS) * size, -1), layer.starts * state.weights.size
        # All products of the errors and their three changes, in each segment.
        products = np.array([rows[:, a:b] @ rows[:, a:b].T for a, b in pairwise(ends)])
        if not np.isfinite(products).all():
            return Shape(-np.inf, gradient, information)
        products = products.reshape(-1, len(_STEPS), size, len(_STEPS), size)
        precisions, value = _best_precisions(layer, products[:, 0, :, 0])
        weighted = np.einsum("sipjq,spq->piqj", products[:, 1:], precisions) / _DIFFERENCE
        height += value
        gradient -= weighted[..., 0].sum(axis=2).ravel()
        information += weighted[..., 1:].reshape(information.shape) / _DIFFERENCE
    return Shape(height if np.isfinite(information).all() else -np.inf, gradient, information)


def _ascend(
    matern: np.ndarray, point: Point, kriging: KrigingOrder, prior: Prior, steps: int
) -> tuple[np.ndarray, Shape]:
    """Fisher's scoring from `matern` (P, 3), until the mode is nearer than a draw would be."""
    shape, length = shape_at(matern, point, kriging, prior), 1.0
    for _ in range(steps if shape.height > -np.inf else 0):
        step = np.linalg.solve(shape.information, shape.gradient)
        if step @ shape.gradient < len(matern):
            break
        step *= length * min(1.0, _LONGEST_STEP / np.abs(step).max())
        trial = np.minimum(matern + step.reshape(-1, 3), prior.matern_limits - 0.01)
        if (found := shape_at(trial, point, kriging, prior)).height > shape.height:
            matern, shape, length = trial, found, min(1.0, 2 * length)
        else:
            length /= 4
    return matern, shape


def climb(point: Point, kriging: KrigingOrder, prior: Prior, steps: int) -> Shape:
    """Move the chain's Matérn parameters toward their mode.

    A nugget over a very long range can pass for a short range. An index that has strayed so far
    from the others may be held there by a lesser mode, so it is also tried from among them.
    """
    matern = point.state.matern
    typical = np.median(matern, axis=0)
    strayed = np.abs(matern - typical)[:, :1] > _STRAYED
    starts = [matern, np.where(strayed, typical, matern)][: 1 + strayed.any()]
    tops = [_ascend(start, point, kriging, prior, steps) for start in starts]
    matern[:], shape = max(tops, key=lambda top: top[1].height)
    point.split(kriging, carry=True)
    return shape
