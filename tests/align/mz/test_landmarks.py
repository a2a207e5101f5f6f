"""The guards of an m/z warp, on peaks whose true positions are known."""

import numpy as np
import pytest
from scipy.stats import binom, poisson

from mslib.align.mz.landmarks import common_landmarks, landmarks, locate
from mslib.align.mz.warp import Matches, beyond_chance, chance_of_so_many, fit_supported_warp
from mslib.params.base import Tolerance

RESOLVED, WIDE = Tolerance(0.3, "Da"), Tolerance(2000, "ppm")


def peptides(rng, count=40):
    return np.sort(rng.choice(np.arange(800, 3500, 9), count, replace=False)) * 1.0005 + rng.normal(0, 0.04, count)


def patterns(rng, first):
    mz = first[:, None] + 1.003 * np.arange(5)
    heights = poisson.pmf(np.arange(5), first[:, None] / 1800) * rng.lognormal(0, 1, (len(first), 1))
    return mz.ravel() + rng.normal(0, 0.01, mz.size), heights.ravel()


def test_landmarks_are_first_isotopes_even_where_the_second_is_taller():
    mz, heights = np.array([1000, 1001, 1500, 3000, 3001, 3002.0]), np.array([9, 5, 1, 6, 10, 8.0])
    assert landmarks(mz, heights).tolist() == [1000, 3000, 1500]


@pytest.mark.parametrize("tolerance", [RESOLVED, Tolerance(200, "ppm")])
def test_no_difference_in_calibration_slips_by_an_isotope(tolerance):
    rng = np.random.default_rng(1)
    for _ in range(30):
        first = peptides(rng)
        mz, heights = patterns(rng, first[rng.random(len(first)) < 0.7])
        measured = mz * (1 + rng.uniform(-1e-3, 1e-3)) + rng.uniform(-1.5, 1.5)
        found = locate(landmarks(measured, heights), first, tolerance)
        np.testing.assert_allclose(fit_supported_warp(found, "lowess")(measured), mz, atol=0.08)


@pytest.mark.parametrize("count", [3, 10, 60])
def test_unrelated_peptides_are_not_located(count):
    rng = np.random.default_rng(count)
    found = [
        locate(rng.permutation(peptides(rng, 60)), rng.integers(800, 3500, count) * 1.0005, RESOLVED)
        for _ in range(100)
    ]
    assert sum(len(it.mz) > 0 for it in found) <= 2


def test_a_wrong_calibrant_and_a_neighbouring_isotope_are_passed_over():
    true = np.array([900, 1200, 1500, 1900, 2300, 2800, 3200.0])
    listed = true + [0, 0, 0.2, 0, 1.003, 0, 0]
    assert locate(true * 1.0004, listed, RESOLVED).reference_mz.tolist() == [900, 1200, 1900, 2800, 3200]


def test_each_family_takes_the_scale_of_its_majority():
    one, other = peptides(np.random.default_rng(1)), peptides(np.random.default_rng(2)) + 4
    families = common_landmarks([one + 0.7, other, one, one, other], RESOLVED)
    np.testing.assert_allclose(families, [one, other], atol=1e-6)


@pytest.mark.parametrize("count", [2, 4, 10, 50])
def test_matches_that_scatter_over_the_tolerance_bear_no_warp(count):
    rng = np.random.default_rng(count)
    mz = np.geomspace(2000, 12000, count)
    kept = [beyond_chance(Matches(mz, mz * (1 + rng.uniform(-2e-3, 2e-3, count))), WIDE) for _ in range(300)]
    assert np.mean([len(it.mz) > 0 for it in kept]) <= 0.02


def test_the_chance_is_close_to_the_binomial_tail():
    draws = np.sort(np.random.default_rng(0).uniform(0, 0.3, 40))
    ratio = chance_of_so_many(draws) / binom.sf(np.arange(40), 40, draws)
    assert (ratio > 1 - 1e-9).all() and (ratio[10:] < 1.1).all()


def test_matches_that_agree_are_kept_and_a_stray_one_among_few_is_not():
    mz = np.geomspace(2000, 12000, 7)
    ppm = np.array([900, 920, -1500, 880, 910, 890, 905])
    assert beyond_chance(Matches(mz, mz * (1 + 1e-6 * ppm)), WIDE).mz.tolist() == np.delete(mz, 2).tolist()


def test_flexibility_follows_the_evidence():
    ends = np.array([1000, 10_000.0])
    close = Matches(np.array([6800, 7250.0]), np.array([6800 * 1.0001, 7250 * 1.0003]))
    np.testing.assert_allclose(fit_supported_warp(close, "lowess")(ends), ends * 1.0002)
    mz = np.linspace(2000, 8000, 4)
    np.testing.assert_allclose(fit_supported_warp(Matches(mz, mz + 2), "cubic")(ends), ends + 2)
    mz = np.linspace(2000, 8000, 7)
    np.testing.assert_allclose(fit_supported_warp(Matches(mz, bent := mz + 1e-7 * mz**2), "lowess")(mz), bent)
