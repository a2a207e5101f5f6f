"""`mslib classify`: ranking, clustering and a cross-validated classifier (Gibb and Strimmer 2016, section 11.3.8).

Executors reduce the result to a matrix of samples by features; the driver, which holds it, does the rest.
"""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

from mslib._warnings import collecting_warnings
from mslib.errors import UsageError
from mslib.io.config import read_config
from mslib.io.files import fs
from mslib.io.files.fs import PathLike
from mslib.params.classify import ClassifyParams
from mslib.params.resolve import keys_given, resolve
from mslib.pipelines.classify.labels import choose_labels
from mslib.pipelines.classify.predict import classify_new
from mslib.pipelines.classify.stages import run_stages
from mslib.pipelines.dataframes.staging import stage_sheet
from mslib.pipelines.intensity_matrix import (
    analysis_plan,
    design_of,
)
from mslib.pipelines.runner import run_job
from mslib.pipelines.subset import subset_option
from mslib.results.result import Result, as_stored
from mslib.spark.columns import is_frame

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

    from mslib.pipelines.dataframes.staging import Sheet


@collecting_warnings()
def classify(
    spark: SparkSession | None,
    result: Result | PathLike,
    out: PathLike | None = None,
    *,
    by: str | None = None,
    model: Result | PathLike | None = None,
    samples: Sheet | None = None,
    subset: bool = False,
    preset: str | None = None,
    config: PathLike | None = None,
    settings: Mapping[str, Any] | None = None,
    overwrite: bool = False,
) -> Result:
    """Rank the features of a result by how they differ between classes, and train and cross-validate a classifier.

    With the setting `level="protein"`, protein groups take the place of the features. The samples are also clustered;
    without labels, that is all that is done. A sample that is unlike every class, or of poor quality, gets no match.
    Executors average the replicates. The driver holds a matrix of samples by features, and does the rest.

    Args:
        spark: Your SparkSession, which is left as it was. With None, a local one is started when it is needed.
        result: A result of `lcms`, `pda`, `merge` or `maldi`, or its folder. With `model`, also new MALDI spectra.
        out: A folder for the new tables. Without it, they are added to `result`.
        by: The column of the sample sheet that holds the classes. Samples without one are predicted.
            With "none", the labels are ignored and the samples are clustered.
        model: A result that was classified before. Its classifier then predicts the classes of `result`.
        samples: A sample sheet that replaces the labels of the result's own.
        subset: Whether to take only the runs that the sheet and the result share. Otherwise they must agree.
        preset: The name of a set of parameters.
        config: A TOML file of parameters, which override the preset.
        settings: Single parameters, such as `{"folds": 5}`, which override the file.
        overwrite: Whether a different result in `out` may be replaced. Work that still applies is reused.

    Returns:
        A Result with the new tables `ranking`, `class_means`, `predictions`, `class_scores`, `performance`,
        `confusion`, `roc` and `dendrogram`, and the saved classifier. With `model`, only the predictions and, where
        classes are known, their accuracy. Without labels, `sample_clusters` and `dendrogram`.

    Raises:
        UsageError: An argument, parameter or path is wrong.
        MslibError: The job failed. An earlier result in `out` is untouched.

    Example:
        >>> trained = mslib.classify(spark, "result", by="diagnosis")
        >>> mslib.classify(spark, "new_spectra", "predicted", model=trained).predictions.show()
    """
    chosen = preset, read_config(config), settings
    params = resolve(ClassifyParams, *chosen)
    sheet = stage_sheet(samples, fs.absolute(out or as_stored(result).root) if is_frame(samples) else "")
    options = subset_option(subset, sheet)
    if model is not None:
        if params != ClassifyParams(no_match_rate=params.no_match_rate):
            raise UsageError("a saved model has its parameters already; --model takes only no_match_rate")
        rate = params.no_match_rate if "no_match_rate" in keys_given(*chosen) else None
        return classify_new(spark, result, out, as_stored(model), by, sheet, subset, rate, overwrite)
    stored = as_stored(result)
    labels = choose_labels(design_of(stored, sheet, subset), by, params)
    plan = analysis_plan("classify", stored, out, params, [sheet], {"by": labels.by, **options}, overwrite)
    return run_job(spark, plan, partial(run_stages, stored, sheet, labels, params))
