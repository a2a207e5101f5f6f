"""Starts a session and its workers in the background, while the driver is still finding out what the job is."""

from __future__ import annotations

import threading
from collections.abc import Iterable, Iterator
from concurrent.futures import Future
from contextlib import suppress
from functools import partial
from importlib import import_module
from typing import TYPE_CHECKING

import pandas as pd

from mslib.spark.session import is_embedded, start_session

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

_PATIENCE = 0.3  # seconds; empirical: a listing that takes longer is of a study that takes long to check too
_launching = threading.Lock()


class HeadStart:
    """Around a listing. If that ends soon nothing is started, so a small job's usage error does not wait for Spark."""

    def __init__(self, master: str | None, module: str) -> None:
        """The workers import `module`."""
        self._master, self._module = master, module
        self._session: Future[SparkSession] = Future()
        # No daemon: the process must not end between the JVM's launch and the hook that ends it.
        self._timer = threading.Timer(_PATIENCE, self._start)

    def __enter__(self) -> HeadStart:
        self._timer.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._session.cancel()  # unless it is under way
        self._timer.cancel()

    @property
    def is_under_way(self) -> bool:
        return self._session.running()

    def session(self) -> SparkSession | None:
        """Waits for it, if it was started at all."""
        return None if self._session.cancelled() else self._session.result()

    def _start(self) -> None:
        with _launching:
            if not self._session.set_running_or_notify_cancel():
                return
            try:
                session = start_session(self._master)
            except BaseException as error:
                self._session.set_exception(error)
                return
        with suppress(Exception):  # the first stage will say what is wrong
            if is_embedded() and threading.main_thread().is_alive():
                cores = session.sparkContext.defaultParallelism
                session.range(0, cores, 1, cores).mapInPandas(partial(_load, self._module), "id long").collect()
        self._session.set_result(session)


def wait_for_launch() -> None:
    """That of a job which has failed meanwhile goes on, and a process can have only one JVM."""
    with _launching:
        pass


def _load(module: str, batches: Iterable[pd.DataFrame]) -> Iterator[pd.DataFrame]:
    import_module(module)
    yield from batches
