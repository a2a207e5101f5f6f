"""The kernels that group features into consensus features: one-to-one matching, and three passes that use it.

`features` and `consensus` are tables as described in `table.py`. Features are in order of run and then m/z; run `k`
is `run_starts[k]:run_starts[k + 1]`, and feature `i` belongs to `consensus[row[i]]`. The consensus table is in order
of m/z, and `sorted_mz` holds those m/z for binary search. It is not updated while members come and go.
"""

from __future__ import annotations

import numpy as np

from mslib._jit import bare_kernel, kernel
from mslib.align.link.score import Scoring, log_odds, mz_window, share_of_runs
from mslib.align.link.table import COUNT, FROZEN, MZ, RT, accumulate, lower_bound, mean_of

# The best candidates that are kept for each query. Empirical: it bounds the memory, and a query stays unmatched if
# all of its candidates go to others.
_MAX_CANDIDATES = 4
# The correlation between the errors of runs in one branch of the guide tree, which are often one batch. Empirical:
# at 0, two large branches would have to agree almost exactly; at 1, averaging their runs would gain nothing.
_BRANCH_CORRELATION = 0.5


@kernel
def match(
    a: np.ndarray,
    queries: np.ndarray,
    a_runs: float,
    b: np.ndarray,
    targets: np.ndarray,
    sorted_mz: np.ndarray,
    b_runs: float,
    correlation: float,
    scoring: Scoring,
) -> np.ndarray:
    """Match the rows `queries` of table `a` one to one with the rows `targets` of table `b`, the best scores first.

    `sorted_mz` holds the m/z of the targets, and the tables stand for `a_runs` and `b_runs` runs. Only pairs that score
    above 0 are matched. Returns for each query an index into `targets`, or -1.
    """
    # The candidate pairs, those of one query next to each other.
    scores = np.zeros(len(queries) * _MAX_CANDIDATES)
    query_of = np.zeros(len(queries) * _MAX_CANDIDATES, np.int64)
    target_of = np.zeros(len(queries) * _MAX_CANDIDATES, np.int64)
    pairs = 0
    for query in range(len(queries)):
        i, first_pair = queries[query], pairs
        log_mz, rt = mean_of(a, i, MZ), mean_of(a, i, RT)
        window = mz_window(scoring, log_mz)
        for target in range(lower_bound(sorted_mz, log_mz - window), len(targets)):
            if sorted_mz[target] > log_mz + window:
                break
            j = targets[target]
            if not abs(mean_of(b, j, RT) - rt) <= scoring.rt_window:  # written so, as an empty row's mean is NaN
                continue
            share = min(share_of_runs(a[i, COUNT], a_runs, scoring), share_of_runs(b[j, COUNT], b_runs, scoring))
            prior = 0.0 if scoring.takes_nearest else np.log(share)
            score = prior + log_odds(a, i, b, j, 0.0, correlation, scoring)
            slot = pairs  # a free slot, whose score is 0, or else that of the query's worst candidate
            if pairs - first_pair == _MAX_CANDIDATES:
                slot = first_pair
                for other in range(first_pair + 1, pairs):
                    if scores[other] < scores[slot]:
                        slot = other
            if score > scores[slot]:
                scores[slot], query_of[slot], target_of[slot] = score, query, target
                pairs = max(pairs, slot + 1)
    return _assign_greedily(scores, query_of, target_of, pairs, len(queries), len(targets))


@kernel
def _assign_greedily(
    scores: np.ndarray, query_of: np.ndarray, target_of: np.ndarray, pairs: int, queries: int, targets: int
) -> np.ndarray:
    """Go through the first `pairs` candidates by falling score, and accept each whose query and target are free."""
    partner = np.full(queries, -1)
    is_taken = np.zeros(targets, np.bool_)
    pairs_of_target = np.zeros(targets, np.int64)
    for pair in range(pairs):
        pairs_of_target[target_of[pair]] += 1
    # Most pairs have no competitor and need no sorting. The others are moved to the front of the arrays.
    contested, previous = 0, -1
    for pair in range(pairs):
        query, target = query_of[pair], target_of[pair]
        if pairs_of_target[target] == 1 and query != previous and (pair + 1 == pairs or query_of[pair + 1] != query):
            partner[query] = target
        else:
            scores[contested], query_of[contested], target_of[contested] = scores[pair], query, target
            contested += 1
        previous = query
    for pair in _argsort_descending(scores, contested):
        if partner[query_of[pair]] < 0 and not is_taken[target_of[pair]]:
            partner[query_of[pair]], is_taken[target_of[pair]] = target_of[pair], True
    return partner


@kernel
def _argsort_descending(values: np.ndarray, count: int) -> np.ndarray:
    """A stable merge sort of the first `count` values. numba takes seconds to compile numpy's own."""
    order, spare = np.arange(count), np.arange(count)
    width = 1
    while width < count:
        for start in range(0, count, 2 * width):
            i, j = start, min(start + width, count)
            middle, end = j, min(start + 2 * width, count)
            for k in range(start, end):
                from_left = j == end or (i < middle and values[order[i]] >= values[order[j]])
                spare[k] = order[i] if from_left else order[j]
                i, j = (i + 1, j) if from_left else (i, j + 1)
        order, spare, width = spare, order, 2 * width
    return order


