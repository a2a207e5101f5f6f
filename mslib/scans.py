"""Internal. The arrays that pass from the readers to the numerical packages."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mslib._arrays import ranges

Window = tuple[float, float]


class Series(NamedTuple):
    """What sets apart the interleaved scans of a run that have to be traced separately."""

    polarity: int = 0  # +1, -1, or 0 where the file does not say
    faims_cv: float | None = None  # volts
    window: Window | None = None  # the m/z range that was scanned
    segments: tuple[Window, ...] = ()  # its parts as the method states them: one, or the boxes of a BoxCar scan
    energy: float = 0.0  # of collisions or in-source fragmentation, in the file's own unit


class Scan(NamedTuple):
    """One MS1 spectrum as recorded: profile or centroids, m/z ascending, all values finite, possibly empty."""

    rt: float  # seconds
    mz: np.ndarray  # float64
    intensity: np.ndarray  # float32 or float64
    series: Series = Series()


class ScanSummary(NamedTuple):
    """One value for each scan. An empty scan's least values are infinite, and its greatest are 0."""

    ion_current: np.ndarray  # the sum of its intensities
    weakest: np.ndarray
    strongest: np.ndarray
    lowest_mz: np.ndarray
    highest_mz: np.ndarray

    @classmethod
    def of_empty(cls, scans: int) -> ScanSummary:
        return cls(*(np.full(scans, value) for value in (0.0, np.inf, 0.0, np.inf, 0.0)))

    def include(self, first: int, more: ScanSummary) -> None:
        """Take in further points of the scans from `first` on."""
        for own, other, join in zip(self, more, (np.add, np.minimum, np.maximum, np.minimum, np.maximum)):
            own[first : first + len(other)] = join(own[first : first + len(other)], other)

    @property
    def mz_range(self) -> Window:
        return float(self.lowest_mz.min()), float(self.highest_mz.max())


@dataclass(frozen=True)
class PeakMap:
    """The centroids of one series in time order. Scan `i` is `offsets[i]:offsets[i + 1]`, m/z ascending."""

    rt: np.ndarray  # float64, seconds, one per scan
    offsets: np.ndarray  # int64
    mz: np.ndarray  # float64
    intensity: np.ndarray  # float32, positive
    series: Series = Series()
    dropouts: tuple[float, ...] = ()  # the times of scans that were taken out because the spray had failed

    def scan(self, index: int) -> tuple[np.ndarray, np.ndarray]:
        """The m/z and the intensities of one scan."""
        points = slice(self.offsets[index], self.offsets[index + 1])
        return self.mz[points], self.intensity[points]

    @property
    def size(self) -> int:
        return len(self.mz)

    @cached_property
    def summary(self) -> ScanSummary:
        summary, filled = ScanSummary.of_empty(len(self.rt)), np.diff(self.offsets) > 0
        starts = self.offsets[:-1][filled]
        summary.ion_current[filled] = np.add.reduceat(self.intensity, starts, dtype=np.float64)
        summary.weakest[filled] = np.minimum.reduceat(self.intensity, starts)
        summary.strongest[filled] = np.maximum.reduceat(self.intensity, starts)
        summary.lowest_mz[filled], summary.highest_mz[filled] = self.mz[starts], self.mz[self.offsets[1:][filled] - 1]
        return summary

    def scan_range(self, start: int, stop: int) -> PeakMap:
        """Some consecutive scans, without a copy of their points."""
        offsets, points = self.offsets[start : stop + 1], slice(self.offsets[start], self.offsets[stop])
        return PeakMap(self.rt[start:stop], offsets - offsets[0], self.mz[points], self.intensity[points], self.series)

    def select_scans(self, scans: np.ndarray) -> PeakMap:
        points = ranges(self.offsets[scans], self.offsets[scans + 1])
        offsets = np.concatenate([[0], np.cumsum(np.diff(self.offsets)[scans])]).astype(np.int64)
        return replace(self, rt=self.rt[scans], offsets=offsets, mz=self.mz[points], intensity=self.intensity[points])

    def select_points(self, kept: np.ndarray) -> PeakMap:
        """With all the scans, and of the points those that the mask keeps."""
        offsets = np.searchsorted(np.flatnonzero(kept), self.offsets).astype(np.int64)
        return replace(self, offsets=offsets, mz=self.mz[kept], intensity=self.intensity[kept])
