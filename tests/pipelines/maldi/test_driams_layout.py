import pandas as pd
import pytest

from mslib import classify, inspect, maldi
from mslib.io.samples.sheet import read_sheet
from tests.pipelines.maldi.test_maldi import SHARED_PEAKS, spectrum

HEADER = '#  /data/a/0_A1/1/1SLin/fid\n#  a\n"mass.myspec..1..." "intensity.myspec..1..."\n'


def write_isolates(folder, results):
    folder.mkdir()
    for number, result in results.items():
        points = zip(*spectrum(number, [*SHARED_PEAKS, *([4000] if result == "R" else [])]))
        (folder / f"i{number}.txt").write_text(HEADER + "".join(f"{mz} {height}\n" for mz, height in points))
    return folder


@pytest.mark.usefixtures("no_report")
def test_a_classifier_of_fixed_bins_from_a_sheet_of_other_runs(no_jvm, tmp_path):
    raw = write_isolates(tmp_path / "raw", dict(enumerate("RRRSSSRS")))
    sheet = pd.DataFrame({"code": [f"i{it}" for it in (0, 1, 2, 3, 4, 5, 6, 99)], "Ciprofloxacin": list("RRRSSS-S")})
    result = maldi(no_jvm, raw, tmp_path / "out", samples=sheet, subset=True, preset="driams")
    predictions = classify(no_jvm, result, by="Ciprofloxacin").to_pandas("predictions")
    assert "".join(predictions["label"].fillna("?")) == "RRRSSS?"
    new = write_isolates(tmp_path / "new", {10: "S", 11: "R"})
    predicted = classify(no_jvm, new, tmp_path / "predicted", model=result.path).to_pandas("predictions")
    assert predicted["predicted"].tolist() == ["S", "R"]


@pytest.mark.parametrize(
    ("labels", "is_label"),
    [("R S -", False), ("S S -", False), ("a b -", False), ("+ + -", True), ("2+ 3+ -", True), ("drug drug -", True)],
)
def test_a_dash_is_a_label_only_as_the_opposite_of_another(tmp_path, labels, is_label):
    pd.DataFrame({"run": list("abc"), "result": labels.split()}).to_csv(tmp_path / "sheet.csv", index=False)
    assert read_sheet(str(tmp_path / "sheet.csv"), list("abc"))["result"].iloc[2] == ("-" if is_label else None)


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.txt", HEADER + "1000 1\n1001 5\n1002 2\n"),
        ("a.dat", "Da\tcounts\n1000\t1\n1001\t5\n1002\t2\n"),
        ("a.csv", "m/z,SN,Res.,Intens.\n1000,7,7,1\n1001,7,7,5\n1002,7,7,2\n"),
    ],
)
def test_inspect_reads_what_maldi_reads(tmp_path, name, text):
    (tmp_path / name).write_text(text)
    (tmp_path / "sheet.csv").write_text("code,species\na,coli\n")
    for given in (tmp_path, tmp_path / name):
        assert [(it["ms1_spectra"], it["ms1_intensity"], it["mz_max"]) for it in inspect(given)] == [(1, 8, 1002)]
