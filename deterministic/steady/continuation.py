"""Branches of steady states along one parameter, from searches at several values and from their own branch points."""

from __future__ import annotations

import contextlib
from dataclasses import dataclass, field, replace

import numpy as np

from deterministic.steady import faces
from deterministic.steady.bifurcations import Event, Node, between
from deterministic.steady.census import census
from deterministic.steady.chart import SPAN, Chart, Range
from deterministic.steady.courses import Undefined
from deterministic.steady.diagram import Branch, Diagram, Maximum, Point, Sample, climb
from deterministic.steady.equilibria import Steady, search
from deterministic.steady.path import Lost, Station, walk
from deterministic.steady.search import State, converge, planted
from deterministic.steady.system import Face, System

_PROBES = (0.503, 0.0, 1.0, 0.251, 0.757)  # shares of the range, off the round values at which branches often meet
_LONGEST, _WIDEST = 0.7, 0.3  # of a step, and of its part along the parameter
_MOST_STATIONS = 600
_ACCURACY = 1e-4


@dataclass
class _Leg:
    """From a station to the next."""

    station: Station
    node: Node
    end: Node

    @property
    def length(self) -> float:
        return self.station.distance(self.end.state.g)


@dataclass
class _Curve:
    face: Face
    legs: list[_Leg] = field(default_factory=list)
    samples: list[Sample] = field(default_factory=list)


