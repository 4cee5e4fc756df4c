"""The rows that hold one population."""

from __future__ import annotations

from ibm.individuals import records as r
from ibm.individuals.rates import NOW, Rates, row
from lifehistory import expr as ex
from lifehistory.expr import STAGE, Expr
from lifehistory.life import Event

IDENTITY, BORN = row("identity"), row("born")
WORK = [NOW, *(row("work", k) for k in range(1, r.WORK_ROWS))]


class Layout:
    """A herd's `rows`: what a newborn takes from its parent, then keys, clocks and noise. A work table has more."""

    def __init__(self, rates: Rates, identified: bool) -> None:
        self.variables = [*rates.ages, *[STAGE] * rates.staged, *(state.symbol for state in rates.states)]
        # Whether each threshold is still true from before. One that takes the individual out of its reach needs none.
        self.latches = {k: row("latch", k) for k in rates.whens if not _final(rates.events[k])}
        self.dated = sum(event.trigger == "pulse" for event in rates.events) > 1
        inherited = [
            *self.variables,
            *self.latches.values(),
            *(one for reading in rates.readings.values() for one in reading),
            *[BORN] * self.dated,
            *[IDENTITY] * identified,
        ]
        keys = [row("key", k) for k in range(1 + bool(rates.noises))]
        self.clocks = [row("clock", k) for k in range(max(1, len(rates.hazards)))]
        self.bridges = {pair: row("bridge", k) for k, pair in enumerate(_noisy_thresholds(rates))}
        own = [*inherited, *keys, *self.clocks, *rates.kicks.values(), *self.bridges.values()]
        draws = ex.draws([*rates.births.values(), *(value for event in rates.events for value in event.newborn)])
        uniforms, normals = ([draw for draw in draws if draw.kind == kind] for kind in ("uniform", "normal"))
        self.shocks = {x: row("shock", k) for k, x in enumerate(rates.noises)}
        self.rows = {one: k for k, one in enumerate(own)}
        self.work = {one: k for k, one in enumerate([*own, *WORK, *uniforms, *normals, *self.shocks.values()])}
        self.fields = {
            "rows": len(own),
            "work_rows": len(self.work),
            "hazards": len(rates.hazards),
            "noises": len(rates.noises),
            "bridges": len(self.bridges),
            "uniforms": len(uniforms),
            "normals": len(normals),
            "clutches": any(event.clutch for event in rates.events),
            "key": len(inherited),
            "clock": len(inherited) + len(keys),
            "noise": len(inherited) + len(keys) + len(self.clocks),
            "draw": len(own) + r.WORK_ROWS,
        }

    def numbered(self, values: dict[Expr, Expr]) -> dict[int, Expr]:
        """The rows that change, by number."""
        return {self.work[one]: value for one, value in values.items() if value is not one}


def _final(event: Event) -> bool:
    return event.dies or (event.to is not None and event.to not in event.stages)


def _noisy_thresholds(rates: Rates) -> list[tuple[int, Expr]]:
    return [
        (k, node)
        for k, when in rates.whens.items()
        for node in ex.walk(when)
        if node.op in ("lt", "le") and ex.depends(node, rates.noises)
    ]
