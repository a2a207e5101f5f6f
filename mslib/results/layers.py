"""Updates one block of a stored table. New rows go into a new file, and files whose rows are unchanged stay."""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from mslib.results.schema import conform
from mslib.results.store import (
    Draft,
    StoredResult,
    count_rows,
    part_name,
    place_of,
    read_parquet,
    read_schema,
    write_parquet,
)

MOST_LAYERS = 8  # files in a block. Empirical: more make each reader slower, and fewer are rewritten more often
_ROWS_IN_A_BLOCK = 200_000  # of a table that grows by whole runs, and so can start a new block at any time

# Gives a file's rows as they are to be.
Revise = Callable[[pa.Table], pa.Table]


class Layer(NamedTuple):
    name: str
    path: str


def layers_of(stored: StoredResult, table: str) -> dict[int, list[Layer]]:
    return {block: [Layer(it, stored.path(it)) for it in names] for block, names in stored.layers(table).items()}


@dataclass(frozen=True)
class BlockUpdate:
    """It may run in a task. `layers` are the block's files so far; a block that is new has none."""

    draft: Draft
    table: str
    block: int
    layers: Sequence[Layer] = ()

    def extend(self, added: pd.DataFrame, revisions: dict[int, Revise] | None = None) -> None:
        """Add rows, and rewrite the layers at the places that have a revision.

        All files of a table need the same columns, so one that lacks some of the added rows' is rewritten too.
        """
        new, revisions = conform(self.table, added), revisions or {}
        if not len(new) and len(self.layers) == 1 and not revisions and _fits(self.layers[0], new.schema):
            self.draft.keep([self.layers[0].name])
            return

        def revised(at: int) -> pa.Table:
            rows = read_parquet(self.layers[at].path)
            return _with_schema(revisions[at](rows) if at in revisions else rows, new.schema)

        first = self._first_to_compact(len(new))
        for at, layer in enumerate(self.layers[:first]):
            if at not in revisions and _fits(layer, new.schema):
                self.draft.keep([layer.name])
            elif len(rows := revised(at)) or not at:
                write_parquet(self.draft.path(layer.name), rows)
        rows = pa.concat_tables([*map(revised, range(first, len(self.layers))), new])
        if len(rows) or not first:
            number = place_of(self.layers[first - 1].name)[1] + 1 if first else 0
            write_parquet(self.draft.path(part_name(self.table, self.block, number)), rows)

    def become(self, frame: pd.DataFrame) -> None:
        """Make the block hold these rows. The layers that hold only such rows stay."""
        rows = conform(self.table, frame)
        hashes, is_new, revisions = _hashes(rows), np.ones(len(rows), bool), dict[int, Revise]()
        for at, layer in enumerate(self.layers):
            own = _hashes(_with_schema(read_parquet(layer.path), rows.schema))
            is_new &= ~hashes.isin(own)
            if not (stays := own.isin(hashes)).all():
                revisions[at] = partial(pa.Table.filter, mask=pa.array(stays))
        self.extend(frame[is_new], revisions)

    def _first_to_compact(self, added: int) -> int:
        """Where there are too many layers, the latest are joined, back to one that is larger than all after it.

        So a row is rewritten only when its file at least doubles, but for the one layer that always has to go.
        """
        first = len(self.layers)
        if first < MOST_LAYERS or not added:
            return first
        while first and ((rows := count_rows(self.layers[first - 1].path)) <= added or first == len(self.layers)):
            first, added = first - 1, added + rows
        return first


def update_by_run(
    draft: Draft, stored: StoredResult, table: str, added: Sequence[pd.DataFrame], dropped: Collection[str]
) -> None:
    """For a table whose rows each belong to a run, or to two. `added` has the new rows, in pieces of bounded size."""
    blocks, pieces = layers_of(stored, table), [it for it in added if len(it)]
    last = max(blocks, default=-1)
    has_room = last >= 0 and sum(count_rows(it.path) for it in blocks[last]) < _ROWS_IN_A_BLOCK
    additions = dict(enumerate(pieces, last if has_room else last + 1))
    for block in sorted({*blocks, *additions}):
        layers = blocks.get(block, [])
        revisions: dict[int, Revise] = {
            at: partial(_without_runs, dropped) for at, it in enumerate(layers) if _has_runs(dropped, it.path)
        }
        rows = additions[block] if block in additions else read_schema(layers[0].path).empty_table().to_pandas()
        BlockUpdate(draft, table, block, layers).extend(rows, revisions)


def _has_runs(runs: Collection[str], path: str) -> bool:
    if not runs:
        return False
    rows = read_parquet(path, _run_columns(read_schema(path)))
    return len(_without_runs(runs, rows)) < len(rows)


def _without_runs(runs: Collection[str], rows: pa.Table) -> pa.Table:
    for name in _run_columns(rows.schema):
        rows = rows.filter(pc.invert(pc.is_in(rows[name], pa.array(list(runs), pa.string()))))
    return rows


def _run_columns(schema: pa.Schema) -> list[str]:
    return [name for name in schema.names if name in ("run", "run_a", "run_b")]


def _fits(layer: Layer, schema: pa.Schema) -> bool:
    return bool(read_schema(layer.path).equals(schema))


def _with_schema(rows: pa.Table, schema: pa.Schema) -> pa.Table:
    held = set(rows.column_names)
    columns = [rows[it.name].cast(it.type) if it.name in held else pa.nulls(len(rows), it.type) for it in schema]
    return pa.table(columns, schema=schema)


def _hashes(rows: pa.Table) -> pd.Index:
    """Through floats, because pandas gives whole numbers another type where some are null."""
    numbers = [pa.types.is_integer(it.type) or pa.types.is_boolean(it.type) for it in rows.schema]
    columns = [it.cast(pa.float64()) if is_number else it for it, is_number in zip(rows.columns, numbers)]
    frame = pa.table(columns, rows.column_names).to_pandas(use_threads=False)
    return pd.Index(pd.util.hash_pandas_object(frame, index=False))
