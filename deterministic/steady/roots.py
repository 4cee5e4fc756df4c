"""The rightmost roots of a characteristic function: found by Newton's method, counted by the argument principle."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

_MOST_SAMPLES = 2500  # evenly spaced along one line
_REAL = 1e-7


class Function(Protocol):
    """An analytic function right of `floor`, real on the real axis."""

    prompt: np.ndarray  # the roots that it would have without its delayed terms
    memory: float  # the longest delay that matters; 0 if there is none
    quickest: float  # the largest rate in it
    floor: float

    def log(self, exponents: np.ndarray) -> np.ndarray: ...


@dataclass
class Spectrum:
    """Roots with no negative imaginary part, rightmost first."""

    roots: np.ndarray
    scale: float  # a rate against which a root may count as zero
    sure: bool = True  # that no root further right was missed
    warnings: list[str] = field(default_factory=list)
    apart: np.ndarray = field(default_factory=lambda: np.zeros(0))  # further real roots, known by other means
    bound: float = -np.inf  # set if the function has no root right of it, and cannot be followed further

    @property
    def real_parts(self) -> np.ndarray:
        """In falling order, with each complex pair twice."""
        return np.repeat(self.roots.real, np.where(self.roots.imag > 0, 2, 1))

    @property
    def everything(self) -> np.ndarray:
        return _ordered(np.r_[self.roots, self.apart + 0j], self.scale)

    @property
    def leading(self) -> complex:
        """Where there is no root, the bound."""
        return complex(max([*self.everything[:1], self.bound], key=np.real))

    @property
    def unstable(self) -> int:
        return int(np.sum(self.real_parts > self.margin))

    @property
    def margin(self) -> float:
        return 1e-9 * self.scale

    @property
    def stable(self) -> bool:
        return bool(np.all(self.everything.real < -self.margin))


@dataclass
class _Line:
    exponents: np.ndarray
    logs: np.ndarray
    count: int | None  # of roots to its right; None if they cannot be counted


def _wrapped(change: np.ndarray) -> np.ndarray:
    return change.real + 1j * ((change.imag + np.pi) % (2 * np.pi) - np.pi)


def _paired(roots: np.ndarray) -> np.ndarray:
    return np.r_[roots, roots[roots.imag > 0].conj()]


def _ordered(roots: np.ndarray, scale: float) -> np.ndarray:
    """Rightmost first, and the slowest first among those that rounding alone separates."""
    return roots[np.argsort(-roots.real + 1e-8 * scale * np.tanh(roots.imag / scale / 100), kind="stable")]


def polish(function: Function, starts: np.ndarray, known: np.ndarray | None = None) -> np.ndarray:
    """The `known` roots, and those others to which Newton's method leads with the known ones divided out."""
    roots = np.zeros(0, complex) if known is None else known
    scale, poles = 1 / function.memory, _paired(roots)
    z = np.asarray(starts, dtype=complex)
    z = z[z.real > function.floor]
    found: list[complex] = []
    last = np.full(len(z), np.inf)
    for _ in range(40):
        if not len(z):
            break
        size = np.abs(z) + 1e-3 * scale
        h = np.clip(1e-3 * last, 1e-10 * size, 1e-6 * np.minimum(size, 30 * scale) + 1e-10 * size)
        both = np.r_[z, z + h]
        logs = function.log(both) - np.log(both[:, None] - poles).sum(axis=1)
        step = np.where(logs[: len(z)].real == -np.inf, 0, -h / np.expm1(_wrapped(logs[len(z) :] - logs[: len(z)])))
        length = np.abs(step)
        done = (length < 1e-11 * size) | ((length < 1e-7 * size) & (length > 0.7 * last))
        found.extend((z + step)[done])
        z = z + step * np.minimum(1, (size + 2 * scale) / length)
        going = ~done & np.isfinite(z) & (z.real > function.floor)
        z, last = z[going], length[going]
    result = list(roots)
    for root in found:
        size = abs(root) + 1e-3 * scale
        root = complex(root.real, abs(root.imag) if abs(root.imag) > _REAL * size else 0.0)
        if all(abs(root - other) > 1e-6 * size for other in result[len(roots) :]):
            result.append(root)
    return _ordered(np.array(result, dtype=complex), scale)


