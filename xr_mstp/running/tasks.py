"""What runs in the tasks of one zone: prepare, each chain and its doublings, and finish."""

import copy
import traceback
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from xr_mstp.inputs.screening import Status
from xr_mstp.inputs.steps import ZoneLabels, zone_arrays
from xr_mstp.model.settings import Settings
from xr_mstp.model.zone import Zone
from xr_mstp.running import limits
from xr_mstp.running.blas import one_blas_thread
from xr_mstp.running.monitor import NO_SWEEPS, reporting
from xr_mstp.sampler.chain import Sampler, run_chain, stream
from xr_mstp.sampler.families import SpatialLayout, family_of
from xr_mstp.sampler.posterior import Posterior, merge

Step = Literal["stop", "double", "restart"]


@dataclass(frozen=True, eq=False)
class Job(ZoneLabels):
    """All that the tasks know of a zone, apart from its values."""

    settings: Settings
    held_out: tuple[int, ...] = ()
    mostly_zero: np.ndarray | None = (
        None  # (P,) for synthetic values: which real ones are near zero
    )
    covariate: Mapping[int, float] | None = None  # as `Zone` has it


@dataclass(frozen=True, eq=False)
class Outcome:
    """What became of a zone. It has no posterior if no cell could be fitted, or if it failed."""

    status: np.ndarray  # (candidate cells,) of `Status`
    zone: Zone | None = None
    posterior: Posterior | None = None
    error: str = ""
    # For the warning, not saved: the indexes that cost cells, or that of each series left out.
    at_fault: tuple[str, ...] = ()
    series_status: np.ndarray | None = None  # (candidate cells, P); None if it is their cells'

    @property
    def fitted(self) -> np.ndarray:
        """Which of the zone's candidate cells were fitted."""
        return self.status == Status.FITTED

    def failed(self, error: str) -> "Outcome":
        """The same after an `error` in sampling."""

        def marked(status: np.ndarray) -> np.ndarray:
            return np.where(status == Status.FITTED, Status.FAILED, status).astype(np.int8)

        series = None if self.series_status is None else marked(self.series_status)
        return Outcome(marked(self.status), error=error, series_status=series)


def prepare(values: np.ndarray, job: Job) -> tuple[Outcome, SpatialLayout | None]:
    """Screen and pack `values` (year, cell, index). Bad input raises, for all zones."""
    settings = job.settings
    with one_blas_thread():
        found, zone = zone_arrays(values, job, settings, job.held_out)
        zone = zone and replace(zone, covariate=job.covariate)
        outcome = Outcome(found.status, zone, None, "", found.at_fault, found.series_status)
        if zone is None:
            return outcome, None
        limits.check_zone(zone, settings, job.where)
        neighbors = settings.neighbors_for(zone.lat.size)
        return outcome, family_of(settings.preset).layout(zone, settings.preset, neighbors)


def chain_name(token: str, chain: int) -> str:
    """The name of a chain's first task, under which its later ones report too."""
    return f"mstp-chain-{token}-{chain}"


def sample(
    prepared: tuple[Outcome, SpatialLayout | None], job: Job, chain: int, token: str
) -> Sampler | str:
    """Run one chain. A failure comes back as text, so that other zones keep their work."""
    outcome, layout = prepared
    rng = stream(job.settings.seed, job.label, chain)
    with reporting(chain_name(token, chain)) as report, one_blas_thread():
        if outcome.zone is None or layout is None:
            report(NO_SWEEPS)
            return ""
        try:
            return run_chain(rng, outcome.zone, layout, job.settings, report, job.mostly_zero)
        except Exception as error:
            return _describe(error)


def finish(last: Outcome, job: Job, *chains: Sampler | str) -> Outcome:
    """Merge and diagnose a zone's chains. If they did not run, the `last` outcome stands."""
    if failures := [chain for chain in chains if isinstance(chain, str) and chain]:
        return last.failed(failures[0])
    if last.zone is None or not (
        ran := [each.chain for each in chains if isinstance(each, Sampler)]
    ):
        return last
    try:
        with one_blas_thread():
            kind = family_of(job.settings.preset).posterior
            return replace(last, posterior=merge(kind, ran, last.zone, job.settings))
    except Exception as error:
        return last.failed(_describe(error))


def next_step(outcome: Outcome, job: Job) -> Step:
    """What the chains do next. It is a task of its own, so that they need not fetch the draws."""
    if outcome.posterior is None or outcome.posterior.converged:
        return "stop"
    return (
        "restart"
        if family_of(job.settings.preset).restarts and outcome.posterior.astray
        else "double"
    )


def go_on(sampler: Sampler | str, step: Step, chain: int, token: str) -> Sampler | str:
    """Double one chain. If it is to stop, it gives nothing that would have to be moved or kept."""
    if step == "stop" or isinstance(sampler, str):
        return ""
    with reporting(chain_name(token, chain)) as report, one_blas_thread():
        try:
            sampler = copy.deepcopy(sampler)  # a task may be run again, so it changes no input
            sampler.double(report, afresh=step == "restart")
            return sampler
        except Exception as error:
            return _describe(error)


def _describe(error: Exception) -> str:
    return traceback.format_exception_only(error)[0].strip()
