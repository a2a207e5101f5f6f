"""The files that a job has written, as its tasks report them. A listing may lack some, or show those of another job."""

from __future__ import annotations

from collections import defaultdict

Receipts = dict[str, set[str]]  # the names of files, by the folder of their job
_held: Receipts = defaultdict(set)


def note(folder: str, name: str) -> None:
    _held[folder].add(name)


def names_in(folder: str) -> list[str]:
    return sorted(_held.get(folder, ()))


def forget(folder: str) -> None:
    _held.pop(folder, None)


def hand_in() -> Receipts:
    """In a worker, which runs one task at a time: all that was noted since the last call."""
    taken = dict(_held)
    _held.clear()
    return taken


def accept(receipts: Receipts) -> None:
    """On the driver."""
    for folder, names in receipts.items():
        _held[folder] |= names
