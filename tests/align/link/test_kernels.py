"""The linking kernels against slow twins, which keep a consensus feature as a plain list of its members."""

import math
from typing import NamedTuple

import numpy as np
import pytest
from scipy.special import beta, expit
from scipy.stats import t

from mslib.align.link import table as columns
from mslib.align.link.assign import match, merge_along_tree, merge_split_rows, reassign
from mslib.align.link.decoys import UNLINKED, score_links
from mslib.align.link.score import NEVER, Scoring, log_odds

RUNS, GRADIENT = 4, 120.0
DF, RANDOM_DENSITY = np.array([4.0, 2, 1.5, 10, 1]), np.array([1, 1, 0.3, 0.8, 0.6])
SCORING = Scoring(
    df=DF,
    peak_ratio=t.pdf(0, DF) / RANDOM_DENSITY,
    log_prior=9.0,
    same_charge=0.4,
    other_charge=NEVER,
    mz_relative=8.0,
    mz_absolute=0.0,
    rt_window=15.0,
    uniform_fraction=np.zeros(2),
    takes_nearest=0.0,
)
IN_DALTONS = SCORING._replace(mz_relative=0.0, mz_absolute=0.004)
seeds = pytest.mark.parametrize("seed", range(6))


class Feature(NamedTuple):
    run: int
    values: tuple  # 1e6 ln(m/z), retention time and three logs, of which any may be None
    scales: tuple
    prior: float
    charge: int
    key: int
    frozen: bool


def random_features(seed, analytes=16, frozen_runs=0):
    """Crowded enough that many features have several candidates. They are in order of run and m/z."""
    rng, features = np.random.default_rng(seed), []
    for _ in range(analytes):
        true = rng.uniform(0, [20, GRADIENT, 2, 1, 1]) + [1e6 * math.log(500), 0, 0, 0, 0]
        charge, key = 2 + (rng.random() < 0.15), int(rng.random() < 0.1)
        for run in np.flatnonzero(rng.random(RUNS) < 0.7):
            scales = rng.uniform(0.5, 1.5, 5) * [1.5, 3, 0.3, 0.2, 0.2]
            values = [None if m > 1 and rng.random() < 0.2 else rng.normal(true[m], scales[m]) for m in range(5)]
            features.append(Feature(run, tuple(values), tuple(scales), rng.normal(), charge, key, run < frozen_runs))
    return sorted(features, key=lambda it: (it.run, it.values[0]))


def table_of(groups):
    members = [(row, it) for row, group in enumerate(groups) for it in group]
    table = np.zeros((len(members), columns.COLUMNS))
    for cells, (_, it) in zip(table, members):
        for measure, (value, scale) in enumerate(zip(it.values, it.scales)):
            if value is not None:
                cells[[measure, columns.MEASURES + measure]] = value / scale**2, 1 / scale**2
        cells[[columns.LOG_PRIOR, columns.COUNT, columns.MATCH_KEY, columns.FROZEN]] = it.prior, 1, it.key, it.frozen
        cells[[columns.CHARGE, columns.CHARGE_VOTES]] = it.charge, it.charge != 0
    return columns.consensus_table(table, np.array([row for row, _ in members]), len(groups))


def random_groups(features, seed):
    """Consensus features in order of m/z, with both wrong links and missing ones."""
    rng, groups = np.random.default_rng(seed), []
    for it in features:
        fitting = [g for g in groups if g[-1].run != it.run and slow_score([it], g) > -3 and rng.random() < 0.6]
        if fitting:
            fitting[0].append(it)
        else:
            groups.append([it])
    return sorted(groups, key=mean)


def kernel_arguments(features, groups):
    row = np.array([next(k for k, group in enumerate(groups) if it in group) for it in features])
    run_starts = np.searchsorted([it.run for it in features], np.arange(RUNS + 1))
    return table_of([[it] for it in features]), run_starts, row, table_of(groups), np.array([mean(g) for g in groups])


def as_sets(groups):
    return {frozenset(group) for group in groups if group}


def grouped_by(labels, features):
    return as_sets([it for it, own in zip(features, labels) if own == label] for label in set(labels))


def follow(merged_into, row):
    return row if merged_into[row] == row else follow(merged_into, merged_into[row])


def known(group, measure):
    return [(it.values[measure], it.scales[measure] ** -2) for it in group if it.values[measure] is not None]


def mean(group, measure=0):
    return sum(value * weight for value, weight in known(group, measure)) / sum(w for _, w in known(group, measure))


def ppm_window(scoring, log_mz):
    return scoring.mz_relative + 1e6 * scoring.mz_absolute / math.exp(log_mz / 1e6)


def t_density(x, df, squared_scale):
    return (1 + x * x / (df * squared_scale)) ** (-(df + 1) / 2) / (math.sqrt(df * squared_scale) * beta(0.5, df / 2))


