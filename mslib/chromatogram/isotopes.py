"""Isotope envelopes: the evidence for one beside an elution peak, and taking its share out of the run.

As in SuperHirn (Mueller et al., Proteomics 7:3470, 2007, section 2.5) an averagine pattern is fitted and subtracted,
which uncovers envelopes that overlap it. Here the fit spans the whole elution instead of one scan.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mslib._jit import inline_kernel, kernel
from mslib.chromatogram.elution import Profile
from mslib.chromatogram.run_model import Signal, relative_variance
from mslib.chromatogram.scatter import SIGMAS, mz_variance

MAX_ISOTOPES = 12
STEP, STEP_SPREAD = 1.0029, 0.0004  # Da between isotope peaks: 13C adds 1.00335, and 15N, 18O and 34S less
# Expected atoms per Da that are one and two Da heavier, in averagine (Senko et al., JASMS 6:229, 1995).
ONE_HEAVIER, TWO_HEAVIER = 5.41e-4, 4.4e-5
RATIO_SPREAD = 0.22  # of the logarithm of the second isotope's height about averagine's; later ones stray further
MATCH_ODDS = 25.0  # the most that one well-placed point can speak for an isotope
INDEPENDENT_SCANS = 6.0  # a chance neighbour is a trace too, so many scans say little more than this number
FOUND = 1.0  # the log odds from which an isotope counts as seen


class Seed(NamedTuple):
    """An elution peak, whose shape is in a Profile."""

    mz: float
    variance: float  # of mz
    base: float  # the background under it
    start: int  # the scans that are its own
    stop: int
    core_start: int  # those near the apex, on which it is judged
    core_stop: int


@kernel
def averagine(mass: float, pattern: np.ndarray) -> None:
    """Isotope heights relative to the first: a compound Poisson distribution, by Panjer's recursion."""
    pattern[0], pattern[1] = 1.0, ONE_HEAVIER * mass
    for k in range(2, len(pattern)):
        pattern[k] = mass * (ONE_HEAVIER * pattern[k - 1] + 2 * TWO_HEAVIER * pattern[k - 2]) / k


@inline_kernel
def nearest_point(offsets: np.ndarray, mz: np.ndarray, cursor: np.ndarray, scan: int, target: float) -> int:
    """The scan's point nearest to `target`, or -1. Work goes up in m/z, so it is a few steps from the last one."""
    start, stop, point = offsets[scan], offsets[scan + 1], cursor[scan]
    while point + 1 < stop and mz[point] + mz[point + 1] < 2 * target:
        point += 1
    while point > start and mz[point - 1] + mz[point] > 2 * target:
        point -= 1
    cursor[scan] = point
    return point if start < stop else -1


@kernel
def weigh_isotope(
    signal: Signal, profile: Profile, seed: Seed, steps: int, charge: int, expected: float
) -> tuple[float, float, float]:
    """The log odds that the seed has an isotope `steps` away and about `expected` times as high; the ratio that fits;
    and the share of it that lies hidden under stronger ions.

    Each scan votes. A point of the right m/z and height is for, an absence is against as far as the isotope should
    have been seen, and a stronger ion in its place abstains.
    """
    target = seed.mz + steps * STEP / charge
    doubt = seed.variance + (steps * STEP_SPREAD / charge) ** 2 + (0.5e-6 * target) ** 2
    ratio, misfit = _fit_ratio(signal, profile, seed, target, doubt, expected, RATIO_SPREAD * (1 + abs(steps)) / 2)
    offsets, mz, cursor = signal.offsets, signal.mz, signal.cursor
    odds, log_odds, votes, hidden, whole = 1.0, 0.0, 0.0, 0.0, 1e-30
    for scan in range(seed.core_start, seed.core_stop):
        level, floor = max(profile.level[scan] - seed.base, 1e-30), signal.floor[scan]
        height = ratio * level
        visible = 0.93 * height**3 / (height**3 + (1.4 * floor) ** 3)
        vote, weight = 1 - visible, visible
        point = nearest_point(offsets, mz, cursor, scan, target)
        whole += level
        if point >= 0:
            found, left = signal.intensity[point], signal.left[point]
            variance = doubt + mz_variance(signal.scatter, target, found)
            reach = SIGMAS * np.sqrt(variance) + signal.scatter.blur * target * max(1 - height / found, 0.0)
            if abs(mz[point] - target) < reach:
                if found > 1.3 * height:
                    vote = max(vote, 0.9)
                    hidden += level
                if left > 0:
                    height = max(height + ratio * seed.base, 1.2 * floor)
                    noise = relative_variance(signal.noise, height) + relative_variance(signal.noise, level) + 0.01
                    error = (mz[point] + signal.shift[point] - target) ** 2 / variance
                    error += (2 * (left - height) / (left + height)) ** 2 / noise
                    gap = (mz[min(point + 3, offsets[scan + 1] - 1)] - mz[max(point - 3, offsets[scan])]) / 6
                    best = min(MATCH_ODDS, 0.4 * gap / np.sqrt(variance) + 2) if gap > 0 else MATCH_ODDS
                    vote += best * min(4 * visible + 0.1, 1.0) / (1 + error / 10) ** 6
                    weight = 1.0
        odds *= vote
        votes += weight
        if not 1e-100 < odds < 1e100:
            odds, log_odds = 1.0, log_odds + np.log(odds)
    return (log_odds + np.log(odds)) / (1 + votes / INDEPENDENT_SCANS) - misfit, ratio, hidden / whole


