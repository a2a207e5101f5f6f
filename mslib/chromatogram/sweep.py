"""The sweep that turns traces into features.

Traces are visited in order of m/z, so an ion is met at its first isotope and takes the later ones out of the run
before their turn comes. What is left of a trace by then belongs to other ions.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mslib._jit import kernel
from mslib.chromatogram.elution import (
    Profile,
    apex_and_width,
    background,
    bridge_gaps,
    crossings,
    mean_mz,
    mz_wander,
    seen_stretch,
    smooth_into,
    split_at_valleys,
)
from mslib.chromatogram.isotopes import (
    MAX_ISOTOPES,
    Envelope,
    expect_envelope,
    Seed,
    take_isotope,
    weigh_envelope,
    weigh_isotope,
)
from mslib.chromatogram.run_model import Signal, nearest_point
from mslib.chromatogram.scatter import mz_variance
from mslib.chromatogram.traces import Traces

MZ, CHARGE, RT, RT_START, RT_END, FWHM, AREA, HEIGHT, ISOTOPES, RATIO, MZ_ERROR, LOG_ODDS, CLEARANCE, SCANS = range(14)
FIELDS = 14

ENVELOPE_ODDS = 2.0  # the log odds that an envelope needs
HIDDEN_FIRST = 2.0  # the log odds against an envelope whose first isotope lies under another ion
HIGH_CHARGE = 0.7  # and against each charge above 3
ABOVE_BACKGROUND = 2.2  # a peak is this many times as high as the background of its trace
WIDEST = 20.0  # typical widths; what is broader at half height is background that follows the gradient


class Rules(NamedTuple):
    min_scans: int
    max_charge: int  # 0 seeks no isotopes


@kernel
def sweep(
    signal: Signal,
    traces: Traces,
    first_scans: np.ndarray,
    profile: Profile,
    rules: Rules,
    envelope: Envelope,
    table: np.ndarray,
) -> int:
    """Write a row of `table` for every elution peak that is not another's isotope. Returns their number."""
    count = 0
    for trace in range(len(first_scans)):
        start, stop = _load(signal, traces, trace, first_scans[trace], profile, rules.min_scans)
        if start == stop:
            continue
        bridge_gaps(signal, profile, start, stop)
        smooth_into(profile.level, profile.weights, start, stop, profile.smooth)
        for peak in range(split_at_valleys(signal, profile, start, stop)):
            apex = profile.apexes[peak]
            base = background(signal, profile.smooth, start, apex, stop)
            if profile.smooth[apex] > ABOVE_BACKGROUND * base:
                count += count < len(table) and _describe(signal, profile, peak, base, rules, envelope, table[count])
    return count


@kernel
def _load(signal: Signal, traces: Traces, trace: int, first: int, profile: Profile, min_scans: int) -> tuple[int, int]:
    """Lay what is left of a trace into the profile, with a margin. Returns its scans, or none if too little is left."""
    point, alive = traces.first[trace], 0
    for _ in range(traces.size[trace]):
        alive += signal.left[point] > 0
        point += traces.following[point]
    if alive < min_scans:
        return first, first
    scan, point, early, late = first, traces.first[trace], 0.0, 0.0
    for _ in range(traces.size[trace]):
        while point >= signal.offsets[scan + 1]:
            _adopt(signal, profile, scan, late)
            scan += 1
        if signal.left[point] > 0:
            profile.point[scan], profile.level[scan] = point, signal.left[point]
            mz = signal.mz[point] + signal.shift[point]
            late = late + 0.3 * (mz - late) if late else mz
            early = late if scan < first + 5 or not early else early
        else:
            profile.point[scan], profile.level[scan] = -1, max(signal.floor[scan], 0.25 * signal.intensity[point])
        scan, point = scan + 1, point + traces.following[point]
    margin = int(0.6 * signal.width) + 2
    start, stop, seen = first, scan, scan - 1
    while stop < len(signal.rt) and stop <= seen + margin:
        seen = stop if _adopt(signal, profile, stop, late) and stop - seen <= 3 else seen
        stop += 1
    seen = first
    while start > 0 and start > seen - margin:
        start -= 1
        seen = start if _adopt(signal, profile, start, early) and seen - start <= 3 else seen
    return start, stop


@kernel
def _adopt(signal: Signal, profile: Profile, scan: int, mz: float) -> bool:
    """Where the trace has no point, use one at `mz` that subtraction has uncovered or that another trace drew off."""
    profile.point[scan], profile.level[scan] = -1, signal.floor[scan]
    point = nearest_point(signal.offsets, signal.mz, signal.cursor, scan, mz) if mz else -1
    if point < 0:
        return False
    found, left = signal.intensity[point], signal.left[point]
    variance = mz_variance(signal.scatter, mz, found) + (1e-6 * mz) ** 2
    if left > 0 and ((signal.mz[point] + signal.shift[point] - mz) * left / found) ** 2 < min(12 * variance, 0.1):
        profile.point[scan], profile.level[scan] = point, left
        return True
    if abs(signal.mz[point] - mz) < signal.scatter.blur * mz:
        profile.level[scan] = max(signal.floor[scan], 0.25 * found)
    return False


