"""The tables of a model file, checked and resolved into a life history."""

from __future__ import annotations

import ast
import math
from collections.abc import Callable, Mapping
from typing import Any

from lifehistory import expr as ex
from lifehistory.errors import ModelError
from lifehistory.expr import Expr
from lifehistory.language import schema
from lifehistory.language.meaning import Vocabulary
from lifehistory.language.names import in_order
from lifehistory.language.populations import PopulationReader
from lifehistory.language.schema import Located, at
from lifehistory.language.scopes import SHARED, START, Reader, refuse_instants
from lifehistory.language.syntax import parse, shortened
from lifehistory.life import EnvironmentVariable, LifeHistory, Series
from lifehistory.tables import Table


def resolve(spec: Mapping[str, Any], content: Callable[[Any], bytes]) -> LifeHistory:
    """`content` gives the bytes of a data file that the model names."""
    if type(spec.get("format")) is int and spec["format"] != schema.FORMAT:
        remedy = "Upgrade Cohortia." if spec["format"] > schema.FORMAT else f"Write format = {schema.FORMAT}."
        raise Located(f"format: This Cohortia reads format {schema.FORMAT}, not {spec['format']}. {remedy}")
    file = schema.validated(schema.File, spec)
    parameters = {}
    for name, value in file.parameters.items():
        with at(f"parameters.{name}"):
            parameters[name] = number(value)
    for name, value in file.run:
        if value is not None and not (math.isfinite(value) and (value > 0 or (value, name) == (0, "until"))):
            raise Located(f"run.{name}: Found {value}. Give a time greater than 0.")
    notes: list[str] = []
    series = tuple(_series(name, file, content, notes) for name in file.series)
    reader = Reader(Vocabulary(file, {one.name: one.value for one in series}), content, notes)
    _define(reader.vocabulary)
    start = _start(reader)
    environment = tuple(_environment(reader, name, table, start) for name, table in file.environment.items())
    populations = tuple(PopulationReader(reader, index, start).read() for index in range(len(file.population)))
    outputs = {name: reader.value(f"outputs.{name}", text, SHARED | {"tally"}) for name, text in file.outputs.items()}
    return LifeHistory(
        file.name, file.about, file.source, file.time_unit, parameters, environment, series, populations,
        outputs, file.run.until, file.run.every, tuple(notes),
    )  # fmt: skip


def number(value: Any) -> float:
    """A parameter's value. Text is allowed if it is plain arithmetic, such as "1/3" or "2×10^−5"."""
    if isinstance(value, str) and any(isinstance(n, ast.Name) and n.id != "pi" for n in ast.walk(parse(value))):
        raise ModelError(f"Found {shortened(value)}. Give a number; a formula goes under [definitions].")
    return float(Vocabulary(schema.File.model_construct(), {}).read(value).value)


def _series(name: str, file: schema.File, content: Callable[[Any], bytes], notes: list[str]) -> Series:
    from lifehistory.data.series import read_series

    with at(f"series.{name}"):
        curve = read_series(file.series[name], content(file.series[name]), file.time_unit)
    notes += [f"series.{name}: {note}" for note in curve.notes]
    table, start = (Table.steps if curve.step else Table)(curve.xs, curve.ys), float(curve.xs[0])
    if curve.period:
        return Series(name, table.at(start + ex.apply("mod", ex.T - start, curve.period)), -math.inf, math.inf)
    return Series(name, table.at(ex.T), start, float(curve.xs[-1]))


def _define(vocabulary: Vocabulary) -> None:
    definitions, needs = vocabulary.file.definitions, {}
    for name, text in definitions.items():
        with at(f"definitions.{name}"):
            needs[name] = _quantities(parse(text)) if isinstance(text, str) else []
    for name in in_order(needs, "definitions"):
        with at(f"definitions.{name}"):
            vocabulary.meanings[name] = vocabulary.read(definitions[name])


def _quantities(tree: ast.expr) -> list[str]:
    """The shared names that a formula reads. Populations and events have names of their own."""
    labels: set[ast.AST] = set()
    for node in ast.walk(tree):
        if isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
            places = {"total": node.args[1:], "others": node.args[1:], "tally": node.args[:1]}.get(node.func.id, [])
            labels.update(part for place in places for part in ast.walk(place))
    used = [node for node in ast.walk(tree) if isinstance(node, ast.Name | ast.Attribute) and node not in labels]
    return [node.id if isinstance(node, ast.Name) else node.attr for node in used]


def _start(reader: Reader) -> dict[Expr, Expr]:
    """Time and the environment at t = 0, in terms of parameters."""
    initial = {
        ex.environment(name): reader.value(f"environment.{name}.initial", table.initial, START)
        for name, table in reader.vocabulary.file.environment.items()
    }
    start = {ex.T: ex.ZERO}
    for symbol in in_order({symbol: ex.leaves(value) for symbol, value in initial.items()}, "environment"):
        start[symbol] = ex.substitute(initial[symbol], start)
    return start


def _environment(reader: Reader, name: str, table: schema.Environment, start: dict[Expr, Expr]) -> EnvironmentVariable:
    key, symbol = f"environment.{name}", ex.environment(name)
    if (table.rate is None) == (table.balance is None):
        raise Located(f"{key}: Give either 'rate' or 'balance'. For a constant, use rate = 0 or a parameter.")
    if table.noise is not None and table.rate is None:
        raise Located(f"{key}.noise: A balance cannot have noise. Put the noise in a variable with a 'rate'.")
    parts = {}
    for part in ("rate", "noise", "balance"):
        if getattr(table, part) is not None:
            parts[part] = reader.value(f"{key}.{part}", getattr(table, part), SHARED)
            refuse_instants(f"{key}.{part}", parts[part], {ex.T})
    if "balance" in parts and not any(node.kind == "environment" for node in ex.walk(parts["balance"], deep=True)):
        raise Located(f"{key}.balance: This does not depend on '{name}'. For {name} = f, write '{name} - f'.")
    noise = parts.get("noise", ex.ZERO)
    return EnvironmentVariable(name, symbol, start[symbol], parts.get("rate"), noise, parts.get("balance"))
