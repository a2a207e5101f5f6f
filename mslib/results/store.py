"""A result folder. Each job stages its files apart, and they take the old ones' place in one journalled step."""

from __future__ import annotations

import io
import json
import re
import uuid
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from mslib import _receipts as receipts
from mslib._faults import is_fault, retried
from mslib.errors import InputError, MslibError, UsageError
from mslib.io.files import fs, work
from mslib.results.lock import WORK, require_held
from mslib.results.schema import conform, table_names

if TYPE_CHECKING:
    import pandas as pd

FORMAT_VERSION = 2
MANIFEST = "manifest.json"
_PARQUET_END = b"PAR1"
_STAGING = f"{WORK}/staging"
_SCRATCH = f"{WORK}/scratch"
_JOURNAL = f"{WORK}/commit.json"
_PART = re.compile(r"[^/]+/part-(\d+)(?:-(\d+))?\.parquet")  # its block, and its layer if that is not the first
# An intermediate frame is mostly floats, which hardly shrink, and no reader skips rows by their statistics.
_INTERMEDIATE: dict[str, Any] = {"compression": "none", "write_statistics": False}


def write_parquet(path: str, table: pa.Table, **options: Any) -> None:
    content = pa.BufferOutputStream()
    pq.write_table(table, content, use_dictionary=_text_columns(table), **options)
    fs.write_bytes(path, content.getvalue())


@contextmanager
def _parquet_in_pieces(
    path: str, convert: Callable[[pd.DataFrame], pa.Table], **options: Any
) -> Iterator[Callable[[pd.DataFrame], None]]:
    """A function that appends rows to a file which is too large to hold. It has to be called at least once."""
    with fs.open_write(path) as stream, ExitStack() as stack:
        writers: list[pq.ParquetWriter] = []

        def append(frame: pd.DataFrame) -> None:
            table = convert(frame)
            if not writers:
                writer = pq.ParquetWriter(stream, table.schema, use_dictionary=_text_columns(table), **options)
                writers.append(stack.enter_context(writer))
            writers[0].write_table(table)

        yield append


def _text_columns(table: pa.Table) -> list[str]:
    return [it.name for it in table.schema if pa.types.is_string(it.type)]


@contextmanager
def _open_parquet(path: str, **options: Any) -> Iterator[pq.ParquetFile]:
    try:
        with fs.open_read(path) as stream:
            yield pq.ParquetFile(stream, **options)
    except (OSError, pa.ArrowInvalid) as error:
        if is_fault(error):
            raise
        raise InputError(path, f"this part of the result is missing or damaged ({error})") from None


@retried
def read_parquet(path: str, columns: Sequence[str] | None = None, **options: Any) -> pa.Table:
    with _open_parquet(path, **options) as file:
        return file.read(columns, use_threads=False)


@retried
def read_row_range(path: str, start: int, stop: int) -> pa.Table:
    """Only the row groups that have these rows are read."""
    with _open_parquet(path) as file:
        starts = _group_starts(file)
        groups = np.flatnonzero((starts[1:] > start) & (starts[:-1] < stop))
        return file.read_row_groups(groups.tolist(), use_threads=False).slice(start - starts[groups[0]], stop - start)


@retried
def _row_groups(path: str) -> int:
    with _open_parquet(path) as file:
        return file.num_row_groups


@retried
def _read_row_group(path: str, group: int, columns: Sequence[str]) -> pa.Table:
    with _open_parquet(path) as file:
        return file.read_row_group(group, columns, use_threads=False)


def _group_starts(file: pq.ParquetFile) -> np.ndarray:
    return np.cumsum([0, *(file.metadata.row_group(it).num_rows for it in range(file.num_row_groups))])


@retried
def read_rows(path: str, places: np.ndarray) -> pd.DataFrame:
    """The rows at these places, in that order. Only their row groups are read, one at a time."""
    with _open_parquet(path) as file:
        starts = _group_starts(file)
        group = np.searchsorted(starts, places, "right") - 1
        pieces = [
            file.read_row_group(it, use_threads=False).take(places[group == it] - starts[it]) for it in np.unique(group)
        ]
    return pa.concat_tables(pieces).take(np.argsort(np.argsort(group, kind="stable"))).to_pandas(use_threads=False)


def count_rows(path: str) -> int:
    with _open_parquet(path) as file:
        return file.metadata.num_rows


