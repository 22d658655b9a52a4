"""What runs in the tasks of one zone: prepare, one task per chain, and finish."""

import traceback
from dataclasses import dataclass, replace

import numpy as np

from xr_mstp.inputs.screening import Status, indexes_at_fault, screen
from xr_mstp.model.settings import Settings
from xr_mstp.model.zone import Zone, pack
from xr_mstp.running import limits
from xr_mstp.running.blas import one_blas_thread
from xr_mstp.running.monitor import NO_SWEEPS, reporting
from xr_mstp.sampler import geometry
from xr_mstp.sampler.chain import Chain, run_chain, stream
from xr_mstp.sampler.geometry import Geometry
from xr_mstp.sampler.posterior import Posterior, merge


@dataclass(frozen=True, eq=False)
class Job:
    """All that the tasks know of a zone, apart from its values."""

    label: str
    where: str  # for messages: the label, and the member if any
    indexes: tuple[str, ...]
    years: np.ndarray
    clock: np.ndarray
    lat: np.ndarray
    lon: np.ndarray
    settings: Settings
    held_out: tuple[int, ...] = ()


@dataclass(frozen=True, eq=False)
class Outcome:
    """What became of a zone. It has no posterior if no cell could be fitted, or if it failed."""

    status: np.ndarray  # (candidate cells,) of `Status`
    zone: Zone | None = None
    posterior: Posterior | None = None
    error: str = ""
    at_fault: tuple[str, ...] = ()  # the indexes that cost cells; for the warning, not saved

    @property
    def fitted(self) -> np.ndarray:
        """Which of the zone's candidate cells were fitted."""
        return self.status == Status.FITTED


def build_geometry(zone: Zone, settings: Settings, neighbors: int | None) -> Geometry:
    """The geometry of a zone's spatial factor."""
    preset = settings.preset
    return geometry.build(zone.points(preset.metric), preset.max_range, neighbors, preset.layered)


def prepare(values: np.ndarray, job: Job) -> tuple[Outcome, Geometry | None]:
    """Screen and pack `values` (year, cell, index). Bad input raises, for all zones."""
    settings = job.settings
    with one_blas_thread():
        status = screen(values, job.years, job.indexes, settings.min_coverage, job.where)
        at_fault = indexes_at_fault(values, job.years, job.indexes, status, settings.min_coverage)
        cells = status == Status.FITTED
        if not cells.any():
            return Outcome(status, at_fault=at_fault), None
        lat, lon = job.lat[cells], job.lon[cells]
        zone = pack(values[:, cells], job.years, job.clock, lat, lon, settings, job.held_out)
        limits.check_zone(zone, settings, job.where)
        return Outcome(status, zone, at_fault=at_fault), build_geometry(
            zone, settings, settings.neighbors_for(lat.size)
        )


def chain_name(token: str, chain: int) -> str:
    """The name of a chain's task."""
    return f"mstp-chain-{token}-{chain}"


def sample(
    prepared: tuple[Outcome, Geometry | None], job: Job, chain: int, token: str
) -> Chain | str:
    """Run one chain. A failure comes back as text, so that other zones keep their work."""
    outcome, pattern = prepared
    rng = stream(job.settings.seed, job.label, chain)
    with reporting(chain_name(token, chain)) as report, one_blas_thread():
        if outcome.zone is None or pattern is None:
            report(NO_SWEEPS)
            return ""
        try:
            return run_chain(rng, outcome.zone, pattern, job.settings, report)
        except Exception as error:
            return _describe(error)


def finish(prepared: tuple[Outcome, Geometry | None], job: Job, *chains: Chain | str) -> Outcome:
    """Merge and diagnose a zone's chains."""
    outcome = prepared[0]
    if outcome.zone is None:
        return outcome
    failure = next((chain for chain in chains if isinstance(chain, str)), None)
    if failure is None:
        try:
            with one_blas_thread():
                done = [chain for chain in chains if isinstance(chain, Chain)]
                return replace(outcome, posterior=merge(done, outcome.zone, job.settings))
        except Exception as error:
            failure = _describe(error)
    status = np.where(outcome.fitted, Status.FAILED, outcome.status).astype(np.int8)
    return Outcome(status, error=failure)


def _describe(error: Exception) -> str:
    return traceback.format_exception_only(error)[0].strip()
