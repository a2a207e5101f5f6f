"""What a stage made of each input, kept in the result so that a rerun redoes only what has changed."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Generic, TypeVar

from mslib._version import __version__
from mslib.errors import InputError
from mslib.io.files import fs
from mslib.io.files.work import own
from mslib.pipelines.inputs import map_inputs
from mslib.results.store import FORMAT_VERSION, WORK, plain, write_json
from mslib.spark.engine import Engine

Item = TypeVar("Item")
Work = Callable[[Item, str], dict[str, Any]]
POSTPONED = "postponed"  # a summary with this key is not kept, so that a later `map` finishes the entry


def fingerprint(*parts: object) -> str:
    """A digest of values whose `repr` is whole and stable: tuples, frozen dataclasses, numbers and text."""
    return hashlib.sha256(repr((__version__, parts)).encode()).hexdigest()[:24]


class Outcome(Generic[Item]):
    """What became of one item: the summary and the stem of its files, or why it could not be read."""

    def __init__(self, item: Item, stem: str, summary: dict[str, Any] | InputError) -> None:
        self.item = item
        self.stem = stem
        self.summary = {} if isinstance(summary, InputError) else summary
        self.error = summary if isinstance(summary, InputError) else None


class Cache:
    def __init__(self, root: str, engine: Engine) -> None:
        self._root = root
        self._folder = fs.join(root, WORK, "cache")
        self._engine = engine
        self._used: set[str] = set()

    def map(
        self, label: str, work: Work[Item], items: Sequence[Item], depends_on: object, **options: Any
    ) -> list[Outcome[Item]]:
        """Run `work(item, stem)` on Spark for each item that has no entry yet.

        It writes files named `stem + ".something"` and returns a JSON summary. The key of an entry is the item (for a
        file: its path, size and time) and `depends_on`. An InputError fails that item alone, and is not kept.
        The `options` are those of `Engine.map`.
        """
        stems = [fs.join(self._folder, fingerprint(FORMAT_VERSION, label, item, depends_on)) for item in items]
        self._used.update(map(fs.name, stems))
        listed = fs.listing(self._folder)
        emptied = {fs.join(self._folder, f"{fs.name(it.path).split('.')[0]}.json") for it in listed if not it.size}
        fs.each(fs.remove, emptied)  # by a power cut
        present = {entry.path for entry in listed} - emptied
        kept = [stem for stem in stems if f"{stem}.json" in present]
        summaries = dict(zip(kept, fs.each(_read_entry, kept)))
        missing = [(item, stem) for item, stem in zip(items, stems) if summaries.get(stem) is None]
        made = map_inputs(self._engine, self._root, label, partial(_make_entry, work), missing, **options)
        summaries |= {stem: summary for (_, stem), summary in zip(missing, made)}
        return [Outcome(item, stem, summaries[stem]) for item, stem in zip(items, stems)]

    def entries(self) -> int:
        return sum(entry.path.endswith(".json") for entry in fs.listing(self._folder))

    def prune(self) -> None:
        """Drop the entries that this job has not asked for, each one's summary first."""
        unused = [path for path in own(self._root, "cache") if fs.name(path).split(".")[0] not in self._used]
        fs.each(fs.remove, (path for path in unused if path.endswith(".json")))
        fs.each(fs.remove, (path for path in unused if not path.endswith(".json")))


def _read_entry(stem: str) -> Any:
    """None for a summary that a power cut has left empty or cut short."""
    try:
        return json.loads(fs.read_bytes(f"{stem}.json"))
    except ValueError:
        return None


def _make_entry(work: Work[Item], task: tuple[Item, str]) -> dict[str, Any] | InputError:
    item, stem = task
    if fs.exists(f"{stem}.json") and (summary := _read_entry(stem)) is not None:  # from an earlier attempt
        return summary
    try:
        summary = plain(work(item, stem))
    except InputError as error:
        return error
    if POSTPONED not in summary:
        write_json(f"{stem}.json", summary)  # last, so that it vouches for the entry's other files
    return summary
