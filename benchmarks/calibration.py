"""How often `compare` gives each verdict on a right model, over many seeds.

At most 4% may be `disagree`, and at least 90% must be `agree`. The ladder is the default one for the effort given.
"""

from __future__ import annotations

import argparse
import sys
from collections import Counter

import numpy as np

import cohortia
from comparison.comparing import Experiment
from comparison.running import quiet
from comparison.settings import Request
from comparison.store import Store
from comparison.workers import Workers


def calibrate(model: cohortia.Model, request: Request, seeds: int, workers: int | None = None) -> Counter[str]:
    """Prints the study, and returns the number of each verdict."""
    verdicts: Counter[str] = Counter()
    fits, nearness = [], []
    with Workers(workers) as pool:
        experiment = Experiment(model, request, pool, Store(None), quiet)
        for seed in range(seeds):
            evidence = experiment.evidence(seed)
            verdicts[evidence.verdict] += 1
            fits += [evidence.fit] if evidence.fit else []
            nearness.append(max(test.ratio.max() for test in (evidence.test, evidence.engines) if test))
    ladder = ", ".join(f"{rung.replicates} x {rung.method} at {rung.volume:g}" for rung in evidence.rungs)
    print(f"{model.name}, {seeds} seeds: {ladder}")
    print(", ".join(f"{verdict} {verdicts[verdict]}" for verdict in ("agree", "inconclusive", "disagree")))
    print(f"largest difference, as a share of that allowed: median {np.median(nearness):.2f}, most {max(nearness):.2f}")
    if fits:
        slopes, covered = [fit.slope for fit in fits], sum(fit.interval[0] < -0.5 < fit.interval[1] for fit in fits)
        print(f"slope {np.mean(slopes):.3f} +- {np.std(slopes):.3f}; {covered} of {len(fits)} intervals hold -0.5")
    return verdicts


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", nargs="?", default="larval_season")
    parser.add_argument("--seeds", type=int, default=100)
    parser.add_argument("--effort", type=float, default=0.1)
    parser.add_argument("--volumes", type=lambda text: [float(volume) for volume in text.split(",")])
    parser.add_argument("--replicates", type=int)
    parser.add_argument("--method")
    parser.add_argument("--workers", type=int)
    options = parser.parse_args()
    request = Request(options.volumes, options.replicates, method=options.method, effort=options.effort)
    verdicts = calibrate(cohortia.load(options.model), request, options.seeds, options.workers)
    return int(verdicts["disagree"] > 0.04 * options.seeds or verdicts["agree"] < 0.9 * options.seeds)


if __name__ == "__main__":
    sys.exit(main())
