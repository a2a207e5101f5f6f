"""Links the features of an m/z block into rows: a function of the features, the tree and the model alone.

Features come with mz (recalibrated), rt_aligned, intensity_normalized, charge, `run` (a number), `leaf` (its place in
the tree's order), `family` (unrelated ones are never linked), `group` (the row that it has in an existing MasterMap,
or -1) and `frozen` (whether it has to stay there).
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from mslib._arrays import order_by, order_by_label, roots
from mslib.align.link_error import grade_links
from mslib.align.link_kernels import merge_along_tree, reassign, rejoin
from mslib.align.link_model import LinkModel, Scatter, first_model, refit
from mslib.align.link_score import MEASURES, MZ, number_labels, sum_rows
from mslib.params.mastermap import LinkParams

_DECOY_STEPS = np.array([0.0, -1, 1, -2, 2, -3, 3])
_TRIALS = 2


class Guide(NamedTuple):
    """The tree, with its leaves numbered from left to right."""

    leaf_runs: np.ndarray  # how many runs each leaf stands for
    joins: np.ndarray  # (joins, 2): the first leaves of the two branches, bottom up
    runs: int  # run numbers are below this


class Links(NamedTuple):
    row: np.ndarray  # numbered in order of m/z
    grade: np.ndarray
    decoys: np.ndarray


def in_linking_order(features: pd.DataFrame) -> pd.DataFrame:
    run, mz = features["run"].to_numpy(), features["mz"].to_numpy()
    if (np.diff(run) >= 0).all() and (np.diff(mz)[run[1:] == run[:-1]] >= 0).all():
        return features
    return features.iloc[np.lexsort((mz, run))].reset_index(drop=True)


def link(features: pd.DataFrame, guide: Guide, model: LinkModel, graded: bool = True) -> Links:
    """`features` must be in linking order."""
    table, odds = model.tabulate(features), model.odds
    run = np.array(features["run"], np.int64)
    run_starts = np.append(np.flatnonzero(np.diff(run, prepend=-1)), len(run))
    runs = float(guide.leaf_runs.sum())

    row, rows, positions = _arrange(table, _merge(table, features, guide, model))
    if not model.takes_nearest:
        reassign(table, run_starts, row, rows, positions, runs, odds)
        row, rows, positions = _arrange(table, row)
        row, rows, positions = _arrange(table, roots(rejoin(rows, positions, row, run, guide.runs, runs, odds))[row])
        reassign(table, run_starts, row, rows, positions, runs, odds)
        row, rows, positions = _arrange(table, row)
    if not graded:
        return Links(row, row[:0], np.zeros(0))
    step = min(odds.rt_window, (model.span[1] - model.span[0]) / 7)
    shifts = _DECOY_STEPS * max(step, 4 * model.rt_spread)
    return Links(row, *grade_links(table, run_starts, row, rows, positions, runs, shifts, np.array(model.span), odds))


def learn_model(
    sample: pd.DataFrame, guide: Guide, spreads: tuple[float, float, float], params: LinkParams
) -> LinkModel:
    """From a bounded sample of the features, and the landmarks' spreads in m/z and time and agreement in charge."""
    sample = in_linking_order(sample.assign(frozen=False))
    model = first_model(sample, *spreads)
    model = replace(model, mz_tolerance=params.mz_tolerance, rt_tolerance=params.rt_tolerance)
    if params.method == "nearest":
        mz, rt = model.windows
        scatters = Scatter(1e6 * mz.at(600.0) / 600.0 / 3, 10.0), Scatter(rt / 3, 10.0), None, None, None
        return replace(model, scatters=scatters, mz_tolerance=mz, rt_tolerance=rt, takes_nearest=True)
    leaves = sample.drop_duplicates("run")["leaf"].to_numpy()
    guide = guide._replace(leaf_runs=np.bincount(leaves, minlength=len(guide.leaf_runs)))
    for _ in range(_TRIALS):
        model = refit(model, sample, link(sample, guide, model, graded=False).row)
    return model


def _merge(table: np.ndarray, features: pd.DataFrame, guide: Guide, model: LinkModel) -> np.ndarray:
    group, leaf = features["group"].to_numpy(np.int64), features["leaf"].to_numpy(np.int64)
    labels = np.arange(len(group))
    labels[group >= 0] = len(group) + pd.factorize(group[group >= 0])[0]
    row, rows, _ = _arrange(table, labels)
    leaf_of_row = np.zeros(len(rows), np.int64)
    leaf_of_row[row] = leaf
    starts = np.append(0, np.cumsum(np.bincount(leaf_of_row, minlength=len(guide.leaf_runs))))
    by_leaf = order_by_label(leaf_of_row)
    leaf_runs, joins = guide.leaf_runs.astype(np.float64), np.array(guide.joins, np.int64).reshape(-1, 2)
    return roots(merge_along_tree(rows, by_leaf, starts, leaf_runs, joins, model.odds))[row]


def _arrange(table: np.ndarray, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Number the rows in order of m/z; returns each feature's row, the rows' table and their positions."""
    row = np.empty(len(labels), np.int64)
    rows = sum_rows(table, row, number_labels(labels, row))
    positions = rows[:, MZ] / rows[:, MEASURES + MZ]
    order = order_by(positions)
    rank = np.empty_like(order)
    rank[order] = np.arange(len(order))
    return rank[row], rows.take(order, axis=0), positions[order]
