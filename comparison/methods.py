"""The five methods, which of them can solve a model, and the default among them."""

from __future__ import annotations

import difflib
import importlib
from types import ModuleType
from typing import TYPE_CHECKING, Any

from lifehistory.errors import ModelError, RunError, Unsuitable

if TYPE_CHECKING:
    from lifehistory.problem import Problem
    from lifehistory.trajectory import Trajectory

AGENTS = "ibm"
COUNTS = "ibm-counts"
ENGINES = {
    "ebt": "deterministic.ebt",
    "pde": "deterministic.pde",
    "delay": "deterministic.delay",
    AGENTS: "ibm.individuals",
    COUNTS: "ibm.counts",
}
# Best first. A grid smears fronts, which the other two follow exactly.
DETERMINISTIC = ("ebt", "delay", "pde")
STOCHASTIC = (AGENTS, COUNTS)


def engine(method: str) -> ModuleType:
    """The package that implements a method. It is imported on first use, to keep start-up quick."""
    return importlib.import_module(ENGINES[known(method)])


def known(method: object) -> str:
    """The name of a method, or an error with the nearest valid one."""
    if isinstance(method, str) and method in ENGINES:
        return method
    nearest = difflib.get_close_matches(str(method).lower(), ENGINES, n=1)
    hint = f" Did you mean '{nearest[0]}'?" if nearest else ""
    raise ModelError(f"There is no method {method!r}.{hint} The methods are {', '.join(ENGINES)}.")


def obstacle(method: str, problem: Problem) -> str | None:
    """Why a method cannot solve the problem, or None if it can."""
    reason: str | None = engine(method).obstacle(problem)
    return reason


def applicability(problem: Problem) -> dict[str, str | None]:
    """For each method, why it cannot solve the problem, or None if it can."""
    return {method: obstacle(method, problem) for method in ENGINES}


def refusal(
    problem: Problem, reasons: dict[str, str], among: tuple[str, ...] = (*DETERMINISTIC, *STOCHASTIC)
) -> Unsuitable:
    """The error for methods that have refused a problem. It names those that remain."""
    able = [m for m in among if m not in reasons and obstacle(m, problem) is None]
    remedy = f"Use --method {' or '.join(able)}." if able else "No other method can solve it as it is written."
    return unsuitable(reasons, remedy)


def unsuitable(reasons: dict[str, str], remedy: str) -> Unsuitable:
    said = [_sentence(method, reason) for method, reason in reasons.items()]
    return Unsuitable(("\n" if len(said) > 1 else " ").join([*said, remedy]))


def _sentence(method: str, reason: str) -> str:
    opening = f"The method {method} cannot solve this model: "
    return f"{opening}{reason.removeprefix(opening).rstrip('.')}."


def require(method: str, problem: Problem) -> None:
    """Refuse a problem that the method cannot solve."""
    if reason := obstacle(method, problem):
        raise refusal(problem, {method: reason})


def solve(problem: Problem, method: str | None = None, **options: Any) -> tuple[str, Trajectory]:
    """Solve the limit by `method`, or by the best one that accepts the problem. Returns the method used as well."""
    reasons: dict[str, str] = {}
    for candidate in DETERMINISTIC if method is None else (method,):
        if reason := obstacle(candidate, problem):
            reasons[candidate] = reason
            continue
        try:
            return candidate, engine(candidate).solve(problem, **options)
        except Unsuitable as found_on_the_way:
            reasons[candidate] = str(found_on_the_way)
        except RunError as error:
            if error.partial is not None:
                error.partial.statistics["method"] = candidate
            raise
    raise refusal(problem, reasons)