def least_value(path: str, column: str) -> Any:
    """Of a table's part, from its statistics; None if it has no rows."""
    with _open_parquet(path) as file:
        groups, at = map(file.metadata.row_group, range(file.num_row_groups)), file.schema_arrow.get_field_index(column)
        return min((it.column(at).statistics.min for it in groups if it.num_rows), default=None)


def read_schema(path: str) -> pa.Schema:
    with _open_parquet(path) as file:
        return file.schema_arrow


def write_frame(path: str, frame: pd.DataFrame) -> None:
    """Keep an intermediate frame, which has no schema."""
    write_parquet(path, _as_table(frame), **_INTERMEDIATE)


def write_frame_in_pieces(path: str) -> AbstractContextManager[Callable[[pd.DataFrame], None]]:
    return _parquet_in_pieces(path, _as_table, **_INTERMEDIATE)


def _as_table(frame: pd.DataFrame) -> pa.Table:
    return pa.Table.from_pandas(frame, preserve_index=False, nthreads=1)


def read_frame(path: str, columns: Sequence[str] | None = None) -> pd.DataFrame:
    return read_parquet(path, columns).to_pandas(use_threads=False)


def read_frames(paths: Sequence[str], columns: Sequence[str] | None = None, **options: Any) -> pd.DataFrame:
    return pa.concat_tables(read_parquet(path, columns, **options) for path in paths).to_pandas(use_threads=False)


def write_json(path: str, content: Any) -> None:
    # Piece by piece: `dumps` would hold them all, which for a large manifest is ten times its size.
    encoded = io.BytesIO()
    encoded.writelines(map(str.encode, json.JSONEncoder(indent=1).iterencode(plain(content))))
    fs.write_bytes(path, encoded.getvalue())


def plain(value: Any) -> Any:
    """As JSON holds it: numpy values become Python's, and NaN and infinities become null."""
    return json.loads(json.dumps(value, default=lambda item: item.tolist()), parse_constant=lambda _: None)


@dataclass(frozen=True)
class StoredResult:
    """Reads a result without Spark. Files in `staged` have not yet been moved into place."""

    root: str
    manifest: dict[str, Any]
    staged: frozenset[str] = frozenset()
    staging: str = ""  # their folder
    is_moving: bool = False  # read through a journal, so the next job may move the staged files at any time

    @classmethod
    def open(cls, root: str) -> StoredResult:
        stored = cls.find(root)
        if stored is None:
            unfinished = work.is_mslibs(root)
            cause = "its job has not finished" if unfinished else f"it has no {MANIFEST}"
            raise UsageError(f"{root} is not a result: {cause}" if fs.exists(root) else f"{root} does not exist")
        return stored

    @classmethod
    def find(cls, root: str) -> StoredResult | None:
        # A journal means that a job stopped while it moved its finished files into place.
        journal = _Journal.find(root)
        staged, staging = (frozenset([*journal.files, MANIFEST]), journal.staging) if journal else (frozenset(), "")
        path = cls(root, {}, staged, staging, is_moving=True).path(MANIFEST)
        if not fs.exists(path):
            return None
        try:
            manifest = json.loads(fs.read_bytes(path))
            newer, files = manifest["format_version"] > FORMAT_VERSION, manifest["files"]
            if any(map(_leads_outside, files)):
                raise ValueError
        except (ValueError, KeyError, TypeError, AttributeError):
            raise UsageError(f"{path} is damaged, or is not the manifest of an mslib result") from None
        if newer:
            raise UsageError(f"{root} was written by mslib {manifest.get('mslib_version')}; upgrade mslib to open it")
        return cls(root, manifest, staged, staging, is_moving=bool(staged))

    @property
    def tables(self) -> list[str]:
        return sorted({name.split("/")[0] for name in self.manifest["files"] if name.endswith(".parquet")})

    def path(self, name: str) -> str:
        if name in self.staged and (not self.is_moving or fs.exists(fs.join(self.staging, name))):
            return fs.join(self.staging, name)
        return fs.join(self.root, name)

    def part_paths(self, table: str) -> list[str]:
        if table not in self.tables:
            raise UsageError(f"{self.root} has no table '{table}'; it has {', '.join(self.tables)}")
        return [self.path(name) for name in self.manifest["files"] if name.startswith(f"{table}/")]

    def layers(self, table: str) -> dict[int, list[str]]:
        """The names of each block's files, the oldest first. An update adds files to a block, and leaves the others."""
        blocks: dict[int, list[str]] = {}
        for name in sorted((it for it in self.manifest["files"] if it.startswith(f"{table}/")), key=place_of):
            blocks.setdefault(place_of(name)[0], []).append(name)
        return blocks

    def block_paths(self, table: str) -> list[list[str]]:
        """A block of `mastermap` or `peaks` has whole features."""
        self.part_paths(table)
        return [list(map(self.path, names)) for names in self.layers(table).values()]

    def columns(self, table: str) -> list[str]:
        return read_schema(self.part_paths(table)[0]).names

    def parts(
        self, table: str, columns: Sequence[str] | None = None, numbers: Iterable[int] | None = None
    ) -> Iterator[pd.DataFrame]:
        """A table block by block, or the blocks at these places among them."""
        blocks = self.block_paths(table)
        return (read_frames(blocks[at], columns) for at in (range(len(blocks)) if numbers is None else numbers))

    def pieces(self, table: str, columns: Sequence[str], number: int) -> Iterator[pd.DataFrame]:
        """One block of a table that may be too large to hold, a row group at a time."""
        for path in self.block_paths(table)[number]:
            for group in range(_row_groups(path)):
                yield _read_row_group(path, group, columns).to_pandas(use_threads=False)

    def read(self, table: str, columns: Sequence[str] | None = None) -> pd.DataFrame:
        return pa.concat_tables(read_parquet(path, columns) for path in self.part_paths(table)).to_pandas()

    def without(self, files: Collection[str]) -> StoredResult:
        listed = [name for name in self.manifest["files"] if name not in files]
        return replace(self, manifest=self.manifest | {"files": listed})

    def files_of_analyses(self) -> set[str]:
        """Those of `profile` and `classify`. An update does not mend them, as it can drop the analyses instead."""
        return {name for record in self.manifest["analyses"].values() for name in record["files"]}

    def damaged_files(self) -> list[str]:
        """Those that are missing, or that a crash has left empty, short or full of zeros."""
        names, sizes = self.manifest["files"], self.manifest.get("sizes", {})
        intact = fs.each(lambda name: _is_intact(self.path(name), sizes.get(name)), names, lambda _: self.root)
        return [name for name, is_intact in zip(names, intact) if not is_intact]


