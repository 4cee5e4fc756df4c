"""What many tests need."""

import csv
import io
import shlex
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path
from types import SimpleNamespace

import numpy as np

from cohortia.cli import main
from lifehistory.model import Model

ROOT = Path(__file__).resolve().parent.parent


def bundled(name):
    return Model.from_file(ROOT / "cohortia" / "models" / f"{name}.toml")


def model_from(text):
    return Model.from_toml(text if "format" in text else "format = 1\n" + text)


def expected(name):
    """A model's trajectory, from a reduction special to that model."""
    with open(ROOT / "tests" / "expected" / f"{name}.csv", encoding="utf-8") as lines:
        rows = list(csv.DictReader(line for line in lines if not line.startswith("#")))
    return {column: np.array([float(row[column]) for row in rows]) for column in rows[0]}


def command(line):
    """Runs `cohortia LINE` in this process, and gives its `status`, `out` and `err`."""
    out, err, status = io.TextIOWrapper(io.BytesIO(), "utf-8"), io.StringIO(), 0
    with redirect_stdout(out), redirect_stderr(err):
        try:
            main(shlex.split(line))
        except SystemExit as stop:
            status = stop.code
    out.seek(0)
    return SimpleNamespace(status=status, out=out.read(), err=err.getvalue())
