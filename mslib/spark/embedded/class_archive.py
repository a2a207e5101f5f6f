"""Keeps Spark's classes, already parsed, in an archive that halves the JVM's start.

The first JVM lists the classes that it loads. Making the archive from that list takes longer than a small job, so
this module does it in a process of its own, which the job does not wait for.
"""

from __future__ import annotations

import fcntl
import os
import subprocess
import sys
from contextlib import suppress
from pathlib import Path
from typing import IO

from mslib._caches import cache_folder, digest_of
from mslib._processes import start_module

_ARCHIVES_KEPT = 3  # each is over 100 MB
_MOST_MINUTES = 5  # ten times what writing takes on an idle core
_NICENESS = 10  # the default of nice(1); the user's next job comes first
_NOTICE = "Preparing a quicker start for later jobs. This takes about 30 s and happens once"
_ADD_TO_CLASS_PATH = (
    "SPARK_CONF_DIR",
    "HADOOP_CONF_DIR",
    "YARN_CONF_DIR",
    "SPARK_DIST_CLASSPATH",
    "PYSPARK_SUBMIT_ARGS",
)


class ClassArchive:
    """A JVM ignores an archive that does not fit it, so the worst that can happen is a slow start."""

    def __init__(self, java_home: Path, spark_home: Path) -> None:
        self._java = java_home / "bin" / "java"
        # Whole seconds, as the JVM compares them, and as a container's image keeps them.
        files = [self._java, *sorted((spark_home / "jars").iterdir())]
        made_for = [f"{path}:{int(path.stat().st_mtime)}" for path in files]
        # Spark lists one jar twice, and Java 21 then takes the class path for another than the archive's.
        has_additions = (spark_home / "conf").exists() or any(map(os.environ.get, _ADD_TO_CLASS_PATH))
        self.class_path = [] if has_additions else ["-cp", str(spark_home / "jars" / "*")]
        self._path = cache_folder() / f"spark-{digest_of('static', *made_for, *self.class_path)}.jsa"
        self._loaded = self._path.with_suffix(f".{os.getpid()}.partial")
        self.is_new = not self._path.exists()

    @property
    def java_options(self) -> list[str]:
        if self.is_new:
            return [f"-XX:DumpLoadedClassList={self._loaded}"]
        return [f"-XX:SharedArchiveFile={self._path}"] if self._path.stat().st_size else []

    def write(self, class_path: str) -> None:
        """Archive the classes that the JVM, which has this class path, has loaded so far."""
        with _lock_file() as lock:
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:  # another job's writer is at work
                return
            if self._path.exists():
                return
            classes = _class_list(self._path)
            was_cut_short = classes.exists()
            classes.write_bytes(self._loaded.read_bytes().rpartition(b"\n")[0])  # the JVM may be amid a line
            if was_cut_short:  # as by a scheduler or a container, which ends all of a job's processes with it
                print(f"{_NOTICE}.", file=sys.stderr)
                if not _dump(str(self._java), class_path, self._path):
                    self._path.touch()  # an empty archive spares later jobs the attempt
                return
            arguments = str(self._java), class_path, str(self._path)
            writer = start_module(__name__, *arguments, pass_fds=[lock.fileno()], cwd="/", start_new_session=True)
            print(f"{_NOTICE}, in the background (process {writer.pid}, {_MOST_MINUTES} min at most).", file=sys.stderr)

    def forget_classes(self) -> None:
        self._loaded.unlink(missing_ok=True)


def wait_for_writer() -> None:
    """Return once no archive is being written."""
    with _lock_file() as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)


def _lock_file() -> IO[bytes]:
    return open(cache_folder() / "spark-archive.lock", "wb")


def _class_list(archive: Path) -> Path:
    return archive.with_suffix(".classes")


def _dump(java: str, class_path: str, archive: Path) -> bool:
    """Whether it succeeded. The caller holds the lock."""
    partial, classes = archive.with_suffix(f".{os.getpid()}.partial"), _class_list(archive)
    options = [f"-XX:SharedClassListFile={classes}", f"-XX:SharedArchiveFile={partial}", "-XX:+UseSerialGC"]
    with suppress(OSError, subprocess.SubprocessError):
        command = [java, "-Xshare:dump", *options, "-cp", class_path]
        subprocess.run(command, cwd=archive.parent, capture_output=True, check=True, timeout=60 * _MOST_MINUTES)
        partial.replace(archive)
        classes.unlink()
    folder = archive.parent
    outdated = sorted(folder.glob("spark-*.jsa"), key=os.path.getmtime)[:-_ARCHIVES_KEPT]
    for path in (*outdated, *folder.glob("spark-*.partial")):  # the latter are left by killed jobs too
        path.unlink(missing_ok=True)
    return archive.exists()


if __name__ == "__main__":
    os.nice(_NICENESS)
    _dump(sys.argv[1], sys.argv[2], Path(sys.argv[3]))
