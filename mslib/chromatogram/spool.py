"""The centroids of a run that is too large for memory, in a file from which a range of m/z or of scans is read.

The file is a sequence of tiles, each with some scans and some bands of m/z. A tile has the number of points in each
band and scan, then their m/z and then their intensities, all band by band. So a range of m/z costs three reads in each
tile, however many scans the run has.
"""

from __future__ import annotations

import weakref
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import product
from typing import Any, NamedTuple, TypeAlias, cast

import numpy as np

from mslib._jit import bare_kernel
from mslib._temporary import naming_the_folder, unnamed_file
from mslib.errors import MslibError
from mslib.scans import PeakMap, ScanSummary, Series

# These affect only speed and memory.
BAND = 4.0  # Da
TILE_POINTS = 1 << 20
_MOST_BANDS = 2500  # the last one has all that is higher
_COUNT_BYTES, _MZ_BYTES, _INTENSITY_BYTES = 4, 8, 4


class _Tile(NamedTuple):
    place: int  # in the file
    first_scan: int
    scans: int
    first_band: int
    starts: np.ndarray  # of each band among the tile's points, and their end


class CentroidFile:
    """Takes tiles until it is asked for its map. Of two tiles that share scans, the lower in m/z has to come first."""

    def __init__(self) -> None:
        with naming_the_folder():
            self.file = unnamed_file()
        weakref.finalize(self, self.file.close)
        self.tiles: list[_Tile] = []
        self._summaries: list[tuple[int, np.ndarray, ScanSummary]] = []

    def add(self, first_scan: int, peaks: PeakMap) -> None:
        edges = tile_edges(peaks.offsets)
        for start, stop in zip(edges, edges[1:]):
            if (tile := peaks.scan_range(start, stop)).size:
                self._write(first_scan + start, tile)

    def _write(self, first_scan: int, peaks: PeakMap) -> None:
        summary = peaks.summary
        low, high = band_of(summary.lowest_mz.min()), band_of(summary.highest_mz.max()) + 1
        starts, counts = np.empty((2, high - low, len(peaks.rt)), np.uint32)
        _find_bands(peaks.offsets, peaks.mz, low, starts, counts)
        places = np.concatenate([[0], np.cumsum(counts, dtype=np.int64)]).astype(np.uint32)
        mz, intensity = np.empty_like(peaks.mz), np.empty_like(peaks.intensity)
        _copy_runs(peaks.mz, peaks.intensity, starts.ravel(), counts.ravel(), places, mz, intensity)
        self.tiles.append(_Tile(self.file.tell(), first_scan, len(peaks.rt), low, places[:: len(peaks.rt)].astype(int)))
        self._summaries.append((first_scan, np.diff(peaks.offsets), summary))
        with naming_the_folder():
            for values in (counts, mz, intensity):
                self.file.write(values.data)
            self.file.flush()

    def as_map(self, rt: np.ndarray, series: Series, dropouts: tuple[float, ...] = ()) -> SpooledMap:
        sizes, whole = np.zeros(len(rt), np.int64), ScanSummary.of_empty(len(rt))
        while self._summaries:
            first, own_sizes, summary = self._summaries.pop(0)
            sizes[first : first + len(own_sizes)] += own_sizes
            whole.include(first, summary)
        return SpooledMap(rt, np.r_[0, np.cumsum(sizes)], whole, self, np.arange(len(rt)), series, dropouts)

    def read(self, scans: np.ndarray, bands: Sequence[tuple[int, int]]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The offsets, m/z and intensities of these scans in some ranges of bands, which ascend."""
        sizes, wanted = np.zeros(len(scans), np.int64), []
        earliest, latest = int(scans.min(initial=np.iinfo(int).max)), int(scans.max(initial=-1))
        tiles = [it for it in self.tiles if earliest - it.scans < it.first_scan <= latest]
        for ends, tile in product(bands, tiles):
            first, stop = (min(max(it - tile.first_band, 0), len(tile.starts) - 1) for it in ends)
            if first == stop:
                continue
            own = np.flatnonzero((scans >= tile.first_scan) & (scans < tile.first_scan + tile.scans))
            if len(own):
                place = tile.place + _COUNT_BYTES * first * tile.scans
                counts = self._array(place, (stop - first) * tile.scans, np.uint32).reshape(-1, tile.scans)
                wanted.append((tile, first, stop, counts, own, sizes[own]))
                sizes[own] += counts.sum(axis=0, dtype=np.int64)[scans[own] - tile.first_scan]
        offsets = np.r_[0, np.cumsum(sizes)]
        mz, intensity = np.empty(offsets[-1], np.float64), np.empty(offsets[-1], np.float32)
        for tile, first, stop, counts, own, before in wanted:
            columns = scans[own] - tile.first_scan
            starts = (np.cumsum(counts).reshape(counts.shape) - counts).T[columns]
            counts = counts.T[columns]
            places = (offsets[own] + before)[:, None] + np.cumsum(counts, axis=1, dtype=np.int64) - counts
            starts, counts, places = (it.astype(np.uint32).ravel() for it in (starts, counts, places))
            _copy_runs(*self._points(tile, first, stop), starts, counts, places, mz, intensity)
        return offsets, mz, intensity

    def _points(self, tile: _Tile, first: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
        start, count = tile.starts[first], tile.starts[stop] - tile.starts[first]
        mz_at = tile.place + _COUNT_BYTES * (len(tile.starts) - 1) * tile.scans
        intensity_at = mz_at + _MZ_BYTES * tile.starts[-1]
        return (
            self._array(mz_at + _MZ_BYTES * start, count, np.float64),
            self._array(intensity_at + _INTENSITY_BYTES * start, count, np.float32),
        )

    def _array(self, place: int, count: int, dtype: type) -> np.ndarray:
        values: np.ndarray = np.empty(count, dtype)
        self.file.seek(place)
        if cast(Any, self.file).readinto(values.data.cast("B")) != values.nbytes:
            raise MslibError("a temporary file of centroids was cut short while the job ran")
        return values


@dataclass(frozen=True)
class SpooledMap:
    """What a PeakMap offers, but for the arrays of all its points."""

    rt: np.ndarray
    offsets: np.ndarray
    summary: ScanSummary
    spool: CentroidFile
    stored: np.ndarray  # the number of each scan in the spool
    series: Series = Series()
    dropouts: tuple[float, ...] = ()
    _recent: dict[int, PeakMap] = field(default_factory=dict, init=False)  # the scans around the last one asked for

    @property
    def size(self) -> int:
        return int(self.offsets[-1])

    def scan(self, index: int) -> tuple[np.ndarray, np.ndarray]:
        for first, piece in self._recent.items():
            if first <= index < first + len(piece.rt):
                return piece.scan(index - first)
        stop = max(int(np.searchsorted(self.offsets, self.offsets[index] + TILE_POINTS // 4)), index + 1)
        self._recent.clear()
        self._recent[index] = piece = self.scan_range(index, min(stop, len(self.rt)))
        return piece.scan(0)

    def scan_range(self, start: int, stop: int) -> PeakMap:
        return PeakMap(self.rt[start:stop], *self.spool.read(self.stored[start:stop], [(0, _MOST_BANDS)]), self.series)

    def select_scans(self, scans: np.ndarray) -> SpooledMap:
        offsets = np.r_[0, np.cumsum(np.diff(self.offsets)[scans])]
        summary = ScanSummary(*(it[scans] for it in self.summary))
        return replace(self, rt=self.rt[scans], offsets=offsets, summary=summary, stored=self.stored[scans])

    def in_bands(self, bands: Sequence[tuple[int, int]]) -> PeakMap:
        """All scans, with their points in these ranges of bands."""
        return PeakMap(self.rt, *self.spool.read(self.stored, bands), self.series, self.dropouts)

    def points_by_band(self) -> np.ndarray:
        """About how many points each band has: the scans that were selected are taken to be like the others."""
        counts = np.zeros(_MOST_BANDS)
        for tile in self.spool.tiles:
            counts[tile.first_band : tile.first_band + len(tile.starts) - 1] += np.diff(tile.starts)
        return counts * self.size / max(counts.sum(), 1)


Centroids: TypeAlias = PeakMap | SpooledMap


def band_of(mz: float) -> int:
    return int(min(max(mz / BAND, 0), _MOST_BANDS - 1))


def tile_edges(offsets: np.ndarray) -> list[int]:
    """Scans that divide a map into stretches of about TILE_POINTS, with its start and its end."""
    inner = np.searchsorted(offsets, np.arange(TILE_POINTS, offsets[-1] - TILE_POINTS // 2, TILE_POINTS))
    return np.unique([0, *inner, len(offsets) - 1]).tolist()


@bare_kernel
def _find_bands(offsets: np.ndarray, mz: np.ndarray, low: int, starts: np.ndarray, counts: np.ndarray) -> None:
    """The first point and the number of points of each band from `low` on, in each scan."""
    for scan in range(len(offsets) - 1):
        point, stop = np.uint32(offsets[scan]), np.uint32(offsets[scan + 1])
        for band in range(len(starts)):
            start, edge = point, (low + band + 1) * BAND if band + 1 < len(starts) else np.inf
            while point < stop and mz[point] < edge:
                point = np.uint32(point + 1)
            starts[band, scan], counts[band, scan] = start, point - start


@bare_kernel
def _copy_runs(
    mz: np.ndarray,
    intensity: np.ndarray,
    starts: np.ndarray,
    counts: np.ndarray,
    places: np.ndarray,
    mz_copy: np.ndarray,
    intensity_copy: np.ndarray,
) -> None:
    for run in range(len(starts)):
        start, place = starts[run], places[run]
        for step in range(counts[run]):
            mz_copy[place + step], intensity_copy[place + step] = mz[start + step], intensity[start + step]
