"""The stages of `mslib classify` that train and validate a classifier."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from mslib._wording import some
from mslib.errors import MslibError
from mslib.params.classify import ClassifyParams
from mslib.pipelines.classify.labels import Labels
from mslib.pipelines.classify.model_file import MODEL_FILE, Classifier, Groups, write_classifier
from mslib.pipelines.classify.predict import prediction_rows, write_performance
from mslib.pipelines.classify.variables import read_variables
from mslib.pipelines.intensity_matrix import copy_runs, intensity_table_of
from mslib.pipelines.proteins.features import grouped_features
from mslib.pipelines.runner import Job
from mslib.results.store import StoredResult
from mslib.stats.discriminant import Discriminant, floors, scaled, train
from mslib.stats.hierarchy import dendrogram
from mslib.stats.ranking import Centroids, q_values
from mslib.stats.validation import cross_validate, stratified_folds

_REPEATS = 20  # of the cross-validation, to average over the random splits
_REPEAT_BUDGET = 20_000_000  # cells of the matrix times repeats; in larger data the split matters little
_MOST_LEAVES = 2000  # of a dendrogram, whose distances grow with their square


class _Samples(NamedTuple):
    """The samples that have intensities, on the features that are usable."""

    label: pd.Series  # by sample; null where the class is not known
    features: pd.DataFrame
    values: np.ndarray  # (samples, features)
    classes: np.ndarray
    codes: np.ndarray  # the class of each labelled sample, as a place in `classes`

    @property
    def is_labelled(self) -> np.ndarray:
        return self.label.notna().to_numpy()


def run_stages(stored: StoredResult, sheet: str | None, labels: Labels, params: ClassifyParams, job: Job) -> None:
    job.warnings.extend(labels.warnings)
    with job.stage("read"):
        samples = _read_samples(job, stored, sheet, labels, params)
    training = np.ascontiguousarray(samples.values[samples.is_labelled])
    with job.stage("train"):
        model = _train(job, stored, labels.by, samples, training, params)
    with job.stage("validate"):
        held_out = _validate(job, training, samples.codes, samples.classes, params)
        _write_predictions(job, samples, model, held_out)
    with job.stage("cluster"):
        _write_dendrograms(job, training, samples.codes, samples.label.index[samples.is_labelled], model)
    copy_runs(job, stored, sheet)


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
    known = label.notna().to_numpy()
    classes, codes = np.unique(label[known].to_numpy(object), return_inverse=True)
    if len(classes) < 2 or np.bincount(codes).min() < 2:
        raise MslibError("too few samples have intensities: there must be two in each class")
    usable = _usable(values[:, np.flatnonzero(has_values)[known]], np.bincount(codes).min(), params)
    features = features[usable].reset_index(drop=True)
    if proteins is None and "protein" in features:
        groups = grouped_features(stored, params.proteins)
        features = features.merge(groups[["feature_id", "protein_group", "contaminant"]], how="left")
    return _Samples(label, features, values[np.ix_(usable, has_values)].T, classes, codes)


def _train(
    job: Job, stored: StoredResult, by: str, samples: _Samples, values: np.ndarray, params: ClassifyParams
) -> Discriminant:
    """Writes the ranking of the features, and the classifier."""
    model, fit = train(values, samples.codes, log=params.scale == "log", features=params.features)
    _write_ranking(job, samples.features, samples.classes, model, fit, params.level)
    features = samples.features.assign(level=np.nanmean(np.log2(np.where(values > 0, values, np.nan)), axis=0))
    source = intensity_table_of(stored).table, stored.root, stored.manifest["fingerprint"]
    groups = Groups(features["protein"].tolist(), params.proteins.peptides) if params.level == "protein" else None
    classifier = Classifier(by, samples.classes.tolist(), *source, features, model, groups)
    write_classifier(job.draft.path(MODEL_FILE), classifier)
    return model


def _write_predictions(job: Job, samples: _Samples, model: Discriminant, held_out: np.ndarray) -> None:
    """Labelled samples get their probabilities from cross-validation, and the others from the final model."""
    posterior, known = model.probabilities(samples.values[:, model.columns]), samples.is_labelled
    posterior[known] = held_out
    rows = prediction_rows(samples.label, samples.classes, posterior)
    job.draft.write("predictions", rows.assign(cross_validated=known))
    if not known.all():
        job.summary.append(f"The classes of {(~known).sum():,} samples without a label were predicted.")


def _usable(values: np.ndarray, smallest_class: int, params: ClassifyParams) -> np.ndarray:
    """Chosen without looking at who is in which class, so that it does not bias the cross-validation."""
    present = (values > 0).sum(axis=1)
    varies = np.isnan(values).any(axis=1) | (values != values[:, :1]).any(axis=1)
    usable = varies & (present >= max(1, params.min_presence * smallest_class))
    if not usable.any():
        raise MslibError(f"no {params.level} varies and is seen in enough samples; try a lower min_presence")
    return usable


def _write_ranking(
    job: Job, features: pd.DataFrame, classes: np.ndarray, model: Discriminant, fit: Centroids, level: str
) -> None:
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


def _validate(
    job: Job, values: np.ndarray, codes: np.ndarray, classes: np.ndarray, params: ClassifyParams
) -> np.ndarray:
    repeats = params.repeats or int(np.clip(_REPEAT_BUDGET // values.size, 1, _REPEATS))
    log = params.scale == "log"
    outcome = cross_validate(values, codes, log=log, features=params.features, folds=params.folds, repeats=repeats)
    accuracies = outcome.accuracies
    write_performance(job, classes, outcome.confusion.mean(axis=0))
    job.estimated |= {"repeats": len(accuracies), "accuracy": accuracies.mean(), "accuracy_sd": accuracies.std()}
    how = "leave-one-out" if len(codes) <= params.folds else f"{len(accuracies)} x {params.folds}-fold"
    job.summary.append(
        f"Accuracy {accuracies.mean():.3f} on {len(codes):,} samples in {how} cross-validation; always naming the "
        f"largest class gives {np.bincount(codes).max() / len(codes):.3f}."
    )
    return outcome.probabilities


def _write_dendrograms(job: Job, values: np.ndarray, codes: np.ndarray, names: pd.Index, model: Discriminant) -> None:
    # The distances grow with the square of the samples, so a large study is shown by a stratified share.
    shown = stratified_folds(codes, -(-len(codes) // _MOST_LEAVES), np.random.default_rng(0)) == 0
    complete = scaled(values[shown], floors(values), model.log)
    trees = [
        dendrogram(columns, names[shown].tolist()).assign(features=which)
        for which, columns in (("all", complete), ("selected", complete[:, model.columns]))
    ]
    job.draft.write("dendrogram", pd.concat(trees, ignore_index=True))
