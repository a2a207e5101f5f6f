"""Bins of equal width that follow from the m/z range alone, as in DRIAMS (Weis et al. 2022).

A bin holds its lower edge, and the last one also its upper edge.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from mslib.align.mz.binning import Binned, Bins

_DECIMALS = 9  # so that 0.3 / 0.1 is three bins, and a point at 1000.3 lies on an edge


class FixedBins(NamedTuple):
    edges: np.ndarray

    @classmethod
    def over(cls, low: float, high: float, width: float) -> FixedBins:
        count = max(1, math.ceil(round((high - low) / width, _DECIMALS)))
        return cls((low + width * np.arange(count + 1)).round(_DECIMALS))

    @property
    def bins(self) -> Bins:
        low, high = self.edges[:-1], self.edges[1:]
        return Bins(((low + high) / 2).round(_DECIMALS), low, np.append(np.nextafter(high[:-1], 0), high[-1]))

    def bin_of(self, mz: np.ndarray) -> np.ndarray:
        """The bin of each m/z, or -1."""
        return np.where(mz <= self.edges[-1], np.searchsorted(self.edges[:-1], mz, side="right") - 1, -1)

    def sums(self, mz: np.ndarray, intensity: np.ndarray) -> np.ndarray:
        return np.bincount(self.bin_of(mz) + 1, intensity, len(self.edges))[1:]

    def profile_sums(self, mz: np.ndarray, intensity: np.ndarray) -> np.ndarray:
        """NaN in the bins that the spectrum does not reach."""
        is_reached = (self.edges[1:] > mz[0]) & (self.edges[:-1] <= mz[-1])
        return np.where(is_reached, self.sums(mz, intensity), np.nan)

    def binned(self, mz: np.ndarray, owner: np.ndarray) -> Binned:
        """As `bin_peaks`."""
        members = np.column_stack([self.bin_of(mz), owner])
        return Binned(self.bins, *np.unique(members[members[:, 0] >= 0], axis=0).T)


def whole_bins(low: float, high: float, width: float, *, origin: float | None, widens: bool) -> tuple[float, float]:
    """The range cut back, or widened, to edges that lie a multiple of the width from `origin`, or from zero."""
    origin = origin or 0.0
    first, last = (round((end - origin) / width, _DECIMALS) for end in (low, high))
    if widens or math.floor(last) <= math.ceil(first):
        first, last = math.floor(first), math.ceil(last)
    return round(origin + width * math.ceil(first), _DECIMALS), round(origin + width * math.floor(last), _DECIMALS)
