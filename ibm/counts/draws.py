"""Binomial and Poisson draws whose cost does not grow with the count.

Counts are floats, so they may exceed 2**63. NumPy's samplers stop there, cost several times as much when the
parameters change at every call, and take seconds to compile in numba. The rejection methods are Hörmann's (1993).
"""

from __future__ import annotations

import math

import numpy as np

from lifehistory.compiling import entry, inner

SMALL_MEAN = 20.0  # below this, inversion is quicker than rejection
# Above this the rejection test starts to lose digits, while a normal deviate corrected for skewness gives every
# cumulative probability to within 1e-8.
LARGE_VARIANCE = 1e7


def stream(seed: np.random.SeedSequence) -> np.ndarray:
    """The state of NumPy's SFC64 generator, which `uniform` advances."""
    return np.array(np.random.SFC64(seed).state["state"]["state"], dtype=np.uint64)


@entry
def uniform(rng: np.ndarray) -> float:
    """A draw strictly between 0 and 1."""
    a, b, c, counter = rng[0], rng[1], rng[2], rng[3]
    bits = a + b + counter
    rng[0] = b ^ (b >> np.uint64(11))
    rng[1] = c + (c << np.uint64(3))
    rng[2] = ((c << np.uint64(24)) | (c >> np.uint64(40))) + bits
    rng[3] = counter + np.uint64(1)
    return (float(np.int64(bits >> np.uint64(12))) + 0.5) * 2.0**-52


@inner
def _nearly_normal(rng: np.ndarray, mean: float, variance: float, lean: float) -> float:
    """`lean` is the third cumulant over the variance."""
    x, square = 0.0, 1.0
    while square >= 1.0:
        x, y = 2.0 * uniform(rng) - 1.0, 2.0 * uniform(rng) - 1.0
        square = x * x + y * y
    z = x * math.sqrt(-2.0 * math.log(square) / square)
    return np.rint(mean + math.sqrt(variance) * z + lean * (z * z - 1.0) / 6.0)


@inner
def _stirling_error(k: float) -> float:
    """log(k!) less (k + 1/2) log(k + 1) - (k + 1) + log(2 pi) / 2."""
    x = k + 1.0
    if x < 16.0:
        return math.lgamma(x) - (x - 0.5) * math.log(x) + x - 0.5 * math.log(2.0 * math.pi)
    inverse = 1.0 / (x * x)
    return (1.0 / 12.0 - (1.0 / 360.0 - inverse / 1260.0) * inverse) / x


@inner
def _binomial_by_inversion(rng: np.ndarray, n: float, p: float) -> float:
    u = uniform(rng)
    if u < 1.0 - n * p:
        return 0.0
    k, odds, chance = 0.0, p / (1.0 - p), math.exp(n * math.log1p(-p))
    while u > chance and k < n and chance > 1e-18:
        u -= chance
        k += 1.0
        chance *= odds * (n - k + 1.0) / k
    return k


@inner
def _binomial_by_rejection(rng: np.ndarray, n: float, p: float) -> float:
    sd = math.sqrt(n * p * (1.0 - p))
    b = 1.15 + 2.53 * sd
    a = -0.0873 + 0.0248 * b + 0.01 * p
    while True:
        u, v = uniform(rng) - 0.5, uniform(rng)
        edge = 0.5 - abs(u)
        k = np.floor((2.0 * a / edge + b) * u + n * p + 0.5)
        if edge >= 0.07 and v * b <= 0.92 * b - 4.2:
            return k
        if k < 0.0 or k > n:
            continue
        odds, mode = p / (1.0 - p), np.floor((n + 1.0) * p)
        ratio = (
            (mode + 0.5) * math.log((mode + 1.0) / (odds * (n - mode + 1.0)))
            + (n + 1.0) * math.log1p((k - mode) / (n - k + 1.0))
            + (k + 0.5) * math.log(odds * (n - k + 1.0) / (k + 1.0))
        )
        ratio += _stirling_error(mode) + _stirling_error(n - mode) - _stirling_error(k) - _stirling_error(n - k)
        if math.log(v * (2.83 + 5.1 / b) * sd / (a / (edge * edge) + b)) <= ratio:
            return k


@entry
def binomial(rng: np.ndarray, n: float, p: float) -> float:
    """How many of n succeed. Without a stream (an empty `rng`), the expected number."""
    if n <= 0.0 or p <= 0.0:
        return 0.0
    if p >= 1.0:
        return n
    if rng.size == 0:
        return n * p
    rare = min(p, 1.0 - p)
    mean = n * rare
    if mean < SMALL_MEAN:
        k = _binomial_by_inversion(rng, n, rare)
    elif mean * (1.0 - rare) < LARGE_VARIANCE:
        k = _binomial_by_rejection(rng, n, rare)
    else:
        k = _nearly_normal(rng, mean, mean * (1.0 - rare), 1.0 - 2.0 * rare)
    return k if p <= 0.5 else n - k


@entry
def poisson(rng: np.ndarray, mean: float) -> float:
    """A Poisson draw: a binomial one with so many trials that no float can tell the two apart."""
    trials = 2.0**64
    if mean < LARGE_VARIANCE or rng.size == 0:
        return binomial(rng, max(trials, 2.0 * mean), mean / max(trials, 2.0 * mean))
    return _nearly_normal(rng, mean, mean, 1.0)


@entry
def clutches(rng: np.ndarray, parents: float, base: float, scale: float, mean: float) -> float:
    """The newborns of parents who each have `base + scale * Poisson(mean)`, a fraction being rounded at random."""
    if rng.size == 0:
        return parents * (base + scale * mean)
    if mean == 0.0 or scale == np.floor(scale):
        whole = np.floor(base)
        return parents * whole + binomial(rng, parents, base - whole) + scale * poisson(rng, parents * mean)
    # Rounding depends on each parent's own draw: go through the parents, or the draws that they may have if fewer.
    reach = 9.0 * math.sqrt(mean) + 20.0
    one_by_one = parents < reach
    born, k, remaining = 0.0, max(0.0, np.floor(mean - reach)), 1.0
    while parents > 0.0:
        if one_by_one:
            k, these = poisson(rng, mean), 1.0
        else:
            chance = math.exp(k * math.log(mean) - mean - math.lgamma(k + 1.0))
            these = binomial(rng, parents, chance / remaining) if k < mean + reach and remaining > chance else parents
            remaining -= chance
        whole = np.floor(base + scale * k)
        born += these * whole + binomial(rng, these, base + scale * k - whole)
        parents -= these
        k += 1.0
    return born


@entry
def binomials(rng: np.ndarray, n: np.ndarray, p: np.ndarray, out: np.ndarray) -> None:
    for i in range(n.size):
        out[i] = binomial(rng, n[i], p[i])


def share_out(rng: np.ndarray, count: float, weights: np.ndarray) -> np.ndarray:
    """A multinomial draw, by halving, so that every level is one vector of binomial draws."""
    levels = [np.concatenate([weights, np.zeros(2 ** (len(weights) - 1).bit_length() - len(weights))])]
    while len(levels[-1]) > 1:
        levels.append(levels[-1].reshape(-1, 2).sum(axis=1))
    counts, totals = np.array([float(count)]), levels.pop()
    for halves in reversed(levels):
        first = np.empty_like(counts)
        binomials(rng, counts, halves[::2] / np.where(totals > 0, totals, 1), first)
        counts, totals = np.column_stack([first, counts - first]).ravel(), halves
    return counts[: len(weights)]
