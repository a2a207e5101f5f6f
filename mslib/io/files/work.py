"""The folder `_work` of a result, which holds all that is not the result itself, and what in it is mslib's.

A user may keep files there too. So mslib marks the folder before it uses it, and deletes only names of its own forms.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from contextlib import suppress

from mslib.errors import UsageError
from mslib.io.files import fs

WORK = "_work"
MARK = ".mslib"
_MARK_TEXT = b"mslib keeps its lock, its cache and the files of a job in progress in this folder.\n"
_LOCK, _JOURNAL = "lock", "commit.json"
_UNFINISHED = r"\.[0-9a-f]{32}\.partial"  # of fs.open_write
_OF_A_JOB = "[0-9a-f]{12}"
_FORMS = {
    "cache": r"[0-9a-f]{24}\..+",
    "inputs": r"[\w-]*\.[0-9a-f]{16}\.parquet",
    "leases": r"[0-9a-f]{32}_\d+_.*",
    "staging": _OF_A_JOB,
    "scratch": _OF_A_JOB,
    "scratch/inputs": r"[0-9a-f]{16}(\..+)?",
}
_TEMPORARY = ("staging", "scratch/inputs", "scratch")
OWN_NAMES = (_LOCK, _JOURNAL, *_FORMS)


def claim(root: str) -> None:
    """Mark the folder. This comes before anything else is put there."""
    if not _is_marked(root):
        check(root)
        fs.write_bytes(fs.join(root, WORK, MARK), _MARK_TEXT)


def check(root: str) -> None:
    """Refuse a `_work` of the user's that has something where a job would write or clear."""
    entry = fs.stat(fs.join(root, WORK))
    if entry and not entry.is_folder:
        taken = [entry.path]
    elif entry and not is_mslibs(root):
        taken = [
            it.path
            for it in fs.listing(entry.path)
            if (name := fs.name(it.path)) in OWN_NAMES
            and (not it.is_folder or name not in _FORMS or (name in _TEMPORARY and fs.listing(it.path)))
        ]
    else:
        return
    if taken and not is_mslibs(root):  # another job may have marked it meanwhile
        raise UsageError(f"{taken[0]} is not mslib's, and a job needs that name; move it, or choose another --out")


def is_mslibs(root: str) -> bool:
    """Whether jobs have used the `_work` in this folder. The first releases left no mark, so their traces count."""
    if _is_marked(root):
        return True
    folder = fs.stat(fs.join(root, WORK))
    if folder is None or not folder.is_folder:
        return False
    if holds_result(fs.listing(root)) or any(own(root, name) for name in ("cache", "inputs", "leases")):
        return True
    lock = fs.stat(fs.join(folder.path, _LOCK))
    left = [it.path for name in _TEMPORARY for it in _entries(root, name)]
    return lock is not None and not lock.is_folder and not lock.size and all(is_own(root, path) for path in left)


def holds_result(children: Sequence[fs.Entry]) -> bool:
    """Whether these are the contents of a result, be it one that is being moved into place or has lost its manifest."""
    named = {fs.name(child.path): child for child in children}
    if _mentions(named.get("manifest.json"), b'"mslib_version"'):
        return True
    if (folder := named.get(WORK)) is None or not folder.is_folder:
        return False
    with suppress(PermissionError):  # another user's `_work` must not hide the runs beside it
        if _mentions(fs.stat(fs.join(folder.path, _JOURNAL)), b'"outdated"'):
            return True
    return "runs" in named and fs.exists(fs.join(named["runs"].path, "part-000000.parquet"))


def is_own(root: str, path: str) -> bool:
    """Whether an entry of one of the subfolders has a name of the form that mslib gives there."""
    inside = path.removeprefix(fs.join(root, WORK, ""))
    form = _FORMS.get(fs.parent(inside))
    return inside in _FORMS or bool(form and re.fullmatch(f"{form}|{_UNFINISHED}", fs.name(inside)))


def own(root: str, subfolder: str) -> list[str]:
    """The paths in a subfolder that may be deleted."""
    paths = (it.path for it in _entries(root, subfolder))
    return [path for path in paths if is_own(root, path) and path != fs.join(root, WORK, "scratch/inputs")]


def clear(root: str) -> None:
    """Delete what jobs have staged and passed between their stages."""
    for name in _TEMPORARY:
        fs.each(fs.remove, own(root, name))
        folder = fs.stat(fs.join(root, WORK, name))
        if folder and folder.is_folder and all(it.is_folder for it in fs.listing(folder.path, recursive=True)):
            fs.remove(folder.path)


def _is_marked(root: str) -> bool:
    return fs.exists(fs.join(root, WORK, MARK))


def _entries(root: str, subfolder: str) -> list[fs.Entry]:
    try:
        return fs.listing(fs.join(root, WORK, subfolder))
    except NotADirectoryError:
        return []


def _mentions(file: fs.Entry | None, key: bytes) -> bool:
    try:
        return file is not None and file.size > 0 and key in fs.read_bytes(file.path)
    except FileNotFoundError:  # a journal goes when its commit ends
        return False
