"""Chromatographic peak picking on one ion's XIC: imputing gaps, smoothing, splitting at valleys and measuring.

`mslib.align.pda.elution` does the same for PDA, whose traces lack the scans below its intensity threshold and have no
noise model. This module needs a value in every scan, and its valley test made PDA match fewer peaks across runs (see
there). The two share `crossing_time`.
"""

from __future__ import annotations

import numpy as np

from mslib._jit import bare_kernel, fused_kernel
from mslib.chromatogram.detect.workspace import U1, U2, U3, Workspace, nearest_point
from mslib.chromatogram.instrument.mz_error import (
    MATCH_CHI_SQUARE,
    MZ_FLOOR_LOOKUP,
    MZ_FLOOR_PEAK,
    grid_variance,
    mz_variance,
)
from mslib.chromatogram.peak_width_and_noise import crossing_time, relative_variance

# All of these values are empirical.
# Imputing missing scans. Higher values keep a flickering peak whole, and can join separate peaks.
MAX_LOOKUP_ERROR_SQUARED = 0.1  # Da²; 0.32 Da keeps the search within one nominal mass
MASKED_FRACTION = 0.25  # an ion can hide under an unresolved centroid with up to this fraction of its intensity
BELOW_LOD = 0.6  # an ion without a centroid is imputed at this fraction of the most that could have gone unseen
HALVINGS_PER_WIDTH, MIN_DECAY_WIDTH = 4, 2.0  # the decay beyond the ends of a trace; the width is in scans
# A gap is a dropout if it is under a third of a peak width and the ion would have stood this far above BELOW_LOD.
DROPOUTS_PER_WIDTH, DROPOUT_HEIGHT = 3, 8

# Splitting. Higher values split fewer noisy peaks in two, and resolve fewer isomers.
VALLEY_SIGMAS = 2.5  # the depth that a valley needs, in standard deviations of the smoothed noise
NEAR_VALLEY, FAR_VALLEY = 1.08, 1.9  # the peak-to-valley ratio needed besides, near a higher peak and far from it
NEAR_WIDTHS, NEAR_TO_FAR_WIDTHS = 2.5, 2.5  # "near" ends at this many peak widths, and "far" begins this many later

# The baseline. A wider window sees past broad peaks, and follows a changing background less well.
BASELINE_WIDTHS, BASELINE_OWN_WIDTHS = 8.0, 2.0  # on either side, in typical widths or in the peak's own if more
MAX_UNCOVERED = 0.35  # a trace that leaves more of either side empty has no baseline
CLIP_ROUNDS, CLIP_FACTOR = 3, 1.15  # each round averages the scans below this multiple of the last mean
CLEAR_OF_IMPUTED = 4  # a peak this many times as high ignores a baseline that lies below the detection limit

# A peak ends at a gap of this many scans, or peak widths if more. Longer gaps keep more tail and more noise.
MAX_GAP_SCANS, MAX_GAP_WIDTHS = 2.0, 0.7

# The mean m/z.
FLANK_WEIGHT = 0.01  # the flanks are more often contaminated, so they count only if the top has no centroid
SCATTER_ALLOWANCE = 1.3  # only variance beyond this multiple of the run's is an excess, as some arises by chance
SHARED_ROUNDING = 0.5  # this fraction of a grid's variance does not average out, as an ion keeps to one or two samples

# The apex is the centre of mass above this fraction of the height. A lower cut is steadier, and biased by tailing.
APEX_CUT, NARROW_APEX_CUT = 0.65, 0.25
NARROW_PEAK = 4  # scans at half height; up to this width, the top alone holds too few scans


@fused_kernel
def assign_point(run: Workspace, index: int, mz: float) -> bool:
    """Assign the residual centroid at `mz` in one scan to the current ion, and return whether there is one.

    If there is none, the XIC gets the highest intensity that could have gone unseen.
    """
    scan = run.scans[index]
    scan.point, scan.xic = -1, scan.detection_limit
    point = nearest_point(run, scan, mz) if mz else -1
    if point < 0:
        return False
    observed, residual = run.points[point].intensity, run.points[point].residual
    variance = mz_variance(run.scatter, mz, observed) + (MZ_FLOOR_LOOKUP * mz) ** 2
    if residual > 0 and ((run.points[point].mz + run.points[point].mz_shift - mz) * residual / observed) ** 2 < min(
        MATCH_CHI_SQUARE * variance, MAX_LOOKUP_ERROR_SQUARED
    ):
        scan.point, scan.xic = point, residual
        return True
    if abs(run.points[point].mz - mz) < run.scatter.inverse_resolving_power * mz:
        scan.xic = max(scan.detection_limit, MASKED_FRACTION * observed)
    return False


