"""Where the train keeps things: the rows of a block of cohorts, and the tables that its compiled loops read.

A cohort is a column. Its individuals lie evenly on the straight line between two characteristics, its ends A and B.
A step reads the present rows and writes the NEW ones, so a step that fails or overshoots can be taken again.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

# SPENT has a bit for each `when` that has fired and is still true. LEFT is the time that an end has yet to travel
# in this step, and SPAN how much of it to travel now. HOPS counts crossings and events that took no time.
MASS, STAGE, SPENT, LEFT_A, LEFT_B, SPAN_A, SPAN_B, HOPS, UNCHECKED, BLOCKED, NEW_MASS, VARIABLES = range(12)
# UNCHECKED is 1 for a piece known to meet no threshold, and BOOKED for one whose passage has been counted.
BOOKED = -1.0
# Each variable has these four rows. After them comes a row for each outlet whose flow is kept cohort by cohort.
A, B, NEW_A, NEW_B, PER_VARIABLE = range(5)
# Where the probe kernel leaves its answers.
REGION, TRUE_NOW = BLOCKED, NEW_MASS
PROBES = 8

# The train's own scalars follow the problem's and their slopes in time. Random draws come last, two ends for each.
STEP, AHEAD, MORTAL, EARLIEST, LATEST, DRAWS = range(6)

# What kernels add up, followed by the tallies and then the outlets whose flow is pooled.
BLOCKED_COUNT, FAULTS, INFLOW_FAULT, FIRST_CROSSING, WORK, TALLIES = range(6)

# A population's code: kernel addresses and sizes.
SWEEP, SWEEP_PIECES, PROBE, VARIABLE_COUNT, HAZARD_OUTLETS, OWN_SCALARS, WEIGHT, CODE_SIZE = range(8)
# An outlet: the kernel that turns a source into what leaves it, its rows of the table of draws, and its flow's place.
TRANSFORM, FIRST_CELL, LAST_CELL, FLOW_ROW, FLOW_SUM, OUTLET_SIZE = range(6)
# A `when` event: the kernel of its effect on the individual, and the outlet of its newborns or -1.
EFFECT, NEWBORN_OUTLET, TRIGGER_SIZE = range(3)

# The clock: the time, the step that last worked, counts, and what the last step measured.
NOW, TRUSTED_STEP, STEPS_DONE, WORK_DONE, WORK_ALLOWED, STIFFNESS, SINCE_STIFFNESS = range(7)
LAST_STEP, INTERRUPTIONS, CULPRIT, FEEDBACK_STATUS, CLOCK_SIZE = range(7, 12)

# Outcomes. The failures are negative, so that they can stand in for a count of columns.
DONE, CROWDED = 0, 1
FULL, ENDLESS, BAD_RATE, BAD_FEEDBACK, EXPLODED, EXHAUSTED = range(-1, -7, -1)

# Less than this is nobody: it keeps denormal numbers, which are slow, out of the loops.
LEAST_MASS = 1e-280
MOST_MASS = 1e100


def row(variable: int, end: int) -> int:
    return VARIABLES + PER_VARIABLE * variable + end


class Track(NamedTuple):
    """One population, as the compiled loops see it."""

    block: np.ndarray
    code: np.ndarray
    outlets: np.ndarray
    triggers: np.ndarray
    cells: np.ndarray  # for each cell of the random draws: its probability, then both ends of each draw
    probe: np.ndarray
    g: np.ndarray
    out: np.ndarray  # the sums of one kernel call
    book: np.ndarray  # the sums so far
    exits: np.ndarray  # by stage, the mass that has gradually met a `when`


class Yard(NamedTuple):
    """All the populations. The first four arrays have one entry for each."""

    blocks: np.ndarray
    codes: np.ndarray
    outlets: np.ndarray
    triggers: np.ndarray
    cells: np.ndarray
    probe: np.ndarray
    g: np.ndarray
    out: np.ndarray
    book: np.ndarray
    exits: np.ndarray
    counts: np.ndarray  # cohorts at the start of the step
    tops: np.ndarray  # columns in use during it
    crowds: np.ndarray  # the counts at which merging is due
    start: np.ndarray  # g at the start of the step
    middle: np.ndarray
    spare: np.ndarray
    rates: np.ndarray  # scratch for the environment, by rows
    tallies: np.ndarray  # their slots
    clock: np.ndarray
    values: np.ndarray  # the recorded columns at the latest stop
    size: int  # of the problem's own scalars
    regime: int  # address of the kernel that tells population-level conditions apart, or 0
    nudge: float
