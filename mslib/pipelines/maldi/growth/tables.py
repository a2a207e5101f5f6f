"""Writes the tables of a MALDI result after an update. Parts whose rows all still hold are kept as they are."""

from __future__ import annotations

from collections.abc import Collection

import pandas as pd

from mslib._wording import counted
from mslib.io.files import fs
from mslib.pipelines.growth.changes import Changes
from mslib.pipelines.growth.ledger import FAILED, USED
from mslib.pipelines.maldi.bayes import PLOTTED_SAMPLES
from mslib.pipelines.maldi.binning import write_peak_matrix
from mslib.pipelines.maldi.examples import write_examples
from mslib.pipelines.maldi.growth.addition import Addition
from mslib.pipelines.maldi.growth.ledger import source_of
from mslib.pipelines.maldi.growth.peaks import has_samples, revised, update_peaks
from mslib.pipelines.maldi.growth.regrouping import Regrouping
from mslib.pipelines.maldi.reference import FIXED_TABLES
from mslib.pipelines.runner import Job
from mslib.pipelines.runs_table import RunRecord, runs_table, write_runs
from mslib.results.layers import layers_of, update_by_run
from mslib.results.matrix_tsv import MATRIX
from mslib.results.schema import definition
from mslib.results.store import StoredResult, part_name, read_frame, read_frames, read_parquet, write_parquet

_BATCHES_IN_A_PART = 32  # of `mz_warps`; each has at most 250 spectra


def write_tables(
    job: Job,
    earlier: StoredResult,
    changes: Changes,
    sheet: pd.DataFrame,
    regrouping: Regrouping,
    addition: Addition | None,
    damaged: Collection[str],
) -> None:
    job.draft.keep(it for it in earlier.manifest["files"] if it.startswith(FIXED_TABLES))
    _write_runs(job, earlier, changes, sheet, addition)
    features = _write_values(job, earlier, sheet, regrouping, addition, damaged)
    paths = (
        [addition.aside.draft.part_path("mz_warps", it.number) for it in addition.measured.batches] if addition else []
    )
    warps = [read_frames(paths[at : at + _BATCHES_IN_A_PART]) for at in range(0, len(paths), _BATCHES_IN_A_PART)]
    measured_before = set(regrouping.measured["run"]) - set(changes.added)
    update_by_run(job.draft, earlier, "mz_warps", warps, measured_before.union(changes.removed))
    write_by_sample(job, earlier, "bayes_periods", regrouping, addition)
    write_by_sample(job, earlier, "bayes_fits", regrouping, addition, PLOTTED_SAMPLES)
    _write_examples(job, earlier, {*changes.removed, *changes.replaced}, addition, damaged)
    usable = sheet[[changes.after.runs[run].state == USED for run in sheet["run"]]]
    job.summary.append(
        f"The result has {counted(len(usable), 'spectrum', 'spectra')} of "
        f"{counted(usable['sample'].nunique(), 'sample')}, and its {counted(features, 'feature')}."
    )


def _write_runs(
    job: Job, earlier: StoredResult, changes: Changes, sheet: pd.DataFrame, addition: Addition | None
) -> None:
    """The tables `runs`, `samples` and `spectra`."""
    entries, runs, spectra = changes.after.runs, [earlier.read("runs")], [earlier.read("spectra")]
    flags: dict[str, str] = {}
    failures = [it for it in entries.values() if it.state == FAILED and it != changes.before.runs.get(it.run)]
    runs.append(runs_table(RunRecord(it.run, source_of(it.path), it.cause) for it in failures))
    spectra.append(pd.DataFrame({"run": [it.run for it in failures]}))
    if addition:
        new_runs, flags, new_spectra = addition.spectra.tables()
        runs.append(new_runs)
        spectra.append(new_spectra)
    table = _latest(runs, sheet["run"])
    moved = table["run"].map({run: source_of(entries[run].path) for run in changes.moved})
    write_runs(job, table.assign(path=moved.where(moved.notna(), table["path"])), sheet, flags)
    job.draft.write("spectra", _latest(spectra, sheet["run"]))


def _latest(tables: list[pd.DataFrame], runs: pd.Series) -> pd.DataFrame:
    rows = pd.concat([it.astype(object) for it in tables if len(it)]).drop_duplicates("run", keep="last")
    return rows.set_index("run").loc[runs].reset_index()


def _write_values(
    job: Job,
    earlier: StoredResult,
    sheet: pd.DataFrame,
    regrouping: Regrouping,
    addition: Addition | None,
    damaged: Collection[str],
) -> int:
    """The tables `peaks` and `consensus`, and the matrix. Gives the number of features."""
    consensus, columns = earlier.read("consensus"), list(dict.fromkeys(sheet["sample"]))
    cells, owners = (addition.measured.cells, addition.spectra.sample_names) if addition else ([], [])
    names = list(dict.fromkeys([*owners, *columns]))
    detected, ends = update_peaks(job, earlier, regrouping, cells, names, consensus["n_runs"].to_numpy("int64"))
    job.draft.write("consensus", consensus.assign(n_runs=detected))
    if job.plan.params.matrix.write:
        is_same = not (addition or regrouping.outdated or regrouping.renamed or MATRIX in damaged)
        if is_same and MATRIX in earlier.manifest["files"] and columns == [*earlier.read("samples")["sample"].unique()]:
            job.draft.keep([MATRIX])
        else:
            write_peak_matrix(job, columns, consensus, ends)
    return len(consensus)


def write_by_sample(
    job: Job,
    earlier: StoredResult,
    table: str,
    regrouping: Regrouping,
    addition: Addition | None,
    most: int | None = None,
) -> None:
    """A table with a part for each sample, or for so many at `most`."""
    blocks, count = layers_of(earlier, table), 0
    for layer in (layer for layers in blocks.values() for layer in layers):
        if not has_samples(regrouping, layer.path):
            job.draft.keep([layer.name])
        elif len(rows := revised(regrouping, read_parquet(layer.path))):
            write_parquet(job.draft.path(layer.name), rows)
        else:
            continue
        count += 1
    if addition and job.plan.params.peaks.method == "bayes":
        numbers = range(len(addition.spectra.sample_names))[: None if most is None else max(most - count, 0)]
        for number in numbers:
            if fs.exists(path := addition.aside.draft.part_path(table, number)):  # or the model did not suit it
                part = part_name(table, max(blocks, default=-1) + 1 + number)
                fs.write_bytes(job.draft.path(part), fs.read_bytes(path))


def _write_examples(
    job: Job, earlier: StoredResult, outdated: set[str], addition: Addition | None, damaged: Collection[str]
) -> None:
    """The examples stay while any of them holds."""
    layers = [it for own in layers_of(earlier, "example_spectra").values() for it in own if it.name not in damaged]
    runs = {it.name: set(read_frame(it.path, ["run"])["run"][:1]) for it in layers}
    if kept := [name for name, own in runs.items() if own - outdated]:
        job.draft.keep(kept)
    elif addition:
        write_examples(job.draft, addition.spectra, addition.measured.recipe)
    else:
        job.draft.write("example_spectra", pd.DataFrame(columns=list(definition("example_spectra")["columns"])))
