"""From the evidence to `agree`, `disagree` or `inconclusive`, with the reasons."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from comparison import bias
from comparison.rounding import figures, percent
from comparison.rungs import Rung
from comparison.slope import Fit, fit_slope
from comparison.solutions import Solutions

AGREE, DISAGREE, INCONCLUSIVE = "agree", "disagree", "inconclusive"
ACCURACY = 0.01
EXPECTED_SLOPE, SLOPE_SLACK = -0.5, 0.12


@dataclass(eq=False)
class Evidence:
    """The rungs run from the smallest volume to the largest. Only the last is tested against the limit."""

    solutions: Solutions
    rungs: list[Rung]
    margin: float
    lost: Sequence[str] = ()  # why rungs are missing

    def __post_init__(self) -> None:
        self.fit: Fit | None = fit_slope(self.rungs)
        self.top = self.rungs[-1]

    @cached_property
    def shared(self) -> list[Rung]:
        """The two rungs that have one volume, if there are any."""
        return next(([a, b] for a, b in zip(self.rungs, self.rungs[1:], strict=False) if a.volume == b.volume), [])

    @cached_property
    def test(self) -> bias.Test:
        lower = [rung for rung in self.rungs if rung.volume < self.top.volume]
        return bias.against_limit(self.top, lower[-1] if lower else None)

    @cached_property
    def engines(self) -> bias.Test | None:
        return bias.between_engines(*self.shared) if self.shared else None

    @cached_property
    def closeness(self) -> bias.Closeness:
        return bias.closeness(self.top)

    @property
    def verdict(self) -> str:
        return DISAGREE if self._objections else INCONCLUSIVE if self._doubts else AGREE

    @property
    def reasons(self) -> list[str]:
        if self._objections:
            return [*self._objections, *self._conflicts]
        return self._doubts or self._support

    @property
    def volume_needed(self) -> float | None:
        """For a single run's error to be 1%. None if the error is not seen to fall that far."""
        if self.fit is None or self.verdict == DISAGREE or not self.fit.interval[1] < EXPECTED_SLOPE / 5:
            return None
        return self.fit.volume_for(ACCURACY)

    @cached_property
    def _objections(self) -> list[str]:
        found = []
        if self.test.failed:
            found.append(f"At volume {figures(self.top.volume, 6)}, {self._excess(self.test, 'the limit')}")
        if self.engines is not None and self.engines.failed:
            one, other = self.shared
            found.append(
                f"At volume {figures(one.volume, 6)} with {one.method}, {self._excess(self.engines, other.method)}"
            )
        return found

    def _excess(self, test: bias.Test, standard: str) -> str:
        row, column = test.worst
        size, labels = float(test.difference[row, column]), self.solutions.watch.labels
        others = [f"'{labels[k]}'" for k in np.flatnonzero(test.ratio.max(axis=0) > 1) if k != column]
        return (
            f"the mean of '{labels[column]}' lies {percent(abs(size))} {'above' if size > 0 else 'below'} {standard} "
            f"at t = {self.solutions.limit.times[row]:g}, where noise and numerical error explain "
            f"{percent(test.allowed[row, column])} at most."
        ) + (f" Also biased: {', '.join(others)}." if others else "")

    @property
    def _conflicts(self) -> list[str]:
        found = [
            f"The methods {' and '.join(gap.methods)} differ by {percent(gap.difference)} in '{gap.column}', where "
            f"their error estimates explain {percent(gap.allowed)}."
            for gap in self.solutions.gaps
            if gap.conflict
        ]
        remedy = "Raise --effort, or shorten --until. If the gap stays, a method is at fault: please report it."
        return [*found, remedy] if found else []

    @cached_property
    def _loosest(self) -> int:
        return int(np.argmax(self.closeness.bound[self.solutions.watch.own]))

    @cached_property
    def _doubts(self) -> list[str]:
        if self._conflicts:
            return self._conflicts
        if self.top.replicates < 2:
            return ["One replicate cannot show the noise. Raise --replicates to 16 or more."]
        bound = self.closeness.bound[self._loosest]
        if bound <= self.margin:
            return []
        label = self.solutions.watch.labels[self._loosest]
        size = f"may be as large as {percent(bound)}" if math.isfinite(bound) else "cannot be bounded"
        doubt = f"No bias is proven, but that of '{label}' {size}, and the margin is {percent(self.margin)}."
        return [doubt, self._remedy()]

    def _remedy(self) -> str:
        top, column, close = self.top, self._loosest, self.closeness
        sampled, numerical = close.bias[column] + close.noise[column], close.discretisation[column]
        if numerical > min(sampled, self.margin):
            step = top.step_error[column] > self.solutions.uncertainty[column]
            source = f"time step of {top.method}" if step else f"limit by {self.solutions.method}"
            return f"The {source} leaves an error of {percent(numerical)}. Raise --effort, or shorten --until."
        followed, times = bias.rows_followed(top), self.solutions.limit.times
        if top.extinction or not math.isfinite(sampled):
            larger = figures(100 * top.volume, 6)
            return f"{percent(top.extinction)} of the runs died out. Raise --volumes to {larger} or more."
        # Noise falls with the root of either; aim at half of the room that is left.
        factor = (2 * sampled / max(self.margin - numerical, self.margin / 4)) ** 2
        larger = f"Raise --volumes to {figures(max(factor, 3) * top.volume, 1)}"
        if followed < len(times) and top.noise[column] > self.margin:
            shorter = f", or stop earlier with --until {times[followed - 1]:g}" if followed > 2 else " or more"
            return f"Chance scatters the replicates from t = {times[followed]:g}. {larger}{shorter}."
        return f"{larger}, or --replicates to {float(f'{max(factor, 2) * top.replicates:.2g}'):.0f}."

    @property
    def _support(self) -> list[str]:
        label, bound = self.solutions.watch.labels[self._loosest], self.closeness.bound[self._loosest]
        return [
            f"At volume {figures(self.top.volume, 6)}, no bias is left beyond noise and numerical error.",
            f"With 95% confidence the bias is at most {percent(bound)} (in '{label}'), "
            f"within the margin of {percent(self.margin)}.",
        ]

    @property
    def remarks(self) -> list[str]:
        """What a reader should know, though it does not decide the verdict."""
        remarks = []
        if self.fit is None:
            remarks.append("No slope is fitted: fewer than two volumes have an error that is free to fall.")
        elif (
            self.verdict != DISAGREE
            and abs(np.clip(EXPECTED_SLOPE, *self.fit.interval) - EXPECTED_SLOPE) > SLOPE_SLACK / 2
        ):
            remarks.append(
                "The error does not fall as N^(-1/2). It falls faster where little but the rounding of numbers is "
                "random, and slower near a threshold, a jump or an unstable state."
            )
        remarks += [f"{method} failed, and so checks nothing: {why}" for method, why in self.solutions.failed.items()]
        for method in self.solutions.solved:
            if (error := self.solutions.own_error(method)) > self.margin and method != self.solutions.method:
                remarks.append(
                    f"{method} reached an error of only {percent(error)}, so it is a weak check. Raise --effort."
                )
        return remarks

    @property
    def warnings(self) -> list[str]:
        """The engines' own, except those about the error of a column, which the evidence takes into account."""
        runs = [*self.solutions.solved.values(), *(run for rung in self.rungs for run in rung.runs)]
        said = dict.fromkeys([*self.lost, *(warning for run in runs for warning in run.warnings)])
        names = [f"'{name}' " for name in self.solutions.limit.columns]
        return [text for text in said if not ("of its largest value" in text and any(name in text for name in names))]
