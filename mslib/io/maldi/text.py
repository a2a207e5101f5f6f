"""A spectrum or peak list as a text table of m/z and intensity."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING

import numpy as np

from mslib.errors import InputError
from mslib.io.files import names
from mslib.io.files.streams import read_head

if TYPE_CHECKING:
    from mslib.io.tables.table import Table

TEXT_EXTENSIONS = (".csv", ".tsv", ".txt", ".tab", ".dat", ".asc")
HEADINGS = ("m/z", "mz", "mass")  # any of these tells the header from title lines
MZ_NAMES = (*HEADINGS, "m/e", "mass/charge", "mass to charge", "moverz", "da", "centroid mass")
_INTENSITY_NAMES = (
    *("intensity", "intensities", "intens", "int", "abundance", "counts", "signal", "height", "i"),
    *("a.i", "area", "rel. intens", "relative intensity"),  # what a peak list may have instead
)
_INDEX_NAMES = ("bin index", "bin", "index")
_SNIFF_BYTES = 1 << 14  # empirical: enough to get past a text spectrum's title lines
_TITLE_LINES = 10  # empirical
# Empirical: the steps of a profile's axis change little from one to the next, and those of sorted heights by half.
_AXIS_STEPS, _STEP_CHANGE = 20, 0.25


def is_other_text(path: str) -> bool:
    """Whether a text file plainly holds labels or notes. An empty or damaged one may well be meant as a spectrum."""
    try:
        head = read_head(path, _SNIFF_BYTES)
        text = head.decode("utf-16", "ignore") if head[:2] in (b"\xff\xfe", b"\xfe\xff") else head.decode("latin-1")
    except (InputError, OSError):
        return False
    if "\0" in text and names.extension(path) == ".dat":  # instruments give that extension to anything
        return True
    lines = text.removeprefix("\xef\xbb\xbf").lower().splitlines()
    if not text.strip() or "\0" in text or any(map(_is_header, lines[:_TITLE_LINES])):
        return False
    if re.search(r"\b(m/z|mz|mass)\b", first := "".join(lines[:1])) and "intens" in first:
        return False
    if all(re.fullmatch(r"\s*(\d+\.?\d*)?\s*", it) for it in lines):
        return "." not in text  # m/z alone, unless they are whole numbers, as those of samples are
    return not any(
        re.fullmatch(r"""[\s"']*[-+]?[\d.][\d.eE+-]*+[\s,;|"']++[-+.\d][\s\d.,;|"'eE+-]*+""", it) for it in lines
    )


def _is_header(line: str) -> bool:
    """Whether it names m/z alone, or m/z and a height. Prose has no separators."""
    if re.fullmatch(r"""[\s"'#]*(m/z|mz|mass)[\s"',;]*""", line):
        return True
    cells = {cell.strip(" .#\"'") for cell in re.split(r"[,;|\t]", line)}
    return bool(cells.intersection(MZ_NAMES) and cells.intersection(_INTENSITY_NAMES))


def is_flex_list(path: str) -> bool:
    """Whether it is a mass list of flexAnalysis. Its column `time`, that of flight, makes it look like LC-MS data."""
    from mslib.io.tables.delimited import read_header  # slow to import, and most spectra are not text

    try:
        return {"m/z", "Intens."} <= set(read_header(path, HEADINGS) or ())
    except InputError:
        return False


def read_text_spectrum(path: str) -> tuple[np.ndarray, np.ndarray]:
    from mslib.io.tables.delimited import read_table  # slow to import, and most spectra are not text

    return spectrum_in(read_table(path, HEADINGS))


def spectrum_in(table: Table) -> tuple[np.ndarray, np.ndarray]:
    """In a list of m/z alone, every peak has the height 1."""
    mz, intensity = table.find(*MZ_NAMES), table.find(*_INTENSITY_NAMES)
    if mz is None and (index := table.find(*_INDEX_NAMES)) is not None and table.header:
        cause = f"its column {table.header[index]} numbers bins or points, and it has no m/z; give the raw spectrum"
        raise InputError(table.path, cause)
    if table.width == 1 and (mz is not None or table.header is None):
        return table.numbers(0), np.ones(len(table))
    if table.width == 2 and (mz, intensity) == (None, None):
        first, second = table.numbers(0), table.numbers(1)
        return (second, first) if _is_swapped(first, second) else (first, second)
    if table.width == 2:
        mz, intensity = (1 - intensity, intensity) if mz is None and intensity is not None else (mz, 1 - (mz or 0))
    if mz is None or intensity is None:
        held = f"the columns {', '.join(table.header)[:80]}" if table.header else f"{table.width} unnamed columns"
        cause = f"a spectrum needs two columns, or two that are named mz and intensity; it has {held}"
        raise InputError(table.path, cause)
    heights = table.numbers(intensity)
    return table.numbers(mz), np.ones(len(table)) if np.isnan(heights).all() else heights


def _is_swapped(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether m/z is the second of two unnamed columns. Order alone does not tell, as lists get sorted by height."""
    first, second = first[np.isfinite(first)], second[np.isfinite(second)]
    if _is_in_order(first) or not _is_in_order(second):
        return False
    steps = np.diff(second)
    is_axis = len(steps) >= _AXIS_STEPS and np.median(np.abs(np.diff(steps))) < _STEP_CHANGE * np.median(np.abs(steps))
    are_counts = (steps > 0).all() and (first % 1 == 0).all() and (second % 1 != 0).any()
    return bool(is_axis or are_counts or first.min() <= 0)


def _is_in_order(values: np.ndarray) -> bool:
    steps = np.diff(values)
    return bool((steps >= 0).all() or (steps <= 0).all())
