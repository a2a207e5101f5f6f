"""In a noisy run, random centroids line up into mass traces, and those into envelopes.

Their number grows with a high power of the density of the noise, so in a dense run they would be most of the work.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mslib.chromatogram.detect.deisotope import CLEAR_HEIGHT
from mslib.chromatogram.instrument.mz_error import TOLERANCE_SIGMAS, MassPrecision
from mslib.chromatogram.mass_traces import Traces, scans_of
from mslib.scans import PeakMap

# All of these values are empirical. Stricter ones reject more noise, and more brief or weak peaks.
REAL_TRACE = 8  # the centroids of shorter traces are counted as noise
CHANCE_SCANS, MAX_CHANCE = 3, 0.5  # a trace can continue in any of this many scans, with at most this probability
FEATURES_PER_LENGTH = 30  # about one real feature in this many has any one of the short lengths
TRACES_PER_FEATURE = 3  # of those that count as real
MIN_MEAN_STEP = 1.5  # scans between the centroids of a hopeless trace; a brief ion is seen in consecutive ones
_CENTRAL = (0.05, 0.95)  # the quantiles of m/z between which the density is taken


class Chance(NamedTuple):
    """How crowded with noise a run is."""

    scatter: MassPrecision = MassPrecision()
    typical_intensity: float = 1.0
    per_point: float = 0.0  # what each centroid of the run adds to the number in one Da of one scan
    # Those in no trace, as the run's sample shows them. Short traces do not count: in real runs of few scans for
    # each peak, many are ions.
    lone_points: float = 0.0
    real_traces: float = 0.0  # likewise from the sample

    @classmethod
    def of(
        cls, scatter: MassPrecision, mz: np.ndarray, intensity: float, sample: PeakMap, traces: Traces, points: int
    ) -> Chance:
        """For a run of so many `points`, with these evenly sampled `mz`, whose `sample` has these `traces`."""
        low, high = np.quantile(mz, _CENTRAL)
        per_point = (_CENTRAL[1] - _CENTRAL[0]) / len(sample.rt) / max(high - low, 1.0)
        scale = points / max(sample.size, 1)
        lone, real = sample.size - int(traces.size.sum()), int(np.count_nonzero(traces.size >= REAL_TRACE))
        return cls(scatter, intensity, per_point, scale * lone, scale * real)

    def in_a_scan(self, mz: np.ndarray, noise_points: float) -> np.ndarray:
        """The number of random centroids that a scan has within the tolerance of a trace at each m/z."""
        window = 2 * TOLERANCE_SIGMAS * 2**0.5 * self.scatter.deviation(mz, self.typical_intensity)
        return window * self.per_point * noise_points

    def are_hopeless(self, peaks: PeakMap, traces: Traces, detection_limit: float) -> np.ndarray:
        """The faint traces that are so short and so thin that noise makes more of them than the run has features."""
        first, last = (scans_of(peaks, traces.points[it]) for it in (traces.start, traces.start + traces.size - 1))
        steps = (last - first) / np.maximum(traces.size - 1, 1)
        continues = np.minimum(self.in_a_scan(traces.mz, self.lone_points) * steps, 1)
        by_chance = self.lone_points * continues ** (traces.size - 1)
        is_common = by_chance > self.real_traces / TRACES_PER_FEATURE + FEATURES_PER_LENGTH
        return is_common & (steps > MIN_MEAN_STEP) & (traces.height < CLEAR_HEIGHT * detection_limit)

    def log_odds(self, found: np.ndarray, noise_points: int, envelopes: int) -> np.ndarray:
        """To subtract from each weak peak, in a run that has turned out to have so many of both."""
        continues = np.minimum(CHANCE_SCANS * self.in_a_scan(found["mz"], noise_points), MAX_CHANCE)
        by_chance = noise_points * continues ** (found["scans"] - 1.0)
        return np.log1p(by_chance / (envelopes / FEATURES_PER_LENGTH + 1)) * (found["height_over_lod"] < CLEAR_HEIGHT)


def points_of_ions(traces: Traces) -> int:
    return int(traces.size[traces.size >= REAL_TRACE].sum())
