"""Gets a SparkSession for a job that was not given one."""

from __future__ import annotations

import atexit
import logging
import os
import re
import signal
import subprocess
import sys
import tempfile
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING

from mslib._resources import resource
from mslib.errors import MslibError, UsageError
from mslib.spark.java import INSTALL_LINE, ClassArchive, choose_java

if TYPE_CHECKING:
    from pyspark import SparkContext
    from pyspark.sql import SparkSession

_MASTER = r"local(\[(\*|[1-9]\d*)(, *\d+)?\])?|yarn|(spark|k8s|sc)://\S+"
# The JVM only schedules tasks and passes bytes, so a quick start matters more than peak speed.
_QUICK_START = ["-XX:TieredStopAtLevel=1", "-XX:+UseSerialGC", "-XX:-UsePerfData"]
_EMBEDDED = {
    "spark.driver.bindAddress": "127.0.0.1",
    "spark.driver.host": "127.0.0.1",
    "spark.ui.enabled": "false",
    "spark.sql.codegen.wholeStage": "false",
    "spark.sql.codegen.factoryMode": "NO_CODEGEN",
}


def check_master(master: str | None) -> None:
    if master is not None and not re.fullmatch(_MASTER, master):
        raise UsageError(f"--master '{master}' is not a Spark URL such as local[4], spark://host:7077 or sc://host")


def start_session(master: str | None = None) -> SparkSession:
    """The session of the platform that runs us (spark-submit, Databricks, Connect), or else a new one."""
    if find_spec("pyspark") is None:
        raise MslibError(f"Spark is not installed. In mslib's folder, run: {INSTALL_LINE}")
    from pyspark.sql import SparkSession

    if master and master.startswith("sc://"):
        try:
            return SparkSession.builder.remote(master).getOrCreate()
        except ImportError:
            raise MslibError('Spark Connect needs its client: pip install "pyspark[connect]"') from None
    if "DATABRICKS_RUNTIME_VERSION" in os.environ or (master is None and "SPARK_REMOTE" in os.environ):
        return SparkSession.builder.getOrCreate()
    if active := SparkSession.getActiveSession():
        return active
    if "PYSPARK_GATEWAY_PORT" in os.environ:  # spark-submit has started the JVM with the user's settings
        builder = SparkSession.builder.master(master) if master else SparkSession.builder
        session = builder.getOrCreate()
        session.sparkContext.setLogLevel("WARN")
        return session
    return _launch(master or "local[*]")


def _defaults() -> dict[str, str]:
    lines = (resource("conf") / "spark-defaults.conf").read_text().splitlines()
    return dict(line.split(None, 1) for line in lines if line and not line.startswith("#"))


def _launch(master: str) -> SparkSession:
    import pyspark
    from pyspark.java_gateway import launch_gateway

    java_home, java_version = choose_java(pyspark.__version__)
    os.environ["JAVA_HOME"] = str(java_home)
    os.environ.setdefault("PYSPARK_PYTHON", sys.executable)
    settings = _defaults() | {"spark.master": master, "spark.app.name": "mslib"}
    archive = None
    if master.startswith("local"):
        spark_home = Path(pyspark.__file__).parent
        if (spark_home / "jars").is_dir():  # installed by pip, so it must not be mixed with another Spark
            os.environ["SPARK_HOME"] = str(spark_home)
            settings["spark.python.daemon.module"] = "mslib.spark.daemon"
            archive = ClassArchive(java_home, spark_home) if java_version >= 17 else None
        settings |= _embedded_settings(archive)
    conf = pyspark.SparkConf(loadDefaults=False).setAll(list(settings.items()))
    with tempfile.TemporaryFile() as log:
        try:
            gateway = launch_gateway(conf, popen_kwargs={"stdout": log, "stderr": log})
            context = pyspark.SparkContext(conf=conf, gateway=gateway)
        except Exception as error:
            log.seek(0)
            lines = (log.read().decode(errors="replace") + str(error)).splitlines()
            causes = [line for line in lines if re.search("error|exception", line, re.I) and line[:1] != "\t"]
            raise MslibError("\n  ".join([f"Spark could not start on {master}:", *causes[:3]])) from None
    # pyspark's own handler cancels jobs from inside the interrupted call, which ends in a py4j traceback.
    with suppress(ValueError):  # not the main thread
        signal.signal(signal.SIGINT, signal.default_int_handler)
    atexit.register(_shut_down, context, gateway.proc, archive)
    return pyspark.sql.SparkSession(context)


def _embedded_settings(archive: ClassArchive | None) -> dict[str, str]:
    os.environ["PYSPARK_PYTHON"] = sys.executable
    os.environ.setdefault("SPARK_LOCAL_IP", "127.0.0.1")
    memory = f"{max(1024, 256 * (os.cpu_count() or 1))}m"
    settings = _EMBEDDED | {
        "spark.driver.extraJavaOptions": " ".join([*_QUICK_START, *([archive.java_option] if archive else [])]),
        "spark.driver.memory": os.environ.get("SPARK_DRIVER_MEMORY", memory),
    }
    home = Path(__file__).parents[2]
    return settings if home.name == "site-packages" else settings | {"spark.executorEnv.PYTHONPATH": str(home)}


def _shut_down(context: SparkContext, jvm: subprocess.Popen[bytes], archive: ClassArchive | None) -> None:
    logging.getLogger("py4j").setLevel(logging.CRITICAL)
    with suppress(Exception):  # the JVM may be gone already
        context.stop()
        if jvm.stdin:
            jvm.stdin.close()  # which ends it
        if archive and archive.is_new and jvm.wait(120) == 0:
            archive.keep()
