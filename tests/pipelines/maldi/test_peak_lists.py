import numpy as np
import pandas as pd
import pytest

import mslib
from mslib.errors import UsageError
from mslib.pipelines.maldi import binning
from mslib.pipelines.maldi.export import export_spectra
from mslib.spectrum.peak_list import tolerances
from tests.io.maldi.maldi_files import write_imzml
from tests.pipelines.maldi.test_maldi import matrix

pytestmark = pytest.mark.usefixtures("no_report")
NAN = np.nan
LISTS = {
    "a1": {1000.50: 100, 1105.60: 900, 1300.7: 50, 3000.4: 10},
    "a2": {1000.52: 200, 1105.60: 900, 1208.7: 600, 3000.4: 20},
    "a3": {1000.54: 600, 1105.60: 900, 1208.7: 400, 3000.4: 30},
    "b1": {1000.56: 7, 1209.7: 7},
    "c1": {1105.60: 5},
}
MZ = [1000.53, 1105.6, 1208.7, 1209.7, 1300.7, 3000.4]
UNWARPED = {"warp.method": "none"}


@pytest.fixture
def run(no_jvm, tmp_path):
    """The first letter of a list's name is its sample."""

    def run_maldi(lists=LISTS, settings=None, out="out", **options):
        folder, sheet = tmp_path / f"{out}-lists", tmp_path / f"{out}.csv"
        folder.mkdir(exist_ok=True)
        for name, peaks in lists.items():
            (folder / f"{name}.csv").write_text("mz,intensity\n" + "".join(f"{a},{b}\n" for a, b in peaks.items()))
        sheet.write_text("run,sample\n" + "".join(f"{name},{name[0]}\n" for name in lists))
        return mslib.maldi(no_jvm, folder, tmp_path / out, samples=sheet, settings=settings, **options)

    return run_maldi


def assert_values(found, **expected):
    np.testing.assert_allclose(found[list(expected)].to_numpy().T, list(expected.values()))


@pytest.mark.parametrize(
    ("method", "a"),
    [
        ("mean", [300, 900, 500, NAN, 50, 20]),
        ("median", [200, 900, 500, NAN, 50, 20]),
        ("sum", [900, 2700, 1000, NAN, 50, 60]),
    ],
)
def test_lists_are_binned_and_then_merged(run, method, a):
    result = run(settings=UNWARPED | {"average.method": method})
    np.testing.assert_allclose(matrix(result).index, MZ)
    assert_values(matrix(result), a=a, b=[7, NAN, NAN, 7, NAN, NAN], c=[NAN, 5, NAN, NAN, NAN, NAN])
    assert result.to_pandas("consensus")["n_runs"].tolist() == [2, 2, 1, 1, 1, 1]
    assert result.to_pandas("runs")["status"].tolist()[:4] == ["ok"] * 4  # c1 has far fewer peaks than the others
    for name, rows in result.to_pandas("example_spectra").groupby("run"):
        assert dict(zip(rows["mz"], rows["intensity"])) == LISTS[name]
        assert rows["is_peak"].all()


def test_the_filter_counts_samples_and_not_their_lists(run):
    np.testing.assert_allclose(matrix(run(settings=UNWARPED | {"filter.min_frequency": 0.5})).index, MZ[:2])


def test_bins_lie_around_the_merged_peaks_of_a_reference_sample(run):
    found = matrix(run(settings=UNWARPED | {"bin.method": "reference"}))
    np.testing.assert_allclose(found.index, [1000.52, 1105.6, 1208.7, 1300.7, 3000.4])
    assert_values(found, a=[300, 900, 500, 50, 20])


def test_steps_for_profiles_invent_nothing(run):
    result = run(settings=UNWARPED | {"matrix.fill": True, "smooth.method": "moving-average"})
    assert_values(matrix(result), b=[7, NAN, NAN, 7, NAN, NAN])
    assert any("no use is made of smooth.method" in it for it in result.manifest["warnings"])
    with pytest.raises(UsageError, match="peak lists"):
        run(settings={"peaks.method": "bayes"}, out="bayes")


