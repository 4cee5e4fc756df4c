"""The steady-state equations of a whole model.

Each population present replaces itself exactly, each total is what the populations give, and the environment rests.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from deterministic.steady import axes
from deterministic.steady import tracing as tr
from deterministic.steady.courses import Undefined
from deterministic.steady.encounters import Encounter
from deterministic.steady.renewal import Flow, Generation, Renewal
from deterministic.steady.sampler import Sampler
from deterministic.steady.skeleton import Skeleton, unlagged
from lifehistory import expr as ex
from lifehistory.expr import ZERO, Expr
from lifehistory.model import Model

Face = frozenset[Expr]  # the populations (by their births) and the environment variables that are zero
RARE = 1e-100  # individuals per volume; not 0, so that ratios of totals have values
_OF_EITHER_SIGN = frozenset({"log", "sin", "cos", "tan", "tanh", "min", "max", "table", "floor", "pow"})


@dataclass
class Reading:
    """What the populations make of one g."""

    g: np.ndarray  # with the totals that no individual feels filled in
    factors: np.ndarray  # by which each population multiplies in a generation, inflow included
    totals: np.ndarray  # laid out as g
    sizes: np.ndarray  # the same, of the weights' absolute values


class System:
    def __init__(self, model: Model, level: int = 0) -> None:
        self.skeleton = skeleton = Skeleton(model, level)
        populations, slots = skeleton.populations, skeleton.slots
        self.totals = [[total for total in skeleton.totals if total.value == one.index] for one in populations]
        self.renewals = [Renewal(skeleton, p, [x.args[0] for x in own]) for p, own in enumerate(self.totals)]
        self.own = [skeleton.at(own) for own in self.totals]
        self.births = skeleton.at(skeleton.births)
        felt = [node for one in self.renewals for node in one.tracer.feedback] + [one.inflow for one in populations]
        felt_directly = ex.leaves(map(unlagged, felt))
        self.felt = [total for total in skeleton.totals if total in felt_directly]
        self._unfelt = skeleton.at(total for total in skeleton.totals if total not in felt_directly)
        self.inflows = Sampler([one.inflow for one in populations], slots)
        self.open = [one.inflow is not ZERO for one in populations]
        equations = [unlagged(equation) for equation in skeleton.equations]
        self.present = [node for node in skeleton.feedback if node.op != "lag"]
        self.equations = Sampler(equations, slots, inputs=self.present)
        parts = [_gains_and_losses(equation) for equation in equations]
        self.terms = Sampler([gain for gain, _ in parts] + [loss for _, loss in parts], slots)
        self.unsplit = np.array([any(map(_unsplit, ex.walk(equation))) for equation in equations], dtype=bool)
        self.meshed = bool(skeleton.encounters) or any(one.gridded for one in self.renewals)
        self.exact = not self.meshed and all(one.exact for one in self.renewals)
        self.readings, self.fault = 0, ""

    @property
    def work(self) -> float:
        """A measure of the effort so far, about 0.1 ms a unit."""
        return self.readings + sum(one.tracer.work * (0.15 + one.tracer.layout.rows / 100) for one in self.renewals)

    def living(self, face: Face) -> list[int]:
        return [p for p, births in enumerate(self.skeleton.births) if births not in face]

    def share(self, g: np.ndarray, p: int) -> float:
        """The inflow as a share of all births."""
        inflow = self.inflows.values(g)[p, 0] if self.open[p] else 0.0
        if not inflow >= 0:
            raise Undefined(f"population.{self.skeleton.populations[p].name}.inflow is {inflow:.6g}")
        return inflow and inflow / g[self.births[p]]

    def renew(self, g: np.ndarray, p: int) -> tuple[Generation, Flow]:
        generation = self.renewals[p].generation(g)
        return generation, generation.flow(self.share(g, p))

    def read(self, g: np.ndarray, face: Face) -> Reading | None:
        """None where life is undefined; `fault` then says why."""
        self.readings += 1
        g = self.skeleton.recall(g.copy())
        reading = Reading(g, np.zeros(len(self.births)), *np.zeros((2, len(g))))
        try:
            for p in self.living(face):
                generation, flow = self.renew(g, p)
                flux, own = g[self.births[p]] * flow.flux, self.own[p]
                reading.factors[p] = flow.factor
                reading.totals[own] = flux @ generation.sums
                reading.sizes[own] = flux @ generation.courses.sizes[:, : len(own)]
        except Undefined as fault:
            self.fault = str(fault)
            return None
        g[self._unfelt] = reading.totals[self._unfelt]
        self.skeleton.recall(g)
        return reading

    def refit(self, g: np.ndarray, face: Face, discount: float = 0.0) -> np.ndarray:
        """Moves every grid to where the individuals now are."""
        if not self.meshed:
            return g
        g, before = g.copy(), self.skeleton.recall(g.copy())
        try:
            for p in self.living(face):
                renewal, share = self.renewals[p], self.share(before, p)
                renewal.fit(before, discount, share)
                for encounter in self.skeleton.encounters.values():
                    if encounter.population == p and encounter.totals[0] in self.skeleton.totals:
                        generation = renewal.generation(before, discount)
                        self.span(encounter, g, *seen(encounter, generation, generation.flow(share)))
        except Undefined as fault:
            self.fault = str(fault)
        return self.skeleton.recall(g)

    def span(self, encounter: Encounter, g: np.ndarray, x: np.ndarray, mass: np.ndarray) -> None:
        """Spreads an encounter's viewpoints over these individuals, in place."""
        if not mass.sum() > 0:
            return
        edges, totals = self.skeleton.at(encounter.edges), self.skeleton.at(encounter.totals)
        axis = axes.Axis.through(axes.marks(x, mass, *axes.extent(x, mass)), len(edges) - 1)
        g[totals] = axes.Axis(g[edges]).interpolate(g[totals], axis.nodes)
        g[edges] = axis.edges

    def adopt(self, other: System, g: np.ndarray) -> np.ndarray:
        """The nearest g to one of the same model at another level."""
        mine, theirs = self.skeleton, other.skeleton
        new = np.array([g[theirs.slots[node]] if node in theirs.slots else 0.0 for node in mine.slots])
        for a, b in zip(mine.encounters.values(), theirs.encounters.values(), strict=True):
            old = axes.Axis(g[theirs.at(b.edges)])
            axis = axes.Axis.through(old.edges, len(a.edges) - 1)
            new[mine.at(a.edges)], new[mine.at(a.totals)] = (
                axis.edges,
                old.interpolate(g[theirs.at(b.totals)], axis.nodes),
            )
        for renewal, coarse in zip(self.renewals, other.renewals, strict=True):
            renewal.place(new, coarse.marks, coarse.lifetime)
        return mine.recall(new)

    @cached_property
    def finer(self) -> System:
        return System(self.skeleton.model, self.skeleton.level + 1)

    def name(self, member: Expr) -> str:
        return self.skeleton.populations[member.value[1]].name if member.kind == "births" else member.name


