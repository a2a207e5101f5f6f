"""Screening of a whole peak map in one task. The screen job runs the same steps, with a task for each block of m/z."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from mslib._arrays import nearest
from mslib.chromatogram.instrument.mass_precision import estimate_mass_precision
from mslib.chromatogram.instrument.mz_error import TOLERANCE_SIGMAS
from mslib.chromatogram.screening.local_fdr import classify_chromatograms
from mslib.chromatogram.screening.mqi import screen_chromatograms
from mslib.chromatogram.screening.spikes import RunNoise, estimate_noise
from mslib.chromatogram.slices import Slice, assembled, plan_slices, sample_of
from mslib.chromatogram.spool import BAND, Centroids
from mslib.chromatogram.xic import Chromatograms, bin_labels, gather, rounded_labels, trace_labels
from mslib.mz import REFERENCE_MZ
from mslib.params.base import Tolerance
from mslib.params.screen import ScreenParams
from mslib.scans import PeakMap

MIN_SCANS = 50  # empirical: with fewer, a peak cannot be told from a background
# Empirical: a rejected chromatogram stays if it has fewer points than this, or than one scan in this many. Higher
# limits keep more faint isotopes, and more noise.
_STRAY_POINTS, _STRAY_ONE_IN = 10, 50
_SLICE_SHARE = 0.35  # a point takes about three times the memory here that it does in detection


def estimate_screen_params(peaks: Centroids, params: ScreenParams) -> ScreenParams:
    """The parameters with the kind of chromatogram, and the tolerance of a trace, estimated from the run."""
    if params.chromatograms in ("bins", "rounded"):
        return params
    if params.mz_tolerance is not None:
        return replace(params, chromatograms="traces")
    scatter = estimate_mass_precision(peaks)
    if scatter.unit_resolution and params.chromatograms is None:
        return replace(params, chromatograms="bins")
    daltons = TOLERANCE_SIGMAS * scatter.deviation(REFERENCE_MZ, scatter.min_intensity)
    value = daltons if scatter.absolute else 1e6 * daltons / REFERENCE_MZ
    tolerance = Tolerance(float(f"{value:.3g}"), "Da" if scatter.absolute else "ppm")
    return replace(params, chromatograms="traces", mz_tolerance=tolerance)


def build_chromatograms(peaks: PeakMap, settled: ScreenParams) -> tuple[Chromatograms, np.ndarray]:
    """The chromatograms, and the point into which each centroid was summed."""
    if settled.chromatograms == "traces" and settled.mz_tolerance:
        return gather(peaks, trace_labels(peaks, settled.mz_tolerance))
    labels = rounded_labels if settled.chromatograms == "rounded" else bin_labels
    return gather(peaks, labels(peaks, settled.bin_width))


class SlicedChromatograms:
    """The chromatograms of a series, a slice of m/z at a time."""

    def __init__(self, peaks: Centroids, params: ScreenParams) -> None:
        self.peaks, self.settled = peaks, estimate_screen_params(peaks, params)
        widest = self.settled.mz_tolerance.at(peaks.summary.mz_range[1]) if self.settled.mz_tolerance else 0.0
        # A chromatogram has to lie whole in the slice that has its mean m/z, and so do its neighbours.
        margin = max(BAND, 2 * params.bin_width, 4 * float(widest))
        self.slices = plan_slices(peaks, margin, margin, _SLICE_SHARE)
        # That of a map in memory is built only once.
        self._whole = build_chromatograms(peaks, self.settled) if isinstance(peaks, PeakMap) else None
        # Of the whole series, so that it does not depend on how the chromatograms are divided.
        self.noise: RunNoise = estimate_noise(self.built(sample_of(peaks, 2 * _SLICE_SHARE))[0], params)

    def built(self, peaks: PeakMap) -> tuple[Chromatograms, np.ndarray]:
        """As `build_chromatograms`, for a slice that has been read."""
        return self._whole or build_chromatograms(peaks, self.settled)

    def owned_by(self, part: Slice) -> Chromatograms:
        chromatograms = self.built(part.read(self.peaks))[0]
        return chromatograms if self._whole else chromatograms.select(part.owns(chromatograms.mz))


class _Despiked(NamedTuple):
    """Of one slice."""

    measures: pd.DataFrame  # of the chromatograms that it owns, with their `mz`
    points: np.ndarray  # of all its chromatograms, those that were spikes
    share: np.ndarray  # what remains of each


def screen_peak_map(peaks: Centroids, params: ScreenParams) -> Centroids:
    """The peak map without its spikes, and without the rejected chromatograms that are more than stray centroids."""
    if len(peaks.rt) < MIN_SCANS or not peaks.size:
        return peaks
    series = SlicedChromatograms(peaks, params)
    despiked = {part: _despiked(series, part, params) for part in series.slices}
    measures = pd.concat([it.measures for it in despiked.values()]).sort_values("mz", kind="stable")
    compound = classify_chromatograms(measures, len(peaks.rt), params).compound
    return assembled(peaks, partial(_screened, series, despiked, measures["mz"].to_numpy(), compound), series.slices)


def _despiked(series: SlicedChromatograms, part: Slice, params: ScreenParams) -> _Despiked:
    chromatograms = series.built(part.read(series.peaks))[0]
    screened = screen_chromatograms(chromatograms, series.noise, params)
    points = np.flatnonzero(screened.intensity != chromatograms.intensity)
    measures = screened.measures.assign(mz=chromatograms.mz)[part.owns(chromatograms.mz)]
    return _Despiked(measures, points, screened.intensity[points] / chromatograms.intensity[points])


def _screened(
    series: SlicedChromatograms, despiked: dict[Slice, _Despiked], mz: np.ndarray, compound: np.ndarray, part: Slice
) -> PeakMap:
    """`compound` is the verdict on the chromatogram at each `mz`. One on the border may be the next slice's."""
    peaks = part.read(series.peaks)
    chromatograms, point = series.built(peaks)
    # Stray centroids make no feature, but detection learns the noise from them, and some are faint isotopes.
    is_stray = chromatograms.sizes < max(_STRAY_POINTS, len(peaks.rt) // _STRAY_ONE_IN)
    share = np.repeat(compound[nearest(mz, chromatograms.mz)] | is_stray, chromatograms.sizes).astype(float)
    share[despiked[part].points] *= despiked[part].share
    intensity = (peaks.intensity * share[point]).astype(np.float32)
    return replace(peaks, intensity=intensity).select_points(intensity > 0)
