"""`--compounds` on simulated runs, from whose detected features some listed ions are hidden, and on real ones."""

import shutil

import numpy as np
import pandas as pd
import pytest

import mslib
from mslib.errors import UsageError
from mslib.simulate.lcms import Study
from mslib.spark.in_process import InProcessEngine
from tests.pipelines.lcms.hidden_ions import runs_with_hidden_ions

STUDY = Study(runs=4, peptides=80, seconds=200, absent=0, changed=0, drift=3)
TRUTH = STUDY.truth().set_index(["ion", "run"]).sort_index()
RUNS = [STUDY.name(it) for it in range(STUDY.runs)]
_CLEAR = STUDY.ions.query("charge == 2 and 3e5 < area < 1e7 and 40 < rt < 160")["ion"].tolist()
IONS = dict(zip(["detected", "hidden once", "hidden everywhere", "other"], _CLEAR))
HIDDEN = {IONS["hidden once"]: [RUNS[0], RUNS[3]], IONS["hidden everywhere"]: RUNS}
LIST = STUDY.ions.loc[list(IONS.values()), ["mz", "rt", "charge"]].assign(name=list(IONS), ISTD=[1, 0, 0, 1])
LIST = pd.concat([LIST, LIST[:1].assign(name="absent", mz=LIST["mz"].iloc[0] + 7.3, ISTD=0)], ignore_index=True)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    with runs_with_hidden_ions(tmp_path_factory.mktemp("compounds"), STUDY, HIDDEN) as root:
        yield root


def run(folder, out, runs=RUNS, **options):
    return mslib.lcms(InProcessEngine(), [folder / f"runs/{it}.mzML" for it in runs], out, **options)


@pytest.fixture(scope="module")
def first_night(folder):
    LIST.to_csv(path := folder / "list.csv", index=False)
    result = run(folder, folder / "first", RUNS[:2], compounds=path, add=True)
    path.unlink()
    return result


def assert_complete(result, runs):
    table = result.to_pandas("compounds")
    assert table[["name", "run"]].to_numpy().tolist() == [[name, run] for name in LIST["name"] for run in runs]
    for name, ion in IONS.items():
        rows = table[table["name"] == name].set_index("run")
        assert rows["feature_id"].nunique() == 1
        assert rows["filled"].tolist() == [run in HIDDEN.get(ion, ()) for run in runs]
        assert rows["intensity"].to_numpy() == pytest.approx(TRUTH["area"][ion][runs].to_numpy(), rel=0.3)
    absent = table[table["name"] == "absent"]
    assert absent[["feature_id", "mz", "intensity"]].isna().all(axis=None)
    assert set(absent["reason"]) == {"not found"}
    assert sorted(result.to_pandas("consensus")["name"].dropna()) == sorted(IONS)
    values = result.to_pandas("mastermap")
    assert values["seeded"].sum() == values["filled"].sum() == table["filled"].sum()


def test_listed_ions_are_extracted_without_fill(first_night):
    assert_complete(first_night, RUNS[:2])
    assert "name" not in pd.read_csv(f"{first_night.path}/matrix.tsv", sep="\t")


def test_the_list_is_remembered_as_runs_come_and_go(folder, first_night, tmp_path):
    out = shutil.copytree(first_night.path, tmp_path / "out")
    assert_complete(grown := run(folder, out, add=True), RUNS)
    assert run(folder, out, add=True, compounds=LIST).manifest == grown.manifest
    assert_complete(run(folder, out, [], remove=RUNS[0]), RUNS[1:])


def test_a_later_list_applies_to_all_runs_and_survives_a_merge(folder, first_night, tmp_path):
    run(folder, tmp_path / "later", RUNS[2:])
    assert_complete(later := run(folder, tmp_path / "later", [], add=True, compounds=LIST), RUNS[2:])
    assert_complete(mslib.merge(InProcessEngine(), [first_night, later], tmp_path / "merged"), RUNS)


