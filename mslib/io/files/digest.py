"""The SHA-256 of a file's content without its compression, taken from the bytes that its reader gets."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import NamedTuple, TypeVar

import numpy as np

from mslib.errors import InputError
from mslib.io.files import fs
from mslib.io.files.parts import table_entry
from mslib.io.files.streams import Tap, open_content, reading, tapped

Value = TypeVar("Value")

STILL_WRITTEN = "cannot be read: it is still being written"
_ATTEMPTS = 2  # a copy may just have ended; one that goes on is not waited for


class Content(NamedTuple):
    """What a file held when it was read."""

    size: int  # as stored
    modified_ns: int
    digest: str
    length: int  # without compression


def read_digested(path: str, read: Callable[[], Value] | None = None) -> tuple[Value | None, Content]:
    """What `read` makes of the file. The digest costs no second reading where `read` goes from front to back."""

    def both() -> tuple[Value | None, str, int]:
        with tapped(path, tap := Tap()):
            value = read() if read else None
            if not tap.is_complete:
                with open_content(path) as stream:
                    tap.finish(stream)
        return value, tap.hash.hexdigest(), tap.length

    (value, digest, length), entry = read_at_rest(path, both)
    return value, Content(entry.size, entry.modified_ns, digest, length)


def read_at_rest(path: str, read: Callable[[], Value]) -> tuple[Value, fs.Entry]:
    """What `read` makes of a file or a folder of parts, and the size and time that it had all the while."""
    for _ in range(_ATTEMPTS):
        before = stamp_of(path)
        try:
            value = read()
        except InputError:
            if stamp_of(path) == before:
                raise
            continue
        if stamp_of(path) == before:
            return value, before
    raise InputError(path, STILL_WRITTEN)


def begins_with(path: str, length: int, digest: str) -> bool:
    """Whether the first so many bytes of a file's content have this digest."""
    tap = Tap()
    with suppress(InputError), open_content(path) as stream:
        tap.read_up_to(stream, length)
    return tap.hash.hexdigest() == digest


def stamp_of(path: str) -> fs.Entry:
    """The size and time of a file or a folder of parts; 0 where there is none."""
    with reading(path):
        entry = fs.stat(path) or fs.Entry(path, 0, 0, False)
        return table_entry(path) if entry.is_folder else entry


def digest_of_arrays(arrays: Iterable[np.ndarray]) -> str:
    """For a run that has no file of its own."""
    return _hashed(hashlib.sha256(), arrays).hexdigest()


class SpectrumDigests:
    """As `digest_of_arrays` of m/z and intensity, in half the time while the spectra share their m/z axis."""

    def __init__(self) -> None:
        self._last = np.empty(0), _hashed(hashlib.sha256(), [np.empty(0)])

    def of(self, mz: np.ndarray, intensity: np.ndarray) -> str:
        axis, begun = self._last
        if not np.array_equal(mz, axis):
            axis, begun = self._last = mz, _hashed(hashlib.sha256(), [mz])
        return _hashed(begun.copy(), [intensity]).hexdigest()


def _hashed(digest: hashlib._Hash, arrays: Iterable[np.ndarray]) -> hashlib._Hash:
    for values in arrays:
        digest.update(len(values).to_bytes(8, "little"))
        digest.update(np.ascontiguousarray(values, "<f8").data)
    return digest
