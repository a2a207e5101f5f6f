"""Mass traces: the centroids of one m/z, followed from scan to scan and across dropouts."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mslib._jit import bare_kernel, kernel
from mslib.chromatogram.scatter import SIGMAS, Scatter, mz_variance
from mslib.scans import PeakMap

DRIFT = 1.2e-6  # even a strong ion's m/z wanders by this share, with space charge and with unresolved neighbours
LONGEST_GAP = 15  # scans; a trace may miss two, and one more for every two points that it has

# An open trace is a row of these.
MZ, VARIANCE, SIZE, FIRST, LAST, LAST_SCAN, WEIGHT, MOMENT, HEIGHT = range(9)


class Traces(NamedTuple):
    """Traces in order of m/z. Each is a chain through the points of its PeakMap."""

    mz: np.ndarray  # float64, weighted by intensity
    height: np.ndarray  # float64, of the highest point
    size: np.ndarray  # int64, points
    first: np.ndarray  # int64, the first point
    following: np.ndarray  # int32 for each point of the map: how far on the next of its trace is, or 0


def find_traces(peaks: PeakMap, scatter: Scatter, min_points: int = 3) -> Traces:
    following = np.zeros(len(peaks.mz), np.int32)
    widest = int(np.diff(peaks.offsets).max(initial=0))
    rows = np.empty((widest * (LONGEST_GAP + 2), 9))
    closed = np.empty((len(peaks.mz) // min_points, 4))  # Only the rows that are written take memory.
    count = _follow(peaks.offsets, peaks.mz, peaks.intensity, scatter, min_points, widest, rows, following, closed)
    mz, height, size, first = closed[np.argsort(closed[:count, 0], kind="stable")].T.copy()
    return Traces(mz, height, size.astype(np.int64), first.astype(np.int64), following)


def trace_points(traces: Traces, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`points[starts[i]:starts[i + 1]]` are the points of trace `chosen[i]` in time order. Gives (starts, points)."""
    starts = np.concatenate([[0], np.cumsum(traces.size[chosen])]).astype(np.int64)
    points = np.empty(starts[-1], np.int64)
    _unchain(traces.first[chosen], traces.following, starts, points)
    return starts, points


def scans_of(peaks: PeakMap, points: np.ndarray) -> np.ndarray:
    return np.searchsorted(peaks.offsets, points, side="right") - 1


@kernel
def _unchain(first: np.ndarray, following: np.ndarray, starts: np.ndarray, points: np.ndarray) -> None:
    for trace in range(len(first)):
        point = first[trace]
        for index in range(starts[trace], starts[trace + 1]):
            points[index] = point
            point += following[point]


@kernel
def _follow(
    offsets: np.ndarray,
    mz: np.ndarray,
    intensity: np.ndarray,
    scatter: Scatter,
    min_points: int,
    widest: int,
    rows: np.ndarray,
    following: np.ndarray,
    closed: np.ndarray,
) -> int:
    """Merge each scan into the open traces, which are kept in order of m/z. Returns how many were closed."""
    order, merged, spare = np.empty(len(rows), np.int64), np.empty(len(rows), np.int64), np.empty(len(rows), np.int64)
    choice, cost = np.empty(len(rows), np.int64), np.empty(len(rows), np.float64)
    owner = np.empty(widest, np.int64)
    opened = spares = used = count = 0
    scans = len(offsets) - 1
    for scan in range(scans + 1):
        start, stop = offsets[scan], offsets[min(scan + 1, scans)]
        _bid(rows, order[:opened], mz, intensity, start, stop, scan, scatter, choice, cost, owner)
        kept, point = 0, start
        for place in range(opened + 1):
            limit = rows[order[place], MZ] if place < opened else np.inf
            while point < stop and mz[point] < limit:
                if owner[point - start] < 0:
                    if spares:
                        spares -= 1
                        row = spare[spares]
                    else:
                        row, used = used, used + 1
                    rows[row, MZ], rows[row, VARIANCE] = mz[point], mz_variance(scatter, mz[point], intensity[point])
                    rows[row, SIZE], rows[row, FIRST], rows[row, LAST], rows[row, LAST_SCAN] = 1, point, point, scan
                    rows[row, WEIGHT] = rows[row, HEIGHT] = intensity[point]
                    rows[row, MOMENT] = intensity[point] * mz[point]
                    merged[kept] = row
                    kept += 1
                point += 1
            if place == opened:
                break
            row, taken = order[place], choice[place]
            if taken >= 0 and owner[taken - start] == place:
                level, variance = intensity[taken], mz_variance(scatter, mz[taken], intensity[taken])
                gain = max(rows[row, VARIANCE] / (rows[row, VARIANCE] + variance), 0.25)
                rows[row, MZ] += gain * (mz[taken] - rows[row, MZ])
                rows[row, VARIANCE] = (1 - gain) ** 2 * rows[row, VARIANCE] + gain**2 * variance
                following[int(rows[row, LAST])] = taken - int(rows[row, LAST])
                rows[row, LAST], rows[row, LAST_SCAN] = taken, scan
                rows[row, SIZE] += 1
                rows[row, WEIGHT] += level
                rows[row, MOMENT] += level * mz[taken]
                rows[row, HEIGHT] = max(rows[row, HEIGHT], level)
            elif scan == scans or scan - rows[row, LAST_SCAN] > min(2 + rows[row, SIZE] / 2, LONGEST_GAP):
                if rows[row, SIZE] >= min_points:
                    closed[count, 0], closed[count, 1] = rows[row, MOMENT] / rows[row, WEIGHT], rows[row, HEIGHT]
                    closed[count, 2], closed[count, 3] = rows[row, SIZE], rows[row, FIRST]
                    count += 1
                spare[spares] = row
                spares += 1
                continue
            merged[kept] = row
            kept += 1
        order, merged, opened = merged, order, kept
    return count


@bare_kernel
def _bid(
    rows: np.ndarray,
    order: np.ndarray,
    mz: np.ndarray,
    intensity: np.ndarray,
    start: int,
    stop: int,
    scan: int,
    scatter: Scatter,
    choice: np.ndarray,
    cost: np.ndarray,
    owner: np.ndarray,
) -> None:
    """Each open trace chooses its nearest point, and each point goes to the trace that fits it best."""
    for index in range(stop - start):
        owner[index] = -1
    point = start
    for place in range(len(order)):
        choice[place] = -1
        if start == stop:
            continue
        row = order[place]
        centre = rows[row, MZ]
        while point + 1 < stop and mz[point] + mz[point + 1] < 2 * centre:
            point += 1
        while point > start and mz[point - 1] + mz[point] > 2 * centre:
            point -= 1
        variance = rows[row, VARIANCE] + mz_variance(scatter, centre, intensity[point]) + (DRIFT * centre) ** 2
        distance = (mz[point] - centre) ** 2
        if distance > min(SIGMAS**2 * variance, 0.25):
            continue
        # A young or interrupted trace yields, or one stray point would draw a second trace out of an ion.
        choice[place] = point
        cost[place] = distance / variance + 2 * (scan - rows[row, LAST_SCAN]) + 8 / rows[row, SIZE]
        rival = owner[point - start]
        if rival < 0 or cost[place] < cost[rival]:
            owner[point - start] = place
