"""Replicate peak lists as one, as MALDIquant's `mergeMassPeaks` gives it after `binPeaks`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mslib.align.mz.binning import Binned, Bins, bin_peaks
from mslib.params.base import Tolerance

PeakList = tuple[np.ndarray, np.ndarray]  # m/z, and the height of each


class BinnedPeaks(NamedTuple):
    """At most one peak for each bin, in the order of the bins."""

    bin: np.ndarray
    mz: np.ndarray
    intensity: np.ndarray


def in_bins(bins: Bins, mz: np.ndarray, intensity: np.ndarray) -> BinnedPeaks:
    found, at = bins.members(mz, intensity)
    return BinnedPeaks(found, mz[at], intensity[at])


def by_sample(binned: Binned, sample_of_list: np.ndarray) -> Binned:
    """With the samples as owners in place of their lists, each a member of a bin once."""
    samples = sample_of_list.max(initial=0) + 1
    pairs = np.unique(binned.member_bin * samples + sample_of_list[binned.member_owner])
    return Binned(binned.bins, *np.divmod(pairs, samples))


def merge_binned(lists: Sequence[BinnedPeaks], method: str) -> BinnedPeaks:
    """The `mean`, `median` or `sum` of the heights in each bin. A list without a peak there has no say."""
    if len(lists) == 1:
        return lists[0]
    bins, mz, heights = map(np.concatenate, zip(*lists))
    order = np.lexsort((mz, heights, bins))
    mz, heights = mz[order], heights[order]
    found, first, count = np.unique(bins[order], return_index=True, return_counts=True)
    if method == "median":
        merged = (heights[first + (count - 1) // 2] + heights[first + count // 2]) / 2
    else:
        merged = np.add.reduceat(heights, first) / (count if method == "mean" else 1)
    return BinnedPeaks(found, np.add.reduceat(mz, first) / count, merged)


def merge_lists(lists: Sequence[PeakList], tolerance: Tolerance, method: str, min_frequency: float = 0.0) -> PeakList:
    """Bin the lists strictly among themselves, and merge the bins that this share of them has."""
    mz, heights = map(np.concatenate, zip(*lists))
    binned = bin_peaks(mz, heights, np.repeat(np.arange(len(lists)), [len(it[0]) for it in lists]), tolerance)
    bins = binned.bins.take(binned.frequent(min_frequency, np.zeros(len(lists), np.int64)))
    return merge_binned([in_bins(bins, *it) for it in lists], method)[1:]
