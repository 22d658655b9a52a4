"""One chain on one zone: warm-up, the loop over blocks of sweeps, and what is kept."""

import hashlib
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from xr_mstp.model.settings import Settings
from xr_mstp.model.zone import Zone
from xr_mstp.sampler import warmup
from xr_mstp.sampler.gaps import find_gaps
from xr_mstp.sampler.geometry import Geometry
from xr_mstp.sampler.start import initial_state, make_prior
from xr_mstp.sampler.state import MEAN, SKEW, SLOPE
from xr_mstp.sampler.sweep import Trace, empty_trace, empty_work, run_sweeps

# Between blocks the chain reports progress and can be stopped. This many values take about 30 ms.
_VALUES_PER_BLOCK = 2_000_000
_LARGE_ZONE = 100


class Chain(NamedTuple):
    """A chain's draws in the sampler's units. G is 1, or P if indexes are fitted apart."""

    parameters: dict[str, np.ndarray]  # every draw; shapes as in `Posterior`
    trend: np.ndarray  # (draws, n, P) over the whole record, thinned only if very large
    curves: np.ndarray  # (kept, n, P, L) μ + (κ + Γ) · line + b
    curve_mean: np.ndarray  # (n, P, L) over every draw
    curve_covariance: np.ndarray  # (n, P, L, L) over every draw
    refused: np.ndarray  # (3,) after warm-up


def stream(seed: int, label: str, *purpose: int) -> np.random.Generator:
    """A random stream that depends on the seed, the zone's label and `purpose` alone."""
    zone = int.from_bytes(hashlib.sha256(label.encode()).digest()[:8])
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(zone, *purpose)))


def kept_draws(settings: Settings, numbers_per_draw: int) -> np.ndarray:
    """The evenly spaced draws of a chain that fit its share of the zone's budget, as float32."""
    room = settings.draw_budget * 1e6 / (4 * numbers_per_draw * settings.chains)
    count = int(min(settings.draws, room))
    return np.arange(count) * settings.draws // max(count, 1)


def trend_draws(settings: Settings, n_series: int) -> np.ndarray:
    """The draws of the trend that the diagnostics see: each chain may use the whole budget."""
    return kept_draws(settings, math.ceil(n_series / settings.chains))


def index_groups(values: np.ndarray, joint: bool) -> list[np.ndarray]:
    """The sets of indexes that are fitted together, for `values` (T, n, P).

    Their order follows from the data, so that naming and ordering variables changes no draw.
    """
    anomaly = np.nan_to_num(values - np.nanmean(values, axis=0))
    square = anomaly * anomaly
    kurtosis = np.sum(square * square, axis=(0, 1)) / np.sum(square, axis=(0, 1)) ** 2
    order = np.argsort(kurtosis, kind="stable")
    return [order] if joint else list(order[:, None])


def run_chain(
    rng: np.random.Generator,
    zone: Zone,
    geometry: Geometry,
    settings: Settings,
    report: Callable[[float], None] = lambda done: None,
) -> Chain:
    """Sample one chain, calling `report` with the share done after every block of sweeps."""
    values = zone.scaled()
    if settings.preset.standardize:
        # Dropping the last digits makes the chain the same, bit for bit, in any units.
        values = np.round(values * 2.0**20) / 2.0**20
    groups = index_groups(values, settings.parts.joint)
    recorder = _Recorder(zone, settings, len(groups))
    sweeps, total = 0, len(groups) * (settings.warmup + settings.draws)
    for group in groups:
        done = -settings.warmup
        for trace, refused in _blocks(rng, values[..., group], zone, geometry, settings):
            if done >= 0:
                recorder.add(trace, group, done, refused)
            done, sweeps = done + trace.df.size, sweeps + trace.df.size
            report(sweeps / total)
    return recorder.finish()


