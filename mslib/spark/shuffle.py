"""Rows on their way through a shuffle. A task sends a block its rows in pieces, each with an array for each column."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import lru_cache
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd
import pyarrow as pa

from mslib._arrays import order_by_label
from mslib.spark.partitioning import slots
from mslib.spark.udf import BATCH_BYTES

if TYPE_CHECKING:
    from pyspark.sql import DataFrame, GroupedData

Item = TypeVar("Item")
Split = Callable[[Item], Iterable[tuple[int, pd.DataFrame | pa.Table]]]
ACCOUNTS = -1  # the block to which each task reports what it has sent
_LARGEST_PIECE = 1 << 20  # bytes. The JVM copies a row several times, and pieces of 50 MB exhaust a heap of 1 GB


class Layout(NamedTuple):
    """The rows of a shuffle. An item may lack some columns; a block has those that any of its items had."""

    key: str  # the column that names the block
    columns: Mapping[str, str]  # their types, as Arrow calls them

    @property
    def schema(self) -> pa.Schema:
        arrays = [(name, pa.list_(pa.type_for_alias(kind))) for name, kind in self.columns.items()]
        labels = [(name, pa.int64()) for name in (self.key, "slot", "task", "first_row")]
        return pa.schema([*labels, ("account", pa.binary()), *arrays])

    def grouped(self, pieces: DataFrame, partitions: int) -> GroupedData:
        return pieces.repartition(partitions, "slot").groupBy("slot", self.key)

    def pieces(self, split: Split[Any], items: Iterable[Any]) -> Iterator[tuple[int, pa.Table]]:
        """What some items have for each block. They are split at once, and each piece is joined in turn."""
        tables = defaultdict(list)
        for item in items:
            for block, rows in split(item):
                tables[int(block)].append(_as_table(rows))
        return ((block, self._typed(joined(tables.pop(block)))) for block in list(tables))

    def batches(self, task: int, pieces: Iterable[tuple[int, pa.Table]], partitions: int) -> Iterator[pa.RecordBatch]:
        batch, size = [], 0
        for block, rows in pieces:
            for first_row, piece, piece_size in _cut(rows):
                batch.append((block, first_row, piece))
                size += piece_size
                if size >= BATCH_BYTES:
                    yield self._batch(task, batch, partitions)
                    batch, size = [], 0
        if batch:
            yield self._batch(task, batch, partitions)

    def account(self, task: int, payload: bytes) -> pa.RecordBatch:
        row = {self.key: ACCOUNTS, "slot": 0, "task": task, "account": payload}
        return pa.RecordBatch.from_pylist([row], self.schema)

    def rows(self, group: pd.DataFrame) -> pa.Table:
        """The rows of a block, in the order of the tasks that sent them."""
        group = group.sort_values(["task", "first_row"])
        held = {name: group[name].tolist() for name in self.columns if group[name].notna().any()}
        sizes = np.max([[0 if it is None else len(it) for it in arrays] for arrays in held.values()], axis=0)
        columns = {}
        for name, arrays in held.items():
            whole = [
                np.full(size, np.nan, object) if it is None else np.broadcast_to(it, size)
                for it, size in zip(arrays, sizes)
            ]
            columns[name] = pa.array(np.concatenate(whole), from_pandas=True)
        return self._typed(pa.table(columns))

    def _typed(self, table: pa.Table) -> pa.Table:
        schema = _schema_of(tuple((name, self.columns[name]) for name in table.column_names))
        return table if table.schema == schema else table.cast(schema)

    def _batch(self, task: int, pieces: Sequence[tuple[int, int, pa.Table]], partitions: int) -> pa.RecordBatch:
        blocks, first_rows, tables = zip(*pieces)
        labels = blocks, slots(partitions)[np.array(blocks) % partitions], [task] * len(blocks), first_rows
        columns = [*(pa.array(it, pa.int64()) for it in labels), pa.nulls(len(blocks), pa.binary())]
        sent = list(map(_abridged, tables))
        for field in list(self.schema)[len(columns) :]:
            held = [it.get(field.name) for it in sent]
            ends = np.cumsum([0, *(0 if it is None else len(it) for it in held)])
            offsets = pa.array(ends, pa.int32(), mask=np.array([it is None for it in held] + [False]))
            chunks = [chunk for it in held if it is not None for chunk in it.chunks]
            columns.append(
                pa.ListArray.from_arrays(offsets, pa.concat_arrays(chunks or [pa.array([], field.type.value_type)]))
            )
        return pa.RecordBatch.from_arrays(columns, schema=self.schema)


def by_label(rows: pa.Table, block: np.ndarray) -> Iterator[tuple[int, pa.Table]]:
    """The rows of each block, in their order."""
    rows, sizes = rows.take(order_by_label(block)), np.bincount(block)
    stops = np.cumsum(sizes)
    return ((int(it), rows[stops[it] - sizes[it] : stops[it]]) for it in np.flatnonzero(sizes))


def joined(tables: Iterable[pa.Table]) -> pa.Table:
    return pa.concat_tables(tables, promote_options="permissive")


@lru_cache
def _schema_of(columns: tuple[tuple[str, str], ...]) -> pa.Schema:
    return pa.schema((name, pa.type_for_alias(kind)) for name, kind in columns)


def _abridged(rows: pa.Table) -> dict[str, pa.ChunkedArray]:
    """A label or flag that is the same in all rows is sent once, as the JVM copies each value by itself, twice.

    The first column stays whole, and so tells the number of rows.
    """
    columns = dict(zip(rows.column_names, rows.columns))
    for name, values in list(columns.items())[1:]:
        if (pa.types.is_integer(values.type) or pa.types.is_boolean(values.type)) and not values.null_count:
            array = values.to_numpy()
            columns[name] = values[:1] if (array == array[:1]).all() else values
    return columns


def _cut(rows: pa.Table) -> list[tuple[int, pa.Table, int]]:
    """Each piece's first row, its rows, and about its size."""
    if (size := rows.nbytes) <= _LARGEST_PIECE:
        return [(0, rows, size)]
    step = max(1, len(rows) * _LARGEST_PIECE // size)
    return [(first, rows[first : first + step], _LARGEST_PIECE) for first in range(0, len(rows), step)]


def _as_table(rows: pd.DataFrame | pa.Table) -> pa.Table:
    if isinstance(rows, pa.Table):
        return rows
    # A Series for each column would cost ten times all the rest, and a large study has millions of small pieces.
    columns = rows._iter_column_arrays() if hasattr(rows, "_iter_column_arrays") else (rows[name] for name in rows)
    return pa.Table.from_arrays([pa.array(values, from_pandas=True) for values in columns], rows.columns.tolist())
