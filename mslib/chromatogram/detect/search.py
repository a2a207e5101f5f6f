"""Searches a range of m/z for peaks, a slice at a time, with exactly the result of searching the whole map.

Deisotoping goes up in m/z and subtracts each ion's isotopes, so a slice starts from what the one below it has left. A
range that is searched side by side with the one below has to guess that, by starting some way lower. The guess is
checked when the ranges are joined, and after a wrong one its slices are searched again until the two agree.
"""

from __future__ import annotations

import hashlib
from collections.abc import Iterable, Iterator
from itertools import chain
from typing import NamedTuple

import numpy as np

from mslib.chromatogram.detect.chance import points_of_ions
from mslib.chromatogram.detect.deisotope import deisotope
from mslib.chromatogram.detect.plan import MIN_SCANS, WARM_UP, Detection
from mslib.chromatogram.detect.side_lobes import LOBE_REACH, count_neighbours
from mslib.chromatogram.detect.workspace import Workspace, make_workspace
from mslib.chromatogram.mass_traces import find_traces
from mslib.chromatogram.slices import ENVELOPE_MARGIN, Slice, plan_slices
from mslib.chromatogram.spool import BAND
from mslib.scans import PeakMap

LOD_OVER_NOISE = 3.0  # the conventional limit of detection, applied in runs whose noise level had to be estimated
# Da. At unit resolution, an isotope's score depends on neighbours up to 345 standard deviations away.
_UNIT_RESOLUTION_MARGIN = 52.0
_FIRST_SLICE = 24.0  # Da. A wrong guess is nearly right, and a narrow slice is soon searched again


class Found(NamedTuple):
    """What one slice has."""

    peaks: np.ndarray  # PEAK records: those with an envelope, the clear ones, and all that are near a border
    noise_points: int
    envelopes: int  # also those that are lost in the noise
    other_lobes: tuple[int, int]  # the sums of `lobe_of` and `decoy_lobe_of` over the remaining peaks


class Leftover(NamedTuple):
    """The centroids around a border from which the ions below it have been subtracted."""

    places: np.ndarray = np.empty(0, np.int64)  # among the points around it
    points: np.ndarray | None = None

    def digest(self) -> bytes:
        points = b"" if self.points is None else self.points.tobytes()
        return hashlib.sha256(self.places.tobytes() + points).digest()


class Searched(NamedTuple):
    part: Slice
    before: bytes  # the digest of what was left at its lower border
    found: Found
    after: bytes
    left: Leftover | None  # at its upper border; kept only at the end of a range


def search_range(
    detection: Detection, low: float = -np.inf, high: float = np.inf, before: Leftover | None = None
) -> Iterator[Searched]:
    """The ends are multiples of BAND. What is left `before` the range is guessed if it is not given."""
    spans = [(low, high)]
    if before is None and np.isfinite(low):
        *_, before = (it.left for it in search_range(detection, low - WARM_UP, low, Leftover()))
        spans = [(low, low + _FIRST_SLICE), (low + _FIRST_SLICE, high)] if high - low > 2 * _FIRST_SLICE else spans
    margins = (_UNIT_RESOLUTION_MARGIN,) * 2 if detection.scatter.unit_resolution else (BAND, ENVELOPE_MARGIN)
    for part in (it for span in spans for it in plan_slices(detection.peaks, *margins, span=span)):
        searched = _search_slice(detection, part, before or Leftover())
        before = searched.left
        yield searched if part.high == high else searched._replace(left=None)


def join_ranges(detection: Detection, ranges: Iterable[Iterable[Searched]]) -> Iterator[Found]:
    """The slices of consecutive ranges that cover all m/z, with the side lobes counted across their borders."""
    lower: Found | None = None
    left: Leftover | None = Leftover()
    digest = Leftover().digest()
    for searched in chain.from_iterable(ranges):
        if searched.before != digest:
            assert left  # the slice below has ended a range, or was searched again
            searched = _search_slice(detection, searched.part, left)
        if lower:
            _count_lobes_across(lower.peaks, searched.found.peaks)
            yield lower
        lower, digest, left = searched.found, searched.after, searched.left
    if lower:
        yield lower


def _count_lobes_across(lower: np.ndarray, upper: np.ndarray) -> None:
    below = np.flatnonzero(lower["mz"] > upper["mz"].min(initial=np.inf) - LOBE_REACH)
    above = np.flatnonzero(upper["mz"] < lower["mz"].max(initial=-np.inf) + LOBE_REACH)
    count_neighbours(lower, below, upper, above)
    count_neighbours(upper, above, lower, below)


def _search_slice(detection: Detection, part: Slice, before: Leftover) -> Searched:
    peaks, rules = part.read(detection.peaks), detection.rules
    traces = detection.traces or find_traces(
        peaks, detection.scatter, min(rules.min_scans, MIN_SCANS), detection.strong
    )
    traces = traces.only(part.owns(traces.mz))
    # Traces are counted where their mean m/z lies, so the sum over all slices is right.
    noise_points = int(np.count_nonzero(part.owns(peaks.mz))) - points_of_ions(traces)
    traces = traces.only(~detection.chance.are_hopeless(peaks, traces, detection.estimates["noise"]))
    run = make_workspace(detection.peaks, peaks, detection.scatter, detection.noise, detection.width)
    if before.points is not None:
        run.points[_around(peaks, part.low, part)[before.places]] = before.points
    shared = _around(peaks, part.high, part)
    del peaks
    found = deisotope(run, traces, rules)
    envelopes = int(np.count_nonzero(found["charge"]))
    found = found[found["height_over_lod"] > LOD_OVER_NOISE] if detection.noise_level else found
    count_neighbours(found, every := np.arange(len(found)), found, every)
    is_inside = (found["mz"] > part.low + LOBE_REACH) & (found["mz"] < part.high - LOBE_REACH)
    is_dropped = is_inside & (found["charge"] == 0) & (found["is_clear"] == 0)
    together, apart = (int(found[name][is_dropped].sum()) for name in ("lobe_of", "decoy_lobe_of"))
    kept = Found(found[~is_dropped], noise_points, envelopes, (together, apart))
    left = _leftover(run, shared)
    return Searched(part, before.digest(), kept, left.digest(), left)


def _around(peaks: PeakMap, border: float, part: Slice) -> np.ndarray:
    """The points that ions on both sides of a border can reach."""
    if np.isinf(border):
        return np.empty(0, np.int64)
    return np.flatnonzero((peaks.mz >= border - BAND) & (peaks.mz < border + part.above))


def _leftover(run: Workspace, shared: np.ndarray) -> Leftover:
    places = np.flatnonzero(run.points["residual"][shared] != run.points["intensity"][shared])
    return Leftover(places, run.points[shared[places]])
