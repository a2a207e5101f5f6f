"""Starts Spark's JVM for a process that has none, as quickly as it goes, and ends it with the process."""

from __future__ import annotations

import atexit
import os
import re
import shutil
import signal
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, TYPE_CHECKING

from mslib._versions import is_tested
from mslib.errors import MslibError
from mslib.spark.embedded import understudy, worker_daemon
from mslib.spark.embedded.class_archive import ClassArchive
from mslib.spark.embedded.java import choose_java

if TYPE_CHECKING:
    from pyspark import SparkContext

# The JVM only schedules tasks and passes bytes, so a quick start matters more than peak speed.
_QUICK_START = ["-XX:TieredStopAtLevel=1", "-XX:+UseSerialGC", "-XX:-UsePerfData", "-XX:MetaspaceSize=256m"]
# Arrow would check the bounds of each value that crosses the shuffle, which is a sixth of the JVM's work on it.
_UNCHECKED_ARROW = "-Darrow.enable_unsafe_memory_access=true"
_EMBEDDED = {
    "spark.driver.bindAddress": "127.0.0.1",
    "spark.driver.host": "127.0.0.1",
    "spark.ui.enabled": "false",
    "spark.sql.codegen.wholeStage": "false",
    "spark.sql.codegen.factoryMode": "NO_CODEGEN",
    "spark.shuffle.compress": "false",  # floats hardly shrink, and there is no network to spare
}
_ATTEMPTS = 2  # of a task on one machine, where Spark's default is 1: a worker may be killed from outside
_LEAST_HEAP_MB, _HEAP_MB_PER_CORE = 1024, 256  # Spark's default, and room for each task's Arrow batches
_PARTITIONS_PER_CORE = 4  # for the user's own queries; Spark's 200 are meant for a cluster
_WORKER_VARIABLE = "spark.executorEnv."  # begins the settings that are variables of their environment
_LONGEST_TEMP_PATH = 44  # bytes; a socket's whole path has to fit in about 104


