"""What `lcms --add` settles before Spark starts: which files are new, their names, and the sheet of all runs."""

from __future__ import annotations

import logging
from collections.abc import Sequence

import pandas as pd

from mslib.errors import UsageError
from mslib.io import fs
from mslib.io.discover import InputFile
from mslib.spark.design import load_sheet
from mslib.spark.plan import PathLike
from mslib.spark.store import StoredResult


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
    new = []
    for file in files:
        if file.path in present:
            if sizes.get(file.path, file.size) != file.size:
                raise UsageError(f"{file.path} has changed since it joined {earlier.root}; build the result anew")
        elif size_of.get(file.run) == file.size:
            raise UsageError(f"{earlier.root} has a run '{file.run}' of the same size as {file.path}: is it a copy?")
        else:
            name, folder = retried.get(file.path, file.run), fs.parent(file.path)
            while name in size_of:
                name, folder = f"{fs.name(folder)}/{name}", fs.parent(folder)
            new.append(file._replace(run=name))
    if len(new) < len(files):
        logging.getLogger("mslib").info("%d of the inputs are in the result already.", len(files) - len(new))
    return new


def extended_sheet(earlier: StoredResult, samples: PathLike | None, new: Sequence[str]) -> pd.DataFrame:
    """A sheet may describe the new runs alone, or all runs."""
    before = earlier.read("samples")
    try:
        added = load_sheet(samples, new)
    except UsageError as about_new:
        try:
            return load_sheet(samples, sorted({*before["run"], *new}))
        except UsageError as about_all:
            raise UsageError(f"{about_new}\n  Nor does it describe the whole result: {about_all}") from None
    return pd.concat([before, added]).drop_duplicates("run", keep="last").sort_values("run", ignore_index=True)