@kernel
def _describe(
    signal: Signal, profile: Profile, peak: int, base: float, rules: Rules, envelope: Envelope, row: np.ndarray
) -> bool:
    """Fill `row` for one peak of the profile, with the best envelope that it has, if it is a peak at all."""
    start, apex, stop, smooth = profile.cuts[peak], profile.apexes[peak], profile.cuts[peak + 1], profile.smooth
    rise = smooth[apex] - base
    low, high = crossings(smooth, start, apex, stop, 1.2 * base + 0.01 * rise if base > 0 else 0.0)
    low, high, seen = seen_stretch(signal, profile, low, apex, high)
    top_start, top_stop = crossings(smooth, low, apex, high, base + 0.5 * rise)
    mz, variance = mean_mz(signal, profile, top_start, top_stop)
    if seen < rules.min_scans or top_stop - top_start > WIDEST * signal.width or not mz > 0:
        return False
    core_start, core_stop = crossings(smooth, low, apex, high, base + (0.25 if signal.width > 4 else 0.05) * rise)
    wander = mz_wander(signal, profile, core_start, core_stop, mz)
    seed = Seed(mz, variance, wander, base, start, stop, core_start, core_stop)
    log_odds, charge, place = _best_envelope(signal, profile, seed, rules.max_charge, envelope)
    if log_odds < ENVELOPE_ODDS:
        charge = place = 0
    isotopes = 1
    expect_envelope(seed, max(charge, 1), place, envelope)
    if charge:
        isotopes = weigh_envelope(signal, profile, seed, charge, place, envelope)[1]
    measure(signal, profile, seed, charge, place, envelope, low, high, row)
    row[HEIGHT], row[CLEARANCE] = rise * envelope.ratio[0], rise / max(signal.floor[apex], base)
    row[ISOTOPES], row[LOG_ODDS], row[SCANS] = isotopes + place, log_odds, seen
    row[RATIO] = envelope.ratio[1] / envelope.ratio[0] if charge else np.nan
    return True


@kernel
def _best_envelope(
    signal: Signal, profile: Profile, seed: Seed, max_charge: int, envelope: Envelope
) -> tuple[float, int, int]:
    """The best envelope's log odds, its charge, and the seed's place in it."""
    best, best_charge, best_place = -np.inf, 0, 0
    for charge in range(1, max_charge + 1):
        for place in range(2):
            expect_envelope(seed, charge, place, envelope)
            log_odds = -HIGH_CHARGE * max(charge - 3, 0)
            if place:
                first, _, _, hidden = weigh_isotope(
                    signal, profile, seed, charge, -1, envelope.mz[0], envelope.ratio[0]
                )
                if hidden < 0.7 and first < 0.7:
                    continue
                log_odds += min(max(first, 0.0), 2.0) - HIDDEN_FIRST
            log_odds += weigh_envelope(signal, profile, seed, charge, place, envelope)[0]
            if log_odds > best:
                best, best_charge, best_place = log_odds, charge, place
            if log_odds < -6:
                break
    return best, best_charge, best_place


@kernel
def measure(
    signal: Signal,
    profile: Profile,
    seed: Seed,
    charge: int,
    place: int,
    envelope: Envelope,
    start: int,
    stop: int,
    row: np.ndarray,
) -> None:
    """Take the seed and its isotopes out of the run, and write their m/z, times and area in `start:stop` to `row`."""
    own = top = 0.0
    for scan in range(seed.start, seed.stop):
        level = max(profile.level[scan] - seed.base, 0.0)
        profile.total[scan] = level
        if start <= scan < stop and (profile.point[scan] >= 0 or level > signal.floor[scan]):
            own += level * signal.duration[scan]
            top = max(top, level / signal.floor[scan])
        if profile.point[scan] >= 0:
            signal.left[profile.point[scan]] = 0
    area = own * (1 + envelope.ratio[0]) if place else own
    for k in range(place + 1, MAX_ISOTOPES if charge else 0):
        if k > place + 1 and envelope.ratio[k] * top < 0.3:
            break
        area += take_isotope(signal, profile, seed, envelope.mz[k], envelope.ratio[k], start, stop)
    smooth_into(profile.total, profile.weights, seed.start, seed.stop, profile.blend)
    row[RT], row[FWHM] = apex_and_width(signal, profile.blend, start, stop)
    row[MZ], row[CHARGE], row[MZ_ERROR] = envelope.mz[0], charge, 1e6 * np.sqrt(seed.variance) / seed.mz
    row[RT_START], row[RT_END], row[AREA] = signal.rt[start], signal.rt[stop - 1], area