@kernel
def _fit_ratio(
    signal: Signal, profile: Profile, seed: Seed, target: float, doubt: float, expected: float, spread: float
) -> tuple[float, float]:
    """The height of what lies at `target` relative to the seed, from the scans in which it is near the expected one,
    and the log odds against a compound that strays so far from averagine."""
    offsets, mz, cursor = signal.offsets, signal.mz, signal.cursor
    weights, moment = 1 / spread**2, 0.0
    for scan in range(seed.core_start, seed.core_stop):
        point = nearest_point(offsets, mz, cursor, scan, target)
        if point < 0 or signal.left[point] <= 0:
            continue
        left, level = signal.left[point], max(profile.level[scan], 1e-30)
        variance = doubt + mz_variance(signal.scatter, target, left)
        if (mz[point] + signal.shift[point] - target) ** 2 < SIGMAS**2 * variance:
            height = max(expected * level, 1.2 * signal.floor[scan])
            excess = 2 * (left - height) / (left + height)
            noise = relative_variance(signal.noise, height) + relative_variance(signal.noise, level)
            if abs(excess) < 2.5 * np.sqrt(spread**2 + noise):
                weight = min(expected * level / height, 1.0) ** 2 / noise / (1 + excess**2 / (spread**2 + noise)) ** 2
                weights += weight
                moment += weight * excess
    excess = min(max(moment / weights, -1.2), 1.2)
    return expected * (2 + excess) / (2 - excess), 0.5 * (excess / spread) ** 2


@kernel
def weigh_envelope(
    signal: Signal, profile: Profile, seed: Seed, charge: int, place: int, ratios: np.ndarray
) -> tuple[float, int]:
    """The log odds that the seed is isotope `place` (0 is the first) at this charge, and how many isotopes are seen.

    `ratios` gets each isotope's height relative to the seed.
    """
    averagine(seed.mz * charge - place * STEP, ratios)
    own = ratios[place]
    for k in range(len(ratios)):
        ratios[k] /= own
    total, seen = 0.0, 1
    for k in range(place + 1, len(ratios)):
        log_odds, ratio, hidden = weigh_isotope(signal, profile, seed, k - place, charge, ratios[k])
        if log_odds >= FOUND:
            total, seen = total + log_odds, seen + 1
            for later in range(len(ratios) - 1, k - 1, -1):
                ratios[later] *= ratio / ratios[k]
        elif hidden > 0.6 and k < place + 3:
            total -= 0.5
        else:
            return total + (max(log_odds, -3.0) if seen > 1 else min(log_odds, 0.0) - 3), seen
    return total, seen


@kernel
def take_isotope(
    signal: Signal, profile: Profile, seed: Seed, steps: int, charge: int, ratio: float, start: int, stop: int
) -> float:
    """Take an isotope out of the run over all the seed's scans. Returns its area in `start:stop`.

    A point that is not much higher than expected goes whole, lest its noise be left to look like an ion. From a
    higher one only the expected part goes, and the rest moves to the m/z that it must have had.
    """
    target = seed.mz + steps * STEP / charge
    doubt = seed.variance + (steps * STEP_SPREAD / charge) ** 2 + (1e-6 * target) ** 2
    offsets, mz, cursor = signal.offsets, signal.mz, signal.cursor
    area = 0.0
    for scan in range(seed.start, seed.stop):
        point = nearest_point(offsets, mz, cursor, scan, target)
        if point < 0 or signal.left[point] <= 0:
            continue
        left, level = signal.left[point], max(profile.level[scan], 1e-30)
        height, error = ratio * level, mz[point] + signal.shift[point] - target
        reach = SIGMAS * np.sqrt(doubt + mz_variance(signal.scatter, target, left))
        if abs(error) > reach + signal.scatter.blur * target * max(1 - height / left, 0.25):
            continue
        likely = max(height, ratio * profile.smooth[scan], 0.8 * signal.floor[scan])
        noise = relative_variance(signal.noise, likely) + relative_variance(signal.noise, level)
        if left < likely * (1.1 + 0.05 * abs(steps) + 2.5 * np.sqrt(noise)):
            height = left
        else:
            signal.shift[point] += error * height / (left - height)
        signal.left[point] = left - height
        if start <= scan < stop:
            height = max(height - ratio * seed.base, 0.0)
            profile.total[scan] += height
            area += height * signal.duration[scan]
    return area
