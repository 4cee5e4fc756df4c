"""How the engines' loops are compiled: as whole programs.

Left to itself, numba optimises every function and turns it into machine code, and does both again for each of its
callers, all the way up. Here a function that compiled code calls is only translated. The rest is done once, for the
function that Python calls.
"""

from __future__ import annotations

import gc
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any, TypeVar

import numba
from llvmlite.binding import Linkage
from numba.core.ccallback import CFunc
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.registry import CPUDispatcher

from lifehistory.compile_cache import CompileCache

F = TypeVar("F", bound=Callable[..., Any])

# Division by zero gives inf or NaN, as in a kernel.
_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
# Code that makes no arrays need not count references, which slows both compiling and running.
_LEAN = _OPTIONS | {"_nrt": False, "no_rewrites": True}


def jit(function: F) -> F:
    """A function that Python may call. It is compiled on first use, and kept on disk with all that it calls."""
    return _whole(function, _OPTIONS)


def entry(function: F) -> F:
    """Like `jit`, for a function that makes no arrays."""
    return _whole(function, _LEAN)


def inner(function: F) -> F:
    """A function that makes no arrays, and that only compiled code may call."""
    return _part(function, _LEAN)


def callback(function: Callable[..., Any], signature: tuple[Any, Any]) -> CFunc:
    """The function compiled now, for callers who have only its `address`."""
    options = {"error_model": "numpy"}
    compiled: Any = CFunc(function, signature, locals={}, options=options, pipeline_class=_WholeCompiler)
    compiled._cache = CompileCache(function)
    compiled.compile()
    return compiled


def _whole(function: Callable[..., Any], options: dict[str, Any]) -> Any:
    compiled: Any = numba.njit(pipeline_class=_WholeCompiler, **options)(function)
    compiled.__class__, compiled.part, compiled._cache = _Entry, _part(function, options), CompileCache(function)
    return compiled


def _part(function: Callable[..., Any], options: dict[str, Any]) -> Any:
    options = options | {"no_cpython_wrapper": True}
    compiled: Any = numba.njit(pipeline_class=_PartCompiler, **options)(function)
    compiled.__class__ = _Inner
    return compiled


class _Entry(CPUDispatcher):
    part: Any

    @property
    def _numba_type_(self) -> Any:
        """Compiled callers get the version that is only translated."""
        return self.part._numba_type_


class _Inner(CPUDispatcher):
    def get_call_template(self, args: Any, kws: Any) -> Any:
        """One version serves every constant that is passed to it."""
        return super().get_call_template(tuple(map(numba.types.unliteral, args)), kws)

    def __call__(self, *args: Any) -> Any:
        raise TypeError(f"{self.py_func.__name__} has no machine code: mark it as an entry to call it from Python")


class _Translation(JITCodeLibrary):
    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout


class _Part(_Translation):
    codegen = SimpleNamespace(set_env=lambda name, environment: None)

    def _optimize_final_module(self) -> None:
        """Left to the whole."""

    def _finalize_final_module(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0


class _Whole(_Translation):
    def _optimize_final_module(self) -> None:
        for function in self._final_module.functions:
            # Private to this module, a function sheds the many arguments that describe arrays and are never read.
            if function.linkage == Linkage.linkonce_odr and function.name.startswith("_ZN"):
                function.linkage = Linkage.private  # an `internal` one would be found by name from other modules
        passes, builder = self._codegen._module_pass_manager()
        passes.run(self._final_module, builder)


class _PartCompiler(Compiler):
    library: type[JITCodeLibrary] = _Part

    def compile_extra(self, function: Callable[..., Any]) -> Any:
        self.state.library = self.library(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        collecting = gc.isenabled()
        gc.disable()  # nearly all that the compiler makes stays alive, and searching it takes a tenth of the time
        try:
            return super().compile_extra(function)
        finally:
            if collecting:
                gc.enable()


class _WholeCompiler(_PartCompiler):
    library = _Whole
