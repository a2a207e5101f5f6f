"""Each format's sheet, written as its tool writes it, and the design that its documentation says it states."""

import re

import pandas as pd
import pytest

from mslib._warnings import collecting_warnings, pending_summary, pending_warnings
from mslib.errors import UsageError
from mslib.io.samples.columns import blanks, injection_order, label, qcs
from mslib.io.samples.design import Design
from mslib.io.samples.join import join_sheets
from mslib.io.samples.sheet import read_sheet


@pytest.fixture
def read(tmp_path):
    """A `;` in the text stands for a tab."""

    def design(text, runs="abcd", name="sheet.tsv", **options):
        (tmp_path / name).write_text(text.replace(";", "\t").replace("&", ";"), "utf-8")
        return Design(read_sheet(str(tmp_path / name), list(runs), **options))

    with collecting_warnings():
        yield design


def rows(design, *parts):
    return [" ".join(map(str, row)) for row in zip(*(getattr(design, part) for part in parts))]


SDRF = "source name;characteristics[biological replicate];comment[data file];comment[label];"


def test_sdrf_sources_are_the_replicates_and_all_factors_the_condition(read):
    design = read(
        f"{SDRF}comment[fraction identifier];factor value[diet];Factor Value[sex]\n"
        "m1;1;a.raw;AC=MS:1002038&NT=label free sample;1;fat;NT=male&AC=PATO:0000384\n"
        "m1;1;b.raw;label free sample;2;fat;male\n"
        "m2;1;c.raw;label free sample;1;fat;female\n"
        "m3;1;d.raw;Not Available;2;lean;Not Available\n"
    )
    assert rows(design, "bioreplicate", "fraction", "condition") == [
        "m1 0 fat|male", "m1 1 fat|male", "m2 0 fat|female", "m3 1 lean|NA",
    ]  # fmt: skip
    assert pending_summary()[0].endswith("It describes 4 runs: 3 samples, 3 conditions, 2 fractions.")
    assert "condition from 'factor value[diet]' and 'Factor Value[sex]'" in pending_summary()[0]
    assert not pending_warnings()


def test_sdrf_types_batches_and_a_source_that_was_grown_twice(read):
    design = read(
        f"{SDRF}characteristics[sample type];comment[sample preparation batch];comment[width]\n"
        "HeLa;1;a.raw;;study sample;x;\ufffd2\nHeLa;2;b.raw;;negative control;y;1\n"
        "pool;1;c.raw;;quality control sample;x;1\nnone;1;d.raw;;empty;Not Applicable;1\n"
    )
    assert rows(design, "sample", "control") == ["HeLa_1 ", "HeLa_2 ", "pool QC", "none blank"]
    assert label(design.sheet, "batch").tolist() == ["x", "y", "x", ""]
    assert design.sheet["comment[width]"][0] == "\ufffd2"  # the file's own, in valid UTF-8


@pytest.mark.parametrize(
    "text",
    [
        f"{SDRF}x\ns;1;a.raw;TMT126;1\nt;1;a.raw;TMT127;1\n",
        f"{SDRF}x\ns;1;a.raw;AC=PRIDE:0000615&NT=SILAC heavy;1\n",
        "Fraction_Group;Fraction;Spectra_Filepath;Label;Sample\n1;1;a.mzML;1;1\n1;1;a.mzML;2;2\n",
        "Run;Fraction;Channel;Condition;Mixture;BioReplicate\na;1;126;x;1;1\na;1;127;y;1;2\n",
        "plex;channel;sample;sample_name;condition;replicate\np;126;s;s;x;1\n",
    ],
)
def test_a_labelled_study_is_refused(read, text):
    with pytest.raises(UsageError, match=r"sheet\.tsv describes a labelled study"):
        read(text, "a")


def test_the_label_free_part_of_a_mixed_sdrf(read):
    text = f"{SDRF}x\ns;1;a.raw;label free sample;1\nt;1;b.raw;TMT126;1\nu;1;b.raw;TMT127;1\n"
    assert rows(read(text, "a", subset=True), "sample") == ["s"]


