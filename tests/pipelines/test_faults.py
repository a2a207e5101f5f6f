"""Jobs on storage and clusters that fail give the tables of an undisturbed job, or say why they cannot."""

import errno
import itertools
import threading
from contextlib import contextmanager, suppress

import pandas as pd
import pytest

import mslib
from mslib.errors import MslibError
from mslib.io.files import fs, work
from mslib.pipelines.inputs import MOST_UNREACHABLE
from mslib.results.store import Draft, StoredResult
from tests.io.maldi.maldi_files import write_text
from tests.manual_inputs import linear_spectrum
from tests.pipelines.faults import DisturbedEngine, Flaky
from tests.pipelines.studies import small_study, write_lists
from tests.platform.machine import assert_same_tables


@pytest.fixture(autouse=True)
def no_report(monkeypatch):
    monkeypatch.setattr("mslib.report.page.render", lambda *_: "")


@pytest.fixture
def lists(tmp_path):
    write_lists(tmp_path / "lists", small_study(runs=6, peptides=200))
    return tmp_path / "lists"


@pytest.fixture
def spectra(tmp_path):
    for number in range(20):
        write_text(tmp_path / f"spectra/{number}.csv", *linear_spectrum(number))
    return tmp_path / "spectra"


@contextmanager
def dead_jobs_tasks(out):
    """They go on writing parts of the tables that the next job writes too."""
    work.claim(str(out))
    dead, ended = Draft(str(out)), threading.Event()
    foreign = pd.DataFrame({"run": ["foreign"], "sample": "foreign", "mz": 1.0, "reference_mz": 1.0, "mz_aligned": 1.0})

    def write():
        for part in itertools.cycle(range(50)):
            with suppress(OSError):
                dead.write("samples", foreign[["run", "sample"]], part)
                dead.write("mz_warps", foreign, part)
            if ended.wait(0.02):
                return

    dead.write("mz_warps", foreign, 99)
    (thread := threading.Thread(target=write)).start()
    try:
        yield
    finally:
        ended.set()
        thread.join()


@pytest.mark.usefixtures("leave_nothing_to_the_driver")
@pytest.mark.parametrize("job", ["lcms", "maldi"])
def test_a_disturbed_job_gives_the_same_tables(job, spark, no_jvm, spectra, real_data, tmp_path, monkeypatch):
    inputs, options = spectra, {}
    if job == "lcms":
        settings = {"link.driver_features": 0, "link.block_features": 4000}
        inputs, options = real_data("lcms/bsa"), {"fill": True, "settings": settings, "ids": real_data("lcms/bsa_ids")}
    getattr(mslib, job)(no_jvm, inputs, tmp_path / "calm", **options)
    monkeypatch.setattr("mslib.spark.shelf.LARGEST_IN_A_CLOSURE", 0)
    with dead_jobs_tasks(tmp_path / "out"), Flaky(seed=0) as flaky:
        result = getattr(mslib, job)(DisturbedEngine(spark, tmp_path / "died"), inputs, tmp_path / "out", **options)
    assert flaky.faults and (tmp_path / "died").exists() and not result.manifest["left_out"]
    assert_same_tables(tmp_path / "out", tmp_path / "calm")
    on_disk = {str(it.relative_to(tmp_path / "out")) for it in (tmp_path / "out").glob("[!_]*/*")}
    assert on_disk == {it for it in result.manifest["files"] if "/" in it}


@pytest.mark.parametrize("seed", range(3))
def test_passing_faults_on_one_machine_drop_nothing(seed, no_jvm, lists, spectra, tmp_path, no_pauses):
    for job, inputs in ((mslib.lcms, lists), (mslib.maldi, spectra)):
        calm = job(no_jvm, inputs, f"{inputs}-calm")
        with Flaky(seed) as flaky:
            result = job(no_jvm, inputs, f"{inputs}-out")
        assert flaky.faults > 3
        assert_same_tables(result.path, calm.path)


def unreachable(monkeypatch, names):
    def failing(path, *arguments, **options):
        if fs.name(path) in names:
            raise OSError(errno.EIO, "Input/output error")
        return open(path, *arguments, **options)

    monkeypatch.setattr(fs, "open", failing, raising=False)


