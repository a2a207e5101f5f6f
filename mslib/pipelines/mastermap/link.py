"""The stage that links features across runs into consensus features (the rows of the matrix), by m/z block."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Protocol

import numpy as np
import pandas as pd

from mslib.align.link.consensus import number_rows
from mslib.align.link.fdr import LINK_COLUMNS, ErrorRates, LinkTally
from mslib.align.link.model import LinkModel
from mslib.align.mz_blocks import MzBlocks
from mslib.align.rt.families import Alignment
from mslib.io.samples.design import Design
from mslib.params.mastermap import LinkParams
from mslib.pipelines.runner import Job
from mslib.results.store import Draft, read_frame, write_frame
from mslib.spark.shuffle import Layout
from mslib.steps.align import Leaf
from mslib.steps.link import (
    LINKED_COLUMNS,
    TRIAL_RUNS,
    FeatureSource,
    LinkPlan,
    Placed,
    Trial,
    first_ids_of,
    plan_links,
)

_SAVING_OF_FROZEN = 0.5  # a frozen feature has half the columns, and most are out of every new one's reach
_MOST_RUNS_ON_THE_DRIVER = 300  # measured: each costs it 0.3 MB beside its features
_FEATURES_IN_A_TASK = 250_000  # of the stage that splits runs into blocks; it bounds a task's memory


class Blocks(Protocol):
    """The m/z blocks of a MasterMap before they are written. Small enough to send to tasks, which read them."""

    @property
    def draft(self) -> Draft: ...
    @property
    def blocks(self) -> MzBlocks: ...
    @property
    def model(self) -> LinkModel | None: ...
    @property
    def numbers(self) -> list[int]: ...
    @property
    def on_driver(self) -> bool: ...
    def rows(self, block: int, /) -> pd.DataFrame: ...
    def earlier_gaps(self, block: int, /) -> pd.DataFrame | None: ...
    def earlier_features(self, block: int, /) -> pd.DataFrame | None: ...
    def store(self, table: str, frame: pd.DataFrame, block: int, /) -> None: ...


@dataclass(frozen=True)
class Linked:
    """The outcome of linking, as `Blocks`."""

    draft: Draft
    blocks: MzBlocks
    model: LinkModel
    rates: ErrorRates
    first_ids: dict[int, int]  # for each block that has features
    on_driver: bool

    @property
    def numbers(self) -> list[int]:
        return list(self.first_ids)

    def earlier_gaps(self, block: int) -> None:
        return None

    def earlier_features(self, block: int) -> None:
        return None

    def store(self, table: str, frame: pd.DataFrame, block: int) -> None:
        self.draft.write(table, frame, block)

    def rows(self, block: int) -> pd.DataFrame:
        rows = read_frame(self.draft.scratch(f"links-{block}"))
        return number_rows(rows, self.rates, self.first_ids[block])


def link_blocks(
    job: Job,
    leaves: Sequence[Leaf],
    alignment: Alignment,
    sources: Sequence[FeatureSource],
    params: LinkParams,
    sheet: pd.DataFrame,
    first_id: int = 0,
    trial: Trial | None = None,
) -> tuple[Linked, LinkTally]:
    """At least one leaf must have features."""
    features = sum(leaf.summary["features"] for leaf in leaves)
    held = features - _SAVING_OF_FROZEN * (leaves[0].summary["features"] if trial else 0)
    on_driver = held <= params.driver_features and len(leaves) <= _MOST_RUNS_ON_THE_DRIVER

    def map_sources(work: Callable[[Placed], pd.DataFrame], some: Sequence[Placed]) -> list[pd.DataFrame]:
        here = on_driver or len(some) <= TRIAL_RUNS
        return job.engine.map("Learning tolerances", work, some, on_driver=here, threaded=True)

    plan, placed = plan_links(leaves, alignment, sources, params, map_sources, Design(sheet).fraction_place, trial)
    found = job.engine.by_block(
        "Linking",
        plan.split,
        placed,
        partial(_link_block, job.draft, plan),
        layout=Layout("mz_block", LINKED_COLUMNS),
        blocks=len(plan.blocks),
        per_task=max(1, _FEATURES_IN_A_TASK * len(sources) // features),
        on_driver=on_driver,
        threaded=True,
    )
    written = [block for block, has_features in found.items() if has_features]
    rates = plan.error_rates((read_frame(job.draft.scratch(f"score-counts-{block}")) for block in written), params)
    tallies = job.engine.map("Counting rows", partial(_tally, job.draft, rates), written, on_driver=True, threaded=True)
    first_ids = first_ids_of(dict(zip(written, tallies)), first_id)
    tally = sum(tallies, LinkTally(0, *np.zeros((4, plan.guide.runs))))
    job.recorded["next_feature_id"] = first_id + tally.new_rows
    return Linked(job.draft, plan.blocks, plan.models.aligned, rates, first_ids, on_driver), tally


def _tally(draft: Draft, rates: ErrorRates, block: int) -> LinkTally:
    return rates.tally(read_frame(draft.scratch(f"links-{block}"), [*LINK_COLUMNS, "run", "frozen", "filled"]))


def _link_block(draft: Draft, plan: LinkPlan, block: int, features: pd.DataFrame) -> bool:
    """Whether the block has any features of its own."""
    scored = plan.link(block, features)
    if scored:
        write_frame(draft.scratch(f"links-{block}"), scored.rows)
        write_frame(draft.scratch(f"score-counts-{block}"), scored.counts)
    return scored is not None