@bare_kernel
def impute_gaps(scans: np.ndarray, width: float, start: int, stop: int) -> None:
    """Impute the XIC in the scans in which the ion has no centroid.

    A short gap is a dropout and is interpolated linearly. In a longer one the ion is taken to be below the detection
    limit.
    """
    decay = 0.5 ** (HALVINGS_PER_WIDTH / max(width, MIN_DECAY_WIDTH))
    before = start - 1
    for after in range(start, stop + 1):
        if after < stop and scans[after].point < 0:
            continue
        earlier = scans[before].xic if before >= start else 0.0
        later = scans[after].xic if after < stop else 0.0
        share = 1.0
        for step in range(1, after - before):
            scan = scans[before + step if before >= start else after - step]
            limit = BELOW_LOD * scan.xic
            if before < start or after == stop:
                scan.xic, share = min(limit, earlier + later) * share, share * decay
            else:
                line = earlier + (later - earlier) * step / (after - before)
                dropout = after - before == 2 or (
                    after - before <= 1 + width / DROPOUTS_PER_WIDTH and line > DROPOUT_HEIGHT * limit
                )
                scan.xic = line if dropout else min(line, limit)
        before = after


@fused_kernel
def smoothed(values: np.ndarray, weights: np.ndarray, start: int, index: int, stop: int) -> float:
    """The filtered value at `index`. The first and last values of `start:stop` are repeated beyond its ends."""
    total = weights[0] * values[index]
    if start + len(weights) <= index + 1 and index + len(weights) <= stop:
        for step in range(1, len(weights)):
            total += weights[step] * (values[np.uint64(index - step)] + values[np.uint64(index + step)])
        return total
    for step in range(1, len(weights)):
        total += weights[step] * (values[max(index - step, start)] + values[min(index + step, stop - 1)])
    return total


@bare_kernel
def smooth_into(run: Workspace, values: np.ndarray, start: int, stop: int, smooth: np.ndarray) -> None:
    """`smoothed` at each of `start:stop`. Four sums are taken side by side, as each addition waits for the last."""
    weights, padded, reach = run.weights, run.padded, len(run.weights) - 1
    for place in range(stop - start + 2 * reach + 3):
        padded[place] = values[np.uint64(min(max(start + place - reach, start), stop - 1))]
    for index in range(start, stop, 4):
        at, weight = np.uint64(index - start + reach), weights[0]
        a, b, c, d = weight * padded[at], weight * padded[at + U1], weight * padded[at + U2], weight * padded[at + U3]
        for step in range(U1, np.uint64(len(weights))):
            low, high, weight = at - step, at + step, weights[step]
            a, b = a + weight * (padded[low] + padded[high]), b + weight * (padded[low + U1] + padded[high + U1])
            c, d = (
                c + weight * (padded[low + U2] + padded[high + U2]),
                d + weight * (padded[low + U3] + padded[high + U3]),
            )
        padded[at - np.uint64(reach)], padded[at - np.uint64(reach) + U1] = a, b
        padded[at - np.uint64(reach) + U2], padded[at - np.uint64(reach) + U3] = c, d
    for index in range(start, stop):
        smooth[np.uint64(index)] = padded[np.uint64(index - start)]


@bare_kernel
def split_at_valleys(run: Workspace, start: int, stop: int, cuts: np.ndarray, apexes: np.ndarray) -> int:
    """Split the smoothed XIC into peaks and return their number.

    Peak `i` gets the scans `cuts[i]:cuts[i + 1]` and the apex `apexes[i]`. Every local maximum begins as a peak, and is
    merged into a higher neighbour unless the valley between them is significant.
    """
    smooth = run.scans["smooth"]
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
            lower, bottom = min(smooth[earlier], smooth[later]), max(smooth[cut], 1e-30)
            variance = relative_variance(run.noise, lower) + relative_variance(run.noise, bottom)
            # Unsteady spray and ion suppression make a long tail undulate by more than the scan-to-scan noise.
            remoteness = min(max((later - earlier) / run.width - NEAR_WIDTHS, 0.0) / NEAR_TO_FAR_WIDTHS, 1.0)
            needed = NEAR_VALLEY + (FAR_VALLEY - NEAR_VALLEY) * remoteness
            if lower > bottom * (needed + VALLEY_SIGMAS * np.sqrt(variance * run.smoothed_variance)):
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


@bare_kernel
def range_above(values: np.ndarray, start: int, apex: int, stop: int, height: float) -> tuple[int, int]:
    """The range around `apex`, within `start:stop`, in which the values stay above `height`."""
    low, high = apex, apex + 1
    while low > start and values[low - 1] > height:
        low -= 1
    while high < stop and values[high] > height:
        high += 1
    return low, high


