"""The log odds that a pair of rows is two ions of one compound, from a mixture that is fitted to the pairs by EM.

The pairs of the decoy tables describe chance. Each kind of evidence is taken to be independent of the others.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

from mslib.align.ion_groups.pairs import Ions, Windows

_ROUNDS = 12  # of EM; empirical, as are the constants below
_PRIOR_PAIRS = 5.0  # the weight of a starting value, which is all that a very small study has
_PRIOR_DECOYS = 20.0
_MZ_SCALES = 0.01, 0.1, 0.3  # the least, the first and the greatest, as shares of the search window
_RT_SCALES = 0.015, 0.06, 0.25
_MOST_SCALES = 8.0  # an error beyond so many scales rules a pair out, however empty the data are
_MOST_PEAK_WIDTHS = 0.6  # and so do apexes that lie further apart than this
_MOST_EVIDENCE = 4.0  # log odds from one trait
_INDEPENDENT_VARIATION = 1.5  # times the usual variation of a true pair's ratio
_LEAST_CORRELATION = 0.5  # of two ions that both vary by more than that
_FEWEST_TO_REFUTE = 6  # runs


class Scores(NamedTuple):
    evidence: np.ndarray  # log likelihood ratio; minus infinity for a pair that is ruled out
    mz_scale: np.ndarray  # the error that is expected of a true pair, as a share of the window
    rt_scale: np.ndarray  # likewise


def score_pairs(ions: Ions, pairs: pd.DataFrame, windows: Windows, decoys: int) -> Scores:
    mz, height, width = (np.log(ions.rows[it].to_numpy()) for it in ("mz", "intensity", "width"))
    i, j, shared = (pairs[it].to_numpy() for it in ("base", "partner", "shared"))
    is_target, ones = pairs["table"].to_numpy() == 0, np.ones(len(pairs))
    mz_error, rt_error = pairs["mz_error"].to_numpy(), pairs["rt_error"].to_numpy() / windows.seconds
    weaker, wider, runs = np.minimum(height[i], height[j]), np.maximum(width[i], width[j]), np.log(shared.clip(1))
    by_mz = np.column_stack([ones, _centred(weaker), _centred(runs), _centred(np.maximum(mz[i], mz[j]))])
    by_rt = np.column_stack([ones, _centred(weaker), _centred(runs), _centred(wider), 3.0 * (shared == 0)])
    traits = _traits(ions, pairs, windows)
    coelutes = np.abs(pairs["rt_error"].to_numpy()) <= np.where(shared, _MOST_PEAK_WIDTHS * np.exp(wider), np.inf)

    mz_scale, rt_scale = _MZ_SCALES[1] * ones, _RT_SCALES[1] * ones
    weights, from_traits = 0.5 * is_target, 0 * ones
    for _ in range(_ROUNDS):
        evidence = _against_uniform(mz_error, mz_scale) + _against_uniform(rt_error, rt_scale) + from_traits
        evidence[~coelutes] = -np.inf
        weights = expit(evidence + prior_odds(pairs, weights, decoys)) * is_target
        mz_scale = _refitted(mz_error, mz_scale, by_mz, weights, _MZ_SCALES)
        rt_scale = _refitted(rt_error, rt_scale, by_rt, weights, _RT_SCALES)
        from_traits = np.sum([_trait_evidence(*it, weights, ~is_target) for it in traits], axis=0)
    is_far = (np.abs(mz_error) > _MOST_SCALES * mz_scale) | (np.abs(rt_error) > _MOST_SCALES * rt_scale)
    return Scores(np.where(is_far | _vary_apart(pairs, weights), -np.inf, evidence), mz_scale, rt_scale)


def prior_odds(pairs: pd.DataFrame, weights: np.ndarray, decoys: int) -> np.ndarray:
    """The log of a relation's true pairs, which `weights` count, over its chance pairs. No pair vouches for itself."""
    relation = pairs["relation"].to_numpy()
    by_chance = np.bincount(relation, pairs["table"].to_numpy() > 0)
    usual = by_chance.mean() + 1  # few counts are drawn towards it, or their noise would choose between two readings
    by_chance = usual * (by_chance + _PRIOR_DECOYS) / (usual + _PRIOR_DECOYS) / decoys
    others = np.bincount(relation, weights)[relation] - weights
    return np.log((others.clip(0) + pairs["prior"].to_numpy()) / by_chance[relation])


