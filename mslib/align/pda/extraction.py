"""PDA's step 1 (Codrea et al., section 2.2): the features of a run, and what they show of the instrument."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from mslib._arrays import order_by
from mslib.align.pda.elution import at_apex, find_elutions, smooth, sums
from mslib.align.pda.tolerances import Instrument
from mslib.chromatogram.instrument.mass_precision import estimate_mass_precision
from mslib.chromatogram.instrument.mz_error import TOLERANCE_SIGMAS, MassPrecision
from mslib.chromatogram.mass_traces import Traces, find_traces, scans_of, trace_points
from mslib.chromatogram.peak_width_and_noise import estimate_peak_width_and_noise, scan_interval
from mslib.chromatogram.slices import Slice, plan_slices, sample_of
from mslib.chromatogram.spool import BAND, Centroids
from mslib.mz import REFERENCE_MZ, in_tolerances
from mslib.params.base import Tolerance
from mslib.scans import PeakMap

# The constants are empirical, unless a reason is given.
_SURVEYED_TRACES = 6000  # the most intense mass traces; more give more landmarks, and take longer
# Even an intense ion's m/z varies this much, with space charge and unresolved neighbours.
_MIN_RELATIVE_TOLERANCE = 4e-6
_MAX_EDGE_HEIGHT = 0.4  # a landmark must fall to this fraction of its height on both sides
_MAX_GAP_SCANS = 3.5  # a peak is not split at a gap of up to three scan intervals, which is two missing scans
_MAX_SCAN_INTERVAL = 12.0  # seconds; an ion that recurs more slowly in a list is taken for separate peaks
_SAME_ION_DA = 0.16  # wider than one scan's error on any instrument, narrower than the isotope spacing at charge 6
# The scan interval of a list is measured on its most intense tenth, within these numbers of rows. A row of a quarter
# of their intensity can be the next scan of the same peak. The quantile is low, as missed scans only lengthen a step.
_PROBE_DIVISOR, _MIN_PROBES, _MAX_PROBES = 10, 10, 200
_NEIGHBOUR_FRACTION, _INTERVAL_QUANTILE = 0.25, 0.4
_MIN_ROWS_IN_A_SCAN = 2  # on average; the apexes of features seldom have the very same time
_INTERLEAVED_RATIO = 1.5  # between 1, where every time is a scan of the same kind, and 2, where two kinds alternate


class RunSurvey(NamedTuple):
    instrument: Instrument
    strong_peaks: pd.DataFrame  # `mz`, `rt` and `intensity` of the apexes that the run can be aligned by


def survey(peaks: Centroids, precision: MassPrecision | None = None) -> RunSurvey:
    """Estimate a run's m/z tolerance, peak width and landmarks. It must have centroids in at least two scans."""
    precision, interval = precision or estimate_mass_precision(peaks), scan_interval(peaks)
    sample = sample_of(peaks)
    traces = find_traces(sample, precision)
    width = estimate_peak_width_and_noise(sample, traces)[0] * interval
    instrument, known = Instrument(_tolerance(sample, precision), width, interval), traces if sample is peaks else None
    del sample, traces
    found = [
        _strong_peaks(part.read(peaks), part, known, precision, instrument) for part in plan_slices(peaks, BAND, BAND)
    ]
    lowest = np.sort(np.concatenate([heights for _, heights in found]))[-_SURVEYED_TRACES:].min(initial=np.inf)
    apexes = pd.concat([it for it, _ in found])
    return RunSurvey(instrument, apexes[apexes.pop("trace_height") >= lowest])


def _tolerance(peaks: PeakMap, precision: MassPrecision) -> float:
    """The tolerance, in Da at REFERENCE_MZ, that holds the centroids of an ion of median intensity."""
    return float(
        max(
            TOLERANCE_SIGMAS * precision.deviation(REFERENCE_MZ, float(np.median(peaks.intensity))),
            _MIN_RELATIVE_TOLERANCE * REFERENCE_MZ,
        )
    )


def _strong_peaks(
    peaks: PeakMap, part: Slice, traces: Traces | None, precision: MassPrecision, instrument: Instrument
) -> tuple[pd.DataFrame, np.ndarray]:
    """The apexes of the slice's highest traces, and the heights of those traces."""
    traces, (_, width, interval) = traces or find_traces(peaks, precision), instrument
    own = np.flatnonzero(part.owns(traces.mz))
    highest = own[order_by(-traces.height[own])[:_SURVEYED_TRACES]]
    starts, points = trace_points(traces, highest)
    rt, intensity = peaks.rt[scans_of(peaks, points)], peaks.intensity[points].astype(np.float64)
    smoothed = smooth(starts, rt, intensity, width)
    found = find_elutions(starts, rt, smoothed, width, max(width, _MAX_GAP_SCANS * interval))
    total = sums(found.start, found.stop, intensity)
    mz = sums(found.start, found.stop, intensity * peaks.mz[points]) / total
    apexes = pd.DataFrame({"mz": mz, "rt": at_apex(found, rt), "intensity": total})
    apexes["trace_height"] = traces.height[highest[np.searchsorted(starts, found.start, "right") - 1]]
    # The ripples of a lasting background ion are strong too, and would pair with each other at any shift.
    is_clear = np.maximum(smoothed[found.start], smoothed[found.stop - 1]) < _MAX_EDGE_HEIGHT * found.height
    return apexes[is_clear], traces.height[highest]


