"""PDA's thresholds for a study: those that were given, and the rest from what its runs show."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mslib.params.base import Tolerance


@dataclass(frozen=True)
class Thresholds:
    """Times are seconds."""

    mz: Tolerance
    rt: float
    max_shift: float
    min_features: int
    max_width: float
    peak_width: float  # the usual width at half height
    scan_intervals: tuple[float, ...]  # of each run
    per_scan: bool = True  # a feature is a centroid of one scan, not a whole chromatographic peak


def in_tolerances(mz: np.ndarray, tolerance: Tolerance) -> np.ndarray:
    """The m/z axis on which the tolerance is 1 everywhere."""
    return np.log(mz) / tolerance.relative if tolerance.relative else mz / tolerance.absolute
