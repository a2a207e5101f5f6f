"""From the files, folders, globs and URIs that a user names to a list of inputs, each with its run name."""

from __future__ import annotations

import fnmatch
import os
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import cache
from itertools import compress
from typing import NamedTuple

from mslib._faults import is_fault, retried
from mslib._warnings import warn
from mslib._wording import some
from mslib.errors import UsageError
from mslib.io.files import fs, local, names, parts, unread, work

_CLUTTER = (".", "~$", "__MACOSX", "lost+found")
_OF_A_RESULT = re.compile(r"\w+/part-\d{6}\.parquet|(\w+_)?matrix\.tsv|manifest\.json|report\.html")
_Lister = Callable[[str], list[fs.Entry]]


class InputFile(NamedTuple):
    run: str
    path: str
    size: int
    modified_ns: int


def is_raw_run(path: str) -> bool:
    """By name alone, so that a damaged run is reported and not passed over."""
    return names.extension(path) in names.RAW_RUNS


def find_inputs(
    patterns: Sequence[str],
    accepts: Callable[[str], bool],
    *,
    narrow: Callable[[list[str]], list[str]] = list,
    joins_parts: bool = True,
    are_runs: bool = True,
) -> list[InputFile]:
    """The inputs in order of run name.

    `accepts` picks among the files of a folder or glob; a file that is named always counts. `narrow` sees all the
    paths at once, before the runs get their names. With `joins_parts`, the folder of Spark's part files is one input.
    Where the inputs `are_runs`, those in formats that mslib does not read are named in a warning.
    """
    if not patterns:
        raise UsageError("no input was given")
    patterns, accepts_table = fs.as_paths(patterns), cache(accepts)

    def is_wanted(path: str) -> bool:  # a part may be empty, so its table is judged as a whole
        return accepts_table(parts.top_folder(path)) if joins_parts and parts.is_part(path) else accepts(path)

    others: list[unread.Unread] = []
    files = [entry for pattern in patterns for entry in _expand(pattern, is_wanted, others if are_runs else None)]
    if are_runs:
        files = _without_unread(files, others, patterns)
    if not files:
        raise UsageError(f"{patterns[0]} holds no input for this command: it has only mslib's own files")
    entries = {entry.path: entry for entry in (parts.with_parts_joined(files) if joins_parts else files)}
    paths = narrow(list(entries))
    found = zip(name_runs(paths), (entries[path] for path in paths))
    return sorted(InputFile(run, entry.path, entry.size, entry.modified_ns) for run, entry in found)


def name_runs(paths: Sequence[str]) -> list[str]:
    """File names without extensions; where they collide or are "fid", relative paths, with extensions if need be."""
    root = fs.common_folder(paths)
    relative = [path[len(root) :].lstrip("/") for path in paths]
    runs = [names.without_extensions(fs.name(path)) for path in relative]
    for longer in (names.without_extensions, str):
        uses = Counter(runs)
        runs = [longer(path) if uses[run] > 1 or run == "fid" else run for run, path in zip(runs, relative)]
    return runs


def _without_unread(files: list[fs.Entry], others: list[unread.Unread], patterns: Sequence[str]) -> list[fs.Entry]:
    """A shell's `runs/*` names vendor files too. One that has not been converted stays, to fail with its advice."""
    paths = {file.path for file in files}
    named = paths.intersection(map(fs.absolute, patterns))
    members = unread.in_folders(sorted(named))
    suspects = {unread.Unread(it, found) for it in named - members.keys() if (found := unread.format_of(it))}
    inputs = paths - members.keys() - {it.path for it in suspects}
    failing = unread.without_twin(suspects, inputs)
    # Results from before mzMLb was read must not gain a second copy of their runs.
    in_xml = {names.without_extensions(it) for it in inputs if names.extension(it) in (".mzml", ".mzxml")}
    copies = {it for it in inputs - named if names.extension(it) == ".mzmlb" and names.without_extensions(it) in in_xml}
    if copies:
        warn(f"Used the mzML or mzXML files of the same names in place of {some(sorted(map(fs.name, copies)), 3)}.")
    kept = (inputs - copies) | {it.path for it in failing}
    lines = list(unread.messages({*others, *members.values(), *suspects} - failing, inputs))
    if lines and not kept:
        raise UsageError(f"{some(patterns, 3)} holds no input for this command. {' '.join(lines)}")
    for line in lines:
        warn(line)
    return [file for file in files if file.path in kept]


def _expand(pattern: str, accepts: Callable[[str], bool], others: list[unread.Unread] | None) -> list[fs.Entry]:
    """Runs in formats that are not read are added to `others`."""
    if not pattern:
        raise UsageError("an input path is empty")
    path, skipped = fs.absolute(pattern), list[str]()
    try:
        entry = fs.stat(path)
        if entry and not entry.is_folder:
            return [entry]
        if entry and fs.name(path) == work.WORK and work.is_mslibs(fs.parent(path)):  # a shell's `runs/*` names it
            return _accepted(list(_others_in(path)), accepts)
        matches = [entry] if entry else _glob(path, skipped)
        above, children_of = (_identity(path), _lister(path)) if entry else (frozenset(), None)
        tops = children_of(path) if children_of else matches
        files = [file for match in tops for file in _walk(match, skipped, above, children_of)]
    except OSError as error:
        raise UsageError(f"{pattern} cannot be listed: {error.strerror or error}") from None
    for folder in sorted(set(skipped)):
        _mention_inputs_in(folder, accepts)
    if not matches:
        raise UsageError(f"nothing matches {pattern}" if re.search("[*?]", pattern) else f"{pattern} does not exist")
    paths = [file.path for file in files]
    members = {} if others is None else unread.in_folders(paths)
    found = _accepted([file for file in files if file.path not in members], accepts)
    folders = [it.path for it in matches + tops if it.is_folder]
    if others is not None and (runs := unread.find(paths, folders, members, {file.path for file in found})):
        others += runs
        return found
    if not found:
        seen = some([*(fs.name(file.path) for file in files), *map(fs.name, skipped)], 3)
        cause = f"it has only {seen}" if files or skipped else "it has no files"
        raise UsageError(f"{pattern} holds no input for this command: {cause}")
    return found


