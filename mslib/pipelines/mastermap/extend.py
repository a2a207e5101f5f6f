"""The stages that bring a stored MasterMap up to date. Its values keep their ids, and its files stay where they can."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mslib.align.rt.anchors import USUAL_PPM, USUAL_SECONDS
from mslib.align.rt.families import Alignment
from mslib.align.rt.warp import Warp
from mslib.params.base import Tolerance
from mslib.params.merge import MergeParams
from mslib.pipelines.ids.annotate import BlockIds
from mslib.pipelines.mastermap.align_added import align_to_standing, staying_runs
from mslib.pipelines.mastermap.align_tables import extend_alignment
from mslib.pipelines.mastermap.build import Cohort, FillGaps, run_source, write_aligned_runs, write_blocks
from mslib.pipelines.mastermap.extended import ExtendedBlocks, LayerWriter, added_path
from mslib.pipelines.mastermap.link import Linked, link_blocks
from mslib.pipelines.mastermap.normalize import check_written_levels, settle_levels
from mslib.pipelines.mastermap.open_batches import open_batches
from mslib.pipelines.mastermap.stand_ins import Thinning, thinned_values, values_of_runs
from mslib.pipelines.mastermap.standing import STAND_INS, Block, StandingMap, is_within, survey
from mslib.pipelines.mastermap.write import finish
from mslib.pipelines.molecules.compound_list import with_tolerances
from mslib.pipelines.molecules.compound_table import write_compounds
from mslib.pipelines.molecules.ion_groups import add_ion_groups
from mslib.pipelines.placement import fits_driver
from mslib.pipelines.runner import Job
from mslib.results.store import Draft, StoredResult, write_frame
from mslib.spark.shelf import Shared
from mslib.spark.shuffle import Layout
from mslib.steps.link import LINKED_COLUMNS, TRIAL_RUNS, FeatureSource, Trial
from mslib.steps.link_summary import report_links
from mslib.steps.plausibility import check_sharing

_TRIAL_BLOCKS = 8  # that are read to learn the errors; empirical, and enough to span the range of m/z
_ADDED_COLUMNS = LINKED_COLUMNS | {"feature_id": "int64", "cut_from": "int64"}


@dataclass(frozen=True)
class Update:
    """What happens to the runs of a stored MasterMap, beside the coming of the new ones."""

    stored: StoredResult
    removed: Collection[str]
    replaced: Collection[str]  # they are among the new ones too
    damaged: Collection[str] = ()  # files; the runs that had values in them are replaced
    backfilled: Collection[str] = ()

    @property
    def dropped(self) -> set[str]:
        return {*self.removed, *self.replaced}


def extend_mastermap(
    job: Job, cohort: Cohort, update: Update, params: MergeParams, fill_gaps: FillGaps | None = None
) -> None:
    with job.stage("align"):
        standing = survey(job, update.stored, update.damaged, cohort.new, params.link.block_features)
        leaves = [standing.leaf, *cohort.new]
        alignment = align_to_standing(job, cohort, update.stored, standing, params)
        alignment = settle_levels(
            job, cohort.sheet, leaves, alignment, params.normalize, cohort.ids, (), update.stored, cohort.compounds
        )
        extend_alignment(job.draft, update.stored, leaves, alignment, update.dropped)
        check_written_levels(job, cohort.sheet, params.normalize)
    numbers = {name: number for number, name in enumerate(cohort.runs["run"])}
    staying = {name: number for name, number in numbers.items() if name not in update.dropped}
    batches = open_batches(job, cohort, update.stored, update.dropped, update.backfilled, params.normalize)
    linked, runs = None, cohort.runs
    if any(leaf.summary["features"] for leaf in (leaves if update.backfilled or cohort.ids else cohort.new)):
        with job.stage("link"):
            linked, runs = _link(job, cohort, update, standing, staying, alignment, params)
    job.recorded.setdefault("next_feature_id", standing.next_id)
    write_aligned_runs(job, cohort, runs, cohort.new, replace(alignment, flags=alignment.flags[1:]))

    names = runs["run"].tolist()
    blocks = ExtendedBlocks(
        job.draft,
        standing.blocks,
        standing.borders,
        linked.model if linked else None,
        job.engine.share(staying),
        _store_added(job, standing, linked),
        needs_all=bool(fill_gaps or cohort.ids),
        needs_raw=bool(batches.design.is_qc.any() or batches.scales),
        on_driver=fits_driver(standing.values, "stored values summarised") and (not linked or linked.on_driver),
    )
    ids = BlockIds.stage(job, cohort.ids, blocks, params.ids) if cohort.ids else None
    annotate = ids.annotate if ids else None
    compounds = with_tolerances(job, cohort.compounds, params.compounds)
    writer = LayerWriter(
        job.draft, names, batches.design, params.matrix, annotate, compounds, blocks=blocks, batches=batches
    )
    warps = {leaf.name: warp for leaf, warp in zip(cohort.new, alignment.warps[1:])}
    counts = write_blocks(job, blocks, writer, warps | _stored_warps(update.stored, update.backfilled), fill_gaps, ids)
    check_sharing(
        job,
        finish(job, writer, counts, cohort.sheet, [it.number for it in standing.blocks]),
        leaves,
        alignment,
        params.link,
    )
    if ids:
        ids.finish(job)
    add_ion_groups(job, cohort.sheet, params.groups)
    if compounds:
        write_compounds(job, compounds.value, runs)


def _stored_warps(stored: StoredResult, runs: Collection[str]) -> dict[str, Warp]:
    parts = (part[part["run"].isin(runs)] for part in (stored.parts("warps") if runs else ()))
    return {run: Warp.from_table(knots) for part in parts for run, knots in part.groupby("run")}


def _link(
    job: Job,
    cohort: Cohort,
    update: Update,
    standing: StandingMap,
    staying: Mapping[str, int],
    alignment: Alignment,
    params: MergeParams,
) -> tuple[Linked, pd.DataFrame]:
    """The former values of a replaced run take part as a run of their own, so that the new ones can keep their ids."""
    count, numbers = len(cohort.runs), {name: number for number, name in enumerate(cohort.runs["run"])}
    former = {name: number for number, name in enumerate(sorted(update.replaced), count)}
    shared, before = job.engine.share({**staying, **former}), job.estimated.get("link", {})
    windows = Tolerance.parse(before.get("mz_tolerance", f"{USUAL_PPM}ppm")), before.get("rt_tolerance", USUAL_SECONDS)
    thinning = Thinning(windows, count + len(former))
    new = [
        run_source(leaf, at, numbers[leaf.name], warp)
        for at, (leaf, warp) in enumerate(zip(cohort.new, alignment.warps[1:]), 1)
        if leaf.summary["features"]
    ]
    by_source: dict[int, list[tuple[int, Block]]] = {}
    for place, block in enumerate(standing.blocks):
        by_source.setdefault(block.source.number, []).append((place, block))
    loads = (partial(_load_standing, own, shared, thinning) for own in by_source.values())
    stored = [FeatureSource(load, 0, [thinning.spare_run + STAND_INS]) for load in loads]
    trial = _trial(cohort, update, standing, staying, new)
    leaves = [standing.leaf, *cohort.new]
    sources = stored * bool(standing.values) + new
    linked, tally = link_blocks(job, leaves, alignment, sources, params.link, cohort.sheet, standing.next_id, trial)
    if not new:
        return linked, cohort.runs
    return linked, report_links(job, cohort.runs, linked.model, linked.rates, tally, params.link.max_q, True)


def _load_standing(
    blocks: Sequence[tuple[int, Block]], numbers: Shared[dict[str, int]], thinning: Thinning
) -> dict[str, Any]:
    """The blocks have one source. A feature's `home` is the place of its block among all."""
    features = thinned_values(blocks[0][1].source, numbers.value, thinning)
    home = np.zeros(len(features["group"]), np.int32)
    for place, block in blocks:
        home[is_within(block.span, features["partition_mz"])] = place
    return features | {"home": home}


