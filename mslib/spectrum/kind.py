"""Tells linear profiles, reflector profiles and peak lists apart, from the points of one spectrum."""

from __future__ import annotations

import numpy as np

from mslib.params.maldi import LINEAR, PEAK_LIST, REFLECTOR, Kind

# The limits are empirical.
_EVEN_STEPS = 0.5  # the share of a profile's steps that are like the next, even if its zeros are left out
_STEP_CHANGE = 0.25  # relative; m/z values that were rounded for a text file change a step by less
_COARSEST_STEP = 0.125  # m/z; with fewer than eight points from one isotope to the next, they cannot be modelled


def kind_of(mz: np.ndarray, intensity: np.ndarray, is_regular: bool) -> Kind:
    steps = np.diff(mz)
    if not is_regular and np.mean(np.abs(np.diff(steps)) <= _STEP_CHANGE * steps[1:]) < _EVEN_STEPS:
        return PEAK_LIST
    return REFLECTOR if steps[len(steps) // 2] < _COARSEST_STEP and _resolves_isotopes(mz, intensity) else LINEAR


def _resolves_isotopes(mz: np.ndarray, intensity: np.ndarray) -> bool:
    """Whether the tallest peak falls half of the way to its surroundings before the next isotope."""
    apex = mz[np.argmax(intensity)]
    near, around = (intensity[slice(*np.searchsorted(mz, [apex - reach, apex + reach]))] for reach in (0.5, 10))
    return bool(near.min() < (near.max() + np.median(around)) / 2)
