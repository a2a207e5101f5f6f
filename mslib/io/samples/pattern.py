"""Replicates by a pattern in the names of their runs: the setting `average.pattern`."""

from __future__ import annotations

from collections.abc import Collection, Sequence

import pandas as pd
import pyarrow as pa

from mslib._warnings import tell, warn
from mslib._wording import counted, quoted
from mslib.errors import InputError, UsageError
from mslib.io.samples.headings import RUN_COLUMNS, SAMPLE_COLUMNS
from mslib.io.tables.sources import open_table
from mslib.io.tables.table import Table
from mslib.params.maldi import replicate_pattern


def sample_of(run: str, pattern: str) -> str | None:
    """The first group of the match, or else the name without the match."""
    if not (found := replicate_pattern(pattern).search(run)):
        return None
    return (found[1] if found.re.groups else run[: found.start()] + run[found.end() :]) or None


def by_run(sheet: str | Table | None, runs: Sequence[str], pattern: str) -> str | Table | None:
    """A sheet that has a row for each of the pattern's samples, with a row for each run. Any other stays as it is."""
    table = _opened(sheet) if pattern else None
    if table is None or table.find(*RUN_COLUMNS) is not None or (key := table.find(*SAMPLE_COLUMNS)) is None:
        return sheet
    members: dict[str, list[str]] = {}
    for run in runs:
        members.setdefault(sample_of(run, pattern) or run, []).append(run)
    names = table.text(key)
    if not set(names).difference(runs).intersection(members):
        return sheet
    rows = [(row, run) for row, name in enumerate(names) for run in members.get(name, [name])]
    cells = table.frame().iloc[[row for row, _ in rows]].assign(run=[run for _, run in rows])
    return Table.of(table.path, pa.Table.from_pandas(cells, preserve_index=False))


def with_pattern(
    rows: pd.DataFrame, pattern: str, sheet: str | Table | None, settled: Collection[str] = (), must_match: bool = False
) -> pd.DataFrame:
    """The table `samples`, in which the pattern names the sample of each run that is not `settled` and has none."""
    if not pattern:
        return rows
    named = {*settled, *_samples_in(sheet)}
    waiting = [run for run, sample in zip(rows["run"], rows["sample"]) if run == sample and run not in named]
    found = {run: name for run in waiting if (name := sample_of(run, pattern))}
    if others := [run for run in waiting if run not in found]:
        if must_match and len(others) == len(rows):
            raise UsageError(
                f"average.pattern: '{pattern}' names no sample in any run's name, such as {quoted(others, 3)}"
            )
        line = f"average.pattern does not match {counted(len(others), 'run')} ({quoted(others, 3)}); each is a sample."
        if must_match:
            warn(line)
        else:  # the pattern was written for the runs of an earlier result
            tell("unmatched runs", line)
    if found:
        sizes, (run, name) = pd.Series(found).value_counts(), next(iter(found.items()))
        each = " to ".join(map(str, sorted({sizes.min(), sizes.max()})))
        samples = f"{counted(len(sizes), 'sample')} of {each}"
        tell("pattern", f"average.pattern made {samples} from {counted(len(found), 'run')}: '{run}' is of '{name}'.")
    return rows.assign(sample=[found.get(run, sample) for run, sample in zip(rows["run"], rows["sample"])])


def _samples_in(sheet: str | Table | None) -> list[str]:
    """A sheet may call a sample after its only run, to keep that run apart."""
    table = _opened(sheet)
    if table is None or table.find(*RUN_COLUMNS) is None or (column := table.find(*SAMPLE_COLUMNS)) is None:
        return []
    return table.text(column)


def _opened(sheet: str | Table | None) -> Table | None:
    try:
        return open_table(sheet, RUN_COLUMNS + SAMPLE_COLUMNS) if isinstance(sheet, str) else sheet
    except InputError:
        return None  # its reader says what is wrong
