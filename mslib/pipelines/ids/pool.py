"""Pools the matches of all files and of earlier results. They are partitioned by sequence, so duplicates meet."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from mslib.pipelines.ids.read import PROTEIN_SEPARATOR
from mslib.pipelines.ids.select import MATCHES_IN_A_TASK, Selected
from mslib.pipelines.mastermap.existing import ExistingMap
from mslib.pipelines.placement import fits_driver
from mslib.pipelines.runner import Job
from mslib.results.store import Draft, count_rows, read_frame, read_schema, write_frame
from mslib.spark.shelf import Shared
from mslib.spark.shuffle import Layout

MATCH_COLUMNS = {
    **dict.fromkeys(["run", "spectrum", "sequence", "peptidoform", "protein"], "string"),
    **dict.fromkeys(["rt", "mz", "probability", "q_value", "faims_cv"], "float64"),
    "charge": "int64",
    "shared": "bool",
}
_ORDER = ["mz", "run", "peptidoform", "rt", "q_value", "probability", "spectrum"]


class Matches(NamedTuple):
    """All trusted matches, in files of frames with MATCH_COLUMNS."""

    paths: list[str]
    in_run: Counter[str]

    @property
    def fit_driver(self) -> bool:
        return fits_driver(self.in_run.total(), "matches handled")

    def of_runs(self, job: Job, runs: Collection[str]) -> pd.DataFrame:
        """Some runs' matches, in order of m/z."""
        found = job.engine.map("Choosing matches", partial(_of_runs, list(runs)), self.paths, on_driver=self.fit_driver)
        return in_order(pd.concat(found))


def gather_matches(job: Job, earlier: Sequence[ExistingMap], selected: Sequence[Selected] | None) -> Matches | None:
    """Those of earlier results are assigned afresh, with the new ones. `selected` is None if no files were given."""
    identified = [it for it in earlier if "identifications" in it.stored.tables]
    if selected is None and not identified:
        return None
    with job.stage("ids"):
        loads: list[Callable[[], pd.DataFrame]] = []
        selected = selected or []
        total = sum(it.kept for it in selected)
        for existing in identified:
            names, paths = job.engine.share(existing.names), existing.stored.part_paths("identifications")
            loads += [partial(_load_earlier, names, path) for path in paths]
            total += sum(map(count_rows, paths))
        loads += [partial(_load_new, path) for it in selected for path in it.paths]
        parts = max(1, -(-total // MATCHES_IN_A_TASK))
        pooled = job.engine.by_block(
            "Pooling matches",
            partial(_by_sequence, parts),
            loads,
            partial(_pool, job.draft),
            layout=Layout("sequence_block", MATCH_COLUMNS | {"is_new": "bool"}),
            blocks=parts,
            per_task=max(1, len(loads) // parts),
            on_driver=fits_driver(total, "matches handled"),
        )
    return Matches([_path(job.draft, part) for part in pooled], sum(pooled.values(), Counter()))


def in_order(matches: pd.DataFrame) -> pd.DataFrame:
    return matches.sort_values(_ORDER, ascending=[name != "probability" for name in _ORDER], ignore_index=True)


def _load_new(path: str) -> pd.DataFrame:
    return read_frame(path).rename(columns={"proteins": "protein"}).assign(is_new=True)


def _load_earlier(names: Shared[Mapping[str, str]], path: str) -> pd.DataFrame:
    held = [name for name in read_schema(path).names if name in MATCH_COLUMNS]  # older results have no voltages
    matches = read_frame(path, held).reindex(columns=list(MATCH_COLUMNS))
    return matches.assign(run=matches["run"].map(names.value), is_new=False).dropna(subset="run")


def _by_sequence(parts: int, load: Callable[[], pd.DataFrame]) -> Iterator[tuple[int, pd.DataFrame]]:
    matches = load()
    return iter(matches.groupby(pd.util.hash_array(matches["sequence"].to_numpy(object)) % np.uint64(parts)))


def _pool(draft: Draft, part: int, matches: pd.DataFrame) -> Counter[str]:
    is_new = matches.pop("is_new")
    pooled = _pooled(matches[is_new]) if is_new.any() else matches[:0]
    if not is_new.all():
        pooled = pd.concat([matches[~is_new], pooled] if len(pooled) else [matches])
        pooled = pooled.drop_duplicates(["run", "peptidoform", "charge", "rt", "spectrum"])
    write_frame(_path(draft, part), pooled)
    return Counter(pooled["run"].value_counts().to_dict())


def _pooled(matches: pd.DataFrame) -> pd.DataFrame:
    """A match that several files report counts once, and a sequence has all the proteins that any file gives it."""
    proteins: dict[str, set[str]] = {}
    for sequence, listed in matches[["sequence", "protein"]].drop_duplicates().itertuples(index=False):
        proteins.setdefault(sequence, set()).update(filter(None, listed.split(PROTEIN_SEPARATOR)))
    shared = set(matches.sequence[matches.shared]) | {key for key, it in proteins.items() if len(it) > 1}
    protein = matches.sequence.map({sequence: ";".join(sorted(it)) or None for sequence, it in proteins.items()})
    pooled = in_order(matches.assign(protein=protein, shared=matches.sequence.isin(shared)))
    key = pooled[["run", "peptidoform", "charge", "faims_cv"]].assign(rt=pooled.rt.round(2))
    return pooled[~key.duplicated() | pooled.rt.isna()]


def _path(draft: Draft, part: int) -> str:
    return draft.scratch(f"matches/pooled-{part}")


def _of_runs(runs: list[str], path: str) -> pd.DataFrame:
    matches = read_frame(path)
    return matches[matches["run"].isin(runs)]
