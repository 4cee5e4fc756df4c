"""Every steady state that can be found without a guess.

Faces are taken from the emptiest up. From each state found, whoever is absent is forced in, in ever greater numbers,
while the rest adjusts; wherever the newcomer just replaces itself there is another state. Newton's method from
scattered points then looks for any that this misses.
"""

from __future__ import annotations

import contextlib
from dataclasses import dataclass

import numpy as np

from deterministic.steady import faces, newton
from deterministic.steady.chart import Chart, Range
from deterministic.steady.courses import Undefined
from deterministic.steady.path import Lost, Station, walk
from deterministic.steady.rarity import Rare
from deterministic.steady.system import Face, System
from lifehistory.expr import Expr

_WORK = 2500  # for the scattered starts on one face
_STARTS = 40
_FELT = 1e-3  # the disturbance at which a newcomer stops being rare


@dataclass(eq=False)
class State:
    system: System
    face: Face
    g: np.ndarray
    signed: set[Expr]
    isolated: bool = True

    def chart(self, parameter: Range | None = None) -> Chart:
        return Chart(self.system, self.face, self.signed, parameter=parameter)

    @property
    def sealed(self) -> bool:
        """Whether those that are absent get no inflow."""
        inflows = self.system.inflows.values(self.g)[:, 0]
        return not any(inflows[one.value[1]] for one in self.face if one.kind == "births")


def converge(chart: Chart, g: np.ndarray, known: list[np.ndarray] | None = None, passes: int = 2) -> np.ndarray | None:
    """Newton's method, with the grids moved to suit the solution. It gives up near one that is `known`."""

    def hopeless(x: np.ndarray) -> bool:
        away = np.max(np.abs(chart.offset(x, g)), where=~chart.linear[chart.slots], initial=0) > 90
        return bool(away) or any(chart.distance(x, other) < 1e-3 for other in known or ())

    for _ in range(passes if chart.system.meshed else 1):
        outcome = newton.solve(chart, chart.system.refit(g, chart.face), give_up=hopeless)
        if not outcome.converged:
            return None
        g = outcome.x
    return g


def planted(state: State, face: Face, newcomer: Expr, sizes: np.ndarray) -> np.ndarray:
    """The state with just enough of the newcomer to be felt, and traces of whatever comes with it."""
    system, slots = state.system, state.system.skeleton.slots
    chart, base, totals = Chart(system, face, state.signed, newcomer), state.g.copy(), np.zeros(len(state.g))
    followers = [one for one in state.face - face if one is not newcomer]
    if newcomer.kind == "births":
        rare = Rare(system, p := newcomer.value[1], base)
        rare.fit()
        lives = rare.lives()
        base, totals[system.own[p]] = lives.g, np.clip(lives.flow.flux @ lives.generation.sums, -1e30, 1e30)
        base[system.own[p]] = 0
    for one in followers:
        base[slots[one]] = 1e-8 * sizes[slots[one]]

    def plant(amount: float) -> np.ndarray:
        g = base + amount * totals
        g[slots[newcomer]] = amount
        return chart.centre(g)

    def effects(amount: float) -> np.ndarray:
        misfits = chart.misfits(g := plant(amount))
        if newcomer.kind == "births" and np.isfinite(misfits[own := chart.members.index(newcomer)]):
            misfits[own] = np.log(system.renewals[p].generation(g).flow().factor)
        return np.tanh(misfits / 2)[[one not in followers for one in chart.members]]

    low, high, unfelt = -40.0, 40.0, effects(1e-60)
    while high - low > 0.4:
        middle = (low + high) / 2
        low, high = (middle, high) if np.allclose(effects(10**middle), unfelt, 0, _FELT, True) else (low, middle)
    usual = 1e-6 * sizes[slots[newcomer]]
    return plant(usual if high == 40 else min(10**low, usual) if followers else 10**low)