def _blocks(
    rng: np.random.Generator, values: np.ndarray, zone: Zone, geometry: Geometry, settings: Settings
) -> Iterator[tuple[Trace, np.ndarray]]:
    """Run warm-up and then the draws; yield each block's trace and its refused proposals."""
    observed = ~np.isnan(values).all(axis=(1, 2))
    series, basis = values[observed].transpose(1, 2, 0), zone.basis(zone.clock[observed])
    prior = make_prior(settings.preset, settings.parts, values[0].size, basis.T)
    extent = np.sqrt(zone.points(settings.preset.metric).var(axis=0).sum()) or prior.max_range
    state = initial_state(rng, series, basis.T, basis @ zone.line(), geometry, prior, extent)
    gaps, tuning = find_gaps(np.isnan(series)), warmup.initial_tuning(prior, state)
    work, block = empty_work(state), int(np.clip(_VALUES_PER_BLOCK // series.size, 2, 300))
    windows = warmup.windows(settings.warmup, settings.draws, costly=len(series) > _LARGE_ZONE)
    for length, rate, matern_steps, refit in windows:
        tuning.matern_steps[:] = matern_steps
        matern, spline = [], []
        for start in range(0, length, block):
            trace = empty_trace(state, min(block, length - start))
            state.refused[:] = 0
            run_sweeps(rng, geometry, gaps, prior, tuning, state, work, trace, rate)
            if not np.isfinite(state.index_root).all():
                raise FloatingPointError(
                    "the covariance between indexes became singular; leave out an index that "
                    "nearly repeats others, or use a preset that standardises the data"
                )
            matern.append(trace.matern)
            spline.append(trace.spline_covariance)
            yield trace, state.refused
        if refit:
            warmup.retune(tuning, prior, state, matern, spline)


class _Recorder:
    """Gathers blocks of sweeps into a `Chain`, with exact moments however few draws are kept."""

    def __init__(self, zone: Zone, settings: Settings, n_groups: int) -> None:
        (n, n_indexes), size, draws = zone.scale.shape, zone.n_splines, settings.draws
        shapes = dict.fromkeys(("zone_mean", "zone_slope", "skewness"), (n_indexes,))
        shapes |= dict.fromkeys(("df", "range", "smoothness", "spatial_fraction"), (n_groups,))
        self.parameters = {name: np.empty((draws, *shape)) for name, shape in shapes.items()}
        self.parameters["index_covariance"] = np.zeros((draws, n_indexes, n_indexes))
        self.parameters["spline_covariance"] = np.empty((draws, n_groups, size, size))
        self.kept = kept_draws(settings, n * n_indexes * size)
        self.kept_trends = trend_draws(settings, n * n_indexes)
        self.curves = np.empty((self.kept.size, n, n_indexes, size), np.float32)
        self.trend = np.empty((self.kept_trends.size, n, n_indexes), np.float32)
        self.origin, self.sums = np.zeros((2, n, n_indexes, size))
        self.squares = np.zeros((n, n_indexes, size, size))
        self.refused = np.zeros(3, np.int64)
        self.line, self.contrast, self.draws = zone.line(), zone.contrast(), draws

    def add(self, trace: Trace, group: np.ndarray, start: int, refused: np.ndarray) -> None:
        """Record the draws from `start` on, for the indexes in `group`."""
        stop, parameters = start + trace.df.size, self.parameters
        rows, place = slice(start, stop), group[0] if parameters["df"].shape[1] > 1 else 0
        for name, row in (("zone_mean", MEAN), ("zone_slope", SLOPE), ("skewness", SKEW)):
            parameters[name][rows, group] = trace.effects[:, row]
        for column, name in enumerate(("range", "smoothness", "spatial_fraction")):
            parameters[name][rows, place] = trace.matern[:, column]
        parameters["df"][rows, place] = trace.df
        parameters["index_covariance"][rows, group[:, None], group] = trace.index_covariance
        parameters["spline_covariance"][rows, place] = trace.spline_covariance
        self.refused += refused

        curves = trace.deviations
        shared = trace.effects[:, MEAN, :, None] + trace.effects[:, SLOPE, :, None] * self.line
        curves += shared[:, None]
        if trace.tilts.any():
            curves += trace.tilts[..., None] * self.line
        trend = (curves.reshape(-1, self.line.size) @ self.contrast).reshape(curves.shape[:-1])
        for kept, out, draws in (
            (self.kept, self.curves, curves),
            (self.kept_trends, self.trend, trend),
        ):
            low, high = np.searchsorted(kept, [start, stop])
            chosen = draws if high - low == len(draws) else draws[kept[low:high] - start]
            out[low:high, :, group] = chosen
        # Moments about the first draw lose no digits to a large mean.
        if start == 0:
            self.origin[:, group] = curves[0]
        curves -= self.origin[:, group]
        self.sums[:, group] += curves.sum(axis=0)
        self.squares[:, group] += curves.transpose(1, 2, 3, 0) @ curves.transpose(1, 2, 0, 3)

    def finish(self) -> Chain:
        """The chain, once every draw has been added."""
        shift = self.sums / self.draws
        covariance = self.squares / self.draws - shift[..., :, None] * shift[..., None, :]
        mean = self.origin + shift
        return Chain(self.parameters, self.trend, self.curves, mean, covariance, self.refused)
