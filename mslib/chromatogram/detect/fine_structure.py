"""The isotopes of a small molecule that averagine does not predict: heavy elements and fine structure.

37Cl, 81Br, 34S and 41K all add a little under 2 Da, and any other way to gain two nucleons but 15N2 adds more. They
make a ladder of rungs M, M+2, M+4, ..., each with its own lines of 13C, 15N and so on. The formula is unknown, so each
line is measured. It belongs to the ion if it elutes with it and is no higher than a molecule of that mass allows.
"""

from __future__ import annotations

from typing import Any, NamedTuple, cast

import numpy as np

from mslib._jit import bare_kernel
from mslib.chromatogram.detect.isotope_fit import (
    ISOTOPE_FOUND,
    MIN_SUBTRACTED,
    ONE_HEAVIER,
    Candidate,
    averagine_envelope,
    imputed_fraction,
    score_isotope,
    subtract_envelope,
    subtract_isotope,
)
from mslib.chromatogram.detect.signal_to_noise import recurs, signal_to_noise
from mslib.chromatogram.detect.workspace import Workspace, nearest_point
from mslib.chromatogram.instrument.mz_error import MZ_FLOOR_PEAK, TOLERANCE_SIGMAS, grid_variance, mz_variance

# What an isotope adds in Da, and its abundance over the lightest one's, from NIST's table of isotopic compositions.
C13, N15, H2, O18, S33 = 1.003355, 0.997035, 1.006277, 2.004245, 0.999388
S34, CL37, K41 = 1.995796, 1.997050, 1.998119  # 81Br, at 1.997952, and 30Si lie between them
BR81_RATIO, BR_MASS, S33_OVER_S34 = 0.973, 79.0, 0.18
# The most that an element adds for each Da of the ion: carbon in coronene, nitrogen in melamine, hydrogen in an alkane,
# and oxygen in phosphate.
MAX_C13, MAX_N15, MAX_H2, MAX_O18 = 8.7e-4, 1.8e-4, 1.7e-5, 8.5e-5
MIN_C13 = 6e-5  # iodoform has half of this, and perfluorinated acids three times as much
MAX_SULPHUR = 0.27  # six atoms; what M+2 has beyond it must be halogen

# The remaining values are empirical. More tolerant ones claim more distorted isotopes, and more other compounds.
MIN_HEAVY = 0.015  # a third of one sulphur, as Fourier-transform instruments understate weak peaks
HEIGHT_SLACK = 1.4  # a line may be this many times as high as it can be in theory, or as low
LINE_SIGMAS = 3.5  # the tolerance of a line's mean m/z
LINE_FLOOR, LINE_BIAS = 1e-4, 0.3  # errors that do not average out: Da, and a share of a strong centroid's scatter
MERGE_WIDTHS = 1.5  # lines within this many times the closest distance of two centroids may share one
MAX_LAG = 0.1  # between the centres of a line and of its peak, as a share of the scans compared: 0.2 peak widths
MIN_SHAPE_COSINE, MIN_LINE_SCANS = 0.9, 3
MAX_TOLERANCE = 0.008  # Da; half the way from 37Cl to two deuteriums. Two hydrogens lie further still
MIN_LINE_OVER_NOISE = 3.0  # a line that averagine does not predict has to stand out from its own background
LINE_RECURRENCE = 0.35  # and its height must not recur in this share of the scans around it
CARBON_LOG_ODDS = -1.5  # for 13C, which is sure to exist: a noisy run misses it in more scans than the score expects
HEAVY_LOG_ODDS = 2.0  # for the second rung, whose height is nearly free
HIGHER_CHARGE_LOG_ODDS = 5.0  # for a charge above 1 that averagine has not found

# The other isotopes of a rung: their distance from it, and the most that they add for each Da of the ion and for each
# unit of sulphur's M+2. At a high enough resolution, 34S and 41K stand apart from the next rung.
_RARE = [(O18, MAX_O18, 0), (N15, MAX_N15, 0), (H2, MAX_H2, 0), (S33, 0, S33_OVER_S34), (S34, 0, 1), (K41, 0, 1)]
# All lines of a rung, with their atoms of 13C in the second column. Those of carbon alone come first.
CARBON_LINES = 6
_LINES = np.array(
    [(count * C13, count, 0.0, 0.0) for count in range(CARBON_LINES)]
    + [(step + count * C13, count, per_da, per_sulphur) for count in range(3) for step, per_da, per_sulphur in _RARE]
)
# numba compiles a kernel once more for each plain number that it is called with, but not for these.
_ZERO, _ONE = cast(int, np.int64(0)), cast(int, np.int64(1))