@pytest.mark.parametrize(
    ("method", "a", "c"), [("tic", [0.1, 0.3, 0.6], [0.02, 0.06, 0.92]), ("pqn", [0.1, 0.3, 0.6], [0.1, 0.3, 4.6])]
)
def test_scaling_goes_by_the_heights(run, method, a, c):
    heights = {"a": [1, 3, 6], "b": [10, 30, 60], "c": [2, 6, 92]}
    lists = {name: dict(zip([1000.5, 1105.6, 3000.4], it)) for name, it in heights.items()}
    assert_values(matrix(run(lists, {"scale.method": method})), a=a, b=a, c=c)


def test_lists_are_deisotoped(run):
    pattern = {1500.7: 100, 1501.7: 86, 1502.7: 37, 1503.7: 11, 1800.9: 40}
    found = matrix(run({"a1": pattern, "a2": pattern}, {"spectra.kind": "peak-list", "peaks.monoisotopic": True}))
    assert_values(found.reset_index(), mz=[1500.7], a=[100])


def test_shifted_lists_are_warped_whatever_the_blocks(run, monkeypatch):
    rng = np.random.default_rng(1)
    ions, heights = 1.0005 * np.sort(rng.choice(np.arange(800, 3000), 120, replace=False)), rng.integers(9, 999, 120)
    shifts = dict(zip(["a1", "a2", "b1", "b2", "c1"], [-140, 140, -70, 70, 0]))
    lists = {name: dict(zip(ions * (1 + 1e-6 * ppm), heights)) for name, ppm in shifts.items()}
    monkeypatch.setattr(binning, "BLOCK_ROWS", 200)
    found = matrix(run(lists))
    np.testing.assert_allclose(found.index, ions, rtol=2e-6)
    assert_values(found, a=heights, b=heights, c=heights)


def test_later_lists_are_measured_untrimmed_against_the_features(run):
    first, new = run(settings=UNWARPED), {"d1": {1000.48: 4, 3000.45: 8, 5000: 1}, "d2": {1000.49: 6, 3000.45: 8}}
    d = [5, NAN, NAN, NAN, NAN, 8]
    assert_values(matrix(run(new, out="new", reference=first)), d=d)
    grown = run(LISTS | new | {"c2": {1105.61: 9, 1300.7: 3}}, add=True)
    assert_values(matrix(grown), c=[NAN, 7, NAN, NAN, 3, NAN], d=d)
    assert_values(
        matrix(run(LISTS | new | {"c2": {1105.61: 9, 1300.7: 3}}, remove="a3")), a=[150, 900, 600, NAN, 50, 15]
    )


def test_a_set_range_trims_the_lists(run):
    result = run(settings=UNWARPED | {"trim.mz_min": 1200})
    np.testing.assert_allclose(matrix(result).index, MZ[2:])
    assert result.to_pandas("runs").set_index("run")["status"]["c1"] == "failed"


def test_exported_spectra_are_the_merged_lists(run, tmp_path):
    result = run(settings=UNWARPED)
    for format in ("spectra-csv", "peaks-csv"):
        export_spectra(result.path, format, tmp_path / f"{format}.csv")
        rows = pd.read_csv(tmp_path / f"{format}.csv").query("sample == 'a'")
        assert_values(rows, mz=[1000.52, 1105.6, 1208.7, 1300.7, 3000.4], intensity=[300, 900, 500, 50, 20])
    export_spectra(result.path, "spectra-mzml", tmp_path / "a.mzML")
    assert "profile spectrum" not in (tmp_path / "a.mzML").read_text()


def test_a_zero_in_a_centroided_image_is_no_peak(no_jvm, tmp_path):
    mz = np.array([700.5, 701.5, 885.5, 1200.25])
    write_imzml(tmp_path / "a.imzML", {(1, 1): (mz, np.array([5, 2, 0, 9.0])), (2, 1): (mz, np.array([0, 0, 4, 0.0]))})
    found = matrix(mslib.maldi(no_jvm, tmp_path / "a.imzML", tmp_path / "out"))
    np.testing.assert_allclose(found.to_numpy().T, [[5, 2, NAN, 9], [NAN, NAN, 4, NAN]])


