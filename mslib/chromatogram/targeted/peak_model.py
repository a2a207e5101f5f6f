"""Fits a Gaussian peak with its first isotopes to the centroids at an ion's predicted m/z and retention time.

Where the ion would be resolved, each scan gives a likelihood ratio, as in detection. Where it would merge with a
detected feature it can still show in two ways: the centroid is higher than that feature explains, and its m/z is
shifted towards the ion's.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from mslib._jit import bare_kernel, inline_kernel
from mslib.chromatogram.detect.isotope_fit import (
    INDEPENDENT_SCANS,
    MAX_DETECTION,
    MAX_MATCH_RATIO,
    MIN_RECORDED,
    detection_probability,
    match_ratio,
)
from mslib.chromatogram.instrument.mz_error import MATCH_CHI_SQUARE, MZ_FLOOR_LOOKUP, TOLERANCE_SIGMAS

_FOUR_LN_2 = 2.7726  # a Gaussian is exp(-4 ln 2 (t / FWHM)²)

# The remaining values are empirical. Unless a comment says otherwise, a more tolerant value fills more gaps, and fills
# more of them with noise or with another ion.
ISOTOPES = 3  # more would be slower, and an ion that detection missed seldom shows them
FIT_WIDTHS = 1.2  # peak widths on either side of the apex that are fitted
APEX_WIDTHS = 0.7  # and within which the ion needs centroids
RT_STEP, MAX_RT_STEPS = 0.18, 40  # the grid of apex times, in peak widths and on either side; a finer one is slower
SHAPE_VARIANCE = 0.02  # the relative variance by which the top of a real peak departs from a Gaussian
MIN_HEIGHT = 1.7  # detection limits; an ion is scored as at least this high, since a lower one would leave no signal
NARROW_SCANS = 2.5  # at half height; a narrower peak often has only one centroid above the detection limit

# Evidence from resolved centroids.
MIN_SHAPE = 0.2  # scans are scored where the model exceeds this fraction of its apex
MASKING_FREE, MASKING_EXPLAINED = 1.5, 0.7  # an unexplained or explained centroid masks from this relative height
MISMATCH_RATIO, MIN_ABSENCE_RATIO = 0.7, 0.1  # a centroid that does not fit counts as this multiple of an absence

# Evidence from centroids that are shared with a detected feature.
MAX_MASKED_LOG_ODDS = 10.0  # the most that they can give, since their model is only approximate
MIN_SHARED_SCANS = 3  # one more than the parameters: the ion's height and the feature's offset
MIN_SEPARATION_CHI_SQUARE = 9  # a feature within three standard deviations of the ion's m/z shows no shift
FEATURE_MZ_BIAS = 0.2  # of their distance; the ion may already have shifted the feature's measured m/z by this much
FEATURE_HEIGHT_VARIANCE = 0.02  # the relative variance of the feature's predicted isotope heights
SUBTRACTION_NOISE = 1.5  # the factor by which subtracting the feature raises the variance of an intensity
MIN_RELATIVE_RESIDUAL = -0.5  # this limits the influence of a centroid from which too much was subtracted

# What lies at an isotope's m/z in a scan: nothing, an unexplained centroid, a later isotope of a detected feature, or
# a feature's monoisotopic peak. The last is subtracted whole, so its height is no evidence.
EMPTY, FREE, FEATURE_ISOTOPE, FEATURE_MONOISOTOPIC = range(4)

TARGET = np.dtype(
    (
        np.record,
        [(name, "f8") for name in ("mz", "mz_variance", "rt", "rt_tolerance", "fwhm", "ratio", "front", "tail")]
        + [(name, "i8") for name in ("charge", "start", "stop")],
    )
)
# A cell describes one isotope of the target in one scan.
_CELL_FIELDS = [
    ("kind", "i8"),
    ("observed", "f8"),  # the centroid's intensity
    ("residual", "f8"),  # that intensity less what detected features explain
    ("mz_error", "f8"),  # the centroid's m/z less the isotope's
    ("feature_offset", "f8"),  # the m/z of those features less the centroid's
    ("relative_variance", "f8"),  # of its intensity
    ("mz_variance", "f8"),
    ("shape", "f8"),  # the model's height, for a peak of height 1
]
CELL = np.dtype((np.record, _CELL_FIELDS))


@inline_kernel
def gaussian(offset: float, fwhm: float) -> float:
    return np.exp(-_FOUR_LN_2 * (offset / fwhm) ** 2)


@bare_kernel
def fit_peak_model(
    scans: np.ndarray, cells: np.ndarray, envelope: np.ndarray, target: Any
) -> tuple[float, float, float]:
    """The score, apex time and monoisotopic height of the best fit within the retention-time tolerance."""
    rt_tolerance = target.rt_tolerance
    steps = int(min(rt_tolerance / (RT_STEP * target.fwhm), MAX_RT_STEPS)) + 1
    best, best_rt, best_height = -np.inf, np.nan, 0.0
    for step in range(-steps, steps + 1):
        rt, start, stop, seen = target.rt + rt_tolerance * step / (steps + 0.5), target.stop, target.start, 0
        for index in range(target.start, target.stop):
            offset = scans[index].rt - rt
            if abs(offset) < FIT_WIDTHS * target.fwhm:
                start, stop = min(start, index), index + 1
                seen += cells[0, index].kind != EMPTY and abs(offset) < APEX_WIDTHS * target.fwhm
        if seen < _min_points(scans, cells, target, start, stop):
            continue
        for index in range(start, stop):
            cells[0, index].shape = gaussian(scans[index].rt - rt, target.fwhm)
        masked_weight, masked_moment = 0.0, 0.0
        weight, moment = 1e-300, 0.0
        for k in range(len(cells)):
            for by_mz in range(2):
                more_weight, more_moment = _fit_masked(cells, k, start, stop, envelope[k].ratio, target, by_mz)
                masked_weight, masked_moment = masked_weight + more_weight, masked_moment + more_moment
            for index in range(start, stop):
                cell, shape = cells[k, index], envelope[k].ratio * cells[0, index].shape
                if cell.kind == FREE and cell.mz_error**2 < MATCH_CHI_SQUARE * (cell.mz_variance + target.mz_variance):
                    precision = (cell.residual / cell.observed) ** 2 / (
                        cell.relative_variance + SHAPE_VARIANCE / cells[0, index].shape ** 2
                    )
                    weight, moment = weight + precision, moment + precision * np.log(cell.residual / shape)
        # The mean is geometric, because otherwise the lowest centroid, with the smallest error, would dominate.
        free = np.exp(moment / weight)
        height = (weight / free + masked_moment) / (weight / free**2 + masked_weight)
        if not height > 0:
            continue
        height = max(height, MIN_HEIGHT * scans[(start + stop) // 2].detection_limit)
        masked = height * (masked_moment - 0.5 * height * masked_weight)
        score = masked / (1 + abs(masked) / MAX_MASKED_LOG_ODDS) - 0.5 * (TOLERANCE_SIGMAS * step / (steps + 0.5)) ** 2
        for k in range(len(cells)):
            score += _log_likelihood_ratio(scans, cells, k, start, stop, height * envelope[k].ratio, target)
        if score > best:
            best, best_rt, best_height = score, rt, height
    return best, best_rt, best_height


@bare_kernel
def _min_points(scans: np.ndarray, cells: np.ndarray, target: Any, start: int, stop: int) -> int:
    """The centroids needed near the apex: two, or one if the peak is narrow and a scan has its second isotope too."""
    for index in range(start, stop if len(cells) > 1 else start):
        if target.fwhm < NARROW_SCANS * scans[index].duration and cells[0, index].kind == cells[1, index].kind == FREE:
            return 1
    return 2


@bare_kernel
def _fit_masked(
    cells: np.ndarray, k: int, start: int, stop: int, ratio: float, target: Any, by_mz: int
) -> tuple[float, float]:
    """The evidence on the ion's height `h` from the centroids that isotope `k` shares with detected features.

    It uses their intensities, or with `by_mz` their m/z. The log likelihood is `h * moment - h² * weight / 2`. It comes
    from a weighted regression whose intercept, under a normal prior, absorbs a constant error in the feature's own
    height or m/z.
    """
    sum_w = sum_x = sum_xx = sum_y = moment = sum_yy = prior_variance = 0.0
    count = 0
    for index in range(start, stop):
        cell = cells[k, index]
        if cell.kind < FEATURE_ISOTOPE:
            continue
        share = ratio * cells[0, index].shape / cell.observed
        if by_mz:
            distance = cell.mz_error + cell.feature_offset
            if distance**2 < MIN_SEPARATION_CHI_SQUARE * target.mz_variance:
                continue
            y, x, precision = cell.feature_offset, share * distance, 1 / cell.mz_variance
            prior_variance += (
                cell.mz_variance
                + (FEATURE_MZ_BIAS * distance) ** 2 * (cell.kind == FEATURE_MONOISOTOPIC)
                + (MZ_FLOOR_LOOKUP * target.mz) ** 2
            )
        else:
            if cell.kind == FEATURE_MONOISOTOPIC or cells[0, index].kind == FEATURE_MONOISOTOPIC:
                continue
            y, x, precision = (
                max(cell.residual / cell.observed, MIN_RELATIVE_RESIDUAL),
                share,
                1 / (SUBTRACTION_NOISE * cell.relative_variance),
            )
            prior_variance += FEATURE_HEIGHT_VARIANCE
        sum_w, sum_x, sum_xx = sum_w + precision, sum_x + precision * x, sum_xx + precision * x**2
        sum_y, moment, sum_yy = (
            sum_y + precision * y,
            moment + precision * x * y,
            sum_yy + precision * y**2,
        )
        count += 1
    if count < MIN_SHARED_SCANS:
        return 0.0, 0.0
    sum_w += count / prior_variance
    weight, moment = sum_xx - sum_x**2 / sum_w, moment - sum_x * sum_y / sum_w
    overdispersion = max((sum_yy - sum_y**2 / sum_w - max(moment, 0.0) ** 2 / weight) / count, 1.0)
    return weight / overdispersion, moment / overdispersion


@bare_kernel
def _log_likelihood_ratio(
    scans: np.ndarray, cells: np.ndarray, k: int, start: int, stop: int, top: float, target: Any
) -> float:
    """The log likelihood ratio of isotope `k` with apex height `top`, from the scans where it is resolved or absent."""
    odds, log_odds, informative_scans = 1.0, 0.0, 0.0
    for index in range(start, stop):
        cell, shape, detection_limit = cells[k, index], cells[0, index].shape, scans[index].detection_limit
        if shape < MIN_SHAPE:
            continue
        height = top * shape
        detectable = MAX_DETECTION * detection_probability(height, detection_limit)
        scan_ratio, weight = 1 - detectable, detectable
        if cell.kind != EMPTY and cell.observed > (MASKING_FREE if cell.kind == FREE else MASKING_EXPLAINED) * height:
            scan_ratio, weight = 1.0, 0.0
        if cell.kind == FREE:
            height = max(height, MIN_RECORDED * detection_limit)
            chi_square = cell.mz_error**2 / (cell.mz_variance + target.mz_variance)
            chi_square += (2 * (cell.residual - height) / (cell.residual + height)) ** 2 / (
                cell.relative_variance + SHAPE_VARIANCE / shape
            )
            scan_ratio = max(scan_ratio, MIN_ABSENCE_RATIO) * MISMATCH_RATIO + match_ratio(
                MAX_MATCH_RATIO, detectable, chi_square, 1.0
            )
            weight = 1.0
        odds, informative_scans = odds * scan_ratio, informative_scans + weight
        if not 1e-100 < odds < 1e100:
            odds, log_odds = 1.0, log_odds + np.log(odds)
    return (log_odds + np.log(odds)) / (1 + informative_scans / INDEPENDENT_SCANS)
