"""Finds the scans in which the spray failed. They hold no information, and would otherwise split peaks."""

from __future__ import annotations

from collections import Counter
from dataclasses import replace

import numpy as np

from mslib._arrays import nearest
from mslib.chromatogram.instrument.mz_error import SAME_ION
from mslib.chromatogram.slices import every_nth_point
from mslib.chromatogram.spool import Centroids

BRIDGED = "scans lost to spray dropouts, bridged"
TOO_LONG = "scans lost to spray dropouts too long to bridge"

# All of these values are empirical. Looser ones find more dropouts, and may remove real valleys between peaks.
COLLAPSE = 4.0  # the ion current falls and rises by this factor within two scans, which elution does not do to all ions
PARTIAL_LOSS = 2  # a scan at the edge of a dropout is removed too if its ion current is lower by this factor
LONGEST_SCANS, LONGEST_SECONDS = 12, 10.0  # a dropout within either is bridged; a longer one could hide whole peaks
MIN_REFERENCE_IONS = 3  # centroids that are present both before and after the dropout
REFERENCE_LEVEL, WEAK_QUANTILE = 3.0, 0.05  # times this quantile of the intensities; weaker ions flicker anyway
VANISHED_FRACTION = 0.75  # of the reference ions have to collapse
SAMPLED_POINTS = 5000  # for the quantile; more would be slower and hardly steadier


def without_dropouts(peaks: Centroids, notes: Counter[str]) -> Centroids:
    """The map without the scans of short dropouts, so that traces and areas go straight across them."""
    lost = np.zeros(len(peaks.rt), bool)
    if not (collapses := _collapses(peaks)):
        return peaks
    weak = np.quantile(every_nth_point(peaks, peaks.size // SAMPLED_POINTS + 1)[1], WEAK_QUANTILE)
    for before, after in collapses:
        if _ions_vanish_and_return(peaks, before, after, REFERENCE_LEVEL * weak):
            is_short = after - before - 1 <= LONGEST_SCANS or peaks.rt[after] - peaks.rt[before] <= LONGEST_SECONDS
            lost[before + 1 : after] = is_short
            notes[BRIDGED if is_short else TOO_LONG] += after - before - 1
    if not lost.any():
        return peaks
    return replace(peaks.select_scans(np.flatnonzero(~lost)), dropouts=tuple(peaks.rt[lost].tolist()))


def with_dropouts_filled(peaks: Centroids) -> Centroids:
    """The map with a copy of the nearest scan for each lost one, for methods that would split a peak at the gap."""
    if not peaks.dropouts:
        return peaks
    rt = np.sort(np.concatenate([peaks.rt, peaks.dropouts]))
    return replace(peaks.select_scans(nearest(peaks.rt, rt)), rt=rt, dropouts=())


def _collapses(peaks: Centroids) -> list[tuple[int, int]]:
    """The last scan before, and the first after, each stretch in which the ion current has fallen away abruptly."""
    current = peaks.summary.ion_current
    found, after = [], 0
    for low in 1 + np.flatnonzero(COLLAPSE * current[1:] < np.maximum(current[:-1], np.r_[0, current[:-2]])):
        if low <= after:
            continue
        # A scan in which the spray failed or came back has lost a part of its ions, and goes too.
        before = low - 1 - int(low - 2 >= after and current[low - 1] < current[low - 2] / PARTIAL_LOSS)
        recovered = low + np.flatnonzero(COLLAPSE * current[low:] > current[before])[:1]
        for end in recovered.tolist():
            end += int(end + 1 < len(current) and current[end] < current[end + 1] / PARTIAL_LOSS)
            if end > low and COLLAPSE * current[max(end - 2, low) : end].min() < current[end]:
                found.append((int(before), after := end))
    return found


def _ions_vanish_and_return(peaks: Centroids, before: int, after: int, min_intensity: float) -> bool:
    """In a run of few ions, one peak can end and another begin. In a dropout the same ions are on both sides."""
    mz, intensity = peaks.scan(before)

    def levels_in(scan: int) -> np.ndarray:
        other_mz, other = peaks.scan(scan)
        found = nearest(other_mz, mz)
        return other[found] * (np.abs(other_mz[found] - mz) < SAME_ION * mz) if len(other) else np.zeros(len(mz))

    outside = np.minimum(intensity, levels_in(after))
    references = outside > min_intensity
    inside = levels_in((before + after) // 2)[references] / outside[references]
    return len(inside) >= MIN_REFERENCE_IONS and COLLAPSE * np.quantile(inside, VANISHED_FRACTION) < 1
