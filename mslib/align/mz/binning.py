"""Bins of peaks from many spectra, by splitting at the largest gap (Gibb and Strimmer 2016, section 11.2.7).

A bin depends only on the peaks near it, so a block of the m/z axis that is read with `margin` on either side gives
exactly the bins that the whole axis gives there.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mslib._jit import bare_kernel, kernel
from mslib.params.base import Tolerance
from mslib.spectrum.baseline import as_floats

REFERENCE = -1  # the owner of the peaks that the `reference` method bins around
METHODS = ("strict", "relaxed", "reference")
_STRICT, _AROUND_REFERENCE = METHODS.index("strict"), METHODS.index("reference")  # as the kernels take them
# A bin is at most two tolerances wide, so five hold two bins. The second constant allows for a relative tolerance
# growing across the margin.
_MARGIN_TOLERANCES, _MARGIN_GROWTH = 5, 10


class Bins(NamedTuple):
    """Disjoint m/z intervals in ascending order. A spectrum's member of a bin is its highest peak in the interval."""

    mz: np.ndarray
    low: np.ndarray
    high: np.ndarray

    def take(self, which: np.ndarray) -> Bins:
        return Bins(self.mz[which], self.low[which], self.high[which])

    def members(self, mz: np.ndarray, intensity: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For one spectrum's peaks: the bins that have a member, ascending, and that peak's index."""
        highest = np.full(len(self.mz), -1)
        high, mz, intensity = map(as_floats, (self.high, mz, intensity))
        _find_highest(self.low.searchsorted(mz, side="right") - 1, high, mz, intensity, highest)
        (bins,) = (highest >= 0).nonzero()
        return bins, highest[bins]


@bare_kernel
def _find_highest(
    bin_below: np.ndarray, high: np.ndarray, mz: np.ndarray, intensity: np.ndarray, highest: np.ndarray
) -> None:
    """The first of equals wins."""
    for peak in range(len(mz)):
        at = bin_below[peak]
        if at >= 0 and mz[peak] <= high[at] and (highest[at] < 0 or intensity[peak] > intensity[highest[at]]):
            highest[at] = peak


class Binned(NamedTuple):
    bins: Bins
    member_bin: np.ndarray  # one entry per member of a bin
    member_owner: np.ndarray

    def frequent(self, min_frequency: float, group_of_owner: np.ndarray) -> np.ndarray:
        """Which bins have a member in at least that fraction of any one group. Owners in group -1 are not counted."""
        group = group_of_owner[self.member_owner]
        kept = np.zeros(len(self.bins.mz), bool)
        for label, size in zip(*np.unique(group_of_owner[group_of_owner >= 0], return_counts=True)):
            count = np.bincount(self.member_bin[group == label], minlength=len(kept))
            kept |= (count > 0) & (count >= min_frequency * size - 1e-9)
        return kept


def margin(mz: float, tolerance: Tolerance) -> float:
    """More than twice the width of the widest bin near `mz`."""
    return _MARGIN_TOLERANCES * tolerance.at(abs(mz)) * (1 + _MARGIN_GROWTH * tolerance.relative)


def bin_peaks(
    mz: np.ndarray,
    intensity: np.ndarray,
    owner: np.ndarray,
    tolerance: Tolerance,
    method: str = "strict",
    reference: np.ndarray | None = None,
) -> Binned:
    """Bin peaks given in any order. `owner` numbers the spectra from zero.

    All peaks of a bin lie within the tolerance of their mean, and `strict` also allows an owner only one of them.
    With `reference`, a bin instead holds exactly one of the reference m/z values and lies within the tolerance of that.
    """
    if method == "reference" and reference is not None:
        mz, intensity = np.append(mz, reference), np.append(intensity, np.zeros(len(reference)))
        owner = np.append(owner, np.full(len(reference), REFERENCE))
    order = np.argsort(mz, kind="stable")
    mz, owner = np.asarray(mz, np.float64)[order], np.asarray(owner, np.int64)[order]
    first = np.zeros(len(mz), bool)
    if len(mz):
        _split(mz, owner, METHODS.index(method), float(tolerance.absolute), float(tolerance.relative), first)
    starts, index = np.flatnonzero(first), np.cumsum(first) - 1
    low, high = mz[starts], mz[np.append(starts[1:], len(mz))[: len(starts)] - 1]
    members = np.flatnonzero(owner != REFERENCE)
    if method != "strict":
        members = members[np.argsort(-np.asarray(intensity)[order][members], kind="stable")]
        pairs = index[members] * (owner.max(initial=0) + 1) + owner[members]
        members = np.sort(members[np.unique(pairs, return_index=True)[1]])
    centred_on = np.flatnonzero(owner == REFERENCE) if method == "reference" else members
    count = np.bincount(index[centred_on], minlength=len(starts))
    centre = np.bincount(index[centred_on], mz[centred_on], len(starts)) / np.maximum(count, 1)
    members = members[count[index[members]] > 0]
    renumbered = np.cumsum(count > 0) - 1
    return Binned(Bins(centre, low, high).take(count > 0), renumbered[index[members]], owner[members])


@kernel
def _split(mz: np.ndarray, owner: np.ndarray, method: int, absolute: float, relative: float, first: np.ndarray) -> None:
    """Set `first` for the first peak of each bin, by splitting intervals at their largest gap until they are bins.

    The gaps are put into a Cartesian tree, in which `left` and `right` give the largest gap on either side of a split.
    """
    size = len(mz)
    # Gap g lies before peak g; zero stands for no gap.
    left, right, stack = np.zeros(size, np.int64), np.zeros(size, np.int64), np.zeros(size + 1, np.int64)
    depth = 0
    for gap in range(1, size):
        while depth and mz[stack[depth - 1]] - mz[stack[depth - 1] - 1] < mz[gap] - mz[gap - 1]:
            depth -= 1
            left[gap] = stack[depth]
        if depth:
            right[stack[depth - 1]] = gap
        stack[depth] = gap
        depth += 1
    starts, stops = np.zeros(size + 1, np.int64), np.zeros(size + 1, np.int64)
    owners = 0
    for i in range(size):
        owners = max(owners, owner[i] + 1)
    seen_at = np.zeros(owners + 1, np.int64)
    stops[0], depth, first[0] = size, 1, True
    while depth:
        depth -= 1
        gap, start, stop = stack[depth], starts[depth], stops[depth]
        if gap == 0 or _is_bin(mz[start:stop], owner[start:stop], method, absolute, relative, seen_at, gap):
            continue
        first[gap] = True
        stack[depth], stops[depth] = left[gap], gap
        stack[depth + 1], starts[depth + 1], stops[depth + 1] = right[gap], gap, stop
        depth += 2


@kernel
def _is_bin(
    mz: np.ndarray, owner: np.ndarray, method: int, absolute: float, relative: float, seen_at: np.ndarray, stamp: int
) -> bool:
    """Whether these peaks need no further split. `seen_at` marks owners with `stamp`, so it never needs clearing."""
    if mz[-1] - mz[0] > 2 * (absolute + relative * mz[-1]):
        return False
    total, count = 0.0, 0
    for i in range(len(mz)):
        if method == _STRICT:
            if seen_at[owner[i]] == stamp:
                return False
            seen_at[owner[i]] = stamp
        if method != _AROUND_REFERENCE or owner[i] == REFERENCE:
            total += mz[i]
            count += 1
    if method == _AROUND_REFERENCE and count != 1:
        return count == 0
    centre = total / count
    return max(centre - mz[0], mz[-1] - centre) < absolute + relative * centre
