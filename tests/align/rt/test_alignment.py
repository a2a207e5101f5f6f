import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.cluster.hierarchy import linkage
from scipy.spatial.distance import squareform
from scipy.stats import spearmanr

from mslib.align.rt.anchors import pair_landmarks, spearman
from mslib.align.rt.guide_tree import upgma
from mslib.align.rt.landmarks import as_landmarks, group_similar
from mslib.align.rt.warp import fit_pairwise_warps
from mslib.stats.lowess import lowess
from mslib.stats.trend import choose_trend

seeds = st.integers(0, 10_000)


def random_run(rng, count=400):
    columns = {"mz": rng.uniform(300, 1500, count), "rt": rng.uniform(0, 1800, count)}
    return pd.DataFrame(columns).assign(intensity=rng.lognormal(12, 1, count), charge=2)


def pair(left, right):
    left, right = as_landmarks(left, 2000), as_landmarks(right, 2000)
    return left, right, pair_landmarks(left, right)


@given(seeds, st.integers(20, 80), st.floats(0.4, 1))
def test_lowess_equals_statsmodels(seed, count, fraction):
    reference = pytest.importorskip("statsmodels.nonparametric.smoothers_lowess").lowess
    rng = np.random.default_rng(seed)
    x = np.sort(rng.uniform(0, 10, count))
    y = np.sin(x) + 0.2 * rng.standard_t(3, count)
    np.testing.assert_allclose(lowess(x, y, fraction), reference(y, x, fraction, return_sorted=False), atol=1e-3)


@given(seeds, st.integers(2, 12))
def test_upgma_equals_scipy(seed, count):
    distances = np.random.default_rng(seed).uniform(1, 9, count * (count - 1) // 2)
    first_member, expected = list(range(count)), []
    for a, b in linkage(distances, "average")[:, :2].astype(int):
        expected.append(tuple(sorted((first_member[a], first_member[b]))))
        first_member.append(expected[-1][0])
    assert upgma(squareform(distances)) == expected


@given(seeds)
def test_spearman_equals_scipy_with_ties(seed):
    x, y = np.random.default_rng(seed).integers(0, 6, (2, 30))
    assert spearman(x, y) == pytest.approx(spearmanr(x, y)[0])


def test_similarity_is_overlap_times_spearman():
    rng = np.random.default_rng(0)
    left = random_run(rng)
    shared = left[:300].assign(intensity=left["intensity"][:300] * rng.lognormal(0, 0.5, 300))
    *_, pairing = pair(left, pd.concat([shared, random_run(rng, 300)]))
    expected = 2 * 300 / (400 + 600) * spearmanr(left["intensity"][:300], shared["intensity"])[0]
    assert pairing.similarity == pytest.approx(expected)
    assert pair(left, left.assign(intensity=1 / left["intensity"]))[2].similarity == 0
    assert pair(left, left.assign(intensity=1.0))[2].similarity == 1


@given(seeds, st.sampled_from([30, 400, 2000]))
def test_unrelated_runs_are_told_from_related_ones(seed, count):
    rng = np.random.default_rng(seed)
    left = random_run(rng, count)
    assert not pair(left, random_run(rng, count))[2].related
    assert not pair(left, left.assign(rt=rng.permutation(left["rt"])))[2].related
    assert pair(left, left.assign(rt=left["rt"] + rng.normal(60, 3, count)))[2].related


def test_an_ambiguous_pair_is_no_anchor():
    left = random_run(np.random.default_rng(0))
    _, right, pairing = pair(left, pd.concat([left, left[:1].assign(rt=left["rt"][0] + 0.1)]))
    assert len(pairing.right) == 399
    assert left["rt"][0] not in right["rt"][pairing.right].to_numpy()


@pytest.mark.parametrize(
    ("change", "anchors"),
    [
        (lambda run: pd.concat([run, run]), 30),
        (lambda run: run.assign(rt=300.0), 30),
        (lambda run: run.assign(mz=500.0, rt=np.cumsum(run["rt"]) / 5)[:10], 10),
        (lambda run: pd.concat([run, run.assign(rt=run["rt"] + 60)]), 60),
        (lambda run: run[:2], 2),
    ],
    ids=["repeated rows", "one time", "one m/z", "close isomers", "two features"],
)
def test_degenerate_lists_are_paired_with_their_shifted_copies(change, anchors):
    run = change(random_run(np.random.default_rng(0), 30))
    left, right, pairing = pair(run, run.assign(rt=run["rt"] + 45))
    assert len(pairing.left) == anchors
    np.testing.assert_allclose(right["rt"].to_numpy()[pairing.right] - left["rt"].to_numpy()[pairing.left], 45)


def test_a_polarity_that_fewer_runs_have_keeps_its_landmarks():
    consensus = random_run(np.random.default_rng(0)).assign(polarity=[1, -1] * 200, n_runs=[9, 3] * 200)
    assert as_landmarks(consensus, 100)["channel"].value_counts().tolist() == [50, 50]


@given(seeds, st.floats(0, 1))
def test_two_runs_meet_on_rising_warps(seed, right_weight):
    rng = np.random.default_rng(seed)
    run = random_run(rng)
    drifted = run.assign(
        rt=run["rt"] + 60 * np.sin(run["rt"] / 400 + seed) + rng.normal(0, 1, len(run)),
        mz=run["mz"] * (1 + 1e-6 * (5 + 4 * np.log(run["mz"] / 600))),
        intensity=run["intensity"] * np.exp(run["rt"] / 1800),
    )
    *warps, _ = fit_pairwise_warps(*pair(run, drifted), right_weight, "windows")
    a, b = warps[0].correct(run), warps[1].correct(drifted)
    assert (a["rt_aligned"] - b["rt_aligned"]).abs().median() < 1.2
    assert (a["mz"] / b["mz"] - 1).abs().median() < 0.3e-6
    assert (a["intensity_normalized"] / b["intensity_normalized"] - 1).abs().median() < 0.01
    assert (a["rt_aligned"] - (run["rt"] + right_weight * (drifted["rt"] - run["rt"]))).abs().median() < 1.2
    for warp in warps:
        assert (np.diff(warp.rt_aligned) > 0).all()
        np.testing.assert_allclose(warp.unaligned_time(warp.time(run["rt"].to_numpy())), run["rt"], atol=1e-6)


def test_a_trend_through_noise_stays_flat():
    rng = np.random.default_rng(1)
    x = np.repeat(rng.uniform(0, 100, 150), 3)  # three charge states of each analyte
    assert np.ptp(choose_trend(x, np.repeat(rng.normal(0, 10, 150), 3))(x)) < 4


def test_like_runs_are_grouped():
    rng = np.random.default_rng(0)
    kinds = rng.permutation(np.repeat([0, 1], 12))
    groups = group_similar(rng.poisson(15, (2, 128))[kinds] + rng.normal(0, 1, (24, 128)), 6)
    assert sorted(np.concatenate(groups)) == list(range(24))
    assert [len(set(kinds[group])) for group in groups] == [1, 1, 1, 1]
