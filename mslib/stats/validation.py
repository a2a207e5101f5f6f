"""Repeated, stratified k-fold cross-validation with everything learnt inside the folds, and diagnostic errors."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mslib.stats.discriminant import Discriminant, train
from mslib.stats.spread import Observations, Spread, fit_centres, fit_spread

_INNER_FOLDS = 5
_ENOUGH_HELD_OUT = 500  # samples, for the calibration and the spread; a large study needs only one inner fold


class Verdicts(NamedTuple):
    """The first three are (samples, classes). A model without a spread leaves distance and typicality NaN."""

    probability: np.ndarray
    distance: np.ndarray
    typicality: np.ndarray
    least_quality: np.ndarray  # (samples, measures)

    def choices(self, quality: np.ndarray, no_match_rate: float) -> np.ndarray:
        """The likeliest class whose spread holds the sample. For no match, it is the number of classes."""
        is_poor = (quality < self.least_quality).any(axis=1, keepdims=True) & (no_match_rate > 0)
        is_out = (self.typicality < no_match_rate) | is_poor
        likeliest = np.where(is_out, -1, self.probability).argmax(axis=1)
        return np.where(is_out.all(axis=1), is_out.shape[1], likeliest)


class Model(NamedTuple):
    discriminant: Discriminant
    spread: Spread | None  # earlier releases saved none

    def judge(self, new: Observations, absent: np.ndarray | None = None) -> Verdicts:
        """Features that are `absent` were not measured at all, and are skipped."""
        model = self.discriminant if absent is None else self.discriminant.without(absent[self.discriminant.columns])
        probability = model.probabilities(new.intensities[:, model.columns])
        if self.spread is None:
            unknown = np.full_like(probability, np.nan)
            return Verdicts(probability, unknown, unknown, np.zeros_like(new.quality))
        least_quality = np.tile(self.spread.least_quality, (len(probability), 1))
        return Verdicts(probability, *self.spread.judge(new, absent), least_quality)


Learner = Callable[[Observations, np.ndarray, np.ndarray], Model]  # from samples, their labels and their groups


@dataclass(frozen=True)
class Validation:
    """`confusion` counts (repeats, true class, predicted class or no match); `verdicts` are means of the repeats."""

    confusion: np.ndarray
    verdicts: Verdicts
    fold: np.ndarray  # of each sample, in the last repeat

    @property
    def accuracies(self) -> np.ndarray:
        """One for each repeat."""
        return np.trace(self.confusion, axis1=1, axis2=2) / self.confusion.sum(axis=(1, 2))


def learn(
    training: Observations, labels: np.ndarray, groups: np.ndarray, *, log: bool, features: int | None = None
) -> Model:
    """A classifier, whose calibration and spread come from a cross-validation within these samples."""
    values, evidence, distances, rows = training.intensities, [], [], list[int]()
    for held in _inner_folds(labels, groups):
        rest, own = (values[~held], labels[~held]), values[held]
        inner, _ = train(*rest, log=log, features=features)
        evidence.append(inner.evidence(own[:, inner.columns]))
        distances.append(fit_centres(*rest).distances(own)[np.arange(len(own)), labels[held]])
        rows.extend(np.flatnonzero(held))
        if len(rows) >= _ENOUGH_HELD_OUT:
            break
    model, _ = train(values, labels, log=log, features=features)
    if not rows:  # each class has one sample
        return Model(model, None)
    spread = fit_spread(training, labels, np.concatenate(distances), np.array(rows))
    return Model(model.calibrated(np.concatenate(evidence), labels[rows]), spread)


def _inner_folds(labels: np.ndarray, groups: np.ndarray) -> Iterator[np.ndarray]:
    """Which samples each holds out. Groups stay together, unless a class has only one; its only sample stays in."""
    if groups_per_class(labels, groups).min() < 2:
        groups = np.arange(len(labels))
    can_leave = np.bincount(labels)[labels] > 1
    fold = np.full(len(labels), -1)
    if can_leave.any():
        fold[can_leave] = grouped_folds(labels[can_leave], groups[can_leave], _INNER_FOLDS, np.random.default_rng(0))
    return (fold == number for number in np.unique(fold[can_leave]))


def groups_per_class(labels: np.ndarray, groups: np.ndarray) -> np.ndarray:
    classes = labels.max() + 1
    return np.bincount(np.unique(groups * classes + labels) % classes)


def stratified_folds(labels: np.ndarray, folds: int, rng: np.random.Generator) -> np.ndarray:
    """Each sample's fold. The samples of a class are shuffled and dealt in turn."""
    fold = np.empty(len(labels), int)
    fold[np.lexsort((rng.random(len(labels)), labels))] = np.arange(len(labels)) % folds
    return fold


