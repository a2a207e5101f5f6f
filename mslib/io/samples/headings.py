"""The headings under which sheets state each part of a design. Case, spaces and punctuation do not matter."""

from __future__ import annotations

import pandas as pd

from mslib.io.tables.table import find_column

SDRF_FILE = "comment[data file]"
RUN_COLUMNS = ("run", SDRF_FILE, "run name", "file", "file name", "raw file", "data file", "spectra filepath", "path")
SAMPLE_COLUMNS = ("sample", "sample name", "sample id", "source name")
# A number within a condition, unlike MSstats's BioReplicate, which names an individual.
REPLICATE_NUMBERS = ("biorep", "biological replicate", "characteristics[biological replicate]")

# For each column that `Design` reads, the other headings that state the same.
SYNONYMS = {
    "fraction": (
        *("fraction", "comment[fraction identifier]", "fraction identifier", "fraction id", "fraction number"),
        "fraction no",
    ),
    "condition": ("msstats condition", "sample group", "experimental group"),
    "bioreplicate": ("msstats bioreplicate",),
    "technical_replicate": ("comment[technical replicate]", "techrep", "tech replicate", "technical rep"),
    "type": ("sample type", "characteristics[sample type]", "comment[sample type]", "injection type", "run type"),
    "batch": (
        *("batch id", "batch name", "batch number", "batch no", "analytical batch", "comment[batch]"),
        *("comment[sample preparation batch]", "characteristics[sample preparation batch]", "characteristics[batch]"),
    ),
    "order": (
        *("injection order", "run order", "acquisition order", "analytical order", "inj order", "injection number"),
        *("injection no", "comment[injection order]", "comment[run order]"),
    ),
}


def heading(cells: pd.DataFrame, *spellings: str) -> str | None:
    """The first of these that the sheet has, as the sheet spells it."""
    place = find_column(list(cells.columns), *spellings)
    return None if place is None else cells.columns[place]


def headings(cells: pd.DataFrame, *spellings: str) -> list[str]:
    return [name for it in spellings if (name := heading(cells, it))]


def has_all(cells: pd.DataFrame, *spellings: str) -> bool:
    return len(headings(cells, *spellings)) == len(spellings)
