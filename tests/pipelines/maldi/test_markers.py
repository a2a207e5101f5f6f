import shutil

import numpy as np
import pandas as pd
import pytest

from mslib.errors import MslibError, UsageError
from mslib.pipelines.maldi.command import maldi
from tests.io.maldi.maldi_files import write_text
from tests.pipelines.maldi.test_maldi import SETTINGS, SHARED_PEAKS, spectrum

LIST = pd.DataFrame({"name": ["all", "goat", "absent", "beyond"], "mz": [2900.5, 4000.5, 5000.5, 30000.5]})
pytestmark = pytest.mark.usefixtures("no_report")


def write_spectra(folder, numbers):
    """Only s0 and s7 have the peak at 4000."""
    for it in numbers:
        write_text(folder / f"s{it}.csv", *spectrum(it, [*SHARED_PEAKS, *([4000] if it % 7 == 0 else [])], 50 * it))
    return folder


def found(result):
    table = result.to_pandas("compounds").dropna(subset="intensity")
    return table.groupby("name")["sample"].agg(lambda it: "".join(sorted(it))).to_dict()


@pytest.fixture(scope="module")
def result(no_jvm, tmp_path_factory):
    folder = tmp_path_factory.mktemp("markers")
    LIST.to_csv(write_spectra(folder / "in", range(5)) / "list.csv", index=False)
    return maldi(no_jvm, folder / "in", folder / "out", compounds=folder / "in/list.csv", settings=SETTINGS)


def test_a_rare_marker_is_reported_without_a_feature(result):
    table, consensus = result.to_pandas("compounds"), result.to_pandas("consensus")
    assert (len(table), found(result), result.manifest["warnings"]) == (20, {"all": "s0s1s2s3s4", "goat": "s0"}, [])
    assert consensus["name"].fillna("").tolist() == ["", "all", "", "", "", "", "", ""]
    assert table["feature_id"].notna().tolist() == (table["name"] == "all").tolist()
    assert len(table.merge(result.to_pandas("peaks"), on=["feature_id", "sample", "mz", "intensity"])) == 5
    assert set(table["reason"][table["name"] == "beyond"]).isdisjoint(table["reason"][table["name"] == "absent"])
    assert result.plot("markers").axes[0].images[0].get_array().count() == 6


def test_a_filled_value_is_not_a_marker(no_jvm, tmp_path):
    settings = SETTINGS | {"filter.min_frequency": 0}
    result = maldi(no_jvm, write_spectra(tmp_path / "in", range(2)), tmp_path / "o", compounds=LIST, settings=settings)
    goat = result.to_pandas("compounds").query("name == 'goat'")
    assert (goat["feature_id"].tolist(), goat["intensity"].notna().tolist()) == ([3, 3], [True, False])


def test_the_list_follows_a_growing_result_and_a_reference(no_jvm, result, tmp_path):
    out, new = shutil.copytree(result.path, tmp_path / "out"), write_spectra(tmp_path / "new", [7])
    assert found(maldi(no_jvm, new, tmp_path / "other", reference=out)) == {"all": "s7", "goat": "s7"}
    assert found(maldi(no_jvm, new, out, remove="s1")) == {"all": "s0s2s3s4s7", "goat": "s0s7"}
    other = pd.DataFrame({"name": ["rare", "common"], "mz": [4000.5, 3600.5]})
    grown = maldi(no_jvm, None, out, add=True, compounds=other)
    assert found(grown) == {"common": "s0s2s3s4s7", "rare": "s0s7"}
    assert grown.to_pandas("consensus")["name"].dropna().to_dict() == {2: "common"}
    assert found(maldi(no_jvm, None, out, add=True, settings={"compounds.mz_tolerance": "0.001Da"})) == {}
    shutil.rmtree(new)
    with pytest.raises(MslibError, match="the compounds have to be sought in 's7' too, but these files are gone"):
        maldi(no_jvm, None, out, add=True, compounds=LIST)


def test_a_peak_list_keeps_isotopes_and_deamidated_forms_apart(no_jvm, tmp_path):
    others = [(mz, 50.0) for mz in (850.4, 901.1, 1333.6, 1391.2, 1777.7, 2222.9, 2305.3)]
    for name, own in {
        "true": [(1500.75, 90)],
        "deamidated": [(1501.70, 90)],
        "isotope": [(1499.7, 99), (1500.7, 80)],
    }.items():
        write_text(tmp_path / f"in/{name}.csv", *np.array(sorted(others + own)).T)
    listed = pd.DataFrame({"name": ["marker"], "mz": [1500.72]})
    result = maldi(no_jvm, tmp_path / "in", tmp_path / "out", compounds=listed, settings={"warp.method": "none"})
    table = result.to_pandas("compounds").set_index("sample")
    assert table["mz"].dropna().to_dict() == pytest.approx({"true": 1500.75, "isotope": 1500.7})
    assert table.index[table["ambiguous"]].tolist() == table.index[table["isotope"]].tolist() == ["isotope"]
    assert table["reason"].dropna().to_dict() == {"deamidated": "only 1 Da heavier"}