def _is_intact(path: str, size: int | None) -> bool:
    """Format 1 has no sizes. An object store keeps a file whole or not at all, so its end need not be read."""
    if (entry := fs.stat(path)) is None or entry.size != (entry.size or 1 if size is None else size):
        return False
    if not entry.size or fs.is_remote(path):
        return True
    with fs.open_read(path) as stream:
        stream.seek(max(entry.size - len(_PARQUET_END), 0))
        end = stream.read()
    return end == _PARQUET_END if path.endswith(".parquet") else any(end)


@dataclass(frozen=True)
class Draft:
    """The result that a job is writing. Small and picklable, so that tasks write their own parts."""

    root: str
    token: str = field(default_factory=lambda: uuid.uuid4().hex[:12])  # the tasks of a dead job may go on writing

    @property
    def _staging(self) -> str:
        return fs.join(self.root, _STAGING, self.token)

    def path(self, name: str) -> str:
        """Where to write a file of the result that is not a table, such as `matrix.tsv`. It then has to be written."""
        receipts.note(self._staging, name)
        return fs.join(self._staging, name)

    def scratch(self, name: str) -> str:
        """Where to write a file that passes between the stages of this job."""
        return fs.join(self.root, _SCRATCH, self.token, name)

    @property
    def unpacked(self) -> str:
        """The folder for unpacked inputs. It is the same in every job, because their paths are keys of the cache."""
        return fs.join(self.root, _SCRATCH, "inputs")

    def part_path(self, table: str, part: int = 0) -> str:
        """Where to read a part that has been written."""
        return fs.join(self._staging, part_name(table, part))

    def write(self, table: str, frame: pd.DataFrame, part: int = 0) -> None:
        """Write one part of a table. A retried task writes the same part again."""
        write_parquet(self.path(part_name(table, part)), conform(table, frame))

    def write_in_pieces(self, table: str, part: int) -> AbstractContextManager[Callable[[pd.DataFrame], None]]:
        """As `write`, through a function that takes some rows at a time."""
        return _parquet_in_pieces(self.path(part_name(table, part)), partial(conform, table))

    def keep(self, names: Iterable[str]) -> None:
        """These files of the present result stay as they are. Tasks may call it."""
        for name in names:
            receipts.note(self._kept, name)

    @property
    def _kept(self) -> str:
        return f"{self._staging}/kept"  # only a key of the receipts

    def files(self) -> list[str]:
        """On the driver: those that it has written, and those that finished tasks have reported."""
        return receipts.names_in(self._staging)

    def view(self, manifest: dict[str, Any] | None = None) -> StoredResult:
        """What has been written so far, with the files that are kept from the present result."""
        staged = self.files()
        listed = {**(manifest or {}), "files": sorted({*staged, *receipts.names_in(self._kept)})}
        return StoredResult(self.root, listed, frozenset(staged), self._staging)

    def commit(self, manifest: dict[str, Any], outdated: Sequence[str]) -> None:
        """The manifest gets the size of each file that was written; its `sizes` are those of the files that stay."""
        require_held(self.root)
        files = self.files()
        paths = [fs.join(self._staging, name) for name in files]
        entries = fs.each(fs.stat, paths)
        if lost := [path for path, entry in zip(paths, entries) if not entry]:
            raise MslibError(f"{lost[0]} was written, but is not there: every node has to share the folder of --out")
        sizes = manifest.get("sizes", {}) | {name: entry.size for name, entry in zip(files, entries) if entry}
        write_json(path := fs.join(self._staging, MANIFEST), manifest | {"sizes": dict(sorted(sizes.items()))})
        for written in (*paths, path):  # or a power cut could leave empty files in the place of the old ones
            fs.flush(written)
        write_json(fs.join(self.root, _JOURNAL), {"token": self.token, "files": files, "outdated": sorted(outdated)})
        fs.flush(fs.join(self.root, _JOURNAL))
        self.settle()

    def is_committing(self) -> bool:
        return fs.exists(fs.join(self.root, _JOURNAL))

    def settle(self) -> None:
        """Finish a commit that has its journal, and clear away all else. Needs no free space; safe to repeat."""
        receipts.forget(self._staging)
        receipts.forget(self._kept)
        require_held(self.root)
        if journal := _Journal.find(self.root):
            journal.carry_out()
        with suppress(OSError):  # a dead job's task may be writing there; a later job clears it
            work.clear(self.root)


