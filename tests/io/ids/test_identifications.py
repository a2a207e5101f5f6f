import gzip
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest
from lxml import etree

from mslib.errors import InputError
from mslib.io.ids.fdr import decoy_q_values
from mslib.io.ids.identifications import describe_identifications, read_matches
from mslib.io.ids.peptidoform import MODIFICATIONS, RESIDUES, parse, peptidoform
from mslib.io.ids.psm import confidence_of
from mslib.io.ids.run_lookup import RunFinder, times_of
from mslib.params.ids import IdsParams
from tests.io.ids.selection import read_identifications

RUNS = {"a": "/data/a.mzML"}


def pepxml(*hits, base="a"):
    queries = "".join(
        f'<spectrum_query start_scan="{scan}" assumed_charge="2" retention_time_sec="{scan}"><search_result>'
        f'<search_hit hit_rank="1" peptide="PEPTIDEK" protein="{protein}">{inside}</search_hit>'
        "</search_result></spectrum_query>"
        for scan, (protein, inside) in enumerate(hits, 1)
    )
    run = f'<msms_run_summary base_name="{base}">{queries}</msms_run_summary>'
    return f"<msms_pipeline_analysis>{run}</msms_pipeline_analysis>"


def score(name, value):
    return f'<search_score name="{name}" value="{value}"/>'


@pytest.fixture
def read(tmp_path):
    def written(text, name="search.xml", **settings):
        (tmp_path / name).write_bytes(text if isinstance(text, bytes) else text.encode())
        return read_identifications(str(tmp_path / name), RUNS, IdsParams(**settings))

    return written


@pytest.mark.parametrize(
    "text",
    [
        ".(Acetyl)AM(Oxidation)C(Carbamidomethyl)K(Label:13C(6)15N(2))",
        "_(Acetyl (Protein N-term))AM(Oxidation (M))C(Carbamidomethyl (C))K(UniMod:259)_",
        "[+42.0106]-AM[+15.995]C[+57.021465]K[+8.0142]",
        "n[43]AM[147]C[160]K[136]",
        "_(ac)AM(ox)C[+57]K[+8]_",
    ],
)
def test_every_spelling_gives_one_peptidoform(text):
    peptide = peptidoform(*parse(text), None)
    assert peptide.text == "[+42.0106]-AM[+15.9949]C[+57.0215]K[+8.0142]"
    assert peptide.mass == pytest.approx(451.19231 + 123.04114, abs=1e-4)


def test_the_stated_mass_reveals_what_the_file_leaves_out():
    assert peptidoform("AMCK", (), 508.2138).text == "AMC[+57.0215]K"
    assert peptidoform("AMCK", (), 459.2065) == ("[+8.01]?AMCK", 459.2065)
    assert peptidoform(*parse("AM(Rare)CK"), 600.0) == ("AM[Rare]CK", 600.0)


def test_masses_are_those_of_unimod():
    package = find_spec("pyopenms") or pytest.skip("pyopenms, which holds a copy of Unimod, is not installed")
    unimod = etree.parse(Path(package.origin).parent / "share/OpenMS/CHEMISTRY/unimod.xml")
    residues = {it.get("title"): float(it.get("mono_mass")) for it in unimod.iter("{*}aa")}
    assert [RESIDUES[it] for it in "ACDEFGHIKLMNPQRSTUVWY"] == pytest.approx(
        [residues[it] for it in "ACDEFGHIKLMNPQRSTUVWY"], abs=3e-6
    )
    known = {int(it.get("record_id")): it for it in unimod.iter("{*}mod")}
    for number, name, shift in MODIFICATIONS:
        assert (name, shift) == (known[number].get("title"), float(known[number].find("{*}delta").get("mono_mass")))


@pytest.mark.parametrize(
    ("name", "kind", "value"),
    [
        ("MS-GF:QValue", "q_value", 0.25),
        ("percolator:Q value", "q_value", 0.25),
        ("PSM-level q-value", "q_value", 0.25),
        ("Posterior Error Probability", "probability", 0.75),
        ("percolator:PEP", "probability", 0.75),
        ("Scaffold:Peptide Probability", "probability", 0.25),
        ("X\\!Tandem:expect", "expect", 0.25),
        ("Mascot:score", "score", 0.25),
        ("phosphoRS:site probability", None, None),
        ("protein-level q-value", None, None),
    ],
)
def test_score_names(name, kind, value):
    found = {key: it for key, it in confidence_of([(name, "0.25")])._asdict().items() if not np.isnan(it)}
    assert found == ({kind: value} if kind else {})


