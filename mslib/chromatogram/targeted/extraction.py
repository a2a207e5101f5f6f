"""Gap filling by targeted extraction: integrates ions at predicted places, after subtracting the detected features."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mslib._jit import bare_kernel
from mslib.chromatogram.detect.isotope_fit import (
    FIRST_STEP_SPREAD,
    MIN_SUBTRACTED,
    MIN_SUBTRACTED_IN_SCAN,
    averagine_envelope,
    detection_probability,
    envelope_over_monoisotopic,
    imputed_fraction,
    make_envelopes,
    remove_spikes,
)
from mslib.chromatogram.detect.peak_picking import assign_point, impute_gaps
from mslib.chromatogram.detect.workspace import Workspace, detection_limits, make_workspace, nearest_point
from mslib.chromatogram.instrument.mz_error import (
    MZ_FLOOR_ISOTOPE,
    MZ_FLOOR_LOOKUP,
    TOLERANCE_SIGMAS,
    MassPrecision,
    mz_variance,
)
from mslib.chromatogram.peak_width_and_noise import USUAL_WIDTH, IntensityNoise, relative_variance, scan_interval
from mslib.chromatogram.slices import ENVELOPE_MARGIN, slices_of
from mslib.chromatogram.spool import Centroids
from mslib.chromatogram.targeted.peak_model import (
    CELL,
    EMPTY,
    FEATURE_ISOTOPE,
    FEATURE_MONOISOTOPIC,
    FIT_WIDTHS,
    FREE,
    ISOTOPES,
    TARGET,
    fit_peak_model,
    gaussian,
)
from mslib.params.base import Tolerance

COLUMNS = ["mz", "rt", "rt_start", "rt_end", "intensity", "score"]
# All of these values are empirical.
MIN_SCORE = -5.0  # below it, few values of real runs agreed with those from the other half of the scans
# The intensity noise that is assumed. Higher values accept more distorted peaks, and more interference.
RELATIVE_NOISE, SHOT_NOISE_LODS = 0.11, 8.0  # as in IntensityNoise; the second is in detection limits
MAX_MZ_ERROR_SQUARED = 0.2  # Da²; 0.45 Da keeps the search within one nominal mass
MIN_FREE_FRACTION = 0.65  # a centroid is unexplained if more than this remains; a smaller residual is too noisy

# The baseline. A wider window or a stricter coverage mistakes fewer broad peaks for background, and finds less of it.
GAP_FILL_BASELINE_WIDTHS = 4.0  # peak widths on either side, which background fills and a peak does not
MAX_MISSING = 0.25  # the fraction of those scans in which background may be absent
BASELINE_ROUNDS, BASELINE_CLIP = 2, 1.3  # each round averages the scans below this multiple of the last mean

# Integration. Looser limits include more of a real tail, and more of a neighbouring peak.
MAX_OVER_APEX, MAX_OVER_TAIL = 4.0, 1.6  # a higher centroid is another ion's, within and beyond the known extent
EXTENT_SLACK, MAX_OVERRUN = 0.6, 1.2  # scans beyond the known extent that count as within it, and that are visited
MAX_EMPTY_SCANS = 3  # beyond the extent, the peak ends after this many scans without signal
NEGLIGIBLE_LODS, NEGLIGIBLE_FRACTION = 0.5, 0.02  # a scan is empty if the model is below either: of the LOD, the apex
MAX_TAIL_DROP = 0.5  # one low scan lowers the level of the tail by at most this factor
RECORDING_LIMIT = 0.75  # times the detection limit; it puts the midpoint of `detection_probability` at the limit
DROPOUT_LODS = 2  # where the model is higher, a missing centroid is a dropout and is imputed
MIN_RECORDED_FRACTION = 0.5  # a scan lies within the peak's bounds if this much of the model would be recorded
MZ_CUT = 0.3  # the m/z is averaged above this fraction of the apex, where interference is least

_FOUND = np.dtype((np.record, [(name, "f8") for name in COLUMNS]))
# What detected features contribute to a centroid: the sum of their intensities times their offsets in m/z, and whether
# it is the monoisotopic peak of one.
_EXPLAINED = np.dtype((np.record, [("moment", "f4"), ("is_monoisotopic", "?")]))


def extract_ions(
    peaks: Centroids,
    targets: pd.DataFrame,
    mz_tolerance: Tolerance,
    rt_tolerance: float,
    detected: pd.DataFrame,
    scatter: MassPrecision,
) -> pd.DataFrame:
    """A row of COLUMNS for each target, under its index; all NaN where there is no signal.

    Targets have `mz`, `charge` and `rt` in the run's own scales, and may have `fwhm`, `isotope_ratio`, an
    `rt_tolerance` and an `mz_tolerance` (in Da) of their own, and the seconds for which the ion was seen before
    (`front`) and after (`tail`) its apex. They do not compete with each other, so decoys can go among them. `detected`
    has `rt_start` and `rt_end` too. `score` is like the log odds that the ion is there. A target's
    `heavy_factor` multiplies its area, for the isotopes that averagine lacks.
    """
    found = np.full((len(targets), len(COLUMNS)), np.nan)
    interval = scan_interval(peaks)
    if len(targets) and peaks.size and interval > 0:
        known = np.concatenate([_column(detected, "fwhm"), _column(targets, "fwhm")])
        fwhm = float(np.median(known[known > 0])) if (known > 0).any() else USUAL_WIDTH * interval
        noise = IntensityNoise(RELATIVE_NOISE, SHOT_NOISE_LODS * float(np.median(detection_limits(peaks))))
        features = _ions(detected, fwhm, interval)
        features["front"] = features["rt"] - _column(detected, "rt_start")
        features["tail"] = _column(detected, "rt_end") - features["rt"]
        features["start"] = np.searchsorted(peaks.rt, _column(detected, "rt_start") - 0.5 * interval)
        features["stop"] = np.searchsorted(peaks.rt, _column(detected, "rt_end") + 0.5 * interval)
        features = features[np.lexsort((features["rt"], features["mz"]))]

        sought = _ions(targets, fwhm, interval)
        widest = np.fmax(mz_tolerance.at(sought["mz"]), _column(targets, "mz_tolerance"))
        sought["mz_variance"] = (widest / TOLERANCE_SIGMAS) ** 2
        sought["rt_tolerance"] = np.nan_to_num(_column(targets, "rt_tolerance"), nan=rt_tolerance)
        reach = sought["rt_tolerance"] + FIT_WIDTHS * sought["fwhm"]
        sought["start"], sought["stop"] = np.searchsorted(peaks.rt, [sought["rt"] - reach, sought["rt"] + reach])
        workspace = partial(make_workspace, peaks, scatter=scatter, noise=noise, width=fwhm / interval)
        for part, own in slices_of(peaks, sought["mz"], ENVELOPE_MARGIN):
            near, order = features[part.holds(features["mz"])], own[np.argsort(sought["mz"][own], kind="stable")]
            _extract_slice(workspace(part.read(peaks)), near, sought, order, found)
        found[_is_detected(sought, found[:, COLUMNS.index("rt")], features, mz_tolerance)] = np.nan
        found[:, COLUMNS.index("intensity")] *= np.nan_to_num(_column(targets, "heavy_factor"), nan=1.0)
        if not scatter.unit_resolution:
            found[:, COLUMNS.index("intensity")] *= np.where(
                sought["charge"], 1, envelope_over_monoisotopic(sought["mz"])
            )
    return pd.DataFrame(found, index=targets.index, columns=COLUMNS)


def _extract_slice(
    run: Workspace, features: np.ndarray, targets: np.ndarray, order: np.ndarray, found: np.ndarray
) -> None:
    explained, envelope = np.zeros(len(run.points), _EXPLAINED), make_envelopes(1)[0]
    _subtract_features(run, explained, features, envelope)
    cells = np.zeros((ISOTOPES, len(run.scans)), CELL)
    _extract(run, explained, targets, order, envelope, cells, found.view(_FOUND)[:, 0])


def _column(frame: pd.DataFrame, name: str) -> np.ndarray:
    return frame[name].to_numpy(np.float64, na_value=np.nan) if name in frame else np.full(len(frame), np.nan)


def _ions(frame: pd.DataFrame, usual_fwhm: float, interval: float) -> np.ndarray:
    ions = np.zeros(len(frame), TARGET)
    ions["mz"], ions["rt"], ions["ratio"] = (_column(frame, name) for name in ("mz", "rt", "isotope_ratio"))
    ions["front"], ions["tail"] = _column(frame, "front"), _column(frame, "tail")
    ions["charge"] = np.nan_to_num(_column(frame, "charge"))
    ions["fwhm"] = np.maximum(np.nan_to_num(_column(frame, "fwhm"), nan=usual_fwhm), interval)
    return ions


def _is_detected(targets: np.ndarray, rt: np.ndarray, features: np.ndarray, tolerance: Tolerance) -> np.ndarray:
    """Which of the ions found at `rt` only repeat a detected feature, or are a ripple on its tail."""
    reach = tolerance.at(targets["mz"])
    index, stop = np.searchsorted(features["mz"], [targets["mz"] - reach, targets["mz"] + reach])
    again = np.zeros(len(targets), bool)
    while len(rest := np.flatnonzero((index < stop) & np.isfinite(rt))):
        feature = features[index[rest]]
        is_close = np.abs(feature["rt"] - rt[rest]) < np.maximum(feature["fwhm"], targets["fwhm"][rest])
        delay = targets["rt"][rest] - feature["rt"]
        is_close |= (-feature["front"] <= delay) & (delay <= feature["tail"])
        charge = targets["charge"][rest]
        again[rest] |= is_close & ((feature["charge"] == charge) | (feature["charge"] * charge == 0))
        index += 1
    return again


@bare_kernel
def _near(run: Workspace, point: int, mz: float, prior_variance: float) -> bool:
    """Whether an ion at `mz` could account for all or part of this centroid."""
    variance = mz_variance(run.scatter, mz, run.points[point].intensity) + (MZ_FLOOR_LOOKUP * mz) ** 2 + prior_variance
    return (run.points[point].mz - mz) ** 2 < min(
        max(TOLERANCE_SIGMAS**2 * variance, (run.scatter.inverse_resolving_power * mz) ** 2), MAX_MZ_ERROR_SQUARED
    )


@bare_kernel
def _expected_envelope(ion: Any, envelope: np.ndarray) -> int:
    """Write the averagine envelope, scaled to the ion's measured isotope ratio. Returns how many isotopes to use."""
    averagine_envelope(ion.mz, max(ion.charge, 1), 0, envelope)
    scale = ion.ratio / envelope[1].ratio if ion.ratio > 0 else 1.0
    for k in range(1, len(envelope)):
        envelope[k].ratio *= scale ** min(k, 2)
    return len(envelope) if ion.charge else 1


