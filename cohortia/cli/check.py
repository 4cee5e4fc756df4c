"""`cohortia check`"""

from __future__ import annotations

from cohortia.cli.console import printable, warn
from cohortia.cli.options import ModelName, Set, Until, prepared


def check(model: ModelName, set: Set = None, until: Until = None) -> None:
    """Validate a model, show its equations, and say which methods apply."""
    from cohortia.equations import equations
    from comparison.methods import applicability
    from lifehistory.problem import Problem

    loaded = prepared(model, set)
    problem = Problem(loaded, until)
    stops = len(problem.stops)  # finding them checks every function of time
    lines = [loaded.name, *filter(None, (loaded.life.about, loaded.life.source))]
    for section in equations(loaded):
        width = max(len(line.label) for line in section.lines)
        labels = [line.label for line in section.lines]
        lines += ["", section.title]
        for line, above in zip(section.lines, [None, *labels], strict=False):
            label = "" if line.label == above else line.label
            lines.append(f"  {label:{width}}{'  ' * bool(width)}{line.text}")
    breaks = stops - len(problem.times)
    lines += ["", f"A run goes to t = {problem.until:g} and records {', '.join(problem.columns) or 'only the time'}."]
    lines += [f"Its steps also end at {breaks} pulses or sharp changes in time."] * (breaks > 0)
    lines += ["", "Methods"]
    for method, reason in applicability(problem).items():
        lines.append(f"  {method:10}  {f'no: {reason}' if reason else f'yes: {_WHY[method]}'}")
    print(printable("\n".join(lines)))
    warn(problem.warnings)


_WHY = {
    "ebt": "those born together in the same state stay together",
    "pde": "the density fits on a grid in one variable",
    "delay": "the present follows from the history of births and of the environment",
    "ibm": "there are individuals to simulate",
    "ibm-counts": "those born together can be counted together",
}
