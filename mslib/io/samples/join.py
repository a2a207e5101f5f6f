"""The sample sheets of the LC-MS jobs: checking one, and joining several."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from mslib._warnings import warn
from mslib.errors import UsageError
from mslib.io.files import fs
from mslib.io.files.fs import PathLike
from mslib.io.samples.columns import injection_order, label
from mslib.io.samples.sheet import Leeway, read_sheet
from mslib.io.samples.summary import warn_of_mixed_samples
from mslib.io.tables.table import Table


def load_sheet(
    samples: PathLike | Table | None, runs: Sequence[str], leeway: Leeway | None = None, subset: bool = False
) -> pd.DataFrame:
    """The `samples` table: the sheet in the order of `runs`, or each run as its own sample."""
    source = samples if samples is None or isinstance(samples, Table) else fs.absolute(samples)
    sheet = read_sheet(source, runs, leeway, subset)
    order = label(sheet, "order")
    if (wrong := order.ne("") & ~np.isfinite(injection_order(sheet))).any():
        run, value = sheet["run"][wrong].iloc[0], order[wrong].iloc[0]
        name = samples.path if isinstance(samples, Table) else samples
        raise UsageError(f"{name}: the order of run '{run}' is '{value}', which is not a number")
    return sheet


def join_sheets(sheets: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """The sheets of different runs as one. A sheet that counts `order` afresh is given batches of its own."""
    spelling: dict[str, str] = {}
    joined, taken = [], set[tuple[str, float]]()
    for sheet in sheets:
        names = [spelling.get(name.strip().lower(), name) for name in sheet]
        sheet = sheet.set_axis(names, axis=1) if len(set(names)) == len(names) else sheet
        spelling = {name.strip().lower(): name for name in sheet} | spelling
        given, number = sheet, 1
        while not taken.isdisjoint(_injections(sheet)):
            number, column = number + 1, spelling.setdefault("batch", "batch")
            batch = given[column].fillna("") if column in given else pd.Series("", given.index)
            sheet = given.assign(**{column: (batch + f" ({number})").str.strip()})
        if number > 1:
            warn(
                f"The sheet of '{sheet['run'].iloc[0]}' repeats another's batch and order, so its runs count as "
                f"other batches, marked ({number}); a sheet of all runs overrides that."
            )
        taken |= _injections(sheet)
        joined.append(sheet)
    sheet = pd.concat(joined).sort_values("run", ignore_index=True)
    if len(joined) > 1 and "sample" in sheet:
        warn_of_mixed_samples(sheet)  # two studies may each have a "Sample 1"
    return sheet


def _injections(sheet: pd.DataFrame) -> set[tuple[str, float]]:
    return {(batch, order) for batch, order in zip(label(sheet, "batch"), injection_order(sheet)) if np.isfinite(order)}