@bare_kernel
def _subtract_features(run: Workspace, explained: np.ndarray, features: np.ndarray, envelope: np.ndarray) -> None:
    """Subtract the detected features in order of m/z. The residual of a centroid may become negative."""
    scans = run.scans
    for feature in features:
        top = 0.0
        for index in range(feature.start, feature.stop):
            scan = scans[index]
            point = nearest_point(run, scans[index], feature.mz)
            scan.point, scan.xic = -1, scan.detection_limit
            if point >= 0 and run.points[point].residual > 0 and _near(run, point, feature.mz, feature.mz_variance):
                scan.point, scan.xic = point, run.points[point].residual
                explained[point].moment += scan.xic * (feature.mz - run.points[point].mz)
                explained[point].is_monoisotopic, run.points[point].residual = True, 0
                top = max(top, scan.xic / scan.detection_limit)
        impute_gaps(scans, run.width, feature.start, feature.stop)
        remove_spikes(run, feature.start, feature.stop)
        for k in range(1, _expected_envelope(feature, envelope)):
            isotope = envelope[k]
            if k > 1 and isotope.ratio * top < MIN_SUBTRACTED:
                break
            for index in range(feature.start, feature.stop):
                height = isotope.ratio * scans[index].xic
                point = (
                    nearest_point(run, scans[index], isotope.mz)
                    if height > MIN_SUBTRACTED_IN_SCAN * scans[index].detection_limit
                    else -1
                )
                if point >= 0 and _near(run, point, isotope.mz, (FIRST_STEP_SPREAD * k / feature.charge) ** 2):
                    run.points[point].residual -= height
                    explained[point].moment += height * (isotope.mz - run.points[point].mz)


