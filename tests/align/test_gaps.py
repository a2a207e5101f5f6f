import numpy as np
import pytest

from mslib.align.gaps import threshold

NAN = np.nan


def test_the_threshold_is_the_lowest_score_that_few_enough_decoys_reach():
    scores, decoys = np.r_[1.0:11, [NAN] * 990], np.r_[2.5, 4.5, [NAN] * 998]
    assert [threshold(scores, decoys, fdr) for fdr in (0.0, 0.15, 0.2)] == [5, 3, 1]


def test_a_score_that_speaks_against_the_ion_never_passes():
    assert threshold(np.array([-3.0, 0.0, NAN]), np.full(3, NAN), 1.0) == np.inf


@pytest.mark.parametrize("present", [0.1, 0.6])
def test_the_share_of_wrong_fills_is_the_one_asked_for(present):
    rng = np.random.default_rng(0)
    is_there = rng.random(100_000) < present
    scores = np.where(is_there, rng.normal(5, 2, len(is_there)), rng.normal(0, 2, len(is_there)))
    accepted = scores >= threshold(scores, rng.normal(0, 2, len(scores)), 0.05)
    assert np.mean(~is_there[accepted]) == pytest.approx(0.05, abs=0.01)
