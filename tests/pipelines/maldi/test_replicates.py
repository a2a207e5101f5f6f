"""Failed replicates, `average.pattern`, the guards of the warp and `--calibrants`, from files to the result."""

import numpy as np
import pandas as pd
import pytest

from mslib.errors import UsageError
from mslib.io.calibrants import read_calibrants
from mslib.io.samples.pattern import sample_of
from mslib.pipelines.maldi.command import maldi
from mslib.pipelines.maldi.export import export_spectra
from tests.align.mz.test_landmarks import patterns, peptides
from tests.io.maldi.maldi_files import write_text

AXIS = np.linspace(44, 100, 3000) ** 2
PEAKS = np.geomspace(2300, 9300, 12).round()
OTHERS = np.geomspace(2150, 8800, 12).round()
LINEAR = {"smooth.half_window": 4, "baseline.half_window": 40, "peaks.half_window": 10, "average.pattern": "number"}
CLEAN = LINEAR | {"peaks.snr": 10}
LISTS = {
    "spectra.kind": "peak-list",
    "warp.tolerance": "0.3Da",
    "bin.tolerance": "0.15Da",
    "trim.mz_min": 700,
    "trim.mz_max": 3600,
}
FIRST = peptides(np.random.default_rng(0))
pytestmark = pytest.mark.usefixtures("no_report")


def profiles(folder, peaks_by_run):
    for run, peaks in peaks_by_run.items():
        shapes = np.exp(-0.5 * ((AXIS[:, None] / np.array(peaks) - 1) / 0.0015) ** 2)
        counts = np.random.default_rng(list(run.encode())).poisson(300 + 3000 * shapes.sum(axis=1))
        write_text(folder / f"{run}.csv", AXIS, counts)
    return folder


def lists(folder, errors, first=FIRST):
    """Resolved isotopes, with an error in ppm plus Da."""
    for run, (ppm, offset) in errors.items():
        mz, heights = patterns(np.random.default_rng(list(run.encode())), first)
        write_text(folder / f"{run}.csv", mz * (1 + 1e-6 * ppm) + offset, 1000 * heights)
    return folder


def by_run(result, column, table="spectra"):
    return result.to_pandas(table).set_index("run")[column].to_dict()


def left_out(result):
    return {run for run, counts in by_run(result, "averaged").items() if not counts}


def distances(result, sample=None):
    """From each true first isotope to the nearest detected peak."""
    peaks = result.to_pandas("peaks").query("not filled")
    mz = peaks["mz"][peaks["sample"] == sample] if sample else peaks["mz"]
    return np.abs(mz.to_numpy() - FIRST[:, None]).min(axis=1)


@pytest.mark.parametrize(
    ("good", "failed", "more"),
    [("a", "a", {}), ("abc", "abc", {}), ("ab", "a", {"warp.method": "none"})],
    ids=["two spectra", "half of them", "no warp"],
)
def test_a_failed_replicate_changes_nothing(no_jvm, tmp_path, good, failed, more):
    inputs = profiles(tmp_path / "in", {f"{it}_2": PEAKS for it in good})
    expected = maldi(no_jvm, inputs, tmp_path / "good", settings=LINEAR | more)
    profiles(inputs, {f"{it}_1": [] for it in failed})
    result = maldi(no_jvm, inputs, tmp_path / "all", settings=LINEAR | more)
    assert left_out(result) == {f"{it}_1" for it in failed}
    exported = []
    for it in (result, expected):
        export_spectra(it.path, "spectra-csv", tmp_path / "spectra.csv")
        exported.append(pd.read_csv(tmp_path / "spectra.csv"))
    pd.testing.assert_frame_equal(*exported)
    pd.testing.assert_frame_equal(result.to_pandas("consensus"), expected.to_pandas("consensus"))


def test_noise_gives_no_features_and_an_unusual_spectrum_stays(no_jvm, tmp_path):
    inputs = profiles(tmp_path / "in", {"a_1": PEAKS, "a_2": PEAKS, "a_3": OTHERS, "odd_1": OTHERS})
    expected = maldi(no_jvm, inputs, tmp_path / "good", settings=LINEAR)
    result = maldi(no_jvm, profiles(inputs, {"empty_1": [], "empty_2": []}), tmp_path / "all", settings=LINEAR)
    assert not left_out(result)
    assert {run for run, it in by_run(result, "message", "runs").items() if "but noise" in str(it)} == {
        "empty_1",
        "empty_2",
    }
    pd.testing.assert_series_equal(result.to_pandas("consensus")["mz"], expected.to_pandas("consensus")["mz"])


def test_a_failed_replicate_does_not_make_an_addition_look_poorly_aligned(no_jvm, tmp_path):
    inputs = profiles(tmp_path / "in", {"a_1": PEAKS, "b_1": PEAKS})
    maldi(no_jvm, inputs, tmp_path / "out", settings=CLEAN)
    grown = maldi(no_jvm, profiles(inputs, {"c_1": PEAKS, "c_2": []}), tmp_path / "out", add=True)
    assert left_out(grown) == {"c_2"}
    assert "matches only" not in " ".join(grown.manifest["summary"])