@bare_kernel
def _extract(
    run: Workspace,
    explained: np.ndarray,
    targets: np.ndarray,
    order: np.ndarray,
    envelope: np.ndarray,
    cells: np.ndarray,
    found: np.ndarray,
) -> None:
    """Fit and integrate each target, and write its row of `found`."""
    for number in order:
        target, row = targets[number], found[number]
        isotopes = _expected_envelope(target, envelope)
        if _extract_xic(run, explained, target, target.mz, cells[0]) == 0:
            continue
        for k in range(1, min(isotopes, ISOTOPES)):
            _extract_xic(run, explained, target, envelope[k].mz, cells[k])
        _subtract_baseline(run, target, cells[0])
        score, rt, height = fit_peak_model(run.scans, cells[: min(isotopes, ISOTOPES)], envelope, target)
        if height > 0:
            row.score, row.rt = score, rt
            _integrate(run, cells, envelope[:isotopes], target, height, row)
            if score <= 0 and not _is_unexplained(run.scans, cells[0], target, rt):
                row.score = -np.inf


@bare_kernel
def _is_unexplained(scans: np.ndarray, cells: np.ndarray, target: Any, rt: float) -> bool:
    """Whether most of the intensity around the apex is unexplained. Only then can a poor fit be a faint peak."""
    free = total = 0.0
    for index in range(target.start, target.stop):
        if cells[index].kind != EMPTY and abs(scans[index].rt - rt) < target.fwhm:
            free, total = free + cells[index].residual * (cells[index].kind == FREE), total + cells[index].observed
    return free > total / 2


