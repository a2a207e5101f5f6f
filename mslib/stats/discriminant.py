"""Diagonal discriminant analysis on the best-ranked features (Gibb and Strimmer 2016, section 11.3.8).

Intensities are (samples, features) arrays with NaN where a value is missing.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from mslib.stats.ranking import Centroids, centroids, feature_count

_POWER = 0.5  # keeps extreme samples, which are often wrong, from setting the weight; it suits all SELDI contrasts
_MARGINS = np.geomspace(0.01, 30, 40)  # to choose from: the median log odds of the likeliest class against the next
_MOST_WEIGHT = 2.0  # so that chance in a few samples does not make strong evidence of none


@dataclass(frozen=True)
class Discriminant:
    """A classifier. Arrays run over its features, best first; `columns` places them in the training matrix.

    `floor` stands in for intensities below it, and for missing ones where `had_gaps`. A gap in a feature that
    training always saw says nothing about the class, and is skipped. `weight` and `power` temper the evidence, which is
    too strong because features are taken as independent and normal.
    """

    columns: np.ndarray
    log: bool
    floor: np.ndarray
    had_gaps: np.ndarray
    prior: np.ndarray
    mean: np.ndarray
    variance: np.ndarray
    weight: float = 1.0
    power: float = 1.0

    def evidence(self, intensities: np.ndarray) -> np.ndarray:
        """Log likelihoods less the highest, (samples, classes), given the intensities of this model's features."""
        centre = self.prior @ self.mean
        values = scaled(intensities, self.floor, self.log) - centre
        offset = self.mean - centre
        used = self.had_gaps | ~np.isnan(intensities)
        logs = (values * used) @ (offset / self.variance).T - used @ (0.5 * np.square(offset) / self.variance).T
        return logs - logs.max(axis=1, keepdims=True)

    def probabilities(self, intensities: np.ndarray) -> np.ndarray:
        """The posterior of each class, likewise."""
        return np.exp(_log_posterior(-self.weight * (-self.evidence(intensities)) ** self.power, self.prior))

    def calibrated(self, evidence: np.ndarray, labels: np.ndarray) -> Discriminant:
        """Tempered to suit the evidence of held-out samples: temperature scaling (Guo et al. 2017), with a power.

        As in Platt (1999), the labels are taken as a little uncertain, so a few samples never prove a probability of 1.
        """
        doubt = 1 / (len(labels) + 2)
        targets = np.where(labels[:, None] == np.arange(len(self.prior)), 1 - doubt, doubt / (len(self.prior) - 1))
        gaps = (-evidence) ** _POWER
        weights = np.minimum(_MARGINS / max(np.median(np.sort(gaps, axis=1)[:, 1]), _MARGINS[0]), _MOST_WEIGHT)
        fits = (targets * _log_posterior(-weights[:, None, None] * gaps, self.prior)).sum(axis=(1, 2))
        return replace(self, weight=float(weights[fits.argmax()]), power=_POWER)

    def without(self, absent: np.ndarray) -> Discriminant:
        """Features are independent, so some can be dropped without training again."""
        kept = ~absent
        arrays = self.floor[kept], self.had_gaps[kept], self.prior, self.mean[:, kept], self.variance[kept]
        return Discriminant(self.columns[kept], self.log, *arrays, self.weight, self.power)


def _log_posterior(evidence: np.ndarray, prior: np.ndarray) -> np.ndarray:
    joint = evidence + np.log(prior)
    joint -= joint.max(axis=-1, keepdims=True)
    return joint - np.log(np.exp(joint).sum(axis=-1, keepdims=True))


def floors(intensities: np.ndarray) -> np.ndarray:
    """Half of each feature's smallest positive intensity, which is imputed for values below the detection limit."""
    smallest = np.where(intensities > 0, intensities, np.inf).min(axis=0)
    return np.where(np.isfinite(smallest), smallest / 2, 1.0)


def scaled(intensities: np.ndarray, floor: np.ndarray, log: bool) -> np.ndarray:
    """The complete matrix on which classes are compared."""
    return np.log2(np.fmax(intensities, floor)) if log else np.where(np.isnan(intensities), floor, intensities)


def train(
    intensities: np.ndarray, labels: np.ndarray, *, log: bool, features: int | None = None
) -> tuple[Discriminant, Centroids]:
    """The classifier on the best `features` (default: `feature_count`), and the statistics of all features."""
    floor = floors(intensities)
    fit = centroids(scaled(intensities, floor, log), labels)
    order = np.argsort(-fit.scores(), kind="stable")
    best = order[: features or feature_count(fit)]
    had_gaps = np.isnan(intensities[:, best]).any(axis=0)
    prior = shrunken_frequencies(fit.frequency, fit.samples)
    return Discriminant(best, log, floor[best], had_gaps, prior, fit.mean[:, best], fit.variance[best]), fit


def shrunken_frequencies(frequency: np.ndarray, samples: int) -> np.ndarray:
    """Class frequencies shrunk towards equality (Hausser and Strimmer 2009), so that folds bias no prior."""
    equal = 1 / len(frequency)
    spread = (samples - 1) * np.square(frequency - equal).sum()
    weight = min(1.0, (1 - np.square(frequency).sum()) / spread) if spread > 0 else 1.0
    return weight * equal + (1 - weight) * frequency
