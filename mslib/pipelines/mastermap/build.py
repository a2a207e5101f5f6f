"""From the features of runs, and from existing MasterMaps, to a new MasterMap: the stages of `lcms` and `merge`."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mslib.align.rt.families import Alignment
from mslib.align.rt.warp import Warp
from mslib.params.merge import MergeParams
from mslib.pipelines.ids.annotate import BlockIds
from mslib.pipelines.ids.pool import Matches
from mslib.pipelines.mastermap.align import align_leaves
from mslib.pipelines.mastermap.align_tables import write_alignment
from mslib.pipelines.mastermap.calibrate import calibrate
from mslib.pipelines.mastermap.existing import ExistingMap, PartReader
from mslib.pipelines.mastermap.link import Blocks, Linked, link_blocks
from mslib.pipelines.mastermap.normalize import check_written_levels, settle_levels
from mslib.pipelines.mastermap.write import BlockWriter, LinkedWriter, finish
from mslib.pipelines.molecules.compound_list import with_tolerances
from mslib.pipelines.molecules.compound_table import write_compounds
from mslib.pipelines.molecules.ion_groups import add_ion_groups
from mslib.pipelines.runner import Job
from mslib.pipelines.runs_table import write_runs
from mslib.results.schema import definition
from mslib.results.store import read_parquet
from mslib.spark.shelf import Shared
from mslib.steps.align import Leaf
from mslib.steps.batch_design import read_design
from mslib.steps.fractions import check_fractions
from mslib.steps.link import FeatureSource, warped_run
from mslib.steps.link_summary import report_links
from mslib.steps.plausibility import check_sharing

WriteBlock = Callable[[int, pd.DataFrame], Counter[str]]
# Goes back to the raw data for the linked blocks, with each run's warp, and writes them.
FillGaps = Callable[
    [Job, Blocks, dict[str, Warp], WriteBlock, BlockIds | None, pd.DataFrame | None], list[Counter[str]]
]


@dataclass(frozen=True)
class Cohort:
    """All that goes into a MasterMap."""

    runs: pd.DataFrame  # the `runs` table, in order of name
    sheet: pd.DataFrame  # the `samples` table, in the same order
    new: Sequence[Leaf] = ()
    earlier: Sequence[ExistingMap] = ()
    ids: Matches | None = None
    compounds: pd.DataFrame | None = None  # the table `compound_list`


class _Aligned(NamedTuple):
    leaves: list[Leaf]  # the existing MasterMaps, then the new runs
    alignment: Alignment


def build_mastermap(job: Job, cohort: Cohort, params: MergeParams, fill_gaps: FillGaps | None = None) -> None:
    aligned = _align(job, cohort, params)
    design = read_design(job, cohort.sheet, (cohort.runs["status"] != "failed").to_numpy(), params.normalize)
    linked, runs = _link(job, cohort, aligned, params)
    write_aligned_runs(job, cohort, runs, *aligned)
    ids = BlockIds.stage(job, cohort.ids, linked, params.ids) if cohort.ids else None
    compounds = with_tolerances(job, cohort.compounds, params.compounds)
    annotate = ids.annotate if ids else None
    writer = LinkedWriter(job.draft, runs["run"].tolist(), design, params.matrix, annotate, compounds)
    warps = {leaf.name: warp for leaf, warp in zip(aligned.leaves, aligned.alignment.warps)}
    counts = write_blocks(job, linked, writer, warps, fill_gaps, ids)
    total = finish(job, writer, counts, cohort.sheet)
    check_sharing(job, total, *aligned, params.link)
    if ids:
        ids.finish(job)
    add_ion_groups(job, cohort.sheet, params.groups)
    if compounds:
        write_compounds(job, compounds.value, runs)


def _align(job: Job, cohort: Cohort, params: MergeParams) -> _Aligned:
    with job.stage("align"):
        leaves = [it.as_leaf(job.draft, k, len(_usable_runs(it, cohort))) for k, it in enumerate(cohort.earlier)]
        leaves += cohort.new
        alignment = align_leaves(job, leaves, params.align, params.normalize.method)
        if cohort.ids is not None and params.align.recalibrate:
            alignment = calibrate(job, leaves, alignment, cohort.earlier, cohort.ids, params.ids)
        alignment = settle_levels(
            job,
            cohort.sheet,
            leaves,
            alignment,
            params.normalize,
            cohort.ids,
            cohort.earlier,
            compounds=cohort.compounds,
        )
        write_alignment(job.draft, leaves, alignment, {k: it.alignment() for k, it in enumerate(cohort.earlier)})
        check_written_levels(job, cohort.sheet, params.normalize)
    return _Aligned(leaves, alignment)


def _link(job: Job, cohort: Cohort, aligned: _Aligned, params: MergeParams) -> tuple[Linked | None, pd.DataFrame]:
    """The linked blocks, or None if no run has a feature; and the table `runs` with each run's error rate."""
    if not any(leaf.summary["features"] for leaf in aligned.leaves):
        return None, cohort.runs
    with job.stage("link"):
        first_id = job.recorded.get("next_feature_id", 0)  # a result that is built again has used some
        sources = _sources(job, cohort, *aligned)
        linked, tally = link_blocks(job, *aligned, sources, params.link, cohort.sheet, first_id)
    return linked, report_links(job, cohort.runs, linked.model, linked.rates, tally, params.link.max_q)


