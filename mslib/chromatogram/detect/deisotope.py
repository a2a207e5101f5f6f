"""Deisotoping: turns mass traces into features, each with a monoisotopic m/z and a charge.

Traces are visited in order of m/z, so an ion is met at its monoisotopic peak and its later isotopes are subtracted
before their traces come up. The residual of a trace then belongs to other ions.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from mslib._jit import bare_kernel
from mslib.chromatogram.detect.fine_structure import subtract_molecule
from mslib.chromatogram.detect.isotope_fit import (
    ISOTOPE_STEP,
    Candidate,
    has_point_near,
    make_envelopes,
    remove_spikes,
    score_envelope,
    subtract_envelope,
)
from mslib.chromatogram.detect.peak_picking import (
    BASELINE_WIDTHS,
    MASKED_FRACTION,
    NARROW_PEAK,
    apex_and_width,
    assign_point,
    estimate_baseline,
    impute_gaps,
    mean_mz,
    observed_range,
    range_above,
    smooth_into,
    split_at_valleys,
)
from mslib.chromatogram.detect.signal_to_noise import recurs, signal_to_noise
from mslib.chromatogram.detect.workspace import Workspace
from mslib.chromatogram.mass_traces import Traces

# All of these values are empirical. Unless a comment says otherwise, a stricter value trades recall for precision.

# Accepting an envelope, in log odds.
MIN_LOG_ODDS = 2.0
MASKED_FIRST_PENALTY = 2.0  # for an envelope whose monoisotopic peak lies under another ion
COMMON_CHARGES, HIGH_CHARGE_PENALTY = 3, 0.7  # for each charge above the common ones
# The prefilter for a charge samples this many scans. Fewer are quicker, and suffice above INTENSE detection limits.
PREFILTER_SCANS, INTENSE_PREFILTER_SCANS, INTENSE = 12, 3, 15
FIRST_PREFILTER_SCANS, FIRST_PREFILTER_HITS = 3, 2  # for a masked monoisotopic peak, on top of a quarter of those

# Telling a peak from background.
MIN_OVER_BASELINE = 2.2  # the apex over the baseline of its trace
CLEAR_HEIGHT = 5.0  # over the baseline or the detection limit; a lower peak needs an envelope,
FAINT_HEIGHT, FAINT_MIN_SCANS = 2.0, 8  # unless it is at least this high and has this many scans
# A peak is background if its height recurs at its m/z in this fraction of the surrounding scans:
RECURRENCE = 0.25  # for a peak that is low or has no envelope
CLEAR_RECURRENCE = 0.35  # for such a peak far above the noise, since isomers can fill much of a short run
STEADY_RECURRENCE = 0.6  # for any peak
FAR_ABOVE_NOISE = 2  # times the required signal-to-noise ratio
MAX_WIDTHS = 20.0  # a peak of more typical widths is background that follows the gradient

# A peak of too few scans, or one that hardly rises above its trace, is kept if its envelope is unambiguous.
FULL_ENVELOPE = 3  # isotopes
SPARSE_SAMPLING = 5.0  # scans per peak width; with more, a brief peak is unusual and has to be very strong and alone
STRONG, VERY_STRONG = 10.0, 30.0  # times the detection limit
ALONE_WIDTHS = 2  # a peak is alone if its whole trace is no longer than this many peak widths
MIN_PURITY = 0.75  # the fraction of a strong centroid that no other ion explains
TAIL_OVER_BASELINE = 1.5  # a trace that falls by this factor is a peak's tail and not a solvent ion

# The bounds of a peak. Lower cuts include more of its tails and more noise.
BOUND_OVER_BASELINE, BOUND_FRACTION = 1.2, 0.01  # it ends at this multiple of the baseline plus this of its height
FIT_CUT, NARROW_FIT_CUT = 0.25, 0.05  # envelopes are scored above this fraction of its height

# Extending a trace. Reaching further recovers more of a peak's flanks, and more centroids of other ions.
MZ_GAIN = 0.3  # the weight of each new centroid in the running m/z; a higher one follows drift, and noise
LEADING_SCANS = 5  # the scans that give the m/z for extending backwards
MARGIN_WIDTHS, MARGIN_SCANS = 0.5, 2  # their sum is searched beyond each end
MAX_EXTENSION_STEP = 3  # scans to the next centroid, for it to move the end
MAX_EXTENSION_RISE = 2.0  # times the intensity at the end; a real flank falls off and does not jump up

_MEASURES = (
    "mz rt rt_start rt_end fwhm intensity height isotope_ratio heavy_factor tallest mz_error log_odds height_over_lod"
)
_COUNTS = "charge isotopes scans is_clear fits_averagine lobe_of decoy_lobe_of"
PEAK = np.dtype((np.record, [(name, "f8") for name in _MEASURES.split()] + [(name, "i4") for name in _COUNTS.split()]))


class Rules(NamedTuple):
    min_scans: int
    max_charge: int  # 0 turns deisotoping off
    keeps_brief: bool  # a strong peak with a full envelope needs no `min_scans`
    keeps_tails: bool  # a multiply charged ion need not rise and fall within the run
    min_signal_to_noise: float  # 0 leaves it to the envelope to show that a peak is real
    any_formula: bool = False  # isotopes that averagine does not predict are sought too


def deisotope(run: Workspace, traces: Traces, rules: Rules) -> np.ndarray:
    """One PEAK record for each chromatographic peak that is not another's isotope. Charge 0 means no envelope.

    In the record, `height_over_lod` is the height above the baseline over the detection limit, or over the baseline if
    that is higher. It is that of the `tallest` isotope, which with halogens is that many times the first. Only an
    envelope that `fits_averagine` shows that a peak is real; one with free heights fits background ions too easily.
    """
    first_scans = np.searchsorted(run.scans["stop"], traces.points[traces.start], side="right")
    spans = np.column_stack([traces.start, traces.start + traces.size, first_scans])
    # Only the rows that are written take memory.
    table = np.empty(len(run.points) // min(rules.min_scans, FULL_ENVELOPE) + 1, PEAK)
    cuts, apexes = np.zeros((2, len(run.scans) + 2), np.int64)
    # numba drops the branch of an argument that is None, so a job on peptides does not compile `subtract_molecule`.
    any_formula = rules.any_formula or None
    count = _deisotope(run, traces.points, spans, rules, any_formula, cuts, apexes, make_envelopes(2), table)
    return table[:count].copy()


@bare_kernel
def _deisotope(
    run: Workspace,
    points: np.ndarray,
    spans: np.ndarray,
    rules: Rules,
    any_formula: bool | None,
    cuts: np.ndarray,
    apexes: np.ndarray,
    envelopes: np.ndarray,
    table: np.ndarray,
) -> int:
    """Pick the peaks of each trace, then choose, subtract and measure their envelopes. Returns the rows written."""
    scans, width, smooth = run.scans, run.width, run.scans["smooth"]
    count, is_short_run = 0, len(scans) < 2 * BASELINE_WIDTHS * width
    for trace in range(len(spans)):
        first, end = _load_xic(run, points[spans[trace, 0] : spans[trace, 1]], spans[trace, 2], rules)
        if first == end:
            continue
        impute_gaps(scans, width, first, end)
        remove_spikes(run, first, end)
        smooth_into(run, scans["xic"], first, end, smooth)
        peaks = split_at_valleys(run, first, end, cuts, apexes)
        for number in range(peaks):
            start, apex, stop = cuts[number], apexes[number], cuts[number + 1]
            baseline = estimate_baseline(scans, width, first, apex, end)
            is_flat = smooth[apex] <= MIN_OVER_BASELINE * baseline
            if is_flat:
                if not (
                    rules.keeps_tails and peaks == 1 and (is_short_run or smooth[apex] > TAIL_OVER_BASELINE * baseline)
                ):
                    continue
                baseline = 0.0
            height, detection_limit = smooth[apex] - baseline, scans[apex].detection_limit
            bound = BOUND_OVER_BASELINE * baseline + BOUND_FRACTION * height if baseline > 0 else 0.0
            low, high = range_above(smooth, start, apex, stop, bound)
            low, high, seen = observed_range(scans, width, low, apex, high)
            is_brief = seen < rules.min_scans
            is_alone = peaks == 1 and end - first <= ALONE_WIDTHS * width
            needed = STRONG if width <= SPARSE_SAMPLING else VERY_STRONG if is_alone else np.inf
            if is_brief and not (rules.keeps_brief and _has_strong_point(run, low, high, needed)):
                continue
            fit_cut = baseline + (FIT_CUT if width > NARROW_PEAK else NARROW_FIT_CUT) * height
            fit_start, fit_stop = range_above(smooth, low, apex, high, fit_cut)
            mz, variance, excess_mz_variance = mean_mz(run, fit_start, fit_stop, baseline + 0.5 * height)
            if not mz > 0 or count == len(table):
                continue
            over_lod = smooth[apex] / detection_limit
            peak = Candidate(mz, variance, excess_mz_variance, baseline, over_lod, start, stop, fit_start, fit_stop)
            row = table[count]
            position = _choose_envelope(run, peak, rules.max_charge, envelopes, row)
            is_full = row.isotopes >= FULL_ENVELOPE
            is_tail = rules.keeps_tails and is_full and row.charge > 1 and peak.height_over_lod > CLEAR_HEIGHT
            if (is_brief and not is_full) or (is_flat and not is_tail):
                continue
            row.lobe_of = row.decoy_lobe_of = 0
            row.heavy_factor, row.tallest, row.fits_averagine = 1.0, 1.0, row.charge > 0
            if any_formula is not None and not position:
                subtract_molecule(run, peak, rules.max_charge, envelopes, row)
            else:
                subtract_envelope(run, peak, position, envelopes[0, : len(envelopes[0]) if row.charge else 1])
            _measure(run, peak, low, high, row)
            row.height, row.scans = height * envelopes[0, 0].ratio, seen
            row.height_over_lod = row.tallest * height / max(detection_limit, baseline)
            row.is_clear = row.height_over_lod >= (FAINT_HEIGHT if seen >= FAINT_MIN_SCANS else CLEAR_HEIGHT)
            if is_tail and (is_flat or is_short_run):
                count += 1
            elif (row.fits_averagine or row.is_clear) and _is_background(run, peak, apex, rules, row):
                continue
            else:
                count += is_tail or row.fwhm < MAX_WIDTHS * width * scans[apex].duration
    return count


@bare_kernel
def _is_background(run: Workspace, peak: Candidate, apex: int, rules: Rules, row: Any) -> bool:
    """Whether the peak is too low for the noise around it, or its height recurs at its m/z."""
    start, stop, height = peak.fit_start, peak.fit_stop, run.scans[apex].smooth
    share = RECURRENCE
    if rules.min_signal_to_noise:
        ratio = row.tallest * signal_to_noise(run, peak.mz, start, apex, stop)
        if ratio < rules.min_signal_to_noise:
            return True
        share = RECURRENCE if ratio < FAR_ABOVE_NOISE * rules.min_signal_to_noise else CLEAR_RECURRENCE
    is_doubtful = row.height_over_lod < CLEAR_HEIGHT or not row.fits_averagine
    if is_doubtful and recurs(run, peak.mz, height, start, stop, share, 0.0):
        return True
    return recurs(run, peak.mz, height, start, stop, STEADY_RECURRENCE, run.scatter.inverse_resolving_power)


@bare_kernel
def _is_strong(run: Workspace, point: int, min_intensity: float) -> bool:
    """Whether a centroid is intense and mostly unexplained. A small residual is too uncertain to make a peak alone."""
    return run.points[point].residual > max(min_intensity, MIN_PURITY * run.points[point].intensity)


@bare_kernel
def _has_strong_point(run: Workspace, start: int, stop: int, limits: float) -> bool:
    found = False
    for scan in run.scans[start:stop]:
        found |= scan.point >= 0 and _is_strong(run, scan.point, limits * scan.detection_limit)
    return found


@bare_kernel
def _load_xic(run: Workspace, points: np.ndarray, first: int, rules: Rules) -> tuple[int, int]:
    """Load the residual of a trace as the current XIC. Returns its scans with a margin, or none if too little remains.

    Gaps in the trace are searched again, because subtraction may have uncovered a centroid there or another trace may
    have taken it.
    """
    scans, remaining, has_strong = run.scans, 0, False
    strong = (STRONG if run.width <= SPARSE_SAMPLING else VERY_STRONG) * scans[first].detection_limit
    for point in points:
        remaining += run.points[point].residual > 0
        has_strong |= _is_strong(run, point, strong)
    if remaining < rules.min_scans and not (rules.keeps_brief and has_strong):
        return first, first
    stop, leading_mz, running_mz = first, 0.0, 0.0
    for point in points:
        while point >= scans[stop].stop:
            assign_point(run, stop, running_mz)
            stop += 1
        scan = scans[stop]
        if run.points[point].residual > 0:
            scan.point, scan.xic = point, run.points[point].residual
            mz = run.points[point].mz + run.points[point].mz_shift
            running_mz = running_mz + MZ_GAIN * (mz - running_mz) if running_mz else mz
            leading_mz = running_mz if stop < first + LEADING_SCANS or not leading_mz else leading_mz
        else:
            scan.point, scan.xic = -1, max(scan.detection_limit, MASKED_FRACTION * run.points[point].intensity)
        stop += 1
    margin, seen = int(MARGIN_WIDTHS * run.width) + MARGIN_SCANS, stop - 1
    while stop < len(scans) and stop <= seen + margin:
        seen = stop if _extend(run, stop, running_mz, scans[seen].xic) and stop - seen <= MAX_EXTENSION_STEP else seen
        stop += 1
    start = seen = first
    while start > 0 and start > seen - margin:
        start -= 1
        seen = (
            start if _extend(run, start, leading_mz, scans[seen].xic) and seen - start <= MAX_EXTENSION_STEP else seen
        )
    return start, stop


@bare_kernel
def _extend(run: Workspace, index: int, mz: float, level: float) -> bool:
    """Try to assign a centroid beyond the end of a trace, where the XIC had the intensity `level`.

    An untouched centroid that is far higher is refused, because it is the flank of an ion at a nearby m/z.
    """
    scan = run.scans[index]
    if assign_point(run, index, mz) and scan.xic == run.points[scan.point].intensity > MAX_EXTENSION_RISE * level:
        scan.point, scan.xic = -1, scan.detection_limit
    return scan.point >= 0


@bare_kernel
def _choose_envelope(run: Workspace, peak: Candidate, max_charge: int, envelopes: np.ndarray, row: Any) -> int:
    """Put the peak's most likely envelope in `envelopes[0]` and in `row`. Returns which isotope the peak is."""
    best, trial = envelopes[0], envelopes[1]
    best[0].mz, best[0].ratio, best[1].ratio = peak.mz, 1.0, np.nan
    row.log_odds, row.charge, row.isotopes = MIN_LOG_ODDS, 0, 1
    best_position, samples = 0, INTENSE_PREFILTER_SCANS if peak.height_over_lod > INTENSE else PREFILTER_SCANS
    for charge in range(1, max_charge + 1):
        if not has_point_near(run, peak, peak.mz + ISOTOPE_STEP / charge, samples, 1):
            continue
        for position in range(2):
            if position and not has_point_near(
                run, peak, peak.mz - ISOTOPE_STEP / charge, samples // 4 + FIRST_PREFILTER_SCANS, FIRST_PREFILTER_HITS
            ):
                break
            log_odds, isotopes = score_envelope(run, peak, charge, position, trial)
            log_odds -= MASKED_FIRST_PENALTY * position + HIGH_CHARGE_PENALTY * max(charge - COMMON_CHARGES, 0)
            if log_odds > row.log_odds:
                row.log_odds, row.charge, row.isotopes, best_position = log_odds, charge, isotopes, position
                for k in range(len(best)):
                    best[k] = trial[k]
    row.mz, row.isotope_ratio = best[0].mz, best[1].ratio / best[0].ratio
    row.mz_error = 1e6 * np.sqrt(peak.mz_variance) / peak.mz
    return best_position


@bare_kernel
def _measure(run: Workspace, peak: Candidate, start: int, stop: int, row: Any) -> None:
    """Write the retention times, FWHM and area of the subtracted envelope in the scans `start:stop` to `row`."""
    scans = run.scans
    smooth_into(run, scans["envelope_xic"], peak.start, peak.stop, scans["envelope_smooth"])
    row.rt, row.fwhm = apex_and_width(scans, run.width, start, stop)
    row.rt_start, row.rt_end, row.intensity = scans[start].rt, scans[stop - 1].rt, 0.0
    for index in range(start, stop):
        row.intensity += scans[index].envelope_xic * scans[index].duration
