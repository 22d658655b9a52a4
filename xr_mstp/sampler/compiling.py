"""How the sampler is compiled and cached."""

import hashlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import numba
from numba.extending import register_jitable

Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be reordered, so that they vectorise. NaN and infinity keep their meaning, except to
# `math.isfinite`, whose x − x is then folded away: compare with infinity instead.
_OPTIONS = {"fastmath": {"reassoc", "contract", "nsz", "arcp"}, "error_model": "numpy"}


def compiled(function: Function) -> Function:
    """Make `function` callable from compiled code.

    It gets no Python wrapper of its own, which would double the time to compile.
    """
    return register_jitable(**_OPTIONS)(function)


def entry_point(function: Function) -> Function:
    """Compile `function` on its first call, free of the GIL and cached on disk if possible."""
    # numba notices edits only in the function's own file, and names its cache after the function.
    function.__qualname__ += f"_{_source_digest()}"
    try:
        return numba.njit(nogil=True, cache=True, no_cfunc_wrapper=True, **_OPTIONS)(function)
    except RuntimeError:  # no cache folder can be written
        return numba.njit(nogil=True, no_cfunc_wrapper=True, **_OPTIONS)(function)


@cache
def _source_digest() -> str:
    sources = sorted(Path(__file__).parent.glob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:12]
