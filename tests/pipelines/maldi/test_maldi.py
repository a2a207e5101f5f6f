import shutil
from collections import Counter
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from mslib.errors import InputError, MslibError, UsageError
from mslib.pipelines.maldi import binning, spill, survey, tasks
from mslib.pipelines.maldi.command import maldi
from mslib.pipelines.maldi.export import export_spectra
from mslib.pipelines.maldi.recipe import Recipe
from tests.io.maldi.maldi_files import write_imzml, write_text

AXIS = np.linspace(44, 100, 5000) ** 2
SHARED_PEAKS = np.array([2300, 2900, 3600, 4400, 5300, 6300, 7400, 8600.0])
MARKERS = {"a": 4000, "b": 6800}
SETTINGS = {"smooth.half_window": 5, "baseline.half_window": 40, "peaks.snr": 12}
pytestmark = pytest.mark.usefixtures("no_report")


def spectrum(seed, peaks, ppm=0):
    shapes = np.exp(-0.5 * ((AXIS[:, None] / (np.array(peaks) * (1 + ppm * 1e-6)) - 1) / 0.0015) ** 2)
    return AXIS, np.random.default_rng(seed).poisson(2e6 / AXIS + 5000 * shapes.sum(axis=1))


def matrix(result):
    return pd.read_csv(f"{result.path}/matrix.tsv", sep="\t", index_col=["feature_id", "mz"]).droplevel(0)


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """Six samples in two groups, measured twice with m/z errors from -825 to 825 ppm."""
    folder, rows = tmp_path_factory.mktemp("maldi"), []
    for number in range(12):
        group = "ab"[number // 2 % 2]
        rows.append({"run": f"r{number:02}", "sample": f"={group}{number // 4}", "group": group})
        peaks = [*SHARED_PEAKS, MARKERS[group], *([9300] if number < 2 else [])]
        write_text(folder / f"spectra/r{number:02}.csv", *spectrum(number, peaks, 150 * number - 825))
    pd.DataFrame(rows).to_csv(folder / "sheet.csv", index=False)
    return folder


@pytest.fixture(scope="module")
def run(no_jvm, study, tmp_path_factory):
    def run_maldi(inputs=None, settings=None, spark=no_jvm, out=None, **options):
        options = ({} if inputs else {"samples": study / "sheet.csv"}) | options
        settings = None if "reference" in options else SETTINGS | (settings or {})
        out = out or tmp_path_factory.mktemp("out")
        return maldi(spark, inputs or study / "spectra", out, settings=settings, **options)

    return run_maldi


@pytest.fixture(scope="module")
def result(run):
    return run()


def test_the_true_peaks_and_shifts_are_found(result):
    np.testing.assert_allclose(matrix(result).index, sorted([*SHARED_PEAKS, *MARKERS.values()]), rtol=2e-4)
    np.testing.assert_allclose(result.to_pandas("spectra")["shift_ppm"], 825 - 150 * np.arange(12), atol=150)
    assert list(matrix(result)) == ["'=a0", "'=b0", "'=a1", "'=b1", "'=a2", "'=b2"]
    assert set(result.to_pandas("runs")["status"]) == {"ok"}


def test_gaps_are_filled_and_flagged_or_left_empty(result, run):
    peaks = result.to_pandas("peaks")
    filled = peaks[peaks["filled"]]
    assert {(round(mz, -2), name[1]) for mz, name in zip(filled["mz"], filled["sample"])} == {(4000, "b"), (6800, "a")}
    assert filled["intensity"].max() < 0.1 * peaks["intensity"][~peaks["filled"]].min()
    assert matrix(run(settings={"matrix.fill": False})).isna().sum().tolist() == [1] * 6


@pytest.mark.parametrize(
    ("settings", "features"),
    [
        ({"filter.min_frequency": 0.3}, 11),
        ({"filter.by": "none", "filter.min_frequency": 0.6}, 8),
        ({"bin.method": "reference", "bin.reference": "=b1"}, 9),
        ({"bin.method": "relaxed", "warp.method": "cubic", "average.method": "median", "scale.method": "median"}, 10),
        ({"peaks.monoisotopic": True}, 0),
        ({"trim.mz_min": 3000, "trim.mz_max": 7000, "warp.method": "none"}, 6),
    ],
)
def test_settings_choose_the_features(run, settings, features):
    assert len(matrix(run(settings=settings))) == features


def test_small_blocks_on_spark_give_the_same_tables(spark, run, monkeypatch, leave_nothing_to_the_driver):
    settings = {"peaks.snr": 1, "peaks.half_window": 2, "filter.min_frequency": 0, "warp.min_frequency": 0.5}
    whole = run(settings=settings)
    monkeypatch.setattr(binning, "BLOCK_ROWS", 600)
    monkeypatch.setattr(spill, "has_room", lambda *_: False)
    blocked = run(settings=settings, spark=spark)
    assert len(blocked.to_pandas("consensus")) > 500
    for table in whole.tables:
        pd.testing.assert_frame_equal(blocked.to_pandas(table), whole.to_pandas(table), check_exact=True)
    pd.testing.assert_frame_equal(matrix(blocked), matrix(whole))


@pytest.mark.parametrize("has_room", [True, False])
def test_a_spectrum_is_corrected_once_if_the_disk_has_room(run, result, monkeypatch, has_room):
    corrected, runs = Recipe.corrected, []
    monkeypatch.setattr(Recipe, "corrected", lambda self, spot: runs.append(spot.run) or corrected(self, spot))
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=10**9 if has_room else 10**6))
    pd.testing.assert_frame_equal(matrix(run()), matrix(result), check_exact=True)
    assert Counter(runs) == {f"r{number:02}": 1 if has_room else 3 for number in range(12)}


