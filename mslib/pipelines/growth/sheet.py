"""The sample sheet of a result that grows."""

from __future__ import annotations

from collections.abc import Collection, Sequence

import pandas as pd

from mslib.io.files import names
from mslib.io.files.discover import InputFile
from mslib.io.files.fs import PathLike
from mslib.io.samples.join import join_sheets, load_sheet
from mslib.io.samples.sheet import Leeway
from mslib.io.tables.table import Table
from mslib.pipelines.growth.ledger import Ledger
from mslib.results.store import StoredResult


def updated_sheet(before: pd.DataFrame | None, samples: PathLike | Table | None, ledger: Ledger) -> pd.DataFrame:
    """The table `samples` of the ledger's runs. The sheet must describe the new ones, and may describe any others."""
    runs = list(ledger.runs)
    kept = [] if before is None else [before[before["run"].isin(runs)]]
    labelled = {run for it in kept for run in it["run"]}
    if samples is None:
        given = load_sheet(None, [run for run in runs if run not in labelled])
    else:
        aliases = {run: names.run_name(entry.path) for run, entry in ledger.runs.items()}
        given = load_sheet(samples, runs, Leeway(labelled, aliases))
    kept = [it[~it["run"].isin(given["run"])] for it in kept]
    sheet = join_sheets([it for it in (*kept, given) if len(it)])
    return sheet.astype(object).where(sheet.notna(), None)


def files_to_update(files: Sequence[InputFile], samples: str | None, earlier: StoredResult | None) -> list[InputFile]:
    """With `--subset`: those that the sheet describes, and those that the result knows by their path or name."""
    ledger = Ledger.of(earlier)
    paths = {entry.path for entry in ledger.entries}
    known = {*ledger.runs, *(file.run for file in files if file.path in paths)}
    sheet = load_sheet(samples, [file.run for file in files], Leeway(known, {}) if earlier else None, subset=True)
    taken = {*sheet["run"], *known}
    return [file for file in files if file.run in taken]


def relabelled(before: pd.DataFrame, after: pd.DataFrame, columns: Collection[str] | None = None) -> list[str]:
    """The runs of both sheets whose labels differ; or whose labels in these `columns`, in lower case, do."""
    old, new = (it.set_index("run").rename(columns=lambda name: name.strip().lower()) for it in (before, after))
    runs, compared = old.index.intersection(new.index), sorted(columns or {*old, *new})
    old, new = (it.loc[runs, ~it.columns.duplicated()].reindex(columns=compared).astype(object) for it in (old, new))
    return runs[(old.ne(new) & (old.notna() | new.notna())).any(axis=1)].tolist()
