"""The loop around a kernel's expressions: eight columns at a time, then the rest one by one."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

from lifehistory import expr as ex
from lifehistory.codegen.emitter import Function, Lanes
from lifehistory.expr import Expr

# Fixed, not the processor's, so that sums are added in the same order everywhere.
WIDTH = 8

Targets = tuple[tuple[int, Expr], ...]


@dataclass(frozen=True)
class Recipe:
    """What a kernel reads and writes; see `lifehistory.kernel.kernel`."""

    slots: tuple[tuple[Expr, int], ...]
    rows: tuple[tuple[Expr, int], ...]
    stores: Targets
    sums: Targets
    values: Targets
    exports: Targets


def assembly(recipe: Recipe) -> str:
    function, rows = Function(), dict(recipe.rows)
    once = Lanes(function, 1)
    once.known = {node: once.spread(function.read("%g", slot)) for node, slot in recipe.slots}
    results = {index: once.lane(once.value(expr)) for index, expr in recipe.values}
    looped = [expr for _, expr in recipe.stores + recipe.sums + recipe.exports]
    if looped:
        hoisted = {node: once.lane(once.value(node)) for node in _invariants(looped, rows, once.known)}
        middle = function.emit(f"add i64 %start, {function.emit(f'and i64 %count, {-WIDTH}')}")
        parts = _loop(recipe, Lanes(function, WIDTH), hoisted, "%start", middle)
        rest = _loop(recipe, Lanes(function, 1), hoisted, middle, "%stop")
        for index, terms in parts.items():
            results[index] = rest[index][0]
            for term in terms:
                results[index] = function.emit(f"fadd double {results[index]}, {term}")
    for index, result in results.items():
        function.lines.append(f"store double {result}, ptr {function.element('%out', index)}")
    return "\n".join(
        [
            "define void @kernel(ptr %g, ptr %block, i64 %stride, i64 %start, i64 %stop, ptr %out) #0 {",
            *function.variables,
            "%signed = sub i64 %stop, %start",
            "%count = call i64 @llvm.smax.i64(i64 %signed, i64 0)",
            *function.lines,
            "ret void\n}",
            *sorted(function.declarations),
            "declare i64 @llvm.smax.i64(i64, i64)",
            'attributes #0 = { nounwind "min-legal-vector-width"="512" }',
        ]
    )


def _invariants(exprs: list[Expr], rows: Mapping[Expr, int], known: Mapping[Expr, str]) -> list[Expr]:
    """The largest parts of the expressions that are the same for every column."""
    varying: set[Expr] = set()
    wanted = dict.fromkeys(exprs)
    for node in ex.walk(exprs, stop=lambda node: node in rows or node in known):
        if node in rows:
            varying.add(node)
        elif node not in known and node.op not in ex.OPAQUE and not varying.isdisjoint(node.args):
            varying.add(node)
            wanted.update(dict.fromkeys(node.args))
    return [node for node in wanted if node not in varying and node.op != "const"]


def _loop(recipe: Recipe, lanes: Lanes, hoisted: Mapping[Expr, str], start: str, stop: str) -> dict[int, list[str]]:
    """Writes one loop, and returns each sum's lanes."""
    function, real = lanes.function, lanes.real

    def row_of(pointer: str, stride: str, row: int) -> str:
        return function.element(pointer, function.emit(f"mul i64 {stride}, {row}"))

    lanes.known = {node: lanes.spread(scalar) for node, scalar in hoisted.items()}
    sources = {node: row_of("%block", "%stride", row) for node, row in recipe.rows}
    exported = function.element("%out", function.emit("sub i64 0, %start"))
    targets = [(row_of("%block", "%stride", row), expr) for row, expr in recipe.stores]
    targets += [(row_of(exported, "%count", row), expr) for row, expr in recipe.exports]
    totals = {index: function.variable(real, "zeroinitializer") for index, _ in recipe.sums}
    with function.count(start, stop, lanes.width) as column:
        for node, source in sources.items():
            lanes.known[node] = function.emit(f"load {real}, ptr {function.element(source, column)}, align 8")
        for index, expr in recipe.sums:
            lanes.accumulate(totals[index], lanes.value(expr))
        for target, value in [(target, lanes.value(expr)) for target, expr in targets]:
            function.lines.append(f"store {real} {value}, ptr {function.element(target, column)}, align 8")
    finished = {index: function.emit(f"load {real}, ptr {total}") for index, total in totals.items()}
    return {index: [lanes.lane(total, lane) for lane in range(lanes.width)] for index, total in finished.items()}