@pytest.mark.parametrize("on_driver", [5, 12])
def test_the_driver_checks_spectra_while_spark_starts(run, result, no_jvm, monkeypatch, on_driver):
    surveyed, own_survey = [], survey.survey
    monkeypatch.setattr(survey, "survey", lambda spot: surveyed.append(spot.run) or own_survey(spot))
    monkeypatch.setattr(survey, "_SECONDS_OF_A_SPARK_JOB", 0)
    monkeypatch.setattr(type(no_jvm), "is_starting", property(lambda _: len(surveyed) < on_driver))
    done = run()
    assert surveyed == [f"r{number:02}" for number in range(12)]
    assert done.manifest["ledger"] == result.manifest["ledger"]
    pd.testing.assert_frame_equal(done.to_pandas("spectra"), result.to_pandas("spectra"))


def test_bad_spectra_are_flagged_and_the_rest_go_on(run, study, tmp_path):
    write_text(tmp_path / "zeros.csv", AXIS, 0 * AXIS)
    write_text(tmp_path / "elsewhere.csv", AXIS / 10, spectrum(1, SHARED_PEAKS)[1])
    write_text(tmp_path / "stranger.csv", *spectrum(2, SHARED_PEAKS * 1.05))
    write_text(tmp_path / "short.csv", *(values[:1000] for values in spectrum(3, SHARED_PEAKS)))
    (tmp_path / "broken.mzML").write_text("<mzML><run>")
    done = run([study / "spectra", tmp_path], {"warp.min_frequency": 0.8})
    runs, table = done.to_pandas("runs").set_index("run"), matrix(done)
    expected = {"zeros": "empty", "elsewhere": "outside", "broken": "truncated"}
    for name, words in (expected | {"stranger": "matches no reference", "short": "only part"}).items():
        assert runs.loc[name, "status"] == ("failed" if name in expected else "flagged")
        assert words in runs.loc[name, "message"]
    assert len(done.manifest["left_out"]) == 3
    assert table.notna().sum().to_dict() == dict.fromkeys(runs.index, 10) | dict.fromkeys(expected, 0) | {"short": 2}
    with pytest.raises(MslibError, match="none of the inputs"):
        run([tmp_path / "zeros.csv"])


def test_one_spectrum_is_enough(run, study):
    np.testing.assert_allclose(matrix(run([study / "spectra/r05.csv"])).index[:3], SHARED_PEAKS[:3], rtol=5e-4)