def slow_score(a, b, scoring=SCORING, shift=0.0, correlation=0.0):
    if not a or not b or a[0].key != b[0].key or (any(it.frozen for it in a) and any(it.frozen for it in b)):
        return -math.inf
    if abs(mean(a, 1) + shift - mean(b, 1)) > scoring.rt_window:
        return -math.inf
    windows = ppm_window(scoring, mean(a)), scoring.rt_window
    gaps = {m: mean(a, m) - mean(b, m) + shift * (m == 1) for m in range(5) if known(a, m) and known(b, m)}
    differ = a[0].charge and b[0].charge and a[0].charge != b[0].charge
    if differ and scoring.other_charge == NEVER:
        return -math.inf
    total = scoring.log_prior + min(sum(it.prior for it in group) / len(group) for group in (a, b))
    if a[0].charge and b[0].charge:
        total += scoring.other_charge if differ else scoring.same_charge
    for m, gap in gaps.items():
        variance = sum((1 + correlation * (len(g) - 1)) / sum(w for _, w in known(g, m)) for g in (a, b))
        ratio = t_density(gap, DF[m], variance) / RANDOM_DENSITY[m]
        if m < 2:
            ratio += scoring.uniform_fraction[m] * (1 / (2 * windows[m]) - ratio)
        else:
            ratio = 0.9 * ratio + 0.1 * math.exp(-abs(gap) / 2)
        total += math.log(ratio)
    return total


def slow_match(queries, query_runs, targets, target_runs, target_mz, correlation, scoring=SCORING):
    """{query: target}, greedily from each query's four best candidates."""
    pairs, partner = [], {}
    for q, query in enumerate(queries):
        candidates = []
        for k, target in enumerate(targets):
            if target and abs(target_mz[k] - mean(query)) <= ppm_window(scoring, mean(query)):
                prior = math.log(min(len(query) / query_runs, len(target) / target_runs))
                candidates.append((prior + slow_score(query, target, scoring, 0, correlation), q, k))
        pairs += sorted(candidates)[-4:]
    for score, q, k in sorted(pairs, reverse=True):
        if score > 0 and q not in partner and k not in partner.values():
            partner[q] = k
    return partner


@pytest.mark.parametrize(
    "scoring",
    [SCORING, SCORING._replace(other_charge=-2.0), IN_DALTONS._replace(uniform_fraction=np.array([0.1, 0.3]))],
    ids=["default", "unreliable charges", "stated tolerances"],
)
@pytest.mark.parametrize(("shift", "correlation"), [(0.0, 0.0), (9.0, 0.5)])
def test_the_score_is_the_sum_of_log_likelihood_ratios(scoring, shift, correlation):
    groups = random_groups(random_features(0, frozen_runs=1), 0)
    groups[::5] = [[it._replace(charge=0) for it in group] for group in groups[::5]]
    table, rows = table_of(groups), range(len(groups))
    found = [log_odds(table, i, table, j, shift, correlation, scoring) for i in rows for j in rows]
    expected = np.array([slow_score(a, b, scoring, shift, correlation) for a in groups for b in groups])
    assert np.isfinite(expected).sum() > 30
    np.testing.assert_allclose(found, np.maximum(expected, NEVER), atol=1e-6, rtol=0)


def test_a_consensus_feature_has_the_charge_of_its_majority():
    feature = random_features(0)[0]
    groups = [[feature._replace(charge=z) for z in charges] for charges in ([3, 2, 2], [0, 0, 3], [2, 3, 3, 0, 3], [0])]
    assert table_of(groups)[:, columns.CHARGE].tolist() == [2, 3, 3, 0]


@seeds
@pytest.mark.parametrize("scoring", [SCORING, IN_DALTONS._replace(rt_window=60.0, log_prior=16.0)])
def test_matching_is_greedy_and_one_to_one(seed, scoring):
    features = random_features(seed, analytes=20)
    a, b = (random_groups([it for it in features if (it.run > 1) == side], seed) for side in (False, True))
    mz = np.array([mean(group) for group in b])
    found = match(table_of(a), np.arange(len(a)), 2.0, table_of(b), np.arange(len(b)), mz, 3.0, 0.5, scoring)
    expected = slow_match(a, 2, b, 3, mz, 0.5, scoring)
    assert found.tolist() == [expected.get(query, -1) for query in range(len(a))]


@seeds
@pytest.mark.parametrize("joins", [[(0, 1), (2, 3), (0, 2)], [(1, 2), (1, 3), (0, 1)]])
def test_the_progressive_merge_matches_the_two_branches_of_each_join(seed, joins):
    features = random_features(seed)
    branches, runs = [[[it] for it in features if it.run == run] for run in range(RUNS)], [1] * RUNS
    for left, right in joins:
        a, b = branches[left], branches[right]
        partner = slow_match(b, runs[right], a, runs[left], [mean(group) for group in a], 0.5)
        for query, group in enumerate(b):
            if query in partner:
                a[partner[query]] += group
            else:
                a.append(group)
        runs[left] += runs[right]
    table, starts, rows, *_ = kernel_arguments(features, [[it] for it in features])
    merged_into = merge_along_tree(table, rows, starts, np.ones(RUNS), np.array(joins), SCORING)
    assert grouped_by([follow(merged_into, row) for row in range(len(table))], features) == as_sets(branches[0])