@bare_kernel
def estimate_baseline(scans: np.ndarray, width: float, start: int, apex: int, stop: int) -> float:
    """The baseline under a peak: a clipped mean of its wide surroundings, which comes near their lower quartile.

    It is 0 unless the trace `start:stop` covers those surroundings on both sides.
    """
    smooth = scans["smooth"]
    low, high = range_above(smooth, start, apex, stop, 0.5 * smooth[apex])
    reach = int(max(BASELINE_WIDTHS * width, BASELINE_OWN_WIDTHS * (high - low))) + 1
    low, high = max(apex - reach, 0), min(apex + reach + 1, len(scans))
    if start - low > MAX_UNCOVERED * (apex - low) or high - stop > MAX_UNCOVERED * (high - apex):
        return 0.0
    level, outside = smooth[apex], max(start - low, 0) + max(high - stop, 0)
    for _ in range(CLIP_ROUNDS):
        total, count = 0.0, outside
        for index in range(max(low, start), min(high, stop)):
            if smooth[index] <= CLIP_FACTOR * level:
                total, count = total + smooth[index], count + 1
        level = total / count
    # Beside a much higher peak, a baseline below the detection limit consists only of imputed values.
    return level if level > scans[apex].detection_limit or smooth[apex] < CLEAR_OF_IMPUTED * level else 0.0


@bare_kernel
def observed_range(scans: np.ndarray, width: float, start: int, apex: int, stop: int) -> tuple[int, int, int]:
    """The range of scans around `apex` up to the first long gap on either side, and the number of centroids in it."""
    low, high, seen = apex, apex, 0
    max_gap = max(MAX_GAP_SCANS, MAX_GAP_WIDTHS * width)
    for step in range(-1, 2, 2):
        index, gap = apex if step < 0 else apex + 1, 0
        while start <= index < stop and gap <= max_gap:
            if scans[index].point >= 0:
                low, high, seen, gap = min(low, index), max(high, index), seen + 1, 0
            elif (
                scans[index].xic >= BELOW_LOD * scans[index].detection_limit
            ):  # Otherwise a raised limit explains the gap.
                gap += 1
            index += step
    return low, high + 1, seen


@bare_kernel
def mean_mz(run: Workspace, start: int, stop: int, min_intensity: float) -> tuple[float, float, float]:
    """The precision-weighted mean m/z of a peak, the variance of that mean, and the excess variance of its centroids.

    Scans below `min_intensity` hardly count. The excess is what the run's scatter does not explain, as from space
    charge or an unresolved ion.
    """
    weights = moment = origin = 0.0
    for index in range(start, stop):
        scan = run.scans[index]
        if scan.point >= 0:
            mz = run.points[scan.point].mz + run.points[scan.point].mz_shift
            origin = origin or mz
            purity = run.points[scan.point].residual / run.points[scan.point].intensity
            weight = (
                (1 if scan.smooth > min_intensity else FLANK_WEIGHT)
                * purity**2
                / mz_variance(run.scatter, mz, scan.xic)
            )
            weights, moment = weights + weight, moment + weight * (mz - origin)
    mean, excess, count = origin + moment / weights, 0.0, 0
    for index in range(start, stop):
        point = run.scans[index].point
        if point >= 0:
            observed = run.points[point].intensity
            excess += (
                (run.points[point].mz + run.points[point].mz_shift - mean) * run.points[point].residual / observed
            ) ** 2
            excess -= SCATTER_ALLOWANCE * mz_variance(run.scatter, mean, observed)
            count += 1
    excess_mz_variance = max(excess / count, 0.0)
    rounding = SHARED_ROUNDING * grid_variance(run.scatter, mean)
    return mean, 1 / weights + excess_mz_variance / count + rounding, excess_mz_variance + (MZ_FLOOR_PEAK * mean) ** 2


@bare_kernel
def apex_and_width(scans: np.ndarray, width: float, start: int, stop: int) -> tuple[float, float]:
    """The retention time and FWHM of the summed isotopes.

    The time is the centre of mass of the peak's top, which is steadier than its highest scan.
    """
    rt, values, apex = scans["rt"], scans["envelope_smooth"], start
    for index in range(start, stop):
        if values[index] > values[apex]:
            apex = index
    top = values[apex]
    cut = (APEX_CUT if width > NARROW_PEAK else NARROW_APEX_CUT) * top
    low, high = range_above(values, start, apex, stop, cut)
    weights = moment = 0.0
    for index in range(low, high):
        weight = (values[index] - cut) * scans[index].duration
        weights, moment = weights + weight, moment + weight * rt[index]
    low, high = range_above(values, start, apex, stop, top / 2)
    rise, fall = rt[low] - scans[low].duration / 2, rt[high - 1] + scans[high - 1].duration / 2
    if low > start:
        rise = crossing_time(rt[low], values[low], rt[low - 1], values[low - 1], top / 2)
    if high < stop:
        fall = crossing_time(rt[high], values[high], rt[high - 1], values[high - 1], top / 2)
    return moment / weights if weights > 0 else rt[apex], fall - rise
