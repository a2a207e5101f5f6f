import numpy as np
import pandas as pd
from hypothesis import given
from hypothesis import strategies as st

from mslib.stats.groups import Groups


@given(st.lists(st.tuples(st.integers(0, 4), st.sampled_from([np.nan, 0, 1, 1, 2, 3.5, -7, 1e9])), max_size=60))
def test_summaries_are_those_of_pandas(pairs):
    label, values = np.array(pairs, float).reshape(-1, 2).T
    groups, expected = Groups(label.astype(int), 5), pd.Series(values).groupby(label.astype(int))
    np.testing.assert_array_equal(groups.medians(values), expected.median().reindex(range(5)))
    np.testing.assert_array_equal(groups.maxima(values), expected.max().reindex(range(5)))
    np.testing.assert_array_equal(groups.rank_from_last(), expected.cumcount(ascending=False))


def test_zero_has_no_vote_and_a_tie_goes_to_the_lowest():
    groups = Groups(np.array([0, 0, 0, 1, 1, 2, 3, 3, 3]), 4)
    assert groups.commonest(np.array([0, 0, 2, 3, 2, 0, 1, 4, 4])).tolist() == [2, 2, 0, 4]
