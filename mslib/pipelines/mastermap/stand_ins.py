"""The stored values that take part in linking new runs. Their number follows the consensus features, not the runs."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from mslib._arrays import ranges
from mslib.align.link.consensus import is_measured
from mslib.mz import CHANNEL_COLUMNS
from mslib.params.base import Tolerance
from mslib.pipelines.mastermap.existing import LANDMARK_COLUMNS
from mslib.pipelines.mastermap.standing import FOR_LINKING, STAND_INS, StoredBlock, run_numbers
from mslib.stats.groups import Groups

_MARKS = ("filled", "seeded")


class Thinning(NamedTuple):
    windows: tuple[Tolerance, float]  # within which the stored values were linked
    spare_run: int  # this number and the STAND_INS after it are no run's


def values_of_runs(block: StoredBlock, numbers: Mapping[str, int]) -> dict[str, Any]:
    """What `FeatureSource.load` gives for the detected and seeded values of the runs that have `numbers`."""
    values, consensus, row, run, chosen = _detected(block, numbers)
    return _as_source(_taken(values, chosen).assign(run=run[chosen]), consensus, row[chosen])


def thinned_values(block: StoredBlock, numbers: Mapping[str, int], thinning: Thinning) -> dict[str, Any]:
    """The same, but a large consensus feature is stood in for by its latest values, each with a `weight`.

    It also brings its values of those runs that have a small neighbour of it, which shows that the two are distinct.
    Where values were lost, each consensus feature itself stands in too, so that they can return to their id.
    """
    values, consensus, row, run, chosen = _detected(block, numbers)
    is_large = np.bincount(row[chosen], minlength=len(consensus)) > STAND_INS
    small, large = chosen[~is_large[row[chosen]]], chosen[is_large[row[chosen]]]
    value, neighbour = _neighbours(consensus, row[small], np.flatnonzero(is_large), thinning.windows)
    keys = neighbour * thinning.spare_run + run[small[value]]
    is_telling = pd.Index(row[large] * thinning.spare_run + run[large]).isin(keys)
    themselves, others = np.append(small, large[is_telling]), large[~is_telling]
    rank = Groups(row[others], len(consensus)).rank_from_last()
    latest, rank = others[rank < STAND_INS], rank[rank < STAND_INS]
    weight = np.maximum(np.bincount(row[others], minlength=len(consensus)) / STAND_INS, 1)[row[latest]]

    chosen = np.append(themselves, latest)
    features, row = _taken(values, chosen), row[chosen]
    features["run"] = np.append(run[themselves], thinning.spare_run + rank)
    features["weight"] = np.append(np.full(len(themselves), np.nan), weight)
    if block.has_lost_values:
        names = {"mz": "mz", "charge": "charge", "rt": "rt_aligned", "intensity": "intensity_normalized"}
        own = consensus[list(names)].rename(columns=names).assign(run=thinning.spare_run + STAND_INS, weight=1.0)
        features = pd.concat([features, own], ignore_index=True) if len(features) else own
        row = np.append(row, np.arange(len(own)))
    return _as_source(features.astype({"weight": np.float32}), consensus, row)


def _detected(
    block: StoredBlock, numbers: Mapping[str, int]
) -> tuple[pa.Table, pd.DataFrame, np.ndarray, np.ndarray, np.ndarray]:
    """The values and `consensus`; each value's place in that, and its run; and the places of the values that count."""
    values, consensus = block.values(FOR_LINKING), block.consensus(LANDMARK_COLUMNS)
    run, row = run_numbers(values, numbers), consensus.index.get_indexer(values["feature_id"].to_numpy())
    marks = pd.DataFrame({name: values[name].to_numpy() for name in _MARKS if name in values.column_names})
    return values, consensus, row, run, np.flatnonzero((run >= 0) & is_measured(marks))


def _neighbours(
    consensus: pd.DataFrame, rows: np.ndarray, candidates: np.ndarray, windows: tuple[Tolerance, float]
) -> tuple[np.ndarray, np.ndarray]:
    """Pairs of a place in `rows` and one of the `candidates` that lies within the windows of that row."""
    mz, rt = consensus["mz"].to_numpy(), consensus["rt"].to_numpy()
    candidates, reach = candidates[np.argsort(mz[candidates])], windows[0].at(mz[rows])
    first, stop = np.searchsorted(mz[candidates], [mz[rows] - reach, mz[rows] + reach])
    place, other = np.repeat(np.arange(len(rows)), stop - first), candidates[ranges(first, stop)]
    is_near = np.abs(rt[rows[place]] - rt[other]) <= windows[1]
    return place[is_near], other[is_near]


def _taken(values: pa.Table, chosen: np.ndarray) -> pd.DataFrame:
    unknown = [name for name in values.column_names if 0 < len(values) == values[name].null_count]
    wanted = [name for name in values.column_names if name not in {"feature_id", "run", *_MARKS, *unknown}]
    return values.select(wanted).take(chosen).to_pandas(use_threads=False)


def _as_source(features: pd.DataFrame, consensus: pd.DataFrame, row: np.ndarray) -> dict[str, Any]:
    columns: dict[str, Any] = {name: it.to_numpy() for name, it in features.items()}
    columns |= {name: consensus[name].to_numpy()[row] for name in CHANNEL_COLUMNS if name in consensus}
    columns |= {"partition_mz": consensus["mz"].to_numpy()[row], "group": consensus.index.to_numpy()[row]}
    return columns | {"frozen": True, "filled": False}
