"""Links the features of aligned runs into consensus features, one m/z block at a time.

This is the step that OpenMS calls feature linking and xcms calls correspondence. A consensus feature has at most one
feature from each run. It becomes a row of the MasterMap, so the code calls its number `row`. A link is the membership
of one feature in a consensus feature. The modules of this package work together as follows.

1. `learn_model` links a sample of the features on trial, and `fit.py` estimates a `LinkModel` from the result: the
   errors of true pairs (`model.py`) and the density of random ones (`background.py`).
2. For each block, `link` turns the features into a numeric table (`table.py`). The kernels of `assign.py` merge the
   runs along the guide tree and then revise the links, using the log odds of `score.py`.
3. `decoys.py` scores every link, and the decoy links at shifted retention times. Each block returns their histograms.
4. `fdr.py` sums the histograms of all blocks into target-decoy q-values, and cuts the links that fail the limit.
5. `consensus.py` numbers and summarises the consensus features that remain.

`frozen.py` has what is special to linking with a stored MasterMap.
Afterwards, `id_transfer.py` does match between runs, and `across_results.py` matches two finished results.

Features come as a data frame with `mz` (recalibrated), `rt_aligned`, `intensity_normalized`, `charge`, and:

    run       the number of its run
    leaf      the position of its run, or of its existing MasterMap, in the guide tree
    family    the set of runs that are aligned to each other; 0 is the largest, and usually the only one
    group     its row in an existing MasterMap, or -1
    frozen    whether it keeps the id of that row

`fwhm`, `isotope_ratio`, `mz_error`, `polarity` and `faims_cv` are used if present, and so are:

    fraction  the place of its fraction, or -1 for any; only equal and neighbouring fractions are linked
    weight    the number of values that a frozen feature stands in for, under a spare run number; otherwise NaN
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from mslib._arrays import order_by, order_by_label, roots
from mslib.align.link.assign import merge_along_tree, merge_split_rows, reassign
from mslib.align.link.decoys import SCORE_BINS, UNLINKED, score_links
from mslib.align.link.fdr import pooled_errors
from mslib.align.link.fit import initial_model, nearest_feature_model, refit
from mslib.align.link.model import LinkModel
from mslib.align.link.score import Scoring
from mslib.align.link.table import FROZEN, MEASURES, MZ, consensus_table, number_labels
from mslib.align.mz_blocks import MzBlocks
from mslib.params.mastermap import LinkParams

# Wrong links widen the fitted model, which then makes more of them. So if less than this fraction of the trial links
# is correct, the model gets more trials to converge. Empirical: each trial costs one linking of the sample.
_MIN_TRIALS, _MAX_TRIALS, _MIN_CORRECT_FRACTION = 2, 6, 0.8
# In those trials the prior odds of a link are raised by this factor. Otherwise the true pairs that fit badly would not
# be linked, and the model would shrink without them. Empirical; the doubtful links that it adds have little weight.
_TRIAL_ODDS_FACTOR = 10.0


class GuideTree(NamedTuple):
    """The order in which runs are merged. The leaves are numbered from left to right."""

    leaf_runs: np.ndarray  # how many runs each leaf stands for
    joins: np.ndarray  # (joins, 2), from the bottom up: the first leaf of the left and of the right branch
    runs: int  # run numbers are below this
    fractions: int = 1


class Links(NamedTuple):
    """The links of a block. The arrays have a value for each feature.

    Features are first linked within each family of aligned runs, and those consensus features then across families.
    """

    row: np.ndarray  # its consensus feature; they are numbered in order of m/z
    family_row: np.ndarray  # its consensus feature within its own family
    score_bin: np.ndarray  # of its link within the family, or UNLINKED
    family_score_bin: np.ndarray  # of the link from its `family_row` to other families, or UNLINKED
    counts: pd.DataFrame  # `links` and `decoys` by `score_bin` and `stratum`: each run, then each family


class LinkModels(NamedTuple):
    aligned: LinkModel
    unaligned: LinkModel | None = None  # for links across families, if there are several


class _Pass(NamedTuple):
    """The result of linking within families, or across them."""

    row: np.ndarray
    consensus: np.ndarray  # the table of the consensus features
    score_bin: np.ndarray
    counts: pd.DataFrame


def in_linking_order(features: pd.DataFrame) -> pd.DataFrame:
    """The features in order of run and then m/z."""
    run, mz = features["run"].to_numpy(), features["mz"].to_numpy()
    if (np.diff(run) >= 0).all() and (np.diff(mz)[run[1:] == run[:-1]] >= 0).all():
        return features
    return features.iloc[np.lexsort((mz, run))].reset_index(drop=True)


def link(features: pd.DataFrame, guide: GuideTree, models: LinkModels, scored: bool = True) -> Links:
    """Link features that are in linking order. Without `scored`, only the consensus features are found."""
    run, group, leaf = (np.array(features[name], np.int64) for name in ("run", "group", "leaf"))
    is_loose = features["weight"].isna().to_numpy() if "weight" in features else None
    within = _link_table(models.aligned.tabulate(features), run, group, leaf, guide, models.aligned, scored, is_loose)
    family = np.zeros(len(within.consensus), np.int64)
    family[within.row] = features["family"]
    if models.unaligned is None or not family.any():
        return Links(within.row, within.row, within.score_bin, np.full(len(run), UNLINKED), within.counts)

    # Each family now acts as one run, whose features are its consensus features. The others join family 0 in turn.
    order = order_by_label(family)
    index, family = np.argsort(order)[within.row], family[order]
    table = models.unaligned.as_features(within.consensus[order], is_frozen=family == 0)
    count = int(family.max()) + 1
    in_turn = GuideTree(np.ones(count, np.int64), np.column_stack([np.zeros(count - 1), np.arange(1, count)]), count)
    across = _link_table(table, family, np.full(len(family), -1), family, in_turn, models.unaligned, scored)
    counts = pd.concat([within.counts, across.counts.assign(stratum=guide.runs + across.counts["stratum"])])
    return Links(across.row[index], within.row, within.score_bin, across.score_bin[index], counts)


def learn_model(
    sample: pd.DataFrame, guide: GuideTree, spreads: tuple[float, float, float], params: LinkParams
) -> LinkModel:
    """Estimate the model by linking a sample of the features and refitting it in turn.

    `spreads` are from the alignment: the spreads in m/z (ppm) and retention time, and the agreement in charge.
    """
    sample = in_linking_order(sample.assign(frozen=False))
    model = replace(initial_model(sample, *spreads), mz_tolerance=params.mz_tolerance, rt_tolerance=params.rt_tolerance)
    if params.method == "nearest":
        return nearest_feature_model(model)
    leaves = sample.drop_duplicates("run")["leaf"].to_numpy()
    guide = guide._replace(leaf_runs=np.bincount(leaves, minlength=len(guide.leaf_runs)))
    many_are_wrong = False
    for trial in range(_MAX_TRIALS):
        permissive = replace(model, singleton_fraction=model.singleton_fraction / _TRIAL_ODDS_FACTOR)
        links = link(sample, guide, LinkModels(permissive if many_are_wrong else model))
        is_linked = links.score_bin != UNLINKED
        p_correct = is_linked * (1 - pooled_errors(links.counts)[links.score_bin])
        model = refit(model, sample, links.row, p_correct)
        many_are_wrong |= p_correct.sum() < _MIN_CORRECT_FRACTION * is_linked.sum()
        if trial + 1 >= _MIN_TRIALS and not many_are_wrong:
            break
    return model


def features_of_block(
    blocks: MzBlocks, guide: GuideTree, models: LinkModels, block: int, features: pd.DataFrame
) -> pd.DataFrame:
    """Drop the features in the overlaps of a block that belong to its neighbours.

    Both neighbours of a border link its overlap by itself, and so find the same consensus features without
    communicating. Each keeps those whose mean m/z lies on its own side.
    """
    mz = features["partition_mz"].to_numpy()
    is_own = np.ones(len(features), bool)
    for border in {block - 1, block} & set(range(len(blocks) - 1)):
        overlap = np.flatnonzero(blocks.in_overlap(border, mz))
        if len(overlap):
            row = link(features.iloc[overlap], guide, models, scored=False).row
            mean_mz = np.bincount(row, mz[overlap]) / np.bincount(row)
            is_own[overlap] = (mean_mz[row] < blocks.borders[border]) == (border == block)
    return features if is_own.all() else features[is_own].reset_index(drop=True)


def _link_table(
    table: np.ndarray,
    run: np.ndarray,
    group: np.ndarray,
    leaf: np.ndarray,
    guide: GuideTree,
    model: LinkModel,
    scored: bool,
    is_loose: np.ndarray | None = None,
) -> _Pass:
    """Merge the features of `table` along the tree, revise their links, and score them.

    Frozen features that are `is_loose` are linked again, but not scored; see `frozen.py`.
    """
    run_starts = np.append(np.flatnonzero(np.diff(run, prepend=-1)), len(run))
    runs, scoring = float(guide.leaf_runs.sum()), model.scoring
    if guide.fractions > 1:
        scoring = scoring._replace(fraction_runs=max(runs / guide.fractions - 1, 1.0))
    frozen = table[:, FROZEN].copy()
    if not model.takes_nearest and is_loose is not None:
        table[is_loose, FROZEN] = 0
    row, consensus, sorted_mz = _consensus_by_mz(table, _merge(table, group, leaf, guide, scoring))
    if not model.takes_nearest:
        reassign(table, run_starts, row, consensus, sorted_mz, runs, scoring)
        row, consensus, sorted_mz = _consensus_by_mz(table, row)
        merged_into = merge_split_rows(consensus, sorted_mz, row, run, guide.runs, runs, scoring)
        row, consensus, sorted_mz = _consensus_by_mz(table, roots(merged_into)[row])
        reassign(table, run_starts, row, consensus, sorted_mz, runs, scoring)
        row, consensus, sorted_mz = _consensus_by_mz(table, row)
    table[:, FROZEN] = frozen
    score_bin, decoys = np.full(len(row), UNLINKED), np.zeros((len(run_starts) - 1, SCORE_BINS))
    if scored:
        shifts = model.decoy_shifts
        rt_range, without_rt_window = np.array(model.rt_range), scoring._replace(rt_window=np.inf)
        score_bin, decoys = score_links(
            table, run_starts, row, consensus.copy(), sorted_mz, runs, shifts, rt_range, scoring, without_rt_window
        )
    return _Pass(row, consensus, score_bin, _histograms(run, run_starts, score_bin, decoys))


def _merge(table: np.ndarray, group: np.ndarray, leaf: np.ndarray, guide: GuideTree, scoring: Scoring) -> np.ndarray:
    """Label each feature by the progressive merge. The features of one `group` start as one consensus feature."""
    labels = np.arange(len(group))
    labels[group >= 0] = len(group) + pd.factorize(group[group >= 0])[0]
    row, consensus, _ = _consensus_by_mz(table, labels)
    leaf_of_row = np.zeros(len(consensus), np.int64)
    leaf_of_row[row] = leaf
    starts = np.append(0, np.cumsum(np.bincount(leaf_of_row, minlength=len(guide.leaf_runs))))
    by_leaf = order_by_label(leaf_of_row)
    leaf_runs, joins = guide.leaf_runs.astype(np.float64), np.array(guide.joins, np.int64).reshape(-1, 2)
    return roots(merge_along_tree(consensus, by_leaf, starts, leaf_runs, joins, scoring))[row]


def _consensus_by_mz(table: np.ndarray, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Sum the features of each label. Returns each feature's row, the consensus table in order of m/z, and its m/z."""
    row = np.empty(len(labels), np.int64)
    number_labels(labels, row)
    log_mz = np.bincount(row, table[:, MZ]) / np.bincount(row, table[:, MEASURES + MZ])
    order = order_by(log_mz)
    rank = np.empty_like(order)
    rank[order] = np.arange(len(order))
    row = rank[row]
    return row, consensus_table(table, row, len(order)), log_mz[order]


def _histograms(run: np.ndarray, run_starts: np.ndarray, score_bin: np.ndarray, decoys: np.ndarray) -> pd.DataFrame:
    """The numbers of links and decoys by run and score bin, without the empty bins."""
    cell = np.repeat(np.arange(len(decoys)), np.diff(run_starts)) * SCORE_BINS + score_bin
    links = np.bincount(cell[score_bin != UNLINKED], minlength=decoys.size).reshape(decoys.shape)
    used = np.nonzero(links + decoys)
    return pd.DataFrame(
        {"stratum": run[run_starts[used[0]]], "score_bin": used[1], "links": links[used], "decoys": decoys[used]}
    )
