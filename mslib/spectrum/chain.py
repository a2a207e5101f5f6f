"""The steps that the MALDI workflow takes on one spectrum, in order (Gibb and Strimmer 2016, figure 11.1)."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mslib.params.maldi import BaselineParams, MaldiParams, PeakParams, SmoothParams
from mslib.spectrum import baseline, noise, peak_list, peaks, scaling, smoothing
from mslib.spectrum.scaling import Curve
from mslib.spectrum.supersmoother import supersmoother

_ROUNDING = 1e-12  # relative; a few thousand times the precision of float64


class Corrected(NamedTuple):
    mz: np.ndarray  # trimmed
    smoothed: np.ndarray  # after the transform and the filter
    baseline: np.ndarray
    scale: float  # the divisor; zero where the spectrum has none, and is then left undivided
    intensity: np.ndarray  # (smoothed - baseline) / scale


class ProcessedSpectrum(NamedTuple):
    """Every stage of one spectrum. All arrays but `peaks` have one value per point of `mz`."""

    mz: np.ndarray  # trimmed
    smoothed: np.ndarray  # after the transform and the filter
    baseline: np.ndarray
    intensity: np.ndarray  # less the baseline, and scaled
    noise: np.ndarray
    peaks: np.ndarray  # indices


def trim(mz: np.ndarray, intensity: np.ndarray, low: float | None, high: float | None) -> Curve:
    start = 0 if low is None else np.searchsorted(mz, low)
    stop = len(mz) if high is None else np.searchsorted(mz, high, side="right")
    return mz[start:stop], intensity[start:stop]


def smooth(intensity: np.ndarray, params: SmoothParams) -> np.ndarray:
    if params.method == "savitzky-golay":
        return np.maximum(smoothing.savitzky_golay(intensity, params.half_window, params.order), 0.0)
    if params.method == "moving-average":
        return np.maximum(smoothing.moving_average(intensity, params.half_window), 0.0)
    return intensity


def estimate_baseline(mz: np.ndarray, intensity: np.ndarray, params: BaselineParams) -> np.ndarray:
    if params.method == "none" or not len(mz):
        return np.zeros(len(mz))
    if params.method == "convex-hull":
        return baseline.convex_hull(mz, intensity)
    windowed = {"snip": baseline.snip, "tophat": baseline.tophat, "median": baseline.moving_median}
    return windowed[params.method](intensity, params.half_window)


def divisor(mz: np.ndarray, intensity: np.ndarray, method: str, pqn_reference: Curve | None = None) -> float:
    """Without its reference, which is made from TIC-scaled spectra, PQN is TIC scaling."""
    if method == "none":
        return 1.0
    if method == "median":
        value = noise.median(intensity)
    elif method == "pqn" and pqn_reference is not None:
        value = scaling.probabilistic_quotient(mz, intensity, pqn_reference)
    else:
        value = scaling.total_ion_current(mz, intensity)
    return value if 0 < value < np.inf else 0.0


def correct(
    mz: np.ndarray, intensity: np.ndarray, params: MaldiParams, pqn_reference: Curve | None = None
) -> Corrected:
    """Trim, transform, smooth, remove the baseline and scale."""
    mz, intensity = trim(mz, intensity, params.trim.mz_min, params.trim.mz_max)
    if params.takes_peak_lists:
        return _scaled_list(mz, intensity, params, pqn_reference)
    smoothed = smooth(scaling.transform(intensity, params.transform.method), params.smooth)
    background = estimate_baseline(mz, smoothed, params.baseline)
    signal = smoothed - background
    if signal.max(initial=0.0) <= _ROUNDING * smoothed.max(initial=0.0):
        signal[:] = 0.0  # A flat spectrum leaves only rounding errors, which scaling would blow up into peaks.
    scale = divisor(mz, signal, params.scale.method, pqn_reference)
    if scale:
        signal /= scale
    return Corrected(mz, smoothed, background, scale, signal)


def _scaled_list(mz: np.ndarray, intensity: np.ndarray, params: MaldiParams, pqn_reference: Curve | None) -> Corrected:
    mz, heights = peak_list.listed(mz, scaling.transform(intensity, params.transform.method))
    scale = peak_list.divisor((mz, heights), params.scale.method, pqn_reference, params.warp.tolerance)
    return Corrected(mz, heights, np.zeros(len(mz)), scale, heights / (scale or 1.0))


def estimate_noise(mz: np.ndarray, intensity: np.ndarray, params: PeakParams) -> float | np.ndarray:
    return noise.mad(intensity) if params.noise == "mad" else supersmoother(mz, intensity)


def find_peaks(intensity: np.ndarray, level: float | np.ndarray, params: PeakParams) -> np.ndarray:
    """Indices of the local maxima that rise above the noise."""
    return peaks.local_maxima(intensity, params.half_window, params.snr * level)


def detect(mz: np.ndarray, intensity: np.ndarray, params: MaldiParams) -> tuple[float | np.ndarray, np.ndarray]:
    """The noise of a corrected spectrum, and the indices of its peaks. A list has only peaks."""
    if params.takes_peak_lists:
        return 0.0, np.arange(len(mz))
    level = estimate_noise(mz, intensity, params.peaks)
    return level, find_peaks(intensity, level, params.peaks)


def process(
    mz: np.ndarray, intensity: np.ndarray, params: MaldiParams, pqn_reference: Curve | None = None
) -> ProcessedSpectrum:
    """All the steps that need no other spectrum."""
    mz, smoothed, background, _, signal = correct(mz, intensity, params, pqn_reference)
    level, found = detect(mz, signal, params)
    if params.peaks.monoisotopic:
        found = found[peaks.monoisotopic(mz[found], signal[found])]
    return ProcessedSpectrum(mz, smoothed, background, signal, level + np.zeros(len(mz)), found)
