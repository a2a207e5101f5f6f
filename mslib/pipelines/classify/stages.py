"""The stages of `mslib classify` that train and validate a classifier, or cluster samples that have no labels."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from mslib._wording import counted, some
from mslib.errors import MslibError
from mslib.params.classify import ClassifyParams
from mslib.pipelines.classify.clusters import MOST_LEAVES, write_clusters
from mslib.pipelines.classify.labels import Labels, fold_groups
from mslib.pipelines.classify.model_file import MODEL_FILE, Classifier, Groups, write_classifier
from mslib.pipelines.classify.observations import for_training, observe
from mslib.pipelines.classify.outcome import write_performance, write_predictions
from mslib.pipelines.classify.variables import read_variables
from mslib.pipelines.intensity_matrix import copy_runs, intensity_table_of
from mslib.pipelines.proteins.features import grouped_features
from mslib.pipelines.runner import Job
from mslib.results.store import StoredResult
from mslib.stats.discriminant import Discriminant, floors, scaled
from mslib.stats.hierarchy import dendrogram
from mslib.stats.ranking import centroids, q_values
from mslib.stats.spread import Observations
from mslib.stats.validation import Learner, Model, Validation, Verdicts, cross_validate, learn, stratified_folds

_REPEATS = 20  # of the cross-validation, to average over the random splits
_REPEAT_BUDGET = 4_000_000  # cells of the matrix times repeats; in larger data the split matters little
_FEWEST_FOR_A_SPREAD = 4  # samples in the mean class; with three, related species of species96 pass for each other
_SMALLEST_CLUSTER = 0.2  # of the samples; without labels, it stands in for the smallest class in `min_presence`


class _Samples(NamedTuple):
    """The samples that have intensities, on the features that are usable."""

    label: pd.Series  # by sample; null where the class is not known
    features: pd.DataFrame
    values: np.ndarray  # (samples, features)


class _Training(NamedTuple):
    """The samples that have a label."""

    samples: Observations
    codes: np.ndarray  # the class of each, as a place in `classes`
    groups: np.ndarray  # those with the same number stay together in the folds
    classes: np.ndarray


def run_stages(stored: StoredResult, sheet: str | None, labels: Labels, params: ClassifyParams, job: Job) -> None:
    job.warnings.extend(labels.warnings)
    with job.stage("read"):
        samples = _read_samples(job, stored, sheet, labels, params)
    if labels.by is None:
        with job.stage("cluster"):
            are_spectra, log = intensity_table_of(stored).table == "peaks", params.scale == "log"
            write_clusters(job, samples.values, samples.label.index, are_spectra=are_spectra, log=log)
    else:
        _classify(job, stored, labels, samples, params)
    copy_runs(job, stored, sheet)


def _classify(job: Job, stored: StoredResult, labels: Labels, samples: _Samples, params: ClassifyParams) -> None:
    label, features, values = samples
    with job.stage("read"):
        observed = observe(job.engine, stored, labels.sample_of, label.index, values, features["feature_id"])
    known = label.notna().to_numpy()
    classes, codes = np.unique(label[known].to_numpy(object), return_inverse=True)
    groups = _groups(job, labels, label[known], params)
    training = _Training(for_training(observed.take(known)), codes, groups, classes)
    learner = partial(learn, log=params.scale == "log", features=params.features)
    if params.no_match_rate and len(codes) < _FEWEST_FOR_A_SPREAD * len(classes):
        job.warnings.append("The classes are so small that a sample of an unknown, related class may match one.")
    with job.stage("train"):
        model = learner(training.samples, codes, groups)
        _write_ranking(job, features, training, model.discriminant, params.level)
        _write_model(job, stored, str(labels.by), features, training, model, params)
    with job.stage("validate"):
        validation = _validate(job, learner, training, params)
        _write_predictions(job, label, classes, observed, model, validation, params.no_match_rate)
    with job.stage("cluster"):
        _write_dendrograms(job, training.samples.intensities, codes, label.index[known], model.discriminant)


def _read_samples(
    job: Job, stored: StoredResult, sheet: str | None, labels: Labels, params: ClassifyParams
) -> _Samples:
    names, proteins = labels.of_sample.index.tolist(), params.proteins if params.level == "protein" else None
    features, values = read_variables(job.engine, stored, sheet, labels.sample_of, names, proteins)
    has_values = ~np.isnan(values).all(axis=0)
    if not has_values.all():
        empty = labels.of_sample.index[~has_values]
        job.warnings.append(f"Samples without intensities were left out: {some(empty, 20)}.")
    label = labels.of_sample[has_values]
    if labels.by is None:
        if len(label) < 2:
            raise MslibError("there are no labels to learn from, and to cluster takes two samples with intensities")
        usable = _usable(values[:, has_values], len(label) * _SMALLEST_CLUSTER, params)
    else:
        sizes = label.value_counts()
        if len(sizes) < 2 or sizes.min() < 2:
            raise MslibError("too few samples have intensities: there must be two in each class")
        usable = _usable(values[:, has_values & labels.of_sample.notna().to_numpy()], sizes.min(), params)
    features = features[usable].reset_index(drop=True)
    if proteins is None and "protein" in features:
        groups = grouped_features(stored, params.proteins)
        features = features.merge(groups[["feature_id", "protein_group", "contaminant"]], how="left")
    return _Samples(label, features, np.ascontiguousarray(values[np.ix_(usable, has_values)].T))


def _groups(job: Job, labels: Labels, label: pd.Series, params: ClassifyParams) -> np.ndarray:
    if labels.group_of is None:
        return np.arange(len(label))
    groups, warnings = fold_groups(labels.group_of, label, is_named=params.fold_by is not None)
    job.warnings.extend(warnings)
    job.estimated["fold_by"] = labels.group_of.name
    job.summary.append(f"The folds keep {len(set(groups)):,} groups by '{labels.group_of.name}' together.")
    return groups


def _write_model(
    job: Job,
    stored: StoredResult,
    by: str,
    features: pd.DataFrame,
    training: _Training,
    model: Model,
    params: ClassifyParams,
) -> None:
    values = training.samples.intensities
    features = features.assign(level=np.nanmean(np.log2(np.where(values > 0, values, np.nan)), axis=0))
    source = intensity_table_of(stored).table, stored.root, stored.manifest["fingerprint"]
    groups = Groups(features["protein"].tolist(), params.proteins.peptides) if params.level == "protein" else None
    classifier = Classifier(
        by, training.classes.tolist(), *source, features, model.discriminant, groups, model.spread, params.no_match_rate
    )
    write_classifier(job.draft.path(MODEL_FILE), classifier)


def _write_predictions(
    job: Job,
    label: pd.Series,
    classes: np.ndarray,
    samples: Observations,
    model: Model,
    validation: Validation,
    no_match_rate: float,
) -> None:
    """Labelled samples get their verdicts from cross-validation, and the others from the final model."""
    known = label.notna().to_numpy()
    place = np.argsort(np.argsort(~known, kind="stable"))
    both = zip(validation.verdicts, model.judge(samples.take(~known)))
    verdicts = Verdicts(*(np.concatenate(it)[place] for it in both))
    fold = np.r_[validation.fold + 1, np.full((~known).sum(), np.nan)][place]
    if not known.all():
        job.summary.append(f"A class was predicted for {counted(int((~known).sum()), 'sample')} without a label.")
    write_predictions(job, label, classes, samples, verdicts, no_match_rate, fold)


def _usable(values: np.ndarray, smallest_class: float, params: ClassifyParams) -> np.ndarray:
    """Chosen without looking at who is in which class, so that it does not bias the cross-validation."""
    present = (values > 0).sum(axis=1)
    varies = np.isnan(values).any(axis=1) | (values != values[:, :1]).any(axis=1)
    usable = varies & (present >= max(1, params.min_presence * smallest_class))
    if not usable.any():
        raise MslibError(f"no {params.level} varies and is seen in enough samples; try a lower min_presence")
    return usable


def _write_ranking(job: Job, features: pd.DataFrame, training: _Training, model: Discriminant, level: str) -> None:
    values, classes = training.samples.intensities, training.classes
    fit = centroids(scaled(values, floors(values), model.log), training.codes)
    t_scores, p_values = fit.t_scores(), fit.p_values()
    ranking = features.assign(score=fit.scores(), p_value=p_values, q_value=q_values(p_values))
    ranking = ranking.assign(highest_in=classes[fit.mean.argmax(axis=0)], selected=features.index.isin(model.columns))
    ranking = ranking.sort_values("score", ascending=False, kind="stable").assign(rank=np.arange(len(ranking)) + 1)
    job.draft.write("ranking", ranking)
    means = {"label": np.tile(classes, len(features)), "mean": fit.mean.T.ravel(), "t_score": t_scores.T.ravel()}
    keys = features[["feature_id", "protein"] if level == "protein" else ["feature_id"]]
    job.draft.write("class_means", keys.loc[keys.index.repeat(len(classes))].assign(**means))
    job.estimated["features"] = len(model.columns)
    job.summary.append(
        f"{(ranking['q_value'] <= 0.05).sum():,} of {len(ranking):,} {level}s differ between the {len(classes)} "
        f"classes at 5% FDR; the classifier uses the best {len(model.columns):,}."
    )


def _validate(job: Job, learner: Learner, training: _Training, params: ClassifyParams) -> Validation:
    samples, codes, groups, classes = training
    repeats = params.repeats or int(np.clip(_REPEAT_BUDGET // samples.intensities.size, 1, _REPEATS))
    outcome = cross_validate(
        learner, samples, codes, groups, folds=params.folds, repeats=repeats, no_match_rate=params.no_match_rate
    )
    accuracies, confusion = outcome.accuracies, outcome.confusion.mean(axis=0)
    job.estimated |= {"repeats": len(accuracies), "accuracy": accuracies.mean(), "accuracy_sd": accuracies.std()}
    how = f"{len(accuracies)} x {params.folds}-fold"
    if len(set(groups)) <= params.folds:
        how = "leave-one-out" if len(set(groups)) == len(codes) else "leave-one-group-out"
    refused = confusion[:, -1].sum() / len(codes)
    job.summary.append(
        f"Accuracy {accuracies.mean():.3f} on {len(codes):,} samples in {how} cross-validation; always naming the "
        f"largest class gives {np.bincount(codes).max() / len(codes):.3f}."
        + (f" In {refused:.1%} of the tests there was no match, which counts as wrong." if refused else "")
    )
    write_performance(job, classes, confusion, codes, outcome.verdicts.probability)
    return outcome


def _write_dendrograms(job: Job, values: np.ndarray, codes: np.ndarray, names: pd.Index, model: Discriminant) -> None:
    # The distances grow with the square of the samples, so a large study is shown by a stratified share.
    shown = stratified_folds(codes, -(-len(codes) // MOST_LEAVES), np.random.default_rng(0)) == 0
    complete = scaled(values[shown], floors(values), model.log)
    trees = [
        dendrogram(columns, names[shown].tolist()).assign(features=which)
        for which, columns in (("all", complete), ("selected", complete[:, model.columns]))
    ]
    job.draft.write("dendrogram", pd.concat(trees, ignore_index=True))