def grouped_folds(labels: np.ndarray, groups: np.ndarray, folds: int, rng: np.random.Generator) -> np.ndarray:
    """Each sample's fold, which its whole group shares. Every class needs two groups, and then lies in two folds."""
    names, group = np.unique(groups, return_inverse=True)
    if len(names) == len(labels):
        return stratified_folds(labels, folds, rng)
    if len(names) <= folds:
        return group
    shares = np.zeros((len(names), labels.max() + 1))
    np.add.at(shares, (group, labels), 1 / np.bincount(labels)[labels])
    filled, fold = np.zeros((folds, shares.shape[1])), np.empty(len(names), int)
    for it in rng.permutation(len(names)):  # to the fold that has least of its classes, and then least of all
        fold[it] = np.lexsort((filled.sum(axis=1), filled @ shares[it]))[0]
        filled[fold[it]] += shares[it]
    return group if ((filled > 0).sum(axis=0) == 1).any() else fold[group]


def cross_validate(
    learner: Learner,
    samples: Observations,
    labels: np.ndarray,
    groups: np.ndarray,
    *,
    folds: int,
    repeats: int,
    no_match_rate: float,
) -> Validation:
    """Every class needs two groups. With no more groups than folds, each is left out in turn, once."""
    repeats = 1 if len(np.unique(groups)) <= folds else repeats
    confusion, outcomes = [], []
    for repeat in range(repeats):
        fold = grouped_folds(labels, groups, folds, np.random.default_rng(repeat))
        parts = [
            learner(samples.take(~held), labels[~held], groups[~held]).judge(samples.take(held))
            for held in (fold == number for number in np.unique(fold))
        ]
        place = np.argsort(np.argsort(fold, kind="stable"))
        outcomes.append(verdicts := Verdicts(*(np.concatenate(it)[place] for it in zip(*parts))))
        confusion.append(confusion_of(labels, verdicts.choices(samples.quality, no_match_rate), labels.max() + 1))
    return Validation(np.array(confusion), Verdicts(*(np.mean(it, axis=0) for it in zip(*outcomes))), fold)


def confusion_of(labels: np.ndarray, choices: np.ndarray, classes: int) -> np.ndarray:
    """Counts by true and predicted class, with a last column for no match."""
    return np.bincount(labels * (classes + 1) + choices, minlength=classes * (classes + 1)).reshape(classes, -1)


def diagnostic_errors(confusion: np.ndarray) -> dict[str, np.ndarray]:
    """From (true, predicted) counts: the overall accuracy, and each class against the rest. Undefined is NaN.

    Samples in a further column, for no match, are missed by their class and assigned to none.
    """
    hits = np.diag(confusion).astype(float)
    missed, false = confusion.sum(axis=1) - hits, confusion.sum(axis=0)[: len(hits)] - hits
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


class Roc(NamedTuple):
    """A point for each distinct score, after the origin, whose threshold is infinite."""

    threshold: np.ndarray
    false_positive_rate: np.ndarray
    true_positive_rate: np.ndarray

    @property
    def area(self) -> float:
        heights = (self.true_positive_rate[1:] + self.true_positive_rate[:-1]) / 2
        return float(np.diff(self.false_positive_rate) @ heights)


def roc_curve(scores: np.ndarray, is_positive: np.ndarray) -> Roc:
    """There must be positive and negative samples."""
    negated, place = np.unique(-scores, return_inverse=True)
    counts = (np.bincount(place, which).cumsum() for which in (~is_positive, is_positive))
    return Roc(np.r_[np.inf, -negated], *(np.r_[0, it / it[-1]] for it in counts))


def calibration_error(probability: np.ndarray, is_right: np.ndarray, bins: int = 10) -> float:
    """The expected calibration error: the mean gap between probability and accuracy, in bins of equal width."""
    place = np.minimum((probability * bins).astype(int), bins - 1)
    return float(np.abs(np.bincount(place, probability - is_right)).sum() / len(place))