class Line(NamedTuple):
    """What is left of the centroids at one m/z, over the scans of a peak."""

    mz: float
    tolerance: float  # of its distance from the peak
    ratio: float  # its height over the peak's; 0 unless it elutes with the peak
    whole_ratio: float  # the same before anything was subtracted, however it elutes
    log_odds: float


class Pattern(NamedTuple):
    """What is known of an ion's isotopes. Heights are relative to the monoisotopic peak."""

    charge: int
    carbon: float  # the height of 13C
    heavy: float  # that of the second rung, or 0
    step: float  # Da between rungs


@bare_kernel
def subtract_molecule(run: Workspace, peak: Candidate, max_charge: int, envelopes: np.ndarray, row: Any) -> None:
    """Subtract a monoisotopic peak and all its isotopes.

    `envelopes[0]` and `row` hold the choice that was made by averagine, and are corrected. `envelopes[1]` is spare.
    """
    envelope, rungs = envelopes[0], envelopes[1]["ratio"]
    pattern = _find_pattern(run, peak, max_charge, envelope, row)
    by_averagine = 1 if not row.charge else 2 if pattern.heavy else len(envelope)
    subtract_envelope(run, peak, _ZERO, envelope[:by_averagine])
    # The rungs come first, because a weaker line must not claim a centroid that it shares with one of them.
    rungs[0], count, total = 1.0, _ONE, 1.0
    while pattern.heavy and count < len(rungs):
        # No product of binomials falls more slowly than a Poisson distribution (Newton's inequalities).
        rungs[count] = rungs[count - 1] * pattern.heavy / count
        taken = _subtract_line(run, peak, pattern, rungs[: count + 1], count, _ZERO)
        if not taken:
            break
        rungs[count] = min(taken, rungs[count])
        row.tallest = max(row.tallest, rungs[count])
        total, count = total + rungs[count], count + 1
    for line in range(1, len(_LINES)):
        if row.charge or not _LINES[line, 1]:
            for rung in range(count):
                _subtract_line(run, peak, pattern, rungs[:count], rung, line)
    row.heavy_factor = total


@bare_kernel
def _find_pattern(run: Workspace, peak: Candidate, max_charge: int, envelope: np.ndarray, row: Any) -> Pattern:
    """The highest charge that the lines support, as the isotopes of an ion include those of half its charge."""
    for charge in range(max_charge, 0, -1):
        mass, is_known = peak.mz * charge, charge == row.charge
        line = _measure_line(run, peak, peak.mz + C13 / charge, CARBON_LOG_ODDS if charge == 1 else ISOTOPE_FOUND)
        # An unresolved line of 15N or 33S pulls that of 13C down.
        pull = (C13 - N15) / charge * MAX_N15 / MAX_C13
        has_carbon = -line.tolerance - pull < line.mz - peak.mz - C13 / charge < line.tolerance
        has_carbon &= MIN_C13 * mass < line.ratio < HEIGHT_SLACK * MAX_C13 * mass
        if is_known and charge > 1 and not has_carbon and row.isotopes <= 2:  # it rests on one line, which is noise
            is_known, row.charge, row.isotopes, row.isotope_ratio, row.log_odds = False, 0, 1, np.nan, 0.0
            row.fits_averagine = False
        if not (is_known or has_carbon or charge == 1):
            continue
        carbon = line.ratio if has_carbon else envelope[1].ratio if is_known else ONE_HEAVIER * mass
        heavy, step, log_odds = _find_heavy(run, peak, charge, carbon)
        log_odds += line.log_odds if has_carbon else 0.0
        if not is_known:
            # A singly charged ion can have its own dimer, doubly charged, under it. That has too little 13C.
            is_doubtful = log_odds < HIGHER_CHARGE_LOG_ODDS or (not heavy and carbon < ONE_HEAVIER * mass / 2)
            if not (has_carbon or heavy) or (charge > 1 and is_doubtful):
                continue
            averagine_envelope(peak.mz, charge, 0, envelope)
            scale = carbon / envelope[1].ratio
            for k in range(1, len(envelope)):
                envelope[k].ratio *= scale**k
            row.charge, row.isotopes = charge, 1 + has_carbon
            row.isotope_ratio = carbon if has_carbon else np.nan
        if has_carbon and (heavy or not is_known):
            envelope[1].mz, envelope[1].ratio, row.isotope_ratio = line.mz, carbon, carbon
        if heavy:
            row.isotopes = max(row.isotopes, 2 + has_carbon)
        if heavy or not is_known:
            row.log_odds = max(row.log_odds, log_odds)
        return Pattern(charge, carbon, heavy, step)
    return Pattern(1, ONE_HEAVIER * peak.mz, 0.0, 0.0)  # as for the area, a peak alone is taken to be singly charged


