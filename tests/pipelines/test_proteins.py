"""Protein groups are the same in profile, classify and the exports."""

import json

import numpy as np
import pandas as pd
import pytest

import mslib
from mslib.errors import UsageError
from mslib.io.export import consensus_map
from mslib.io.export.unimod import modification_terms
from mslib.pipelines.classify.variables import match_groups
from tests.pipelines.made_results import make_result
from tests.pipelines.test_export import by_pyteomics

NAN = np.nan
BSA = "CON__P02769;bsa"


@pytest.fixture(autouse=True)
def no_report(request, monkeypatch):
    if "report" not in request.node.name:
        monkeypatch.setattr("mslib.report.page.render", lambda *_: "")


def study(out, peptides, values, **sheet):
    """`peptides` are (sequence, proteins), each a feature of its own mass and time."""
    features = pd.DataFrame(peptides, columns=["sequence", "protein"])
    features = features.assign(peptidoform=features["sequence"], shared=features["protein"].str.contains(";"), charge=2)
    features = features.assign(mz=400.0 + 10 * features.index, rt=60.0 * features.index)
    values = np.array(values, float)
    return make_result(
        out, features, values, pd.DataFrame({"run": [f"r{it}" for it in range(values.shape[1])]} | sheet)
    )


def matrix(result, name="protein"):
    return pd.read_csv(f"{result.path}/{name}_matrix.tsv", sep="\t", index_col=0)


def mztab(result, folder):
    return by_pyteomics(mslib.export(None, result, folder / "out.mzTab", format="mztab", overwrite=True))


def of_samples(table):
    return table.filter(like="abundance_study_variable").to_numpy(float)


@pytest.fixture
def digest(tmp_path):
    peptides = [("AK", BSA), ("CK", BSA), ("DK", BSA), ("EK", "=X"), ("FK", "=X;Y"), ("GK", "Y"), ("HK", "Y;Z")]
    return study(tmp_path / "r", peptides, np.outer([1, 2, 4, 10, 20, 40, 80], [1, 3]), sample=["S", "T"])


@pytest.mark.parametrize(("rule", "y"), [("unique", [1, 40]), ("parsimony", [2, 120]), ("razor", [3, 140])])
def test_the_matrix_and_the_exports_agree(digest, no_jvm, tmp_path, rule, y):
    result = mslib.profile(no_jvm, digest, settings={"proteins.peptides": rule})
    expected = {"'=X": [1, 10, 30], BSA: [3, 7, 21], "Y": [*y, 3 * y[1]]}
    assert {name: row.tolist() for name, row in matrix(result).iterrows()} == expected
    assert result.to_pandas("protein_groups").to_numpy().tolist() == [
        ["=X", 1, 1, 0, 0, 1, False], [BSA, 2, 3, 0, 0, 3, True], ["Y", 1, 1, 1, 1, y[0], False]
    ]  # fmt: skip
    loaded = mztab(result, tmp_path)
    proteins = loaded.protein_table
    assert proteins["accession"].tolist() == ["'=X", "CON__P02769", "Y"]
    assert proteins.iloc[1][["ambiguity_members", "opt_global_contaminant"]].tolist() == ["bsa", 1]
    np.testing.assert_allclose(of_samples(proteins), [row[1:] for row in expected.values()])
    assert set(loaded.peptide_table["accession"]) == set(proteins["accession"])
    rows = pd.read_csv(mslib.export(None, result, tmp_path / "msstats.csv", format="msstats"))
    assert rows.groupby("ProteinName")["PeptideSequence"].nunique()[[BSA, "Y"]].tolist() == [3, y[0]]


def test_openms_loads_the_mztab(digest, tmp_path):
    import pyopenms

    path = mslib.export(None, digest, tmp_path / "out.mzTab", format="mztab")
    pyopenms.MzTabFile().store(str(tmp_path / "again.mzTab"), pyopenms.MzTabFile().load(path))
    rows = [line.split("\t") for line in (tmp_path / "again.mzTab").read_text().splitlines()]
    assert [row[1] for row in rows if row[0] == "PRT"] == ["'=X", "CON__P02769", "Y"]


@pytest.mark.parametrize("cells", [1, 1000])
def test_the_parts_of_an_ion_are_summed_over_fractions(no_jvm, tmp_path, monkeypatch, cells):
    """AK is three features: two replicates of S's first fraction that were not linked, and the second fraction."""
    monkeypatch.setattr(consensus_map, "CELLS_AT_ONCE", cells)
    values = [[10, NAN, NAN, 20, NAN], [NAN, 10, NAN, NAN, NAN], [NAN, NAN, 5, NAN, 10], [NAN, NAN, 1, NAN, 2]]
    values += [[3, 5, 6, 7, NAN], [1, 3, 5, NAN, 9]]
    peptides = [*[("AK", "P")] * 3, ("CK", "P"), ("DK", "Q"), (None, None)]
    source = study(tmp_path / "r", peptides, values, sample=list("SSSTT"), fraction=list("11212"))
    result = mslib.profile(no_jvm, source)
    ions, proteins = [[15, 30], [1, 2], [10, 7]], [[16, 32], [10, 7]]
    assert matrix(result, "peptide")[["S", "T"]].to_numpy().tolist() == ions
    assert matrix(result)[["S", "T"]].to_numpy().tolist() == proteins
    loaded = mztab(result, tmp_path)
    np.testing.assert_allclose(of_samples(loaded.peptide_table), ions)
    np.testing.assert_allclose(of_samples(loaded.protein_table), proteins)
    np.testing.assert_allclose(of_samples(loaded.small_molecule_table), [[7, 9]])
    np.testing.assert_allclose(loaded.protein_table.filter(like="_assay").iloc[0].astype(float), [10, 10, 6, 20, 12])
    assert loaded.peptide_table["opt_global_feature_ids"].iloc[0] == "0,1,2"


