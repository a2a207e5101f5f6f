"""Feature lists that repeat the runs of another in their folder, because a tool writes its result in several forms."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Callable, Sequence

from mslib.errors import InputError
from mslib.io.features.feature_lists import list_format
from mslib.io.features.feature_tables import EXPECTED, PLAIN, is_all_peptides
from mslib.io.files import fs, names
from mslib.io.tables.sources import read_heading
from mslib.io.tables.table import find_column

# What Dinosaur, biosaur2 and msInspect put after the run's name in their other outputs; the fuller list comes first.
_SUFFIXES = (".msinspect", ".peptides", ".targets", ".hills")
_SUFFIX = re.compile(f"(?<=.)({'|'.join(map(re.escape, _SUFFIXES))})$", re.IGNORECASE)
# A tool's own table comes before the formats that it may have been converted to, which keep fewer columns.
_CONVERTED = ("featureXML", "APML", PLAIN.name)

Rank = tuple[int, int, str]  # the lowest is read


def run_of_list(path: str) -> str:
    """The run that a list is named after."""
    return names.without_extensions(_SUFFIX.sub("", names.run_name(path)))


def repeating_lists(paths: Sequence[str], held: Callable[[str], list[str]]) -> list[str]:
    """Those that a better list makes needless. `held` gives the names that a list has for its runs.

    Lists of one kind never repeat each other: two batches may well both have a run called QC.
    """
    namesakes, neighbours = defaultdict(list), defaultdict[str, list[str]](list)
    for path in paths:
        namesakes[fs.parent(path), run_of_list(path)].append(path)
        neighbours[fs.parent(path)] += [path] if held(path) else []
    repeats = set[str]()
    for groups, rank_of in ((namesakes.values(), _by_format), (neighbours.values(), _among_maxquant_tables)):
        for group in (it for it in groups if len(it) > 1):
            ranks = {path: rank for path in group if (rank := _rank(rank_of, path))}
            for path, rank in ranks.items():
                better = [held(other) for other in ranks if ranks[other] < rank]
                if any(set(held(path)) <= set(runs) or (not runs and len(held(path)) == 1) for runs in better):
                    repeats.add(path)
    return sorted(repeats)


def _rank(rank_of: Callable[[str], Rank | None], path: str) -> Rank | None:
    try:
        return rank_of(path)
    except (InputError, OSError):
        return None  # it stays an input, and the task that reads it says what is wrong


def _by_format(path: str) -> Rank:
    suffix, kind = _SUFFIX.search(names.run_name(path)), list_format(path)
    return (
        _SUFFIXES.index(suffix[1].lower()) if suffix else -1,
        _CONVERTED.index(kind) if kind in _CONVERTED else -1,
        kind,
    )


def _among_maxquant_tables(path: str) -> Rank | None:
    """allPeptides.txt has every feature, evidence.txt the identified ones, and the others a row for each peptide."""
    header = read_heading(path, EXPECTED).header
    if is_all_peptides(path, header):
        return 0, 0, ""
    if list_format(path) == "MaxQuant":
        return 1, 0, ""
    return None if find_column(header, "Raw file") is None else (2, 0, "")
