from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.spatial.distance import pdist
from statsmodels.stats.multitest import multipletests

from mslib.stats.discriminant import shrunken_frequencies, train
from mslib.stats.hierarchy import dendrogram, find_clusters, silhouettes
from mslib.stats.ranking import centroids, higher_criticism_count, q_values, shrunken_variances
from mslib.stats.spread import Observations, fit_centres
from mslib.stats.validation import (
    calibration_error,
    cross_validate,
    diagnostic_errors,
    grouped_folds,
    learn,
    roc_curve,
    stratified_folds,
)


def study(sizes, features=200, shifted=0, seed=0):
    rng = np.random.default_rng(seed)
    labels = np.repeat(np.arange(len(sizes)), sizes)
    logs = rng.normal(10, rng.uniform(0.2, 0.6, features), (len(labels), features))
    logs[:, :shifted] += 2 * labels[:, None]
    return 2**logs, labels


def observed(intensities, replicates=1):
    return Observations(intensities, np.empty((len(intensities), 0)), np.full(len(intensities), replicates))


def validated(intensities, labels, features=None):
    learner, groups = partial(learn, log=True, features=features), np.arange(len(labels))
    return cross_validate(learner, observed(intensities), labels, groups, folds=5, repeats=1, no_match_rate=0.001)


def accuracy(intensities, labels, features=None):
    return validated(intensities, labels, features).accuracies.mean()


def learnt(samples, labels):
    return learn(samples, labels, np.arange(len(labels)), log=True)


def test_unshrunken_scores_are_students_t_and_fishers_f():
    values, labels = study([5, 9])
    t = stats.ttest_ind(values[labels == 0], values[labels == 1]).statistic
    fit = centroids(values, labels, shrink=False)
    assert fit.t_scores() == pytest.approx(np.array([t, -t]))
    assert fit.scores() == pytest.approx(t**2)
    values, labels = study([4, 6, 9])
    anova = stats.f_oneway(*(values[labels == label] for label in range(3)))
    assert centroids(values, labels, shrink=False).p_values() == pytest.approx(anova.pvalue)


def test_shrinkage_by_hand():
    squares = np.array([[1, 0, 0], [1, 0, 0], [1, 4, 8], [1, 4, 8]], float)
    assert shrunken_variances(squares) == pytest.approx([2, 2, 2])  # (4/3 + 16/3) / 5 is over 1
    squares = np.array([[1, 0, 2], [1, 0, 2], [1, 4, 10], [1, 4, 10]], float)
    weight = (4 / 3 + 16 / 3) / 17
    assert shrunken_variances(squares) == pytest.approx([1 + weight, 2, 6 - 4 * weight])


def test_q_values_are_benjamini_and_hochbergs():
    p = np.random.default_rng(0).random(100) ** 3
    assert q_values(p) == pytest.approx(multipletests(p, method="fdr_bh")[1])


@pytest.mark.parametrize("sizes", [[3, 3], [20, 10], [5, 5, 5]])
def test_false_discoveries_stay_within_their_rate(sizes):
    false = found = 0
    for seed in range(10):
        values, labels = study(sizes, 500, 50, seed)
        passed = q_values(centroids(np.log2(values), labels).p_values()) <= 0.1
        false, found = false + passed[50:].sum(), found + passed.sum()
    assert found > 250
    assert false / found < 0.12


def test_higher_criticism_finds_the_few_real_features():
    assert higher_criticism_count(np.r_[np.full(20, 1e-9), np.linspace(0.01, 1, 980)]) == 20


def test_posterior_is_that_of_independent_normals():
    values, labels = study([8, 20, 10], 6, 1)
    model, _ = train(values, labels, log=True, features=4)
    logs = np.log2(values[:, model.columns])
    joint = model.prior * stats.norm.pdf(logs[:, None], model.mean, np.sqrt(model.variance)).prod(axis=2)
    assert model.columns[0] == 0
    assert model.probabilities(values[:, model.columns]) == pytest.approx(joint / joint.sum(axis=1, keepdims=True))


def test_a_gap_that_training_never_saw_is_no_evidence():
    values, labels = study([10, 10], 5, 5)
    model, _ = train(values, labels, log=True, features=5)
    assert model.probabilities(np.full((1, 5), np.nan)) == pytest.approx(np.array([[0.5, 0.5]]))


def test_a_feature_absent_from_one_class_separates_them():
    values, labels = study([15, 15], 30)
    values[labels == 1, 7] = np.nan
    assert train(values, labels, log=True)[0].columns[0] == 7
    assert accuracy(values, labels, features=1) >= 0.95


def test_priors_are_equal_until_the_imbalance_is_more_than_chance():
    assert shrunken_frequencies(np.array([9, 10]) / 19, 19) == pytest.approx([0.5, 0.5])
    assert shrunken_frequencies(np.array([0.1, 0.9]), 1000) == pytest.approx([0.1, 0.9], abs=0.001)


