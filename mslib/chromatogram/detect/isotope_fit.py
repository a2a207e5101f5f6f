"""Scores an averagine isotope envelope against a chromatographic peak, and subtracts it from the run.

As in SuperHirn (Mueller et al., Proteomics 7:3470, 2007, section 2.5), subtracting a fitted pattern uncovers the
envelopes that overlap it. Here the fit spans the whole elution instead of one scan.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from mslib._jit import bare_kernel, fused_kernel
from mslib.chromatogram.detect.peak_picking import smoothed
from mslib.chromatogram.detect.workspace import MOST_SAMPLES, U1, Workspace, nearest_point
from mslib.chromatogram.instrument.mz_error import (
    MATCH_CHI_SQUARE,
    MZ_FLOOR_ISOTOPE,
    MZ_FLOOR_PEAK,
    TOLERANCE_SIGMAS,
    MassPrecision,
    grid_variance,
    mz_variance,
    mz_variance_terms,
)
from mslib.chromatogram.peak_width_and_noise import IntensityNoise, relative_variance

# The empirical values below say how far real envelopes depart from the model. Unless a comment says otherwise, a more
# tolerant value finds more weak or distorted envelopes and accepts more chance ones.

# The envelope.
ISOTOPE_STEP = 1.0029  # Da between isotope peaks: 13C adds 1.00335, and 15N, 18O and 34S less
# Expected atoms per Da that are one and two Da heavier, in averagine (Senko et al., JASMS 6:229, 1995).
ONE_HEAVIER, TWO_HEAVIER = 5.41e-4, 4.4e-5
MAX_ISOTOPES = 16  # by those rates, 99% of the envelope at 12 kDa
FIRST_STEP_SPREAD, STEP_SPREAD = 0.0005, 0.0015  # empirical: the standard deviations of the first and later steps, Da
RATIO_SPREAD = 0.22  # empirical: that of the log ratio of the second isotope about averagine's; later ones get more
LOW_SIDE_SPREAD = 1.7  # empirical: times as much downwards, as Fourier-transform instruments understate weak peaks
MAX_RATIO_EXCESS = 1.2  # bounds the symmetric relative difference, which keeps a ratio within 4 times averagine's

# Detection near the limit (empirical; intensities are in detection limits).
HALF_DETECTED, DETECTION_STEEPNESS = 1.35, 4  # the midpoint and exponent of the probability of detection
MAX_DETECTION = 0.9  # even an intense isotope is sometimes missing, so one absence cannot veto it
MIN_RECORDED = 1.2  # a centroid that was recorded at all is expected to be at least this high
IMPUTE_FROM = 1.5  # unseen isotopes count towards the area from this height on, and fully from one limit higher
MIN_SCORED, MIN_SUBTRACTED = 0.6, 0.4  # later isotopes with a lower expected apex are skipped, which saves time
MIN_SUBTRACTED_IN_SCAN = 0.25  # where an isotope is expected to be lower, a centroid at its m/z is another ion

# Spikes (empirical). Lower values remove more spikes and flatten more narrow peaks.
SPIKE_RATIO, SPIKE_MARGIN = 5.0, 3  # a spike exceeds this multiple of both neighbours by this many detection limits
MIN_WIDTH_FOR_SPIKES = 3  # scans; narrower peaks look like spikes themselves
USUAL_CHARGES, SPIKE_ISOTOPE_FACTOR = 6, 2  # an isotope up to this charge, and this near in height, clears a spike

# The likelihood ratio of one scan (empirical).
MAX_MATCH_RATIO, MIN_MATCH_RATIO = 25.0, 2  # of a perfect match, in an empty and in a crowded spectrum
CROWDING_NEIGHBOURS, CROWDING_SIGMAS = 3, 15  # six gaps of mean g give g / (sigma sqrt(2 pi)), and 6 sqrt(2 pi) is 15
ERROR_DEGREES = 10  # the degrees of freedom of Student's t for the errors; fewer forgive outliers more
_ERROR_EXPONENT = (ERROR_DEGREES + 2) // 2  # of its density in two dimensions
MATCH_GAIN, MIN_MATCH_WEIGHT = 6, 0.1  # a match counts less where the isotope should have been too weak to be seen
RATIO_VARIANCE = 0.01  # an isotope ratio varies by 10% between scans, beyond the noise of the intensities
MASKING_WHOLE, MASKING_SHARED = 1.3, 0.8  # an untouched or partly subtracted centroid masks from this relative height
MASKED_RATIO = 0.9  # a masked scan is almost neutral
INDEPENDENT_SCANS = 6.0  # scans are correlated, as an interfering ion lasts too; all count as at most this many
SAMPLED_SCANS, SAMPLE_ABOVE = 7, 4  # to save time, about this many scans score an isotope of this many detection limits

# Combining the isotopes (empirical; all but the fractions and the count are log odds).
ISOTOPE_FOUND = 1.0  # an isotope counts as observed from here on
FIRST_MASKED_FRACTION, FIRST_FOUND = 0.7, 0.7  # a monoisotopic peak below the candidate must be masked or observed
MAX_FIRST_SUPPORT = 2.0  # and adds at most this, since another ion has already explained it
LATER_MASKED_FRACTION, MASKED_ISOTOPES = 0.6, 4  # the envelope continues past a masked isotope among its first four
MAX_MASKED_PENALTY, MAX_MISSING_PENALTY = 0.5, 1.5  # for a masked second isotope, and for a missing later one

# Subtraction (empirical). Lower values uncover more overlapping ions, and leave more residue that looks like one.
HEIGHT_ALLOWANCE = 1.08  # an isotope may be this many times as high as fitted,
EXCESS_SIGMAS = 2.5  # and higher by this many standard deviations, before a second ion is assumed
MIN_SCAN_EXCESS, MAX_SCAN_EXCESS = -2.0, 5.0  # standard deviations; the limits keep one scan from deciding
OFF_MZ_EXCESS = 2  # standard deviations that are added for a centroid outside the m/z tolerance
MIN_SPLIT = 1.1  # a centroid is split only above this multiple of the fit, as a small residual has no reliable m/z


class Candidate(NamedTuple):
    """A chromatographic peak that is a candidate for an ion's first or second isotope. Its XIC is in the workspace."""

    mz: float
    mz_variance: float  # of that mean m/z
    excess_mz_variance: float  # the variance of its centroids' m/z beyond the run's scatter
    baseline: float
    height_over_lod: float  # the smoothed apex over the limit of detection
    start: int  # its scans, from valley to valley
    stop: int
    fit_start: int  # the scans near the apex, in which envelopes are scored
    fit_stop: int


