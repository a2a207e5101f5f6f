"""The files that a result has seen, and which run each belongs to. It is kept in the manifest.

A run is known by the digest of its content. A file's path, size and time only spare reading it again.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable
from contextlib import suppress
from typing import Any, NamedTuple

from mslib._wording import suggestion
from mslib.errors import MslibError, UsageError
from mslib.io.files import archives, download, fs, names
from mslib.io.files.digest import Content, stamp_of
from mslib.io.files.discover import InputFile
from mslib.io.files.parts import holder
from mslib.results.store import StoredResult

# The file of a run that has values, of one that could never be read, and of one that was taken out.
USED, FAILED, REMOVED = "used", "failed", "removed"
# Further files of a run: one that had the same content, and a new state of its file that cannot be read.
COPY, UNREADABLE = "copy", "unreadable"
UNKNOWN_SIZE = -1
_NOT_THE_CONTENT = "cannot be read"  # as with permissions and faults of storage, which pass without a change of time


class Entry(NamedTuple):
    """One file, or one run of a file that holds several. Without a `state`, it has only been found."""

    run: str
    path: str
    size: int
    modified_ns: int | None  # None in a result of format 1, which has no digests either
    digest: str | None = None
    length: int | None = None  # of the content, without compression
    is_empty: bool = False  # then other runs may have the same content, which so identifies none
    cause: str | None = None  # why it cannot be read
    state: str | None = None

    @classmethod
    def of(cls, file: InputFile, content: Content | None = None, **known: Any) -> Entry:
        found = content._asdict() if content else {"size": file.size, "modified_ns": file.modified_ns}
        return cls(file.run, file.path, **found, **known)

    @property
    def file(self) -> InputFile:
        return InputFile(self.run, self.path, self.size, self.modified_ns or 0)

    @property
    def stamp(self) -> tuple[str, int, int | None]:
        return self.path, self.size, self.modified_ns

    @property
    def identity(self) -> str | None:
        return None if self.is_empty else self.digest

    def as_run(self, run: str) -> Entry:
        return self._replace(run=run, state=FAILED if self.cause else USED)

    @property
    def is_run(self) -> bool:
        """Whether it has a row in the table `runs`."""
        return self.state in (USED, FAILED)


class Ledger:
    def __init__(self, entries: Iterable[Entry] = ()) -> None:
        self.entries = sorted(entries, key=lambda it: (it.run, it.path, it.state, it.digest or ""))
        self.runs = {it.run: it for it in self.entries if it.is_run}
        self.identities = {it.identity for it in self.entries if it.state in (USED, REMOVED)} - {None}
        self._by_stamp = {it.stamp: it for it in self.entries}

    @classmethod
    def of(cls, stored: StoredResult | None) -> Ledger:
        if stored is None:
            return cls()
        if "ledger" in stored.manifest:
            return cls(Entry(**it) for it in stored.manifest["ledger"])
        sizes, runs = _input_sizes(stored.manifest), stored.read("runs")

        def size_of(path: str) -> int:  # the file may be gone, so it cannot show where "FILE#RUN" divides
            holders = [path, *(path[:at] for at, character in enumerate(path) if character == "#")]
            return next((sizes[it] for it in holders if it in sizes), UNKNOWN_SIZE)

        return cls(
            Entry(run, path, size_of(path), None, state=FAILED if status == "failed" else USED)
            for run, path, status in zip(runs["run"], runs["path"], runs["status"])
        )

    @classmethod
    def of_runs(cls, found: Iterable[Entry]) -> Ledger:
        """For a result that is built at once, in which every file is a run."""
        return cls(it.as_run(it.run) for it in found)

    def as_json(self) -> list[dict[str, Any]]:
        defaults = Entry._field_defaults
        return [
            {name: value for name, value in it._asdict().items() if name not in defaults or value != defaults[name]}
            for it in self.entries
        ]

    def recall(self, file: InputFile) -> Entry | None:
        """What is known of a file that has not changed since it was last read."""
        known = self._by_stamp.get(Entry.of(file).stamp)
        return None if known is None or (known.cause or "").startswith(_NOT_THE_CONTENT) else known

    def lacks(self, found: Entry) -> bool:
        """Whether a file has values that the result needs."""
        return not found.cause and not self.recall(found.file) and found.identity not in self.identities

    def without(self, runs: Collection[str]) -> Ledger:
        return Ledger(it._replace(state=REMOVED) if it.is_run and it.run in runs else it for it in self.entries)

    def readmitting(self, named: Collection[Entry], unless: Collection[str]) -> Ledger:
        """Forget that the runs of these files were removed, `unless` they are among those."""
        keys = {key for it in named for key in (it.path, it.identity)} - {None}
        again = {it.run for it in self.entries if it.state == REMOVED and keys & {it.path, it.identity}} - set(unless)
        kept = {USED, FAILED}
        return Ledger(
            it
            for it in self.entries
            if it.run not in again or it.state in kept or (it.state == REMOVED and not keys & {it.path, it.identity})
        )

    def find_runs(self, wanted: Iterable[str], root: str) -> set[str]:
        """The runs that a user means by their names or files. They may have been removed before."""
        found, known = set[str](), [it for it in self.entries if it.is_run or it.state == REMOVED]
        for name in wanted:
            path, stem = fs.absolute(name), names.without_extensions(name)
            meant = (
                [it for it in known if it.run == name]
                or [it for it in known if it.path == path]
                or [it for it in known if stem in (it.run, names.run_name(it.path))]
            )
            if not meant:
                raise UsageError(f"{root} has no run '{name}'{suggestion(stem, self.runs, most=8)}")
            if len(runs := {it.run for it in meant if it.is_run}) > 1:
                raise UsageError(f"'{name}' could be any of the runs {', '.join(sorted(runs))} of {root}")
            found |= runs or {it.run for it in meant} - set(self.runs)
        return found


def _input_sizes(manifest: dict[str, Any]) -> dict[str, int]:
    """The inputs of a merge are manifests. Those that are still as they were have the sizes of the runs' files."""
    sizes = {it["path"]: it["size"] for it in manifest["inputs"]}
    for path, size in list(sizes.items()) if manifest["job"] == "merge" else ():
        with suppress(MslibError, OSError):
            source = StoredResult.open(fs.parent(path)).manifest
            if stamp_of(path).size == size and source != manifest and source["finished"] <= manifest["finished"]:
                sizes |= _input_sizes(source)
    return sizes


def as_it_is_now(path: str, run: str = "") -> InputFile:
    now = stamp_of(holder(path))
    return InputFile(run, path, now.size, now.modified_ns)


def exists(entry: Entry) -> bool:
    return download.is_url(entry.path) or fs.exists(container(entry.path))


def container(path: str) -> str:
    """The file or address to open for a run, whose path may be "FILE#RUN" or "ARCHIVE/MEMBER"."""
    is_url = download.is_url(path)
    for above in (path[:at] for at, character in enumerate(path) if character == "/"):
        if archives.is_archive(above) and (is_url or ((entry := fs.stat(above)) and not entry.is_folder)):
            return above
    return path.partition("#")[0] if is_url else holder(path)
