"""The median and the robust spread of one spectrum."""

from __future__ import annotations

import numpy as np

from mslib.stats.robust import MAD_TO_SIGMA

# These affect only speed. The sample's middle ranks, three standard deviations to either side, enclose the median.
_SAMPLE, _RANKS_AROUND, _FEWEST_TO_SAMPLE = 900, 45, 4000


def median(values: np.ndarray) -> float:
    """The median of finite values, selected among those that a sample puts near it (Floyd and Rivest 1975)."""
    if not len(values):
        return 0.0
    middle, is_odd = divmod(len(values), 2)
    if len(values) >= _FEWEST_TO_SAMPLE:
        sample = np.sort(values[:: len(values) // _SAMPLE])
        is_below = values < sample[len(sample) // 2 - _RANKS_AROUND]
        near = values.compress((values <= sample[len(sample) // 2 + _RANKS_AROUND]) & ~is_below)
        if 0 < (rank := middle - np.count_nonzero(is_below)) < len(near):
            values, middle = near, int(rank)
    parted = np.partition(values, middle)
    return float(parted[middle] if is_odd else (parted[:middle].max() + parted[middle]) / 2)


def mad(intensity: np.ndarray) -> float:
    """The median absolute deviation, scaled to estimate a normal distribution's standard deviation."""
    return MAD_TO_SIGMA * median(np.abs(intensity - median(intensity)))
