"""One intensity per sample from several ions, by the median ratios of MaxLFQ (Cox et al. 2014)."""

from __future__ import annotations

import numpy as np
import pandas as pd

# Up to this many samples, every pair is compared. Beyond that, each sample is compared with only so many, which keeps
# the cost linear. Empirical: more anchors come closer to the full solution.
ANCHORS = 48
_MAX_RATIOS = 1_000_000  # held in memory at a time (8 MB)


def max_lfq(intensities: np.ndarray) -> np.ndarray:
    """From (ions, samples) with NaN for gaps; NaN for a sample with no ion.

    The log intensities are the least-squares fit to the pairwise median ratios of shared ions, so a gap does not
    bias them as it does a sum. Each set of samples that shared ions connect is then scaled to its summed intensity.
    """
    seen = intensities > 0
    total = np.where(seen, intensities, 0).sum(axis=0)
    result = np.where(total > 0, total, np.nan)
    if len(intensities) < 2:
        return result
    if len(intensities) == 2 and seen.all():  # most peptides; the median of two log ratios is their mean
        profile = np.sqrt(intensities[0] * intensities[1])
        return profile * total.sum() / profile.sum()
    logs = np.log(np.where(seen, intensities, np.nan))
    for samples in _connected_samples(seen):
        profile = np.exp(_log_profile(logs[:, samples][seen[:, samples].any(axis=1)]))
        result[samples] = profile * total[samples].sum() / profile.sum()
    return result


def levels_by_key(values: np.ndarray, keys: np.ndarray) -> tuple[pd.DataFrame, np.ndarray]:
    """From (ions, samples) and a key for each ion: by ascending key, the level and the number of measured ions."""
    codes, names = pd.factorize(keys, sort=True)
    levels, counts = np.empty((2, len(names), values.shape[1]))
    for place, own in pd.Series(codes).groupby(codes).indices.items():
        levels[place], counts[place] = max_lfq(values[own]), (values[own] > 0).sum(axis=0)
    return pd.DataFrame(levels, names), counts


def _connected_samples(seen: np.ndarray) -> list[np.ndarray]:
    sets: list[np.ndarray] = []
    for ion in seen[seen.any(axis=1)]:
        touching = [(other & ion).any() for other in sets]
        joined = np.any([ion, *(other for other, touches in zip(sets, touching) if touches)], axis=0)
        sets = [joined, *(other for other, touches in zip(sets, touching) if not touches)]
    return sets


def _log_profile(logs: np.ndarray) -> np.ndarray:
    """Least squares over the pairs that hold an anchor. Other samples are eliminated, so the cost is linear."""
    anchors = _anchors(~np.isnan(logs))
    step = max(1, _MAX_RATIOS // logs.size)
    pieces = [anchors[start : start + step] for start in range(0, len(anchors), step)]
    ratios = np.concatenate([_median(logs[:, None, :] - logs[:, piece, None]) for piece in pieces])
    linked = (~np.isnan(ratios)).astype(float)
    ratios = np.nan_to_num(ratios)
    rest = np.ones(logs.shape[1], bool)
    rest[anchors] = False
    degree, ratio_sum = linked[:, rest].sum(axis=0), ratios[:, rest].sum(axis=0)
    weights = linked[:, rest] / degree
    system = np.diag(linked.sum(axis=1)) - linked[:, anchors] - weights @ linked[:, rest].T
    profile = np.empty(logs.shape[1])
    # Adding 1 to every coefficient fixes the free common level: the anchors' levels sum to zero.
    profile[anchors] = np.linalg.solve(system + 1, weights @ ratio_sum - ratios.sum(axis=1))
    profile[rest] = ratio_sum / degree + profile[anchors] @ weights
    return profile


def _anchors(seen: np.ndarray) -> np.ndarray:
    """The samples with most ions, and for each ion the best sample that has it."""
    order = np.argsort(-seen.sum(axis=0), kind="stable")
    return np.union1d(order[:ANCHORS], order[seen[:, order].argmax(axis=1)])


def _median(values: np.ndarray) -> np.ndarray:
    """Along the first axis, ignoring NaN; several times faster than numpy's on small arrays, and silent."""
    ordered = np.sort(values, axis=0)
    count = (~np.isnan(values)).sum(axis=0)[None]
    return 0.5 * (np.take_along_axis(ordered, (count - 1) // 2, 0) + np.take_along_axis(ordered, count // 2, 0))[0]
