"""What takes the place of a profile's steps when a spectrum is a list of peaks. Nothing here interpolates."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from mslib._arrays import nearest
from mslib.params.base import Tolerance
from mslib.spectrum.noise import median
from mslib.spectrum.scaling import Curve

# The limits are empirical; see "Tolerances" in docs/peak-lists.md.
_CLOSE_GAPS = 0.05  # the quantile of the gaps within lists that shows what they resolve
_ISOTOPE_GAP, _FINE_GAP = 1.5, 0.05  # Da
_HEAVY, _HEAVY_SHARE = 5000, 0.1  # lists of linear mode have this share of their peaks beyond this m/z,
_RESOLVED_SCATTER = 60e-6  # or differ from each other by more than this, apart from a common shift
_TALLEST = 20  # peaks of a list that are looked for in the next
_LINEAR_PPM = 2000  # MALDIquant's default
_ISOTOPE_REACH = 0.4  # Da; two peaks that are 1 Da apart lie further than this from their mean
_RESOLVED_PPM, _FINEST_PPM = (100, 500), 5
_ERRORS_IN_A_BIN, _BINS_IN_A_WARP = 5, 3


def listed(mz: np.ndarray, heights: np.ndarray) -> Curve:
    """A height of zero is no peak, and of rows with the same m/z the highest counts. The m/z are ascending."""
    mz, first = np.unique(mz, return_index=True)
    heights = np.maximum.reduceat(heights, first)
    return mz[heights > 0], heights[heights > 0]


def divisor(peaks: Curve, method: str, pqn_reference: Curve | None, tolerance: Tolerance) -> float:
    """The total ion current of a list is the sum of its heights, and PQN compares the peaks that both lists have."""
    mz, heights = peaks
    if not heights.any():
        return 0.0
    if method == "none":
        return 1.0
    if method == "median":
        return median(heights)
    if method == "pqn" and pqn_reference is not None and len(pqn_reference[0]):
        at = nearest(mz, pqn_reference[0])
        is_shared = np.abs(mz[at] - pqn_reference[0]) <= tolerance.at(pqn_reference[0])
        if is_shared.any():
            return median((heights[at] / pqn_reference[1])[is_shared])
    return float(heights.sum())


def tolerances(lists: Sequence[Curve]) -> dict[str, str]:
    """The settings that suit these lists, from how close their neighbours lie and how well the lists agree."""
    mz = np.concatenate([it[0] for it in lists])
    gaps, above = np.concatenate([np.diff(it[0]) for it in lists]), np.concatenate([it[0][1:] for it in lists])
    gap = np.quantile(gaps, _CLOSE_GAPS) if len(gaps) else np.inf
    errors = [_errors(*pair) for pair in pairwise(lists)]
    error, scatter = _typical(errors), _typical([it - median(it) for it in errors])
    # A sparse or deisotoped list has no close neighbours even if its spectrum had.
    if gap > _ISOTOPE_GAP and (np.mean(mz > _HEAVY) > _HEAVY_SHARE or scatter > _RESOLVED_SCATTER):
        return dict.fromkeys(("bin.tolerance", "warp.tolerance"), f"{_LINEAR_PPM}ppm")
    ppm = float(np.clip(1e6 * _ISOTOPE_REACH / mz.max(), *_RESOLVED_PPM))
    if gap < _FINE_GAP:
        half_gap = np.quantile(gaps / above, _CLOSE_GAPS) / 2
        ppm = min(ppm, max(1e6 * half_gap, 1e6 * _ERRORS_IN_A_BIN * error, _FINEST_PPM))
    ppm -= ppm % 10 ** int(np.log10(ppm))  # one digit, so that similar studies get the same
    return {"bin.tolerance": f"{ppm:g}ppm", "warp.tolerance": f"{_BINS_IN_A_WARP * ppm:g}ppm"}


def _errors(one: Curve, other: Curve) -> np.ndarray:
    """The relative distances from a list's tall peaks to their like in another."""
    tall = one[0][np.argsort(-one[1], kind="stable")[:_TALLEST]]
    errors = other[0][nearest(other[0], tall)] / tall - 1
    return errors[np.abs(errors) < 1e-6 * _LINEAR_PPM]


def _typical(errors: Sequence[np.ndarray]) -> float:
    return median(np.abs(np.concatenate([[], *errors])))
