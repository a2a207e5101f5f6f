"""The m/z bins of an image: those of its frequent peaks that are not noise, and those of ions in small regions.

Among thousands of pixels, noise peaks leave no gaps on the m/z axis. Binning then cuts it into arbitrary slices, of
which the wide ones seem frequent, and it may cut through a rare ion. All m/z values here are in ascending order.
"""

from __future__ import annotations

import numpy as np

from mslib.align.mz.binning import Bins
from mslib.mz import in_tolerances
from mslib.params.base import Tolerance
from mslib.stats.spatial import FEWEST_PIXELS, Pixels

# A bin is a slice of noise if peaks lie this thickly on both sides, relative to inside it, and are enough to tell.
_FLANK_DENSITY, _FEWEST_IN_A_FLANK = 0.5, 20  # empirical


def image_bins(
    frequent: Bins, mz: np.ndarray, intensity: np.ndarray, owner: np.ndarray, tolerance: Tolerance, pixels: Pixels
) -> tuple[Bins, np.ndarray]:
    """The bins, and how many owners have a peak in each."""
    kept = frequent.take(~_is_noise(frequent, mz, tolerance))
    above = np.searchsorted(kept.high, mz)
    free = mz < np.append(kept.low, np.inf)[above]
    centres = _localised(mz[free], intensity[free], owner[free], tolerance, pixels)
    bins = _with_bins_at(kept, centres, tolerance)
    return bins, np.array([len(np.unique(owner[start:stop])) for start, stop in zip(*_rows(bins, mz))], np.int64)


def _rows(bins: Bins, mz: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return np.searchsorted(mz, bins.low), np.searchsorted(mz, bins.high, "right")


def _is_noise(bins: Bins, mz: np.ndarray, tolerance: Tolerance) -> np.ndarray:
    (start, stop), reach = _rows(bins, mz), tolerance.at(bins.mz)
    first, last = _rows(Bins(bins.mz, bins.low - reach, bins.high + reach), mz)
    flank = np.minimum(start - first, last - stop)
    return (flank >= _FEWEST_IN_A_FLANK) & (flank * (bins.high - bins.low) >= _FLANK_DENSITY * (stop - start) * reach)


def _localised(
    mz: np.ndarray, intensity: np.ndarray, owner: np.ndarray, tolerance: Tolerance, pixels: Pixels
) -> np.ndarray:
    """The m/z of ions that neighbouring pixels share. Windows of one tolerance, overlapping by half, are tested."""
    half = np.floor(2 * in_tolerances(mz, tolerance))
    windows = np.union1d(half - 1, half)
    starts, stops = np.searchsorted(half, windows), np.searchsorted(half, windows + 2)
    found = []
    for start, stop in np.column_stack([starts, stops])[stops - starts >= FEWEST_PIXELS]:
        if len(together := pixels.patches(owner[start:stop], intensity[start:stop])):
            found.append((mz[start + np.sort(together)[len(together) // 2]], len(together)))
    centre, size = np.unique(np.reshape(found, (-1, 2)), axis=0).T
    reach = tolerance.at(centre)
    near = zip(np.searchsorted(centre, centre - reach), np.searchsorted(centre, centre + reach, "right"))
    return centre[[at for at, (start, stop) in enumerate(near) if start + np.argmax(size[start:stop]) == at]]


def _with_bins_at(bins: Bins, centres: np.ndarray, tolerance: Tolerance) -> Bins:
    """The new bins are a tolerance wide, or end where another begins. No centre lies in one of `bins`."""
    above, reach = np.searchsorted(bins.mz, centres), tolerance.at(centres) / 2
    between = np.concatenate([[-np.inf], (centres[1:] + centres[:-1]) / 2, [np.inf]])
    floor = np.maximum(np.append(-np.inf, bins.high)[above], between[: len(centres)])
    ceiling = np.minimum(np.append(bins.low, np.inf)[above], between[1 : len(centres) + 1])
    low = np.maximum(centres - reach, np.nextafter(floor, np.inf))
    high = np.minimum(centres + reach, np.nextafter(ceiling, -np.inf))
    return Bins(*(np.insert(old, above, new) for old, new in zip(bins, (centres, low, high))))
