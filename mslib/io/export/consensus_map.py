"""A result as the export formats see it: columns, and features with their values a part at a time."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, BinaryIO, NamedTuple
from urllib.parse import quote

import numpy as np
import pandas as pd

from mslib.io.files import fs
from mslib.io.files.local import on_disk
from mslib.io.samples.design import Design

CELLS_AT_ONCE = 1 << 18  # empirical; bounds the memory

SHIFT = re.compile(r"[-+]\d+(?:\.\d+)?")
_TAGS = r"((?:\[[^\]]*\])*)"
_PROFORMA = re.compile(rf"(?:{_TAGS}\?)?(?:{_TAGS}-)?(.*?)(?:-{_TAGS})?")


class Part(NamedTuple):
    features: pd.DataFrame  # rows of FeatureMap.features
    # In order of `row` (a place in these features) and `column`; with mz, charge, rt, rt_aligned, rt_start, rt_end,
    # intensity (normalised), raw and filled.
    values: pd.DataFrame

    def by_feature(self) -> Iterator[tuple[Any, list[Any]]]:
        """Each feature with its values, all as named tuples."""
        values = self.values.itertuples(index=False)
        sizes = np.bincount(self.values["row"], minlength=len(self.features))
        for feature, size in zip(self.features.itertuples(index=False), sizes):
            yield feature, [next(values) for _ in range(size)]

    def dense(self, name: str, width: int, absent: Any = np.nan) -> np.ndarray:
        matrix = np.full((len(self.features), width), absent)
        matrix[self.values["row"].to_numpy(), self.values["column"].to_numpy()] = self.values[name].to_numpy()
        return matrix


@dataclass(frozen=True)
class FeatureMap:
    columns: pd.DataFrame  # those of the matrix: name, path, sample, fraction_place, size (how many values it has)
    labels: pd.DataFrame  # the sample sheet's, a row for each column
    # `consensus`; `charge` has its sign, and sequence, peptidoform and protein may be empty. If any is identified,
    # there are also the columns of `protein_groups`, and for mzTab `peptide_id`.
    features: pd.DataFrame
    parts: Callable[[], Iterator[Part]]  # in the order of `features`; each fits CELLS_AT_ONCE when it is made dense
    has_times: bool
    finished: str  # ISO 8601

    @cached_property
    def design(self) -> Design:
        """With an entry for each column."""
        return Design(self.labels.assign(sample=self.columns["sample"].to_numpy()))

    @property
    def identified(self) -> pd.DataFrame:
        return self.features[self.features["sequence"] != ""]


def write_text(stream: BinaryIO, pieces: Iterable[str]) -> None:
    for piece in pieces:
        stream.write(piece.encode(errors="replace"))


def as_uri(path: str) -> str:
    if fs.is_uri(path):
        return quote(path, safe="/:", errors="replace")
    return "file://" + quote(on_disk(path), errors="surrogateescape")


def accessions(protein: str) -> list[str]:
    return [name for name in protein.split(";") if name]


def mass_shifts(peptidoform: str, length: int) -> list[tuple[int | None, float]]:
    """(position, shift) from ProForma: 0 is the N-terminus, length + 1 the C-terminus, None unknown.

    A modification that is known only by name has no shift to give, and is left out.
    """
    return [(position, float(tag)) for position, tag in modification_tags(peptidoform, length) if SHIFT.fullmatch(tag)]


def modification_tags(peptidoform: str, length: int) -> list[tuple[int | None, str]]:
    """(position, what stands in the brackets), with positions as in `mass_shifts`."""
    found = _PROFORMA.fullmatch(peptidoform)
    if not found:
        return []
    unplaced, first, residues, last = found.groups("")
    placed = enumerate(re.findall(rf"[A-Z]{_TAGS}", residues), 1)
    return [
        (position, tag)
        for position, tags in [(None, unplaced), (0, first), *placed, (length + 1, last)]
        for tag in re.findall(r"\[([^\]]*)\]", tags)
    ]
