"""The priors and the starting point of a chain."""

import numpy as np

from xr_mstp.model.design import LEVEL, Design
from xr_mstp.model.settings import Model, Preset
from xr_mstp.sampler.geometry import Geometry
from xr_mstp.sampler.positions import SKEW
from xr_mstp.sampler.separable.state import Prior, State
from xr_mstp.sampler.spatial import empty_factor


def make_prior(
    preset: Preset, model: Model, n_series: int, splines: np.ndarray, design: Design
) -> Prior:
    """The preset's priors for a zone of `n_series` = nP series, and `splines` (L, T)."""
    # Σ_B's posterior is improper with few series, and as good as that where the data do not see
    # some spline, as in a long run of absent years.
    unseen = len(splines) - np.linalg.matrix_rank(splines, rtol=1e-3)
    least_df = max(len(splines) + 2 - n_series, len(splines) + 2 if unseen else 0)
    df_values, df_log_masses = preset.df_prior()
    skewness_sd = preset.skewness_sd if model.skewed else 0.0
    sds = design.per_term(
        {"level": preset.mean_sd, "line": preset.slope_sd, "bends": preset.bend_sd}
    )
    return Prior(
        effect_sds=np.append(sds, float(skewness_sd)),
        skew_share=float(preset.skew_share) if skewness_sd else 1.0,
        heavy_tailed=model.heavy_tailed,
        df_values=df_values,
        df_log_masses=df_log_masses,
        max_range=float(preset.max_range),
        log_smoothness_mean=float(preset.log_smoothness_mean),
        log_smoothness_sd=float(preset.log_smoothness_sd),
        index_df=float(preset.index_df),
        index_scale=float(preset.index_scale),
        spline_df=float(max(preset.spline_df, least_df)),
        spline_scale=float(preset.spline_scale),
        tilt_df=float(preset.tilt_df),
        tilt_scale=float(preset.tilt_scale),
    )


def initial_state(
    rng: np.random.Generator,
    values: np.ndarray,
    splines: np.ndarray,
    rows: np.ndarray,
    geometry: Geometry,
    prior: Prior,
    extent: float,
) -> State:
    """A random start, several posterior SDs wide but on the data's scale.

    Parameters
    ----------
    rng : numpy.random.Generator
        The chain's stream.
    values : ndarray, shape (n, P, T)
        The data in the sampler's units, with NaN in the gaps.
    splines : ndarray, shape (L, T)
        X'.
    rows : ndarray, shape (k, T)
        The design's.
    geometry, prior
        The zone's.
    extent : float
        The root mean square distance of the cells from their centre.
    """
    n, n_indexes, n_years = values.shape
    n_splines = len(splines)
    levels = np.nanmean(values, axis=2, keepdims=True)
    anomalies = np.nan_to_num(values - levels)
    flat = anomalies.transpose(1, 0, 2).reshape(n_indexes, -1)
    covariance = flat @ flat.T / flat.shape[1]
    covariance += 0.05 * np.diag(covariance.diagonal())
    index_root = _root(covariance * rng.lognormal(0, 0.5))

    design, effects = np.vstack([rows, np.zeros(n_years)]), np.zeros((len(rows) + 1, n_indexes))
    if prior.effect_sds[SKEW] > 0:
        design[SKEW], effects[SKEW] = _skew_from_data(anomalies.mean(axis=0), covariance)
        effects[SKEW] *= rng.lognormal(-0.2, 0.3)
    effects[LEVEL] = levels.mean(axis=(0, 2)) - effects[SKEW] * design[SKEW].mean()

    # Cells may differ in level by far more than their curves bend.
    between_cells = np.mean((index_root @ (levels - levels.mean(axis=0))) ** 2)
    spline_covariance = between_cells + 0.02 * rng.lognormal() * np.eye(n_splines)
    range_ = min(extent * rng.lognormal(-0.5, 0.7), prior.max_range * rng.uniform(0.5, 1))
    return State(
        values=np.ascontiguousarray(np.where(np.isnan(values), levels, values)),
        splines=np.ascontiguousarray(splines),
        design=design,
        half_normals=design[SKEW].copy(),
        effects=effects,
        deviations=np.zeros((n, n_indexes, n_splines)),
        tilts=np.zeros((n, n_indexes)),
        weights=np.ones(n_years),
        df_index=rng.integers(prior.df_values.size, size=1),
        index_root=index_root,
        spline_root=_root(spline_covariance),
        tilt_root=np.eye(n_indexes) / np.sqrt(prior.tilt_scale or 1),
        matern=np.array([range_, rng.lognormal(-0.3, 0.5), rng.uniform(0.6, 0.99)]),
        factor=empty_factor(geometry),
        refused=np.zeros(3, np.int64),
    )


def _root(covariance: np.ndarray) -> np.ndarray:
    return np.tril(np.linalg.inv(np.linalg.cholesky(covariance)))


def _skew_from_data(mean: np.ndarray, covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(w, λ) from the zone-wide anomaly (P, T): its leading component, turned to skew right."""
    sds = np.sqrt(covariance.diagonal())
    pattern, sizes, scores = np.linalg.svd(mean / sds[:, None], full_matrices=False)
    sign = 1.0 if np.sum(scores[0] ** 3) >= 0 else -1.0
    shifts = sign * scores[0] - np.min(sign * scores[0]) + 0.01
    size = np.sqrt(np.mean(shifts**2))
    return shifts / size, sign * pattern[:, 0] * sds * max(sizes[0], 0.1) * size
