"""What is estimated from a whole series of scans before any part of it is searched for features."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mslib.chromatogram.detect.chance import Chance
from mslib.chromatogram.detect.deisotope import SPARSE_SAMPLING, STRONG, Rules
from mslib.chromatogram.detect.workspace import detection_limits
from mslib.chromatogram.instrument.mz_error import MassPrecision
from mslib.chromatogram.mass_traces import Traces, find_traces
from mslib.chromatogram.peak_width_and_noise import IntensityNoise, estimate_peak_width_and_noise, scan_interval
from mslib.chromatogram.preparation import prepare_peak_map
from mslib.chromatogram.slices import FEWEST_BANDS, every_nth_point, sample_of
from mslib.chromatogram.spool import BAND, Centroids, band_of
from mslib.mz import REFERENCE_MZ
from mslib.params.detect import DetectParams
from mslib.params.screen import ScreenParams
from mslib.scans import PeakMap

# Empirical: below it, most peaks of the real time-of-flight runs tested have no partner in the replicate injections.
MIN_SIGNAL_TO_NOISE = 6.0

# The remaining values are empirical. Stricter ones reject more noise, and more brief or weak peaks.
MIN_SCANS, MIN_SCANS_WELL_SAMPLED = 3, 4  # of a peak, where peaks are sparsely and well sampled
WIDTH_PER_REQUIRED_SCAN = 6  # a peak also needs a sixth of the scans of a typical FWHM
SPACING_SIGMAS = 6  # at unit resolution a charge is tried only if its isotopes lie this many standard deviations apart
SAMPLED_POINTS = 5000  # for quantiles; more would be slower and hardly steadier
# A centroid of this many detection limits costs the search this many times as much as a weaker one. The cost also grows
# with the root of m/z, as tolerances and envelopes widen. All this is empirical, and only balances the tasks.
_COSTLY_HEIGHT, _COSTLY_WEIGHT = 3.0, 2.0
# Da below a range of m/z at which its search begins, to find what the ions there leave. Empirical: real runs needed
# under 32, and the densest part of a full-size simulated one 64 to 96.
WARM_UP = 80.0
_BISECTIONS = 20
ESTIMATES = (
    *("mz_error_ppm", "mz_scatter_ppm", "mz_grid_ppm", "peak_width", "noise", "ceiling", "scan_interval"),
    *("envelope_share", "multiply_charged_share"),
)


class Detection(NamedTuple):
    """All that is estimated from the whole of one series, which is the same for all its slices."""

    peaks: Centroids  # as prepared
    estimates: dict[str, float]
    ceiling: float
    noise_level: float = 0.0
    scatter: MassPrecision = MassPrecision()
    noise: IntensityNoise = IntensityNoise()
    width: float = 0.0  # scans
    rules: Rules = Rules(MIN_SCANS, 0, False, False, 0.0)
    strong: float = np.inf  # the intensity from which a trace may be shorter than the rules ask
    chance: Chance = Chance()
    sampled_mz: np.ndarray = np.empty(0)  # of some centroids, evenly spread; none if there is nothing to find
    sampled_cost: np.ndarray = np.empty(0)  # of searching each, in no unit
    traces: Traces | None = None  # of a map that is in memory, as the estimates have found them

    def ranges(self, count: int) -> list[tuple[float, float]]:
        """At most so many ranges that cover all m/z, and take about equally long to search."""
        if not len(self.sampled_mz):
            return []
        if isinstance(self.peaks, PeakMap):
            return [(-np.inf, np.inf)]
        bands = np.minimum(self.sampled_mz // BAND, band_of(np.inf)).astype(int)
        inner = [BAND * it for it in _even_borders(np.r_[0, np.cumsum(np.bincount(bands, self.sampled_cost))], count)]
        return list(zip([-np.inf, *inner], [*inner, np.inf]))


def _even_borders(cost_below: np.ndarray, count: int) -> list[int]:
    """The bands at which ranges begin, such that the costliest, with its warm-up, is as cheap as `count` allow."""

    def borders_within(limit: float) -> list[int]:
        borders = [0]
        while len(borders) <= count and cost_below[borders[-1]] < cost_below[-1]:
            begun = cost_below[max(borders[-1] - int(WARM_UP / BAND), 0)]
            reached = int(np.searchsorted(cost_below, begun + limit, "right")) - 1
            borders.append(min(max(reached, borders[-1] + FEWEST_BANDS), len(cost_below) - 1))
        return borders

    low, high = 0.0, float(cost_below[-1])
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        low, high = (low, middle) if cost_below[borders_within(middle)[-1]] == cost_below[-1] else (middle, high)
    return borders_within(high)[1:-1]


def plan_detection(peaks: Centroids, params: DetectParams, screen: ScreenParams | None) -> Detection:
    estimates = dict.fromkeys(ESTIMATES, float("nan"))
    interval = estimates["scan_interval"] = scan_interval(peaks)
    peaks, scatter, measured, noise_level, ceiling = prepare_peak_map(peaks, params.mz_tolerance, params.noise, screen)
    if peaks.size == 0 or not interval > 0:
        return Detection(peaks, estimates, ceiling)
    limit, sample = float(np.median(detection_limits(peaks))), sample_of(peaks)
    strong = np.inf if params.min_scans else STRONG * limit
    traces = find_traces(sample, scatter, min(params.min_scans or MIN_SCANS, MIN_SCANS), strong)
    width, noise = estimate_peak_width_and_noise(sample, traces)
    width = min(params.peak_width / interval if params.peak_width else width, float(len(peaks.rt)))
    well_sampled_scans = max(MIN_SCANS_WELL_SAMPLED, int(width / WIDTH_PER_REQUIRED_SCAN))
    rules = Rules(
        min_scans=params.min_scans or (well_sampled_scans if width > SPARSE_SAMPLING else MIN_SCANS),
        max_charge=_highest_charge(scatter, params),
        keeps_brief=params.min_scans is None,
        keeps_tails=params.envelope == "required",
        min_signal_to_noise=MIN_SIGNAL_TO_NOISE if params.envelope == "optional" or noise_level else 0.0,
        any_formula=params.envelope == "optional" and not scatter.unit_resolution,
    )
    mz, intensity = every_nth_point(peaks, max(peaks.size // SAMPLED_POINTS, 1))
    typical = float(np.median(mz)), float(np.median(intensity))
    estimates.update(
        mz_error_ppm=float(1e6 * scatter.deviation(*typical) / typical[0]),
        mz_scatter_ppm=float(1e6 * measured.deviation(*typical) / typical[0]),
        mz_grid_ppm=float(1e6 * measured.grid.step(REFERENCE_MZ) / REFERENCE_MZ) or np.nan,
        ceiling=ceiling if np.isfinite(ceiling) else np.nan,
        peak_width=width * interval,
        noise=limit,
    )
    chance = Chance.of(scatter, mz, typical[1], sample, traces, peaks.size)
    cost = np.where(intensity > _COSTLY_HEIGHT * limit, _COSTLY_WEIGHT, 1.0) * np.sqrt(mz)
    known = traces if sample is peaks else None
    return Detection(
        peaks, estimates, ceiling, noise_level, scatter, noise, width, rules, strong, chance, mz, cost, known
    )


def _highest_charge(scatter: MassPrecision, params: DetectParams) -> int:
    """The highest charge to try. At unit resolution only wide isotope spacings are resolved, and a small molecule's
    isotope cannot be told from a co-eluting compound."""
    if not scatter.unit_resolution:
        return params.max_charge
    if params.envelope == "optional":
        return 0
    return int(np.clip(1 / (SPACING_SIGMAS * scatter.deviation(REFERENCE_MZ)), 1, params.max_charge))
