"""A chain from its start, for presets whose indexes share one spatial correlation."""

from collections.abc import Iterator

import numpy as np

from xr_mstp.model.design import LEVEL, LINE, Design, make_design
from xr_mstp.model.settings import Model, Settings
from xr_mstp.model.zone import Zone
from xr_mstp.sampler.geometry import Geometry
from xr_mstp.sampler.positions import SKEW
from xr_mstp.sampler.recording import MATERN, Block, block_lengths, check_finite
from xr_mstp.sampler.separable import warmup
from xr_mstp.sampler.separable.gaps import find_gaps
from xr_mstp.sampler.separable.start import initial_state, make_prior
from xr_mstp.sampler.separable.sweep import Trace, empty_trace, empty_work, run_sweeps

_LARGE_ZONE = 100


class Walk:
    """One chain on `values` (T, n, P). It treats `mostly_zero` indexes as any other."""

    def __init__(
        self,
        rng: np.random.Generator,
        values: np.ndarray,
        zone: Zone,
        geometry: Geometry,
        settings: Settings,
        model: Model,
        mostly_zero: np.ndarray,
    ) -> None:
        observed, preset = ~np.isnan(values).all(axis=(1, 2)), settings.preset
        series, basis = values[observed].transpose(1, 2, 0), zone.regressors[observed]
        self.design = design = make_design(zone, observed, bent=preset.bend_sd > 0)
        self.prior = prior = make_prior(preset, model, values[0].size, basis.T, design)
        extent = np.sqrt(zone.points(preset.metric).var(axis=0).sum()) or prior.max_range
        self.state = initial_state(rng, series, basis.T, design.rows, geometry, prior, extent)
        self.gaps = find_gaps(np.isnan(series))
        self.tuning = warmup.initial_tuning(prior, self.state)
        self.geometry, self.work, self.n_values = geometry, empty_work(self.state), series.size
        self.windows = warmup.windows(settings.warmup, settings.draws, len(series) > _LARGE_ZONE)

    def _traces(self, rng: np.random.Generator, window: warmup.Window) -> Iterator[Trace]:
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
                warmup.retune(self.tuning, self.prior, self.state, matern, spline)

    def draw(self, rng: np.random.Generator, length: int) -> Iterator[Block]:
        """Yield `length` further draws."""
        for trace in self._traces(rng, self.windows[-1]._replace(length=length)):
            yield _describe(trace, self.design, self.state.refused)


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