class Search:
    """`found` has the states on each face, and `notes` say why a population has none."""

    def __init__(self, system: System, g: np.ndarray, effort: float = 1.0, any_sign: bool = False) -> None:
        self.system, self._start, self._effort = system, g, effort
        self.signed = {one.symbol for one in system.skeleton.environment} if any_sign else faces.signed(system, g)
        self.sizes = faces.typical(system, g)
        self.found: dict[Face, list[State]] = {}
        self.trends: dict[Expr, list[float]] = {}  # each newcomer's log factor, at the densities tried
        for face in faces.faces(system, g):
            self.found[face] = []
            self._explore(face)
        self.states = [
            state for states in self.found.values() for state in states if state.sealed and not self._in_family(state)
        ]
        self.complete = any(state.face.isdisjoint(system.skeleton.births) for state in self.states)

    def _in_family(self, state: State) -> bool:
        """Whether it is merely the end, with a variable at zero, of a line of steady states."""
        for face, others in self.found.items():
            zero = state.face - face
            if face < state.face and all(one.kind != "births" for one in zero) and not all(x.isolated for x in others):
                g, at, chart = state.g.copy(), self.system.skeleton.at(zero), others[0].chart()
                g[at] = 1e-3 * self.sizes[at]
                if np.linalg.norm(chart.residual(chart.centre(g))) < 1e-10:
                    return True
        return False

    def _explore(self, face: Face) -> None:
        system, skeleton = self.system, self.system.skeleton
        start = self._start.copy()
        start[skeleton.at(face)] = 0
        chart = Chart(system, face, self.signed)
        for one, slot in zip(chart.unknowns, chart.slots, strict=True):
            if one.op != "total" and one not in self.signed and start[slot] == 0:
                start[slot] = self.sizes[slot]
        self._try(chart, start)
        larger = [other for other in self.found if other > face and self.found[other]]
        for other in (one for one in larger if not any(face < between < one for between in larger)):
            newcomer = min(other - face, key=lambda one: (one.kind != "births", skeleton.slots[one]))
            for state in self.found[other]:
                with contextlib.suppress(Undefined):
                    self._force(face, newcomer, planted(state, face, newcomer, self.sizes), 1)
        if not self.found[face]:
            for newcomer in (one for one in chart.unknowns if one.kind == "births" and one not in self.trends):
                self._force(face, newcomer, start, 1)
                self._force(face, newcomer, start, -1)
        self._scatter(chart, start)

    def _force(self, face: Face, newcomer: Expr, g: np.ndarray, direction: int) -> None:
        system = self.system
        start = converge(Chart(system, face, self.signed, newcomer, newcomer), g)
        if start is None:
            return
        chart, whole = Chart(system, face, self.signed, newcomer), Chart(system, face, self.signed)
        row, trend = chart.members.index(newcomer), self.trends.setdefault(newcomer, [])
        stations: list[tuple[Station, float]] = []

        def longest(here: Station) -> tuple[float, None]:
            (before, earlier), (_, now) = stations[-2:][0], stations[-1]
            slope = abs(now - earlier) / (abs(before.distance(here.g)) + 1e-12)
            return float(np.clip(np.nan_to_num((0.3 + 0.5 * abs(now)) / (slope + 1e-9), nan=1.0), 0.1, 2.0)), None

        with contextlib.suppress(Lost):
            first = Station.at(chart, start, direction * np.eye(chart.size)[row])
            stations.append((first, first.chart.misfits(first.g)[row]))
            for here in walk(first, longest):
                (before, earlier), now = stations[-1], here.chart.misfits(here.g)[row]
                stations.append((here, now))
                if earlier * now <= 0:
                    with contextlib.suppress(Lost):
                        test = lambda x, near=before.chart: np.tanh(near.misfits(x)[row])  # noqa: E731
                        self._try(whole, before.locate(before.distance(here.g), test, 1e-3))
                elif len(stations) > 2 and abs(now) > abs(earlier) < min(abs(stations[-3][1]), 0.3) - 1e-6:
                    self._try(whole, stations[-3][0].g)  # two states may lie either side of a near miss
                    self._try(whole, here.g)
                amount, ends = (
                    abs(here.g[chart.slots[row]]),
                    (abs(start[chart.slots[row]]), self.sizes[chart.slots[row]]),
                )
                far = not 1e-13 * min(ends) < amount < 1e13 * max(ends)
                if far or len(stations) > 100 or now < min(earlier, -2 if system.meshed else -6):
                    break
        trend += [value for _, value in stations]
        if newcomer.kind == "births" and (inflow := system.inflows.values(start)[newcomer.value[1], 0]) > 0:
            start[chart.slots[row]] = inflow
            self._try(whole, start)

    def _scatter(self, chart: Chart, start: np.ndarray) -> None:
        rng, limit = np.random.default_rng(0), self.system.work + _WORK * self._effort
        free = np.array([one.op != "total" for one in chart.unknowns], dtype=bool)
        slots, either = chart.slots[free], np.array([one in self.signed for one in chart.unknowns], dtype=bool)[free]
        for number in range(int(_STARTS * self._effort) if len(slots) else 0):
            if self.system.work > limit:
                break
            centres = [start, *(state.g for state in self.found[chart.face])]
            g, width = centres[number % len(centres)].copy(), (1, 2, 4)[number // 2 % 3]
            sizes = np.where(g[slots] == 0, self.sizes[slots], g[slots])
            g[slots] = (
                sizes
                * 10 ** rng.uniform(-width, width, len(slots))
                * np.where(either, rng.choice([-1, 1], len(slots)), 1)
            )
            # Totals mostly follow from the rest, but one that sustains itself, like an infection, must be sown.
            crowd = np.max(np.abs(g[np.r_[self.system.births, chart.slots[~free]]]), initial=0.0)
            g[chart.slots[~free]] = (number % 3 == 0) * crowd * 10 ** rng.uniform(-3, 0) * chart.comparable[~free]
            self._try(chart, g)

    def _try(self, chart: Chart, g: np.ndarray) -> None:
        found = self.found[chart.face]
        if any(not state.isolated for state in found):
            return
        solution = converge(chart, g, [state.g for state in found])
        alike = 2e-2 if self.system.meshed else 1e-5
        if solution is None or any(chart.distance(solution, state.g) < alike for state in found):
            return
        # A variable of either sign may find its way to zero, which is another face's.
        zero = {
            one
            for one in self.signed - chart.face
            if abs(solution[s := self.system.skeleton.slots[one]]) < 1e-9 * self.sizes[s]
        }
        for state in self.found.get(chart.face | zero, []) if zero else []:
            if chart.distance(solution, state.g) < alike:
                return
        sides = _free_sides(chart, solution)
        if sides != 1:
            found.append(State(self.system, chart.face, solution, self.signed, isolated=not sides))


def _free_sides(chart: Chart, g: np.ndarray) -> int:
    """2 on a line of solutions, and 1 where the equations only tend to balance, toward zero or infinity."""
    g = chart.centre(g)
    if not chart.size:
        return 0
    matrix = newton.jacobian(chart, g, chart.residual(g))
    _, values, directions = np.linalg.svd(matrix / np.maximum(np.abs(matrix).max(axis=1, keepdims=True), 1.0))
    if values[-1] > 1e-5:
        return 0

    def sides(length: float) -> int:
        outcomes = (newton.solve(chart, chart.move(g, sign * length * directions[-1])) for sign in (1, -1))
        return sum(one.misfit < 1e-10 and chart.distance(one.x, g) > length / 60 for one in outcomes)

    # Crowding may be too slight to show for many powers of ten, and still rule out all but zero.
    crowding = any(one.kind == "births" and abs(x) > 0.3 for one, x in zip(chart.unknowns, directions[-1], strict=True))
    if crowding and sides(20.0) == 1:
        return 1
    return sides(3.0) or 2 * (sides(0.05) == 2)
