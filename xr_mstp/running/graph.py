"""The only place that builds and runs dask tasks."""

import uuid
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import dask
import numpy as np
from dask.base import tokenize
from dask.delayed import Delayed, delayed

from xr_mstp.running import monitor, schedulers, tasks
from xr_mstp.running.blas import one_blas_thread
from xr_mstp.running.tasks import Job
from xr_mstp.version import __version__


def fit_zone(values: Any, job: Job) -> tuple[Delayed, dict[str, float]]:
    """Build a zone's tasks from its `values` (year, cell, index), a NumPy or dask array.

    Returns its delayed `Outcome`, and the name of each chain's task with its weight.
    """
    # A dask array is named after where its data lie, and they may have been rewritten since.
    data = uuid.uuid4().hex if dask.is_dask_collection(values) else values
    token = tokenize(data, vars(job), __version__)
    # Wrapped, so that dask neither takes the job apart nor copies it into every task.
    wrapped = delayed(job, name=f"mstp-job-{token}", traverse=False)
    names = [tasks.chain_name(token, chain) for chain in range(job.settings.chains)]
    size = job.lat.size
    # Bad input should show before any sampling, and long chains should not come last.
    with dask.annotate(priority=10**6 + size):
        prepared = delayed(tasks.prepare)(values, wrapped, dask_key_name=f"mstp-prepare-{token}")
    with dask.annotate(priority=size):
        chains = [
            delayed(tasks.sample)(prepared, wrapped, chain, token, dask_key_name=name)
            for chain, name in enumerate(names)
        ]
    # A graph cannot grow, so it has tasks for every doubling that may be needed. Zones that have
    # begun come first, which frees their chains.
    with dask.annotate(priority=10**6 + size):
        outcome = prepared[0]
        for turn in range(job.settings.doublings):
            name = f"{token}-{turn}"
            outcome = delayed(tasks.finish)(
                outcome, wrapped, *chains, dask_key_name=f"mstp-merge-{name}"
            )
            step = delayed(tasks.next_step)(outcome, wrapped, dask_key_name=f"mstp-step-{name}")
            chains = [
                delayed(tasks.go_on)(each, step, c, token, dask_key_name=f"mstp-double-{name}-{c}")
                for c, each in enumerate(chains)
            ]
        outcome = delayed(tasks.finish)(
            outcome, wrapped, *chains, dask_key_name=f"mstp-zone-{token}"
        )
    return outcome, dict.fromkeys(names, float(size))


def is_lazy(value: Any) -> bool:
    """Whether `value` stands for work not yet done."""
    return isinstance(value, Delayed)


def deferred(value: Any) -> Delayed:
    """A task for a dask array's values, or for any `value` that many tasks are to share."""
    return delayed(value, traverse=False)


def apply(
    function: Callable[..., Any], values: Sequence[Any], *constants: Any, name: str = ""
) -> Any:
    """Call ``function(*constants, *values)``: now, or as a task if any of `values` is lazy."""
    if not any(map(is_lazy, values)):
        return function(*constants, *values)
    token = tokenize(function, constants, [getattr(value, "key", value) for value in values])
    key = f"mstp-{(name or function.__name__).strip('_')}-{token}"
    held = delayed(_Held(constants), name=f"mstp-arguments-{token}", traverse=False)
    return delayed(_call)(function, held, *values, dask_key_name=key)


class _Held:
    """Arguments that dask must pass on as they are, without looking for keys among them."""

    def __init__(self, arguments: tuple[Any, ...]) -> None:
        self.arguments = arguments


def _call(function: Callable[..., Any], held: _Held, *values: Any) -> Any:
    return function(*held.arguments, *values)


def stack(rows: Sequence[Any], shape: tuple[int, ...], dtype: Any) -> Any:
    """Stack arrays of one `shape`, as a dask array if they are lazy."""
    if not any(map(is_lazy, rows)):
        return rows[0][None] if len(rows) == 1 else np.stack(rows)
    import dask.array  # slow to import, and computed fits never need it

    return dask.array.stack([dask.array.from_delayed(row, shape, dtype) for row in rows])


def run(
    values: Sequence[Any], chains: Mapping[str, float], progress: bool | None, persist: bool = False
) -> tuple[Any, ...]:
    """Compute or persist `values` on the active scheduler, following the given `chains`."""
    show = monitor.interactive() if progress is None else progress
    # A caller that has set its own limit on BLAS is the only thread that may change it.
    with (
        one_blas_thread(),
        monitor.watching(chains, show) as watch,
        schedulers.following(watch, show) as options,
    ):
        return (dask.persist if persist else dask.compute)(*values, **options)
