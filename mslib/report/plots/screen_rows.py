"""Picks a run and its chromatograms from a result of `screen`, for the plots."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from mslib._wording import suggestion
from mslib.errors import UsageError
from mslib.report.parts import COLOURS, ResultView

KEPT, SPIKE, SIGNAL, REJECTED = COLOURS[0], COLOURS[1], COLOURS[2], "0.45"
_MZ_TOLERANCE = 1e-5  # 10 ppm, between a requested m/z and its chromatogram; empirical


def chosen_run(result: ResultView, run: str | None) -> str:
    counts = result.read("screening").groupby("run", sort=False)["compound"].sum()
    if run is not None and run not in counts.index:
        raise UsageError(f"this result has no screened run '{run}'{suggestion(str(run), counts.index)}")
    return run or (counts > 0).idxmax()


def of_run(result: ResultView, table: str, run: str) -> pd.DataFrame:
    return next(result.parts(table, None, [_part_of(result, run)]))


def _part_of(result: ResultView, run: str) -> int:
    """A part holds one run, and the parts are in the order of `screening`."""
    return result.read("screening", ["run"])["run"].unique().tolist().index(run)


def at_mz(table: pd.DataFrame, mz: Any) -> pd.DataFrame:
    """The chromatogram at an m/z, or at each of several."""
    return table.loc[[_nearest(table, value) for value in np.atleast_1d(mz)]]


def _nearest(table: pd.DataFrame, mz: Any) -> int:
    """Among chromatograms about as near as the nearest, or within the tolerance, the one with most points."""
    try:
        distance = (table["mz"] - float(mz)).abs()
    except (TypeError, ValueError):
        raise UsageError(f"mz must be a number or a list of numbers, not '{mz}'") from None
    return table["points"].where(distance <= max(distance.min(), _MZ_TOLERANCE * float(mz)), -1).idxmax()


def read_points(result: ResultView, run: str, table: pd.DataFrame, shown: pd.DataFrame) -> pd.DataFrame:
    """The points of the chromatograms that are `shown`, and of the others enough to give each scan its time."""
    columns, kept = ["chromatogram", "scan", "rt", "intensity", "intensity_screened"], []
    series, is_timed = table["series"].to_numpy(), np.zeros(0, bool)
    for points in result.pieces("chromatogram_points", columns, _part_of(result, run)):
        scan = points["scan"].to_numpy(int) * (series.max() + 1) + series[points["chromatogram"].to_numpy()]
        is_timed = np.pad(is_timed, (0, max(scan.max(initial=0) + 1 - len(is_timed), 0)))
        is_kept, untimed = (
            points["chromatogram"].isin(shown["chromatogram"]).to_numpy(copy=True),
            np.flatnonzero(~is_timed[scan]),
        )
        is_kept[untimed[np.unique(scan[untimed], return_index=True)[1]]] = is_timed[scan] = True
        kept.append(points[is_kept])
    return pd.concat(kept, ignore_index=True)


def scan_times(table: pd.DataFrame, points: pd.DataFrame, series: int, scans: int | None = None) -> np.ndarray:
    """The time of every scan of a series, or up to its last with a signal. Those of empty scans are interpolated."""
    in_series = table["series"].to_numpy()[points["chromatogram"].to_numpy()] == series
    known, first = np.unique(points["scan"].to_numpy()[in_series], return_index=True)
    return np.interp(np.arange(scans or known[-1] + 1), known, points["rt"].to_numpy()[in_series][first])
