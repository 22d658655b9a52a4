"""The priors and the starting point of a layered chain."""

from typing import NamedTuple

import numpy as np

from xr_mstp.model.design import LEVEL, LINE, Design
from xr_mstp.model.settings import Model, Preset
from xr_mstp.sampler.layered.kriging_order import KrigingOrder
from xr_mstp.sampler.layered.layers import empty_layer, series_mask
from xr_mstp.sampler.layered.priors import TermPrior, term_priors
from xr_mstp.sampler.layered.roots import Roots, empty_roots, prior_unit, split_all
from xr_mstp.sampler.layered.state import RELATIVE, Layer, Prior, State
from xr_mstp.sampler.positions import SKEW

# From the prior's mean. A short range and a small nugget lead to the main mode most surely.
_START = (-0.5, 0.0, 1.5)
_OVERSHOOT = 0.65


class Point(NamedTuple):
    """One point of the chain. Every update changes these arrays in place."""

    state: State
    zone: Layer
    local: Layer
    roots: Roots

    def series_at(
        self, kriging: KrigingOrder, matern: np.ndarray, roots: Roots
    ) -> list[np.ndarray]:
        """Both layers' series under the Matérn parameters (P, 3), whose `roots` are set too."""
        layers = self.zone, self.local
        split_all(kriging, matern, roots, self.state.values, *(each.spare[0] for each in layers))
        return [np.where(each.seen[:, None], each.spare[0], each.series) for each in layers]

    def overshooting(self) -> "Point":
        """The same point with overrelaxed coefficients, for series with long gaps.

        A drawn gap follows the curve and the curve the gap, so plain draws would only creep. But
        SDs converge more slowly, which is a loss where there are no gaps.
        """
        zone, local = (each._replace(overshoot=_OVERSHOOT) for each in (self.zone, self.local))
        return self._replace(zone=zone, local=local)

    def split(self, kriging: KrigingOrder) -> None:
        """Bring the roots and the layers' series up to date with the state."""
        state, zone, local, roots = self
        zone.series[:], local.series[:] = self.series_at(kriging, state.matern, roots)
        local.units[:] = prior_unit(roots, np.arange(len(local.units)))


def empty_point(
    preset: Preset, model: Model, designs: list[Design], kriging: KrigingOrder
) -> Point:
    """A point with each index's design, and zeros or ones for all that is drawn."""
    rows = np.stack([each.rows for each in designs], axis=1)
    seen = np.array([each.seen for each in designs])
    follows = np.array([each.follows for each in designs])
    (size, n_years), priors = seen.shape, term_priors(preset)
    wide, near = zip(*(priors[name] for name in designs[0].names), strict=True)
    lagged, shift = np.roll(rows, 1, axis=2) * follows, np.zeros((1, size, n_years))
    lagged[LEVEL] = 0.0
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
    )
    local = empty_layer(
        kriging.contrast_mask(),
        seen,
        follows,
        rows,
        lagged,
        near,
        size - 1 + preset.index_df,
    )
    zone.scale[:] = local.scale[:] = preset.index_scale
    state = State(
        values=np.zeros((size, kriging.order.size, n_years)),
        weights=np.ones(n_years),
        df_index=np.zeros(1, np.int64),
        matern=np.zeros((size, 3)),
        refused=np.zeros(3, np.int64),
        sweeps=np.zeros(1, np.int64),
    )
    return Point(state, zone, local, empty_roots(kriging))


def scatter_point(
    rng: np.random.Generator, point: Point, values: np.ndarray, kriging: KrigingOrder, prior: Prior
) -> None:
    """Make `point` a random start on the scale of `values` (T, n, P), which has NaN gaps."""
    state, zone, local, _ = point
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
    for layer in (zone, local) if local.series.size else (zone,):
        _start_layer(rng, layer)
    if zone.sds[SKEW] > 0:
        zone.design[SKEW] = np.abs(rng.standard_normal(len(values)))


def least_squares_slopes(layer: Layer) -> np.ndarray:
    """Each series' slope (P, m) in the years that its index has."""
    line, seen = layer.design[LINE], layer.seen
    centred = (line - line.sum(axis=1, keepdims=True) / seen.sum(axis=1, keepdims=True)) * seen
    return np.vecdot(layer.series, centred[:, None]) / np.vecdot(centred, centred)[:, None]


def _start_layer(rng: np.random.Generator, layer: Layer) -> None:
    """Start at the least-squares slopes, lest a steep trend be taken for persistence."""
    units, line, mask = layer.units, layer.design[LINE], series_mask(layer)
    slopes = layer.coefficients[LINE] = least_squares_slopes(layer) * (layer.sds[LINE] > 0)
    used = (mask[..., None] * layer.seen[:, None]).reshape(len(mask), -1)
    flat = (layer.series - slopes[..., None] * line[:, None]).reshape(used.shape)
    counts = used.sum(axis=1, keepdims=True).clip(1)
    flat = (flat - flat.sum(axis=1, keepdims=True) / counts) * used / np.sqrt(counts)
    covariance = flat @ flat.T * rng.lognormal(0, 0.5)
    covariance += np.diag(0.05 * covariance.diagonal() + np.where(mask.any(1), 1e-6, 1) * units)
    layer.root[:] = np.tril(np.linalg.inv(np.linalg.cholesky(covariance)))
    # Among many series Σ_Γ shrinks only slowly, so it starts at what chance leaves unexplained.
    chance, ends = covariance.diagonal() / np.vecdot(line, line), layer.starts[layer.bands]
    for root, start, stop in zip(layer.own_roots[LINE], ends, ends[1:], strict=False):
        count = mask[:, start:stop].sum(axis=1).clip(1)
        least = (layer.sds[LINE] or 1) ** 2 * units / np.sqrt(count)
        spread = np.sum(slopes[:, start:stop] ** 2, axis=1) / count
        root[:] = np.diag(np.maximum(spread - 2 * chance, least) ** -0.5)
