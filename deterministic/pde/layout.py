"""Where things are in a block of pieces, for the formulas, the compiled loops and Python alike.

A piece is a straight segment in the space of the individuals' variables, with a density that is linear along it. It is
held by its values at its two Gauss nodes, so a quantity that varies along it takes a pair of rows.
"""

from __future__ import annotations

import math
from typing import NamedTuple

# The nodes lie at this share of a piece from its ends, which are REACH times the nodes' distance beyond them.
NODE = 0.5 - 0.5 / math.sqrt(3)
REACH = NODE / (1 - 2 * NODE)

# Rows with one value for the whole piece. Pieces share a cell only if they agree in the first three and in their sides.
STAGE, LATCHES, BROOD, GENERATION, HOPS, SHARE, MODE, OUTLET, FAULT, NEXT_SIDE, DUE, ROUGHNESS, FATE, SIDES = range(14)
# BROOD keeps founders apart from those born later, since the density usually jumps between them, and marks the
# newborns of a pulse while it lasts.
FOUNDER, NATIVE, JUST_BORN = -1.0, 0.0, 1.0
# MODE is one of these, or the edge through which the piece has just come: twice its switch, plus 1 for the upper edge.
RESIDENT, FRESH, MOVED = -1.0, -2.0, -3.0
# FATE: at the end of its step; to go on from where it is; to go on beyond an edge.
ARRIVED, UNDER_WAY, CROSSING = 0.0, 1.0, 2.0
# How a switch acts in a stage.
IDLE, PLAIN, PERIODIC = range(3)
# An outlet is a way in which pieces are made. Its draws are integrated over a range of strata, or a coarser one.
POOLED, BY_HAZARD, FIRST_STRATUM, FIRST_COARSE_STRATUM, LAST_STRATUM, OUTLET_SIZE = range(6)
# A pool gathers newborns that owe nothing to their parents, by the moments of the time that is left to them.
POOL_MASS, POOL_SUM, POOL_SQUARES, POOL_LEAST, POOL_MOST, POOL_SIZE = range(6)
# What a compiled loop returns in place of a count. Column i has a bad rate, or is off the grid, if it is CULPRIT - i.
FULL, ENDLESS, CULPRIT = -1, -2, -3

NOBODY = 1e-280  # a smaller weight would soon underflow


class Rows(NamedTuple):
    """The first row of each run of pairs. Those before `end` describe a piece, and the rest its present move."""

    weight: int
    left: int  # the time until the end of the step
    place: int
    draw: int
    end: int
    level: int  # for each switch, a pair at the start of the move and a pair at its end
    part: int  # the share of the move that is made
    amount: int
    blame: int  # single rows: a value that is out of range, and the variables at which it was found
    size: int

    @classmethod
    def of(cls, variables: int, switches: int, draws: int, outlets: int) -> Rows:
        firsts = [SIDES + switches]
        for pairs in (1, 1, variables, draws, variables, 2 * switches, 1, outlets):
            firsts.append(firsts[-1] + 2 * pairs)
        return cls._make([*firsts, firsts[-1] + 1 + variables])
