"""Partitions the matches by m/z block, and annotates each block's features with them."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa

from mslib.align.link.id_transfer import Assignment, assign_identifications, transfer_identifications
from mslib.align.mz_blocks import MzBlocks
from mslib.params.base import Tolerance
from mslib.params.ids import IdsParams
from mslib.pipelines.ids.pool import MATCH_COLUMNS, Matches, in_order
from mslib.pipelines.mastermap.link import Blocks
from mslib.pipelines.runner import Job
from mslib.results.store import Draft, read_frame, read_parquet, write_frame
from mslib.spark.shuffle import Layout, by_label

_USUAL_TOLERANCE = Tolerance(20, "ppm")  # a common precursor tolerance of high-resolution searches
_LOW_SHARE = 0.7  # of the identified ions that annotate a feature; below it the job warns
_PEPTIDE_MZ = 1000.0  # where a tolerance in Da is compared with that one


@dataclass(frozen=True)
class BlockIds:
    """The matches, stored by m/z block. Small and picklable, for the tasks that link the blocks."""

    draft: Draft
    store: Callable[[str, pd.DataFrame, int], None]
    params: IdsParams
    blocks: frozenset[int]
    featureless: frozenset[int]  # of those blocks
    link_tolerance: Tolerance | None

    @classmethod
    def stage(cls, job: Job, matches: Matches, linked: Blocks | None, params: IdsParams) -> BlockIds:
        with job.stage("ids"):
            stored = job.engine.by_block(
                "Sorting matches",
                partial(_by_block, linked.blocks if linked else None),
                matches.paths,
                partial(_store, job.draft),
                layout=Layout("mz_block", MATCH_COLUMNS),
                blocks=len(linked.blocks) if linked else 1,
                on_driver=matches.fit_driver,
            )
        store, featureless = (
            linked.store if linked else job.draft.write,
            set(stored) - set(linked.numbers if linked else [0]),
        )
        tolerance = linked.model.windows[0] if linked and linked.model else None
        return cls(job.draft, store, params, frozenset(stored), frozenset(featureless), tolerance)

    @property
    def tolerance(self) -> Tolerance:
        """Before it is narrowed to the observed errors."""
        wider = self.link_tolerance and self.link_tolerance.at(_PEPTIDE_MZ) > _USUAL_TOLERANCE.at(_PEPTIDE_MZ)
        return self.params.mz_tolerance or (self.link_tolerance if wider else None) or _USUAL_TOLERANCE

    def assign(self, block: int, mastermap: pd.DataFrame) -> tuple[pd.DataFrame, Assignment]:
        """The block's matches, and their places among its values."""
        ids, tolerance = self._read(block), self.tolerance
        scatter = None if self.params.mz_tolerance else self.link_tolerance
        return ids, assign_identifications(mastermap, ids, tolerance, self.params.rt_tolerance, scatter)

    def annotate(
        self, block: int, mastermap: pd.DataFrame, consensus: pd.DataFrame
    ) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Both tables with their identification columns. Writes the block's part of `identifications`."""
        ids, (assigned, loose) = self.assign(block, mastermap)
        peptides, marks = transfer_identifications(mastermap, ids, assigned)
        if len(ids):
            found = mastermap[["feature_id", "mz"]].astype({"feature_id": "Int64"}).reset_index(drop=True)
            found = found.reindex(np.maximum(assigned, loose)).reset_index(drop=True)
            error = 1e6 * (found["mz"] / ids["mz"] - 1)
            table = ids.assign(feature_id=found["feature_id"], mz_error=error, loose=loose >= 0)
            self.store("identifications", table, block)
        return mastermap.assign(identification=marks), consensus.join(peptides, on="feature_id")

    def finish(self, job: Job) -> None:
        """On the driver, after the blocks: keep the matches of blocks that had no features, and sum up."""
        for block in sorted(self.featureless) if self.blocks else [0]:
            self.store("identifications", self._read(block).assign(feature_id=None, mz_error=None, loose=False), block)
        _sum_up(job)

    def _read(self, block: int) -> pd.DataFrame:
        if block in self.blocks:
            return read_frame(_path(self.draft, block))
        return pa.schema(MATCH_COLUMNS.items()).empty_table().to_pandas()


def _by_block(blocks: MzBlocks | None, path: str) -> Iterator[tuple[int, pa.Table]]:
    matches = read_parquet(path).replace_schema_metadata()
    return by_label(matches, blocks.of(matches["mz"].to_numpy()) if blocks else np.zeros(len(matches), int))


def _store(draft: Draft, block: int, matches: pd.DataFrame) -> None:
    write_frame(_path(draft, block), in_order(matches))


def _path(draft: Draft, block: int) -> str:
    return draft.scratch(f"matches/block-{block}")


def _sum_up(job: Job) -> None:
    ions = assigned = named = features = 0
    for part in job.draft.view().parts("identifications", ["run", "peptidoform", "charge", "feature_id", "loose"]):
        part["named"] = part["feature_id"].mask(part["loose"])
        found = part.groupby(["run", "peptidoform", "charge"])[["feature_id", "named"]].count() > 0
        ions, assigned, named = ions + len(found), assigned + found["feature_id"].sum(), named + found["named"].sum()
        features += part["named"].nunique()
    if not ions:
        job.warnings.append("No identification could be used, so no feature has a sequence.")
        return
    loosely = (
        f" ({assigned - named:,} lie outside the m/z tolerance and were not used for annotation)"
        if assigned > named
        else ""
    )
    job.summary.append(
        f"{assigned:,} of {ions:,} identified ions ({assigned / ions:.1%}) were assigned to a feature{loosely}; "
        f"{features:,} features have a sequence."
    )
    if named < _LOW_SHARE * ions:
        job.warnings.append(
            "Many identifications fit no feature. Check that they come from these runs, and widen "
            "ids.mz_tolerance if the runs are poorly calibrated."
        )
