"""The one model of a study's design. Every job, export and plot takes the meaning of the table `samples` from here."""

from __future__ import annotations

import re
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from mslib.io.samples.columns import label


@dataclass(frozen=True)
class Design:
    """Each property has an entry for each row of the sheet. Texts are as written, and empty where nothing is known."""

    sheet: pd.DataFrame

    @cached_property
    def sample(self) -> np.ndarray:
        """The source material. Its fractions are summed, and its technical replicates averaged."""
        return self.sheet["sample"].to_numpy(object)

    @cached_property
    def fraction(self) -> np.ndarray:
        """Numbered from 0 in their natural order, so that neighbours differ by 1. All 0 without fractions."""
        names = label(self.sheet, "fraction")
        return pd.Index(sorted(set(names), key=_naturally)).get_indexer(names)

    @cached_property
    def condition(self) -> np.ndarray:
        """All factors, joined."""
        stated, group = (label(self.sheet, name, as_written=True) for name in ("condition", "group"))
        return stated.where(stated != "", group).to_numpy(object)

    @property
    def is_fractionated(self) -> bool:
        return bool(self.fraction.any())


def _naturally(name: str) -> list[tuple[int, str]]:
    """So that F2 comes before F10."""
    return [(int(it), "") if it.isdecimal() else (-1, it) for it in re.split(r"(\d+)", name)]
