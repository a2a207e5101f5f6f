"""What each search engine's files say in a way of their own."""

import unicodedata

import numpy as np
import pandas as pd
import pytest

from mslib.errors import InputError
from mslib.io.features.discover import is_run
from mslib.io.ids.identifications import describe_identifications, is_identification_file, read_matches
from mslib.io.ids.run_lookup import RunFinder
from mslib.params.ids import IdsParams
from tests.io.ids.selection import read_identifications
from tests.io.raw import raw_files

# Acetyl-AM(ox)C(cam)K, from Unimod's masses: 451.19231 + 42.01057 + 15.99491 + 57.02146 is 566.21925 Da.
PEPTIDE, MZ = "[+42.0106]-AM[+15.9949]C[+57.0215]K", 284.11690
PERCOLATOR = "PSMId\tscore\tq-value\tposterior_error_prob\tpeptide\tproteinIds\n"
CRUX = "file_idx\tscan\tcharge\tspectrum precursor m/z\tpeptide mass\tpercolator q-value\tsequence\tprotein id\n"
METAMORPHEUS = (
    "File Name\tScan Number\tScan Retention Time\tPrecursor Charge\tBase Sequence\tFull Sequence\t"
    "Peptide Monoisotopic Mass\tProtein Accession\tDecoy/Contaminant/Target\tQValue\n"
)
FRAGPIPE = "Spectrum\tPeptide\tCharge\tRetention\tProbability\tQvalue\tAssigned Modifications\tProtein"
CHANGES = "N-Term(Prot)(Met-loss+Acetyl); M3(Oxidation); C4(Carbamidomethyl)"
ONE_MATCH = [
    PERCOLATOR + "/d/a_7_2_1\t3\t0.001\t0.01\tK.n[42.0106]AM[15.9949]C[57.0215]K.R\tP\tQ\n"
    "/d/a_8_2_1\t0\t0.2\t0.5\t-.GGK.-\tP\n",
    PERCOLATOR + "a.7.7.2_1\t3\t0.001\t0.01\tK.n[43]AM[147]C[160]K2.-\tP\tQ\t\n",
    PERCOLATOR + "a_SII_3_1_7_2_1\t3\t0.001\t0.01\tK.[UNIMOD:1]AM[UNIMOD:35]C[UNIMOD:4]K.R\tP\trev_R\tQ\n",
    CRUX + "a\t7\t2\t284.1171\t509.19\t0.001\t[42.01]AM[15.99]CK\tP(12),Q(3)\n",
    METAMORPHEUS + "a-calib\t7\t1.025\t2.00000\tAMCK\t[UniProt:N-acetylalanine on A]AM[Common Variable:Oxidation on M]"
    "C[Common Fixed:Carbamidomethyl on C]K\t566.21925\tP|Q\tT\t0.001\n"
    "a-calib\t8\t2\t2\tGIK|GLK\tGIK|GLK\t316.2|316.2\tP|R\tT\t0.001\na-calib\t9\t2\t2\tGGK\tGGK\t260.148\tR\tD\t0.001\n",
    *(
        f"Annotated Sequence\tModifications\tProtein Accessions\tCharge\tRank\t{time}\tFirst Scan\tSpectrum File\t"
        f"Percolator q-Value\n[-].mAmcK.[A]\t{CHANGES}\tP; Q\t2\t1\t1.025\t7\ta.raw\t0.001\n"
        "[K].GGK.[A]\t\tR\t2\t2\t1.025\t7\ta.raw\t0.001\n"
        for time in ("RT [min]", "RT in min", "RT..min.")
    ),
]


@pytest.fixture
def read(tmp_path):
    """The run `a` has its scan 7 at 61.5 s."""
    (tmp_path / "a.mzML").write_text(raw_files.mzml(raw_files.spectrum(61.5, id="scan=7", level=2)))

    def written(text, name="search.txt"):
        (tmp_path / name).write_text(text)
        found = read_identifications(str(tmp_path / name), {"a": str(tmp_path / "a.mzML")}, IdsParams())
        assert describe_identifications(str(tmp_path / name))["matches_kept"] == found.kept
        return found

    return written


