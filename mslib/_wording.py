"""Internal. Counts and lists in messages."""

from __future__ import annotations

import difflib
from collections.abc import Iterable


def counted(number: int, one: str, many: str = "") -> str:
    return f"{number:,} {one if number == 1 else many or one + 's'}"


def some(names: Iterable[str], most: int = 5) -> str:
    """The first few, and how many more there are."""
    names = list(names)
    return ", ".join(names[:most]) + (f" and {len(names) - most:,} more" if len(names) > most else "")


def quoted(names: Iterable[str], most: int = 8) -> str:
    return some((f"'{name}'" for name in names), most)


def suggestion(word: str, known: Iterable[str], most: int | None = None) -> str:
    """The tail of a message about an unknown name. It lists all the choices, or so many at `most`."""
    names = sorted(known)
    near = [name for name in names if name.endswith(f".{word}")] or difflib.get_close_matches(word, names, 1)
    choices = some(names, most or len(names))
    return f"; did you mean {' or '.join(map(repr, near))}?" if near else f"; the choices are {choices}"
