"""The peptide and the protein group of each consensus feature.

Both come from the whole of `consensus`, so they do not depend on the samples that an analysis takes.
"""

from __future__ import annotations

import numpy as np
import pandas as pd

from mslib.params.base import Tolerance
from mslib.params.profile import ProfileParams
from mslib.params.proteins import ProteinParams
from mslib.params.resolve import resolve
from mslib.results.store import StoredResult, read_frames
from mslib.stats.charge_states import join_charge_states
from mslib.stats.peptides import IDENTITY
from mslib.stats.protein_groups import protein_groups

_SAMPLED_PARTS = 3  # of the MasterMap, from which the scatter between runs is read
_CHARGE_SIGMAS = 3
# The tolerances between charge states, in ppm and seconds: the narrowest, and those of a single run. Empirical.
_NARROWEST, _WITHOUT_SCATTER = [3, 2], {"mz": 10, "rt_aligned": 5}


def grouped_features(stored: StoredResult, params: ProteinParams) -> pd.DataFrame:
    """`consensus` in order of `feature_id`, with the columns of `protein_groups`."""
    features = stored.read("consensus").sort_values("feature_id", ignore_index=True)
    features = features.assign(**{name: None for name in IDENTITY if name not in features})
    return features.join(protein_groups(features, params))


def with_peptide_ids(features: pd.DataFrame, tolerances: tuple[Tolerance, float]) -> pd.DataFrame:
    """An unidentified charge state also gets the protein group of its peptide."""
    features = features.assign(peptide_id=features["feature_id"].to_numpy()[join_charge_states(features, *tolerances)])
    by_peptide = features.groupby("peptide_id")
    first = by_peptide["protein_group"].first().reindex(features["peptide_id"]).to_numpy(object)
    return features.assign(protein_group=first, counted=by_peptide["counted"].transform("any"))


def group_columns(stored: StoredResult, *, with_peptides: bool) -> pd.DataFrame:
    """By `feature_id`, what an export adds to `consensus`. It follows the settings of the result's `profile`."""
    params = profile_params(stored)
    features = grouped_features(stored, params.proteins)
    if with_peptides:
        features = with_peptide_ids(features, charge_tolerances(stored, params))
    return features.set_index("feature_id").drop(columns=stored.columns("consensus") + IDENTITY, errors="ignore")


def charge_tolerances(stored: StoredResult, params: ProfileParams) -> tuple[Tolerance, float]:
    """A peptide's charge states are taken to agree in mass and time as well as one ion does from run to run."""
    blocks = stored.block_paths("mastermap")
    columns = ["feature_id", "mz", "rt_aligned", "filled"]
    rows = pd.concat(read_frames(paths, columns) for paths in blocks[:: max(1, len(blocks) // _SAMPLED_PARTS)])
    rows = rows[~rows["filled"].to_numpy(bool)]
    scatter = rows.assign(mz=1e6 * np.log(rows["mz"])).groupby("feature_id")[["mz", "rt_aligned"]].std().median()
    ppm, seconds = np.maximum(_CHARGE_SIGMAS * scatter, _NARROWEST).fillna(_WITHOUT_SCATTER).round(1)
    return params.charge_mz_tolerance or Tolerance(ppm, "ppm"), params.charge_rt_tolerance or seconds


def profile_params(stored: StoredResult) -> ProfileParams:
    """Those with which `profile` was added to the result, or else the defaults."""
    return resolve(ProfileParams, stored=stored.manifest.get("analyses", {}).get("profile", {}).get("parameters"))
