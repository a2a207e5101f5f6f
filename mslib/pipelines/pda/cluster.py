"""The stages of `pda` that work by m/z block: clustering, and the refinement across their borders."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import pandas as pd
import pyarrow as pa

from mslib.align.pda.blocks import process_block, refine_border
from mslib.align.pda.peaks import Finished
from mslib.align.pda.tolerances import Thresholds
from mslib.align.rt.warp import Warp
from mslib.params.pda import PdaParams
from mslib.pipelines.placement import fits_driver
from mslib.pipelines.runner import Job
from mslib.results.schema import definition
from mslib.results.store import Draft, read_frame, read_row_range, write_frame
from mslib.spark.shuffle import Layout, by_label
from mslib.steps.pda.blocks import CLUSTERED_COLUMNS, Border, ChannelBlocks, OpenBorders, borders_between

_TASK_ROWS = 200_000  # centroids that small borders and parts add up to in one task
# Rows of a run that one task sends to their blocks, and that it splits at once. They bound its memory.
_ROWS_SENT, _ROWS_AT_ONCE = 2_000_000, 500_000


class Run(NamedTuple):
    number: int  # its place in the `runs` table
    path: str
    warp: Warp
    centroids: int


class PeakPart(NamedTuple):
    """A file of finished peaks."""

    path: str
    peaks: dict[int, int]  # how many lie in each block
    rows: int
    dropped: dict[str, int]


class _Clustered(NamedTuple):
    finished: PeakPart
    open: OpenBorders
    description: dict[str, float]  # its row of `pda_blocks`


@dataclass(frozen=True)
class _Tasks:
    """What runs on the executors."""

    draft: Draft
    layout: ChannelBlocks
    params: PdaParams
    limits: Thresholds

    def split(self, item: tuple[int, Run, int]) -> Iterator[tuple[int, pa.Table]]:
        place, run, first = item
        for batch in read_row_range(run.path, first, first + _ROWS_SENT).to_batches(_ROWS_AT_ONCE):
            features = {name: batch[name].to_numpy() for name in batch.schema.names}
            block, columns = self.layout.place(features, place, run.warp)
            yield from by_label(pa.table(columns), block)

    def cluster(self, block: int, features: pd.DataFrame) -> _Clustered:
        done = process_block(features, self.layout.low[block], self.layout.high[block], self.params, self.limits)
        self._keep(f"below-{block}", done.below)
        self._keep(f"above-{block}", done.above)
        description = {
            "polarity": self.layout.polarity[block],
            "faims_cv": self.layout.faims_cv[block],
            "mz_min": features["mz"].min(),
            "mz_max": features["mz"].max(),
            "n_centroids": len(features),
            "n_clusters": done.clusters,
        }
        return _Clustered(self._store(f"block-{block}", block, done.finished), OpenBorders.of(done), description)

    def refine(self, border: Border) -> PeakPart:
        sides = [read_frame(self._path(f"{side}-{block}")) for block, side in border.sides]
        return self._store(f"border-{border.number}", border.beside, refine_border(sides, self.params, self.limits))

    def _store(self, name: str, beside: int, finished: Finished) -> PeakPart:
        peaks = self.layout.locate_peaks(finished, beside)
        rows = finished.rows.join(peaks, on="peak")
        self._keep(name, rows)
        return PeakPart(self._path(name), Counter(peaks["block"].tolist()), len(rows), finished.dropped)

    def _keep(self, name: str, rows: pd.DataFrame) -> None:
        if len(rows):
            write_frame(self._path(name), rows)

    def _path(self, name: str) -> str:
        return self.draft.scratch(f"pda-{name}.parquet")


def find_peaks(job: Job, runs: Sequence[Run], layout: ChannelBlocks, limits: Thresholds) -> list[PeakPart]:
    tasks = _Tasks(job.draft, layout, job.plan.params, limits)
    with job.stage("cluster"):
        blocks = job.engine.by_block(
            "Clustering",
            tasks.split,
            [(place, run, first) for place, run in enumerate(runs) for first in range(0, run.centroids, _ROWS_SENT)],
            tasks.cluster,
            layout=Layout("mz_block", CLUSTERED_COLUMNS),
            blocks=len(layout.low),
        )
    columns = list(definition("pda_blocks")["columns"])
    job.draft.write("pda_blocks", pd.DataFrame([block.description for block in blocks.values()], columns=columns))
    with job.stage("refine"):
        borders = borders_between({number: block.open for number, block in blocks.items()})
        options = batching(len(borders), sum(block.open.below + block.open.above for block in blocks.values()))
        refined = job.engine.map("Refining borders", tasks.refine, borders, **options)
    return [block.finished for block in blocks.values()] + refined


def batching(items: int, rows: int) -> dict[str, Any]:
    return {
        "on_driver": fits_driver(rows, "PDA centroids handled"),
        "per_task": max(items * _TASK_ROWS // max(rows, 1), 1),
    }
