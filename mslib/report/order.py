"""The order in which the runs were injected, as far as it is known, and which of them came last."""

from __future__ import annotations

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

from mslib.io.samples.columns import injection_order, label
from mslib.report.parts import ResultView, once

_DIGITS = re.compile(r"\d+")
_LONGEST_NUMBER = 20  # digits; a date with its time has 14


@once
def updates_of(result: ResultView) -> pd.DataFrame:
    """Empty for a result that was never updated."""
    columns = ["update", "time", "run", "change"]
    return result.read("updates", columns) if "updates" in result.tables else pd.DataFrame(columns=columns)


def newest(result: ResultView, runs: pd.Index) -> np.ndarray:
    """Whether a run was added or replaced by the latest update that brought any."""
    updates = updates_of(result)
    brought = updates[updates["change"].isin(["added", "replaced"]) & (updates["update"] > 0)]
    return runs.isin(brought["run"][brought["update"] == brought["update"].max()])


def arrivals(result: ResultView, runs: pd.Index) -> np.ndarray:
    """The update that added each run. One whose file was replaced keeps its place."""
    updates = updates_of(result)
    added = updates[updates["change"] == "added"].groupby("run")["update"].max()
    replaced = updates[updates["change"] == "replaced"].groupby("run")["update"].min()
    known = replaced.to_dict() | added.to_dict()
    return np.array([known.get(run, 0) for run in runs], np.int64)


def in_order(result: ResultView, sheet: pd.DataFrame) -> pd.DataFrame:
    """A sheet that is indexed by run, by `order`, then by arrival, then by name."""
    arrival = arrivals(result, sheet.index)
    return sheet.iloc[np.lexsort((name_ranks(sheet.index), arrival, _places(sheet, arrival)))]


def described(result: ResultView, sheet: pd.DataFrame) -> str:
    """What `in_order` went by, for an axis."""
    lacking = ~np.isfinite(injection_order(sheet))
    fallback = "arrival, then of name" if len(np.unique(arrivals(result, sheet.index))) > 1 else "name"
    if lacking.all():
        return f"in order of {fallback}"
    rest = f" ({lacking.sum():,} without one in order of {fallback})" if lacking.any() else ""
    return f"in order of injection{rest}"


def name_ranks(names: Iterable[str]) -> np.ndarray:
    """As people count: run2 comes before run10."""
    padded = [_DIGITS.sub(lambda number: number[0].zfill(_LONGEST_NUMBER), name) for name in names]
    return pd.factorize(np.array(padded, object), sort=True)[0]


def _places(sheet: pd.DataFrame, arrival: np.ndarray) -> np.ndarray:
    """A run without an `order` follows the rest of its batch, or else the runs that had arrived by then."""
    runs = pd.DataFrame({"order": injection_order(sheet), "batch": label(sheet, "batch").to_numpy(), "came": arrival})
    given = runs[np.isfinite(runs["order"])]
    if given.empty:
        return np.zeros(len(runs))
    keys = [given["order"]]
    if given.drop_duplicates(["batch", "order"])["order"].duplicated().any():  # it counts afresh in each batch
        keys += [name_ranks(given["batch"]), given.groupby("batch")["came"].transform("min")]
    runs["place"] = pd.Series(np.arange(len(given), dtype=float), given.index[np.lexsort(keys)])
    of_batch = runs.groupby("batch")["place"].transform("max").mask(runs["batch"] == "")
    by_then = runs["came"].map(runs.groupby("came")["place"].max().fillna(-1).cummax())
    return runs["place"].fillna(of_batch.fillna(by_then) + 0.5).to_numpy()
