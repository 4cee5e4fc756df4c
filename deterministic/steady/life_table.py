"""A cohort by age: who is left, what they bear and are worth, and their mean states."""

from __future__ import annotations

import numpy as np
from scipy.linalg import lu_factor, lu_solve

from deterministic.steady import tracing as tr
from deterministic.steady.courses import Cloud, Courses
from deterministic.steady.portrait import Portrait
from lifehistory import expr as ex

ROWS = 200
_LEADING = ("survival", "fecundity", "reproductive_value")


def life_table(portrait: Portrait, horizon: float, valued: bool = True) -> dict[str, np.ndarray]:
    """Ages up to about the horizon. A state or stage that is named like another column gets an underscore."""
    unit = 10 ** np.floor(np.log10(horizon / ROWS))
    step = unit * next(k for k in (1, 2, 2.5, 5, 10) if k * unit * ROWS >= horizon)
    ages, cohort = step * np.arange(int(horizon / step) + 2), _Cohort(portrait, valued)
    sums = cohort.first_course(ages)
    if any(not one.birth or one.flux is ex.ZERO for one in portrait.cycle.channels):
        sums += cohort.later(ages)
    living = 1 + np.max(np.flatnonzero(sums[0] > 0), initial=0)
    ages, sums = ages[: living + 1], sums[:, : living + 1]
    means = sums[1:] / np.where(sums[0] > 0, sums[0], np.nan)
    table = {"age": ages, **dict(zip(_LEADING, [np.maximum(sums[0], 0), *means], strict=False))}
    table["stable_density"] = table["survival"] * np.exp(-portrait.rate * ages) / cohort.lifetime
    if not valued:
        del table["reproductive_value"]
    names = [v.name for v in cohort.states] + cohort.stages
    return table | {name + "_" * (name in table): x for name, x in zip(names, means[2:], strict=True)}


def distributions(portrait: Portrait, horizon: float = 0.0) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """Bin edges and densities over each variable. Where random jumps hide the age, it comes from the life table."""
    found = {v.name: portrait.distribution(v) for v in portrait.known}
    if "age" in found:
        return found
    table = life_table(portrait, horizon or 8 * portrait.number / portrait.births, valued=False)
    density = portrait.number * table["stable_density"]
    return {"age": (table["age"], (density[1:] + density[:-1]) / 2)} | found


class _Cohort:
    """Sums over one newborn's chances, with the portrait's discount undone."""

    def __init__(self, portrait: Portrait, valued: bool) -> None:
        self._portrait, self._valued, generation = portrait, valued, portrait.generation
        self._courses: Courses = portrait.valued if valued else portrait.courses
        self.states = [v for v in portrait.known if v.kind == "state"]
        self.stages = list(portrait.population.stages) * (len(portrait.population.stages) > 1)
        self._newborn = np.zeros(len(portrait.flux))
        self._newborn[generation.newborns] = portrait.flow.newborn
        self.lifetime = portrait.flow.flux[portrait.courses.cloud.course] @ portrait.courses.cloud.mass

    def _quantities(self, columns: np.ndarray, stage: np.ndarray) -> np.ndarray:
        cycle, one = self._portrait.cycle, np.ones(len(stage))
        births = [self._portrait.tracer.layout.fluxes + k for k, channel in enumerate(cycle.channels) if channel.birth]
        states = [columns[tr.VARIABLES + cycle.variables.index(v)] for v in self.states]
        worth = np.maximum(columns[-1], 0) * self._valued
        stages = [stage == k for k in range(len(self.stages))]
        return np.array([one, np.maximum(columns[births].sum(axis=0), 0), worth, *states, *stages])

    def first_course(self, ages: np.ndarray) -> np.ndarray:
        """Before any random jump, exactly."""
        courses, sums = self._courses, np.zeros((3 + len(self.states) + len(self.stages), len(ages)))
        for course in np.flatnonzero(self._newborn * np.diff(courses.bounds)):
            first, last = courses.bounds[course : course + 2]
            starts, age = (
                courses.blocks[first:last, tr.ELAPSED, tr.START],
                ages[ages < courses.last[course, tr.ELAPSED]],
            )
            steps = np.searchsorted(starts, age, side="right") - 1
            places = (age - starts[steps]) / courses.notes[first + steps, tr.WIDTH]
            columns = courses.within(first + steps, places[:, None])[:, :, 0]
            left = self._newborn[course] * columns[tr.SURVIVAL] * np.exp(self._portrait.rate * age)
            sums[:, : len(age)] += left * self._quantities(columns, courses.notes[first + steps, tr.STAGE])
        return sums

    def later(self, ages: np.ndarray) -> np.ndarray:
        """After random jumps, and clutches laid at an instant: by convolution on a grid of ages."""
        portrait, size = self._portrait, len(self._newborn)
        generation, cloud = portrait.generation, portrait.slices(self._courses).cloud
        fine = 32 if generation.renewal.noisy else 4 if size < 60 else 1
        step, count = ages[1] / fine, fine * (len(ages) - 1) + 1
        reach = min(count + 1, int(self._courses.last[:, tr.ELAPSED].max() / step) + 2)

        def deposit(points: Cloud, rows: np.ndarray, amounts: np.ndarray, target: np.ndarray) -> None:
            age = points.columns[tr.ELAPSED]
            some = age < step * (reach - 1)
            place, mass = age[some] / step, points.mass[some] * np.exp(portrait.rate * age[some])
            for side, share in ((0, 1 - place % 1), (1, place % 1)):
                cells = (place.astype(int)[:, None] + side, rows[some], points.course[some, None])
                np.add.at(target, cells, amounts[some] * (mass * share)[:, None])

        quantities = self._quantities(cloud.columns, cloud.stage).T
        held, jumps = np.zeros((reach, quantities.shape[1], size)), np.zeros((reach, size, size))
        clutches = np.zeros((reach, 1, size))
        deposit(cloud, np.broadcast_to(np.arange(quantities.shape[1]), quantities.shape), quantities, held)
        for number, channel in enumerate(portrait.cycle.channels):
            leaving = generation.departures(number, None if generation.renewal.noisy else cloud)
            if not channel.birth:
                deposit(leaving, *generation.arrival(number, leaving), jumps)
            elif channel.flux is ex.ZERO:
                deposit(leaving, np.zeros((len(leaving.mass), 1), dtype=int), np.ones((len(leaving.mass), 1)), clutches)
        arrivals, solver = np.zeros((count, size)), lu_factor(np.eye(size) - jumps[0])
        for k in range(count):
            back = min(k, reach - 1)
            earlier = np.einsum("kij,kj->i", jumps[back:0:-1], arrivals[k - back : k])
            arrivals[k] = lu_solve(solver, earlier + (k == 0) * self._newborn)

        def felt(kernel: np.ndarray, entering: np.ndarray) -> np.ndarray:
            sums = np.zeros((count, kernel.shape[1]))
            for k in range(min(reach, count)):
                sums[k:] += entering[: count - k] @ kernel[k].T
            return sums.T

        laid = np.convolve(felt(clutches, arrivals)[0], 1 - np.abs(np.arange(1 - fine, fine)) / fine, "same")
        arrivals[0] -= self._newborn
        if generation.renewal.noisy:  # its courses are far shorter than a step
            held = np.concatenate([held.sum(axis=0, keepdims=True), 0 * held[1:]])
        sums = felt(held, arrivals)[:, ::fine] / step
        sums[:, 0] = 0
        sums[1] += laid[::fine] / ages[1]
        return sums
