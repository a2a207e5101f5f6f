"""From a stream of scans to one map of centroids for each series that has to be traced on its own."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable

import numpy as np

from mslib._jit import bare_kernel
from mslib.chromatogram.instrument.dropouts import without_dropouts
from mslib.chromatogram.instrument.scan_layout import split_into_kinds
from mslib.chromatogram.spool import TILE_POINTS, CentroidFile, Centroids
from mslib.scans import PeakMap, Scan, Series, Window
from mslib.spectrum.centroid import centroid, profile_share

# The summed evidence, up to half a unit for each point, that settles whether a series is profile data. Empirical: more
# is safer against a few odd scans, and tests more of them.
DECISIVE_EVIDENCE = 10_000
MOST_IN_MEMORY = 4_000_000  # centroids of one polarity and voltage; more go to a file


def build_peak_maps(scans: Iterable[Scan], notes: Counter[str] | None = None) -> list[Centroids]:
    """Centroid the scans as they stream by. The maps come in order of polarity (positive first), voltage and window."""
    notes, streams = Counter() if notes is None else notes, dict[Series, _Stream]()
    for scan in scans:
        key = Series(scan.series.polarity, scan.series.faims_cv)
        if key not in streams:
            streams[key] = _Stream(key)
        streams[key].add(scan, notes)
    maps = [peaks for key in list(streams) for peaks in streams.pop(key).peak_maps(notes)]
    return sorted(maps, key=lambda m: (-m.series.polarity, m.series.faims_cv or 0.0, m.series.window or (0.0, 0.0)))


class _Stream:
    """The centroids of one polarity and voltage."""

    def __init__(self, series: Series) -> None:
        self.series = series
        # Only what is written takes memory.
        self.mz, self.intensity = np.empty(MOST_IN_MEMORY, np.float64), np.empty(MOST_IN_MEMORY, np.float32)
        self.held = 0  # points in those
        self.spool: CentroidFile | None = None
        self.spooled = 0  # scans
        self.rt: list[float] = []
        self.sizes: list[int] = []
        self.labels: list[Series] = []
        self.profile_evidence: Counter[Window | None] = Counter()

    def add(self, scan: Scan, notes: Counter[str]) -> None:
        mz, intensity = _as_plain(scan.mz, np.float64), _as_plain(scan.intensity, np.float32)
        has_repeats, has_nonpositive = _flaws(mz, intensity)
        if has_repeats:
            mz, intensity = _without_repeats(mz, intensity)
            notes["spectra with repeated m/z values merged"] += 1
        if self._is_profile(mz, intensity, scan.series.window):
            notes["profile spectra centroided"] += 1
            mz, intensity = centroid(mz, intensity)
        if has_nonpositive:
            positive = (intensity > 0) & (mz > 0)
            mz, intensity = mz[positive], intensity[positive]
        if self.held + len(mz) > len(self.mz):
            self._spill(max(TILE_POINTS, len(mz)))
        points = slice(self.held, self.held + len(mz))
        self.mz[points], self.intensity[points], self.held = mz, intensity, points.stop
        self.rt.append(scan.rt)
        self.sizes.append(len(mz))
        self.labels.append(scan.series)

    def _in_memory(self) -> PeakMap:
        rt, offsets = np.array(self.rt[self.spooled :], np.float64), np.cumsum([0, *self.sizes[self.spooled :]])
        return PeakMap(rt, offsets, self.mz[: self.held], self.intensity[: self.held], self.series)

    def _spill(self, room: int) -> CentroidFile:
        """Move the points to the file, and make room for so many."""
        self.spool = self.spool or CentroidFile()
        self.spool.add(self.spooled, self._in_memory())
        self.held, self.spooled = 0, len(self.rt)
        if len(self.mz) != room:
            self.mz, self.intensity = np.empty(room, np.float64), np.empty(room, np.float32)
        return self.spool

    def _is_profile(self, mz: np.ndarray, intensity: np.ndarray, window: Window | None) -> bool:
        # The evidence is summed over the scans so far, because one sparse scan is inconclusive.
        if abs(self.profile_evidence[window]) < DECISIVE_EVIDENCE:
            self.profile_evidence[window] += round((profile_share(mz, intensity) - 0.5) * len(mz))
        return len(mz) > 0 and self.profile_evidence[window] > 0

    def peak_maps(self, notes: Counter[str]) -> list[Centroids]:
        whole = self._spill(0).as_map(np.array(self.rt, np.float64), self.series) if self.spool else self._in_memory()
        order = np.argsort(whole.rt, kind="stable")
        whole = whole if np.all(np.diff(order) > 0) else whole.select_scans(order)
        kinds = split_into_kinds(whole, [self.labels[scan] for scan in order], notes)
        return [without_dropouts(peaks, notes) for peaks in kinds]


def _as_plain(values: np.ndarray, dtype: type) -> np.ndarray:
    """The values as a contiguous array of the type that the kernels are compiled for. np.require is slower."""
    return values if values.dtype == dtype and values.flags.carray else np.array(values, dtype)


@bare_kernel
def _flaws(mz: np.ndarray, intensity: np.ndarray) -> tuple[bool, bool]:
    """Whether an m/z is repeated, and whether an m/z or intensity is not positive."""
    repeats, nonpositive, later = False, len(mz) > 0 and mz[0] <= 0, mz[1:]
    for point in range(len(later)):
        repeats |= later[point] == mz[point]
    for point in range(len(intensity)):
        nonpositive |= intensity[point] <= 0
    return repeats, nonpositive


def _without_repeats(mz: np.ndarray, intensity: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """One point for each m/z: a copy of a point is dropped, and different points are summed."""
    is_first = np.diff(mz, prepend=-np.inf) != 0
    is_copy = ~is_first & (np.diff(intensity, prepend=np.float32(0)) == 0)
    return mz[is_first], np.add.reduceat(intensity * ~is_copy, np.flatnonzero(is_first))
