"""Where the train keeps things: the rows of a block of cohorts, and the structures that its compiled loops read.

A cohort is a column. Its individuals lie evenly on the straight line between two characteristics, its ends A and B.
A step reads the present rows and writes the NEW ones, so a step that fails or overshoots can be taken again.
"""

from __future__ import annotations

from ctypes import Structure
from typing import Any, TypeAlias

from deterministic.ebt import MOST_DRAWS
from deterministic.ebt.records import Reals, Wholes, structure

# SPENT has a bit for each `when` that has fired and is still true. LEFT is the time that an end has yet to travel
# in this step, and SPAN how much of it to travel now. HOPS counts the crossings that took no time, and
# such events as a fraction of one.
MASS, STAGE, SPENT, LEFT_A, LEFT_B, SPAN_A, SPAN_B, HOPS, UNCHECKED, BLOCKED, NEW_MASS, VARIABLES = range(12)
# UNCHECKED is 1 for a piece known to meet no threshold, and BOOKED for one whose passage has been counted.
BOOKED = -1.0
# A bit of SPENT, beyond those of any event, for those born in the pulses of this instant.
JUST_BORN = 2**52
# Each variable has these four rows. After them comes a row for each outlet whose flow is kept cohort by cohort.
A, B, NEW_A, NEW_B, PER_VARIABLE = range(5)
# Where the probe kernel leaves its answers.
REGION, TRUE_NOW = BLOCKED, NEW_MASS
PROBES = 8

# The train's own scalars follow the problem's and their slopes in time. Random draws have two ends each.
STEP, AHEAD, MORTAL, EARLIEST, LATEST, DRAWS = range(6)
# Last come the population-level conditions in a `when`, which are held through each step.
LATCHES = DRAWS + 2 * MOST_DRAWS

# What kernels add up, followed by the tallies and then the outlets whose flow is pooled.
BLOCKED_COUNT, FAULTS, INFLOW_FAULT, TALLIES = range(4)

# Outcomes. The failures are negative, so that they can stand in for a count of columns.
DONE, CROWDED, DUE = 0, 1, 2
FULL, ENDLESS, BAD_RATE, BAD_FEEDBACK, EXPLODED, EXHAUSTED = range(-1, -7, -1)

INSTANT = 1e-5  # of a step
# Of a step. Truncation error strings equals out a little, and those who read the totals must all read the same.
STRAGGLE = 2e-3
# Less than this is nobody: it keeps denormal numbers, which are slow, out of the loops.
LEAST_MASS = 1e-280
MOST_MASS = 1e100

Spouts: TypeAlias = Any
Triggers: TypeAlias = Any
Tracks: TypeAlias = Any


def row(variable: int, end: int) -> int:
    return VARIABLES + PER_VARIABLE * variable + end


@structure
class Spout(Structure):
    """An outlet, as the compiled loops see it."""

    transform: int  # the kernel that turns a source into what leaves it
    cells: Reals  # for each cell of its random draws: the probability, then both ends of each draw
    cell_count: int
    cell_width: int
    flow_row: int
    flow_sum: int  # where its flow is added up if it is pooled, or -1


@structure
class Trigger(Structure):
    """A `when` event."""

    effect: int  # the kernel of what it does to the individual
    newborns: int  # their outlet, or -1


@structure
class Track(Structure):
    """One population."""

    block: Reals
    rows: int
    room: int
    variables: int
    count: int  # cohorts at the start of the step
    top: int  # columns in use during it
    crowd: float  # the count at which merging is due
    sweep: int
    sweep_pieces: int
    probe: int
    probes: Reals  # a small block for that kernel
    short: float  # the near end of the last bracket
    outlets: Spouts
    hazard_outlets: int
    triggers: Triggers
    g: Reals
    own: Reals  # the train's own part of g
    out: Reals  # the sums of one kernel call
    book: Reals  # the sums so far
    sums: int
    exits: Reals  # by stage, the mass that has gradually met a `when`
    heeded: int  # a bit for each `when` that may fire
    patience: float  # one that is met with no more than this of the step to go waits for its end
    waiting: int  # whether any did
    in_turn: int  # whether a step must end at a point's crossing, however early it comes
    crossing: float  # how far into the step a point first crossed a threshold
    sliding: int  # whether some are held against a threshold, where their crossings mean nothing
    twice: float  # the mass that has come through two hazards in this step
    stock: float  # all the mass after it
    endless: int  # the `when` that fired without end
    weight: float  # the work of sweeping one column
    work: float


@structure
class Yard(Structure):
    """All the populations, the scalars and the clock."""

    tracks: Tracks
    populations: int
    g: Reals
    own: Reals
    size: int  # of the problem's own scalars
    start: Reals  # g at the start of the step
    middle: Reals
    spare: Reals
    values: Reals  # the recorded columns at the latest stop
    tallies: Wholes  # their slots
    tally_count: int
    regime: int  # the kernel that tells population-level conditions apart, or 0
    mean_rates_kernel: int  # the environment's rates over a step
    latch: int  # the kernel of the conditions that are held
    latches: int
    fresh: Reals  # their values now
    unsettled: int  # whether a `when` may be due at this instant
    in_turn: int  # whether it is then for Python to fire them, one by one
    had_turns: int  # whether it has done so since the last step
    patience: float  # that of the tracks in a step that ends at a stop
    nudge: float
    # The parts of the feedback's `Plan`.
    plan_steps: Reals
    plan_length: int
    plan_blocks: Reals
    ode: Wholes
    odes: int
    system: Reals
    system_length: int
    rates_kernel: int
    outputs_kernel: int
    solver: int
    gauge: int
    # The environment's rates at the start and in the middle of the step, and two vectors for an implicit step.
    first_rates: Reals
    rates: Reals
    base: Reals
    whole: Reals
    now: float
    trusted_step: float  # the longest since one failed
    planned: float
    last_step: float
    crossing: float
    steps: int
    interruptions: int
    stiffness: float
    since_stiffness: int
    churn: float  # the integral over time of the share of individuals who came through two hazards in one step
    work: float
    step_work: float
    allowed: float
    culprit: int  # the population that failed
    status: int  # the feedback's
