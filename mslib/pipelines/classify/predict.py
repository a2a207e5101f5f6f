"""`mslib classify --model`: the classes of new spectra, or of another result's samples, by a saved classifier."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from mslib._wording import counted
from mslib.align.link.across_results import match_across_results
from mslib.errors import MslibError, UsageError
from mslib.io.files import fs
from mslib.io.files.fs import PathLike
from mslib.params.classify import ClassifyParams
from mslib.params.proteins import ProteinParams
from mslib.pipelines.classify.labels import label_column, labels_of_samples
from mslib.pipelines.classify.model_file import MODEL_FILE, Classifier, read_classifier
from mslib.pipelines.classify.observations import observe
from mslib.pipelines.classify.outcome import write_performance, write_predictions
from mslib.pipelines.classify.variables import match_groups, read_variables
from mslib.pipelines.intensity_matrix import (
    analysis_plan,
    copy_runs,
    design_of,
    intensity_table_of,
)
from mslib.pipelines.maldi.command import maldi
from mslib.pipelines.runner import Job, run_job
from mslib.pipelines.subset import subset_option
from mslib.results.result import Result, as_stored
from mslib.results.store import MANIFEST, StoredResult
from mslib.spark.engine import as_engine
from mslib.stats.spread import Observations
from mslib.stats.validation import Model, confusion_of

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

_LEAST_FOUND = 0.5  # the share of the model's features that a new result must have; empirical
_KINDS = {"peaks": "MALDI spectra", "mastermap": "LC-MS runs"}


def classify_new(
    spark: SparkSession | None,
    new: Result | PathLike,
    out: PathLike | None,
    trained: StoredResult,
    by: str | None,
    sheet: str | None,
    subset: bool,
    no_match_rate: float | None,
    overwrite: bool,
) -> Result:
    """Without a `no_match_rate`, that of the model holds."""
    if MODEL_FILE not in trained.manifest["files"]:
        raise UsageError(
            f"{trained.root} holds no classifier; train one with: mslib classify {trained.root} --by LABEL"
        )
    classifier, engine = read_classifier(trained.path(MODEL_FILE)), as_engine(spark)
    if no_match_rate is not None:
        classifier = replace(classifier, no_match_rate=no_match_rate)
    left_out = []
    if not _is_result(new):
        if classifier.table != "peaks":
            raise UsageError(f"{new} is not a result; for a model of LC-MS runs, process the new ones with lcms first")
        if out is None:
            raise UsageError(f"{new} is not a result; to classify new spectra, name a folder for them with --out")
        reference = _reference(trained, classifier)
        new = maldi(engine, new, out, samples=sheet, subset=subset, reference=reference, overwrite=overwrite)  # type: ignore[arg-type]
        sheet, subset, left_out = None, False, new.manifest["left_out"]
    stored = as_stored(new)
    if (table := intensity_table_of(stored).table) != classifier.table:
        raise UsageError(f"the model is one of {_KINDS.get(classifier.table)}, but {stored.root} holds {_KINDS[table]}")
    design = design_of(stored, sheet, subset)
    by = label_column(design, by) if by else classifier.by if classifier.by in design else None
    label = labels_of_samples(design, by) if by else pd.Series(None, sorted(set(design["sample"])), object)
    inputs = [sheet, trained.path(MODEL_FILE)]
    options = {"by": by, "model": trained.root, **subset_option(subset, sheet)}
    params = ClassifyParams(no_match_rate=classifier.no_match_rate)
    plan = analysis_plan("classify", stored, out, params, inputs, options, overwrite)
    return run_job(engine, plan, partial(_stages, stored, sheet, design["sample"], label, classifier, left_out))


def _is_result(new: Result | PathLike) -> bool:
    if isinstance(new, Result):
        return True
    path = fs.absolute(new)
    return not path.startswith(("http://", "https://")) and fs.exists(fs.join(path, MANIFEST))


def _reference(trained: StoredResult, classifier: Classifier) -> str:
    """The result with the reference peaks: the model's own folder, unless it was written apart with --out."""
    for stored in (trained, StoredResult.find(classifier.source)):
        if stored and stored.manifest["fingerprint"] == classifier.source_fingerprint:
            return stored.root
    raise UsageError(
        f"new spectra need the result that the model was trained on, {classifier.source}: it is gone or changed"
    )


