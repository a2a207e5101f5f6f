"""Feature lists as tables: plain ones, and those of Dinosaur, biosaur2, MaxQuant, MZmine and xcms."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from mslib.errors import InputError
from mslib.io.files import names
from mslib.io.raw.record import SECONDS
from mslib.io.tables.layout import split_name
from mslib.io.tables.sources import column_named, distinct_values, open_table, read_heading
from mslib.io.tables.table import Table, find_column

Columns = dict[str, np.ndarray]

SPELLINGS: dict[str, tuple[str, ...]] = {
    "mz": ("mz", "row m/z", "monoisotopic m/z", "mono m/z", "mzmed", "m over z", "moz", "mass to charge", "mass"),
    "rt": ("rt", "rt apex", "apex rt", "retention time", "row retention time", "ret time", "tr", "rtmed", "time"),
    "charge": ("charge", "z", "charge state", "row charge"),
    "intensity": ("intensity sum", "total intensity", "intensity", "area", "peak area", "into", "abundance", "volume",
                  "int", "height", "peak height"),
    "rt_start": ("rt start", "start rt", "rt_range:min", "rtmin", "start time"),
    "rt_end": ("rt end", "end rt", "rt_range:max", "rtmax", "end time"),
    "quality": ("quality", "averagineCorr"),
}  # fmt: skip
# The other columns of mslib's own features. Those of other tools with these names may mean something else.
OWN_COLUMNS = ("fwhm", "isotope_ratio", "heavy_factor", "mz_error", "polarity", "faims_cv", "saturated")
_OWN_MARKS = ("isotope_ratio", "mz_error")
EXPECTED = (*SPELLINGS["mz"], *SPELLINGS["rt"][:-1])
_RUN = ("raw file", "run", "sample", "file", "file name")
_IDENTIFIED = ("peptide", "sequence", "modified sequence", "annotated sequence", "full sequence")
_SPECTRUM = ("scannr", "spectrum", "scan number", "psm_id", "first scan")
_ONLY_IN_ALL_PEPTIDES = ("Min scan number", "MSMS Scan Numbers")
_UNIT_SUFFIX = re.compile(r"(rt|retentiontime|rettime|time|rtapex)(?:in)?(min|mins|minutes|s|sec|secs|seconds|ms)")
_MZMINE2 = re.compile(r"(.+?) (?:peak|feature) (area|height|m/z|rt start|rt end|rt|charge)", re.IGNORECASE)
_MZMINE3 = re.compile(r"datafile:(.+):(area|height|mz|rt_range:min|rt_range:max|rt|charge)")
MAX_CHARGE = 127  # the largest int8
# A table without a header is told by these empirical limits.
_PLAUSIBLE_CHARGE = 50
_PLAUSIBLE_MIN_MZ = 10
_SNIFF_ROWS = 100


class Dialect(NamedTuple):
    name: str
    marks: tuple[str, ...]  # columns that together identify the tool
    unit: str


LONGEST_GRADIENT = 400  # minutes; empirical
AS_IN_MZML = ""
SLOWEST_CYCLE = 0.12  # empirical: minutes between MS1 scans; as seconds, it would be faster than they are acquired

_DIALECTS = (
    Dialect("Dinosaur", ("rtApex", "intensitySum", "mostAbundantMz"), "minute"),
    Dialect("biosaur2", ("rtApex", "rtStart", "rtEnd", "nIsotopes", "nScans"), AS_IN_MZML),
    Dialect("MaxQuant", ("Raw file", "m/z", "Retention time"), "minute"),
    Dialect("MZmine", ("row m/z", "row retention time"), "minute"),
    Dialect("MZmine", ("id", "mz", "rt_range:min"), "minute"),
    Dialect("xcms", ("rtmin", "rtmax", "into"), "second"),
)
PLAIN = Dialect("feature table", (), "second")


def dialect(header: list[str] | None) -> Dialect:
    if any(_MZMINE3.fullmatch(name) for name in header or ()):
        return Dialect("MZmine", (), "minute")
    return next(
        (tool for tool in _DIALECTS if all(find_column(header, mark) is not None for mark in tool.marks)), PLAIN
    )


def missing_columns(header: list[str]) -> list[str]:
    present = {*_column_indices(header), *(["intensity"] if _run_columns(header) else [])}
    return [name for name in ("mz", "rt", "intensity") if name not in present]


def is_search_result(header: list[str]) -> bool:
    """A search engine's matches have m/z, time and intensity too, but a row for each spectrum."""
    return find_column(header, *_IDENTIFIED) is not None and find_column(header, *_SPECTRUM) is not None


