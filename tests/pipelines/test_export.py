"""Each format is read back by the tool that it is meant for."""

import csv
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from lxml import etree

import mslib
from mslib.errors import UsageError
from mslib.io.export import consensus_map
from mslib.io.features.discover import find_runs
from mslib.io.features.feature_lists import read_features
from mslib.pipelines.export import MAP_FORMATS
from mslib.results.store import FORMAT_VERSION, Draft

NAN = np.nan
ODD = '=cmd|"a",\t<b>&\n'
RUNS = ["a", ODD, "failed"]
MODIFIED = "[+42.01]-PEC[+57.02]K"
MATRIX = {4: [10, 30, NAN], 0: [NAN, 50, NAN], 7: [70, NAN, NAN], 9: [90, NAN, NAN]}


def stored(folder, job, tables):
    draft = Draft(str(folder))
    for name, parts in tables.items():
        for number, part in enumerate(parts):
            draft.write(name, part, number)
    manifest = {"format_version": FORMAT_VERSION, "job": job, "inputs": [], "files": draft.files()}
    draft.commit(manifest, [])
    return folder


def run_tables(samples):
    runs = pd.DataFrame(
        {"run": RUNS, "path": ["/data/a.mzML", "/data/é <#>.mzML", "/x"], "status": "ok", "message": None}
    )
    sheet = pd.DataFrame({"run": RUNS, "sample": samples, "Group": ["-ctrl", "treated", None], "mg/kg": None})
    return {"runs": [runs], "samples": [sheet]}


@pytest.fixture(scope="module")
def lcms(tmp_path_factory):
    """Feature 7 is a second elution of feature 4's ion, and feature 9 is a negative one. One part is empty."""
    values = pd.DataFrame(
        [(4, ODD, 400.5, 2, 65, 61, 3, 30, True), (4, "a", 400.25, 2, 55, 59, 1, 10, False),
         (0, ODD, 500.0, 0, 95, 90, 5, 50, False), (7, "a", 400.25, 2, 200, 200, 7, 70, False),
         (9, "a", 600.0, 1, 300, 300, 9, 90, False)],
        columns=["feature_id", "run", "mz", "charge", "rt", "rt_aligned", "intensity", "intensity_normalized",
                 "filled"],
    ).assign(rt_start=[NAN, 50, NAN, NAN, NAN], rt_end=[NAN, 70, NAN, NAN, NAN])  # fmt: skip
    features = pd.DataFrame(
        [(4, 400.25, 2, 60, 2, 20, 1, "PECK", MODIFIED, "@P<1>;P2", True), (0, 500.0, 0, 90, 1, 50, 1, *[None] * 4),
         (7, 400.25, 2, 200, 1, 70, 1, "PECK", MODIFIED, "@P<1>;P2", True), (9, 600.0, 1, 300, 1, 90, -1, *[None] * 4)],
        columns=["feature_id", "mz", "charge", "rt", "n_runs", "intensity", "polarity", "sequence", "peptidoform",
                 "protein", "shared"],
    )  # fmt: skip
    features["shared"] = features["shared"].astype("boolean")
    parts = {"mastermap": [values[:3], values[:0], values[3:]], "consensus": [features[:2], features[:0], features[2:]]}
    return stored(tmp_path_factory.mktemp("lcms"), "lcms", run_tables(["+s", "+s", "t"]) | parts)


@pytest.fixture(scope="module")
def maldi(tmp_path_factory):
    peaks = pd.DataFrame({"feature_id": [0, 0, 2], "sample": ["s", "t", "t"], "mz": [1000, 1001, 3000.0]})
    features = pd.DataFrame({"feature_id": [0, 1, 2], "mz": [1000.5, 2000, 3000], "charge": 0, "rt": NAN, "n_runs": 1})
    parts = {"peaks": [peaks.assign(intensity=[1.0, 2, 3], filled=False)], "consensus": [features]}
    return stored(tmp_path_factory.mktemp("maldi"), "maldi", run_tables(["s", "s", "t"]) | parts)


@pytest.fixture
def exported(tmp_path):
    return lambda result, format: mslib.export(None, result, tmp_path / f"{result.name}.{format}", format=format)


