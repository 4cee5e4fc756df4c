"""The response of a population to a disturbance exp(λt), for any λ on one mesh.

Within a step the coefficients are Legendre series, and their products with the exponential are integrated exactly, so
the mesh need not resolve the oscillation.
"""

from __future__ import annotations

from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from deterministic.steady.tracing import NODES
from lifehistory.compiling import inner, jit

MOMENTS = 2 * NODES


class Pieces(NamedTuple):
    """Steps and jumps of all courses, in order. A course's disturbance y is (number, number × each variable).

    Its inputs are the flux into its own entry, then the feedback variables. A jump has no width, and its first two
    terms are constant and proportional to λ.
    """

    bounds: np.ndarray  # [course + 1]: where each course's pieces begin
    start: np.ndarray  # [course, y, input]
    widths: np.ndarray  # [piece]
    carry: np.ndarray  # [piece, y, y]
    drive: np.ndarray  # [piece, term, y, feedback]
    read: np.ndarray  # [piece, term, y, output]
    local: np.ndarray  # [piece, moment, feedback, output]: driven and read within the same step


@cache
def overlaps() -> np.ndarray:
    """[k, l, j]: the j-th Legendre coefficient, in τ, of the integral of P_k(s + τ) P_l(s) over 0 < s < 1 - τ."""
    x, w = legendre.leggauss(MOMENTS)
    x, w = (x + 1) / 2, w / 2
    s = (1 - x)[:, None] * x
    late, early = (legendre.legvander(2 * place - 1, NODES - 1) for place in (s + x[:, None], s))
    values = np.einsum("t,s,tsk,tsl->klt", 1 - x, w, late, early)
    return values @ np.linalg.inv(legendre.legvander(2 * x - 1, MOMENTS - 1)).T


@inner
def _moments(z: complex, decay: complex, out: np.ndarray) -> None:
    """The integrals of P_j(s) exp(-z s) over [0, 1], which are spherical Bessel functions. `decay` is exp(-z)."""
    w = -z / 2
    size = abs(w.real) + abs(w.imag)
    if size > 28:
        inverse = 1 / w
        out[0] = (decay - 1) * inverse / 2
        out[1] = ((decay + 1) / 2 - out[0]) * inverse
        for j in range(1, MOMENTS - 1):
            out[j + 1] = out[j - 1] - (2 * j + 1) * inverse * out[j]
        return
    # Miller's downward recurrence on i_j(w) / w^j, normalised by the series at the end where the exponential is larger.
    signed = w if w.real > 0 else -w
    square, above, here, total = w * w, 0j, 1 + 0j, 0j
    for j in range(MOMENTS + 2 + int(1.2 * size), -1, -1):
        if j < MOMENTS:
            out[j] = here
        total = (2 * j + 1) * here + signed * total
        above, here = here, (2 * j + 1) * here + square * above
    factor = (decay if w.real > 0 else 1 + 0j) / total
    for j in range(MOMENTS):
        out[j] *= factor
        factor *= w


@jit
def respond(pieces: Pieces, exponents: np.ndarray, by_entry: np.ndarray, by_feedback: np.ndarray) -> None:
    """Adds the outputs' response to by_entry[λ, course, output] and by_feedback[λ, feedback, output]."""
    size, inputs = pieces.start.shape[1], pieces.start.shape[2]
    outputs = pieces.read.shape[3]
    moments, seen = np.empty(MOMENTS, np.complex128), np.empty(outputs, np.complex128)
    y, pushed = np.empty((size, inputs), np.complex128), np.empty((size, inputs), np.complex128)
    for n in range(len(exponents)):
        for course in range(len(pieces.bounds) - 1):
            for a in range(size):
                for i in range(inputs):
                    y[a, i] = pieces.start[course, a, i]
            for p in range(pieces.bounds[course], pieces.bounds[course + 1]):
                z = exponents[n] * pieces.widths[p]
                decay, terms = np.exp(-z), NODES
                if pieces.widths[p] == 0:
                    moments[0], moments[1], terms = 1, exponents[n], 2
                else:
                    _moments(z, decay, moments)
                    for j in range(MOMENTS):
                        for i in range(inputs - 1):
                            for q in range(outputs):
                                by_feedback[n, i, q] += moments[j] * pieces.local[p, j, i, q]
                for a in range(size):
                    for q in range(outputs):
                        seen[q] = moments[0] * pieces.read[p, 0, a, q]
                    for k in range(1, terms):
                        for q in range(outputs):
                            seen[q] += moments[k] * pieces.read[p, k, a, q]
                    for q in range(outputs):
                        by_entry[n, course, q] += seen[q] * y[a, 0]
                    for i in range(1, inputs):
                        for q in range(outputs):
                            by_feedback[n, i - 1, q] += seen[q] * y[a, i]
                    for i in range(inputs):
                        total = 0j
                        for b in range(size):
                            total += pieces.carry[p, a, b] * y[b, i]
                        total *= decay
                        for k in range(terms if i else 0):
                            total += moments[k] * pieces.drive[p, k, a, i - 1]
                        pushed[a, i] = total
                y, pushed = pushed, y
