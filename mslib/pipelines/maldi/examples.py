"""The few spectra that a MALDI result keeps at every stage, for its report."""

from __future__ import annotations

import numpy as np
import pandas as pd

from mslib.io.maldi.spots import read_spot
from mslib.pipelines.maldi.recipe import Recipe
from mslib.pipelines.maldi.spectrum_qc import SpectrumSet
from mslib.results.store import Draft
from mslib.spectrum import chain


def write_examples(draft: Draft, spectra: SpectrumSet, recipe: Recipe) -> None:
    """The spectrum of median quality, the poorest, and the one with the most flags."""
    runs = spectra.usable()
    quality = spectra.column("n_peaks" if recipe.params.takes_peak_lists else "snr_max")
    ranked = np.argsort(np.nan_to_num(quality), kind="stable")
    flagged = sorted((run for run in runs if run in spectra.flags), key=lambda run: -len(spectra.flags[run]))
    for part, run in enumerate(dict.fromkeys([runs[ranked[len(runs) // 2]], runs[ranked[0]], *flagged[:1]])):
        stages = chain.process(*read_spot(spectra.spots[run]), recipe.params, recipe.pqn_reference)._asdict()
        is_peak = np.isin(np.arange(len(stages["mz"])), stages.pop("peaks"))
        draft.write("example_spectra", pd.DataFrame({"run": run, **stages, "is_peak": is_peak}), part)
