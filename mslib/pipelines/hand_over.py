"""Passes a value that refers to a task's temporary files on to later tasks, which may run on other machines."""

from __future__ import annotations

import io
import pickle
import shutil
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import IO, Any, cast

from mslib._temporary import give_name
from mslib.io.files import fs, local

_COPY_BYTES = 1 << 20  # affects only speed


def hand_over(folder: str, values: Mapping[str, object]) -> None:
    """Write each value under its name. An open file in any of them is put in the folder, once."""
    numbers = dict[int, int]()

    class Writer(pickle.Pickler):
        def persistent_id(self, value: object) -> int | None:
            if not isinstance(value, io.IOBase):
                return None
            if id(value) not in numbers:
                numbers[id(value)] = len(numbers)
                _put(cast(IO[bytes], value), fs.join(folder, f"file-{numbers[id(value)]}"))
            return numbers[id(value)]

    for name, value in values.items():
        Writer(content := io.BytesIO(), pickle.HIGHEST_PROTOCOL).dump(value)
        fs.write_bytes(fs.join(folder, name), content.getvalue())


def _put(file: IO[bytes], path: str) -> None:
    if fs.is_uri(path) or not give_name(file, local.on_disk(path)):
        file.seek(0)
        with fs.open_write(path) as copy:
            shutil.copyfileobj(file, copy, _COPY_BYTES)


@contextmanager
def handed_over(folder: str, name: str) -> Iterator[Any]:
    """The value, whose files can be read meanwhile."""
    with ExitStack() as files:

        class Reader(pickle.Unpickler):
            def persistent_load(self, number: int) -> IO[bytes]:
                return files.enter_context(fs.open_read(fs.join(folder, f"file-{number}")))

        yield Reader(io.BytesIO(fs.read_bytes(fs.join(folder, name)))).load()


def hand_over_each(path: str, values: Iterable[object]) -> None:
    """For values that refer to no file, and of which neither task is to hold more than one."""
    with fs.open_write(path) as file:
        for value in values:
            pickle.dump([value], file, pickle.HIGHEST_PROTOCOL)
        pickle.dump([], file)


def each_handed_over(path: str) -> Iterator[Any]:
    with fs.open_read(path) as file:
        while values := pickle.load(file):
            yield from values
