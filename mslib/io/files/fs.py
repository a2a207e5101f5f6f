"""The one filesystem layer: local paths (so also /Volumes), file:// and object-store URIs.

Files are written once, front to back, because object stores and /Volumes allow nothing else.
Failures are OSError, whatever the store. Each request is tried again after a fault. A stream that is being written
cannot be, so whoever writes one repeats the whole with `retried`. Paths come back in their `printable` spelling.
"""

from __future__ import annotations

import errno
import io
import os
import re
import shutil
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, nullcontext, suppress
from functools import partial
from itertools import takewhile
from typing import Any, BinaryIO, NamedTuple, TypeVar
from urllib.parse import unquote, urlsplit

import pyarrow.fs as pafs

from mslib._faults import retried
from mslib.errors import UsageError
from mslib.io.files import stores
from mslib.io.files.local import SHARED_MOUNTS, Disk, on_disk, printable
from mslib.io.files.resuming import ResumingReader

PathLike = str | os.PathLike[str]

Item = TypeVar("Item")
Value = TypeVar("Value")

_READ_BYTES = 1 << 20  # each read from an object store is a request
_REQUESTS_AT_ONCE = 16  # empirical
_LARGEST_COPY = 5_000_000_000  # bytes; S3 copies at most 5 GB in one request
_CANNOT_FLUSH = (errno.EINVAL, errno.ENOTSUP, errno.EACCES)  # on some mounts, or where another user's task owns it
_COPY_BYTES = 1 << 22  # empirical; affects only speed and memory


class Entry(NamedTuple):
    path: str
    size: int
    modified_ns: int
    is_folder: bool


def is_uri(path: str) -> bool:
    return re.match(r"[a-zA-Z][a-zA-Z0-9+]+://", path) is not None


def is_remote(path: str) -> bool:
    return is_uri(path) or path.startswith(SHARED_MOUNTS)


def absolute(path: str | os.PathLike[str]) -> str:
    """The spelling of a path that means the same on an executor."""
    text = os.fspath(path)
    if text.startswith("file:/"):
        text = unquote(urlsplit(text).path, errors="surrogateescape")
    elif text.startswith("dbfs:/"):
        text = text[5:] if text.startswith("dbfs:/Volumes/") else "/dbfs" + text[5:]
    return printable(text.rstrip("/") if is_uri(text) else os.path.abspath(os.path.expanduser(text)))


def join(folder: str, *names: str) -> str:
    return "/".join([folder.rstrip("/"), *names])


def name(path: str) -> str:
    return os.path.basename(path)


def parent(path: str) -> str:
    return os.path.dirname(path)


def common_folder(paths: Sequence[str]) -> str:
    levels = zip(*(path.split("/")[:-1] for path in paths))
    return "/".join(level[0] for level in takewhile(lambda level: len(set(level)) == 1, levels))


def _resolve(path: str) -> tuple[pafs.FileSystem, str]:
    if not is_uri(path):
        return Disk(), printable(os.path.abspath(path))
    scheme, rest = path.split("://", 1)
    bucket, _, key = rest.partition("/")
    store, root = stores.store_of(scheme.lower(), bucket)
    return store, join(root, key).rstrip("/")


def _entry(path: str, info: pafs.FileInfo) -> Entry:
    return Entry(path, info.size or 0, info.mtime_ns or 0, info.type == pafs.FileType.Directory)


@retried
def _request(path: str, action: Callable[[], Value]) -> Value:
    try:
        with stores.with_numbered_errors(path):
            return action()
    except OSError as error:
        error.filename = printable(str(error.filename))
        raise


def stat(path: str) -> Entry | None:
    store, inner = _resolve(path)
    info = _request(path, partial(store.get_file_info, inner))
    return None if info.type == pafs.FileType.NotFound else _entry(path, info)


def exists(path: str) -> bool:
    return stat(path) is not None


def listing(folder: str, *, recursive: bool = False) -> list[Entry]:
    """A folder's files and subfolders in order of path; nothing where it does not exist."""
    store, inner = _resolve(folder)
    is_deep = recursive or store.type_name not in stores.LISTS_ALL_FOLDERS
    selector = pafs.FileSelector(inner, allow_not_found=True, recursive=is_deep)
    found = _request(folder, partial(store.get_file_info, selector))
    below = {it.path[len(inner) :].strip("/"): it for it in found if it.type != pafs.FileType.NotFound}
    entries = {key: _entry(join(folder, key), info) for key, info in below.items() if key}
    for key in below:
        while (key := parent(key)) and key not in entries:
            entries[key] = Entry(join(folder, key), 0, 0, True)
    return sorted(entry for key, entry in entries.items() if recursive or "/" not in key)


def each(action: Callable[[Item], Value], items: Iterable[Item], path_of: Callable[[Item], str] = str) -> list[Value]:
    """`action` of each path, in order; several at once on an object store, where the time goes in waiting."""
    items = list(items)
    if not any(is_remote(path_of(item)) for item in items):
        return [action(item) for item in items]
    with ThreadPoolExecutor(_REQUESTS_AT_ONCE) as pool:
        return list(pool.map(action, items))


