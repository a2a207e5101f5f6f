"""The stages of `mslib profile`."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd

from mslib._wording import some
from mslib.errors import MslibError
from mslib.io.samples.design import Design
from mslib.params.profile import ProfileParams
from mslib.pipelines.intensity_matrix import SampleMatrix, copy_runs, design_of, long_form, read_matrix
from mslib.pipelines.profile.quantify import quantify, write_groups
from mslib.pipelines.profile.targets import match_targets, write_empty
from mslib.pipelines.proteins.features import charge_tolerances, grouped_features, with_peptide_ids
from mslib.pipelines.proteins.intensities import read_ions
from mslib.pipelines.runner import Job
from mslib.results.store import StoredResult
from mslib.stats.ions import ion_numbers
from mslib.stats.kmeans import cluster
from mslib.stats.peptides import Ions, Proteins, ions_of, peptide_profiles, peptide_table, protein_profiles
from mslib.stats.profiles import as_profiles, profile_scores

_CELLS_IN_A_PART = 2_000_000  # of the table `profiles`; it bounds the memory of writing and reading one
_LEAST_CHANGE = 2  # fold, for a cluster to serve as a target


def run_stages(
    stored: StoredResult,
    sheet: str | None,
    sample_of: pd.Series,
    amounts: pd.DataFrame | None,
    params: ProfileParams,
    job: Job,
) -> None:
    samples = sample_of.unique().tolist() if amounts is None else amounts.index.tolist()
    with job.stage("read"):
        matrix = _read(job, stored, sheet, sample_of, samples)
    with job.stage("peptides"):
        features = _describe_features(job, stored, matrix.feature_ids, params)
        peptides = peptide_table(features, matrix.values)
        ions = _ions(job, stored, features, matrix, design_of(stored, sheet, "subset" in job.plan.options))
    with job.stage("quantify"):
        quantify(job, peptides, ions, matrix.samples)
    values, least = matrix.values[:, : len(samples)], _fewest_samples(job, len(samples), amounts, params)
    with job.stage("cluster"):
        changing = _cluster(job, features, values, samples, least, params)
    with job.stage("targets"):
        profiles = peptide_profiles(Ions(ions.peptide, ions.values[:, : len(samples)]), least)
        proteins = _write_protein_profiles(job, peptides, profiles, samples)
        targets = changing if amounts is None else amounts / amounts.sum()
        features = _with_best_sample(features, values, samples)
        match_targets(job, targets, features, peptides, profiles, proteins, params, are_given=amounts is not None)
    copy_runs(job, stored, sheet)


def _read(job: Job, stored: StoredResult, sheet: str | None, sample_of: pd.Series, samples: list[str]) -> SampleMatrix:
    """The intensities, with the profiled `samples` first."""
    if others := sample_of[~sample_of.isin(samples)].unique().tolist():
        job.warnings.append(
            f"Samples that the targets file lacks are quantified, but not profiled: {some(others, 20)}."
        )
    matrix = read_matrix(job.engine, stored, sample_of, samples + others, sheet)
    if not len(matrix.feature_ids):
        raise MslibError(f"{stored.root} has no features to profile")
    return matrix


def _describe_features(job: Job, stored: StoredResult, feature_ids: np.ndarray, params: ProfileParams) -> pd.DataFrame:
    """Writes the protein groups. Returns those features, each with its peptide and its group."""
    mass, rt = charge_tolerances(stored, params)
    job.estimated |= {"charge_mz_tolerance": str(mass), "charge_rt_tolerance": rt}
    features = with_peptide_ids(grouped_features(stored, params.proteins), (mass, rt))
    write_groups(job, features)
    return features[features["feature_id"].isin(feature_ids)].reset_index(drop=True)


def _ions(job: Job, stored: StoredResult, features: pd.DataFrame, matrix: SampleMatrix, design: pd.DataFrame) -> Ions:
    """An identified ion can be several features. The matrix does not tell their fractions, so they are read again."""
    ions, numbers = ions_of(features, matrix.values), ion_numbers(features)
    identified = np.bincount(numbers, features["sequence"].notna()) > 0
    if Design(design).fraction_place.any() and identified.any():
        ions.values[identified] = read_ions(job.engine, stored, features[identified[numbers]], design, matrix.samples)
    return ions


def _fewest_samples(job: Job, samples: int, amounts: pd.DataFrame | None, params: ProfileParams) -> int:
    """In which a feature has to be seen. One that matches a target is absent wherever the target is."""
    expected = samples if amounts is None else (amounts > 0).sum().min()
    least = job.estimated["min_samples"] = max(1, math.ceil(params.min_presence * expected))
    return least


def _write_protein_profiles(job: Job, peptides: pd.DataFrame, profiles: np.ndarray, samples: list[str]) -> Proteins:
    proteins = protein_profiles(peptides, profiles)
    job.draft.write("peptides", peptides.assign(outlier=pd.Series(proteins.outlier, proteins.members, "boolean")))
    points = long_form("protein", proteins.names, samples, share=proteins.profiles, sd=proteins.sd)
    job.draft.write("protein_profiles", points)
    return proteins


def _with_best_sample(features: pd.DataFrame, values: np.ndarray, samples: list[str]) -> pd.DataFrame:
    """The sample in which each feature is most intense, and so best picked for MS/MS."""
    values = np.nan_to_num(values)
    return features.assign(best_sample=np.array(samples)[values.argmax(axis=1)], intensity=values.max(axis=1))


def _cluster(
    job: Job, features: pd.DataFrame, values: np.ndarray, samples: Sequence[str], least: int, params: ProfileParams
) -> pd.DataFrame:
    """Writes the profiles and their clusters. Returns the centres that change, as samples by clusters."""
    profiles, present = as_profiles(values), (values > 0).sum(axis=1)
    step = max(1, _CELLS_IN_A_PART // len(samples))
    for part, start in enumerate(range(0, len(values), step)):
        rows = slice(start, start + step)
        points = long_form(
            "feature_id", features["feature_id"][rows], samples, intensity=values[rows], share=profiles[rows]
        )
        job.draft.write("profiles", points, part)
    usable = present >= least
    table = features.assign(n_samples=present, cluster=np.nan, score=np.nan)
    if not usable.any():
        job.warnings.append(
            f"No feature is in {least} of the {len(samples)} samples, so there are no profile clusters. The peptide "
            "and protein intensities do not need them; for profiles, try a lower min_presence."
        )
        job.draft.write("profile_features", table)
        write_empty(job, "profile_clusters")
        job.estimated |= {"clusters": 0, "gap": [], "gap_error": []}
        return pd.DataFrame(index=samples)
    members = profiles[usable]
    labels, centres, gap, gap_error = cluster(members, clusters=params.clusters)
    table.loc[usable, ["cluster", "score"]] = np.c_[labels + 1, profile_scores(members, centres[labels])]
    job.draft.write("profile_features", table)

    numbers = np.arange(len(centres)) + 1
    sd = np.array([members[labels == label].std(axis=0) for label in range(len(centres))])
    points = long_form("cluster", numbers, samples, share=centres, sd=sd)
    job.draft.write("profile_clusters", points.assign(n_features=np.bincount(labels).repeat(len(samples))))
    changes = centres.max(axis=1) >= _LEAST_CHANGE * centres.min(axis=1)
    job.estimated |= {"clusters": len(centres), "gap": gap.round(3), "gap_error": gap_error.round(3)}
    job.summary.append(
        f"{usable.sum():,} of {len(usable):,} features are in at least {least} of {len(samples)} samples. They form "
        f"{len(centres)} clusters, of which {changes.sum()} change twofold or more."
    )
    return pd.DataFrame(centres[changes].T, samples, [f"cluster{number}" for number in numbers[changes]])
