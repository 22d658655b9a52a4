"""The line between running chains and the caller: progress one way, interruption the other.

Chains in the caller's process find its `Watch` by their task's name. Chains on the workers of a
cluster send their progress through the scheduler, and stop when their task is cancelled.
"""

import sys
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from tqdm.auto import tqdm

TOPIC = "xr_mstp-progress"
_SECONDS_BETWEEN_EVENTS = 0.25
_SECONDS_BEFORE_BAR = 0.5
_SECONDS_TO_STOP = 1.0


class Interrupted(Exception):
    """Raised in a chain that nobody waits for any more."""


class Watch:
    """The progress of some chains, given as task names with their weights."""

    def __init__(self, weights: Mapping[str, float], show: bool) -> None:
        self.weights, self.done = weights, dict.fromkeys(weights, 0.0)
        self.stopped, self.running, self.changed = False, 0, threading.Condition()
        self.bar = tqdm(
            total=1.0,
            desc="Sampling",
            disable=not show,
            delay=_SECONDS_BEFORE_BAR,
            miniters=0,
            bar_format="{l_bar}{bar}| {elapsed}<{remaining}",
        )
        self._total = sum(weights.values())

    def advance(self, name: str, done: float) -> None:
        """Note that a chain has done this share of its sweeps."""
        with self.changed:
            if name in self.done and done > self.done[name] and not self.stopped:
                step = (done - self.done[name]) * self.weights[name] / self._total
                self.done[name] = done
                self.bar.update(min(step, 1 - self.bar.n))

    def stop(self) -> None:
        """Ask the chains to stop, and give them a moment to do so."""
        with self.changed:
            self.stopped = True
            self.changed.wait_for(lambda: not self.running, _SECONDS_TO_STOP)
        self.bar.close()


_watches: list[Watch] = []


def interactive() -> bool:
    """Whether a person is likely to see a progress bar: a terminal or a notebook."""
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


@contextmanager
def watching(weights: Mapping[str, float], show: bool) -> Iterator[Watch]:
    """Follow chains from the caller's side, and stop those still running on the way out."""
    watch = Watch(weights, show)
    _watches.append(watch)
    try:
        yield watch
    finally:
        watch.stop()
        _watches.remove(watch)


def relay(event: tuple[float, Any]) -> None:
    """Pass on a worker's progress event."""
    name, done = event[1]["name"], event[1]["done"]
    for watch in _watches.copy():
        watch.advance(name, done)


@contextmanager
def reporting(name: str) -> Iterator[Callable[[float], None]]:
    """From a chain's side: a function that takes its progress, and raises if it is to stop."""
    if (worker := _current_worker()) is not None:
        with _reporting_from_worker(name, worker) as report:
            yield report
        return
    watches = [watch for watch in _watches.copy() if name in watch.weights]

    def report_locally(done: float) -> None:
        if watches and all(watch.stopped for watch in watches):
            raise Interrupted
        for watch in watches:
            watch.advance(name, done)

    _count(watches, 1)
    try:
        yield report_locally
    finally:
        _count(watches, -1)


def _count(watches: list[Watch], change: int) -> None:
    for watch in watches:
        with watch.changed:
            watch.running += change
            watch.changed.notify_all()


def _current_worker() -> Any:
    if (distributed := sys.modules.get("distributed")) is None:
        return None
    try:
        return distributed.get_worker()
    except ValueError:
        return None


@contextmanager
def _reporting_from_worker(name: str, worker: Any) -> Iterator[Callable[[float], None]]:
    key, last = worker.get_current_task(), 0.0

    def report(done: float) -> None:
        nonlocal last
        if getattr(worker.state.tasks.get(key), "state", None) == "cancelled":
            raise Interrupted
        if done == 1 or time.monotonic() - last > _SECONDS_BETWEEN_EVENTS:
            last = time.monotonic()
            worker.log_event(TOPIC, {"name": name, "done": done})

    try:
        yield report
    except Interrupted:
        # Harmless if the task stays cancelled, and right if it is wanted again meanwhile.
        raise sys.modules["distributed"].Reschedule from None
