"""Extracted ion chromatograms (XICs) over the whole run: by m/z bin at unit resolution, otherwise by mass trace.

The linking here is not that of `mass_traces`. An XIC sums all centroids within one fixed tolerance, also several in a
scan, whereas a mass trace takes one centroid from each scan. XICs built from `find_traces` screened no better on the
yardstick runs (feature recall and precision were each 0.0001 lower), and no faster.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mslib._arrays import order_by
from mslib._jit import kernel
from mslib.chromatogram.slices import stretches
from mslib.chromatogram.spool import Centroids
from mslib.params.base import Tolerance
from mslib.scans import PeakMap

# Empirical: an edge that moves further avoids more ions, and makes the bins less even.
_STEPS_PER_BIN, _MAX_EDGE_STEPS = 20, 6
_MOST_BINS = 500_000  # an absurd m/z must not exhaust the memory


@dataclass(frozen=True)
class Chromatograms:
    """Chromatogram `i` is `offsets[i]:offsets[i + 1]`, in scan order. A scan that is not listed has intensity 0."""

    rt: np.ndarray  # float64, one per scan
    mz: np.ndarray  # float64, one per chromatogram
    offsets: np.ndarray  # int64
    scan: np.ndarray  # int32
    intensity: np.ndarray  # float64, positive

    @classmethod
    def from_matrix(cls, matrix: np.ndarray) -> Chromatograms:
        """From a row per chromatogram, with scans a second apart and the row's number as m/z."""
        present = matrix > 0
        scan = np.broadcast_to(np.arange(matrix.shape[1], dtype=np.int32), matrix.shape)[present]
        offsets = np.r_[0, np.cumsum(present.sum(axis=1))].astype(np.int64)
        rt, mz = (np.arange(size, dtype=float) for size in matrix.shape[::-1])
        return cls(rt, mz, offsets, scan, matrix[present].astype(float))

    @property
    def sizes(self) -> np.ndarray:
        return np.diff(self.offsets)

    def owner(self, points: np.ndarray) -> np.ndarray:
        """The chromatogram to which each of these points belongs."""
        return np.searchsorted(self.offsets, points, side="right") - 1

    def select(self, chosen: np.ndarray) -> Chromatograms:
        """The chromatograms that a boolean mask marks."""
        points = np.repeat(chosen, self.sizes)
        offsets = np.r_[0, np.cumsum(self.sizes[chosen])].astype(np.int64)
        return Chromatograms(self.rt, self.mz[chosen], offsets, self.scan[points], self.intensity[points])


def gather(peaks: PeakMap, label: np.ndarray) -> tuple[Chromatograms, np.ndarray]:
    """The chromatograms of centroids with equal labels, and the point into which each centroid was summed."""
    used = np.bincount(label) > 0
    label = (np.cumsum(used) - 1)[label]
    height = peaks.intensity.astype(float)
    mz = np.bincount(label, height * peaks.mz) / np.bincount(label, height)
    offsets, point = np.zeros(len(mz) + 1, np.int64), np.empty(len(label), np.int64)
    scan, intensity = np.empty(len(label), np.int32), np.zeros(len(label))
    _gather(peaks.offsets, label, height, offsets, scan, intensity, point)
    return Chromatograms(peaks.rt, mz, offsets, scan[: offsets[-1]], intensity[: offsets[-1]]), point


@kernel
def _gather(
    scans: np.ndarray,
    label: np.ndarray,
    height: np.ndarray,
    offsets: np.ndarray,
    scan: np.ndarray,
    intensity: np.ndarray,
    point: np.ndarray,
) -> None:
    seen = np.zeros(len(offsets), np.int64)
    for s in range(len(scans) - 1):
        for j in range(scans[s], scans[s + 1]):
            if seen[label[j]] <= s:
                seen[label[j]] = s + 1
                offsets[label[j] + 1] += 1
            point[j] = offsets[label[j] + 1] - 1
    for i in range(1, len(offsets)):
        offsets[i] += offsets[i - 1]
    for s in range(len(scans) - 1):
        for j in range(scans[s], scans[s + 1]):
            point[j] += offsets[label[j]]
            scan[point[j]] = s
            intensity[point[j]] += height[j]


def rounded_labels(peaks: PeakMap, width: float) -> np.ndarray:
    return np.floor(np.clip(peaks.mz / width, 0, _MOST_BINS) + 0.5).astype(np.int64)


