"""Tests a peak against the XIC long before and after it, regardless of how that was divided into traces.

A background ion breaks into short traces that look like peaks if it flickers about the detection limit, if unresolved
neighbours pull its m/z to and fro, or if the centroiding reports it only now and then.
"""

from __future__ import annotations

import numpy as np

from mslib._jit import bare_kernel, fused_kernel
from mslib.chromatogram.detect.peak_picking import BASELINE_WIDTHS
from mslib.chromatogram.detect.workspace import Workspace, nearest_point
from mslib.chromatogram.instrument.mz_error import MATCH_CHI_SQUARE, MZ_FLOOR_BASELINE, mz_variance

# All of these values are empirical. Wider limits recognise more background, and reject more real peaks near it.
SIMILAR = (0.4, 2.0)  # the range of intensities, relative to the apex, that count as a recurrence
MAX_LOD_OVER_HEIGHT = 1.2  # a scan with a higher detection limit could not show the ion, and is not counted
PSEUDO_SCANS = 4  # counted as misses, so that a few scans cannot condemn a peak
SAMPLES_PER_WIDTH = 4  # more would be slower and add little, as adjacent scans are alike
MIN_SCANS = 8  # for the noise of one side to be measured
MAX_WINDOW = 0.32  # Da; this keeps the XIC within one nominal mass


@bare_kernel
def recurs(run: Workspace, mz: float, height: float, start: int, stop: int, share: float, min_window: float) -> bool:
    """Whether the XIC is about at this `height` in this `share` of the scans around the peak `start:stop`.

    `min_window` is the least relative half width of the XIC in m/z.
    """
    scans = run.scans
    reach, stride = int(BASELINE_WIDTHS * run.width) + 1, int(run.width / SAMPLES_PER_WIDTH) + 1
    window = _window(run, mz, height, min_window)
    first, end = max(start - reach, 0), min(stop + reach, len(scans))
    alike, sampled, most_misses = 0, 0, (1 - share) * (end - first) / stride
    for index in range(first, end, stride):
        if not start <= index < stop and scans[index].detection_limit < MAX_LOD_OVER_HEIGHT * height:
            sampled += 1
            alike += SIMILAR[0] * height < _intensity_at(run, index, mz, window) < SIMILAR[1] * height
            if sampled - alike > most_misses:
                return False
    return alike > share * (sampled + PSEUDO_SCANS)


@bare_kernel
def signal_to_noise(run: Workspace, mz: float, start: int, apex: int, stop: int) -> float:
    """The peak's height over the noise on its quieter side.

    The noise is the mean deviation of a scan from the average of its two neighbours. Other peaks are smooth and add
    little to it, and so does an ion that comes and goes at the detection limit.
    """
    scans, height, noise = run.scans, run.scans[apex].smooth, np.inf
    reach, window = int(BASELINE_WIDTHS * run.width) + 2, _window(run, mz, 0.0, run.scatter.inverse_resolving_power)
    for side in range(2):
        first, end = (stop + 1, min(stop + reach, len(scans))) if side else (max(start - reach, 0), start - 1)
        total = before = level = 0.0
        for index in range(first, end):
            after = max(_intensity_at(run, index, mz, window), scans[index].detection_limit)
            total += min(abs(level - (before + after) / 2), height) if index >= first + 2 else 0.0
            before, level = level, after
        if end - first - 2 >= MIN_SCANS:
            noise = min(noise, total / (end - first - 2))
    return height / noise if noise < np.inf else np.inf


@fused_kernel
def _window(run: Workspace, mz: float, intensity: float, min_window: float) -> float:
    return min(
        max(
            np.sqrt(MATCH_CHI_SQUARE * mz_variance(run.scatter, mz, intensity) + (MZ_FLOOR_BASELINE * mz) ** 2),
            min_window * mz,
        ),
        MAX_WINDOW,
    )


@fused_kernel
def _intensity_at(run: Workspace, index: int, mz: float, window: float) -> float:
    point = nearest_point(run, run.scans[index], mz)
    return run.points[point].intensity if point >= 0 and abs(run.points[point].mz - mz) < window else 0.0
