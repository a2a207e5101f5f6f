"""From the peak maps of one run to its features."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from mslib._arrays import order_by
from mslib.chromatogram.detect.features import detect_features
from mslib.chromatogram.instrument.scan_layout import is_best_measured
from mslib.chromatogram.spool import Centroids
from mslib.params.detect import DetectParams
from mslib.params.screen import ScreenParams

_KEPT = ["mz", "charge", "rt", "rt_start", "rt_end", "intensity", "polarity", "faims_cv", "saturated"]
_KEPT_SHORT = ["fwhm", "isotope_ratio", "heavy_factor", "mz_error", "quality"]


def detect_run(
    peak_maps: Sequence[Centroids], params: DetectParams, screen: ScreenParams | None
) -> tuple[pd.DataFrame, dict[str, float]]:
    """The features of all series of scans, and the estimates of the series that has most centroids."""
    return join_series(peak_maps, [detect_features(peaks, params, screen) for peaks in peak_maps], params)


def join_series(
    peak_maps: Sequence[Centroids], detected: Sequence[tuple[pd.DataFrame, dict[str, float]]], params: DetectParams
) -> tuple[pd.DataFrame, dict[str, float]]:
    """What `detect_run` gives, from the features and estimates of each series."""
    frames = []
    for peaks, (found, _) in zip(peak_maps, detected):
        found = found[is_best_measured(peak_maps, peaks, found["mz"].to_numpy(), found["rt"].to_numpy())]
        faims_cv = np.nan if peaks.series.faims_cv is None else peaks.series.faims_cv
        frames.append(found.assign(polarity=np.int8(peaks.series.polarity), faims_cv=faims_cv))
    features = pd.concat([frame for frame in frames if len(frame)] or frames[:1], ignore_index=True)
    if params.envelope == "required":  # it is always 1 there, and would only take room
        features = features.drop(columns="heavy_factor")
    return compact(features), detected[int(np.argmax([peaks.size for peaks in peak_maps]))][1]


def compact(features: pd.DataFrame) -> pd.DataFrame:
    """In order of m/z, without the columns that are entirely null."""
    known = [
        name for name in _KEPT + _KEPT_SHORT if name in features and not (len(features) and features[name].isna().all())
    ]
    types = {name: np.float32 for name in _KEPT_SHORT if name in known} | {"charge": np.int32}
    order = order_by(*(features[name].to_numpy() for name in ("mz", "rt", "intensity")))
    return pd.DataFrame({name: features[name].to_numpy(types.get(name))[order] for name in known}, copy=False)
