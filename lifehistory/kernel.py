"""Compiled rate functions: expressions turned into machine code that every engine calls."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cache, lru_cache

import llvmlite.binding as llvm
import numpy as np
from numba.core.compiler_lock import global_compiler_lock

from lifehistory import expr as ex
from lifehistory import native
from lifehistory.codegen.loops import Recipe, Targets, assembly
from lifehistory.expr import Expr

_NO_COLUMNS = np.empty((0, 0))


class Kernel:
    """Machine code at `address`, valid for as long as this object lives."""

    def __init__(self, recipe: Recipe) -> None:
        self.recipe = recipe  # keeps alive the tables whose addresses the code holds
        self._rows = 1 + max([row for _, row in recipe.rows] + [row for row, _ in recipe.stores], default=-1)
        self._slots = 1 + max((slot for _, slot in recipe.slots), default=-1)
        self._results = 1 + max((index for index, _ in recipe.sums + recipe.values), default=-1)
        self._exports = 1 + max((index for index, _ in recipe.exports), default=-1)
        with global_compiler_lock:  # LLVM's global context is numba's too
            module, machine = _optimised(recipe)
            self._engine = llvm.create_mcjit_compiler(module, machine)
            self._engine.finalize_object()
            self.address: int = self._engine.get_function_address("kernel")

    def __call__(self, g: np.ndarray, block: np.ndarray, start: int, stop: int, out: np.ndarray) -> None:
        rows, columns = block.shape
        if (
            rows < self._rows
            or (self._rows and start < stop and not 0 <= start <= stop <= columns)
            or g.size < self._slots
            or out.size < max(self._results, self._exports * (stop - start))
        ):
            raise IndexError("the arrays are too small for this kernel")
        native.call(self.address, g, block, start, stop, out)

    def scalars(self, g: np.ndarray, out: np.ndarray) -> None:
        self(g, _NO_COLUMNS, 0, 0, out)

    def machine_code(self) -> str:
        """The processor's instructions, as text."""
        with global_compiler_lock:
            module, machine = _optimised(self.recipe)
            return str(machine.emit_assembly(module))


def kernel(
    slots: Mapping[Expr, int],
    rows: Mapping[Expr, int] | None = None,
    stores: Mapping[int, Expr] | None = None,
    sums: Mapping[int, Expr] | None = None,
    values: Mapping[int, Expr] | None = None,
    exports: Mapping[int, Expr] | None = None,
) -> Kernel:
    """Compiles `f(g, block, start, stop, out)`, which reads `slots` from g and `rows` from each column of the block.

    It writes `stores` to rows of the block, after reading the column. To `out` it writes `sums` over the columns and
    scalar `values`; or `exports`, as the rows of an array with `stop - start` columns. Parameters are read from g,
    so other values of them need no new kernel.
    """
    by_row = rows or {}
    targets = [_targets(group) for group in (stores, sums, values, exports)]
    used = ex.walk([expr for group in targets for _, expr in group], stop=lambda node: node in by_row or node in slots)
    read = tuple((node, int(slots[node])) for node in used if node in slots and node not in by_row)
    return _compile(Recipe(read, tuple((node, int(by_row[node])) for node in used if node in by_row), *targets))


def _targets(group: Mapping[int, Expr] | None) -> Targets:
    return tuple((int(index), ex.ZERO + expr) for index, expr in (group or {}).items())


@lru_cache(maxsize=512)
def _compile(recipe: Recipe) -> Kernel:
    return Kernel(recipe)


@cache
def _processor() -> tuple[str, str]:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    return llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()


def _optimised(recipe: Recipe) -> tuple[llvm.ModuleRef, llvm.TargetMachine]:
    name, features = _processor()
    machine = llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(name, features, 2, jit=True)
    module = llvm.parse_assembly(assembly(recipe))
    module.verify()
    passes = llvm.create_new_module_pass_manager()
    passes.add_sroa_pass()
    passes.add_instruction_combine_pass()
    passes.add_simplify_cfg_pass()
    passes.run(module, llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options(speed_level=2)))
    return module, machine
