"""The columns of a search engine's table, by any of their names. One that is absent is empty, unless it is required."""

from __future__ import annotations

from math import nan

import numpy as np

from mslib.io.files.streams import Unreadable
from mslib.io.tables.table import Table

# FragPipe's heading, Proteome Discoverer's in its three spellings, and mslib's own.
_VOLTAGE = ("Compensation Voltage", "Comp. Voltage", "Comp Voltage in V", "Comp..Voltage..V.", "faims_cv")


def _place(table: Table, names: tuple[str, ...], required: bool) -> int | None:
    place = table.find(*names)
    if place is None and required:
        raise Unreadable(f"it has no column '{names[0]}'")
    return place


def text(table: Table, *names: str, required: bool = False) -> list[str]:
    place = _place(table, names, required)
    return [""] * len(table) if place is None else table.text(place)


def numbers(table: Table, *names: str, required: bool = False) -> np.ndarray:
    place = _place(table, names, required)
    return np.full(len(table), nan) if place is None else table.numbers(place)


def flags(table: Table, *names: str) -> list[bool]:
    return [cell.lower() in ("+", "true", "1", "yes", "x") for cell in text(table, *names)]


def charges(table: Table, name: str = "Charge") -> list[int]:
    return np.nan_to_num(numbers(table, name, required=True), posinf=0, neginf=0).astype(int).tolist()


def scans(table: Table, *names: str) -> list[str]:
    values = numbers(table, *names)
    if (is_wrong := np.isinf(values) | (values != np.round(values)) & ~np.isnan(values)).any():
        raise table.error(int(np.argmax(is_wrong)), table.find(*names) or 0, "is not a scan number")
    return [f"scan={scan:.0f}" if scan > 0 else "" for scan in values]


def voltages(table: Table) -> np.ndarray:
    return numbers(table, *_VOLTAGE)


def probabilities(table: Table, *names: str) -> np.ndarray:
    """From posterior error probabilities, which some engines let exceed 1."""
    return np.maximum(1 - numbers(table, *names), 0.0)


def listed(cell: str, separator: str = ";") -> tuple[str, ...]:
    return tuple(name.strip() for name in cell.split(separator) if name.strip())
