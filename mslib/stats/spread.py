"""Whether a sample belongs to a class at all: its distance on all features, and its quality against the training's.

As in SIMCA (Wold 1976), a class is a centre with a few directions in which its samples vary freely. The distances are
regularised Mahalanobis distances, and their usual size is learnt from samples that were held out.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mslib.stats.ranking import centroids
from mslib.stats.robust import MAD_TO_SIGMA

# The constants are empirical, from species96 and the SELDI study (benchmarks/classify_accuracy.py).
_DIRECTIONS, _SAMPLES_FOR_DIRECTIONS = 10, 200
_RIDGE = 0.3  # the weight of independent features in the covariance; 0.2 to 0.8 do alike
_USUAL_SD, _USUAL_SD_WEIGHT = 0.2, 15  # of log distances, and as how many samples that counts
_POOLED_WEIGHT = 3  # as how many samples of a class the mean log distance of all classes counts
_REPLICATE_SHARE = 0.5  # of a squared distance: the noise, which averaging replicates reduces
_OUTLIER_SDS, _OUTLIER_FOLD = 5, 3  # as for the flags of `maldi`
_WELL_WITHIN = 3  # standard deviations of the log distance
_UNDER_THE_POOREST = 2  # a factor; one sound SELDI spectrum has 1.54 times fewer known peaks than any other


class Observations(NamedTuple):
    """What is known of some samples, apart from their classes."""

    intensities: np.ndarray  # (samples, features), NaN where missing
    quality: np.ndarray  # (samples, measures): more is better, and NaN is unknown
    replicates: np.ndarray  # how many runs each is the average of

    def take(self, rows: np.ndarray) -> Observations:
        return Observations(*(array[rows] for array in self))


@dataclass(frozen=True)
class Centres:
    """The classes, on the square roots of intensities relative to each feature's `level`.

    Logarithms would let the noise at absent peaks drown the peaks.
    """

    level: np.ndarray
    floor: np.ndarray  # stands in for a missing value
    had_gaps: np.ndarray  # as in `Discriminant`
    mean: np.ndarray  # (classes, features)
    sd: np.ndarray
    directions: np.ndarray  # (directions, features): orthogonal, and the longer the less they count

    def distances(self, intensities: np.ndarray, absent: np.ndarray | None = None) -> np.ndarray:
        """(samples, classes). Features that are `absent` were not measured at all."""
        used = self.had_gaps | ~np.isnan(intensities)
        if absent is not None:
            used &= ~absent
        values, weights = _roots(_filled(intensities, self.floor), self.level), used / self.sd
        squares = np.empty((len(values), len(self.mean)))
        for place, mean in enumerate(self.mean):
            residuals = (values - mean) * weights
            squares[:, place] = np.square(residuals).sum(axis=1) - np.square(residuals @ self.directions.T).sum(axis=1)
        return np.sqrt(np.maximum(squares, 1e-12) / np.maximum(used.sum(axis=1, keepdims=True), 1))


@dataclass(frozen=True)
class Spread:
    """How far from its centre a new sample of each class lies: a t distribution of the log distance."""

    centres: Centres
    usual: np.ndarray  # each class's geometric mean distance
    scale: float
    freedom: float
    replicates: float  # of the median training sample
    least_quality: np.ndarray  # of each measure; 0 where it is not judged

    def judge(self, new: Observations, absent: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """For (samples, classes): the distance, where 1 is usual, and the share of the class that lies farther."""
        from scipy.special import stdtr  # deferred: it takes 0.1 s

        squares = np.square(self.centres.distances(new.intensities, absent) / self.usual)
        # Fewer replicates than in training add noise, which must not be taken for a difference.
        noise = _REPLICATE_SHARE * np.maximum(self.replicates / new.replicates - 1, 0)[:, None]
        distances = np.sqrt(np.maximum(squares - noise, squares / (1 + noise)))
        return distances, stdtr(self.freedom, -np.log(distances) / self.scale)


def fit_centres(intensities: np.ndarray, labels: np.ndarray) -> Centres:
    is_missing, floor = np.isnan(intensities), np.zeros(intensities.shape[1])
    if is_missing.any():
        # A missing peak is mostly just under the detection limit. As zero, such dropouts would drown real differences.
        floor = np.nan_to_num(np.minimum(np.fmin.reduce(intensities), np.median(intensities[~is_missing])))
    complete = _filled(intensities, floor)
    level = complete.mean(axis=0)
    values = _roots(complete, level)
    fit = centroids(values, labels)
    sd = np.sqrt(np.maximum(fit.variance, 1e-6))
    some = slice(None, None, -(-len(labels) // _SAMPLES_FOR_DIRECTIONS))
    residuals = (values[some] - fit.mean[labels[some]]) / sd
    _, singular, axes = np.linalg.svd(residuals, full_matrices=False)
    variance = (1 - _RIDGE) * np.square(singular[:_DIRECTIONS]) / max(len(residuals) - len(fit.mean), 1)
    directions = np.sqrt(variance / (_RIDGE + variance))[:, None] * axes[:_DIRECTIONS]
    return Centres(level, floor, is_missing.any(axis=0), fit.mean, sd, directions)


def fit_spread(training: Observations, labels: np.ndarray, distances: np.ndarray, held: np.ndarray) -> Spread:
    """`distances` are those of the `held` training samples from their own classes, while they were held out."""
    logs, classes = np.log(distances), labels.max() + 1
    excess = logs - np.median(logs)
    # A failed or mislabelled sample in training must not widen the classes.
    is_kept = excess <= _OUTLIER_SDS * max(MAD_TO_SIGMA * np.median(np.abs(excess)), _USUAL_SD)
    logs, held = logs[is_kept], held[is_kept]
    of_class = labels[held]
    sums, sizes = np.bincount(of_class, logs, classes), np.bincount(of_class, minlength=classes)
    usual = (sums + _POOLED_WEIGHT * logs.mean()) / (sizes + _POOLED_WEIGHT)
    freedom = len(logs) - 1 + _USUAL_SD_WEIGHT
    variance = (np.square(logs - usual[of_class]).sum() + _USUAL_SD_WEIGHT * _USUAL_SD**2) / freedom
    # A sample that lies well within its class shows that its quality suffices.
    sufficient = np.fmin.reduce(training.quality[held[logs - usual[of_class] < _WELL_WITHIN * np.sqrt(variance)]])
    return Spread(
        fit_centres(training.intensities, labels),
        np.exp(usual),
        float(np.sqrt(variance * (1 + 1 / len(logs)))),
        freedom,
        float(np.median(training.replicates)),
        np.fmin([_least(measure, labels) for measure in training.quality.T], sufficient / _UNDER_THE_POOREST),
    )


def _least(measure: np.ndarray, labels: np.ndarray) -> float:
    """The value that is far below what every class has, both in robust standard deviations and as a fold change."""
    known = measure > 0
    if len(set(labels[known])) <= labels.max():
        return 0.0
    logs, labels = np.log(measure[known]), labels[known]
    medians = np.array([np.median(logs[labels == label]) for label in range(labels.max() + 1)])
    sd = MAD_TO_SIGMA * np.median(np.abs(logs - medians[labels]))
    return float(np.exp(medians.min() - max(_OUTLIER_SDS * sd, np.log(_OUTLIER_FOLD))))


def _filled(intensities: np.ndarray, floor: np.ndarray) -> np.ndarray:
    return np.maximum(np.where(np.isnan(intensities), floor, intensities), 0)


def _roots(intensities: np.ndarray, level: np.ndarray) -> np.ndarray:
    """A feature that no training sample has gives no scale, and so does not count."""
    return np.sqrt(intensities / np.where(level > 0, level, np.inf))
