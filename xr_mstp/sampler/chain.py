"""One chain on one zone: its random stream, and the loop over groups of indexes and blocks."""

import hashlib
import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from xr_mstp.model.near_zero import near_zero, noise_for
from xr_mstp.model.settings import Settings
from xr_mstp.model.zone import Zone
from xr_mstp.sampler.families import SpatialLayout, Walk, family_of
from xr_mstp.sampler.recording import Chain, Recorder, follow_on

Report = Callable[[float], None]


def stream(seed: int, label: str, *purpose: int) -> np.random.Generator:
    """A random stream that depends on the seed, the zone's label and `purpose` alone."""
    zone = int.from_bytes(hashlib.sha256(label.encode()).digest()[:8])
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(zone, *purpose)))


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
        latest = recorder.finish()
        self.chain = latest if afresh else follow_on(self.chain, latest)
        return self.chain


def run_chain(
    rng: np.random.Generator,
    zone: Zone,
    layout: SpatialLayout,
    settings: Settings,
    report: Report = lambda done: None,
    mostly_zero: np.ndarray | None = None,
) -> Sampler:
    """Warm up and draw, calling `report` with the share done after every block of sweeps.

    `mostly_zero` (P,) says which indexes count as `near_zero`, if the zone's values should not.
    """
    values, n_series = zone.scaled(), zone.present.sum(axis=0)
    mostly_zero = near_zero(zone.values) if mostly_zero is None else mostly_zero
    if settings.preset.standardize:
        # Dropping the last digits makes the chain the same, bit for bit, in any units.
        values = np.round(values * 2.0**20) / 2.0**20
    groups, recorder = index_groups(values, settings.parts.joint), Recorder(zone, settings)
    sweeps, total, walks = 0, len(groups) * (settings.warmup + settings.draws), []
    for group in groups:
        model = noise_for(settings, n_series[group], mostly_zero[group])
        walk = family_of(settings.preset).walk(
            rng, values[..., group], zone, layout.of(group), settings, model, mostly_zero[group]
        )
        blocks = walk.draw(rng, settings.draws)
        for count in itertools.chain(walk.warm_up(rng), recorder.add(blocks, group)):
            sweeps += count
            report(sweeps / total)
        if settings.doublings:
            walks.append((group, walk))
    return Sampler(rng, zone, settings, walks, recorder.finish())
