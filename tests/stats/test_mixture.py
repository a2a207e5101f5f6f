import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm

from mslib.stats.mixture import TwoNormals, fit_two_normals


def two_groups(size):
    rng = np.random.default_rng(1)
    return np.r_[rng.normal(0, 0.5, size // 5), rng.normal(4, 1, size - size // 5)]


@pytest.mark.parametrize("size", [3000, 100_000])
def test_recovers_known_components(size):
    fit = fit_two_normals(two_groups(size))
    assert np.r_[fit.weight, fit.mean, fit.sd] == pytest.approx([0.2, 0.8, 0, 4, 0.5, 1], abs=0.06)
    assert fit.gain > 0


def test_one_normal_gains_nothing():
    assert fit_two_normals(np.random.default_rng(2).normal(size=1000)).gain < 0


def test_order_is_immaterial_and_counts_equal_repeats():
    values = np.round(two_groups(500), 1)
    assert fit_two_normals(values[::-1]) == fit_two_normals(*np.unique(values, return_counts=True))


@pytest.mark.parametrize("values", [[], [1, 2, 3], [1, 1, 1, 1, 1], [np.nan] * 9])
def test_too_little_to_fit(values):
    assert fit_two_normals(np.array(values, float)) is None


def test_posterior_is_bayes_rule():
    x = np.linspace(-3, 6, 10)
    low, high = 0.3 * norm.pdf(x, 0, 0.5), 0.7 * norm.pdf(x, 2, 2)
    model = TwoNormals((0.3, 0.7), (0, 2), (0.5, 2))
    assert model.probability_low(x, monotone=False) == pytest.approx(low / (low + high))


@given(st.floats(0.1, 3), st.floats(0.1, 3), st.floats(0.01, 0.99))
def test_probability_never_rises(first, second, weight):
    model = TwoNormals((weight, 1 - weight), (0, 1), (first, second))
    assert (np.diff(model.probability_low(np.linspace(-20, 20, 200))) <= 1e-12).all()
