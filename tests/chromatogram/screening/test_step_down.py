import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from mslib.chromatogram.screening.glm import GAMMA, GAUSSIAN, POISSON
from mslib.chromatogram.screening.step_down import critical_values, levels, remove_outliers, step_down
from mslib.params.screen import ScreenParams


@pytest.mark.parametrize(
    ("options", "shares"),
    [
        ({"control": "bonferroni"}, [1 / 10] * 5),
        ({"control": "holm"}, [1 / 10, 1 / 9, 1 / 8, 1 / 7, 1 / 6]),
        ({"control": "kfwer", "k": 3}, [3 / 10, 3 / 10, 3 / 10, 3 / 9, 3 / 8]),
        ({"control": "fdp", "gamma": 0.25}, [1 / 10, 1 / 9, 1 / 8, 2 / 8, 2 / 7]),
    ],
)
def test_levels_are_those_of_holm_and_of_lehmann_and_romano(options, shares):
    np.testing.assert_allclose(levels(np.arange(5), 10, ScreenParams(**options)), 0.05 * np.array(shares))


@pytest.mark.parametrize("control", ["holm", "bonferroni"])
@given(st.integers(0, 10_000))
def test_each_group_is_tested_as_by_the_definition(control, seed):
    rng = np.random.default_rng(seed)
    p_value, group = rng.random(30) ** 5, rng.permutation(np.arange(30) % 3)
    expected = np.zeros(30, bool)
    for one in range(3):
        for rank, j in enumerate(sorted(np.flatnonzero(group == one), key=p_value.__getitem__)):
            if p_value[j] > 0.05 / (10 - rank if control == "holm" else 10):
                break
            expected[j] = True
    found = step_down(p_value, group, np.full(3, 10), ScreenParams(control=control))
    assert found.tolist() == np.flatnonzero(expected).tolist()


def delete(x, y, family, params=None):
    count, statistic = np.ones(len(x)), np.zeros(len(x))
    remove_outliers(x, y, family, critical_values(len(x), params or ScreenParams()), count, statistic)
    return {int(j): statistic[j] for j in np.flatnonzero(count == 0)}


@given(st.integers(0, 10_000), st.sampled_from([1.0, 2.0, 5.0]))
def test_updates_delete_what_refits_delete(seed, tail):
    rng = np.random.default_rng(seed)
    x = rng.lognormal(0, 1.5, 150)
    y = 2 + x + rng.standard_t(tail, 150)
    left, expected = np.arange(150), {}
    while len(left) > 75:
        influence = sm.OLS(y[left], sm.add_constant(x[left])).fit().get_influence()
        inner, size = influence.resid_studentized_internal, len(left)
        worst = np.abs(inner).argmax()
        t = inner[worst] * np.sqrt((size - 3) / (size - 2 - inner[worst] ** 2))
        if 2 * stats.t.sf(abs(t), size - 3) > 0.05 / size:
            break
        expected[int(left[worst])], left = t, np.delete(left, worst)
    assert delete(x, y, GAUSSIAN) == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize(("family", "sd"), [(POISSON, np.sqrt), (GAMMA, lambda mean: 0.05 * mean)])
def test_a_family_with_growing_variance_spares_the_peak_and_finds_the_small_spike(family, sd):
    rng = np.random.default_rng(0)
    x = 400 + 1e5 * np.exp(-0.5 * ((np.arange(500) - 250) / 8) ** 2)
    y = rng.normal(x, sd(x))
    y[30] += 200
    assert list(delete(x, y, family)) == [30]
    assert len(delete(x, y, GAUSSIAN)) > 10


def test_an_exact_line_loses_only_its_outlier():
    x = np.arange(20.0)
    assert delete(x, 1 + 2 * x, GAUSSIAN) == {}
    assert list(delete(x, 1 + 2 * x + 9 * (x == 7), GAUSSIAN)) == [7]
