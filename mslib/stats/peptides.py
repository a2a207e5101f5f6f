"""From features to peptides and proteins, and how well each follows a target (Mueller et al. 2007, section 2.10)."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from mslib.stats.charge_states import neutral_masses
from mslib.stats.ions import ion_numbers
from mslib.stats.mixture import TwoNormals
from mslib.stats.profiles import as_profiles, consensus, probability_of_any, profile_scores

IDENTITY = ["sequence", "peptidoform", "protein", "shared"]


class Ions(NamedTuple):
    """The charge states of the peptides, in order of peptide."""

    peptide: np.ndarray  # a position among the peptides
    values: np.ndarray  # (ions, samples)


class Proteins(NamedTuple):
    names: list[str]
    profiles: np.ndarray
    sd: np.ndarray
    members: np.ndarray  # the peptides that were tested, as positions among all
    owner: np.ndarray  # each member's protein
    outlier: np.ndarray  # of each member


def peptide_table(features: pd.DataFrame, values: np.ndarray) -> pd.DataFrame:
    """A row for each `peptide_id` of the features, ascending. The strongest feature gives the mass and time."""
    ordered = features.assign(mass=neutral_masses(features)).iloc[np.argsort(-np.nansum(values, axis=1), kind="stable")]
    by_peptide = ordered.groupby("peptide_id")
    described = ["mass", "rt", *IDENTITY, "protein_group", "evidence", "counted"]
    return by_peptide[described].first().assign(n_features=by_peptide.size()).reset_index()


def ions_of(features: pd.DataFrame, values: np.ndarray) -> Ions:
    """Where several features are one ion, each sample takes the largest: a sum would count replicates twice."""
    peptide = np.unique(features["peptide_id"], return_inverse=True)[1]
    ions = ion_numbers(features)
    order = np.argsort(ions, kind="stable")
    starts = np.flatnonzero(np.diff(ions[order], prepend=-1))
    return Ions(peptide[order][starts], np.fmax.reduceat(values[order], starts))


def peptide_profiles(ions: Ions, least_samples: int) -> np.ndarray:
    """From the sum of the ions that are in enough samples; all zero for a peptide that has no such ion."""
    usable = (ions.values > 0).sum(axis=1, keepdims=True) >= least_samples
    starts = np.flatnonzero(np.r_[True, np.diff(ions.peptide) != 0])
    return as_profiles(np.add.reduceat(np.nan_to_num(ions.values) * usable, starts))


def own_proteins(peptides: pd.DataFrame) -> pd.Series:
    """The protein group of each peptide that counts for one."""
    return peptides["protein_group"].where(peptides["counted"])


def protein_profiles(peptides: pd.DataFrame, profiles: np.ndarray) -> Proteins:
    protein = own_proteins(peptides)
    members = np.flatnonzero(protein.notna().to_numpy() & profiles.any(axis=1))
    names, owner = np.unique(protein.to_numpy(object)[members], return_inverse=True)
    centres, sd = np.full((2, len(names), profiles.shape[1]), np.nan)
    outlier = np.zeros(len(members), bool)
    for place, own in pd.Series(owner).groupby(owner).indices.items():
        centres[place], outlier[own] = consensus(profiles[members[own]])
        if len(own) > 1:
            sd[place] = profiles[members[own[~outlier[own]]]].std(axis=0, ddof=1)
    return Proteins(names.tolist(), centres, sd, members, owner, outlier)


def rank_proteins(proteins: Proteins, target: np.ndarray, mixture: TwoNormals, of_peptide: np.ndarray) -> pd.DataFrame:
    """Best first. `of_peptide` holds the probability of every peptide.

    Equation 7 rises to 1 with the number of peptides, whatever their profiles. So a protein's probability is that of
    its consensus profile under the peptides' mixture.
    """
    kept, count = ~proteins.outlier, len(proteins.names)
    scores = profile_scores(proteins.profiles, target)
    table = pd.DataFrame(
        {
            "protein": proteins.names,
            "probability": mixture.probability_low(scores),
            "probability_any": probability_of_any(of_peptide[proteins.members[kept]], proteins.owner[kept], count),
            "score": scores,
            "n_peptides": np.bincount(proteins.owner[kept], minlength=count),
            "n_outliers": np.bincount(proteins.owner[~kept], minlength=count),
        }
    )
    # The probability never rises with the score, and unlike the score it has ties.
    return table.sort_values("score", kind="stable").assign(rank=np.arange(count) + 1)