def test_q_values_from_decoys_by_hand():
    decoy = np.array([0, 0, 1, 0, 0, 1, 1], bool)
    assert decoy_q_values(-np.arange(7.0), decoy) == pytest.approx([0, 0, 0.25, 0.25, 0.25, 0.5, 0.75])


def test_iprophet_overrules_peptideprophet(read):
    both = '<peptideprophet_result probability="{}"/><interprophet_result probability="{}"/>'
    found = read(gzip.compress(pepxml(("P", both.format(0.99, 0.1)), ("P", both.format(0.5, 0.95))).encode()))
    assert (found.matches.rt.tolist(), found.warnings) == ([2], [])
    assert found.matches.mz.tolist() == pytest.approx([464.73474], abs=1e-5)


def test_bare_scores_are_filtered_by_their_decoys(read):
    hits = [(protein, score("xcorr", 9 - place)) for place, protein in enumerate(["P", "P", "odd_P", "P"])]
    assert read(pepxml(*hits), decoy_prefix="odd_").matches.rt.tolist() == [1, 2]


def test_a_protein_that_is_called_rev_is_no_decoy(read):
    real = ["sp|P04618|REV_HV1H2", "P04618|REV_HV1H2", "sp|Q9UBZ9|REV1_HUMAN"]
    decoys = ["rev_sp|P1|A_HUMAN", "REV__P1", "sp|REV_P1|A_HUMAN", "sp|P1_REVERSED|A_HUMAN", "sp|P1|DECOY_A"]
    found = read(pepxml(*((protein, score("q-value", 0)) for protein in real + decoys)))
    assert [protein for (protein,) in found.matches.proteins] == real


def test_a_peptide_of_a_target_and_a_decoy_is_a_target(read):
    found = read(pepxml(("DECOY_Q", '<alternative_protein protein="P"/>' + score("q-value", 0))))
    assert found.matches.proteins.tolist() == [("P",)]


def test_a_file_without_error_rates_is_not_silently_trusted(read):
    found = read(pepxml(("P", score("expect", 1e-5)), ("P", score("expect", 3))))
    assert len(found.matches) == 1
    assert "error rate is unknown" in found.warnings[0]
    with pytest.raises(InputError, match="trust_unscored"):
        read(pepxml(("P", score("xcorr", 3))))
    assert len(read(pepxml(("P", score("xcorr", 3))), trust_unscored=True).matches) == 1


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (pepxml(("P", score("expect", 0)), base="C:\\raw\\other.raw"), "matches no run.*describes other"),
        (pepxml(("P", score("expect", 0)))[:-30], "truncated"),
        (pepxml(("P", score("expect", "high"))), "'high' is not a number"),
        (pepxml(("P", "")).replace('peptide="PEPTIDEK"', ""), "lacks 'peptide'"),
        ("mz,rt\n1,2\n", "it is not pepXML"),
        ("", "it is not pepXML"),
    ],
)
def test_a_useless_file_is_named_with_the_cause(read, text, cause):
    with pytest.raises(InputError, match=f"search.xml: .*{cause}"):
        read(text)


def test_tables_with_modifications_decoys_and_transfers(read):
    fragpipe = (
        "Spectrum\tPeptide\tCharge\tRetention\tProbability\tAssigned Modifications\tProtein\tMapped Proteins\n"
        "a.00007.00007.2\tAMK\t2\t61.5\t0.99\tN-term(42.0106), 2M(15.9949)\tP\tQ, rev_R\n"
    )
    sage = (
        "peptide\tproteins\tfilename\tscannr\trank\tlabel\tcharge\trt\tspectrum_q\n"
        "[+42.010565]-AM[+15.9949]K\tQ;P\ta.mzML\tscan=7\t1\t1\t2\t1.025\t0.001\n"
        "MAK\tS\ta.mzML\tscan=7\t2\t1\t2\t1.025\t0.001\nGGK\tT\ta.mzML\tscan=8\t1\t-1\t2\t2\t0.001\n"
    )
    maxquant = (
        "Raw file\tModified sequence\tProteins\tType\tCharge\tm/z\tRetention time\tPEP\tMS/MS scan number\tReverse\n"
        "a\t_(ac)AM(ox)K_\tP;Q\tMSMS\t2\t204.1016\t1.025\t0.01\t7\t\n"
        "a\t_GGK_\t\tMSMS\t2\t131.08\t2\t0.01\t8\t+\na\t_MAK_\tS\tMULTI-MATCH\t2\t175.1\t3\tNaN\t\t\n"
    )
    for text in (fragpipe, sage, maxquant):
        (row,) = read(text, "matches.tsv").matches.itertuples()
        assert (row.peptidoform, row.proteins, row.spectrum) == ("[+42.0106]-AM[+15.9949]K", ("P", "Q"), "scan=7")
        assert (row.rt, row.mz) == pytest.approx((61.5, 204.1016), abs=1e-3)


