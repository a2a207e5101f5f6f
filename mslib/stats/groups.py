"""Summaries of values by group. The groups are found once, and no values are sorted, unlike in pandas."""

from __future__ import annotations

import numpy as np

from mslib._jit import bare_kernel


class Groups:
    """`label` gives each value's group, from 0 to `count` - 1. NaN values are left out."""

    def __init__(self, label: np.ndarray, count: int) -> None:
        self._label, self._count = label.astype(np.int64, copy=False), count
        self._starts = np.append(0, np.cumsum(np.bincount(self._label, minlength=count)))

    def medians(self, values: np.ndarray) -> np.ndarray:
        medians = np.full(self._count, np.nan)
        _medians(self._label, _plain(values), self._starts, self._starts[:-1].copy(), np.empty(len(values)), medians)
        return medians

    def maxima(self, values: np.ndarray) -> np.ndarray:
        maxima = np.full(self._count, np.nan)
        _maxima(self._label, _plain(values), maxima)
        return maxima

    def commonest(self, values: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
        """Of small whole numbers, where 0 has no vote. A tie goes to the lowest."""
        best, votes = np.zeros(self._count, np.int64), np.zeros(self._count)
        for value in np.flatnonzero(np.bincount(values)[1:]) + 1:
            is_own = values == value
            count = np.bincount(self._label[is_own], None if weights is None else weights[is_own], self._count)
            best, votes = np.where(count > votes, value, best), np.maximum(count, votes)
        return best

    def rank_from_last(self) -> np.ndarray:
        """For each value, how many of its group come after it."""
        rank = np.empty(len(self._label), np.int64)
        _rank_from_last(self._label, np.diff(self._starts), rank)
        return rank


def _plain(values: np.ndarray) -> np.ndarray:
    """A read-only or strided array would have each kernel compiled again."""
    return np.require(values, np.float64, ["C", "W"])


@bare_kernel
def _medians(
    label: np.ndarray, values: np.ndarray, starts: np.ndarray, ends: np.ndarray, held: np.ndarray, medians: np.ndarray
) -> None:
    for i in range(len(label)):
        if not np.isnan(values[i]):
            held[ends[label[i]]] = values[i]
            ends[label[i]] += 1
    for group in range(len(medians)):
        start, end = starts[group], ends[group]
        if end > start:
            middle = (start + end) // 2
            _select(held, start, end, middle)
            lower = held[middle] if (end - start) % 2 else held[start]
            for i in range(start, middle):
                lower = max(lower, held[i])
            medians[group] = (lower + held[middle]) / 2


@bare_kernel
def _select(values: np.ndarray, start: int, end: int, k: int) -> None:
    """Hoare's quickselect in `values[start:end]`, with partitions that do not branch on the values."""
    while end - start > 1:
        pivot, below = values[(start + end) // 2], start
        for i in range(start, end):
            value = values[i]
            values[i], values[below] = values[below], value
            below += value < pivot
        if k < below:
            end = below
        elif below > start:
            start = below
        else:  # the pivot is the least, so its equals go to the front instead
            for i in range(start, end):
                value = values[i]
                values[i], values[below] = values[below], value
                below += value == pivot
            if k < below:
                return
            start = below


@bare_kernel
def _maxima(label: np.ndarray, values: np.ndarray, maxima: np.ndarray) -> None:
    for i in range(len(label)):
        if values[i] > maxima[label[i]] or np.isnan(maxima[label[i]]):
            maxima[label[i]] = values[i]


@bare_kernel
def _rank_from_last(label: np.ndarray, left: np.ndarray, rank: np.ndarray) -> None:
    for i in range(len(label)):
        left[label[i]] -= 1
        rank[i] = left[label[i]]
