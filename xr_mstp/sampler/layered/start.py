"""The starting point of a layered chain."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from xr_mstp.model.design import LEVEL, Design
from xr_mstp.model.settings import Model, Preset
from xr_mstp.sampler.layered.kriging_order import KrigingOrder
from xr_mstp.sampler.layered.layers import empty_layer, open_years, series_mask
from xr_mstp.sampler.layered.priors import TermPrior, empty_slopes, layer_priors
from xr_mstp.sampler.layered.roots import Roots, empty_roots, prior_unit, split_all
from xr_mstp.sampler.layered.state import LEARNED, OWN, RELATIVE, Layer, Prior, Slopes, State
from xr_mstp.sampler.layered.variances import LEAST_SIZE
from xr_mstp.sampler.positions import SKEW

# From the prior's mean. A short range and a small nugget lead to the main mode most surely.
_START = (-0.5, 0.0, 1.5)
_OVERSHOOT = 0.65


class Point(NamedTuple):
    """One point of the chain. Every update changes these arrays in place."""

    state: State
    zone: Layer
    local: Layer
    slopes: Slopes
    roots: Roots

    def layers_at(
        self, kriging: KrigingOrder, materns: np.ndarray, roots: Sequence[Roots]
    ) -> list[tuple[np.ndarray, np.ndarray]]:
        """Each layer's series and anchors (V, P, m, ...) at `materns` (V, P, 3); sets V `roots`."""
        layers, n_years = (self.zone, self.local), self.state.weights.size
        fields = np.concatenate([self.state.values, self.state.anchors], axis=2)
        found = [np.zeros((len(roots), *each.series.shape[:2], fields.shape[2])) for each in layers]
        for matern, own, *out in zip(materns, roots, *found, strict=True):
            split_all(kriging, matern, own, fields, *out)
        for layer, each in zip(layers, found, strict=True):
            if layer.missing_years.size:
                np.copyto(each[..., :n_years], layer.series, where=layer.seen[:, None] == 0)
        return [(each[..., :n_years], each[..., n_years:]) for each in found]

    def overshooting(self) -> "Point":
        """The same point with overrelaxed coefficients, for series with long gaps.

        A drawn gap follows the curve and the curve the gap, so plain draws would only creep. But
        SDs converge more slowly, which is a loss where there are no gaps.
        """
        zone, local = (each._replace(overshoot=_OVERSHOOT) for each in (self.zone, self.local))
        return self._replace(zone=zone, local=local)

    def split(self, kriging: KrigingOrder, carry: bool = False) -> None:
        """Bring the roots and the layers up to date; with `carry`, c moves with its anchors."""
        found = self.layers_at(kriging, self.state.matern[None], [self.roots])
        for layer, (series, anchors) in zip((self.zone, self.local), found, strict=True):
            if carry:
                layer.coefficients[:] = carried(layer, anchors[0]).transpose(2, 0, 1)
            layer.series[:], layer.anchors[0] = series[0], anchors[0]
        self.local.units[:] = prior_unit(self.roots, np.arange(len(self.local.units)))


def carried(layer: Layer, anchors: np.ndarray) -> np.ndarray:
    """The coefficients (..., P, m, k) once they have moved with the layer's anchors to new ones."""
    k, out = layer.n_terms, np.empty((*anchors.shape[:-1], layer.sds.size))
    out[:] = layer.coefficients.transpose(1, 2, 0)
    out[..., :k] += (anchors - layer.anchors[0])[..., :k] * (layer.sds[:k] > 0)
    return out


def empty_point(
    preset: Preset, model: Model, designs: list[Design], kriging: KrigingOrder, patterns: np.ndarray
) -> Point:
    """A point with each index's design and the slopes' `patterns` (n, F); all draws are 0 or 1."""
    rows = np.stack([each.rows for each in designs], axis=1)
    seen = np.array([each.seen for each in designs])
    follows = np.array([each.follows for each in designs])
    (size, n_years), (wide, near) = seen.shape, layer_priors(preset, designs[0])
    lagged, shift = np.roll(rows, 1, axis=2) * follows, np.zeros((1, size, n_years))
    lagged[LEVEL], n_slopes = 0.0, sum(each.kind == OWN for each in near)
    # λ is shrunk more where it has more directions, so that the skewness does not grow with P.
    skewness_sd = model.skewed * preset.skewness_sd / np.sqrt(size)
    zone = empty_layer(
        np.ones((size, 1), bool),
        seen,
        follows,
        np.vstack([rows, shift]),
        np.vstack([lagged, shift]),
        [*wide, TermPrior(RELATIVE, skewness_sd)],
        size - 1 + preset.index_df - preset.zone_caution * seen.sum(axis=1).mean(),
        len(rows),
        n_slopes,
    )
    local = empty_layer(
        kriging.contrast_mask(),
        seen,
        follows,
        rows,
        lagged,
        near,
        size - 1 + preset.index_df,
        len(rows),
        n_slopes,
        kriging.opens[1 : 1 + kriging.contrast_mask().shape[1]],
    )
    zone.scale[:] = local.scale[:] = preset.index_scale
    state = State(
        values=np.zeros((size, kriging.order.size, n_years)),
        anchors=np.zeros((size, kriging.order.size, len(rows) + n_slopes)),
        weights=np.ones(n_years),
        df_index=np.zeros(1, np.int64),
        matern=np.zeros((size, 3)),
        refused=np.zeros(3, np.int64),
        sweeps=np.zeros(1, np.int64),
    )
    return Point(
        state, zone, local, empty_slopes(preset, kriging, patterns, local), empty_roots(kriging)
    )


