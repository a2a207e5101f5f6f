"""The peak maps of one run, and which of them is searched for each target."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from mslib.chromatogram.instrument.mz_error import MassPrecision
from mslib.chromatogram.instrument.scan_layout import best_scan_kind
from mslib.chromatogram.preparation import Prepared, prepare_peak_map
from mslib.chromatogram.spool import Centroids
from mslib.mz import channel
from mslib.params.detect import DetectParams
from mslib.params.screen import ScreenParams


class Search(NamedTuple):
    peaks: Centroids  # prepared as for detection
    precision: MassPrecision
    raw: Centroids
    targets: pd.DataFrame
    detected: pd.DataFrame  # those of its polarity and voltage


class RunMaps:
    """A map is prepared when it is first needed, and only once."""

    def __init__(self, maps: Sequence[Centroids], params: DetectParams, screen: ScreenParams | None = None) -> None:
        self._maps, self._settings = maps, (params.mz_tolerance, params.noise, screen)
        self._prepared: dict[int, Prepared] = {}

    def searches(self, targets: pd.DataFrame, detected: pd.DataFrame) -> Iterator[Search]:
        """The targets are on the run's own scales. Those that lie outside the run are in no search."""
        channels = channel(pd.DataFrame([peaks.series._asdict() for peaks in self._maps]))
        for own_channel in np.unique(channels):
            numbers = np.flatnonzero(channels == own_channel).tolist()
            wanted, features = targets[channel(targets) == own_channel], detected[channel(detected) == own_channel]
            owner = _owners([self._maps[it] for it in numbers], wanted)
            margin = np.nan_to_num(wanted["fwhm"].to_numpy(np.float64)) / 2
            for at in np.unique(owner[owner >= 0]).tolist():
                if (number := numbers[at]) not in self._prepared:
                    self._prepared[number] = prepare_peak_map(self._maps[number], *self._settings)
                peaks, precision = self._prepared[number][:2]
                sought = wanted[(owner == at) & wanted["rt"].between(peaks.rt[0] - margin, peaks.rt[-1] + margin)]
                yield Search(peaks, precision, self._maps[number], sought, features)


def _owners(maps: Sequence[Centroids], targets: pd.DataFrame) -> np.ndarray:
    """A target just beyond the scanned range is within it if its own `mz_tolerance` reaches that far."""
    mz, rt = targets["mz"].to_numpy(), targets["rt"].to_numpy()
    owner = best_scan_kind(maps, mz, rt)
    reach = np.nan_to_num(np.asarray(targets.get("mz_tolerance", 0.0), float))
    for side in (-1, 1) if reach.any() else ():
        owner = np.where(owner < 0, best_scan_kind(maps, mz + side * reach, rt), owner)
    return owner
