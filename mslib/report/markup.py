"""Small pieces of HTML. Whatever they are given is text, unless its name says that it is HTML."""

from __future__ import annotations

import html
import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

_UNPRINTABLE = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\x7f\ud800-\udfff]")
_NUMBER = re.compile(r"[-+]?[\d,]*\.?\d+(e[-+]?\d+)?")


def printable(text: str) -> str:
    return _UNPRINTABLE.sub("\ufffd", text)


def escape(text: object) -> str:
    return html.escape(printable(str(text)))


def prose(text: str) -> str:
    """For mslib's own sentences, in which backticks mark code."""
    return re.sub("`([^`]+)`", r"<code>\1</code>", escape(text))


def bullets(items_html: Iterable[str]) -> str:
    items = "".join(f"<li>{item}</li>" for item in items_html)
    return f"<ul>{items}</ul>" if items else ""


def folded(summary: str, body_html: str, *, is_open: bool = False) -> str:
    return f"<details{' open' * is_open}><summary>{escape(summary)}</summary>{body_html}</details>"


def table(rows: pd.DataFrame) -> str:
    """Columns of numbers are set to the right."""
    head, columns = [], []
    for name, values in rows.items():
        cells = [_cell(value) for value in values]
        attribute = ' class="number"' if all(_NUMBER.fullmatch(cell) for cell in cells if cell) else ""
        if not attribute and max(map(len, cells)) > 40:
            attribute = ' class="long"'
        head.append(f"<th{attribute}>{escape(name)}</th>")
        columns.append([f"<td{attribute}>{escape(cell)}</td>" for cell in cells])
    body = "".join(f"<tr>{''.join(cells)}</tr>" for cells in zip(*columns))
    return f'<div class="table"><table><thead><tr>{"".join(head)}</tr></thead><tbody>{body}</tbody></table></div>'


def _cell(value: object) -> str:
    if isinstance(value, bool | np.bool_):
        return str(value).lower()
    if value is None or value is pd.NA or value != value:
        return ""
    return f"{value:.10g}" if isinstance(value, float | np.floating) else str(value)