@bare_kernel
def _find_heavy(run: Workspace, peak: Candidate, charge: int, carbon: float) -> tuple[float, float, float]:
    """The height of the second rung, its distance in Da and its log odds; or zeros."""
    line, mass = _measure_line(run, peak, peak.mz + CL37 / charge, HEAVY_LOG_ODDS), peak.mz * charge
    if not MIN_HEAVY < line.ratio < HEIGHT_SLACK * BR81_RATIO * mass / BR_MASS:
        return 0.0, 0.0, 0.0
    step, tolerance = (line.mz - peak.mz) * charge, line.tolerance * charge
    lowest = CL37 - (CL37 - S34) * min(MAX_SULPHUR / line.ratio, 1.0)
    # The centroid may also hold 13C2 and 18O, which pull it up.
    light = min((carbon**2 / 2 + MAX_O18 * mass / 2) / line.ratio, 1.0)
    heavy = line.ratio * (1 - min(max((step - CL37) / (2 * C13 - CL37), 0.0), light))
    if heavy < MIN_HEAVY or not lowest - tolerance < step < K41 + (2 * C13 - K41) * light + tolerance:
        return 0.0, 0.0, 0.0
    # A flicker of the background must not take a real peak for its isotope.
    if heavy > MAX_SULPHUR and not _stands_out(run, peak, peak.mz, 1.0):
        return 0.0, 0.0, 0.0
    # No one atom gives more than bromine, so a higher M+2 needs an M+4 to match.
    if heavy > HEIGHT_SLACK * BR81_RATIO:
        third = _measure_line(run, peak, 2 * line.mz - peak.mz, ISOTOPE_FOUND).ratio / line.ratio
        if not (heavy / HEIGHT_SLACK - BR81_RATIO) / 2 < third < line.ratio:
            return 0.0, 0.0, 0.0
    return heavy, min(max(step, lowest), K41 if heavy > MAX_SULPHUR else CL37), line.log_odds


@bare_kernel
def _highest(pattern: Pattern, mass: float, line: int) -> float:
    """The most that a line can be, relative to its rung."""
    height = _LINES[line, 2] * mass + _LINES[line, 3] * min(pattern.heavy, MAX_SULPHUR)
    height = height if _LINES[line, 2] or _LINES[line, 3] else 1.0
    for count in range(int(_LINES[line, 1])):
        height *= pattern.carbon / (count + 1)
    return height


