"""The stages of `mslib lcms`, as the driver orders them. Those of an update are in `update.py`."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

import pandas as pd

from mslib._wording import some
from mslib.align.link.warm_up import load_kernels
from mslib.io.files.discover import InputFile
from mslib.pipelines.cache import Outcome
from mslib.pipelines.growth.ledger import Ledger
from mslib.pipelines.ids.files import read_searches
from mslib.pipelines.ids.pool import Matches, gather_matches
from mslib.pipelines.lcms.detect import detect_runs, entry_of, features_path
from mslib.pipelines.lcms.gap_fill import RawRun, fill_blocks
from mslib.pipelines.lcms.request import Request
from mslib.pipelines.mastermap.build import Cohort, FillGaps, build_mastermap
from mslib.pipelines.mastermap.tic import write_tics
from mslib.pipelines.molecules.compound_list import in_seconds
from mslib.pipelines.molecules.ms2_table import number_from_one, write_spectra
from mslib.pipelines.runner import Job
from mslib.pipelines.runs_table import record_outcomes
from mslib.results.store import StoredResult
from mslib.steps.align import Leaf, roles_of

Read = Mapping[str, Outcome[InputFile]]  # by run, the files whose features were detected


def run_stages(request: Request, sheet: pd.DataFrame, job: Job) -> None:
    job.engine.meanwhile(load_kernels)
    with job.stage("detect"):
        outcomes = detect_runs(job, request.files, request.params.detect, request.screen, request.params.ms2)
    runs, read = record_outcomes(job, outcomes), {it.item.run: it for it in outcomes if not it.error}
    job.require_some(len(read))
    ledger = Ledger.of_runs(map(entry_of, outcomes))
    job.recorded["ledger"] = ledger.as_json()
    _warn_of_copies(job, ledger)
    ids = None
    if request.id_files:
        searches = read_searches(job, request.id_files, dict(zip(runs["run"], runs["path"])), request.params.ids)
        ids = gather_matches(job, [], searches.selected)
    build(job, request, cohort_of(runs, sheet, read, ids), read)


def build(job: Job, request: Request, cohort: Cohort, read: Read) -> None:
    write_tics(job, tics_of(read), [])
    cohort = with_compounds(job, request, cohort)
    if request.params.ms2.enabled:
        number_from_one(job)
    build_mastermap(job, cohort, request.params, gap_filling(job, request, cohort, read, {}))
    write_spectra(job, read)


def cohort_of(runs: pd.DataFrame, sheet: pd.DataFrame, read: Read, ids: Matches | None) -> Cohort:
    runs = runs.set_index("run").loc[sheet["run"]].rename_axis("run").reset_index()
    roles = roles_of(sheet)
    leaves = [Leaf(run, features_path(it.stem), it.summary, **roles[run]) for run, it in read.items()]
    return Cohort(runs, sheet, leaves, ids=ids)


def with_compounds(job: Job, request: Request, cohort: Cohort, stored: StoredResult | None = None) -> Cohort:
    """For after the ion currents are written, which tell when the runs start and end. Features tell it less well."""
    if not request.compounds:
        return cohort
    written = job.draft.view()
    times = [time for leaf in cohort.new if leaf.summary["features"] for time in leaf.summary["rt_range"]]
    for result, table in ((written, "ion_currents"), (stored, "warps")):
        if result and table in result.tables:
            times += next(result.parts(table, ["rt"]))["rt"].tolist()
    return replace(cohort, compounds=in_seconds(job, request.compounds, min(times, default=0), max(times, default=0)))


def tics_of(read: Read) -> Sequence[tuple[str, str]]:
    return [(run, it.stem) for run, it in read.items() if it.summary["estimates"]]


def gap_filling(
    job: Job, request: Request, cohort: Cohort, read: Read, earlier: Mapping[str, RawRun]
) -> FillGaps | None:
    """The raw runs among those that were read are searched, and so are the `earlier` ones."""
    if not request.fill and not request.compounds:
        return None
    raw = {
        run: RawRun(it.item.path, entry_of(it).digest, features_path(it.stem))
        for run, it in read.items()
        if it.summary["estimates"]
    }
    if request.fill and len(raw) < len(read):
        job.warnings.append("Feature lists have no raw data, so their gaps were not filled.")
    return partial(fill_blocks, cohort, {**raw, **earlier}, request.params, request.screen, request.fill)


def _warn_of_copies(job: Job, ledger: Ledger) -> None:
    runs = defaultdict(list)
    for entry in (it for it in ledger.entries if it.identity):
        runs[entry.identity].append(entry.run)
    if copies := [some(it, 3).replace(", ", " = ") for it in runs.values() if len(it) > 1]:
        job.warnings.append(f"Some inputs have the same content, and each counts as a run: {some(copies, 3)}.")
