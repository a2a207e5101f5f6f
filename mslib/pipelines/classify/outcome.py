"""The tables that say what a classifier made of some samples, in cross-validation or on new ones."""

from __future__ import annotations

from functools import partial

import numpy as np
import pandas as pd

from mslib._wording import counted, some
from mslib.pipelines.classify.observations import MEASURES
from mslib.pipelines.runner import Job
from mslib.stats.spread import Observations
from mslib.stats.validation import Roc, Verdicts, calibration_error, diagnostic_errors, roc_curve

_FEWEST_FOR_CALIBRATION = 50  # samples; with fewer, the calibration error is mostly chance


def write_predictions(
    job: Job,
    label: pd.Series,
    classes: np.ndarray,
    samples: Observations,
    verdicts: Verdicts,
    no_match_rate: float,
    fold: np.ndarray,
) -> pd.DataFrame:
    """`fold` is NaN for a sample that the saved model predicted. Returns the rows of `predictions`."""
    choice = verdicts.choices(samples.quality, no_match_rate)
    is_measured = (samples.intensities > 0).sum(axis=1) > 0
    is_named = (choice < len(classes)) & is_measured
    nearest = np.where(choice < len(classes), choice, verdicts.distance.argmin(axis=1))
    scores = {
        name: np.where(is_measured[:, None], getattr(verdicts, name), np.nan)
        for name in ("probability", "distance", "typicality")
    }
    rows = pd.DataFrame({name: it[np.arange(len(it)), nearest] for name, it in scores.items()})
    rows = rows.assign(sample=label.index, label=label.to_numpy(object), cross_validated=~np.isnan(fold), fold=fold)
    rows["nearest"] = pd.Series(classes[nearest]).where(is_measured)
    rows["predicted"], rows["probability"] = rows["nearest"].where(is_named), rows["probability"].where(is_named)
    reasons = map(
        partial(_reason, no_match_rate), rows["distance"], rows["typicality"], samples.quality, verdicts.least_quality
    )
    rows["reason"] = pd.Series(reasons).where(is_measured, "it has no intensities").mask(is_named)
    rows = rows.join(pd.DataFrame(samples.quality, columns=list(MEASURES)).dropna(axis=1, how="all"))
    job.draft.write("predictions", rows)
    pairs = {"sample": label.index.repeat(len(classes)), "label": np.tile(classes, len(label))}
    job.draft.write("class_scores", pd.DataFrame(pairs | {name: it.ravel() for name, it in scores.items()}))
    if not is_named.all():
        job.summary.append(f"No match for {counted((~is_named).sum(), 'sample')}: {some(label.index[~is_named])}.")
    return rows


def _reason(no_match_rate: float, distance: float, typicality: float, quality: np.ndarray, least: np.ndarray) -> str:
    far = [f"it is {distance:.1f} times as far from the nearest class as that class's own samples"]
    poor = [
        f"the {words} is {value:.3g}, below the training samples' limit of {limit:.3g}"
        for words, value, limit in zip(MEASURES.values(), quality, least)
        if value < limit
    ]
    return "; ".join(poor + far * bool(typicality < no_match_rate))


def write_performance(
    job: Job, classes: np.ndarray, confusion: np.ndarray, labels: np.ndarray, probability: np.ndarray
) -> None:
    """`confusion` counts samples by true class, and by predicted class or no match."""
    curves = {
        name: roc_curve(probability[:, place], labels == place)
        for place, name in enumerate(classes)
        if 0 < (labels == place).sum() < len(labels)
    }
    areas = [curves[name].area if name in curves else np.nan for name in classes]
    columns = {"label": classes, "n_samples": confusion.sum(axis=1).round(), "n_no_match": confusion[:, -1]}
    job.draft.write("performance", pd.DataFrame({**columns, **diagnostic_errors(confusion), "auroc": areas}))
    pairs = {"label": classes.repeat(len(classes) + 1), "predicted": np.tile([*classes, None], len(classes))}
    cells = pd.DataFrame({**pairs, "n_samples": confusion.ravel()})
    job.draft.write("confusion", cells if confusion[:, -1].any() else cells.dropna())
    if curves:
        _write_curves(job, curves)
    if len(labels) >= _FEWEST_FOR_CALIBRATION:
        error = calibration_error(probability.max(axis=1), probability.argmax(axis=1) == labels)
        job.summary.append(f"The probabilities have a calibration error of {error:.3f}.")


def _write_curves(job: Job, curves: dict[str, Roc]) -> None:
    job.draft.write("roc", pd.concat(pd.DataFrame(it._asdict()).assign(label=name) for name, it in curves.items()))
    mean = np.mean([it.area for it in curves.values()])
    job.summary.append(f"AUROC {mean:.3f}{', as the mean of the classes' if len(curves) > 2 else ''}.")
