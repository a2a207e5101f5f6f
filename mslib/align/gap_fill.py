"""Gap filling: extracts from one run's raw data the consensus features that it lacks, under a target-decoy FDR."""

from __future__ import annotations

import numpy as np
import pandas as pd

from mslib._arrays import ranges
from mslib.align.link.fdr import posterior_errors, q_values
from mslib.align.rt.drift_search import DECOY_SHIFT
from mslib.align.rt.warp import Warp
from mslib.align.seeds import MassScale
from mslib.chromatogram.spool import Centroids
from mslib.chromatogram.targeted.extraction import COLUMNS, MIN_SCORE, extract_ions
from mslib.chromatogram.targeted.run_maps import RunMaps
from mslib.chromatogram.targeted.seeding import APEX_REACH, NONE, extract_seeds
from mslib.mz import channel
from mslib.params.base import Tolerance

NO_SIGNAL, REJECTED, OUTSIDE, RUN_FAILED, NOT_ATTEMPTED, BELOW_THRESHOLD, IN_ANOTHER_ROW = range(7)
REASONS = (
    *("no signal", "rejected link", "outside the run", "run failed", "not sought"),
    *("below threshold", "in another row"),
)
FILLED = -1
# The highest local FDR at which a positive and a negative score pass. Empirical: higher values fill more faint peaks,
# and more noise.
_MAX_PEP_POSITIVE, _MAX_PEP_NEGATIVE = 1 / 3, 0.2
# A decoy in time lies this many search windows plus this many peak widths early. Empirical: it must clear the front of
# the target's peak, and still have a similar background.
_DECOY_WINDOWS, _DECOY_PEAK_WIDTHS = 3, 4
# Two filled values are the same signal if they agree within this relative m/z and half a peak width. Each is compared
# with this many neighbours in m/z. Empirical: the same centroids give nearly the same m/z, so both can be small.
_SAME_SIGNAL_MZ, _SAME_SIGNAL_NEIGHBOURS = 3e-6, 5


def fill_gaps(
    maps: RunMaps,
    targets: pd.DataFrame,
    detected: pd.DataFrame,
    warp: Warp,
    windows: tuple[Tolerance, float],
    fdr: float,
) -> pd.DataFrame:
    """For each target (consensus mz, rt, charge, ...), the extracted values and a `reason`: FILLED, or why not.

    A target that `is_planned` has the time of a seed, which need not be that of its apex, and an `mz_tolerance`. One
    for which `is_gap` is false gets only its reason.
    """
    rt = warp.unaligned_time(targets["rt"].to_numpy())
    targets = targets.assign(rt=rt, mz=_observed_mz(targets["mz"].to_numpy(), rt, warp))
    is_planned = targets.get("is_planned", pd.Series(False, targets.index))
    if is_planned.any():
        fwhm = detected["fwhm"].median()
        targets["fwhm"] = targets["fwhm"].mask(is_planned, fwhm)
        targets["rt_tolerance"] = np.where(is_planned, np.hypot(windows[1], APEX_REACH * fwhm), np.nan)
    found = pd.DataFrame(np.nan, targets.index, COLUMNS).assign(reason=OUTSIDE, decoy=np.nan)
    for peaks, precision, raw, sought, features in maps.searches(targets, detected):
        both = pd.concat([sought, _decoys(sought, windows[1], raw)])
        both = extract_ions(peaks, both, *windows, features, precision)
        found.loc[sought.index, COLUMNS] = both.iloc[: len(sought)]
        found.loc[sought.index, "decoy"] = both["score"].iloc[len(sought) :]
        reason = np.where(both["score"].iloc[: len(sought)].isna(), NO_SIGNAL, BELOW_THRESHOLD)
        found.loc[sought.index, "reason"] = np.where(_is_taken(sought, features, windows), IN_ANOTHER_ROW, reason)
    is_gap = targets.get("is_gap", pd.Series(True, targets.index))
    min_score = threshold(found["score"][is_gap].to_numpy(), found["decoy"][is_gap].to_numpy(), fdr)
    accepted = is_gap & (found["score"] >= min_score) & (found["intensity"] > 0)
    found.loc[accepted, "reason"] = IN_ANOTHER_ROW
    # A planned feature may never be written, so it must not take a signal from one that is.
    ranked = found.assign(score=found["score"].rank() - len(found) * is_planned)
    found.loc[_deduplicate(ranked[accepted], targets), "reason"] = FILLED
    return found.drop(columns="decoy")


def fill_seeds(
    maps: RunMaps,
    seeds: pd.DataFrame,
    detected: pd.DataFrame,
    warp: Warp,
    scale: MassScale,
    decoy_rate: float,
    is_listed: bool = False,
) -> pd.DataFrame:
    """The seeds that are found, with the columns of `extract_seeds`. They have a true m/z, and the run's own time."""
    seeds = seeds.sort_values(["mz", "rt"], kind="stable")  # each seed's decoys follow from its place among them
    rt = seeds["rt"].fillna(np.median(warp.rt)).to_numpy()  # a listed one may have none
    seeds = seeds.assign(mz=_observed_mz(scale.factor * seeds["mz"].to_numpy(), rt, warp), rt=rt)
    found = extract_seeds(maps, seeds, detected, scale.tolerance, decoy_rate, is_listed)
    found = found.join(seeds.drop(columns=found.columns, errors="ignore"))
    found = found.loc[_deduplicate(found, found)].sort_values("score", ascending=False, kind="stable")
    return found[(found["supersedes"] == NONE) | ~found["supersedes"].duplicated()]


