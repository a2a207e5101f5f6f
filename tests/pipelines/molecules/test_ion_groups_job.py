import json

import pandas as pd
import pytest

import mslib
from mslib.errors import UsageError
from mslib.pipelines.molecules import ion_groups
from mslib.simulate.metabolites import Metabolome

pytestmark = pytest.mark.usefixtures("no_report")
SMALL = Metabolome(compounds=80, runs=3)


@pytest.fixture
def lcms(no_jvm, tmp_path, monkeypatch):
    monkeypatch.setattr("mslib.align.ion_groups.assemble._DECOY_TABLES", (4, 4))  # as in a large study, and quicker

    def run(inputs, out="result", preset="small-molecule", **options):
        return mslib.lcms(no_jvm, inputs, tmp_path / out, preset=preset, **options)

    return run


def assert_right(study, result):
    figures = study.judge(result.to_pandas("mastermap"), result.to_pandas("consensus"))
    assert figures["precision"] >= 0.97 and figures["recall"] >= 0.9 and figures["named"] >= 0.93, figures
    assert result.manifest["estimated"]["groups"]["chance_rate"] <= 0.04


@pytest.mark.parametrize(
    ("study", "without"),
    [
        (Metabolome(compounds=150, runs=10, mimics=0.15), ()),
        (Metabolome(compounds=100, runs=2, polarities=(1, -1), biological=0), ()),
        (Metabolome(compounds=100, runs=1, polarities=(-1,)), ("polarity", "charge")),
    ],
)
def test_simulated_compounds(lcms, tmp_path, study, without):
    assert_right(study, lcms(study.write(tmp_path / "lists", without)))


def test_neither_blocks_nor_the_order_of_runs_matter(lcms, tmp_path, monkeypatch):
    monkeypatch.setattr(ion_groups, "PANEL_RUNS", 2)
    lists = SMALL.write(tmp_path / "lists")
    whole, divided = lcms(lists), lcms(lists[::-1], "divided", settings={"link.block_features": 100})
    assert len(list((tmp_path / "divided/consensus").iterdir())) > 1
    pd.testing.assert_frame_equal(whole.to_pandas("consensus"), divided.to_pandas("consensus"))
    assert whole.plot("ion_forms").axes[0].get_yticklabels()[-1].get_text() == "[M+H]+"


def test_an_earlier_result_gains_groups_and_keeps_their_ids(lcms, tmp_path):
    lists, path = SMALL.write(tmp_path / "lists"), tmp_path / "result/manifest.json"
    assert "ion_group" not in lcms(lists[:2], settings={"groups.enabled": False}).to_pandas("consensus")
    manifest = json.loads(path.read_text())
    manifest["parameters"] = {key: it for key, it in manifest["parameters"].items() if not key.startswith("groups.")}
    path.write_text(json.dumps(manifest))
    before = lcms(lists[:2], add=True).to_pandas("consensus").set_index("feature_id")["ion_group"]
    assert_right(SMALL, grown := lcms(lists, preset=None, add=True))
    after = grown.to_pandas("consensus").set_index("feature_id")["ion_group"]
    assert (after[before.index] == before).mean() > 0.95
    fewer = lcms(lists, add=True, settings={"groups.adducts": "M+H, M+Na"}).to_pandas("consensus")
    assert set(fewer["adduct"].dropna()) == {"[M+H]+", "[M+Na]+"}


def test_merge_groups_positive_with_negative_runs(lcms, no_jvm, tmp_path):
    study = Metabolome(compounds=50, runs=2, polarities=(1, -1))
    for (polarity, run), rows in study.features().groupby(["polarity", "run"]):
        (tmp_path / f"lists{polarity}").mkdir(exist_ok=True)
        rows.drop(columns=["run", "ion"]).to_csv(tmp_path / f"lists{polarity}/{run}_{polarity}.csv", index=False)
    results = [lcms(tmp_path / f"lists{it}", f"result{it}") for it in (1, -1)]
    assert_right(study, mslib.merge(no_jvm, results, tmp_path / "merged"))


@pytest.mark.parametrize("rows", ["", "200.1,60,1000\n"])
def test_with_nothing_to_group_each_row_is_its_own(lcms, tmp_path, rows):
    (tmp_path / "a.csv").write_text(f"mz,rt,intensity\n{rows}")
    consensus = lcms(tmp_path / "a.csv").to_pandas("consensus")
    assert consensus["ion_group"].tolist() == consensus["feature_id"].tolist() == [1] * bool(rows)
    assert consensus[["adduct", "neutral_mass"]].isna().all(axis=None)


def test_a_wrong_adduct_is_named(lcms):
    with pytest.raises(UsageError, match=r"groups.extra_adducts: .*\[M\+Xx\]\+"):
        lcms("runs", settings={"groups.extra_adducts": "[M+Xx]+"})


def test_a_quarter_of_the_rows_of_real_runs_are_grouped(lcms, real_data):
    result = lcms(real_data("small_molecules/qe_dda/runs"), fill=True)
    rows = result.to_pandas("consensus")
    assert rows.loc[rows["n_runs"] == 2, "adduct"].notna().mean() >= 0.25
    assert result.manifest["estimated"]["groups"]["chance_rate"] <= 0.05
    strongest = rows[rows["ion_group"] == rows["ion_group"][rows["intensity"].idxmax()]].set_index("adduct")["mz"]
    assert strongest[["[M+H]+", "[M+NH4]+", "[M+Na]+"]].round(2).tolist() == [651.40, 668.42, 673.38]


def test_unit_resolution_gets_no_groups(lcms, real_data):
    result = lcms(real_data("lcms/faahko/ko15.CDF"))
    assert result.to_pandas("consensus")["ion_group"].is_unique
    assert any("too coarse" in it for it in result.manifest["summary"])


def test_a_listed_adduct_that_its_group_contradicts_is_named(lcms, tmp_path):
    lists = SMALL.write(tmp_path / "lists")
    rows = lcms(lists).to_pandas("consensus").query("adduct == '[M+Na]+'")[:3]
    entries = rows[["mz", "rt"]].assign(name=["agrees", "differs", "unstated"], adduct=["M+Na", "[M+H]+", None])
    warnings = lcms(lists, "listed", compounds=entries).manifest["warnings"]
    assert "disagree on the adduct of differs." in " ".join(warnings)
