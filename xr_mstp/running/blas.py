"""One BLAS thread for each task, since dask already fills the cores."""

import os
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any

import scipy.linalg  # noqa: F401  (loads the BLAS that the controller must find)
from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_held = ExitStack()
_users = 0


def _start_afresh() -> None:
    """A forked child has none of the threads that held the lock or the limit."""
    global _lock, _held, _users
    _lock, _held, _users = threading.Lock(), ExitStack(), 0


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_start_afresh)


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


def _one_thread() -> Any:
    return _controller().limit(limits=1, user_api="blas")


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limit BLAS to one thread, whether its limit belongs to the thread or to the process.

    A process-wide limit must outlast every task, and only the thread that set it can lift it. So
    a thread of its own holds it from the first task's start to the last one's end.
    """
    global _users
    with _lock:
        if not _users:
            holder = _held.enter_context(ThreadPoolExecutor(1))
            limit = holder.submit(lambda: _one_thread().__enter__()).result()
            _held.callback(lambda: holder.submit(limit.__exit__, None, None, None).result())
        _users += 1
    try:
        with _one_thread():
            yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _held.close()