def _accepted(files: list[fs.Entry], accepts: Callable[[str], bool]) -> list[fs.Entry]:
    return list(compress(files, fs.each(accepts, (file.path for file in files))))


def _mention_inputs_in(skipped: str, accepts: Callable[[str], bool]) -> None:
    with suppress(PermissionError, FileNotFoundError):  # it may be another user's, or its job may be at work
        if inputs := _accepted(list(_others_in(skipped)), accepts):
            what = "a work folder" if fs.name(skipped) == work.WORK else "an mslib result"
            shown = some((file.path[len(skipped) + 1 :] for file in inputs), 3)
            warn(f"Passed over {shown} in {skipped}, which is {what}. To use such files, name them or move them.")


def _others_in(folder: str) -> Iterator[fs.Entry]:
    """The files in a result or a `_work` that mslib did not write."""
    root, nested = fs.parent(folder), list[str]()
    is_used = fs.name(folder) == work.WORK and work.is_mslibs(root)
    for child in _children(folder):
        if is_used and fs.name(child.path) in work.OWN_NAMES and fs.name(child.path) != "inputs":  # a user's word too
            continue
        for file in _walk(child, nested, _identity(folder)):
            if not _OF_A_RESULT.fullmatch(file.path[len(folder) + 1 :]) and not work.is_own(root, file.path):
                yield file
    if (inner := fs.join(folder, work.WORK)) in nested:
        yield from _others_in(inner)


def _walk(
    entry: fs.Entry,
    skipped: list[str],
    above: frozenset[tuple[int, int]] = frozenset(),
    children_of: _Lister | None = None,
) -> Iterator[fs.Entry]:
    """The files in and under a folder, without results and `_work` folders, which are added to `skipped`.

    `above` identifies the folders that hold it, to end loops of links.
    """
    if not entry.is_folder:
        yield entry
        return
    identity = _identity(entry.path)
    if identity & above:
        return
    children_of = children_of or _lister(entry.path)
    if _is_work(entry) or work.holds_result(children := children_of(entry.path)):
        skipped.append(entry.path)
        return
    for child in children:
        yield from _walk(child, skipped, above | identity, children_of)


def _is_work(entry: fs.Entry) -> bool:
    return entry.is_folder and fs.name(entry.path) == work.WORK


def _lister(top: str) -> _Lister:
    """The children of any folder under `top`. A store lists a whole tree at a thousand files a request."""
    if not fs.is_uri(top):
        return _children
    tree = defaultdict(list)
    for entry in fs.listing(top, recursive=True):
        if not fs.name(entry.path).startswith(_CLUTTER):
            tree[fs.parent(entry.path)].append(entry)
    return tree.__getitem__


def _identity(folder: str) -> frozenset[tuple[int, int]]:
    status = None if fs.is_uri(folder) else os.stat(local.on_disk(folder))
    return frozenset([(status.st_dev, status.st_ino)] if status and status.st_ino else [])


@retried
def _children(folder: str) -> list[fs.Entry]:
    """Without hidden files, Office's lock files and the folders that archivers and file systems leave."""
    if fs.is_uri(folder):
        return [entry for entry in fs.listing(folder) if not fs.name(entry.path).startswith(_CLUTTER)]
    return sorted(_local_entry(path, item) for path, item in local.scan(folder) if not item.name.startswith(_CLUTTER))


def _local_entry(path: str, item: os.DirEntry[str]) -> fs.Entry:
    try:
        if item.is_dir():  # needs no request, and a MALDI study has many folders
            return fs.Entry(path, 0, 0, True)
        return fs.Entry(path, item.stat().st_size, item.stat().st_mtime_ns, False)
    except OSError as error:
        if is_fault(error):
            raise
        return fs.Entry(path, 0, 0, False)  # a link whose target is gone is still an input, to be reported


def _glob(path: str, skipped: list[str]) -> list[fs.Entry]:
    magic = re.search(r"[*?\[]", path)
    if not magic:
        return []
    start = path.rfind("/", 0, magic.start())
    root = fs.stat(path[:start] or "/")
    matches = [root] if root else []
    for part in path[start + 1 :].split("/"):
        matches = [found for match in matches if match.is_folder for found in _matching(match, part, skipped)]
    return matches


def _matching(folder: fs.Entry, part: str, skipped: list[str]) -> list[fs.Entry]:
    if literal := fs.stat(fs.join(folder.path, part)):
        return [literal]
    if part == "**":
        below = {fs.parent(file.path) for file in _walk(folder, skipped)}
        return [fs.Entry(path, 0, 0, True) for path in sorted(_with_ancestors(below, folder.path))]
    children = _children(folder.path)
    if work.holds_result(children):
        skipped.append(folder.path)
        return []
    wanted = local.unescaped(part)  # so that `?` stands for one byte, as in a shell
    matches = [it for it in children if fnmatch.fnmatchcase(local.unescaped(fs.name(it.path)), wanted)]
    skipped += [it.path for it in matches if _is_work(it)]
    return [it for it in matches if not _is_work(it)]


def _with_ancestors(folders: set[str], top: str) -> set[str]:
    found = {top}
    for folder in folders:
        while folder not in found:
            found.add(folder)
            folder = fs.parent(folder)
    return found
