"""Reading a key of the model file in its place: what it may depend on, and the forms that a rate may take."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

from lifehistory import expr as ex
from lifehistory.calculus import derivative
from lifehistory.errors import ModelError, suggest
from lifehistory.expr import Expr
from lifehistory.language.meaning import KINDS, Vocabulary, forbid
from lifehistory.language.schema import at
from lifehistory.tables import Table

# The kinds of quantity that each sort of key may read, besides parameters.
CONSTANT: frozenset[str] = frozenset()
START = frozenset({"time", "environment"})
SHARED = START | {"total", "lag"}
OWN = SHARED | ex.INDIVIDUAL_KINDS | {"others"}


class Reader:
    def __init__(self, vocabulary: Vocabulary, content: Callable[[Any], bytes], notes: list[str]) -> None:
        self.vocabulary, self.content, self.notes = vocabulary, content, notes

    def value(
        self,
        key: str,
        value: Any,
        allowed: frozenset[str],
        population: int | None = None,
        local: Mapping[str, Expr] | None = None,
    ) -> Expr:
        with at(key):
            expr = self.vocabulary.read(value, local)
            forbid(expr, KINDS - allowed)
            return expr if population is None else self.vocabulary.bind(expr, population)

    def rate(self, key: str, value: Any, population: int, allowed: frozenset[str] = OWN) -> Expr:
        """A number, a formula, a life table, or any of those by stage."""
        if not isinstance(value, dict):
            return self.value(key, value, allowed, population)
        stages = self.stages(population)
        if "file" in value and ("file" not in stages or "over" in value):
            return self._life_table(key, value, population)
        rate = ex.ZERO
        for name, entry in value.items():
            index = self.stage(f"{key}.{name}", name, population)
            own = ex.substitute(self.rate(f"{key}.{name}", entry, population, allowed), {ex.STAGE: index})
            rate = ex.where(ex.apply("eq", ex.STAGE, index), own, rate) if len(stages) > 1 else own
        return rate

    def stages(self, population: int) -> list[str]:
        return list(self.vocabulary.file.population.values())[population].stages

    def stage(self, key: str, name: Any, population: int) -> int:
        stages = self.stages(population)
        with at(key):
            if name not in stages:
                remedy = suggest(name, stages) if stages else "List the population's stages first: stages = [...]."
                raise ModelError(f"There is no stage {name!r}. {remedy}")
        return stages.index(name)

    def _life_table(self, key: str, spec: dict[str, Any], population: int) -> Expr:
        from lifehistory.data.life_table import read_life_table

        over = self.value(f"{key}.over", spec.get("over", "age"), OWN, population)
        with at(key):
            if "survivorship" in spec and over not in (ex.AGE, ex.STAGE_AGE):
                raise ModelError("Survivorship gives a rate only over age or stage_age. Use a column of rates instead.")
            curve = read_life_table({k: v for k, v in spec.items() if k != "over"}, self.content(spec))
        self.notes += [f"{key}: {note}" for note in curve.notes]
        return (Table.steps if curve.step else Table)(curve.xs, curve.ys).at(over)


def refuse_instants(key: str, expr: Expr, flowing: set[Expr]) -> None:
    """An equality in a quantity that changes continuously holds for no time at all, so a rate would never see it."""
    for node in ex.walk(expr, deep=True):
        if node.op not in ("eq", "ne"):
            continue
        for variable in flowing & ex.leaves(node):
            # `ne 0` is also how a number becomes a truth value.
            if (node.op == "eq" or node.args[1] is not ex.ZERO) and _flows(node.args[0] - node.args[1], variable):
                with at(key):
                    raise ModelError(
                        f"'{variable.name}' equals a given value only for an instant, which takes no time. "
                        "For a pulse, use an event with 'every' and 'first'; for a threshold, use >= or <=."
                    )


def _flows(expr: Expr, variable: Expr) -> bool:
    # Tables, min and max can be flat over a whole range.
    flat = {node: ex.symbol("flat", 0) for node in ex.walk(expr) if node.op in ("table", "min", "max", "where")}
    return derivative(ex.substitute(expr, flat), variable) is not ex.ZERO