class Launched:
    """A JVM that is this process's child. It ends when its input closes, so also when we are killed."""

    def __init__(self, master: str, defaults: dict[str, str]) -> None:
        import pyspark

        self.has_worked = self.is_interrupted = False
        self._archive: ClassArchive | None = None
        java_home, java_version = choose_java(pyspark.__version__)
        os.environ["JAVA_HOME"] = str(java_home)
        os.environ.setdefault("PYSPARK_PYTHON", sys.executable)
        os.environ.setdefault("SPARK_LAUNCHER_OPTS", " ".join(_QUICK_START))
        settings = defaults | {"spark.master": master, "spark.app.name": "mslib"}
        if master.startswith("local"):
            settings |= _embedded_settings(master)
            spark_home = Path(pyspark.__file__).parent
            if (spark_home / "jars").is_dir():  # installed by pip, so it must not be mixed with another Spark
                os.environ["SPARK_HOME"] = str(spark_home)
                self._archive = ClassArchive(java_home, spark_home) if java_version >= 17 else None
                if is_tested("pyspark", pyspark.__version__):  # the daemon builds on pyspark's private one
                    self._use_own_daemon(settings)
            options = [*_QUICK_START, _UNCHECKED_ARROW]
            options += self._archive.class_path + self._archive.java_options if self._archive else []
            settings["spark.driver.extraJavaOptions"] = " ".join(f'"{option}"' for option in options)
        if self._archive:
            atexit.register(self._archive.forget_classes)
        with tempfile.TemporaryFile() as log:
            self.context = self._start(settings, log)

    def _use_own_daemon(self, settings: dict[str, str]) -> None:
        settings["spark.python.daemon.module"] = worker_daemon.__name__
        with suppress(OSError):  # where the disk has no sockets
            sockets = _socket_folder()
            # From Spark 4.1. Over TCP, each task waits some 40 ms for a packet to be acknowledged.
            settings["spark.python.unix.domain.socket.enabled"] = "true"
            settings["spark.python.unix.domain.socket.dir"] = sockets
            settings[_WORKER_VARIABLE + understudy.ADDRESS] = os.path.join(sockets, "daemon")

    def _start_daemon_ahead(self, settings: dict[str, str]) -> None:
        prefix = _WORKER_VARIABLE
        variables = {key.removeprefix(prefix): value for key, value in settings.items() if key.startswith(prefix)}
        variables.setdefault("PYTHONHASHSEED", os.environ.get("PYTHONHASHSEED", "0"))  # as Spark sets it
        with suppress(KeyError, OSError):  # Spark's own process then does the work
            self._daemon = understudy.start(worker_daemon.__name__, variables[understudy.ADDRESS], variables)

    def _start(self, settings: dict[str, str], log: IO[bytes]) -> SparkContext:
        import pyspark
        from pyspark.java_gateway import launch_gateway

        conf = pyspark.SparkConf(loadDefaults=False).setAll(list(settings.items()))
        try:
            with _signals_deferred():
                self._gateway = launch_gateway(conf, popen_kwargs={"stdout": log, "stderr": log})
                atexit.register(self._shut_down)
            self._start_daemon_ahead(settings)  # no sooner, as the driver's own imports have the other core
            return pyspark.SparkContext(conf=conf, gateway=self._gateway)
        except Exception as error:
            log.seek(0)
            lines = (log.read().decode(errors="replace") + str(error)).splitlines()
            causes = [line for line in lines if re.search("error|exception", line, re.I) and line[:1] != "\t"]
            raise MslibError("\n  ".join(["Spark could not start:", *causes[:3]])) from None

    def _shut_down(self) -> None:
        jvm, archive = self._gateway.proc, self._archive
        if not hasattr(self, "context"):  # the start was interrupted, or failed
            jvm.kill()
            return
        # The JVM stops its context by itself. Doing it from here waits for this server, which mslib has no use for,
        # and which would otherwise print a traceback when the JVM hangs up.
        with suppress(AttributeError):
            self.context._accumulatorServer.handle_error = lambda *_: None  # type: ignore[method-assign]
        with suppress(Exception, KeyboardInterrupt):  # the JVM may be gone already
            if self.is_interrupted:
                jvm.communicate(timeout=10)  # no task may still be writing when the user starts again
            elif archive and archive.is_new and self.has_worked:  # or it would lack the classes of a job
                self._load_shuffle_classes()
                archive.write(self._gateway.jvm.System.getProperty("java.class.path"))
        jvm.stdin.close()

    def _load_shuffle_classes(self) -> None:
        """The first job is often too small to shuffle, and the archive serves the larger ones too."""
        from pyspark.sql import SparkSession

        with suppress(Exception):
            SparkSession(self.context).range(4).repartition(2, "id").sortWithinPartitions("id").collect()


@contextmanager
def _signals_deferred() -> Iterator[None]:
    """Until pyspark has handed over the JVM, nothing could end it, and it would not end by itself."""
    received, handlers = list[int](), {}
    with suppress(ValueError):  # not the main thread
        for number in (signal.SIGINT, signal.SIGTERM):
            if signal.getsignal(number) not in (None, signal.SIG_IGN):
                handlers[number] = signal.signal(number, lambda it, _: received.append(it))
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        if received:
            signal.raise_signal(received[0])


def _embedded_settings(master: str) -> dict[str, str]:
    os.environ["PYSPARK_PYTHON"] = sys.executable
    os.environ.setdefault("SPARK_LOCAL_IP", "127.0.0.1")
    memory = f"{max(_LEAST_HEAP_MB, _HEAP_MB_PER_CORE * (os.cpu_count() or 1))}m"
    settings = _EMBEDDED | {"spark.driver.memory": os.environ.get("SPARK_DRIVER_MEMORY", memory)}
    settings["spark.sql.shuffle.partitions"] = str(_PARTITIONS_PER_CORE * (os.cpu_count() or 1))
    if cores := re.fullmatch(r"local(?:\[([*\d]+)\])?", master):
        settings["spark.master"] = f"local[{cores[1] or 1},{_ATTEMPTS}]"
    home = Path(__file__).parents[3]
    return settings if home.name == "site-packages" else settings | {f"{_WORKER_VARIABLE}PYTHONPATH": str(home)}


def _socket_folder() -> str:
    """One that only this user can enter, and whose path leaves room for a socket's name."""
    folder = tempfile.mkdtemp(
        prefix="mslib-", dir="/tmp" if len(os.fsencode(tempfile.gettempdir())) > _LONGEST_TEMP_PATH else None
    )
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return folder
