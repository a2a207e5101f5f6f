"""The stages of `pda` in order, and what the driver decides between them."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from mslib._wording import counted
from mslib.align.pda.tolerances import Thresholds
from mslib.align.rt.families import Alignment
from mslib.io.files.discover import InputFile
from mslib.params.pda import PdaParams
from mslib.pipelines.cache import Outcome
from mslib.pipelines.mastermap.align import align_leaves
from mslib.pipelines.mastermap.align_tables import write_alignment
from mslib.pipelines.mastermap.build import Cohort, write_aligned_runs
from mslib.pipelines.mastermap.normalize import check_written_levels, settle_levels
from mslib.pipelines.mastermap.write import BlockWriter, finish
from mslib.pipelines.pda.cluster import PeakPart, Run, find_peaks
from mslib.pipelines.pda.extract import apexes_path, extract_file, features_path
from mslib.pipelines.pda.write import write_peaks
from mslib.pipelines.runner import Job
from mslib.pipelines.runs_table import record_outcomes
from mslib.steps.align import Leaf, roles_of
from mslib.steps.batch_design import read_design
from mslib.steps.pda.blocks import plan_channel_blocks
from mslib.steps.pda.thresholds import flag_run, settle_thresholds
from mslib.steps.plausibility import check_sharing

_DROPPED = {"small": "too small", "wide": "too wide", "background": "no clearer than the background"}


def run_stages(job: Job, files: Sequence[InputFile], sheet: pd.DataFrame, screen: bool) -> None:
    params: PdaParams = job.plan.params
    table, read = _extract(job, files, screen)
    usable = (table["status"] != "failed").to_numpy()
    leaves, alignment = _align(job, read, sheet)
    summaries = [it.summary for it in read]
    limits = settle_thresholds(job, summaries, alignment, params.peaks)
    flags = [flag_run(*facts, limits) for facts in zip(summaries, alignment.flags)]
    write_aligned_runs(job, Cohort(table, sheet), table, leaves, replace(alignment, flags=flags))
    writer = BlockWriter(
        job.draft, table["run"].tolist(), read_design(job, sheet, usable, params.normalize), params.matrix
    )
    paths, centroids = [features_path(it.stem) for it in read], [it["centroids"] for it in summaries]
    runs = list(map(Run, np.flatnonzero(usable).tolist(), paths, alignment.warps, centroids))
    blocks = plan_channel_blocks(summaries, params, limits)
    peaks = find_peaks(job, runs, blocks, limits)
    _summarise(job, sum(centroids), len(blocks.low), peaks, limits)
    with job.stage("write"):
        counts = write_peaks(job, runs, blocks, peaks, writer)
    check_sharing(job, finish(job, writer, counts, sheet), leaves, alignment, params.peaks)


def _extract(job: Job, files: Sequence[InputFile], screen: bool) -> tuple[pd.DataFrame, list[Outcome[InputFile]]]:
    """The table `runs`, and the outcomes of the files that could be read."""
    with job.stage("extract"):
        settings = job.plan.params.extraction, job.plan.params.screen if screen else None
        outcomes = job.cache.map("Extracting features", partial(extract_file, *settings), files, settings)
    table, read = record_outcomes(job, outcomes), [it for it in outcomes if not it.error]
    job.require_some(len(read))
    if screen and any(it.summary["is_list"] for it in read):
        job.warnings.append("Only raw runs are screened; the peak lists were taken as they are.")
    return table, read


def _align(job: Job, read: Sequence[Outcome[InputFile]], sheet: pd.DataFrame) -> tuple[list[Leaf], Alignment]:
    with job.stage("align"):
        roles = roles_of(sheet)
        leaves = [Leaf(it.item.run, apexes_path(it.stem), it.summary, **roles[it.item.run]) for it in read]
        alignment = align_leaves(job, leaves, job.plan.params.align, job.plan.params.normalize.method)
        alignment = settle_levels(job, sheet, leaves, alignment, job.plan.params.normalize)
        write_alignment(job.draft, leaves, alignment)
        check_written_levels(job, sheet, job.plan.params.normalize)
    return leaves, alignment


def _summarise(job: Job, features: int, blocks: int, stored: Sequence[PeakPart], limits: Thresholds) -> None:
    what = "centroids" if limits.per_scan else "listed peaks"
    job.summary.append(
        f"Clustered {features:,} {what} in {counted(blocks, 'm/z block')}, "
        f"with tolerances of {limits.mz} and {limits.rt:g} s."
    )
    dropped = sum((Counter(file.dropped) for file in stored), Counter[str]())
    if dropped:
        reasons = ", ".join(f"{dropped[key]:,} {reason}" for key, reason in _DROPPED.items() if dropped[key])
        job.summary.append(f"Peaks dropped: {reasons}.")