def _observed_mz(mz: np.ndarray, rt: np.ndarray, warp: Warp) -> np.ndarray:
    return mz / warp.mz_factor(mz, rt)


def threshold(scores: np.ndarray, decoys: np.ndarray, fdr: float) -> float:
    """The lowest score at which the q-value is at most `fdr` and the local FDR is acceptable too.

    Only an absent ion can be filled wrongly, so decoys are weighted by the estimated fraction of absent targets (π0).
    A negative score is evidence against a peak of ideal shape, but real faint peaks get such scores too. They pass
    only if most targets seem present, and at a stricter local FDR.
    """
    scores, decoys = (np.sort(np.where(it > MIN_SCORE, it, MIN_SCORE)) for it in (scores, decoys))
    distinct, counts = np.unique(scores[scores > MIN_SCORE], return_counts=True)
    if not len(distinct):
        return np.inf
    median_decoy = np.median(decoys)
    absent = min((np.count_nonzero(scores <= median_decoy) + 1) / (np.count_nonzero(decoys <= median_decoy) + 1), 1.0)
    wrong = absent * np.diff(np.searchsorted(decoys, distinct), append=len(decoys))
    pep = posterior_errors(counts[None].astype(float), wrong[None])
    highest = np.where(distinct > 0, max(fdr, _MAX_PEP_POSITIVE), _MAX_PEP_NEGATIVE if absent < 0.5 else -1.0)
    passing = (q_values(counts[None], pep)[0] <= fdr) & (pep[0] <= highest)
    return float(distinct[passing].min(initial=np.inf))


def _decoys(targets: pd.DataFrame, window: float, peaks: Centroids) -> pd.DataFrame:
    """A decoy for each target, at a position where its ion is not.

    An isotope envelope is mimicked by other analytes, so its decoy has a shifted m/z at the same time. A single peak is
    mimicked by the background at its own m/z, so its decoy elutes earlier, if the run leaves room for that. A later
    time would not do, as a real peak can tail for minutes.
    """
    mz, rt = targets["mz"].to_numpy(), targets["rt"].to_numpy()
    fwhm = np.nan_to_num(targets["fwhm"].to_numpy(np.float64), nan=window)
    earlier = rt - _DECOY_WINDOWS * window - _DECOY_PEAK_WIDTHS * fwhm
    in_time = (targets["charge"].to_numpy() == 0) & (earlier >= peaks.rt[0])
    # Above an ion lie its own isotopes and adducts, so the decoy goes there only at the edge of the scan.
    shifted = np.where(mz - DECOY_SHIFT < peaks.summary.mz_range[0], mz + 2 * DECOY_SHIFT, mz - DECOY_SHIFT)
    return targets.assign(mz=np.where(in_time, mz, shifted), rt=np.where(in_time, earlier, rt))


def _is_taken(targets: pd.DataFrame, detected: pd.DataFrame, windows: tuple[Tolerance, float]) -> np.ndarray:
    """Whether a detected feature at the target's m/z has its apex in the time window, or elutes over the target."""
    detected, mz, rt = detected.sort_values("mz"), targets["mz"].to_numpy(), targets["rt"].to_numpy()
    first, stop = np.searchsorted(detected["mz"], [mz - windows[0].at(mz), mz + windows[0].at(mz)])
    target = np.repeat(np.arange(len(mz)), stop - first)
    start, apex, end = detected.reindex(columns=["rt_start", "rt", "rt_end"]).to_numpy(float)[ranges(first, stop)].T
    covers = (np.fmin(start, apex - windows[1]) <= rt[target]) & (rt[target] <= np.fmax(end, apex + windows[1]))
    return np.bincount(target[covers], minlength=len(mz)) > 0


def _deduplicate(accepted: pd.DataFrame, targets: pd.DataFrame) -> pd.Index:
    """The targets that keep their value. Where two have extracted the same signal, the higher score keeps it."""
    found = accepted.assign(channel=channel(targets.loc[accepted.index]), fwhm=targets.loc[accepted.index, "fwhm"])
    found = found.sort_values(["channel", "mz"], kind="stable")
    mz, rt, score, width, series = (
        found[name].to_numpy(np.float64) for name in ("mz", "rt", "score", "fwhm", "channel")
    )
    loses = np.zeros(len(found), bool)
    for gap in range(1, min(len(found), _SAME_SIGNAL_NEIGHBOURS + 1)):
        a, b = slice(0, -gap), slice(gap, None)
        same = (
            (series[a] == series[b])
            & (mz[b] / mz[a] - 1 < _SAME_SIGNAL_MZ)
            & (np.abs(rt[a] - rt[b]) < np.fmax(width[a], width[b]) / 2)
        )
        loses[a] |= same & (score[a] < score[b])
        loses[b] |= same & (score[a] >= score[b])
    return found.index[~loses]
