"""The one reader of text tables: any usual separator, encoding and decimal mark, gzipped or xlsx.

Arrow parses a regular body. Python's csv module takes over where rows are ragged or mixed with comments.
"""

from __future__ import annotations

import sys
from collections.abc import Collection, Iterator
from functools import partial
from itertools import islice, pairwise
from typing import BinaryIO

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv as pacsv

from mslib.io.files import fs, limits
from mslib.io.files.streams import GZIP_MAGIC, Unreadable, open_content, read_content, read_head, reading
from mslib.io.tables import xlsx
from mslib.io.tables.layout import SAMPLE_BYTES, SPACES, Row, TableLayout, find_layout, rows, to_utf8, wide_encoding
from mslib.io.tables.table import Table

_BLOCK_BYTES = 4 << 20  # empirical; what Arrow parses at a time
SPAN_BYTES = 16 << 20  # of a large table that are held at a time
Span = tuple[int, int]  # of bytes
WHOLE: Span = (0, sys.maxsize)
_MAX_PADDED_CELLS = 1 << 24  # empirical; bounds the memory that padding short rows can take


def read_table(path: str, expected: Collection[str] = ()) -> Table:
    """`expected` are column names, any of which tells the header from title lines and other worksheets."""
    return parse_table(path, read_content(path), expected)


def parse_table(path: str, content: bytes, expected: Collection[str] = ()) -> Table:
    """A table whose bytes are at hand, such as a member of an archive. `path` names it in errors."""
    with reading(path):
        text = _as_text(content, expected)
        return _parsed(path, text, find_layout(text, expected))


def _parsed(path: str, text: bytes, layout: TableLayout, lines_before: int = 0) -> Table:
    def in_place() -> tuple[bytes, TableLayout]:  # so that errors count the lines from the start of the file
        return b"\n" * lines_before + text, layout._replace(first_line=layout.first_line + lines_before)

    columns = _parse_regular(text, layout) or _parse_ragged(*in_place())
    names = layout.header or [""] * layout.width
    while len(columns) > 1 and not names[len(columns) - 1] and not pc.any(_is_filled(columns[-1])).as_py():
        columns.pop()  # left by a separator at the end of each line
    header = layout.header and layout.header[: len(columns)]
    return Table(path, columns, header, layout.decimal, lambda row: _line_of(*in_place(), row))


def table_spans(path: str, size: int) -> list[Span]:
    """Stretches of a large file that can be read apart, or else the whole."""
    with reading(path), fs.open_read(path) as stream:
        head = stream.read(SAMPLE_BYTES)
    if size <= SPAN_BYTES or head.startswith(GZIP_MAGIC) or not _is_in_lines(head):
        return [WHOLE]
    return list(pairwise([*range(0, size, SPAN_BYTES), WHOLE[1]]))


def table_pieces(path: str, expected: Collection[str] = (), span: Span = WHOLE) -> Iterator[Table]:
    """A table that may be too large to hold. A `span` has the lines that start in it.

    Errors count lines from the span's start, and one is raised if a quoted cell crosses its end.
    """
    if not _is_in_lines(read_head(path, SAMPLE_BYTES)):
        yield read_table(path, expected)
        return
    layout, (start, stop), lines_before = read_layout(path, expected), span, 0
    with open_content(path) as stream:
        if start:
            stream.seek(start - 1)
            stream.readline()
        while (left := stop - stream.tell()) > 0 and (text := _whole_lines(stream, min(left, SPAN_BYTES), stop)):
            text = to_utf8(text)
            yield _parsed(path, text, layout._replace(first_line=0) if start or lines_before else layout, lines_before)
            lines_before += text.count(b"\n")


def _is_in_lines(head: bytes) -> bool:
    """Whether it is text in which a line feed ends each line, and is one byte."""
    return b"\n" in head and b"\0" not in head and not head.startswith((xlsx.ZIP_MAGIC, xlsx.OLD_EXCEL_MAGIC))


def _whole_lines(stream: BinaryIO, size: int, stop: int) -> bytes:
    """About `size` bytes. They do not end inside a quoted cell, unless the quotation mark seems to be a stray one."""
    pieces = [stream.read(size - 1), stream.readline(limits.MAX_TABLE_BYTES)]
    quotes, limit = sum(it.count(b'"') for it in pieces), min(stream.tell() + SAMPLE_BYTES, stop)
    while quotes % 2 and stream.tell() < limit and (line := stream.readline()):
        pieces.append(line)
        quotes += line.count(b'"')
    return b"".join(pieces)


