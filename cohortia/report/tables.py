"""The evidence of a comparison as records, as tables of text, and as the summary that the command prints."""

from __future__ import annotations

import math
import textwrap
from typing import Any, NamedTuple

from comparison.rounding import figures, percent
from comparison.rungs import Rung
from comparison.verdict import ACCURACY, Evidence
from lifehistory.model import Model

WIDTH = 110


class Table(NamedTuple):
    head: list[str]
    rows: list[list[str]]
    words: tuple[int, ...]  # the columns that hold no numbers

    def lines(self) -> list[str]:
        widths = [max(map(len, column)) for column in zip(self.head, *self.rows, strict=True)]
        return [
            "  ".join(
                cell.ljust(width) if k in self.words else cell.rjust(width)
                for k, (cell, width) in enumerate(zip(row, widths, strict=True))
            ).rstrip()
            for row in (self.head, *self.rows)
        ]


def records(evidence: Evidence) -> dict[str, Any]:
    solutions, close, ratio = evidence.solutions, evidence.closeness, evidence.test.ratio.max(axis=0)
    return {
        "limit": solutions.method,
        "methods": {method: {"error": solutions.own_error(method)} for method in solutions.solved}
        | {method: {"refused": why} for method, why in solutions.refused.items()}
        | {method: {"failed": why} for method, why in solutions.failed.items()},
        "gaps": [
            {"methods": gap.methods, "difference": gap.largest, "conflict": gap.conflict} for gap in solutions.gaps
        ],
        "rungs": [_rung(rung) for rung in evidence.rungs],
        "columns": [
            {
                "name": label,
                "kind": kind,
                "bias": float(close.bias[k]),
                "noise": float(close.noise[k]),
                "numerical_error": float(close.discretisation[k]),
                "bound": float(close.bound[k]),
                "share_of_allowed": float(ratio[k]),
            }
            for k, (label, kind) in enumerate(zip(solutions.watch.labels, solutions.watch.kinds, strict=True))
        ],
    }


def _rung(rung: Rung) -> dict[str, Any]:
    return rung.settings | {
        "N": rung.individuals,
        "replicates": rung.replicates,
        "error": rung.error,
        "fitted": rung.fitted,
        "note": rung.note,
        "horizon": rung.horizon,
        "extinction": rung.extinction,
        "extinction_interval": rung.extinction_interval,
        "distance": rung.distances,
    }


def ladder(evidence: Evidence) -> Table:
    rows = [
        [
            figures(rung.volume, 6),
            figures(rung.individuals),
            rung.method,
            str(rung.replicates),
            figures(rung.step.dt),
            percent(rung.error),
            f"{rung.horizon:g}",
            percent(rung.extinction),
            "yes" if rung.fitted else f"no: {rung.note}" if rung.note else "no",
        ]
        for rung in evidence.rungs
    ]
    return Table(["volume", "N", "method", "runs", "step", "error", "horizon", "extinct", "fitted"], rows, (2, 8))


def biases(evidence: Evidence) -> Table:
    rows = [
        [
            one["name"],
            *(percent(one[part]) for part in ("bias", "noise", "numerical_error", "bound")),
            "biased" if one["share_of_allowed"] > 1 else "",
        ]
        for one in records(evidence)["columns"]
    ]
    return Table(["column", "bias", "noise", "numerical", "95% bound", ""], rows, (0, 5))


def distances(evidence: Evidence) -> Table:
    found = [rung.distances for rung in evidence.rungs]
    names = list(dict.fromkeys(name for one in found for name in one))
    rows = [
        [figures(rung.individuals), rung.method, *(figures(one.get(name, math.nan)) for name in names)]
        for rung, one in zip(evidence.rungs, found, strict=True)
    ]
    return Table(["N", "method", *names], rows, (1,))


def methods(evidence: Evidence) -> Table:
    solutions, rows = evidence.solutions, []
    for method in solutions.solved:
        gap = next((gap for gap in solutions.gaps if set(gap.methods) == {method, solutions.method}), None)
        outcome = "gives the limit" if gap is None else "contradicts it" if gap.conflict else "is consistent with it"
        rows.append([method, percent(solutions.own_error(method)), percent(gap.largest) if gap else "", outcome])
    rows += [[method, "", "", f"does not apply: {why}"] for method, why in solutions.refused.items()]
    rows += [[method, "", "", f"failed: {why}"] for method, why in solutions.failed.items()]
    return Table(["method", "error", f"from {solutions.method}", ""], rows, (0, 3))


def findings(evidence: Evidence) -> list[tuple[str, str]]:
    """Each question that a comparison answers, with its answer."""
    solutions, top = evidence.solutions, evidence.top
    errors = ", ".join(f"{method} {percent(solutions.own_error(method))}" for method in solutions.solved)
    gaps = [f"{' and '.join(gap.methods)} differ by {percent(gap.largest)}" for gap in solutions.gaps]
    found = [
        ("Limit", f"by {solutions.method}; estimated errors: {errors}"),
        ("Methods", "; ".join(gaps) or "no other deterministic method checks it"),
    ]
    if fit := evidence.fit:
        found.append(("Slope", f"{fit.slope:.2f} (95%: {fit.interval[0]:.2f} to {fit.interval[1]:.2f}); theory: -0.5"))
    if evidence.engines is not None:
        outcome = "differ" if evidence.engines.failed else "cannot be told apart"
        found.append(("Engines", f"agents and counts {outcome} at volume {figures(evidence.shared[0].volume, 6)}"))
    horizon = f"t = {top.horizon:g}" if top.horizon < solutions.limit.times[-1] else f"the end, t = {top.horizon:g}"
    found.append(("Horizon", f"one run at volume {figures(top.volume, 6)} keeps within the margin to {horizon}"))
    if needed := evidence.volume_needed:
        size = f"volume {figures(needed)} (N = {figures(needed * solutions.peak_density)})"
        found.append((f"For {percent(ACCURACY)}", f"one run needs {size}"))
    return found


def summary(model: Model, evidence: Evidence, seed: int) -> str:
    lines = [f"{model.name}: {evidence.verdict}", *_wrapped(evidence.reasons), ""]
    lines += [f"{question:8} {answer}" for question, answer in findings(evidence)]
    lines += [f"{'Seed':8} {seed}", "", *ladder(evidence).lines()]
    lines += ["", f"Bias at volume {figures(evidence.top.volume, 6)}:", *biases(evidence).lines()]
    if len((table := distances(evidence)).head) > 2:
        lines += ["", "Wasserstein distance of one run from the limit:", *table.lines()]
    if evidence.remarks:
        lines += ["", "Notes:", *_wrapped(evidence.remarks)]
    return "\n".join(lines)


def _wrapped(sentences: list[str]) -> list[str]:
    indents: dict[str, Any] = {"initial_indent": "  ", "subsequent_indent": "    ", "break_on_hyphens": False}
    return [line for sentence in sentences for line in textwrap.wrap(sentence, WIDTH, **indents)]
