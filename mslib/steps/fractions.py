"""What the summary says of a study's fractions, and the warnings about samples that lack some."""

from __future__ import annotations

import numpy as np
import pandas as pd

from mslib._wording import counted, some
from mslib.io.samples.design import Design
from mslib.stats.sample_sum import WHOLE
from mslib.steps.findings import Findings


def check_fractions(findings: Findings, sheet: pd.DataFrame, usable: np.ndarray) -> None:
    design = Design(sheet)
    place, sample = design.fraction_place, design.sample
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
