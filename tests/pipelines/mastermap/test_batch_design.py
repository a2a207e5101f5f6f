"""Drift, batches, blanks and QCs, as the sample sheet names them."""

import numpy as np
import pandas as pd
import pytest

import mslib
from mslib.io.samples.join import join_sheets
from tests.pipelines.studies import median_cv, small_study, with_ions, write_lists

pytestmark = pytest.mark.usefixtures("no_report")
STUDY = small_study(runs=20, peptides=200, changed=0)
DRIFT, OFFSET = np.random.default_rng(0).normal(0, [[0.05], [0.4]], (2, 1000))
SHEET = pd.DataFrame({"run": map(STUDY.name, range(20)), "order": range(20), "batch": np.arange(20) // 10})


def drifting(features, run):
    ion = features["ion"].to_numpy()
    return features.assign(
        intensity=features["intensity"] * np.exp(DRIFT[ion] * (run % 10) + OFFSET[ion] * (run // 10))
    )


def run_with(engine, tmp_path, sheet, change=drifting):
    written = write_lists(tmp_path / "runs", STUDY, range(len(sheet)), change)
    sheet.to_csv(tmp_path / "sheet.csv", index=False)
    result = mslib.lcms(engine, tmp_path / "runs", tmp_path / "out", samples=tmp_path / "sheet.csv")
    return result, with_ions(result, written)


def test_qcs_correct_the_samples_for_drift_and_batch(no_jvm, tmp_path):
    sheet = SHEET.assign(type=np.where(SHEET["order"] % 10 % 3 == 0, "QC", "sample"))
    result, joined = run_with(no_jvm, tmp_path, sheet)
    is_qc = joined["run"].isin(sheet["run"][sheet["type"] == "QC"])
    assert median_cv(joined[~is_qc], "intensity") > 0.25
    assert median_cv(joined[~is_qc]) < 0.065  # 4% is each value's own noise
    qcs = joined[is_qc].groupby("feature_id")["intensity"]
    consensus = result.to_pandas("consensus").set_index("feature_id").dropna(subset="qc_cv")
    np.testing.assert_allclose(consensus["qc_cv_raw"], (qcs.std() / qcs.mean())[consensus.index])
    assert consensus["qc_cv"].median() < 0.05


def test_without_qcs_batches_are_centred_unless_they_are_the_groups(no_jvm, tmp_path):
    def batch_gap(joined):
        level = (
            np.log(joined["intensity_normalized"]).groupby([joined["ion"], joined["run"] > "run10"]).mean().unstack()
        )
        return (level[True] - level[False]).abs().median()

    result, joined = run_with(no_jvm, tmp_path / "mixed", SHEET.assign(group=SHEET["order"] % 2))
    assert batch_gap(joined) < 0.01
    assert "too few QC runs" in result.manifest["warnings"][0]
    result, joined = run_with(no_jvm, tmp_path / "confounded", SHEET.assign(group=SHEET["batch"]))
    assert batch_gap(joined) > 0.15
    assert "not corrected" in result.manifest["warnings"][0]


def test_a_blank_flags_its_contaminants_and_is_not_scaled_up(no_jvm, tmp_path):
    def blank(features, run):
        carried = np.where((run == 3) & (features["ion"] >= 40), 0.01, 1)
        return features.assign(intensity=features["intensity"] * carried)

    result, joined = run_with(no_jvm, tmp_path, SHEET[["run"]][:4].assign(type=["sample"] * 3 + ["Blank"]), blank)
    in_blank = joined[joined["run"] == "run04"].merge(result.to_pandas("consensus"), on="feature_id")
    np.testing.assert_allclose(in_blank["intensity_normalized"], in_blank["intensity_x"])
    assert (in_blank["in_blank"] == (in_blank["ion"] < 40)).mean() > 0.97


def test_a_blank_that_resembles_one_sample_does_not_change_its_scale(no_jvm, tmp_path):
    def carry_over(features, run):
        first = STUDY.feature_list(0)
        return first.assign(intensity=first["intensity"] / 100) if run == 1 else features

    sheet = SHEET[["run"]][:4].assign(type=["sample", "blank", "sample", "sample"])
    _, joined = run_with(no_jvm, tmp_path, sheet, carry_over)
    blank = joined[joined["run"] == "run02"]
    np.testing.assert_allclose(blank["intensity_normalized"], blank["intensity"])
    level = joined.groupby("run")["intensity_normalized"].median()
    assert level["run01"] == pytest.approx(level["run03"], rel=0.15)


def test_a_missing_order_is_named(no_jvm, tmp_path):
    result, _ = run_with(no_jvm, tmp_path, SHEET[:3].assign(type=["QC", "", "QC"], order=["1", "", "3"]))
    assert "'run02' has none" in result.manifest["warnings"][0]


def test_sheets_that_count_their_order_afresh_are_different_batches():
    sheets = [
        pd.DataFrame({"run": ["a", "b"], "Order": ["1", "2"]}),
        pd.DataFrame({"run": ["c"], "order": ["3"]}),
        pd.DataFrame({"run": ["d", "e"], "order": ["1", "4"]}),
        pd.DataFrame({"run": ["f"], "order": ["1"]}),
    ]
    assert join_sheets(sheets).fillna("").to_dict("list") == {
        "run": list("abcdef"),
        "Order": list("123141"),
        "batch": ["", "", "", "(2)", "(2)", "(3)"],
    }


def test_an_order_that_is_no_number_is_refused(no_jvm, tmp_path):
    with pytest.raises(mslib.UsageError, match="run 'run02' is 'second'"):
        run_with(no_jvm, tmp_path, SHEET[:2].assign(order=["1", "second"]))


def test_a_finished_batch_keeps_its_values_while_the_next_one_grows(no_jvm, tmp_path):
    sheet = SHEET.assign(type=np.where(SHEET["order"] % 10 % 3 == 0, "QC", "sample"))
    sheet.to_csv(tmp_path / "sheet.csv", index=False)
    written, values = [], []
    for runs in (range(10), [10], range(11, 15), range(15, 20)):
        written.append(write_lists(tmp_path / "runs", STUDY, runs, drifting))
        result = mslib.lcms(no_jvm, tmp_path / "runs", tmp_path / "out", samples=tmp_path / "sheet.csv", add=True)
        values.append((tmp_path / "out/mastermap/part-000000.parquet").read_bytes())
        assert ("not corrected in batch '1'" in "".join(result.manifest["warnings"])) == (list(runs) == [10])
    assert len(set(values)) == 1
    joined = with_ions(result, pd.concat(written))
    assert median_cv(joined[joined["run"].isin(sheet["run"][sheet["type"] != "QC"])]) < 0.065

    result = mslib.lcms(no_jvm, tmp_path / "runs", tmp_path / "out", add=True, settings={"normalize.batches": False})
    mastermap = result.to_pandas("mastermap")
    for run, knots in result.to_pandas("warps").groupby("run"):
        own = mastermap[mastermap["run"] == run]
        scale = np.interp(own["rt"], knots["rt"], knots["scale"])
        np.testing.assert_allclose(own["intensity_normalized"], own["intensity"] * scale, rtol=1e-4)


def test_a_batch_without_qcs_does_not_cost_the_others_their_correction(no_jvm, tmp_path):
    sheet = SHEET.assign(type=np.where((SHEET["order"] < 10) & (SHEET["order"] % 3 == 0), "QC", "sample"))
    result, joined = run_with(no_jvm, tmp_path, sheet)
    assert median_cv(joined[joined["run"].isin(sheet["run"][:10][sheet["type"][:10] != "QC"])]) < 0.065
    level = np.log(joined["intensity_normalized"]).groupby([joined["ion"], joined["run"] > "run10"]).mean().unstack()
    assert (level[True] - level[False]).abs().median() < 0.02
    assert "too few QC runs in batch '1'" in result.manifest["warnings"][0]
