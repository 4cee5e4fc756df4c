"""The records that Python and the compiled loops share, and the codes in them."""

from __future__ import annotations

from typing import Any

import numpy as np

Record = Any  # one element of a structured array


def _record(whole: str = "", real: str = "", **parts: Any) -> np.dtype:
    fields = [(name, np.int64) for name in whole.split()] + [(name, np.float64) for name in real.split()]
    return np.dtype([*fields, *parts.items()], align=True)


# Floats that are pushed and popped in runs. `count` and `capacity` are in floats.
STACK = _record("address count capacity")

HERD = _record(
    # One population's columns. `memory` is the allocation and `address` its first aligned float.
    "memory address count capacity "
    # Kernels; 0 where there is none.
    "glide resolve greet until_event until_threshold jostle sense census "
    # Rows, as in layout.Layout: how many of each kind, and where each kind starts.
    "rows work_rows hazards noises bridges uniforms normals clutches key clock noise draw "
    # Its part of the run's list of slots: tallies, the totals that rates read, the other totals.
    "first_sum first_total last_sum last_total "
    # Its rate of inflow is at g[inflow], if that is not 0.
    "inflow inflow_key arrivals "
    # Whether it is taken event by event.
    "few",
    "inflow_clock empty_since",
)

# What one thread needs to move one population. The padding keeps threads off each other's cache lines.
DESK = _record(
    # `table` is the first aligned float of `work`. The thread's share of the herd is from `lower` to `upper`.
    "table stride events status culprit",
    "last_death lower upper",
    work=STACK,
    broods=STACK,
    nursery=STACK,
    holes=STACK,
    ledger=STACK,
    padding=(np.int64, 8),
)

RUN = _record(
    # Fixed for the run: `size` is the problem's part of g, and the slots from `first_trend` on are extrapolated.
    "limit step_limit size first_trend coupled direct forced in_turn fold boundary "
    # The place in the stretch, and what is under way: `pulse` is a kernel for the population numbered `pulsed`.
    "piece cuts mesh_steps waiting pulse pulsed before_instant "
    # How the step was chosen; see foresight and stepping.
    "cut stiff "
    # The outcome so far.
    "steps agent_steps events peak population",
    "volume nudge now end memory",
)

# The engine's own scalars, which follow the problem's in g; after them comes g as it was at the start of the step.
# BEGIN, END: the step. LATEST: its last moment as forcing sees it. RANK: at its end, thresholds later in the file wait.
# SLACK: ages this close count as equal. KEEP, GAIN: the weights that update a trend. USUAL: the length of most steps.
# TURN: the share of the step after which a shared quantity passes a threshold.
# HOLD: how long before its end they wait. FIRST_RANK: thresholds earlier in the file wait too.
BEGIN, END, LATEST, RANK, SLACK, KEEP, GAIN, USUAL, HOLD, FIRST_RANK, TURN, CONTROLS = range(12)

# Rows of a work table, counted on from the herd's own. Those from FATAL on last for one call of the kernel.
NOW, WHAT, HOME, RASH, MARGIN, REACH, NEW, FATAL, BASE, SCALE, MEAN, WORK_ROWS = range(12)

# WHAT is the number of an event, or one of these. FAULT - k is the k-th check. CHILD + k is the newborn of event k.
RUNNING, DONE, FRESH, FAULT, CHILD = -1, -2, -3, -4, 1_000_000
INFLOW = CHILD - 1

NEVER = 2.0  # the share of a step after which something happens that does not happen in it
HORIZON = 1.05  # how many steps ahead a jump is foreseen
MOST_INSTANT_EVENTS = 1000

# Above the codes of lifehistory.status, which are passed on as they are.
FINE = 0
PAUSED, SHARE_OUT, DUE, BAD_VALUE, BAD_INFLOW, CROWDED, NO_MEMORY, ENDLESS, TOO_MANY_STEPS = range(100, 109)

# How a step was cut: not at all, short of a jump, just past one individual's event, just past a jump of many.
WHOLE, APPROACH, STRIKE, JOLT = range(4)
COUNT, FEED = 1, 2  # the parts of a survey
MARCH, SWEEP, MERGE, SURVEY = range(4)  # the tasks of stepping.perform
EVENT_WORK, STEP_WORK = 25, 200  # about what each costs, in agent-steps