def test_apml_is_valid(real_data, exported, lcms, maldi):
    schema = etree.XMLSchema(file=str(real_data("formats/apml/apml_v2.0.xsd")))
    for result in (lcms, maldi):
        assert schema.validate(etree.parse(exported(result, "apml"))), schema.error_log


def test_apml_holds_the_peptides_and_reads_back_as_feature_lists(exported, lcms):
    peptide = etree.parse(path := exported(lcms, "apml")).find(".//{*}aligned_feature[@id='4']//{*}ppid")
    assert [protein.get("accession_num") for protein in peptide.iter("{*}protein")] == ["@P<1>", "P2"]
    assert [change.values() for change in peptide.iter("{*}modification")] == [["0", "42.01"], ["2", "57.02"]]
    runs = {file.run: read_features(file.path) for file in find_runs([path])}
    assert {run: features.intensity.tolist() for run, features in runs.items()} == {
        "a": [10, 70, 90],
        ODD: [50, 30],
        "failed": [],
    }
    assert runs["a"].iloc[0][["mz", "rt", "charge", "rt_start", "rt_end"]].tolist() == [400.25, 55, 2, 50, 70]
    assert runs["a"].polarity.tolist() == [1, 1, -1]


def by_openms(path):
    import pyopenms

    schema = etree.XMLSchema(file=str(next(Path(pyopenms.__file__).parent.rglob("ConsensusXML_1_7.xsd"))))
    assert schema.validate(etree.parse(path)), schema.error_log
    pyopenms.ConsensusXMLFile().load(path, loaded := pyopenms.ConsensusMap())
    return loaded, {feature.getMetaValue("feature_id"): feature for feature in loaded}


def test_consensusxml_loads_in_openms(exported, lcms):
    loaded, features = by_openms(exported(lcms, "consensusXML"))
    assert [(column.label, column.size) for column in loaded.getColumnHeaders().values()] == list(zip(RUNS, [3, 2, 0]))
    members = [
        (one.getMapIndex(), one.getRT(), one.getMZ(), one.getIntensity()) for one in features[4].getFeatureList()
    ]
    assert members == [(0, 59, 400.25, 10), (1, 61, 400.5, 30)]
    assert {key: feature.getCharge() for key, feature in features.items()} == {0: 0, 4: 2, 7: 2, 9: -1}
    hit = features[4].getPeptideIdentifications()[0].getHits()[0]
    assert hit.getSequence().toString() == ".(Acetyl)PEC(Carbamidomethyl)K"
    assert [evidence.getProteinAccession() for evidence in hit.getPeptideEvidences()] == ["@P<1>", "P2"]


def by_pyteomics(path):
    from pyteomics import mztab

    with open(path, encoding="utf-8") as text:
        return mztab.MzTab(text)


def test_mztab_loads_in_pyteomics(exported, lcms):
    loaded = by_pyteomics(exported(lcms, "mzTab"))
    rows = {}
    for table in (loaded.peptide_table, loaded.small_molecule_table):
        rows |= dict(zip(table["opt_global_feature_id"], table.filter(like="_assay").to_numpy(float)))
    np.testing.assert_equal(rows, {key: np.array(row) for key, row in MATRIX.items()})
    first = loaded.peptide_table.iloc[0]
    assert first.filter(like="study_variable[1]").tolist() == pytest.approx([20, 200**0.5, 10])
    assert first[["sequence", "accession", "modifications", "unique", "retention_time"]].tolist() == [
        "PECK", "'@P<1>", "0-CHEMMOD:+42.01,3-CHEMMOD:+57.02", 0, 60
    ]  # fmt: skip
    assert loaded.metadata["study_variable[1]-description"] == "'+s"
    assert loaded.metadata["ms_run[2]-location"] == "file:///data/%C3%A9%20%3C%23%3E.mzML"


def rows_of(path):
    with open(path, newline="", encoding="utf-8") as text:
        return list(csv.reader(text))


def test_msstats_has_one_row_for_each_ion_and_run(exported, lcms):
    header, *rows = rows_of(exported(lcms, "msstats"))
    assert header[:3] == ["ProteinName", "PeptideSequence", "PrecursorCharge"]
    assert header[6:] == ["Condition", "BioReplicate", "Run", "Intensity"]
    ion = ["'@P<1>;P2", MODIFIED, "2", "NA", "NA", "L"]
    assert rows == [[*ion, "'-ctrl", "'+s", "a", "10.0"], [*ion, "treated", "'+s", "'" + ODD, "30.0"]]