@seeds
def test_reassignment_matches_each_run_to_all_the_others(seed):
    features = random_features(seed, frozen_runs=seed % 2)
    groups = random_groups(features, seed)
    table, run_starts, row, consensus, mz = kernel_arguments(features, groups)
    reassign(table, run_starts, row, consensus, mz, float(RUNS), SCORING)
    before, unlinked = as_sets(groups), []
    for run in range(seed % 2, RUNS):
        own = [(it, group) for group in groups for it in group if it.run == run]
        for it, group in own:
            group.remove(it)
        partner = slow_match([[it] for it, _ in own], 1, groups, RUNS - 1, mz, 0.0)
        for query, (it, group) in enumerate(own):
            if query in partner:
                groups[partner[query]].append(it)
            elif group:
                unlinked.append([it])
            else:
                group.append(it)
    assert before != grouped_by(row, features) == as_sets(groups + unlinked)


@seeds
def test_split_rows_are_merged_unless_they_share_a_run(seed):
    features = random_features(seed, analytes=24)
    groups = random_groups(features, seed)
    *_, row, consensus, mz = kernel_arguments(features, groups)
    run = np.array([it.run for it in features])
    merged_into = merge_split_rows(consensus, mz, row, run, RUNS, float(RUNS), SCORING)
    for k, group in enumerate(groups):
        scores = {
            other: math.log(len(group + groups[other]) / RUNS) + slow_score(group, groups[other], correlation=0.5)
            for other in range(k + 1, len(groups))
            if mz[other] - mz[k] <= 8 and {it.run for it in group}.isdisjoint(it.run for it in groups[other])
        }
        if max(scores.values(), default=0) > 0:
            groups[max(scores, key=scores.get)] += group
            groups[k] = []
    assert [] in groups
    assert grouped_by([follow(merged_into, it) for it in row], features) == as_sets(groups)


def link_score(feature, rest, shift=0.0, scoring=SCORING):
    return slow_score([feature], rest, scoring, shift) + math.log(max(len(rest), 1) / (RUNS - 1))


def slow_alternatives(feature, groups, shift):
    """(gain, score, target) of each move of the feature to another consensus feature."""
    home = [it for group in groups if feature in group for it in group if it != feature]
    moves = []
    for group in groups:
        rest = [it for it in group if it.run != feature.run]
        if feature not in group and rest and abs(mean(group) - feature.values[0]) <= 8:
            if abs(feature.values[1] + shift - mean(rest, 1)) > SCORING.rt_window:
                continue
            before, after = [link_score(feature, home)], [score := link_score(feature, rest, shift)]
            for rival in set(group) - set(rest):
                before.append(link_score(rival, rest))
                after.append(max(link_score(rival, home, -shift), 0))
            moves.append((sum(after) - sum(max(it, 0) for it in before), score, rest))
    return sorted(moves, key=lambda move: -move[0])


def bin_of(score):
    return int(np.digitize(score, np.arange(-4.75, 25, 0.25)))


@seeds
def test_links_and_decoys_are_scored_against_every_alternative(seed):
    features, shifts = random_features(seed, frozen_runs=seed % 2), 15.0 * np.array([0, -1, 1, -2, 2, -3, 3])
    groups, any_time = random_groups(features, seed), SCORING._replace(rt_window=np.inf)
    arguments = *kernel_arguments(features, groups), float(RUNS), shifts, np.array([0, GRADIENT]), SCORING, any_time
    found_bins, found_decoys = score_links(*arguments)
    bins, decoys = [], np.zeros((RUNS, 120))
    for feature in features:
        home, rt = [it for group in groups if feature in group for it in group if it != feature], feature.values[1]
        if feature.frozen or not home:
            bins.append(UNLINKED)
        else:
            log_odds_against = [-link_score(feature, home), *(it[0] for it in slow_alternatives(feature, groups, 0.0))]
            bins.append(bin_of(-np.logaddexp.reduce(log_odds_against)))
        tried = (
            [] if feature.frozen else [slow_alternatives(feature, groups, (rt + s) % GRADIENT - rt) for s in shifts[1:]]
        )
        winners = [moves for moves in tried if moves and moves[0][0] > 0]
        for (gain, score, target), *others in winners:
            if home:
                decoys[feature.run, bin_of(gain)] += 1 / 6
            else:
                p_random = expit(score - gain - link_score(feature, target, scoring=any_time))
                score -= math.log1p(sum(math.exp(move[0]) for move in others))
                decoys[feature.run, bin_of(score)] += p_random / (7 - len(winners))
    assert decoys.sum() > 0.5
    assert found_bins.tolist() == bins
    np.testing.assert_allclose(found_decoys, decoys, atol=1e-6)
