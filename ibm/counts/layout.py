"""Where everything is kept: the rows of a block of cohorts, and the numbers that steer a step.

A cohort is one column. Its members lie evenly on the straight line between two ends, each of which is the state of
one imagined individual. In a step an end runs from its START to its FINISH, both counted from the start of the step:
the ends of a newborn cohort start at different times, and those of a cohort that meets a threshold finish early.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

# Rows. A step reads COUNT and the `before` states, and writes LEFT and the `after` states, so it can be tried first.
COUNT, LEFT, STAGE = 0, 1, 2
GENERATION = 3  # how many births and random moves within this step lie behind the cohort
EVENT = 4  # what happens to it at its FINISH: an event's index, or one of the two below
NOTHING, DIVIDED = -1, -2
START, FINISH = 5, 7  # two rows each, one for each end
MARK = 9  # a kernel's answer to the question in hand
HAZARD, LOSS, LOST_LIFE = 10, 11, 12  # of leaving the cohort: the rate, the chance, and the leavers' mean time in it
EXPOSURE = 13  # the time lived in the step by all its members
BASE, SCALE, MEAN = 14, 15, 16  # a clutch is BASE + SCALE * Poisson(MEAN)
# Then four rows for each variable, and one for each event's rate, which later holds each tally's weight.
STATES, AFTER, ROWS_PER_VARIABLE = 17, 2, 4

# A share of a cohort or of a step that is too thin to cut off. So a crossing at the very end of a step is left to the
# events of that instant, which keep their order.
SLIVER = 1e-7

# Slots that follow the problem's own in the scalars.
SPAN = 0  # the length of the step
ORIGIN = 1  # the time within the step at which the scalars hold
PREDICTING = 2  # 1 while finding the midpoint, when a bad rate is passed over: it may be an artefact
PER_VOLUME = 3
NOW, DONE, CUTS = 4, 5, 6  # the time; whole steps since the last stop; early ends within the present one
STIFF = 7
STEPS, COHORT_STEPS, EVENTS, PEAK, WORK = 8, 9, 10, 11, 12
FAULTY_POPULATION, FAULTY_COHORT = 13, 14
PHASE = 15  # a number between 0 and 1 that is spread evenly over the steps
FROM, TO, PLANNED, NUDGE = 16, 17, 18, 19  # the stretch in hand: its ends, its steps, and how far inside it to keep
LISTED = 20  # 1 for the cohorts that were there at the start of the step, and so are in the tables of partners
HOLD = 21  # a `when` that is met with less than this of the step to go waits for its end
SLOPES = 22  # then the rate of change of each of the problem's slots, and then the value of each at the step's start

# A population's record: its kernels' addresses, then its dimensions, then its present state.
MOVE, SURVIVE, LEVELS, PROBE, EFFECTS, COMMIT, FORESEE, LEAVING, SNAP = range(9)
RATES, EVENT_COUNT, SWITCH_COUNT, TALLY_COUNT, CONDITION_COUNT = range(9, 14)
SIZE, REACHED = 14, 15  # columns at the start of the step, and in use now
FIRST_HEEDED, HEEDED = 16, 17  # `when` events outside this range of indices must wait for their turn
CROWDED = 18  # the size at which it is time to merge
SINGLY = 19  # 1 while at most one may leave by chance in a step
RECORD_LENGTH = 20

# Running sums for each population.
LIVED, LOST, LOST_NOW, EMPTY_SINCE, ALIVE = range(5)
GRAIN = 5  # the relative width up to which cohorts are merged
SUMS_LENGTH = 6

PERIODIC, SMOOTH = 1, 2  # the sort of a switch, as bits

# What an event does, as bits. Inflow counts as one more event, after those of the model.
BY_RATE, BY_THRESHOLD = 1, 2
LEAVES = 4  # takes the individual out of its cohort
DIES, BREEDS = 8, 16
ALIKE = 32  # its effects are the same whoever it happens to, so one draw serves all cohorts
POOLED = 64  # its newborns are the same whoever bears them
UNSEEN = 128  # a death that nothing counts

# What `stepping.perform` is asked to do.
MARCH, ROUND, SETTLE, FIRE, ACCEPT = range(5)

# How a step ends. Positive values are the feedback's own.
FINE, FULL, MERGE, BAD_VALUE, BAD_CLUTCH, BAD_INFLOW, ENDLESS, EXPLODED, DUE = range(0, -9, -1)


class Plan(NamedTuple):
    """Everything that the compiled loops need, apart from the scalars and the feedback."""

    blocks: np.ndarray  # [population, row, cohort]
    records: np.ndarray  # [population, field]
    sums: np.ndarray  # [population, field]
    kinds: np.ndarray  # [population, event]
    sorts: np.ndarray  # [population, switch]
    tallies: np.ndarray  # [population, tally, (event, slot)]
    probes: np.ndarray  # [row, point]: a block of single states at which rates are wanted
    scratch: np.ndarray  # [use, item]
    rng: np.ndarray  # empty for expected values
    saved_rng: np.ndarray  # with `saved`, the start of the step, for when it has to be taken again
    saved: np.ndarray
    own: int  # the first of our slots in the scalars
    watching: bool  # whether a `when` event waits for the feedback, and so must be looked at between steps
    in_turn: bool  # whether it is for Python to fire the `when` events of a cohort, one by one
    turning: int  # the kernel that foresees a switch in population-level quantities, or 0