def by_anndata(path):
    import anndata

    with warnings.catch_warnings():
        warnings.simplefilter("error")  # it warns of any element that is not encoded as it should be
        return anndata.read_h5ad(path)


def test_anndata(exported, lcms):
    data = by_anndata(exported(lcms, "anndata"))[:, [str(key) for key in MATRIX]]
    np.testing.assert_equal(np.asarray(data.X).T, list(MATRIX.values()))
    np.testing.assert_equal(10 * np.asarray(data.layers["raw_intensity"]).T, list(MATRIX.values()))
    assert np.argwhere(data.layers["filled"]).tolist() == [[1, 0]]
    assert data.obs_names.tolist() == RUNS
    assert data.obs["Group"].tolist()[:2] == ["-ctrl", "treated"] and data.obs["mg_kg"].isna().all()
    assert data.var["sequence"].isna().tolist() == [False, True, False, True]


def test_a_maldi_result_has_a_column_for_each_sample(exported, maldi):
    data = by_anndata(exported(maldi, "anndata"))
    np.testing.assert_equal(data.X, [[1, NAN], [2, 3]])
    assert data.obs["Group"].isna().all()  # the spectra of the first sample disagree
    assert [(row[0], *row[-2:]) for row in rows_of(exported(maldi, "msstats"))[1:]] == [
        ("feature_0", "s", "1.0"), ("feature_0", "t", "2.0"), ("feature_2", "s", "NA"), ("feature_2", "t", "3.0")
    ]  # fmt: skip
    assert by_pyteomics(exported(maldi, "mztab")).small_molecule_table["exp_mass_to_charge"].tolist() == [1000.5, 3000]
    assert [feature.size() for feature in by_openms(exported(maldi, "consensusXML"))[1].values()] == [2, 1]


@pytest.mark.parametrize("format", [it for it in MAP_FORMATS if it != "anndata"])
def test_the_size_of_the_pieces_changes_nothing(exported, lcms, tmp_path, monkeypatch, format):
    whole = Path(exported(lcms, format)).read_bytes()
    monkeypatch.setattr(consensus_map, "CELLS_AT_ONCE", 1)
    assert Path(mslib.export(None, lcms, tmp_path / "pieces", format=format)).read_bytes() == whole


def test_mass_shifts():
    shifts = consensus_map.mass_shifts("[+8.01]?[+42.01]-AC[+57.02][-1]K[Label-X]-[-0.98]", 3)
    assert shifts == [(None, 8.01), (0, 42.01), (2, 57.02), (2, -1), (4, -0.98)]


def test_nothing_is_replaced_unasked(lcms, tmp_path):
    (out := tmp_path / "out.csv").write_text("mine")
    for target, options, cause in [
        (out, {}, "exists"),
        (tmp_path, {"overwrite": True}, "is a folder"),
        (lcms / "manifest.json", {"overwrite": True}, "belongs to the result"),
        (lcms / "mastermap" / "new.csv", {}, "belongs to the result"),
        (out, {"format": "excel"}, "no format 'excel'"),
        (out, {"format": "peaks-csv", "overwrite": True}, "not of maldi"),
    ]:
        with pytest.raises(UsageError, match=cause):
            mslib.export(None, lcms, target, **{"format": "msstats"} | options)
    assert out.read_text() == "mine"
    mslib.export(None, lcms, out, format="msstats", overwrite=True)
    assert out.read_text().startswith("ProteinName")


def test_a_result_without_features_is_refused(tmp_path):
    result = stored(tmp_path / "screened", "screen", run_tables(RUNS))
    with pytest.raises(UsageError, match="no features to export"):
        mslib.export(None, result, tmp_path / "out", format="apml")


def test_the_command_starts_no_spark(lcms, tmp_path):
    code = "import sys, mslib.cli; print(mslib.cli.main(sys.argv[1:]), 'pyspark' in sys.modules)"
    command = [sys.executable, "-c", code, "export", lcms, "--format", "mztab", "--out", tmp_path / "a.mzTab"]
    assert subprocess.check_output(command, text=True).splitlines()[-1] == "0 False"
