"""Brings the table `peaks` up to date. Each block gets a layer of new values, and only layers that lose rows change."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import partial
from itertools import chain

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from mslib.pipelines.maldi import binning
from mslib.pipelines.maldi.growth.regrouping import Regrouping
from mslib.pipelines.placement import fits_driver
from mslib.pipelines.runner import Job
from mslib.results.layers import BlockUpdate, Layer, Revise, layers_of
from mslib.results.store import Draft, StoredResult, least_value, read_frame, read_parquet, write_frame
from mslib.spark.shuffle import Layout

MOST_GROWTH = 8  # times its planned rows, before a block is too large for a task and the table is divided afresh
Counts = tuple[np.ndarray, np.ndarray]  # features, and by how many their detected peaks change


def update_peaks(
    job: Job,
    earlier: StoredResult,
    regrouping: Regrouping,
    cells: Sequence[str],
    names: list[str],
    detected: np.ndarray,
) -> tuple[np.ndarray, list[int]]:
    """As `write_cells`. `names` are all samples, beginning with the owners of the `cells`."""
    blocks, features = layers_of(earlier, "peaks"), len(detected)
    has_room = features * len(names) <= MOST_GROWTH * binning.BLOCK_ROWS * len(blocks) or len(blocks) >= features
    if cells and not has_room:
        work = partial(_as_cells, job.draft, regrouping, names)
        on_driver = fits_driver(features * len(names), "MALDI peaks handled")
        stored = job.engine.map("Reading peaks", work, list(chain(*blocks.values())), on_driver=on_driver)
        return binning.write_cells(job.engine, job.draft, [*stored, *cells], features, names)
    starts = _first_features(list(blocks.values()), features)
    updates = [BlockUpdate(job.draft, "peaks", block, layers) for block, layers in blocks.items()]
    touched = len(names) if regrouping.outdated or regrouping.renamed else regrouping.measured["sample"].nunique()
    on_driver = fits_driver(features * touched, "MALDI peaks handled")
    update = partial(_update_block, updates, regrouping, names)
    layout = Layout("feature_block", binning.CELL_COLUMNS)
    done = job.engine.by_block(
        "Writing peaks", partial(_split, starts), cells, update, layout=layout, blocks=len(blocks), on_driver=on_driver
    )
    others = [place for place in range(len(blocks)) if place not in done]
    detected = detected.copy()
    for rows, change in [*done.values(), *job.engine.map("Revising peaks", update, others, on_driver=on_driver)]:
        detected[rows] += change
    return detected, [*starts[1:], features]


def has_samples(regrouping: Regrouping, path: str) -> bool:
    """Whether a part has rows of a sample that is outdated or renamed."""
    names = regrouping.outdated | set(regrouping.renamed)
    return bool(names) and not names.isdisjoint(pc.unique(read_parquet(path, ["sample"])["sample"]).to_pylist())


def revised(regrouping: Regrouping, rows: pa.Table) -> pa.Table:
    rows = rows.filter(pc.invert(pc.is_in(rows["sample"], pa.array(list(regrouping.outdated), pa.string()))))
    old, new = (pa.array(list(it), pa.string()) for it in (regrouping.renamed, regrouping.renamed.values()))
    names = pc.coalesce(pc.take(new, pc.index_in(rows["sample"], old)), rows["sample"])
    return rows.set_column(rows.schema.get_field_index("sample"), rows.schema.field("sample"), names)


def _first_features(blocks: list[list[Layer]], features: int) -> list[int]:
    """Where each block starts. One that has no rows gets no features, unless it is the first."""
    least = [[it for layer in layers if (it := least_value(layer.path, "feature_id")) is not None] for layers in blocks]
    starts = np.minimum.accumulate([min(own, default=features) for own in reversed(least)])[::-1]
    return [0, *starts[1:].tolist()]


def _split(starts: list[int], path: str) -> Iterator[tuple[int, pd.DataFrame]]:
    cells = read_frame(path)
    return iter(cells.groupby(np.searchsorted(starts, cells["feature"], side="right") - 1))


def _update_block(
    updates: list[BlockUpdate], regrouping: Regrouping, names: list[str], place: int, cells: pd.DataFrame | None = None
) -> Counts:
    cells = pd.DataFrame(columns=list(binning.CELL_COLUMNS)).astype(binning.CELL_COLUMNS) if cells is None else cells
    rows, update = binning.as_peaks(cells, names), updates[place]
    revisions: dict[int, Revise] = {}
    lost: list[np.ndarray] = []
    for at, layer in enumerate(update.layers):
        if has_samples(regrouping, layer.path):
            revisions[at] = partial(revised, regrouping)
            old = read_frame(layer.path, ["feature_id", "sample", "filled"])
            lost.append(old["feature_id"][old["sample"].isin(regrouping.outdated) & ~old["filled"]].to_numpy())
    update.extend(rows, revisions)
    gained = rows["feature_id"][~rows["filled"]].to_numpy()
    features, feature_of = np.unique(np.concatenate([gained, *lost]), return_inverse=True)
    return features, np.bincount(feature_of, np.where(np.arange(len(feature_of)) < len(gained), 1, -1)).astype(np.int64)


def _as_cells(draft: Draft, regrouping: Regrouping, names: list[str], layer: Layer) -> str:
    rows = revised(regrouping, read_parquet(layer.path)).to_pandas(use_threads=False)
    cells = rows.assign(feature=rows["feature_id"], owner=pd.Index(names).get_indexer(rows["sample"]))
    write_frame(
        path := draft.scratch(f"stored/{layer.name}"), cells[list(binning.CELL_COLUMNS)].astype(binning.CELL_COLUMNS)
    )
    return path
