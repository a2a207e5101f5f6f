"""The coarse difference in calibration between a spectrum and some m/z values, found from its tallest peaks.

To pair each value with its nearest peak goes wrong once the difference nears half an isotope spacing. So only the first
peak of each isotope pattern takes part, and every line through two pairs is tried, as in RANSAC (Fischler and Bolles,
Commun. ACM 24:381, 1981). The best line counts only if its odds against chance are high.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from mslib.align.mz.warp import NO_MATCHES, Matches, fit_supported_warp
from mslib.params.base import Tolerance

# The constants are empirical.
_LANDMARKS = 60  # of a spectrum, where it is compared with another
_FEWER = (15, 5)  # are tried next, as most landmarks of a poor spectrum are noise
_ISOTOPE_SPACING, _ISOTOPE_ERROR = 1.003, 0.15  # m/z
_PRECEDING_SHARE = 0.25  # of a peak's height; a peptide's first isotope has more than this of its second up to 6 kDa
_REACH_DA, _REACH_RELATIVE = 2.0, 2e-3  # their sum, or twice the tolerance, is the largest difference that is sought
_SEEDS = 40  # the pairs with the tallest peaks, through which lines are tried
_SDS_IN_A_TOLERANCE = 4
_PRESENT_SHARES = np.array([0.1, 0.5, 0.9])  # of the values, that a spectrum which fits them may have
_NEIGHBOURHOOD = 0.15  # relative; the density of peaks is counted within it
_MARGIN = 100.0  # m/z; a spectrum is taken to reach so far beyond its landmarks
_ODDS, _ODDS_FOR_A_VALUE = 100.0, 5.0
_OUTLIER_MEDIANS, _FEWEST_FOR_OUTLIERS = 6, 5


def landmarks(mz: np.ndarray, intensity: np.ndarray, count: int = _LANDMARKS) -> np.ndarray:
    """The m/z of the tallest peaks that are not a later isotope of another, tallest first."""
    start, stop = (np.searchsorted(mz, mz - _ISOTOPE_SPACING + it) for it in (-_ISOTOPE_ERROR, _ISOTOPE_ERROR))
    preceding = np.where(stop > start, np.maximum(intensity[start], intensity[stop - 1]), 0.0)
    first = np.flatnonzero(preceding <= _PRECEDING_SHARE * intensity)
    return mz[first[np.argsort(-intensity[first], kind="stable")[:count]]]


def odds_needed(values: int) -> float:
    """Chance reaches such odds at most once in so many spectra. One or two lock masses cannot give high odds."""
    return min(_ODDS, _ODDS_FOR_A_VALUE ** min(values, 3))


def locate(own: np.ndarray, values: np.ndarray, tolerance: Tolerance) -> Matches:
    """The pairs of a spectrum's landmarks and `values` that lie on one smooth curve; none if chance explains them."""
    reach = np.maximum(_REACH_DA + _REACH_RELATIVE * values, 2 * tolerance.at(values))
    peak, value = np.nonzero(np.abs(own[:, None] - values) <= reach)
    if not len(peak):
        return NO_MATCHES
    x, y = own[peak], values[value]
    sd, gain = tolerance.at(y) / _SDS_IN_A_TOLERANCE, _gain(own, tolerance)[peak]
    shifts, log_prior = _lines(x, y, sd)
    pairs = gain * np.exp(-0.5 * ((y - x - shifts) / sd) ** 2)
    order = np.argsort(value, kind="stable")
    ratios = np.add.reduceat(pairs[:, order], np.unique(value[order], return_index=True)[1], axis=1)
    absent, share = len(values) - ratios.shape[1], _PRESENT_SHARES[:, None, None]
    log_odds = (np.log(1 - share + share * ratios).sum(axis=2) + absent * np.log(1 - share[:, 0])).max(axis=0)
    best = np.argmax(log_odds + log_prior)
    if log_odds[best] + log_prior[best] < np.log(odds_needed(len(values))):
        return NO_MATCHES
    found = _nearest(x, y, np.abs(y - x - shifts[best]) / sd, _SDS_IN_A_TOLERANCE / 2)
    for _ in range(2):  # a curve may reach pairs that the line missed
        if not len(found.mz):
            break
        curve = fit_supported_warp(_without_outliers(found, tolerance), "quadratic")
        found = _nearest(x, y, np.abs(y - curve(x)) / sd, _SDS_IN_A_TOLERANCE)
    return _without_outliers(found, tolerance)


