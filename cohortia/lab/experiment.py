"""The Mesa model that the page plays."""

from __future__ import annotations

import math
import secrets
import zlib

import numpy as np

from cohortia.lab.backdrop import TOL, Backdrop
from cohortia.lab.lives import Lives
from ibm.mesa_model import PopulationModel
from lifehistory.errors import RunError
from lifehistory.trajectory import SNAPSHOTS

MOST_AGENTS = 10_000_000


class Experiment(PopulationModel):
    """One replicate. A step is one frame: it goes on to the next time at which distributions are kept."""

    def __init__(self, backdrop: Backdrop, volume: float, seed: str = "") -> None:
        self.seed_asked = seed
        problem, seed = backdrop.problem, seed.strip() or str(secrets.randbelow(10**6))
        number = int(seed) if seed.isdecimal() and len(seed) < 100 else zlib.crc32(seed.encode(errors="replace"))
        until, every, limits = problem.until, problem.every, {"agents": MOST_AGENTS}
        super().__init__(backdrop.model, volume, until=until, every=every, tol=TOL, rng=number, limits=limits)
        self.backdrop, self.seed_text, self.failure = backdrop, seed, ""
        self.lives = {one.name: Lives(np.random.default_rng(number)) for one in problem.populations}
        self.abandoned = False
        self._follow()
        self.seen = self.trajectory()  # the page reads this, and never the arrays of a run in progress

    def step(self) -> None:
        if self.running and not self.abandoned:
            self._play_frame()
        self.running = self.running and not self.abandoned

    def _play_frame(self) -> None:
        try:
            for _ in range(math.ceil((len(self.problem.times) - 1) / (SNAPSHOTS - 1))):
                if self.running:
                    super().step()
                    self._follow()
        except RunError as error:
            self.failure, self.running = str(error), False
        self.seen = self.trajectory()
        if not (self.running or self.failure) and (distance := self.backdrop.error(self.seen)):
            self.backdrop.finished.append((self.volume * self.backdrop.density, distance))

    def _follow(self) -> None:
        for population, lives in self.lives.items():
            lives.observe(self.t, self.arrays(population))