def _trial(
    cohort: Cohort, update: Update, standing: StandingMap, staying: Mapping[str, int], new: Sequence[FeatureSource]
) -> Trial:
    """The errors are learnt from the new runs and the latest earlier ones, within the m/z of a few blocks."""
    latest = staying_runs(cohort, update.stored)[-max(TRIAL_RUNS - len(new), TRIAL_RUNS // 2) :]
    per_run = (standing.values + sum(it.summary["features"] for it in cohort.new)) / (
        standing.leaf.runs + len(new) or 1
    )
    if not latest or not standing.values:
        return Trial(new, per_run)
    panel, edges = {run: staying[run] for run in latest}, [0.0, *standing.borders.borders, np.inf]
    numbers = list(dict.fromkeys(it.source.number for it in standing.blocks))
    chosen = {numbers[at] for at in ((np.arange(_TRIAL_BLOCKS) + 0.5) * len(numbers) / _TRIAL_BLOCKS).astype(int)}
    blocks = {it.source.number: it.source for it in standing.blocks if it.source.number in chosen}
    spans = [span for it, span in zip(standing.blocks, zip(edges, edges[1:])) if it.source.number in chosen]
    earlier = [FeatureSource(partial(values_of_runs, it, panel), 0, list(panel.values())) for it in blocks.values()]
    within = [it._replace(load=partial(_load_spans, it.load, spans)) for it in new]
    return Trial(earlier + within, per_run * len(chosen) / len(numbers))


def _load_spans(load: Callable[[], dict[str, Any]], spans: Sequence[tuple[float, float]]) -> dict[str, Any]:
    features = load()
    inside = np.any([is_within(span, features["partition_mz"]) for span in spans], axis=0)
    return {name: it[inside] if np.ndim(it) else it for name, it in features.items()}


def _store_added(job: Job, standing: StandingMap, linked: Linked | None) -> frozenset[int]:
    """Regroup the new values by the block of the MasterMap that they join. Returns the places of those blocks."""
    if not linked:
        return frozenset()
    with job.stage("link"):
        stored = job.engine.by_block(
            "Sorting new values",
            partial(_by_home, linked, standing.borders.borders),
            linked.numbers,
            partial(_store, job.draft),
            layout=Layout("mz_block", _ADDED_COLUMNS),
            blocks=len(standing.blocks),
            on_driver=linked.on_driver,
        )
    return frozenset(stored)


def _by_home(linked: Linked, borders: np.ndarray, block: int) -> Iterator[tuple[int, pd.DataFrame]]:
    """A consensus feature stays in its block. A new one goes to that of the one it was cut from, or else by its m/z."""
    rows = linked.rows(block)
    is_new = rows["home"].isna() if "home" in rows else pd.Series(True, rows.index)
    homes = rows.loc[~is_new].reindex(columns=["feature_id", "home"]).groupby("feature_id")["home"].first()
    rows = rows[is_new].drop(columns=["home", "weight"], errors="ignore")
    feature = rows["feature_id"]
    by_mz = np.searchsorted(borders, rows["mz"].groupby(feature).transform("mean"), "right")
    home = feature.map(homes).fillna(rows["cut_from"].map(homes).groupby(feature).transform("max"))
    return iter(rows.groupby(np.where(home.isna(), by_mz, home).astype(int)))


def _store(draft: Draft, place: int, rows: pd.DataFrame) -> None:
    write_frame(added_path(draft, place), rows)