def write_blocks(
    job: Job,
    blocks: Blocks | None,
    writer: BlockWriter,
    warps: dict[str, Warp],
    fill_gaps: FillGaps | None,
    ids: BlockIds | None,
) -> list[Counter[str]]:
    with job.stage("fill" if fill_gaps else "write"):
        if not blocks:
            return [writer.write(0, _no_rows())]
        if fill_gaps:
            return fill_gaps(
                job, blocks, warps, writer.write, ids, writer.compounds.value if writer.compounds else None
            )
        work = partial(_write_block, blocks, writer)
        return job.engine.map("Writing the MasterMap", work, blocks.numbers, on_driver=blocks.on_driver, threaded=True)


def write_aligned_runs(
    job: Job, cohort: Cohort, runs: pd.DataFrame, leaves: Sequence[Leaf], alignment: Alignment
) -> None:
    """Write `runs` and `samples`, with a flag and a warning for each run that the alignment found wrong."""
    flags: dict[str, str] = {}
    for number, (leaf, text) in enumerate(zip(leaves, alignment.flags)):
        is_map = number < len(cohort.earlier)
        if text and (leaf.summary["features"] or not is_map):  # the runs of an empty MasterMap are flagged already
            job.warnings.append(f"{leaf.name}: {text}.")
            names = runs["run"].iloc[_usable_runs(cohort.earlier[number], cohort)] if is_map else [leaf.name]
            flags |= dict.fromkeys(names, text)
    counts = write_runs(job, runs, cohort.sheet, flags)["status"].value_counts()
    statuses = ", ".join(f"{counts[it]:,} {it}" for it in ("ok", "flagged", "failed") if it in counts)
    job.summary.insert(0, f"Runs: {statuses}.")
    check_fractions(job, cohort.sheet, (runs["status"] != "failed").to_numpy())


def _usable_runs(earlier: ExistingMap, cohort: Cohort) -> list[int]:
    runs = earlier.table("runs")
    return pd.Index(cohort.runs["run"]).get_indexer(runs["run"][runs["status"] != "failed"]).tolist()


def _sources(job: Job, cohort: Cohort, leaves: Sequence[Leaf], alignment: Alignment) -> list[FeatureSource]:
    numbers = {name: number for number, name in enumerate(cohort.runs["run"])}
    sources = []
    for name, (leaf, warp) in enumerate(zip(leaves, alignment.warps)):
        if not leaf.summary["features"]:
            continue
        if name >= len(cohort.earlier):
            sources.append(run_source(leaf, name, numbers[leaf.name], warp))
            continue
        earlier, runs = cohort.earlier[name], _usable_runs(cohort.earlier[name], cohort)
        load = partial(_load_earlier, job.engine.share(earlier.reader(numbers, warp)), name, len(cohort.earlier))
        sources += [FeatureSource(partial(load, *paths), name, runs) for paths in earlier.blocks()]
    return sources


def run_source(leaf: Leaf, place: int, run: int, warp: Warp) -> FeatureSource:
    """For the leaf at this `place` among all, which is the run of that number."""
    return FeatureSource(partial(_load_run, leaf.path, run, warp), place, [run])


def _load_run(path: str, run: int, warp: Warp) -> dict[str, Any]:
    table = read_parquet(path)
    return warped_run(run, warp, {name: table[name].to_numpy() for name in table.column_names})


def _load_earlier(reader: Shared[PartReader], name: int, maps: int, *paths: list[str]) -> dict[str, Any]:
    features = reader.value.features(*paths)
    group = features.pop("feature_id") * maps + name
    columns = {name: values.to_numpy() for name, values in features.items()}
    return columns | {"group": group.to_numpy(), "frozen": False}


def _write_block(blocks: Blocks, writer: BlockWriter, block: int) -> Counter[str]:
    return writer.write(block, blocks.rows(block))


def _no_rows() -> pd.DataFrame:
    columns = [name for name, column in definition("mastermap")["columns"].items() if not column.get("optional")]
    return pd.DataFrame(np.zeros((0, len(columns))), columns=columns).astype({"feature_id": int, "filled": bool})
