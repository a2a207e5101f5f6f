"""Gets a SparkSession for a job that was not given one."""

from __future__ import annotations

import atexit
import logging
import os
import re
import signal
import socket
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from importlib.util import find_spec
from typing import TYPE_CHECKING

from mslib._resources import resource
from mslib.errors import MslibError, UsageError
from mslib.spark.embedded.java import INSTALL_LINE
from mslib.spark.embedded.launch import Launched

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

_MASTER = r"local(\[(\*|[1-9]\d*)(, *\d+)?\])?|yarn|(spark|k8s|sc)://\S+"
_launched: dict[SparkSession, Launched] = {}
_launched_masters: set[str] = set()


def check_master(master: str | None) -> None:
    if master is not None and not re.fullmatch(_MASTER, master):
        raise UsageError(f"--master '{master}' is not a Spark URL such as local[4], spark://host:7077 or sc://host")


def is_embedded() -> bool:
    """Whether mslib is starting Spark on this one machine, or has done so."""
    return any(it.startswith("local") for it in _launched_masters)


def start_session(master: str | None = None, before_waiting: Callable[[], None] = lambda: None) -> SparkSession:
    """The session of the platform that runs us (spark-submit, Databricks, Connect), or else a new one.

    `before_waiting` is called if that is going to take seconds.
    """
    if find_spec("pyspark") is None:
        raise MslibError(f"Spark is not installed. In mslib's folder, run: {INSTALL_LINE}")
    from pyspark.sql import SparkSession

    _check_reachable(master or "")
    if master and master.startswith("sc://"):
        before_waiting()
        try:
            session = SparkSession.builder.remote(master).getOrCreate()
        except ImportError:
            raise MslibError('Spark Connect needs its client: pip install "pyspark[connect]"') from None
        atexit.register(session.stop)  # or the server would go on with the tasks of an interrupted job
        return session
    if "DATABRICKS_RUNTIME_VERSION" in os.environ or (master is None and "SPARK_REMOTE" in os.environ):
        before_waiting()
        return SparkSession.builder.getOrCreate()
    if active := SparkSession.getActiveSession():
        return active
    try:
        from pyspark import SparkContext
    except ImportError:
        raise MslibError(f"only Spark's client is installed: give --master sc://HOST, or run: {INSTALL_LINE}") from None
    if getattr(SparkContext, "_active_spark_context", None):  # a session is active only in the thread that made it
        return SparkSession.builder.getOrCreate()
    if getattr(SparkContext, "_gateway", None) or "PYSPARK_GATEWAY_PORT" in os.environ:
        before_waiting()
        return _in_running_jvm(master)
    _launched_masters.add(master := master or "local[*]")
    before_waiting()
    with _plain_interrupts():
        launched = Launched(master, _defaults())
        session = SparkSession(launched.context)
    _launched[session] = launched
    return session


@contextmanager
def running_job(spark: SparkSession) -> Iterator[None]:
    """An interrupt also ends the job's tasks, if the session is one that mslib launched."""
    launched = _launched.get(spark)
    try:
        yield
    except BaseException as error:
        if not _began_as_interrupt(error):
            raise
        if launched:
            launched.is_interrupted = True
            with suppress(Exception):
                launched.context.cancelAllJobs()
        raise KeyboardInterrupt from None
    if launched:
        launched.has_worked = True


def _began_as_interrupt(error: BaseException | None) -> bool:
    """py4j breaks its connection on an interrupt, and the error of the next call takes the interrupt's place."""
    return error is not None and (isinstance(error, KeyboardInterrupt) or _began_as_interrupt(error.__context__))


def _defaults() -> dict[str, str]:
    lines = (resource("conf") / "spark-defaults.conf").read_text().splitlines()
    return dict(line.split(None, 1) for line in lines if line and not line.startswith("#"))


def _in_running_jvm(master: str | None) -> SparkSession:
    """As under spark-submit. The user's settings stand, and ours fill the gaps."""
    from pyspark import SparkConf, SparkContext
    from pyspark.sql import SparkSession

    with _plain_interrupts():
        defaults = {}
        with suppress(AttributeError):  # private; without it the user's settings cannot be seen, so we add none
            SparkContext._ensure_initialized()
            defaults = _defaults()
        conf = SparkConf().setMaster(master) if master else SparkConf()
        for key, value in defaults.items():
            conf.setIfMissing(key, value)
        session = SparkSession.builder.config(conf=conf).getOrCreate()
    atexit.register(session.stop)  # on Kubernetes the driver would not end otherwise
    return session


@contextmanager
def _plain_interrupts() -> Iterator[None]:
    """pyspark's handler of Ctrl-C calls the JVM from inside the interrupted call, and py4j logs a traceback."""
    handler = signal.getsignal(signal.SIGINT)
    logging.getLogger("py4j").setLevel(logging.CRITICAL)
    logging.getLogger().addFilter(_is_not_from_py4j)  # it also logs to the root
    try:
        yield
    except Exception as error:
        if _began_as_interrupt(error):
            raise KeyboardInterrupt from None
        raise
    finally:
        with suppress(ValueError, TypeError):  # not the main thread, or not Python's handler
            signal.signal(signal.SIGINT, handler)


def _is_not_from_py4j(record: logging.LogRecord) -> bool:
    return f"{os.sep}py4j{os.sep}" not in record.pathname


def _check_reachable(master: str) -> None:
    """Spark would try for minutes, in silence."""
    address = re.fullmatch(r"(?:spark|sc)://([\w.-]+):(\d{1,5})(?:/.*)?", master)
    if address and not any(name.lower() in ("grpc_proxy", "https_proxy", "http_proxy") for name in os.environ):
        try:
            socket.create_connection((address[1], int(address[2])), timeout=20).close()
        except (OSError, OverflowError) as error:
            raise MslibError(f"no Spark answers at {address[1]}:{address[2]} ({error})") from None
