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
    seen_stretch,
    smooth_into,
    split_at_valleys,
)
from mslib.chromatogram.isotopes import (
    MAX_ISOTOPES,
    STEP,
    Seed,
    take_isotope,
    weigh_envelope,
    weigh_isotope,
)
from mslib.chromatogram.run_model import Signal
from mslib.chromatogram.traces import Traces

MZ, CHARGE, RT, RT_START, RT_END, FWHM, AREA, HEIGHT, ISOTOPES, RATIO, MZ_ERROR, LOG_ODDS, CLEARANCE, SCANS = range(14)
FIELDS = 14

ENVELOPE_ODDS = 2.5  # the log odds that an envelope needs
HIDDEN_FIRST = 2.0  # the log odds against an envelope whose first isotope lies under another ion
ABOVE_BACKGROUND = 2.5  # a peak is this many times as high as the background of its trace
WIDEST = 20.0  # typical widths; what is broader at half height is background that follows the gradient


class Rules(NamedTuple):
    min_scans: int
    max_charge: int  # 0 seeks no isotopes


@kernel
def sweep(
    signal: Signal, traces: Traces, first_scans: np.ndarray, profile: Profile, rules: Rules, table: np.ndarray
) -> int:
    """Write a row of `table` for every elution peak that is not another's isotope. Returns their number."""
    ratios = np.empty((2, MAX_ISOTOPES), np.float64)
    count = 0
    for trace in range(len(first_scans)):
        start, stop = _load(signal, traces, trace, first_scans[trace], profile, rules.min_scans)
        if start == stop:
            continue
        bridge_gaps(signal, profile, start, stop)
        smooth_into(profile.level, profile.weights, start, stop, profile.smooth)
        for peak in range(split_at_valleys(signal, profile, start, stop)):
            apex = profile.apexes[peak]
            base = background(signal, profile, start, apex, stop)
            if profile.smooth[apex] > ABOVE_BACKGROUND * base:
                count += _describe(signal, profile, peak, base, rules, ratios, table[count])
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
    margin = int(0.6 * signal.width) + 2
    scan, stop = max(first - margin, 0), len(signal.rt)
    start, point = scan, traces.first[trace]
    while scan < stop:
        profile.point[scan], profile.level[scan] = -1, signal.floor[scan]
        if signal.offsets[scan] <= point < signal.offsets[scan + 1]:
            if signal.left[point] > 0:
                profile.point[scan], profile.level[scan] = point, signal.left[point]
            if traces.following[point] == 0:
                stop = min(scan + 1 + margin, stop)
            point += traces.following[point]
        scan += 1
    return start, stop


@kernel
def _describe(
    signal: Signal, profile: Profile, peak: int, base: float, rules: Rules, ratios: np.ndarray, row: np.ndarray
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
    seed = Seed(mz, variance, base, start, stop, core_start, core_stop)
    log_odds, charge, place, isotopes = _best_envelope(signal, profile, seed, rules.max_charge, ratios)
    if log_odds < ENVELOPE_ODDS:
        charge, place, isotopes = 0, 0, 1
    measure(signal, profile, seed, charge, place, ratios[0], low, high, row)
    row[HEIGHT] = rise * (ratios[0, 0] if place else 1.0)
    row[ISOTOPES], row[LOG_ODDS], row[SCANS] = isotopes + place, log_odds, seen
    row[CLEARANCE] = rise / max(signal.floor[apex], base)
    if isotopes == 1:
        row[RATIO] = np.nan
    return True


@kernel
def _best_envelope(
    signal: Signal, profile: Profile, seed: Seed, max_charge: int, ratios: np.ndarray
) -> tuple[float, int, int, int]:
    """Log odds, charge, the seed's place and the isotopes seen. `ratios[0]` gets the envelope's heights."""
    best, best_charge, best_place, best_seen = -np.inf, 0, 0, 1
    trial = ratios[1]
    for charge in range(1, max_charge + 1):
        for place in range(2):
            log_odds, seen = weigh_envelope(signal, profile, seed, charge, place, trial)
            if place:
                first_odds, _, hidden = weigh_isotope(signal, profile, seed, -place, charge, trial[0])
                log_odds = log_odds + min(first_odds, 3.0) - HIDDEN_FIRST if max(hidden, first_odds) > 0.7 else -np.inf
            if log_odds > best:
                best, best_charge, best_place, best_seen = log_odds, charge, place, seen
                for k in range(len(trial)):
                    ratios[0, k] = trial[k]
            if seen == 1 and log_odds < -8:
                break
    return best, best_charge, best_place, best_seen


@kernel
def measure(
    signal: Signal,
    profile: Profile,
    seed: Seed,
    charge: int,
    place: int,
    ratios: np.ndarray,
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
        if charge and profile.point[scan] >= 0:
            signal.left[profile.point[scan]] = 0
    area = own * (1 + ratios[0]) if place else own
    for k in range(place + 1, len(ratios) if charge else 0):
        if k > place + 1 and ratios[k] * top < 0.2:
            break
        area += take_isotope(signal, profile, seed, k - place, charge, ratios[k], start, stop)
    smooth_into(profile.total, profile.weights, seed.start, seed.stop, profile.blend)
    row[RT], row[FWHM] = apex_and_width(signal, profile.blend, start, stop)
    row[MZ], row[CHARGE] = seed.mz - place * STEP / max(charge, 1), charge
    row[MZ_ERROR] = 1e6 * np.sqrt(seed.variance) / seed.mz
    row[RT_START], row[RT_END], row[AREA], row[RATIO] = (
        signal.rt[start],
        signal.rt[stop - 1],
        area,
        ratios[1] / ratios[0],
    )
