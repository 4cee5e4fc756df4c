"""The geometric sequences that make up samples taken once a period, by the matrix pencil method."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np


class Modes(NamedTuple):
    factors: np.ndarray
    last: np.ndarray  # [mode, channel]: each mode's part in the last sample


def modes(samples: np.ndarray, noise: float) -> Modes:
    """`samples` is [time, channel]. Patterns smaller than `noise` times the largest are left out."""
    count, channels = samples.shape
    # Few channels are made into more by taking each again at later times.
    copies = -(-count // (channels + 1))
    windows = np.lib.stride_tricks.sliding_window_view(samples, count - copies + 1, axis=0)
    hankel = windows.reshape(-1, count - copies + 1)
    left, sizes, right = np.linalg.svd(hankel[:, :-1], full_matrices=False)
    rank = int((sizes > noise * sizes[0]).sum())
    factors = np.linalg.eigvals(left[:, :rank].T @ hankel[:, 1:] @ right[:rank].T / sizes[:rank]).astype(complex)
    # Each mode is measured where it is largest, so that none overflows.
    powers = factors ** (np.arange(count)[:, None] - (count - 1) * (np.abs(factors) > 1))
    return Modes(factors, powers[-1][:, None] * np.linalg.lstsq(powers, samples.astype(complex), rcond=None)[0])
