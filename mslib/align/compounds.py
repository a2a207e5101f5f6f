"""Matches listed ions to consensus features by m/z and, where both have one, by time.

Ions are rows of the table `compound_list` whose tolerances are filled in. Features have `feature_id`, `mz`, `rt`,
`charge`, `n_runs` and `intensity`, and may have `polarity`.
"""

from __future__ import annotations

import numpy as np
import pandas as pd

from mslib._arrays import ranges

NAME_SEPARATOR = " | "  # names have commas, and those of lipids have semicolons, as in Cer 18:1;O2/16:0
_TOLERANCE_SDS = 4  # a tolerance is taken for so many standard deviations, as in the alignment's windows
# What a tenfold intensity adds to a match's log odds. Empirical: it picks the main peak where the list has no time,
# and yields to a time that is nearer by half the tolerance.
_TENFOLD = 0.5
# In Da. They keep the mass defect, so that decoys lie among real ions. They avoid the steps of common homologues.
_DECOY_SHIFTS = 1.0005 * np.array([-11, -9, -7, -5, 5, 7, 9, 11])


def match_ions(ions: pd.DataFrame, features: pd.DataFrame) -> pd.DataFrame:
    """Each pair of an `ion`, which is a position, and a `feature_id`, with its `cost`: the lower, the better."""
    features = features.sort_values("mz", kind="stable")
    mz, reach = ions["mz"].to_numpy(), ions["mz_tolerance"].to_numpy()
    first, stop = np.searchsorted(features["mz"].to_numpy(float), [mz - reach, mz + reach])
    ion, near = np.repeat(np.arange(len(ions)), stop - first), features.iloc[ranges(first, stop)]
    listed = {name: ions[name].to_numpy(float)[ion] for name in ("rt", "rt_tolerance", "charge", "polarity")}
    seen = {name: it.to_numpy(float) for name, it in near.reindex(columns=["mz", "rt", "charge", "polarity"]).items()}
    in_mz, in_time = (
        (seen["mz"] - mz[ion]) / reach[ion],
        np.nan_to_num((seen["rt"] - listed["rt"]) / listed["rt_tolerance"]),
    )
    is_other_ion = (seen["charge"] * listed["charge"] > 0) & (seen["charge"] != listed["charge"])
    is_other_ion |= seen["polarity"] * listed["polarity"] < 0
    runs, intensity = np.fmax(near.reindex(columns=["n_runs", "intensity"]).to_numpy(float).T, 1)
    cost = _TOLERANCE_SDS**2 * (in_mz**2 + in_time**2) / 2 - np.log(runs) - _TENFOLD * np.log10(intensity)
    pairs = pd.DataFrame({"ion": ion, "feature_id": near["feature_id"].to_numpy(np.int64), "cost": cost})
    return pairs[(np.abs(in_time) <= 1) & ~is_other_ion].sort_values(["cost", "feature_id", "ion"], ignore_index=True)


def names_of(ions: pd.DataFrame, features: pd.DataFrame) -> pd.Series:
    """For each feature, under its index, the names that match it, or null."""
    pairs = match_ions(ions, features)
    pairs = pairs.assign(name=ions["name"].to_numpy()[pairs["ion"]]).drop_duplicates(["feature_id", "name"])
    return features["feature_id"].map(pairs.groupby("feature_id")["name"].agg(NAME_SEPARATOR.join))


def decoy_ions(ions: pd.DataFrame) -> pd.DataFrame:
    """The same list several times, at masses that it does not name."""
    return pd.concat([ions.assign(mz=ions["mz"] + it / np.maximum(ions["charge"], 1)) for it in _DECOY_SHIFTS])
