"""Repeated, stratified k-fold cross-validation with everything learnt inside the folds, and diagnostic errors."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mslib.stats.discriminant import train


@dataclass(frozen=True)
class Validation:
    """`confusion` counts (repeats, true class, predicted class); `probabilities` are held-out means of the repeats."""

    confusion: np.ndarray
    probabilities: np.ndarray

    @property
    def accuracies(self) -> np.ndarray:
        """One for each repeat."""
        return np.trace(self.confusion, axis1=1, axis2=2) / len(self.probabilities)


def stratified_folds(labels: np.ndarray, folds: int, rng: np.random.Generator) -> np.ndarray:
    """Each sample's fold. The samples of a class are shuffled and dealt in turn."""
    fold = np.empty(len(labels), int)
    fold[np.lexsort((rng.random(len(labels)), labels))] = np.arange(len(labels)) % folds
    return fold


def cross_validate(
    intensities: np.ndarray, labels: np.ndarray, *, log: bool, features: int | None, folds: int, repeats: int
) -> Validation:
    """Every class needs two samples. With no more samples than folds this is leave-one-out, done once."""
    classes = labels.max() + 1
    repeats = 1 if len(labels) <= folds else repeats
    confusion = np.zeros((repeats, classes, classes), int)
    total = np.zeros((len(labels), classes))
    for repeat in range(repeats):
        fold = stratified_folds(labels, folds, np.random.default_rng(repeat))
        for held in (fold == number for number in np.unique(fold)):
            model, _ = train(intensities[~held], labels[~held], log=log, features=features)
            posterior = model.probabilities(intensities[held][:, model.columns])
            np.add.at(confusion[repeat], (labels[held], posterior.argmax(axis=1)), 1)
            total[held] += posterior
    return Validation(confusion, total / repeats)


def diagnostic_errors(confusion: np.ndarray) -> dict[str, np.ndarray]:
    """From (true, predicted) counts: the overall accuracy, and each class against the rest. Undefined is NaN."""
    hits = np.diag(confusion).astype(float)
    missed, false = confusion.sum(axis=1) - hits, confusion.sum(axis=0) - hits
    rejected = confusion.sum() - hits - missed - false
    with np.errstate(divide="ignore", invalid="ignore"):
        return {
            "accuracy": np.full(len(hits), hits.sum() / confusion.sum()),
            "sensitivity": hits / (hits + missed),
            "specificity": rejected / (rejected + false),
            "ppv": hits / (hits + false),
            "npv": rejected / (rejected + missed),
            "log_odds_ratio": np.log(hits * rejected / (missed * false)),
        }
