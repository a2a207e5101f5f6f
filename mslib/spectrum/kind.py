"""Tells linear profiles, reflector profiles and peak lists apart, from the points of one spectrum."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mslib.params.maldi import LINEAR, PEAK_LIST, REFLECTOR, Kind
from mslib.spectrum import zeros
from mslib.spectrum.quality import is_regular

_PEPTIDE_SPACING = 1.000495  # the masses of peptides lie near its multiples (Mann 1995)

# The other limits are empirical. Those of a peak list:
_FEWEST_POINTS, _FEWEST_OF_AN_UNEVEN_PROFILE = 6, 500
_WIDEST_STEP, _WIDEST_RELATIVE_STEP = 5.0, 0.01  # of a profile; a polymer's peaks are as even, but further apart
_ISOTOPE_STEP, _ISOTOPE_SHARE = 0.06, 0.4  # in a list of clusters, this share of the steps are within so much of 1
_SAMPLED_POINTS = 200
_WIDEST_UNEVEN_STEP, _SMOOTH_CORRELATION = 5e-4, 0.7  # of a profile on no grid: relative, and between neighbours

# Those of resolved isotopes:
COARSEST_STEP = 0.26  # m/z; with under four points from one isotope to the next, they run together
_SEGMENTS = 16  # of the axis; the surroundings of the tallest point in each are examined
_BINS_PER_MZ, _REACH = 4, 8  # the surroundings are averaged in such bins, over so many m/z on either side
_PERIODIC, _BROAD = 2.5, 0.6  # mean squared change over half an m/z, over that over a whole one; noise gives 1
_NOISE_QUANTILE, _ISOTOPE_IN_NOISE, _LEAST_ISOTOPE = 0.8, 3, 0.02
_FEWEST_IONS = 6  # at an apex, in units of the least signal; stray ions fall 1 m/z apart by chance
_LOWEST_SHARE = 1 / 3  # of the middle m/z; linear mode too resolves the matrix ions below it

# Those of peptides, in m/z:
_LIGHTEST_PEPTIDE, _HEAVIEST_LIPID = 500, 1000
_DEFECT_SCATTER = 0.12
_LIPID_OFFSETS = 0.08, 0.35  # their hydrogen puts them so far above the peptides


class Resolved(NamedTuple):
    """The tallest peaks of a reflector profile."""

    peak_points: float  # full width at half maximum
    resolving_power: float
    step: float  # of the axis, at the heaviest of them
    are_peptides: bool


class Traits(NamedTuple):
    kind: Kind | None  # None for a finely sampled profile with too few peaks to judge it by
    resolved: Resolved | None = None
    restored_points: int = 0  # where its zeros were left out, the number of points with them
    reach: float = 0.0  # and how far beyond its ends they may go on


def traits_of(mz: np.ndarray, intensity: np.ndarray) -> Traits:
    if len(mz) < _FEWEST_POINTS:
        return Traits(PEAK_LIST)
    if zeros.is_whole(mz):
        return Traits(PEAK_LIST) if _is_even_list(mz) else _of_profile(mz, intensity)
    steps = np.diff(mz)
    if np.mean(np.abs(steps - 1) < _ISOTOPE_STEP) > _ISOTOPE_SHARE and zeros.rounding(mz) < 1:
        return Traits(PEAK_LIST)
    if gaps := zeros.find_gaps(mz, intensity):
        return _of_profile(*zeros.with_zeros(mz, intensity))._replace(restored_points=gaps.points, reach=gaps.reach)
    is_long = len(mz) >= _FEWEST_OF_AN_UNEVEN_PROFILE
    if is_long and (is_regular(mz) or _is_rounded_grid(mz) or _is_smooth(mz, intensity)):
        return _of_profile(mz, intensity)
    return Traits(PEAK_LIST)


def _is_even_list(mz: np.ndarray) -> bool:
    """A polymer's series; or a peak in each m/z, whose steps vary by more than rounding explains."""
    some = mz[len(mz) // 2 - 1 :][:_SAMPLED_POINTS]
    step = (some[-1] - some[0]) / (len(some) - 1)
    if abs(step - 1) < _ISOTOPE_STEP:
        return bool(np.abs(np.diff(some, 2)).max() > 2.5 * zeros.rounding(mz) + 1e-3)
    return bool(step > max(_WIDEST_STEP, _WIDEST_RELATIVE_STEP * some[-1]))


def _is_rounded_grid(mz: np.ndarray) -> bool:
    return bool(np.abs(np.diff(mz, 2)).max() < 2.5 * zeros.rounding(mz))


def _is_smooth(mz: np.ndarray, intensity: np.ndarray) -> bool:
    root, is_dense = np.sqrt(intensity), np.median(np.diff(mz) / mz[1:]) < _WIDEST_UNEVEN_STEP
    return bool(is_dense and np.mean(np.diff(root) ** 2) < 2 * (1 - _SMOOTH_CORRELATION) * root.var())


def _of_profile(mz: np.ndarray, intensity: np.ndarray) -> Traits:
    """Each segment's tallest peak votes with its m/z, so that neither a spike nor the matrix ions decide."""
    middle = len(mz) // 2
    if _step_at(mz, middle) > COARSEST_STEP:
        return Traits(LINEAR)
    size = max(1, len(mz) // _SEGMENTS)
    segments = intensity[: len(mz) // size * size].reshape(-1, size)
    apexes = segments.argmax(axis=1) + size * np.arange(len(segments))
    is_resolved, is_broad = _votes(mz, intensity, mz[apexes])
    resolved, broad = apexes[is_resolved], apexes[is_broad]
    if mz[resolved].sum() <= mz[broad].sum() or mz[resolved[-1]] < _LOWEST_SHARE * mz[middle]:
        return Traits(LINEAR if len(broad) > 1 else None)
    points, steps = np.array([(_width(mz, intensity, apex), _step_at(mz, apex)) for apex in resolved]).T
    # The tallest are the best measured, and the least likely to be chemical noise.
    tall = intensity[resolved] >= np.median(intensity[resolved])
    width, power = (float(np.median(it[tall])) for it in (points, mz[resolved] / (points * steps)))
    return Traits(REFLECTOR, Resolved(width, power, float(steps[-1]), _are_peptides(mz[resolved])))


def _step_at(mz: np.ndarray, index: int) -> float:
    near = mz[max(index - 4, 0) : index + 5]
    return max(float(near[-1] - near[0]) / (len(near) - 1), 1e-9)


def _votes(mz: np.ndarray, intensity: np.ndarray, centres: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Which surroundings show resolved isotopes, and which a peak that is broader than their spacing."""
    half, whole, centre = _BINS_PER_MZ // 2, _BINS_PER_MZ, _BINS_PER_MZ * _REACH
    edges = np.searchsorted(mz, centres[:, None] + (np.arange(-centre, centre + 2) - 0.5) / whole)
    counts, bins = np.diff(edges), np.empty((len(centres), 2 * centre + 1))
    for row, own in zip(bins, edges):
        row[:] = np.add.reduceat(intensity[: own[-1] + 1], np.minimum(own, len(mz) - 1))[:-1]
    bins /= np.maximum(counts, 1)
    is_outside = (edges[:, 1:] == 0) | (edges[:, :-1] == len(mz))
    bins = np.where(is_outside, 0, bins - np.where(is_outside, np.inf, bins).min(axis=1, keepdims=True))
    over_half, over_whole = (((bins[:, lag:] - bins[:, :-lag]) ** 2).mean(axis=1) for lag in (half, whole))
    noise = np.sort(np.abs(np.diff(bins)))[:, int(_NOISE_QUANTILE * 2 * centre)]
    apex, valley, isotope, next_valley = bins[:, centre : centre + 2 * whole : half].T
    has_isotope = isotope - np.maximum(valley, next_valley) > np.maximum(
        _ISOTOPE_IN_NOISE * noise, _LEAST_ISOTOPE * apex
    )
    is_peak = (apex > 2 * np.maximum(bins[:, 0], bins[:, -1])) & ~is_outside.any(axis=1)
    is_resolved = (over_half > _PERIODIC * over_whole) | has_isotope
    for at in np.flatnonzero(is_resolved):
        near = intensity[edges[at, 0] : edges[at, -1]]
        rise = near - near.min()
        is_resolved[at] = rise.max() > _FEWEST_IONS * rise[rise > 0].min()
    return is_resolved, ~is_resolved & is_peak & (over_half < _BROAD * over_whole)


def _width(mz: np.ndarray, intensity: np.ndarray, apex: int) -> float:
    """The points about an apex that are above half of its height over the surroundings."""
    start, stop = np.searchsorted(mz, mz[apex] + np.array([-1, 1]))
    near = intensity[start:stop]
    below = np.concatenate([[-1], np.flatnonzero(near < (intensity[apex] + near.min()) / 2), [len(near)]])
    after = np.searchsorted(below, apex - start)
    return float(below[after] - below[after - 1] - 1)


def _are_peptides(mz: np.ndarray) -> bool:
    """Whether the mass defects agree. Lipids share an offset too, but among heavier ions it is one of calibration."""
    phases = np.exp(2j * np.pi * mz / _PEPTIDE_SPACING)
    offset, typical = np.angle(phases.sum()), np.median(mz)
    scatter = np.median(np.abs(np.angle(phases * np.exp(-1j * offset)))) / (2 * np.pi)
    are_lipids = typical < _HEAVIEST_LIPID and _LIPID_OFFSETS[0] < offset / (2 * np.pi) < _LIPID_OFFSETS[1]
    return bool(typical > _LIGHTEST_PEPTIDE and scatter < _DEFECT_SCATTER and not are_lipids)
