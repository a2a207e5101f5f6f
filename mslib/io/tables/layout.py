"""Working out from its first lines how a text table is laid out: encoding, separator, header and decimal mark."""

from __future__ import annotations

import codecs
import csv
import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from functools import lru_cache
from typing import NamedTuple

from mslib.io.files.streams import Unreadable
from mslib.io.tables.numbers import decimal_marks, is_number

SPACES, ONE_COLUMN = " ", "\x1f"  # as separators: any run of blanks, and none at all
# How much of a file the layout is inferred from. All are empirical.
SAMPLE_BYTES = 1 << 17
SAMPLE_LINES = 400
_MAX_SAMPLE_BYTES = 64 * SAMPLE_BYTES  # where lines are very long
_TITLE_LINES, _NUMERIC_SAMPLE_LINES = 8, 24  # if the lines between these hold only numbers, no more are read
_WIDTH_ROWS, _DECIMAL_ROWS, _SEPARATOR_LINES = 20, 20, 40


_COMMENT = re.compile(r"\s*(#+\s|#+$|//|```|~~~)")
_QUOTED = re.compile(r'(?<![^\s,;|])"(?:[^"]++|"")*+"')
_LONG_NON_ASCII = re.compile(rb"[\x80-\xff]{4}")
_UNITS = r"s|secs?|seconds?|min|mins|minutes?|ms|msec|milliseconds?|h|hours?"
_UNIT_CELL = re.compile(rf"[\[(].*[\])]|{_UNITS}|da|th|u|amu|m/z|counts?|cps|a\.?u\.?|units?|-", re.IGNORECASE)
_NUMBERS_APART = re.compile(r"\s*[-+\d][\d.,eE+-]*+(?<!,)([ \t]++[-+\d][\d.,eE+-]*+(?<!,))++\s*")


class TableLayout(NamedTuple):
    separator: str
    header: list[str] | None
    width: int
    first_line: int  # lines before the data
    decimal: str | None  # the mark that the first rows prove, if any


class Row(NamedTuple):
    start: int
    stop: int  # a quoted cell can span lines
    cells: list[str]


@lru_cache(maxsize=4096)
def split_name(name: str) -> tuple[str, str]:
    """A column name as it is compared, and its unit: "RT [min]" is ("rt", "min"), "M/Z" is ("mz", "")."""
    text = unicodedata.normalize("NFKC", name).casefold().strip()
    found = re.fullmatch(r"(.+?)[\[(]([^\[\]()]*)[\])]", text)
    if found and found[1].strip() not in ("comment", "characteristics", "factor value"):
        return re.sub(r"[\W_]", "", found[1]), found[2].strip()
    return re.sub(r"[\W_]", "", text), ""


def to_utf8(content: bytes) -> bytes:
    """The text with plain line feeds."""
    if encoding := wide_encoding(content):
        content = content.decode(encoding, "replace").encode()
    elif not content.isascii():
        try:
            codecs.getincrementaldecoder("utf-8")().decode(content)
        except UnicodeDecodeError:
            content = _from_code_page(content).encode()
    if b"\0" in content:
        raise Unreadable("it is not a text table: it holds binary data")
    content = content.removeprefix(codecs.BOM_UTF8).removesuffix(b"\x1a")
    return content.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in content else content


def _from_code_page(content: bytes) -> str:
    """Western text has its accents one or two at a time. Any other code page cannot be told, and becomes U+FFFD."""
    as_utf8 = content.decode("utf-8", "replace")
    if len(as_utf8.encode()) - len(as_utf8) > 3 * as_utf8.count("\ufffd") and not _LONG_NON_ASCII.search(content):
        return as_utf8  # UTF-8 with a stray byte
    return content.decode("ascii" if _LONG_NON_ASCII.search(content) else "cp1252", "replace")


def wide_encoding(content: bytes) -> str | None:
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    zeros = [byte == 0 for byte in content[:8]]
    return "utf-16-le" if zeros == [False, True] * 4 else "utf-16-be" if zeros == [True, False] * 4 else None


def rows(lines: Iterable[str], separator: str, *, strict: bool = True) -> Iterator[Row]:
    """The rows that are neither blank nor comments, with their cells stripped."""
    fed: list[str] = []

    def feed() -> Iterator[str]:
        for line in lines:
            is_comment = not fed and _COMMENT.match(line)
            fed.append(line)
            yield "" if is_comment else (line.replace("\t", " ").strip() if separator == SPACES else line) + "\n"

    reader, start = csv.reader(feed(), delimiter=separator, skipinitialspace=True, strict=strict), 0
    try:
        for cells in reader:
            fed.clear()
            if any(stripped := [cell.strip() for cell in cells]):
                yield Row(start, reader.line_num, stripped)
            start = reader.line_num
    except csv.Error as error:
        cause = "a cell is too long, or a quotation mark is not closed" if "limit" in str(error) else None
        raise Unreadable(f"line {start + 1}: {cause or 'a quotation mark is not closed where its cell ends'}") from None


def find_layout(content: bytes, expected: Collection[str] = ()) -> TableLayout:
    """`expected` are column names, any of which marks the header among title lines."""
    lines = _first_lines(content)
    separator = _separator(lines)
    sample = [row for row in rows(lines, separator, strict=False) if not re.fullmatch("sep=.?", lines[row.start])]
    if not sample:
        raise Unreadable("the file is empty" if not content.strip() else "it holds no table, only comments")
    extents = Counter(extent for row in reversed(sample[-_WIDTH_ROWS:]) if (extent := _extent(row.cells)) > 1)
    width = max(extents, key=lambda extent: extents[extent], default=1)
    place = _named_header(sample, {split_name(name)[0] for name in expected})
    start = 0
    if place is None:
        place, start = _plain_header(sample, width, lines)
    if place is None:
        header, body = _commented_header(lines[: sample[start].start], separator, width), sample[start:]
        first_line = body[0].start
    else:
        header, body, first_line = _header_at(sample, place, lines[sample[place].start])
    marks = decimal_marks(cell for row in body[:_DECIMAL_ROWS] for cell in row.cells)
    return TableLayout(
        separator, header, len(header or ()) or width, first_line, marks.pop() if len(marks) == 1 else None
    )


