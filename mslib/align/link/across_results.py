"""Matches the consensus features of two results that were processed separately."""

from __future__ import annotations

import numpy as np
import pandas as pd

from mslib.mz import channel

# Tolerances, as (relative m/z, seconds). Empirical: wide ones survive more drift, and admit more random pairs.
_INITIAL_TOLERANCE = np.array([5e-5, 60.0])
_MIN_TOLERANCE = np.array([5e-6, 5.0])
_MAX_TOLERANCE = np.array([1e-3, 120.0])
_SPECTRUM_TOLERANCE = 1e-3  # relative m/z, for spectra without retention times; wide enough for linear MALDI-TOF
_INITIAL_RADIUS = 20  # in tolerances; the first round must find pairs before the drift is known
_TOLERANCE_MADS = 8  # in median absolute residuals, which is 5.4 standard deviations of a normal distribution
# The drift is a running median over this many pairs. Empirical: more give a smoother curve that follows less detail.
_DRIFT_WINDOW = 101
_ROUNDS, _MIN_PAIRS = 3, 10  # empirical; with fewer pairs the drift and tolerances are left as they are
_CHARGES = 1000  # more than any ion has, so that charge and channel fit into one coordinate
_CHARGE_TOLERANCE = 0.01  # puts different charges 100 tolerances apart, beyond any search radius


def match_across_results(wanted: pd.DataFrame, offered: pd.DataFrame) -> np.ndarray:
    """For each wanted feature (mz, charge, rt), the position of its mutually nearest offered one, or -1.

    Polarities and FAIMS voltages are kept apart where both state them, and an unknown charge counts as 1. With
    retention times, the drift and both tolerances are estimated from the pairs, in three rounds.
    """
    stated = [name for name in ("polarity", "faims_cv") if _has_values(wanted, name) and _has_values(offered, name)]
    here, there = (
        np.c_[np.log(it["mz"]), it["rt"], np.maximum(it["charge"], 1) + _CHARGES * channel(it[stated])].astype(float)
        for it in (wanted, offered)
    )
    if np.isnan(here[:, 1]).any() or np.isnan(there[:, 1]).any():
        return _mutual_nearest(here[:, :1] / _SPECTRUM_TOLERANCE, there[:, :1] / _SPECTRUM_TOLERANCE, 1)
    tolerance, radius, moved = _INITIAL_TOLERANCE, _INITIAL_RADIUS, here.copy()
    for _ in range(_ROUNDS):
        found = _mutual_nearest(
            moved / np.r_[tolerance, _CHARGE_TOLERANCE], there / np.r_[tolerance, _CHARGE_TOLERANCE], radius
        )
        paired = np.flatnonzero(found >= 0)
        if len(paired) < _MIN_PAIRS:
            break
        paired = paired[np.argsort(here[paired, 1], kind="stable")]
        difference = there[found[paired], :2] - here[paired, :2]
        drift = pd.Series(difference[:, 1]).rolling(_DRIFT_WINDOW, min_periods=1, center=True).median()
        moved[:, 0] = here[:, 0] + np.median(difference[:, 0])
        moved[:, 1] = here[:, 1] + np.interp(here[:, 1], here[paired, 1], drift)
        mad = np.median(np.abs(there[found[paired], :2] - moved[paired, :2]), axis=0)
        tolerance, radius = np.clip(_TOLERANCE_MADS * mad, _MIN_TOLERANCE, _MAX_TOLERANCE), 1
    return _mutual_nearest(moved / np.r_[tolerance, _CHARGE_TOLERANCE], there / np.r_[tolerance, _CHARGE_TOLERANCE], 1)


def _has_values(features: pd.DataFrame, name: str) -> bool:
    return name in features and bool(np.nan_to_num(features[name].to_numpy(float)).any())


def _mutual_nearest(here: np.ndarray, there: np.ndarray, radius: float) -> np.ndarray:
    """For each point of `here`, the point of `there` within `radius` that is its mutual nearest neighbour, or -1."""
    from scipy.spatial import cKDTree  # deferred: it takes 0.2 s, and classify needs it only to predict new samples

    if not len(here) or not len(there):
        return np.full(len(here), -1)
    distance, nearest = cKDTree(there).query(here)
    _, back = cKDTree(here).query(there[nearest])
    return np.where((distance <= radius) & (back == np.arange(len(here))), nearest, -1)
