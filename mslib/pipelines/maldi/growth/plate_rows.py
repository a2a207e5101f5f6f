"""Every Bruker plate has the same spots, so a sheet's row for a planned plate can look like one for an earlier run."""

from __future__ import annotations

from collections.abc import Collection

import numpy as np

from mslib.errors import InputError
from mslib.io.samples.headings import RUN_COLUMNS, SAMPLE_COLUMNS
from mslib.io.tables.sources import open_table
from mslib.io.tables.table import Table
from mslib.pipelines.growth.ledger import Ledger


def without_other_plates(sheet: str | None, ledger: Ledger, labelled: Collection[str]) -> str | Table | None:
    """Without the rows that end in a run's name but put it in another folder, where the run does not need them."""
    paths = {_folders(run): _folders(it.path) for run, it in ledger.runs.items() if it.path.lower().endswith("/fid")}
    try:
        table = open_table(sheet, RUN_COLUMNS + SAMPLE_COLUMNS) if sheet and paths else None
    except InputError:
        return sheet  # its reader says what is wrong
    if table is None or (column := table.find(*RUN_COLUMNS)) is None:
        return sheet
    rows = [_folders(name) for name in table.text(column)]
    runs = [next((row[at:] for at in range(len(row)) if row[at:] in paths), ()) for row in rows]
    fits = [not run or row == run or _ends_alike(row, paths[run], len(run) + 1) for row, run in zip(rows, runs)]
    described = {*map(_folders, labelled), *(run for run, is_own in zip(runs, fits) if is_own)}
    return table.select(np.flatnonzero([is_own or run not in described for run, is_own in zip(runs, fits)]))


def _folders(name: str) -> tuple[str, ...]:
    return tuple(name.casefold().replace("\\", "/").strip("/ ").removesuffix("/fid").split("/"))


def _ends_alike(one: tuple[str, ...], other: tuple[str, ...], folders: int) -> bool:
    return one[-folders:] == other[-folders:]