class Scan:
    def __init__(self, system: System, over: Range, known: list[State]) -> None:
        """`known` are steady states that have been found already."""
        self._system, self._over, self._slot = system, over, system.skeleton.slots[over.symbol]
        self._curves: list[_Curve] = []
        self._events: list[Event] = []
        self._warnings: list[str] = []
        self._seeds = [state for state in known if over.low <= state.g[self._slot] <= over.high]
        for share in _PROBES[: 3 if system.meshed else None]:
            g = system.skeleton.initial({over.symbol: over.value(share * SPAN)})
            self._seeds += search(system, g, 0.1 if system.meshed else 0.4).states
        while self._seeds:
            state = self._seeds.pop(int(np.argmax([len(state.face) for state in self._seeds])))
            if self._lasting(state) and not self._covered(state):
                with contextlib.suppress(Lost):
                    self._trace(state)

    def _lasting(self, state: State) -> bool:
        """Whether the state is part of a curve, and not a freak of one value of the parameter."""
        if not state.isolated:
            self._warnings.append("Steady states that are not isolated were left out of the scan.")
        beside = state.g.copy()
        place = self._over.place(beside[self._slot])
        beside[self._slot] = self._over.value(place + (1e-3 if place < SPAN / 2 else -1e-3))
        return state.isolated and faces.holds(self._system, beside, state.face) and replace(state, g=beside).sealed

    def _covered(self, state: State) -> bool:
        legs = (leg for curve in self._curves if curve.face == state.face for leg in curve.legs)
        return any(self._passes(leg, state.g) for leg in legs)

    def _passes(self, leg: _Leg, g: np.ndarray) -> bool:
        station, chart = leg.station, leg.station.chart
        shown = chart.comparable
        offset, across = np.where(shown, chart.offset(g, station.g), 0), station.tangent * shown
        along, length = offset @ across / (across @ across), leg.length
        if not (-0.02 < along / length < 1.1 and np.linalg.norm(offset - along * across) < 0.4 * length + 0.02):
            return False
        if self._system.meshed or chart.distance(g, leg.end.state.g) < 1e-6:
            return True
        try:
            return chart.distance(station.ahead(along, across), g) < 1e-4
        except Lost:
            return True

    def _trace(self, state: State) -> None:
        chart, curve = state.chart(self._over), _Curve(state.face)
        g = converge(state.chart(), state.g, passes=1) if self._system.meshed else state.g
        if g is None:
            return
        first = Station.at(chart, g, np.eye(chart.size)[-1])
        node = Node(replace(state, g=first.g), self._slot)
        onward, closed = self._follow(first, node, curve)
        back = [] if closed else self._follow(replace(first, tangent=-first.tangent), node, curve)[0]
        curve.samples = [*back[::-1], node.sample, *onward]
        if curve.legs:
            self._curves.append(curve)

    def _follow(self, station: Station, node: Node, curve: _Curve) -> tuple[list[Sample], bool]:
        """One way from a node: the samples after it, and whether the curve came back to it."""
        samples: list[Sample] = []
        origin, creeping, earlier = node.state.g, 0.0, len(curve.legs)
        if self._room(station) < 1e-9:
            return samples, False
        try:
            for count, onward in enumerate(walk(station, lambda here: self._longest(here, curve.legs[earlier:][-1:]))):
                leg = _Leg(station, node, node.moved(onward.g))
                if not leg.end.state.sealed:
                    break
                curve.legs.append(leg)
                samples += [*self._bifurcations(leg, onward), leg.end.sample]
                if not leg.end.spectrum.sure:
                    self._warnings.append(
                        "At some points not every root could be examined. Check stability with a run."
                    )
                if count > 5 and self._passes(leg, origin):
                    return samples, True
                # The parameter stands still as a density runs to zero, at a branch point, or to infinity.
                moved = abs(leg.end.at - node.at) / leg.length
                still = (
                    moved < 1e-4 * min(abs(node.at), self._over.high - self._over.low) or abs(onward.tangent[-1]) < 1e-7
                )
                creeping = creeping + leg.length if still else 0
                if self._room(onward) * abs(onward.tangent[-1]) < 1e-6 or creeping > 1:
                    break
                if count == _MOST_STATIONS:
                    raise Lost
                station, node = onward, leg.end
        except (Lost, Undefined):
            if min(place := self._over.place(node.at), SPAN - place) > 1e-3:
                self._warnings.append(
                    f"A branch could not be followed beyond {self._over.symbol.name} = {node.at:.6g}. It may end there,"
                    " as where a rate jumps or a stage is no longer reached."
                )
        return samples, False

    def _room(self, station: Station) -> float:
        """How far it is along the tangent to the end of the range."""
        place, pace = self._over.place(station.g[self._slot]), station.tangent[-1]
        return (SPAN - place if pace > 0 else place) / max(abs(pace), 1e-12)

    def _longest(self, station: Station, last: list[_Leg]) -> tuple[float, np.ndarray | None]:
        coarse, bound = 2 if self._system.meshed else 1, min(map(_cautious, last), default=_LONGEST)
        step, room = coarse * min(bound, _WIDEST / max(abs(station.tangent[-1]), 1e-12)), self._room(station)
        return (room, np.eye(station.chart.size)[-1]) if room < 1.3 * step else (step, None)

    def _bifurcations(self, leg: _Leg, onward: Station) -> list[Sample]:
        events: list[Event] = []
        try:
            for event in between(leg.station, leg.node, leg.end, onward):
                events.append(event)
        except Lost:
            self._warnings.append(
                f"Something changes between {self._over.symbol.name} = {leg.node.at:.6g} and {leg.end.at:.6g} that"
                " could not be located. Scan that range alone."
            )
        events.sort(key=lambda event: leg.station.distance(event.node.state.g))
        for event in events:
            self._events.append(event)
            if event.kind == "branch":
                with contextlib.suppress(Undefined):
                    self._switch(event)
        # A bifurcation is drawn as the end of a stable stretch, if one ends there.
        stable = leg.node.sample.stable or leg.end.sample.stable
        return [event.node.sample._replace(stable=stable and len(events) == 1) for event in events]

    def _switch(self, event: Event) -> None:
        state, system, over = event.node.state, self._system, self._over
        if event.invader is None:
            for place in np.clip(over.place(event.node.at) + np.array([-0.1, 0.1]), 0, SPAN):
                self._seeds += search(system, system.skeleton.initial({over.symbol: over.value(place)}), 0.4).states
            return
        smaller = [face for face in faces.faces(system, state.g) if face <= state.face - {event.invader}]
        if smaller:
            g = planted(state, smaller[0], event.invader, faces.typical(system, system.skeleton.initial()))
            found = converge(Chart(system, smaller[0], state.signed, pinned=event.invader, parameter=over), g)
            if found is not None and over.low <= found[self._slot] <= over.high:
                self._seeds.append(State(system, smaller[0], found, state.signed))

    def diagram(self, maximize: str | None = None) -> Diagram:
        system, place = self._system, self._over.place
        events: list[Event] = []
        for event in sorted(self._events, key=lambda event: event.node.at):
            chart, g = event.node.state.chart(self._over), event.node.state.g
            chart.centre(g)
            twins = (one for one in events if one.kind == event.kind and one.node.state.face == event.node.state.face)
            if not any(
                chart.distance(one.node.state.g, g) < 1e-4 and np.isclose(one.frequency, event.frequency, 1e-3, 0)
                for one in twins
            ):
                events.append(event)
        diagram = Diagram(warnings=list(dict.fromkeys(self._warnings)))
        for event in events:
            invader = system.name(event.invader) if event.invader else None
            diagram.points.append(Point(event.kind, event.node.at, event.node.values, event.frequency, invader))
        for curve in sorted(self._curves, key=lambda curve: len(curve.face)):
            samples = list(curve.samples)
            for end, index in ((samples[-1], len(samples)), (samples[0], 0)):
                met = [one for one in events if one.kind == "branch" and _ends_on(one, curve, end)]
                met.sort(key=lambda one: abs(one.node.at - end.at))
                if met and abs(place(met[0].node.at) - place(end.at)) < 5e-3 and 0 < place(end.at) < SPAN:
                    samples.insert(index, met[0].node.sample._replace(stable=end.stable))
            absent = tuple(system.name(one) for one in system.skeleton.births if one in curve.face)
            diagram.branches.append(Branch.of(samples, absent))
        diagram.maximum = None if maximize is None else self._maximum(maximize)
        return diagram

    def _maximum(self, name: str) -> Maximum | None:
        legs = [leg for curve in self._curves for leg in curve.legs]
        nodes = [node for leg in legs for node in (leg.node, leg.end) if np.isfinite(node.values[name])]
        if not nodes:
            return None
        best = top = max(nodes, key=lambda node: node.values[name])
        for leg in (leg for leg in legs if top is leg.node or top is leg.end):

            def along(distance: float, leg: _Leg = leg) -> Node:
                return leg.node.moved(leg.station.ahead(distance))

            with contextlib.suppress(Lost):
                where, height = climb(
                    lambda s: along(s).values[name], 0, leg.length, 1e-3 if self._system.meshed else 1e-6
                )
                best = along(where) if height > best.values[name] + 1e-11 * abs(height) else best
        inside = 1e-6 < self._over.place(best.at) < SPAN - 1e-6
        return Maximum(best.at, best.values[name], inside, best.spectrum.stable, best.values)


