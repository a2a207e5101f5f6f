"""--add and merge."""

import shutil

import numpy as np
import pandas as pd
import pytest

import mslib
from mslib.simulate.lcms import write_study
from tests.pipelines.studies import link_precision_and_recall, median_cv, small_study, with_ions, write_lists

pytestmark = pytest.mark.usefixtures("no_report")
STUDY = small_study(runs=8, absent=0.2, changed=0)
BLOCKS = {"link.block_features": 1000}


def test_added_runs_join_and_nothing_old_changes(no_jvm, tmp_path):
    written = [write_lists(tmp_path / "old", STUDY, range(1, 6)), write_lists(tmp_path / "new", STUDY, [0, 6, 7])]
    before = mslib.lcms(no_jvm, tmp_path / "old", tmp_path / "out", settings=BLOCKS).to_pandas("mastermap")
    shutil.rmtree(tmp_path / "old")
    shutil.rmtree(tmp_path / "out" / "_work")
    result = mslib.lcms(no_jvm, tmp_path / "new", tmp_path / "out", add=True)
    joined = with_ions(result, pd.concat(written))
    kept = ["feature_id", "run", "mz", "rt", "rt_aligned", "intensity", "intensity_normalized"]
    old = joined[joined["run"].isin(before["run"])].sort_values(["feature_id", "run"], ignore_index=True)
    pd.testing.assert_frame_equal(old[kept], before.sort_values(["feature_id", "run"], ignore_index=True)[kept])
    assert min(link_precision_and_recall(joined)) > 0.995
    assert median_cv(joined) < 0.045
    assert result.manifest["parameters"]["link.block_features"] == 1000
    assert len(result.manifest["inputs"]) == 8
    assert sorted(result.to_pandas("tree")["run"].dropna()) == result.to_pandas("runs")["run"].tolist()
    assert result.to_pandas("warps")["run"].nunique() == 8


def test_adding_a_growing_folder_takes_only_what_is_new(no_jvm, tmp_path):
    write_lists(tmp_path / "runs", STUDY, range(3))
    mslib.lcms(no_jvm, tmp_path / "runs", tmp_path / "out")
    written = write_lists(tmp_path / "runs", STUDY, range(4))
    for _ in range(2):
        assert len(with_ions(mslib.lcms(no_jvm, tmp_path / "runs", tmp_path / "out", add=True), written))
    write_lists(tmp_path / "later", STUDY, [0], lambda features, _: features.iloc[5:])
    result = mslib.lcms(no_jvm, tmp_path / "later", tmp_path / "out", add=True)
    assert result.to_pandas("runs")["run"].tolist() == ["later/run01", "run01", "run02", "run03", "run04"]


def test_add_takes_a_sheet_of_the_new_runs(no_jvm, tmp_path):
    write_lists(tmp_path / "old", STUDY, range(2))
    write_lists(tmp_path / "new", STUDY, [2])
    (tmp_path / "old.csv").write_text("run,group\nrun01,a\nrun02,b\n")
    (tmp_path / "new.csv").write_text("run,group\nrun03,c\n")
    mslib.lcms(no_jvm, tmp_path / "old", tmp_path / "out", samples=tmp_path / "old.csv")
    result = mslib.lcms(no_jvm, tmp_path / "new", tmp_path / "out", samples=tmp_path / "new.csv", add=True)
    assert result.to_pandas("samples")["group"].tolist() == ["a", "b", "c"]


def test_adding_nothing_leaves_the_result_as_it_is(no_jvm, tmp_path):
    write_lists(tmp_path / "runs", STUDY, range(2))
    (sheet := tmp_path / "sheet.csv").write_text("run,group\nrun01,a\nrun02,\n")
    first = mslib.lcms(no_jvm, tmp_path / "runs", tmp_path / "out", samples=sheet).manifest
    for samples in (None, sheet):
        assert mslib.lcms(no_jvm, tmp_path / "runs", tmp_path / "out", samples=samples, add=True).manifest == first
    sheet.write_text("run,group\nrun01,a\nrun02,b\n")
    result = mslib.lcms(no_jvm, tmp_path / "runs", tmp_path / "out", samples=sheet, add=True)
    assert result.to_pandas("samples")["group"].tolist() == ["a", "b"]


