"""The priors and the starting point of a layered chain."""

from typing import NamedTuple

import numpy as np

from xr_mstp.model.design import LEVEL, LINE, Design
from xr_mstp.model.settings import Model, Preset
from xr_mstp.sampler.bessel import MAX_SMOOTHNESS
from xr_mstp.sampler.geometry import Geometry
from xr_mstp.sampler.layered.roots import Roots, empty_roots, prior_unit, split_all
from xr_mstp.sampler.layered.state import FIXED, LEARNED, OWN, RELATIVE, Layer, Prior, State
from xr_mstp.sampler.state import SKEW

# The coarsest band ends at this contrast, and each further one at four times the last. A prior
# learned from a fine grid's many small contrasts would say little of its few large ones.
_FIRST_BAND, _BAND_GROWTH = 32, 4
# Beyond this, γ is 1 to within the accuracy of the Matérn.
_MAX_LOGIT = 22.0
# From the prior's mean. A short range and a small nugget lead to the main mode most surely.
_START = (-0.5, 0.0, 1.5)


class Point(NamedTuple):
    """One point of the chain. Every update changes these arrays in place."""

    state: State
    zone: Layer
    local: Layer
    roots: Roots

    def split(self, geometry: Geometry) -> None:
        """Bring the roots and the layers' series up to date with the state."""
        state, zone, local, roots = self
        split_all(geometry, state.matern, roots, state.values, zone.series, local.series)
        local.units[:] = prior_unit(roots, np.arange(len(local.units)))


def matern_prior(preset: Preset) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The mean and SD (3,) of the typical log ρ, log ν and logit γ; and indexes' SD about them."""
    mean = np.log(preset.typical_range), preset.log_smoothness_mean, preset.logit_fraction_mean
    sd = preset.log_range_sd, preset.log_smoothness_sd, preset.logit_fraction_sd
    spread = preset.range_spread, preset.smoothness_spread, preset.fraction_spread
    return np.array(mean), np.array(sd), np.array(spread)


def make_prior(preset: Preset, model: Model, n_cells: int, n_indexes: int) -> Prior:
    """The preset's priors for a zone."""
    mean, sd, spread = matern_prior(preset)
    covariance = np.kron(np.ones((n_indexes, n_indexes)), np.diag(sd**2))
    covariance += np.diag(np.tile(spread**2, n_indexes))
    local, wide = preset.persistence_sd, preset.zone_persistence_sd
    if n_cells == 1:
        local, wide = 0.0, np.hypot(local, wide)
    return Prior(
        model.heavy_tailed,
        *preset.df_prior(),
        covariance_scale=float(preset.index_scale),
        tilt_df=float(preset.tilt_df),
        persistence_sd=float(local),
        zone_persistence_mean=float(preset.zone_persistence_mean),
        zone_persistence_sd=float(wide),
        matern_mean=np.tile(mean, n_indexes),
        matern_precision=np.linalg.inv(covariance),
        matern_limits=np.array([np.log(preset.max_range), np.log(MAX_SMOOTHNESS), _MAX_LOGIT]),
    )


def empty_point(
    preset: Preset, model: Model, design: Design, geometry: Geometry, n_indexes: int
) -> Point:
    """A point with the preset's terms, and zeros or ones for all that is drawn."""
    n, n_years = geometry.order.size, design.follows.size
    lagged = np.roll(design.rows, 1, axis=1) * design.follows
    lagged[LEVEL] = 0.0
    # λ is shrunk more where it has more directions, so that the skewness does not grow with P.
    skewness_sd = model.skewed * preset.skewness_sd / np.sqrt(n_indexes)
    zone = _empty_layer(
        np.vstack([design.rows, np.zeros(n_years)]),
        np.vstack([lagged, np.zeros(n_years)]),
        design.follows,
        np.append(design.per_term(RELATIVE, FIXED, RELATIVE), RELATIVE),
        np.append(design.per_term(preset.mean_sd, preset.slope_sd, preset.bend_sd), skewness_sd),
        n_indexes - 1 + preset.index_df - preset.zone_caution * n_years,
        (n_indexes, 1),
    )
    local = _empty_layer(
        design.rows.copy(),
        lagged,
        design.follows,
        design.per_term(FIXED, OWN, LEARNED),
        design.per_term(preset.mean_sd, np.sqrt(preset.tilt_scale), preset.cell_bend_sd),
        n_indexes - 1 + preset.index_df,
        (n_indexes, n - 1),
    )
    state = State(
        values=np.zeros((n_indexes, n, n_years)),
        weights=np.ones(n_years),
        df_index=np.zeros(1, np.int64),
        matern=np.zeros((n_indexes, 3)),
        refused=np.zeros(3, np.int64),
    )
    return Point(state, zone, local, empty_roots(geometry, n_indexes))


