"""Where a course must end a step, and how to tell that it has come to rest."""

from __future__ import annotations

from dataclasses import replace
from functools import reduce

import numpy as np

from deterministic.steady.lifecycle import Lifecycle, staged
from lifehistory import expr as ex
from lifehistory.calculus import derivative
from lifehistory.expr import ONE, ZERO, Expr
from lifehistory.switches import Switch, switches

_ECHOES = 2


class Thresholds:
    """`within[stage]` are the switches of a stage, and `watched[stage]` marks the variables that act smoothly there."""

    def __init__(self, cycle: Lifecycle) -> None:
        self._cycle = cycle
        rates = {stage: self._rates(stage) for stage in cycle.stages}
        conditions = {s: [staged(e.when, s) for e in cycle.events(s, "when") if cycle.matters(e, s)] for s in rates}
        self.within = {stage: switches(rates[stage] + conditions[stage]) for stage in rates}
        self.echoes: set[Switch] = set()
        for _ in range(_ECHOES):
            self._echo()
        self.switches = list(dict.fromkeys(one for stage in rates for one in self.within[stage]))
        self.watched = {
            stage: np.array([self._acts(v, rates[stage], stage) for v in cycle.variables], dtype=bool)
            for stage in rates
        }

    def level(self, switch: Switch, stage: int) -> Expr:
        return switch.level if switch in self.within[stage] else ONE

    def approaching(self, stage: int) -> Expr:
        """1 while a variable that acts through thresholds alone, such as age, has yet to pass one."""
        cycle = self._cycle
        clocks = [v for v, watched in zip(cycle.variables, self.watched[stage], strict=True) if not watched]
        ahead = [ZERO]
        for one in self.within[stage]:
            speed = sum((derivative(one.level, v) * cycle.rate(v, stage) for v in clocks), ZERO)
            ahead.append(ex.where(one.side, ex.lt(speed, 0), ex.lt(0, speed)))
        return reduce(ex.maximum, ahead)

    def _rates(self, stage: int) -> list[Expr]:
        cycle = self._cycle
        flows = [one for one in cycle.channels if one.stage == stage and one.flux is not ZERO]
        return [
            cycle.hazard(stage),
            *(cycle.rate(v, stage) for v in cycle.variables),
            *(staged(weight, stage) for weight in cycle.weights),
            *(x for one in flows for x in (one.flux, *one.values) if not ex.draws(x)),
        ]

    def _echo(self) -> None:
        """A newborn's prospects bend where it starts on a threshold, and so do its parent's."""
        cycle, before = self._cycle, {stage: list(found) for stage, found in self.within.items()}
        for channel in cycle.channels:
            if channel.event is None or channel.flux is ZERO:
                continue
            values = dict(zip(cycle.variables, channel.values, strict=True))
            for one in before[cycle.families[channel.family].stage]:
                echo = replace(one, level=ex.substitute(one.level, values))
                new = echo not in self.within[channel.stage] and not (one.smooth or one.periodic)
                if new and ex.individual(echo.level) and not ex.draws(echo.level) and len(self.echoes) < 12:
                    self.within[channel.stage].append(echo)
                    self.echoes.add(echo)

    def _acts(self, variable: Expr, rates: list[Expr], stage: int) -> bool:
        cycle = self._cycle
        drawn = [x for one in cycle.channels if one.stage == stage for x in one.values if ex.draws(x)]
        if any(variable in ex.leaves(x) and derivative(x, variable) is not ZERO for x in rates + drawn):
            return True
        # Only a level that moves at a steady pace is sure never to come back.
        moving = [one for one in self.within[stage] if variable in ex.leaves(one.level)]
        return any(one.periodic or ex.individual(derivative(one.level, variable)) for one in moving)