def seen(encounter: Encounter, generation: Generation, flow: Flow) -> tuple[np.ndarray, np.ndarray]:
    """The encounter's coordinate among the living, and their weights."""
    tracer, courses, cloud = generation.renewal.tracer, generation.courses, generation.courses.cloud
    # The steps' ends are no Gauss nodes, but the range must reach them.
    ends = [courses.blocks[:, :, column].T for column in (tr.START, tr.END)]
    points = tracer.points(
        np.hstack([cloud.columns, *ends]), np.r_[cloud.stage, np.tile(courses.notes[:, tr.STAGE], 2)]
    )
    slight = 1e-3 * courses.notes[:, tr.WIDTH] * flow.flux[courses.owner]
    mass = np.r_[cloud.mass * flow.flux[cloud.course], *(slight * end[tr.SURVIVAL] for end in ends)]
    x, weight = tracer.sampler([encounter.coordinate, encounter.weight]).values(generation.g, points)
    return x, np.abs(np.nan_to_num(mass * weight))


def _unsplit(node: Expr) -> bool:
    if node.op == "pow":
        return any(part.op in ("sub", "neg") for part in ex.walk(node.args[0]))
    return node.op in _OF_EITHER_SIGN


def _gains_and_losses(expr: Expr) -> tuple[Expr, Expr]:
    """The expression as a difference of two that are not negative. Their ratio is nearly a power law."""
    parts: dict[Expr, tuple[Expr, Expr]] = {}
    for node in ex.walk(expr):
        if node.op not in ("add", "sub", "neg", "mul", "div", "where"):
            parts[node] = ex.maximum(node, 0), ex.maximum(-node, 0)
            continue
        (a, b), (c, d) = parts[node.args[node.op == "where"]], parts[node.args[-1]]
        if node.op == "div":
            c, d = ex.maximum(1 / node.args[1], 0), ex.maximum(-1 / node.args[1], 0)
        if node.op == "where":
            parts[node] = ex.where(node.args[0], a, c), ex.where(node.args[0], b, d)
        else:
            plain = {"add": (a + c, b + d), "sub": (a + d, b + c), "neg": (b, a)}
            parts[node] = plain.get(node.op, (a * c + b * d, a * d + b * c))
    return parts[expr]
