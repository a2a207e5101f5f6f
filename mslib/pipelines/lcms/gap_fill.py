"""Gap filling, for `lcms --fill` and `--compounds`.

Linking leaves the features partitioned by m/z block. They are regrouped by run, so that each raw file is read only
once, and the values that are found are regrouped by block again, to be written with the detected ones.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import NamedTuple, cast

import numpy as np
import pandas as pd

from mslib.align.gap_fill import (
    BELOW_THRESHOLD,
    FILLED,
    IN_ANOTHER_ROW,
    NOT_ATTEMPTED,
    REASONS,
    REJECTED,
    RUN_FAILED,
    fill_gaps,
    fill_seeds,
)
from mslib.align.link.consensus import without_orphans
from mslib.align.rt.warp import Warp
from mslib.chromatogram.spool import Centroids
from mslib.chromatogram.targeted.run_maps import RunMaps
from mslib.chromatogram.targeted.seeding import NONE
from mslib.errors import InputError
from mslib.io.samples.design import Design
from mslib.params.base import Tolerance
from mslib.params.lcms import LcmsParams
from mslib.params.screen import ScreenParams
from mslib.pipelines.ids.annotate import BlockIds
from mslib.pipelines.lcms.fill_plan import SHAPE, FillPlan, Seeding, plan_filling
from mslib.pipelines.lcms.identified_seeds import identified_ions
from mslib.pipelines.lcms.listed_seeds import extract_listed, is_astray, with_values
from mslib.pipelines.mastermap.build import Cohort, WriteBlock
from mslib.pipelines.mastermap.link import Blocks
from mslib.pipelines.runner import Job
from mslib.results.store import read_frame, write_frame
from mslib.spark.shuffle import Layout
from mslib.steps.read_run import for_detection, read_identified

_VALUES = ["mz", "mz_observed", "rt", "rt_aligned", "rt_start", "rt_end", "intensity", "intensity_normalized"]
_OF_A_TARGET = ["feature_id", "block", "charge", "polarity", "faims_cv"]
# What became of a target. A seeded value also has `fwhm`, and the detected one that it supersedes is `is_withdrawn`.
_OUTCOME_COLUMNS = {
    **dict.fromkeys(["feature_id", "block", "run", "reason"], "int64"),
    **dict.fromkeys([*_VALUES, "faims_cv", "fwhm"], "float64"),
    **dict.fromkeys(["seeded", "is_withdrawn", "is_listed"], "bool"),
    "charge": "int32",
    "polarity": "int8",
}
_DETECTED = ["rt", "rt_start", "rt_end", "intensity", "charge", "fwhm", "isotope_ratio", "polarity", "faims_cv"]
_SEED = ["mz", "rt", "charge", "polarity", "faims_cv", *SHAPE, "is_precursor"]
# A run's task gets four kinds of rows: the consensus features that it need not seek, its values, its seeds, and the
# gaps that an earlier job has tried to fill.
_SETTLED, _VALUE, _SOUGHT, _TRIED = range(4)
_HELD_COLUMNS = {"feature_id": "int64", "kind": "int8"}
_HELD_COLUMNS |= dict.fromkeys([*_DETECTED, *_SEED, "block", "is_claimed"], "float64")
_PIECES_IN_A_TASK = 8  # they are small, so that several share the overhead of a task


class RawRun(NamedTuple):
    """A run that is to be searched."""

    path: str
    digest: str | None  # of the content whose values the MasterMap has
    features: str | None  # where its detected features are kept; None for an earlier run, whose are in the MasterMap


def fill_blocks(
    cohort: Cohort,
    searched: Mapping[str, RawRun],
    params: LcmsParams,
    screen: ScreenParams | None,
    is_filling: bool,
    job: Job,
    linked: Blocks,
    warps: dict[str, Warp],
    write: WriteBlock,
    ids: BlockIds | None,
    compounds: pd.DataFrame | None,
) -> list[Counter[str]]:
    """Unless the job `is_filling`, only the listed `compounds` are sought."""
    names, blocks = cohort.runs["run"].tolist(), linked.numbers
    raw = {number: (searched[name], warps[name]) for number, name in enumerate(names) if name in searched}
    is_failed, fraction = (cohort.runs["status"] == "failed").to_numpy(), Design(cohort.sheet).fraction
    fewest = np.ceil(params.fill.min_share * np.bincount(fraction, ~is_failed))
    seeding = None
    if is_filling and ids and raw and params.fill.seed_decoy_rate:
        own_warps = {run: warp for run, (_, warp) in raw.items()}
        seeding = Seeding(partial(identified_ions, ids, names), own_warps, ids.tolerance)
    plan = plan_filling(job, linked, fraction, fewest, seeding, compounds, is_filling)
    errors = job.engine.by_block(
        "Filling gaps",
        partial(_held_by_run, linked, plan, list(raw), [run for run, (it, _) in raw.items() if not it.features]),
        [-1, *blocks],
        partial(_fill_run, plan, raw, params, screen),
        layout=Layout("run", _HELD_COLUMNS),
        blocks=len(raw),
    ) if raw and linked.model else {}  # fmt: skip
    for error in (it for it in errors.values() if isinstance(it, InputError)):
        job.leave_out(error.path, f"its gaps were not filled: {error.cause}")

    pieces: list[Callable[[], pd.DataFrame]] = [partial(_no_outcomes, block) for block in blocks]
    tallies = {run: it for run, it in errors.items() if isinstance(it, Counter)}
    pieces += [partial(read_frame, job.draft.scratch(f"fill-{run}")) for run in tallies]
    complete = partial(_complete_block, linked, plan, names, is_failed, write)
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
    if plan.scale:
        found = total["seeded"] - total["extracted"]
        job.estimated["seeds"] = {"sought": plan.count, "found": found, "mz_tolerance": str(plan.scale[1])}
        job.summary.append(f"Identified ions without a feature: {found:,} of {plan.count:,} were extracted.")
    if (listed := sum(tallies.values(), Counter[str]()))["listed"]:
        job.summary.append(
            f"Listed ions without a feature in a run: {total['extracted']:,} of {listed['listed']:,} were extracted. "
            f"Decoys predict {listed['wrong']:,.1f} false values."
        )
    if not is_filling:
        return list(counts.values())
    job.estimated["gaps"] = {reason: total[reason] for reason in REASONS}
    if gaps := ", ".join(f"{reason} {total[reason]:,}" for reason in REASONS if total[reason]):
        job.summary.append(f"Missing values after gap filling, by reason: {gaps}.")
    return list(counts.values())


def _held_by_run(
    linked: Blocks, plan: FillPlan, runs: list[int], earlier: list[int], block: int
) -> Iterator[tuple[int, pd.DataFrame]]:
    """Per run, the consensus features that need no gap filling: found, rejected as a link, or sought before.

    The `earlier` runs also get their values, and so do all if there are seeds. Block -1 gives a placeholder for every
    run, so that each gets a task.
    """
    if block < 0:
        yield from ((run, pd.DataFrame({"feature_id": [-1], "kind": _SETTLED})) for run in runs)
        return
    rows = linked.rows(block)
    rows = rows[rows["run"].isin(runs)]
    for run, held in rows[["feature_id", "cut_from"]].groupby(rows["run"]):
        yield run, pd.DataFrame({"feature_id": np.union1d(held["feature_id"], held["cut_from"]), "kind": _SETTLED})
    if earlier or plan.scale:
        rows = rows if plan.scale else rows[rows["run"].isin(earlier)]
        values = rows.reindex(columns=_DETECTED).astype(float).assign(mz=rows.get("mz_observed", np.nan), block=block)
        values["is_claimed"] = rows["feature_id"].isin(plan.claimed(block) if plan.scale else ()).astype(float)
        yield from values.assign(feature_id=rows["feature_id"], kind=_VALUE).groupby(rows["run"])
    if earlier and (gaps := linked.earlier_gaps(block)) is not None:
        gaps = gaps[gaps["run"].isin(earlier) & (gaps["reason"] != REASONS[NOT_ATTEMPTED])]
        kind = np.where(gaps["reason"] == REASONS[REJECTED], _SETTLED, _TRIED)
        yield from gaps[["feature_id"]].assign(kind=kind).groupby(gaps["run"])
    if plan.scale:
        seeds = plan.seeds(block)
        sought = seeds[[*_SEED, "block"]].astype(float).assign(feature_id=seeds["feature_id"], kind=_SOUGHT)
        yield from sought.groupby(seeds["run"])


def _fill_run(
    plan: FillPlan,
    raw: dict[int, tuple[RawRun, Warp]],
    params: LcmsParams,
    screen: ScreenParams | None,
    run: int,
    held: pd.DataFrame,
) -> InputError | Counter[str] | None:
    """The counts of `extract_listed` if the run was searched, or why it could not be. None if there was no need."""
    (file, warp), targets = raw[run], plan.targets()
    is_settled = targets["feature_id"].isin(held["feature_id"][held["kind"] == _SETTLED])
    targets["is_gap"] &= ~targets["feature_id"].isin(held["feature_id"][held["kind"] == _TRIED])
    is_open = ~is_settled & (targets["is_gap"] | targets["is_listed"])
    targets = targets[(targets["fraction"] == plan.fraction[run]) & is_open]
    detected, seeds = (held[held["kind"] == it].reindex(columns=list(_HELD_COLUMNS)) for it in (_VALUE, _SOUGHT))
    if (targets.empty and seeds.empty) or not plan.windows:
        return None
    try:
        data, content = read_identified(file.path)
    except InputError as error:
        return error
    if file.digest not in (None, content.digest):
        return InputError(file.path, "the file has changed since its features were detected")
    maps = RunMaps(cast(list[Centroids], for_detection(file.path, data, Counter())), params.detect, screen)
    if file.features and not plan.scale:
        detected = read_frame(file.features)
    outcomes = []
    if plan.scale and len(seeds):
        seeded = fill_seeds(maps, seeds, detected, warp, plan.scale, params.fill.seed_decoy_rate)
        if not file.features:  # a stored value stays, and so its signal cannot go to a seed
            seeded = seeded[seeded["supersedes"] == NONE]
        superseded = detected.index.isin(seeded["supersedes"])
        outcomes += [
            warp.correct(seeded)[[*_OF_A_TARGET, *_VALUES, "fwhm"]].assign(reason=FILLED, seeded=True),
            detected.loc[superseded, _OF_A_TARGET].assign(reason=IN_ANOTHER_ROW, is_withdrawn=True),
        ]
        detected = pd.concat([detected[~superseded], seeded], ignore_index=True) if len(seeded) else detected
        targets = targets[~targets["feature_id"].isin(seeded["feature_id"])]
    counts = Counter[str]()
    if targets["is_listed"].any() and params.fill.seed_decoy_rate:
        seeded, counts = extract_listed(maps, targets[targets["is_listed"]], detected, warp, plan.windows, params.fill)
        if len(seeded):
            values = warp.correct(seeded)[[*_OF_A_TARGET, *_VALUES, "fwhm"]]
            outcomes.append(values.assign(reason=FILLED, seeded=True, is_listed=True))
            detected, targets = with_values(detected, seeded), targets.drop(seeded.index)
    found = fill_gaps(maps, targets[targets["rt"].notna()], detected, warp, plan.windows, params.fill.fdr)
    found = found.reindex(targets.index).fillna({"reason": BELOW_THRESHOLD}).astype({"reason": int})  # without a time
    values = warp.correct(found[found["reason"] == FILLED])[_VALUES]
    outcomes = [targets[_OF_A_TARGET].assign(reason=found["reason"]).join(values), *filter(len, outcomes)]
    write_frame(plan.draft.scratch(f"fill-{run}"), pd.concat(outcomes, ignore_index=True).assign(run=run))
    return counts


def _no_outcomes(block: int) -> pd.DataFrame:
    """A placeholder, so that a block is written even if it has no gaps."""
    return pd.DataFrame({"feature_id": [-1], "run": [0], "reason": [NOT_ATTEMPTED], "block": [block]})


def _by_block(load: Callable[[], pd.DataFrame]) -> Iterator[tuple[int, pd.DataFrame]]:
    return iter(load().groupby("block"))


def _complete_block(
    linked: Blocks,
    plan: FillPlan,
    names: list[str],
    is_failed: np.ndarray,
    write: WriteBlock,
    block: int,
    outcomes: pd.DataFrame,
) -> Counter[str]:
    rows, targets = linked.rows(block), plan.targets(["feature_id", "fraction", "block", "is_planned"])
    targets = targets[targets["block"] == block]
    flags = outcomes.reindex(columns=["seeded", "is_withdrawn", "is_listed"]).eq(True)
    is_seeded, is_withdrawn, is_listed = flags.to_numpy(copy=True).T
    is_new = is_listed & outcomes["feature_id"].isin(targets["feature_id"][targets["is_planned"]]).to_numpy()
    if plan.windows and is_new.any():
        astray = np.flatnonzero(is_new)[is_astray(outcomes[is_new], plan.windows[1])]
        is_seeded[astray] = is_listed[astray] = False
        outcomes.loc[outcomes.index[astray], "reason"] = BELOW_THRESHOLD
    if plan.windows and (plan.scale or is_listed.any() or targets["is_planned"].any()):
        if is_withdrawn.any():
            rows = rows[~_keys(rows).isin(_keys(outcomes[is_withdrawn]))]
        rows = without_orphans(_with_filled(rows, outcomes[is_seeded]))
        held = rows[["feature_id"]].assign(fraction=plan.fraction[rows["run"].to_numpy(int)])
        targets = targets[_keys(targets, "fraction").isin(_keys(held, "fraction"))]
        outcomes = _confirmed(outcomes[~is_seeded], targets, rows, plan.fraction, plan.windows)
    rows = _with_filled(rows, outcomes[outcomes["reason"] == FILLED])
    gaps = _gaps(linked.earlier_gaps(block), outcomes, rows, targets, plan.fraction, is_failed)
    linked.store("gaps", gaps.assign(run=pd.Categorical.from_codes(gaps["run"], pd.Index(names, dtype=object))), block)
    counts = Counter(gaps["reason"].value_counts().to_dict(), seeded=int(is_seeded.sum()))
    return write(block, rows) + counts + Counter(extracted=int(is_listed.sum()))


def _keys(frame: pd.DataFrame, within: str = "run") -> pd.MultiIndex:
    return pd.MultiIndex.from_frame(frame[["feature_id", within]])


def _with_filled(rows: pd.DataFrame, outcomes: pd.DataFrame) -> pd.DataFrame:
    filled = outcomes.drop(columns=["reason", "block"]).assign(filled=True, cut_from=-1)
    return pd.concat([rows, filled.dropna(axis=1, how="all")], ignore_index=True) if len(filled) else rows


def _confirmed(
    outcomes: pd.DataFrame,
    targets: pd.DataFrame,
    rows: pd.DataFrame,
    fraction: np.ndarray,
    windows: tuple[Tolerance, float],
) -> pd.DataFrame:
    """The outcomes for the `targets` that remain.

    A planned feature was sought widely around its seeds. Now that their place is measured, a value has to lie as near
    to it as any filled one, give or take the error of that place: as much again in m/z, and half a peak width.
    """
    key = ["feature_id", "fraction"]
    outcomes = outcomes.assign(fraction=fraction[outcomes["run"].to_numpy(int)]).merge(targets[[*key, "is_planned"]])
    if not (is_open := outcomes["is_planned"] & (outcomes["reason"] == FILLED)).any():
        return outcomes.drop(columns=["fraction", "is_planned"])
    seeded = rows[rows["feature_id"].isin(outcomes["feature_id"][is_open])]
    peak = seeded.assign(fraction=fraction[seeded["run"].to_numpy(int)]).groupby(key)[["mz", "rt_aligned", "fwhm"]]
    mz, apex, fwhm = peak.median().reindex(_keys(outcomes, "fraction")).to_numpy(float).T
    is_far = (outcomes["mz"] - mz).abs() > np.sqrt(2) * windows[0].at(mz)
    is_far |= (outcomes["rt_aligned"] - apex).abs() > windows[1] + fwhm / 2
    outcomes.loc[is_open & is_far, "reason"] = BELOW_THRESHOLD
    return outcomes.drop(columns=["fraction", "is_planned"])


def _gaps(
    earlier: pd.DataFrame | None,
    outcomes: pd.DataFrame,
    rows: pd.DataFrame,
    targets: pd.DataFrame,
    fraction: np.ndarray,
    is_failed: np.ndarray,
) -> pd.DataFrame:
    """The table `gaps`, with `run` as a number."""
    code, sought = pd.factorize(targets["feature_id"], sort=True)
    # Features that were not sought have the index -1, so a spare last row takes their entries.
    reason = np.full((len(sought) + 1, len(fraction)), NOT_ATTEMPTED, np.int8)
    if earlier is not None:
        earlier = earlier[earlier["reason"] != REASONS[RUN_FAILED]]
        reason[sought.get_indexer(earlier["feature_id"]), earlier["run"]] = pd.Index(REASONS).get_indexer(
            earlier["reason"]
        )
    reason[:, is_failed] = RUN_FAILED
    reason[sought.get_indexer(outcomes["feature_id"]), outcomes["run"]] = outcomes["reason"]
    reason[sought.get_indexer(rows["cut_from"]), rows["run"]] = REJECTED
    reason[sought.get_indexer(rows["feature_id"]), rows["run"]] = FILLED
    is_sought = np.zeros((len(sought), fraction.max() + 1), bool)
    is_sought[code, targets["fraction"]] = True
    feature, run = np.nonzero((reason[:-1] != FILLED) & is_sought[:, fraction])
    return pd.DataFrame(
        {"feature_id": sought[feature], "run": run, "reason": pd.Categorical.from_codes(reason[feature, run], REASONS)}
    )
