"""Smoothing filters for one spectrum. Windows are counted in points and shrink to fit a short spectrum."""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from mslib._jit import bare_kernel
from mslib.spectrum.baseline import as_floats

_CHUNK = 1024  # points; 8 KiB of float64, which fits the first-level cache
_TAPS = 4  # weights that share one load and one store of the sum


def savitzky_golay(intensity: np.ndarray, half_window: int, order: int = 3) -> np.ndarray:
    """Savitzky and Golay (1964). The first and last window's polynomials give the values at the two ends."""
    values = as_floats(intensity)
    half = min(half_window, (len(values) - 1) // 2)
    width = 2 * half + 1
    if width <= order + 1:
        return values.copy()
    basis = _polynomial_basis(half, order)
    smoothed = _filtered(values, basis @ basis[half])
    smoothed[:half] = basis[:half] @ (values[:width] @ basis)
    smoothed[-half:] = basis[-half:] @ (values[-width:] @ basis)
    return smoothed


@lru_cache(maxsize=8)
def _polynomial_basis(half: int, order: int) -> np.ndarray:
    return np.linalg.qr(np.vander(np.linspace(-1, 1, 2 * half + 1), order + 1))[0]


def moving_average(intensity: np.ndarray, half_window: int) -> np.ndarray:
    """The mean of each window. The first and last window's means give the values at the two ends."""
    values = as_floats(intensity)
    half = min(half_window, (len(values) - 1) // 2)
    if half < 1:
        return values.copy()
    smoothed = _filtered(values, np.full(2 * half + 1, 1 / (2 * half + 1)))
    smoothed[:half] = smoothed[half]
    smoothed[-half:] = smoothed[-half - 1]
    return smoothed


def _filtered(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    smoothed = np.zeros(len(values))
    half = len(weights) // 2
    _correlate(values, weights, smoothed[half:-half])
    return smoothed


@bare_kernel
def _correlate(values: np.ndarray, weights: np.ndarray, out: np.ndarray) -> None:
    # A few weights at a time over a stretch that stays in the cache: vectorises without reordering any sum.
    grouped = len(weights) - len(weights) % _TAPS
    for start in range(0, len(out), _CHUNK):
        stretch = out[start : start + _CHUNK]
        for k in range(0, grouped, _TAPS):
            a, b, c, d, near = weights[k], weights[k + 1], weights[k + 2], weights[k + 3], values[start + k :]
            for i in range(len(stretch)):
                stretch[i] = stretch[i] + a * near[i] + b * near[i + 1] + c * near[i + 2] + d * near[i + 3]
        for k in range(grouped, len(weights)):
            weight, near = weights[k], values[start + k :]
            for i in range(len(stretch)):
                stretch[i] += weight * near[i]
