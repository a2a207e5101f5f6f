"""Finds ions of known constant amount, such as spike-ins and internal standards, and the runs' levels by them.

Standards are a data frame with `anchor` (the name that the user knows), `mz`, `rt` on the aligned scale (NaN if
unknown) and `charge` (0 if unknown), and perhaps an `rt_tolerance` of their own. Those that were located before have
`channel` and `level` too.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from mslib._arrays import ranges
from mslib.align.rt.warp import Warp
from mslib.mz import channel
from mslib.params.base import Tolerance

_MOST_CANDIDATES = 5  # of a standard in a run; it bounds what the driver gets. Empirical: isomers are rarely more
_POLISHES = 10  # rounds of the median polish; it mostly settles in three
_CHANNEL_GAP = 1e7  # seconds, longer than any run, so that one axis holds both channel and time


class Windows(NamedTuple):
    mz: Tolerance
    stated_rt: float  # seconds around a standard's stated time
    aligned_rt: float  # seconds around the time at which most runs have it


def candidates(features: pd.DataFrame, warp: Warp, standards: pd.DataFrame, windows: Windows) -> pd.DataFrame:
    """A run's strongest features that fit each `standard`, which is a position, with their normalised `level`."""
    features = features[features["intensity"] > 0] if len(features) else pd.DataFrame(columns=["mz", "rt", "intensity"])
    moved, wanted = warp.corrections({it: features[it] for it in features}), standards["mz"].to_numpy()
    order, reach = np.argsort(moved["mz"], kind="stable"), windows.mz.at(wanted)
    first, stop = np.searchsorted(moved["mz"][order], [wanted - reach, wanted + reach])
    standard, row = np.repeat(np.arange(len(wanted)), stop - first), order[ranges(first, stop)]
    charge = np.abs(features["charge"].to_numpy(int)[row]) if "charge" in features else np.zeros(len(row), int)
    found = pd.DataFrame(
        {
            "standard": standard,
            "rt": moved["rt_aligned"][row],
            "channel": channel(features)[row],
            "level": np.log(moved["intensity_normalized"][row]),
            "runs": features["n_runs"].to_numpy(int)[row] if "n_runs" in features else 1,  # of a whole MasterMap
        }
    )
    rt, tolerance = standards.reindex(columns=["rt", "rt_tolerance"]).to_numpy(float)[standard].T
    is_elsewhere = np.abs(found["rt"] - rt) > np.nan_to_num(tolerance, nan=windows.stated_rt)
    is_other_ion = (charge * (stated := standards["charge"].to_numpy()[standard]) != 0) & (charge != stated)
    found = found[~is_elsewhere & ~is_other_ion].sort_values(["runs", "level"], ascending=False, kind="stable")
    return found.groupby("standard").head(_MOST_CANDIDATES)


def locate(found: list[pd.DataFrame], standards: pd.DataFrame, windows: Windows) -> tuple[pd.DataFrame, np.ndarray]:
    """The standards with the `rt` and `channel` at which they are, and their log levels by run and standard.

    `found` has each run's candidates. All runs must use the same peak, or one that lacks the standard would take its
    isomer. That is the peak with the highest sum of votes: each run votes for its strongest, and less for the others.
    """
    standards = standards.reindex(columns=["anchor", "mz", "rt", "charge", "channel", "level"])
    rt, channels = (standards[name].to_numpy(float, copy=True) for name in ("rt", "channel"))
    levels = np.full((len(found), len(standards)), np.nan)
    rows = pd.concat(found, keys=range(len(found)), names=["run"]).reset_index(level=0)
    rows["vote"] = rows["runs"] / (1 + rows.groupby(["run", "standard"]).cumcount())
    run, time, code, level, vote = (rows[name].to_numpy() for name in ("run", "rt", "channel", "level", "vote"))
    for standard, own in rows.groupby("standard").indices.items():
        place = time[own] + _CHANNEL_GAP * code[own]
        if np.isnan(channels[standard]):
            best = _most_voted(place, vote[own], windows.aligned_rt)
            rt[standard], channels[standard] = time[own[best]], code[own[best]]
        near = own[np.abs(place - rt[standard] - _CHANNEL_GAP * channels[standard]) <= windows.aligned_rt]
        strongest = near[np.unique(run[near], return_index=True)[1]]
        levels[run[strongest], standard] = level[strongest]
    return standards.assign(rt=rt, channel=channels), levels


def _most_voted(place: np.ndarray, vote: np.ndarray, window: float) -> int:
    """The middle one of the candidates in the window that has most votes."""
    order = np.argsort(place, kind="stable")
    total = np.append(0, np.cumsum(vote[order]))
    stop = np.searchsorted(place[order], place[order] + window, "right")
    first = int(np.argmax(total[stop] - total[:-1]))
    return int(order[(first + stop[first] - 1) // 2])


def run_offsets(levels: np.ndarray, known: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """How far each run lies above the standards' common levels, and those levels. Both are NaN without a value.

    This is Tukey's median polish, so a missing or a wrong standard does not move a run. Levels that are `known` stay.
    If none is, the offsets average 0.
    """
    table, is_known = pd.DataFrame(levels), ~np.isnan(known)
    is_tied = table.loc[:, is_known].notna().to_numpy().any()
    offsets = table.loc[:, is_known].sub(known[is_known]).median(axis=1) if is_tied else pd.Series(0.0, table.index)
    for _ in range(_POLISHES):
        common = np.where(is_known, known, table.sub(offsets, axis=0).median())
        # Where it can, a run is tied to the known levels alone, so that the level does not wander between updates.
        fresh = table.sub(common).median(axis=1)
        offsets = table.loc[:, is_known].sub(known[is_known]).median(axis=1).fillna(fresh) if is_tied else fresh
    centre = 0.0 if is_tied else offsets.mean()
    return offsets.to_numpy() - centre, np.where(is_known, known, common + centre)