OPENMS = "Fraction_Group;Fraction;Spectra_Filepath;Label;Sample\n1;1;/x/a.mzML;1;1\n2;1;b.mzML;1;1\n2;2;c.mzML;1;1\n"
OPENMS += "3;2;d.mzML;1;2\n\n"
PARTS = ("sample", "bioreplicate", "technical_replicate", "fraction", "condition")


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (
            OPENMS + "Sample;MSstats_Condition;MSstats_BioReplicate;u;v;w\n2;after;p;1;1;1\n1;before;p;1;1;1\n",
            ["1 p 0 0 before", "1 p 1 0 before", "1 p 1 1 before", "2 p 0 1 after"],
        ),
        (
            OPENMS + "Sample;diet;sex;replicate\n1;fat;m;1\n2;lean;m;2\n",
            ["1 1 0 0 fat|m", "1 1 1 0 fat|m", "1 1 1 1 fat|m", "2 2 0 1 lean|m"],
        ),
        (
            "Fraction_Group;Fraction;Spectra_Filepath;Label;MSstats_Condition;MSstats_BioReplicate\n"
            "1;1;a.mzML;1;x;7\n1;2;b.mzML;1;x;7\n2;1;c.mzML;1;y;8\n2;2;d.mzML;1;y;8\n",
            ["1 7 0 0 x", "1 7 0 1 x", "2 8 0 0 y", "2 8 0 1 y"],
        ),
        (
            "FileName;Condition;Biorep;Fraction;Techrep\na;x;1;1;2\nb;x;1;1;1\nc;x;2;1;1\nd;y;1;1;1\n",
            ["x_1 x_1 1 0 x", "x_1 x_1 0 0 x", "x_2 x_2 0 0 x", "y_1 y_1 0 0 y"],
        ),
        (
            "Raw.file;Condition;BioReplicate;Run;IsotopeLabelType\na;x;1;1;L\nb;x;1;2;L\nc;y;1;3;L\nd;y;2;4;L\n",
            ["x_1 1 0 0 x", "x_1 1 1 0 x", "y_1 1 0 0 y", "y_2 2 0 0 y"],
        ),
        (
            "Name;Fraction;Experiment;PTM\na;1;s;False\nb;2;s;False\nc;1;t;False\nd;2;t;False\n",
            ["s s 0 0 ", "s s 0 1 ", "t t 0 0 ", "t t 0 1 "],
        ),
        ("Name;Fraction;Experiment\na;;s\nb;;s\nc;;t\nd;;\n", ["s s 0 0 ", "s s 1 0 ", "t t 0 0 ", "d d 0 0 "]),
        (
            "D:\\x\\a.raw;wt;1;DDA\nD:\\x\\b.raw;wt;2;DDA\nD:\\x\\c.raw;ko;1;DDA+\nD:\\x\\d.raw;;;DDA\n",
            ["wt_1 wt_1 0 0 wt", "wt_2 wt_2 0 0 wt", "ko_1 ko_1 0 0 ko", "d d 0 0 "],
        ),
        (
            "file;sample;sample_name;condition;replicate\n"
            + "".join(f"/x/{run}.raw;/x/{run}.raw;{run.upper()};wt;1\n" for run in "abcd"),
            ["A A 0 0 wt", "B B 0 0 wt", "C C 0 0 wt", "D D 0 0 wt"],
        ),
    ],
    ids=[
        "openms",
        "openms-factors",
        "openms-one",
        "flashlfq",
        "msstats",
        "maxquant",
        "maxquant-bare",
        "manifest",
        "annotation",
    ],
)
def test_design_files(read, text, expected):
    assert rows(read(text), *PARTS) == expected
    assert not pending_warnings()


@pytest.mark.parametrize(
    ("samples", "cause"), [("1;x\n", "has no row for '2'"), ("1;x\n2;y\n2;z\n", "has rows that disagree for '2'")]
)
def test_a_faulty_table_of_samples(read, samples, cause):
    with pytest.raises(UsageError, match=rf"sheet\.tsv: its table of samples {cause}"):
        read(f"{OPENMS}Sample;MSstats_Condition\n{samples}")


def test_fragpipe_does_not_number_its_fractions(read):
    design = read("s_F10.raw;wt;1\ns_F02.raw;wt;1\n", ["s_F02", "s_F10"], "old.fp-manifest")
    assert rows(design, "sample", "fraction_name", "fraction") == ["wt_1 2 0", "wt_1 10 1"]
    assert not pending_warnings()
    assert not read("a.raw;wt;1;DDA\nb.raw;wt;1;DDA\n", "ab").is_fractionated
    assert "count as technical replicates" in pending_warnings()[0]


def sequence(names):
    kinds = zip(["Blank", "Std Bracket", "Unknown", "Unknown", "QC"], "ecbad", names.split())
    lines = (f"{kind},{run},{name},D:\\data,R:A{row}\n" for row, (kind, run, name) in enumerate(kinds, 1))
    return "Bracket Type=4,,,,\nSample Type,File Name,Sample ID,Path,Position\n" + "".join(lines)


@pytest.mark.parametrize(
    "names", ["1 1 1 1 1", "1 2.0 3 4 5", "A1 A2 A3 A4 A5", "G:B1 G:B2 G:B2 G:B3 G:B4", "b x x x q"]
)
def test_a_sequence_whose_sample_ids_name_no_samples(read, names):
    sheet = read(sequence(names), "abcde").sheet
    assert sheet["sample"].tolist() == list("abcde")
    assert injection_order(sheet).tolist() == [4, 3, 2, 5, 1]
    assert (sheet["run"][qcs(sheet)].tolist(), sheet["run"][blanks(sheet)].tolist()) == (["d"], ["e"])
    assert sheet["Sample Type"][2] == "Std Bracket"


