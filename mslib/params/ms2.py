"""The section `ms2`: whether and how fragment spectra are assigned to features."""

from __future__ import annotations

from dataclasses import dataclass

from mslib.params.base import Tolerance, setting

FIRST_ID_WITH_SPECTRA = 1  # the ids of the features become scan numbers, and GNPS takes scan 0 for scan 1


@dataclass(frozen=True)
class Ms2Params:
    enabled: bool = setting(False, "Whether MS2 spectra are read, and the best of each consensus feature is kept")
    mz_tolerance: Tolerance = setting(
        Tolerance(0.02, "Da"),
        "How far the precursor m/z that the file states may be from its peak in the survey scan. It is widened for "
        "a value that is rounded, and in a run whose own m/z error is larger",
    )
    max_window: float = setting(
        10.0, "A spectrum whose isolation window is wider than this, in m/z, is taken for DIA and not used", low=0
    )
    max_peaks: int = setting(1000, "A spectrum keeps so many of its most intense peaks", low=1, high=10_000)
