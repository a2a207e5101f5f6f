"""An Excel workbook's table as tab-separated text."""

from __future__ import annotations

import csv
import datetime
import io
import warnings
import zipfile
from collections.abc import Collection
from itertools import islice

from mslib.io.files import limits
from mslib.io.files.streams import Unreadable
from mslib.io.tables.layout import split_name

ZIP_MAGIC = b"PK\x03\x04"
OLD_EXCEL_MAGIC = b"\xd0\xcf\x11\xe0"
HEADER_ROWS = 20  # empirical: rows of a worksheet in which the header is looked for
Rows = list[list[str]]


def to_text(content: bytes, expected: Collection[str]) -> bytes:
    """The first worksheet that has an expected column name, or else the first that is not empty."""
    sheets, names = list(worksheets(content).values()), {split_name(name)[0] for name in expected}
    named = (rows for rows in sheets if any(split_name(cell)[0] in names for row in rows[:HEADER_ROWS] for cell in row))
    return as_text(next(named, sheets[0] if sheets else []))


def as_text(rows: Rows) -> bytes:
    text = io.StringIO()
    # Every row ends in a tab, so that the separator is plain even in a single column.
    csv.writer(text, delimiter="\t", lineterminator="\t\n").writerows(rows)
    return text.getvalue().encode(errors="replace")


def worksheets(content: bytes, most_rows: int | None = None) -> dict[str, Rows]:
    """Those that are visible and not empty, by name."""
    if content.startswith(OLD_EXCEL_MAGIC):
        raise Unreadable("it is an old (.xls) or encrypted Excel file; save it as xlsx or CSV")
    try:
        return {name: rows for name, rows in _worksheets(content, most_rows).items() if any(map(any, rows))}
    except Unreadable:
        raise
    except Exception as error:  # openpyxl has no error of its own for a damaged file
        raise Unreadable(f"it is not a readable xlsx workbook ({error})") from None


def _worksheets(content: bytes, most_rows: int | None) -> dict[str, Rows]:
    import openpyxl  # slow to import, and few tables are workbooks

    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if sum(member.file_size for member in archive.infolist()) > limits.MAX_WORKBOOK_BYTES:
            raise Unreadable(f"it inflates to more than the limit of {limits.MAX_WORKBOOK_BYTES >> 20} MiB for xlsx")
    sheets, cells = {}, 0
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles and extensions, which do not matter here
        for sheet in openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True).worksheets:
            sheet.reset_dimensions()
            rows = []
            for row in islice(sheet.iter_rows(values_only=True), most_rows) if sheet.sheet_state == "visible" else ():
                rows.append([_cell(value) for value in row])
                cells += len(row) + 1
                if cells > limits.MAX_WORKBOOK_CELLS:
                    raise Unreadable(f"it has more than the limit of {limits.MAX_WORKBOOK_CELLS:,} cells for xlsx")
            sheets[sheet.title] = rows
    return sheets


def _cell(value: object) -> str:
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    return "" if value is None else repr(value).removesuffix(".0") if isinstance(value, float) else str(value)
