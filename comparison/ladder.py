"""The volumes of a comparison, and the engine, time step and replicates of each."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from comparison.bands import rms
from comparison.methods import AGENTS, COUNTS
from comparison.pilots import Pilot
from comparison.rungs import Rung
from comparison.settings import Request
from comparison.solutions import Solutions
from lifehistory.trajectory import StepChoice

DECADES, MOST_RUNGS = 5, 8
FEWEST_INDIVIDUALS, MOST_INDIVIDUALS = 10, 1e13
NOISIEST = 0.3  # the lowest rung's error is at most this, and at least a third of it


@dataclass(frozen=True)
class Share:
    """What a rung is given."""

    seconds: float
    replicates: int  # at least
    bias: float  # of the time step at most, as a share of the margin


TOP, SHARED, LOWER = Share(10.0, 16, 1 / 8), Share(6.0, 12, 1 / 4), Share(2.0, 8, 1 / 2)
MOST_REPLICATES = 32
DEAR = 1.0  # seconds; if a run of counts costs more than this at any step, they skip the rungs in between
LEAST_BIAS = 1 / 200  # of the margin
STRETCH = 4.0  # how far a rung may overspend when the verdict could not be `agree` otherwise


class Ladder:
    """Agents take the volumes that they can afford, counts those above, and both take the largest of the agents'."""

    def __init__(self, request: Request, solutions: Solutions, pilots: Mapping[str, Pilot]) -> None:
        self._request, self._pilots, self._density = request, pilots, solutions.peak_density or 1.0
        self._gauge = pilots.get(COUNTS) or pilots[AGENTS]

    def rungs(self) -> list[Rung]:
        """From the smallest volume to the largest."""
        volumes = self._request.volumes or (self._decades() if COUNTS in self._pilots else self._for_agents())
        places = self._engines(volumes)
        shared = {volume for volume in volumes if sum(volume == other for other, _ in places) > 1}
        shares = [TOP if volume == volumes[-1] else SHARED if volume in shared else LOWER for volume, _ in places]
        rungs = [self._rung(*place, share) for place, share in zip(places, shares, strict=True)]
        for rung in rungs:  # the two engines are compared replicate by replicate
            rung.replicates = min(other.replicates for other in rungs if other.volume == rung.volume)
        return rungs

    def _engines(self, volumes: list[float]) -> list[tuple[float, str]]:
        if len(self._pilots) == 1:
            return [(volume, self._gauge.method) for volume in volumes]
        low = [volume for volume in volumes if self._affordable(volume, SHARED)]
        places = [(volume, COUNTS) for volume in volumes[max(len(low) - 1, 0) :]] + [(volume, AGENTS) for volume in low]
        return sorted(places, key=lambda place: place[0])  # agents last, in case both have the top

    def _rung(self, volume: float, method: str, share: Share) -> Rung:
        pilot, step = self._pilots[method], self._step(method, volume, share)
        affordable = int(share.seconds * self._request.effort / pilot.seconds(volume, step))
        replicates = self._request.replicates or min(max(affordable, share.replicates), MOST_REPLICATES)
        return pilot.rung(volume, step, replicates)

    def _step(self, method: str, volume: float, share: Share) -> StepChoice:
        """Its bias must stay below the noise, or it would hide the law that the ladder is there to show."""
        pilot, margin, each = self._pilots[method], self._request.margin, self._each(share)
        # Agents are made to fit their budget by the volume, not by the step.
        needed = pilot.step(volume, share.bias * margin, math.inf if method == AGENTS else STRETCH * each)
        wanted = max(float(rms(self._gauge.noise(volume))) / 2, LEAST_BIAS * margin / max(self._request.effort, 1))
        return min(needed, pilot.step(volume, wanted, each), key=lambda step: step.dt)

    def _each(self, share: Share) -> float:
        return share.seconds * self._request.effort / share.replicates

    def _affordable(self, volume: float, share: Share, stretch: float = 1.0) -> bool:
        """For agents. What a run costs however small it is cannot be saved, and so is not held against a volume."""
        pilot = self._pilots[AGENTS]
        step = pilot.step(volume, share.bias * self._request.margin, math.inf)
        return pilot.seconds(volume, step) <= max(stretch * self._each(share), 2 * pilot.seconds(0, step))

    def _volume_for(self, noise: float, worst: bool = False) -> float:
        at_one = self._gauge.noise(1.0)
        volume = (float(at_one.max() if worst else rms(at_one)) / noise) ** 2
        return min(max(volume, FEWEST_INDIVIDUALS / self._density), MOST_INDIVIDUALS / self._density)

    def _decades(self) -> list[float]:
        bottom = math.ceil(math.log10(self._volume_for(NOISIEST)))
        top = max(bottom + DECADES, math.ceil(math.log10(self._volume_for(self._request.margin / 5, worst=True))))
        top = min(top, math.floor(math.log10(MOST_INDIVIDUALS / self._density)))
        bottom = min(bottom, top - DECADES)
        while AGENTS in self._pilots and not self._affordable(10.0**bottom, SHARED):
            bottom -= 1
        powers = np.linspace(bottom, top, min(top - bottom + 1, MOST_RUNGS)).round()
        volumes = [float(f"1e{power:.0f}") for power in powers]
        counts = self._pilots[COUNTS]
        if AGENTS in self._pilots and counts.seconds(0, counts.step(0, math.inf, 0)) > DEAR * self._request.effort:
            return [*(volume for volume in volumes[:-1] if self._affordable(volume, SHARED)), volumes[-1]]
        return volumes

    def _for_agents(self) -> list[float]:
        """Volumes of 1 or 3 times a power of ten, up to the largest that is both useful and affordable."""
        margin, bottom = self._request.margin, math.ceil(2 * math.log10(self._volume_for(NOISIEST)))
        needed, ample = self._volume_for(margin / 2, worst=True), self._volume_for(margin / 20, worst=True)
        top = max(bottom + 6, math.ceil(2 * math.log10(ample)))
        while not self._affordable(_half_decade(top), TOP, STRETCH if _half_decade(top - 1) < needed else 1):
            top -= 1
        halves = range(top, bottom - 1, -2) if top - bottom >= 6 else range(top, min(bottom, top - 3) - 1, -1)
        return sorted(_half_decade(half) for half in halves[:MOST_RUNGS])


def _half_decade(halves: int) -> float:
    return float(f"{3 if halves % 2 else 1}e{halves // 2}")
