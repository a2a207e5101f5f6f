"""The warp of one spectrum's m/z axis onto reference peaks (Gibb and Strimmer 2016, section 11.2.7)."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mslib.align.mz.binning import Bins, bin_peaks
from mslib.params.base import Tolerance
from mslib.stats.lowess import lowess

MzWarp = Callable[[np.ndarray], np.ndarray]
# A polynomial is rejected if its slope differs from 1 by this much at any of so many points. Empirical: it is far
# beyond any drift of calibration, so only a fit that has diverged gets there.
_MAX_STRETCH, _PROBE_POINTS = 0.05, 200
# The defaults of R's lowess(): the span, the robustness iterations, and delta as a fraction of the range.
_LOWESS_FRACTION, _LOWESS_ITERATIONS, _LOWESS_DELTA = 2 / 3, 3, 0.01
_AROUND_A_GUESS = np.arange(-3, 3)  # points; empirical, and affects only speed
DEGREES = {"linear": 1, "quadratic": 2, "cubic": 3}
# The limits of the guards are empirical.
_ENOUGH_MATCHES = 10  # for LOWESS, whose robustness then copes with a few wrong ones
_CHANCE = 0.01  # the probability below which the agreement of a spectrum's matches is taken as real
_CLOSE, _CLOSE_SHARE = 1 / 3, 0.5  # of the tolerance; with this share of the matches so close, all of them are used
_NARROW = 1.2  # the ratio of the last match's m/z to the first's, under which they do not determine a slope
_CLEARLY_BETTER = 0.7  # the error of prediction that another coefficient has to reach, relative to that without it


class Matches(NamedTuple):
    """A spectrum's peaks that matched a reference peak, ascending."""

    mz: np.ndarray
    reference_mz: np.ndarray

    def take(self, which: np.ndarray) -> Matches:
        return Matches(self.mz[which], self.reference_mz[which])


NO_MATCHES = Matches(np.empty(0), np.empty(0))


def match(mz: np.ndarray, intensity: np.ndarray, reference: Bins) -> Matches:
    """Pair each reference peak with the spectrum's highest peak in its bin."""
    bins, peaks = reference.members(mz, intensity)
    return Matches(mz[peaks], reference.mz[bins])


def bins_around(mz: np.ndarray, intensity: np.ndarray, reference_mz: np.ndarray, tolerance: Tolerance) -> Bins:
    """The bins of one spectrum on its own around given m/z values: one for each, in order."""
    return bin_peaks(mz, intensity, np.zeros(len(mz), np.int64), tolerance, "reference", reference_mz).bins


def fit_warp(matches: Matches, method: str, span: tuple[float, float]) -> MzWarp:
    """The function from measured to aligned m/z, rising all over `span`.

    With too few matches for the method, or a curve that is not monotone or diverges, the next simpler one is taken.
    """
    x, shift = matches.mz, matches.reference_mz - matches.mz
    if method == "none" or not len(x):
        return lambda mz: mz
    if method == "lowess" and len(x) > 1:
        fitted = lowess(x, shift, _LOWESS_FRACTION, _LOWESS_ITERATIONS, _LOWESS_DELTA * (x[-1] - x[0]))
        if (np.diff(x + fitted) > 0).all():
            return lambda mz: mz + np.interp(mz, x, fitted)
    probe = np.linspace(*span, _PROBE_POINTS)
    for degree in range(min(DEGREES.get(method, 1), len(x) - 1), 0, -1):
        curve = np.polynomial.Polynomial.fit(x, matches.reference_mz, degree)
        if (np.abs(curve.deriv()(probe) - 1) < _MAX_STRETCH).all():
            return curve
    return lambda mz: mz + shift.mean()


def points_around(aligned_mz: np.ndarray, mz: np.ndarray, warp: MzWarp) -> np.ndarray | slice:
    """Points of an axis that, once warped, include the two neighbours of each of these values: a few, or else all."""
    if not len(mz) or not len(aligned_mz):
        return slice(None)
    # A warp shifts a value about as far as it shifts the point that lands there.
    guess = np.searchsorted(mz, 2 * aligned_mz - warp(aligned_mz))
    windows = np.minimum(np.maximum(guess + _AROUND_A_GUESS[:, None], 0), len(mz) - 1)
    first, last = windows[0], windows[-1]
    is_missed = ((warp(mz[first]) > aligned_mz) & (first > 0)) | ((warp(mz[last]) <= aligned_mz) & (last < len(mz) - 1))
    if is_missed.any():
        return slice(None)
    is_near = np.zeros(len(mz), bool)
    is_near[windows] = True
    return np.flatnonzero(is_near)