def _ends_on(event: Event, curve: _Curve, end: Sample) -> bool:
    if event.invader is not None:
        return event.node.state.face > curve.face
    return event.node.state.face == curve.face and event.node.at != end.at


def _cautious(leg: _Leg) -> float:
    """A step short enough that a pair of roots now heading for the axis will not cross it and come back unseen."""
    before, now = (
        np.min(np.abs(roots.real[roots.imag > 0]), initial=np.inf)
        for roots in (leg.node.spectrum.roots, leg.end.spectrum.roots)
    )
    if not np.inf > before > now:
        return _LONGEST
    return float(np.clip(1.5 * leg.length * now / (before - now), 0.15, _LONGEST))


def scanned(system: System, over: Range, known: list[Steady], maximize: str | None) -> Diagram:
    """On the first grid that is fine enough for the states that are known, or the last that is quick enough."""
    errors = [max((one.errors[k] for one in known if len(one.errors) > k), default=np.nan) for k in range(2)]
    level = int(errors[0] > _ACCURACY and not system.skeleton.encounters)
    diagram = Scan(
        system.finer if level else system, over, [one.rungs[level] for one in known if len(one.rungs) > level]
    ).diagram(maximize)
    if not census(system).exact and not errors[level] <= _ACCURACY:
        size = f"about {errors[level]:.1g}" if np.isfinite(errors[level]) else "an unknown amount"
        diagram.warnings.append(
            f"The scan uses a coarse grid, on which values are off by {size}. Check a point of interest with --set."
        )
    return diagram
