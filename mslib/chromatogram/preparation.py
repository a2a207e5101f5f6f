"""Corrects a peak map for noise and detector saturation, so that every method sees the same ions."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mslib.chromatogram.instrument.mass_precision import estimate_mass_precision
from mslib.chromatogram.instrument.mz_error import MassPrecision
from mslib.chromatogram.instrument.noise_level import estimate_noise_level
from mslib.chromatogram.instrument.saturation import find_ceiling, restore_clipped
from mslib.chromatogram.slices import transformed
from mslib.chromatogram.spool import Centroids
from mslib.params.base import Tolerance
from mslib.params.screen import ScreenParams


class Prepared(NamedTuple):
    peaks: Centroids
    scatter: MassPrecision
    measured: MassPrecision  # the run's own precision, which differs from `scatter` if a tolerance was given
    noise_level: float  # the centroids up to it were dropped; 0 if the instrument had applied a threshold
    ceiling: float  # the centroids from it on were clipped and have been restored; infinite if none were


def prepare_peak_map(
    peaks: Centroids,
    tolerance: Tolerance | None = None,
    noise_level: float | None = None,
    screen: ScreenParams | None = None,
) -> Prepared:
    """Settings that are not given are estimated. Screening comes last, as it removes ions that the estimates need."""
    measured = estimate_mass_precision(peaks)
    if noise_level is None:
        noise_level = estimate_noise_level(peaks, measured)
    if noise_level:
        peaks = transformed(peaks, lambda part: part.select_points(part.intensity > noise_level), 0.0)
        measured = estimate_mass_precision(peaks)
    scatter = estimate_mass_precision(peaks, tolerance) if tolerance else measured
    ceiling = find_ceiling(peaks)
    if np.isfinite(ceiling):
        peaks = restore_clipped(peaks, scatter, ceiling)
    if screen:
        # Deferred: the import takes about 0.07 s, and most runs are not screened.
        from mslib.chromatogram.screening.whole_run import screen_peak_map

        peaks = screen_peak_map(peaks, screen)
    return Prepared(peaks, scatter, measured, noise_level, ceiling)
