"""What `lcms --add` settles before Spark starts: which files are new, their names, and the sheet of all runs."""

from __future__ import annotations

import logging
from collections.abc import Sequence

import pandas as pd

from mslib.errors import UsageError
from mslib.io.files import fs
from mslib.io.files.discover import InputFile
from mslib.io.files.fs import PathLike
from mslib.io.samples.join import join_sheets, load_sheet
from mslib.params.resolve import as_settings
from mslib.pipelines.dataframes.staging import staged_run
from mslib.pipelines.plan import Plan
from mslib.results.store import StoredResult


def open_for_adding(out: str) -> StoredResult:
    stored = StoredResult.find(out)
    if stored is None:
        raise UsageError(f"--add needs a finished result in {out}; leave it out to start one")
    if stored.manifest["job"] not in ("lcms", "merge"):
        raise UsageError(f"--add extends a result of lcms or merge, and {out} is one of {stored.manifest['job']}")
    return stored


def new_files(earlier: StoredResult, files: Sequence[InputFile]) -> list[InputFile]:
    """Files that the result already has are passed over, so a growing folder can be added again and again."""
    runs = earlier.read("runs")
    sizes = {it["path"]: it["size"] for it in earlier.manifest["inputs"]}
    failed = runs["status"] == "failed"
    present, retried = set(runs["path"][~failed]), dict(zip(runs["path"][failed], runs["run"][failed]))
    size_of = {run: sizes.get(path) for run, path in zip(runs["run"][~failed], runs["path"][~failed])}
    new, taken = [], {*size_of, *(retried[file.path] for file in files if file.path in retried)}
    for file in files:
        if file.path in present:
            if sizes.get(file.path, file.size) != file.size:
                raise UsageError(f"{file.path} has changed since it joined {earlier.root}; build the result anew")
        elif file.path in retried:
            new.append(file._replace(run=retried[file.path]))
        elif file.run in size_of and staged_run(file.path):
            raise UsageError(f"{earlier.root} has a run '{file.run}' with other rows than the DataFrame's")
        elif size_of.get(file.run) == file.size:
            raise UsageError(f"{earlier.root} has a run '{file.run}' of the same size as {file.path}: is it a copy?")
        else:
            name, folder = file.run, fs.parent(file.path)
            while name in taken:
                name, folder = f"{fs.name(folder)}/{name}", fs.parent(folder)
            taken.add(name)
            new.append(file._replace(run=name))
    if len(new) < len(files):
        logging.getLogger("mslib").info("%d of the inputs are in the result already.", len(files) - len(new))
    return new


def extended_sheet(earlier: StoredResult, samples: PathLike | None, new: Sequence[str]) -> pd.DataFrame:
    """A sheet may describe the new runs alone, or all runs."""
    before = earlier.read("samples")
    if samples is None:  # a run that is tried again keeps its labels
        new = sorted(set(new) - set(before["run"]))
    try:
        added = load_sheet(samples, new)
    except UsageError as about_new:
        try:
            return load_sheet(samples, sorted({*before["run"], *new}))
        except UsageError as about_all:
            raise UsageError(f"{about_new}\n  Nor does it describe the whole result: {about_all}") from None
    return join_sheets([before[~before["run"].isin(new)], added])


def is_up_to_date(earlier: StoredResult, plan: Plan, sheet: pd.DataFrame) -> bool:
    """Whether a job that brings no runs and no identifications would leave the result as it is."""
    manifest = earlier.manifest
    return (
        not manifest["left_out"]
        and manifest["parameters"].items() <= as_settings(plan.params).items()
        and all(plan.options[name] == manifest["options"].get(name, False) for name in ("screen", "fill"))
        and sheet.to_csv(index=False) == earlier.read("samples").to_csv(index=False)
        and not earlier.is_moving
        and not earlier.damaged_files()
    )
