"""Sample sheets: CSV, TSV, xlsx or SDRF-Proteomics (Dai et al. 2021, Nat Commun 12:5854)."""

from __future__ import annotations

import re
import unicodedata
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import NamedTuple

import pandas as pd

from mslib._wording import some
from mslib.errors import InputError, UsageError
from mslib.io.files import fs, names
from mslib.io.tables.sources import open_table
from mslib.io.tables.table import Table, find_column

SDRF_FILE = "comment[data file]"
RUN_COLUMNS = ("run", SDRF_FILE, "run name", "file", "file name", "raw file", "data file", "spectra filepath", "path")
SAMPLE_COLUMNS = ("sample", "sample name", "sample id", "source name")


class Leeway(NamedTuple):
    """For the sheet of a study that is still growing, which may also name runs that are yet to come."""

    optional: Collection[str]  # the runs that it need not describe; the result then has no row for them
    aliases: Mapping[str, str]  # another name of a run: that of its file, which may have been renamed


def read_sheet(source: str | Table | None, runs: Sequence[str], leeway: Leeway | None = None) -> pd.DataFrame:
    """One row for each of `runs`, in their order: `run`, `sample`, then the labels as text (None where empty).

    With no sheet, each run is its own sample.
    """
    if source is None:
        return pd.DataFrame({"run": list(runs), "sample": list(runs)}, dtype=object)
    path = source.path if isinstance(source, Table) else fs.absolute(source)
    if not isinstance(source, Table) and not fs.exists(path):
        raise UsageError(f"the sample sheet {path} does not exist")
    try:
        cells = (source if isinstance(source, Table) else open_table(path, RUN_COLUMNS + SAMPLE_COLUMNS)).frame()
    except InputError as error:
        raise UsageError(f"the sample sheet {error}") from None
    cells = cells[[name for name in cells if not re.fullmatch(r"column \d+", name) or any(cells[name])] or list(cells)]
    index = _RunIndex(runs, leeway.aliases if leeway else {})
    key = _run_column(path, cells, index)
    is_sdrf = key.lower() == SDRF_FILE
    rows = _match(path, cells, key, index, leeway)
    runs = [run for run in runs if run in rows]
    cells = cells.iloc[[rows[run] for run in runs]].reset_index(drop=True)
    sample = _column(cells, SAMPLE_COLUMNS)
    samples = cells[sample].tolist() if sample and sample != key else [""] * len(runs)
    labels = cells.drop(columns=[key, sample or key])
    if is_sdrf:
        samples, labels = _sdrf_samples(samples, cells), _sdrf_labels(labels)
    columns: dict[str, Sequence[str | None]] = {
        "run": list(runs),
        "sample": [_label(path, name) or run for name, run in zip(samples, runs)],
    }
    for name in labels:
        if repeated := re.fullmatch(r"(run|sample)(\.\d+)?", name, re.IGNORECASE):
            raise UsageError(f"the sample sheet {path} has two columns named '{repeated[1]}'")
        columns[_label(path, name)] = [_label(path, label) or None for label in labels[name]]
    return pd.DataFrame(columns, dtype=object)


def _label(path: str, text: str) -> str:
    if "\ufffd" in text:
        raise UsageError(f"the sample sheet {path} has {text!r} in an unknown encoding; save it as UTF-8 or xlsx")
    return normal_label(text)


def normal_label(text: str) -> str:
    """Labels that look the same are the same, whichever system typed them."""
    return unicodedata.normalize("NFC", text).replace("\u00a0", " ")


class _RunIndex:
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


def _column(cells: pd.DataFrame, spellings: Sequence[str]) -> str | None:
    place = find_column(list(cells.columns), *spellings)
    return None if place is None else cells.columns[place]


def _run_column(path: str, cells: pd.DataFrame, index: _RunIndex) -> str:
    if named := _column(cells, RUN_COLUMNS[:2]):
        return named
    hits = {name: len({run for cell in cells[name] for run in index.find(cell)}) for name in cells}
    best = max(hits, key=lambda name: hits[name])
    if hits[best] and not index.find(best):
        return best
    if named := _column(cells, RUN_COLUMNS):
        return named
    raise UsageError(f"the sample sheet {path} has no column 'run'; its first row is {_quoted(cells.columns)}")


def _match(path: str, cells: pd.DataFrame, key: str, index: _RunIndex, leeway: Leeway | None) -> dict[str, int]:
    rows: dict[str, int] = {}
    unknown = []
    others = cells.drop(columns=key)
    for row, name in enumerate(cells[key]):
        found = index.find(name) if name else []
        if len(found) > 1:
            raise UsageError(f"in the sample sheet {path}, '{name}' could be any of the runs {_quoted(found)}")
        if not found:
            unknown += [] if name.startswith("#") else [name or f"(empty, in row {row + 1})"]
        elif rows.setdefault(found[0], row) != row and not others.iloc[row].equals(others.iloc[rows[found[0]]]):
            raise UsageError(f"the sample sheet {path} has rows that disagree for the run '{found[0]}'")
    faults = []
    if lacking := [run for run in index.runs if run not in rows and not (leeway and run in leeway.optional)]:
        faults.append(f"has no row for {_quoted(lacking)}")
    if unknown and (lacking or not leeway):
        faults.append(f"names runs that are not among the inputs: {_quoted(unknown)}")
    if faults:
        garbled = not "".join(unknown).isascii() and not "".join(lacking).isascii()
        hint = " (if these are the same names, save the sheet as UTF-8)" if garbled else ""
        raise UsageError(f"the sample sheet {path} {', and '.join(faults)}{hint}")
    return rows


def _quoted(names: Iterable[str]) -> str:
    return some((f"'{name}'" for name in names), 8)


def _sdrf_samples(sources: list[str], cells: pd.DataFrame) -> list[str]:
    """Runs of one source are replicates, unless they are different fractions of it."""
    fraction = _column(cells, ["comment[fraction identifier]"])
    if fraction is None or cells[fraction].nunique() < 2:
        return sources
    return [source and f"{source} fraction {part}" for source, part in zip(sources, cells[fraction])]


def _sdrf_labels(labels: pd.DataFrame) -> pd.DataFrame:
    """Without the search settings and addresses, which are not labels of a run."""
    settings = ("modification parameters", "cleavage agent", "mass tolerance", "file uri", "comment[sdrf")
    kept = labels[[name for name in labels if not any(setting in name.lower() for setting in settings)]]
    return kept.mask(kept.isin(["not available", "not applicable"]), "")
