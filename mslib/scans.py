"""Internal. The arrays that pass from the readers to the numerical packages."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np


class Series(NamedTuple):
    """What sets apart the interleaved scans of a run that have to be traced separately."""

    polarity: int = 0  # +1, -1, or 0 where the file does not say
    faims_cv: float | None = None  # volts
    window: tuple[float, float] | None = None  # the m/z range that was scanned


class Scan(NamedTuple):
    """One MS1 spectrum as recorded: profile or centroids, m/z ascending, all values finite, possibly empty."""

    rt: float  # seconds
    mz: np.ndarray  # float64
    intensity: np.ndarray  # float32 or float64
    series: Series = Series()


@dataclass(frozen=True)
class PeakMap:
    """The centroids of one series in time order. Scan `i` is `offsets[i]:offsets[i + 1]`, m/z ascending."""

    rt: np.ndarray  # float64, seconds, one per scan
    offsets: np.ndarray  # int64
    mz: np.ndarray  # float64
    intensity: np.ndarray  # float32, positive
    series: Series = Series()
