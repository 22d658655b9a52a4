"""A chain from its start, for presets whose indexes share one spatial correlation."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike

from xr_mstp.model.design import LEVEL, LINE, Design, make_design
from xr_mstp.model.settings import Model, Preset, Settings
from xr_mstp.model.zone import Zone
from xr_mstp.sampler.geometry import SKEW, Geometry
from xr_mstp.sampler.recording import MATERN, Block, StepName, block_lengths, check_finite
from xr_mstp.sampler.separable.gaps import find_gaps
from xr_mstp.sampler.separable.matern import Window, initial_tuning, retune, windows
from xr_mstp.sampler.separable.state import Prior, State
from xr_mstp.sampler.separable.sweep import Trace, empty_trace, empty_work, run_sweeps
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


_LARGE_ZONE = 100


class Walk:
    """One chain on `values` (T, n, P). It has no use for `mostly_zero` and `own`."""

    def __init__(
        self,
        rng: np.random.Generator,
        values: np.ndarray,
        zone: Zone,
        geometry: Geometry,
        settings: Settings,
        model: Model,
        mostly_zero: np.ndarray,
        own: Geometry,
    ) -> None:
        self.n_own = zone.lat.size - zone.halo_cells
        observed, preset = ~np.isnan(values).all(axis=(1, 2)), settings.preset
        series, basis = values[observed].transpose(1, 2, 0), zone.regressors[observed]
        self.design = design = make_design(zone, observed, bent=preset.bend_sd > 0)
        self.prior = prior = make_prior(preset, model, values[0].size, basis.T, design)
        extent = np.sqrt(zone.points(preset.metric).var(axis=0).sum()) or prior.max_range
        self.state = initial_state(rng, series, basis.T, design.rows, geometry, prior, extent)
        self.gaps = find_gaps(np.isnan(series))
        self.tuning = initial_tuning(prior, self.state)
        self.geometry, self.work, self.n_values = geometry, empty_work(self.state), series.size
        self.windows = windows(settings.warmup, settings.draws, len(series) > _LARGE_ZONE)
        raised = prior.spline_df > preset.spline_df
        self.steps: dict[StepName, ArrayLike] = {"spline_df": prior.spline_df * raised}

    def _traces(self, rng: np.random.Generator, window: Window) -> Iterator[Trace]:
        state, tuning = self.state, self.tuning
        tuning.matern_steps[:] = window.matern_steps
        for count in block_lengths(window.length, self.n_values):
            trace = empty_trace(state, count)
            state.refused[:] = 0
            run_sweeps(
                rng,
                self.geometry,
                self.gaps,
                self.prior,
                tuning,
                state,
                self.work,
                trace,
                window.rate,
            )
            check_finite(state.index_root)
            yield trace

    def warm_up(self, rng: np.random.Generator) -> Iterator[int]:
        """Tune the chain, yielding the length of each block of sweeps."""
        for window in self.windows[:-1]:
            matern, spline = [], []
            for trace in self._traces(rng, window):
                matern.append(trace.matern)
                spline.append(trace.spline_covariance)
                yield len(trace.df)
            if window.refit:
                retune(self.tuning, self.prior, self.state, matern, spline)

    def draw(self, rng: np.random.Generator, length: int) -> Iterator[Block]:
        """Yield `length` further draws."""
        for trace in self._traces(rng, self.windows[-1]._replace(length=length)):
            block = _describe(trace, self.design, self.state.refused)
            yield block._replace(curves=block.curves[: self.n_own])


def _describe(trace: Trace, design: Design, refused: np.ndarray) -> Block:
    parameters = {
        "zone_mean": trace.effects[:, LEVEL],
        "zone_slope": trace.effects[:, LINE],
        "skewness": trace.effects[:, SKEW],
        "index_covariance": trace.index_covariance,
        "spline_covariance": trace.spline_covariance,
        "df": trace.df,
    }
    parameters |= zip(MATERN, trace.matern.T, strict=True)
    curves = trace.deviations
    curves += (trace.effects[:, :SKEW].swapaxes(1, 2) @ design.shapes)[:, None]
    if trace.tilts.any():
        curves += trace.tilts[..., None] * design.shapes[LINE]
    return Block(parameters, curves.transpose(1, 2, 0, 3)[:, :, :, None], refused)
