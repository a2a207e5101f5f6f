"""Folders as MaxQuant and Dinosaur leave them, and identifications of FAIMS runs."""

import numpy as np
import pandas as pd
import pytest

from mslib import inspect, lcms, merge
from mslib.io.features.discover import find_runs
from mslib.params.ids import IdsParams
from tests.io.ids.selection import read_identifications
from tests.io.raw.raw_files import cv, mzml, mzxml, scan, spectrum

MZ = 464.73474  # of PEPTIDEK, doubly charged
SAGE = "peptide\tproteins\tfilename\tscannr\tcharge\trt\tspectrum_q"
PLAIN = "mz,rt,charge,intensity\n400.25,900,2,1000\n"
DINOSAUR = "mz\tmostAbundantMz\tcharge\trtApex\tintensitySum\n400.25\t400.25\t2\t15\t1000\n"


@pytest.fixture(autouse=True)
def no_report(monkeypatch):
    monkeypatch.setattr("mslib.report.page.render", lambda *_: "")


def features(count=40):
    rng = np.random.default_rng(0)
    mz, rt = [MZ, *rng.uniform(500, 900, count - 1)], [300, *rng.uniform(0, 900, count - 1)]
    return pd.DataFrame({"mz": mz, "rt": rt, "charge": 2, "intensity": 1e5})


def maxquant(folder, runs):
    own = features().rename(columns={"mz": "m/z", "rt": "Retention time"})
    own = own.assign(**{"Retention time": own["Retention time"] / 60, "Modified sequence": " ", "PEP": np.nan})
    every = pd.concat(own.assign(**{"Raw file": run}) for run in runs)
    identified = every.loc[[0]].assign(**{"Modified sequence": "_PEPTIDEK_", "PEP": 0.001, "Proteins": "P"})
    peptides = identified[["m/z", "Raw file", "Retention time", "intensity"]].rename(columns={"m/z": "Mass"})
    folder.mkdir()
    for name, table in {"allPeptides": every, "evidence": identified, "modificationSpecificPeptides": peptides}.items():
        table.to_csv(folder / f"{name}.txt", sep="\t", index=False)


@pytest.mark.parametrize("runs", [["x"], ["x", "y"]])
@pytest.mark.parametrize(("inputs", "ids"), [("allPeptides.txt", "evidence.txt"), ("", "")])
def test_maxquant_lists_take_its_matches(tmp_path, no_jvm, runs, inputs, ids):
    maxquant(txt := tmp_path / "txt", runs)
    result = lcms(no_jvm, txt / inputs, tmp_path / "out", ids=txt / ids)
    assert len(result.to_pandas("mastermap")) == 40 * len(runs)
    assert result.to_pandas("identifications")["feature_id"].notna().tolist() == [True] * len(runs)
    assert not result.manifest["left_out"]


def test_a_maxquant_folder_has_each_run_once_and_inspect_agrees(tmp_path):
    maxquant(txt := tmp_path / "txt", ["x", "y"])
    assert [it.path for it in find_runs([str(txt)])] == [f"{txt}/allPeptides.txt#{run}" for run in "xy"]
    every, evidence = inspect([txt / "allPeptides.txt", txt / "evidence.txt"])
    assert (every["features"], "matches" in every, evidence["features"], evidence["matches_kept"]) == (80, False, 2, 2)
    (txt / "allPeptides.txt").unlink()
    assert [it.run for it in find_runs([str(txt)], besides=[str(txt / "evidence.txt")])] == ["x", "y"]


def test_one_run_in_several_formats_is_one_run(tmp_path, caplog):
    batch = "sample,mz,rt,intensity\nQC,400,900,1\nS,400,900,1\n"
    files = {
        "a.features.tsv": DINOSAUR,
        "a.msInspect.tsv": PLAIN,
        "a.hills.csv": PLAIN,
        "a.featureXML": "<featureMap/>",
    }
    files |= {"b.msInspect.tsv": PLAIN, "c.mzML": "", "c.msInspect.tsv": PLAIN, "one.csv": batch, "two.csv": batch}
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    found = {it.run: it.path for it in find_runs([str(tmp_path)])}
    assert list(found) == ["a", "b.msInspect", "c", "one/QC", "one/S", "two/QC", "two/S"]
    assert found["a"].endswith("a.features.tsv")
    assert "a.msInspect.tsv" in caplog.text
    assert len(find_runs([str(tmp_path / "a.features.tsv"), str(tmp_path / "a.msInspect.tsv")])) == 2
    assert "count twice" in caplog.text


