import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mslib.params.base import Tolerance
from mslib.stats.charge_states import join_charge_states
from mslib.stats.kmeans import cluster
from mslib.stats.lfq import max_lfq
from mslib.stats.peptides import ions_of
from mslib.stats.profiles import (
    as_profiles,
    consensus,
    largest_is_outlier,
    probability_of_any,
    profile_scores,
    score_mixture,
)

DILUTION = as_profiles(np.array([800.0, 25, 50, 100, 200, 400]))
nan = np.nan


def noisy(shape, count, rng, cv=0.1):
    return as_profiles(shape * rng.lognormal(0, cv, (count, len(shape))))


def test_profile_and_score_by_hand():
    profiles = as_profiles(np.array([[1, nan, 3], [0, 5, 0]]))
    assert profiles.tolist() == [[0.25, 0, 0.75], [0, 1, 0]]
    assert profile_scores(profiles, profiles[0]) == pytest.approx([0, 2 / 3])


@pytest.mark.parametrize("size", [3, 7, 8, 10, 11, 13, 14, 30, 80])
def test_dixon_rejects_one_normal_sample_in_twenty(size):
    samples = np.random.default_rng(size).normal(size=(2500, size))
    assert np.mean([largest_is_outlier(sample) for sample in samples]) == pytest.approx(0.05, abs=0.014)


def test_consensus_drops_the_strangers():
    rng = np.random.default_rng(0)
    centre, outlier = consensus(np.vstack([noisy(DILUTION, 12, rng), noisy(np.ones(6), 2, rng)]))
    assert np.flatnonzero(outlier).tolist() == [12, 13]
    assert centre == pytest.approx(DILUTION, rel=0.1)


def test_equal_profiles_have_no_outlier():
    assert not consensus(np.tile(DILUTION, (5, 1)))[1].any()


@pytest.mark.parametrize("followers", [0, 1, 30, 3000])
def test_mixture_finds_the_followers_and_only_them(followers):
    rng = np.random.default_rng(1)
    background = as_profiles(noisy(np.ones(6), 5000, rng) * (rng.random((5000, 6)) > 0.02))
    background = background[(background > 0).sum(axis=1) >= 4]
    scores = profile_scores(np.vstack([noisy(DILUTION, followers, rng), background]), DILUTION)
    probability = score_mixture(scores, DILUTION).probability_low(scores)
    assert (probability[:followers] > 0.95).all()
    assert probability[followers:].max() < 0.5


def test_equation_7_drifts_with_the_number_of_peptides():
    groups = np.repeat([0, 1], [2, 100])
    assert probability_of_any(np.full(102, 0.1), groups, 2) == pytest.approx([0.19, 1 - 0.9**100])


@pytest.mark.parametrize("count", [1, 3, 5])
def test_gap_statistic_counts_separate_clusters(count):
    rng = np.random.default_rng(count)
    truth = np.repeat(np.arange(count), 60)
    labels = cluster(10 * np.eye(5)[truth] + rng.normal(size=(len(truth), 5)), most=8).labels
    assert len(set(labels)) == len(set(zip(labels, truth))) == count


def test_small_clusters_are_found_around_a_large_one():
    rng = np.random.default_rng(2)
    trends = [np.roll(DILUTION, shift) for shift in range(6)]
    centres = cluster(np.vstack([noisy(np.ones(6), 15_000, rng), *(noisy(it, 25, rng) for it in trends)])).centres
    assert max(profile_scores(centres, trend).min() for trend in trends) < 0.01


def test_no_more_clusters_than_distinct_points():
    found = cluster(np.array([[0, 1.0], [1, 0], [1, 0]]), clusters=5)
    assert (found.labels.tolist(), found.centres.tolist()) == ([1, 0, 0], [[1, 0], [0, 1]])


def test_lfq_is_not_biased_by_a_gap():
    levels = max_lfq(np.array([[100, 200, nan, nan], [1, 2, 4, nan]]))
    assert levels == pytest.approx(np.array([1, 2, 4, nan]) * 307 / 7, nan_ok=True)


def test_lfq_scales_unconnected_samples_apart():
    assert max_lfq(np.array([[1, 2, nan], [nan, nan, 50]])) == pytest.approx([1, 2, 50])


@given(st.integers(0, 1000), st.integers(2, 7), st.integers(2, 8), st.sampled_from([0, 0.3]))
def test_lfq_is_least_squares_on_median_ratios(seed, ions, samples, gaps):
    rng = np.random.default_rng(seed)
    values = rng.lognormal(5, 1, (ions, samples))
    values[1:][rng.random((ions - 1, samples)) < gaps] = nan
    pairs = [(a, b) for a in range(samples) for b in range(a)]
    design = [np.eye(samples)[a] - np.eye(samples)[b] for a, b in pairs]
    ratios = [np.nanmedian(np.log(values[:, a] / values[:, b])) for a, b in pairs]
    expected = np.exp(np.linalg.lstsq(np.array(design), np.array(ratios), rcond=None)[0])
    assert max_lfq(values) == pytest.approx(expected * np.nansum(values) / expected.sum())


def test_lfq_recovers_a_large_cohort_with_gaps():
    rng = np.random.default_rng(3)
    truth = rng.lognormal(0, 1, 500)
    values = np.where(rng.random((12, 500)) < 0.6, nan, rng.lognormal(5, 2, (12, 1)) * truth)
    factors = (max_lfq(values) / truth)[~np.isnan(values).all(axis=0)]
    assert factors == pytest.approx(np.full(len(factors), factors[0]))


def joined(*rows, **columns):
    features = pd.DataFrame(rows, columns=["mass", "charge", "rt", "peptidoform"]).assign(**columns)
    sign = features.get("polarity", 1)
    features["mz"] = features["mass"] / features["charge"].clip(lower=1) + sign * 1.007276
    return join_charge_states(features, Tolerance(5, "ppm"), 4).tolist()


def test_charge_states_join_by_mass_and_time():
    rows = [(1500, 2, 100, "AK"), (1500.002, 3, 101, None), (1500, 4, 120, None), (1500.02, 1, 100, None)]
    assert joined(*rows, (1500, 0, 100, None)) == [0, 0, 2, 3, 4]
    assert joined(*rows[:2], polarity=-1) == [0, 0]
    assert joined(*rows[:2], polarity=[1, -1]) == [0, 1]


def test_identifications_overrule_mass_and_time():
    assert joined((1500, 2, 100, "AK"), (1500, 3, 100, "KA"), (1500, 4, 300, "AK")) == [0, 1, 0]


def test_only_the_nearer_of_two_equal_charges_joins():
    assert joined((1500, 2, 103, None), (1500, 2, 100.5, None), (1500, 3, 100, None)) == [0, 1, 1]


def test_an_ion_split_between_rows_is_not_counted_twice():
    features = pd.DataFrame({"peptide_id": [7, 7, 7], "charge": [2, 3, 2]})
    assert ions_of(features, np.array([[10, nan], [1, 2], [11, 20]])).values.tolist() == [[11, 20], [1, 2]]
