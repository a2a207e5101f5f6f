"""Which batches an update corrects again: those whose runs or labels change. All others keep their values."""

from __future__ import annotations

from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import pandas as pd

from mslib.io.samples.columns import label
from mslib.params.mastermap import NormalizeParams
from mslib.pipelines.growth.sheet import relabelled
from mslib.pipelines.mastermap.build import Cohort
from mslib.pipelines.mastermap.existing import Scales, scales_of
from mslib.pipelines.runner import Job
from mslib.results.store import StoredResult
from mslib.stats.batch_correction import BatchDesign
from mslib.steps.batch_design import read_design
from mslib.steps.findings import Findings

_DESIGN_COLUMNS = ("type", "batch", "order", "group", "condition", "fraction")


class OpenBatches(NamedTuple):
    design: BatchDesign
    is_open: np.ndarray  # for each run
    keeps_references: bool  # some batch stays as it was corrected, so the stored references hold
    scales: Scales  # by number, of the earlier runs whose values before the correction are needed


def open_batches(
    job: Job,
    cohort: Cohort,
    stored: StoredResult,
    dropped: Collection[str],
    backfilled: Collection[str],
    params: NormalizeParams,
) -> OpenBatches:
    before, after = stored.read("samples"), cohort.sheet
    had, has = ((it["status"] != "failed").to_numpy() for it in (stored.read("runs", ["status"]), cohort.runs))
    new = {leaf.name for leaf in cohort.new}
    changed = {*new, *dropped, *relabelled(before, after, _DESIGN_COLUMNS)}
    touched = {it for sheet, usable in ((before, had), (after, has)) for it in _batches(sheet, usable, changed)}
    was_wanted = stored.manifest["parameters"].get("normalize.batches", params.batches)
    is_open = label(after, "batch").isin(touched).to_numpy() | (was_wanted != params.batches)
    design = read_design(job, after, has, params, is_open)

    former = read_design(Findings(), before, had, NormalizeParams(params.method, was_wanted))
    is_corrected = design.is_corrected | after["run"].isin(before["run"][former.is_corrected]).to_numpy()
    is_refilled = label(after, "batch").isin(_batches(after, has, backfilled)).to_numpy()
    needed = after["run"][has & is_corrected & (is_open | is_refilled) & ~after["run"].isin(new).to_numpy()]
    scales = scales_of(stored, dict(zip(needed, np.flatnonzero(after["run"].isin(needed)).tolist())))
    return OpenBatches(design, is_open, bool((has & ~is_open).any()), scales)


def _batches(sheet: pd.DataFrame, usable: np.ndarray, runs: Collection[str]) -> set[str]:
    return set(label(sheet, "batch")[usable & sheet["run"].isin(runs).to_numpy()])