@pytest.mark.parametrize("text", ONE_MATCH, ids=range(len(ONE_MATCH)))
def test_each_table_gives_the_same_match(read, tmp_path, text):
    (row,) = read(text).matches.itertuples()
    assert (row.peptidoform, row.proteins, row.spectrum, row.charge) == (PEPTIDE, ("P", "Q"), "scan=7", 2)
    assert (row.rt, row.mz, row.q_value) == pytest.approx((61.5, MZ, 0.001), abs=1e-4)
    assert is_identification_file(str(tmp_path / "search.txt"))
    assert not is_run(str(tmp_path / "search.txt"))


def test_percolator_says_what_it_cannot_know(read):
    assert "unmodified cysteine" in read(PERCOLATOR + "a_7_2_1\t3\t0\t0\tK.AMCK.R\tP\n").warnings[0]
    with pytest.raises(InputError, match=r"search.txt: line 2, PSMId: '17' gives no scan and charge"):
        read(PERCOLATOR + "17\t3\t0\t0\tK.AMK.R\tP\n")
    with pytest.raises(InputError, match=r"line 2, scan: '14.971' is not a scan number"):
        read(CRUX + "a\t14.971\t2\t226.6034\t451.1923\t0.001\tAMCK\tP\n")
    row = "{}\t7\t2\t226.6034\t451.1923\t0.001\tAMCK\tP\n".format
    assert read(CRUX + row(0), "a.percolator.txt").matches["peptidoform"].tolist() == ["AMCK"]
    with pytest.raises(InputError, match=r"matches no run.*file index 1"):
        read(CRUX + row(0) + row(1), "a.percolator.txt")


@pytest.mark.parametrize(("q_value", "kept"), [(0, ["AK"]), (0.005, ["AK", "GK"])])
def test_q_values_that_are_all_zero_give_way_to_the_probability(read, q_value, kept):
    found = read(f"{FRAGPIPE}\na.7.7.2\tAK\t2\t60\t0.99\t0\t\tP\na.8.8.2\tGK\t2\t60\t0.5\t{q_value}\t\tP\n").matches
    assert found["sequence"].tolist() == kept
    assert found["q_value"].isna().all() == (q_value == 0)


def test_a_flagged_contaminant_shows_in_its_accession(read):
    tables = {
        f"{FRAGPIPE}\tIs Contaminant\na.7.7.2\tAK\t2\t60\t1\t0\t\tP\ttrue\n": ("CON__P",),
        f"{FRAGPIPE}\tIs Contaminant\na.7.7.2\tAK\t2\t60\t1\t0\t\tcontam_P\ttrue\n": ("contam_P",),
        METAMORPHEUS + "a\t7\t1\t2\tAK\tAK\t\tP\tC\t0\n": ("CON__P",),
        "Sequence,Modifications,Protein Accessions,Charge,First Scan,Spectrum File,q-Value,Contaminant\n"
        "AK,,P,2,7,a.raw,0,True\n": ("CON__P",),
        "Raw file,Modified sequence,Proteins,Charge,m/z,PEP,Potential contaminant\n"
        "a,_AK_,bsa;CON__P,2,109.5786,0,+\n": ("CON__P", "bsa"),
    }
    for text, proteins in tables.items():
        assert read(text).matches["proteins"].tolist() == [proteins]


def mzidentml(location, *passes):
    results = "".join(
        f'<SpectrumIdentificationResult spectrumID="scan={scan}" spectraData_ref="d"><SpectrumIdentificationItem '
        f'rank="1" chargeState="2" peptide_ref="p" passThreshold="{it}"><cvParam name="PSM-level q-value" '
        'value="0.001"/></SpectrumIdentificationItem></SpectrumIdentificationResult>'
        for scan, it in enumerate(passes, 7)
    )
    return (
        f'<MzIdentML><Peptide id="p"><PeptideSequence>AMK</PeptideSequence><Modification {location} '
        f'monoisotopicMassDelta="15.994915"/></Peptide><SpectraData id="d" location="a.mzML"/>{results}</MzIdentML>'
    )


