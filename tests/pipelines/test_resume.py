"""The store, the cache and the lock, under a job that only copies the names of its inputs."""

import errno
import itertools
import os
import shutil
import socket
import subprocess
import sys
from dataclasses import dataclass
from functools import partial

import pandas as pd
import pytest

import mslib
from mslib.errors import MslibError, UsageError
from mslib.io.files import fs
from mslib.pipelines.plan import Plan
from mslib.pipelines.runner import run_job
from mslib.results import lock, store
from mslib.results.store import Draft, StoredResult
from mslib.spark.engine import Engine
from tests.pipelines.studies import small_study, write_lists

OLD, NEW = ["a", "b", "c"], ["a", "x"]


@dataclass(frozen=True)
class NoParams:
    pass


class Killed(BaseException):
    pass


@pytest.fixture(autouse=True)
def no_report(monkeypatch):
    monkeypatch.setattr("mslib.report.page.render", lambda *_: "")


def copy_names(engine, out, names):
    def stages(job):
        for part, outcome in enumerate(job.cache.map("Reading", read, names, None)):
            name = fs.read_bytes(f"{outcome.stem}.name").decode()
            job.draft.write("samples", pd.DataFrame({"run": [name], "sample": [name]}), part)
        fs.write_bytes(job.draft.path("matrix.tsv"), "".join(names).encode())

    return run_job(engine, Plan("lcms", out, NoParams(), [], {"names": names}, overwrite=True), stages)


def read(name, stem):
    fs.write_bytes(f"{stem}.name", name.encode())
    return {}


def names_in(out):
    stored = StoredResult.open(out)
    names = list(stored.read("samples")["run"])
    assert names == stored.manifest["options"]["names"]
    assert fs.read_bytes(stored.path("matrix.tsv")).decode() == "".join(names)
    return names


def fail_from(patch, step, error, actions):
    """From that step on these actions fail, so a killed job cannot tidy up either."""
    steps = itertools.count()

    def failing(action, *arguments):
        if next(steps) >= step:
            raise error
        return action(*arguments)

    for name in actions:
        patch.setattr(fs, name, partial(failing, getattr(fs, name)))
    return steps


def assert_completed_by_a_rerun(engine, out):
    copy_names(engine, out, NEW)
    assert names_in(out) == NEW
    files = [it.path[len(out) + 1 :] for it in fs.listing(out, recursive=True) if not it.is_folder]
    listed = StoredResult.open(out).manifest["files"]
    assert {name for name in files if not name.startswith("_work/")} == {*listed, "manifest.json"}


def test_a_job_killed_at_any_step_leaves_the_old_result_or_the_new(no_jvm, any_store, monkeypatch):
    monkeypatch.setattr(lock, "_has_died", lambda _: True)
    seen = []
    for step in itertools.count(step=7 if any_store.startswith("s3") else 1):  # the mock is slow
        out = f"{any_store}/{step}"
        copy_names(no_jvm, out, OLD)
        with monkeypatch.context() as patch:
            fail_from(patch, step, Killed(), ["write_bytes", "move", "remove"])
            try:
                copy_names(no_jvm, out, NEW)
                break
            except Killed:
                pass
        seen.append((names_in(out), Draft(out).is_committing()))
        assert_completed_by_a_rerun(no_jvm, out)
    before, moving, *after = (state for state, _ in itertools.groupby(seen))
    assert (before, moving) == ((OLD, False), (NEW, True)) and after in ([], [(NEW, False)])


def test_a_disk_that_fills_at_any_step_leaves_the_old_result(no_jvm, tmp_path, monkeypatch):
    for step in itertools.count():
        out = str(tmp_path / str(step))
        copy_names(no_jvm, out, OLD)
        with monkeypatch.context() as patch:
            fail_from(patch, step, OSError(errno.ENOSPC, os.strerror(errno.ENOSPC)), ["write_bytes"])
            try:
                copy_names(no_jvm, out, NEW)
                break
            except MslibError as error:
                assert "No space left" in str(error) and out in str(error)
        assert names_in(out) == OLD and not fs.listing(f"{out}/_work/staging")
        assert_completed_by_a_rerun(no_jvm, out)
    assert step > 5


