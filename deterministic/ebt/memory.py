"""The arrays of one run, and the structures through which the compiled loops see them."""

from __future__ import annotations

import ctypes
from typing import Any

import numpy as np

from deterministic.ebt import layout as at
from deterministic.ebt.founding import draw_cells
from deterministic.ebt.kernels import Kernels, PopulationKernels
from deterministic.ebt.layout import Spout, Track, Trigger, Yard
from lifehistory.feedback import Plan

FIRST_ROOM = 136
# Work is counted in about nanoseconds. This is that of a refresh, apart from its sums over cohorts.
REFRESH_WORK = 150


def _point(structure: ctypes.Structure, **arrays: np.ndarray) -> list[np.ndarray]:
    """Sets pointer fields. The caller keeps the arrays alive."""
    for name, array in arrays.items():
        setattr(structure, name, array.ctypes.data)
    return list(arrays.values())


class Siding:
    """One population's memory."""

    def __init__(self, track: Track, one: PopulationKernels, g: np.ndarray, resolution: float) -> None:
        equations = one.equations
        self.track, self.block = track, np.zeros((one.rows, 0))
        self.exits = np.zeros(len(one.population.stages))
        self.cells = [draw_cells(outlet.draws, resolution) for outlet in equations.outlets]
        self._kept = _point(
            track,
            probes=np.zeros((one.rows, at.PROBES)),
            g=g,
            own=g[2 * equations.problem.size :],
            out=np.zeros(one.sums),
            book=np.zeros(one.sums),
            exits=self.exits,
        )
        spouts = [
            Spout(
                transform.address,
                cells.ctypes.data,
                *cells.shape,
                equations.first_flow_row + index,
                equations.first_flow_sum + index if equations.outlets[index].pooled else -1,
            )
            for index, (transform, cells) in enumerate(zip(one.transforms, self.cells, strict=True))
        ]
        triggers = [Trigger(one.effects[event.key].address, one.newborn_outlet(event)) for event in equations.whens]
        track.outlets, track.triggers = (Spout * len(spouts))(*spouts), (Trigger * len(triggers))(*triggers)
        track.sweep, track.sweep_pieces, track.probe = one.sweep.address, one.sweep_pieces.address, one.probe.address
        track.rows, track.variables, track.sums = one.rows, len(one.variables), one.sums
        track.hazard_outlets, track.weight, track.heeded = equations.hazard_outlets, one.weight, -1
        track.in_turn = equations.problem.in_turn
        self.enlarge(FIRST_ROOM)

    def enlarge(self, room: int) -> None:
        larger = np.zeros((len(self.block), room))
        larger[:, : self.block.shape[1]] = self.block
        self.block, self.track.block, self.track.room = larger, larger.ctypes.data, room


class Memory:
    def __init__(self, kernels: Kernels, plan: Plan, resolution: float) -> None:
        problem, count = kernels.problem, len(kernels.populations)
        self.g = g = problem.scalars(extra=kernels.scalars - problem.size)
        self.start, self.middle, self.values = g.copy(), g.copy(), np.zeros(len(problem.columns))
        self.tallies = np.array([tally.slot for tally in problem.tallies], dtype=np.int64)
        tracks: Any = (Track * count)()
        self.sidings = [Siding(tracks[p], one, g, resolution) for p, one in enumerate(kernels.populations)]
        self.yard = Yard(
            tracks=tracks,
            populations=count,
            size=problem.size,
            tally_count=len(self.tallies),
            regime=kernels.regime.address if kernels.regime else 0,
            latch=kernels.latch.address,
            latches=kernels.latches,
            nudge=problem.nudge,
            in_turn=problem.in_turn,
            patience=2 * problem.nudge if problem.instants else 0.0,
            plan_length=len(plan.steps),
            odes=len(plan.ode),
            system_length=len(plan.system),
            rates_kernel=plan.rates,
            mean_rates_kernel=kernels.rates.address,
            outputs_kernel=plan.outputs,
            solver=plan.solver,
            gauge=plan.gauge,
            trusted_step=np.inf,
            step_work=REFRESH_WORK,
        )
        self._kept = _point(
            self.yard,
            g=g,
            own=g[2 * problem.size :],
            start=self.start,
            middle=self.middle,
            spare=g.copy(),
            fresh=np.zeros(kernels.latches),
            values=self.values,
            tallies=self.tallies,
            plan_steps=plan.steps,
            plan_blocks=plan.blocks,
            ode=plan.ode,
            system=plan.system,
            **{name: np.zeros(len(plan.ode)) for name in ("first_rates", "rates", "base", "whole")},
        )
