"""Studies whose sources are each measured in several fractions."""

import numpy as np
import pandas as pd
import pytest

import mslib
from mslib.io.samples.design import Design
from mslib.pipelines.intensity_matrix import design_of, read_matrix
from mslib.results.store import StoredResult
from mslib.stats.sample_sum import SampleSum
from tests.pipelines.studies import link_precision_and_recall, small_study, with_ions, write_lists

STUDY = small_study(runs=12, peptides=900, changed=0, absent=0)
SHEET = pd.DataFrame(
    {"run": map(STUDY.name, range(12)), "sample": np.repeat(list("abc"), 4), "fraction": ["F8", "F9", "F10", "F11"] * 3}
)
LOADS = np.array([1, 8, 0.25, 1])  # how much each fraction holds


def fractionated(features, run):
    """An ion lies in one fraction, and every third spills into the next."""
    ion, fraction = features["ion"].to_numpy(), run % 4
    share = (ion % 4 == fraction) + 0.3 * ((ion % 3 == 0) & (ion % 4 == fraction - 1))
    return features.assign(intensity=features["intensity"] * share * LOADS[ion % 4])[share > 0]


@pytest.fixture
def study(tmp_path):
    SHEET.to_csv(tmp_path / "sheet.csv", index=False)
    return write_lists(tmp_path / "runs", STUDY, change=fractionated)


@pytest.mark.parametrize("nights", [[range(12)], [range(4), range(4, 12)], [[0, 4, 8], [1, 5], range(12)]])
def test_fractions_are_linked_and_summed_but_not_scaled_or_flagged(no_jvm, study, tmp_path, nights, request):
    if len(nights) > 1:
        request.getfixturevalue("monkeypatch").setattr("mslib.report.page.render", lambda *_: "")
    for runs in nights:
        paths = [tmp_path / f"runs/{STUDY.name(run)}.csv" for run in runs]
        result = mslib.lcms(no_jvm, paths, tmp_path / "out", samples=tmp_path / "sheet.csv", add=len(nights) > 1)
    joined = with_ions(result, study)
    assert min(link_precision_and_recall(joined)) > 0.99
    assert set(result.to_pandas("runs")["status"]) == {"ok"} and not result.manifest["warnings"]
    assert len(nights) > 1 or "No run failed or stands out" in (tmp_path / "out/report.html").read_text()
    scale = np.log(joined["intensity_normalized"] / joined["intensity"]).groupby(joined["run"]).median().to_numpy()
    assert np.abs(scale.reshape(3, 4).mean(axis=0)).max() < (0.05 if len(nights) == 1 else 0.6)

    matrix = pd.read_csv(tmp_path / "out/sample_matrix.tsv", sep="\t", index_col="feature_id")[list("abc")]
    expected = joined.merge(SHEET).pivot_table("intensity_normalized", "feature_id", "sample", "sum")
    np.testing.assert_allclose(matrix.loc[expected.index], expected)
    assert (matrix.std(axis=1) / matrix.mean(axis=1)).median() < 0.06  # 4% is each value's own noise
    stored = StoredResult.open(result.path)
    np.testing.assert_allclose(
        read_matrix(no_jvm, stored, design_of(stored, None)["sample"], list("abc")).values, expected
    )


def test_fractions_that_share_nothing_are_no_concern_and_distant_ones_are_not_linked(no_jvm, no_report, tmp_path):
    def apart(features, run):
        return features[features["ion"] % 2 == run % 2]

    write_lists(tmp_path / "runs", STUDY, range(3), apart)
    result = mslib.lcms(no_jvm, tmp_path / "runs", tmp_path / "out", samples=SHEET[:3])
    assert not result.manifest["warnings"] and (result.to_pandas("consensus")["n_runs"] > 1).mean() < 0.01


def test_a_missing_fraction_is_warned_of_and_a_blank_reaches_every_fraction(no_jvm, no_report, study, tmp_path):
    write_lists(tmp_path / "runs", STUDY, [11], lambda features, _: features[features["ion"] < 200])
    sheet = SHEET.assign(type="")
    sheet.loc[11, ["sample", "fraction", "type"]] = "blank", "", "blank"
    result = mslib.lcms(no_jvm, tmp_path / "runs", tmp_path / "out", samples=sheet)
    assert result.manifest["warnings"] == ["The sums of c are too low for some ions, as they lack fractions."]
    in_blank = (
        result.to_pandas("mastermap").query("run == 'run12'").merge(result.to_pandas("consensus"), on="feature_id")
    )
    assert (in_blank["n_runs"] > 1).mean() > 0.95


def test_replicates_are_averaged_and_fractions_summed():
    summing = SampleSum(sample=np.array([0, 0, 0, 0, 1]), fraction=np.array([0, 0, 1, -1, 0]))
    row, run, value = np.array([[0, 0, 10], [0, 1, 20], [0, 2, 4], [0, 3, 99], [0, 4, 7], [1, 3, 5]]).T
    assert sorted(zip(*summing.of(row, run, value))) == [(0, 0, 19), (0, 1, 7), (1, 0, 5)]


@pytest.mark.parametrize(
    ("labels", "places"), [(["F10", "F2", None, "F1"], [2, 1, -1, 0]), (["1", "1", None], [0, 0, 0])]
)
def test_fractions_are_numbered_in_their_natural_order(labels, places):
    assert Design(pd.DataFrame({"sample": "a", "fraction": labels})).fraction_place.tolist() == places