@kernel
def merge_along_tree(
    table: np.ndarray, rows: np.ndarray, starts: np.ndarray, runs: np.ndarray, joins: np.ndarray, scoring: Scoring
) -> np.ndarray:
    """SuperHirn's progressive merge (Mueller et al., Proteomics 7:3470, 2007, section 2.8).

    Leaf `k` of the guide tree stands for `runs[k]` runs and has the rows `rows[starts[k]:starts[k + 1]]` of the table,
    in order of m/z. At each join, the right branch is matched to the left one, which also takes over its unmatched
    rows. There is room for them, as the leaves are in the order of the tree. `table`, `rows` and `runs` are
    overwritten. Returns for each row the one that it was merged into, or itself.
    """
    merged_into = np.arange(len(table))
    ends = starts[1:].copy()
    for join in range(len(joins)):
        left, right = joins[join, 0], joins[join, 1]
        targets, queries = rows[starts[left] : ends[left]], rows[starts[right] : ends[right]].copy()
        sorted_mz = np.empty(len(targets))
        for target in range(len(targets)):
            sorted_mz[target] = mean_of(table, targets[target], MZ)
        partner = match(
            table, queries, runs[right], table, targets, sorted_mz, runs[left], _BRANCH_CORRELATION, scoring
        )
        unmatched = 0
        for query in range(len(queries)):
            if partner[query] >= 0:
                accumulate(table, targets[partner[query]], table, queries[query], 1.0)
                merged_into[queries[query]] = targets[partner[query]]
            else:
                queries[unmatched] = queries[query]
                unmatched += 1
        ends[left] += unmatched
        _insert_sorted(table, rows[starts[left] : ends[left]], queries[:unmatched])
        runs[left] += runs[right]
    return merged_into


@bare_kernel
def _insert_sorted(table: np.ndarray, rows: np.ndarray, added: np.ndarray) -> None:
    """Merge `added` into `rows` by m/z. `rows` has room for them at its end."""
    i, j = len(rows) - len(added) - 1, len(added) - 1
    while j >= 0:
        from_rows = i >= 0 and mean_of(table, rows[i], MZ) > mean_of(table, added[j], MZ)
        rows[i + j + 1] = rows[i] if from_rows else added[j]
        i, j = (i - 1, j) if from_rows else (i, j - 1)
    # A row that has just gained members may have moved past its neighbours, which an insertion sort repairs quickly.
    for k in range(1, len(rows)):
        while k > 0 and mean_of(table, rows[k - 1], MZ) > mean_of(table, rows[k], MZ):
            rows[k - 1], rows[k] = rows[k], rows[k - 1]
            k -= 1


@kernel
def reassign(
    features: np.ndarray,
    run_starts: np.ndarray,
    row: np.ndarray,
    consensus: np.ndarray,
    sorted_mz: np.ndarray,
    runs: float,
    scoring: Scoring,
) -> None:
    """Take out each run in turn and match it to the consensus of all the others, which corrects early wrong links.

    `row` and `consensus` are updated. A feature that loses its link gets a new row number beyond the end of the table.
    """
    all_rows = np.arange(len(consensus))
    for run in range(len(run_starts) - 1):
        members = np.arange(run_starts[run], run_starts[run + 1])
        if features[members[0], FROZEN]:
            continue
        for feature in members:
            accumulate(consensus, row[feature], features, feature, -1.0)
        partner = match(features, members, 1.0, consensus, all_rows, sorted_mz, max(runs - 1, 1.0), 0.0, scoring)
        for query in range(len(members)):
            if partner[query] >= 0:
                row[members[query]] = partner[query]
                accumulate(consensus, partner[query], features, members[query], 1.0)
        for query in range(len(members)):
            feature = members[query]
            if partner[query] < 0 and consensus[row[feature], COUNT] < 0.5:
                # A singleton returns to its own row, where a later run can still find it.
                accumulate(consensus, row[feature], features, feature, 1.0)
            elif partner[query] < 0:
                row[feature] = len(consensus) + feature


@kernel
def merge_split_rows(
    consensus: np.ndarray,
    sorted_mz: np.ndarray,
    row: np.ndarray,
    run: np.ndarray,
    run_limit: int,
    runs: float,
    scoring: Scoring,
) -> np.ndarray:
    """Merge consensus features that match and have no run in common, as they are two parts of one analyte.

    Each is merged into the best such one of higher m/z. `run` holds each feature's run, a number below `run_limit`.
    Returns for each row the one that it was merged into, or itself.
    """
    # The members of each row, as a linked list that ends in -1.
    first_member, next_member = np.full(len(consensus), -1), np.full(len(row), -1)
    for feature in range(len(row)):
        next_member[feature], first_member[row[feature]] = first_member[row[feature]], feature
    merged_into = np.arange(len(consensus))
    marked_by = np.full(run_limit, -1)  # equals `a` for the runs that row `a` has
    for a in range(len(consensus)):
        best, best_score, last_of_a = -1, 0.0, -1
        highest_mz = sorted_mz[a] + mz_window(scoring, sorted_mz[a])
        for b in range(a + 1, len(consensus)):
            if sorted_mz[b] > highest_mz:
                break
            together = consensus[a, COUNT] + consensus[b, COUNT]
            if together > runs or abs(mean_of(consensus, a, RT) - mean_of(consensus, b, RT)) > scoring.rt_window:
                continue
            prior = np.log(share_of_runs(together, runs, scoring))
            score = prior + log_odds(consensus, a, consensus, b, 0.0, _BRANCH_CORRELATION, scoring)
            if score > best_score:
                feature = first_member[a] if last_of_a < 0 else -1  # its runs are marked once, when first needed
                while feature >= 0:
                    marked_by[run[feature]], last_of_a, feature = a, feature, next_member[feature]
                feature = first_member[b]
                while feature >= 0 and marked_by[run[feature]] != a:
                    feature = next_member[feature]
                if feature < 0:  # no member of `b` is from a marked run
                    best, best_score = b, score
        if best >= 0:
            accumulate(consensus, best, consensus, a, 1.0)
            next_member[last_of_a], first_member[best], merged_into[a] = first_member[best], first_member[a], best
    return merged_into
