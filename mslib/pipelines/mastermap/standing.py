"""The stored MasterMap that an update starts from: its m/z blocks, and what the driver needs of them."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from mslib.align.link.consensus import consensus_of
from mslib.align.mz_blocks import MzBlocks, plan_blocks, sample_from_quantiles
from mslib.align.rt.guide_tree import FIXED
from mslib.mz import CHANNEL_COLUMNS
from mslib.pipelines.mastermap.existing import LANDMARK_COLUMNS, MapSketch, leaf_of_map, sketch_of_block
from mslib.pipelines.placement import fits_driver
from mslib.pipelines.runner import Job
from mslib.results.layers import Layer, layers_of
from mslib.results.store import StoredResult, read_frame, read_parquet, read_schema
from mslib.steps.align import Leaf

# A consensus feature is linked by so many of its latest values, which then stand for all. Empirical: their mean is
# four times as precise as a new value, and it follows an instrument that drifts.
STAND_INS = 16
_GROWTH = 2.0  # a block is divided once it has so many times `link.block_features`, which rewrites it
FOR_LINKING = ["feature_id", "run", "filled", "seeded", "mz", "charge", "rt_aligned", "intensity_normalized"]
FOR_LINKING += ["fwhm", "isotope_ratio", "mz_error"]


@dataclass(frozen=True)
class StoredBlock:
    """The files of one m/z block that are intact. Small, for tasks."""

    number: int
    layers: Mapping[str, Sequence[Layer]]  # by table
    has_lost_values: bool
    channel: Mapping[str, Any]  # of every feature, for when `consensus` is damaged

    def values(self, columns: Collection[str]) -> pa.Table:
        """Those of the columns of `mastermap` that it has, with `run` as a dictionary."""
        paths = [it.path for it in self.layers["mastermap"]]
        held = [name for name in (read_schema(paths[0]).names if paths else ()) if name in columns]
        tables = [read_parquet(path, held, read_dictionary=["run"]) for path in paths]
        return pa.concat_tables(tables) if tables else _no_values()

    def consensus(self, columns: Collection[str]) -> pd.DataFrame:
        """Indexed by `feature_id`, with those of the columns that it has."""
        if layers := self.layers["consensus"]:
            held = [name for name in read_schema(layers[0].path).names if name in {"feature_id", *columns}]
            return read_frame(layers[0].path, held).set_index("feature_id")
        consensus = consensus_of(self.values(FOR_LINKING).to_pandas()).assign(**self.channel)
        return consensus[[name for name in consensus if name in columns]]


class Block(NamedTuple):
    """A block of the updated MasterMap. It is all of a stored one, or the features between two of their stored m/z."""

    number: int
    source: StoredBlock
    span: tuple[float, float] | None = None

    def layers(self, table: str) -> Sequence[Layer]:
        """The files that it can keep."""
        return () if self.span else self.source.layers.get(table, ())


@dataclass(frozen=True)
class StandingMap:
    blocks: Sequence[Block]  # in order of m/z
    borders: MzBlocks
    leaf: Leaf
    values: int
    next_id: int


def survey(job: Job, stored: StoredResult, damaged: Collection[str], new: Sequence[Leaf], most: int) -> StandingMap:
    """Reads only `consensus`. The `new` runs count towards the size of the blocks, which is about `most` values."""
    sources = stored_blocks(stored, damaged)
    size = sum(size for name, size in stored.manifest.get("sizes", {}).items() if name.startswith("consensus/"))
    on_driver = fits_driver(size, "bytes of tables read")
    sketch = partial(_sketch, 1 / len(sources))
    sketches = job.engine.map("Reading the MasterMap", sketch, sources, on_driver=on_driver, threaded=True)
    filled = [at for at, it in enumerate(sketches) if it.values] or [0]
    filled.sort(key=lambda at: float(np.median(sketches[at].sampled_mz)) if sketches[at].values else 0.0)
    gaps = [(sketches[a].mz_range[1] + sketches[b].mz_range[0]) / 2 for a, b in zip(filled, filled[1:])]
    edges = np.maximum.accumulate([0.0, *gaps, np.inf])
    counted = [leaf.summary for leaf in new if leaf.summary["features"]]
    coming = np.zeros((2, 0))
    if counted:
        coming = np.array(sample_from_quantiles(*zip(*((it["mz_quantiles"], it["features"]) for it in counted))))

    blocks, borders, free = list[Block](), list[float](), 1 + max(it.number for it in sources)
    for at, low, high in zip(filled, edges, edges[1:]):
        inner = _inner_borders(sketches[at], coming[:, (coming[0] >= low) & (coming[0] < high)], most)
        inner = inner[(inner > low) & (inner < high)].tolist()
        spans = list(zip([-np.inf, *inner], [*inner, np.inf]))
        numbers, free = [sources[at].number, *range(free, free + len(inner))], free + len(inner)
        blocks += [Block(number, sources[at], span if inner else None) for number, span in zip(numbers, spans)]
        borders += [*inner, high]
    runs = int((stored.read("runs", ["status"])["status"] != "failed").sum())
    leaf = leaf_of_map(job.draft.scratch("standing"), stored.root, sketches, FIXED, runs)
    next_id = max(stored.manifest.get("next_feature_id", 0), 1 + max(it.last_id for it in sketches))
    values = sum(it.values for it in sketches)
    return StandingMap(blocks, MzBlocks(np.array(borders[:-1]), np.zeros(len(borders) - 1)), leaf, values, next_id)


def stored_blocks(stored: StoredResult, damaged: Collection[str]) -> list[StoredBlock]:
    tables = {table: layers_of(stored, table) for table in ("mastermap", "consensus", "gaps", "identifications")}
    channel = dict(zip(CHANNEL_COLUMNS, stored.manifest.get("channels", [(0, None)])[0] if damaged else ()))
    return [
        StoredBlock(
            number,
            {table: [it for it in of.get(number, ()) if it.name not in damaged] for table, of in tables.items()},
            any(it.name in damaged for it in layers),
            channel,
        )
        for number, layers in tables["mastermap"].items()
    ]


def _sketch(share: float, block: StoredBlock) -> MapSketch:
    return sketch_of_block(block.consensus(LANDMARK_COLUMNS).reset_index(), share, STAND_INS)


def _inner_borders(sketch: MapSketch, coming: np.ndarray, most: int) -> np.ndarray:
    if sketch.values + coming[1].sum() <= _GROWTH * most:
        return np.empty(0)
    weight = np.full(len(sketch.sampled_mz), sketch.values / max(len(sketch.sampled_mz), 1))
    return plan_blocks(np.append(sketch.sampled_mz, coming[0]), np.append(weight, coming[1]), most).borders


def run_numbers(values: pa.Table, numbers: Mapping[str, int]) -> np.ndarray:
    """-1 for a run that has none."""
    chunks = [
        np.array([numbers.get(run, -1) for run in it.dictionary.to_pylist()], np.int32)[it.indices.to_numpy()]
        for it in values["run"].chunks
    ]
    return np.concatenate([np.zeros(0, np.int32), *chunks])


def is_within(span: tuple[float, float] | None, mz: np.ndarray) -> np.ndarray:
    return np.ones(len(mz), bool) if span is None else (mz >= span[0]) & (mz < span[1])


def _no_values() -> pa.Table:
    types = {"feature_id": pa.int64(), "run": pa.dictionary(pa.int32(), pa.string()), "filled": pa.bool_()}
    types |= {"charge": pa.int32()} | dict.fromkeys(["mz", "rt", "rt_aligned", "intensity"], pa.float64())
    return pa.schema((types | {"intensity_normalized": pa.float64()}).items()).empty_table()