def test_a_result_opened_in_mid_commit_stays_right_while_the_next_job_works(no_jvm, tmp_path, monkeypatch):
    out = str(tmp_path)
    copy_names(no_jvm, out, OLD)
    with monkeypatch.context() as patch, pytest.raises(Killed):
        patch.setattr(store._Journal, "_move_into_place", lambda *_: (_ for _ in ()).throw(Killed()))
        copy_names(no_jvm, out, NEW)
    opened = StoredResult.open(out)
    Draft(out).settle()
    Draft(out).write("samples", pd.DataFrame({"run": ["unfinished"], "sample": ["unfinished"]}))
    assert list(opened.read("samples")["run"]) == NEW


def test_a_commit_that_the_first_release_left_unfinished_is_read_and_completed(no_jvm, tmp_path):
    out = str(tmp_path / "result")
    copy_names(no_jvm, out, OLD)
    copy_names(no_jvm, str(tmp_path / "new"), NEW)
    shutil.copytree(tmp_path / "new", f"{out}/_work/staging", ignore=shutil.ignore_patterns("_work"))
    fs.write_bytes(f"{out}/_work/commit.json", b'{"outdated": ["samples/part-000002.parquet"]}')
    assert names_in(out) == NEW
    assert_completed_by_a_rerun(no_jvm, out)


def test_a_first_job_that_died_is_no_result(no_jvm, tmp_path, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(Killed):
        fail_from(patch, 5, Killed(), ["write_bytes"])
        copy_names(no_jvm, str(tmp_path), NEW)
    with pytest.raises(UsageError, match="has not finished"):
        mslib.open_result(None, tmp_path)


def test_a_rerun_redoes_only_the_changed_runs_and_an_unchanged_one_starts_no_spark(no_jvm, tmp_path):
    lists, out = tmp_path / "lists", tmp_path / "result"
    write_lists(lists, small_study(runs=4, peptides=200))

    def entries():
        return {(path.name, path.stat().st_mtime_ns) for path in out.glob("_work/cache/*.json")}

    mslib.lcms(no_jvm, lists, out)
    first, engine = entries(), Engine()
    mslib.lcms(engine, lists, out)
    assert not engine.has_session

    changed = lists / "run02.csv"
    changed.write_text("".join(changed.read_text().splitlines(True)[:101]))
    result = mslib.lcms(no_jvm, lists, out, overwrite=True)
    second = entries()
    assert len(second) == 4 and len(first & second) == 3
    assert (result.to_pandas("mastermap")["run"] == "run02").sum() == 100

    mslib.lcms(engine, lists, out, overwrite=True, settings={"normalize.method": "none"})
    assert entries() == second and not engine.has_session


def test_a_damaged_cache_entry_is_made_again(no_jvm, tmp_path):
    copy_names(no_jvm, str(tmp_path), OLD)
    for entry in tmp_path.glob("_work/cache/*"):
        entry.write_bytes(b"")
    assert_completed_by_a_rerun(no_jvm, str(tmp_path))


def test_a_second_job_is_refused_until_the_first_is_killed(no_jvm, anywhere):
    hold = "import sys; from mslib.results import lock; lock.LEASE_SECONDS = 6\n"
    hold += "with lock.exclusive(sys.argv[1]): print(flush=True); input()"
    with subprocess.Popen([sys.executable, "-c", hold, anywhere], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as job:
        assert job.stdout.readline()
        with pytest.raises(MslibError, match="another job is writing"):
            copy_names(no_jvm, anywhere, NEW)
        job.kill()
    assert_completed_by_a_rerun(no_jvm, anywhere)


@pytest.fixture
def volume(tmp_path, monkeypatch):
    monkeypatch.setattr(fs, "SHARED_MOUNTS", (str(tmp_path),))
    return tmp_path


def test_a_retry_waits_for_the_lease_of_a_dead_job_on_another_machine(no_jvm, volume, monkeypatch):
    monkeypatch.setattr(lock, "LEASE_SECONDS", 1.0)
    lease = volume / f"_work/leases/{'0' * 32}_1_not-{socket.gethostname()}"
    fs.write_bytes(str(lease), b"")
    renewed = lease.stat().st_mtime
    assert_completed_by_a_rerun(no_jvm, str(volume))
    assert (volume / "manifest.json").stat().st_mtime > renewed + 0.9 and not list(lease.parent.iterdir())


def test_a_job_whose_lease_was_taken_touches_nothing(volume):
    draft = Draft(str(volume))
    with lock.exclusive(draft.root):
        fs.remove(str(volume / "_work/leases"))
        fs.write_bytes(others := Draft(draft.root).path("matrix.tsv"), b"the other job's")
        for action in (partial(draft.commit, {}, []), draft.settle):
            with pytest.raises(MslibError, match="another has taken over"):
                action()
    assert fs.exists(others)
