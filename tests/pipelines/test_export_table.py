"""The sheet for people, read back with the csv module and openpyxl."""

import csv

import openpyxl
import pandas as pd
import pytest

import mslib
from mslib.errors import UsageError
from mslib.io.export import consensus_map, table
from tests.pipelines.test_export import stored

RUNS = ["qc, 1", "name", "=1+1"]
HEADER = ["feature_id", "mz", "rt", "charge", "polarity", "name", "ion_group", "adduct", "neutral_mass", "n_runs"]
HEADER += ["n_detected", "qc_cv", "in_blank", "intensity", "qc, 1", "name_"]


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    values = pd.DataFrame(
        [(3, RUNS[0], 10.0, False), (3, RUNS[2], 30.0, True), (5, RUNS[1], 7.5, False)],
        columns=["feature_id", "run", "intensity_normalized", "filled"],
    ).assign(mz=100.0, charge=1, rt=1.0, rt_aligned=1.0, intensity=1.0)
    features = pd.DataFrame(
        [(3, 90.055, 61.5, 1, 1, 2, 20.0, 0.25, True, '=β-Ala, "x"', 3, "[M+H]+", 89.0477),
         (5, 88.04, 62.0, 1, -1, 1, 7.5, None, False, None, 5, None, None)],
        columns=["feature_id", "mz", "rt", "charge", "polarity", "n_runs", "intensity", "qc_cv", "in_blank", "name",
                 "ion_group", "adduct", "neutral_mass"],
    )  # fmt: skip
    runs = pd.DataFrame({"run": RUNS, "path": "/x", "status": "ok", "message": None})
    tables = {"runs": [runs], "samples": [runs[["run"]].assign(sample=RUNS)], "mastermap": [values]}
    return stored(tmp_path_factory.mktemp("molecules"), "lcms", tables | {"consensus": [features]})


@pytest.mark.parametrize("name, separator", [("t.tsv", "\t"), ("t.CSV", ","), ("t", "\t")])
def test_a_text_table(result, tmp_path, monkeypatch, name, separator):
    monkeypatch.setattr(consensus_map, "CELLS_AT_ONCE", 3)
    with open(mslib.export(None, result, tmp_path / name, format="table"), encoding="utf-8", newline="") as file:
        header, first, second = csv.reader(file, delimiter=separator)
    assert header == [*HEADER, "'=1+1"]
    assert "|".join(first) == '3|90.055|61.5|1|1|\'=β-Ala, "x"|3|[M+H]+|89.0477|2|1|0.25|true|20|10||30'
    assert "|".join(second) == "5|88.04|62|-1|-1||5|||1|1||false|7.5||7.5|"


def test_a_workbook_has_a_filter_and_no_formula(result, tmp_path, monkeypatch):
    monkeypatch.setattr(consensus_map, "CELLS_AT_ONCE", 3)
    sheet = openpyxl.load_workbook(mslib.export(None, result, tmp_path / "t.xlsx", format="table")).active
    assert list(sheet.values) == [
        (*HEADER, "=1+1"),
        (3, 90.055, 61.5, 1, 1, '=β-Ala, "x"', 3, "[M+H]+", 89.0477, 2, 1, 0.25, True, 20, 10, None, 30),
        (5, 88.04, 62, -1, -1, None, 5, None, None, 1, 1, None, False, 7.5, None, 7.5, None),
    ]
    assert sheet.auto_filter.ref == "A1:Q3"
    assert {sheet["Q1"].data_type, sheet["F2"].data_type} == {"s"}


def test_what_a_worksheet_cannot_hold_is_refused(result, tmp_path, monkeypatch):
    monkeypatch.setattr(table, "_EXCEL_COLUMNS", 16)
    with pytest.raises(UsageError, match="3 rows of 17 columns; write a"):
        mslib.export(None, result, tmp_path / "t.xlsx", format="table")
    assert not list(tmp_path.iterdir())
