import errno
import os
import signal
from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from pyspark import TaskContext

from mslib.errors import InputError, MslibError
from mslib.pipelines.inputs import map_inputs
from mslib.results.shelf import FolderShelf
from mslib.spark.engine import Engine
from mslib.spark.keyed import Keyed
from mslib.spark.partitioning import spark_hash
from mslib.spark.shuffle import Layout

NUMBERS = Layout("digit", {"number": "int64"})


def digits(number):
    return [(digit, pd.DataFrame({"number": [number]})) for digit in map(int, str(number))]


def numbers(_, rows):
    return list(rows["number"])


def count_up(size):
    return [(0, pd.DataFrame({"number": range(size)}))]


def last(_, rows):
    return rows["number"].iloc[-1]


def unreadable(name):
    raise InputError(name, "it is damaged")


def die_once(mark, number):
    if number == 2 and not mark.exists():
        mark.touch()
        os.kill(os.getpid(), signal.SIGKILL)
    return -number


def test_blocks_get_their_rows_in_the_order_of_the_items(spark, no_jvm):
    for engine in (Engine(spark), no_jvm):
        found = engine.by_block("", digits, [31, 11, 23], numbers, layout=NUMBERS, blocks=2, per_task=2)
        assert found == {1: [31, 11, 11], 2: [23], 3: [31, 23]}


def test_jobs_and_the_bytes_of_their_shuffles_are_counted(spark):
    engine = Engine(spark)
    assert engine.by_block("", count_up, [100_000], last, layout=NUMBERS, blocks=1) == {0: 99_999}
    assert engine.spark_jobs == 1 and 800_000 < engine.spark_bytes < 805_000


def test_pieces_keep_their_values_and_may_differ_in_their_columns(spark, no_jvm):
    first = pd.DataFrame({"mz": [1.5, float("nan")], "count": [1, 2], "flag": [True, False]})
    second = first.iloc[::-1].assign(extra=pd.array([7, None], "Int32"), known=[False, True])
    types = {"mz": "float64", "count": "int64", "flag": "bool", "extra": "int32", "known": "bool", "absent": "int8"}
    for engine in (Engine(spark), no_jvm):
        items, layout = [first, first[:0], second], Layout("mz_block", types)
        rows = engine.by_block("", lambda it: [(0, it)], items, lambda _, it: it, layout=layout, blocks=1)[0]
        pd.testing.assert_frame_equal(rows[list(first)], pd.concat([first, first[::-1]], ignore_index=True))
        assert rows["extra"].fillna(0).tolist() == [0, 0, 7, 0] and "absent" not in rows
        assert rows["known"].tolist() == [None, None, False, True]


def test_the_rows_of_a_shuffle_are_typed_arrays():
    layout = Layout("mz_block", {"run": "int32", "mz": "float64"})
    pieces = layout.pieces(lambda run: [(7, pd.DataFrame({"run": run, "mz": [500.5, 500.75]}))], [1, 2])
    (batch,) = layout.batches(3, pieces, 1)
    labels = {"mz_block": 7, "slot": 0, "task": 3, "first_row": 0, "account": None}
    assert batch.to_pylist() == [labels | {"run": [1, 1, 2, 2], "mz": [500.5, 500.75] * 2}]


def test_a_large_piece_crosses_the_shuffle_in_rows_of_a_megabyte_and_keeps_its_order():
    layout, values = Layout("mz_block", {"mz": "float64"}), np.arange(3_000_000.0)
    sent = pd.concat(it.to_pandas() for it in layout.batches(0, [(7, pa.table({"mz": values}))], 1))
    assert max(it.nbytes for it in sent["mz"]) <= 2**20
    np.testing.assert_array_equal(layout.rows(sent.sample(frac=1, random_state=0))["mz"], values)


def test_a_users_error_in_a_task_arrives_as_itself(spark):
    with pytest.raises(InputError, match=r"^a\.mzML: it is damaged$"):
        Engine(spark).by_block("", unreadable, ["a.mzML"], numbers, layout=NUMBERS, blocks=1)


