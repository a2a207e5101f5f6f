"""One ion's intensity over time: gaps bridged, smoothed, split at real valleys, and measured."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mslib._jit import kernel
from mslib.chromatogram.run_model import Signal, relative_variance
from mslib.chromatogram.scatter import mz_variance

SMOOTHING = 0.17  # the smoother's standard deviation, in peak widths
VALLEY_SIGMAS = 2.5  # a valley is deeper than this many standard deviations of the smoothed noise
NEAR_VALLEY, FAR_VALLEY = 1.08, 1.9  # and a peak this many times its valley, close to a higher one and far from it
BACKGROUND_REACH = 8.0  # peak widths on either side within which a peak has to come down to its background


class Profile(NamedTuple):
    """Working arrays with an entry for each scan of the run, of which one trace at a time uses a stretch."""

    point: np.ndarray  # the trace's point, or -1
    level: np.ndarray  # its intensity, or a guess where there is none
    smooth: np.ndarray
    partner: np.ndarray  # the point of the isotope at hand, or -1
    total: np.ndarray  # what a feature has taken, over all its isotopes
    spare: np.ndarray
    blend: np.ndarray  # `total` or `spare`, smoothed
    cuts: np.ndarray
    apexes: np.ndarray
    weights: np.ndarray  # one side of the smoother, from its centre
    averaging: float  # the share of the noise's variance that the smoother leaves


def make_profile(signal: Signal) -> Profile:
    scans, sigma = len(signal.rt), max(SMOOTHING * signal.width, 0.4)
    weights = np.exp(-0.5 * (np.arange(int(2.5 * sigma) + 1) / sigma) ** 2)
    weights /= 2 * weights.sum() - 1
    point, partner, cuts, apexes = np.zeros((4, scans + 2), np.int64)
    level, smooth, total, spare, blend = np.zeros((5, scans))
    averaging = float(2 * weights @ weights - weights[0] ** 2)
    return Profile(point, level, smooth, partner, total, spare, blend, cuts, apexes, weights, averaging)


@kernel
def bridge_gaps(signal: Signal, profile: Profile, start: int, stop: int) -> None:
    """Guess the level where the trace has no point (level holds the most that could hide there), and blunt spikes.

    A short gap is a dropout and is interpolated. In a longer one the ion was below the limit.
    """
    point, level = profile.point, profile.level
    fading = 0.5 ** (4 / max(signal.width, 2.0))
    before = start - 1
    for after in range(start, stop + 1):
        if after < stop and point[after] < 0:
            continue
        for scan in range(before + 1, after):
            limit = 0.6 * level[scan]
            if before < start:
                level[scan] = min(limit, level[after] if after < stop else 0.0) * fading ** (after - scan - 1)
            elif after == stop:
                level[scan] = min(limit, level[before]) * fading ** (scan - before - 1)
            else:
                line = level[before] + (level[after] - level[before]) * (scan - before) / (after - before)
                dropout = after - before == 2 or (after - before <= 1 + signal.width / 3 and line > 8 * limit)
                level[scan] = line if dropout else min(line, limit)
        before = after
    if signal.width >= 3:
        for scan in range(start + 1, stop - 1):
            beside = max(level[scan - 1], level[scan + 1])
            if level[scan] > 5 * beside + 3 * signal.floor[scan]:
                level[scan] = beside


@kernel
def smooth_into(values: np.ndarray, weights: np.ndarray, start: int, stop: int, smooth: np.ndarray) -> None:
    for scan in range(start, stop):
        total = weights[0] * values[scan]
        for step in range(1, len(weights)):
            total += weights[step] * (values[max(scan - step, start)] + values[min(scan + step, stop - 1)])
        smooth[scan] = total


@kernel
def split_at_valleys(signal: Signal, profile: Profile, start: int, stop: int) -> int:
    """Peak `i` gets the scans `cuts[i]:cuts[i + 1]` and the apex `apexes[i]`. Returns the number of peaks.

    Every maximum begins as a peak. One that does not stand clear of the valley towards a higher one joins it.
    """
    smooth, cuts, apexes = profile.smooth, profile.cuts, profile.apexes
    count, valley = 0, start
    for scan in range(start, stop):
        if smooth[scan] < smooth[valley]:
            valley = scan
        if (scan > start and smooth[scan] <= smooth[scan - 1]) or (scan + 1 < stop and smooth[scan] < smooth[scan + 1]):
            continue
        cuts[count], apexes[count] = valley if count else start, scan
        count, valley = count + 1, scan
        while count > 1:
            earlier, later, cut = apexes[count - 2], apexes[count - 1], cuts[count - 1]
            if _stands_clear(signal, smooth, earlier, cut, later, profile.averaging):
                break
            count -= 1
            if smooth[later] <= smooth[earlier]:
                valley = cut if smooth[cut] < smooth[valley] else valley
                break
            apexes[count - 1] = later
            if count > 1 and smooth[cut] < smooth[cuts[count - 1]]:
                cuts[count - 1] = cut
    cuts[count] = stop
    return count


@kernel
def _stands_clear(signal: Signal, smooth: np.ndarray, earlier: int, cut: int, later: int, averaging: float) -> bool:
    lower, valley = min(smooth[earlier], smooth[later]), max(smooth[cut], 1e-30)
    variance = relative_variance(signal.noise, lower) + relative_variance(signal.noise, valley)
    # Spray and suppression make a long tail undulate by more than the noise from scan to scan would.
    remoteness = min(max((later - earlier) / signal.width - 2.5, 0.0) / 2.5, 1.0)
    needed = NEAR_VALLEY + (FAR_VALLEY - NEAR_VALLEY) * remoteness
    return lower > valley * (needed + VALLEY_SIGMAS * np.sqrt(variance * averaging))


@kernel
def crossings(values: np.ndarray, start: int, apex: int, stop: int, height: float) -> tuple[int, int]:
    """The stretch around `apex`, within `start:stop`, that stays above `height`."""
    low, high = apex, apex + 1
    while low > start and values[low - 1] > height:
        low -= 1
    while high < stop and values[high] > height:
        high += 1
    return low, high


@kernel
def background(signal: Signal, smooth: np.ndarray, start: int, apex: int, stop: int) -> float:
    """The level on which a peak stands: about the lower quartile of its wide surroundings, if its trace `start:stop`
    fills them."""
    low, high = crossings(smooth, start, apex, stop, 0.5 * smooth[apex])
    reach = int(max(BACKGROUND_REACH * signal.width, 2.0 * (high - low))) + 1
    low, high = max(apex - reach, 0), min(apex + reach + 1, len(signal.rt))
    outside = max(start - low, 0) + max(high - stop, 0)
    if outside > 0.3 * (high - low):
        return 0.0
    level = smooth[apex]
    for _ in range(3):
        total, count = 0.0, outside
        for scan in range(max(low, start), min(high, stop)):
            if smooth[scan] <= 1.15 * level:
                total, count = total + smooth[scan], count + 1
        level = total / count
    # Beside a peak that is clear of it, a level below the detection limit is only what was guessed for the gaps.
    return level if level > signal.floor[apex] or smooth[apex] < 4 * level else 0.0


@kernel
def seen_stretch(signal: Signal, profile: Profile, start: int, apex: int, stop: int) -> tuple[int, int, int]:
    """From the first to the last point around `apex` that no long silence cuts off, and how many points that is."""
    low, high, seen = apex, apex, 0
    patience = max(2.0, 0.7 * signal.width)
    for step in (-1, 1):
        scan, silent = apex if step < 0 else apex + 1, 0
        while start <= scan < stop and silent <= patience:
            if profile.point[scan] >= 0:
                low, high, seen, silent = min(low, scan), max(high, scan), seen + 1, 0
            elif profile.level[scan] > 0.59 * signal.floor[scan]:
                silent += 1
            scan += step
    return low, high + 1, seen


@kernel
def mean_mz(signal: Signal, profile: Profile, start: int, stop: int) -> tuple[float, float]:
    """The precision-weighted m/z of the points in `start:stop`, and its variance."""
    weights = moment = squares = origin = 0.0
    count = 0
    for scan in range(start, stop):
        point = profile.point[scan]
        if point >= 0:
            mz = signal.mz[point] + signal.shift[point]
            origin = mz if count == 0 else origin
            purity = signal.left[point] / signal.intensity[point]
            weight = purity**2 / mz_variance(signal.scatter, mz, profile.level[scan])
            weights += weight
            moment += weight * (mz - origin)
            squares += weight * (mz - origin) ** 2
            count += 1
    if count == 0:
        return np.nan, np.nan
    excess = (squares - moment**2 / weights + 2) / (count + 1)
    return origin + moment / weights, max(excess, 0.5) / weights


@kernel
def mz_wander(signal: Signal, profile: Profile, start: int, stop: int, mz: float) -> float:
    """The variance of the points about `mz` beyond the run's scatter, as from space charge or an unresolved ion."""
    excess, count = 0.0, 0
    for scan in range(start, stop):
        point = profile.point[scan]
        if point >= 0:
            purity = signal.left[point] / signal.intensity[point]
            excess += ((signal.mz[point] + signal.shift[point] - mz) * purity) ** 2
            excess -= 1.3 * mz_variance(signal.scatter, mz, signal.intensity[point])
            count += 1
    return max(excess / max(count, 1), 0.0) + (0.7e-6 * mz) ** 2


@kernel
def apex_and_width(signal: Signal, values: np.ndarray, start: int, stop: int) -> tuple[float, float]:
    """The centre of mass of a peak's top third, steadier than its highest scan, and its width at half height."""
    rt, apex = signal.rt, start
    for scan in range(start, stop):
        if values[scan] > values[apex]:
            apex = scan
    top = values[apex]
    foot = (0.65 if signal.width > 4 else 0.25) * top
    low, high = crossings(values, start, apex, stop, foot)
    weights = moment = 0.0
    for scan in range(low, high):
        weights += (values[scan] - foot) * signal.duration[scan]
        moment += (values[scan] - foot) * signal.duration[scan] * rt[scan]
    low, high = crossings(values, start, apex, stop, top / 2)
    rise, fall = rt[low] - signal.duration[low] / 2, rt[high - 1] + signal.duration[high - 1] / 2
    if low > start:
        rise = rt[low] - (rt[low] - rt[low - 1]) * (values[low] - top / 2) / (values[low] - values[low - 1])
    if high < stop:
        fall = rt[high] - (rt[high] - rt[high - 1]) * (top / 2 - values[high]) / (values[high - 1] - values[high])
    return moment / weights if weights > 0 else rt[apex], fall - rise
