"""Daphnia written by hand in the three ways that people write it today. Each function gives CPU seconds."""

from __future__ import annotations

import time

import mesa
import numba
import numpy as np

INGESTION, HALF_SATURATION, TURNOVER, CAPACITY = 0.007, 0.164, 0.5, 0.25
AT_BIRTH, AT_MATURITY, FINAL_LENGTH, GROWTH, MORTALITY = 0.6, 1.4, 3.5, 0.11, 0.05
STEP = 0.1
NUMBER_AT_DAY_1000 = 21.6938

fast = numba.njit(fastmath=True, error_model="numpy")


@fast
def _satiety(food: float) -> float:
    return food / (HALF_SATURATION + food)


@fast
def _growth(length: float, satiety: float) -> float:
    return GROWTH * (FINAL_LENGTH * satiety - length)


@fast
def _fecundity(length: float, satiety: float) -> float:
    return satiety * length * length * (length > AT_MATURITY)


@fast
def _food_rate(food: float, area: float) -> float:
    return TURNOVER * (CAPACITY - food) - INGESTION * _satiety(food) * area


class _Flea(mesa.Agent):
    def __init__(self, tank: mesa.Model) -> None:
        super().__init__(tank)
        self.age, self.length = 0.0, AT_BIRTH

    def step(self) -> None:
        tank = self.model
        self.age += STEP
        self.length += STEP * GROWTH * (FINAL_LENGTH * tank.satiety - self.length)
        tank.area += self.length**2
        if self.length > AT_MATURITY and self.random.random() < STEP * tank.satiety * self.length**2:
            _Flea(tank)
        if self.random.random() < STEP * MORTALITY:
            self.remove()


def plain_mesa(volume: int = 1000, days: int = 30) -> float:
    """For one agent-step, with a Python object for each individual."""
    tank, food, agent_steps = mesa.Model(rng=1), CAPACITY, 0
    _Flea.create_agents(tank, volume)
    _food_rate(food, 0.0), _satiety(food)
    start = time.process_time()
    for _ in range(round(days / STEP)):
        tank.satiety, tank.area = _satiety(food), 0.0
        agent_steps += len(tank.agents)
        tank.agents.do("step")
        food += STEP * _food_rate(food, tank.area / volume)
    return (time.process_time() - start) / agent_steps


@fast
def _area_after(lengths: np.ndarray, satiety: float, span: float) -> float:
    area = 0.0
    for i in range(len(lengths)):
        area += (lengths[i] + span * _growth(lengths[i], satiety)) ** 2
    return area


@fast
def _midpoint_step(lengths: np.ndarray, ages: np.ndarray, clocks: np.ndarray, early: float, halfway: float) -> float:
    area = 0.0
    for i in range(len(lengths)):
        middle = lengths[i] + STEP / 2 * _growth(lengths[i], early)
        lengths[i] += STEP * _growth(middle, halfway)
        ages[i] += STEP
        clocks[i] -= STEP * (MORTALITY + _fecundity(middle, halfway))
        area += lengths[i] ** 2
    return area


@numba.njit
def _tank(volume: int, steps: int, rng: np.random.Generator) -> int:
    room = 60 * volume
    lengths, ages, clocks = np.full(room, AT_BIRTH), np.zeros(room), rng.standard_exponential(room)
    alive, food, area, agent_steps = volume, CAPACITY, volume * AT_BIRTH**2, 0
    for _ in range(steps):
        agent_steps += alive
        early, food_halfway = _satiety(food), food + STEP / 2 * _food_rate(food, area / volume)
        halfway = _satiety(food_halfway)
        food += STEP * _food_rate(food_halfway, _area_after(lengths[:alive], early, STEP / 2) / volume)
        area = _midpoint_step(lengths[:alive], ages[:alive], clocks[:alive], early, halfway)
        for i in range(alive - 1, -1, -1):
            while clocks[i] < 0:
                if rng.random() * (MORTALITY + _fecundity(lengths[i], halfway)) < MORTALITY:
                    alive -= 1
                    lengths[i], ages[i], clocks[i] = lengths[alive], ages[alive], clocks[alive]
                    break
                lengths[alive], ages[alive] = AT_BIRTH + STEP / 2 * _growth(AT_BIRTH, halfway), STEP / 2
                clocks[alive] = rng.standard_exponential()
                clocks[i] += rng.standard_exponential()
                alive += 1
    return agent_steps


