"""Quality control of a set of MALDI spectra, from a few numbers for each."""

from __future__ import annotations

import numpy as np

from mslib.errors import MslibError, UsageError
from mslib.params.maldi import TrimParams
from mslib.spectrum.noise import mad

# The limits are empirical.
_STEP_JUMP = 0.45  # relative change between steps; one missing point gives 0.5
_MAX_JUMP_SHARE = 1e-3  # of the points
_LENGTH_TOLERANCE = 0.05  # relative to the median number of points
_MIN_SPECTRA = 5  # for a robust standard deviation
_OUTLIER_SDS, _OUTLIER_FOLD = 5, 3
_NOISE_SNR = 10  # the highest point of pure noise has about 6; the poorest of 300 real profiles has 22
_WEAK, _USELESS = 2, 10  # times weaker than another spectrum
_GOOD_QUANTILE = 0.9


def is_regular(mz: np.ndarray) -> bool:
    """Whether the steps of the axis change smoothly. Centroids and spectra with their zeros removed fail this."""
    steps = np.diff(mz)
    jumps = np.count_nonzero(np.abs(np.diff(steps)) > _STEP_JUMP * np.maximum(steps[1:], steps[:-1]))
    return bool(jumps <= _MAX_JUMP_SHARE * len(mz))


def covers_typical_range(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Which spectra cover more than half of the median range. Any two of those overlap, so all of them do."""
    start, stop = np.median(low), np.median(high)
    return np.minimum(high, stop) - np.maximum(low, start) > (stop - start) / 2


def common_range(low: np.ndarray, high: np.ndarray, trim: TrimParams) -> tuple[float, float]:
    """The range that the typical spectra share, at the ends that `trim` leaves open."""
    typical = covers_typical_range(low, high)
    if not typical.any() and None in (trim.mz_min, trim.mz_max):
        raise MslibError("the spectra share no m/z range: process each kind apart, or set trim.mz_min and trim.mz_max")
    start = float(low[typical].max()) if trim.mz_min is None else trim.mz_min
    stop = float(high[typical].min()) if trim.mz_max is None else trim.mz_max
    if start >= stop:
        raise UsageError(f"nothing is left to process: the m/z range would be {start:g} to {stop:g}")
    return start, stop


def odd_lengths(points: np.ndarray) -> np.ndarray:
    return np.abs(points - np.median(points)) > _LENGTH_TOLERANCE * np.median(points)


def outlying(values: np.ndarray, usual: np.ndarray | None = None) -> np.ndarray:
    """Which positive values lie far from the median, both in robust standard deviations and as a fold change.

    The median is that of the `usual` values, or else their own.
    """
    logs, usual = (np.log(np.maximum(it, 1e-300)) for it in (values, values if usual is None else usual))
    if len(usual) < _MIN_SPECTRA:
        return np.zeros(len(values), bool)
    return np.abs(logs - np.median(usual)) > max(_OUTLIER_SDS * mad(usual), np.log(_OUTLIER_FOLD))


def third_to_tallest(heights: np.ndarray) -> float:
    """The ratio of those peaks, by which a spike or two cannot pass for a good spectrum."""
    tallest = np.sort(heights)[-3:]
    return float(tallest[0] / tallest[-1]) if len(tallest) else 1.0


def only_noise(snr: np.ndarray) -> np.ndarray:
    """Which spectra have nothing above their noise, where good ones among them show that more can be had."""
    return (
        (snr < _NOISE_SNR) & (_WEAK * snr < np.quantile(snr, _GOOD_QUANTILE, method="higher")) if len(snr) else snr > 0
    )


def weak_replicates(snr: np.ndarray, strength: np.ndarray) -> tuple[int, np.ndarray, np.ndarray]:
    """A sample's strongest replicate, which ones are much weaker, and which could add nothing but noise to it."""
    best = int(np.lexsort([strength, snr >= _NOISE_SNR])[-1])
    if np.isinf(strength[best]):  # its noise is not known
        return best, np.isfinite(strength), snr < 0
    is_weak = (_WEAK * snr < snr[best]) | (_WEAK * strength < strength[best])
    is_far_weaker = (_USELESS * snr < snr[best]) & (_USELESS * strength < strength[best])
    return best, is_weak, is_weak & ((snr < _NOISE_SNR) | is_far_weaker)
