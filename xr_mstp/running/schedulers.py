"""What each of dask's schedulers needs to run chains in order, show their progress and stop."""

import math
import threading
from bisect import insort
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from typing import Any

import dask
import dask.multiprocessing
import dask.threaded
import numpy as np
from dask.base import get_scheduler
from dask.callbacks import Callback
from dask.system import CPU_COUNT

from xr_mstp.running import cluster, monitor
from xr_mstp.running.monitor import Watch

_SECONDS_BETWEEN_LOOKS = 0.1

Options = dict[str, Any]


@contextmanager
def following(watch: Watch, show: bool) -> Iterator[Options]:
    """Connect the active scheduler to `watch`, and give the options for `dask.compute`."""
    scheduler, own_pool = get_scheduler(), dask.config.get("pool", None) is None
    client: Any = getattr(scheduler, "__self__", None)
    if hasattr(client, "subscribe_topic"):
        if show:
            client.subscribe_topic(cluster.TOPIC, monitor.relay)
        try:
            yield {}
        finally:
            if show:
                client.unsubscribe_topic(cluster.TOPIC)
        return
    with _largest_first(watch):
        if scheduler is dask.multiprocessing.get:
            # By default, six ready tasks at a time go to one process.
            options = {"chunksize": dask.config.get("chunksize", 1)}
            if own_pool:
                with _processes(watch) as initializer:
                    yield options | {"initializer": initializer}
            else:
                yield options
        elif own_pool and scheduler in (None, dask.threaded.get):
            with _threads(watch) as pool:
                yield {"pool": pool}
        else:
            yield {}


def _largest_first(watch: Watch) -> Callback:
    """Local schedulers ignore priorities, but take the last of the ready tasks."""

    def rank(key: Any) -> float:
        return watch.weights.get(key, math.inf)

    def started(graph: Any, state: dict[str, Any]) -> None:
        state["ready"].sort(key=rank)

    def finished(key: Any, result: Any, graph: Any, state: dict[str, Any], worker: Any) -> None:
        watch.advance(key, 1.0)
        # Only the tasks that this one has made ready, at the end, can be out of order.
        ready = state["ready"]
        fresh = [ready.pop() for _ in range(min(len(state["dependents"][key]), len(ready)))]
        for each in reversed(fresh):
            insort(ready, each, key=rank)

    return Callback(start_state=started, posttask=finished)


@contextmanager
def _threads(watch: Watch) -> Iterator[ThreadPoolExecutor]:
    """Threads for one run. dask's own are kept for good, and a forked child waits on them."""
    count = dask.config.get("num_workers", None) or CPU_COUNT
    pool = ThreadPoolExecutor(count, "xr_mstp", monitor.attach, (watch,))
    try:
        yield pool
        pool.shutdown()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


class _SharedLine:
    """A line to other processes, in shared memory. It has no lock that a dying one could hold."""

    def __init__(self, names: Iterable[str]) -> None:
        context = dask.multiprocessing.get_context()
        self.places = {name: place for place, name in enumerate(names)}
        self.done = context.RawArray("d", len(self.places))
        self.pauses, self.stop = context.RawValue("i"), context.RawValue("b")

    @property
    def stopped(self) -> bool:
        return bool(self.stop.value)

    def advance(self, name: str, done: float) -> None:
        if name in self.places:
            self.done[self.places[name]] = done

    def pause(self) -> None:
        self.pauses.value += 1


@contextmanager
def _processes(watch: Watch) -> Iterator[Callable[[], None]]:
    """Follow dask's worker processes; each must start by calling what this gives."""
    line, over = _SharedLine(watch.weights), threading.Event()

    def stop(graph: Any, state: Any, failed: bool) -> None:
        line.stop.value = failed

    reader = threading.Thread(target=_read, args=(line, watch, over), daemon=True)
    reader.start()
    try:
        with Callback(finish=stop):  # which comes before dask waits for its processes
            yield partial(_start, line, dask.config.get("multiprocessing.initializer", None))
    finally:
        over.set()
        reader.join()


def _start(line: _SharedLine, initializer: Callable[[], None] | None) -> None:
    monitor.attach(line)
    if initializer is not None:
        initializer()


def _read(line: _SharedLine, watch: Watch, over: threading.Event) -> None:
    names, seen, pauses = list(line.places), np.zeros(len(line.places)), 0
    while not over.wait(_SECONDS_BETWEEN_LOOKS):
        if pauses != (pauses := line.pauses.value):
            watch.pause()
        done = np.frombuffer(line.done).copy()
        for place in np.flatnonzero(done > seen):
            watch.advance(names[place], float(done[place]))
        seen = done
