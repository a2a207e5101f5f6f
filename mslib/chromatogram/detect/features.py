"""Feature detection: from the centroids of one series to one row for each eluting ion."""

from __future__ import annotations

import numpy as np
import pandas as pd

from mslib._arrays import order_by
from mslib.chromatogram.detect.deisotope import (
    CLEAR_HEIGHT,
    MIN_LOG_ODDS,
    PEAK,
    SPARSE_SAMPLING,
    STRONG,
    Rules,
    deisotope,
)
from mslib.chromatogram.detect.isotope_fit import envelope_over_monoisotopic
from mslib.chromatogram.detect.side_lobes import are_side_lobes
from mslib.chromatogram.detect.workspace import Workspace, detection_limits, make_workspace
from mslib.chromatogram.instrument.mz_error import TOLERANCE_SIGMAS, MassPrecision
from mslib.chromatogram.mass_traces import find_traces
from mslib.chromatogram.peak_width_and_noise import estimate_peak_width_and_noise, scan_interval
from mslib.chromatogram.preparation import prepare_peak_map
from mslib.mz import REFERENCE_MZ
from mslib.params.detect import DetectParams
from mslib.params.screen import ScreenParams
from mslib.scans import PeakMap

COLUMNS = (
    *("mz", "charge", "rt", "rt_start", "rt_end", "fwhm", "intensity", "height"),
    *("isotopes", "isotope_ratio", "heavy_factor", "mz_error", "quality", "saturated"),
)
LOD_OVER_NOISE = 3.0  # the conventional limit of detection, applied in runs whose noise level had to be estimated
# Empirical: below it, most peaks of the real time-of-flight runs tested have no partner in the replicate injections.
MIN_SIGNAL_TO_NOISE = 6.0

# The remaining values are empirical. Stricter ones reject more noise, and more brief or weak peaks.
MIN_SCANS, MIN_SCANS_WELL_SAMPLED = 3, 4  # of a peak, where peaks are sparsely and well sampled
WIDTH_PER_REQUIRED_SCAN = 6  # a peak also needs a sixth of the scans of a typical FWHM
MIN_LONE_WIDTH = 0.4  # of the typical FWHM, for a peak without an envelope
SPACING_SIGMAS = 6  # at unit resolution a charge is tried only if its isotopes lie this many standard deviations apart
# The correction for centroids that line up by chance.
REAL_TRACE = 8  # the centroids of shorter traces are counted as noise
CHANCE_SCANS, MAX_CHANCE = 3, 0.5  # a trace can continue in any of this many scans, with at most this probability
FEATURES_PER_LENGTH = 30  # about one real feature in this many has any one of the short lengths
CHANCE_ALLOWANCE = 0.1  # log odds; a negligible correction must not remove an envelope that has just passed
SAMPLED_POINTS = 5000  # for quantiles; more would be slower and hardly steadier
# These only set the scale of `quality`: 0.63 at these log odds, and half the maximum of a lone peak at this height.
QUALITY_LOG_ODDS, QUALITY_HEIGHT, MAX_LONE_QUALITY = 10, 4 * CLEAR_HEIGHT, 0.5
ESTIMATES = (
    *("mz_error_ppm", "mz_scatter_ppm", "mz_grid_ppm", "peak_width", "noise", "ceiling", "scan_interval"),
    *("envelope_share", "multiply_charged_share"),
)