def test_replicate_lists_give_one_peak_for_a_marker_and_for_a_fixed_bin(no_jvm, tmp_path):
    mz = np.array([850.4, 901.1, 1333.6, 1391.2, 1500.7])
    for run, height in (("a", 10.0), ("b", 30.0)):
        write_text(tmp_path / f"in/{run}.csv", mz + height / 2000, height * np.arange(1, 6))
    options = {"samples": pd.DataFrame({"run": ["a", "b"], "sample": "s"}), "compounds": pd.DataFrame({"mz": [1500.7]})}
    for method in ("strict", "fixed"):
        result = maldi(no_jvm, tmp_path / "in", tmp_path / method, settings={"bin.method": method}, **options)
        rows = result.to_pandas("compounds").merge(result.to_pandas("peaks"), on="feature_id")
        assert rows[["intensity_x", "intensity_y", "ambiguous"]].to_numpy().tolist() == [[100, 100, False]]
        again = maldi(no_jvm, tmp_path / "in/a.csv", tmp_path / f"{method}-again", reference=result)
        assert again.to_pandas("peaks")["intensity"].sum() == 150


def test_calf_parchment_has_the_markers_of_cattle(no_jvm, real_data, tmp_path):
    folder = real_data("maldi/zooms_parchment")
    cattle = pd.read_csv(folder / "cattle_markers.csv")
    listed = pd.concat([cattle, cattle.assign(name="shifted", mz=cattle["mz"] + 7.5)])
    result = maldi(no_jvm, folder / "spectra", tmp_path, samples=folder / "samples.csv", compounds=listed)
    assert set(found(result)) == set(cattle["name"]) - {"COL1A2-757/G 4H"}


def test_fixed_bins_are_the_histogram_of_the_processed_spectrum(no_jvm, tmp_path):
    steps = {f"{it}.method": "none" for it in ("transform", "smooth", "baseline", "scale")}
    folder, out = write_spectra(tmp_path / "in", range(2)), tmp_path / "out"
    maldi(no_jvm, folder, out, preset="driams", settings=steps, compounds=LIST)
    grown = maldi(no_jvm, write_spectra(folder, [2]), out, add=True)
    matrix = pd.read_csv(out / "matrix.tsv", sep="\t")
    np.testing.assert_array_equal(matrix["mz"], 2001.5 + 3 * np.arange(6000))
    for run in ("s0", "s2"):
        mz, intensity = pd.read_csv(folder / f"{run}.csv").to_numpy().T
        sums = np.histogram(mz, 6000, (2000, 20000), weights=intensity)[0]
        np.testing.assert_allclose(matrix[run], np.where(matrix["mz"] < 10000, sums, np.nan), rtol=1e-5)
    assert grown.to_pandas("consensus")["name"].dropna().to_dict() == {300: "all", 666: "goat", 1000: "absent"}


def test_fixed_bins_have_regular_edges_and_are_filtered_only_on_request(no_jvm, tmp_path):
    folder, fixed = write_spectra(tmp_path / "in", range(3)), SETTINGS | {"bin.method": "fixed", "bin.width": 70}
    whole = maldi(no_jvm, folder, tmp_path / "whole", settings=fixed)
    np.testing.assert_array_equal(whole.to_pandas("consensus")["mz"], np.arange(1960, 9940, 70) + 35)
    maldi(no_jvm, folder, tmp_path / "few", settings=fixed | {"filter.min_frequency": 0.5})
    again = maldi(no_jvm, folder, tmp_path / "again", reference=tmp_path / "few")
    np.testing.assert_array_equal(again.to_pandas("consensus")["mz"], SHARED_PEAKS // 70 * 70 + 35)
    both = again.to_pandas("peaks").merge(whole.to_pandas("peaks"), on=["sample", "mz"])
    np.testing.assert_allclose(both["intensity_x"], both["intensity_y"], rtol=1e-3)
    with pytest.raises(UsageError, match=r"raise bin\.width"):
        maldi(no_jvm, folder, tmp_path / "many", settings=fixed | {"bin.width": 0.01})


def test_fixed_bins_sum_the_peaks_of_a_list(no_jvm, tmp_path):
    write_text(tmp_path / "in/a.csv", np.array([1001, 1002, 1004.9, 1005, 1018.5]), np.array([1, 2, 4, 8, 16.0]))
    settings = {"bin.method": "fixed", "bin.width": 5, "transform.method": "none", "scale.method": "none"}
    peaks = maldi(no_jvm, tmp_path / "in", tmp_path / "out", settings=settings).to_pandas("peaks")
    assert dict(zip(peaks["mz"], peaks["intensity"])) == {1002.5: 7, 1007.5: 8, 1012.5: 0, 1017.5: 16}
