"""The verdict of `compare`, with its defaults, on every bundled model that has individuals.

With --planted, the individuals get a 2% error in one parameter, and the verdict must be `disagree`.
"""

from __future__ import annotations

import argparse
import sys
import time
import warnings

import cohortia
from cohortia.library import bundled
from comparison.rounding import figures, percent

PLANTED = {"larval_season": "Q1", "daphnia": "mu", "size_cannibalism": "voracity"}
ROW = "{:24} {:13} {:>6} {:>16} {:>8} {:>7} {:15} {:>7}"


def judge(name: str, wrong: str | None, options: argparse.Namespace) -> bool:
    start, model = time.monotonic(), cohortia.load(name)
    ibm_set = {wrong: 1.02 * model.parameters[wrong]} if wrong else None
    try:
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            result = cohortia.compare(model, ibm_set=ibm_set, seed=options.seed, workers=options.workers)
    except (cohortia.ModelError, cohortia.RunError) as error:
        print(f"{name:24} failed: {error}", flush=True)
        return False
    facts = result.to_dict()
    cells = (
        f"{name} {wrong or ''}",
        result.verdict,
        "" if result.slope is None else f"{result.slope:.2f}",
        "" if result.slope_interval is None else "{:.2f} to {:.2f}".format(*result.slope_interval),
        figures(facts["rungs"][-1]["N"]),
        percent(max(result.bias.values())),
        " ".join(method for method, outcome in facts["methods"].items() if "error" in outcome),
        f"{time.monotonic() - start:.0f}",
    )
    print(ROW.format(*cells), flush=True)
    right = result.verdict == ("disagree" if wrong else "agree")
    if not right:
        print(*(f"    {reason}" for reason in result.reasons), sep="\n", flush=True)
    return right


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "models", nargs="*", metavar="MODEL[:PARAMETER]", help="with a parameter, plant the error there"
    )
    parser.add_argument("--planted", action="store_true")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--workers", type=int)
    options = parser.parse_args()
    cases: list[tuple[str, str | None]] = [(one.partition(":")[0], one.partition(":")[2]) for one in options.models]
    if options.planted:
        cases += PLANTED.items()
    cases = cases or [(name, None) for name in bundled() if cohortia.load(name).life.populations]
    print(ROW.format("model", "verdict", "slope", "95% interval", "top N", "bias <", "limit by", "seconds"))
    right = sum(judge(name, wrong, options) for name, wrong in cases)
    print(f"{right} of {len(cases)} verdicts are right")
    return int(right < len(cases))


if __name__ == "__main__":
    sys.exit(main())
