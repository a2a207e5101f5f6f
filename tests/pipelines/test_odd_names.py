"""Names that are not UTF-8, and runs that are named like a column."""

import os
import sys
import tarfile
from pathlib import Path

import pandas as pd
import pytest

import mslib
from mslib.errors import UsageError
from mslib.io.export.formats import MALDI_FORMATS, MAP_FORMATS
from mslib.io.files import fs
from mslib.io.files.discover import find_inputs
from mslib.io.files.names import run_name
from mslib.io.ids.run_lookup import RunFinder
from mslib.io.samples.sheet import read_sheet
from mslib.results.matrix_tsv import write_matrix
from mslib.simulate.lcms import write_run
from tests.io.maldi.maldi_files import write_flex, write_imzml, write_text
from tests.manual_inputs import STUDY, _peptides, linear_spectrum
from tests.pipelines.studies import write_lists

pytestmark = pytest.mark.skipif(sys.platform == "darwin", reason="its disks take only UTF-8")
E = os.fsdecode(b"\xe9")  # é as Windows-1252 writes it
RUNS = [rf"caf\xe9{number}" for number in range(4)]


@pytest.fixture
def folder(tmp_path):
    (tmp_path / f"d{E}").mkdir()
    return tmp_path / f"d{E}"


def export_all(result, folder, formats):
    for name in formats:
        mslib.export(None, result, folder / f"{E}.{name}", format=name)
        if name != "anndata":
            text = (folder / f"{E}.{name}").read_text("utf-8")
            assert r"caf\xe9" in text or "caf%5Cxe9" in text, name


def test_files_are_written_listed_moved_and_removed(folder, tmp_path):
    top = rf"{tmp_path}/d\xe9"
    assert fs.absolute(folder) == fs.absolute(folder.as_uri()) == top
    fs.write_bytes(rf"{top}/é\xff/a", b"one")
    fs.move(rf"{top}/é\xff/a", rf"{top}/b\xe9")
    assert sorted(os.listdir(os.fsencode(folder))) == [b"b\xe9", "é".encode() + b"\xff"]
    assert [it.path for it in fs.listing(top)] == [rf"{top}/b\xe9", rf"{top}/é\xff"]
    assert fs.read_bytes(rf"{top}/b\xe9") == fs.read_bytes(f"{folder}/b{E}") == b"one"
    with pytest.raises(FileNotFoundError) as absent:
        fs.read_bytes(rf"{top}/c\xe9")
    assert absent.value.filename == rf"{top}/c\xe9"
    fs.remove(top)
    assert not folder.exists()


def test_a_real_backslash_is_read_and_never_taken_for_its_twin(folder):
    (folder / r"a\xe9").write_text("backslash")
    (folder / f"b{E}").write_text("byte")
    assert [fs.read_bytes(it.path) for it in find_inputs([f"{folder}/?*"], bool)] == [b"backslash", b"byte"]
    assert [it.run for it in find_inputs([f"{folder}/b?"], bool)] == [r"b\xe9"]
    (folder / f"a{E}").write_text("twin")
    with pytest.raises(UsageError, match="rename one"):
        find_inputs([str(folder)], bool)


@pytest.mark.parametrize(
    ("path", "run"), [(r"/d\xe9/caf\xe9.mzML", r"caf\xe9"), (r"D:\xe9.raw", "xe9"), (r"data\old\xab1.raw", "xab1")]
)
def test_a_spelled_byte_is_not_a_folder_of_windows(path, run):
    assert run_name(path) == run


def test_lists_searches_and_sheets_go_through_every_job(no_jvm, folder, monkeypatch):
    monkeypatch.chdir(folder)
    write_lists(Path("lists"), STUDY, change=lambda features, _: pd.concat([features, _peptides()]))
    files = [path.rename(f"lists/caf{E}{number}.csv") for number, path in enumerate(sorted(Path("lists").iterdir()))]
    pd.DataFrame({"run": RUNS, "group": list("aabb")}).to_csv(sheet := f"sheet{E}.csv", index=False)
    matches = {"peptide": ["PEPTIDEK", "LVNELTEFAK"], "proteins": "P02769", "filename": "other.mzML", "charge": 2}
    matches |= {"scannr": ["scan=1", "scan=2"], "rt": 100 / 60, "spectrum_q": 0.001}
    pd.DataFrame(matches).to_csv(search := f"caf{E}0.tsv", sep="\t", index=False)

    halves = [mslib.lcms(no_jvm, it, f"{E}{number}") for number, it in enumerate([files[:2], files[2:]])]
    assert list(mslib.merge(no_jvm, halves, f"merged{E}", samples=sheet).to_pandas("runs")["run"]) == RUNS
    result = mslib.lcms(no_jvm, "lists", f"{E}0", add=True, samples=sheet, ids=search)
    assert list(result.to_pandas("runs")["path"]) == [rf"{folder.parent}/d\xe9/lists/{run}.csv" for run in RUNS]
    assert Path(f"{E}0/matrix.tsv").read_text().partition("\n")[0].split("\t")[6:] == RUNS
    assert RUNS[0] in Path(f"{E}0/report.html").read_text("utf-8")
    assert "protein_intensities" in mslib.profile(no_jvm, f"{E}0", samples=sheet).tables
    assert "predictions" in mslib.classify(no_jvm, result, f"classes{E}", by="group", samples=sheet).tables
    export_all(result, folder, MAP_FORMATS)
    assert "/d%E9/lists/caf%E90.csv" in Path(f"{E}.mztab").read_text()
    assert mslib.inspect(f"{E}.apml")[0]["runs"] == RUNS