def is_all_peptides(path: str, header: list[str] | None) -> bool:
    """Whether it is MaxQuant's list of all features, which has the columns of its search results too."""
    is_marked = find_column(header, *_ONLY_IN_ALL_PEPTIDES) is not None or "allpeptides" in names.run_name(path).lower()
    return is_marked and dialect(header).name == "MaxQuant"


def names_runs(header: list[str]) -> bool:
    return find_column(header, *_RUN) is not None or bool(_run_columns(header))


def run_names(path: str) -> list[str]:
    header = read_heading(path, EXPECTED).header or []
    if by_run := _run_columns(header):
        return list(by_run)
    return distinct_values(path, key, EXPECTED) if (key := column_named(header, *_RUN)) else []


def read_runs(path: str, run: str | None = None) -> Iterator[tuple[str, Columns]]:
    """Each run's name (empty where the table gives none) and its columns, with times in seconds.

    Given a `run`, the others may be left out.
    """
    key = column_named(read_heading(path, EXPECTED).header, *_RUN) if run is not None else None
    return runs_of(open_table(path, EXPECTED, where=(key, run) if key and run else None))


def runs_of(table: Table) -> Iterator[tuple[str, Columns]]:
    path, places = table.path, _column_indices(table.header) if table.header else _indices_without_header(table)
    by_run = _run_columns(table.header or [])
    if table.header and (missing := missing_columns(table.header)):
        raise InputError(path, f"it has no column named {missing[0]}; its columns are {', '.join(table.header[:12])}")
    shared = _columns(table, places, required=("mz", "rt")) | _own_columns(table)
    if by_run:
        for run, own in by_run.items():
            yield run, _overlaid(shared, _columns(table, own))
    elif (run_column := table.find(*_RUN)) is not None and len(table):
        runs, members = np.unique(table.text(run_column), return_inverse=True)
        for number, run in enumerate(runs.tolist()):
            yield run, {name: values[members == number] for name, values in shared.items()}
    else:
        yield "", shared


def states_time_unit(header: list[str] | None) -> bool:
    return header is not None and (
        dialect(header) is not PLAIN or bool(_unit(header[_column_indices(header)["rt"]], "rt"))
    )


def _column_indices(header: list[str]) -> dict[str, int]:
    places = {name: find_column(header, *spellings) for name, spellings in SPELLINGS.items()}
    if places["rt"] is None and places["rt_end"] is None:  # so "rt_min" is in minutes, and not where a peak starts
        places["rt"] = next((at for at, name in enumerate(header) if _UNIT_SUFFIX.fullmatch(split_name(name)[0])), None)
    if places["rt_end"] is None:
        places["rt_start"] = None
    return {name: place for name, place in places.items() if place is not None}


def _indices_without_header(table: Table) -> dict[str, int]:
    """Four columns are taken as mz, rt, charge, intensity, if the third is a charge and m/z is the finer figure."""
    if table.width == 4 and np.isin(table.numbers(2), np.arange(-_PLAUSIBLE_CHARGE, _PLAUSIBLE_CHARGE + 1)).all():
        mz, rt = (
            max(len(re.sub(r"^[^.,]*", "", cell)) for cell in table.text(place)[:_SNIFF_ROWS]) for place in (0, 1)
        )
        if mz >= rt and np.nanmin(table.numbers(0), initial=np.inf) >= _PLAUSIBLE_MIN_MZ:
            return {"mz": 0, "rt": 1, "charge": 2, "intensity": 3}
    raise InputError(table.path, "its columns have no names; add a first line such as mz,rt,charge,intensity")


