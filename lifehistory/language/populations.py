"""A population's table: its states, its events and its initial groups."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Literal

from lifehistory import expr as ex
from lifehistory.calculus import derivative
from lifehistory.errors import ModelError, suggest
from lifehistory.expr import AGE, ONE, STAGE, STAGE_AGE, ZERO, Expr
from lifehistory.language import schema
from lifehistory.language.meaning import KINDS, forbid
from lifehistory.language.names import check_form, in_order
from lifehistory.language.schema import Located, at
from lifehistory.language.scopes import CONSTANT, OWN, SHARED, START, Reader, refuse_instants
from lifehistory.life import Event, Group, Population, State

_BIRTH = SHARED | ex.INDIVIDUAL_KINDS | ex.DRAW_KINDS
_FOUNDER = START | ex.INDIVIDUAL_KINDS | ex.DRAW_KINDS
_JUST_BORN = {AGE: ZERO, STAGE_AGE: ZERO, STAGE: ZERO}


class PopulationReader:
    def __init__(self, reader: Reader, index: int, start: Mapping[Expr, Expr]) -> None:
        """`start` gives time and the environment at t = 0."""
        self.reader, self.index, self.start = reader, index, start
        self.name, self.table = list(reader.vocabulary.file.population.items())[index]
        self.key = f"population.{self.name}"
        self.symbols = {name: ex.state(name) for name in self.table.states}
        self.births = {
            ex.state(name): reader.value(f"{self.key}.states.{name}.birth", state.birth, _BIRTH, index)
            for name, state in self.table.states.items()
            if state.birth is not None
        }
        moving = {ex.state(name) for name, state in self.table.states.items() if state.rate != 0 or state.noise != 0}
        self.flowing = {ex.T, AGE, STAGE_AGE} | moving

    def read(self) -> Population:
        key, table = self.key, self.table
        inflow = self.reader.value(f"{key}.inflow", table.inflow, SHARED)
        refuse_instants(f"{key}.inflow", inflow, self.flowing)
        births = self._complete({})
        if inflow is not ZERO:
            self._require(f"{key}.inflow", births, "")
        states = tuple(
            State(
                name,
                ex.state(name),
                births.get(ex.state(name)),
                self._rate(f"{key}.states.{name}.rate", state.rate),
                self._rate(f"{key}.states.{name}.noise", state.noise),
            )
            for name, state in table.states.items()
        )
        events = tuple(self._event(name, event) for name, event in table.events.items())
        groups = tuple(self._group(f"{key}.initial[{number}]", group) for number, group in enumerate(table.initial, 1))
        return Population(self.name, self.index, tuple(table.stages or [self.name]), states, inflow, events, groups)

    def _rate(self, key: str, value: Any) -> Expr:
        rate = self.reader.rate(key, value, self.index)
        refuse_instants(key, rate, self.flowing)
        return rate

    def _complete(self, given: Mapping[Expr, Expr]) -> dict[Expr, Expr]:
        """The given states, and the birth values of the rest. A birth value may use the newborn's other states."""
        values = dict(given)
        for symbol in in_order(
            {symbol: ex.leaves(birth) for symbol, birth in self.births.items()}, f"{self.key}.states"
        ):
            needed = {leaf for leaf in ex.leaves(self.births.get(symbol, ZERO)) if leaf.kind == "state"}
            if symbol not in values and needed <= values.keys():
                values[symbol] = ex.substitute(self.births[symbol], values | _JUST_BORN)
        return values

    def _require(self, key: str, values: Mapping[Expr, Expr], other_way: str) -> tuple[Expr, ...]:
        for name, symbol in self.symbols.items():
            if symbol not in values and symbol not in self.births:
                raise Located(f"{key}: These individuals have no '{name}'. Give the state a 'birth' value{other_way}.")
        return tuple(values[symbol] for symbol in self.symbols.values())

    def _assigned(
        self,
        key: str,
        table: Mapping[str, Any],
        symbols: Mapping[str, Expr],
        allowed: frozenset[str],
        local: Mapping[str, Expr] | None = None,
    ) -> dict[Expr, Expr]:
        self._known(key, list(table), symbols)
        return {
            symbols[name]: self.reader.value(f"{key}.{name}", value, allowed, self.index, local)
            for name, value in table.items()
        }

    def _known(self, key: str, used: list[str], symbols: Mapping[str, Expr]) -> None:
        for name in used:
            if name not in symbols:
                raise Located(f"{key}.{name}: '{name}' is not a state of this population. {suggest(name, symbols)}")

    def _event(self, name: str, table: schema.Event) -> Event:
        key, reader, index = f"{self.key}.events.{name}", self.reader, self.index
        trigger = _trigger(key, table)
        stages = frozenset(range(max(1, len(self.table.stages))))
        rate = self._rate(f"{key}.rate", table.rate) if trigger == "rate" else ZERO
        if table.within is not None:
            listed = table.within if isinstance(table.within, list) and table.within else [table.within]
            chosen = frozenset(reader.stage(f"{key}.in", stage, index) for stage in listed)
            if chosen != stages:
                rate = ex.where(sum((ex.apply("eq", STAGE, stage) for stage in sorted(chosen)), ZERO), rate, 0)
            stages = chosen
        when = reader.rate(f"{key}.when", table.when, index) if trigger == "when" else ZERO
        refuse_instants(f"{key}.when", when, self.flowing)
        every = reader.value(f"{key}.every", table.every, CONSTANT) if trigger == "pulse" else ZERO
        first = every if table.first is None else reader.value(f"{key}.first", table.first, CONSTANT)
        probability = ONE if table.probability is None else reader.rate(f"{key}.probability", table.probability, index)
        offspring, clutch = self._offspring(f"{key}.offspring", table.offspring)
        given = self._assigned(f"{key}.newborn", table.newborn, self.symbols, OWN | ex.DRAW_KINDS)
        newborn = () if offspring is ZERO else self._require(key, self._complete(given), ", or set it in 'newborn'")
        sets = self._assigned(f"{key}.set", table.set, self.symbols, OWN)
        to = None if table.to is None else reader.stage(f"{key}.to", table.to, index)
        return Event(
            name, key, trigger, stages, rate, ex.truth(when), every, first, probability,
            offspring, clutch, newborn, sets, to, table.dies,
        )  # fmt: skip

    def _offspring(self, key: str, value: Any) -> tuple[Expr, tuple[Expr, Expr, Expr] | None]:
        """The mean, and the parts of a Poisson clutch."""
        number = ZERO if value is None else self.reader.rate(key, value, self.index, OWN | {"poisson"})
        random = [node for node in ex.walk(number) if node.op == "poisson"]
        if not random:
            return number, None
        count = ex.symbol("clutch", 0)
        linear = ex.substitute(number, {random[0]: count})
        scale = derivative(linear, count)
        stepped = any(node.op in (*ex.COMPARISONS, "floor") and ex.depends(node, count) for node in ex.walk(linear))
        if len(random) > 1 or stepped or ex.depends(scale, count):
            raise Located(f"{key}: Use one poisson(...), in the form a + b * poisson(m), so that its mean is known.")
        base, mean = ex.substitute(linear, {count: 0}), random[0].args[0]
        return base + scale * mean, (base, scale, mean)

    def _group(self, key: str, spec: dict[str, Any]) -> Group:
        reader, symbols = self.reader, {"age": AGE, "stage_age": STAGE_AGE} | self.symbols
        survey, spread, local = None, None, {}
        if "file" in spec:
            from lifehistory.data.survey import read_survey

            shared = {name: spec[name] for name in ("stage", "state") if name in spec}
            with at(key):
                survey = read_survey({k: v for k, v in spec.items() if k not in shared}, reader.content(spec))
            reader.notes += [f"{key}: {note}" for note in survey.notes]
            self._known(f"{key}.columns", list(survey.names), symbols)
            spec = shared | {"density": 1}
        table = schema.validated(schema.Group, spec, key)
        free = [symbols[name] for name in survey.names] if survey else []
        if table.spread:
            spread = self._spread(f"{key}.spread", table, symbols)
            free, local = [spread[0]], {spread[0].name: spread[0]}
        stage = 0 if table.stage is None else reader.stage(f"{key}.stage", table.stage, self.index)
        given = self._assigned(f"{key}.state", table.state, symbols, _FOUNDER, local)
        for symbol in given.keys() & free:
            raise Located(f"{key}.state.{symbol.name}: This is given twice in the group. Remove one of the two.")
        if spread and spread[0] not in symbols.values() and not any(ex.depends(v, free) for v in given.values()):
            raise Located(f"{key}.spread.{spread[0].name}: There is no such state. {suggest(spread[0].name, symbols)}")
        values = self._founder_values(key, given, free, stage)
        density = reader.value(f"{key}.density", table.density, START | ex.INDIVIDUAL_KINDS, self.index, local)
        density = ex.substitute(ex.substitute(density, values | {STAGE: ex.const(stage)}), self.start)
        with at(f"{key}.density"):
            forbid(density, ex.DRAW_KINDS)
        ordered = tuple(values[symbol] for symbol in symbols.values())
        return Group(key, stage, density, spread, ordered, survey, tuple(free) if survey else ())

    def _spread(self, key: str, table: schema.Group, symbols: Mapping[str, Expr]) -> tuple[Expr, Expr, Expr]:
        (name, ends), *more = table.spread.items()
        with at(f"{key}.{name}"):
            if more:
                raise ModelError("A group can be spread over one variable. Draw another with uniform(a, b) in 'state'.")
            if not (isinstance(ends, list) and len(ends) == 2):
                raise ModelError(f"Give the two ends of the range, as in {name} = [0, 5].")
            check_form(name)
            if name not in symbols and name in self.reader.vocabulary.meanings:
                raise ModelError(f"'{name}' is not a state of this population. {suggest(name, symbols)}")
        low, high = (ex.substitute(self.reader.value(f"{key}.{name}", end, START), self.start) for end in ends)
        return symbols.get(name, ex.symbol("spread", name)), low, high

    def _founder_values(self, key: str, given: dict[Expr, Expr], free: list[Expr], stage: int) -> dict[Expr, Expr]:
        known = {*given, *free}
        for clock, twin in ((AGE, STAGE_AGE), (STAGE_AGE, AGE)):
            if clock not in known:
                given[clock] = twin if stage == 0 and twin in known else ZERO
        for symbol, birth in self.births.items():
            if symbol not in known:
                given[symbol] = ex.substitute(birth, _JUST_BORN)
        values = {symbol: symbol for symbol in free}
        self._require(key, given | values, ", or set it in 'state'")
        for symbol in in_order({symbol: ex.leaves(value) for symbol, value in given.items()}, f"{key}.state"):
            values[symbol] = ex.substitute(ex.substitute(given[symbol], values | {STAGE: ex.const(stage)}), self.start)
            with at(f"{key}.state.{symbol.name}"):
                forbid(values[symbol], KINDS - _FOUNDER)
        return values


def _trigger(key: str, table: schema.Event) -> Literal["rate", "when", "pulse"]:
    given = [name for name in ("rate", "when", "every") if getattr(table, name) is not None]
    with at(key):
        if len(given) != 1:
            found = " and ".join(given) or "none"
            raise ModelError(f"An event needs exactly one trigger, and this has {found}. Give rate, when or every.")
        if table.dies and (table.to is not None or table.set):
            raise ModelError("An individual that dies cannot also change. Remove 'dies', or remove 'to' and 'set'.")
        if table.newborn and table.offspring is None:
            raise ModelError("'newborn' describes offspring, and there are none. Add 'offspring'.")
    for name in ("first", "probability"):
        if getattr(table, name) is not None and given != ["every"]:
            raise Located(f"{key}.{name}: This belongs to a pulse. Use it with 'every', or remove it.")
    return "rate" if given == ["rate"] else "when" if given == ["when"] else "pulse"
