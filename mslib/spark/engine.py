"""The two ways in which every stage runs on Spark: over items, or over m/z blocks. DataFrame API only."""

from __future__ import annotations

import logging
import os
import re
import threading
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, nullcontext, suppress
from functools import partial
from importlib import import_module
from typing import TYPE_CHECKING, Any, TypeVar

import pandas as pd
import pyarrow as pa

from mslib._faults import retried
from mslib.errors import UsageError
from mslib.spark import tasks
from mslib.spark.errors import explain, lost_answers
from mslib.spark.head_start import HeadStart, wait_for_launch
from mslib.spark.progress import Progress
from mslib.spark.session import running_job, start_session
from mslib.spark.shelf import Shared, Shelf, WorkLists
from mslib.spark.shuffle import ACCOUNTS, Layout, Split, joined
from mslib.spark.udf import in_batches, spark_schema, unannotated

if TYPE_CHECKING:
    from pyspark.sql import DataFrame, Row, SparkSession

Item = TypeVar("Item")
Value = TypeVar("Value")

_MOST_TASKS = 20_000  # bounds the scheduler's work and the number of shuffle files
_MOST_THREADS = 4  # each holds a block in the driver's memory
# Bytes that Spark itself carries back, for one task and for a stage. Its default heap of 1 GB fails at about 140 MB.
_LARGEST_ANSWER, _ALL_ANSWERS = 2 << 20, 32 << 20
_TASKS_FOR_A_CORE = 4  # enough to balance their lengths
_CORES_OF_A_CLUSTER = 32  # assumed, because Spark Connect does not tell, and a cluster may grow


