"""Isotope envelopes: the evidence for one beside an elution peak, and taking its share out of the run.

As in SuperHirn (Mueller et al., Proteomics 7:3470, 2007, section 2.5) an averagine pattern is fitted and subtracted,
which uncovers envelopes that overlap it. Here the fit spans the whole elution instead of one scan.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mslib._jit import kernel
from mslib.chromatogram.elution import Profile, smooth_into
from mslib.chromatogram.run_model import Signal, nearest_point, relative_variance
from mslib.chromatogram.scatter import SIGMAS, mz_variance

MAX_ISOTOPES = 12
STEP = 1.0029  # Da between isotope peaks: 13C adds 1.00335, and 15N, 18O and 34S less
FIRST_STEP_SPREAD, STEP_SPREAD = 0.0005, 0.0015
# Expected atoms per Da that are one and two Da heavier, in averagine (Senko et al., JASMS 6:229, 1995).
ONE_HEAVIER, TWO_HEAVIER = 5.41e-4, 4.4e-5
RATIO_SPREAD = 0.22  # of the logarithm of the second isotope's height about averagine's; later ones stray further
SHORTFALL = 1.7  # times as far downwards: Fourier-transform instruments understate the weaker peaks
MATCH_ODDS = 25.0  # the most that one well-placed point can speak for an isotope
INDEPENDENT_SCANS = 6.0  # a chance neighbour is a trace too, so many scans say little more than this number
LEEWAY = 1.08  # an isotope may stand this many times as high as fitted
SURPLUS_SIGMAS = 2.5  # and beyond that by this many standard deviations, before a second ion is assumed
FOUND = 1.0  # the log odds from which an isotope counts as seen


class Seed(NamedTuple):
    """An elution peak, whose shape is in a Profile."""

    mz: float
    variance: float  # of mz
    wander: float  # the variance of its points' m/z beyond the run's scatter
    base: float  # the background under it
    start: int  # the scans that are its own
    stop: int
    core_start: int  # those near the apex, on which it is judged
    core_stop: int


class Envelope(NamedTuple):
    """Each isotope's m/z and its height relative to the seed."""

    mz: np.ndarray
    ratio: np.ndarray


def make_envelope() -> Envelope:
    return Envelope(np.zeros(MAX_ISOTOPES), np.zeros(MAX_ISOTOPES))


@kernel
def averagine(mass: float, pattern: np.ndarray) -> None:
    """Isotope heights relative to the first: a compound Poisson distribution, by Panjer's recursion."""
    pattern[0], pattern[1] = 1.0, ONE_HEAVIER * mass
    for k in range(2, len(pattern)):
        pattern[k] = mass * (ONE_HEAVIER * pattern[k - 1] + 2 * TWO_HEAVIER * pattern[k - 2]) / k


@kernel
def expect_envelope(seed: Seed, charge: int, place: int, envelope: Envelope) -> None:
    """Averagine's envelope at this charge, with the seed as isotope `place` (0 is the first)."""
    averagine(seed.mz * charge - place * STEP, envelope.ratio)
    scale = 1 / envelope.ratio[place]
    for k in range(MAX_ISOTOPES):
        envelope.ratio[k] *= scale
        envelope.mz[k] = seed.mz + (k - place) * STEP / charge


@kernel
def weigh_envelope(
    signal: Signal, profile: Profile, seed: Seed, charge: int, place: int, envelope: Envelope
) -> tuple[float, int]:
    """The log odds of the expected envelope, which is fitted on the way, and how many isotopes are seen."""
    total, seen = 0.0, 1
    for k in range(place + 1, MAX_ISOTOPES):
        log_odds, mz, ratio, hidden = weigh_isotope(
            signal, profile, seed, charge, k - place, envelope.mz[k], envelope.ratio[k]
        )
        if log_odds >= FOUND:
            total, seen = total + log_odds, seen + 1
            shift, scale = mz - envelope.mz[k], ratio / envelope.ratio[k]
            for later in range(k, MAX_ISOTOPES):
                envelope.mz[later] += shift
                envelope.ratio[later] *= scale
        elif hidden > 0.6 and k < place + 4:
            total += max(min(log_odds, 0.0), -0.5) if k == place + 1 else 0.0
        else:
            return total + (max(log_odds, -1.5) if seen > 1 or k > place + 1 else log_odds), seen
    return total, seen


