"""A job's DataFrames, kept as Parquet in the result's `_work` folder, so that the stages read them as they read files.

Each file is named by its content. The same rows, in any order and partitioning, therefore reuse the same work.
"""

from __future__ import annotations

import hashlib
import re
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import TYPE_CHECKING, Any, TypeAlias

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from mslib.errors import UsageError
from mslib.io.features.discover import find_runs
from mslib.io.files import fs, work
from mslib.io.files.discover import InputFile
from mslib.io.files.fs import PathLike
from mslib.pipelines.dataframes.run_rows import (
    FEATURE_COLUMNS,
    LCMS_REQUIRED,
    PEAK_COLUMNS,
    SPECTRUM_COLUMNS,
    as_arrow,
    checked_run,
)
from mslib.pipelines.dataframes.sheet_rows import sheet_table
from mslib.pipelines.plan import Plan, check_folder
from mslib.spark.columns import find_columns, has_arrays, is_frame, is_spark_frame, select_columns
from mslib.spark.keyed import Keyed

if TYPE_CHECKING:
    from pyspark.sql import DataFrame

    Inputs: TypeAlias = PathLike | Iterable[PathLike] | DataFrame | pd.DataFrame
    Sheet: TypeAlias = PathLike | DataFrame | pd.DataFrame

_LONGEST_NAME = 60  # characters of a run's name in that of its file


def lcms_runs(inputs: Any, out: str, besides: Sequence[str]) -> list[InputFile]:
    """The runs of paths or of a DataFrame. `besides` are the job's other files, such as its sample sheet."""
    return (
        stage_runs(inputs, out, LCMS_REQUIRED) if is_frame(inputs) else find_runs(fs.as_paths(inputs), besides=besides)
    )


def stage_runs(frame: Any, out: str, required: Sequence[str]) -> list[InputFile]:
    """A file for each run of a Spark or pandas DataFrame, in order of name."""
    arrays = has_arrays(frame)
    wanted = SPECTRUM_COLUMNS if arrays else PEAK_COLUMNS | FEATURE_COLUMNS
    what = "spectra" if arrays else "features or peaks"
    found = find_columns(frame, what, wanted, required)
    keep = partial(_keep_run, _checked_folder(out), arrays)
    if is_spark_frame(frame):
        files = list(Keyed.of_runs(select_columns(frame, what, wanted, required), keep).summaries().values())
    else:
        rows = frame[list(found.values())].set_axis(list(found), axis=1)
        rows["run"] = rows["run"].astype(object).map(str, na_action="ignore")
        files = [keep(run, own)[0] for run, own in rows.groupby("run", dropna=False)]
    if not files:
        raise UsageError(f"the DataFrame of {what} has no rows")
    return sorted(files)


def stage_sheet(samples: Any, out: str) -> str | None:
    """The path of a sample sheet that is given as a path, a DataFrame or not at all."""
    if not is_frame(samples):
        return fs.absolute(fs.as_paths([samples])[0]) if samples else None
    table = sheet_table(samples)
    return _keep(_checked_folder(out), "samples", pa.table(list(table.columns), table.header)).path


def is_staged(path: str) -> bool:
    out = (folder := fs.parent(path)).removesuffix(_folder(""))
    return out != folder and work.is_own(out, fs.join(folder, fs.name(path).partition("#")[0]))  # it may be "FILE#RUN"


def prune(out: str, used: Collection[str]) -> None:
    fs.each(fs.remove, set(work.own(out, "inputs")) - set(used))


def _folder(out: str) -> str:
    return fs.join(out, work.WORK, "inputs")


def _checked_folder(out: str) -> str:
    check_folder(Plan("", out, None, ()))
    with _writing(out):
        work.claim(out)
    return _folder(out)


def _keep_run(folder: str, arrays: bool, run: str, rows: pd.DataFrame) -> tuple[InputFile, None]:
    run, table = checked_run(run), as_arrow(rows, arrays)
    keys = [(it.name, "ascending") for it in table.schema if it.name != "run" and not pa.types.is_list(it.type)]
    entry = _keep(folder, run, table.sort_by(keys) if keys else table)
    return InputFile(run, entry.path, entry.size, entry.modified_ns), None


def _keep(folder: str, name: str, table: pa.Table) -> fs.Entry:
    """A file that is there already stays untouched, because its time is part of the cache's key."""
    buffer = pa.BufferOutputStream()
    pq.write_table(table.combine_chunks(), buffer, use_dictionary=["run"], write_statistics=False)
    content = buffer.getvalue()
    readable = re.sub(r"[^A-Za-z0-9_-]", "_", name)[:_LONGEST_NAME]
    path = fs.join(folder, f"{readable}.{hashlib.sha256(content).hexdigest()[:16]}.parquet")
    with _writing(folder):
        if (entry := fs.stat(path)) is None or entry.size != len(content):
            fs.write_bytes(path, content)
        return fs.stat(path) or fs.Entry(path, len(content), 0, False)


@contextmanager
def _writing(folder: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise UsageError(f"{folder} cannot be written: {error.strerror or error}") from None
