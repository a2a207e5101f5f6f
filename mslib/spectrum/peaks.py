"""Peaks of one spectrum: local maxima above the noise, and the monoisotopic ones among them."""

from __future__ import annotations

import numpy as np

from mslib._arrays import nearest
from mslib._jit import kernel
from mslib.spectrum.baseline import as_floats

ISOTOPE_SPACING = 1.00235  # the mean over peptides (Park et al. 2008)
_POISSON_SLOPE, _POISSON_OFFSET = 0.000594, 0.03091  # the Poisson mean as a line in mass (Breen et al. 2000)
_PRECEDING_SHARE = 0.5  # empirical: a peak is an isotope if the one before predicts this share of its height
_PAIR_FOLD = 1.7  # empirical: by how much the ratio of a weak pair may be off
_MOST_ISOTOPES = 10


def local_maxima(intensity: np.ndarray, half_window: int, threshold: float | np.ndarray = 0.0) -> np.ndarray:
    """Indices of the points above `threshold` that are highest in their window. The first of equals wins."""
    values = as_floats(intensity)
    candidates = np.flatnonzero(values > np.maximum(threshold, 0.0))
    return candidates[: _keep_highest(values, int(half_window), candidates)].copy()


@kernel
def _keep_highest(values: np.ndarray, half_window: int, candidates: np.ndarray) -> int:
    kept = 0
    for i in candidates:
        # Looking outwards from the middle rejects a point on a slope at the first step.
        for step in range(1, half_window + 1):
            if (i >= step and values[i - step] >= values[i]) or (
                i + step < len(values) and values[i + step] > values[i]
            ):
                break
        else:
            candidates[kept] = i
            kept += 1
    return kept


def monoisotopic(
    mz: np.ndarray,
    intensity: np.ndarray,
    min_isotopes: int = 3,
    min_correlation: float = 0.95,
    tolerance: float = 1e-4,
) -> np.ndarray:
    """Deisotoping: indices of the monoisotopic peaks of singly charged isotope patterns (Breen et al. 2000).

    A pattern's heights have to correlate with the Poisson distribution of a peptide of its mass, and its first peak
    must not follow one that is high enough to be the true first. Any two points correlate, so a pair has to have
    about the right ratio.
    Longer patterns are taken first, then lighter ones, and no peak serves in two. `tolerance` is relative.
    """
    sizes = range(min_isotopes, _MOST_ISOTOPES + 1)
    if len(mz) < sizes[0]:
        return np.empty(0, np.int64)
    expected = mz[:, None] + ISOTOPE_SPACING * np.arange(sizes[-1])
    members = nearest(mz, expected)
    found = np.abs(mz[members] - expected) <= tolerance * expected
    found[:, 1:] &= np.diff(members, axis=1) > 0
    rate = _poisson_mean(mz)
    poisson = np.cumprod(np.column_stack([np.ones(len(mz)), rate[:, None] / np.arange(1, sizes[-1])]), axis=1)
    following = members[:, 1]
    found[following[found[:, 1] & is_isotope(mz, intensity[following], intensity)], 0] = False
    taken, first = np.zeros(len(mz), bool), []
    for size in reversed(sizes):
        starts = np.flatnonzero(found[:, :size].all(axis=1))
        heights, model = intensity[members[starts, :size]], poisson[starts, :size]
        if size > 2:
            fits = _row_correlation(heights, model) > min_correlation
        else:
            implied = heights[:, 1] / model[:, 1]
            fits = (implied < _PAIR_FOLD * heights[:, 0]) & (heights[:, 0] < _PAIR_FOLD * implied)
        for start in starts[fits]:
            if not taken[members[start, :size]].any():
                taken[members[start, :size]] = True
                first.append(start)
    return np.sort(np.array(first, np.int64))


def _row_correlation(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    a, b = a - a.mean(axis=1, keepdims=True), b - b.mean(axis=1, keepdims=True)
    with np.errstate(divide="ignore", invalid="ignore"):
        return (a * b).sum(axis=1) / np.sqrt((a * a).sum(axis=1) * (b * b).sum(axis=1))


def is_isotope(mass: np.ndarray, height: np.ndarray, height_before: np.ndarray) -> np.ndarray:
    """Whether the peptide one isotope below a peak would account for much of its height."""
    return height_before * _poisson_mean(mass) > _PRECEDING_SHARE * height


def _poisson_mean(mass: np.ndarray) -> np.ndarray:
    return np.maximum(_POISSON_SLOPE * mass - _POISSON_OFFSET, 1e-6)