def test_a_sequence_whose_sample_ids_do(read):
    assert rows(read(sequence("water std C1 C1 pool"), "abcde"), "sample") == ["C1", "C1", "std", "pool", "water"]


def test_other_headings(read):
    text = "File Name;Sample Type;Batch ID;Injection Order\na;Double Blank;1;9\nb;Quality Control;1;7\nc;Sample;2;8\n"
    sheet = read(text, "abc").sheet
    assert sheet[["type", "batch", "order"]].to_numpy().tolist() == [
        ["blank", "1", "9"], ["QC", "1", "7"], ["sample", "2", "8"],
    ]  # fmt: skip
    assert "type from 'Sample Type', batch from 'Batch ID', order from 'Injection Order'" in pending_summary()[0]


@pytest.mark.parametrize(
    "text",
    [
        "run;Group;Type;Batch;Order;Fraction\na;x;QC;1;1;1\nb;y;;1;2;1\n",
        "run;Sample Type;Injection Number;Position\na;tumour;1;A1\nb;normal;1;A2\n",
        "run;condition;bioreplicate\na;x;1\nb;x;2\n",
        "run;condition;bioreplicate;hours\na;x;1;0\nb;x;1;24\n",
        "run;condition;bioreplicate;fraction\na;x;1;cytosol\nb;x;1;membrane\n",
    ],
)
def test_a_plain_sheet_gains_nothing(read, text):
    design = read(text, "ab")
    assert list(design.sheet) == ["run", "sample", *text.splitlines()[0].split(";")[1:]]
    assert rows(design, "sample", "fraction") == ["a 0", "b 0"]


@pytest.mark.parametrize(
    ("names", "expected"),
    [
        ("F10 F2 f2 F1", [2, 1, 1, 0]),
        ("1.0 01 2 NA", [1, 1, 2, 0]),
        ("B A C A", [1, 0, 2, 0]),
        ("1 1 1 NA", [0] * 4),
        ("cytosol membrane nucleus S100", [0] * 4),
        ("0.25 0.5 1 0", [0] * 4),
    ],
)
def test_what_counts_as_fractions(names, expected):
    assert Design(pd.DataFrame({"Fraction": names.split()})).fraction.tolist() == expected


def test_a_table_of_an_earlier_release_has_its_factors_joined():
    stored = pd.DataFrame({"sample": ["s fraction 1"], "factor value[a]": "x", "factor value[b]": "y"})
    assert rows(Design(stored), *PARTS) == ["s fraction 1 s fraction 1 0 0 x|y"]


def test_sheets_of_different_formats_join(read):
    first = read("run;sample;Fraction;group\na;s;1;x\nb;s;2;x\n", "ab").sheet
    second = read(f"{SDRF}comment[fraction identifier];factor value[k]\nt;1;c.raw;;2;y\ns;1;d.raw;;2;y\n", "cd").sheet
    assert rows(Design(join_sheets([first, second])), "fraction", "condition") == ["0 x", "1 x", "1 y", "1 y"]
    assert "The runs of 's' differ in their condition" in pending_warnings()[0]


def test_a_missing_number_is_no_fraction_and_no_replicate(read):
    design = read("Run;Condition;BioReplicate;Fraction;note\na;x;1.0;1;n\nb;x;1;;n\nc;NA;NA;2;\nd;NA;NA;2;\n")
    assert rows(design, "sample") == ["x_1", "x_1", "c", "d"]
    assert "The fraction of 'b' has no number" in pending_warnings()[0]


def test_subset(read):
    with pytest.raises(UsageError, match="--subset takes the runs"):
        read("run;g\na;x\nz;y\n", "ab")
    assert read("run;g\na;x\nz;y\n", "ab", subset=True).sheet["run"].tolist() == ["a"]
    assert (
        pending_summary()[0] == "--subset passed over 1 run that the sheet lacks ('b'), and 1 row without a run ('z')."
    )
    with pytest.raises(UsageError, match=re.escape("has no row for 'a', 'b'")):
        read("run;g\nz;y\n", "ab", subset=True)


@pytest.mark.parametrize(("name", "sources", "fractions"), [("PXD002137", 32, 6), ("PXD000999", 2, 1)])
def test_public_sdrf(real_data, name, sources, fractions):
    files = pd.read_csv(path := real_data(f"formats/other/{name}.sdrf.tsv"), sep="\t")["comment[data file]"]
    design = Design(read_sheet(str(path), [file.removesuffix(".raw") for file in files]))
    assert (len(set(design.bioreplicate)), len(set(design.fraction))) == (sources, fractions)
