"""The blocks of a MasterMap that is being updated: reading their earlier and new values, and storing what changed."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa

from mslib.align.link.consensus import without_orphans
from mslib.align.link.model import LinkModel
from mslib.align.mz_blocks import MzBlocks
from mslib.mz import CHANNEL_COLUMNS
from mslib.pipelines.mastermap.existing import uncorrected
from mslib.pipelines.mastermap.open_batches import OpenBatches
from mslib.pipelines.mastermap.standing import Block, is_within, run_numbers
from mslib.pipelines.mastermap.write import BlockWriter
from mslib.results.layers import BlockUpdate, Revise
from mslib.results.schema import definition
from mslib.results.store import Draft, read_frame, read_frames, read_parquet
from mslib.spark.shelf import Shared
from mslib.stats.batch_correction import QC_REFERENCE, SAMPLE_REFERENCE, correct_batches
from mslib.steps.mastermap import in_table_order, with_optional_columns

_SUMMARISED = ["feature_id", "run", "filled", "seeded", "mz", "charge", "rt_aligned", "intensity_normalized"]
_REVISED = ("intensity_normalized", "identification")  # all that an update can change of an earlier value
_ROUNDING = 1e-12  # relative; a value that is corrected again to within this stays as it is stored
NEW = -1  # the `origin` of a value that is not stored yet; that of the others is their place in the block's files


def added_path(draft: Draft, place: int) -> str:
    return draft.scratch(f"added-{place}")


@dataclass(frozen=True)
class ExtendedBlocks:
    """As `Linked`, with the earlier values. A block is known by its place in `plan`."""

    draft: Draft
    plan: Sequence[Block]
    blocks: MzBlocks
    model: LinkModel | None
    staying: Shared[Mapping[str, int]]  # the numbers of the runs whose stored values stay
    with_added: frozenset[int]
    needs_all: bool  # of the earlier values' columns; otherwise only those from which `consensus` is made are read
    needs_raw: bool  # or also `rt` and `intensity`
    on_driver: bool

    @property
    def numbers(self) -> list[int]:
        return list(range(len(self.plan)))

    def rows(self, place: int) -> pd.DataFrame:
        rows = self._earlier(self.plan[place])
        if place in self.with_added:
            added = in_table_order(read_frame(added_path(self.draft, place))).assign(origin=NEW)
            rows = _joined(rows, added if self._is_wide(place) else added[[it for it in rows if it in added]])
        return without_orphans(rows)

    def _is_wide(self, place: int) -> bool:
        return self.needs_all or self.plan[place].span is not None

    def _earlier(self, block: Block) -> pd.DataFrame:
        wanted = _SUMMARISED + ["rt", "intensity"] * self.needs_raw
        values = block.source.values(definition("mastermap")["columns"] if self.needs_all or block.span else wanted)
        consensus = block.source.consensus(["mz", *CHANNEL_COLUMNS])
        row = consensus.index.get_indexer(values["feature_id"].to_numpy())
        columns = {name: values[name].to_numpy() for name in values.column_names if name != "run"}
        columns |= {name: consensus[name].to_numpy()[row] for name in CHANNEL_COLUMNS if name in consensus}
        columns |= {"run": run_numbers(values, self.staying.value), "origin": np.arange(len(row))}
        columns |= {"cut_from": np.full(len(row), -1)} if self.needs_all else {}
        stays = (columns["run"] >= 0) & is_within(block.span, consensus["mz"].to_numpy())[row]
        return pd.DataFrame(columns if stays.all() else {name: it[stays] for name, it in columns.items()}, copy=False)

    def earlier_gaps(self, place: int) -> pd.DataFrame | None:
        """With `run` as a number. Where the block is a part of a stored one, those of the other parts come too."""
        if not (layers := self.plan[place].source.layers["gaps"]):
            return None
        gaps = read_frames([it.path for it in layers])
        return gaps.assign(run=gaps["run"].map(self.staying.value)).dropna().astype({"run": int})

    def earlier_features(self, place: int) -> pd.DataFrame:
        """The places of the stored consensus features, also of those that lose all their values."""
        consensus = self.plan[place].source.consensus(["mz", "rt", "charge", *CHANNEL_COLUMNS])
        return consensus[is_within(self.plan[place].span, consensus["mz"].to_numpy())]

    def store(self, table: str, frame: pd.DataFrame, place: int) -> None:
        block = self.plan[place]
        BlockUpdate(self.draft, table, block.number, block.layers(table)).become(frame)


def _joined(earlier: pd.DataFrame, added: pd.DataFrame) -> pd.DataFrame:
    def column(frame: pd.DataFrame, name: str) -> np.ndarray:
        return frame[name].to_numpy() if name in frame else np.full(len(frame), np.nan)

    names = dict.fromkeys([*earlier, *added])
    return pd.DataFrame({it: np.concatenate([column(earlier, it), column(added, it)]) for it in names}, copy=False)


@dataclass(frozen=True, kw_only=True)
class LayerWriter(BlockWriter):
    """Writes the new values as a layer of their block, and again only those layers whose values have changed."""

    blocks: ExtendedBlocks
    batches: OpenBatches

    def _corrected(self, part: int, rows: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
        channel = {name: rows.get(name, np.nan) for name in CHANNEL_COLUMNS}
        rows = pd.DataFrame({**rows, **channel, "polarity": np.nan_to_num(channel["polarity"])}, copy=False)
        if not self.design.is_corrected.any() and not self.batches.scales:
            return rows, pd.DataFrame()
        run, stored = rows["run"].to_numpy(np.int64), rows["intensity_normalized"].to_numpy(np.float64)
        is_earlier, start = rows["origin"].to_numpy() >= 0, stored.copy()
        if (again := is_earlier & np.isin(run, list(self.batches.scales))).any():
            start[again] = uncorrected(rows[again], self.batches.scales)
        final = np.where(is_earlier & ~self.batches.is_open[run], stored, np.nan)
        wanted = [QC_REFERENCE, SAMPLE_REFERENCE] if self.batches.keeps_references else []
        references = self.blocks.plan[part].source.consensus(wanted)
        values, references = correct_batches(rows["feature_id"].to_numpy(), run, start, self.design, final, references)
        is_same = is_earlier & np.isclose(values, stored, rtol=_ROUNDING, atol=0)
        return rows.assign(intensity_normalized=np.where(is_same, stored, values)), references

    def _store(self, part: int, rows: pd.DataFrame, consensus: pd.DataFrame) -> None:
        block, origin = self.blocks.plan[part], rows["origin"].fillna(NEW).to_numpy(np.int64)
        if block.span:
            new = rows
        elif self.blocks.needs_all or part not in self.blocks.with_added:
            new = rows[origin == NEW]
        else:  # the rows have only some of their columns
            new = in_table_order(read_frame(added_path(self.draft, part)))
            new["intensity_normalized"] = rows["intensity_normalized"].to_numpy()[origin == NEW]
        new = with_optional_columns(new.reindex(columns=list({*new, "rt", "intensity"})))
        alone = new["feature_id"].isin(consensus["feature_id"][consensus["n_runs"] == 1])  # or with its former self
        new = new.assign(link_q=new["link_q"].mask(alone), link_pep=new["link_pep"].mask(alone))
        update = BlockUpdate(self.draft, "mastermap", block.number, block.layers("mastermap"))
        update.extend(self._with_names(new), {} if block.span else self._revisions(block, rows, origin))
        self.draft.write("consensus", consensus, block.number)

    def _revisions(self, block: Block, rows: pd.DataFrame, origin: np.ndarray) -> dict[int, Revise]:
        """For each layer that loses a value, or has one that is no longer as it was stored."""
        compared = [_REVISED[0]] * bool(self.batches.scales) + [_REVISED[1]] * (_REVISED[1] in rows)
        revisions, start, is_earlier = dict[int, Revise](), 0, origin >= 0
        places, values = origin[is_earlier], {name: rows[name].to_numpy()[is_earlier] for name in compared}
        for at, layer in enumerate(block.layers("mastermap")):
            stored = read_parquet(layer.path, compared)
            own = slice(*np.searchsorted(places, [start, start + len(stored)]))
            columns = {name: pa.array(it[own], from_pandas=True) for name, it in values.items()}
            if own.stop - own.start < len(stored) or not all(_is_stored(stored, *it) for it in columns.items()):
                revisions[at] = partial(_revised, places[own] - start, columns)
            start += len(stored)
        return revisions


def _is_stored(stored: pa.Table, name: str, values: pa.Array) -> bool:
    return name in stored.column_names and stored[name].equals(pa.chunked_array([values.cast(stored[name].type)]))


def _revised(kept: np.ndarray, columns: Mapping[str, pa.Array], stored: pa.Table) -> pa.Table:
    rows = stored.take(kept)
    return pa.table({name: rows[name] for name in rows.column_names} | dict(columns))
