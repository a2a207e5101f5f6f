"""Measures the samples of an update against a stored result, as `--reference` does, and says how well they fit it."""

from __future__ import annotations

from collections.abc import Sequence
from copy import copy
from typing import NamedTuple

import numpy as np
import pandas as pd

from mslib._wording import counted, some
from mslib.io.maldi.spots import Spot
from mslib.pipelines.cache import Cache
from mslib.pipelines.growth.changes import Changes
from mslib.pipelines.maldi.binning import Binning, find_bins
from mslib.pipelines.maldi.images import with_empty_pixels
from mslib.pipelines.maldi.reference import saved_params
from mslib.pipelines.maldi.spectrum_qc import SpectrumSet
from mslib.pipelines.maldi.stages import measure
from mslib.pipelines.maldi.survey import Facts
from mslib.pipelines.maldi.tasks import Measured
from mslib.pipelines.placement import fits_driver
from mslib.pipelines.runner import Job
from mslib.results.store import Draft, StoredResult, part_name
from mslib.spark.in_process import InProcessEngine

# The limits are empirical; see "A cohort that grows" in docs/maldi.md.
_FREQUENT, _FEWEST_SAMPLES = 0.75, 2  # a peak is frequent in this share of the new samples, and in so many
_MANY = 0.15  # of their frequent peaks are no feature
_WELL_MATCHED = 0.7  # of the reference peaks, in the median new spectrum


class Unusable(Exception):
    def __init__(self, causes: dict[str, str]) -> None:
        self.causes = causes  # by run


class _AddedSpectra(SpectrumSet):
    is_addition = True

    def fail(self, causes: dict[str, str]) -> None:
        if causes:
            raise Unusable(with_empty_pixels(self.usable_spots(), causes))


class _Aside(Draft):
    """Takes the tables that the stages write. They hold only the new rows, and are no files of the result."""

    def path(self, name: str) -> str:
        return self.scratch(name)

    def part_path(self, table: str, part: int = 0) -> str:
        return self.scratch(part_name(table, part))


class Addition(NamedTuple):
    spectra: SpectrumSet
    measured: Measured

    @property
    def aside(self) -> Job:
        return self.spectra.job

    def summarise(self, job: Job, earlier: StoredResult) -> None:
        self.spectra.warn()
        job.warnings += self.aside.warnings
        job.summary += [*self.aside.summary, *self._on_features(), *self._on_reference_peaks(earlier)]

    def _on_features(self) -> list[str]:
        samples, params = len(self.spectra.sample_names), self.measured.recipe.params
        if samples < _FEWEST_SAMPLES or params.bin.method == "fixed":
            return []
        binning = Binning(params.bin.tolerance, _FREQUENT, np.zeros(samples, np.int64))
        bins, counts = find_bins(self.aside.engine, "Comparing peaks", self.measured.peaks, binning)
        mz, known = bins.mz[counts >= _FEWEST_SAMPLES], np.concatenate([[-np.inf], self.measured.feature_mz, [np.inf]])
        above = np.searchsorted(known, mz)
        foreign = mz[np.minimum(known[above] - mz, mz - known[above - 1]) > params.bin.tolerance.at(mz)]
        if len(foreign) <= _MANY * len(mz):
            return []
        return [
            f"Of {counted(len(mz), 'peak')} that most of the new samples have, {len(foreign):,} are not among the "
            f"features and have no row (m/z {some((f'{it:.1f}' for it in foreign), 3)}). "
            "Only a new build adds features."
        ]

    def _on_reference_peaks(self, earlier: StoredResult) -> list[str]:
        counts = self.spectra.column("averaged") > 0  # no match is sought for a failed replicate
        references, matched = len(earlier.read("reference_peaks")), np.median(self.spectra.column("n_matched")[counts])
        if matched >= _WELL_MATCHED * references:
            return []
        return [
            f"The median new spectrum matches only {matched:.0f} of the {counted(references, 'reference peak')}, so "
            "the new spectra may be poorly aligned. Check their calibration, and that they are of the same kind."
        ]


def measure_addition(
    job: Job, earlier: StoredResult, found: Sequence[tuple[Spot, Facts]], sheet: pd.DataFrame, changes: Changes
) -> Addition:
    """Raises `Unusable` at the first spectra that fail, and then leaves no trace in `job`."""
    params, aside = saved_params(earlier), copy(job)
    aside.draft, aside.summary, aside.warnings, aside.estimated = _Aside(job.plan.out), [], [], {}
    points = sum(facts["points"] for _, facts in found)
    if params.peaks.method != "bayes" and fits_driver(points, "points of added spectra processed"):
        aside.engine = InProcessEngine()
        aside.cache = Cache(job.plan.out, aside.engine)
    else:
        job.start_spark()
    others = earlier.read("spectra").dropna(subset=["n_matched"])
    others = others[others["run"].isin(changes.after.runs) & ~others["run"].isin(sheet["run"])]
    spectra = _AddedSpectra(aside, [spot for spot, _ in found], sheet, others)
    spectra.take_survey(facts for _, facts in found)
    return Addition(spectra, measure(aside, spectra, params, earlier))