def _stages(
    stored: StoredResult,
    sheet: str | None,
    sample_of: pd.Series,
    label: pd.Series,
    classifier: Classifier,
    left_out: list[dict[str, str]],
    job: Job,
) -> None:
    job.left_out.extend(left_out)
    with job.stage("read"):
        samples, absent = _read_samples(job, stored, sheet, sample_of, label.index, classifier)
    classes, rate = np.array(classifier.classes, object), classifier.no_match_rate
    verdicts = Model(classifier.discriminant, classifier.spread).judge(samples, absent)
    predictions = write_predictions(job, label, classes, samples, verdicts, rate, np.full(len(label), np.nan))
    _sum_up(job, predictions, classes, verdicts.probability)
    if classifier.spread is None:
        job.warnings.append(
            "This classifier was saved by an earlier mslib. It cannot refuse a sample that matches no class, and its "
            "probabilities are overconfident. Train it again to have both mended."
        )
    elif absent is not None and predictions["predicted"].isna().mean() > 0.5:
        job.warnings.append(
            "Most samples match no class. Results that were processed apart can differ for that reason alone: process "
            "old and new samples together, or name the likeliest class regardless with --set no_match_rate=0."
        )
    copy_runs(job, stored, sheet)


def _read_samples(
    job: Job, stored: StoredResult, sheet: str | None, sample_of: pd.Series, names: pd.Index, classifier: Classifier
) -> tuple[Observations, np.ndarray | None]:
    """The samples on the model's features, and which of those the result lacks; None if it was measured at them."""
    groups = classifier.groups
    proteins = ProteinParams(groups.peptides) if groups else None
    new, offered = read_variables(job.engine, stored, sheet, sample_of, names.tolist(), proteins)
    found = match_groups(groups.names, new["protein"]) if groups else match_across_results(classifier.features, new)
    origins = stored.manifest["fingerprint"], stored.manifest["options"].get("reference")
    is_measured_alike = classifier.source_fingerprint in origins
    if is_measured_alike and classifier.spread and not groups:
        # A neighbour, such as the next isotope, must not stand in for a feature that no new sample has.
        found[~classifier.features["mz"].isin(new["mz"]).to_numpy()] = -1
    places = found[found >= 0]
    values = np.full((len(names), len(found)), np.nan)
    values[:, found >= 0] = offered[places].T
    absent = None if is_measured_alike and classifier.spread else found < 0
    if absent is not None:
        _require_features(job, stored, classifier, absent[classifier.discriminant.columns])
    if classifier.table == "mastermap":
        measured = (values > 0).any(axis=1)
        values[measured] = _on_training_scale(values[measured], classifier.features["level"].to_numpy())
    ids = new["feature_id"].iloc[places]
    samples = observe(
        job.engine, stored, sample_of, names, values, ids, absent=absent, has_references=is_measured_alike
    )
    return samples, absent


def _require_features(job: Job, stored: StoredResult, classifier: Classifier, absent: np.ndarray) -> None:
    kind = "proteins" if classifier.groups else "features"
    lack = f"{stored.root} lacks {absent.sum():,} of the model's {len(absent):,} {kind}"
    if absent.mean() > 1 - _LEAST_FOUND:
        hint = "give the spectra themselves" if classifier.table == "peaks" else "merge the results and train on that"
        raise MslibError(f"{lack}; {hint}")
    if absent.any():
        job.warnings.append(f"{lack}; the others decide.")


def _on_training_scale(values: np.ndarray, level: np.ndarray) -> np.ndarray:
    """Runs are normalised within a result, so two results differ by a factor."""
    ratios = np.log2(np.where(values > 0, values, np.nan)) - level
    return values / 2 ** np.median(np.nanmedian(ratios, axis=1))


def _sum_up(job: Job, predictions: pd.DataFrame, classes: np.ndarray, probability: np.ndarray) -> None:
    named = predictions["predicted"].value_counts().sort_index()
    if len(named):
        counts = ", ".join(f"{count:,} {name}" for name, count in named.items())
        job.summary.append(f"{named.sum():,} of {counted(len(predictions), 'sample')} got a class: {counts}.")
    labels, choices = (pd.Index(classes).get_indexer(predictions[name]) for name in ("label", "predicted"))
    if (known := labels >= 0).any():
        job.estimated["accuracy"] = accuracy = (labels == choices)[known].mean()
        job.summary.append(f"Accuracy {accuracy:.3f} on the {known.sum():,} whose class is known.")
        confusion = confusion_of(labels[known], np.where(choices < 0, len(classes), choices)[known], len(classes))
        write_performance(job, classes, confusion, labels[known], probability[known])
    if (foreign := ~known & predictions["label"].notna()).any():
        refused = (choices[foreign] < 0).sum()
        job.summary.append(f"Of the {foreign.sum():,} whose label is no class of the model, {refused:,} got no match.")
