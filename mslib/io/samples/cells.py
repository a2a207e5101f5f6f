"""A sample sheet's cells as one table of text, also where the file has two tables or no header."""

from __future__ import annotations

import re
from typing import NamedTuple

import pandas as pd

from mslib._wording import quoted
from mslib.errors import InputError
from mslib.io.files.streams import read_content
from mslib.io.samples.headings import RUN_COLUMNS, SAMPLE_COLUMNS, heading
from mslib.io.samples.tools import MANIFEST_HEADER
from mslib.io.tables import delimited, sources
from mslib.io.tables.table import Table

_EXPECTED = RUN_COLUMNS + SAMPLE_COLUMNS
_OPENMS_FILES = re.compile(rb"spectra[_ ]?filepath.*", re.IGNORECASE)
_OPENMS_SAMPLES = re.compile(
    rb'^(?!#)(.*[\t,;| ])?"?sample"?( *[\t,;|].*| +msstats.*| *)$', re.IGNORECASE | re.MULTILINE
)
_MANIFEST_ROW = re.compile(
    rb"^.*\.(?:raw|mzmlb?|mzxml|d|mgf|mzbin)"
    rb'[" ]*([\t,;|]).*\1.*\1[" ]*(?:DDA\+?|(?:GPF-)?DIA(?:-Quant|-Lib)?)[" ]*\1*$',
    re.IGNORECASE | re.MULTILINE,
)
_XCALIBUR_TITLE = re.compile(rb'\s*"?bracket type\s*=', re.IGNORECASE)


class Cells(NamedTuple):
    frame: pd.DataFrame
    is_decoded: bool  # whether every character is as the file has it; U+FFFD may then be the file's own
    is_sequence: bool = False


def read_cells(source: str | Table) -> Cells:
    if isinstance(source, Table) or sources.is_from_a_dataframe(source):
        table = source if isinstance(source, Table) else sources.open_table(source, _EXPECTED)
        return Cells(_frame(table), is_decoded=isinstance(source, str) and not sources.is_folder(source))
    content = read_content(source)
    text = delimited.text_of(source, content, _EXPECTED)
    files = _OPENMS_FILES.search(text)
    if files and (samples := _OPENMS_SAMPLES.search(text, files.end() + 1)):
        frame = _with_samples(
            source, *(_parsed(source, it) for it in (text[: samples.start()], text[samples.start() :]))
        )
    else:
        frame = _parsed(source, _with_manifest_header(source, text))
    return Cells(frame, delimited.is_decodable(content), bool(_XCALIBUR_TITLE.match(text)))


def _parsed(path: str, text: bytes) -> pd.DataFrame:
    return _frame(delimited.parse_table(path, text, _EXPECTED))


def _frame(table: Table) -> pd.DataFrame:
    cells = table.frame()
    return cells[[name for name in cells if not re.fullmatch(r"column \d+", name) or any(cells[name])] or list(cells)]


def _with_manifest_header(path: str, text: bytes) -> bytes:
    """FragPipe's manifest has none. Its rows end in the type of data, except in early versions."""
    row = _MANIFEST_ROW.search(text)
    above = text[: row.start()].splitlines() if row else []
    if row and not any(sum(bool(it.strip()) for it in line.split(row[1])) > 2 for line in above):
        start, separator = row.start(), row[1]
    elif path.lower().endswith(".fp-manifest") and text.strip():
        start, separator = 0, b"\t"
    else:
        return text
    return separator.join(name.encode() for name in MANIFEST_HEADER) + b"\n" + text[start:]


def _with_samples(path: str, files: pd.DataFrame, samples: pd.DataFrame) -> pd.DataFrame:
    """OpenMS's table of files, with the columns of its table of samples."""
    left, right = heading(files, "sample"), heading(samples, "sample")
    if not left or not right:
        raise InputError(path, "it has a table of files and a table of samples, and both need a column 'Sample'")
    samples = samples.drop_duplicates().set_index(right)
    if samples.index.has_duplicates:
        twice = samples.index[samples.index.duplicated()].unique()
        raise InputError(path, f"its table of samples has rows that disagree for {quoted(twice)}")
    if lacking := [name for name in files[left].unique() if name and name not in samples.index]:
        raise InputError(path, f"its table of samples has no row for {quoted(lacking)}")
    return files.join(samples, on=left, rsuffix=".1").fillna("")
