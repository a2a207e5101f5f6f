"""`mslib classify --model`: the classes of new spectra, or of another result's samples, by a saved classifier."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from mslib.align.link.across_results import match_across_results
from mslib.errors import MslibError, UsageError
from mslib.io.files import fs
from mslib.io.files.fs import PathLike
from mslib.params.classify import ClassifyParams
from mslib.params.proteins import ProteinParams
from mslib.pipelines.classify.labels import label_column, labels_of_samples
from mslib.pipelines.classify.model_file import MODEL_FILE, Classifier, read_classifier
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
from mslib.stats.validation import diagnostic_errors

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
    overwrite: bool,
) -> Result:
    if MODEL_FILE not in trained.manifest["files"]:
        raise UsageError(
            f"{trained.root} holds no classifier; train one with: mslib classify {trained.root} --by LABEL"
        )
    classifier, engine = read_classifier(trained.path(MODEL_FILE)), as_engine(spark)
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
    plan = analysis_plan("classify", stored, out, ClassifyParams(), inputs, options, overwrite)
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
    model, classes = classifier.discriminant, np.array(classifier.classes, object)
    groups = classifier.groups
    with job.stage("read"):
        proteins = ProteinParams(groups.peptides) if groups else None
        new, values = read_variables(job.engine, stored, sheet, sample_of, label.index.tolist(), proteins)
    found = match_groups(groups.names, new["protein"]) if groups else match_across_results(classifier.features, new)
    absent = found[model.columns] < 0
    lack = f"{stored.root} lacks {absent.sum():,} of the model's {len(absent):,} {'proteins' if groups else 'features'}"
    if absent.mean() > 1 - _LEAST_FOUND:
        hint = "give the spectra themselves" if classifier.table == "peaks" else "merge the results and train on that"
        raise MslibError(f"{lack}; {hint}")
    if absent.any():
        job.warnings.append(f"{lack}; the others decide.")
    values = np.where(found >= 0, values[found].T, np.nan)
    measured = (values > 0).any(axis=1)
    if classifier.table == "mastermap":
        values[measured] = _on_training_scale(values[measured], classifier.features["level"].to_numpy())
    posterior = model.without(absent).probabilities(values[:, model.columns[~absent]])
    predictions = prediction_rows(label, classes, posterior).assign(cross_validated=False)
    predictions.loc[~measured, ["predicted", "probability"]] = None
    job.draft.write("predictions", predictions)
    _sum_up(job, predictions[measured], classes)
    copy_runs(job, stored, sheet)


def _on_training_scale(values: np.ndarray, level: np.ndarray) -> np.ndarray:
    """Runs are normalised within a result, so two results differ by a factor."""
    ratios = np.log2(np.where(values > 0, values, np.nan)) - level
    return values / 2 ** np.median(np.nanmedian(ratios, axis=1))


def _sum_up(job: Job, predictions: pd.DataFrame, classes: np.ndarray) -> None:
    counts = ", ".join(
        f"{count:,} {name}" for name, count in predictions["predicted"].value_counts().sort_index().items()
    )
    job.summary.append(f"{len(predictions):,} samples were classified: {counts}.")
    known = predictions[predictions["label"].isin(classes)]
    if len(known):
        confusion = pd.crosstab(known["label"], known["predicted"]).reindex(
            index=classes, columns=classes, fill_value=0
        )
        write_performance(job, classes, confusion.to_numpy(float))
        job.estimated["accuracy"] = accuracy = (known["label"] == known["predicted"]).mean()
        job.summary.append(f"Accuracy {accuracy:.3f} on the {len(known):,} whose class is known.")


def prediction_rows(label: pd.Series, classes: np.ndarray, posterior: np.ndarray) -> pd.DataFrame:
    best = {"predicted": classes[posterior.argmax(axis=1)], "probability": posterior.max(axis=1)}
    return pd.DataFrame({"sample": label.index, "label": label.to_numpy(object), **best})


def write_performance(job: Job, classes: np.ndarray, confusion: np.ndarray) -> None:
    """`confusion` counts samples by true and predicted class."""
    sizes = confusion.sum(axis=1).round()
    job.draft.write("performance", pd.DataFrame({"label": classes, "n_samples": sizes, **diagnostic_errors(confusion)}))
    pairs = {"label": np.repeat(classes, len(classes)), "predicted": np.tile(classes, len(classes))}
    job.draft.write("confusion", pd.DataFrame({**pairs, "n_samples": confusion.ravel()}))
