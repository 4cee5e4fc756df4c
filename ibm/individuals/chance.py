"""Random numbers as hashes of a key.

Every individual carries its own key and derives its children's from it. Its fate therefore depends neither on the order
in which individuals are visited nor, much, on the step: threads give one result, and runs at two steps stay coupled.
"""

from __future__ import annotations

import math

import numpy as np

from ibm.individuals.bits import seldom
from lifehistory.compiling import inner

_GOLDEN, _STIR_1, _STIR_2 = map(np.uint64, (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB))
_TAIL = 0.02425
_SMALL_MEAN = 30.0
_LAYERS, _BASE = 256, 7.69711747013104972  # with this base, that many layers of equal area cover exp(-x) exactly


def _ziggurat() -> np.ndarray:
    widths, area = [_BASE + 1, _BASE], (_BASE + 1) * math.exp(-_BASE)
    while len(widths) < _LAYERS:
        widths.append(-math.log(math.exp(-widths[-1]) + area / widths[-1]))
    return np.array([*widths, 0.0])


_WIDTHS = _ziggurat()
_HEIGHTS = np.exp(-_WIDTHS)


@inner
def branch(key: int, index: int) -> int:
    """The key numbered `index` that descends from `key`: that output of the generator SplitMix64."""
    bits = np.uint64(key) + np.uint64(index + 1) * _GOLDEN
    bits = (bits ^ (bits >> np.uint64(30))) * _STIR_1
    bits = (bits ^ (bits >> np.uint64(27))) * _STIR_2
    return np.int64(bits ^ (bits >> np.uint64(31)))  # type: ignore[return-value]


@inner
def uniform(key: int, index: int) -> float:
    """Strictly between 0 and 1."""
    return ((branch(key, index) & (2**52 - 1)) + 0.5) * 2.0**-52


@inner
def _across_layer(bits: int) -> float:
    return (((bits >> 12) & (2**52 - 1)) + 0.5) * 2.0**-52 * _WIDTHS[bits & (_LAYERS - 1)]


@inner
def exponential(key: int, index: int) -> float:
    """Marsaglia and Tsang's ziggurat, which seldom needs a logarithm. Its usual case is small enough to be inlined."""
    bits = branch(key, index)
    x = _across_layer(bits)
    return x if x < _WIDTHS[(bits & (_LAYERS - 1)) + 1] else _exponential_from(bits)


@inner
def _exponential_from(bits: int) -> float:
    seldom()
    while True:
        layer, x = bits & (_LAYERS - 1), _across_layer(bits)
        if x < _WIDTHS[layer + 1]:
            return x
        if layer == 0:
            return _WIDTHS[1] - math.log(uniform(bits, 0))
        if _HEIGHTS[layer] + uniform(bits, 0) * (_HEIGHTS[layer + 1] - _HEIGHTS[layer]) < math.exp(-x):
            return x
        bits = branch(bits, 1)


@inner
def normal(key: int, index: int) -> float:
    """Acklam's rational inverse of the distribution function, good to nine digits."""
    p = uniform(key, index)
    q = p - 0.5
    if abs(q) < 0.5 - _TAIL:
        r = q * q
        top = ((-39.69683028665376 * r + 220.9460984245205) * r - 275.9285104469687) * r + 138.3577518672690
        low = ((-54.47609879822406 * r + 161.5858368580409) * r - 155.6989798598866) * r + 66.80131188771972
        return q * ((top * r - 30.66479806614716) * r + 2.506628277459239) / ((low * r - 13.28068155288572) * r + 1)
    r = math.sqrt(-2 * math.log(min(p, 1 - p)))
    top = ((-7.784894002430293e-3 * r - 0.3223964580411365) * r - 2.400758277161838) * r - 2.549732539343734
    low = ((7.784695709041462e-3 * r + 0.3224671290700398) * r + 2.445134137142996) * r + 3.754408661907416
    return math.copysign(((top * r + 4.374664141464968) * r + 2.938163982698783) / (low * r + 1), q)


@inner
def poisson(key: int, mean: float) -> float:
    """By inversion for a small mean, else by Hörmann's transformed rejection."""
    if mean < _SMALL_MEAN:
        count, term = 0.0, math.exp(-mean)
        left = uniform(key, 0) - term
        while left > 0 and term > 0:
            count += 1
            term *= mean / count
            left -= term
        return count
    b = 0.931 + 2.53 * math.sqrt(mean)
    a = -0.059 + 0.02483 * b
    index = 0
    while True:
        u, v = uniform(key, index) - 0.5, uniform(key, index + 1)
        index += 2
        edge = 0.5 - abs(u)
        count = np.floor((2 * a / edge + b) * u + mean + 0.43)
        if edge >= 0.07 and v <= 0.9277 - 3.6224 / (b - 2):
            return count
        height = v * (1.1239 + 1.1328 / (b - 3.4)) / (a / (edge * edge) + b)
        if count >= 0 and math.log(height) <= count * math.log(mean) - mean - math.lgamma(count + 1):
            return count