@pytest.mark.parametrize(
    ("ions", "scatter", "expected"),
    [
        (np.geomspace(2000, 15000, 80), 0, "2000ppm"),  # Biotyper
        (np.geomspace(1000, 4000, 80), 300, "2000ppm"),  # light ions in linear mode
        (np.geomspace(1000, 3900, 80), 10, "100ppm"),  # deisotoped
        (np.add.outer(np.geomspace(1000, 3900, 30), [0, 1, 2]), 100, "100ppm"),  # isotopes, poorly calibrated
        (np.add.outer(np.geomspace(400, 900, 30), [0, 0.02]), 1, "10ppm"),  # Fourier transform
    ],
)
def test_the_tolerance_suits_the_lists(ions, scatter, expected):
    rng, mz = np.random.default_rng(0), ions.ravel()
    lists = [(np.sort(mz * rng.normal(1, 1e-6 * scatter, len(mz))), rng.uniform(1, 9, len(mz))) for _ in range(5)]
    assert tolerances(lists)["bin.tolerance"] == expected


def test_the_sheep_lists_give_the_matrix_of_maldiquant(no_jvm, real_data, tmp_path):
    """The counts and the sum are those of R in benchmarks/peak_lists.py."""
    study = real_data("maldi/sheep_peak_lists")
    found = matrix(mslib.maldi(no_jvm, study / "lists", tmp_path, samples=study / "samples.csv", settings=UNWARPED))
    assert (len(found), found.count().sum()) == (2887, 8570)
    assert found.sum().sum() == pytest.approx(3473932.79)


def test_calibrants_and_a_sheet_among_the_lists_never_become_runs(no_jvm, tmp_path):
    (folder := tmp_path / "lists").mkdir()
    for name in "12":
        (folder / f"{name}.txt").write_text("1000.5 10\n1105.6 90\n3000.4 20\n")
    (calibrants := folder / "trypsin.txt").write_text("1000.51\n1105.61\n3000.41\n")
    (sheet := folder / "sheet.csv").write_text("run,group\n1,10\n2,20\n")

    def runs(out, **options):
        return mslib.maldi(no_jvm, folder, tmp_path / out, **options).to_pandas("runs")["run"].tolist()

    assert runs("out", calibrants=calibrants, samples=sheet) == ["1", "2"]
    (folder / "3.txt").write_text("1000.5 20\n1105.6 70\n3000.4 30\n")
    assert runs("out", add=True) == ["1", "2", "3"]
    folder = folder.rename(tmp_path / "moved")
    assert runs("new", reference=tmp_path / "out") == ["1", "2", "3"]


def test_a_list_with_many_more_faint_peaks_keeps_its_class(run, no_jvm, tmp_path):
    rng = np.random.default_rng(0)

    def peaks(first):
        return dict(zip(first + 50.0 * np.arange(12), rng.uniform(900, 1100, 12)))

    trained = run({name: peaks(1000 if name in "abcd" else 1020) for name in "abcdefgh"}, UNWARPED)
    labels = pd.DataFrame({"sample": list("abcdefgh"), "kind": list("xxxxyyyy")})
    mslib.classify(no_jvm, trained, by="kind", samples=labels)
    rich = peaks(1000) | dict.fromkeys(rng.uniform(2000, 3000, 60), 20)
    new = run({"new": rich}, out="new", reference=trained)
    predicted = mslib.classify(no_jvm, new, model=trained).to_pandas("predictions")
    assert predicted[["predicted", "known_share"]].to_numpy().tolist() == [["x", 12 / 24]]


def test_the_next_isotope_does_not_stand_in_for_a_missing_feature_of_the_model(run, no_jvm):
    lists = {name: {1000.5: 100 + at, 2000.0: 10 + at + 500 * (at < 4)} for at, name in enumerate("abcdefgh")}
    lists["a"][2001.0] = 30  # a row of the matrix, but too rare for the model
    trained = run(lists, UNWARPED | {"bin.tolerance": "0.15Da"})
    labels = pd.DataFrame({"sample": list("abcdefgh"), "kind": list("xxxxyyyy")})
    mslib.classify(no_jvm, trained, by="kind", samples=labels)
    new = run({"new": {1000.5: 100, 2001.0: 510}}, out="new", reference=trained)
    assert mslib.classify(no_jvm, new, model=trained).to_pandas("predictions")["present_share"].tolist() == [0.5]
