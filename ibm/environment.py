"""The environment's step, as both engines of individuals take it."""

from __future__ import annotations

from typing import Any

import numpy as np

from lifehistory.compiling import inner
from lifehistory.feedback import relax
from lifehistory.status import OK

# Rows of the work array: the variables at the start of the step, their rates half way, and two for the stiff step.
START, SLOPE, MIDDLE, LATER, ROWS = range(5)


@inner
def finish_step(plan: Any, g: np.ndarray, work: np.ndarray, span: float, stiff: bool, plain_known: bool) -> int:
    """If stiff, extrapolates from one implicit Euler step and two of half the length, which damps what is fast."""
    ode = plan.ode
    for whole in range(2 if stiff else 0):
        status = relax(plan, g, work[START if whole else MIDDLE], span if whole else 0.5 * span, plain_known)
        if status:
            return status
        for k in range(len(ode)):
            work[LATER, k] = 2.0 * work[LATER, k] - g[ode[k]] if whole else g[ode[k]]
            if whole and work[LATER, k] * g[ode[k]] < 0.0 <= work[START, k] * g[ode[k]]:
                work[LATER, k] = 0.0  # a fall towards zero that the extrapolation would overshoot
    for k in range(len(ode)):
        g[ode[k]] = work[LATER, k] if stiff else work[START, k] + span * work[SLOPE, k]
    return OK
