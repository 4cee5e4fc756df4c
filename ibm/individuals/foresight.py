"""Where to cut a step short, because the feedback will jump inside it.

It jumps at every event of a small population, when a cohort of equals meets a threshold, and when a shared quantity
passes one. One step then goes most of the way, and a second just past the jump, which is so kept out of the trends.
"""

from __future__ import annotations

import numpy as np

from ibm.individuals import records as r
from ibm.individuals.records import HORIZON, Record
from lifehistory.compiling import inner
from lifehistory.native import address, call_at

FEW, MANY = 24, 40  # a herd is taken event by event from the first size down, until it is above the second
BATCH, BINS = 512, 256
SCRATCH = BATCH + 2 * BINS
# Of the mesh. Truncation error strings equals out a little, and those who read the totals must all read the same.
STRAGGLE = 3e-3
MOST_CUTS, MOST_CUTS_FOR_FEW = 24, 2000  # in one step of the mesh


@inner
def classify(run: Record, herds: np.ndarray) -> None:
    for p in range(len(herds)):
        herd = herds[p]
        few = herd.until_event != 0 and herd.count <= (MANY if herd.few else FEW)
        if few and not herd.few:
            run.memory = 0.0  # the trends hold the effect of events that are now taken one by one
        herd.few = few


@inner
def _cohort(herd: Record, g: np.ndarray, scratch: np.ndarray) -> float:
    """The first moment at which far more individuals meet a threshold than a steady stream would bring."""
    counts, shares, everyone = BATCH, BATCH + BINS, 0
    for k in range(2 * BINS):
        scratch[counts + k] = 0.0
    for start in range(0, herd.count, BATCH):
        size = min(BATCH, herd.count - start)
        call_at(herd.until_threshold, address(g), herd.address, herd.capacity, start, start + size, address(scratch))
        for i in range(size):
            if scratch[i] < HORIZON:
                k = int(scratch[i] * (BINS / HORIZON - 1e-9))
                scratch[counts + k] += 1
                scratch[shares + k] += scratch[i]
                everyone += 1
    for k in range(BINS):
        if scratch[counts + k] > 8 + 8 * everyone / BINS + 1e-4 * herd.count:
            return scratch[shares + k] / scratch[counts + k]
    return r.NEVER


@inner
def shortened(run: Record, herds: np.ndarray, g: np.ndarray, scratch: np.ndarray, span: float, mesh: float) -> float:
    """The span to take instead, given a forecast for this one. It sets `run.cut`."""
    jolt, event = g[run.size + r.TURN] if run.cuts < MOST_CUTS else r.NEVER, r.NEVER
    for p in range(len(herds)):
        herd = herds[p]
        if herd.few and run.cuts < MOST_CUTS_FOR_FEW:
            call_at(herd.until_event, address(g), herd.address, herd.capacity, 0, herd.count, address(scratch))
            for i in range(herd.count):
                event = min(event, scratch[i])
            if herd.inflow and g[herd.inflow] > 0:
                event = min(event, herd.inflow_clock / (g[herd.inflow] * run.volume * span))
        elif herd.until_threshold and run.cuts < MOST_CUTS:
            jolt = min(jolt, _cohort(herd, g, scratch))
    time = min(jolt, event) * span
    if not time < HORIZON * span:
        run.cut = r.WHOLE
        return span
    if run.cut != r.APPROACH and time > 1e-3 * mesh:
        run.cut = r.APPROACH
        return 0.9 * time
    run.cut = r.STRIKE if event <= jolt else r.JOLT
    return min(span, time + (STRAGGLE if run.in_turn else 1e-6) * mesh + 4 * run.nudge)
