"""Decides which run each of today's files is: one that the result has, moved or changed or not, or a new one."""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Sequence

from mslib.io.files import fs, names
from mslib.pipelines.dataframes.staging import is_staged
from mslib.pipelines.growth.ledger import COPY, FAILED, REMOVED, UNKNOWN_SIZE, UNREADABLE, USED, Entry, Ledger, exists

_Key = Callable[[Entry], Hashable]
_FLEX_NAME = re.compile(r"(.*)/((?:[^/]+/){3}fid)", re.IGNORECASE)  # Bruker's spot/number/mode/fid


def reconcile(ledger: Ledger, found: Sequence[Entry]) -> Ledger:
    """The ledger once these files have been taken in. Runs whose files are not among them stay as they are."""
    return _Reconciliation(ledger, found).ledger()


def with_digests(ledger: Ledger, found: Sequence[Entry], written_ns: int) -> Ledger:
    """Give the runs of a format 1 result, which was written at that time, the digests of their files.

    Only names and sizes are known of them. Among many runs two sizes are often equal by chance, so a file of another
    name counts only in the same folder, if it is older than the result and the run's own file is gone.
    Of a merged result's runs, the sizes may be unknown too. Then a file has to be older, and have the run's name.
    """
    entries, paths = dict(enumerate(ledger.entries)), {it.path for it in found}
    waiting = {at: it for at, it in entries.items() if it.modified_ns is None and it.state != FAILED}
    files = [it for it in found if it.digest and it.identity not in ledger.identities]

    def is_older(file: Entry) -> bool:
        return (file.modified_ns or 0) <= written_ns

    rules: list[tuple[_Key, bool, Callable[[Entry, Entry], bool]]] = [
        (lambda it: it.path, True, lambda run, file: True),
        (lambda it: it.path, False, lambda run, file: is_older(file)),
        (_name, True, lambda run, file: run.path not in paths),
        (_name, False, lambda run, file: is_older(file) and not exists(run)),
        (_folder, True, lambda run, file: is_older(file) and not exists(run)),
    ]
    for key, has_size, is_allowed in rules:
        candidates, left = _grouped(waiting, lambda it: (key(it), it.size)), []  # noqa: B023 (used at once)
        for file in files:
            sizes = (file.size, file.length) if has_size else (UNKNOWN_SIZE,)
            alike = [at for size in sizes for at in candidates.get((key(file), size), ())]
            if (at := next((it for it in alike if it in waiting and is_allowed(waiting[it], file)), None)) is None:
                left.append(file)
            else:
                entries[at] = waiting.pop(at)._replace(digest=file.digest, modified_ns=0)
        files = left
    return Ledger(entries.values())


