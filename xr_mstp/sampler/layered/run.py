"""A layered chain from its start, and its draws as the parameters of a year on its own."""

from collections.abc import Iterator

import numpy as np
from scipy.special import expit

from xr_mstp.model.design import FIRST_BEND, LEVEL, LINE, Design, make_design
from xr_mstp.model.settings import Preset, Settings
from xr_mstp.model.skewt import mean_shift
from xr_mstp.model.zone import Zone
from xr_mstp.sampler.geometry import Geometry
from xr_mstp.sampler.layered import warmup
from xr_mstp.sampler.layered.gaps import find_gaps
from xr_mstp.sampler.layered.proposals import make_moves
from xr_mstp.sampler.layered.roots import LOCAL, empty_roots, local_sds
from xr_mstp.sampler.layered.start import empty_point, make_prior, matern_prior, scatter_point
from xr_mstp.sampler.layered.state import Moves
from xr_mstp.sampler.layered.sweep import Trace, empty_trace, run_sweeps
from xr_mstp.sampler.recording import Block, block_lengths, check_finite
from xr_mstp.sampler.state import SKEW

# Few cells mix more slowly and cost less, so a draw takes this many sweeps over their number,
# and at most four.
_CELL_SWEEPS = 16
_MATERN = ("range", "smoothness", "spatial_fraction")


def blocks(
    rng: np.random.Generator, values: np.ndarray, zone: Zone, geometry: Geometry, settings: Settings
) -> Iterator[int | Block]:
    """Sample `values` (T, n, P): yield the length of each block of warm-up, then each of draws."""
    observed = ~np.isnan(values).all(axis=(1, 2))
    values, design = values[observed], make_design(zone, observed, bent=True)
    (_, n, size), preset = values.shape, settings.preset
    prior = make_prior(preset, settings.parts, n, size)
    point = empty_point(preset, settings.parts, design, geometry, size)
    scatter_point(rng, point, values, geometry, prior)
    # A trend far beyond the prior would be left to the noise.
    if preset.standardize and preset.slope_sd:
        slopes = np.polyfit(design.rows[LINE], point.state.values.mean(axis=1).T, 1)[0]
        point.zone.sds[LINE] = max(preset.slope_sd, *np.abs(slopes))
        point.zone.variances[LINE] = point.zone.sds[LINE] ** 2
    gaps, trial = find_gaps(np.isnan(values), geometry), empty_roots(geometry, size)
    thinning = max(1, _CELL_SWEEPS // max(n, 4))
    windows, seen = warmup.windows(settings.warmup, settings.draws), np.empty((0, size, 3))
    last: Moves | None = None
    for window in windows:
        if window.climbs or not len(seen):
            shape = warmup.climb(point, geometry, prior, window.climbs)
            around = point.state.matern[None]
        else:
            around = seen[len(seen) // 3 :]
            shape = warmup.shape_at(around.mean(axis=0), point, geometry, prior)
        check_finite(shape.height)
        moves = make_moves(around, shape.information, prior, n)
        if last is not None and last.adapts.sum() == moves.adapts.sum():
            moves.log_angles[moves.adapts] = last.log_angles[last.adapts]
        last = moves
        for count in block_lengths(window.length, values.size):
            trace = empty_trace(point.state, point.local, count)
            point.state.refused[:] = 0
            run_sweeps(
                rng, geometry, gaps, prior, moves, *point, trial, trace, thinning, window.rate
            )
            check_finite(point.zone.root, point.local.root)
            if window is windows[-1]:
                parameters, curves = _describe(trace, design)
                parameters |= _typical_values(rng, trace.matern, preset)
                yield Block(parameters, curves[:, np.argsort(geometry.order)], point.state.refused)
            else:
                seen = np.concatenate([seen, trace.matern])
                yield count


def _natural(points: np.ndarray) -> tuple[np.ndarray, ...]:
    """ρ, ν and γ from their coordinates (..., 3)."""
    return np.exp(points[..., 0]), np.exp(points[..., 1]), expit(points[..., 2])


def _typical_values(
    rng: np.random.Generator, matern: np.ndarray, preset: Preset
) -> dict[str, np.ndarray]:
    """Draw the zone's typical Matérn parameters, given the indexes' (draw, P, 3)."""
    mean, sd, spread = matern_prior(preset)
    precision = sd**-2 + matern.shape[1] * spread**-2
    centre = (mean * sd**-2 + matern.sum(axis=1) * spread**-2) / precision
    return dict(zip(_MATERN, _natural(rng.normal(centre, precision**-0.5)), strict=True))


def _describe(trace: Trace, design: Design) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """The parameters and curves (draw, n, P, L) of the skew-t with a year's mean and variance.

    The sweep's are those of a year given the one before. Persistence φ makes a mean 1 / (1 − φ)
    times as large, and a variance 1 / (1 − φ²) times, in the years that follow another.
    """
    linked, lag = design.follows.mean(), trace.persistence
    gains = 1 / (1 - linked * lag[..., :, None] * lag[..., None, :])
    wide, near = (trace.covariances * gains).swapaxes(0, 1)
    sds = local_sds(trace.sizes)
    effects, shift = trace.effects[:, :SKEW], mean_shift(trace.df.clip(1.1))[:, None]
    skewness = trace.effects[:, SKEW] * np.sqrt(gains[:, 0].diagonal(0, 1, 2))
    mean = (effects[:, LEVEL] + trace.effects[:, SKEW] * shift) / (1 - linked * lag[:, 0])
    effects[:, LEVEL] = mean - skewness * shift
    bends = design.terms[FIRST_BEND:]
    parameters = {
        "zone_mean": effects[:, LEVEL],
        "zone_slope": effects[:, LINE],
        "skewness": skewness,
        "index_covariance": near * sds[:, :, None] * sds[:, None, :],
        "spline_covariance": bends.T * trace.variances[:, None, FIRST_BEND:] @ bends,
        "df": trace.df,
        "zone_covariance": wide,
        "persistence": lag[:, 1],
        "zone_persistence": lag[:, 0],
        "local_share": trace.sizes[..., LOCAL],
    }
    own = zip(_MATERN, _natural(trace.matern), strict=True)
    parameters |= {f"index_{name}": draws for name, draws in own}
    coefficients = trace.deviations + effects.swapaxes(1, 2)[:, :, None]
    curves = coefficients.reshape(-1, len(design.terms)) @ design.terms
    return parameters, curves.reshape(*coefficients.shape[:-1], -1).swapaxes(1, 2)
