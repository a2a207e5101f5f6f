"""Processes and servers for the platform tests. Every server listens on loopback only."""

import contextlib
import os
import socket
import subprocess
import sys
import sysconfig
import time
import venv
from pathlib import Path

import pandas as pd
import psutil
import pyspark

from mslib.io.files import fs
from mslib.results.store import StoredResult
from mslib.spark.embedded.class_archive import ClassArchive
from mslib.spark.embedded.java import choose_java

ROOT = Path(__file__).resolve().parents[2]
SPARK_HOME = Path(pyspark.__file__).parent
LOOPBACK = "127.0.0.1"
PATIENCE = 1200  # seconds; only a broken test waits this long
RUNS = 8
BLOCKS = {"link.block_features": 600}  # so that the study spans several
ON_EXECUTORS = ["--set", "link.block_features=600", "--set", "link.driver_features=0"]
MSLIB = [sys.executable, "-m", "mslib"]


def free_port():
    with socket.socket() as probe:
        probe.bind((LOOPBACK, 0))
        return probe.getsockname()[1]


def listens(port):
    with socket.socket() as probe:
        return probe.connect_ex((LOOPBACK, port)) == 0


def wait_for(condition, process=None, seconds=PATIENCE):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert process is None or process.poll() is None, f"it ended too soon:\n{process.log.read_text()}"
        assert time.monotonic() < deadline
        time.sleep(0.02)
    return value


def environment(**changes):
    """Ours, less what this process's own Spark session has put there."""
    inherited = {key: value for key, value in os.environ.items() if not key.startswith(("PYSPARK_", "PYTHONPATH"))}
    return inherited | {key: str(value) for key, value in changes.items()}


def spark_environment(python=sys.executable, **changes):
    """For Spark's own scripts, with JVMs that start quickly."""
    java_home, _ = choose_java(pyspark.__version__)
    archive = ClassArchive(java_home, SPARK_HOME)
    options = ["-XX:TieredStopAtLevel=1", "-XX:+UseSerialGC", *([] if archive.is_new else archive.java_options)]
    class_path = " ".join(f'"{option}"' for option in archive.class_path)  # the one that the archive was made for
    return environment(
        JAVA_HOME=java_home,
        SPARK_DAEMON_JAVA_OPTS=class_path,
        SPARK_SUBMIT_OPTS=class_path,
        JAVA_TOOL_OPTIONS=" ".join(f'"{option}"' for option in options),
        SPARK_HOME=SPARK_HOME,
        PYSPARK_PYTHON=python,
        **changes,
    )


def run(*command, cwd, env=None, status=0):
    words = [str(word) for word in command]
    done = subprocess.run(words, cwd=cwd, env=env or environment(), capture_output=True, text=True, timeout=PATIENCE)
    assert done.returncode == status, done.stdout + done.stderr
    return done.stdout + done.stderr


@contextlib.contextmanager
def started(*command, log, env=None):
    """A process in a group of its own, as in a terminal. It and its descendants end with the block."""
    with open(log, "w") as output:
        process = psutil.Popen(
            [str(word) for word in command],
            cwd=log.parent,
            env=env or environment(),
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=output,
            start_new_session=True,
        )
    process.log = log
    try:
        yield process
    finally:
        kill_with_descendants(process)
        process.wait()


def kill_with_descendants(process):
    with contextlib.suppress(psutil.NoSuchProcess):
        for member in [process, *process.children(recursive=True)]:
            with contextlib.suppress(psutil.NoSuchProcess):
                member.kill()


def python_without_mslib(folder):
    """An interpreter with this environment's libraries, which cannot see the checkout."""
    venv.create(folder, symlinks=True)
    site_packages = next(folder.glob("lib/python*/site-packages"))
    (site_packages / "libraries.pth").write_text(sysconfig.get_path("purelib"))
    python = folder / "bin" / "python"
    assert "ModuleNotFoundError" in run(python, "-c", "import numba, mslib.cli", cwd=folder, status=1)
    return python


def finished_runs(out):
    return list(Path(out).glob("_work/cache/*.json"))


def assert_same_tables(result, reference):
    result, reference = StoredResult.open(str(result)), StoredResult.open(str(reference))
    assert result.manifest["files"] == reference.manifest["files"]
    for table in reference.tables:
        ours, expected = (it.read(table).drop(columns=["path", "time"], errors="ignore") for it in (result, reference))
        pd.testing.assert_frame_equal(ours, expected, check_exact=True, obj=table)
    for name in (name for name in reference.manifest["files"] if name.endswith(".tsv")):
        assert fs.read_bytes(result.path(name)) == fs.read_bytes(reference.path(name))
