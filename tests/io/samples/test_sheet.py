import re
import unicodedata

import pytest

from mslib.errors import UsageError
from mslib.io.samples.sheet import read_sheet


@pytest.fixture
def sheet(tmp_path):
    def read(text, runs=("a", "b"), encoding="utf-8"):
        (tmp_path / "sheet.csv").write_text(text, encoding)
        return read_sheet(str(tmp_path / "sheet.csv"), runs).to_dict("list")

    return read


def test_rows_follow_the_runs_and_labels_stay_text(sheet):
    assert sheet("Dose,Run,Sample\nNA,b,\n010,a,s1\n,c,s1\n", ["a", "b", "c"]) == {
        "run": ["a", "b", "c"],
        "sample": ["s1", "b", "s1"],
        "Dose": ["010", "NA", None],
    }


@pytest.mark.parametrize("name", ["a.mzML", "a.raw", "A", "D:\\data\\a.mzML.gz", "runs/a", " a ", "'a"])
def test_spellings_of_a_run(sheet, name):
    assert sheet(f"run,group\nb,y\n{name},x\n")["group"] == ["x", "y"]


@pytest.mark.parametrize("column", ["File Name", "ID", "sample", "#run"])
def test_other_names_for_the_run_column(sheet, column):
    assert sheet(f"group,{column}\ny,b\nx,a\n") == {"run": ["a", "b"], "sample": ["a", "b"], "group": ["x", "y"]}


def test_runs_in_folders(sheet):
    runs = ["day1/x", "day2/x", "plate/A1/1/fid"]
    assert sheet("run,n\n/data/day2/x.mzML,2\nday1\\x,1\nA1/1,3\n", runs)["n"] == ["1", "2", "3"]


def test_accents_in_any_encoding_and_normal_form(sheet):
    on_disk = unicodedata.normalize("NFD", "é")
    assert sheet("run;group\né;Müller\n", [on_disk], "cp1252")["group"] == ["Müller"]


def test_labels_that_look_the_same_are_the_same(sheet):
    assert sheet("run,,g\na,,e\u0301 1\nb,,é\u00a01\n") == {
        "run": ["a", "b"],
        "sample": ["a", "b"],
        "g": ["é 1", "é 1"],
    }


@pytest.mark.parametrize("encoding", ["gbk", "cp1251"])
def test_other_code_pages_are_not_guessed(sheet, encoding):
    with pytest.raises(UsageError, match="save it as UTF-8"):
        sheet("run,g\na,контроль\nb,x\n", encoding=encoding)


def test_repeated_and_commented_rows(sheet):
    assert sheet("run,g\na,x\na,x\n#c,z\nb,y\n")["g"] == ["x", "y"]


@pytest.mark.parametrize(
    ("text", "runs", "cause"),
    [
        ("run\na\nc\n", "ab", "has no row for 'b', and names runs that are not among the inputs: 'c'"),
        ("run,g\na,x\na,y\n", "a", "disagree for the run 'a'"),
        ("run,g\na,x\n,y\n", "a", "(empty, in row 2)"),
        ("run\nx\n", ["1/x", "2/x"], "could be any of the runs '1/x', '2/x'"),
        ("p,q\nr,s\n", "a", "no column 'run'"),
        ("a,x\nb,y\n", "ab", "no column 'run'"),
        ("run,sample,Sample\na,x,y\n", "a", "two columns named"),
        ("", "a", "empty"),
    ],
)
def test_refusals(sheet, text, runs, cause):
    with pytest.raises(UsageError, match=re.escape(cause)):
        sheet(text, list(runs))


def test_sdrf(sheet):
    header = "source name\tcharacteristics[age]\tcomment[data file]\tcomment[fraction identifier]\tcomment[file uri]\n"
    assert sheet(header + "S\tnot available\ta.raw\t1\tx\nS\t40Y\tb.raw\t1\ty\n") == {
        "run": ["a", "b"],
        "sample": ["S", "S"],
        "characteristics[age]": [None, "40Y"],
        "comment[fraction identifier]": ["1", "1"],
        "fraction": ["1", "1"],
    }
    assert sheet(header + "S\t1\ta.raw\t1\tx\nS\t1\tb.raw\t2\ty\n")["sample"] == ["S", "S"]


@pytest.mark.parametrize("name", ["PXD000070", "PXD026824"])
def test_real_sdrf(real_data, name):
    import pandas as pd

    expected = pd.read_csv(path := real_data(f"formats/sdrf/{name}.sdrf.tsv"), sep="\t")[::-1]
    read = read_sheet(str(path), [file.removesuffix(".raw") for file in expected["comment[data file]"]])
    assert read["assay name"].tolist() == expected["assay name"].tolist()


def test_a_hash_leaves_out_a_row_that_gives_a_path(sheet):
    assert sheet("run,dose\n#old/a.mzML,1\nnew/a.mzML,2\nb,3\n")["dose"] == ["2", "3"]
