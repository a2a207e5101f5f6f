import os

import pytest

from mslib.spark.embedded.class_archive import ClassArchive, wait_for_writer

# Its archive is the list of classes, and it fails while there is a file `broken` beside it.
_JAVA = """#!/bin/sh
[ -e "$(dirname "$0")/broken" ] && exit 1
cp "${2#*=}" "${3#*=}"
"""


@pytest.fixture
def home(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    for name in ("bin/java", "jars/spark.jar"):
        (tmp_path / name).parent.mkdir()
        (tmp_path / name).write_text(_JAVA)
        (tmp_path / name).chmod(0o755)
    return tmp_path


def end_a_job(home):
    archive = ClassArchive(home, home)
    (option,) = archive.java_options
    with open(option.removeprefix("-XX:DumpLoadedClassList="), "w") as loaded:
        loaded.write("java/lang/Object\njava/lang/Str")
    archive.write("spark.jar")
    archive.forget_classes()


def archived(home):
    (option,) = ClassArchive(home, home).java_options
    with open(option.removeprefix("-XX:SharedArchiveFile=")) as archive:
        return archive.read()


@pytest.mark.filterwarnings("ignore::ResourceWarning")  # nobody waits for the writer
def test_the_archive_is_made_in_the_background_from_the_whole_lines_of_the_list(home, capsys):
    end_a_job(home)
    assert "in the background (process " in capsys.readouterr().err
    wait_for_writer()
    assert archived(home) == "java/lang/Object"
    assert sorted(it.suffix for it in (home / "mslib").iterdir()) == [".jsa", ".lock"]


@pytest.mark.filterwarnings("ignore::ResourceWarning")
@pytest.mark.parametrize("fails_again", [False, True])
def test_after_a_writer_that_did_not_finish_the_next_job_makes_a_last_attempt_itself(home, capsys, fails_again):
    (home / "bin/broken").touch()
    end_a_job(home)
    wait_for_writer()
    capsys.readouterr()
    if not fails_again:
        (home / "bin/broken").unlink()
    end_a_job(home)
    assert "background" not in capsys.readouterr().err
    assert ClassArchive(home, home).java_options == [] if fails_again else archived(home) == "java/lang/Object"


def test_the_archive_is_found_when_times_lose_their_fractions(home):
    def options(nanoseconds):
        for name in ("bin/java", "jars/spark.jar", "jars"):
            os.utime(home / name, ns=(0, nanoseconds))
        return ClassArchive(home, home).java_options

    assert options(10**18 + 987_654_321) == options(10**18) != options(10**18 + 10**9)
