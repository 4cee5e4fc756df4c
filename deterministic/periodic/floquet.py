"""The growth of a rare population from one period to the next."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

import numpy as np

from deterministic.ebt.merging import Cohorts
from deterministic.periodic import recasting
from deterministic.periodic.modes import modes
from deterministic.periodic.stroboscope import Passage, State, Stroboscope
from lifehistory import expr as ex
from lifehistory.errors import Unsuitable

RARE = 1e-100  # not 0, so that ratios of totals have values
STILL_RARE = 1e-20
LONGEST_LIFE = 600  # periods
MOST_SAMPLES = 96
SETTLING_WORK = 3e8
MERGING_NOISE = 1e-3  # at the coarsest level, more periods cannot settle an exponent better than this


class Exponent(NamedTuple):
    """Births in period k tend to exp(log_size + k * log_factor) for each founder."""

    log_factor: float
    log_size: float


class Invasion:
    """Population p, founded by `seed`, while all else starts each period as in `resident`."""

    def __init__(self, scope: Stroboscope, p: int, resident: State, seed: Cohorts, density: float = RARE) -> None:
        self.scope, self.p, self.resident, self.density = scope, p, resident, density
        events, values = scope.problem.populations[p].events, scope.problem.parameters
        triggers = [event.rate if event.trigger == "rate" else event.probability for event in events if event.dies]
        self.immortal = all(ex.substitute(trigger, values) is ex.ZERO for trigger in triggers)
        self.start = resident.with_cohorts(p, seed)

    def stretches(
        self, level: int, fertility: float, start: State | None = None, rows: int | None = None
    ) -> Iterator[tuple[float, Passage]]:
        """Until nobody is left: each stretch, with the logarithm of what makes its densities shares of the first."""
        state, p, log_scale = start or self.start, self.p, -math.log(self.density)
        while (density := state.density(p)) > 0:
            self.scope.set(recasting.fertility(p), fertility)
            passage = self.scope.advance(self._rescaled(state, self.density / density), level, rows)
            self.scope.set(recasting.fertility(p), 1.0)
            state = passage.state
            if state.density(p) > STILL_RARE:
                raise Unsuitable(
                    f"When rare, '{self.scope.problem.populations[p].name}' grows by more than "
                    f"{STILL_RARE / self.density:g} in one period, or ever faster the rarer it is."
                )
            yield log_scale, passage
            log_scale += _log(state.density(p) / self.density)
            if state.row == 0:
                pasts = zip(state.past, self.resident.past, strict=True)
                past = tuple(own if _faint(own) else resident for own, resident in pasts)
                state = replace(self.resident.with_cohorts(p, state.cohorts[p]), past=past)

    def _rescaled(self, state: State, factor: float) -> State:
        past = tuple(one * [1, factor] if _faint(one) else one for one in state.past)
        return replace(state.scaled(self.p, factor), past=past)

    def log_births(self, level: int, fertility: float = 1.0, start: State | None = None) -> Iterator[float]:
        for log_scale, passage in self.stretches(level, fertility, start):
            yield log_scale + _log(passage.values[recasting.births(self.p)])

    def first_generation(self) -> tuple[np.ndarray, np.ndarray]:
        """The founders' offspring in each period and their survival to its end, until next to none are left."""
        offspring: list[float] = []
        survival: list[float] = []
        least = 1e-40
        for log_scale, passage in islice(self.stretches(0, 0.0), LONGEST_LIFE):
            offspring.append(math.exp(log_scale + _log(passage.values[recasting.births(self.p)])))
            survival.append(math.exp(log_scale + _log(passage.state.density(self.p))))
            if offspring[-1] > 0:
                least = max(least, 1e-8 * survival[-1])
            # Those who cannot die are followed until they have bred for a while.
            if survival[-1] < least or (self.immortal and sum(offspring[: len(offspring) // 3]) > 0):
                break
        return np.array(offspring), np.array(survival)

    def exponent(self, level: int, count: int, fertility: float = 1.0, start: State | None = None) -> Exponent:
        return fitted(list(islice(self.log_births(level, fertility, start), count)), count)

    def settled(self, offspring: np.ndarray) -> tuple[int, Exponent]:
        """How many periods the exponent needs, and its value at the coarsest level."""
        half, breeding = (1 + np.searchsorted(np.cumsum(offspring), offspring.sum() * np.array([0.5, 0.99]))).tolist()
        count, before = max(2 * half + 6, breeding + 4), self.scope.work
        sequence, logs = self.log_births(0), list[float]()
        best, least = (count, Exponent(-math.inf, -math.inf)), math.inf
        while True:
            logs += islice(sequence, count - len(logs))
            found, doubt = fitted_with_doubt(logs, count)
            if least < MERGING_NOISE and doubt > least / 10:
                return best
            best, least = (count, found), doubt
            costly = self.scope.work - before > SETTLING_WORK and doubt < MERGING_NOISE
            if doubt <= 1e-9 or costly or count > min(4 * breeding + 40, LONGEST_LIFE):
                return best
            count += count // 2


def fitted_with_doubt(log_births: list[float], count: int) -> tuple[Exponent, float]:
    """The doubt is the change in the exponent that the last few periods made."""
    fewer, found = count - max(2, count // 6), fitted(log_births, count)
    change = found.log_factor - fitted(log_births[:fewer], fewer).log_factor
    return found, abs(change) if math.isfinite(found.log_factor) else 0.0


def fitted(log_births: list[float], count: int) -> Exponent:
    """The leading geometric part of a sequence that should be `count` long. Brood lines that never mix do no harm."""
    block = -(-count // MOST_SAMPLES)
    kept = (count - count // 4) // block
    first = count - kept * block
    if len(log_births) < count or max(log_births[first:]) == -math.inf:
        return Exponent(-math.inf, -math.inf)
    logs, times = np.array(log_births[first:]), np.arange(first, count)
    some = np.isfinite(logs)
    tilt = np.polyfit(times[some], logs[some], 1)[0] if some.sum() > 1 else 0.0
    top = (logs - tilt * times).max()
    samples = np.exp(logs - tilt * times - top).reshape(kept, block).mean(axis=1)
    factors, last = modes(samples[:, None], 1e-11)
    parts = np.where((factors.imag == 0) & (factors.real > 0), last[:, 0].real, 0)
    if not parts.max(initial=0) > 0:
        return Exponent(tilt, top + math.log(samples.mean()))
    excess = math.log(factors[parts.argmax()].real) / block
    return Exponent(tilt + excess, top + math.log(parts.max()) - excess * (count - (block + 1) / 2))


def _faint(past: np.ndarray) -> bool:
    """Whether a lag looks back at the rare population, and so must be scaled with it."""
    return bool(np.abs(past[:, 1]).max() <= STILL_RARE)


def _log(x: float) -> float:
    return math.log(x) if x > 0 else -math.inf
