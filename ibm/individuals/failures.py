"""What to tell the user when the compiled loops stop."""

from __future__ import annotations

from typing import TYPE_CHECKING

from ibm.individuals import records as r
from ibm.individuals.memory import REMEDY
from ibm.individuals.storage import view
from lifehistory.errors import RunError

if TYPE_CHECKING:
    from ibm.individuals.run import Run


def failure(run: Run, status: int) -> RunError:
    problem, p, t = run.problem, int(run.record["population"]), run.t
    key = run.program.rates[p].key
    if status == r.BAD_INFLOW:
        return problem.bad_rate(f"{key}.inflow", run.g[run.herds[p]["inflow"]], run.g[0])
    if status in (r.BAD_VALUE, r.ENDLESS):
        return _individual(run, p, status)
    if status == r.TOO_MANY_STEPS:
        message = f"The run was stopped at t = {t:.6g}. {problem.limits.exceeded('steps')}"
    elif status == r.CROWDED and run.record["limit"] == problem.limits.agents:
        message = f"{key} grew too large at t = {t:.6g}. {problem.limits.exceeded('agents')} {REMEDY}"
    else:
        message = f"{key} outgrew the memory at t = {t:.6g}. {REMEDY}"
    return RunError(_origin(run) + message)


def _individual(run: Run, p: int, status: int) -> RunError:
    layout, desk = run.program.layouts[p], next(desk for desk in run.desks[p] if desk["status"])
    table = view(desk["table"], len(layout.work), int(desk["stride"]))
    column = table[:, (desk["culprit"] - desk["table"]) // 8]
    now, what, value = column[len(layout.rows) :][[r.NOW, r.WHAT, r.BASE]]
    if status == r.ENDLESS:
        return RunError(
            f"{_origin(run)}{run.program.rates[p].events[int(what)].key} happened over {r.MOST_INSTANT_EVENTS:,} times "
            f"in an instant at t = {now:.6g}. Look for thresholds that set each other off, a threshold that is true "
            "of its own offspring, or a rate without bound."
        )
    state = {x: column[layout.rows[x]] for x in layout.variables}
    return run.problem.bad_rate(run.program.keys[p][r.FAULT - int(what)], value, now, state, p)


def _origin(run: Run) -> str:
    return f"{run.problem.model.origin}: " if run.problem.model.origin else ""