def test_a_faint_list_is_left_out_only_if_it_lacks_the_peaks(no_jvm, tmp_path):
    inputs, rng = lists(tmp_path / "in", {"a_1": (0, 0)}), np.random.default_rng(1)
    write_text(inputs / "a_2.csv", *patterns(rng, FIRST[::2]))
    write_text(inputs / "a_3.csv", np.sort(rng.uniform(800, 3500, 80)), rng.uniform(1, 2, 80))
    assert left_out(maldi(no_jvm, inputs, tmp_path / "out", settings=LISTS | {"average.pattern": "number"})) == {"a_3"}


def test_two_chance_peaks_give_no_warp_but_replicates_are_still_aligned(no_jvm, tmp_path):
    other = np.append(OTHERS, PEAKS[[8, 9]] * [1.002, 0.999])
    inputs = profiles(tmp_path / "in", {"a_1": PEAKS, "b_1": other, "b_2": other * 1.0008})
    result = maldi(no_jvm, inputs, tmp_path / "out", settings=CLEAN)
    assert by_run(result, "n_matched")["a_1"] == 0
    shifts = by_run(result, "shift_ppm")
    assert (shifts["b_1"], shifts["b_2"]) == pytest.approx((400, -400), abs=150)
    unguarded = maldi(no_jvm, inputs, tmp_path / "plain", settings=CLEAN, preset="maldiquant-2016")
    assert by_run(unguarded, "n_matched")["a_1"] == 2


def test_samples_and_later_additions_do_not_slip_by_an_isotope(no_jvm, tmp_path):
    inputs = lists(tmp_path / "in", {"a": (0, 0), "b": (0, 0), "c": (450, 0), "d": (0, -1), "e": (0, 0)})
    maldi(no_jvm, inputs, tmp_path / "out", settings=LISTS)
    result = maldi(no_jvm, lists(inputs, {"f": (-700, 0.3)}), tmp_path / "out", add=True)
    assert max(distances(result, sample).max() for sample in "abcdef") < 0.06


def test_bayesian_fusion_keeps_the_isotope_ratios_of_a_replicate_that_is_off(no_jvm, tmp_path):
    mz, ratios = np.arange(2080, 2200, 0.025), np.array([0.88, 1, 0.56, 0.18])
    centres = np.array([2090, 2103, 2130, 2152, 2170, 2188])[:, None] * 1.0005 + 1.003 * np.arange(4)
    signal = (ratios * np.exp(-0.5 * ((mz[:, None, None] - centres) / 0.07) ** 2)).sum(axis=(1, 2))
    for number, (ppm, height) in enumerate([(400, 5000), (0, 5000), (0, 5000), (0, 0)]):
        counts = np.random.default_rng(number).poisson(100 + height * signal)
        write_text(tmp_path / f"in/a_{number}.csv", mz * (1 + 1e-6 * ppm), counts)
    settings = {"peaks.method": "bayes", "average.pattern": "number"}
    result = maldi(no_jvm, tmp_path / "in", tmp_path / "out", settings=settings)
    heights = result.to_pandas("peaks").query("2130.5 < mz < 2134.5")["intensity"]
    np.testing.assert_allclose(heights / heights.max(), ratios, atol=0.03)
    assert left_out(result) == {"a_3"}


def test_related_profiles_that_lie_beyond_the_tolerance_are_aligned(no_jvm, tmp_path):
    inputs = profiles(tmp_path / "in", {"a_1": PEAKS * 0.997, "b_1": PEAKS, "c_1": PEAKS * 1.003})
    result = maldi(no_jvm, inputs, tmp_path / "out", settings=CLEAN)
    np.testing.assert_allclose(result.to_pandas("consensus")["mz"], PEAKS, rtol=4e-4)


def test_calibrants_fix_the_scale_of_a_build_an_addition_and_a_reference(no_jvm, tmp_path):
    known = np.append(FIRST[2::8], 1234.5)
    inputs = lists(tmp_path / "in", {"a": (400, 0), "b": (600, -0.2)})
    lists(inputs, {"lacking": (900, 0)}, np.setdiff1d(FIRST, known))
    result = maldi(no_jvm, inputs, tmp_path / "out", settings=LISTS, calibrants=known)
    assert by_run(result, "n_calibrants") == {"a": 5, "b": 5, "lacking": 0}
    assert by_run(result, "error_before_ppm")["a"] == pytest.approx(400, abs=15)
    assert by_run(result, "error_after_ppm")["a"] < 15
    assert max(np.median(distances(result, it)) for it in ("a", "b", "lacking")) < 0.03
    assert "Found calibrants in 2 of 3 spectra" in " ".join(result.manifest["summary"])
    new = lists(tmp_path / "new", {"c": (-500, 0)})
    for later in (maldi(no_jvm, new, tmp_path / "r", reference=result), maldi(no_jvm, new, result.path, add=True)):
        assert distances(later, "c").max() < 0.06
        assert by_run(later, "error_before_ppm")["c"] == pytest.approx(500, abs=15)
    with pytest.raises(UsageError, match="with other --calibrants"):
        maldi(no_jvm, new, result.path, add=True, calibrants=known[1:])