def make_envelopes(count: int) -> np.ndarray:
    """Allocate envelopes. Each holds its isotopes' m/z and their heights relative to the candidate peak."""
    return np.zeros((count, MAX_ISOTOPES), np.dtype((np.record, [("mz", "f8"), ("ratio", "f8")])))


@bare_kernel
def averagine_envelope(mz: float, charge: int, position: int, envelope: np.ndarray) -> None:
    """Write the averagine envelope whose isotope number `position` (0 or 1) lies at `mz` and has height 1.

    The heights follow a compound Poisson distribution, which Panjer's recursion gives.
    """
    mass = mz * charge - position * ISOTOPE_STEP
    previous, height = 0.0, 1 / (ONE_HEAVIER * mass) if position else 1.0
    for k in range(len(envelope)):
        envelope[k].mz, envelope[k].ratio = mz + (k - position) * ISOTOPE_STEP / charge, height
        previous, height = height, mass * (ONE_HEAVIER * height + 2 * TWO_HEAVIER * previous) * (1 / (k + 1))


def envelope_over_monoisotopic(mass: np.ndarray) -> np.ndarray:
    """The whole averagine envelope over its monoisotopic peak. It scales up the area of a peak without isotopes."""
    return np.exp((ONE_HEAVIER + TWO_HEAVIER) * mass)


@fused_kernel
def detection_probability(height: float, detection_limit: float) -> float:
    """The probability that an ion of this expected height is recorded. The detection limit is not sharp."""
    return 1 / (1 + (HALF_DETECTED * detection_limit / height) ** DETECTION_STEEPNESS)


@fused_kernel
def match_ratio(best: float, detectable: float, chi_square: float, inflation: float) -> float:
    """The likelihood ratio of a centroid with this squared error in m/z and height, if a perfect match gives `best`.

    The errors follow a bivariate Student's t. `inflation` is the factor by which subtraction has raised their variance.
    """
    falloff = (1 + chi_square * (1 / ERROR_DEGREES)) ** _ERROR_EXPONENT
    return best * min(MATCH_GAIN * detectable + MIN_MATCH_WEIGHT, 1.0) / (inflation * falloff)


