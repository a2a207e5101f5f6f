import numpy as np
import pytest

from mslib._arrays import order_by, order_by_label, ranges, roots


@pytest.mark.parametrize("size", [0, 1, 30, 5000])
@pytest.mark.parametrize("distinct", [1, 7, 4000, 10**9])
def test_the_orders_are_numpys_stable_ones(size, distinct):
    rng = np.random.default_rng(size + distinct)
    labels, second = rng.integers(distinct, size=size), rng.integers(3, size=size)
    values = np.where(rng.random(size) < 0.05, np.nan, labels - 2.5)
    assert order_by(values).tolist() == np.argsort(values, kind="stable").tolist()
    assert order_by(values, second).tolist() == np.lexsort((second, values)).tolist()
    for scale in (1, 2**32):
        assert order_by_label(labels * scale).tolist() == np.argsort(labels, kind="stable").tolist()


def test_ranges_follow_each_other():
    assert ranges(np.array([5, 2, 0]), np.array([8, 2, 2])).tolist() == [5, 6, 7, 0, 1]


def test_every_node_finds_its_root():
    assert roots(np.array([1, 2, 2, 3, 0, 3])).tolist() == [2, 2, 2, 3, 2, 3]
