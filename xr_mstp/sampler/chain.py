"""One chain on one zone: its random stream, and the loop over groups of indexes and blocks."""

import hashlib
from collections.abc import Callable

import numpy as np

from xr_mstp.model.settings import Settings
from xr_mstp.model.zone import Zone
from xr_mstp.sampler import run as shared
from xr_mstp.sampler.geometry import Geometry
from xr_mstp.sampler.layered import run as layered
from xr_mstp.sampler.recording import Block, Chain, Recorder


def stream(seed: int, label: str, *purpose: int) -> np.random.Generator:
    """A random stream that depends on the seed, the zone's label and `purpose` alone."""
    zone = int.from_bytes(hashlib.sha256(label.encode()).digest()[:8])
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(zone, *purpose)))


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
    blocks = layered.blocks if settings.preset.layered else shared.blocks
    recorder = Recorder(zone, settings)
    sweeps, total = 0, len(groups) * (settings.warmup + settings.draws)
    for group in groups:
        done = 0
        for block in blocks(rng, values[..., group], zone, geometry, settings):
            if isinstance(block, Block):
                recorder.add(block, group, done)
                done += len(block.curves)
            sweeps += len(block.curves) if isinstance(block, Block) else block
            report(sweeps / total)
    return recorder.finish()
