"""Which column of a sample sheet names the runs, and which row describes each."""

from __future__ import annotations

import unicodedata
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import pandas as pd

from mslib._wording import quoted
from mslib.errors import UsageError
from mslib.io.files import names
from mslib.io.samples.headings import RUN_COLUMNS, heading, headings


class Matches(NamedTuple):
    rows: dict[str, int]  # of each run that the sheet describes
    unknown: list[str]  # the names that are no run's


class RunIndex:
    """Finds the runs that a name in a sheet can mean, with or without folders and extensions."""

    def __init__(self, runs: Sequence[str], aliases: Mapping[str, str]) -> None:
        self.runs = dict.fromkeys(runs)
        self._whole: dict[str, list[str]] = defaultdict(list)
        self._tails: dict[str, list[str]] = defaultdict(list)
        for run in runs:
            self._whole[_comparable(run)].append(run)
            for tail in _tails(_comparable(run)):
                self._tails[names.without_extensions(tail)].append(run)
        for run, alias in aliases.items():
            self._tails.setdefault(_comparable(alias), [run])

    def find(self, name: str) -> list[str]:
        for exact in (name, names.without_extensions(name), name.removeprefix("'")):
            if exact in self.runs:
                return [exact]
        if name.startswith("#"):  # a row that is left out, though its path may end in a run's name
            return self._whole.get(_comparable(names.without_extensions(name)), [])
        plain, bare = _comparable(name), _comparable(names.without_extensions(name))
        for tail, bare_tail in zip(_tails(plain), _tails(bare)):
            if found := self._whole.get(tail) or self._whole.get(bare_tail):
                return found
        return self._tails.get(bare, [])


def _comparable(name: str) -> str:
    name = names.as_in_a_table(name)
    return unicodedata.normalize("NFC", name).casefold().replace("\\", "/").strip("/ ").removesuffix("/fid")


def _tails(path: str) -> list[str]:
    parts = path.split("/")
    return ["/".join(parts[start:]) for start in range(len(parts))]


def run_column(path: str, cells: pd.DataFrame, index: RunIndex) -> str:
    named = headings(cells, *RUN_COLUMNS)
    if own := heading(cells, *RUN_COLUMNS[:2]):
        # MSstats's annotation may number the runs in `Run`, and name them in `Raw.file`.
        return next((name for name in named if any(map(index.find, filter(None, cells[name])))), own)
    hits = {name: len({run for cell in cells[name] for run in index.find(cell)}) for name in (*named, *cells)}
    best = max(hits, key=lambda name: hits[name])
    if hits[best] and not index.find(best):
        return best
    if likely := named or headings(cells, "name"):
        return likely[0]
    raise UsageError(f"the sample sheet {path} has no column 'run'; its first row is {quoted(cells.columns)}")


def match(path: str, cells: pd.DataFrame, key: str, index: RunIndex) -> Matches:
    rows: dict[str, int] = {}
    unknown = []
    others = cells.drop(columns=key)
    for row, name in cells[key].items():
        found = index.find(name) if name else []
        if len(found) > 1:
            raise UsageError(f"in the sample sheet {path}, '{name}' could be any of the runs {quoted(found)}")
        if not found:
            unknown.append(name or f"(empty, in row {row + 1})")
        elif rows.setdefault(found[0], row) != row and not others.loc[row].equals(others.loc[rows[found[0]]]):
            raise UsageError(f"the sample sheet {path} has rows that disagree for the run '{found[0]}'")
    return Matches(rows, unknown)


def require_agreement(path: str, lacking: Collection[str], unknown: Collection[str], shares_some: bool) -> None:
    faults = [f"has no row for {quoted(lacking)}"] * bool(lacking)
    faults += [f"names runs that are not among the inputs: {quoted(unknown)}"] * bool(unknown)
    if faults:
        garbled = not "".join(unknown).isascii() and not "".join(lacking).isascii()
        hint = "; --subset takes the runs that sheet and inputs share" * shares_some
        hint = " (if these are the same names, save the sheet as UTF-8)" if garbled else hint
        raise UsageError(f"the sample sheet {path} {', and '.join(faults)}{hint}")