@kernel
def weigh_isotope(
    signal: Signal, profile: Profile, seed: Seed, charge: int, steps: int, target: float, expected: float
) -> tuple[float, float, float, float]:
    """The log odds of an isotope near `target` and about `expected` times as high as the seed; the m/z and the ratio
    that fit; and the share of it that lies hidden under other ions.

    Each scan votes. A point of the right m/z and height is for, an absence is against as far as the isotope should
    have been seen, and a stronger ion in its place abstains.
    """
    step_spread = (FIRST_STEP_SPREAD if steps < 2 else STEP_SPREAD) / charge
    doubt = seed.variance + step_spread**2 + (0.4e-6 * target) ** 2
    target, ratio, misfit = _fit_isotope(
        signal, profile, seed, target, doubt, expected, RATIO_SPREAD * (1 + abs(steps)) / 2
    )
    mz, offsets = signal.mz, signal.offsets
    odds, log_odds, votes, hidden, whole = 1.0, 0.0, 0.0, 0.0, 1e-30
    for scan in range(seed.core_start, seed.core_stop):
        level, floor, point = max(profile.level[scan] - seed.base, 1e-30), signal.floor[scan], profile.partner[scan]
        height = ratio * level
        visible = 0.9 / (1 + (1.35 * floor / height) ** 4)
        vote, weight = 1 - visible, visible
        whole += level
        if point >= 0:
            found, left = signal.intensity[point], signal.left[point]
            variance = seed.wander + mz_variance(signal.scatter, target, found)
            reach = SIGMAS * np.sqrt(variance) + signal.scatter.blur * target * max(1 - height / found, 0.0)
            if abs(mz[point] - target) < reach:
                if found > (1.3 if left == found else 0.8) * height:
                    vote = max(vote, 0.9)
                    hidden += level
                if left > 0:
                    height = max(height + ratio * seed.base, 1.2 * floor if left == found else 0.0)
                    mixed = (found / left) ** 2
                    noise = relative_variance(signal.noise, max(found, height)) * mixed
                    noise += relative_variance(signal.noise, level) + 0.01
                    error = (mz[point] + signal.shift[point] - target) ** 2 / (variance * mixed)
                    error += (2 * (left - height) / (left + height)) ** 2 / noise
                    gap = (mz[min(point + 3, offsets[scan + 1] - 1)] - mz[max(point - 3, offsets[scan])]) / 6
                    best = min(MATCH_ODDS, 0.4 * gap / np.sqrt(variance) + 2) if gap > 0 else MATCH_ODDS
                    vote += best / mixed * min(6 * visible + 0.1, 1.0) / (1 + error / 10) ** 6
                    weight = 1.0
        odds *= vote
        votes += weight
        if not 1e-100 < odds < 1e100:
            odds, log_odds = 1.0, log_odds + np.log(odds)
    return (log_odds + np.log(odds)) / (1 + votes / INDEPENDENT_SCANS) - misfit, target, ratio, hidden / whole