def _run_columns(header: list[str]) -> dict[str, dict[str, int]]:
    """MZmine gives each run its own group of columns."""
    groups: dict[str, dict[str, int]] = {}
    for place, name in enumerate(header):
        if found := _MZMINE3.fullmatch(name) or _MZMINE2.fullmatch(name):
            groups.setdefault(names.run_name(found[1]), {})[found[2]] = place
    by_run = {
        run: {name: list(group.values())[at] for name, at in _column_indices(list(group)).items()}
        for run, group in groups.items()
    }
    return {run: own for run, own in by_run.items() if "intensity" in own} if dialect(header).name == "MZmine" else {}


def _columns(table: Table, places: Mapping[str, int], required: Sequence[str] = ()) -> Columns:
    columns = {name: _numbers(table, name, place, name in required) for name, place in places.items()}
    header = table.header or [""] * table.width
    default = (_unit(header[places["rt"]], "rt") if "rt" in places else "") or dialect(table.header).unit
    default = default or _unit_by_scan_rate(table, columns)
    for name in columns.keys() & {"rt", "rt_start", "rt_end"}:
        unit = _unit(header[places[name]], name) or default
        if unit not in SECONDS:
            raise InputError(table.path, f"the column '{header[places[name]]}' is in the unknown time unit '{unit}'")
        with np.errstate(over="ignore"):
            columns[name] *= SECONDS[unit]
    return columns


def _own_columns(table: Table) -> Columns:
    header = table.header or []
    is_own = any(name in header for name in _OWN_MARKS)
    columns: Columns = {}
    for name in (it for it in (OWN_COLUMNS if is_own else ("polarity",)) if it in header):
        place = header.index(name)
        if name == "saturated":
            cells = table.text(place)
            columns |= {name: np.array([cell.lower() in ("true", "1") for cell in cells])} if any(cells) else {}
        elif is_own or set(table.select(np.arange(min(len(table), _SNIFF_ROWS))).text(place)) <= {"1", "-1", "0", ""}:
            columns[name] = table.numbers(place)
    return columns


def _unit_by_scan_rate(table: Table, columns: Columns) -> str:
    """biosaur2 keeps the time unit of the mzML file without naming it."""
    steps = table.numbers(table.find("nScans") or 0) - 1
    cycles = (columns["rt_end"] - columns["rt_start"])[steps > 0] / steps[steps > 0]
    is_slow = 2 * np.count_nonzero(cycles > SLOWEST_CYCLE) > len(cycles)
    return "second" if is_slow or columns["rt"].max(initial=0) > LONGEST_GRADIENT else "minute"


def _numbers(table: Table, name: str, place: int, required: bool) -> np.ndarray:
    if name == "charge":
        return _charges(table, place)
    try:
        values = table.numbers(place, required=required)
    except InputError:
        if name == "quality":  # some tools grade in words
            return np.full(len(table), np.nan)
        raise
    if (wrong := np.isinf(values) | ((values <= 0) & (name == "mz") & required)).any():
        raise table.error(int(np.argmax(wrong)), place, "is not a possible value")
    return values


def _charges(table: Table, place: int) -> np.ndarray:
    try:
        charges = table.numbers(place)
    except InputError:
        written = [re.fullmatch(r"(\d{1,3})([+-])", cell) or cell for cell in table.text(place)]
        if not all(isinstance(cell, re.Match) or cell in ("", "0", "?") for cell in written):
            raise
        charges = np.array([float(cell[2] + cell[1]) if isinstance(cell, re.Match) else 0.0 for cell in written])
    if (wrong := ~np.isnan(charges) & ((charges != np.round(charges)) | (np.abs(charges) > MAX_CHARGE))).any():
        raise table.error(int(np.argmax(wrong)), place, "is not a charge")
    return charges


def _unit(column: str, name: str) -> str:
    key, unit = split_name(column)
    suffix = _UNIT_SUFFIX.fullmatch(key) if name == "rt" else None
    return unit.removeprefix("in ").rstrip(".") or (suffix[2] if suffix else "")


def _overlaid(shared: Columns, own: Columns) -> Columns:
    """A run's own values, or else its row's; only the rows where the run has a peak."""
    columns = dict(shared)
    for name, values in own.items():
        is_given = np.isfinite(values) & (values != 0)
        columns[name] = values if name == "intensity" else np.where(is_given, values, shared.get(name, np.nan))
    return {name: values[columns["intensity"] > 0] for name, values in columns.items()}
