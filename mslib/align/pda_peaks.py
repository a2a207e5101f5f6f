"""From joined clusters to rows: each peak's place, its average time shift, and its intensity in every run."""

from __future__ import annotations

import numpy as np
import pandas as pd

from mslib.align.pda_regroup import regroup
from mslib.align.pda_thresholds import Thresholds
from mslib.align.time_shift import average_time_shifts
from mslib.chromatogram.pda_elutions import Elutions, areas, at_apex, find_elutions, sums, whole_elutions

BACKGROUND_SPAN = 8.0  # in peak widths; an ion that is seen for longer than this has a background
ABOVE_BACKGROUND = 2.5
CONVINCING_SCANS = 3  # some run has to show a peak in this many scans; the others then need only two

Points = dict[str, np.ndarray]


def build_peaks(
    features: pd.DataFrame, group: np.ndarray, limits: Thresholds, by_elution: bool
) -> tuple[pd.DataFrame, dict[str, int]]:
    """A row for each peak and run, and how many peaks were dropped for each reason.

    `group` is each feature's band, or with `by_elution` off its finished peak. Features come in order of run and time.
    """
    points = _points(features, group, limits.per_scan or not by_elution)
    traces = _offsets(points["group"], points["run"])
    if not by_elution:
        found = whole_elutions(traces, points["rt_aligned"], points["intensity"])
    elif limits.per_scan:
        found = find_elutions(traces, points["rt_aligned"], points["intensity"], limits.peak_width, limits.rt)
        found = Elutions(*(column[found.stop - found.start >= min(2, limits.min_features)] for column in found))
    else:
        found = whole_elutions(np.arange(len(group) + 1), points["rt_aligned"], points["intensity"])
    parts = _describe(found, points, limits)
    if by_elution:
        parts["clear"] = _is_clear(found, points, traces, limits)
        place = (parts[name].to_numpy() for name in ("peak", "rt_aligned", "run", "intensity"))
        parts["peak"] = regroup(*place, limits.rt, limits.max_shift)
    parts, dropped = _sift(parts, limits)
    return _rows(parts, points["rt"]), dropped


def _offsets(*keys: np.ndarray) -> np.ndarray:
    """Where the stretches of equal keys begin, and where the last one ends."""
    begins = np.ones(len(keys[0]) + 1, bool)
    begins[1:-1] = np.any([key[1:] != key[:-1] for key in keys], axis=0)
    return np.flatnonzero(begins)


def _points(features: pd.DataFrame, group: np.ndarray, sum_scans: bool) -> Points:
    """The features in order of group, run and time, with those of one scan summed."""
    order = np.argsort(group, kind="stable")
    run, rt = features["run"].to_numpy()[order], features["rt"].to_numpy()[order]
    scans = _offsets(group[order], run, rt) if sum_scans else np.arange(len(order) + 1)
    first, intensity = scans[:-1], features["intensity"].to_numpy(np.float64)[order]
    return {
        "group": group[order[first]],
        "run": run[first].astype(np.int64),
        "rt": rt[first].astype(np.float64),
        "rt_aligned": features["rt_aligned"].to_numpy(np.float64)[order[first]],
        "intensity": np.add.reduceat(intensity, first),
        "moment": np.add.reduceat(intensity * features["mz"].to_numpy()[order], first),
        "n_features": np.diff(scans),
    }


def _describe(found: Elutions, points: Points, limits: Thresholds) -> pd.DataFrame:
    run, total = points["run"][found.start], sums(found.start, found.stop, points["intensity"])
    interval = np.array(limits.scan_intervals)[run]
    return pd.DataFrame(
        {
            "peak": points["group"][found.start],
            "run": run,
            "mz": sums(found.start, found.stop, points["moment"]) / total,
            "rt": at_apex(found, points["rt"]),
            "rt_aligned": at_apex(found, points["rt_aligned"]),
            "intensity": areas(found, points["rt"], points["intensity"], interval) if limits.per_scan else total,
            "n_features": sums(found.start, found.stop, points["n_features"]),
            "width": found.width,
            "clear": True,
            "start": found.start,
            "stop": found.stop,
        }
    )


def _is_clear(found: Elutions, points: Points, traces: np.ndarray, limits: Thresholds) -> np.ndarray:
    """Whether an elution is reason enough for a peak, as neither a speck nor a ripple of the background is."""
    if not limits.per_scan:
        return np.ones(len(found.start), bool)
    scans = np.diff(traces)
    span = scans * np.array(limits.scan_intervals)[points["run"][traces[:-1]]]
    floor = scans / np.add.reduceat(1 / points["intensity"], traces[:-1])  # the harmonic mean ignores the peaks
    background = np.where(span > BACKGROUND_SPAN * limits.peak_width, floor, 0)
    trace = np.searchsorted(traces, found.start, "right") - 1
    is_long = found.stop - found.start >= min(CONVINCING_SCANS, limits.min_features)
    return is_long & (found.height >= ABOVE_BACKGROUND * background[trace])


def _sift(parts: pd.DataFrame, limits: Thresholds) -> tuple[pd.DataFrame, dict[str, int]]:
    peak, area = parts["peak"].to_numpy(), parts["intensity"].to_numpy()
    small = np.bincount(peak, parts["n_features"]) < limits.min_features
    wide = np.bincount(peak, parts["width"] * area) > (limits.max_width or np.inf) * np.bincount(peak, area)
    faint = np.bincount(peak, parts["clear"]) == 0
    reasons = {"small": small, "wide": wide & ~small, "background": faint & ~small & ~wide}
    return parts[~(small | wide | faint)[peak]], {reason: int(hit.sum()) for reason, hit in reasons.items()}


def _rows(parts: pd.DataFrame, rt: np.ndarray) -> pd.DataFrame:
    """A run's elutions in one peak add up, and the largest gives the place."""
    parts = parts.iloc[np.lexsort((parts["run"], parts["peak"]))]
    cells = _offsets(parts["peak"].to_numpy(), parts["run"].to_numpy())
    cell = np.repeat(np.arange(len(cells) - 1), np.diff(cells))
    largest = np.lexsort((-parts["intensity"].to_numpy(), cell))[cells[:-1]]
    rows = parts.iloc[largest][["peak", "run", "mz", "rt", "rt_aligned"]].reset_index(drop=True)
    for name in ("intensity", "n_features"):
        rows[name] = np.add.reduceat(parts[name].to_numpy(), cells[:-1])
    start, size = parts["start"].to_numpy(), (parts["stop"] - parts["start"]).to_numpy()
    begins = np.append(0, np.cumsum(size))
    times = rt[np.repeat(start - begins[:-1], size) + np.arange(begins[-1])]
    peaks = _offsets(rows["peak"].to_numpy())
    rows["time_shift"] = np.repeat(average_time_shifts(peaks, begins[cells], times), np.diff(peaks))
    rows["peak"] = np.repeat(np.arange(len(peaks) - 1), np.diff(peaks))
    return rows
