"""The targets file: a `sample` column, and a column of expected amounts for each target."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from mslib._wording import some
from mslib.errors import InputError, UsageError
from mslib.io.files import fs
from mslib.io.samples.headings import SAMPLE_COLUMNS
from mslib.io.samples.sheet import normal_label
from mslib.io.tables.sources import open_table
from mslib.io.tables.table import Table


def read_targets(path: str, samples: Sequence[str]) -> pd.DataFrame:
    """Amounts, indexed by sample in the file's order. The file need not name all of `samples`."""
    if not fs.exists(path):
        raise UsageError(f"the targets file {path} does not exist")
    try:
        table = open_table(path, (*SAMPLE_COLUMNS, "run"))
        key = table.find(*SAMPLE_COLUMNS, "run")
        columns = {name: it for it, name in enumerate(table.frame()) if it != key and not _is_remark(table.text(it))}
        if key is None or not columns:
            raise InputError(path, "it needs a column 'sample' and a column of amounts for each target")
        names = _samples(table, key, samples)
        return pd.DataFrame({name: _amounts(table, place, name) for name, place in columns.items()}, names)
    except InputError as error:
        raise UsageError(f"the targets file {error}") from None


def _is_remark(cells: list[str]) -> bool:
    """A column of words is not a target, so a sample sheet with a column of amounts will do as a targets file."""
    return any(cells) and all(cell[0].isalpha() for cell in cells if cell)


def _samples(table: Table, key: int, samples: Sequence[str]) -> list[str]:
    known, seen = set(samples), set()
    names = [name if name in known else normal_label(name) for name in table.text(key)]
    for row, name in enumerate(names):
        if name not in known:
            cause = f"is not a sample of the result, which has {some(samples, 6)} (--samples names the samples)"
            raise table.error(row, key, cause)
        if name in seen:
            raise table.error(row, key, "occurs twice")
        seen.add(name)
    if len(names) < 2:
        raise InputError(table.path, "a profile needs at least two samples")
    return names


def _amounts(table: Table, column: int, name: str) -> np.ndarray:
    amounts = table.numbers(column, required=True)
    if amounts.min() < 0:
        raise table.error(int(amounts.argmin()), column, "is negative; targets are amounts, not logs or differences")
    if amounts.min() == amounts.max():
        raise InputError(table.path, f"the target '{name}' is the same in every sample, so nothing can follow it")
    return amounts