def test_a_task_whose_worker_is_killed_is_run_again(spark, tmp_path):
    assert Engine(spark).map("", partial(die_once, tmp_path / "died"), [3, 2, 1]) == [-3, -2, -1]
    assert (tmp_path / "died").exists()


def partition(*_):
    return TaskContext.get().partitionId()


def test_each_block_has_a_partition_of_its_own(spark):
    found = Engine(spark).by_block("", digits, [9876543210], partition, layout=NUMBERS, blocks=10)
    assert found == {block: block for block in range(10)}
    numbers = [0, 1, 77, 2**40 + 5]
    expected = spark.sql("select " + ", ".join(f"hash({it}L)" for it in numbers)).first()
    assert spark_hash(np.array(numbers)).tolist() == list(expected)


@pytest.mark.parametrize("lost", [0, -1])
def test_an_answer_that_spark_drops_is_missed(lost, spark, monkeypatch):
    frame = type(spark.range(1))

    def collect(rows, collect=frame.collect):
        found = collect(rows)
        found.pop(lost)
        return found

    monkeypatch.setattr(frame, "collect", collect)
    with pytest.raises(MslibError, match="fewer answers than its tasks gave"):
        Engine(spark).map("", abs, [1, 2])
    with pytest.raises(MslibError, match="fewer answers than its tasks gave"):
        Engine(spark).by_block("", digits, [12, 34], numbers, layout=NUMBERS, blocks=2)
    if lost:
        with pytest.raises(MslibError, match="fewer answers than its tasks gave"):
            Keyed(spark.sql("select 'a' key, x'4e2e' summary")).summaries()


def repeated(shared, item):
    return item[:1] * shared.value["times"]


def test_large_items_functions_and_values_do_not_pass_through_spark(spark, tmp_path):
    engine = Engine(spark)
    engine.shelf = FolderShelf(str(tmp_path))
    shared = engine.share({"times": 150_000_000, "ballast": bytes(5_000_000)})
    values = engine.map("", partial(repeated, shared), [b"a" * 5_000_000, b""])
    assert values == [b"a" * 150_000_000, b""] and engine.spark_bytes < 2000
    assert len(list(tmp_path.iterdir())) == 3


def unreachable_at_first(attempts, path):
    if path == "lost" or TaskContext.get().attemptNumber() < attempts:
        error = OSError(errno.EIO, "Input/output error", path)
        error.was_retried = True
        raise error
    return path.upper()


def test_spark_repeats_a_task_after_a_fault_and_only_then_is_an_input_given_up(spark):
    read = partial(unreachable_at_first, 1)
    first, lost, third = map_inputs(Engine(spark), "/result", "", read, ["a", "lost", "c"], per_task=2)
    assert (first, third) == ("A", "C")
    assert str(lost) == "lost: cannot be read, after several attempts: Input/output error"


def on_a_full_disk(folder, number):
    (folder / str(number)).touch()
    raise OSError(errno.ENOSPC, "No space left on device", "/result/é [1]")


def test_a_stage_that_cannot_succeed_stops_early(spark, tmp_path):
    with pytest.raises(OSError) as raised:
        Engine(spark).map("", partial(on_a_full_disk, tmp_path), range(200))
    assert (raised.value.errno, raised.value.filename) == (errno.ENOSPC, "/result/é [1]")
    assert len(list(tmp_path.iterdir())) < 20


def test_a_label_that_all_rows_of_a_piece_share_is_sent_once_and_arrives_in_each():
    layout = Layout("mz_block", {"run": "int32", "filled": "bool", "charge": "int32"})
    rows = pa.table({"run": [4, 4, 4], "filled": [False] * 3, "charge": [2, 2, 3]})
    (batch,) = layout.batches(0, layout.pieces(lambda it: [(7, it)], [rows]), 1)
    assert batch.select(rows.column_names).to_pylist() == [{"run": [4, 4, 4], "filled": [False], "charge": [2, 2, 3]}]
    assert layout.rows(batch.to_pandas()).to_pydict() == rows.to_pydict()
