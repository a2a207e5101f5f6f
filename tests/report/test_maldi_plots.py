import numpy as np
import pandas as pd
import pytest

import mslib
from mslib.report import page
from mslib.results.result import as_stored
from tests.io.maldi.maldi_files import write_imzml, write_text

SHARED, RARE = np.array([1000.5, 1060.53, 1120.56, 1180.59, 1240.62, 1300.65]), 1010.5
AXIS = np.arange(980, 1320, 0.02)
REFLECTOR = {"spectra.kind": "reflector", "peaks.method": "local-maximum", "peaks.snr": 20}


@pytest.fixture(autouse=True)
def render(monkeypatch):
    """The jobs write no report; a test that wants one makes it."""
    original = page.render
    monkeypatch.setattr(page, "render", lambda *_: "")
    return original


def clusters(number):
    """Each spectrum has one cluster of its own, and is 0.08 further off than the last."""
    mz = (np.append(SHARED, RARE + 8 * number)[:, None] + [0, 1.003, 2.006]).ravel() + 0.08 * (number - 2)
    return np.sort(mz), np.tile([1000, 600, 220], len(SHARED) + 1)


def profile(number):
    mz, height = clusters(number)
    signal = np.exp(-0.5 * ((AXIS[:, None] - mz) / 0.06) ** 2) @ height
    return AXIS, np.random.default_rng(number).poisson(10 + signal)


def marks(axis):
    return next(line for line in axis.lines if line.get_label() == "peaks in the result").get_xydata()


def result_of(engine, folder, spectrum, settings):
    for number in range(5):
        write_text(folder / f"in/s{number}.csv", *spectrum(number))
    return mslib.maldi(engine, folder / "in", folder / "out", settings=settings)


def test_the_marks_are_the_peaks_of_the_result_on_the_aligned_curve(no_jvm, tmp_path):
    result = result_of(no_jvm, tmp_path, profile, REFLECTOR | {"peaks.monoisotopic": True})
    axes = result.plot("spectra").axes
    for corrected in axes[1:-3:2]:
        np.testing.assert_allclose(marks(corrected)[:, 0], SHARED, atol=0.03)
        assert marks(corrected)[:, 1].min() > 0.8 * corrected.lines[0].get_ydata().max()
    for close_up, third in zip(axes[-3:], SHARED.reshape(3, 2), strict=True):
        ((mz, _),), (low, high) = marks(close_up), close_up.get_xlim()
        assert np.abs(third - mz).min() < 0.03
        assert low < mz < mz + 3 < high < low + 12
    narrow = result.plot("spectra", mz_min=1115, mz_max=1130).axes
    assert len(narrow) == len(axes) - 3
    assert len(marks(narrow[1])) == 1


def test_peak_lists_are_sticks_without_a_baseline(no_jvm, tmp_path):
    result = result_of(no_jvm, tmp_path, clusters, {"spectra.kind": "peak-list", "bin.tolerance": "0.3Da"})
    axis = result.plot("spectra").axes[0]
    sticks, peaks = np.array(axis.collections[0].get_segments()), result.to_pandas("peaks")
    assert (sticks[:, 0, 0] == sticks[:, 1, 0]).all()
    assert not sticks[:, 0, 1].any()
    assert [line.get_label() for line in axis.lines] == ["peaks in the result"]
    own = peaks[peaks["sample"] == axis.get_title("left").partition(":")[0]].sort_values("mz")
    assert len(sticks) > len(own) >= 15
    pd.testing.assert_frame_equal(
        pd.DataFrame(marks(axis)), pd.DataFrame(own[["mz", "intensity"]].to_numpy()), rtol=1e-5
    )


def test_the_report_of_an_image_has_maps_and_no_alarm_about_empty_pixels(no_jvm, tmp_path, render, page_of):
    pixels = {(1 + number % 3, 1 + number // 3): profile(number) for number in range(5)} | {(3, 2): ([], [])}
    result = mslib.maldi(no_jvm, write_imzml(tmp_path / "a.imzML", pixels), tmp_path / "out", settings=REFLECTOR)
    report = page_of(render(as_stored(result), []))
    assert "Needs a look" not in report.text
    assert "cohort" not in report.plots
    total = result.plot("spectrum_quality").axes[0].images[0].get_array()
    assert total.mask.tolist() == [[False] * 3, [False, False, True]]
    assert total[1, 0] == profile(3)[1].sum()