class Engine:
    """Runs stages on the caller's session, or on one that is started when a stage first needs it.

    Functions must be importable (module level, or a partial of one), and safe to repeat. The driver holds all that
    they return, so tasks write tables themselves. `on_driver` runs the same functions in this process, with the same
    result, for work that is smaller than the cost of a Spark job; `threaded` is for those that mostly release the GIL.
    """

    def __init__(self, spark: SparkSession | None = None, master: str | None = None, progress: bool = False) -> None:
        self.master = master
        self.spark_jobs = 0
        self.spark_bytes = 0  # of items, shuffled rows and returned values
        self.shelf: Shelf | None = None  # of the job that is running
        self._shows_progress = progress
        self._session = spark
        self._chores: list[Callable[[], object]] = []
        self._head_start: HeadStart | None = None

    @property
    def has_session(self) -> bool:
        return self._session is not None

    @property
    def spark(self) -> SparkSession:
        self._take_head_start()
        if self._session is None:
            self._session = start_session(self.master)
        return self._session

    def start(self, *modules: str) -> None:
        """Get a session now. The `modules` of the coming stages load while it starts."""
        self._take_head_start()
        if self._session is None:
            self._chores[:0] = [partial(import_module, name) for name in modules]
            self._session = start_session(self.master, before_waiting=self._begin_chores)

    def starting_ahead(self, module: str) -> AbstractContextManager[object]:
        """For a listing: if it takes long, the session starts behind it, with workers that have imported `module`."""
        if self._session is not None or self._head_start:
            return nullcontext()
        self._head_start = HeadStart(self.master, module)
        return self._head_start

    @property
    def is_starting(self) -> bool:
        return bool(self._head_start and self._head_start.is_under_way)

    def _take_head_start(self) -> None:
        if self.is_starting:
            self._begin_chores()
        head_start, self._head_start = self._head_start, None
        if head_start:
            self._session = head_start.session()
        wait_for_launch()

    def meanwhile(self, chore: Callable[[], object]) -> None:
        """Use the next wait for Spark to load what a later stage needs. A failure shows when it is needed."""
        self._chores.append(chore)

    def _begin_chores(self) -> None:
        def attempt(chores: list[Callable[[], object]]) -> None:
            for chore in chores:
                try:
                    chore()
                except Exception:
                    logging.getLogger("mslib").debug("Loading ahead failed: %r", chore, exc_info=True)

        if self._chores:
            threading.Thread(target=attempt, args=(self._chores,), daemon=True).start()
            self._chores = []

    def share(self, value: Value) -> Shared[Value]:
        return Shared(value, self.shelf)

    def local_cores(self) -> int:
        """Those on which tasks run if that is on this machine, and else 0. It starts no session."""
        master = self.master or "local[*]"
        if self._session is not None:
            master = ""
            with suppress(Exception):  # serverless compute hides it
                master = self._session.conf.get("spark.master") or ""
        if not (local := re.fullmatch(r"local(?:\[(\d+|\*).*)?", master)):
            return 0
        usable = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
        return usable if local[1] == "*" else int(local[1] or 1)

    def cores(self) -> int:
        return self.local_cores() or _CORES_OF_A_CLUSTER

    def items_in_a_task(self, items: int) -> int:
        """For small items. A cluster may grow while a stage runs, so there each item has a task."""
        self.start()
        return max(1, items // (_TASKS_FOR_A_CORE * cores)) if (cores := self.local_cores()) else 1

    def map(
        self,
        label: str,
        function: Callable[[Item], Value],
        items: Sequence[Item],
        *,
        per_task: int = 1,
        on_driver: bool = False,
        threaded: bool = False,
    ) -> list[Value]:
        """`function` of each item, in the items' order. An OSError has the number of its item as `item`."""
        with Progress(label, len(items), self._shows_progress) as progress:
            if on_driver or not items:
                numbered = list(enumerate(items))
                return list(progress.track(_here(lambda it: tasks.of_item(function, *it), numbered, threaded)))
            with running_job(self.spark):
                numbers, lists, per_task = self._tasks(items, per_task)
                work = partial(tasks.map_batches, self.share(function), lists, per_task, self._answering(lists.tasks))
                answers = self._collect(numbers.mapInPandas(work, tasks.ANSWER), progress, lists.tasks)
                if [it.key for it in answers] != list(range(lists.tasks)):
                    raise lost_answers()
                return [value for it in answers for value in tasks.opened(it.payload)]

    def by_block(
        self,
        label: str,
        split: Split[Item],
        items: Sequence[Item],
        reduce: Callable[[int, pd.DataFrame], Value],
        *,
        layout: Layout,
        blocks: int,
        per_task: int = 1,
        on_driver: bool = False,
        threaded: bool = False,
    ) -> dict[int, Value]:
        """Partition rows by block, and give each block that has any to `reduce` in a pandas UDF.

        `split` yields the (block, rows) of an item; `reduce` gets a block's rows in the order of the items.
        `blocks` is about how many there are.
        """
        with Progress(label, blocks, self._shows_progress) as progress:
            if on_driver or not items:
                return _by_block_here(split, items, reduce, layout, threaded, progress)
            with running_job(self.spark):
                numbers, lists, _ = self._tasks(items, per_task)
                partitions = max(1, min(blocks, _MOST_TASKS))
                send = partial(tasks.split_batches, layout, self.share(split), lists, partitions)
                work = partial(tasks.reduce_group, layout, self.share(reduce), self._answering(partitions))
                groups = layout.grouped(numbers.mapInArrow(send, spark_schema(layout.schema)), partitions)
                answers = groups.applyInPandas(unannotated(work), tasks.ANSWER)
                return _of_blocks(self._collect(answers, progress, lists.tasks + partitions), lists.tasks)

    def frame_of(
        self, read: Callable[[Item], Iterable[pa.Table]], items: Sequence[Item], schema: pa.Schema
    ) -> DataFrame:
        """A lazy DataFrame with a partition for each item, whose rows a task loads with `read`."""
        partitions = self.spark.range(0, len(items), 1, max(len(items), 1))
        return partitions.mapInArrow(partial(_read_batches, read, items), spark_schema(schema))

    def _tasks(self, items: Sequence[Any], per_task: int) -> tuple[DataFrame, WorkLists, int]:
        per_task = max(per_task, -(-len(items) // _MOST_TASKS))
        lists = WorkLists.of(items, per_task, self.shelf)
        self.spark_bytes += len(lists.parcel.held)
        return self.spark.range(0, lists.tasks, 1, lists.tasks), lists, per_task

    def _answering(self, answers: int) -> tasks.Answering:
        return tasks.Answering(self.shelf, min(_LARGEST_ANSWER, _ALL_ANSWERS // answers))

    def _collect(self, answers: DataFrame, progress: Progress, task_count: int) -> list[Row]:
        """In order of key. Spark can return too few without an error, so the caller accounts for them."""
        self.spark_jobs += 1
        self._begin_chores()
        progress.follow(self.spark, task_count)
        try:
            rows = answers.collect()
        except Exception as error:
            raise explain(error) from None
        self.spark_bytes += sum(len(row.payload) + row.bytes for row in rows)
        return sorted(rows, key=lambda row: row.key)


def _of_blocks(answers: list[Row], senders: int) -> dict[int, Any]:
    """The blocks' values, if every task has given its account and every piece has arrived."""
    if not answers or (answers[0].key, answers[0].pieces) != (ACCOUNTS, senders):
        raise lost_answers()
    if tasks.opened(answers[0].payload) != sum(it.pieces for it in answers[1:]):
        raise lost_answers()
    return {it.key: tasks.opened(it.payload) for it in answers[1:]}


def _by_block_here(
    split: Split[Item],
    items: Sequence[Item],
    reduce: Callable[[int, pd.DataFrame], Value],
    layout: Layout,
    threaded: bool,
    progress: Progress,
) -> dict[int, Value]:
    pieces = defaultdict(list)
    for of_item in _here(lambda item: list(retried(layout.pieces)(split, [item])), items, threaded):
        for block, piece in of_item:
            pieces[block].append(piece)

    def reduced(block: int) -> Value:
        return reduce(block, tasks.as_frame(joined(pieces.pop(block))))

    order = sorted(pieces)
    return dict(zip(order, progress.track(_here(reduced, order, threaded))))


def _here(function: Callable[[Item], Value], items: Sequence[Item], threaded: bool) -> Iterator[Value]:
    if not threaded:
        yield from map(function, items)
        return

    def tidily(item: Item) -> Value:
        value = function(item)
        pa.default_memory_pool().release_unused()  # or Arrow keeps some 50 MB for each thread
        return value

    with ThreadPoolExecutor(min(os.cpu_count() or 1, _MOST_THREADS)) as pool:
        yield from pool.map(tidily, items)


def _read_batches(
    read: Callable[[Any], Iterable[pa.Table]], items: Sequence[Any], batches: Iterable[pa.RecordBatch]
) -> Iterator[pa.RecordBatch]:
    for batch in batches:
        for part in batch.column("id").to_pylist():
            for rows in read(items[part]):
                yield from in_batches(rows)


def as_engine(spark: SparkSession | Engine | None) -> Engine:
    if isinstance(spark, Engine):
        return spark
    if spark is not None and not hasattr(spark, "range"):
        raise UsageError(f"the first argument is a SparkSession, or None for a local one; it was {spark!r}")
    return Engine(spark)