@fused_kernel
def imputed_fraction(level: float, detection_limit: float) -> float:
    """The fraction of their expected height at which unseen isotopes count: 1 where the peak is well measured.

    Without them an area would fall faster than the amount, as one isotope after another drops below the limit.
    """
    return min(max(level / detection_limit - IMPUTE_FROM, 0.0), 1.0)


@bare_kernel
def remove_spikes(run: Workspace, start: int, stop: int) -> None:
    """Lower single scans that stand far above both neighbours, unless an isotope rises with them."""
    scans = run.scans
    for index in range(start + 1, stop - 1 if run.width >= MIN_WIDTH_FOR_SPIKES else 0):
        scan, beside = scans[index], max(scans[index - 1].xic, scans[index + 1].xic)
        if scan.xic > SPIKE_RATIO * beside + SPIKE_MARGIN * scan.detection_limit and not (
            scan.point >= 0 and _has_isotope(run, scan)
        ):
            scan.xic = beside


@bare_kernel
def _has_isotope(run: Workspace, scan: Any) -> bool:
    """Whether the scan has a centroid of about the m/z and height of the current ion's second isotope."""
    mz = run.points[scan.point].mz
    for charge in range(1, USUAL_CHARGES + 1):
        target, expected = mz + ISOTOPE_STEP / charge, ONE_HEAVIER * mz * charge * scan.xic
        point = nearest_point(run, scan, target)
        variance = 2 * mz_variance(run.scatter, mz, min(expected, scan.xic)) + (FIRST_STEP_SPREAD / charge) ** 2
        is_near = (run.points[point].mz - target) ** 2 < TOLERANCE_SIGMAS**2 * variance
        if is_near and expected / SPIKE_ISOTOPE_FACTOR < run.points[point].intensity < SPIKE_ISOTOPE_FACTOR * expected:
            return True
    return False


