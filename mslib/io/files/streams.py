"""A file's bytes, gunzipped where they need it, and what is wrong with the file as an InputError."""

from __future__ import annotations

import gzip
import hashlib
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import IO, Any, BinaryIO, cast

from mslib._faults import is_fault, retried
from mslib.errors import InputError
from mslib.io.files import fs, limits

GZIP_MAGIC = b"\x1f\x8b"
# Buffer sizes in bytes. They are empirical, and affect only speed and memory.
_COPY_BYTES = 1 << 20
_READ_BYTES = 1 << 22

HEAD_BYTES = 1 << 16  # empirical: enough of a file to tell its format
ROOT_BYTES = 4096  # empirical: enough to reach the root element, where many XML files have to be looked at


class Unreadable(Exception):
    """Why some bytes cannot be read, from code that does not know their file. `reading` adds the path."""


@contextmanager
def reading(path: str) -> Iterator[None]:
    try:
        yield
    except Unreadable as error:
        raise InputError(path, str(error)) from None
    except EOFError:
        raise InputError(path, "the file is truncated: its gzip stream ends early") from None
    except (gzip.BadGzipFile, zlib.error) as error:
        raise InputError(path, f"the gzip stream is corrupt ({error})") from None
    except OSError as error:
        if is_fault(error):  # not the file's, so it must not be judged by it
            error.filename = error.filename or path
            raise
        raise InputError(path, f"cannot be read: {error.strerror or error}") from None


class _BoundedGzip(gzip.GzipFile):
    def __init__(self, stored: BinaryIO) -> None:
        super().__init__(fileobj=stored, mode="rb", filename="")
        self.stored = stored

    def read(self, size: int | None = -1) -> bytes:
        content = super().read(-1 if size is None else size)
        if self.tell() > max(limits.INFLATION_GRACE, limits.MAX_INFLATION * self.stored.tell()):
            raise Unreadable(f"it inflates to more than the limit of {limits.MAX_INFLATION} times its size")
        return content


class Tap:
    """Hashes a file's content from its start, as far as its readers have come without a gap."""

    def __init__(self) -> None:
        self.hash, self.length, self.is_complete = hashlib.sha256(), 0, False

    def read(self, stream: BinaryIO, size: int | None) -> bytes:
        start = stream.tell()
        content = stream.read(-1 if size is None else size)
        if start <= self.length <= start + len(content):
            self.hash.update(memoryview(content)[self.length - start :])
            self.length = start + len(content)
            self.is_complete |= size is None or size < 0 or (size > 0 and not content)
        return content

    def read_up_to(self, stream: BinaryIO, length: int) -> None:
        while self.length < length and not self.is_complete:
            self.read(stream, min(length - self.length, _READ_BYTES))

    def finish(self, stream: BinaryIO) -> None:
        stream.seek(self.length)
        while not self.is_complete:
            self.read(stream, _READ_BYTES)


class _Tapped:
    def __init__(self, stream: BinaryIO, tap: Tap) -> None:
        self._stream, self._tap = stream, tap

    def read(self, size: int | None = -1) -> bytes:
        return self._tap.read(self._stream, size)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)


_tap: ContextVar[tuple[str, Tap] | None] = ContextVar("tap", default=None)


@contextmanager
def tapped(path: str, tap: Tap) -> Iterator[None]:
    """Meanwhile, what is read of this file's content passes through the tap."""
    token = _tap.set((path, tap))
    try:
        yield
    finally:
        _tap.reset(token)


@contextmanager
def open_content(path: str) -> Iterator[BinaryIO]:
    """The content, to be read in pieces. Gzip is told by its first bytes, whatever the file's name."""
    with reading(path), fs.open_read(path) as stored:
        is_gzip = stored.read(2) == GZIP_MAGIC
        stored.seek(0)
        stream = cast(BinaryIO, _BoundedGzip(stored)) if is_gzip else stored
        if (watched := _tap.get()) is None or watched[0] != path:
            yield stream
            return
        yield cast(BinaryIO, _Tapped(stream, watched[1]))
        if stream.tell() > _COPY_BYTES:  # more than a look at its head; coming back here would inflate it all again
            watched[1].finish(stream)


@retried
def read_head(path: str, size: int = HEAD_BYTES) -> bytes:
    with open_content(path) as stream:
        return stream.read(size)


@retried
def read_content(path: str) -> bytes:
    """The whole content of a table or other file that cannot be streamed."""
    pieces, size = [], 0
    with open_content(path) as stream:
        while piece := stream.read(_READ_BYTES):
            pieces.append(piece)
            size += len(piece)
            if size > limits.MAX_TABLE_BYTES:
                raise Unreadable(f"it is larger than the limit of {limits.MAX_TABLE_BYTES >> 30} GiB for a table")
    return b"".join(pieces)


def copy_at_most(source: IO[bytes], target: str, most: int) -> int:
    written = 0
    with fs.open_write(target) as stream:
        while chunk := source.read(_COPY_BYTES):
            written += len(chunk)
            if written > most:
                raise Unreadable(f"it is larger than the limit of {most:,} bytes")
            stream.write(chunk)
    return written