@pytest.mark.parametrize("targets", [None, "sample,up\nA,1\nB,2\nC,4\n"])
def test_matrices_and_report_need_no_profile(no_jvm, tmp_path, targets):
    values = np.where(np.eye(3), [1, 2, 3], NAN)
    source = study(tmp_path / "r", [("AK", "P"), ("CK", "P"), ("DK", "Q")], values, sample=list("ABC"))
    (tmp_path / "targets.csv").write_text(targets or "")
    result = mslib.profile(no_jvm, source, tmp_path / "out", targets=targets and tmp_path / "targets.csv")
    np.testing.assert_equal(matrix(result).to_numpy(), [[2, 1, 2, NAN], [1, NAN, NAN, 3]])
    (warning,) = result.manifest["warnings"]
    assert "no profile clusters" in warning and result.to_pandas("proteins").empty


def test_one_sample_in_fractions(no_jvm, tmp_path):
    source = study(tmp_path, [("AK", "P")] * 2, [[1, NAN], [NAN, 2]], sample=["S", "S"], fraction=["1", "2"])
    assert matrix(mslib.profile(no_jvm, source)).to_numpy().tolist() == [[1, 3]]


def cohort(out, changed, seed):
    """Twenty proteins of two peptides each, of which the first is eight times as high in the class b."""
    values = np.random.default_rng(seed).lognormal(10, 0.1, (40, 8))
    values[:2, 4:] *= 8
    peptides = [("A" * it + "K", changed if it < 2 else f"P{it // 2}") for it in range(40)]
    return study(out, peptides, values, sample=list("ABCDEFGH"), group=list("aaaabbbb"))


def test_classify_ranks_proteins_and_predicts_from_them(no_jvm, tmp_path):
    trained = mslib.classify(no_jvm, cohort(tmp_path / "r", BSA, 0), settings={"level": "protein", "features": 1})
    ranking, means = trained.to_pandas("ranking"), trained.to_pandas("class_means").query("protein == @BSA")["mean"]
    assert (len(ranking), *ranking.iloc[0][["protein", "highest_in", "contaminant"]]) == (20, BSA, "b", True)
    assert means.tolist() == pytest.approx(np.log2(2 * np.exp(10)) + np.array([0, 3]), abs=0.15)
    assert trained.plot("ranking").axes[0].get_yticklabels()[0].get_text() == f"{BSA} (contaminant)"
    new = cohort(tmp_path / "new", "bsa", 1)
    assert "".join(mslib.classify(no_jvm, new, model=trained).to_pandas("predictions")["predicted"]) == "aaaabbbb"
    model = json.loads((tmp_path / "r/model.json").read_text())
    model["groups"]["names"].pop()
    (tmp_path / "r/model.json").write_text(json.dumps(model))
    with pytest.raises(UsageError, match="damaged"):
        mslib.classify(no_jvm, new, tmp_path / "out", model=trained)


def test_a_group_is_found_again_by_any_of_its_proteins():
    assert match_groups(["A;B", "C", "D;E", "F"], ["C;X", "B", "D", "E"]).tolist() == [1, 0, -1, -1]


def test_ranking_proteins_needs_identifications(no_jvm, tmp_path):
    source = study(tmp_path, [("AK", "")], [[1, 2, 3, 4]], sample=list("ABCD"), group=list("aabb"))
    with pytest.raises(UsageError, match=r"has no proteins.*--ids"):
        mslib.classify(no_jvm, source, settings={"level": "protein"})


def test_fractions_are_not_compared_as_replicates(no_jvm, tmp_path):
    sheet = {"sample": list("SSTT"), "fraction": list("1212"), "group": list("aabb")}
    with pytest.raises(UsageError, match="two classes of two samples"):
        mslib.classify(no_jvm, study(tmp_path, [("AK", "P")], [[1, 2, 3, 4]], **sheet), by="group")


@pytest.mark.parametrize(
    ("form", "sequence", "expected"),
    [
        ("[+42.0106]-M[+15.9949]C[+57.0215]K", "MCK", [(0, "UNIMOD:1"), (1, "UNIMOD:35"), (2, "UNIMOD:4")]),
        ("Q[-17.0265]N[-17.0265]K", "QNK", [(1, "UNIMOD:28"), (2, "UNIMOD:385")]),
        ("[-18.0106]-ES[-18.0106]K", "ESK", [(0, "UNIMOD:27"), (2, "UNIMOD:23")]),
        ("C[-17.0265]K[+304.2054]K[+304.2071]", "CKK", [(1, "UNIMOD:385"), (2, "UNIMOD:730"), (3, "UNIMOD:2016")]),
        ("[+79.97]?A[Odd]K[UniMod:1848]", "AK", [(None, "CHEMMOD:+79.97"), (2, "UNIMOD:1848")]),
    ],
)
def test_unimod_accessions(form, sequence, expected):
    assert [(position, term.accession) for position, term in modification_terms(form, sequence)] == expected