def test_add_tries_a_failed_run_again_and_keeps_its_labels(no_jvm, tmp_path):
    write_lists(tmp_path / "runs", STUDY, range(2))
    (tmp_path / "runs" / "run02.csv").write_text("mz,rt,charge,intensity\n-1,1,1,1\n")
    (tmp_path / "sheet.csv").write_text("run,group\nrun01,a\nrun02,b\n")
    mslib.lcms(no_jvm, tmp_path / "runs", tmp_path / "out", samples=tmp_path / "sheet.csv")
    assert len(mslib.lcms(no_jvm, tmp_path / "runs", tmp_path / "out", add=True).manifest["left_out"]) == 1
    write_lists(tmp_path / "runs", STUDY, [1])
    result = mslib.lcms(no_jvm, tmp_path / "runs", tmp_path / "out", add=True)
    assert result.to_pandas("runs")["status"].tolist() == ["ok", "ok"]
    assert result.to_pandas("samples")["group"].tolist() == ["a", "b"]


@pytest.mark.parametrize("ions", [0, 60])
def test_added_samples_are_not_scaled_to_a_first_run_with_next_to_nothing(no_jvm, tmp_path, ions):
    write_lists(tmp_path / "old", STUDY, [0], lambda it, _: it[it["ion"] < ions].assign(intensity=1.0))
    write_lists(tmp_path / "new", STUDY, [1])
    mslib.lcms(no_jvm, tmp_path / "old", tmp_path / "out")
    result = mslib.lcms(no_jvm, tmp_path / "new", tmp_path / "out", add=True)
    mastermap = result.to_pandas("mastermap")
    np.testing.assert_allclose(mastermap["intensity_normalized"], mastermap["intensity"])
    assert [warning.split(":")[0] for warning in result.manifest["warnings"]] == (["run02"] if ions else [])


def test_merge_keeps_agreed_parameters_and_flags_an_unrelated_result(no_jvm, tmp_path):
    write_lists(tmp_path / "a", STUDY, [0])
    write_lists(tmp_path / "b", STUDY, [1])
    write_lists(tmp_path / "c", small_study(seed=9), [2])
    settings = {"normalize.method": "none"}
    parts = [mslib.lcms(no_jvm, tmp_path / name, tmp_path / f"map_{name}", settings=settings) for name in "abc"]
    result = mslib.merge(no_jvm, parts, tmp_path / "out")
    mastermap = result.to_pandas("mastermap")
    np.testing.assert_allclose(mastermap["intensity_normalized"], mastermap["intensity"])
    assert result.to_pandas("runs")["status"].tolist() == ["ok", "ok", "flagged"]
    with pytest.raises(mslib.UsageError, match="at least two"):
        mslib.merge(no_jvm, tmp_path / "map_a", tmp_path / "one")


def test_add_keeps_filled_values_and_the_reasons_for_gaps(no_jvm, tmp_path):
    write_study(str(tmp_path), runs=4, peptides=300, seconds=300, absent=0.2)
    runs = sorted((tmp_path / "runs").iterdir())
    first = mslib.lcms(no_jvm, runs[:3], tmp_path / "out", fill=True, settings={"detect.min_height": 20000})
    filled, gaps = first.to_pandas("mastermap").query("filled"), first.to_pandas("gaps")
    result = mslib.lcms(no_jvm, runs[3:], tmp_path / "out", add=True)
    after = result.to_pandas("mastermap")
    assert 0 < len(filled) == len(filled.merge(after, on=["feature_id", "run", "intensity", "filled"]))
    assert after.query("run == 'run04'")["filled"].any()
    assert 0 < len(gaps) == len(gaps.merge(result.to_pandas("gaps")))
    assert result.to_pandas("ion_currents")["run"].nunique() == 4


def test_merge_aligns_whole_mastermaps(no_jvm, tmp_path):
    def elsewhere(features, run):
        return features.assign(
            rt=1.2 * features["rt"] + 90, mz=features["mz"] * (1 + 8e-6), intensity=3 * features["intensity"]
        )

    written = [write_lists(tmp_path / "a", STUDY, range(4)), write_lists(tmp_path / "b", STUDY, range(3, 8), elsewhere)]
    parts = [mslib.lcms(no_jvm, tmp_path / name, tmp_path / f"map_{name}", settings=BLOCKS) for name in "ab"]
    result = mslib.merge(no_jvm, parts, tmp_path / "out", settings=BLOCKS)
    written = [frame.replace({"run": {"run04": f"map_{name}/run04"}}) for frame, name in zip(written, "ab")]
    joined = with_ions(result, pd.concat(written))
    assert min(link_precision_and_recall(joined)) > 0.995
    assert median_cv(joined) < 0.045
    assert len(result.to_pandas("tree")) == 17
    assert result.to_pandas("samples")["sample"].is_unique
    for run, knots in result.to_pandas("warps").groupby("run"):
        values = joined[joined["run"] == run]
        assert np.abs(np.interp(values["rt"], knots["rt"], knots["rt_aligned"]) - values["rt_aligned"]).max() < 0.2

    with pytest.raises(mslib.UsageError, match="would count twice"):
        mslib.merge(no_jvm, [result, parts[0]], tmp_path / "twice")
