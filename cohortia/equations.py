"""A model set out for reading, as plain text and as MathML."""

from __future__ import annotations

import ast
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from cohortia import mathml
from lifehistory.language.syntax import parse
from lifehistory.model import Model


class Line(NamedTuple):
    label: str
    text: str
    mathml: str  # a whole <math> element, with users' text escaped


class Section(NamedTuple):
    title: str
    lines: list[Line]


class _Piece(NamedTuple):
    """Part of a line, in both notations. A plain string in a line is words."""

    text: str
    mathml: str


_EQUALS = _Piece(" = ", mathml.operator("="))


def equations(model: Model) -> list[Section]:
    spec = model.spec
    sections = [
        Section("Parameters", [_line("", _name(k), _EQUALS, _formula(v)) for k, v in model.parameters.items()]),
        Section(
            "Definitions", [_line("", _name(k), _EQUALS, _formula(v)) for k, v in spec.get("definitions", {}).items()]
        ),
        Section(
            "Series",
            [_line(k, f"{v.get('value', 'values')} in {v['file']}") for k, v in spec.get("series", {}).items()],
        ),
        Section("Environment", [line for k, v in spec.get("environment", {}).items() for line in _environment(k, v)]),
        *(Section(f"Population {k}", list(_population(v))) for k, v in spec.get("population", {}).items()),
        Section("Outputs", [_line("", _name(k), _EQUALS, _formula(v)) for k, v in spec.get("outputs", {}).items()]),
    ]
    return [section for section in sections if section.lines]


def _line(label: str, *parts: _Piece | str) -> Line:
    pieces = [part if isinstance(part, _Piece) else _Piece(part, mathml.words(part)) for part in parts]
    markup = "".join(piece.mathml for piece in pieces)
    return Line(label, "".join(piece.text for piece in pieces), f'<math displaystyle="true">{markup}</math>')


def _name(name: str) -> _Piece:
    return _Piece(name, mathml.name(name))


def _formula(value: Any, factor: bool = False) -> _Piece:
    if isinstance(value, Mapping):
        text = f"a table over {value.get('over', 'age')} in {value['file']}"
        return _Piece(text, mathml.words(text))
    text = " ".join(value.split()) if isinstance(value, str) else repr(float(value)).removesuffix(".0")
    markup = mathml.formula(parse(text))
    if factor and not isinstance(parse(text), ast.Name | ast.Constant | ast.Call):
        return _Piece(f"({text})", f"<mrow><mo>(</mo>{markup}<mo>)</mo></mrow>")
    return _Piece(text, markup)


def _derivative(name: str) -> _Piece:
    d = '<mi mathvariant="normal">d</mi><mspace width="0.1em"/>'
    return _Piece(f"d {name}/dt", f"<mfrac><mrow>{d}{mathml.name(name)}</mrow><mrow>{d}<mi>t</mi></mrow></mfrac>")


def _by_stage(value: Any) -> list[tuple[list[_Piece | str], Any]]:
    """Each entry of a rate, with the words that say where it applies."""
    if isinstance(value, Mapping) and not ("file" in value and "at" in value):
        return [([f"  in stage {stage}"], entry) for stage, entry in value.items()]
    return [([], value)]


def _flow(name: str, table: Mapping[str, Any]) -> Iterator[Line]:
    for where, rate in _by_stage(table.get("rate", 0)):
        yield _line(name, _derivative(name), _EQUALS, _formula(rate), *where)
    for where, noise in _by_stage(table["noise"]) if "noise" in table else ():
        yield _line(name, "with Itô noise ", _formula(noise, factor=True), " dW", *where)


def _environment(name: str, table: Mapping[str, Any]) -> Iterator[Line]:
    if "balance" in table:
        yield _line(name, _formula(0), _EQUALS, _formula(table["balance"]))
    else:
        yield from _flow(name, table)
    yield _line(name, "starts near " if "balance" in table else "starts at ", _formula(table["initial"]))


def _assignments(table: Mapping[str, Any]) -> list[_Piece | str]:
    return [part for name, value in table.items() for part in (", ", _name(name), _EQUALS, _formula(value))][1:]


def _population(table: Mapping[str, Any]) -> Iterator[Line]:
    if table.get("stages"):
        yield _line("stages", ", ".join(table["stages"]))
    for group in table.get("initial", ()):
        parts = [f"those in {group['file']}"] if "file" in group else ["density ", _formula(group["density"])]
        for name, (low, high) in group.get("spread", {}).items():
            parts += [f" per unit of {name} from ", _formula(low), " to ", _formula(high)]
        parts += [f", in stage {group['stage']}"] if "stage" in group else []
        yield _line("at the start", *parts, *([", with ", *_assignments(group["state"])] if group.get("state") else []))
    if "inflow" in table:
        yield _line("inflow", _formula(table["inflow"]))
    for name, state in table.get("states", {}).items():
        yield from _flow(name, state)
        if "birth" in state:
            yield _line(name, "at birth ", _formula(state["birth"]))
    for name, event in table.get("events", {}).items():
        yield from _event(name, event)


def _event(name: str, event: Mapping[str, Any]) -> Iterator[Line]:
    within = event.get("in", [])
    place = [f"  in stage {within if isinstance(within, str) else ' or '.join(within)}"] if within else []
    for key, lead in (("rate", "at rate "), ("when", "when "), ("every", "every "), ("first", "first at "),
                      ("probability", "with probability ")):  # fmt: skip
        for where, value in _by_stage(event[key]) if key in event else ():
            yield _line(name, lead, _formula(value), *where, *(place if key in ("rate", "when", "every") else []))
    for where, number in _by_stage(event["offspring"]) if "offspring" in event else ():
        born = [", born with ", *_assignments(event["newborn"])] if event.get("newborn") else []
        yield _line(name, "→ offspring: ", _formula(number), *where, *born)
    if event.get("set"):
        yield _line(name, "→ sets ", *_assignments(event["set"]))
    if "to" in event or event.get("dies"):
        yield _line(name, "→ is removed" if event.get("dies") else f"→ enters stage {event['to']}")
