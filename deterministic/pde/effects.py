"""The formulas for what happens to a piece on a move whose length has been decided."""

from __future__ import annotations

import math

from deterministic.pde import layout as at
from deterministic.pde.formulas import GENERATIONS, Check, Formulas, Stores, equal, rate_of, row, valid
from deterministic.pde.outlets import Outlet
from deterministic.pde.structure import leaves_its_place
from lifehistory import expr as ex
from lifehistory.expr import ONE, ZERO, Expr
from lifehistory.life import Event


def effects(formulas: Formulas) -> tuple[Stores, list[Expr]]:
    """The rows after the move, and its sums: the tallies, the births by hazard, and each stage's losses by hazard."""
    rows, nodes = formulas.rows, [_Node(formulas, n) for n in range(2)]
    stores = formulas.stored(rows.place, [node.end for node in nodes])
    # What the events make starts from these rows.
    stores |= formulas.stored(rows.end, [node.scene for node in nodes])
    for n, node in enumerate(nodes):
        stores[rows.weight + n], stores[rows.left + n] = node.survivors, formulas.lefts[n] - node.duration
        stores[rows.part + n] = formulas.lefts[n] - node.date * node.duration
        stores |= {rows.amount + 2 * o + n: made for o, made in enumerate(node.made)}
    fired = sum((bit * equal(row(at.DUE), number + 1) for number, bit in formulas.structure.latches.items()), ZERO)
    stores |= {at.LATCHES: row(at.LATCHES) + fired} | formulas.faults(nodes[0].checks + nodes[1].checks)
    return stores, [a + b for a, b in zip(nodes[0].sums(), nodes[1].sums(), strict=True)]


class _Node:
    """`amounts` is how many each event happens to. It does so at the `scene`, after the share `date` of the move."""

    def __init__(self, formulas: Formulas, n: int) -> None:
        self.formulas, self.weight, self.checks = formulas, formulas.weights[n], list[Check]()
        events, part, start = formulas.population.events, row(formulas.rows.part + n), formulas.points()[n]
        self.duration = part * row(at.SHARE) * formulas.lefts[n]
        goal = formulas.points(formulas.rows.end)[n]
        self.end = formulas.between(start, goal, part)
        self._gauss = [formulas.between(start, goal, share * part) for share in (at.NODE, 1 - at.NODE)]
        hazards = [self._hazard(event, n) for event in events]
        leaving = [k for k, event in enumerate(events) if leaves_its_place(event)]
        self._lost = sum((hazards[k] for k in leaving), ZERO)
        survival, exposure, date = _decay(self._lost)
        # One node's events are dated early and the other's late, so that together they cover the move.
        other = formulas.weights[1 - n] / (formulas.weights[0] + formulas.weights[1] + 1e-300)
        self.date = date * (1 + (4 * n - 2) / math.sqrt(3) * other)
        self.scene = formulas.between(start, goal, self.date * part)
        chances = [self._chance(number, event) for number, event in enumerate(events)]
        self.amounts = [self.weight * (h * exposure + chance) for h, chance in zip(hazards, chances, strict=True)]
        self.survivors = self.weight * (survival - sum((chances[k] for k in leaving), ZERO))
        self.made = [self._made(outlet) for outlet in formulas.outlets]

    def sums(self) -> list[Expr]:
        formulas, births = self.formulas, ZERO
        counted = [(self.amounts[one.event], formulas.value(one.weight, self.scene)) for one in formulas.tallies]
        for outlet, made in zip(formulas.outlets, self.made, strict=True):
            if outlet.birth and outlet.number is not None:
                births += ex.where(row(at.DUE), 0, made)
        losses = [formulas.within([s]) * self.weight * ex.minimum(self._lost, 4) for s in formulas.structure.stages]
        return [*(ex.where(amount, amount * weight, 0) for amount, weight in counted), births, *losses]

    def _hazard(self, event: Event, n: int) -> Expr:
        """Integrated over the move."""
        if event.trigger != "rate":
            return ZERO
        self._checked(f"{event.key}.rate", rate_of(event), self._gauss[n], self.duration)
        first, second = (self.formulas.hazard(event, point) for point in self._gauss)
        makes_pieces = event.offspring is not ZERO or (leaves_its_place(event) and not event.dies)
        # A long chain of such events within one step is too rare to matter to the order of the method.
        allowed = ex.lt(row(at.GENERATION), GENERATIONS) if makes_pieces else ONE
        return allowed * self.duration * (first if first is second else (first + second) / 2)

    def _chance(self, number: int, event: Event) -> Expr:
        """The share to which the event happens at once."""
        if event.trigger == "rate":
            return ZERO
        due = equal(row(at.DUE), number + 1)
        # Not frozen: in a pulse, ages are rounded.
        chance = ex.substitute(event.probability, self.scene)
        self.checks.append(Check(f"{event.key}.probability", chance, due * (1 - valid(chance, 1 + 1e-12)), self.scene))
        return ex.where(due * valid(chance), ex.minimum(chance, 1), 0)

    def _made(self, outlet: Outlet) -> Expr:
        if outlet.number is None:
            return ZERO
        event, amount = self.formulas.population.events[outlet.number], self.amounts[outlet.number]
        if not outlet.birth:
            return amount
        clutch = self._checked(f"{event.key}.offspring", event.offspring, self.scene, amount)
        return amount * ex.where(valid(clutch), clutch, 0)

    def _checked(self, key: str, expr: Expr, point: dict[Expr, Expr], relevance: Expr) -> Expr:
        value = self.formulas.value(expr, point)
        # A piece may hang a little over a switch, so the value must be bad as it is written too.
        failed = ex.lt(0, relevance) * (1 - valid(value)) * (1 - valid(ex.substitute(expr, point)))
        self.checks.append(Check(key, value, failed, point))
        return value


def _decay(hazard: Expr) -> tuple[Expr, Expr, Expr]:
    """Over a move with that integrated hazard: the survival, its mean, and the share of it after which events fall."""
    survival, small = ex.apply("exp", -hazard), ex.lt(hazard, 1e-3)
    exposure = ex.where(small, 1 - hazard * (1 / 2 - hazard * (1 / 6 - hazard / 24)), (1 - survival) / hazard)
    return survival, exposure, ex.where(small, 0.5 - hazard / 12, 1 / hazard - survival / (1 - survival))
