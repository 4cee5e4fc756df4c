"""Every finite population dies out, after a time that grows exponentially with N. Its limit never does."""

import itertools

import numpy as np
from scipy import linalg, stats

import cohortia
from experiments.command import main
from experiments.drawing import BLACK, BLUE, COLOURS, formula, label
from experiments.fishery._settings import CONSTANT, LOGISTIC
from experiments.study import FALSE_ALARM, Study, edited


def run(study: Study) -> None:
    model = cohortia.load("food_limited_fishery", CONSTANT | LOGISTIC | {"E": 1})
    r, K, E = (model.parameters[name] for name in ("r0", "K0", "E"))
    level = K * (1 - E / r)
    model = edited(model, {"population.stock.initial": [{"density": level}]})
    lives, waiting, law = study.panels("Populations of ten", "Survival is exponential", "Time to extinction")

    def generator(size: int) -> np.ndarray:
        """Of the birth and death process, on 1, 2, ... individuals."""
        n = np.arange(1, 8 * size + 20)
        births, deaths = r * n * (n < n[-1]), n * (E + r * n * level / (size * K))
        return np.diag(births[:-1], 1) + np.diag(deaths[1:], -1) - np.diag(births + deaths)

    def mean_time(size: int) -> float:
        return np.linalg.solve(-generator(size), np.ones(8 * size + 19))[size - 1]

    sizes, replicates, estimates = study.size([2, 6, 10], range(2, 15, 2)), study.size(40, 150), []
    for size in sizes:
        until = 2 * mean_time(size)
        fish = study.individuals(model, size / level, replicates=replicates, until=until, every=until / 50, dt=0.01)
        ends = np.array([one["extinct_at"]["stock"] for one in fish.statistics], dtype=float)
        estimates.append(np.where(np.isnan(ends), until, ends))
        step = linalg.expm(generator(size) * until / 200)
        survival = np.array(
            [row.sum() for row in itertools.accumulate([step] * 200, np.dot, initial=np.eye(len(step))[size - 1])]
        )
        alive, times = int(np.isnan(ends).sum()), np.linspace(0, until, 201)
        fits = stats.kstest(
            ends[~np.isnan(ends)], lambda t, times=times, s=survival: np.interp(t, times, (1 - s) / (1 - s[-1]))
        )
        chance = min(fits.pvalue, stats.binomtest(alive, replicates, survival[-1]).pvalue)
        study.claim(f"Extinction times at N = {size} follow the exact law", chance > FALSE_ALARM, f"p = {chance:.2f}")
        # Those still alive have, near enough, a whole lifetime ahead of them.
        mean = estimates[-1].sum() / (replicates - alive)
        law.errorbar(
            size,
            mean,
            2 * mean / np.sqrt(replicates - alive),
            fmt="o",
            color=BLUE,
            lw=0.8,
            label="individuals" if size == 2 else None,
        )
        if size == 10:
            for path, colour in zip(fish["biomass"][:2], COLOURS, strict=False):
                lives.plot(fish.t, path * size / level, drawstyle="steps-post", color=colour, linewidth=0.8)
            lives.axhline(size, color=BLACK, label="limit")
            waiting.plot(times, np.mean(estimates[-1][:, None] >= times, axis=0), color=BLUE, label="individuals")
            formula(waiting, times, survival, "exact", BLACK)
    wide = np.arange(2, 31)
    exact = np.array([mean_time(size) for size in wide.tolist()])
    formula(law, wide, exact, "exact", BLACK)
    law.set_yscale("log")
    label(lives, "time (years)", "fish", 0.1)
    label(waiting, "time (years)", "share of populations alive")
    label(law, "fish at equilibrium, $N$", "mean time (years)")
    action = 1 + E / (r - E) * np.log(E / r)
    slope = np.log(exact[-1] / exact[-2] * np.sqrt(wide[-1] / wide[-2]))
    study.equal("The mean time grows as exp(cN) / sqrt(N)", slope, action, 0.02)


if __name__ == "__main__":
    main(run)
