"""Mass traces: the centroids of one m/z, followed from scan to scan and across dropouts.

Detection, saturation repair and PDA use these. Screening has its own linking in `xic`, because it sums all centroids
within a fixed tolerance, and did slightly worse with these traces (see there).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mslib._arrays import order_by, ranges
from mslib._jit import bare_kernel, fused_kernel
from mslib.chromatogram.instrument.mz_error import (
    MZ_FLOOR_TRACE,
    TOLERANCE_SIGMAS,
    MassPrecision,
    grid_variance,
    mz_variance,
)
from mslib.scans import PeakMap

# All of these values are empirical. Looser ones break fewer traces, and join more unrelated centroids.
MIN_TRACE_POINTS = 3
# A trace may miss two scans, and one more for every two centroids that it has, up to the longest gap.
SHORTEST_GAP, POINTS_PER_GAP_SCAN, LONGEST_GAP = 2, 2, 15
GRID_JUMP = 2.2  # the steps of a sampling grid by which consecutive centroids may differ
MAX_STEP = 0.5  # Da between a trace and its next centroid, half the distance between nominal masses
MIN_GAIN = 0.25  # the least weight of a new centroid in the running m/z; a higher one follows drift, and noise
GAP_COST, SHORT_TRACE_COST = 2, 8  # added to chi-square when traces compete: per scan of gap, and over the length

# These affect only speed and memory.
_MOST_CELLS = 1 << 18
_TOP_QUANTILE = 0.9  # of the scans' highest m/z, where the cells end
_HIGHEST_MZ = 1e5  # an absurd m/z must not widen the cells
_CLOSE_EVERY = 4  # scans
_OPEN_FIELDS = [
    *((name, "f8") for name in ("mz", "variance", "weight", "moment")),
    ("height", "f4"),
    *((name, "u4") for name in ("size", "first", "last", "last_scan")),
    ("expires", "u4"),  # the last scan in which it can be extended
    ("cell", "u4"),
    ("next", "u4"),  # the row of the next trace in that cell, or 0
]


class Traces(NamedTuple):
    """Traces in order of m/z. The points of trace `i` are `points[start[i]:start[i] + size[i]]`, in time order."""

    mz: np.ndarray  # float64, weighted by intensity
    height: np.ndarray  # float64, of the highest point
    size: np.ndarray  # int64
    start: np.ndarray  # int64
    points: np.ndarray  # uint32, indices into the PeakMap

    def only(self, kept: np.ndarray) -> Traces:
        return Traces(self.mz[kept], self.height[kept], self.size[kept], self.start[kept], self.points)


class _Open(NamedTuple):
    """The open traces, indexed by m/z in cells so wide that a centroid's trace is in its own cell or an adjacent
    one."""

    rows: np.ndarray  # row 0 is none
    heads: np.ndarray  # the row of each cell's first trace
    cells_per_da: float
    top: float  # all above this m/z share a cell
    following: np.ndarray  # for each point of the map, the next one of its trace


def find_traces(
    peaks: PeakMap, scatter: MassPrecision, min_points: int = MIN_TRACE_POINTS, strong: float = np.inf
) -> Traces:
    """The traces that have `min_points`, and also the shorter ones that reach the intensity `strong`."""
    sizes = np.diff(peaks.offsets)
    top = float(np.quantile(peaks.mz[peaks.offsets[1:][sizes > 0] - 1], _TOP_QUANTILE)) if len(peaks.mz) else 1.0
    top = min(top, _HIGHEST_MZ)
    # The cells have to span the widest tolerance, which is that of the weakest centroid.
    reach = TOLERANCE_SIGMAS * np.sqrt(2 * _tracing_variance(scatter, top + 1, 0.0) + (MZ_FLOOR_TRACE * (top + 1)) ** 2)
    cell = max(min(MAX_STEP, float(reach)), top / _MOST_CELLS)
    # Only the rows that are written take memory.
    rows = np.empty(1 + sizes.max(initial=0) * (LONGEST_GAP + _CLOSE_EVERY + 2), np.dtype((np.record, _OPEN_FIELDS)))
    following, points = (np.empty(len(peaks.mz), np.uint32) for _ in range(2))
    closed = np.empty((len(peaks.mz) // min_points + np.count_nonzero(peaks.intensity >= strong), 4))
    traces = _Open(rows, np.zeros(_MOST_CELLS + 2, np.uint32), 1 / cell, top, following)
    count = _build_traces(peaks.offsets, peaks.mz, peaks.intensity, scatter, min_points, strong, traces, points, closed)
    mz, height, size, start = closed[order_by(closed[:count, 0])].T.copy()
    return Traces(mz, height, size.astype(np.int64), start.astype(np.int64), points[: int(size.sum())])


def trace_points(traces: Traces, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`points[starts[i]:starts[i + 1]]` are the points of trace `chosen[i]` in time order. Gives (starts, points)."""
    sizes = traces.size[chosen]
    starts = np.concatenate([[0], np.cumsum(sizes)]).astype(np.int64)
    return starts, traces.points[ranges(traces.start[chosen], traces.start[chosen] + sizes)].astype(np.int64)