@pytest.mark.parametrize(
    ("source", "file", "run"),
    [
        ("C:\\data\\RUN1.raw", "x.mzid", "run1"),
        ("file:///old/run%2010.mzML", "x.mzTab", "run 10"),
        ("run1_calibrated.mzML", "x.pepXML", "run1"),
        ("", "run1_OMSSA.idXML", "run1"),
        ("", "run12.idXML", None),
        ("renamed", "interact-run1.pep.xml", "run1"),
        ("run1_F2", "run1_F2.pep.xml", None),
        ("/old/day2/qc", "x.pep.xml", "day2/qc"),
        ("qc", "x.pep.xml", None),
        ("run%2010.mzML", "x.mzid", "run 10"),
        ("run1-calib", "AllPSMs.psmtsv", "run1"),
    ],
)
def test_finds_the_run(source, file, run):
    paths = {name: f"/data/{name}.mzML" for name in ("run1", "run 10", "day1/qc", "day2/qc")}
    assert RunFinder(paths).find(source, f"/ids/{file}", is_only_source=True) == run


def test_times_by_native_id_scan_or_index():
    ids = ["controllerType=0 controllerNumber=1 scan=5", "function=1 scan=6", "function=2 scan=6"]
    times = times_of(["scan=5", "5", "index=1", "function=2 scan=6", "scan=6", "scan=1"], ids, np.array([1.0, 2, 3]))
    assert times == pytest.approx([1, 1, 2, 3, np.nan, np.nan], nan_ok=True)


def test_a_missing_time_comes_from_the_scan(real_data):
    stem = str(real_data("formats/ids")) + "/201208-378803"
    found = read_identifications(f"{stem}-msgf.mzid", {"run": f"{stem}.mzML"}, IdsParams(max_q=1)).matches
    both = found.merge(read_matches(f"{stem}-cm.pep.xml"), on="spectrum")  # Comet wrote the times, to 0.1 s
    assert len(both) > 30
    assert both.rt_x.to_numpy() == pytest.approx(both.rt_y.to_numpy(), abs=0.06)


@pytest.mark.parametrize(
    ("name", "kind", "count"),
    [
        ("201208-378803-cm.pep.xml", "pepXML", 174),
        ("201208-378803-msgf.mzid", "mzIdentML", 107),
        ("FraggerPsm_FragPipev21.1_psm.tsv", "FragPipe", 5),
        ("MaxQuant_2_5_1_evidence_sample.txt", "MaxQuant", 918),
        ("PXD053286-G1_PTMiprophet.slice.pep.xml", "pepXML", 1),
        ("ProteomicsLFQ_1_out.mzTab", "mzTab", 115),
        ("comet_peptideprophet.pep.xml", "pepXML", 2),
        ("maxquant.mzTab", "mzTab", 6),
        ("msms.txt", "MaxQuant", 41),
        ("results.sage.tsv", "Sage", 1),
        ("resultsIM.sage.tsv", "Sage", 1),
        ("xtandem_peptideprophet.pepXML", "pepXML", 4),
    ],
)
def test_real_files_read_and_their_masses_are_explained(real_data, name, kind, count):
    path = str(real_data(f"formats/ids/{name}"))
    matches = read_matches(path)
    assert (describe_identifications(path)["format"], len(matches)) == (kind, count)
    assert not (matches.measured | matches.peptidoform.str.contains("?", regex=False)).any()


def test_small_molecule_mztab_is_refused(real_data):
    with pytest.raises(InputError, match="no peptide identifications"):
        read_matches(str(real_data("formats/ids/Sample-2.3.mzTab")))


@pytest.mark.parametrize("run", ["BSA1", "BSA2", "BSA3"])
def test_idxml_and_pepxml_give_the_same_ions(real_data, run):
    paths = [str(real_data(f"lcms/bsa_ids/{run}{end}")) for end in ("_OMSSA.idXML", ".pepXML")]
    first, second = (read_identifications(path, {run: f"/{run}.mzML.gz"}, IdsParams()).matches for path in paths)
    columns = ["run", "peptidoform", "charge", "mz", "proteins"]
    assert len(first) > 10
    assert first[columns].equals(second[columns])