@pytest.mark.parametrize(
    ("location", "text"),
    [("", "[+15.9949]?AMK"), ('location="-1"', "[+15.9949]?AMK"), ('location="0"', "[+15.9949]-AMK")],
)
def test_mzidentml_drops_what_fails_its_threshold_and_places_no_modification_by_guess(read, location, text):
    (row,) = read(mzidentml(location, "true", "false", "0"), "x.mzid").matches.itertuples()
    assert (row.spectrum, row.peptidoform, row.mz) == ("scan=7", text, pytest.approx(183.09629, abs=1e-4))


def test_a_file_that_rejects_its_matches_says_so(read):
    assert "itself rejects" in read(mzidentml("", "false"), "x.mzid").warnings[0]


def test_mztab_places_no_modification_by_guess(tmp_path):
    rows = "".join(f"PSM\tAMK\t{it}UNIMOD:35\t2\n" for it in ("null-", "", "0-"))
    (tmp_path / "x.mzTab").write_text(f"MTD\tmzTab-version\t1.0\nPSH\tsequence\tmodifications\tcharge\n{rows}")
    assert read_matches(str(tmp_path / "x.mzTab"))["peptidoform"].tolist() == [
        *["[+15.9949]?AMK"] * 2,
        "[+15.9949]-AMK",
    ]


@pytest.mark.parametrize("on_disk", ["NFC", "NFD"])
def test_a_name_is_found_in_any_unicode_form(on_disk):
    names = [unicodedata.normalize(on_disk, it) for it in ("Müller_5µg", "été/qc", "hiver/qc")]
    finder = RunFinder({name: f"/data/{name}.mzML" for name in names})
    spellings = [unicodedata.normalize(form, "MÜLLER_5µg.raw") for form in ("NFC", "NFD", "NFKC")]
    for source in (*spellings, "M%C3%BCller_5%C2%B5g", "MÃ¼ller_5Âµg"):
        assert finder.find(source, "x.tsv", is_only_source=False) == names[0]
    for form in ("NFC", "NFD"):
        assert finder.find(unicodedata.normalize(form, "D:\\été\\qc.raw"), "x.tsv", is_only_source=False) == names[1]


def test_a_renamed_run_is_found_by_either_name():
    paths = {"old": "/d/new.mzML", "a": "/d/a_bad.mzML", "d/a": "/d/a.mzML", "t/x": "/d/t.csv#x"}
    finder = RunFinder(paths | {"day1/qc": "/day1/first.mzML", "day2/qc": "/day2/qc.mzML"})
    found = {"old.raw": "old", "new.raw": "old", "A": "d/a", "a_bad": "a", "x": "t/x", "/day1/qc.mzML": "day1/qc"}
    assert {source: finder.find(source, "s.tsv", is_only_source=False) for source in found} == found


def test_metamorpheus_gives_the_known_ions(real_data):
    truth = pd.read_csv(real_data("peptides/jurkat/truth.tsv"), sep="\t").sort_values(["run", "rt", "mz"])
    path, runs = real_data("peptides/jurkat/AllPSMs.psmtsv"), {run: f"/data/{run}.mzML" for run in truth["run"]}
    found = read_identifications(str(path), runs, IdsParams()).matches.sort_values(["run", "rt", "mz"])
    assert found[["mz", "rt", "charge"]].to_numpy() == pytest.approx(truth[["mz", "rt", "charge"]].to_numpy(), abs=2e-5)
    written = truth["peptide"].str.replace(r"\[[^]]*Oxid[^]]*]", "[+15.9949]", regex=True)
    assert found["peptidoform"].tolist() == written.str.replace(r"\[Common[^]]*]", "[+57.0215]", regex=True).tolist()


@pytest.mark.parametrize(("name", "count"), [("percolator_psms.txt", 6), ("proteome_discoverer_psms.csv", 247)])
def test_the_masses_of_real_tables_are_those_that_were_measured(real_data, name, count):
    path = real_data(f"formats/other/{name}")
    found, table = read_matches(str(path)), pd.read_csv(path, sep=None, engine="python")
    measured = table["m.z..Da." if name.endswith("csv") else "spectrum precursor m/z"]
    assert len(found) == count
    assert np.abs(found["mz"] - measured).max() < 0.02
