"""Estimates a run's typical chromatographic peak width and the noise of its intensities."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mslib._arrays import order_by
from mslib._jit import fused_kernel, kernel
from mslib.chromatogram.instrument.mass_precision import MEDIAN_DEVIATION, fit_shot_noise
from mslib.chromatogram.mass_traces import MIN_TRACE_POINTS, Traces, scans_of, trace_points
from mslib.chromatogram.spool import Centroids
from mslib.scans import PeakMap

# All of these values are empirical. The sample sizes trade time against the steadiness of the estimates.
SAMPLED_TRACES, SAMPLED_POINTS = 1500, 60_000
STRONG_ONE_IN, MIN_STRONG_TRACES = 5, 30  # the top fifth is used, as the detection limit truncates weaker peaks
MIN_DIFFERENCES, NOISE_BANDS, MIN_FOR_BANDS = 30, 6, 600  # to estimate the noise at all, and in bands of intensity
USUAL_WIDTH, USUAL_NOISE = 6.0, 0.15  # scans and relative standard deviation, where a run has no peak to measure
MIN_NOISE = 0.05  # data that the instrument has smoothed look more precise than they are
MAX_RELATIVE_VARIANCE = 0.25  # without a cap, any intensity would fit near the detection limit
PAUSE = 5  # a step of more median intervals between scans is a pause in the acquisition
MAX_APEX_OVER_SHOULDER = 2  # a higher apex may be a spike, and would make the peak seem narrow
DIP_DISTANCE = 2  # scans from the apex, beyond which a single scan below half height is taken for noise


class IntensityNoise(NamedTuple):
    """An intensity's relative standard deviation is `spread * sqrt(1 + shot_noise_intensity / intensity)`."""

    spread: float = USUAL_NOISE
    shot_noise_intensity: float = 0.0


@fused_kernel
def relative_variance(noise: IntensityNoise, intensity: float) -> float:
    return min(noise.spread * noise.spread * (1 + noise.shot_noise_intensity / intensity), MAX_RELATIVE_VARIANCE)


@fused_kernel
def crossing_time(rt: float, intensity: float, other_rt: float, other_intensity: float, height: float) -> float:
    """The time at which the straight line through two points of a chromatogram has this height."""
    return rt - (rt - other_rt) * (intensity - height) / (intensity - other_intensity)


def scan_interval(peaks: Centroids) -> float:
    """The mean time between scans in seconds, leaving out long pauses."""
    steps = np.diff(peaks.rt)
    steps = steps[steps > 0]
    return float(steps[steps <= PAUSE * np.median(steps)].mean()) if len(steps) else float("nan")


def estimate_peak_width_and_noise(peaks: PeakMap, traces: Traces) -> tuple[float, IntensityNoise]:
    """The typical peak width in scans and the noise, from the stronger traces."""
    lasting = np.flatnonzero(traces.size >= MIN_TRACE_POINTS)
    strong = lasting[order_by(-traces.height[lasting])[: max(len(lasting) // STRONG_ONE_IN, MIN_STRONG_TRACES)]]
    stride = max(len(strong) // SAMPLED_TRACES, int(traces.size[strong].sum()) // SAMPLED_POINTS, 1)
    starts, points = trace_points(traces, strong[::stride])
    scans, level = scans_of(peaks, points), peaks.intensity[points].astype(np.float64)
    widths = np.zeros(len(starts) - 1)
    _half_widths(starts, scans, level, widths)
    widths = widths[widths > 0]
    return float(np.median(widths)) if len(widths) else USUAL_WIDTH, _noise(scans, level)


@kernel
def _half_widths(starts: np.ndarray, scans: np.ndarray, level: np.ndarray, widths: np.ndarray) -> None:
    """The FWHM in scans of each trace's highest peak, if that falls to a quarter on both sides and is no spike."""
    for trace in range(len(widths)):
        start, stop = starts[trace], starts[trace + 1]
        apex, top = start, 0.0
        for point in range(start + 1, stop - 1):
            shoulder = min(level[point], max(level[point - 1], level[point + 1]))
            if shoulder > top:
                apex, top = point, shoulder
        top = 0.5 * (top + min(level[apex], MAX_APEX_OVER_SHOULDER * top))
        width = 0.0
        for step in (-1, 1):
            end = start if step < 0 else stop - 1
            point = apex
            while point != end and (
                level[point] > top / 2
                or (level[point + step] > top / 2 and abs(scans[point] - scans[apex]) > DIP_DISTANCE)
            ):
                point += step
            foot = point
            while foot != end and level[foot] > top / 4:
                foot += step
            if level[foot] > top / 4 or point == apex:
                width = -np.inf
                break
            inner = point - step
            share = (level[inner] - top / 2) / max(level[inner] - level[point], 1e-30)
            width += abs(scans[inner] - scans[apex]) + min(max(share, 0.0), 1.0)
        widths[trace] = width


def _noise(scans: np.ndarray, level: np.ndarray) -> IntensityNoise:
    """Third differences of the logarithm cancel a Gaussian peak and leave twenty times the variance of the noise."""
    whole = (scans[3:] - scans[:-3] == 3) & (scans[2:-1] - scans[1:-2] == 1)
    if whole.sum() < MIN_DIFFERENCES:
        return IntensityNoise()
    rough, height = np.abs(np.diff(np.log(level), 3))[whole], np.sqrt(level[1:-2] * level[2:-1])[whole]
    bands = np.array_split(order_by(height), NOISE_BANDS if len(height) > MIN_FOR_BANDS else 1)
    levels = np.array([np.median(height[band]) for band in bands])
    variances = np.array([(np.median(rough[band]) / MEDIAN_DEVIATION) ** 2 / 20 for band in bands])
    return IntensityNoise(*fit_shot_noise(levels, np.maximum(variances, MIN_NOISE**2)))
