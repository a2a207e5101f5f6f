"""Writes `matrix.tsv` part by part from a long table, in time proportional to the values and not to the gaps."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from mslib.io.export.escape import cell, distinct, line
from mslib.io.files import fs

MATRIX, SAMPLE_MATRIX = "matrix.tsv", "sample_matrix.tsv"
# All that may lead, so that a header stays the same when identifications are added.
LEADING = ("feature_id", "mz", "charge", "rt", "sequence", "protein")
_MOST_CELLS = 20_000_000  # formatted at once; it bounds a task's memory
Part = tuple[pd.DataFrame, pd.DataFrame]


def write_matrix(
    path: str, columns: Sequence[str], parts: Iterable[Part], *, has_header: bool = True, separator: str = "\t"
) -> None:
    """Each part is (rows, cells), and there is at least one.

    `rows` has the leading columns, the first of them the key. `cells` has three columns: key, name of the matrix's
    column, value. Cells of other keys are left out; a missing value is an empty cell.
    """
    names = pd.Index(columns)
    step = max(1, _MOST_CELLS // max(len(names), 1))
    with fs.open_write(path) as stream:
        for number, (rows, cells) in enumerate(parts):
            if number == 0 and has_header:
                stream.write(line([*rows.columns, *distinct(columns, [*LEADING, *rows.columns])], separator).encode())
            key, name, value = (cells.iloc[:, place] for place in range(3))
            codes, present = pd.factorize(name)
            row, column = pd.Index(rows.iloc[:, 0]).get_indexer(key), names.get_indexer(present)[codes]
            kept = np.flatnonzero((row >= 0) & (column >= 0) & value.notna().to_numpy())
            kept = kept[np.argsort(row[kept] * len(names) + column[kept], kind="stable")]
            row, column, values = row[kept], column[kept], value.to_numpy()[kept]
            for start in range(0, len(rows), step):
                inside = slice(*np.searchsorted(row, [start, start + step]))
                chunk = rows.iloc[start : start + step]
                stream.write(_lines(chunk, row[inside] - start, column[inside], values[inside], len(names), separator))


def _lines(
    rows: pd.DataFrame, row: np.ndarray, column: np.ndarray, values: np.ndarray, width: int, separator: str
) -> pa.Buffer:
    offsets = np.searchsorted(row, np.arange(len(rows) + 1))
    previous = np.where(np.diff(row, prepend=-1) > 0, -1, np.roll(column, 1))
    cells = pc.binary_join_element_wise(pc.binary_repeat(separator, column - previous), _numbers(values), "")
    last = np.full(len(rows), -1)
    last[row] = column
    lines = pc.binary_join_element_wise(
        pc.binary_join_element_wise(*(_text(rows[name], separator) for name in rows), separator),
        pc.binary_join(pa.ListArray.from_arrays(offsets.astype(np.int32), cells), ""),
        pc.binary_repeat(separator, width - 1 - last),
        "\n",
        "",
    )
    return lines.buffers()[2][: pc.sum(pc.binary_length(lines)).as_py()]


def _text(values: pd.Series, separator: str) -> pa.Array:
    if pd.api.types.is_numeric_dtype(values):
        return _numbers(values)
    return pa.array(["" if pd.isna(text) else cell(text, separator) for text in values], pa.string())


def _numbers(values: pd.Series | np.ndarray) -> pa.Array:
    return pa.array(values, from_pandas=True).cast(pa.string()).fill_null("")
