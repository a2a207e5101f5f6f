"""The progress bar of a stage: a live bar on a terminal, one line in a log."""

from __future__ import annotations

import sys
import threading
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import TYPE_CHECKING, TypeVar

from tqdm import tqdm

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

Item = TypeVar("Item")


class Progress:
    def __init__(self, label: str, total: int, shown: bool) -> None:
        self._live = shown and total > 0 and sys.stderr.isatty()
        if shown and total > 0 and not self._live:
            print(f"{label} ...", file=sys.stderr, flush=True)
        layout = "{desc:<24}{percentage:3.0f}% |{bar:30}| {elapsed}<{remaining}"
        self._bar = tqdm(desc=label, total=total, bar_format=layout, disable=not self._live, miniters=0)
        self._done = threading.Event()

    def __enter__(self) -> Progress:
        return self

    def __exit__(self, error_type: type[BaseException] | None, *_: object) -> None:
        self._done.set()
        if error_type is None:
            self._bar.n = self._bar.total
        self._bar.close()

    def track(self, items: Iterable[Item]) -> Iterator[Item]:
        for item in items:
            yield item
            self._bar.update()

    def follow(self, spark: SparkSession, tasks: int) -> None:
        """Count the finished tasks of the job that is about to start."""
        if self._live:
            self._bar.total = tasks
            threading.Thread(target=self._poll, args=(spark,), daemon=True).start()

    def _poll(self, spark: SparkSession) -> None:
        finished: dict[int, int] = {}
        while not self._done.wait(0.3):
            with suppress(Exception):  # Spark Connect has no tracker; its bar shows the time alone.
                tracker = spark.sparkContext.statusTracker()
                for stage in {*finished, *tracker.getActiveStageIds()}:
                    if info := tracker.getStageInfo(stage):
                        finished[stage] = info.numCompletedTasks
            if not self._done.is_set():
                self._bar.update(min(sum(finished.values()), self._bar.total) - self._bar.n)