@bare_kernel
def _subtract_line(run: Workspace, peak: Candidate, pattern: Pattern, rungs: np.ndarray, rung: int, line: int) -> float:
    """Subtract a line of one of the rungs, which have these heights, if it is the ion's. Returns the height taken."""
    mass = peak.mz * pattern.charge
    expected = rungs[rung] * _highest(pattern, mass, line)
    if expected * peak.height_over_lod < MIN_SUBTRACTED:
        return 0.0
    target = peak.mz + (rung * pattern.step + _LINES[line, 0]) / pattern.charge
    found = _measure_line(run, peak, target, ISOTOPE_FOUND)
    # Lines that the instrument does not resolve add up in one centroid.
    reach = found.tolerance + MERGE_WIDTHS * run.scatter.inverse_resolving_power * target
    most, low, high = 0.0, target, target
    is_counted = not rung and 0 < line < (2 if pattern.heavy else CARBON_LINES)  # by averagine
    for other in range(len(rungs)):
        for index in range(len(_LINES)):
            mz = peak.mz + (other * pattern.step + _LINES[index, 0]) / pattern.charge
            height = rungs[other] * _highest(pattern, mass, index) if abs(mz - target) <= reach else 0.0
            if height:
                most, low, high = most + height, min(low, mz), max(high, mz)
                is_counted |= index < min(line, CARBON_LINES)
    slack = found.tolerance + rung * (K41 - CL37) / 2 / pattern.charge  # the rungs of a mixture are not evenly spaced
    is_placed = low - slack < found.mz < high + slack
    if found.ratio and is_placed and found.whole_ratio < HEIGHT_SLACK * most + 1 / peak.height_over_lod:
        target, expected = found.mz, found.ratio
    elif not (rung and line == 1):  # a rung's 13C is there even if it is too weak, or lies under another ion
        return 0.0
    # As in `subtract_envelope`, the expected height is added first, and replaced wherever a centroid is found.
    for scan in run.scans[peak.start : peak.start if is_counted else peak.stop]:
        level = max(scan.xic - peak.baseline, 0.0)
        is_seen = scan.point >= 0 or level > scan.detection_limit
        scan.envelope_xic += is_seen * imputed_fraction(level, scan.detection_limit) * expected * level
    subtract_isotope(run, peak, target, expected)
    return expected


@bare_kernel
def _measure_line(run: Workspace, peak: Candidate, target: float, min_log_odds: float) -> Line:
    """Measure the line that is nearest to `target`, in the scans in which it has a centroid."""
    reach = TOLERANCE_SIGMAS * np.sqrt(peak.excess_mz_variance + mz_variance(run.scatter, target, 0.0) + LINE_FLOOR**2)
    reach += max(run.scatter.inverse_resolving_power * target, K41 - CL37)
    seen = total = whole = levels = weights = moment = lag = level_lag = product = square = level_square = 0.0
    for index in range(peak.fit_start, peak.fit_stop):
        scan = run.scans[index]
        point = nearest_point(run, scan, target)
        if point < 0 or abs(run.points[point].mz - target) > reach or run.points[point].residual <= 0:
            continue
        residual, intensity, level = run.points[point].residual, run.points[point].intensity, scan.xic
        weight = (residual / intensity) ** 2 / (peak.excess_mz_variance + mz_variance(run.scatter, target, intensity))
        weights, moment = (
            weights + weight,
            moment + weight * (run.points[point].mz + run.points[point].mz_shift - target),
        )
        total, whole, levels = total + residual, whole + intensity, levels + level
        lag, level_lag = lag + index * residual, level_lag + index * level
        product, square = product + residual * level, square + residual * residual
        level_square, seen = level_square + level * level, seen + 1
    if not levels > 0:
        return Line(target, 0.0, 0.0, 0.0, 0.0)
    mz, ratio = target + moment / weights, total / levels
    variance = peak.mz_variance + 1 / weights + grid_variance(run.scatter, target) + (MZ_FLOOR_PEAK * target) ** 2
    variance += LINE_FLOOR**2 + LINE_BIAS**2 * mz_variance(run.scatter, target, np.inf)
    log_odds = -np.inf
    is_alike = seen >= MIN_LINE_SCANS and product > MIN_SHAPE_COSINE * np.sqrt(square * level_square)
    if is_alike and abs(lag / total - level_lag / levels) < MAX_LAG * (peak.fit_stop - peak.fit_start):
        log_odds = score_isotope(run, peak, _ONE, _ONE, mz, ratio)[0]
    is_found = log_odds >= min_log_odds and _stands_out(run, peak, mz, ratio)
    return Line(mz, min(LINE_SIGMAS * np.sqrt(variance), MAX_TOLERANCE), ratio * is_found, whole / levels, log_odds)


@bare_kernel
def _stands_out(run: Workspace, peak: Candidate, mz: float, ratio: float) -> bool:
    """Whether a line is more than the noise or a background ion at its m/z, either of which fits a free height."""
    start, stop, window = peak.fit_start, peak.fit_stop, run.scatter.inverse_resolving_power
    apex = start
    for index in range(start, stop):
        apex = index if run.scans[index].smooth > run.scans[apex].smooth else apex
    if recurs(run, mz, ratio * run.scans[apex].smooth, start, stop, LINE_RECURRENCE, window):
        return False
    return ratio * signal_to_noise(run, mz, start, apex, stop) >= MIN_LINE_OVER_NOISE
