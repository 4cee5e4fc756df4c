"""The engines' machine code on disk.

numba's own cache writes beside the source, misses a change in a function that another file calls, and trusts
whatever it reads. This one is keyed by content, carries a checksum, and treats any failure as a miss.
"""

from __future__ import annotations

import contextlib
import hashlib
import pickle
import sys
from collections.abc import Callable
from functools import cache
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core import compiler, serialize
from numba.core.caching import NullCache

from lifehistory.files import atomic, cache_folder

_CHECKSUM = hashlib.sha256().digest_size
_VERSIONS = (sys.version, numba.__version__, llvmlite.__version__, np.__version__)


class CompileCache(NullCache):
    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        # Read now: the file may be upgraded under a running program, which must not store old code under a new key.
        _source(function.__code__.co_filename)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        target_context.refresh()
        try:
            content = self._path(sig, target_context.codegen()).read_bytes()
            if hashlib.sha256(content[_CHECKSUM:]).digest() != content[:_CHECKSUM]:
                return None
            return compiler.CompileResult._rebuild(target_context, *pickle.loads(content[_CHECKSUM:]))
        except Exception:
            return None

    def save_overload(self, sig: Any, cres: Any) -> None:
        if cres.library.has_dynamic_globals:
            return
        with contextlib.suppress(OSError, pickle.PicklingError):
            path, content = self._path(sig, cres.codegen), serialize.dumps(cres._reduce())
            path.parent.mkdir(parents=True, exist_ok=True)
            with atomic(path) as scratch:
                scratch.write_bytes(hashlib.sha256(content).digest() + content)

    def _path(self, sig: Any, codegen: Any) -> Path:
        types = [(str(kind), getattr(kind, "fields", None)) for kind in getattr(sig, "args", sig)]
        key = repr((_VERSIONS, codegen.magic_tuple(), types, sorted(_ingredients(self._function, set()))))
        return (
            cache_folder() / "compiled" / f"{self._function.__name__}-{hashlib.sha256(key.encode()).hexdigest()[:32]}"
        )


@cache
def _source(filename: str) -> str:
    try:
        return hashlib.sha256(Path(filename).read_bytes()).hexdigest()
    except OSError:
        return filename


def _names(code: CodeType) -> set[str]:
    return set(code.co_names).union(*(_names(inner) for inner in code.co_consts if isinstance(inner, CodeType)))


def _ingredients(function: Any, seen: set[Any]) -> set[str]:
    """The source of a function and of all that it calls, and the constants that they read."""
    if function in seen:
        return set()
    seen.add(function)
    names = _names(function.__code__)
    found = {function.__qualname__ + _source(function.__code__.co_filename)}
    used = [(name, function.__globals__[name]) for name in names if name in function.__globals__]
    used += [(f"cell{index}", cell.cell_contents) for index, cell in enumerate(function.__closure__ or ())]
    for _, module in used[:]:
        if isinstance(module, ModuleType) and module not in (np, numba):
            used += [(name, vars(module)[name]) for name in names if name in vars(module)]
    for name, value in used:
        inner = getattr(value, "py_func", None) or getattr(value, "_defn", None)
        if inner is not None:
            found |= _ingredients(inner, seen)
        elif isinstance(value, int | float | tuple | np.generic | np.ndarray):
            found.add(f"{name}={value.tolist() if isinstance(value, np.ndarray) else value!r}")
    return found