def beyond_chance(matches: Matches, tolerance: Tolerance) -> Matches:
    """The matches that can bear a warp: all if most agree, or those that do, or none if chance would do as well.

    That a peak was matched says little, as the reference peaks were chosen for being matched. But chance matches
    scatter evenly over the tolerance, while real ones lie close to a constant shift in ppm, or to a line.
    """
    x, shift = matches.mz, matches.reference_mz - matches.mz
    for coefficients in range(1, min(3, len(x) - 1)):
        trend = np.sort(shift / x)[len(x) // 2] * x if coefficients == 1 else _resistant_line(x, shift)
        distance = np.abs(shift - trend) / tolerance.at(x)
        ranked = np.sort(distance)[coefficients:]
        chance = chance_of_so_many(ranked)
        chance[: max(1, len(x) // 4)] = 1.0  # a few matches can coincide on the grid of the m/z axis
        if chance.min() * len(x) < _CHANCE:  # Bonferroni, as every rank was tried
            if len(x) >= _ENOUGH_MATCHES and np.count_nonzero(distance < _CLOSE) >= _CLOSE_SHARE * len(x):
                return matches
            return matches.take(distance <= max(ranked[chance.argmin()], _CLOSE))
    return NO_MATCHES


def chance_of_so_many(ascending: np.ndarray) -> np.ndarray:
    """For the k-th value, a close upper bound of the probability that k of so many even draws from 0 to 1 are as small.

    The binomial tail is bounded by a geometric series from its first term. scipy.special would be slow to import.
    """
    count, p = len(ascending), np.clip(ascending, 1e-12, 1 - 1e-12)
    k = np.arange(1, count + 1)
    first = np.exp(np.cumsum(np.log(k[::-1] / k)) + k * np.log(p) + (count - k) * np.log1p(-p))
    ratio = (count - k) / (k + 1) * p / (1 - p)
    return np.where(ratio < 1, first / np.maximum(1 - ratio, 1e-12), 1.0)


def _resistant_line(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    half = len(x) // 2
    slope = np.median((y[-half:] - y[:half]) / (x[-half:] - x[:half]))
    return slope * x + np.median(y - slope * x)


def fit_supported_warp(matches: Matches, method: str, span: tuple[float, float] | None = None) -> MzWarp:
    """As `fit_warp`, but no more flexible than the matches support.

    Beyond the matches it goes on with their overall slope. Given enough of them and a `span`, it is `fit_warp`.
    """
    x, shift = matches.mz, matches.reference_mz - matches.mz
    if not len(x):
        return lambda mz: mz
    is_wide = x[-1] >= _NARROW * x[0]
    if is_wide and len(x) >= _ENOUGH_MATCHES:
        inner = fit_warp(matches, method, span or (x[0], x[-1]))
        if span:
            return inner
    elif degree := is_wide and _supported_degree(x, shift, DEGREES.get(method, 2)):
        inner = fit_warp(matches, list(DEGREES)[degree - 1], (x[0], x[-1]))
    else:
        factor = 1 + np.median(shift / x)
        return lambda mz: factor * mz
    slope = np.diff(inner(x[[0, -1]]))[0] / (x[-1] - x[0])
    return lambda mz: inner(inside := np.clip(mz, x[0], x[-1])) + slope * (mz - inside)


def _supported_degree(x: np.ndarray, shift: np.ndarray, highest: int) -> int:
    """By the error with which each match is predicted from the others. Zero stands for a constant shift in ppm."""
    if len(x) == 2:
        return 1  # two-point calibration
    scaled = x / x[-1]
    bases = [
        scaled[:, None],
        *(np.vander(scaled, it + 1) for it in range(1, min(highest, max(1, len(x) // 2 - 1)) + 1)),
    ]
    errors = []
    for degree, basis in enumerate(bases):
        q = np.linalg.qr(basis)[0]
        left_out = (shift - q @ (q.T @ shift)) / np.maximum(1 - (q * q).sum(axis=1), 1e-9)
        errors.append(np.abs(left_out).mean() / _CLEARLY_BETTER**degree)
    return int(np.argmin(errors))
