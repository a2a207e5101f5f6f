"""Quality control of a set of MALDI spectra, from a few numbers for each."""

from __future__ import annotations

import numpy as np

from mslib.spectrum.noise import mad


def is_regular(mz: np.ndarray) -> bool:
    """Whether the steps of the axis change smoothly. Centroids and spectra with their zeros removed fail this."""
    steps = np.diff(mz)
    jumps = np.count_nonzero(np.abs(np.diff(steps)) > 0.45 * np.maximum(steps[1:], steps[:-1]))
    return bool(jumps <= 1e-3 * len(mz))


def covers_typical_range(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Which spectra cover more than half of the median range. Any two of those overlap, so all of them do."""
    start, stop = np.median(low), np.median(high)
    return np.minimum(high, stop) - np.maximum(low, start) > (stop - start) / 2


def odd_lengths(points: np.ndarray) -> np.ndarray:
    return np.abs(points - np.median(points)) > 0.05 * np.median(points)


def outlying(values: np.ndarray) -> np.ndarray:
    """Which positive values lie both five robust standard deviations and a factor of three from the median."""
    if len(values) < 5:
        return np.zeros(len(values), bool)
    logs = np.log(np.maximum(values, 1e-300))
    return np.abs(logs - np.median(logs)) > max(5 * mad(logs), np.log(3))