class _Reconciliation:
    def __init__(self, ledger: Ledger, found: Sequence[Entry]) -> None:
        self.before, self.paths = ledger, {it.path for it in found}
        self.waiting = {at: it for at, it in enumerate(ledger.entries) if it.is_run or it.state == REMOVED}
        self.settled: list[Entry] = []
        self.moved_to: dict[str, set[str]] = defaultdict(set)  # folders, as the runs that were recognised show
        known = {it.path: it for file in found if (it := ledger.recall(file.file)) and it.state in (COPY, UNREADABLE)}
        # A known copy steps in only for a file that is gone, so that it does not take the run from a changed one.
        present = {it.run for it in self.waiting.values() if it.path in self.paths}
        self.settled += [it for it in known.values() if it.run in present]
        files = [it for it in found if it.path not in known or known[it.path].run not in present]
        for key in (
            lambda it: (it.path, it.digest or it.stamp),
            lambda it: it.identity and (it.identity, _name(it)),
            lambda it: it.identity,
        ):
            files = self._recognise(files, key)
        self._admit(self._without_former_copies(self._replace(self._without_copies(files, known))))

    def ledger(self) -> Ledger:
        further = [it for it in self.before.entries if it.state in (COPY, UNREADABLE) and it.path not in self.paths]
        kept = [it for it in self.waiting.values() if it.state != FAILED or (it.path not in self.paths and exists(it))]
        return Ledger([*self.settled, *kept, *filter(exists, further)])

    def _recognise(self, files: list[Entry], key: _Key) -> list[Entry]:
        """Settle the files whose content a run has, and return the others."""
        candidates, others = _grouped(self.waiting, key), []
        for file in files:
            if not (alike := candidates.get(key(file))):
                others.append(file)
                continue
            run = self.waiting.pop(alike.pop(0))
            self.moved_to[_folder(run)].add(_folder(file))
            self.settled.append(file._replace(run=run.run, state=run.state, is_empty=run.is_empty))
        return others

    def _without_copies(self, files: list[Entry], known: dict[str, Entry]) -> list[Entry]:
        runs, others = {it.identity: it.run for it in self.settled if it.identity}, []
        for file in files:
            if file.identity in runs:
                self.settled.append(file._replace(run=runs[file.identity], state=COPY))
            elif file.path in known:
                self.settled.append(known[file.path])
            else:
                others.append(file)
        return others

    def _replace(self, files: list[Entry]) -> list[Entry]:
        """Settle the files that stand in the place of a run's file, and return the others."""
        runs = {at: it for at, it in self.waiting.items() if it.is_run}
        by_path, by_name, others = _grouped(runs, lambda it: it.path), _grouped(runs, _name), []
        empty = _grouped(runs, lambda it: it.digest if it.is_empty else None)
        for file in sorted(files, key=lambda it: (it.path not in by_path, bool(it.cause))):
            # A path may have been that of several runs in turn; the latest has it.
            own = sorted(by_path.get(file.path, ()), key=lambda at: -(runs[at].modified_ns or 0))
            similar = [*by_name.get(_name(file), ()), *empty.get(file.digest, ())]
            alike = own or [at for at in similar if self._gives_way(runs[at], file)]
            if (at := next((it for it in alike if it in self.waiting), None)) is None:
                others.append(file)
            elif file.cause and runs[at].state == USED:
                self.settled.append(file._replace(run=runs[at].run, state=UNREADABLE))
            else:
                self.settled.append(file.as_run(self.waiting.pop(at).run))
        return others

    def _without_former_copies(self, files: list[Entry]) -> list[Entry]:
        """A copy of what a run held before it was replaced does not become a run by being touched or moved."""
        copies = {(it.identity, _name(it)): it.run for it in self.before.entries if it.state == COPY}
        former = {it: run for it in files if it.identity and (run := copies.get((it.identity, _name(it))))}
        self.settled += [it._replace(run=run, state=COPY) for it, run in former.items()]
        return [it for it in files if it not in former]

    def _gives_way(self, run: Entry, file: Entry) -> bool:
        """A name alone says little: each batch's folder may have its own "blank", and old ones get archived."""
        is_in_its_place = _folder(file) in {_folder(run), *self.moved_to[_folder(run)]}
        has_moved = _folder(file) != _folder(run) or is_staged(run.path)
        return is_in_its_place and run.path not in self.paths and (has_moved or not exists(run))

    def _admit(self, files: list[Entry]) -> None:
        """New runs. A file that cannot be read, beside a run's file of the same name, is that one being compressed."""
        runs = [it for it in self.ledger().entries if it.is_run]
        taken, beside = {it.run for it in runs}, {(_folder(it), _name(it)): it.run for it in runs if it.state == USED}
        first: dict[str | None, str] = {}
        kinds = Counter((_name(file), file.identity) for file in files if not file.cause)
        alike = Counter(name for name, _ in kinds)
        for file in sorted(files, key=lambda it: bool(it.cause)):
            if file.identity and file.identity in first:
                self.settled.append(file._replace(run=first[file.identity], state=COPY))
            elif file.cause and (run := beside.get((_folder(file), _name(file)))):
                self.settled.append(file._replace(run=run, state=UNREADABLE))
            else:
                # Its extension was to tell it from a file that has turned out to be its copy.
                is_alone = file.run == fs.name(file.path) and alike[_name(file)] == 1
                taken.add(run := _free_name(_name(file) if is_alone else file.run, file.path, taken))
                self.settled.append(file.as_run(run))
                if not file.cause:
                    first[file.identity] = beside[_folder(file), _name(file)] = run


def _free_name(name: str, path: str, taken: set[str]) -> str:
    folder = _divided(path)[0]
    if name.startswith(f"{fs.name(folder)}/"):
        folder = fs.parent(folder)
    while name in taken:
        name, folder = f"{fs.name(folder)}/{name}", fs.parent(folder)
    return name


def _grouped(entries: dict[int, Entry], key: _Key) -> dict[Hashable, list[int]]:
    groups = defaultdict(list)
    for at, entry in entries.items():
        groups[key(entry)].append(at)
    groups.pop(None, None)
    return groups


def _divided(path: str) -> tuple[str, str]:
    """The folder and the name. Every Bruker spectrum is called fid, so the folders of its spot count as its name."""
    flex = _FLEX_NAME.fullmatch(path) if path[-3:].lower() == "fid" else None
    return (flex[1], flex[2]) if flex else (fs.parent(path), fs.name(path))


def _folder(entry: Entry) -> str:
    return _divided(entry.path)[0]


def _name(entry: Entry) -> str:
    """What stays of a path when the file is compressed, converted or moved."""
    if is_staged(entry.path):  # named by its content
        return entry.run.removeprefix(f"{fs.name(_folder(entry))}/")
    return "#".join(map(names.without_extensions, _divided(entry.path)[1].split("#")))