def scans_of(peaks: PeakMap, points: np.ndarray) -> np.ndarray:
    return np.searchsorted(peaks.offsets, points, side="right") - 1


@fused_kernel
def _tracing_variance(scatter: MassPrecision, mz: float, intensity: float) -> float:
    """On a grid that is much finer than a peak, even a strong ion's highest sample may jump two steps."""
    jump = min(GRID_JUMP**2 * 12 * grid_variance(scatter, mz), (scatter.inverse_resolving_power * mz / 2) ** 2)
    return max(mz_variance(scatter, mz, intensity), jump / TOLERANCE_SIGMAS**2)


@bare_kernel
def _build_traces(
    offsets: np.ndarray,
    mz: np.ndarray,
    intensity: np.ndarray,
    scatter: MassPrecision,
    min_points: int,
    strong: float,
    traces: _Open,
    points: np.ndarray,
    closed: np.ndarray,
) -> int:
    """Give each point to an open trace, or open one for it. Returns how many traces were closed."""
    used, count, listed, scans = 1, 0, 0, len(offsets) - 1
    for scan in range(scans):
        start, stop = np.uint32(offsets[scan]), np.uint32(offsets[scan + 1])
        for point in range(start, stop):
            found, level = mz[point], intensity[point]
            below, above = mz[point - 1] if point > start else -np.inf, mz[point + 1] if point + 1 < stop else np.inf
            variance = _tracing_variance(scatter, found, level)
            row = _best_trace(traces, scan, below, found, above, variance)
            trace = traces.rows[row or used]
            if row:
                gain = max(trace.variance / (trace.variance + variance), MIN_GAIN)
                trace.mz += gain * (found - trace.mz)
                trace.variance = (1 - gain) ** 2 * trace.variance + gain**2 * variance
                traces.following[trace.last] = point
                trace.size, trace.height = trace.size + 1, max(trace.height, level)
                trace.weight, trace.moment = trace.weight + level, trace.moment + level * found
                if trace.cell != _cell(traces, trace.mz):
                    _remove_from_cell(traces, row)
                    _add_to_cell(traces, row)
            else:
                trace.mz, trace.variance, trace.size, trace.first = found, variance, 1, point
                trace.weight, trace.moment, trace.height = level, level * found, level
                _add_to_cell(traces, used)
                used += 1
            trace.last, trace.last_scan = point, scan
            trace.expires = scan + 1 + min(SHORTEST_GAP + trace.size // POINTS_PER_GAP_SCAN, LONGEST_GAP)
        if scan % _CLOSE_EVERY and scan < scans - 1:
            continue
        for row in range(1, used):
            traces.heads[traces.rows[row].cell] = 0
        before, used = used, 1
        for row in range(1, before):
            trace = traces.rows[row]
            if scan < trace.expires and scan < scans - 1:
                traces.rows[used] = trace
                _add_to_cell(traces, used)
                used += 1
            elif trace.size >= min_points or trace.height >= strong:
                closed[count, 0], closed[count, 1] = trace.moment / trace.weight, trace.height
                closed[count, 2], closed[count, 3] = trace.size, listed
                link = trace.first
                for place in range(listed, listed + trace.size):
                    points[place], link = link, traces.following[link]
                count, listed = count + 1, listed + trace.size
    return count


@bare_kernel
def _best_trace(traces: _Open, scan: int, below: float, mz: float, above: float, variance: float) -> int:
    """The row of the trace that fits this centroid best, or 0. A trace nearer to `below` or `above` is left to them."""
    best, least, cell = 0, np.inf, _cell(traces, mz)
    for near in range(max(cell - 1, 0), cell + 2):
        row = traces.heads[near]
        while row:
            trace = traces.rows[row]
            spread, distance = trace.variance + variance + (MZ_FLOOR_TRACE * mz) ** 2, (mz - trace.mz) ** 2
            is_nearest = (below + mz < 2 * trace.mz) & (2 * trace.mz <= mz + above)
            if is_nearest & (scan <= trace.expires) & (distance <= min(TOLERANCE_SIGMAS**2 * spread, MAX_STEP**2)):
                # Short and interrupted traces are penalised, lest one stray centroid split an ion into two traces.
                cost = distance / spread + GAP_COST * (scan - trace.last_scan) + SHORT_TRACE_COST / trace.size
                if cost < least or (cost == least and trace.mz < traces.rows[best].mz):
                    best, least = row, cost
            row = trace.next
    return best


@bare_kernel
def _cell(traces: _Open, mz: float) -> int:
    return int(np.uint32(max(min(mz, traces.top), 0.0) * traces.cells_per_da))


@bare_kernel
def _add_to_cell(traces: _Open, row: int) -> None:
    trace = traces.rows[row]
    trace.cell = _cell(traces, trace.mz)
    trace.next, traces.heads[trace.cell] = traces.heads[trace.cell], row


@bare_kernel
def _remove_from_cell(traces: _Open, row: int) -> None:
    trace = traces.rows[row]
    before = traces.heads[trace.cell]
    if before == row:
        traces.heads[trace.cell] = trace.next
        return
    while traces.rows[before].next != row:
        before = traces.rows[before].next
    traces.rows[before].next = trace.next