def _line_of(content: bytes, layout: TableLayout, row: int) -> str:
    found = next(islice(_data_rows(content, layout, strict=False), row, None), None)
    return f"line {found.start + 1}" if found else f"row {row + 1}"


def read_layout(path: str, expected: Collection[str] = ()) -> TableLayout:
    """The header and width, from the start of the file alone."""
    head = read_head(path, 2 * SAMPLE_BYTES)
    with reading(path):
        return find_layout(
            _as_text(read_content(path) if head.startswith(xlsx.ZIP_MAGIC) else head, expected), expected
        )


def read_header(path: str, expected: Collection[str] = ()) -> list[str] | None:
    return read_layout(path, expected).header


def text_of(path: str, content: bytes, expected: Collection[str] = ()) -> bytes:
    """As UTF-8 with line feeds, for a caller that has to divide or complete the text before `parse_table`."""
    with reading(path):
        return _as_text(content, expected)


def is_decodable(content: bytes) -> bool:
    """Whether the text comes through whole, so that any U+FFFD in it is the file's own."""
    try:
        return content.startswith(xlsx.ZIP_MAGIC) or bool(content.decode(wide_encoding(content) or "utf-8"))
    except UnicodeDecodeError:
        return False


def _as_text(content: bytes, expected: Collection[str]) -> bytes:
    is_workbook = content.startswith((xlsx.ZIP_MAGIC, xlsx.OLD_EXCEL_MAGIC))
    return to_utf8(xlsx.to_text(content, expected) if is_workbook else content)


def _parse_regular(content: bytes, layout: TableLayout) -> list[pa.ChunkedArray] | None:
    start = 0
    for _ in range(layout.first_line):
        start = content.find(b"\n", start) + 1 or len(content)
    holds = partial(_holds, content, start)  # the body is not copied, as it may be large
    if any(holds(it[:1]) and (holds(b"\n" + it) or content.startswith(it, start)) for it in (b"#", b"//", b"```")):
        return None
    if holds(b'"') and (layout.separator == SPACES or content.count(b'"', start) % 2 or holds(b' "')):
        return None
    if layout.separator == SPACES and any(map(holds, (b"  ", b"\t", b"\n ", b" \n"))):
        content, start = b"\n".join(b" ".join(line.split()) for line in content[start:].split(b"\n")), 0
    names = [str(place) for place in range(layout.width)]
    try:
        table = pacsv.read_csv(
            pa.BufferReader(pa.py_buffer(content)[start:]),
            pacsv.ReadOptions(use_threads=False, column_names=names, block_size=_BLOCK_BYTES),
            pacsv.ParseOptions(delimiter=layout.separator, newlines_in_values=True),
            pacsv.ConvertOptions(column_types=dict.fromkeys(names, pa.large_string())),
        )
    except pa.ArrowInvalid:
        return None
    columns, filled = table.columns, _is_filled(table.column(0))
    if pc.all(filled, min_count=0).as_py():
        return columns
    for column in columns[1:]:
        filled = pc.or_(filled, _is_filled(column))
    return [column.filter(filled) for column in columns]


def _holds(content: bytes, start: int, text: bytes) -> bool:
    return content.find(text, start) >= 0


def _is_filled(column: pa.ChunkedArray) -> pa.ChunkedArray:
    return pc.cast(pc.binary_length(pc.ascii_trim_whitespace(column)), pa.bool_())


def _data_rows(content: bytes, layout: TableLayout, *, strict: bool) -> Iterator[Row]:
    lines = content.decode("utf-8", "replace").split("\n")
    lines[: layout.first_line] = [""] * min(layout.first_line, len(lines))
    for row in rows(lines, layout.separator, strict=strict):
        if not (row.cells[0].startswith("#") and len(row.cells) < layout.width):
            yield row


def _parse_ragged(content: bytes, layout: TableLayout) -> list[pa.ChunkedArray]:
    columns: list[list[str]] = [[] for _ in range(layout.width)]
    for row in _data_rows(content, layout, strict=True):
        cells = row.cells
        # Between spaces, nothing shows which cell of a short row is the missing one.
        if any(cells[layout.width :]) or (layout.separator == SPACES and len(cells) < layout.width):
            raise Unreadable(f"line {row.start + 1} has {len(cells)} cells where the table has {layout.width} columns")
        for column, cell in zip(columns, cells + [""] * (layout.width - len(cells))):
            column.append(cell)
        if len(columns[0]) * layout.width > max(len(content), _MAX_PADDED_CELLS):
            raise Unreadable("it is not a table: most rows are far shorter than the first")
    return [pa.chunked_array([column], pa.large_string()) for column in columns]
