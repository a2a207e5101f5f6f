"""The intensity below which a run's centroids are noise, where the instrument has applied no threshold of its own.

A time-of-flight detector records single ions at any m/z. Such centroids lie so densely that they line up into traces
and envelopes by chance, and a scan's weakest point is then far below the limit at which an ion can be seen.
"""

from __future__ import annotations

import numpy as np

from mslib._arrays import nearest
from mslib.chromatogram.instrument.mass_precision import DECOY_SHIFT, sampled_scans
from mslib.chromatogram.instrument.mz_error import MassPrecision
from mslib.chromatogram.spool import Centroids

# At their weakest centroids, the thresholded real runs tested have a chance partner for 0 to 0.22 of them, and the
# unthresholded ones for 0.56 and 0.87.
MAX_DECOY_RATE = 0.25
# Empirical. Values that put the noise level higher remove more chance features, and more weak ions.
MIN_EXCESS = 2.0  # times as many partners as by chance show that weak centroids are ions, however dense they are
PARTNER_SIGMAS, PARTNER_SHARE = 3.0, 1 / 3  # a partner lies this near, and has at least this share of the intensity
BANDS, MIN_PER_BAND = 40, 100  # of intensity; more bands give a finer and noisier estimate


def estimate_noise_level(peaks: Centroids, scatter: MassPrecision) -> float:
    """The intensity up to which centroids find a partner in the next scan mostly by chance; 0 if none do."""
    parts = [_partners(peaks, scatter, *scans) for scans in sampled_scans(peaks)]
    if sum(len(part[0]) for part in parts) < BANDS * MIN_PER_BAND:
        return 0.0
    intensity, real, decoy = map(np.concatenate, zip(*parts))
    level = 0.0
    for band in np.array_split(np.argsort(intensity, kind="stable"), BANDS)[:-1]:
        if decoy[band].mean() < MAX_DECOY_RATE or real[band].mean() > MIN_EXCESS * decoy[band].mean():
            break
        level = float(intensity[band[-1]])
    return level


def _partners(peaks: Centroids, scatter: MassPrecision, this: int, following: int, distant: int) -> list[np.ndarray]:
    """A scan's intensities, which have a partner in the next scan, and which have one at a decoy place."""
    mz, intensity = peaks.scan(this)
    reach = PARTNER_SIGMAS * np.sqrt(2) * scatter.deviation(mz, intensity)

    def has_partner(scan: int, place: np.ndarray) -> np.ndarray:
        other_mz, other = peaks.scan(scan)
        found = nearest(other_mz, place)
        return (np.abs(other_mz[found] - place) < reach) & (other[found] > PARTNER_SHARE * intensity)

    return [intensity, has_partner(following, mz), has_partner(distant, mz + DECOY_SHIFT)]
