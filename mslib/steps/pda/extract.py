"""From one run to the centroids that PDA clusters, which the paper calls features."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mslib.align.pda.extraction import RunSurvey, above_threshold, scan_order, survey, survey_list
from mslib.align.pda.tolerances import as_tolerance
from mslib.chromatogram.instrument.dropouts import with_dropouts_filled
from mslib.chromatogram.instrument.scan_layout import is_best_measured
from mslib.chromatogram.preparation import prepare_peak_map
from mslib.chromatogram.slices import transformed
from mslib.chromatogram.spool import Centroids, tile_edges
from mslib.mz import channel
from mslib.params.base import Tolerance
from mslib.params.pda import ExtractionParams
from mslib.params.screen import ScreenParams
from mslib.scans import PeakMap
from mslib.steps.align import summarise

_COLUMNS = ["mz", "rt", "intensity"]
_SAMPLED = 500  # m/z values of each run, from which the driver plans the blocks
_SLICE_SHARE = 0.5  # a point takes about twice the memory in thresholding that it does in detection

_Sample = tuple[np.ndarray, np.ndarray]


class _Series(NamedTuple):
    between: Callable[[float, float], pd.DataFrame]  # its features from one time up to another
    polarity: int
    faims_cv: float
    survey: RunSurvey | None
    breaks: Sequence[float] = ()  # times that divide it into pieces which fit in memory


def extract(
    run: Sequence[Centroids] | pd.DataFrame,
    params: ExtractionParams,
    screen: ScreenParams | None,
    keep: Callable[[pd.DataFrame], None],
) -> tuple[pd.DataFrame, dict[str, Any]]:
    """`run` is the peak maps of raw data, or the rows of a peak list. Gives the apexes to align by, and a summary.

    `keep` gets the features in one or more pieces: `channel`, `mz`, `rt` and `intensity`, in order of time and m/z.
    """
    series = list(_from_list(run, params) if isinstance(run, pd.DataFrame) else _from_raw(run, params, screen))
    labels = pd.DataFrame([it[1:3] for it in series], columns=["polarity", "faims_cv"])
    labels["channel"] = channel(labels)
    breaks = [-np.inf, *sorted({time for it in series for time in it.breaks}), np.inf]
    counts, samples = np.zeros(len(series), int), {code: list[_Sample]() for code in labels["channel"]}
    for start, stop in zip(breaks, breaks[1:]):
        pieces = [it.between(start, stop).assign(channel=np.int32(code)) for it, code in zip(series, labels["channel"])]
        features, counts = pd.concat(pieces), counts + [len(it) for it in pieces]
        keep(features.iloc[scan_order(features["mz"].to_numpy(), features["rt"].to_numpy())])
        for code, own in samples.items():
            mz = np.sort(features["mz"].to_numpy()[features["channel"].to_numpy() == code])
            own.append(_sample(mz, np.ones(len(mz), int)))
    apexes = pd.concat(
        (it.survey.strong_peaks if it.survey else it.between(-np.inf, np.inf)).assign(
            polarity=it.polarity, faims_cv=it.faims_cv
        )
        for it in series
    ).sort_values(_COLUMNS)
    surveyed = series[counts.argmax()].survey
    return apexes, summarise(apexes) | {
        "centroids": int(counts.sum()),
        "is_list": isinstance(run, pd.DataFrame),
        "instrument": surveyed and surveyed.instrument,
        "channels": [
            label | _pooled(samples[label["channel"]]) for label in labels.drop_duplicates("channel").to_dict("records")
        ],
    }


def _from_raw(
    peak_maps: Sequence[Centroids], params: ExtractionParams, screen: ScreenParams | None
) -> Iterator[_Series]:
    for recorded in peak_maps:
        peaks, scatter = prepare_peak_map(recorded, screen=screen)[:2]
        times = peaks.rt[np.diff(peaks.offsets) > 0]
        surveyed = survey(peaks, scatter) if len(times) and times[-1] > times[0] else None
        peaks = with_dropouts_filled(peaks)
        if surveyed:
            tolerance = as_tolerance(surveyed.instrument.mz_tolerance)
            bin_width = params.bin_width or replace(tolerance, value=2 * tolerance.value)
            margin = float(bin_width.at(peaks.summary.mz_range[1]))
            peaks = transformed(peaks, partial(_thresholded, bin_width, params.threshold), margin, _SLICE_SHARE)
        breaks = [] if isinstance(peaks, PeakMap) else peaks.rt[tile_edges(peaks.offsets)[1:-1]].tolist()
        between, voltage = partial(_features_between, peak_maps, recorded, peaks), peaks.series.faims_cv
        yield _Series(between, peaks.series.polarity, np.nan if voltage is None else voltage, surveyed, breaks)


def _thresholded(bin_width: Tolerance, quantile: float, peaks: PeakMap) -> PeakMap:
    return peaks.select_points(above_threshold(peaks, bin_width, quantile))


def _features_between(
    peak_maps: Sequence[Centroids], recorded: Centroids, peaks: Centroids, start: float, stop: float
) -> pd.DataFrame:
    piece = peaks.scan_range(*np.searchsorted(peaks.rt, [start, stop]))
    rt = np.repeat(piece.rt, np.diff(piece.offsets))
    features = pd.DataFrame({"mz": piece.mz, "rt": rt, "intensity": piece.intensity})
    return features[is_best_measured(peak_maps, recorded, piece.mz, rt)]


def _from_list(rows: pd.DataFrame, params: ExtractionParams) -> Iterator[_Series]:
    per_scan = None if params.list_rows is None else params.list_rows == "scans"
    for polarity in np.unique(rows["polarity"]).tolist() or [0]:
        features = rows.loc[rows["polarity"] == polarity, _COLUMNS].astype(np.float64, copy=False)
        mz, rt, intensity = (features[name].to_numpy() for name in _COLUMNS)
        yield _Series(partial(_all_of, features), polarity, np.nan, survey_list(mz, rt, intensity, per_scan))


def _all_of(features: pd.DataFrame, _start: float, _stop: float) -> pd.DataFrame:
    """A list has no breaks."""
    return features


def _sample(mz: np.ndarray, weight: np.ndarray) -> _Sample:
    """Some of the ascending m/z, at least one from each dalton that has any, and the weight that each stands for."""
    before, total = np.cumsum(weight) - weight, weight.sum()
    even = np.searchsorted(before, np.arange(0, total, total // _SAMPLED + 1), "right") - 1
    chosen = np.union1d(even, np.flatnonzero(np.diff(np.floor(mz), prepend=-1)))
    return mz[chosen], np.diff(before[chosen], append=total)


def _pooled(samples: Sequence[_Sample]) -> dict[str, list[float]]:
    mz, weight = map(np.concatenate, zip(*samples))
    order = np.argsort(mz, kind="stable")
    mz, weight = _sample(mz[order], weight[order])
    return {"mz": mz.tolist(), "weight": weight.tolist()}
