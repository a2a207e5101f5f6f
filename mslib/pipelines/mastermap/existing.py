"""A stored MasterMap as an input: one of those that `merge` joins, and what an update shares with that."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mslib.align.rt.guide_tree import ORDINARY
from mslib.align.rt.warp import Warp
from mslib.errors import UsageError
from mslib.pipelines.mastermap.align_tables import ExistingAlignment
from mslib.results.store import Draft, StoredResult, read_frames, write_frame
from mslib.steps.align import Leaf, summarise

LANDMARK_COLUMNS = ("mz", "rt", "charge", "intensity", "n_runs", "polarity", "faims_cv")  # of `consensus`
_MOST_CANDIDATES = 100_000  # consensus features from which landmarks are chosen; it bounds the driver's memory
_RUN_COLUMNS = ("run", "run_a", "run_b")
_SAMPLED_VALUES = 2000  # of each block, to estimate the density over m/z

Scales = Mapping[int, np.ndarray]  # for the number of a run: the times and the log scales of its warp


@dataclass(frozen=True)
class ExistingMap:
    stored: StoredResult
    names: Mapping[str, str]  # each of its runs that is wanted -> the name in the new result

    def __post_init__(self) -> None:
        if "mastermap" not in self.stored.tables:
            raise UsageError(f"{self.stored.root} is a result of {self.stored.manifest['job']}, which has no MasterMap")

    def table(self, name: str) -> pd.DataFrame:
        frame = self.stored.read(name)
        return frame.assign(**{it: frame[it].map(self.names) for it in _RUN_COLUMNS if it in frame})

    def warps(self) -> dict[str, Warp]:
        return {run: Warp.from_table(knots) for run, knots in self.table("warps").groupby("run")}

    def alignment(self) -> ExistingAlignment:
        return ExistingAlignment(self.table("similarity"), self.table("tree"), self.warps())

    def as_leaf(self, draft: Draft, number: int, runs: int) -> Leaf:
        share = 1 / len(self.stored.block_paths("consensus"))
        sketches = [sketch_of_block(part, share) for part in self.stored.parts("consensus")]
        return leaf_of_map(draft.scratch(f"earlier-{number}"), self.stored.root, sketches, ORDINARY, runs)

    def reader(self, numbers: Mapping[str, int], warp: Warp) -> PartReader:
        """`numbers` has the place of each run in the new result, and `warp` moves this MasterMap to its scales."""
        own = {run: numbers[name] for run, name in self.names.items()}
        return PartReader(own, scales_of(self.stored, own), warp)

    def blocks(self) -> list[tuple[list[str], list[str]]]:
        """The paths of each block of `mastermap`, and of `consensus`."""
        return list(zip(*map(self.stored.block_paths, ("mastermap", "consensus"))))


class MapSketch(NamedTuple):
    """What the driver needs to know of one block of `consensus`."""

    candidates: pd.DataFrame  # for landmarks: the features that most runs have
    values: int
    linked_values: int  # those that take part in linking
    sampled_mz: np.ndarray  # of the latter
    mz_range: tuple[float, float]
    last_id: int


def sketch_of_block(consensus: pd.DataFrame, share: float, linked_of_each: int | None = None) -> MapSketch:
    """The block may offer this `share` of the candidates."""
    runs, mz = consensus["n_runs"].to_numpy(np.int64), consensus["mz"].to_numpy()
    best = np.sort(np.lexsort((-consensus["intensity"].to_numpy(), -runs))[: int(share * _MOST_CANDIDATES) + 1])
    linked = np.minimum(runs, linked_of_each or runs)
    return MapSketch(
        consensus.iloc[best][[name for name in LANDMARK_COLUMNS if name in consensus]],
        int(runs.sum()),
        int(linked.sum()),
        mz.repeat(linked)[:: 1 + linked.sum() // _SAMPLED_VALUES],
        (mz.min(initial=np.inf), mz.max(initial=0.0)),
        int(consensus["feature_id"].to_numpy().max(initial=-1)),
    )


def leaf_of_map(path: str, name: str, sketches: Sequence[MapSketch], priority: int, runs: int) -> Leaf:
    """Its landmarks are written to `path`."""
    filled = [it for it in sketches if it.values]
    write_frame(path, best := pd.concat([it.candidates for it in filled or sketches[:1]]))
    own = summarise(best)
    summary: dict[str, Any] = own | {"features": sum(it.linked_values for it in filled)}
    if filled:
        mz = np.concatenate([it.sampled_mz for it in filled])
        weight = np.concatenate([np.full(len(it.sampled_mz), it.linked_values / len(it.sampled_mz)) for it in filled])
        order, shares = np.argsort(mz), np.linspace(0, 1, len(own["mz_quantiles"]))
        summary["mz_quantiles"] = np.interp(shares * weight.sum(), np.cumsum(weight[order]), mz[order]).tolist()
    return Leaf(name, path, summary, priority, runs)


def scales_of(stored: StoredResult, numbers: Mapping[str, int]) -> Scales:
    """Of the runs that have `numbers`."""
    scales = dict[int, np.ndarray]()
    for knots in stored.parts("warps", ["run", "rt", "scale"]) if numbers else ():
        times, logs = knots["rt"].to_numpy(), np.log(knots["scale"].to_numpy())
        own = ((numbers[run], at) for run, at in knots.groupby("run").indices.items() if run in numbers)
        scales |= {number: np.array([times[at], logs[at]]) for number, at in own}
    return scales


def uncorrected(rows: pd.DataFrame, scales: Scales) -> np.ndarray:
    """The intensities as they were normalised before the correction of drift and batches."""
    rt, log_scale = rows["rt"].to_numpy(), np.zeros(len(rows))
    for run, members in rows.groupby("run").indices.items():
        log_scale[members] = np.interp(rt[members], *scales[run])
    return rows["intensity"].to_numpy() * np.exp(log_scale)


class PartReader(NamedTuple):
    """What a task needs to read any block of an existing MasterMap. Runs have their names in that one."""

    numbers: dict[str, int]
    scales: Scales
    warp: Warp

    def features(self, mastermap_paths: list[str], consensus_paths: list[str]) -> pd.DataFrame:
        """One block, moved by the warp, with each row's m/z as `partition_mz` and with `run` as a number."""
        rows, consensus = read_frames(mastermap_paths), read_frames(consensus_paths).set_index("feature_id")
        shared = consensus[[name for name in ("mz", "polarity", "faims_cv") if name in consensus]]
        rows = rows.drop(columns="identification", errors="ignore").join(
            shared.rename(columns={"mz": "partition_mz"}), "feature_id"
        )
        rows["run"] = rows["run"].map(self.numbers).astype(np.int32)
        mz, time, warp = rows["mz"].to_numpy(), rows["rt_aligned"].to_numpy(), self.warp
        place, row_time = rows["partition_mz"].to_numpy(), rows["feature_id"].map(consensus["rt"]).to_numpy(np.float64)
        return rows.assign(
            mz=mz * warp.mz_factor(mz, time),
            partition_mz=place * warp.mz_factor(place, row_time),
            rt_aligned=warp.time(time),
            # Drift and batches are corrected afresh over all the runs.
            intensity_normalized=uncorrected(rows, self.scales) * warp.scale(time),
        )
