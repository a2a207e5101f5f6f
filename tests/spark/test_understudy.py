import os
import subprocess
import sys
import tempfile

import pytest

from mslib.spark.embedded import understudy

_MODULE = """
import os, sys
from mslib.spark.embedded import understudy
if understudy.is_understudy():
    understudy.take_over()
elif understudy.hand_over():
    sys.exit()
print(os.environ.get("EARLY"), os.environ["LATE"], sys.argv[1], input())
"""


@pytest.fixture
def started(tmp_path, monkeypatch):
    (tmp_path / "part.py").write_text(_MODULE)
    monkeypatch.syspath_prepend(tmp_path)
    with tempfile.TemporaryDirectory(dir="/tmp") as short:
        monkeypatch.setenv(understudy.ADDRESS, address := f"{short}/socket")
        with understudy.start("part", address, {"EARLY": "understudy"}) as process:
            yield process


def play(folder):
    command, env = [sys.executable, folder / "part.py", "argument"], os.environ | {"LATE": "variable"}
    return subprocess.check_output(command, env=env, input="line", text=True, timeout=60).split()


def test_it_takes_the_place_of_the_first_process_and_later_ones_do_their_own_work(started, tmp_path):
    assert play(tmp_path) == ["understudy", "variable", "argument", "line"]
    assert play(tmp_path) == ["None", "variable", "argument", "line"]


def test_it_ends_with_its_parent_if_it_was_never_needed_and_is_then_not_missed(started, tmp_path):
    started.stdin.close()
    assert started.wait(60) == 0
    assert play(tmp_path)[0] == "None"