def bin_labels(peaks: PeakMap, width: float) -> np.ndarray:
    """Bins whose edges move, by up to 0.3 widths, to where there is least signal.

    An ion on an edge would flicker between two bins, and look like spikes in both.
    """
    step = ((np.clip(peaks.mz / width, 0, _MOST_BINS) + 1) * _STEPS_PER_BIN).astype(np.int64)
    bins = step.max(initial=0) // _STEPS_PER_BIN + 1
    signal = np.bincount(step, peaks.intensity, bins * _STEPS_PER_BIN).reshape(bins, _STEPS_PER_BIN)
    # A tie goes to the smallest move.
    moves = np.array(sorted(range(-_MAX_EDGE_STEPS, _MAX_EDGE_STEPS + 1), key=abs)) + _STEPS_PER_BIN // 2
    near_edge = signal[:, moves - 2] + 2 * signal[:, moves - 1] + 2 * signal[:, moves] + signal[:, moves + 1]
    edge = moves[np.argmin(near_edge, axis=1)]
    return (np.arange(bins)[:, None] + (np.arange(_STEPS_PER_BIN) >= edge[:, None])).ravel()[step]


def trace_labels(peaks: PeakMap, tolerance: Tolerance) -> np.ndarray:
    """Link centroids of nearby scans into segments, then group the segments by m/z around the most intense ones.

    A segment is never divided, so no border between XICs cuts through an eluting peak.
    """
    height = peaks.intensity.astype(float)
    segment, total, moment = np.empty(len(height), np.int64), np.zeros(len(height)), np.zeros(len(height))
    count = _link(peaks.offsets, peaks.mz, height, tolerance.absolute, tolerance.relative, segment, total, moment)
    mz = moment[:count] / total[:count]
    by_mz = order_by(mz)
    mz, centre = mz[by_mz], np.full(count, -1)
    _group_segments(mz, tolerance.at(mz), order_by(-total[by_mz]), centre)
    label = np.empty(count, np.int64)
    label[by_mz] = centre
    return label[segment]


@kernel
def _link(
    scans: np.ndarray,
    mz: np.ndarray,
    height: np.ndarray,
    absolute: float,
    relative: float,
    segment: np.ndarray,
    total: np.ndarray,
    moment: np.ndarray,
) -> int:
    count = 0
    cursor = np.zeros(3, np.int64)  # into the previous scan and the two before it
    for s in range(len(scans) - 1):
        reach = min(s, len(cursor))
        for back in range(reach):
            cursor[back] = scans[s - 1 - back]
        for j in range(scans[s], scans[s + 1]):
            width = absolute + relative * mz[j]
            best, distance = count, width
            for back in range(reach):
                i, stop = cursor[back], scans[s - back]
                while i < stop and mz[i] < mz[j] - 2 * width:
                    i += 1
                cursor[back] = i
                while i < stop and mz[i] <= mz[j] + 2 * width:
                    away = abs(moment[segment[i]] / total[segment[i]] - mz[j])
                    if away < distance:
                        best, distance = segment[i], away
                    i += 1
            count += best == count
            segment[j] = best
            total[best] += height[j]
            moment[best] += height[j] * mz[j]
    return count


@kernel
def _group_segments(mz: np.ndarray, width: np.ndarray, strongest_first: np.ndarray, centre: np.ndarray) -> None:
    for i in strongest_first:
        if centre[i] < 0:
            j = i
            while j > 0 and mz[j - 1] >= mz[i] - width[i]:
                j -= 1
            while j < len(mz) and mz[j] <= mz[i] + width[i]:
                if centre[j] < 0:
                    centre[j] = i
                j += 1


def extract_xic(peaks: Centroids, mzs: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """For each scan, the summed intensity within `widths` of any of the `mzs`."""
    return np.concatenate([np.zeros(0), *(_summed_near(it, mzs, widths) for it in stretches(peaks))])


def _summed_near(peaks: PeakMap, mzs: np.ndarray, widths: np.ndarray) -> np.ndarray:
    near = np.zeros(len(peaks.mz), bool)
    for mz, width in zip(mzs, widths):
        near |= np.abs(peaks.mz - mz) <= width
    scan = np.searchsorted(peaks.offsets, np.flatnonzero(near), side="right") - 1
    return np.bincount(scan, peaks.intensity[near], len(peaks.rt))
