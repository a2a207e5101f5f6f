"""Order statistics and the running median of one chromatogram."""

from __future__ import annotations

import numpy as np

from mslib._jit import kernel
from mslib.params.screen import ScreenParams


def median_window(rt: np.ndarray, params: ScreenParams) -> int:
    """The running median's window, in scans."""
    if params.baseline_window is None or len(rt) < 2 or rt[-1] <= rt[0]:
        return max(60, len(rt) // 16)
    return max(2 * params.window, round(params.baseline_window * (len(rt) - 1) / (rt[-1] - rt[0])))


@kernel
def has_background(points: int, scans: int) -> bool:
    """A chromatogram that is recorded in less than an eighth of the scans rests on zero."""
    return 8 * points >= scans


@kernel
def select(values: np.ndarray, rank: int) -> float:
    """The value of that rank, from 0. Reorders `values`: none before it is larger and none after it smaller."""
    low, high = 0, len(values) - 1
    while low < high:
        a, b, c = values[low], values[(low + high) // 2], values[high]
        pivot = max(min(a, b), min(max(a, b), c))
        # Partitions without branches, which noise would mispredict half the time.
        below = low
        for j in range(low, high + 1):
            value = values[j]
            values[j], values[below] = values[below], value
            below += value < pivot
        if rank < below:
            high = below - 1
        elif below > low:
            low = below
        else:
            for j in range(low, high + 1):
                value = values[j]
                values[j], values[below] = values[below], value
                below += value <= pivot
            if rank < below:
                break
            low = below
    return values[rank]


@kernel
def running_median(y: np.ndarray, window: int) -> np.ndarray:
    """A curve through the medians of consecutive blocks of at least `window` scans; never negative."""
    size = len(y)
    blocks = max(1, size // window)
    curve, medians = y.copy(), np.empty(blocks)
    for block in range(blocks):
        part = curve[block * size // blocks : (block + 1) * size // blocks]
        medians[block] = select(part, len(part) // 2)
    medians = _without_peaks(medians)
    start = 0
    for left in range(max(1, blocks - 1)):
        stop = size if left >= blocks - 2 else int((left + 1.5) * size / blocks)
        rise, bend = medians[min(left + 1, blocks - 1)] - medians[left], _bend(medians, left)
        for j in range(start, stop):
            t = (j + 0.5) * (blocks / size) - 0.5 - left
            curve[j] = max(0.0, medians[left] + t * rise + 0.5 * t * (t - 1) * bend)
        start = stop
    return curve


@kernel
def _without_peaks(medians: np.ndarray) -> np.ndarray:
    """A block whose median towers over blocks near it on both sides lies under a wide peak."""
    lowered, last = medians.copy(), len(medians) - 1
    for block in range(len(medians) if last > 0 else 0):
        before = min(medians[max(block - 2, 0)], medians[block - 1]) if block > 0 else 0.0
        after = min(medians[min(block + 2, last)], medians[block + 1]) if block < last else 0.0
        if medians[block] > 3 * max(before, after):
            lowered[block] = max(before, after)
    return lowered


@kernel
def _bend(medians: np.ndarray, left: int) -> float:
    """The second difference near a segment, where two estimates agree in sign; one raised block then bends nothing."""
    if len(medians) < 4:
        return 0.0
    i = max(1, min(left, len(medians) - 3))
    one, other = medians[i - 1] - 2 * medians[i] + medians[i + 1], medians[i] - 2 * medians[i + 1] + medians[i + 2]
    return 2 * one * other / (one + other) if one * other > 0 else 0.0
