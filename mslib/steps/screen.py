"""From the peak map of one series of scans to its chromatograms, and from their measures to rows of a table."""

from __future__ import annotations

from collections import Counter
from typing import Any

import numpy as np
import pandas as pd

from mslib.chromatogram.preparation import prepare_peak_map
from mslib.chromatogram.screening.local_fdr import Verdict, classify_chromatograms
from mslib.chromatogram.screening.whole_run import MIN_SCANS, SlicedChromatograms
from mslib.chromatogram.spool import Centroids
from mslib.chromatogram.xic import Chromatograms
from mslib.params.screen import ScreenParams


def build_series(
    recorded: Centroids, params: ScreenParams, notes: Counter[str]
) -> tuple[SlicedChromatograms, dict[str, Any]]:
    """The chromatograms, and the facts about them for the table `screening`."""
    peaks, scatter = prepare_peak_map(recorded)[:2]
    if len(peaks.rt) < MIN_SCANS:
        notes[f"series of fewer than {MIN_SCANS} scans, too short to tell peaks from background"] += 1
    series = SlicedChromatograms(peaks, params)
    return series, {
        "polarity": peaks.series.polarity,
        "faims_cv": peaks.series.faims_cv,
        "scans": len(peaks.rt),
        "kind": series.settled.chromatograms,
        "mz_tolerance": str(series.settled.mz_tolerance) if series.settled.chromatograms == "traces" else None,
        "is_high_resolution": params.spike_test == "regression" and not scatter.unit_resolution,
    }


def judge_series(
    measures: pd.DataFrame, scans: int, series: int, first: int, params: ScreenParams
) -> tuple[pd.DataFrame, Verdict]:
    """The measures of all the series' chromatograms, numbered from `first` and with the verdict on each."""
    verdict = classify_chromatograms(measures, scans, params)
    judged = {"local_fdr": verdict.local_fdr, "compound": verdict.compound}
    return measures.assign(chromatogram=first + measures.index, series=series, **judged), verdict


def chromatogram_rows(judged: pd.DataFrame, raw: Chromatograms, screened: np.ndarray) -> pd.DataFrame:
    """`screened` is the intensity of each point of `raw`, with the spikes replaced."""
    return judged.assign(mz=raw.mz, height=np.maximum.reduceat(screened, raw.offsets[:-1]))
