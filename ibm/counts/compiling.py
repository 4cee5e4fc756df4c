"""How the loops of this package are compiled."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

import numba

from lifehistory.compile_cache import CompileCache

F = TypeVar("F", bound=Callable[..., Any])

# No loop here allocates an array, so none needs to count references, which slows both compiling and running.
_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}


def entry(function: F) -> F:
    """A function that Python calls. It is kept on disk together with all that it calls."""
    compiled = _dispatcher(function)
    compiled._cache = CompileCache(function)
    return compiled


def inner(function: F) -> F:
    """A function that only compiled code may call: it has no wrapper for Python."""
    return _dispatcher(function, no_cpython_wrapper=True)


def _dispatcher(function: Callable[..., Any], **options: Any) -> Any:
    compiled = numba.njit(**_OPTIONS, **options)(function)
    # Left to itself, numba compiles a function again for each constant that is passed to it.
    template = compiled.get_call_template
    compiled.get_call_template = lambda args, kws: template(tuple(map(numba.types.unliteral, args)), kws)
    return compiled