@bare_kernel
def _extract_xic(run: Workspace, explained: np.ndarray, target: Any, mz: float, cells: np.ndarray) -> int:
    """Fill `cells` with the XIC at `mz` over the target's scans. Returns the number of scans with a centroid."""
    count = 0
    for index in range(target.start, target.stop):
        cell = cells[index]
        point = nearest_point(run, run.scans[index], mz)
        cell.kind = EMPTY
        if point < 0 or not _near(run, point, mz, target.mz_variance):
            continue
        count += 1
        cell.observed, cell.residual, cell.mz_error = (
            run.points[point].intensity,
            run.points[point].residual,
            run.points[point].mz - mz,
        )
        cell.relative_variance = relative_variance(run.noise, cell.observed)
        cell.mz_variance = mz_variance(run.scatter, mz, cell.observed) + (MZ_FLOOR_ISOTOPE * mz) ** 2
        cell.feature_offset = (
            explained[point].moment / (cell.observed - cell.residual) if cell.residual < cell.observed else 0.0
        )
        cell.kind = FEATURE_MONOISOTOPIC if explained[point].is_monoisotopic else FEATURE_ISOTOPE
        if cell.residual > MIN_FREE_FRACTION * cell.observed:
            cell.kind, cell.mz_error = FREE, cell.mz_error - explained[point].moment / cell.residual
    return count


