"""`_work` may be the user's, or be left by a job that failed. mslib deletes only its own, and hides no runs."""

import shutil
from pathlib import Path

import pandas as pd
import pytest

import mslib
from mslib.errors import MslibError, UsageError
from mslib.io.files import fs, work
from mslib.io.files.discover import find_inputs, is_raw_run
from tests.pipelines.studies import small_study, write_lists
from tests.pipelines.test_resume import NEW, OLD, copy_names, names_in

pytestmark = pytest.mark.usefixtures("no_report")
STUDY = small_study(runs=3, peptides=150)
RELEASED = Path(__file__).parents[1] / "released/format-1"
MINE = ["notes.txt", "deep/er.csv", "cache/mine.json", "cache/old/a.txt", "inputs/mine.parquet", "leases/2024_1_a"]


def put(folder, *names):
    for name in names:
        fs.write_bytes(f"{folder}/{name}", b"mine")


def contents(folder):
    files = (it.path for it in fs.listing(str(folder), recursive=True) if not it.is_folder)
    return {path[len(str(folder)) + 1 :]: fs.read_bytes(path) for path in files}


def runs(*patterns):
    return [file.run for file in find_inputs([str(it) for it in patterns], is_raw_run)]


@pytest.mark.parametrize("is_marked", [False, True])
def test_a_job_works_beside_the_files_of_the_user(no_jvm, any_store, is_marked):
    if is_marked:
        copy_names(no_jvm, any_store, OLD)
    put(f"{any_store}/_work", *MINE)
    for names in (OLD, NEW):
        copy_names(no_jvm, any_store, names)
    left = contents(f"{any_store}/_work")
    assert names_in(any_store) == NEW and [left[name] for name in MINE] == [b"mine"] * len(MINE)
    assert sum(name.endswith(".name") for name in left) == len(NEW)  # its own cache is still pruned


@pytest.mark.parametrize("name", ["/scratch/a.txt", "/staging/202401011200/a", "/commit.json", "/lock", "/cache", ""])
def test_a_name_that_a_job_needs_is_refused_before_anything_is_touched(no_jvm, any_store, name):
    put(any_store, f"_work{name}")
    frame = STUDY.feature_list(0).assign(run="a")
    for job in (lambda: copy_names(no_jvm, any_store, NEW), lambda: mslib.lcms(no_jvm, frame, any_store)):
        with pytest.raises(UsageError, match="is not mslib's"):
            job()
    assert contents(any_store) == {f"_work{name}": b"mine"}


def test_the_mark_comes_before_a_staged_dataframe(no_jvm, tmp_path, monkeypatch):
    written, write = [], fs.write_bytes
    monkeypatch.setattr(fs, "write_bytes", lambda path, content: written.append(path) or write(path, content))
    mslib.lcms(no_jvm, pd.concat(STUDY.feature_list(run).assign(run=f"r{run}") for run in range(3)), tmp_path)
    assert written[0] == f"{tmp_path}/_work/.mslib" and "/_work/inputs/" in written[1]


def test_files_dropped_among_those_of_a_job_survive(no_jvm, any_store):
    copy_names(no_jvm, any_store, OLD)
    put(f"{any_store}/_work", *(mine := {"scratch/a.txt", "staging/plan/b.txt"}))
    copy_names(no_jvm, any_store, NEW)
    assert mine <= set(contents(f"{any_store}/_work"))


def test_clearing_takes_only_what_jobs_wrote(any_store):
    mine = ["scratch/a.txt", "scratch/inputs/b.txt", "staging/plan/c.txt"]
    put(f"{any_store}/_work", *mine, "scratch/0123456789ab/x", "staging/0123456789ab/runs/y")
    put(f"{any_store}/_work/scratch/inputs", "0123456789abcdef/fid", "0123456789abcdef.arrays")
    work.clear(any_store)
    assert sorted(contents(f"{any_store}/_work")) == mine


