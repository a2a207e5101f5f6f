"""Working through a run in slices of m/z, so that memory does not grow with the run.

A slice has all the scans, which keeps mass traces and XICs whole. It is read with a margin on either side, for the
neighbours and isotopes of its ions. A run that is in memory is one slice.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from mslib.chromatogram.spool import BAND, CentroidFile, Centroids, band_of, tile_edges
from mslib.scans import PeakMap, Window

# Detection takes about 45 bytes for each point of a slice, margins included.
SLICE_POINTS = 8_000_000
FEWEST_BANDS = 2  # so that an ion's neighbours are in its own slice or the next
# A larger run gives its peak width and noise from this many points, in this many stripes of m/z. Empirical: fewer
# are quicker, and less steady.
SAMPLE_POINTS, _STRIPES = 4_000_000, 12
# Da. Such a margin holds the isotopes of a slice's last ions, and the ions whose isotopes overlap its first.
ENVELOPE_MARGIN = 16.0


class Slice(NamedTuple):
    """It answers for the m/z from `low` up to `high`."""

    low: float = -np.inf
    high: float = np.inf
    below: float = 0.0  # its margins
    above: float = 0.0

    def read(self, peaks: Centroids) -> PeakMap:
        if isinstance(peaks, PeakMap):
            return peaks
        last = band_of(np.nextafter(self.high + self.above, 0))
        return peaks.in_bands([(band_of(self.low - self.below), last + 1)])

    def holds(self, mz: np.ndarray) -> np.ndarray:
        """With its margins."""
        return (mz >= self.low - self.below) & (mz < self.high + self.above)

    def owns(self, mz: np.ndarray) -> np.ndarray:
        return (mz >= self.low) & (mz < self.high)


def plan_slices(
    peaks: Centroids, below: float, above: float, share: float = 1.0, span: Window = (-np.inf, np.inf)
) -> list[Slice]:
    """Slices with these margins, of at most this `share` of SLICE_POINTS unless their margins alone come near that."""
    if isinstance(peaks, PeakMap):
        return [Slice()]
    before = np.r_[0, np.cumsum(peaks.points_by_band())]
    lower, upper = (int(np.ceil(it / BAND)) for it in (below, above))
    start = max(int(np.searchsorted(before, 0, "right")) - 1, band_of(span[0]))
    last, borders = min(int(np.searchsorted(before, before[-1])), band_of(span[1])), [span[0]]
    while True:
        stop = int(np.searchsorted(before, before[max(start - lower, 0)] + share * SLICE_POINTS, "right")) - 1 - upper
        if (start := max(stop, start + FEWEST_BANDS)) > last - FEWEST_BANDS:
            return [Slice(low, high, below, above) for low, high in zip(borders, [*borders[1:], span[1]])]
        borders.append(BAND * start)


def slices_of(peaks: Centroids, mz: np.ndarray, margin: float) -> Iterator[tuple[Slice, np.ndarray]]:
    """The slices in which these m/z lie, each with the places of its own."""
    for part in plan_slices(peaks, margin, margin):
        if len(own := np.flatnonzero(part.owns(np.nan_to_num(mz)))):
            yield part, own


def transformed(peaks: Centroids, change: Callable[[PeakMap], PeakMap], margin: float, share: float = 1.0) -> Centroids:
    """The map after a `change` of its points that looks no further than `margin` in m/z."""
    if isinstance(peaks, PeakMap):
        return change(peaks)
    return assembled(peaks, lambda part: change(part.read(peaks)), plan_slices(peaks, margin, margin, share))


def assembled(peaks: Centroids, make: Callable[[Slice], PeakMap], slices: list[Slice]) -> Centroids:
    """A map of the same scans, from what `make` gives for each slice."""
    if isinstance(peaks, PeakMap):
        return make(slices[0])
    spool, edges = CentroidFile(), tile_edges(peaks.offsets)
    for part in slices:
        made = make(part)
        for start, stop in zip(edges, edges[1:]):
            piece = made.scan_range(start, stop)
            spool.add(start, piece.select_points(part.owns(piece.mz)))
        del made, piece
    return spool.as_map(peaks.rt, peaks.series, peaks.dropouts)


def stretches(peaks: Centroids) -> Iterator[PeakMap]:
    """The map in pieces of consecutive scans."""
    edges = tile_edges(peaks.offsets)
    return (peaks.scan_range(start, stop) for start, stop in zip(edges, edges[1:]))


def every_nth_point(peaks: Centroids, stride: int) -> tuple[np.ndarray, np.ndarray]:
    """Their m/z and intensities."""
    mz, intensity, skipped = [np.empty(0)], [np.empty(0, np.float32)], 0
    for piece in stretches(peaks):
        mz.append(piece.mz[skipped::stride].copy())
        intensity.append(piece.intensity[skipped::stride].copy())
        skipped = (skipped - piece.size) % stride
    return np.concatenate(mz), np.concatenate(intensity)


def sample_of(peaks: Centroids, share: float = 1.0) -> PeakMap:
    """The whole map, or of a large one some stripes of m/z that are spread evenly over its points."""
    if isinstance(peaks, PeakMap):
        return peaks
    if peaks.size <= (points := share * SAMPLE_POINTS):
        return Slice().read(peaks)
    below = np.cumsum(peaks.points_by_band())
    middles, half = (np.arange(_STRIPES) + 0.5) * peaks.size / _STRIPES, points / _STRIPES / 2
    first, last = np.searchsorted(below, [middles - half, middles + half])
    stops = np.maximum(last, first + 1)
    first[1:] = np.maximum(first[1:], stops[:-1])  # one band can hold several stripes
    return peaks.in_bands([(start, stop) for start, stop in zip(first.tolist(), stops.tolist()) if start < stop])


def in_memory(peaks: Centroids) -> PeakMap:
    """For runs that came from memory in the first place."""
    return Slice().read(peaks)