@pytest.mark.parametrize("method", ["lowess", "none"])
def test_linear_profiles_are_calibrated(no_jvm, tmp_path, method):
    inputs = profiles(tmp_path / "in", {"a_1": PEAKS * 1.003, "b_1": PEAKS * 1.001})
    result = maldi(no_jvm, inputs, tmp_path / "out", settings=CLEAN | {"warp.method": method}, calibrants=PEAKS[::4])
    np.testing.assert_allclose(result.to_pandas("consensus")["mz"], PEAKS, rtol=4e-4)


def test_calibrants_that_fit_nothing_are_reported(no_jvm, tmp_path):
    inputs = lists(tmp_path / "in", {"a": (0, 0), "b": (0, 0)})
    result = maldi(no_jvm, inputs, tmp_path / "out", settings=LISTS, calibrants=[700.4, 3900.1, 4100])
    assert "nothing was calibrated" in " ".join(result.manifest["warnings"])
    assert distances(result).max() < 0.05


@pytest.mark.parametrize(
    "text", ["1046.5418\n757.3992\n", "name,formula\nangiotensin II,C50H71N13O12\nbradykinin 1-7,C35H52N10O9\n"]
)
def test_calibrants_are_bare_values_or_protonated_molecules(tmp_path, text):
    (path := tmp_path / "list.csv").write_text(text)
    assert read_calibrants(path) == pytest.approx([757.3992, 1046.5418], abs=2e-4)


@pytest.mark.parametrize(
    ("run", "pattern", "sample"),
    [
        ("UcCO13_2", "number", "UcCO13"),
        ("mouse 4-rep2", "number", "mouse 4"),
        ("UcCO13", "number", None),
        ("species1/0_F10/1/1SLin", "spot", "species1/0_F10"),
        ("plate/species1/0_F10/1/1SLin", "folder", "plate/species1"),
        ("day1_p7_A3", r"_(p\d+)_", "p7"),
        ("day1_p7_A3", r"_[A-P]\d+$", "day1_p7"),
        ("abc", ".*", None),
    ],
)
def test_a_pattern_names_the_sample(run, pattern, sample):
    assert sample_of(run, pattern) == sample


@pytest.mark.parametrize(
    ("sheet", "samples"),
    [
        ("run,group\na_1,x\na_2,x\nb_1,y\n", ["a", "a", "b"]),
        ("sample,group\na,x\nb,y\n", ["a", "a", "b"]),
        ("run,sample,group\na_1,,x\na_2,a_2,x\nb_1,own,y\n", ["a", "a_2", "own"]),
    ],
)
@pytest.mark.parametrize("add", [False, True])
def test_a_pattern_goes_with_a_sheet(no_jvm, tmp_path, sheet, samples, add):
    inputs = profiles(tmp_path / "in", dict.fromkeys(["a_1", "a_2", "b_1"], PEAKS))
    (path := tmp_path / "sheet.csv").write_text(sheet)
    rows = maldi(no_jvm, inputs, tmp_path / "out", samples=path, settings=CLEAN, add=add).to_pandas("samples")
    assert rows[["sample", "group"]].T.to_numpy().tolist() == [samples, ["x", "x", "y"]]


def test_a_result_keeps_its_pattern_and_judges_later_replicates(no_jvm, tmp_path):
    inputs, out = profiles(tmp_path / "in", {"a_1": [], "b_1": PEAKS}), tmp_path / "out"
    maldi(no_jvm, inputs, out, settings=LINEAR)
    result = maldi(no_jvm, profiles(inputs, {"a_2": PEAKS, "c": PEAKS}), out, add=True)
    assert by_run(result, "sample", "samples") == {"a_1": "a", "a_2": "a", "b_1": "b", "c": "c"}
    assert left_out(result) == {"a_1"}
    assert by_run(maldi(no_jvm, inputs / "c.csv", tmp_path / "new", reference=out), "sample", "samples") == {"c": "c"}
    assert not left_out(maldi(no_jvm, None, out, remove="a_2"))


@pytest.mark.parametrize(("pattern", "cause"), [("(a", "not a regular expression"), ("spot", "names no sample.*'a_1'")])
def test_a_useless_pattern_is_refused(no_jvm, tmp_path, pattern, cause):
    with pytest.raises(UsageError, match=cause):
        maldi(
            no_jvm, profiles(tmp_path / "in", {"a_1": PEAKS}), tmp_path / "out", settings={"average.pattern": pattern}
        )