class _Journal(NamedTuple):
    """A commit that has been decided."""

    root: str
    staging: str
    files: list[str]  # without the manifest, which goes last
    outdated: list[str]

    @classmethod
    def find(cls, root: str) -> _Journal | None:
        if not fs.exists(path := fs.join(root, _JOURNAL)):
            return None
        try:
            stated = json.loads(fs.read_bytes(path))
            token, files, outdated = stated.get("token", ""), stated.get("files"), stated["outdated"]
            if any(map(_leads_outside, [token, *(files or ()), *outdated])):
                raise ValueError
        except (ValueError, KeyError, TypeError, AttributeError):
            raise UsageError(f"{path} is damaged") from None
        staging = fs.join(root, _STAGING, token).rstrip("/")
        if files is None:  # version 0.1 had one staging folder, and committed whatever it held
            names = (it.path[len(staging) + 1 :] for it in fs.listing(staging, recursive=True) if not it.is_folder)
            files = [name for name in names if name != MANIFEST and not fs.name(name).startswith(".")]
        return cls(root, staging, files, outdated)

    def carry_out(self) -> None:
        fs.each(self._move_into_place, self.files, lambda _: self.root)
        fs.each(fs.remove, (fs.join(self.root, name) for name in self.outdated))
        self._move_into_place(MANIFEST)
        for folder in {fs.join(self.root, fs.parent(name)) for name in self.outdated if "/" in name}:
            if not fs.listing(folder):
                fs.remove(folder)
        fs.remove(fs.join(self.root, _JOURNAL))

    def _move_into_place(self, name: str) -> None:
        if fs.exists(staged := fs.join(self.staging, name)):  # or else an earlier attempt has moved it
            fs.move(staged, fs.join(self.root, name))


def part_name(table: str, block: int, layer: int = 0) -> str:
    return f"{table}/part-{block:06d}{f'-{layer:06d}' if layer else ''}.parquet"


def place_of(name: str) -> tuple[int, int]:
    """The block and the layer of a part."""
    match = _PART.fullmatch(name)
    return (int(match[1]), int(match[2] or 0)) if match else (0, 0)


def unlisted_parts(root: str) -> list[str]:
    """The parts in a folder without a manifest. Left among those of a new result, they would be read as its rows."""
    tables = set(table_names()).intersection(fs.name(it.path) for it in fs.listing(root) if it.is_folder)
    names = (f"{table}/{fs.name(it.path)}" for table in sorted(tables) for it in fs.listing(fs.join(root, table)))
    return list(filter(_PART.fullmatch, names))


def _leads_outside(name: str) -> bool:
    return name.startswith("/") or ".." in name.split("/")
