"""`--ids --fill` on simulated runs, from whose detected features some identified ions are hidden."""

from functools import partial

import numpy as np
import pandas as pd
import pytest

import mslib
from mslib.pipelines.lcms import gap_fill
from mslib.pipelines.lcms.identified_seeds import _at_each_voltage
from mslib.simulate.lcms import PROTON, Study
from mslib.spark.in_process import InProcessEngine
from tests.pipelines.lcms.hidden_ions import runs_with_hidden_ions

STUDY = Study(runs=4, peptides=150, seconds=200, absent=0, changed=0, drift=3)
TRUTH = STUDY.truth().set_index(["ion", "run"]).sort_index()
RUNS = [STUDY.name(it) for it in range(STUDY.runs)]
_CLEAR = STUDY.ions.query("charge == 2 and 3e5 < area < 3e6 and 40 < rt < 160")["ion"].tolist()
ONCE, TWICE, SEEN_ELSEWHERE, NAMELESS_ELSEWHERE, *_ORDINARY = _CLEAR
# The runs in which detection misses each ion, and those in which it is identified.
HIDDEN = {ONCE: RUNS[:3], TWICE: RUNS, SEEN_ELSEWHERE: RUNS[:1], NAMELESS_ELSEWHERE: RUNS[:1]}
IDENTIFIED = {ONCE: RUNS[:1], TWICE: RUNS[:3], SEEN_ELSEWHERE: RUNS[:2], NAMELESS_ELSEWHERE: RUNS[:1]}
ABSENT = "NQSTK"


def sequence(ion):
    return "".join("ACDEFGHILM"[int(it)] for it in str(ion)) + "K"


def write_ids(path, runs=RUNS):
    pairs = [(ion, run) for ion, own in IDENTIFIED.items() for run in own] + [(it, RUNS[1]) for it in _ORDINARY]
    ions = TRUTH.loc[pairs].reset_index().assign(peptide=lambda it: it["ion"].map(sequence))
    ions = pd.concat([ions, ions[:1].assign(peptide=ABSENT, mz=ions["mz"][0] + 11.3)], ignore_index=True)
    table = {"filename": ions["run"], "scannr": ions.index, "peptide": "[Tag]-" + ions["peptide"], "charge": 2}
    table |= {"rt": (ions["rt"] - 3) / 60, "calcmass": 2 * (ions["mz"] - PROTON), "spectrum_q": 0.001, "proteins": "P1"}
    pd.DataFrame(table)[ions["run"].isin(runs)].to_csv(path, sep="\t", index=False)
    return path


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    with runs_with_hidden_ions(tmp_path_factory.mktemp("seeds"), STUDY, HIDDEN) as root:
        yield root


def run(folder, out, runs=RUNS, **options):
    ids = write_ids(folder / f"{'-'.join(runs)}.sage.tsv", runs)
    paths = [folder / f"runs/{it}.mzML" for it in runs]
    return mslib.lcms(InProcessEngine(), paths, out, **{"ids": ids, "fill": True} | options)


@pytest.fixture(scope="module")
def result(folder):
    return run(folder, folder / "whole")


def values_of(result, ion):
    """All that lie at the ion's m/z, by run. They have to be one consensus feature, which has its sequence."""
    values, consensus = (result.to_pandas(it) for it in ("mastermap", "consensus"))
    values = values[(values["mz"] / STUDY.ions["mz"][ion] - 1).abs() < 1e-5]
    (feature,) = consensus[consensus["feature_id"].isin(values["feature_id"])].itertuples()
    assert feature.sequence == sequence(ion) and feature.mz == pytest.approx(STUDY.ions["mz"][ion], rel=5e-6)
    assert consensus["feature_id"].is_unique and consensus["feature_id"].max() < result.manifest["next_feature_id"]
    return values.set_index("run").sort_index()


def kinds(values):
    return "".join("s" if it.seeded else "f" if it.filled else "d" for it in values.itertuples())


@pytest.mark.parametrize(
    ("ion", "expected"), [(ONCE, "sffd"), (TWICE, "sssf"), (SEEN_ELSEWHERE, "sddd"), (NAMELESS_ELSEWHERE, "sddd")]
)
def test_a_missed_ion_is_one_row_with_its_true_area_in_every_run(result, ion, expected):
    values = values_of(result, ion)
    assert kinds(values) == expected and values["filled"][values["seeded"]].all()
    assert values.index[values["identification"] == "identified"].tolist() == IDENTIFIED[ion]
    np.testing.assert_allclose(values["intensity"], TRUTH["area"][ion], rtol=0.15)
    np.testing.assert_allclose(values["rt"], TRUTH["rt"][ion], atol=3)


def test_an_ion_that_is_not_there_leaves_no_row_and_no_gap(result):
    consensus = result.to_pandas("consensus")
    assert ABSENT not in set(consensus["sequence"])
    assert result.to_pandas("gaps")["feature_id"].isin(consensus["feature_id"]).all()
    assert result.manifest["estimated"]["seeds"].items() >= {"sought": 7, "found": 6}.items()


def test_a_seeded_row_reaches_the_matrices_and_the_exports(result, folder, no_jvm):
    matrix = pd.read_csv(folder / "whole/matrix.tsv", sep="\t").set_index("sequence")
    assert matrix.loc[sequence(TWICE), RUNS].notna().all()
    mslib.export(no_jvm, result, folder / "msstats.csv", format="msstats")
    assert (folder / "msstats.csv").read_text().count(f"-{sequence(TWICE)},") == len(RUNS)
    mslib.profile(no_jvm, result, out=folder / "profile", settings={"clusters": 2})
    assert f"-{sequence(TWICE)}\t" in (folder / "profile/peptide_matrix.tsv").read_text()


