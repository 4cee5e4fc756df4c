"""How one population answers small changes in its entries' fluxes and in what it feels, as pieces for `transfer`."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import legendre

from deterministic.steady import tracing as tr
from deterministic.steady.courses import Firing
from deterministic.steady.renewal import Generation
from deterministic.steady.tracing import NODES
from deterministic.steady.transfer import MOMENTS, Pieces, overlaps
from lifehistory import expr as ex

_AT_END = legendre.legval(1.0, tr.TO_LEGENDRE)  # extrapolates a step's nodes to just before its end
_BACKWARD = (-1.0) ** np.arange(NODES)


@dataclass
class Rest:
    """Those who have come to rest in one state. Their number and its moving variables follow an ODE."""

    outputs: slice  # where their arrival is reported
    course: int
    components: np.ndarray  # of y
    number: float = 0.0


class Linearisation:
    """Outputs are the fluxes into entries, the totals, and the arrivals at rest.

    `direct[k]` is their response to the feedback with no delay, as a factor of λ to the power k.
    """

    def __init__(self, generation: Generation, flux: np.ndarray) -> None:
        self.generation, self.flux = generation, flux
        self.courses, self.tracer = generation.courses, generation.renewal.tracer
        self.entries, self.weights = len(flux), len(self.tracer.cycle.weights)
        self.size, self.inputs = 1 + self.tracer.layout.variables, len(self.tracer.feedback)
        self._rows = np.r_[tr.HAZARD, self.tracer.state.stop : self.tracer.layout.levels]
        self.outputs = self.entries + self.weights
        self._resting = self._rests()
        self.rests = list({id(rest): rest for rest in self._resting.values()}.values())
        self.direct = np.zeros((2, self.inputs, self.outputs))
        self.pieces = self._pieces()

    def _rests(self) -> dict[int, Rest]:
        courses, tracer, cycle = self.courses, self.tracer, self.tracer.cycle
        resting: dict[int, Rest] = {}
        alike: dict[tuple[int, bytes], Rest] = {}
        given = [x for one in cycle.families for x in one.values]
        moves = [
            any(cycle.rate(v, stage) is not ex.ZERO for stage in cycle.stages)
            or any(v in event.sets for event in tracer.whens)
            or any(x is not None and ex.depends(x, tracer.feedback) for x in given[k :: len(cycle.variables)])
            for k, v in enumerate(cycle.variables)
        ]
        for course in np.flatnonzero((courses.endings == tr.RESTS) & np.isfinite(courses.rest)).tolist():
            watched = tracer.thresholds.watched[stage := int(courses.last_stage[course])]
            key = (stage, courses.last[course, tracer.state][watched].astype(np.float32).tobytes())
            if key not in alike:
                components = np.flatnonzero(np.r_[True, watched & np.array(moves, dtype=bool)])
                alike[key] = Rest(slice(self.outputs, self.outputs + len(components)), course, components)
                self.outputs += len(components)
            resting[course] = alike[key]
            resting[course].number += self.flux[course] * courses.rest[course]
        return resting

    def at_rest(self, rest: Rest) -> tuple[np.ndarray, np.ndarray]:
        """The rates of change of y, and the outputs, as factors of its components and then of the feedback."""
        column = self.courses.last[rest.course]
        points = self.tracer.points(column, self.courses.last_stage[rest.course])
        gradients = self.tracer.rates.gradients(self.generation.g, points)
        outputs, slopes = self._outputs(points, column[self._rows][None], gradients)
        motion = np.c_[np.zeros(self.size), gradients[0, : self.size]]
        motion[0] *= -1
        motion[:, : self.size] -= column[tr.HAZARD] * np.eye(self.size)
        read = np.c_[outputs[0], slopes[0]]
        kept = np.r_[rest.components, self.size : self.size + self.inputs]
        factors = np.where(kept < self.size, 1.0, rest.number)
        return motion[rest.components][:, kept] * factors, read[:, kept] * factors

    def _outputs(self, points: np.ndarray, rates: np.ndarray, gradients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """[point, output] and [point, output, input], from those of `Tracer.rates`."""
        outputs = np.zeros((len(rates), self.outputs))
        slopes = np.zeros((*outputs.shape, gradients.shape[2]))
        fluxes, totals = self.size + self.weights, slice(self.entries, self.entries + self.weights)
        outputs[:, totals], slopes[:, totals] = rates[:, self.size : fluxes], gradients[:, self.size : fluxes]
        for number, channel in enumerate(self.tracer.cycle.channels):
            if channel.flux is not ex.ZERO:
                self._deliver(number, points, rates[:, fluxes + number], gradients[:, fluxes + number], outputs, slopes)
        return outputs, slopes

    def _deliver(
        self,
        number: int,
        points: np.ndarray,
        sent: np.ndarray,
        change: np.ndarray,
        outputs: np.ndarray,
        slopes: np.ndarray,
    ) -> None:
        generation, some = self.generation, np.flatnonzero((sent != 0) | change.any(axis=1))
        arrival = generation.renewal.entrance.arrival(generation.g, generation.parts, number, points[:, some], True)
        cells, moved = (some[:, None], arrival.index), arrival.weight[..., None] * change[some, None]
        np.add.at(outputs, cells, arrival.weight * sent[some, None])
        np.add.at(slopes, cells, moved if arrival.slopes is None else moved + arrival.slopes * sent[some, None, None])

    def _steps(self) -> tuple[np.ndarray, ...]:
        """Carry, drive, read and local of every step."""
        courses, size = self.courses, self.size
        steps, cloud, h = len(courses.blocks), courses.cloud, courses.notes[:, tr.WIDTH]
        columns = cloud.columns[:, : steps * NODES]
        points = self.tracer.points(columns, cloud.stage[: steps * NODES])
        gradients = self.tracer.rates.gradients(self.generation.g, points)
        outputs, slopes = self._outputs(points, columns[self._rows].T, gradients)
        weights = (self.flux[cloud.course] * cloud.mass)[: steps * NODES]
        self.direct[0] += np.tensordot(weights, slopes[:, :, size - 1 :], 1).T
        motion = np.zeros((steps, NODES, size, size + self.inputs))
        motion[..., 1:] = gradients[:, :size].reshape(steps, NODES, size, size - 1 + self.inputs)
        motion[:, :, 0] *= -1
        # The fundamental matrix of each step, with survival factored out, by the collocation that traced it.
        slope = motion[..., :size] * h[:, None, None, None]
        coupling = np.einsum("ij,sjab->siajb", tr.INTEGRAL[:NODES], slope).reshape(steps, NODES * size, NODES * size)
        inner = np.linalg.solve(np.eye(NODES * size) - coupling, np.tile(np.eye(size), (steps, NODES, 1)))
        inner = inner.reshape(steps, NODES, size, size)
        survival = courses.blocks[:, tr.SURVIVAL]
        kept = survival / np.maximum(survival[:, tr.START, None], 1e-300)
        carry = (np.eye(size) + np.einsum("j,sjab->sab", tr.WEIGHTS, slope @ inner)) * kept[:, tr.END, None, None]
        push = np.linalg.solve(inner, motion[..., size:])
        push = _series(push * (self.flux[courses.owner] * survival[:, tr.START] * h)[:, None, None, None])
        seen = np.concatenate([outputs[..., None], slopes[:, :, : size - 1]], axis=2).reshape(
            steps, NODES, self.outputs, size
        )
        read = _series(np.swapaxes(seen @ inner, 2, 3) * (kept[:, :NODES] * h[:, None])[..., None, None])
        mixed = np.einsum("klj,slaz->sjzka", overlaps(), push, optimize=True).reshape(
            steps, MOMENTS * self.inputs, NODES * size
        )
        local = (mixed @ read.reshape(steps, NODES * size, self.outputs)).reshape(
            steps, MOMENTS, self.inputs, self.outputs
        )
        return carry, carry[:, None] @ push * _BACKWARD[:, None, None], read, local

    def _jump(self, course: int, step: int, firings: list[Firing]) -> tuple[np.ndarray, np.ndarray] | None:
        """Across the start of a step: y after it, and the outputs' two terms, as factors of y and the feedback."""
        courses, tracer, size, g = self.courses, self.tracer, self.size, self.generation.g
        level = int(courses.notes[step - 1, tr.CROSSED]) if step > courses.bounds[course] else -1
        switch = tracer.thresholds.switches[level] if level >= 0 else None
        if not firings and (switch is None or switch.smooth):
            return None
        y, read = np.eye(size, size + self.inputs), np.zeros((2, self.outputs, size + self.inputs))
        late = np.zeros(size + self.inputs)  # how much later the threshold is reached, times the number who reach it
        number = (
            self.flux[course] * (firings[0].column if firings else courses.blocks[step - 1, :, tr.END])[tr.SURVIVAL]
        )

        def pushed(gradient: np.ndarray) -> np.ndarray:
            change = gradient[..., : size - 1] @ y[1:]
            change[..., size:] += number * gradient[..., size - 1 :]
            return change

        def linger(points: np.ndarray, rates: np.ndarray, time: np.ndarray) -> None:
            outputs = self._outputs(points, rates[None], np.zeros((1, len(rates), size - 1 + self.inputs)))[0][0]
            read[0] += np.outer(outputs, time)
            y[:] += np.outer(np.r_[-rates[0], rates[1:size]], time)

        if switch is not None:
            points = tracer.points(courses.blocks[step - 1, :, tr.END], courses.notes[step - 1, tr.STAGE])
            block = courses.blocks[step - 1]
            levels = block[tracer.layout.levels + level]
            sides = np.floor(levels) if switch.periodic else levels > 0
            # A step of next to no width may have nodes on both sides.
            clean = np.all(sides[:NODES] == sides[tr.START])
            rates = block[self._rows, :NODES] @ _AT_END if clean else block[self._rows, tr.START]
            normal = tracer.levels.gradients(g, points)[0, level]
            if speed := normal[: size - 1] @ rates[1:size]:
                late = -pushed(normal) / speed
            linger(points, rates, late)
        for firing in firings:
            points, event = tracer.points(firing.column, firing.stage), tracer.whens[firing.event]
            gradients = tracer.effects[firing.event].gradients(g, points)[0]
            for k, channel in enumerate(tracer.cycle.channels):
                if channel.event is event and channel.stage == firing.stage:
                    born, slopes = np.zeros((1, self.outputs)), np.zeros((1, self.outputs, gradients.shape[1]))
                    self._deliver(k, points, np.array([firing.offspring]), gradients[-1:], born, slopes)
                    read[0] += np.outer(born[0], y[0]) + pushed(slopes[0])
                    read[1] -= np.outer(born[0], late)  # a threshold that recedes is crossed by fewer
            y[1:] = pushed(gradients[:-1])
        if step < courses.bounds[course + 1]:
            column, stage = courses.blocks[step, :, tr.START], courses.notes[step, tr.STAGE]
        elif courses.endings[course] == tr.DIES:
            return 0 * y, read
        else:
            column, stage = courses.last[course], courses.last_stage[course]
        linger(tracer.points(column, stage), column[self._rows], -late)
        return y, read

    def _pieces(self) -> Pieces:
        courses, size = self.courses, self.size
        fired: dict[tuple[int, int], list[Firing]] = {}
        for firing in courses.firings:
            fired.setdefault((firing.course, firing.step), []).append(firing)
        jumps: list[tuple[np.ndarray, np.ndarray]] = []
        order, bounds, steps = [], [0], len(courses.blocks)
        for course in range(self.entries):
            for step in range(courses.bounds[course], (end := courses.bounds[course + 1]) + 1):
                if jump := self._jump(course, step, fired.get((course, step), [])):
                    order.append(steps + len(jumps))
                    jumps.append(jump)
                order += [step] * bool(step < end)
            if rest := self._resting.get(course):
                read = np.zeros((2, self.outputs, size + self.inputs))
                read[0, rest.outputs] = np.eye(size, size + self.inputs)[rest.components]
                order.append(steps + len(jumps))
                jumps.append((np.zeros((size, size + self.inputs)), read))
            bounds.append(len(order))
        carry, drive, read, local = (np.r_[x, np.zeros((len(jumps), *x.shape[1:]))] for x in self._steps())
        for k, (y, seen) in enumerate(jumps, steps):
            carry[k], drive[k, 0], read[k, :2] = y[:, :size], y[:, size:], np.swapaxes(seen[..., :size], 1, 2)
            self.direct += np.swapaxes(seen[..., size:], 1, 2)
        widths = np.r_[courses.notes[:, tr.WIDTH], np.zeros(len(jumps))]
        parts = (np.ascontiguousarray(x[np.array(order, dtype=int)]) for x in (widths, carry, drive, read, local))
        return Pieces(np.array(bounds), self._start(), *parts)

    def _start(self) -> np.ndarray:
        generation = self.generation
        start = np.zeros((self.entries, self.size, 1 + self.inputs))
        start[:, 0, 0] = 1
        for part, values in zip(generation.parts, generation.renewal.entrance.values, strict=True):
            points = np.vstack([np.zeros((self.size, len(part.states))), part.draws])
            moved = values.gradients(generation.g, points)[:, :, self.size - 1 :]
            start[part.span, 1:, 1:] = moved * self.flux[part.span, None, None]
        return start


def _series(values: np.ndarray) -> np.ndarray:
    """Legendre coefficients, from values at the nodes along the second axis."""
    return np.einsum("kj,sj...->sk...", tr.TO_LEGENDRE, values)
