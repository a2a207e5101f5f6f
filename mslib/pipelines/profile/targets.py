"""The stage of `profile` that scores peptides, proteins and unidentified features against each target."""

from __future__ import annotations

import numpy as np
import pandas as pd

from mslib.params.profile import ProfileParams
from mslib.pipelines.intensity_matrix import long_form
from mslib.pipelines.runner import Job
from mslib.results.schema import definition
from mslib.stats.mixture import TwoNormals
from mslib.stats.peptides import Proteins, rank_proteins
from mslib.stats.profiles import profile_scores, score_mixture

_TABLES = ("proteins", "peptide_scores", "candidates", "score_histograms")
_FOLLOWS = 0.5  # the paper's threshold for a candidate
_BINS = 80  # of the report's histogram of scores
_MOST_SENTENCES = 12  # targets that the summary names


def match_targets(
    job: Job,
    targets: pd.DataFrame,
    features: pd.DataFrame,
    peptides: pd.DataFrame,
    profiles: np.ndarray,
    proteins: Proteins,
    params: ProfileParams,
    *,
    are_given: bool,
) -> None:
    """`targets` are profiles in columns; `profiles` has a row for each of `peptides`. Each target gets a part."""
    job.draft.write("targets", long_form("target", targets.columns, targets.index, share=targets.to_numpy(float).T))
    usable, identified = profiles.any(axis=1), peptides["sequence"].notna().to_numpy()
    job.estimated["mixtures"] = mixtures = {}
    if targets.columns.empty or not usable.any():
        write_empty(job, *_TABLES)
        return
    for part, name in enumerate(targets):
        target = targets[name].to_numpy()
        scores = profile_scores(profiles, target)
        mixture = score_mixture(scores[usable], target, bounded=params.mixture == "bounded")
        mixtures[name] = {"weight": mixture.weight, "mean": mixture.mean, "sd": mixture.sd}
        probability = mixture.probability_low(scores)
        scored = peptides[["peptide_id"]].assign(score=scores, probability=probability)
        ranked = rank_proteins(proteins, target, mixture, probability)
        candidates = features.merge(scored[usable & ~identified & (probability > _FOLLOWS)], on="peptide_id")
        candidates = candidates.sort_values(["score", "feature_id"])
        tables = ranked, scored[usable & identified], candidates, _histogram(scores[usable], mixture)
        for table, rows in zip(_TABLES, tables):
            job.draft.write(table, rows.assign(target=name), part)
        if are_given and part < _MOST_SENTENCES:
            job.summary.append(_sentence(name, ranked[ranked["probability"] > _FOLLOWS], len(candidates)))


def write_empty(job: Job, *tables: str) -> None:
    for table in tables:
        job.draft.write(table, pd.DataFrame(columns=list(definition(table)["columns"])))


def _histogram(scores: np.ndarray, mixture: TwoNormals) -> pd.DataFrame:
    counts, edges = np.histogram(scores, _BINS, (0, max(scores.max(), 1e-6)))
    middles = (edges[1:] + edges[:-1]) / 2
    following, other = np.exp(mixture.log_densities(middles)) * len(scores) * edges[1]
    return pd.DataFrame({"score": middles, "n_peptides": counts, "following": following, "other": other})


def _sentence(target: str, followers: pd.DataFrame, candidates: int) -> str:
    named = [f"{row.protein} ({row.probability:.3f})" for row in followers.head(3).itertuples()]
    more = f" and {len(followers) - 3:,} more proteins" if len(followers) > 3 else ""
    proteins = ", ".join(named) or "none"
    return f"Proteins that match target profile {target}: {proteins}{more}; unidentified features: {candidates:,}."
