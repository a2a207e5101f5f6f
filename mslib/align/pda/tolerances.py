"""PDA's thresholds for a study: those that were given, and the rest from what its runs show."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mslib.mz import REFERENCE_MZ
from mslib.params.base import Tolerance
from mslib.params.pda import PdaPeakParams

_MAX_TOLERANCE_DA = 0.4  # under half a unit, so that nominal masses stay apart
_UNIT_RESOLUTION_DA = 0.1  # a wider tolerance is a quadrupole's or ion trap's, and is the same in Da at any m/z
# The rest are empirical. Wider tolerances split fewer peaks between runs, and merge more neighbours.
# Tolerances in spreads between runs. Listed peaks get a wider one in m/z, as they have no scatter of scans to add.
_MZ_SPREADS, _LISTED_MZ_SPREADS, _LISTED_RT_SPREADS = 3, 4, 3
# The retention-time tolerance in peak widths and in scans. Apexes closer than 0.6 widths show no valley between them.
_RT_WIDTHS, _RT_SCANS = 0.6, 2.5
_MAX_SHIFT_WIDTHS, _MAX_SHIFT_SPREADS = 2, 4  # the drift that is bridged, in peak widths or spreads, whichever is more
_MAX_PEAK_WIDTHS = 8  # a signal that is this many times wider than usual is background
_MIN_CENTROIDS = 5  # in a peak, over all runs


class Instrument(NamedTuple):
    """What one run shows by itself."""

    mz_tolerance: float  # Da at REFERENCE_MZ
    peak_width: float  # seconds at half height
    scan_interval: float


@dataclass(frozen=True)
class Thresholds:
    """Times are seconds."""

    mz: Tolerance
    rt: float
    max_shift: float
    min_features: int
    max_width: float
    peak_width: float  # the usual width at half height
    scan_intervals: tuple[float, ...]  # of each run
    per_scan: bool = True  # a feature is a centroid of one scan, not a whole chromatographic peak


def estimate_thresholds(
    runs: Sequence[Instrument | None], per_scan: bool, mz_spread: float, rt_spread: float, given: PdaPeakParams
) -> Thresholds:
    """The spreads are those of the difference between two runs, in ppm and seconds."""
    known = [run for run in runs if run and per_scan]
    within, width, interval = np.median(known, axis=0).tolist() if known else (0.0, 0.0, 1.0)
    between = (_MZ_SPREADS if known else _LISTED_MZ_SPREADS) * mz_spread * REFERENCE_MZ * 1e-6
    mz = within if known and len(runs) == 1 else max(within, between)
    rt = max(_RT_WIDTHS * width, _RT_SCANS * interval) if known else _LISTED_RT_SPREADS * rt_spread
    width = width or rt  # listed peaks say nothing of their width
    max_shift = max(_MAX_SHIFT_WIDTHS * width, _MAX_SHIFT_SPREADS * rt_spread)
    return Thresholds(
        mz=given.mz_tolerance or as_tolerance(mz),
        rt=given.rt_tolerance or _rounded(rt),
        max_shift=_rounded(max_shift) if given.max_shift is None else given.max_shift,
        min_features=given.min_features or (_MIN_CENTROIDS if per_scan else 1),
        max_width=_rounded(_MAX_PEAK_WIDTHS * width) if given.max_width is None else given.max_width or np.inf,
        peak_width=_rounded(width),
        scan_intervals=tuple(run.scan_interval if run else interval for run in runs),
        per_scan=per_scan,
    )


def as_tolerance(daltons: float) -> Tolerance:
    """A tolerance of this width at REFERENCE_MZ: in ppm at high resolution, and otherwise in Da."""
    if daltons > _UNIT_RESOLUTION_DA:
        return Tolerance(_rounded(min(daltons, _MAX_TOLERANCE_DA)), "Da")
    return Tolerance(_rounded(daltons / REFERENCE_MZ * 1e6), "ppm")


def _rounded(value: float) -> float:
    """Round to three digits, so that the figure in the report reproduces the result when it is given as a setting."""
    return float(f"{value:.3g}")
