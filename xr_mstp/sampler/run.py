"""A chain from its start, for presets whose indexes share one spatial correlation."""

from collections.abc import Iterator

import numpy as np

from xr_mstp.model.design import LEVEL, LINE, Design, make_design
from xr_mstp.model.settings import Settings
from xr_mstp.model.zone import Zone
from xr_mstp.sampler import warmup
from xr_mstp.sampler.gaps import find_gaps
from xr_mstp.sampler.geometry import Geometry
from xr_mstp.sampler.recording import Block, block_lengths, check_finite
from xr_mstp.sampler.start import initial_state, make_prior
from xr_mstp.sampler.state import SKEW
from xr_mstp.sampler.sweep import Trace, empty_trace, empty_work, run_sweeps

_LARGE_ZONE = 100


def blocks(
    rng: np.random.Generator, values: np.ndarray, zone: Zone, geometry: Geometry, settings: Settings
) -> Iterator[int | Block]:
    """Sample `values` (T, n, P): yield the length of each block of warm-up, then each of draws."""
    observed = ~np.isnan(values).all(axis=(1, 2))
    series, basis = values[observed].transpose(1, 2, 0), zone.basis(zone.clock[observed])
    design = make_design(zone, observed, bent=settings.preset.bend_sd > 0)
    prior = make_prior(settings.preset, settings.parts, values[0].size, basis.T, design)
    extent = np.sqrt(zone.points(settings.preset.metric).var(axis=0).sum()) or prior.max_range
    state = initial_state(rng, series, basis.T, design.rows, geometry, prior, extent)
    gaps, tuning = find_gaps(np.isnan(series)), warmup.initial_tuning(prior, state)
    work = empty_work(state)
    windows = warmup.windows(settings.warmup, settings.draws, costly=len(series) > _LARGE_ZONE)
    for window in windows:
        tuning.matern_steps[:] = window.matern_steps
        matern, spline = [], []
        for count in block_lengths(window.length, series.size):
            trace = empty_trace(state, count)
            state.refused[:] = 0
            run_sweeps(rng, geometry, gaps, prior, tuning, state, work, trace, window.rate)
            check_finite(state.index_root)
            matern.append(trace.matern)
            spline.append(trace.spline_covariance)
            yield _describe(trace, design, state.refused) if window is windows[-1] else count
        if window.refit:
            warmup.retune(tuning, prior, state, matern, spline)


def _describe(trace: Trace, design: Design, refused: np.ndarray) -> Block:
    parameters = {
        "zone_mean": trace.effects[:, LEVEL],
        "zone_slope": trace.effects[:, LINE],
        "skewness": trace.effects[:, SKEW],
        "index_covariance": trace.index_covariance,
        "spline_covariance": trace.spline_covariance,
        "df": trace.df,
    }
    parameters |= zip(("range", "smoothness", "spatial_fraction"), trace.matern.T, strict=True)
    curves = trace.deviations
    curves += (trace.effects[:, :SKEW].swapaxes(1, 2) @ design.terms)[:, None]
    if trace.tilts.any():
        curves += trace.tilts[..., None] * design.terms[LINE]
    return Block(parameters, curves, refused)