@pytest.mark.parametrize(("job", "name"), [("lcms", "run02.csv"), ("maldi", "7.csv")])
def test_an_input_is_left_out_after_the_last_attempt_and_tried_again_later(
    job, name, no_jvm, lists, spectra, tmp_path, monkeypatch, no_pauses
):
    inputs = lists if job == "lcms" else spectra
    with monkeypatch.context() as patch:
        unreachable(patch, [name])
        left_out = getattr(mslib, job)(no_jvm, inputs, tmp_path / "out").manifest["left_out"]
    assert left_out == [
        {"path": str(inputs / name), "cause": "cannot be read, after several attempts: Input/output error"}
    ]
    assert not getattr(mslib, job)(no_jvm, inputs, tmp_path / "out").manifest["left_out"]


def test_a_store_that_is_down_stops_the_job(no_jvm, lists, tmp_path, monkeypatch, no_pauses):
    unreachable(monkeypatch, sorted(it.name for it in lists.iterdir())[-MOST_UNREACHABLE - 1 :])
    with pytest.raises(MslibError, match=r"\.csv: Input/output error\. Run the job again"):
        mslib.lcms(no_jvm, lists, tmp_path / "out")
    assert StoredResult.find(str(tmp_path / "out")) is None


def test_a_listing_that_lacks_parts_changes_nothing(no_jvm, lists, tmp_path, monkeypatch):
    settings = {"link.block_features": 300}
    calm = mslib.lcms(no_jvm, lists, tmp_path / "calm", settings=settings)
    assert "mastermap/part-000001.parquet" in calm.manifest["files"]
    listing = fs.listing
    monkeypatch.setattr(fs, "listing", lambda *a, **k: [it for it in listing(*a, **k) if "000001" not in it.path])
    assert_same_tables(mslib.lcms(no_jvm, lists, tmp_path / "out", settings=settings).path, calm.path)


def test_a_part_that_a_task_wrote_elsewhere_is_missed(tmp_path):
    draft = Draft(str(tmp_path))
    draft.path("mastermap/part-000000.parquet")
    with pytest.raises(MslibError, match=r"part-000000\.parquet was written, but is not there"):
        draft.commit({}, [])
    assert StoredResult.find(str(tmp_path)) is None


@pytest.mark.parametrize("kind", ["hierarchical", "flat azure", "gcs"])
def test_jobs_read_from_and_commit_to_a_model_of_each_store(kind, model_store, no_jvm, lists, tmp_path):
    store, files = model_store(kind), sorted(lists.iterdir())
    for number, file in enumerate(files):
        store.put(f"bucket/runs/day {number // 4}/{file.name}", file.read_bytes())
    for inputs, here, add in (("runs/day 0", files[:4], False), ("runs", files, True)):
        there = mslib.lcms(no_jvm, f"model://bucket/{inputs}", "model://bucket/result", add=add)
        assert_same_tables(there.path, mslib.lcms(no_jvm, here, tmp_path / "out", add=add).path)
    left = {it.removeprefix("bucket/result/") for it in store.files if it.startswith("bucket/result/")}
    expected = {*there.manifest["files"], "manifest.json", "_work/.mslib"}
    assert {it for it in left if not it.startswith("_work/cache/")} == expected


@pytest.mark.parametrize("job", ["lcms", "maldi"])
def test_the_matrix_is_the_same_from_pieces_and_can_be_left_out(job, no_jvm, lists, spectra, tmp_path, monkeypatch):
    inputs, settings = (lists, {"link.block_features": 300}) if job == "lcms" else (spectra, {})
    monkeypatch.setattr("mslib.pipelines.maldi.binning.BLOCK_ROWS", 60)
    whole = getattr(mslib, job)(no_jvm, inputs, tmp_path / "whole", settings=settings)
    monkeypatch.setitem(mslib.pipelines.placement.DRIVER_LIMITS, "matrix cells written", 0)
    assert_same_tables(getattr(mslib, job)(no_jvm, inputs, tmp_path / "out", settings=settings).path, whole.path)
    settings |= {"matrix.write": False}
    without = getattr(mslib, job)(no_jvm, inputs, tmp_path / "out", settings=settings, overwrite=True)
    assert set(whole.manifest["files"]) - set(without.manifest["files"]) == {"matrix.tsv"}
    assert not (tmp_path / "out/matrix.tsv").exists()
