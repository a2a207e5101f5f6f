r"""The local disk, whose names are bytes and need not be UTF-8.

Elsewhere in mslib a path is text that can be stored and printed, in which such a byte is spelled `\xe9`.
"""

from __future__ import annotations

import errno
import os
import re
import shutil
import stat
import sys
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress

import pyarrow.fs as pafs

from mslib.errors import UsageError

SHARED_MOUNTS = ("/Volumes/", "/dbfs/")  # object stores that Databricks shows as folders
_BYTE = re.compile(r"\\x([89a-f][0-9a-f])")
_SURROGATES = 0xDC00  # Python keeps an undecodable byte as this plus its value (PEP 383)
_ABSENT = (errno.ENOENT, errno.ENOTDIR, errno.ELOOP)


def printable(path: str) -> str:
    """A name that is not UTF-8 on disk, spelled so that it can be stored."""
    return path.encode(errors="surrogateescape").decode(errors="backslashreplace")


def unescaped(text: str) -> str:
    """The reverse of `printable`."""
    raw = _BYTE.sub(lambda byte: chr(_SURROGATES + int(byte[1], 16)), text)
    return raw if printable(raw) == text else text


def on_disk(path: str) -> str:
    """The system's spelling of a path. A name that exists with a real backslash in it stays as it is."""
    if "\\x" not in path or sys.platform == "darwin" or path.startswith(SHARED_MOUNTS):  # these take only UTF-8
        return path
    found = ""
    for name in path.split("/"):
        found += (name if os.path.lexists(found + name) else unescaped(name)) + "/"
    return found[:-1]


def scan(folder: str) -> list[tuple[str, os.DirEntry[str]]]:
    """What a folder holds, each with its printable path."""
    with os.scandir(on_disk(folder)) as items:
        found = [(os.path.join(folder, printable(item.name)), item) for item in items]
    if twice := [path for path, count in Counter(path for path, _ in found).items() if count > 1]:
        raise UsageError(f"two files are both spelled {twice[0]}, because the name of one is not UTF-8; rename one")
    return found


class Disk:
    """What `fs` needs of pyarrow's LocalFileSystem, which takes and gives only UTF-8."""

    type_name = "local"

    def get_file_info(self, wanted: str | pafs.FileSelector) -> pafs.FileInfo | list[pafs.FileInfo]:
        if isinstance(wanted, str):
            return _info(printable(wanted), on_disk(wanted))
        return list(_below(wanted.base_dir, wanted.recursive))

    def move(self, old: str, new: str) -> None:
        os.replace(on_disk(old), on_disk(new))

    def delete_file(self, path: str) -> None:
        os.unlink(on_disk(path))

    def delete_dir(self, path: str) -> None:
        (os.unlink if os.path.islink(raw := on_disk(path)) else shutil.rmtree)(raw)


def _info(path: str, raw: str) -> pafs.FileInfo:
    try:
        status = os.stat(raw)
    except OSError as error:
        if error.errno not in _ABSENT:
            raise
        return pafs.FileInfo(path, pafs.FileType.NotFound)
    if stat.S_ISDIR(status.st_mode):
        return pafs.FileInfo(path, pafs.FileType.Directory, mtime_ns=status.st_mtime_ns)
    return pafs.FileInfo(path, pafs.FileType.File, mtime_ns=status.st_mtime_ns, size=status.st_size)


def _below(folder: str, recursive: bool) -> Iterator[pafs.FileInfo]:
    with suppress(FileNotFoundError):
        for path, item in scan(folder):
            yield (info := _info(path, item.path))
            if recursive and info.type == pafs.FileType.Directory:
                yield from _below(path, recursive)