def faims_runs():
    """Scans 3 and 4 are fragment spectra at -45 and -65 V."""

    def stated(voltage):
        return cv("MS:1001581", "FAIMS compensation voltage", voltage)

    def line(voltage):
        return cv("MS:1000512", "filter string", f"FTMS + c NSI cv={voltage}.00 d Full ms2 464.73@hcd30.00")

    def survey(number, voltage):
        return spectrum(id=f"scan={number}", terms=stated(voltage))

    def fragments(number, terms="", parent=0):
        precursor = f'<precursorList><precursor spectrumRef="scan={parent}"/></precursorList>' * bool(parent)
        return spectrum(id=f"scan={number}", level=2, terms=terms).replace("</scanList>", "</scanList>" + precursor)

    def numbered(number, text, parent=0):
        precursor = f'<precursorMz precursorScanNum="{parent}">464.7</precursorMz>' * bool(parent)
        return text.replace('num="1"', f'num="{number}"').replace("<peaks", precursor + "<peaks")

    surveys = survey(1, -45), survey(2, -65)
    yield mzml(*surveys, fragments(3, stated(-45)), fragments(4, stated(-65)))
    yield mzml(*surveys, fragments(3, line(-45)), fragments(4, line(-65)))
    yield mzml(*surveys, fragments(3, parent=1), fragments(4, parent=2))
    yield mzml(surveys[0], fragments(3), surveys[1], fragments(4))
    surveys = [numbered(at, scan(more=f'compensationVoltage="{it}"')) for at, it in ((1, -45), (2, -65))]
    yield mzxml(*surveys, numbered(3, scan(level=2), 1), numbered(4, scan(level=2), 2))


@pytest.mark.parametrize("run", [*faims_runs()], ids=["term", "filter line", "precursor", "last survey", "mzXML"])
def test_a_match_has_the_voltage_of_its_scan(tmp_path, run):
    (raw := tmp_path / ("a.mzXML" if "<mzXML" in run else "a.mzML")).write_text(run)
    rows = "".join(f"\nPEPTIDEK\tP\ta\tscan={number}\t2\t5\t0.001" for number in (3, 4, 9))
    (tmp_path / "ids.tsv").write_text(SAGE + rows)
    found = read_identifications(str(tmp_path / "ids.tsv"), {"a": str(raw)}, IdsParams())
    assert found.matches["faims_cv"].tolist() == pytest.approx([-45, -65, np.nan], nan_ok=True)
    assert "no FAIMS voltage for 1 matches" in found.warnings[0]


def test_a_match_names_the_feature_of_its_own_voltage_through_renaming_and_merging(tmp_path, no_jvm):
    both = pd.concat([features().assign(faims_cv=-45), features().assign(faims_cv=-65, rt=lambda it: it["rt"] + 3)])
    (runs := tmp_path / "runs").mkdir()
    both.assign(isotope_ratio=0.5).to_csv(runs / "old.csv", index=False)
    both.assign(isotope_ratio=0.6).to_csv(tmp_path / "other.csv", index=False)
    lcms(no_jvm, runs, tmp_path / "out", add=True)
    (runs / "old.csv").rename(runs / "new.csv")
    rows = "\nPEPTIDEK\tP\told\tscan=1\t2\t5\t0.001\t-65\nPEPTIDEK\tP\tnew\tscan=2\t2\t5\t0.001\t-45"
    (tmp_path / "ids.tsv").write_text(f"{SAGE}\tCompensation Voltage{rows}")
    grown = lcms(no_jvm, runs, tmp_path / "out", ids=tmp_path / "ids.tsv", add=True)
    other = lcms(no_jvm, tmp_path / "other.csv", tmp_path / "other")
    for result in (grown, merge(no_jvm, [grown, other], tmp_path / "merged")):
        ids = result.to_pandas("identifications").sort_values("spectrum")
        voltage = result.to_pandas("consensus").set_index("feature_id")["faims_cv"]
        assert ids["feature_id"].map(voltage).tolist() == ids["faims_cv"].tolist() == [-65, -45]
        assert set(ids["run"]) == {"old"}
