"""What the steps need to know of a study's fractions, and the sum of an ion over them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from mslib._wording import counted, some
from mslib.io.samples.design import Design
from mslib.steps.findings import Findings

WHOLE = -1  # the place of a run that is no fraction, such as a blank, in a study that has fractions


def fraction_places(sheet: pd.DataFrame) -> np.ndarray:
    """For each run, the place of its fraction from 0, or WHOLE. All are 0 unless there are two fractions."""
    design = Design(sheet)
    fraction, is_stated = design.fraction, design.fraction_name != ""
    if len(np.unique(fraction[is_stated])) < 2:
        return np.zeros(len(sheet), np.int64)
    return np.where(is_stated, fraction - fraction[is_stated].min(), WHOLE)


class SampleSum(NamedTuple):
    """Turns values by run into values by sample: the mean of each fraction's replicates, summed over the fractions."""

    sample: np.ndarray  # for each run, a number
    fraction: np.ndarray  # as from `fraction_places`

    def of(self, row: np.ndarray, run: np.ndarray, value: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The row, the sample and the value of each cell that has one. Rows are numbers from 0."""
        samples, places = self.sample.max(initial=0) + 1, self.fraction.max(initial=0) + 2
        part, keys = pd.factorize((row * samples + self.sample[run]) * places + self.fraction[run] + 1)
        means = np.bincount(part, value) / np.bincount(part)
        cell, cells = pd.factorize(keys // places)
        # An unfractionated run of the same sample has the whole ion again, so it counts only where no fraction has it.
        is_counted = (keys % places > 0) | (np.bincount(cell) == 1)[cell]
        return cells // samples, cells % samples, np.bincount(cell, means * is_counted)


def check_fractions(findings: Findings, sheet: pd.DataFrame, usable: np.ndarray) -> None:
    place, sample = fraction_places(sheet), Design(sheet).sample
    if not place.any():
        return
    held = pd.Series(place[usable & (place != WHOLE)]).groupby(sample[usable & (place != WHOLE)]).nunique()
    count = len(np.unique(place[place != WHOLE]))
    findings.summary.append(f"Each ion was summed over the {count} fractions of {counted(len(held), 'sample')}.")
    if held.max() == 1:
        findings.warnings.append(
            "No sample has more than one fraction. Give the fractions of one source the same sample in the sheet."
        )
    elif len(lacking := held.index[held < count]):
        findings.warnings.append(f"The sums of {some(lacking)} are too low for some ions, as they lack fractions.")