def detect_features(
    peaks: PeakMap, params: DetectParams, screen: ScreenParams | None = None
) -> tuple[pd.DataFrame, dict[str, float]]:
    """The features in order of m/z, and what was estimated from the run (NaN where it could not be).

    `mz_error_ppm` is the scatter that was used, and `mz_scatter_ppm` the run's own, which differs only if a tolerance
    is given. `envelope_share` is the share of the clear peaks that have isotopes, and `multiply_charged_share` that of
    the envelopes with a charge above 1.
    """
    estimates = dict.fromkeys(ESTIMATES, float("nan"))
    interval = estimates["scan_interval"] = scan_interval(peaks)
    peaks, scatter, measured, noise_level, ceiling = prepare_peak_map(peaks, params.mz_tolerance, params.noise, screen)
    if len(peaks.mz) == 0 or not interval > 0:
        return _frame(np.empty(0, PEAK), ceiling), estimates
    strong = np.inf if params.min_scans else STRONG * float(np.median(detection_limits(peaks)))
    traces = find_traces(peaks, scatter, min(params.min_scans or MIN_SCANS, MIN_SCANS), strong)
    width, noise = estimate_peak_width_and_noise(peaks, traces)
    width = min(params.peak_width / interval if params.peak_width else width, float(len(peaks.rt)))
    run = make_workspace(peaks, scatter, noise, width)
    well_sampled_scans = max(MIN_SCANS_WELL_SAMPLED, int(width / WIDTH_PER_REQUIRED_SCAN))
    rules = Rules(
        min_scans=params.min_scans or (well_sampled_scans if width > SPARSE_SAMPLING else MIN_SCANS),
        max_charge=_highest_charge(scatter, params),
        keeps_brief=params.min_scans is None,
        keeps_tails=params.envelope == "required",
        min_signal_to_noise=MIN_SIGNAL_TO_NOISE if params.envelope == "optional" or noise_level else 0.0,
        any_formula=params.envelope == "optional" and not scatter.unit_resolution,
    )
    found = deisotope(run, traces, rules)

    noise_points = len(peaks.mz) - int(traces.size[traces.size >= REAL_TRACE].sum())
    found["log_odds"] -= _odds_of_chance(run, noise_points, found)
    found = found[(found["fits_averagine"] == 0) | (found["log_odds"] >= MIN_LOG_ODDS - CHANCE_ALLOWANCE)]
    found = found[found["height_over_lod"] > LOD_OVER_NOISE] if noise_level else found
    found = found[~are_side_lobes(found)]

    charged = found["charge"] > 0
    if rules.max_charge:
        found["intensity"][~charged] *= envelope_over_monoisotopic(found["mz"][~charged])
    clear = (found["is_clear"] > 0) & (found["fwhm"] >= MIN_LONE_WIDTH * width * interval)
    estimates.update(
        mz_error_ppm=_typical_error(run, scatter),
        mz_scatter_ppm=_typical_error(run, measured),
        mz_grid_ppm=float(1e6 * measured.grid.step(REFERENCE_MZ) / REFERENCE_MZ) or np.nan,
        ceiling=ceiling if np.isfinite(ceiling) else np.nan,
        peak_width=width * interval,
        noise=float(np.median(run.scans["detection_limit"])),
        envelope_share=_share(charged[clear & (found["height_over_lod"] >= CLEAR_HEIGHT)]),
        multiply_charged_share=_share(found["charge"][charged] > 1),
    )
    kept = (found["fits_averagine"] > 0) | (clear & (params.envelope == "optional"))
    return _frame(found[kept & (found["height"] >= params.min_height)], ceiling), estimates


def _highest_charge(scatter: MassPrecision, params: DetectParams) -> int:
    """The highest charge to try. At unit resolution only wide isotope spacings are resolved, and a small molecule's
    isotope cannot be told from a co-eluting compound."""
    if not scatter.unit_resolution:
        return params.max_charge
    if params.envelope == "optional":
        return 0
    return int(np.clip(1 / (SPACING_SIGMAS * scatter.deviation(REFERENCE_MZ)), 1, params.max_charge))


def _odds_of_chance(run: Workspace, noise_points: int, found: np.ndarray) -> np.ndarray:
    """The log odds to subtract from each weak peak because, in a noisy run, random centroids line up into traces."""
    low, middle, high = np.quantile(run.mz[:: max(len(run.mz) // SAMPLED_POINTS, 1)], [0.05, 0.5, 0.95])
    window = 2 * TOLERANCE_SIGMAS * 2**0.5 * 1e-6 * _typical_error(run, run.scatter) * middle
    # The range from `low` to `high` holds 0.9 of the centroids.
    continues = min(CHANCE_SCANS * window * 0.9 * noise_points / len(run.scans) / max(high - low, 1.0), MAX_CHANCE)
    by_chance = noise_points * continues ** (found["scans"] - 1.0)
    real = np.count_nonzero(found["charge"]) / FEATURES_PER_LENGTH + 1
    return np.log1p(by_chance / real) * (found["height_over_lod"] < CLEAR_HEIGHT)


def _typical_error(run: Workspace, scatter: MassPrecision) -> float:
    """The m/z standard deviation of the median centroid, in ppm."""
    stride = max(len(run.mz) // SAMPLED_POINTS, 1)
    mz, level = (float(np.median(values[::stride])) for values in (run.mz, run.points["intensity"]))
    return float(1e6 * scatter.deviation(mz, level) / mz)


def _share(flags: np.ndarray) -> float:
    return float(flags.mean()) if len(flags) else float("nan")


def _frame(found: np.ndarray, ceiling: float) -> pd.DataFrame:
    found = found[order_by(found["mz"], found["rt"])]
    of_envelope = 1 - np.exp(-np.maximum(found["log_odds"], 0) / QUALITY_LOG_ODDS)
    of_lone_peak = MAX_LONE_QUALITY * found["height_over_lod"] / (found["height_over_lod"] + QUALITY_HEIGHT)
    quality = np.where(found["charge"] > 0, of_envelope, of_lone_peak)
    # A heavy ion's second isotope is clipped before its first.
    derived = {
        "quality": quality,
        "saturated": found["height"] * np.fmax(found["isotope_ratio"], found["tallest"]) >= ceiling,
    }
    return pd.DataFrame({name: derived[name] if name in derived else found[name] for name in COLUMNS})
