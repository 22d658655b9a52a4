"""A cheaper route through numba, in which each function is optimised once.

numba optimises each function together with all that it calls, and emits machine code for the lot,
so a deep call tree is compiled many times over. Here our functions are compiled apart, as C's are,
and joined in the entry point. These classes extend private ones, so `compiling.py` uses them only
with versions of numba that we tested.
"""

from collections.abc import Callable
from typing import Any

from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler


class _Apart(JITCodeLibrary):
    """Code that takes in numba's own small functions, and only notes which of ours it calls."""

    def __init__(self, codegen: Any, name: str) -> None:
        super().__init__(codegen, name)
        self.callees: list[_Apart] = []

    def add_linking_library(self, library: Any) -> None:
        if isinstance(library, _Inner):
            library._ensure_finalized()
            self.callees.append(library)
        else:
            super().add_linking_library(library)

    def _optimize_functions(self, ll_module: Any) -> None:
        ll_module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        # The first round prunes reference counts, which would keep loops from vectorising.
        for options in ({"opt": 1, "loop_vectorize": False, "cost": "cheap"}, {"opt": 2}):
            passes, builder = self._codegen._module_pass_manager(**options)
            passes.run(self._final_module, builder)

    def _link_callees(self, module: Any) -> None:
        order: dict[_Apart, None] = {}

        def visit(library: _Apart) -> None:
            for callee in library.callees:
                if callee not in order:
                    visit(callee)
                    order[callee] = None

        visit(self)
        for library in reversed(order):  # callers first, since what nothing calls is left out
            module.link_in(JITCodeLibrary._get_module_for_linking(library), preserve=True)


class _Inner(_Apart):
    """Code that is not emitted by itself."""

    def _finalize_final_module(self) -> None:
        self._finalize_dynamic_globals()
        self._finalized = True

    def _get_module_for_linking(self) -> Any:
        """For a caller that numba compiles in its usual way."""
        module = super()._get_module_for_linking().clone()
        self._link_callees(module)
        return module


class _Entry(_Apart):
    """Code that is emitted together with all that it calls."""

    def _optimize_final_module(self) -> None:
        super()._optimize_final_module()
        self._link_callees(self._final_module)


class EntryPoint(Compiler):
    """numba's pipeline for a function that Python calls."""

    def compile_extra(self, func: Callable[..., Any]) -> Any:
        """Compile `func`, and emit it with the functions that it calls."""
        self.state.library = _Entry(self.state.targetctx.codegen(), func.__qualname__)
        self.state.library.enable_object_caching()
        return super().compile_extra(func)


class LinkOnly(Compiler):
    """numba's pipeline, without the machine code."""

    def compile_extra(self, func: Callable[..., Any]) -> Any:
        """Compile `func` so that other compiled code, and nothing else, can call it."""
        state = self.state
        state.flags = state.flags.copy()
        state.flags.no_compile = True
        state.library = _Inner(state.targetctx.codegen(), func.__qualname__)
        result = super().compile_extra(func)
        # numba files the code under its entry point, which must be a built-in and is never called.
        key = [None].copy
        result.target_context.insert_user_function(key, result.fndesc, [result.library])
        return result._replace(entry_point=key)
