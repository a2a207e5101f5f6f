import numpy as np
import pandas as pd
import pytest

from mslib.align.gap_fill import FILLED, REASONS, fill_gaps, threshold
from mslib.align.rt.warp import Warp
from mslib.chromatogram.targeted.run_maps import RunMaps
from mslib.params.base import Tolerance
from mslib.params.detect import DetectParams
from tests.chromatogram.drawn_runs import TIMES, area, draw, envelope, peak

NAN = np.nan


def test_the_threshold_is_the_lowest_score_that_few_enough_decoys_reach():
    scores = np.r_[np.repeat([1.0, 2, 3, 4], 10), [NAN] * 960]
    decoys = np.r_[[1.0] * 5, [2.0] * 3, 3.0, [NAN] * 991]
    # From each score on, 9/40, 4/30, 1/20 and none are decoys. Among the lowest alone, half are.
    assert [threshold(scores, decoys, fdr) for fdr in (0.0, 0.06, 0.15, 0.3, 0.6)] == [4, 3, 2, 2, 1]


def test_a_negative_score_passes_only_where_most_ions_are_present():
    seen = np.r_[[-1.0] * 20, [5.0] * 60]
    assert threshold(np.r_[seen, [NAN] * 20], np.full(100, NAN), 0.1) == -1
    assert threshold(np.r_[seen, [NAN] * 920], np.full(1000, NAN), 0.1) == 5
    assert threshold(np.array([-9.0, -np.inf, NAN]), np.full(3, NAN), 1.0) == np.inf


@pytest.mark.parametrize("present", [0.1, 0.6])
def test_the_share_of_wrong_fills_is_the_one_asked_for(present):
    rng = np.random.default_rng(0)
    is_there = rng.random(100_000) < present
    scores = np.where(is_there, rng.normal(5, 2, len(is_there)), rng.normal(0, 2, len(is_there)))
    accepted = scores >= threshold(scores, rng.normal(0, 2, len(scores)), 0.03)
    assert np.mean(~is_there[accepted]) == pytest.approx(0.03, abs=0.007)


def sought(lines, places, detected=(), **shape):
    targets = pd.DataFrame(places, columns=["mz", "charge", "rt"]).assign(fwhm=8.0, **shape)
    detected = pd.DataFrame(list(detected), columns=["mz", "charge", "rt", "rt_start", "rt_end"])
    windows = Tolerance(4, "ppm"), 4.0
    return fill_gaps(RunMaps([draw(lines)], DetectParams()), targets, detected, Warp.identity(0, 200), windows, 0.1)


def test_peaks_that_tail_for_minutes_are_filled_with_their_tails():
    tailing = np.maximum(peak(40, 2e4), (TIMES > 40) * 8e3 * np.exp(-(TIMES - 40) / 40))
    ions = [envelope(500.3 + 23.1 * number, 2, tailing) for number in range(12)]
    found = sought([line for ion in ions for line in ion], [(ion[0][0], 2, 40) for ion in ions], front=12.0, tail=150.0)
    assert (found["reason"] == FILLED).all()
    np.testing.assert_allclose(found["intensity"], [area(ion) for ion in ions], rtol=0.12)


def test_each_gap_has_its_true_reason():
    lines = envelope(600.3, 2, peak(60, 1e4)) + envelope(700.3, 2, peak(100, 1e4, fwhm=30)) + [(800.3, peak(60, 1e4))]
    places = {
        "filled": (600.3, 2, 60),
        "no signal": (600.3, 2, 160),
        "in another row": (700.3, 2, 120),
        "below threshold": (800.3, 3, 60),  # a peak, but without the isotopes that it would have
        "outside the run": (600.3, 2, 400),
    }
    found = sought(lines, list(places.values()), [(700.3, 2, 100, 60, 140)])
    assert [REASONS[code] if code != FILLED else "filled" for code in found["reason"]] == list(places)
