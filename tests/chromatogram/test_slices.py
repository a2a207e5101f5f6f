"""A run in a file, worked through in slices, against the same run in memory."""

import errno
import os
import tempfile
from collections import Counter
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mslib.chromatogram.detect import search
from mslib.chromatogram.detect.features import conclude_detection, detect_features
from mslib.chromatogram.detect.plan import plan_detection
from mslib.chromatogram.peak_map import build_peak_maps
from mslib.chromatogram.slices import every_nth_point, plan_slices, sample_of, transformed
from mslib.chromatogram.spool import SpooledMap
from mslib.chromatogram.targeted.run_maps import RunMaps
from mslib.chromatogram.targeted.seeding import extract_seeds
from mslib.errors import MslibError
from mslib.params.base import Tolerance
from mslib.params.detect import DetectParams
from mslib.scans import Scan
from mslib.simulate import instruments
from mslib.simulate.lcms import Study
from mslib.steps.detect import detect_run
from mslib.steps.read_run import read_peak_maps
from tests.chromatogram.drawn_runs import as_peak_map
from tests.chromatogram.spooling import small_limits, spooled

PLAIN = Study(peptides=1500, seconds=240).peak_map(0)
MZ = st.sampled_from([0.5, 3.999, 4.0, 8.0, 100.0, 9995.9, 9996.0, 1e9]) | st.floats(1, 60)
SCANS = st.lists(st.dictionaries(MZ, st.integers(1, 99), max_size=8).map(lambda it: sorted(it.items())), min_size=1)


def points_of(peaks):
    return [list(zip(*map(np.ndarray.tolist, peaks.scan(scan)))) for scan in range(len(peaks.rt))]


def scans_of(peaks):
    return [Scan(rt, *peaks.scan(index)) for index, rt in enumerate(peaks.rt.tolist())]


@given(SCANS, st.data())
def test_a_spooled_map_gives_back_any_scans_in_any_slices(scans, data):
    chosen = data.draw(st.lists(st.integers(0, len(scans) - 1), min_size=1))
    with small_limits(12):
        peaks, scans = spooled(as_peak_map(scans)).select_scans(np.array(chosen)), [scans[it] for it in chosen]
        assert points_of(peaks) == scans
        assert peaks.summary.ion_current.tolist() == [sum(level for _, level in scan) for scan in scans]
        assert every_nth_point(peaks, 3)[0].tolist() == [mz for scan in scans for mz, _ in scan][::3]
        slices = plan_slices(peaks, 4.0, 8.0)
        assert (slices[0].low, slices[-1].high) == (-np.inf, np.inf) and all(
            a.high == b.low for a, b in pairwise(slices)
        )
        for part in slices:
            wanted = [[it for it in scan if part.low - 4 <= it[0] < part.high + 8] for scan in scans]
            assert points_of((read := part.read(peaks)).select_points(part.holds(read.mz))) == wanted
        kept = transformed(peaks, lambda part: part.select_points(part.intensity > 50), 4.0)
        assert points_of(kept) == [[it for it in scan if it[1] > 50] for scan in scans]
        assert kept.summary.weakest.tolist() == [min([it for _, it in scan if it > 50] + [np.inf]) for scan in scans]


def test_no_slice_is_larger_than_the_limit():
    with small_limits(20_000):
        peaks = spooled(PLAIN)
        sizes = [part.read(peaks).size for part in plan_slices(peaks, 4.0, 16.0)]
    assert len(sizes) > PLAIN.size / 20_000 and max(sizes) <= 20_000


