"""Results as released versions wrote them. These folders are never regenerated: a new format adds its own."""

import json
import shutil
from pathlib import Path

import pytest

import mslib
from mslib.results.store import FORMAT_VERSION
from mslib.simulate.lcms import Study, write_run
from tests.io.maldi.maldi_files import write_text
from tests.manual_inputs import linear_spectrum
from tests.pipelines.molecules import test_ms2

HERE = Path(__file__).parent
JOBS = HERE / "format-1-jobs"  # with empty reports, to save room
FORMATS = range(1, FORMAT_VERSION + 1)


@pytest.fixture(params=FORMATS)
def released(request, tmp_path):
    """From two lists of three features, the second 4 s later and twice as intense. In format 2 it was added."""
    return shutil.copytree(HERE / f"format-{request.param}", tmp_path / "result")


def test_every_table_opens(released):
    result = mslib.open_result(None, released)
    rows = {table: len(result.to_pandas(table)) for table in result.tables}
    own = {1: {"similarity": 1}, 2: {"similarity": 0, "updates": 2}}[result.manifest["format_version"]]
    assert rows == {"consensus": 3, "mastermap": 6, "runs": 2, "samples": 2, "tree": 3, "warps": 192} | own
    values = result.to_pandas("mastermap").sort_values(["feature_id", "run"])
    assert values["intensity"].tolist() == [10, 20, 30, 60, 50, 100]


def test_a_run_can_be_added(no_jvm, released, tmp_path):
    (tmp_path / "c.csv").write_text("mz,rt,charge,intensity\n400,301,2,10\n500,601,2,30\n600,901,3,50\n")
    consensus = mslib.lcms(no_jvm, tmp_path / "c.csv", released, add=True).to_pandas("consensus")
    assert consensus[["feature_id", "n_runs"]].to_numpy().tolist() == [[0, 3], [1, 3], [2, 3]]


@pytest.mark.parametrize("version", FORMATS)
def test_the_result_of_each_job_opens_whole(version):
    jobs = HERE / f"format-{version}-jobs"
    rows = json.loads((jobs / "rows.json").read_text("utf-8"))  # as the release that wrote them counted
    assert rows.keys() >= {"lcms", "maldi", "merge", "pda", "profile", "screen"}
    for job, expected in rows.items():
        result = mslib.open_result(None, jobs / job)
        assert {table: len(result.to_pandas(table)) for table in result.tables} == expected, job


def test_small_molecules_keep_their_list_and_spectra_as_they_grow(no_jvm, tmp_path):
    test_ms2.write_run(tmp_path / "c.mzML", test_ms2.of(2, 71, 900))
    out = shutil.copytree(HERE / "format-2-jobs/molecules", tmp_path / "grown")
    grown = mslib.lcms(no_jvm, tmp_path / "c.mzML", out, add=True)
    assert test_ms2.kept(grown) == {1: ("a", 51), 2: ("c", 71)}
    assert grown.to_pandas("compounds").groupby("name")["intensity"].count().to_dict() == {"first": 3, "absent": 0}


def test_a_filled_result_grows_and_merges_with_columns_that_it_lacks(no_jvm, tmp_path):
    before = mslib.open_result(None, JOBS / "lcms").to_pandas("mastermap").set_index(["feature_id", "run"])
    study = Study(runs=5, peptides=25, seconds=90.0, drift=1.0, noise=2, absent=0.1)
    write_run(str(tmp_path / "run05.mzML"), study.peak_map(4))
    grown = mslib.lcms(no_jvm, tmp_path / "run05.mzML", shutil.copytree(JOBS / "lcms", tmp_path / "grown"), add=True)
    after = grown.to_pandas("mastermap").set_index(["feature_id", "run"])
    assert after.loc[before.index, ["intensity", "link_q"]].equals(before[["intensity", "link_q"]])
    assert after.loc[before.index, ["saturated", "link_pep"]].isna().all(axis=None)
    assert after.xs("run05", level="run")["link_pep"].count() > 20
    assert grown.to_pandas("runs")["link_error"].notna().tolist() == [False] * 4 + [True]

    mslib.lcms(no_jvm, tmp_path / "run05.mzML", tmp_path / "new")
    merged = mslib.merge(no_jvm, [JOBS / "lcms", tmp_path / "new"], tmp_path / "merged")
    assert merged.to_pandas("mastermap").query("run == 'run05'")["link_pep"].count() > 20


@pytest.mark.parametrize("version", FORMATS)
def test_a_saved_classifier_predicts(no_jvm, tmp_path, version):
    for number in (6, 7, 8):
        write_text(tmp_path / f"spectra/p{number}.csv", *linear_spectrum(number))
    result = mslib.classify(
        no_jvm, tmp_path / "spectra", model=HERE / f"format-{version}-jobs/maldi", out=tmp_path / "out"
    )
    assert result.to_pandas("predictions")["predicted"].tolist() == ["HER2", "healthy", "luminal"]
    assert result.to_pandas("predictions")["probability"].tolist() == [1, 1, 1]
    assert "cannot refuse" in result.manifest["analyses"]["classify"]["warnings"][0]


def test_a_saved_classifier_with_a_spread_refuses(no_jvm, tmp_path):
    """Its model.json has format 3. It was trained on the spectra 0 to 11, without the third class."""
    for number in (12, 13, 14):
        write_text(tmp_path / f"spectra/p{number}.csv", *linear_spectrum(number))
    result = mslib.classify(no_jvm, tmp_path / "spectra", model=HERE / "classifier-3", out=tmp_path / "out")
    assert result.to_pandas("predictions")["predicted"].fillna("").tolist() == ["HER2", "healthy", ""]
    assert "(no match)" in (tmp_path / "out/report.html").read_text("utf-8")