def _walk(function: Function, real: float) -> _Line:
    """Samples the function up a vertical line, closely enough to follow its phase."""
    scale = 1 / function.memory
    top = 1e3 * max(function.quickest, scale, abs(real))
    bottom = 1e-2 * min(scale, abs(real) or scale)
    octaves = np.log2(top / bottom)
    heights = np.r_[0.0, np.geomspace(bottom, top, int(min(5 * octaves, 400)))]

    def prompt(z: np.ndarray) -> np.ndarray:
        return np.log(z[:, None] - function.prompt).sum(axis=1)

    far = np.array([1e4 * top + 0j])
    limit = function.log(far) - prompt(far)
    logs = function.log(real + 1j * heights)
    felt = np.flatnonzero(~(np.abs(np.expm1(logs - prompt(real + 1j * heights) - limit)) < 0.5))
    # Above this the delayed terms are too weak to make a root or to turn the phase round.
    last = min((felt[-1] if len(felt) else 0) + 3, len(heights) - 1)
    ceiling = heights[last]
    settled = last < len(heights) - 15
    even = np.arange(1, min(ceiling / scale, _MOST_SAMPLES if settled else _MOST_SAMPLES / 5)) * scale
    keep = heights <= (ceiling if settled or not len(even) else even[-1])
    heights, logs = np.r_[heights[keep], even], np.r_[logs[keep], function.log(real + 1j * even)]
    for _ in range(40):
        heights, first = np.unique(heights, return_index=True)
        logs = logs[first]
        coarse = np.flatnonzero(np.abs(_wrapped(np.diff(logs))) > 0.9)
        if not len(coarse) or len(heights) > 4 * _MOST_SAMPLES:
            break
        middle = (heights[coarse] + heights[coarse + 1]) / 2
        heights, logs = np.r_[heights, middle], np.r_[logs, function.log(real + 1j * middle)]
    else:
        heights, first = np.unique(heights, return_index=True)
        logs = logs[first]
    line = real + 1j * heights
    if not settled or len(coarse) or not np.all(np.isfinite(logs)):
        return _Line(line, logs, None)
    offsets = real - function.prompt
    # Each prompt factor turns through what is left of its way to the vertical.
    remaining = np.where(offsets.real > 0, 1, -1) * np.pi / 2 - np.arctan((offsets.imag + ceiling) / offsets.real)
    turn = (
        _wrapped(np.diff(logs)).imag.sum() + remaining.sum() - _wrapped(logs[-1:] - prompt(line[-1:]) - limit).imag[0]
    )
    return _Line(line, logs, round(len(offsets) / 2 - turn / np.pi))


def _hints(line: _Line, known: np.ndarray, most: int) -> np.ndarray:
    """Where the line passes closest to roots that are not yet known, rightmost first."""
    logs = line.logs - np.log(line.exponents[:, None] - _paired(known)).sum(axis=1)
    slopes = _wrapped(np.diff(logs)) / np.diff(line.exponents)
    size = np.r_[0, np.nan_to_num(np.abs(slopes)), 0]
    depth = np.r_[np.inf, (logs.real[1:] + logs.real[:-1]) / 2, np.inf]
    peaks = (size[1:-1] >= size[:-2]) & (size[1:-1] > size[2:])
    peaks |= (depth[1:-1] <= depth[:-2]) & (depth[1:-1] < depth[2:])
    places = ((line.exponents[1:] + line.exponents[:-1]) / 2)[peaks]
    return places[np.argsort(-size[1:-1][peaks])[:most]]