def test_minutes_and_entries_without_a_time(folder, tmp_path):
    entries = LIST.assign(rt=(LIST["rt"] / 60).mask(LIST["name"] == "hidden everywhere"))
    assert_complete(result := run(folder, tmp_path, RUNS[:2], compounds=entries), RUNS[:2])
    assert any("were read as minutes" in it for it in result.manifest["warnings"])


@pytest.fixture
def feature_lists(tmp_path):
    """Thirty features, and two isomers of m/z 150. The standard, at m/z 160, is not diluted with the others in b."""
    mz, rt = np.r_[200 + 7.0 * np.arange(30), 150, 150, 160], np.r_[20.0 * np.arange(1, 31), 100, 125, 300]
    for name, dilution in (("a", 1), ("b", 4)):
        intensity = np.r_[np.linspace(1e5, 1e6, 32) / dilution, 5e5]
        features = pd.DataFrame({"mz": mz, "rt": rt, "intensity": intensity, "charge": 1})
        features.to_csv(tmp_path / f"{name}.csv", index=False)
    return [tmp_path / "a.csv", tmp_path / "b.csv"]


def test_ambiguous_matches_are_all_shown_and_standards_anchor(feature_lists, tmp_path, monkeypatch):
    monkeypatch.setattr("mslib.report.page.render", lambda *_: "")
    names = ["leucine, L-", "isoleucine", "standard", "absent"]
    entries = pd.DataFrame(
        {"name": names, "mz": [150, 150, 160, 170.0001], "rt": [120, 90, 300, 9], "IS": [0, 0, 1, 1]}
    )
    settings = {"normalize.anchors": "standards", "link.block_features": 100}
    result = mslib.lcms(InProcessEngine(), feature_lists, tmp_path / "out", compounds=entries, settings=settings)
    table = result.to_pandas("compounds")
    assert table.query("run == 'a'")[["name", "rank", "rt", "ambiguous", "reason"]].fillna(0).to_numpy().tolist() == [
        ["leucine, L-", 1, 125, True, 0],
        ["leucine, L-", 2, 100, True, 0],
        ["isoleucine", 1, 100, True, 0],
        ["standard", 1, 300, False, 0],
        ["absent", 1, 0, False, "not sought"],
    ]
    consensus = result.to_pandas("consensus").dropna(subset="name").sort_values("rt")
    assert consensus["name"].tolist() == ["isoleucine | leucine, L-", "leucine, L-", "standard"]
    assert table.query("name == 'standard'")["intensity_normalized"].tolist() == pytest.approx([5e5, 5e5])
    raw, normalized, *_, missing = result.plot("internal_standards").axes
    assert raw.lines[0].get_ydata() == pytest.approx([0, 0])
    assert normalized.lines[0].get_ydata() == pytest.approx([0, 0], abs=1e-6)
    assert [it.get_xdata().tolist() for it in missing.lines if it.get_marker() == "x"] == [[], [1, 2]]


def test_anchoring_needs_marked_standards(feature_lists, tmp_path):
    with pytest.raises(UsageError, match="internal standard"):
        mslib.lcms(None, feature_lists, tmp_path / "out", settings={"normalize.anchors": "standards"})


def test_known_metabolites_are_found_and_false_ones_are_not(real_data, tmp_path, monkeypatch):
    monkeypatch.setattr("mslib.report.page.render", lambda *_: "")
    data = real_data("small_molecules/qe_hilic")
    known = pd.read_csv(data / "known.csv")
    false = [known.assign(name="m/z", mz=known["mz"] + 7.3), known.assign(name="time", rt=known["rt"] - 180)]
    entries = pd.concat([known, *false])
    result = mslib.lcms(InProcessEngine(), data / "runs", tmp_path, compounds=entries, preset="small-molecule")
    found = result.to_pandas("compounds").dropna(subset="intensity")
    assert found.groupby("name")["run"].nunique()[known["name"]].tolist() == [3] * 45
    assert "m/z" not in set(found["name"])
    assert found.query("name == 'time'")["filled"].sum() <= 0.02 * 3 * 45  # those that are detected are real isomers
