"""One chain on one zone, and the new noise and the densities that its draws give."""

import itertools
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xr_mstp.model.degenerate import near_zero, noise_for
from xr_mstp.model.noise.skewt import field_logpdf
from xr_mstp.model.settings import Settings
from xr_mstp.model.zone import Zone
from xr_mstp.sampler.families import Family, SpatialLayout, Walk, family_of
from xr_mstp.sampler.posterior import Posterior
from xr_mstp.sampler.recording import Chain, Recorder, StepName, follow_on, taken

Report = Callable[[float], None]


def index_groups(values: np.ndarray, joint: bool) -> list[np.ndarray]:
    """The sets of indexes that are fitted together, for `values` (T, n, P).

    Absent ones are in none, and those with more cells come first. The order follows from the data,
    so that naming and ordering variables changes no draw.
    """
    counts = np.sum(~np.isnan(values), axis=0)
    square = np.nan_to_num(values - np.nansum(values, axis=0) / counts.clip(1)) ** 2
    cells = np.count_nonzero(counts, axis=0)
    square = square[..., cells > 0]
    kurtosis = np.sum(square * square, axis=(0, 1)) / np.sum(square, axis=(0, 1)) ** 2
    order = np.flatnonzero(cells)[np.lexsort((kurtosis, -cells[cells > 0]))]
    return [order] if joint else list(order[:, None])


class Surroundings(NamedTuple):
    """A zone that ends in its halo, and the spatial layout of the two together."""

    zone: Zone
    layout: SpatialLayout


@dataclass
class Sampler:
    """A chain that has run, and can go on unless its settings allow no doubling."""

    rng: np.random.Generator
    zone: Zone
    settings: Settings
    walks: list[tuple[np.ndarray, Walk]]  # each with its indexes
    chain: Chain

    def double(self, report: Report, afresh: bool) -> Chain:
        """Draw for as long again as so far, and keep every second draw.

        Or go on `afresh`: warm up again, and replace all draws by a run twice as long.
        """
        stride = self.chain.stride * (1 + afresh)
        recorder, length = Recorder(self.zone, self.settings, stride), stride * self.settings.draws
        for group, walk in self.walks:
            warm_up = walk.warm_up(self.rng) if afresh else ()
            for _ in itertools.chain(warm_up, recorder.add(walk.draw(self.rng, length), group)):
                report(1.0)
        latest = recorder.finish(self.chain.steps)
        self.chain = latest if afresh else follow_on(self.chain, latest)
        return self.chain


def run_chain(
    rng: np.random.Generator,
    zone: Zone,
    layout: SpatialLayout,
    settings: Settings,
    report: Report = lambda done: None,
    mostly_zero: np.ndarray | None = None,
    around: Surroundings | None = None,
) -> Sampler:
    """Warm up and draw, calling `report` with the share done after every block of sweeps.

    `mostly_zero` (P,) says which indexes count as `near_zero`, if the zone's values should not.
    The chain runs on all that is `around` the zone, and records the zone's own cells.
    """
    wide, spatial = around or (zone, layout)
    values, n_series = wide.scaled(), zone.present.sum(axis=0)
    mostly_zero = near_zero(zone.values) if mostly_zero is None else mostly_zero
    if settings.preset.standardize:
        # Dropping the last digits makes the chain the same, bit for bit, in any units.
        values = np.round(values * 2.0**20) / 2.0**20
    groups, recorder = index_groups(values, settings.parts.joint), Recorder(zone, settings)
    sweeps, total, walks = 0, len(groups) * (settings.warmup + settings.draws), []
    steps = defaultdict[StepName, np.ndarray](lambda: np.zeros(n_series.size))
    for group in groups:
        model = noise_for(settings, n_series[group], mostly_zero[group])
        about = wide, spatial.of(group), settings, model, mostly_zero[group], layout.of(group)
        walk = family_of(settings.preset).walk(rng, values[..., group], *about)
        steps["gaussian"][group] = mostly_zero[group] & (model != settings.parts)
        for name, numbers in walk.steps.items():
            steps[name][group] = numbers
        blocks = walk.draw(rng, settings.draws)
        for count in itertools.chain(walk.warm_up(rng), recorder.add(blocks, group)):
            sweeps += count
            report(sweeps / total)
        if settings.doublings:
            walks.append((group, walk))
    return Sampler(rng, zone, settings, walks, recorder.finish(taken(steps, n_series > 0)))


