"""The stages of `mslib profile`."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd

from mslib._wording import some
from mslib.errors import MslibError
from mslib.params.base import Tolerance
from mslib.params.profile import ProfileParams
from mslib.pipelines.intensity_matrix import (
    SampleMatrix,
    copy_runs,
    long_form,
    read_features,
    read_matrix,
)
from mslib.pipelines.profile.quantify import quantify
from mslib.pipelines.profile.targets import match_targets
from mslib.pipelines.runner import Job
from mslib.results.store import StoredResult, read_frames
from mslib.stats.charge_states import join_charge_states
from mslib.stats.kmeans import cluster
from mslib.stats.peptides import IDENTITY, Ions, Proteins, ions_of, peptide_profiles, peptide_table, protein_profiles
from mslib.stats.profiles import as_profiles, profile_scores

_CELLS_IN_A_PART = 2_000_000  # of the table `profiles`; it bounds the memory of writing and reading one
_LEAST_CHANGE = 2  # fold, for a cluster to serve as a target
_SAMPLED_PARTS = 3  # of the MasterMap, from which the scatter between runs is read
_CHARGE_SIGMAS = 3
# The tolerances between charge states, in ppm and seconds: the narrowest, and those of a single run. Empirical.
_NARROWEST, _WITHOUT_SCATTER = [3, 2], {"mz": 10, "rt_aligned": 5}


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
        matrix, features = _read(job, stored, sample_of, samples)
    with job.stage("peptides"):
        first = join_charge_states(features, *_charge_tolerances(job, stored, params))
        features["peptide_id"] = matrix.feature_ids[first]
        peptides, ions = peptide_table(features, matrix.values), ions_of(features, matrix.values)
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


def _read(
    job: Job, stored: StoredResult, sample_of: pd.Series, samples: list[str]
) -> tuple[SampleMatrix, pd.DataFrame]:
    """The intensities, with the profiled `samples` first, and the features."""
    if others := sample_of[~sample_of.isin(samples)].unique().tolist():
        job.warnings.append(
            f"Samples that the targets file lacks are quantified, but not profiled: {some(others, 20)}."
        )
    matrix = read_matrix(job.engine, stored, sample_of, samples + others)
    if not len(matrix.feature_ids):
        raise MslibError(f"{stored.root} has no features to profile")
    features = read_features(stored, matrix.feature_ids)
    return matrix, features.assign(**{name: None for name in IDENTITY if name not in features})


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


def _charge_tolerances(job: Job, stored: StoredResult, params: ProfileParams) -> tuple[Tolerance, float]:
    """A peptide's charge states are taken to agree in mass and time as well as one ion does from run to run."""
    blocks = stored.block_paths("mastermap")
    columns = ["feature_id", "mz", "rt_aligned", "filled"]
    rows = pd.concat(read_frames(paths, columns) for paths in blocks[:: max(1, len(blocks) // _SAMPLED_PARTS)])
    rows = rows[~rows["filled"].to_numpy(bool)]
    scatter = rows.assign(mz=1e6 * np.log(rows["mz"])).groupby("feature_id")[["mz", "rt_aligned"]].std().median()
    ppm, seconds = np.maximum(_CHARGE_SIGMAS * scatter, _NARROWEST).fillna(_WITHOUT_SCATTER).round(1)
    mass, rt = params.charge_mz_tolerance or Tolerance(ppm, "ppm"), params.charge_rt_tolerance or seconds
    job.estimated |= {"charge_mz_tolerance": str(mass), "charge_rt_tolerance": rt}
    return mass, rt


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
    if not usable.any():
        raise MslibError(f"no feature is in {least} of the {len(samples)} samples; try a lower min_presence")
    members = profiles[usable]
    labels, centres, gap, gap_error = cluster(members, clusters=params.clusters)
    table = features.assign(n_samples=present, cluster=np.nan, score=np.nan)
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
