"""Seeks in one run the features that it lacks, with decoys at shifted times to tell chance signal from real."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from mslib.align.landmarks import channel
from mslib.align.warp import Warp
from mslib.chromatogram.extract import COLUMNS, extract_ions
from mslib.params.base import Tolerance
from mslib.scans import PeakMap

NO_SIGNAL, REJECTED, OUTSIDE, RUN_FAILED, NOT_SOUGHT = range(5)
REASONS = ("no signal", "rejected link", "outside the run", "run failed", "not sought")
FILLED = -1


def seek(
    peak_maps: Sequence[PeakMap],
    targets: pd.DataFrame,
    detected: pd.DataFrame,
    warp: Warp,
    windows: tuple[Tolerance, float],
    fdr: float,
) -> pd.DataFrame:
    """For each target (consensus mz, rt, charge, ...), what was found and its `reason`: FILLED if it counts."""
    rt = warp.own_time(targets["rt"].to_numpy())
    targets = targets.assign(rt=rt, mz=targets["mz"] / warp.mz_factor(targets["mz"].to_numpy(), rt))
    found = pd.DataFrame(np.nan, targets.index, COLUMNS).assign(reason=OUTSIDE, decoy=np.nan)
    for peaks in (peaks for peaks in peak_maps if len(peaks.mz)):
        own_channel = channel(pd.DataFrame([peaks.series._asdict()]))[0]
        low, high = peaks.series.window or (peaks.mz.min(), peaks.mz.max())
        inside = targets["mz"].between(low, high) & targets["rt"].between(peaks.rt[0], peaks.rt[-1])
        sought = targets[inside & (channel(targets) == own_channel) & (found["reason"] == OUTSIDE)]
        decoys = sought.assign(rt=_elsewhere(sought, windows[1], peaks.rt[0], peaks.rt[-1]))
        both = extract_ions(peaks, pd.concat([sought, decoys]), *windows, detected[channel(detected) == own_channel])
        found.loc[sought.index, COLUMNS] = both.iloc[: len(sought)]
        found.loc[sought.index, "decoy"] = both["score"].iloc[len(sought) :]
        found.loc[sought.index, "reason"] = NO_SIGNAL
    accepted = (found["score"] >= threshold(found["score"].to_numpy(), found["decoy"].to_numpy(), fdr)) & (
        found["intensity"] > 0
    )
    found.loc[_once_each(found[accepted], targets), "reason"] = FILLED
    return found.drop(columns="decoy")


def threshold(scores: np.ndarray, decoys: np.ndarray, fdr: float) -> float:
    """The lowest score at which decoys are at most `fdr` of the targets; never one that speaks against the ion.

    Only an absent ion can be filled wrongly, so a decoy counts for the share of the targets that seem absent.
    """
    absent = min((np.count_nonzero(~(scores > 0)) + 1) / (np.count_nonzero(~(decoys > 0)) + 1), 1.0)
    scores, decoys = np.sort(scores[scores > 0]), np.sort(decoys[decoys > 0])
    wrong = absent * (len(decoys) - np.searchsorted(decoys, scores))
    passing = wrong <= fdr * (len(scores) - np.searchsorted(scores, scores))
    return float(scores[passing][0]) if passing.any() else np.inf


def _elsewhere(targets: pd.DataFrame, window: float, start: float, end: float) -> np.ndarray:
    """Clear of the target's own peak, but near enough to have the same background; by turns earlier and later."""
    step = 3 * window + 4 * np.nan_to_num(targets["fwhm"].to_numpy(np.float64), nan=window)
    step = np.minimum(step, (end - start) / 2) * np.where(np.arange(len(targets)) % 2, 1, -1)
    rt = targets["rt"].to_numpy()
    return np.where((rt + step < start) | (rt + step > end), rt - step, rt + step)


def _once_each(accepted: pd.DataFrame, targets: pd.DataFrame) -> pd.Index:
    """Where two rows found the same signal, the one that it suits better keeps it."""
    found = accepted.assign(channel=channel(targets.loc[accepted.index]), fwhm=targets.loc[accepted.index, "fwhm"])
    found = found.sort_values(["channel", "mz"], kind="stable")
    mz, rt, score, width, series = (
        found[name].to_numpy(np.float64) for name in ("mz", "rt", "score", "fwhm", "channel")
    )
    loses = np.zeros(len(found), bool)
    for gap in range(1, min(len(found), 6)):
        a, b = slice(0, -gap), slice(gap, None)
        same = (
            (series[a] == series[b])
            & (mz[b] / mz[a] - 1 < 3e-6)
            & (np.abs(rt[a] - rt[b]) < np.fmax(width[a], width[b]) / 2)
        )
        loses[a] |= same & (score[a] < score[b])
        loses[b] |= same & (score[a] >= score[b])
    return found.index[~loses]
