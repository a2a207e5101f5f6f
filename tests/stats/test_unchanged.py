"""The unchanged features' trend, on log ratios whose truth is drawn here."""

import numpy as np
import pytest

from mslib.stats.trend import choose_trend
from mslib.stats.unchanged import unchanged_trend

TIMES = np.linspace(0, 3600, 1500)
LOADING = 0.2 + 0.3 * np.sin(TIMES / 900)


def ratios(share, low, high, rising=1.0, seed=0):
    rng, count = np.random.default_rng(seed), len(TIMES)
    change = np.log(rng.uniform(low, high, count)) * np.where(rng.random(count) < rising, 1, -1)
    return LOADING + rng.normal(0, 0.1, count) + change * (rng.random(count) < share)


@pytest.mark.parametrize(
    "change", [(0.6, 4, 30), (0.6, 4, 30, 0.0), (0.8, 4, 30), (0.7, 2, 8, 0.7), (0.55, 1.5, 4), (0.9, 3, 100)]
)
def test_the_unchanged_minority_is_followed_along_the_gradient(change):
    trend, level = unchanged_trend(TIMES, ratios(*change), choose_trend)
    assert np.abs(trend(TIMES) - LOADING).mean() < 0.04
    assert level.majority


def test_of_two_like_modes_the_one_nearer_to_the_measured_level_is_taken_and_the_other_named():
    trend, level = unchanged_trend(TIMES, ratios(0.6, 4, 4), choose_trend)
    assert np.abs(trend(TIMES) - LOADING).mean() < 0.03
    assert level.rival == pytest.approx(np.log(4), abs=0.1)


def test_a_small_mode_at_the_measured_level_is_named_as_a_rival():
    assert unchanged_trend(TIMES, ratios(0.8, 4, 4), choose_trend)[1].rival == pytest.approx(-np.log(4), abs=0.1)


@pytest.mark.parametrize("count", [0, 5, 70, 300, 1500])
def test_noise_alone_leaves_the_trend_of_the_majority(count):
    for seed in range(10):
        x, y = TIMES[:count], 0.3 * np.random.default_rng(seed).standard_t(4, count)
        trend, level = unchanged_trend(x, y, choose_trend)
        assert not any(level)
        assert np.array_equal(trend(TIMES), choose_trend(x, y)(TIMES))


def test_the_many_ions_of_one_analyte_are_no_mode():
    y = np.random.default_rng(0).normal(0, 0.6, len(TIMES))
    y[700:850] = 1.0
    trend, level = unchanged_trend(TIMES, y, lambda x, y: choose_trend(0 * x, y))
    assert abs(trend(TIMES)).max() < 0.15
    assert not any(level)


def test_identical_ratios_are_kept():
    assert unchanged_trend(TIMES, np.full(len(TIMES), 0.5), choose_trend)[0](TIMES) == pytest.approx(0.5)
