"""Linking to a stored MasterMap, whose features are frozen: they keep their ids.

A link that was cut when there were few runs leaves two parts of one analyte for good, and as rivals they would make
every later link of that analyte look uncertain. So the frozen features are linked again with the new ones, as in a
fresh build. That moves none of them: it only decides which stored id each new feature gets.
"""

from __future__ import annotations

import numpy as np
import pandas as pd

from mslib._jit import bare_kernel
from mslib.align.link.model import LinkModel
from mslib.align.link.score import Scoring, log_odds, mz_window
from mslib.align.link.table import consensus_table, lower_bound
from mslib.mz import log_mz_ppm

_FEW_FROZEN = 20_000  # linking so many again takes about a tenth of a second


def within_reach(features: pd.DataFrame, model: LinkModel) -> pd.DataFrame:
    """Without the stored consensus features that no new feature, and no decoy of one, could be linked to.

    That slightly changes how crowded the others seem, so it is done only where it saves time.
    """
    if features["frozen"].sum() <= _FEW_FROZEN:
        return features
    frozen, log_mz = features["frozen"].to_numpy(), log_mz_ppm(features["mz"].to_numpy())
    rt, new = np.array(features["rt_aligned"], np.float64), np.flatnonzero(~frozen)
    new, is_near, scoring = new[np.argsort(log_mz[new])], np.zeros(len(features), bool), model.scoring
    reach, length = model.decoy_shifts.max() + scoring.rt_window, model.rt_range[1] - model.rt_range[0]
    _mark_near(log_mz, rt, log_mz[new], rt[new], reach, length, scoring, is_near)
    group = pd.factorize(features["group"].to_numpy())[0]
    return features[np.bincount(group, is_near)[group] > 0].reset_index(drop=True)


@bare_kernel
def _mark_near(
    log_mz: np.ndarray,
    rt: np.ndarray,
    new_mz: np.ndarray,
    new_rt: np.ndarray,
    reach: float,
    length: float,
    scoring: Scoring,
    is_near: np.ndarray,
) -> None:
    for i in range(len(log_mz)):
        window = mz_window(scoring, log_mz[i])
        for j in range(lower_bound(new_mz, log_mz[i] - window), len(new_mz)):
            if is_near[i] or new_mz[j] > log_mz[i] + window:
                break
            gap = abs(rt[i] - new_rt[j])
            is_near[i] = min(gap, length - gap) <= reach  # a decoy wraps around the gradient


def representatives(features: pd.DataFrame, row: np.ndarray, model: LinkModel) -> np.ndarray:
    """For each `row` with new features, the place of a frozen one whose id they take, if there is one.

    A stored id belongs to the row that has most of its values. Of several in one row, the one with most values is
    taken, and then the one that fits best. Going by the fit alone would let both parts of an analyte grow.
    """
    frozen, group = features["frozen"].to_numpy(), features["group"].to_numpy()
    stored = np.flatnonzero(frozen)
    part = pd.factorize(pd.factorize(group[stored])[0] * len(row) + row[stored])[0]  # a stored id's values in a row
    first, size = (
        stored[np.unique(part, return_index=True)[1]],
        np.bincount(part, features["weight"].fillna(1).to_numpy()[stored]),
    )
    is_joined = np.bincount(row, ~frozen)[row[first]] > 0
    parts = _best_of_each(group[first], ~is_joined, -size)
    parts = parts[is_joined[parts]]
    own_row, score = row[first[parts]], np.zeros(len(parts))
    is_divided = np.bincount(own_row, minlength=len(row)) > 1
    if len(members := np.flatnonzero(is_divided[row])):
        labels = -1 - row  # the new features of a row are summed under a label that no part has
        labels[stored] = part
        label, keys = pd.factorize(labels[members])
        table = consensus_table(model.tabulate(features.iloc[members]), label.astype(np.int64), len(keys))
        new, own = (pd.Index(keys).get_indexer(it).astype(np.int64) for it in (-1 - own_row, parts))
        _score_parts(table, new, own, model.scoring, score)
    return first[parts[_best_of_each(own_row, -score, -size[parts])]]


def _best_of_each(label: np.ndarray, *keys: np.ndarray) -> np.ndarray:
    """For each label, the place of its lowest entry. The last key counts most."""
    order = np.lexsort(keys)
    return order[np.unique(label[order], return_index=True)[1]]


@bare_kernel
def _score_parts(table: np.ndarray, new: np.ndarray, own: np.ndarray, scoring: Scoring, score: np.ndarray) -> None:
    for part in range(len(score)):
        if new[part] >= 0:
            score[part] = log_odds(table, new[part], table, own[part], 0.0, 0.0, scoring)