def test_seeded_rows_keep_their_ids_as_runs_come_and_go(folder, tmp_path, no_jvm, monkeypatch):
    read, reader = [], gap_fill.read_identified
    monkeypatch.setattr(gap_fill, "read_identified", lambda path: read.append(path) or reader(path))
    first = run(folder, tmp_path, RUNS[:2], add=True)
    before = {ion: values_of(first, ion) for ion in (ONCE, TWICE)}
    assert [kinds(it) for it in before.values()] == ["sf", "ss"] and len(read) == 2

    grown = run(folder, tmp_path, RUNS[2:], add=True)
    assert [kinds(values_of(grown, ion)) for ion in before] == ["sffd", "sssf"] and len(read) == 4
    again = mslib.lcms(no_jvm, [], tmp_path, add=True, backfill=True)
    for ion, values in before.items():
        pd.testing.assert_frame_equal(values_of(again, ion)[:2], values)

    values = values_of(mslib.lcms(no_jvm, [], tmp_path, remove=RUNS[:1]), TWICE)
    assert kinds(values) == "ssf"
    assert set(values["feature_id"]) == set(before[TWICE]["feature_id"])


def test_later_search_results_seed_a_stored_run_whose_id_outlasts_a_change_of_file(folder, tmp_path, no_jvm):
    (path := tmp_path / f"{RUNS[0]}.mzML").write_bytes((folder / "runs" / path.name).read_bytes())
    add = partial(mslib.lcms, no_jvm, path, tmp_path / "out", fill=True, add=True)
    earlier = add()
    assert "seeded" not in earlier.to_pandas("mastermap")
    values = values_of(add(ids=write_ids(tmp_path / "ids.sage.tsv", RUNS[:1])), TWICE)
    assert kinds(values) == "s" and values["feature_id"].min() >= earlier.manifest["next_feature_id"]
    path.write_bytes(path.read_bytes() + b"\n")
    assert values_of(add(), TWICE)["feature_id"].equals(values["feature_id"])


def test_merging_links_seeded_values(folder, tmp_path, no_jvm):
    parts = run(folder, tmp_path / "a", RUNS[:2]), run(folder, tmp_path / "b", RUNS[2:], ids=(), fill=False)
    merged = mslib.merge(no_jvm, parts, tmp_path / "merged")
    assert [kinds(values_of(merged, ion)) for ion in (ONCE, TWICE)] == ["sfd", "ss"]


def test_a_gap_is_sought_only_in_the_fractions_that_have_the_feature(folder, tmp_path):
    sheet = pd.DataFrame({"run": RUNS, "sample": list("abab"), "fraction": [1, 1, 2, 2]})
    sheet.to_csv(tmp_path / "sheet.csv", index=False)
    # One of a fraction's two runs is enough, although that is only a quarter of all.
    result = run(folder, tmp_path / "out", samples=tmp_path / "sheet.csv", ids=(), settings={"fill.min_share": 0.5})
    values, gaps = (result.to_pandas(it).merge(sheet) for it in ("mastermap", "gaps"))
    own = values[(values["mz"] / STUDY.ions["mz"][ONCE] - 1).abs() < 1e-5]
    assert own.set_index("run")["filled"].to_dict() == {RUNS[2]: True, RUNS[3]: False}
    assert (pd.concat([values, gaps]).groupby(["feature_id", "fraction"]).size() == 2).all()
    assert len(gaps.merge(values[["feature_id", "fraction"]])) == len(gaps)


def test_a_real_ion_that_was_detected_without_its_first_isotope_is_counted_once(real_data, tmp_path, no_jvm):
    # YTSCETGFK of the Comet search. The raw scans, 4.8 s apart, have 189,000 counts at its m/z, and the next three
    # isotopes add 68% in the first scan.
    name, mz = "TaGe_SA_A549_3_snip", 546.73696
    match = {"filename": name, "scannr": 1, "peptide": "YTSC[+57.0215]ETGFK", "proteins": "P1", "charge": 2}
    pd.DataFrame([match | {"rt": 2714.16 / 60, "spectrum_q": 0}]).to_csv(ids := tmp_path / "a.sage.tsv", sep="\t")
    result = mslib.lcms(no_jvm, real_data("peptides/a549/runs"), tmp_path / "out", ids=ids, fill=True)
    values = result.to_pandas("mastermap").query("charge == 2 and rt < 2720")
    (value,) = values[np.abs(values["mz"].to_numpy()[:, None] - [mz, mz + 0.5017]).min(axis=1) < 0.005].itertuples()
    assert value.seeded and value.intensity == pytest.approx(189e3 * 4.8 * 1.68, rel=0.25)


def test_a_seed_is_sought_at_the_voltages_that_its_run_has():
    rows = pd.DataFrame({"run": [0, 0, 0, 1], "faims_cv": [-45.2, -45.2, -65.0, np.nan]})
    seeds = pd.DataFrame({"run": [0, 0, 1], "ion": ["rounded", "unstated", "no FAIMS"], "faims_cv": [-45, np.nan, -45]})
    found = _at_each_voltage(seeds, rows).fillna(0).groupby("ion")["faims_cv"].agg(list).to_dict()
    assert found == {"rounded": [-45.2], "unstated": [-45.2, -65.0], "no FAIMS": [0]}