def test_the_sample_of_a_large_run_gives_about_its_peak_width(monkeypatch):
    monkeypatch.setattr("mslib.chromatogram.slices.SAMPLE_POINTS", PLAIN.size // 3)
    sample = sample_of(peaks := spooled(PLAIN))
    assert PLAIN.size / 4 < sample.size < PLAIN.size / 2 and all(np.all(np.diff(it[0]) > 0) for it in [sample.scan(99)])
    width = plan_detection(peaks, DetectParams(), None).estimates["peak_width"]
    assert width == pytest.approx(plan_detection(PLAIN, DetectParams(), None).estimates["peak_width"], rel=0.05)


KINDS = {
    "dropouts": lambda: scans_of(instruments.with_dropouts(PLAIN)),
    "saturation": lambda: scans_of(instruments.saturated(PLAIN, float(np.quantile(PLAIN.intensity, 0.995)))),
    "side lobes": lambda: scans_of(instruments.with_side_lobes(PLAIN)),
    "no threshold": lambda: scans_of(instruments.as_time_of_flight(PLAIN.scan_range(50, 110))),
    "all ions": lambda: scans_of(instruments.with_all_ion_fragmentation(PLAIN)),
    "windows": lambda: instruments.in_windows(PLAIN, [[(300, 700)], [(650, 1500)]]),
    "out of order": lambda: scans_of(PLAIN)[::-1],
}


@pytest.mark.parametrize("kind", KINDS)
def test_slices_give_the_features_of_the_whole_on_any_instrument(kind):
    scans, notes = KINDS[kind](), (Counter(), Counter())
    expected, estimates = detect_run(build_peak_maps(scans, notes[0]), DetectParams(), None)
    with small_limits(sum(len(it.mz) for it in scans) // 8):
        maps = build_peak_maps(scans, notes[1])
        found, estimated = detect_run(maps, DetectParams(), None)
    assert all(isinstance(it, SpooledMap) for it in maps) and len(expected) > 100 and notes[0] == notes[1]
    pd.testing.assert_frame_equal(found, expected, check_exact=True)
    np.testing.assert_equal(estimated, estimates)


@pytest.mark.parametrize(
    ("run", "envelope"),
    [
        ("lcms/bsa/BSA1.mzML.gz", "required"),
        ("lcms/faahko/ko15.CDF", "required"),
        ("peptides/hela/runs/TaGe_SA_HeLa_04_subset_longestSeq.mzML.gz", "optional"),
    ],
)
@pytest.mark.parametrize("warm_up", [search.WARM_UP, 0.0], ids=["guessed", "guessed wrongly"])
def test_ranges_searched_apart_give_the_features_of_a_whole_real_run(real_data, monkeypatch, run, envelope, warm_up):
    (peaks,), params = read_peak_maps(str(real_data(run))), DetectParams(envelope=envelope)
    monkeypatch.setattr(search, "WARM_UP", warm_up)
    with small_limits(peaks.size // 5):
        plan = plan_detection(spooled(peaks), params, None)
        ranges = [list(search.search_range(plan, *it)) for it in plan.ranges(4)]
        is_right = [lower[-1].after == upper[0].before for lower, upper in pairwise(ranges)]
        found = conclude_detection(plan, ranges, params)[0]
    assert len(ranges) == 4 and all(is_right) == bool(warm_up)
    pd.testing.assert_frame_equal(found, detect_features(peaks, params)[0], check_exact=True)


@pytest.mark.parametrize("window", [{}, {"rt_window": 20.0, "mz_tolerance": 0.01}], ids=["identified", "listed"])
def test_seeds_are_found_in_slices_as_in_the_whole(window):
    features = detect_features(PLAIN, DetectParams())[0].assign(is_claimed=0)
    seeds, detected = (
        features[::40][["mz", "charge", "rt", "fwhm"]].assign(is_precursor=True, **window),
        features.drop(features.index[::40]),
    )
    found = []
    with small_limits(PLAIN.size // 4):
        for peaks in (PLAIN, spooled(PLAIN)):
            found.append(extract_seeds(RunMaps([peaks], DetectParams()), seeds, detected, Tolerance(6, "ppm"), 0.015))
    assert len(found[0]) > 0.8 * len(seeds)
    pd.testing.assert_frame_equal(*found, rtol=1e-4)


def test_a_full_temporary_folder_is_named(monkeypatch):
    def full():
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr("mslib.chromatogram.spool.unnamed_file", full)
    with pytest.raises(MslibError, match=f"temporary folder {tempfile.gettempdir()}: No space left.*TMPDIR"):
        spooled(PLAIN)
