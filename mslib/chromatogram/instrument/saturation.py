"""Finds the intensity at which a detector clips, and restores the clipped centroids from their isotopes.

The ratio of two isotopes is measured on the flanks of the peak, where neither is clipped. Plateaus are restored in
order of falling m/z, so that an isotope which was clipped itself can serve the one before it.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from mslib._jit import bare_kernel
from mslib.chromatogram.detect.isotope_fit import ISOTOPE_STEP, STEP_SPREAD
from mslib.chromatogram.instrument.mz_error import TOLERANCE_SIGMAS, MassPrecision
from mslib.chromatogram.mass_traces import find_traces, scans_of, trace_points
from mslib.chromatogram.slices import stretches, transformed
from mslib.chromatogram.spool import Centroids
from mslib.scans import PeakMap

# All of these values are empirical. Looser ones restore more clipped peaks, and may inflate sound ones.
PLATEAU = 0.1  # clipped centroids lie within this share of the highest
MIN_CLIPPED, MIN_IONS = 10, 3  # one steady background ion also piles its intensities up at the top
MIN_EQUAL = 4  # centroids of exactly the highest intensity show clipping even in a single ion
NEARLY_EQUAL = PLATEAU / 10  # they have to outnumber the centroids within this fraction below them
ENVELOPE_SPAN = 4  # Da; clipped centroids in one such bin count as the isotopes of one ion
PILE_UP = 4.0  # times as many as in the next band down, where a natural distribution has fewer
HIGHEST_CHARGE = 6
LOWER_CHARGE_GAIN = 3  # a lower charge replaces a higher one only if its ratios scatter this many times less
FLANK_SCANS = 12  # on either side of a plateau; more give a steadier ratio, and may reach another peak
FLANK_LEVEL = 0.1  # of the ceiling; lower points are too noisy for a ratio
RATIO_SCATTER = 0.25  # the median deviation of the log ratio on the flanks, beyond which two traces are two ions
MAX_GAIN = 1000.0  # times the ceiling; this bounds an extrapolation that has failed
_MARGIN = 8.0  # Da around a slice; no envelope is clipped over more


def find_ceiling(peaks: Centroids) -> float:
    """The lowest intensity that counts as clipped; infinite if the run shows no clipping."""
    if peaks.size < MIN_CLIPPED:
        return np.inf
    highest = np.float32(peaks.summary.strongest.max())
    near = (1 - 2 * PLATEAU) * highest
    high = peaks.select_scans(np.flatnonzero(peaks.summary.strongest >= near))
    # Intensities that are all alike are placeholders.
    if 2 * sum(np.count_nonzero(it.intensity >= near) for it in stretches(high)) > peaks.size:
        return np.inf
    pieces = [it.select_points(it.intensity >= near) for it in stretches(high)]
    mz, level = np.concatenate([it.mz for it in pieces]), np.concatenate([it.intensity for it in pieces])
    on_plateau = level >= (1 - PLATEAU) * highest
    equal = np.count_nonzero(level == highest)
    if equal >= MIN_EQUAL and equal > np.count_nonzero((level < highest) & (level > (1 - NEARLY_EQUAL) * highest)):
        return float(highest)
    is_piled_up = on_plateau.sum() >= max(MIN_CLIPPED, PILE_UP * (~on_plateau).sum())
    ions = len(np.unique(np.rint(mz[on_plateau] / ENVELOPE_SPAN)))
    return float((1 - PLATEAU) * highest) if is_piled_up and ions >= MIN_IONS else np.inf


def restore_clipped(peaks: Centroids, scatter: MassPrecision, ceiling: float) -> Centroids:
    """The map with the intensities that its clipped centroids would have had. None is made lower."""
    return transformed(peaks, partial(_restored, scatter, ceiling), _MARGIN)


def _restored(scatter: MassPrecision, ceiling: float, peaks: PeakMap) -> PeakMap:
    clipped = np.flatnonzero(peaks.intensity >= ceiling)
    traces = find_traces(peaks.select_points(peaks.intensity >= ceiling), scatter, min_points=1)
    starts, members = trace_points(traces, np.arange(len(traces.mz)))
    restored = replace(peaks, intensity=peaks.intensity.copy())
    for trace in reversed(range(len(traces.mz))):
        points = clipped[members[starts[trace] : starts[trace + 1]]]
        levels = _true_levels(restored, scatter, ceiling, float(traces.mz[trace]), scans_of(peaks, points))
        restored.intensity[points] = np.fmax(np.minimum(levels, MAX_GAIN * ceiling), peaks.intensity[points])
    return restored


def _true_levels(peaks: PeakMap, scatter: MassPrecision, ceiling: float, mz: float, plateau: np.ndarray) -> np.ndarray:
    """In the scans of a plateau: from the next isotope, or failing that from a Gaussian through the flanks."""
    start, stop = max(plateau[0] - FLANK_SCANS, 0), min(plateau[-1] + FLANK_SCANS + 1, len(peaks.rt))
    reach = TOLERANCE_SIGMAS * float(scatter.deviation(mz, FLANK_LEVEL * ceiling))

    def xic(at: float, extra_tolerance: float) -> np.ndarray:
        levels = np.zeros(stop - start)
        _highest_near(peaks.offsets[start : stop + 1], peaks.mz, peaks.intensity, at, reach + extra_tolerance, levels)
        return levels

    own, inside = xic(mz, 0.0), plateau - start
    flank = (own < ceiling) & (own > FLANK_LEVEL * ceiling)
    best, least = None, RATIO_SCATTER
    for charge in range(HIGHEST_CHARGE, 0, -1):  # from the top, as a divisor of the charge also finds an isotope
        isotope = xic(mz + ISOTOPE_STEP / charge, STEP_SPREAD / charge)
        both = flank & (isotope > 0)
        if both.sum() < max(flank.sum() / 2, 1) or np.median(isotope[inside]) <= np.median(isotope[both]):
            continue
        ratios = np.log(own[both] / isotope[both])
        misfit = float(np.median(np.abs(ratios - np.median(ratios))))
        if misfit < least:
            best, least = isotope[inside] * np.exp(np.median(ratios)), misfit / LOWER_CHARGE_GAIN
    return _gaussian_through(peaks.rt[start:stop], own, flank, inside) if best is None else best


def _gaussian_through(rt: np.ndarray, levels: np.ndarray, flank: np.ndarray, inside: np.ndarray) -> np.ndarray:
    """NaN unless both flanks have points and they bend like a peak."""
    if flank[: inside[0]].sum() < 2 or flank[inside[-1] + 1 :].sum() < 2:
        return np.full(len(inside), np.nan)
    time = rt - rt[inside].mean()
    parabola = np.polyfit(time[flank], np.log(levels[flank]), 2, w=np.sqrt(levels[flank]))
    top = np.minimum(np.polyval(parabola, time[inside]), np.log(MAX_GAIN * levels.max()))
    return np.exp(top) if parabola[0] < 0 else np.full(len(inside), np.nan)


@bare_kernel
def _highest_near(
    offsets: np.ndarray, mz: np.ndarray, intensity: np.ndarray, target: float, reach: float, levels: np.ndarray
) -> None:
    for scan in range(len(levels)):
        low, high = offsets[scan], offsets[scan + 1]
        while low < high:
            middle = (low + high) // 2
            low, high = (middle + 1, high) if mz[middle] < target - reach else (low, middle)
        while low < offsets[scan + 1] and mz[low] <= target + reach:
            levels[scan], low = max(levels[scan], intensity[low]), low + 1
