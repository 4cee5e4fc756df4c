"""Whole commands, each in a new process."""

from __future__ import annotations

import json
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from benchmarks.timing import Row, python, timed


def _command(line: str, cache: str, *more: str, repeats: int = 1) -> tuple[float, str]:
    return timed(partial(python, "-m", "cohortia", *line.split(), *more, COHORTIA_CACHE=cache), repeats)


def start_up() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as cache:
        seconds = _command("--help", cache, repeats=5)[0]
        yield Row("`--help`", f"{seconds:.2f} s", "< 0.3 s", seconds < 0.3)
        for method in ("ebt", "ibm"):
            flags = f"--until 5 --method {method}" + " --volume 100" * (method == "ibm")
            first = _command(f"run daphnia {flags}", cache)[0]
            new = _command(f"run kappa_rule {flags}", cache)[0]
            measured = f"{new:.1f} s ({first:.1f} s for the first model after installing)"
            yield Row(f"A small run of a new model, `{method}`", measured, "< 10 s", new < 10)
            stored = len(list(Path(cache).rglob("*")))
            seconds = _command(f"run daphnia {flags} --set mu=0.06", cache, repeats=3)[0]
            compiled = len(list(Path(cache).rglob("*"))) - stored
            measured = f"{seconds:.1f} s, {compiled} functions compiled"
            yield Row("A cached one, with `--set`", measured, "< 2.5 s, none", seconds < 2.5 and not compiled)


def comparisons() -> Iterator[Row]:
    for model in ("daphnia", "larval_season", "size_cannibalism"):
        with tempfile.TemporaryDirectory() as cache:
            line, report = f"compare {model} --seed 1 --json --report", str(Path(cache, "report.html"))
            (cold, text), (warm, _) = (_command(line, cache, report) for _ in range(2))
        said = json.loads(text)
        measured = f"{cold:.0f} s ({warm:.0f} s once compiled): `{said['verdict']}`, slope {said['slope']:.2f}"
        met = cold < 60 and abs(said["slope"] + 0.5) <= 0.12
        yield Row(f"`compare {model}`, nothing compiled", measured, "< 60 s, −0.5 ± 0.12", met)
