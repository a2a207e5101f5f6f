import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.spatial.distance import pdist
from statsmodels.stats.multitest import multipletests

from mslib.stats.discriminant import shrunken_frequencies, train
from mslib.stats.hierarchy import dendrogram
from mslib.stats.ranking import centroids, higher_criticism_count, q_values, shrunken_variances
from mslib.stats.validation import cross_validate, diagnostic_errors, stratified_folds


def study(sizes, features=200, shifted=0, seed=0):
    rng = np.random.default_rng(seed)
    labels = np.repeat(np.arange(len(sizes)), sizes)
    logs = rng.normal(10, rng.uniform(0.2, 0.6, features), (len(labels), features))
    logs[:, :shifted] += 2 * labels[:, None]
    return 2**logs, labels


def accuracy(intensities, labels, features=None):
    return cross_validate(intensities, labels, log=True, features=features, folds=5, repeats=2).accuracies.mean()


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