@pytest.mark.parametrize(
    "left",
    [["lock", "scratch/0123456789ab/links-0"], [f"cache/{'a' * 24}.json", "staging/runs/part-000000.parquet"]],
)
def test_a_first_job_that_a_release_left_unfinished_is_run_again(no_jvm, tmp_path, left):
    for name in left:
        fs.write_bytes(f"{tmp_path}/_work/{name}", b"")
    copy_names(no_jvm, str(tmp_path), NEW)
    assert names_in(str(tmp_path)) == NEW


def test_a_released_result_without_a_mark_is_replaced(no_jvm, tmp_path):
    out = str(shutil.copytree(RELEASED, tmp_path / "out"))
    put(f"{out}/_work", "scratch/links-0")
    copy_names(no_jvm, out, NEW)
    assert names_in(out) == NEW


@pytest.mark.parametrize("name", ["_work/notes.txt", "_work/.mslib"])
def test_a_work_folder_does_not_lift_the_checks_of_out(no_jvm, tmp_path, name):
    write_lists(tmp_path / "runs", STUDY)
    put(tmp_path, f"runs/{name}", f"out/{name}", "out/matrix.tsv")
    before = contents(tmp_path)
    for out, cause in (("runs", "holds the inputs"), ("out", "holds 'matrix.tsv'")):
        with pytest.raises(UsageError, match=cause):
            mslib.lcms(no_jvm, tmp_path / "runs", tmp_path / out)
    assert contents(tmp_path) == before


def test_a_result_that_lost_its_manifest_is_made_again(no_jvm, tmp_path):
    write_lists(tmp_path / "runs", STUDY)
    mslib.lcms(no_jvm, tmp_path / "runs", tmp_path / "runs/out")
    (tmp_path / "runs/out/manifest.json").unlink()
    assert len(mslib.lcms(no_jvm, tmp_path / "runs", tmp_path / "runs/out").to_pandas("runs")) == 3


def test_runs_beside_what_a_failed_job_left_are_read(no_jvm, tmp_path):
    day = tmp_path / "runs/day2"
    frame = pd.concat(STUDY.feature_list(run).assign(run=f"staged{run}") for run in range(2))
    with pytest.raises(MslibError):
        mslib.lcms(no_jvm, frame, day, samples=pd.DataFrame({"run": ["other"]}))
    write_lists(day, STUDY)
    assert list(day.glob("_work/inputs/*"))
    for number, inputs in enumerate([day.parent, day, day / "*", day.parent / "**/*", sorted(day.iterdir())]):
        result = mslib.lcms(no_jvm, inputs, tmp_path / f"out{number}")
        assert list(result.to_pandas("runs")["run"]) == ["run01", "run02", "run03"]
        assert not [it for it in result.manifest["warnings"] if "Passed over" in it]


@pytest.mark.parametrize("pattern", ["", "/*", "/*/*.mzML", "/**/*.mzML"])
def test_runs_in_a_folder_that_is_passed_over_are_mentioned(no_jvm, any_store, pattern, caplog):
    for name in ("clean", "mixed"):
        copy_names(no_jvm, f"{any_store}/{name}", NEW)
    put(any_store, "day1/a.mzML", "day1/_work/notes.txt", "mixed/b.mzML", "_work/c.mzML")
    assert runs(any_store + pattern) == ["a"]
    assert [it.partition(", which")[0] for it in caplog.messages if "Passed over" in it] == [
        f"mslib: warning: Passed over c.mzML in {any_store}/_work",
        f"mslib: warning: Passed over b.mzML in {any_store}/mixed",
    ]
    assert runs(f"{any_store}/_work", f"{any_store}/mixed/b.mzML") == ["b", "c"]


def test_a_result_among_the_runs_is_passed_over_in_silence(no_jvm, tmp_path):
    write_lists(tmp_path, STUDY)
    first, second = (mslib.lcms(no_jvm, tmp_path, tmp_path / name) for name in ("first", "second"))
    assert len(second.to_pandas("runs")) == 3 and second.manifest["warnings"] == first.manifest["warnings"]
