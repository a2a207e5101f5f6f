"""What a sheet says about the design, whatever program it was written for, and how any sheet's headings are read."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

from mslib.io.samples.columns import as_numbers, control_kinds, factor_columns, joined_factors, own_column, term_name
from mslib.io.samples.design import numbers_fractions, plain_numbers
from mslib.io.samples.headings import SAMPLE_COLUMNS, SYNONYMS, heading, headings


class Stated(NamedTuple):
    values: pd.Series  # for each row of the sheet
    origin: str  # for the summary


@dataclass
class Reading:
    """A format's reader amends what the headings alone say. It sees all rows, also those of runs that are absent."""

    cells: pd.DataFrame  # the columns that become labels
    key: str  # the heading of the runs
    runs: pd.Series  # as the sheet names them
    kind: str = "a plain sheet"
    roles: dict[str, Stated] = field(default_factory=dict)  # by the column of `samples`
    channels: pd.Series | None = None  # each row's isotopic or isobaric label, if any
    doubts: list[str] = field(default_factory=list)

    def state(self, role: str, values: pd.Series, *columns: str, origin: str = "") -> None:
        self.roles[role] = Stated(values, origin or " and ".join(f"'{name}'" for name in columns))

    def take(self, role: str, column: str) -> None:
        self.state(role, self.cells[column], column)

    def values(self, role: str) -> pd.Series:
        return self.roles[role].values if role in self.roles else pd.Series("", self.cells.index, object)

    def name_samples(self, columns: Sequence[str]) -> None:
        """By several columns, the last of which is the replicate. A row that has none stays a sample of its own."""
        rows = zip(*(self.cells[name] for name in columns[:-1]), plain_numbers(self.cells[columns[-1]]))
        names = ["_".join(filter(None, row)) if row[-1] else "" for row in rows]
        self.state("sample", pd.Series(names, self.cells.index, object), *columns)


def read_headings(cells: pd.DataFrame, key: str) -> Reading:
    """One of mslib's own headings overrides its synonyms."""
    reading = Reading(cells.drop(columns=key), key, cells[key])
    if (sample := heading(cells, *SAMPLE_COLUMNS)) and sample != key:
        reading.take("sample", sample)
    for role, synonyms in SYNONYMS.items():
        own = own_column(reading.cells, role)
        others = [name for name in headings(reading.cells, *synonyms) if name != own and any(cells[name])]
        if own:
            reading.take(role, own)
        elif others:
            _take_synonym(reading, role, others[0])
        if own and role == "type" and others and not any(_controls(cells[own])) and any(_controls(cells[others[0]])):
            reading.doubts.append(
                f"The QCs and blanks of '{others[0]}' count as samples, because '{own}' overrides it."
            )
    if "condition" not in reading.roles and (factors := factor_columns(reading.cells)):
        reading.state("condition", joined_factors(reading.cells, factors), *factors)
    if "fraction" in reading.roles and not numbers_fractions(plain_numbers(reading.values("fraction"))):
        del reading.roles["fraction"]
    return reading


def _take_synonym(reading: Reading, role: str, column: str) -> None:
    """Unless its values show that the heading means something else."""
    values = reading.cells[column]
    if role == "type":
        if any(kinds := _controls(values)):
            reading.state(role, kinds.replace("", "sample"), column)
    elif role != "order":
        reading.take(role, column)
    elif not np.isfinite(as_numbers(given := values[values != ""])).all():
        reading.doubts.append(f"'{column}' was not taken for the order of injection, as it holds more than numbers.")
    elif (
        "order" in column.lower() or not pd.concat([given, reading.values("batch")], axis=1).dropna().duplicated().any()
    ):
        reading.take(role, column)  # an "injection number" that repeats counts the injections from one vial


def _controls(types: pd.Series) -> pd.Series:
    """With SCIEX's "Solvent" and SDRF's "empty", which are blanks, and without Shimadzu's codes, as in "0:Unknown"."""
    names = types.map(term_name).str.lower().str.replace(r"^\d+:", "", regex=True)
    return control_kinds(names.mask(names.isin(["solvent", "empty"]), "blank"))
