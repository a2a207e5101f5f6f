"""The one model of a study's design. Every job, export and plot takes the meaning of the table `samples` from here."""

from __future__ import annotations

import re
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from mslib.io.samples.columns import column_of, control_kinds, factor_columns, joined_factors, label, text_of
from mslib.stats.sample_sum import WHOLE

_NO_VALUE = ("na", "n/a", "nan", "none", "-")  # as R, pandas and people write an empty cell
_WHOLE_NUMBER = re.compile(r"^0*(\d+)(?:[.,]0+)?$")
_AMOUNT = re.compile(r"\d*[.,]\d+|.*%")


@dataclass(frozen=True)
class Design:
    """Each property has an entry for each row of the sheet. Texts are as written, and empty where nothing is known."""

    sheet: pd.DataFrame

    @cached_property
    def sample(self) -> np.ndarray:
        """The source material. Its fractions are summed, and its technical replicates averaged."""
        return self.sheet["sample"].to_numpy(object)

    @cached_property
    def bioreplicate(self) -> np.ndarray:
        """The individual, which may have given several samples; else the sample."""
        return _first_filled(self._text("bioreplicate"), self._text("subject"), self.sample)

    @cached_property
    def technical_replicate(self) -> np.ndarray:
        """Numbered from 0 within the sample. The fractions of one pass through a sample share a number."""
        stated = _ranks(self._text("technical_replicate"))
        runs = pd.DataFrame({"sample": self.sample, "fraction": self.fraction, "stated": stated})
        runs["pass"] = stated * len(runs) + runs.groupby(list(runs)).cumcount()
        return runs.groupby("sample")["pass"].rank(method="dense").to_numpy(np.int64) - 1

    @cached_property
    def fraction_name(self) -> np.ndarray:
        """Empty for a run of the whole sample, and for all runs where the column does not number several fractions."""
        names = plain_numbers(self._text("fraction"))
        is_several = len({it.lower() for it in names} - {""}) > 1
        return names.to_numpy(object) if is_several and numbers_fractions(names) else np.full(len(names), "", object)

    @cached_property
    def fraction(self) -> np.ndarray:
        """A number from 0 to group the runs by, in natural order. Unfractionated runs are a group too, the first."""
        return _ranks(self.fraction_name)

    @cached_property
    def fraction_place(self) -> np.ndarray:
        """The place in the series of fractions, from 0, or WHOLE outside it. All 0 unless there are two fractions."""
        is_stated = self.fraction_name != ""
        if len(stated := np.unique(self.fraction[is_stated])) < 2:
            return np.zeros_like(self.fraction)
        return np.where(is_stated, self.fraction - stated[0], WHOLE)

    @cached_property
    def condition(self) -> np.ndarray:
        """All factors, joined."""
        factors = joined_factors(self.sheet, factor_columns(self.sheet))  # an earlier release did not join them
        return _first_filled(self._text("condition"), self._text("group"), factors)

    @cached_property
    def factors(self) -> list[np.ndarray]:
        """Each grouping whose differences the study is about: the condition, and the columns that may make it up."""
        columns = filter(None, [column_of(self.sheet, "group"), *factor_columns(self.sheet)])
        return [self.condition, *(text_of(self.sheet, name).to_numpy(object) for name in columns)]

    @cached_property
    def control(self) -> np.ndarray:
        """Either "QC" or "blank"; empty for a sample of the study."""
        return control_kinds(self._text("type")).to_numpy(object)

    @cached_property
    def group(self) -> np.ndarray:
        """What a run is shown and exported as: its condition, or else its kind of control."""
        return _first_filled(self.condition, self.control)

    @property
    def is_fractionated(self) -> bool:
        return bool(self.fraction.any())

    def _text(self, name: str) -> pd.Series:
        return label(self.sheet, name, as_written=True)


def plain_numbers(texts: pd.Series) -> pd.Series:
    """So that 1, 01 and 1.0 are one fraction or replicate, and NA is none. Other text stays."""
    names = {it: "" if it.lower() in _NO_VALUE else _WHOLE_NUMBER.sub(r"\1", it) for it in texts.unique()}
    return texts.map(names).astype(object)


def numbers_fractions(names: pd.Series) -> bool:
    """Most names are like 3, F3 or C. "cytosol" and "membrane" are different materials, and 0.25 is an amount."""
    distinct = set(names) - {""}
    return 2 * sum(map(is_numbered, distinct)) > len(distinct) and not any(map(_AMOUNT.fullmatch, distinct))


def is_numbered(name: str) -> bool:
    return len(name) == 1 or bool(re.search(r"\d", name))


def _first_filled(*choices: pd.Series | np.ndarray) -> np.ndarray:
    first, *others = (np.asarray(it, object) for it in choices)
    for other in others:
        first = np.where(first == "", other, first)
    return first


def _ranks(names: pd.Series | np.ndarray) -> np.ndarray:
    keys = {name: _naturally(name.lower()) for name in set(names)}
    places = {key: place for place, key in enumerate(sorted(set(keys.values())))}
    return np.array([places[keys[name]] for name in names], np.int64)


def _naturally(name: str) -> tuple[tuple[int, str], ...]:
    """So that F2 comes before F10."""
    return tuple((int(it), "") if it.isdecimal() else (-1, it) for it in re.split(r"(\d+)", name))