def _real_hints(function: Function) -> np.ndarray:
    scale = 1 / function.memory
    steps = np.geomspace(1e-4 * scale, 1e2 * max(function.quickest, scale), 80)
    places = np.r_[-steps[::-1], steps]
    places = np.r_[0.999 * function.floor, places[places > 0.999 * function.floor]]
    logs = function.log(places + 0j)
    flips = np.flatnonzero(np.cos(np.diff(logs.imag)) < 0)[-4:]
    low, high, sign = places[flips], places[flips + 1], logs.imag[flips]
    for _ in range(6 if len(flips) else 0):
        middle = (low + high) / 2
        same = np.cos(function.log(middle + 0j).imag - sign) > 0
        low, high = np.where(same, middle, low), np.where(same, high, middle)
    return (low + high) / 2 + 0j


def _fence(function: Function, roots: np.ndarray, wanted: int) -> float:
    """A real part left of the axis and of the leading root, in the widest gap between the roots that are known."""
    scale = 1 / function.memory
    right = min(0.0, roots[0].real) if len(roots) else 0.0
    reach = 0.3 * scale if wanted == 1 else 3 * scale
    if len(roots) >= wanted > 1:
        right = max(min(right, roots[wanted - 1].real), right - reach)
        reach = 0.3 * scale
    marks = np.r_[roots.real, function.prompt.real]
    left = max(right - reach, function.floor)
    marks = np.sort(np.r_[left, marks[(marks > left) & (marks < right)], right])
    widest = np.argmax(np.diff(marks))
    return float(marks[widest] + marks[widest + 1]) / 2


def _complete(function: Function, roots: np.ndarray, line: _Line) -> tuple[np.ndarray, bool]:
    """Looks for the roots that the count along the line says are missing."""
    real, scale = line.exponents[0].real, 1 / function.memory

    def missing(line: _Line) -> int:
        return 1 if line.count is None else line.count - int(np.sum(_paired(roots).real > line.exponents[0].real))

    probe, offset = line, 0.5 * scale
    for _ in range(14):
        if missing(line) <= 0:
            break
        before = len(roots)
        starts = _hints(probe, roots, 20 + 2 * missing(probe))
        roots = polish(function, np.r_[starts, _real_hints(function) if probe is line else []], roots)
        if line.count is None and probe is line and offset > scale:
            break
        if len(roots) == before or line.count is None:
            probe = _walk(function, real + offset) if missing(probe) > 0 and offset < 300 * scale else line
            offset *= 3
    return roots, line.count is not None and missing(line) == 0


def rightmost(function: Function, wanted: int = 1, hints: np.ndarray | None = None) -> Spectrum:
    """Every unstable root, the leading one, and up to `wanted` in all if they are near it."""
    with np.errstate(all="ignore"):
        if function.memory == 0:
            roots = function.prompt[function.prompt.imag >= 0] + 0j
            sizes = np.abs(roots)
            # A root is zero if it is small beside the others, unless they span more than rounding could explain.
            scale = float(np.max(sizes[sizes < 1e30], initial=0.0)) * 1e-3 or 1e-20
            return Spectrum(_ordered(roots, scale), scale)
        scale = 1 / function.memory
        if hints is None or not len(hints):
            roots = polish(function, np.r_[_real_hints(function), function.prompt[function.prompt.imag >= 0]])
            roots = polish(function, _hints(_walk(function, 0.01 * scale), roots, 30), roots)
        else:
            roots = polish(function, hints[:40])
        real = _fence(function, roots, wanted)
        while True:
            line = _walk(function, real)
            roots, sure = _complete(function, roots, line)
            if np.any(roots.real > real) or line.count or real <= 0.999 * function.floor:
                break
            real = max(2 * real - scale, 0.9995 * function.floor)
    spectrum = Spectrum(roots[roots.real > real], scale, sure)
    if line.count is None:
        spectrum.warnings.append(
            "Disturbances echo without fading at high frequencies (as when all breed once, at one age), so roots with"
            f" an imaginary part above {line.exponents[-1].imag:.3g} were not examined."
        )
    elif not sure:
        spectrum.warnings.append(
            f"{line.count} characteristic roots were counted right of {real:.3g}, but {len(spectrum.real_parts)} were"
            " located, so the leading root may be wrong. Check the stability with a run."
        )
    return spectrum
