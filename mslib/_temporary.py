"""The temporary files in which a task keeps what a large run has too much of for memory."""

from __future__ import annotations

import errno
import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import IO

from mslib.errors import MslibError


def unnamed_file() -> IO[bytes]:
    """It vanishes with its process, however that ends, unless `give_name` has succeeded."""
    with suppress(AttributeError, OSError):  # Linux alone has this flag; tempfile adds one that forbids a name
        return open(os.open(tempfile.gettempdir(), os.O_TMPFILE | os.O_RDWR, 0o666), "w+b")
    return tempfile.TemporaryFile(prefix="mslib-")


def give_name(file: IO[bytes], path: str) -> bool:
    """Whether an unnamed file could be put at this new path without a copy, which takes the same file system."""
    try:
        file.flush()
        os.makedirs(os.path.dirname(path), exist_ok=True)
        # The descriptor is ignored beside an absolute path, but without one Python would not follow the link.
        os.link(f"/proc/self/fd/{file.fileno()}", path, src_dir_fd=file.fileno())
    except OSError:
        return False
    return True


@contextmanager
def naming_the_folder() -> Iterator[None]:
    """A full disk is not the fault of the input that is being read."""
    try:
        yield
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EROFS, errno.EACCES, errno.ENOENT):
            raise
        raise MslibError(
            f"A large run needs 12 bytes for each centroid in the temporary folder {tempfile.tempdir or ''}: "
            f"{error.strerror}. Set TMPDIR to a local disk that has the room"
        ) from None