def _first_lines(content: bytes) -> list[str]:
    """Enough lines to get past any titles: a few once they are rows of numbers, otherwise many."""
    end = content.find(b"\n", SAMPLE_BYTES, _MAX_SAMPLE_BYTES)
    lines = content[: end if end > 0 else _MAX_SAMPLE_BYTES].split(b"\n", SAMPLE_LINES)[:SAMPLE_LINES]
    if all(re.fullmatch(rb"[\d\s.,;eE+-]{3,}", line) for line in lines[_TITLE_LINES:_NUMERIC_SAMPLE_LINES]):
        lines = lines[:_NUMERIC_SAMPLE_LINES]
    return [line.decode("utf-8", "replace") for line in lines]


def _separator(lines: list[str]) -> str:
    if stated := re.fullmatch("sep=([,;|\t])", lines[0]):
        return stated[1]
    filled = [line for line in lines if line.strip(" \t,;") and not _COMMENT.match(line)]
    if not filled:
        return ","
    bare = _QUOTED.sub("q", "\n".join(filled)).split("\n")
    bare = bare[:1] + bare[1:][-_SEPARATOR_LINES:]
    scores = {}
    for mark in "\t;,|":
        counts = [line.count(mark) for line in bare]
        if holding := Counter(count for count in counts if count):
            is_common = 2 * holding.total() >= len(bare) or (counts[-1] and holding.total() > 1)
            scores[mark] = (holding.total() + max(holding.values())) * bool(is_common)
    best = max(scores, key=lambda mark: scores[mark], default=",")
    if scores.get(best) and best != ",":
        return best
    if all(_NUMBERS_APART.fullmatch(line) for line in filled[1:][-3:] or filled):
        return SPACES
    if scores.get(best):
        return best
    widths = Counter(len(line.split()) for line in bare)
    usual, count = widths.most_common(1)[0]
    is_regular = len(widths) == 1 or (2 * count > len(bare) and bare[0].strip().lower() not in ("run", "file"))
    return SPACES if usual > 1 and is_regular else ONE_COLUMN


def _extent(cells: list[str]) -> int:
    return max((place + 1 for place, cell in enumerate(cells) if cell), default=0)


def _named_header(sample: list[Row], expected: set[str]) -> int | None:
    if not expected:
        return None
    names = [{split_name(cell)[0] for cell in row.cells if not cell[:1].isdigit()} & expected for row in sample]
    ranks = [(len(found), sum(map(bool, row.cells)) if found else 0) for found, row in zip(names, sample)]
    widest = max(rank[1] for rank in ranks)
    # A title can hold a name too, but has fewer cells; a data row can, but comes later.
    return next(
        (place for place, rank in enumerate(ranks) if rank[0] and rank[1] >= max(widest - 1, min(widest, 2))), None
    )


def _plain_header(sample: list[Row], width: int, lines: list[str]) -> tuple[int | None, int]:
    """The header's place, or else None and the place where the data start."""
    numeric = [_extent(row.cells) >= width and all(map(is_number, filter(None, row.cells))) for row in sample]
    if True not in numeric or 2 * sum(numeric[numeric.index(True) :]) <= len(numeric) - numeric.index(True):
        full = [place for place, row in enumerate(sample) if sum(map(bool, row.cells[1:])) >= width - 1]
        return next((place for place in full if not sample[place].cells[0].startswith("#")), (full or [0])[0]), 0
    start = numeric.index(True)
    for place in reversed(range(start)):
        cells = sample[place].cells
        is_from_r = _extent(cells) == width - 1 > 1 and lines[sample[place].start].startswith('"')
        if (_extent(cells) == width or is_from_r) and not any(map(is_number, cells)):
            has_names_above = place > 0 and _extent(sample[place - 1].cells) == width
            return place - (_is_units(cells) and has_names_above), 0
        if sample[place].stop == sample[start].start and len(cells) >= width and is_number(cells[0]):
            start = place  # a faulty first row of data, to be reported and not passed over as a title
    return None, start


def _is_units(cells: list[str]) -> bool:
    return all(_UNIT_CELL.fullmatch(cell) for cell in cells if cell)


def _header_at(sample: list[Row], place: int, line: str) -> tuple[list[str], list[Row], int]:
    row, body = sample[place], sample[place + 1 :]
    header = [row.cells[0].lstrip("#"), *row.cells[1:]]
    if body and _is_units(body[0].cells) and any(map(is_number, body[1].cells if len(body) > 1 else ())):
        row, body = body[0], body[1:]
        units = [cell.strip("[]()-") for cell in row.cells] + [""] * len(header)
        header = [f"{name} [{unit}]" if unit else name for name, unit in zip(header, units)]
    if line.startswith('"') and body and all(_extent(data.cells) == len(header) + 1 for data in body):
        header = ["", *header]  # R gives its row names no header
    return header, body, row.stop


def _commented_header(lines: list[str], separator: str, width: int) -> list[str] | None:
    last = next((line for line in reversed(lines) if line.strip()), "").strip()
    for names in (last.lstrip("#").split(separator), last.lstrip("#").split()):
        if last.startswith("#") and len(names) == width and not any(map(is_number, names)):
            return [name.strip(' \t"') for name in names]
    return None
