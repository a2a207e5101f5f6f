import numpy as np
import pandas as pd
import pytest

from mslib.chromatogram.targeted.run_maps import RunMaps
from mslib.chromatogram.targeted.seeding import NONE, extract_seeds, score_to_beat
from mslib.params.base import Tolerance
from mslib.params.detect import DetectParams
from tests.chromatogram.drawn_runs import TIMES, area, draw, envelope, peak

DETECTED = ["mz", "charge", "rt", "rt_start", "rt_end", "fwhm", "intensity", "is_claimed"]


def seeded(lines, places, detected=()):
    seeds = pd.DataFrame(places, columns=["mz", "charge", "rt"]).assign(fwhm=8.0, is_precursor=True)
    detected = pd.DataFrame(list(detected), columns=DETECTED, dtype=float)
    return extract_seeds(RunMaps([draw(lines)], DetectParams()), seeds, detected, Tolerance(4, "ppm"), 0.015)


def test_a_score_passes_if_its_empirical_p_value_does():
    decoys = np.r_[1.0, 2.0, 3.0, [np.nan] * 96]  # above 3, p is 1/100; above 2, it is 2/100
    assert [score_to_beat(decoys, rate) for rate in (0.005, 0.01, 0.02, 0.03)] == [np.inf, 3, 2, 1]


def test_only_the_ion_that_is_there_at_that_time_is_found():
    ion = envelope(600.3, 2, peak(60, 1e4))
    found = seeded(ion, [(600.3, 2, 55), (600.3, 2, 120), (600.32, 2, 60), (800.3, 2, 60)])
    assert found.index.tolist() == [0] and found["intensity"][0] == pytest.approx(area(ion), rel=0.1)


def test_a_spectrum_from_the_tail_gives_the_whole_peak():
    ion = envelope(600.3, 2, np.maximum(peak(60, 1e6), (TIMES > 60) * 1e5 * np.exp(-(TIMES - 60) / 15)))
    found = seeded(ion, [(600.3, 2, 85)])
    assert found["rt"][0] == pytest.approx(60, abs=2) and found["intensity"][0] == pytest.approx(area(ion), rel=0.15)


def test_a_feature_that_is_only_the_later_isotopes_is_superseded():
    ion = envelope(600.3, 2, peak(60, 1e4))
    found = seeded(ion, [(600.3, 2, 58)], [(ion[1][0], 2, 60, 48, 72, 8, area(ion[1:]), False)])
    assert found["supersedes"].tolist() == [0] and found["intensity"][0] == pytest.approx(area(ion), rel=0.1)


@pytest.mark.parametrize(("height", "is_claimed"), [(2e5, False), (5e3, True)])
def test_a_feature_that_is_another_ion_stays(height, is_claimed):
    ion = envelope(600.3, 2, peak(60, 1e4))
    other = envelope(ion[1][0], 2, peak(60, height))
    found = seeded(ion + other, [(600.3, 2, 58)], [(other[0][0], 2, 60, 48, 72, 8, area(other), is_claimed)])
    assert found["supersedes"].tolist() == [NONE] and found["intensity"][0] == pytest.approx(area(ion), rel=0.15)


def test_the_isotope_of_a_detected_feature_is_not_counted_again():
    ion = envelope(600.3, 2, peak(60, 1e5))
    assert seeded(ion, [(ion[1][0], 2, 60)], [(600.3, 2, 60, 45, 75, 8, area(ion), False)]).empty