@kernel
def _fit_isotope(
    signal: Signal, profile: Profile, seed: Seed, target: float, doubt: float, expected: float, spread: float
) -> tuple[float, float, float]:
    """The m/z and relative height of what lies at `target`, from the scans in which both are near the expected ones,
    and the log odds against a compound that strays so far from averagine. Notes each scan's partner."""
    mz = signal.mz
    weights, moment, mz_weights, mz_moment = 0.0, 0.0, 1 / doubt, 0.0
    farthest = (
        SIGMAS * np.sqrt(doubt + seed.wander + mz_variance(signal.scatter, target, 0.0)) + signal.scatter.blur * target
    )
    for scan in range(seed.core_start, seed.core_stop):
        point = nearest_point(signal.offsets, mz, signal.cursor, scan, target)
        profile.partner[scan] = point = point if point >= 0 and abs(mz[point] - target) < farthest else -1
        if point < 0 or signal.left[point] <= 0:
            continue
        left, level = signal.left[point], max(profile.level[scan], 1e-30)
        variance = seed.wander + mz_variance(signal.scatter, target, left)
        error = mz[point] + signal.shift[point] - target
        height = max(expected * level, 1.2 * signal.floor[scan])
        excess = 2 * (left - height) / (left + height)
        noise = relative_variance(signal.noise, height) + relative_variance(signal.noise, level)
        distance = excess**2 / (spread**2 * (1 if excess > 0 else SHORTFALL**2) + noise) + error**2 / (doubt + variance)
        if distance < 12:
            trust = (left / signal.intensity[point] / (1 + distance / 2)) ** 2
            weight = trust * min(expected * level / height, 1.0) ** 2 / noise
            weights, moment = weights + weight, moment + weight * excess
            mz_weights, mz_moment = mz_weights + trust / variance, mz_moment + trust * error / variance
    spread *= 1 if moment > 0 else SHORTFALL
    excess, error = min(max(moment / (weights + 1 / spread**2), -1.2), 1.2), mz_moment / mz_weights
    return target + error, expected * (2 + excess) / (2 - excess), 0.5 * ((excess / spread) ** 2 + error**2 / doubt)


@kernel
def take_isotope(
    signal: Signal, profile: Profile, seed: Seed, target: float, ratio: float, start: int, stop: int
) -> float:
    """Take an isotope out of the run over all the seed's scans. Returns its area in `start:stop`.

    Points go whole, lest their noise be left to look like an ion. But where several in a row stand too high, only
    the expected part goes, and the rest moves to the m/z that it must have had.
    """
    mz, surplus, lasting = signal.mz, profile.spare, profile.blend
    doubt = seed.variance + seed.wander + (0.7e-6 * target) ** 2
    for scan in range(seed.start, seed.stop):
        profile.partner[scan], surplus[scan] = -1, 0.0
        point = nearest_point(signal.offsets, mz, signal.cursor, scan, target)
        if point < 0 or signal.left[point] <= 0:
            continue
        left, level = signal.left[point], max(profile.level[scan], 1e-30)
        height, error = ratio * level, abs(mz[point] + signal.shift[point] - target)
        reach = SIGMAS * np.sqrt(doubt + mz_variance(signal.scatter, target, left))
        if error < reach + signal.scatter.blur * target * max(1 - height / left, 0.0):
            likely = max(height, signal.floor[scan])
            variance = likely**2 * relative_variance(signal.noise, likely)
            variance += height**2 * relative_variance(signal.noise, level)
            profile.partner[scan] = point
            surplus[scan] = min(max((left - LEEWAY * height) / np.sqrt(variance), -2.0), 5.0) + 2 * (error > reach)
    smooth_into(surplus, profile.weights, seed.start, seed.stop, lasting)
    area, threshold = 0.0, SURPLUS_SIGMAS * np.sqrt(profile.averaging)
    for scan in range(seed.start, seed.stop):
        point = profile.partner[scan]
        if point < 0:
            continue
        left, height = signal.left[point], ratio * profile.level[scan]
        if lasting[scan] > threshold and left > 1.1 * height:
            signal.shift[point] += (mz[point] + signal.shift[point] - target) * height / (left - height)
        else:
            height = left
        signal.left[point] = left - height
        if start <= scan < stop:
            height = max(height - ratio * seed.base, 0.0)
            profile.total[scan] += height
            area += height * signal.duration[scan]
    return area
