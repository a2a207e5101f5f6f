"""Shrinkage t-scores of features for two or more classes, their error rates, and how many features to keep."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

_FDR, _NEAR_THE_BEST = 0.05, 0.6  # the latter is a share of the best score, and is empirical


@dataclass(frozen=True)
class Centroids:
    """Per class its frequency and its mean of each feature; per feature its shrunken within-class variance."""

    frequency: np.ndarray
    mean: np.ndarray
    variance: np.ndarray
    samples: int

    def t_scores(self) -> np.ndarray:
        """Each class against the pooled mean, shaped (classes, features) (Ahdesmäki and Strimmer 2010)."""
        frequency = self.frequency[:, None]
        error = np.sqrt((1 - frequency) / frequency / self.samples * self.variance)
        return (self.mean - self.frequency @ self.mean) / error

    def scores(self) -> np.ndarray:
        """One score for each feature; with two classes it is the squared t-score."""
        return (1 - self.frequency) @ np.square(self.t_scores())

    def p_values(self) -> np.ndarray:
        """Without shrinkage, the score is (classes - 1) times the F statistic of an analysis of variance."""
        from scipy.special import fdtrc  # deferred: it takes 0.1 s, and screening imports only `q_values`

        between = len(self.frequency) - 1
        return fdtrc(between, max(self.samples - between - 1, 1), self.scores() / between)


def centroids(values: np.ndarray, labels: np.ndarray, *, shrink: bool = True) -> Centroids:
    """`values` is (samples, features) and complete; `labels` count from 0, and every class has a sample."""
    members = labels == np.arange(labels.max() + 1)[:, None]
    sizes = members.sum(axis=1)
    mean = members.astype(float) @ values / sizes[:, None]
    squares = np.square(values - mean[labels])
    variance = shrunken_variances(squares) if shrink else squares.mean(axis=0)
    variance = variance * len(labels) / max(len(labels) - len(sizes), 1)
    # A feature that is constant within every class must not divide by zero.
    floor = 1e-12 * np.square(mean).max(axis=0) + 1e-300
    return Centroids(sizes / len(labels), mean, np.maximum(variance, floor), len(labels))


def shrunken_variances(squares: np.ndarray) -> np.ndarray:
    """Column means of squared residuals, drawn towards their median (Opgen-Rhein and Strimmer 2007)."""
    variance = squares.mean(axis=0)
    target = np.median(variance)
    uncertainty = squares.var(axis=0).sum() / max(len(squares) - 1, 1)
    spread = np.square(variance - target).sum()
    weight = min(1.0, uncertainty / spread) if spread > 0 else 1.0
    # With two samples per class the variance of the squares cannot be estimated, so some shrinkage is always kept.
    weight = max(weight, 1 / len(squares))
    return weight * target + (1 - weight) * variance


def q_values(p_values: np.ndarray) -> np.ndarray:
    """The false discovery rate at which each test is first accepted (Benjamini and Hochberg 1995)."""
    order = np.argsort(p_values, kind="stable")
    rates = p_values[order] * len(order) / np.arange(1, len(order) + 1)
    result = np.empty(len(order))
    result[order] = np.minimum.accumulate(rates[::-1])[::-1]
    return result


def higher_criticism_count(p_values: np.ndarray) -> int:
    """The number of features at which the best half exceeds chance by most (Donoho and Jin 2008)."""
    best = np.sort(p_values)[: len(p_values) // 2]
    if len(best) < 2:
        return len(p_values)
    expected = np.arange(1, len(best) + 1) / len(p_values)
    return int(np.argmax((expected - best) / np.sqrt(expected * (1 - expected)))) + 1


def feature_count(fit: Centroids) -> int:
    """How many features to keep: those that differ at 5% FDR or score near the best, up to higher criticism's count.

    Higher criticism alone takes features as independent. Real ones are not, so it often keeps half of them by chance,
    and they drown a lone marker.
    """
    scores, p_values = fit.scores(), fit.p_values()
    convincing = (q_values(p_values) <= _FDR) | (scores >= _NEAR_THE_BEST * scores.max())
    return min(int(convincing.sum()), higher_criticism_count(p_values))
