"""Excel workbooks with a spectrum or peak list on each worksheet, as flexAnalysis exports its mass lists."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from mslib.errors import InputError
from mslib.io.files.streams import read_content, reading
from mslib.io.maldi.text import HEADINGS, MZ_NAMES, spectrum_in
from mslib.io.tables import xlsx
from mslib.io.tables.delimited import parse_table
from mslib.io.tables.numbers import is_number
from mslib.io.tables.table import find_column


def holds_spectra(path: str) -> bool:
    return bool(_sheets_of_spectra(path, xlsx.HEADER_ROWS))


def workbook_spectra(path: str) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """The name (empty for a workbook's only spectrum), m/z and intensities of each worksheet that has a spectrum."""
    sheets = _sheets_of_spectra(path)
    if not sheets:
        raise InputError(path, "no worksheet has a column named m/z, or two columns of numbers")
    for name, rows in sheets.items():
        try:
            mz, intensity = spectrum_in(parse_table(path, xlsx.as_text(rows), HEADINGS))
        except InputError as error:
            raise InputError(path, f"worksheet '{name}': {error.cause}") from None
        yield name if len(sheets) > 1 else "", mz, intensity


def _sheets_of_spectra(path: str, most_rows: int | None = None) -> dict[str, xlsx.Rows]:
    """Those that name their m/z column, or else those that hold only numbers. The rest are notes and labels."""
    with reading(path):
        sheets = xlsx.worksheets(read_content(path), most_rows)
    named = {name: rows for name, rows in sheets.items() if any(map(_is_header, rows[: xlsx.HEADER_ROWS]))}
    return named or {name: rows for name, rows in sheets.items() if _ends_in_numbers(rows[: xlsx.HEADER_ROWS])}


def _is_header(row: list[str]) -> bool:
    """A line of settings, such as "Mass, 1500", is none."""
    return find_column(row, *MZ_NAMES) is not None and not any(map(is_number, row))


def _ends_in_numbers(rows: xlsx.Rows) -> bool:
    last = next((list(filter(None, row)) for row in reversed(rows) if any(row)), [])
    return len(last) in (1, 2) and all(map(is_number, last))