def test_a_wrong_label_is_refused_before_spark_starts(run):
    with pytest.raises(UsageError, match="did you mean 'group'"):
        run(settings={"filter.by": "grop"}, spark=None)


def test_a_rerun_with_other_bins_reuses_the_first_pass(run, tmp_path, monkeypatch):
    run(out=tmp_path)
    monkeypatch.setattr(tasks, "detect_batch", lambda *_: pytest.fail("the first pass ran again"))
    assert len(matrix(run(settings={"filter.min_frequency": 0.3}, out=tmp_path, overwrite=True))) == 11


@pytest.mark.parametrize("scale", ["tic", "pqn"])
def test_new_spectra_are_measured_against_a_reference_result(run, study, tmp_path, scale):
    trained = run([study / "spectra"], {"scale.method": scale})
    write_text(tmp_path / "new.csv", *spectrum(20, [*SHARED_PEAKS, MARKERS["b"]], 1700))
    measured = run([tmp_path, study / "spectra/r03.csv"], reference=trained)
    np.testing.assert_allclose(matrix(measured)["r03"], matrix(trained)["r03"], rtol=1e-9)
    assert matrix(measured).index.equals(matrix(trained).index)
    assert measured.to_pandas("peaks").query("sample == 'new' and filled")["mz"].round(-2).tolist() == [4000]


def test_images_keep_their_coordinates(run, tmp_path):
    pixels = {(x, y): spectrum(x + 3 * y, [*SHARED_PEAKS, *[4000] * (x == 3)]) for x in (1, 2, 3) for y in (1, 2)}
    done = run([write_imzml(tmp_path / "slide.imzML", pixels)])
    assert done.to_pandas("spectra").set_index("run").loc["slide#x3y2", ["x", "y", "z"]].tolist() == [3, 2, 1]
    image = done.plot("ion_images", mz=4000).axes[0].images[0].get_array()
    assert (image > image.max() / 2).tolist() == [[False, False, True]] * 2
    with pytest.raises(UsageError, match="no feature lies near"):
        done.plot("ion_images", mz=4200)


def test_exports_hold_the_numbers_of_the_matrix(result, tmp_path):
    import pyopenms

    peaks = result.to_pandas("peaks").query("sample == '=b1'")
    for kind, rows in {"spectra": peaks, "peaks": peaks[~peaks["filled"]]}.items():
        export_spectra(result.path, f"{kind}-csv", tmp_path / "out.csv")
        export_spectra(result.path, f"{kind}-mzml", tmp_path / "out.mzML")
        own = pd.read_csv(tmp_path / "out.csv").set_index("sample").loc["'=b1"]
        np.testing.assert_allclose(np.interp(rows["mz"], own["mz"], own["intensity"]), rows["intensity"], rtol=1e-6)
        pyopenms.MzMLFile().load(str(tmp_path / "out.mzML"), experiment := pyopenms.MSExperiment())
        assert experiment.size() == 6
        np.testing.assert_allclose(experiment[3].get_peaks(), own.to_numpy().T, rtol=1e-6, atol=1e-15)


def test_export_refuses_an_input_that_has_changed(run, study, tmp_path):
    done = run([shutil.copy(study / "spectra/r00.csv", tmp_path)])
    (tmp_path / "r00.csv").write_text("1,1\n")
    with pytest.raises(InputError, match="has changed"):
        export_spectra(done.path, "spectra-csv", tmp_path / "out.csv")
    assert not (tmp_path / "out.csv").exists()


@pytest.mark.parametrize(("inputs", "sheet"), [("fiedler16", "fiedler16_samples.csv"), ("species96.tar.gz", None)])
def test_the_matrix_is_maldiquants(no_jvm, real_data, tmp_path, inputs, sheet):
    found = matrix(maldi(no_jvm, real_data(f"maldi/{inputs}"), tmp_path, samples=sheet and real_data(f"maldi/{sheet}")))
    expected = pd.read_csv(real_data(f"maldi/reference/{inputs.split('.')[0]}_matrix.csv.gz"), index_col="mz")
    np.testing.assert_allclose(found.index, expected.index, rtol=1e-10)
    np.testing.assert_allclose(found[expected.columns], expected, atol=1e-9 * expected.to_numpy().max())
