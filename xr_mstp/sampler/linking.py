"""A cheaper route through numba for functions that only compiled code calls.

numba optimises each function together with all that it calls, and emits machine code for the lot,
so a deep call tree is compiled many times over. Only the entry point's copy ever runs. These
classes extend private ones, so `compiling.py` uses them only with versions of numba that we tested.
"""

from collections.abc import Callable
from typing import Any

from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler


class _Kernel(JITCodeLibrary):
    """Code that is optimised and linked into its callers, but not emitted by itself."""

    def _finalize_final_module(self) -> None:
        self._finalize_dynamic_globals()
        self._finalized = True


class _Glue(_Kernel):
    """Code that is only tidied, and optimised once it is part of the entry point."""

    def _optimize_final_module(self) -> None:
        passes, builder = self._codegen._module_pass_manager(
            loop_vectorize=False, slp_vectorize=False, opt=1, cost="cheap"
        )
        passes.run(self._final_module, builder)


class LinkOnly(Compiler):
    """numba's pipeline, without the machine code."""

    def compile_extra(self, func: Callable[..., Any]) -> Any:
        """Compile `func` so that other compiled code, and nothing else, can call it."""
        state = self.state
        state.flags = state.flags.copy()
        state.flags.no_compile = True
        # Kernels hold the hot loops, which run slower unless optimised before they are inlined.
        library = _Glue if state.flags.nrt else _Kernel
        state.library = library(state.targetctx.codegen(), func.__qualname__)
        result = super().compile_extra(func)
        # numba files the code under its entry point, which must be a built-in and is never called.
        key = [None].copy
        result.target_context.insert_user_function(key, result.fndesc, [result.library])
        return result._replace(entry_point=key)