@bare_kernel
def _subtract_baseline(run: Workspace, target: Any, cells: np.ndarray) -> None:
    """Subtract a baseline from the cells if the target's m/z has signal far to both sides."""
    scans, middle = run.scans, (target.start + target.stop) // 2
    reach = int(GAP_FILL_BASELINE_WIDTHS * target.fwhm / max(scans[middle].duration, 1e-3)) + 1
    start, stop = max(middle - reach, 0), min(middle + reach, len(scans))
    missing = 0
    if target.charge > 1 and stop - start == len(scans):
        return  # as in detection, a run this short cannot tell a peptide's tail from background
    for index in range(start, stop):
        missing += not assign_point(run, index, target.mz)
        if missing > MAX_MISSING * (stop - start):
            return
    baseline = np.inf
    for _ in range(BASELINE_ROUNDS):
        total, count = 0.0, 0
        for index in range(start, stop):
            if scans[index].xic <= BASELINE_CLIP * baseline:
                total, count = total + scans[index].xic, count + 1
        baseline = total / count
    for index in range(target.start, target.stop):
        cell = cells[index]
        if cell.kind == FREE:
            cell.residual -= baseline
            cell.kind, cell.feature_offset = (
                FREE if cell.residual > MIN_FREE_FRACTION * cell.observed else FEATURE_ISOTOPE,
                -cell.mz_error,
            )


@bare_kernel
def _integrate(run: Workspace, cells: np.ndarray, envelope: np.ndarray, target: Any, height: float, row: Any) -> None:
    """Write the m/z, the bounds and the area that detection would have given to `row`.

    The area runs outwards from the apex as far as the other runs saw the ion. It uses the measured intensity where the
    monoisotopic peak is resolved and the model elsewhere, and includes as much of each isotope as the instrument would
    record.
    """
    scans, apex = run.scans, target.start
    while apex + 1 < target.stop and scans[apex].rt + scans[apex + 1].rt < 2 * row.rt:
        apex += 1
    row.intensity, row.rt_start, row.rt_end = 0.0, min(scans[apex].rt, row.rt), max(scans[apex].rt, row.rt)
    weights, moment = 1 / target.mz_variance, 0.0
    for step in range(-1, 2, 2):
        index, lowest, empty_scans = apex if step < 0 else apex + 1, height, 0
        extent = target.front if step < 0 else target.tail
        while 0 <= index < len(scans):
            scan, cell, inside = scans[index], cells[0, index], target.start <= index < target.stop
            beyond = abs(scan.rt - row.rt) - extent  # NaN if the extent is not known
            is_within = beyond <= EXTENT_SLACK * scan.duration
            if not is_within and (empty_scans >= MAX_EMPTY_SCANS or beyond > MAX_OVERRUN * scan.duration):
                break
            level = fitted = height * gaussian(scan.rt - row.rt, target.fwhm)
            recorded = detection_probability(level, RECORDING_LIMIT * scan.detection_limit)
            if inside:
                recorded *= cell.kind != EMPTY or fitted > DROPOUT_LODS * scan.detection_limit
                measured = cell.residual if cell.kind == FREE else 0.0
                if measured and fitted > MZ_CUT * height:
                    weights, moment = weights + 1 / cell.mz_variance, moment + cell.mz_error / cell.mz_variance
            else:
                is_seen = assign_point(run, index, target.mz) and (is_within or lowest > scan.detection_limit)
                measured = scan.xic if is_seen else 0.0
            if 0 < measured < (MAX_OVER_APEX * height if is_within else MAX_OVER_TAIL * max(fitted, lowest)):
                level, recorded, empty_scans = measured, 1.0, 0
                lowest = min(lowest, max(level, MAX_TAIL_DROP * lowest))
            else:
                empty_scans += fitted < max(NEGLIGIBLE_LODS * scan.detection_limit, NEGLIGIBLE_FRACTION * height)
            imputed = imputed_fraction(level, scan.detection_limit)
            for k in range(1, len(envelope)):
                kind, share = cells[k, index].kind if inside and k < ISOTOPES else FEATURE_ISOTOPE, 0.0
                if kind != EMPTY:
                    share = (
                        1.0
                        if kind == FREE
                        else detection_probability(envelope[k].ratio * level, RECORDING_LIMIT * scan.detection_limit)
                    )
                recorded += envelope[k].ratio * max(share, imputed)
            row.intensity += level * recorded * scan.duration
            if recorded > MIN_RECORDED_FRACTION:
                row.rt_start, row.rt_end = min(row.rt_start, scan.rt), max(row.rt_end, scan.rt)
            index += step
    row.mz = target.mz + moment / weights
