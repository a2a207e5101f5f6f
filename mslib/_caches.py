"""Where mslib keeps what makes the next start quicker. All of it is safe to delete."""

from __future__ import annotations

import hashlib
import os
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from mslib._version import __version__


def cache_folder() -> Path:
    """A folder that outlasts the process where it can. It is this user's own, because what it holds is executed."""
    usual = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "mslib")
    for folder in (usual, Path(tempfile.gettempdir(), f"mslib-{os.getuid()}")):
        with suppress(OSError):
            if folder.is_absolute():
                folder.mkdir(mode=0o700, parents=True, exist_ok=True)
                if os.access(folder, os.W_OK) and (folder is usual or folder.lstat().st_uid == os.getuid()):
                    return folder
    return Path(tempfile.mkdtemp(prefix="mslib-"))


def digest_of(*words: str) -> str:
    """For the name of a cached file, from all that it was made for."""
    return hashlib.sha256("\n".join(words).encode()).hexdigest()[:12]


@cache
def cache_zipped_kernels() -> None:
    """Give the kernels of a zipped mslib (--py-files) a lasting cache.

    numba has none for them, or one named after the zip's path, and Spark unpacks each job in a new place.
    """
    if os.path.isfile(__file__):
        return
    from numba.core import caching

    root = Path(os.environ.get("NUMBA_CACHE_DIR") or cache_folder(), f"kernels-{__version__}")

    class ByModule(caching._CacheLocator):
        def __init__(self, function: Callable[..., Any], file: str) -> None:
            self._function, self._py_file = function, file

        def get_cache_path(self) -> str:
            return str(root / self._function.__module__)

        def get_source_stamp(self) -> None:
            """None: `_jit` puts a digest of the source in its place."""

        def get_disambiguator(self) -> str:
            return str(self._function.__code__.co_firstlineno)

        @classmethod
        def from_function(cls, function: Callable[..., Any], file: str) -> ByModule | None:
            return cls(function, file) if function.__module__.startswith("mslib.") else None

    caching.CacheImpl._locator_classes.insert(0, ByModule)