def bare_loop(volume: int = 10_000, days: int = 100) -> float:
    """For one agent-step, compiled for this model alone. Events fall on the ends of steps, so it is a floor on cost."""
    rng = np.random.default_rng(1)
    _tank(10, 1, rng)
    start = time.process_time()
    agent_steps = _tank(volume, round(days / STEP), rng)
    return (time.process_time() - start) / agent_steps


@fast
def _cohort_rates(food: float, edges: np.ndarray, numbers: np.ndarray, moves: np.ndarray, gains: np.ndarray) -> float:
    """Cohort i lies between edges i and i + 1, oldest first. Returns the rate of the food."""
    satiety, area, adult_area = _satiety(food), 0.0, 0.0
    for i in range(len(numbers)):
        top, bottom = edges[i], edges[i + 1]
        moves[i], gains[i] = _growth(top, satiety), -MORTALITY * numbers[i]
        area += numbers[i] * (top * top + top * bottom + bottom * bottom) / 3
        adult, cut = min(1.0, max(0.0, (top - AT_MATURITY) / (top - bottom + 1e-300))), max(bottom, AT_MATURITY)
        adult_area += numbers[i] * adult * (top * top + top * cut + cut * cut) / 3
    gains[-1] += satiety * adult_area
    return _food_rate(food, area)


@fast
def _boxcars(per_day: int, days: int) -> float:
    dt, room = 1 / per_day, per_day * days + 4
    edges, numbers, food, oldest = np.full(room, AT_BIRTH), np.zeros(room), CAPACITY, 0
    numbers[0] = 1.0
    trial_edges, trial_numbers = edges.copy(), numbers.copy()
    moves, gains, feeds = np.zeros((4, room)), np.zeros((4, room)), np.zeros(4)
    for end in range(2, per_day * days + 2):
        held, bounds = slice(oldest, end), slice(oldest, end + 1)
        feeds[0] = _cohort_rates(food, edges[bounds], numbers[held], moves[0, held], gains[0, held])
        for k, span in ((1, dt / 2), (2, dt / 2), (3, dt)):
            for i in range(oldest, end):
                trial_edges[i] = edges[i] + span * moves[k - 1, i]
                trial_numbers[i] = numbers[i] + span * gains[k - 1, i]
            trial = food + span * feeds[k - 1]
            feeds[k] = _cohort_rates(trial, trial_edges[bounds], trial_numbers[held], moves[k, held], gains[k, held])
        for i in range(oldest, end):
            edges[i] += dt / 6 * (moves[0, i] + 2 * (moves[1, i] + moves[2, i]) + moves[3, i])
            numbers[i] += dt / 6 * (gains[0, i] + 2 * (gains[1, i] + gains[2, i]) + gains[3, i])
        food += dt / 6 * (feeds[0] + 2 * (feeds[1] + feeds[2]) + feeds[3])
        if end - oldest > 250 * per_day:
            numbers[oldest + 1] += numbers[oldest]
            oldest += 1
    return numbers[oldest:].sum()


def plain_ebt() -> float:
    """For 1000 days by Runge-Kutta, at the fixed step that gives an error of about 1e-3, with no estimate of it."""
    _boxcars(1, 2)
    start = time.process_time()
    number = _boxcars(32, 1000)
    if abs(number / NUMBER_AT_DAY_1000 - 1) > 2e-3:
        raise ArithmeticError(f"the plain EBT ends at {number}, so it is no fair baseline")
    return time.process_time() - start
