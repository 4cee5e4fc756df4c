"""How the history of entries into each stage lies in memory.

A column holds those who entered one stage during a short span of time, spread evenly between an earlier and a later
end. A variable is never integrated: it is the column's offset plus its stage's clock for that variable. For age the
offset is minus the time of birth. Times within a step are fractions of it.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

# Rows of a block. KEPT is the mass at BEGIN, and MASS that at END; BEGIN and END have a row for each end of the column.
MASS, KEPT, STAGE, EVENT, YOUNG, BEGIN, END, OFFSETS = 0, 1, 2, 3, 4, 5, 7, 9
NO_EVENT = -1
# What the kernels of one population do, in the order of `Plan.kernels`.
SURVIVE, LEVELS, FINISH, ENTER, LOCATE = range(5)
# Sums over a population's columns: counts of bad rates, the share of the step for which a whole column has been held
# back from a threshold, then the sources, the tallies and the ages at exit.
INVALID, INFINITE, HELD, SOURCES = range(4)
# Scalars after the model's own: the step, then each clock's reading now, at the start of the step, and its advance.
STEP, CLOCKS = 0, 1
# A threshold met in this last fraction of a step is met at its end, where it must take its turn among the pulses.
REACH = 1e-7
TIE = 1e-10  # the two sides of a comparison are equal if they differ by this share


class Plan(NamedTuple):
    """What the compiled loops need to know about a model. The first index of each array is the population."""

    kernels: np.ndarray  # [population, role] addresses; LOCATE is 0 if no column can cross a threshold all at once
    paces: int  # address of the kernel that sets each clock's advance
    switches: int  # address of the kernel that finds a jump in population-level rates within the step, or 0
    width: int  # rows of offsets; as many again follow for the offspring, and then four for each level
    scalars: int  # the model's own, which g holds once more at its very end as they were at the start of the step
    clocks: int
    column_cost: float  # the work of carrying one column through one step
    clock_of: np.ndarray  # [population, stage, variable]; clock 0 is time
    level_counts: np.ndarray  # [population, stage]
    first_event: np.ndarray  # [population, stage, a bit for each level that is not negative] -> the event that fires
    source_counts: np.ndarray
    source_stages: np.ndarray  # [population, source]
    tally_slots: np.ndarray  # [population, sum] -> the slot of g that it adds to, or -1