def _centred(values: np.ndarray) -> np.ndarray:
    return values - values.mean()


def _log_t(deviation: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """The density of Student's t with three degrees of freedom, whose tails allow for saturated and merged peaks."""
    return np.log(2 / (np.pi * np.sqrt(3)) / scale) - 2 * np.log1p((deviation / scale) ** 2 / 3)


def _against_uniform(error: np.ndarray, scale: np.ndarray) -> np.ndarray:
    return _log_t(error, scale) + np.log(2)


def _refitted(
    error: np.ndarray, scale: np.ndarray, design: np.ndarray, weights: np.ndarray, limits: tuple[float, float, float]
) -> np.ndarray:
    """A step of Fisher scoring for a log-linear model of the scale of that t, drawn towards the first scale."""
    used = weights > 0
    squared, x, weight = (error[used] / scale[used]) ** 2, design[used], weights[used]
    working = np.log(scale[used] / limits[1]) + 4 * squared / (3 + squared) - 1
    ridge = np.diag([1.0] + [_PRIOR_PAIRS] * (design.shape[1] - 1))
    fitted = np.linalg.solve((x.T * weight) @ x + ridge, (x.T * weight) @ working)
    return np.clip(limits[1] * np.exp(design @ fitted), limits[0], limits[2])


def _traits(ions: Ions, pairs: pd.DataFrame, windows: Windows) -> list[tuple[np.ndarray, np.ndarray]]:
    """What else may tell true pairs from chance, each with a variance that its values have at least."""
    i, j, shared = (pairs[it].to_numpy() for it in ("base", "partner", "shared"))
    height, width, rt = np.log(ions.rows["intensity"].to_numpy()), ions.rows["width"].to_numpy(), ions.rows["rt"]
    times, ones = np.sort(rt), np.ones(len(pairs))
    crowd = np.searchsorted(times, rt + windows.seconds, "right") - np.searchsorted(times, rt - windows.seconds)
    return [
        (np.arctanh(pairs["correlation"].to_numpy()), 1 / np.maximum(shared - 3, 1)),
        (np.log(pairs["ratio_variation"].to_numpy() + 0.01), 0.5 / np.maximum(shared - 1, 1) + 0.3**2),
        (np.where(shared, pairs["overlap"], np.nan), 0.2**2 * ones),
        (np.log(width[i] / width[j]), 0.05**2 * ones),
        (np.maximum(height[i], height[j]), 0.5**2 * ones),
        (np.log(crowd[i]), 0.3**2 * ones),
    ]


def _trait_evidence(values: np.ndarray, noise: np.ndarray, weights: np.ndarray, is_decoy: np.ndarray) -> np.ndarray:
    """Both classes start from the distribution of all pairs, so a trait that does not differ says nothing."""
    evidence, known = np.zeros(len(values)), np.isfinite(values)
    if not known.any():
        return evidence
    values, noise = values[known], noise[known]

    def log_density(weight: np.ndarray) -> np.ndarray:
        weight = weight + _PRIOR_PAIRS / len(weight)
        deviation = values - np.average(values, weights=weight)
        variance = max(np.average(deviation**2 - noise, weights=weight), 0) + noise
        return _log_t(deviation, np.sqrt(variance / 2))

    evidence[known] = log_density(weights[known]) - log_density(is_decoy[known])
    return evidence.clip(-_MOST_EVIDENCE, _MOST_EVIDENCE)


def _vary_apart(pairs: pd.DataFrame, weights: np.ndarray) -> np.ndarray:
    """Two compounds can elute together and differ by exactly an adduct's mass. Only their abundances then tell."""
    usual = pairs["ratio_variation"][weights > 0.5].dropna().median()
    varies = (pairs["variation"] > _INDEPENDENT_VARIATION * usual) & (pairs["shared"] >= _FEWEST_TO_REFUTE)
    return (varies & (pairs["correlation"] < _LEAST_CORRELATION)).to_numpy()
