"""The line from a chain on a worker of `distributed` to its clients."""

import sys
import time
from typing import Any, NoReturn

TOPIC = "xr_mstp-progress"
_SECONDS_BETWEEN_EVENTS = 0.25


def current_worker() -> Any:
    """The worker whose task this thread is running, if any."""
    if (distributed := sys.modules.get("distributed")) is None:
        return None
    try:
        return distributed.get_worker()
    except ValueError:
        return None


class WorkerLine:
    """Sends a chain's progress through the scheduler, and stops it when its task is cancelled."""

    def __init__(self, worker: Any, name: str) -> None:
        self._worker, self._name = worker, name
        self._key, self._last = worker.get_current_task(), 0.0

    @property
    def stopped(self) -> bool:
        """Whether the task was cancelled."""
        return getattr(self._worker.state.tasks.get(self._key), "state", None) == "cancelled"

    def advance(self, name: str, done: float) -> None:
        """Send the share of its sweeps that the chain has done, a few times a second."""
        if done >= 1 or time.monotonic() - self._last > _SECONDS_BETWEEN_EVENTS:
            self._last = time.monotonic()
            self._worker.log_event(TOPIC, {"name": name, "done": done})

    def pause(self) -> None:
        """Send word that compiling has begun or ended."""
        self._worker.log_event(TOPIC, {"name": self._name, "done": None})

    def give_back(self) -> NoReturn:
        """End the task: harmless if it stays cancelled, and right if it is wanted again."""
        raise sys.modules["distributed"].Reschedule from None