def test_selection_inside_the_folds_gives_chance_on_noise():
    studies = [study([15, 15], 1000, seed=seed) for seed in range(6)]
    assert np.mean([accuracy(values, labels, 10) for values, labels in studies]) == pytest.approx(0.5, abs=0.1)
    values, labels = studies[0]
    assert accuracy(values[:, train(values, labels, log=True, features=10)[0].columns], labels, 10) > 0.85


def test_folds_share_out_every_class():
    labels = np.repeat([0, 1, 2], [10, 5, 2])
    counts = pd.crosstab(stratified_folds(labels, 5, np.random.default_rng(0)), labels)
    assert counts.max().tolist() == [2, 1, 1]


def test_diagnostic_errors_of_the_case_study():
    errors = diagnostic_errors(np.array([[18, 2], [0, 20]]))
    assert [value[0] for value in errors.values()] == pytest.approx([0.95, 0.9, 1, 1, 0.9090909, np.inf])
    assert diagnostic_errors(np.array([[8, 2], [1, 4]]))["log_odds_ratio"][0] == pytest.approx(np.log(16))


def test_dendrogram_by_complete_linkage():
    values = np.array([[0.0], [10], [1], [13]])
    tree = dendrogram(values, list("abcd")).set_index("node")
    assert tree["height"].tolist()[4:] == pytest.approx([1, 3, pdist(values).max()])
    assert tree.dropna().groupby("parent")["sample"].sum().tolist() == ["ac", "bd"]


def test_four_species_without_error(real_data):
    matrix = pd.read_csv(real_data("maldi/reference/species96_matrix.csv.gz"), index_col=0).T
    assert accuracy(matrix.to_numpy(), pd.factorize(matrix.index.str[:8])[0]) == 1


def test_a_lone_marker_is_not_drowned_by_correlated_features():
    counts = []
    for seed in range(20):
        values, labels = study([19, 10], seed=seed)
        values *= 2 ** np.random.default_rng(seed).normal(0, 0.6, (29, 1))
        values[labels == 1, 0] *= 8
        counts.append(len(train(values, labels, log=True)[0].columns))
    assert np.mean(np.less_equal(counts, 3)) >= 0.9
    assert len(train(*study([10, 10], shifted=40), log=True)[0].columns) == pytest.approx(40, abs=4)


def test_probabilities_of_redundant_features_are_calibrated():
    rng, labels = np.random.default_rng(0), np.arange(2200) % 2
    values = 2 ** (labels[:, None] + rng.normal(size=(2200, 1)) + rng.normal(0, 0.2, (2200, 40)))
    model, new = learnt(observed(values[:200]), labels[:200]), values[200:]
    raw = train(values[:200], labels[:200], log=True)[0]
    errors = [
        calibration_error(it.max(axis=1), it.argmax(axis=1) == labels[200:])
        for it in (model.judge(observed(new)).probability, raw.probabilities(new[:, raw.columns]))
    ]
    assert errors[0] < 0.1 < 0.2 < errors[1]


def test_shuffled_labels_give_probabilities_near_the_priors():
    probabilities = [validated(*study([45, 15], seed=seed)).verdicts.probability[:, 0] for seed in range(4)]
    assert np.abs(np.array(probabilities) - 0.75).mean() < 0.1


def test_calibration_error_by_hand():
    error = calibration_error(np.array([0.62, 0.68, 0.9, 1.0]), np.array([True, False, True, True]))
    assert error == pytest.approx((2 * 0.15 + 2 * 0.05) / 4)


def test_distances_are_mahalanobis_distances():
    values, labels = study([10, 12], 6, 2)
    centres, roots = fit_centres(values, labels), np.sqrt(values / values.mean(axis=0))
    residuals = (roots - centres.mean[labels]) / centres.sd
    inverse = np.linalg.inv(np.eye(6) + 0.7 / 0.3 * residuals.T @ residuals / 20)
    expected = np.sqrt((residuals @ inverse * residuals).mean(axis=1))
    assert centres.distances(values)[np.arange(22), labels] == pytest.approx(expected)


def test_a_class_loses_about_the_stated_share_of_its_own_samples():
    values, labels = study([1000, 1000], 12, 3)
    verdicts = learnt(observed(values[::10]), labels[::10]).judge(observed(values))
    assert np.mean(verdicts.choices(np.empty((2000, 0)), 0.1) == 2) == pytest.approx(0.1, abs=0.05)


def test_a_difference_in_features_that_the_classifier_ignores_is_no_match():
    values, labels = study([12, 12], 100, 3)
    model, new = learnt(observed(values[1:]), labels[1:]), values[[0, 0]]
    new[1, np.setdiff1d(np.arange(50, 70), model.discriminant.columns)] *= 6
    verdicts, no_quality = model.judge(observed(new)), np.empty((2, 0))
    assert verdicts.choices(no_quality, 0.001).tolist() == [0, 2]
    assert verdicts.choices(no_quality, 0).tolist() == [0, 0]


