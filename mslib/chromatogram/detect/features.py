"""Feature detection: from the centroids of one series to one row for each eluting ion."""

from __future__ import annotations

from collections.abc import Iterable
from tempfile import SpooledTemporaryFile

import numpy as np
import pandas as pd

from mslib._arrays import order_by
from mslib._temporary import naming_the_folder
from mslib.chromatogram.detect.deisotope import (
    CLEAR_HEIGHT,
    MIN_LOG_ODDS,
    PEAK,
)
from mslib.chromatogram.detect.isotope_fit import envelope_over_monoisotopic
from mslib.chromatogram.detect.plan import Detection, plan_detection
from mslib.chromatogram.detect.search import Found, Searched, join_ranges, search_range
from mslib.chromatogram.detect.side_lobes import has_side_lobes
from mslib.chromatogram.spool import Centroids
from mslib.params.detect import DetectParams
from mslib.params.screen import ScreenParams

COLUMNS = (
    *("mz", "charge", "rt", "rt_start", "rt_end", "fwhm", "intensity", "height"),
    *("isotopes", "isotope_ratio", "heavy_factor", "mz_error", "quality", "saturated"),
)
# These values are empirical. Stricter ones reject more noise, and more brief or weak peaks.
MIN_LONE_WIDTH = 0.4  # of the typical FWHM, for a peak without an envelope
CHANCE_ALLOWANCE = 0.1  # log odds; a negligible correction for chance must not remove an envelope that has just passed
# These only set the scale of `quality`: 0.63 at these log odds, and half the maximum of a lone peak at this height.
QUALITY_LOG_ODDS, QUALITY_HEIGHT, MAX_LONE_QUALITY = 10, 4 * CLEAR_HEIGHT, 0.5
_PEAKS_IN_MEMORY = 100_000  # affects only speed and memory


def detect_features(
    peaks: Centroids, params: DetectParams, screen: ScreenParams | None = None
) -> tuple[pd.DataFrame, dict[str, float]]:
    """The features in order of m/z, and what was estimated from the run (NaN where it could not be).

    `mz_error_ppm` is the scatter that was used, and `mz_scatter_ppm` the run's own, which differs only if a tolerance
    is given. `envelope_share` is the share of the clear peaks that have isotopes, and `multiply_charged_share` that of
    the envelopes with a charge above 1.
    """
    detection = plan_detection(peaks, params, screen)
    return conclude_detection(detection, [search_range(detection, *it) for it in detection.ranges(1)], params)


def conclude_detection(
    detection: Detection, ranges: Iterable[Iterable[Searched]], params: DetectParams
) -> tuple[pd.DataFrame, dict[str, float]]:
    """Apply the rules that need the peaks of all slices. Gives what `detect_features` does."""
    found, (together, apart) = _not_by_chance(detection, join_ranges(detection, ranges))
    is_real = np.ones(len(found), bool)
    if has_side_lobes(together + found["lobe_of"].sum(), apart + found["decoy_lobe_of"].sum()):
        is_real = found["lobe_of"] == 0

    charged = found["charge"] > 0
    if detection.rules.max_charge:
        found["intensity"][~charged] *= envelope_over_monoisotopic(found["mz"][~charged])
    clear = is_real & (found["is_clear"] > 0) & (found["fwhm"] >= MIN_LONE_WIDTH * detection.estimates["peak_width"])
    shares = {
        "envelope_share": _share(charged[clear & (found["height_over_lod"] >= CLEAR_HEIGHT)]),
        "multiply_charged_share": _share(found["charge"][is_real & charged] > 1),
    }
    kept = (is_real & (found["fits_averagine"] > 0)) | (clear & (params.envelope == "optional"))
    kept &= found["height"] >= params.min_height
    return _frame(found, np.flatnonzero(kept), detection.ceiling), detection.estimates | shares


def _not_by_chance(detection: Detection, slices: Iterable[Found]) -> tuple[np.ndarray, np.ndarray]:
    """The peaks without the envelopes that noise may have made, and the sums of the slices' `other_lobes`."""
    in_memory = _PEAKS_IN_MEMORY * PEAK.itemsize
    with SpooledTemporaryFile(in_memory) as waiting:  # the rate of chance is known only after the last slice
        noise_points, envelopes, lobes = 0, 0, np.zeros(2, int)
        for it in slices:
            with naming_the_folder():
                waiting.write(it.peaks.data)
            noise_points += it.noise_points
            envelopes += it.envelopes
            lobes += it.other_lobes
        found, size = np.empty(waiting.tell() // PEAK.itemsize, PEAK), 0  # only the rows that are written take memory
        waiting.seek(0)
        while piece := waiting.read(in_memory):
            peaks = np.frombuffer(piece, PEAK).copy()
            peaks["log_odds"] -= detection.chance.log_odds(peaks, noise_points, envelopes)
            peaks = peaks[(peaks["fits_averagine"] == 0) | (peaks["log_odds"] >= MIN_LOG_ODDS - CHANCE_ALLOWANCE)]
            found[size : size + len(peaks)] = peaks
            size += len(peaks)
    return found[:size], lobes


def _share(flags: np.ndarray) -> float:
    return float(flags.mean()) if len(flags) else float("nan")


def _frame(found: np.ndarray, rows: np.ndarray, ceiling: float) -> pd.DataFrame:
    found = found[rows[order_by(found["mz"][rows], found["rt"][rows])]]
    of_envelope = 1 - np.exp(-np.maximum(found["log_odds"], 0) / QUALITY_LOG_ODDS)
    of_lone_peak = MAX_LONE_QUALITY * found["height_over_lod"] / (found["height_over_lod"] + QUALITY_HEIGHT)
    quality = np.where(found["charge"] > 0, of_envelope, of_lone_peak)
    # A heavy ion's second isotope is clipped before its first.
    derived = {
        "quality": quality,
        "saturated": found["height"] * np.fmax(found["isotope_ratio"], found["tallest"]) >= ceiling,
    }
    return pd.DataFrame({name: derived[name] if name in derived else found[name] for name in COLUMNS})