def above_threshold(peaks: PeakMap, bin_width: Tolerance, quantile: float) -> np.ndarray:
    """Which centroids reach the `quantile` of their chromatogram: the sum over their m/z bin, in every scan."""
    if not len(peaks.mz):
        return np.zeros(0, bool)
    scans = len(peaks.rt)
    bins = np.floor(in_tolerances(peaks.mz, bin_width)).astype(np.int64)
    number, distinct = pd.factorize(bins)
    # Most chromatograms of a high-resolution run are zero for so long that their threshold is zero.
    busy = np.bincount(number) >= scans - 1 - quantile * (scans - 1)
    row, tested = (np.cumsum(busy) - 1)[number], np.flatnonzero(busy[number])
    cell = row[tested] * scans + scans_of(peaks, tested)
    chromatograms = np.bincount(cell, peaks.intensity[tested], busy.sum() * scans).reshape(-1, scans)
    threshold = np.zeros(len(distinct))
    threshold[busy] = np.quantile(chromatograms, quantile, axis=1) if busy.any() else 0
    return peaks.intensity >= threshold[number]


def scan_order(mz: np.ndarray, rt: np.ndarray) -> np.ndarray:
    """By time, then m/z. Unlike lexsort this is linear on rows that are in order, as they mostly are."""
    return np.argsort(rt + 1j * mz, kind="stable")


def as_peak_map(mz: np.ndarray, rt: np.ndarray, intensity: np.ndarray) -> PeakMap:
    """A peak list in which each distinct time is a scan."""
    order = scan_order(mz, rt)
    times, starts = np.unique(rt[order], return_index=True)
    return PeakMap(times, np.append(starts, len(rt)), mz[order], intensity[order].astype(np.float32))


def _recurrence_interval(mz: np.ndarray, rt: np.ndarray, intensity: np.ndarray) -> float:
    """The usual seconds between the rows of a strong ion: the scan interval, if a list has a row for each scan."""
    count = min(max(len(mz) // _PROBE_DIVISOR, _MIN_PROBES), _MAX_PROBES, len(mz))
    least = np.partition(intensity, -count)[-count] if count else 0
    mz, rt, intensity = (values[intensity >= _NEIGHBOUR_FRACTION * least] for values in (mz, rt, intensity))
    steps = [np.inf]
    for row in np.lexsort((mz, rt, -intensity))[:count]:
        is_same_ion = (np.abs(mz - mz[row]) < _SAME_ION_DA) & (intensity >= _NEIGHBOUR_FRACTION * intensity[row])
        after = rt[is_same_ion] - rt[row]
        steps.append((after[after > 0].min(initial=np.inf) - after[after < 0].max(initial=-np.inf)) / 2)
    return float(np.quantile(steps, _INTERVAL_QUANTILE, method="lower"))


def lists_every_scan(mz: np.ndarray, rt: np.ndarray, intensity: np.ndarray) -> bool:
    """Whether the strong ions of a list recur as they do from scan to scan, at times that many rows share."""
    return (
        len(rt) >= _MIN_ROWS_IN_A_SCAN * len(np.unique(rt)) > 0
        and _recurrence_interval(mz, rt, intensity) <= _MAX_SCAN_INTERVAL
    )


def survey_list(mz: np.ndarray, rt: np.ndarray, intensity: np.ndarray, per_scan: bool | None) -> RunSurvey | None:
    """Survey a list of centroids. Returns None for a list that has one row for each whole chromatographic peak.

    Unless `per_scan` says which kind it is, that is a list in which no ion recurs.
    """
    interval = _recurrence_interval(mz, rt, intensity)
    times = np.unique(rt)
    if len(times) < 2 or not (interval <= _MAX_SCAN_INTERVAL if per_scan is None else per_scan):
        return None
    # Where kinds of scan alternate, or each centroid has a time of its own, the times are binned into scans.
    if _INTERLEAVED_RATIO * np.median(np.diff(times)) < interval <= _MAX_SCAN_INTERVAL:
        rt = np.round(rt / interval) * interval
    return survey(as_peak_map(mz, rt, intensity))