def scatter_point(
    rng: np.random.Generator, point: Point, values: np.ndarray, kriging: KrigingOrder, prior: Prior
) -> None:
    """Make `point` a random start on the scale of `values` (T, n, P), which has NaN gaps."""
    state, zone, local, slopes, _ = point
    known = ~np.isnan(values)
    levels = np.nansum(values, axis=0) / known.sum(axis=0).clip(1)
    anomalies = np.nan_to_num(values - levels)
    shared = anomalies.sum(axis=1, keepdims=True) / known.sum(axis=1, keepdims=True).clip(1)
    state.values[:] = kriging.own_order(np.where(known, values, levels + shared).T)
    state.df_index[:] = rng.integers(prior.df_values.size)
    common, own = rng.normal(0, 0.4, 3), rng.normal(0, 0.2, state.matern.shape)
    start = prior.matern_mean.reshape(-1, 3) + _START + common + own
    state.matern[:] = np.minimum(start, prior.matern_limits - 0.5)
    point.split(kriging)
    # Chains start near the least-squares curves, lest a trend or a bend be taken for persistence.
    readers, own, k = _least_squares(local), local.kinds == OWN, local.n_terms
    _start_layer(rng, zone, readers, own)
    if local.series.size:
        kept = _start_layer(rng, local, readers, own)
        state.anchors[..., :k] = state.values @ readers * kept.T[:, None]
        # A field that is as large as the slopes' spread shrinks sooner than a small one grows.
        spread = state.anchors[..., :k][..., own].var(axis=1).T / max(slopes.weights.shape[2], 1)
        slopes.weights[:] = rng.normal(0, np.sqrt(spread)[..., None], slopes.weights.shape)
        fields = np.vecdot(slopes.basis[..., :-1], slopes.weights[:, :, None])
        state.anchors[..., k:] = np.moveaxis(fields, 0, 2)
        point.split(kriging)
    if zone.sds[SKEW] > 0:
        zone.design[SKEW] = np.abs(rng.standard_normal(len(values)))


def _least_squares(local: Layer) -> np.ndarray:
    """(P, T, K): from a series to its curve's coefficients, but 0 for the level."""
    rows = (local.design * local.seen).transpose(1, 2, 0)
    readers = np.linalg.pinv(rows, rtol=1e-4).mT
    readers[..., LEVEL] = 0.0
    return readers


def _start_layer(
    rng: np.random.Generator, layer: Layer, readers: np.ndarray, sloped: np.ndarray
) -> np.ndarray:
    """Set c and its priors by moments. Returns the share (K, P) of least squares that c keeps.

    That is all of it for the terms that are `sloped` (K,).
    """
    units, mask, count = layer.units, series_mask(layer), readers.shape[2]
    free = layer.sds[:count] > 0
    found = np.moveaxis(layer.series @ readers, 2, 0) * free[:, None, None]
    used = (mask[..., None] * layer.seen[:, None] * open_years(layer)).reshape(len(mask), -1)
    flat = layer.series - found.transpose(1, 2, 0) @ layer.design[:count].swapaxes(0, 1)
    flat, counts = flat.reshape(used.shape), used.sum(axis=1, keepdims=True).clip(1)
    flat = (flat - np.sum(flat * used, axis=1, keepdims=True) / counts) * used / np.sqrt(counts)
    covariance = flat @ flat.T * rng.lognormal(0, 0.3)
    covariance += np.diag(0.05 * covariance.diagonal() + np.where(mask.any(1), 1e-6, 1) * units)
    layer.root[:] = np.tril(np.linalg.inv(np.linalg.cholesky(covariance)))

    # In units of the noise: what chance gives each term (K, P), and what the data have beyond it.
    noise, chance = covariance.diagonal(), np.square(readers).sum(axis=1).T.clip(1e-12)
    series, sized = mask.sum(axis=1).clip(1), layer.sized[:count] > 0
    excess = (np.square(found).sum(axis=2) / series / noise - chance).clip(0)
    if sized.any():
        needed = np.average(
            excess[sized] / layer.sds[:count][sized, None] ** 2, 0, chance[sized] ** -2.0
        )
        needed = (np.bincount(layer.families, needed) / np.bincount(layer.families))[layer.families]
        layer.multipliers[:count][sized] = np.sqrt(needed).clip(LEAST_SIZE * rng.uniform(1, 2))
    sizes = layer.multipliers[:count] ** 2
    for j in np.flatnonzero(free & (layer.kinds[:count] == LEARNED)):
        layer.variances[j] = np.mean(excess[j] / sizes[j]).clip(layer.sds[j] ** 2 / series.mean())
    # Among many series Σ_Γ shrinks only slowly, so it starts at what chance leaves unexplained.
    ends = layer.starts[layer.bands]
    for j in np.flatnonzero(sloped):
        for root, start, stop in zip(layer.own_roots[j], ends, ends[1:], strict=False):
            series = mask[:, start:stop].sum(axis=1).clip(1)
            least = (layer.sds[j] or 1) ** 2 * units / np.sqrt(series)
            spread = np.sum(found[j, :, start:stop] ** 2, axis=1) / series
            root[:] = np.diag(np.maximum(spread - 2 * chance[j] * noise, least) ** -0.5)
    prior = sizes * layer.variances[:count, :1]
    kept = np.where(sloped[:, None], free[:, None], prior / (prior + chance))
    layer.coefficients[:count] = found * kept[..., None]
    return kept
