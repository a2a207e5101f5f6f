import os
import sys
import tempfile

import pytest

from mslib._temporary import unnamed_file
from mslib.pipelines.hand_over import each_handed_over, hand_over, hand_over_each, handed_over


@pytest.mark.parametrize("make", [unnamed_file, tempfile.TemporaryFile, tempfile.SpooledTemporaryFile])
def test_a_later_task_reads_the_file_of_the_last_attempt(tmp_path, make):
    for content in (b"first attempt", b"second"):
        with make() as file:
            file.write(content)
            hand_over(str(tmp_path / "new"), {"a": [1, file], "b": file})
        with handed_over(str(tmp_path / "new"), "a") as (number, file):
            assert (number, file.read()) == (1, content)
    assert sorted(os.listdir(tmp_path / "new")) == ["a", "b", "file-0"]


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux can name a file afterwards")
def test_a_file_on_the_same_disk_is_not_copied(tmp_path):
    with unnamed_file() as file:
        hand_over(str(tmp_path), {"a": file})
        assert os.path.samestat(os.fstat(file.fileno()), os.stat(tmp_path / "file-0"))


@pytest.mark.parametrize("values", [[], [None, [], "a"]])
def test_values_are_handed_over_one_by_one(tmp_path, values):
    hand_over_each(str(tmp_path / "values"), iter(values))
    assert list(each_handed_over(str(tmp_path / "values"))) == values
