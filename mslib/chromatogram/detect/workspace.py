"""The state that the detection kernels share. It is held in few arrays, because each one slows calls and compiling."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from mslib._jit import bare_kernel, fused_kernel
from mslib.chromatogram.instrument.mz_error import MassPrecision
from mslib.chromatogram.peak_width_and_noise import IntensityNoise, scan_interval
from mslib.chromatogram.spool import Centroids
from mslib.scans import PeakMap

# All of these values are empirical. More smoothing suppresses false valleys and merges close peaks.
SMOOTHING = 0.17  # the standard deviation of the Gaussian filter, in peak widths
MIN_SMOOTHING = 0.4  # its lower limit, in scans
FILTER_SIGMAS = 2.5  # where the filter is truncated; a longer one is slower
# A scan beside a pause counts for at most this many scan intervals, or seconds if that is more, lest it inflate areas.
MAX_DURATION_SCANS, MAX_DURATION_SECONDS = 10, 5.0
# The weakest of fewer centroids overstates a scan's detection limit, so it is capped at a multiple of the run's.
SPARSE_SCAN, SPARSE_LIMIT_FACTOR, RUN_LIMIT_QUANTILE = 15, 2, 0.1
# The cells of m/z span these quantiles of so many points, and hold one point of each scan. This affects only speed.
_INDEXED, _SAMPLED_POINTS = (0.001, 0.99), 5000

U1, U2, U3 = np.arange(1, 4, dtype=np.uint64)  # with a signed number, numba would test each index for being negative

_SCAN_FIELDS = [
    ("rt", "f8"),
    ("duration", "f8"),  # the seconds that the scan contributes to an area
    ("detection_limit", "f8"),  # in a trapping instrument it rises while an intense ion elutes
    ("lowest_mz", "f8"),  # of the whole scan, of which a slice has a part
    ("highest_mz", "f8"),
    ("start", "u4"),  # the range of its centroids; unsigned, which spares each access the test for a negative index
    ("stop", "u4"),
    ("number", "u4"),
    # The remaining fields hold the extracted ion chromatogram (XIC) of the ion that is being processed.
    ("point", "i8"),  # its centroid in this scan, or -1
    ("xic", "f8"),  # its intensity, which is imputed where it has no centroid
    ("smooth", "f8"),  # the smoothed XIC
    ("isotope_point", "i8"),  # the centroid of the isotope that is being subtracted, or -1
    ("excess_sigmas", "f8"),  # by how many standard deviations that centroid is higher than expected
    ("envelope_xic", "f8"),  # the intensity summed over all isotopes, less the baseline
    ("envelope_smooth", "f8"),  # the same, smoothed
]
_POINT_FIELDS = [
    ("mz", "f8"),
    ("intensity", "f4"),
    ("residual", "f4"),  # the intensity that remains after the features found so far have been subtracted
    ("mz_shift", "f4"),  # the m/z of that residual less the m/z of the centroid
]
# The XIC of the isotope that is being scored, and the terms of its fit. A field is a row of fixed length, so that the
# compiler knows that no two overlap, and works on four scans at once. The 8 more keep the rows apart in the cache.
MOST_SAMPLES = 1024
_ISOTOPE_ROWS = "level detection_limit observed residual mz mz_shift span weight excess mz_weight error odds masked"
_ISOTOPE = np.dtype((np.record, [(name, "f8", (MOST_SAMPLES + 8,)) for name in _ISOTOPE_ROWS.split()]))


class Workspace(NamedTuple):
    """A slice of a run: a record for each scan and each centroid ("point"), and what was estimated from the run."""

    scans: np.ndarray
    points: np.ndarray
    guesses: np.ndarray  # for each cell of m/z and each scan, the centroid that is nearest to the cell's lower edge
    lowest_mz: float
    cells_per_da: float
    isotope: np.ndarray  # one record
    padded: np.ndarray  # room for an XIC and the filter beyond its ends
    weights: np.ndarray  # one half of the smoothing filter, from its centre
    smoothed_variance: float  # the fraction of the noise variance that remains after smoothing
    scatter: MassPrecision
    noise: IntensityNoise
    width: float  # the FWHM of a typical peak, in scans


def make_workspace(
    whole: Centroids, peaks: PeakMap, scatter: MassPrecision, noise: IntensityNoise, width: float
) -> Workspace:
    """For `peaks`, which are a slice of `whole`."""
    scans = np.zeros(len(peaks.rt), np.dtype((np.record, np.dtype(_SCAN_FIELDS, align=True))))
    scans["rt"], scans["duration"] = (
        peaks.rt,
        np.minimum(np.gradient(peaks.rt), max(MAX_DURATION_SCANS * scan_interval(peaks), MAX_DURATION_SECONDS)),
    )
    scans["start"], scans["stop"], scans["number"] = peaks.offsets[:-1], peaks.offsets[1:], np.arange(len(scans))
    scans["detection_limit"] = detection_limits(whole)
    scans["lowest_mz"], scans["highest_mz"] = whole.summary.lowest_mz, whole.summary.highest_mz
    sigma = max(SMOOTHING * width, MIN_SMOOTHING)
    weights = np.exp(-0.5 * (np.arange(int(FILTER_SIGMAS * sigma) + 1) / sigma) ** 2)
    weights /= 2 * weights.sum() - 1
    smoothed_variance = float(2 * weights @ weights - weights[0] ** 2)
    points = np.empty(peaks.size + 3, np.dtype((np.record, _POINT_FIELDS)))
    points[-3:] = 0  # for `nearest_point`
    low, high = np.quantile(peaks.mz[:: peaks.size // _SAMPLED_POINTS + 1], _INDEXED) if peaks.size else (0.0, 0.0)
    cells = peaks.size // len(scans) + 1
    guesses = np.empty((cells, len(scans)), np.uint32)
    run = Workspace(
        scans,
        points,
        guesses,
        float(low),
        cells / max(high - low, 1.0),
        np.ones(1, _ISOTOPE),
        np.empty(len(scans) + 2 * len(weights) + 1),
        weights,
        smoothed_variance,
        scatter,
        noise,
        float(width),
    )
    _load_points(run, peaks.mz, peaks.intensity, np.empty(cells + 1, np.uint32))
    return run


@bare_kernel
def _load_points(run: Workspace, mz: np.ndarray, intensity: np.ndarray, reached: np.ndarray) -> None:
    for scan in run.scans:
        for cell in range(len(reached)):
            reached[cell] = 0
        for point in range(scan.start, scan.stop):
            row = run.points[point]
            row.mz, row.intensity, row.residual, row.mz_shift = mz[point], intensity[point], intensity[point], 0
            if point > scan.start:
                reached[_cell(run, (mz[point - 1] + mz[point]) / 2) + np.uint32(1)] = point
        guess = scan.start
        for cell in range(len(run.guesses)):
            run.guesses[cell, scan.number] = guess = max(guess, reached[cell])


@fused_kernel
def _cell(run: Workspace, mz: float) -> np.uint32:
    return np.uint32(min(max(0.0, (mz - run.lowest_mz) * run.cells_per_da), len(run.guesses) - 1.0))


def detection_limits(peaks: Centroids) -> np.ndarray:
    """The limit of detection (LOD) of each scan: its weakest centroid, capped in sparse scans."""
    sizes, weakest = np.diff(peaks.offsets), peaks.summary.weakest
    cap = SPARSE_LIMIT_FACTOR * np.quantile(weakest[sizes > 0], RUN_LIMIT_QUANTILE)
    return np.where(sizes < SPARSE_SCAN, np.minimum(weakest, cap), weakest)


@fused_kernel
def nearest_point(run: Workspace, scan: Any, target: float) -> Any:
    """The index of the scan's centroid nearest to `target`, or -1 if the scan is empty."""
    if scan.start == scan.stop:
        return -1
    points, last, twice = run.points, np.uint64(scan.stop - 1), 2 * target
    point = np.uint64(run.guesses[_cell(run, target), scan.number])
    # The first steps have no branch, which would often be mispredicted. They may look into the next scan.
    first, second, third, fourth = points[point].mz, points[point + U1].mz, points[point + U2].mz, points[point + U3].mz
    one = first + second < twice
    two = one & (second + third < twice)
    point = min(point + np.uint64(one) + np.uint64(two), last)
    if two & (third + fourth < twice):
        while point < last and points[point].mz + points[point + U1].mz < twice:
            point += U1
    return np.int64(point)
