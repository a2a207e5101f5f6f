"""From values by run to values by sample: replicates are averaged, and fractions are summed."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

WHOLE = -1  # the place of a run that is no fraction, such as a blank, in a study that has fractions

Cells = tuple[np.ndarray, np.ndarray, np.ndarray]  # the row, the sample and the value of each cell that has one


class SampleSum(NamedTuple):
    """The methods take a `row` and a `run` for each value. Both are numbers from 0."""

    sample: np.ndarray  # for each run, a number
    fraction: np.ndarray  # for each run, its place from 0, or WHOLE

    def of(self, row: np.ndarray, run: np.ndarray, value: np.ndarray) -> Cells:
        """The mean of each fraction's replicates, summed over the fractions."""
        group, member = self.replicates(row, run)
        return self.total(row[member], run[member], group_means(group, value))

    def replicates(self, row: np.ndarray, run: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Groups the values by row, sample and fraction. Returns each value's group, and the index of one in each."""
        places = self.fraction.max(initial=0) + 1 - WHOLE
        group, keys = pd.factorize(self._cell_keys(row, run) * places + self.fraction[run] - WHOLE)
        member = np.empty(len(keys), np.int64)
        member[group] = np.arange(len(group))
        return group, member

    def total(self, row: np.ndarray, run: np.ndarray, value: np.ndarray) -> Cells:
        """The sum over the fractions, from one value for each group of `replicates`."""
        cell, keys = pd.factorize(self._cell_keys(row, run))
        # An unfractionated run of the same sample has the whole ion again, so it counts only where no fraction has it.
        is_counted = (self.fraction[run] != WHOLE) | (np.bincount(cell) == 1)[cell]
        return keys // self.width, keys % self.width, np.bincount(cell, np.where(is_counted, value, 0))

    @property
    def width(self) -> int:
        """The number of samples."""
        return int(self.sample.max(initial=0)) + 1

    def _cell_keys(self, row: np.ndarray, run: np.ndarray) -> np.ndarray:
        return np.asarray(row, np.int64) * self.width + self.sample[run]


def group_means(group: np.ndarray, value: np.ndarray) -> np.ndarray:
    return np.bincount(group, value) / np.bincount(group)
