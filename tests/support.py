"""What many tests need."""

import csv
from pathlib import Path

import numpy as np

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
