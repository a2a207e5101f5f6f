"""MALDI spectra in Parquet or part files: a row for each spectrum, with arrays, or a row for each point."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from mslib.errors import InputError
from mslib.io.raw.tabular import records_of
from mslib.io.tables.sources import column_named, open_table, read_heading
from mslib.io.tables.table import Table

TRIM_COLUMNS = ("trim_min", "trim_max")  # only the rows of `frames.process_spectra` have them


def holds_spectra(path: str) -> bool:
    header = read_heading(path).header
    return all(column_named(header, name) for name in ("mz", "intensity"))


def processed_range(path: str) -> tuple[float, float] | None:
    """The m/z range of spectra that have been processed already, with NaN for an open end; None for raw ones."""
    if not set(TRIM_COLUMNS) <= set(read_heading(path).header or ()):
        return None
    low, high = ((it := open_table(path, only=name)).numbers(it.find(name) or 0) for name in TRIM_COLUMNS)
    return (float(np.fmax.reduce(low)), float(np.fmin.reduce(high))) if len(low) else None


def table_spectra(path: str) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """The run (empty if the table names none), m/z and intensities of each spectrum, in order of run and scan."""
    table = open_table(path, ("mz", "intensity"))
    key = table.find("run")
    runs, members = np.unique(table.text(key) if key is not None else [""] * len(table), return_inverse=True)
    rows = np.split(np.argsort(members, kind="stable"), np.cumsum(np.bincount(members))[:-1])
    has_arrays = bool(read_heading(path).arrays)
    for run, own in zip(runs.tolist(), map(table.select, rows)):
        for mz, intensity in (it.decode() for it in records_of(own)) if has_arrays else [_points(own)]:
            if len(mz) != len(intensity):
                raise InputError(path, f"the m/z and intensity arrays of '{run}' differ in length")
            yield run, mz, intensity


def _points(table: Table) -> tuple[np.ndarray, np.ndarray]:
    places = [table.find(name) for name in ("mz", "intensity")]
    if places[0] is None or places[1] is None:
        raise InputError(table.path, "a table of spectra needs the columns mz and intensity")
    for place in filter(lambda it: it is not None, map(table.find, ("rt", "scan"))):
        if len(set(table.text(place or 0))) > 1:
            raise InputError(table.path, "a run has points of several scans or times; it is LC-MS data")
    mz, intensity = table.numbers(places[0]), table.numbers(places[1])
    order = np.lexsort((intensity, mz))
    return mz[order], intensity[order]
