import numpy as np
import openpyxl
import pytest

from mslib.errors import InputError
from mslib.io.describe import describe
from mslib.io.maldi.discover import find_sources, list_spots
from mslib.io.maldi.spots import read_spot


@pytest.fixture
def read(tmp_path):
    """Writes files into a folder, and gives the m/z and heights of each run in it."""

    def read_folder(files=None):
        for name, text in (files or {}).items():
            (tmp_path / name).write_text(text)
        spots = list_spots(find_sources([str(tmp_path)], []), str(tmp_path / ".scratch"), [])
        return {spot.run: np.array(read_spot(spot)).tolist() for spot in spots}

    return read_folder


def ions(*lines):
    return "\n".join(["BEGIN IONS", *lines, "END IONS\n"])


def write_workbook(path, **sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)


@pytest.mark.parametrize(
    "text",
    [
        "1208.7,900\n1427.7,600\n1105.6,50\n",
        "1105.6,50\n1427.7,600\n1208.7,900\n",
        "1427.7,600\n1105.6,50\n1208.7,900\n",
        "50,1105.6\n900,1208.7\n600,1427.7\n",
        "m/z\tS/N\tIntens.\tArea\n1105.6\t3\t50\t7\n1208.7\t9\t900\t8\n1427.7\t5\t600\t9\n",
        "m/z;a.i.;base;int;z;group\n1105.6;60;10;50;1;A\n1208.7;910;10;900;1;A\n1427.7;610;10;600;1;B\n",
        "Index,Centroid Mass,Height,Area\n1,1105.6,50,1\n2,1208.7,900,2\n3,1427.7,600,3\n",
    ],
)
def test_the_columns_of_a_list_are_found(read, text):
    assert read({"a.txt": text}) == {"a": [[1105.6, 1208.7, 1427.7], [50, 900, 600]]}


@pytest.mark.parametrize("text", ["1208.7\n1105.6\n", "m/z\n1105.6\n1208.7\n", "mz,intensity\n1105.6,\n1208.7,\n"])
def test_masses_alone_have_the_height_one(read, text):
    assert read({"a.txt": text, "ids.txt": "101\n102\n"}) == {"a": [[1105.6, 1208.7], [1, 1]]}


def test_an_mgf_file_has_a_run_for_each_title(read, tmp_path):
    text = (
        "COM=bones\n# note\n" + ions("TITLE=b=2", "PEPMASS=0", "1208.7\t600 1+", "1105.6 50") + ions("TITLE=a", "900.5")
    )
    text += ions("TITLE=fragments", "PEPMASS=1208.7 600", "175.1 9")
    assert read({"x.mgf": text}) == {"a": [[900.5], [1]], "b=2": [[1105.6, 1208.7], [50, 600]]}
    described = describe(str(tmp_path / "x.mgf"))
    assert (described["ms1_spectra"], described["ms1_intensity"]) == (2, 651)
    assert list(described["notes"]) == ["the file's MS/MS spectra were passed over"]


def test_files_name_the_lists_whose_titles_do_not(read):
    one = ions("TITLE=Spectrum", "900.5 1")
    files = {"a.mgf": one, "b.mgf": one + ions("TITLE=Blank", "800 1"), "c.mgf": ions("700 1"), "d.mgf": "600.3 5\n"}
    assert list(read(files)) == ["a", "b#Spectrum", "b#Blank", "c", "d"]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (ions("PEPMASS=650.3", "CHARGE=2+", "175.1 9", "1100.5 4"), "only MS/MS spectra"),
        (ions("MSLEVEL=2", "175.1 9"), "only MS/MS spectra"),
        ("BEGIN IONS\n900.5 1\n", "truncated"),
        (ions("900,5 1"), "line 2"),
        ("BEGIN IONS\n900.5 1\n" + ions("800 1"), "line 3"),
        ("", "no spectra"),
    ],
)
def test_a_wrong_mgf_file_is_refused(read, text, cause):
    with pytest.raises(InputError, match=cause):
        read({"x.mgf": text})


def test_a_workbook_has_a_run_for_each_sheet_with_a_list(read, tmp_path):
    head = [["Spectrum: D:\\data\\0_A1"], [], ["m/z", "time", "Intens.", "SN"]]
    lists = {"A1": [*head, [2690.1, 24210, 900, 18]], "A2": [*head, [2690.2, 24210, 1800, 18]], "A3": head}
    write_workbook(tmp_path / "plate.xlsx", notes=[["Mass", 1500], ["Shots", 200]], **lists)
    write_workbook(tmp_path / "single.xlsx", Sheet1=[[1105.6, 50], [1208.7, 600]])
    write_workbook(tmp_path / "labels.xlsx", Sheet1=[["run", "group"], ["A1", "x"]])
    expected = {"A1": [[2690.1], [900]], "A2": [[2690.2], [1800]], "A3": [[], []]}
    assert read() == expected | {"single": [[1105.6, 1208.7], [50, 600]]}
    assert describe(str(tmp_path / "plate.xlsx"))["ms1_intensity"] == 2700
