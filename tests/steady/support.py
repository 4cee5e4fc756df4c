"""What the tests of the steady-state analysis share."""

from functools import cache
from pathlib import Path

import numpy as np

from cohortia import load
from cohortia.analysis.demographics import demography_of
from cohortia.analysis.steady_states import equilibria_of


def model(name, **parameters):
    path = Path(__file__).parent / "models" / f"{name}.toml"
    return load(path if path.exists() else name, parameters)


@cache
def steady(name, scan=None, maximize=None, **parameters):
    return equilibria_of(model(name, **parameters), scan, maximize)


@cache
def rare(name, **parameters):
    return demography_of(model(name, **parameters))


def places(result, kind):
    return [point.at for point in result.points if point.kind == kind]


def moment(distribution, power=0):
    edges, density = distribution
    return np.sum(density * np.diff(edges ** (power + 1))) / (power + 1)


def nudged(state, variable, factor):
    """A model that starts at the state, but for one environment variable."""
    started = state.as_model()
    spec = started.spec
    spec["environment"][variable]["initial"] *= factor
    return started.with_spec(spec)


def fitted_root(t, y):
    """The exponent of a damped or growing oscillation about a constant, by Prony's method."""
    a, b, _ = np.linalg.lstsq(np.c_[y[1:-1], y[:-2], np.ones(len(y) - 2)], y[2:], rcond=None)[0]
    root = np.log(np.roots([1, -a, -b])[0] + 0j) / (t[1] - t[0])
    return complex(root.real, abs(root.imag))