def test_peaks_that_drop_out_at_the_detection_limit_do_not_hide_a_stranger():
    values, labels = study([12, 12], 100, 3)
    values[0, 50:60] *= 4
    values[values < 900] = np.nan
    verdicts = learnt(observed(values[2:]), labels[2:]).judge(observed(values[:2]))
    assert verdicts.choices(np.empty((2, 0)), 0.001).tolist() == [2, 0]


def test_a_quality_that_usual_training_samples_have_is_enough():
    """A tenth of the samples are poor in the first measure, yet like their class. Only an outlier is in the second."""
    (values, labels), quality = study([30, 30], 100, 3), np.full((60, 2), 20.0)
    quality[::10, 0], quality[1, 1] = 0, 1
    values[1] = values[1, ::-1] * np.geomspace(0.01, 100, 100)
    model = learnt(observed(values)._replace(quality=quality), labels)
    new = np.array([[0, 20], [20, 1.0]])
    assert model.judge(observed(values[[2, 2]])._replace(quality=new)).choices(new, 0.001).tolist() == [0, 2]


def test_a_sample_may_be_up_to_twice_as_poor_as_the_poorest_sound_one():
    (values, labels), quality = study([30, 30], 100, 3), np.full((60, 1), 20.0)
    quality[::10] = 4
    model = learnt(observed(values)._replace(quality=quality), labels)
    new = np.array([[2.1], [1.9]])
    assert model.judge(observed(values[[2, 2]])._replace(quality=new)).choices(new, 0.001).tolist() == [0, 2]


def test_single_runs_are_allowed_more_noise_than_averages():
    rng, (values, labels) = np.random.default_rng(1), study([30, 30], 100, 3)
    runs = values[:, None] * 2 ** rng.normal(0, 0.6, (60, 4, 100))
    model = learnt(observed(runs[::2].mean(axis=1), 4), labels[::2])
    averages, single, unallowed = (
        np.median(model.judge(observed(*it)).distance.min(axis=1))
        for it in ((runs[1::2].mean(axis=1), 4), (runs[1::2, 0], 1), (runs[1::2, 0], 4))
    )
    assert single == pytest.approx(averages, abs=0.15)
    assert unallowed > 1.25 * averages


@pytest.mark.parametrize("seed", range(20))
def test_folds_keep_groups_together_and_never_hold_a_whole_class(seed):
    rng = np.random.default_rng(seed)
    labels, groups = (
        np.r_[0, 0, 1, 1, 2, 2, rng.integers(2, size=20)],
        np.r_[0, 1, 1, 2, 2, 3, rng.integers(9, size=20)],
    )
    fold = pd.Series(grouped_folds(labels, groups, 2 + seed % 4, rng))
    assert fold.groupby(groups).nunique().max() == 1
    assert fold.groupby(labels).nunique().min() >= 2


def test_auroc_is_mann_and_whitneys_statistic_with_ties():
    rng = np.random.default_rng(0)
    is_positive = rng.random(60) < 0.3
    scores = (rng.normal(size=60) + is_positive).round()
    curve, u = roc_curve(scores, is_positive), stats.mannwhitneyu(scores[is_positive], scores[~is_positive]).statistic
    assert curve.area == pytest.approx(u / is_positive.sum() / (~is_positive).sum())
    assert curve.true_positive_rate == pytest.approx([np.mean(scores[is_positive] >= it) for it in curve.threshold])


def test_no_match_is_a_miss_and_no_false_alarm():
    errors = diagnostic_errors(np.array([[6, 1, 3], [0, 10, 0]]))
    assert [errors[name][0] for name in ("accuracy", "sensitivity", "specificity", "ppv")] == [0.8, 0.6, 1, 1]


@pytest.mark.parametrize("sizes", [[2], [40], [12, 8], [9, 8, 7, 6, 1], [4] * 15])
def test_the_number_of_clusters_comes_from_the_data(sizes):
    rng, truth = np.random.default_rng(0), np.repeat(np.arange(len(sizes)), sizes)
    values = rng.normal(size=(len(sizes), 60))[truth] + rng.normal(0, 0.4, (len(truth), 60))
    assert find_clusters(values).tolist() == truth.tolist()


def test_a_long_cloud_and_equal_samples_are_one_cluster():
    assert not find_clusters(np.random.default_rng(0).normal(size=(60, 3)) * [10, 1, 1]).any()
    assert not find_clusters(np.ones((8, 3))).any()


def test_silhouettes_by_hand():
    assert silhouettes(np.array([[0.0], [2], [10]]), np.array([0, 0, 1])) == pytest.approx([0.8, 0.75, 0])