def _empty_layer(
    design: np.ndarray,
    lagged: np.ndarray,
    follows: np.ndarray,
    kinds: np.ndarray,
    sds: np.ndarray,
    df: float,
    shape: tuple[int, int],
) -> Layer:
    (size, count), (k, n_years) = shape, design.shape
    bands = [0, _FIRST_BAND]
    while 2 * bands[-1] <= count:
        bands.append(_BAND_GROWTH * bands[-1])
    bands[-1] = count
    return Layer(
        design,
        lagged,
        follows,
        kinds,
        sds,
        float(df),
        units=np.ones(size),
        bands=np.array(bands),
        series=np.zeros((size, count, n_years)),
        errors=np.zeros((size, count, n_years)),
        spare=np.zeros((3, size, count, n_years)),
        coefficients=np.zeros((k, size, count)),
        variances=np.repeat(sds[:, None] ** 2, len(bands) - 1, axis=1),
        own_roots=np.tile(np.eye(size), (k, len(bands) - 1, 1, 1)),
        persistence=np.zeros(size),
        root=np.eye(size),
    )


def scatter_point(
    rng: np.random.Generator, point: Point, values: np.ndarray, geometry: Geometry, prior: Prior
) -> None:
    """Make `point` a random start on the scale of `values` (T, n, P), which has NaN gaps."""
    state, zone, local, _ = point
    levels = np.nanmean(values, axis=0)
    anomalies, known = np.nan_to_num(values - levels), ~np.isnan(values)
    shared = anomalies.sum(axis=1, keepdims=True) / known.sum(axis=1, keepdims=True).clip(1)
    state.values[:] = np.where(known, values, levels + shared)[:, geometry.order].T
    state.df_index[:] = rng.integers(prior.df_values.size)
    common, own = rng.normal(0, 0.4, 3), rng.normal(0, 0.2, state.matern.shape)
    start = prior.matern_mean.reshape(-1, 3) + _START + common + own
    state.matern[:] = np.minimum(start, prior.matern_limits - 0.5)
    point.split(geometry)
    for layer in (zone, local) if local.series.size else (zone,):
        _start_layer(rng, layer)
    if zone.sds[SKEW] > 0:
        zone.design[SKEW] = np.abs(rng.standard_normal(len(values)))


def _start_layer(rng: np.random.Generator, layer: Layer) -> None:
    """Start at the least-squares slopes, lest a steep trend be taken for persistence."""
    size, units, line = len(layer.root), layer.units, layer.design[LINE]
    centred = line - line.mean()
    slopes = layer.series @ centred / (centred @ centred) * (layer.sds[LINE] > 0)
    layer.coefficients[LINE] = slopes
    flat = (layer.series - slopes[..., None] * line).reshape(size, -1)
    covariance = np.atleast_2d(np.cov(flat)) * rng.lognormal(0, 0.5)
    covariance += np.diag(0.05 * covariance.diagonal() + 1e-6 * units)
    layer.root[:] = np.tril(np.linalg.inv(np.linalg.cholesky(covariance)))
    # Among many series Σ_Γ shrinks only slowly, so it starts at what chance leaves unexplained.
    chance = covariance.diagonal() / (centred @ centred)
    for root, band in zip(
        layer.own_roots[LINE], np.split(slopes, layer.bands[1:-1], 1), strict=True
    ):
        least = (layer.sds[LINE] or 1) ** 2 * units / np.sqrt(band.shape[1])
        root[:] = np.diag(np.maximum(np.mean(band**2, axis=1) - 2 * chance, least) ** -0.5)