def relate(own: np.ndarray, other: np.ndarray, tolerance: Tolerance) -> Matches:
    """As `locate`, for the landmarks of two spectra."""
    found = (locate(own[:count], other[:count], tolerance) for count in (_LANDMARKS, *_FEWER))
    return next((it for it in found if len(it.mz)), NO_MATCHES)


def _gain(own: np.ndarray, tolerance: Tolerance) -> np.ndarray:
    """How much likelier each landmark is to lie exactly at a value if it is that ion, than by chance."""
    ascending, width = np.sort(own), 2 * _NEIGHBOURHOOD * own
    near = np.searchsorted(ascending, own + width / 2) - np.searchsorted(ascending, own - width / 2)
    width = np.minimum(width, np.ptp(own) + _MARGIN)
    weight = 1 / np.sqrt(np.arange(1, len(own) + 1))  # tall peaks are shared more often
    # Unrelated peptides of one nominal mass have much the same exact mass, so to agree within under 1 Da adds nothing.
    window = np.maximum(np.sqrt(2 * np.pi) * tolerance.at(own) / _SDS_IN_A_TOLERANCE, 1.0)
    return weight / weight.mean() * width / near / window


def _lines(x: np.ndarray, y: np.ndarray, sd: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each line's shift at all `x`, and the log of its prior, which favours small shifts and a constant one in ppm."""
    shift, seeds = y - x, np.arange(min(len(x), _SEEDS))
    a, b = np.nonzero(x[seeds, None] * (1 + _NEIGHBOURHOOD) < x[seeds])
    slope = np.concatenate([shift[seeds] / x[seeds], (shift[b] - shift[a]) / (x[b] - x[a])])
    through = np.concatenate([seeds, a])
    cost = np.log1p(np.abs(shift) / sd)
    tilt = np.log(2 + np.abs(shift[b] * x[a] / x[b] - shift[a]) / sd[a])
    log_prior = -np.concatenate([cost[seeds], cost[b] + 2 * tilt])
    return shift[through, None] + slope[:, None] * (x - x[through, None]), log_prior


def _nearest(x: np.ndarray, y: np.ndarray, distance: np.ndarray, limit: float) -> Matches:
    """The pairs within the limit, with each peak and each value only in its closest."""
    kept = np.argsort(distance, kind="stable")[: np.count_nonzero(distance <= limit)]
    kept = kept[np.sort(np.unique(y[kept], return_index=True)[1])]
    kept = kept[np.unique(x[kept], return_index=True)[1]]
    return Matches(x[kept], y[kept])


def _without_outliers(pairs: Matches, tolerance: Tolerance) -> Matches:
    """Drops the pairs that are far from both the repeated-median line (Siegel, Biometrika 69:242, 1982) and a curve."""
    x, y = pairs
    if len(x) < _FEWEST_FOR_OUTLIERS:
        return pairs
    others = ~np.eye(len(x), dtype=bool)
    slopes = ((y[:, None] - y)[others] / (x[:, None] - x)[others]).reshape(len(x), -1)
    line = np.median(np.median(slopes, axis=1)) * x
    error = np.abs(y - line - np.median(y - line)) / x
    limit = np.maximum(_OUTLIER_MEDIANS * np.median(error), tolerance.at(x) / x / _SDS_IN_A_TOLERANCE / 2)
    curve = fit_supported_warp(pairs.take(error <= limit), "quadratic")
    return pairs.take((error <= limit) | (np.abs(y - curve(x)) / x <= limit))


def common_landmarks(spectra: Sequence[np.ndarray], tolerance: Tolerance) -> list[np.ndarray]:
    """For each family of related spectra, largest first: the landmarks of one, on the median scale of them all."""
    pairs = [[relate(other, own, tolerance) for other in spectra] for own in spectra]
    related = np.array([[len(it.mz) for it in row] for row in pairs]).reshape(len(spectra), len(spectra))
    families = []
    while related.any():
        lead = int(np.argmax(related.sum(axis=1)))
        members = np.flatnonzero(related[lead])
        backwards = (Matches(pairs[lead][it].reference_mz, pairs[lead][it].mz) for it in members)
        families.append(np.median([fit_supported_warp(it, "quadratic")(spectra[lead]) for it in backwards], axis=0))
        related[[lead, *members]], related[:, members] = 0, 0
    return families
