"""Users' names on their way into files, where they have to stay text."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence

_NOT_XML = re.compile("[^\t\n\r\x20-\ud7ff\ue000-\ufffd\U00010000-\U0010ffff]")
_XML_ESCAPES = str.maketrans(
    {"&": "&amp;", "<": "&lt;", ">": "&gt;", '"': "&quot;", "\t": "&#9;", "\n": "&#10;", "\r": "&#13;"}
)


def not_a_formula(text: str) -> str:
    """With a leading apostrophe where a spreadsheet would otherwise evaluate it."""
    return "'" + text if text.lstrip().startswith(("=", "+", "-", "@")) or text.startswith(("\t", "\r")) else text


def cell(text: str, separator: str) -> str:
    """One text cell of a CSV or TSV file, quoted where it has to be."""
    text = not_a_formula(text)
    return '"' + text.replace('"', '""') + '"' if separator in text or re.search('["\t\r\n]', text) else text


def line(texts: Iterable[str], separator: str) -> str:
    """A row of text cells, such as a header, with its line end."""
    return separator.join(cell(text, separator) for text in texts) + "\n"


def distinct(names: Sequence[str], reserved: Iterable[str] = ()) -> list[str]:
    """The names, with `_` added to one that is reserved, or that its apostrophe would make the same as another."""
    given, taken, found = set(names), set(reserved), []
    for name in names:
        text = not_a_formula(name)
        while text in taken or (text != name and text in given):
            text += "_"
        taken.add(text)
        found.append(text)
    return found


def one_line(text: str) -> str:
    """Tabs, line ends and other control characters become spaces."""
    return re.sub(r"[^\S ]|[\x00-\x1f]", " ", text)


def bare_cell(text: str) -> str:
    """For tab-separated formats that have no quoting, such as mzTab: tabs and line ends become spaces."""
    return not_a_formula(one_line(text).replace('"', "'"))


def xml(text: str) -> str:
    """For an element's text or a double-quoted attribute."""
    return xml_characters(text).translate(_XML_ESCAPES)


def xml_characters(text: str) -> str:
    """What XML cannot hold becomes U+FFFD."""
    return _NOT_XML.sub("\ufffd", text)