def open_read(path: str) -> BinaryIO:
    """A seekable stream of the bytes as stored."""
    if not is_uri(path):
        return io.BufferedReader(
            ResumingReader(partial(open, on_disk(path), "rb", buffering=0), partial(_request, path))
        )
    store, inner = _resolve(path)
    return io.BufferedReader(
        ResumingReader(partial(store.open_input_file, inner), partial(_request, path)), _READ_BYTES
    )


def read_bytes(path: str) -> bytes:
    with open_read(path) as stream:
        return stream.read()


@contextmanager
def open_write(path: str) -> Iterator[BinaryIO]:
    """A stream whose file appears whole or not at all. Missing folders are made."""
    unfinished = join(parent(path) or ".", f".{uuid.uuid4().hex}.partial")
    store, inner = _resolve(unfinished)

    def create() -> BinaryIO:
        _make_folder(store, parent(inner))
        return store.open_output_stream(inner, compression=None) if is_uri(path) else open(on_disk(inner), "wb")

    try:
        stream = _request(path, create)
        with stores.with_numbered_errors(path) if is_uri(path) else nullcontext(), stream:
            yield stream
        move(unfinished, path)
    except BaseException as error:
        with suppress(OSError):
            store.delete_file(inner)
        if isinstance(error, OSError) and error.errno and error.filename in (None, unfinished, inner):
            error.filename = path
        raise


def write_bytes(path: str, content: bytes) -> None:
    store, inner = _resolve(path)

    def write() -> None:
        is_whole = store.type_name in stores.WRITES_WHOLE
        with store.open_output_stream(inner, compression=None) if is_whole else open_write(path) as stream:
            stream.write(content)

    _request(path, write)


def flush(path: str) -> None:
    """Wait until a local file is on its disk. An object store has a file once it is closed."""

    def attempt() -> None:
        try:
            with open(on_disk(path), "rb") as file:
                os.fsync(file.fileno())
        except OSError as error:
            if error.errno not in _CANNOT_FLUSH:
                raise

    if not is_remote(path):
        _request(path, attempt)


@retried
def concatenate(sources: Sequence[str], target: str) -> None:
    with open_write(target) as writer:
        for source in sources:
            with open_read(source) as reader:
                shutil.copyfileobj(reader, writer, _COPY_BYTES)


def copy(source: str, target: str) -> None:
    concatenate([source], target)


def move(source: str, target: str) -> None:
    """Move one file within a store, over any file that is there. A store that cannot rename copies it."""
    (store, old), new = _resolve(source), _resolve(target)[1]
    has_tried = False

    def attempt() -> None:
        nonlocal has_tried
        if has_tried and not exists(source) and exists(target):  # only the answer was lost
            return
        has_tried = True
        if parent(new) != parent(old):
            _make_folder(store, parent(new))
        if not _rename(store, old, new):
            _copy_within(store, source, new)
            store.delete_file(old)

    _request(target, attempt)


def _rename(store: pafs.FileSystem, old: str, new: str) -> bool:
    if store.type_name == "s3" and (store.get_file_info(old).size or 0) > _LARGEST_COPY:
        return False
    with suppress(NotImplementedError):  # Azure without a hierarchical namespace
        store.move(old, new)
        return True
    return False


def _copy_within(store: pafs.FileSystem, source: str, new: str) -> None:
    if store.type_name != "s3":
        with suppress(NotImplementedError):
            store.copy_file(_resolve(source)[1], new)
            return
    with open_read(source) as reader, store.open_output_stream(new, compression=None) as writer:
        shutil.copyfileobj(reader, writer, _COPY_BYTES)


def _make_folder(store: pafs.FileSystem, folder: str) -> None:
    if store.type_name == "local":
        os.makedirs(on_disk(folder), exist_ok=True)
    elif store.type_name not in stores.WRITES_WHOLE:
        store.create_dir(folder)


def remove(path: str) -> None:
    """Delete a file or a whole folder, if it exists."""
    store, inner = _resolve(path)

    def attempt() -> None:
        entry = stat(path)
        if entry and not entry.is_folder:
            store.delete_file(inner)
        elif entry:
            try:
                store.delete_dir(inner)
            except OSError:
                if not is_uri(path):
                    raise
                # GCS refuses a folder that has no marker object. Such a folder ends with its last file.
                each(remove, (it.path for it in listing(path, recursive=True) if not it.is_folder))

    _request(path, attempt)


def as_paths(paths: object) -> list[str]:
    """One path or several, as text; none for None."""
    if paths is None:
        return []
    is_several = isinstance(paths, Iterable) and not isinstance(paths, str) and not hasattr(type(paths), "columns")
    listed: list[Any] = list(paths) if is_several else [paths]  # type: ignore[call-overload]
    if wrong := [it for it in listed if not isinstance(it, str | os.PathLike)]:
        raise UsageError(f"a path or a list of paths is needed here, not a {type(wrong[0]).__name__}")
    return [printable(os.fspath(path)) for path in listed]
