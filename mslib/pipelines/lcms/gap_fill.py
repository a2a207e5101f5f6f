"""Gap filling, for `lcms --fill`.

Linking leaves the features partitioned by m/z block. They are regrouped by run, so that each raw file is read only
once, and the values that are found are regrouped by block again, to be written with the detected ones.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import NamedTuple, cast

import numpy as np
import pandas as pd

from mslib.align.gap_fill import FILLED, NOT_ATTEMPTED, REASONS, REJECTED, RUN_FAILED, fill_gaps
from mslib.align.link.consensus import consensus_of
from mslib.align.link.model import LinkModel
from mslib.align.link.table import MZ, RT
from mslib.align.rt.warp import Warp
from mslib.errors import InputError
from mslib.mz import REFERENCE_MZ
from mslib.params.base import Tolerance
from mslib.params.lcms import LcmsParams
from mslib.params.screen import ScreenParams
from mslib.pipelines.mastermap.build import WriteBlock
from mslib.pipelines.mastermap.link import Blocks
from mslib.pipelines.runner import Job
from mslib.results.store import Draft, read_frame, write_frame
from mslib.scans import PeakMap
from mslib.spark.shuffle import Layout
from mslib.steps.read_run import for_detection, read_identified

_SEARCH_SCALES = 4.0  # scales of the linked features' errors within which an ion is sought; empirical
_SHAPE = ["fwhm", "isotope_ratio", "front", "tail"]
_VALUES = ["mz", "mz_observed", "rt", "rt_aligned", "rt_start", "rt_end", "intensity", "intensity_normalized"]
_OUTCOME_COLUMNS = {
    **dict.fromkeys(["feature_id", "block", "run", "reason"], "int64"),
    **dict.fromkeys([*_VALUES, "faims_cv"], "float64"),
    "charge": "int32",
    "polarity": "int8",
}
_DETECTED = ["rt", "rt_start", "rt_end", "intensity", "charge", "fwhm", "isotope_ratio", "polarity", "faims_cv"]
_HELD_COLUMNS = {"feature_id": "int64"} | dict.fromkeys(["mz", *_DETECTED], "float64")
_PIECES_IN_A_TASK = 8  # they are small, so that several share the overhead of a task


class RawRun(NamedTuple):
    """A run that is to be searched."""

    path: str
    digest: str | None  # of the content whose values the MasterMap has
    features: str | None  # where its detected features are kept; None for an earlier run, whose are in the MasterMap


def fill_blocks(
    runs: pd.DataFrame,
    searched: Mapping[str, RawRun],
    params: LcmsParams,
    screen: ScreenParams | None,
    job: Job,
    linked: Blocks,
    warps: dict[str, Warp],
    write: WriteBlock,
) -> list[Counter[str]]:
    names = runs["run"].tolist()
    raw = {number: (searched[name], warps[name]) for number, name in enumerate(names) if name in searched}
    failed = np.flatnonzero(runs["status"] == "failed")
    fewest = math.ceil(params.fill.min_share * (len(names) - len(failed)))
    blocks, draft = linked.numbers, job.draft
    targets = job.engine.map("Listing gaps", partial(_targets, linked, fewest), blocks, on_driver=linked.on_driver)
    write_frame(draft.scratch("fill-targets"), pd.concat(targets, ignore_index=True))
    errors = job.engine.by_block(
        "Filling gaps",
        partial(_held_by_run, linked, list(raw), [run for run, (it, _) in raw.items() if not it.features]),
        [-1, *blocks],
        partial(_fill_run, draft, raw, params, screen, _search_windows(linked.model)),
        layout=Layout("run", _HELD_COLUMNS),
        blocks=len(raw),
    ) if raw and linked.model else {}  # fmt: skip
    for error in (it for it in errors.values() if isinstance(it, InputError)):
        job.leave_out(error.path, f"its gaps were not filled: {error.cause}")

    pieces: list[Callable[[], pd.DataFrame]] = [partial(_no_outcomes, block) for block in blocks]
    pieces += [partial(read_frame, draft.scratch(f"fill-{run}")) for run, it in errors.items() if it is True]
    complete = partial(_complete_block, linked, names, failed, write)
    counts = job.engine.by_block(
        "Writing the MasterMap",
        _by_block,
        pieces,
        complete,
        layout=Layout("mz_block", _OUTCOME_COLUMNS),
        blocks=len(blocks),
        per_task=_PIECES_IN_A_TASK,
        on_driver=linked.on_driver,
    )
    total = sum(counts.values(), Counter[str]())
    job.estimated["gaps"] = {reason: total[reason] for reason in REASONS}
    if gaps := ", ".join(f"{reason} {total[reason]:,}" for reason in REASONS if total[reason]):
        job.summary.append(f"Missing values after gap filling, by reason: {gaps}.")
    return list(counts.values())


def _search_windows(model: LinkModel) -> tuple[Tolerance, float]:
    """Narrower than for links, because m/z and time are nearly all the evidence that a weak signal has."""
    mz, rt = model.windows
    mz_reach, rt_reach = (
        _SEARCH_SCALES * max(it.scale, it.wide_scale) for it in map(model.error_distribution, (MZ, RT))
    )
    mz = model.mz_tolerance or min(Tolerance(mz_reach, "ppm"), mz, key=lambda it: it.at(REFERENCE_MZ))
    return mz, min(rt_reach, rt)


def _targets(linked: Blocks, fewest: int, block: int) -> pd.DataFrame:
    rows = linked.rows(block)
    start, end = rows.reindex(columns=["rt_start", "rt_end"]).to_numpy(float).T
    shape = rows.assign(front=rows["rt"] - start, tail=end - rows["rt"]).reindex(columns=_SHAPE).astype(float)
    shape = shape.groupby(rows["feature_id"]).median()
    targets = consensus_of(rows).join(shape).assign(block=block)
    kept = ["mz", "rt", "charge", *_SHAPE, "polarity", "faims_cv", "block"]
    return targets[targets["n_runs"] >= fewest].reindex(columns=kept).reset_index()


def _held_by_run(linked: Blocks, runs: list[int], earlier: list[int], block: int) -> Iterator[tuple[int, pd.DataFrame]]:
    """Per run, the consensus features that need no gap filling: found, rejected as a link, or sought before.

    The `earlier` runs also get their values. Block -1 gives a placeholder for every run, so that each gets a task.
    """
    if block < 0:
        yield from ((run, pd.DataFrame({"feature_id": [-1]})) for run in runs)
        return
    rows = linked.rows(block)
    rows = rows[rows["run"].isin(runs)]
    for run, held in rows[["feature_id", "cut_from"]].groupby(rows["run"]):
        yield run, pd.DataFrame({"feature_id": np.union1d(held["feature_id"], held["cut_from"])})
    if earlier:
        rows = rows[rows["run"].isin(earlier)]
        values = rows.reindex(columns=_DETECTED).astype(float).assign(feature_id=-1, mz=rows["mz_observed"])
        yield from values.groupby(rows["run"])
        if (gaps := linked.earlier_gaps(block)) is not None:
            gaps = gaps[gaps["run"].isin(earlier) & (gaps["reason"] != REASONS[NOT_ATTEMPTED])]
            yield from gaps[["feature_id"]].groupby(gaps["run"])


def _fill_run(
    draft: Draft,
    raw: dict[int, tuple[RawRun, Warp]],
    params: LcmsParams,
    screen: ScreenParams | None,
    windows: tuple[Tolerance, float],
    run: int,
    held: pd.DataFrame,
) -> InputError | bool:
    """Whether the run was searched, or why it could not be."""
    (file, warp), targets = raw[run], read_frame(draft.scratch("fill-targets"))
    targets = targets[~targets["feature_id"].isin(held["feature_id"])]
    if targets.empty:
        return False
    try:
        data, content = read_identified(file.path)
    except InputError as error:
        return error
    if file.digest not in (None, content.digest):
        return InputError(file.path, "the file has changed since its features were detected")
    peak_maps = cast(list[PeakMap], for_detection(file.path, data, Counter()))
    detected = (
        read_frame(file.features) if file.features else held.reindex(columns=list(_HELD_COLUMNS)).dropna(subset="mz")
    )
    found = fill_gaps(peak_maps, targets, detected, warp, windows, params.fill.fdr, params.detect, screen)
    outcomes = targets.drop(columns=["mz", "rt", *_SHAPE]).assign(run=run, reason=found["reason"])
    write_frame(draft.scratch(f"fill-{run}"), outcomes.join(warp.correct(found[found["reason"] == FILLED])[_VALUES]))
    return True


def _no_outcomes(block: int) -> pd.DataFrame:
    """A placeholder, so that a block is written even if it has no gaps."""
    return pd.DataFrame({"feature_id": [-1], "run": [0], "reason": [NOT_ATTEMPTED], "block": [block]})


def _by_block(load: Callable[[], pd.DataFrame]) -> Iterator[tuple[int, pd.DataFrame]]:
    return iter(load().groupby("block"))


def _complete_block(
    linked: Blocks, names: list[str], failed: np.ndarray, write: WriteBlock, block: int, outcomes: pd.DataFrame
) -> Counter[str]:
    rows = linked.rows(block)
    filled = outcomes[outcomes["reason"] == FILLED].drop(columns=["reason", "block"]).assign(filled=True, cut_from=-1)
    rows = pd.concat([rows, filled.dropna(axis=1, how="all")], ignore_index=True) if len(filled) else rows
    targets = read_frame(linked.draft.scratch("fill-targets"), ["feature_id", "block"])
    sought = pd.Index(targets["feature_id"][targets["block"] == block])
    # Features that were not sought have the index -1, so a spare last row takes their entries.
    reason = np.full((len(sought) + 1, len(names)), NOT_ATTEMPTED, np.int8)
    if (earlier := linked.earlier_gaps(block)) is not None:
        earlier = earlier[earlier["reason"] != REASONS[RUN_FAILED]]
        reason[sought.get_indexer(earlier["feature_id"]), earlier["run"]] = pd.Index(REASONS).get_indexer(
            earlier["reason"]
        )
    reason[:, failed] = RUN_FAILED
    reason[sought.get_indexer(outcomes["feature_id"]), outcomes["run"]] = outcomes["reason"]
    reason[sought.get_indexer(rows["cut_from"]), rows["run"]] = REJECTED
    reason[sought.get_indexer(rows["feature_id"]), rows["run"]] = FILLED
    feature, run = np.nonzero(reason[:-1] != FILLED)
    gaps = {
        "feature_id": sought[feature],
        "run": pd.Categorical.from_codes(run, pd.Index(names, dtype=object)),
        "reason": pd.Categorical.from_codes(reason[feature, run], REASONS),
    }
    linked.store("gaps", pd.DataFrame(gaps), block)
    return write(block, rows) + Counter(dict(zip(REASONS, np.bincount(reason[feature, run]).tolist())))
