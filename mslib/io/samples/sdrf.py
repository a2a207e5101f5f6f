"""SDRF-Proteomics (Dai et al. 2021, Nat Commun 12:5854)."""

from __future__ import annotations

import re

import pandas as pd

from mslib.io.samples.columns import term_name
from mslib.io.samples.headings import SDRF_FILE, heading
from mslib.io.samples.reading import Reading

_SETTINGS = ("modification parameters", "cleavage agent", "mass tolerance", "file uri", "comment[sdrf")
_NO_VALUE = ("not available", "not applicable")
_LABEL_FREE = re.compile(r"label.?free|unlabell?ed|no label|MS:1002038|^(none|n/?a|)$", re.IGNORECASE)


def is_sdrf(cells: pd.DataFrame) -> bool:
    return heading(cells, SDRF_FILE) is not None


def tidied(cells: pd.DataFrame) -> pd.DataFrame:
    """Without the search settings and addresses, which are not labels of a run, and without the words for "empty"."""
    kept = cells[[name for name in cells if not any(setting in name.lower() for setting in _SETTINGS)]]
    return kept.mask(kept.isin([it for it in set(kept.to_numpy().ravel()) if it.lower() in _NO_VALUE]), "")


def read_sdrf(reading: Reading) -> None:
    """Its biological replicates are numbered afresh in each condition, so only the source tells individuals apart."""
    reading.kind, cells = "SDRF", reading.cells
    if label := heading(cells, "comment[label]"):
        reading.channels = cells[label].map(lambda it: "" if _LABEL_FREE.search(it) else term_name(it))
    source, number = heading(cells, "source name"), heading(cells, "characteristics[biological replicate]")
    if source and number:
        numbers = cells[number].where(cells[number] != "")
        in_a_fraction = numbers.groupby([cells[source], reading.values("fraction")]).transform("nunique")
        is_several = (in_a_fraction.groupby(cells[source]).transform("max") > 1) & (cells[source] != "")
        if is_several.any():  # a source such as "HeLa", grown several times
            reading.name_samples([source, number])
            reading.state("sample", reading.values("sample").where(is_several, cells[source]), source, number)
