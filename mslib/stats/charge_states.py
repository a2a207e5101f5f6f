"""Features that are charge states of one molecule become a peptide (Mueller et al. 2007, section 2.10.3)."""

from __future__ import annotations

import numpy as np
import pandas as pd

from mslib.mz import PROTON, in_tolerances
from mslib.params.base import Tolerance


def neutral_masses(features: pd.DataFrame) -> np.ndarray:
    """NaN where the charge is unknown."""
    charge = _signed_charges(features)
    return np.where(charge != 0, features["mz"].to_numpy(float) * np.abs(charge) - charge * PROTON, np.nan)


def _signed_charges(features: pd.DataFrame) -> np.ndarray:
    charge = features["charge"].fillna(0).to_numpy(int)
    negative = features["polarity"].to_numpy(float) < 0 if "polarity" in features else False
    return np.where(negative, -np.abs(charge), charge)


def join_charge_states(features: pd.DataFrame, mass_tolerance: Tolerance, rt_tolerance: float) -> np.ndarray:
    """For each feature (mz, charge, rt, peptidoform), the position of the first feature of its peptide.

    Features of equal mass that elute together are joined, the closest first, as long as no charge repeats and no two
    identifications disagree. Then all features with the same identification are joined too.
    """
    charge = _signed_charges(features)
    identity = pd.factorize(features["peptidoform"])[0].tolist()
    groups = [[place] for place in range(len(features))]
    for first, second in _pairs(features, charge, mass_tolerance, rt_tolerance).tolist():
        joined = groups[first] + groups[second]
        if len({charge[it] for it in joined}) == len(joined) and len({identity[it] for it in joined} - {-1}) < 2:
            for place in joined:
                groups[place] = joined
    names = [max(identity[it] for it in group) for group in groups]
    keys = [name + len(groups) if name >= 0 else min(group) for name, group in zip(names, groups)]
    _, first, inverse = np.unique(np.array(keys, int), return_index=True, return_inverse=True)
    return first[inverse]


def _pairs(features: pd.DataFrame, charge: np.ndarray, tolerance: Tolerance, rt_tolerance: float) -> np.ndarray:
    """The pairs of features that agree in neutral mass, retention time and polarity, the closest first."""
    # Deferred: it takes 0.2 s, and profile loads this module before it has checked its arguments.
    from scipy.spatial import cKDTree

    mass, rt = neutral_masses(features), features["rt"].to_numpy(float)
    known = np.flatnonzero((mass > 0) & np.isfinite(rt))
    along = in_tolerances(mass[known], tolerance)
    points = np.c_[along, rt[known] / rt_tolerance, np.sign(charge[known])]
    pairs = cKDTree(points).query_pairs(1, p=np.inf, output_type="ndarray")
    distance = np.square(points[pairs[:, 0]] - points[pairs[:, 1]]).sum(axis=1)
    return known[pairs[np.lexsort((pairs[:, 1], pairs[:, 0], distance))]]