def replicate(
    family: Family,
    rng: np.random.Generator,
    posterior: Posterior,
    geometry: SpatialLayout,
    count: int,
    places: np.ndarray,
) -> Iterator[np.ndarray]:
    """For each of the pooled draws at `places`, yield Y_t − M_t in the sampler's units.

    That holds `count` independent years, as (count, n, P).
    """
    draws = posterior.df.shape[1]
    groups = [(number, group) for number, group in enumerate(posterior.groups()) if group.size]
    for place in places:
        draw = divmod(place, draws)
        noise = np.full((*posterior.curve_mean.shape[:2], count), np.nan)
        for number, group in groups:
            at = (draw[0], draw[1], number)
            errors = family.draw_errors(rng, posterior, geometry, at, group, count)
            (half, whole), share = rng.standard_normal((2, count)), posterior.skew_share
            shift = share * np.abs(half) + np.sqrt(1 - share**2) * whole
            shifts = posterior.skewness[draw][group, None] * shift
            df = posterior.df[at]
            sigma = 1.0 if np.isinf(df) else np.sqrt(df / rng.chisquare(df, count))
            noise[:, group] = sigma * (shifts + errors)
        yield noise.transpose(2, 0, 1)


_VALUES_PER_BLOCK = 5_000_000


def year_log_density(
    family: Family,
    values: np.ndarray,
    basis: np.ndarray,
    geometry: SpatialLayout,
    draws: Mapping[str, np.ndarray],
    groups: list[np.ndarray],
    skew_share: float = 1.0,
) -> np.ndarray:
    """The log density (draw, T) of each year's observed values, in the sampler's units.

    Parameters
    ----------
    family : Family
        The preset's.
    values : ndarray, shape (T, n, P)
        With NaN gaps.
    basis : ndarray, shape (T, L)
        The splines in those years.
    geometry : SpatialLayout
        The zone's.
    draws : mapping of ndarray
        The fields of a `Posterior`, with one leading axis of draws.
    groups : list of ndarray
        The sets of indexes that are independent of each other.
    skew_share : float
        δ.
    """
    total = np.zeros((len(draws["df"]), len(values)))
    for number, group in enumerate(groups):
        if not group.size:
            continue
        missing = np.isnan(values[..., group])
        size, block = np.sum(~missing, axis=(1, 2)), max(1, _VALUES_PER_BLOCK // missing.size)
        for start in range(0, len(total), block):
            part = {name: array[start : start + block] for name, array in draws.items()}
            forms = np.zeros((len(part["df"]), 4, len(values)))
            family.year_forms(values[..., group], basis, geometry, part, group, number, forms)
            square, along, strength, log_det = _blend(forms, skew_share)
            density = field_logpdf(
                square.clip(0),
                along,
                strength.clip(0),
                log_det,
                size.clip(1),
                part["df"][:, [number]],
            )
            total[start : start + block] += np.where(size > 0, density, 0.0)
    return total


def _blend(forms: np.ndarray, share: float) -> tuple[np.ndarray, ...]:
    """The forms for the skewness δv and the covariance C + (1 − δ²) vv', by Sherman-Morrison."""
    (square, along, strength, log_det), blur = forms.swapaxes(0, 1), 1 - share**2
    total = 1 + blur * strength
    square = square - blur * along**2 / total
    return square, share * along / total, share**2 * strength / total, log_det + np.log(total)