@bare_kernel
def has_point_near(run: Workspace, peak: Candidate, target: float, samples: int, min_hits: int) -> bool:
    """A quick prefilter: whether `min_hits` of about `samples` scans near the apex have a centroid near `target`."""
    spread = np.sqrt(
        peak.mz_variance + peak.excess_mz_variance + mz_variance(run.scatter, target, 0.0) + FIRST_STEP_SPREAD**2 / 4
    )
    reach = max(TOLERANCE_SIGMAS * spread, run.scatter.inverse_resolving_power * target)
    stride, count = max((peak.fit_stop - peak.fit_start) // samples, 1), 0
    for scan in run.scans[peak.fit_start + stride // 2 : peak.fit_stop : stride]:
        point = nearest_point(run, scan, target)
        count += point >= 0 and abs(run.points[point].mz - target) < reach
        if count == min_hits:
            return True
    return False


@bare_kernel
def score_envelope(
    run: Workspace, peak: Candidate, charge: int, position: int, envelope: np.ndarray
) -> tuple[float, int]:
    """Fit the envelope in which the peak is isotope `position`. Returns its log odds and the number of isotopes seen.

    If the peak is the second isotope, the monoisotopic peak has to be observed or masked by another ion.
    """
    averagine_envelope(peak.mz, charge, position, envelope)
    total, seen = 0.0, 1
    for k in range(len(envelope)):
        isotope = envelope[k]
        if k == position:
            continue
        if k > position + 1 and isotope.ratio * peak.height_over_lod < MIN_SCORED:
            break
        log_odds, mz, ratio, masked = score_isotope(run, peak, charge, k - position, isotope.mz, isotope.ratio)
        if k < position:
            if masked < FIRST_MASKED_FRACTION and log_odds < FIRST_FOUND:
                return -np.inf, seen
            total, seen = min(max(log_odds, 0.0), MAX_FIRST_SUPPORT), seen + 1
        elif log_odds >= ISOTOPE_FOUND:
            total, seen = total + log_odds, seen + 1
            shift, scale = mz - isotope.mz, ratio / isotope.ratio
            for later in range(k, len(envelope)):
                envelope[later].mz += shift
                envelope[later].ratio *= scale
        elif masked > LATER_MASKED_FRACTION and k < position + MASKED_ISOTOPES:
            total += max(min(log_odds, 0.0), -MAX_MASKED_PENALTY) if k == position + 1 else 0.0
        else:
            return total + (max(log_odds, -MAX_MISSING_PENALTY) if k > position + 1 else log_odds), seen
    return total, seen


@bare_kernel
def score_isotope(
    run: Workspace, peak: Candidate, charge: int, steps: int, target: float, expected: float
) -> tuple[float, float, float, float]:
    """Score an isotope near `target` that is about `expected` times as high as the peak.

    Returns its log odds, its fitted m/z and ratio, and the fraction of it that other ions mask. Each scan gives a
    likelihood ratio: above 1 for a centroid of the right m/z and height, below 1 for an absence where the isotope
    should have been detected, and about 1 where a stronger ion masks it.
    """
    step_spread = FIRST_STEP_SPREAD if steps < 2 else STEP_SPREAD
    prior_variance = peak.mz_variance + (step_spread / charge) ** 2 + (MZ_FLOOR_ISOTOPE * target) ** 2
    prior_variance += grid_variance(run.scatter, target)
    is_intense = peak.height_over_lod * expected > SAMPLE_ABOVE
    stride = max((peak.fit_stop - peak.fit_start) // SAMPLED_SCANS, 1) if is_intense else 1
    stride = max(stride, (peak.fit_stop - peak.fit_start) // MOST_SAMPLES + 1)
    spread, xic = RATIO_SPREAD * (1 + abs(steps)) / 2, run.isotope[0]
    count = _sample_isotope(run, peak, stride, target, prior_variance)
    target, ratio, penalty = _fit_isotope(
        xic, count, run.scatter, run.noise, peak, target, prior_variance, expected, spread
    )
    _weigh_scans(xic, count, run.scatter, run.noise, peak, target, ratio, min(ratio, expected))
    odds, log_odds, informative_scans, masked, whole = 1.0, 0.0, 0.0, 0.0, 1e-30
    for at in range(count):
        odds, informative_scans = odds * xic.odds[at], informative_scans + xic.weight[at]
        masked, whole = masked + xic.masked[at], whole + max(xic.level[at] - peak.baseline, 1e-30)
        if not 1e-100 < odds < 1e100:  # a logarithm is slow, so it is taken only to prevent overflow
            odds, log_odds = 1.0, log_odds + np.log(odds)
    log_odds = (log_odds + np.log(odds)) / (1 / stride + informative_scans / INDEPENDENT_SCANS)
    return log_odds - penalty, target, ratio, masked / whole


@fused_kernel
def _sample_isotope(run: Workspace, peak: Candidate, stride: int, target: float, prior_variance: float) -> Any:
    """Copy the centroids nearest to `target` side by side into `run.isotope`, and return their number."""
    xic, count = run.isotope[0], np.uint64(0)
    variance = prior_variance + peak.excess_mz_variance + mz_variance(run.scatter, target, 0.0)
    farthest = TOLERANCE_SIGMAS * np.sqrt(variance) + run.scatter.inverse_resolving_power * target
    for index in range(peak.fit_start, peak.fit_stop, stride):
        scan = run.scans[np.uint64(index)]
        xic.level[count], xic.detection_limit[count], xic.observed[count] = scan.xic, scan.detection_limit, 0.0
        number = nearest_point(run, scan, target)
        if number >= 0:
            point = run.points[np.uint64(number)]
            xic.observed[count] = point.intensity * (abs(point.mz - target) < farthest)
            xic.residual[count], xic.mz[count], xic.mz_shift[count] = point.residual, point.mz, point.mz_shift
            above, below = number + CROWDING_NEIGHBOURS, number - CROWDING_NEIGHBOURS
            highest = run.points[np.uint64(above)].mz if above < scan.stop else scan.highest_mz
            xic.span[count] = highest - (run.points[np.uint64(below)].mz if below >= scan.start else scan.lowest_mz)
        count += U1
    return np.int64(count)


@fused_kernel
def _in_whole_vectors(count: int) -> int:
    """A loop may go on over stale samples, which is quicker than ending one by one."""
    return (count + 3) & (MOST_SAMPLES * 2 - 4)


@bare_kernel
def _weigh_scans(
    xic: Any,
    count: int,
    scatter: MassPrecision,
    noise: IntensityNoise,
    peak: Candidate,
    target: float,
    ratio: float,
    capped_ratio: float,
) -> None:
    """Each sample's likelihood ratio, how much it tells, and how much of it is masked.

    The ratio is also given capped, because one fitted to centroids that hold another ion too would absorb that ion.
    """
    steady, shot = mz_variance_terms(scatter, target)
    for at in range(_in_whole_vectors(count)):
        level, limit = max(xic.level[at] - peak.baseline, 1e-30), xic.detection_limit[at]
        observed, residual, offset = xic.observed[at], xic.residual[at], xic.mz[at] - target
        height, own, is_whole = ratio * level, capped_ratio * level, residual == observed
        detectable = MAX_DETECTION * detection_probability(height, limit)
        variance = peak.excess_mz_variance + steady + shot / max(observed, scatter.min_intensity)
        deviation = np.sqrt(variance)
        merge_shift = scatter.inverse_resolving_power * target * max(1 - own / observed, 0)
        is_near = (observed > 0) & (abs(offset) < TOLERANCE_SIGMAS * deviation + merge_shift)
        is_masked = is_near & (observed > (MASKING_WHOLE * own if is_whole else MASKING_SHARED * height))
        is_seen = is_near & (residual > 0)

        height = max(height + ratio * peak.baseline, MIN_RECORDED * limit if is_whole else 0.0)
        inflation = (observed / residual) ** 2
        noise_variance = relative_variance(noise, max(observed, height)) * inflation
        noise_variance += relative_variance(noise, level) + RATIO_VARIANCE
        chi_square = (offset + xic.mz_shift[at]) ** 2 / (variance * inflation)
        chi_square += (2 * (residual - height)) ** 2 / ((residual + height) ** 2 * noise_variance)
        # Where the spectrum is crowded, a centroid at the right m/z is weaker evidence.
        best = min(MAX_MATCH_RATIO, xic.span[at] / (CROWDING_SIGMAS * deviation) + MIN_MATCH_RATIO)
        match = match_ratio(best, detectable, chi_square, inflation)
        xic.odds[at] = max(1 - detectable, MASKED_RATIO if is_masked else 0.0) + (match if is_seen else 0.0)
        xic.weight[at], xic.masked[at] = 1.0 if is_seen else detectable, level if is_masked else 0.0


@bare_kernel
def _fit_isotope(
    xic: Any,
    count: int,
    scatter: MassPrecision,
    noise: IntensityNoise,
    peak: Candidate,
    target: float,
    prior_variance: float,
    expected: float,
    spread: float,
) -> tuple[float, float, float]:
    """Fit an isotope's m/z and relative height to the scans in which both are near the expected values.

    Also returns the log odds against a compound that departs so far from averagine.
    """
    steady, shot = mz_variance_terms(scatter, target)
    for at in range(_in_whole_vectors(count)):
        observed, residual, level = xic.observed[at], xic.residual[at], max(xic.level[at], 1e-30)
        variance = peak.excess_mz_variance + steady + shot / max(residual, scatter.min_intensity)
        error = xic.mz[at] + xic.mz_shift[at] - target
        height = max(expected * level, MIN_RECORDED * xic.detection_limit[at])
        excess = 2 * (residual - height) / (residual + height)
        noise_variance = relative_variance(noise, height) + relative_variance(noise, level)
        chi_square = excess**2 / (spread**2 * (1 if excess > 0 else LOW_SIDE_SPREAD**2) + noise_variance)
        chi_square += error**2 / (prior_variance + variance)
        fits = (observed > 0) & (residual > 0) & (chi_square < MATCH_CHI_SQUARE)
        robust_weight = (residual / (observed * (1 + chi_square / 2))) ** 2
        weight, mz_weight = (
            robust_weight * (expected * level) ** 2 / (height**2 * noise_variance),
            robust_weight / variance,
        )
        xic.weight[at], xic.excess[at] = weight if fits else 0.0, excess if fits else 0.0
        xic.mz_weight[at], xic.error[at] = mz_weight if fits else 0.0, error
    weights, moment, mz_weights, mz_moment = 0.0, 0.0, 1 / prior_variance, 0.0
    for at in range(count):
        weights, moment = weights + xic.weight[at], moment + xic.weight[at] * xic.excess[at]
        mz_weights, mz_moment = mz_weights + xic.mz_weight[at], mz_moment + xic.mz_weight[at] * xic.error[at]
    spread *= 1 if moment > 0 else LOW_SIDE_SPREAD
    excess = min(max(moment / (weights + 1 / spread**2), -MAX_RATIO_EXCESS), MAX_RATIO_EXCESS)
    error = mz_moment / mz_weights
    penalty = 0.5 * ((excess / spread) ** 2 + error**2 / prior_variance)
    return target + error, expected * (2 + excess) / (2 - excess), penalty


@bare_kernel
def subtract_isotope(run: Workspace, peak: Candidate, target: float, ratio: float) -> None:
    """Subtract an isotope over the peak's scans, and put its measured intensity in `envelope_xic` for the imputed one.

    A centroid is normally removed whole, so that its noise does not remain and look like an ion. Where several in a row
    are too high, only the expected part is removed, and the residual moves to the m/z that conserves their mean.
    """
    scans = run.scans[peak.start : peak.stop]
    prior_variance = peak.mz_variance + peak.excess_mz_variance + (MZ_FLOOR_PEAK * target) ** 2
    for scan in scans:
        scan.isotope_point, scan.excess_sigmas = -1, 0.0
        height = ratio * scan.xic
        point = nearest_point(run, scan, target) if height > MIN_SUBTRACTED_IN_SCAN * scan.detection_limit else -1
        if point < 0 or run.points[point].residual <= 0:
            continue
        residual, error = run.points[point].residual, abs(run.points[point].mz + run.points[point].mz_shift - target)
        reach = TOLERANCE_SIGMAS * np.sqrt(prior_variance + mz_variance(run.scatter, target, residual))
        if error < reach or error < reach + run.scatter.inverse_resolving_power * target * (1 - height / residual):
            likely = max(height, scan.detection_limit)
            variance = likely**2 * relative_variance(run.noise, likely)
            variance += height**2 * relative_variance(run.noise, scan.xic)
            scan.isotope_point = point
            excess = (residual - HEIGHT_ALLOWANCE * height) / np.sqrt(variance)
            scan.excess_sigmas = min(max(excess, MIN_SCAN_EXCESS), MAX_SCAN_EXCESS) + OFF_MZ_EXCESS * (error > reach)
    excess_sigmas, threshold = scans["excess_sigmas"], EXCESS_SIGMAS * np.sqrt(run.smoothed_variance)
    for index, scan in enumerate(scans):
        point = scan.isotope_point
        if point < 0:
            continue
        residual, height = run.points[point].residual, ratio * scan.xic
        if residual > MIN_SPLIT * height and smoothed(excess_sigmas, run.weights, 0, index, len(scans)) > threshold:
            run.points[point].mz_shift += (
                (run.points[point].mz + run.points[point].mz_shift - target) * height / (residual - height)
            )
        else:
            height = residual
        run.points[point].residual = residual - height
        level = max(scan.xic - peak.baseline, 0.0)
        scan.envelope_xic += (
            max(height - ratio * peak.baseline, 0.0) - imputed_fraction(level, scan.detection_limit) * ratio * level
        )


@bare_kernel
def subtract_envelope(run: Workspace, peak: Candidate, position: int, envelope: np.ndarray) -> None:
    """Subtract the peak and its later isotopes. Each scan's `envelope_xic` becomes their sum above the baseline."""
    with_first, later = 1 + envelope[0].ratio if position else 1.0, 0.0
    for k in range(position + 1, len(envelope)):
        later += envelope[k].ratio
    for scan in run.scans[peak.start : peak.stop]:
        level = max(scan.xic - peak.baseline, 0.0)
        is_seen = scan.point >= 0 or level > scan.detection_limit
        scan.envelope_xic = is_seen * level * (with_first + imputed_fraction(level, scan.detection_limit) * later)
        if scan.point >= 0:
            run.points[scan.point].residual = 0
    for k in range(position + 1, len(envelope)):
        if k > position + 1 and envelope[k].ratio * peak.height_over_lod < MIN_SUBTRACTED:
            break
        subtract_isotope(run, peak, envelope[k].mz, envelope[k].ratio)