def test_a_table_that_has_the_bytes_of_a_name_means_that_run(tmp_path):
    (tmp_path / "sheet.csv").write_bytes(b"run,group\ncaf\xe91.mzML,b\ncaf\xe90.mzML,a\n")
    assert list(read_sheet(str(tmp_path / "sheet.csv"), RUNS[:2])["group"]) == ["a", "b"]
    finder = RunFinder({run: f"/data/{run}.mzML" for run in RUNS})
    assert finder.find("café1.raw", "search.tsv", is_only_source=False) == RUNS[1]


def test_raw_runs_are_read_and_opened_again(no_jvm, no_report, folder, tmp_path):
    for number in range(2):
        write_run(f"{folder}/caf{E}{number}.mzML", STUDY.peak_map(number))
    (folder / f"caf{E}2.mzML").write_text("broken")
    paths = [rf"{tmp_path}/d\xe9/{run}.mzML" for run in RUNS[:3]]
    assert [it["path"] for it in mslib.inspect(folder)] == paths
    for job in (mslib.screen, mslib.pda, mslib.lcms):
        result = job(no_jvm, folder, tmp_path / job.__name__)
        runs = result.to_pandas("runs")
        assert list(runs["path"]) == paths and list(runs["status"] == "failed") == [False, False, True]
    feature = result.to_pandas("consensus").query("n_runs == 2")["feature_id"].iloc[0]
    assert any(axes.lines for axes in result.plot_feature(feature).axes)


def test_maldi_spectra_of_each_layout(no_jvm, folder, tmp_path):
    write_text(folder / f"caf{E}0.csv", *linear_spectrum(0))
    write_imzml(folder / f"caf{E}1.imzML", {(1, 1): linear_spectrum(1)})
    with tarfile.open(folder / f"{E}.tar", "w") as archive:
        archive.add(write_text(tmp_path / "a.csv", *linear_spectrum(2)), f"caf{E}2.csv")
    result = mslib.maldi(no_jvm, folder, tmp_path / f"out{E}")
    assert list(result.to_pandas("runs")["run"]) == [RUNS[0], f"{RUNS[1]}#x1y1", RUNS[2]]
    assert not result.manifest["left_out"]
    export_all(result, tmp_path, MALDI_FORMATS)
    write_flex(tmp_path / f"flex/{E}/1/1SLin", linear_spectrum(0)[1])
    assert mslib.inspect(tmp_path / "flex")[0]["ms1_spectra"] == 1


@pytest.mark.parametrize("identified", [[], ["sequence", "protein"]])
def test_a_run_named_like_a_leading_column_has_one_header_of_its_own(tmp_path, identified):
    leading = ["feature_id", "mz", "charge", "rt", *identified]
    runs = ["mz", "mz_", "rt", "protein", "=a", "'=a", "MZ"]
    cells = pd.DataFrame({"key": 1, "run": runs, "value": range(7)})
    write_matrix(str(tmp_path / "m.tsv"), runs, [(pd.DataFrame(1, [0], leading), cells)])
    header, row = (line.split("\t") for line in (tmp_path / "m.tsv").read_text().splitlines())
    assert header == [*leading, "mz__", "mz_", "rt_", "protein_", "'=a_", "'=a", "MZ"]
    assert row[len(leading) :] == list("0123456")


def test_a_sample_named_like_a_column_of_the_protein_matrix(tmp_path):
    rows = pd.DataFrame({"protein": ["P1"], "n_peptides": [2]})
    cells = pd.DataFrame({"key": ["P1"], "sample": ["n_peptides"], "value": [5]})
    write_matrix(str(tmp_path / "m.tsv"), ["n_peptides"], [(rows, cells)])
    assert (tmp_path / "m.tsv").read_text() == "protein\tn_peptides\tn_peptides_\nP1\t2\t5\n"


def test_labels_named_like_the_columns_of_anndata_are_all_kept(no_jvm, no_report, tmp_path):
    anndata = pytest.importorskip("anndata")
    write_lists(tmp_path / "lists", STUDY, runs=[0, 1])
    sheet = pd.DataFrame({"run": ["run01", "run02"], "path": "a", "path_label": "b"})
    result = mslib.lcms(no_jvm, tmp_path / "lists", tmp_path / "out", samples=sheet)
    obs = anndata.read_h5ad(mslib.export(None, result, tmp_path / "a.h5ad", format="anndata")).obs
    assert list(obs.iloc[0]) == ["run01", f"{tmp_path}/lists/run01.csv", "a", "b"]
