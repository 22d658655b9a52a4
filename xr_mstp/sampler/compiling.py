"""How the sampler is compiled and cached."""

import gc
import hashlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import numba
from numba.extending import register_jitable

Function = TypeVar("Function", bound=Callable[..., Any])

# No reordering of arithmetic: the compiler picks a loop's vector or scalar form by where its arrays
# lie in memory, and the two must round alike for a seed to give the same chain every time.
_OPTIONS: dict[str, Any] = {"fastmath": {"contract"}, "error_model": "numpy"}


def compiled(function: Function) -> Function:
    """Make `function` callable from compiled code.

    It gets no Python wrapper of its own, which would double the time to compile.
    """
    return register_jitable(**_OPTIONS)(function)


def kernel(function: Function) -> Function:
    """Like `compiled`, for a function that neither allocates nor returns an array.

    It then needs no reference counts, which on small matrices cost as much as the arithmetic.
    """
    return register_jitable(_nrt=False, **_OPTIONS)(function)


def reduction(function: Function) -> Function:
    """Like `kernel`, with sums reordered to vectorise; its innermost loops must write no array."""
    options = {**_OPTIONS, "fastmath": {"contract", "reassoc", "nsz"}}
    return register_jitable(_nrt=False, **options)(function)


def entry_point(function: Function) -> Function:
    """Compile `function` on its first call, free of the GIL and cached on disk if possible."""
    # numba notices edits only in the function's own file, and names its cache after the function.
    function.__qualname__ += f"_{_source_digest()}"
    options = {"nogil": True, "no_cfunc_wrapper": True, **_OPTIONS}
    try:
        dispatcher: Any = numba.njit(cache=True, **options)(function)
    except RuntimeError:  # no cache folder can be written
        dispatcher = numba.njit(**options)(function)
    dispatcher.compile = _sparing_the_collector()(dispatcher.compile)
    return dispatcher


@contextmanager
def _sparing_the_collector() -> Iterator[None]:
    """Hide existing objects from the garbage collector, whose passes take a tenth of compiling."""
    ours = not gc.get_freeze_count()
    if ours:
        gc.freeze()
    try:
        yield
    finally:
        if ours:
            gc.unfreeze()


@cache
def _source_digest() -> str:
    sources = sorted(Path(__file__).parent.rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:12]
