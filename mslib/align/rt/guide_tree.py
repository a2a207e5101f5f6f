"""Progressive retention-time alignment along a guide tree of the runs' similarities.

The method is SuperHirn's (Mueller et al., Proteomics 7:3470, 2007, section 2.8).
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import combinations
from typing import NamedTuple

import numpy as np
import pandas as pd

from mslib.align.rt.anchors import Pairing, pair_landmarks
from mslib.align.rt.landmarks import combine
from mslib.align.rt.warp import Warp, fit_pairwise_warps
from mslib.stats.unchanged import Level

# A branch is an outlier if its overlap with the other is under the first value, or if it has less than this fraction of
# the other's landmarks per run. Empirical: higher values catch more failed injections, but also dilute samples.
_MIN_OVERLAP, _MIN_RELATIVE_SIZE = 0.05, 0.2
# The tree's distance is 1 / similarity. Runs whose intensities do not correlate are still ordered by this fraction of
# their overlap, and the floor keeps the distance of unrelated runs finite. Both need only be small.
_OVERLAP_FALLBACK, _MIN_SIMILARITY = 0.01, 1e-4
# Fewer charged anchors count as this many, so that one or two odd pairs do not make charges seem unreliable.
_MIN_CHARGED_ANCHORS = 30
BLANK, ORDINARY, FIXED = 0, 1, 2  # priorities; FIXED is that of an existing MasterMap


@dataclass(frozen=True)
class Branch:
    """A run, a MasterMap or a node of the tree. Of two branches, that of higher `priority` is the fixed reference."""

    name: int  # the lowest number among its leaves
    runs: int
    landmarks: pd.DataFrame
    priority: int = ORDINARY
    warps: dict[int, Warp] = field(default_factory=dict)  # from each branch that went into it, by name

    @property
    def size(self) -> float:
        """The mean number of landmarks per run."""
        return float(self.landmarks["runs"].sum()) / self.runs

    @property
    def precedence(self) -> tuple[int, float, int]:
        """A sort key: of two branches, the greater is the reference if only one of them may move."""
        return self.priority, float(self.landmarks["runs"].sum()), -self.name


class Join(NamedTuple):
    """A node of the tree. It takes the lower of its branches' names."""

    left: int
    right: int
    similarity: float = 0.0
    anchors: int = 0  # 0 if the branches could not be aligned
    mz_spread: float = np.nan
    rt_spread: float = np.nan
    charge_agreement: float = np.nan
    outlier: int | None = None  # a branch that shares too little to affect the other's warp or to be normalised to it
    level: Level = Level()


class Comparison(NamedTuple):
    left: int
    right: int
    common: int
    overlap: float
    spearman: float
    similarity: float


def align_group(
    branches: Sequence[Branch], max_landmarks: int, scaling: str
) -> tuple[list[Branch], list[Join], list[Comparison]]:
    """Join the related branches. Returns the branches that remain, the joins in order, and each pair's similarity."""
    pairings = {(a, b): _pair(branches[a], branches[b]) for a, b in combinations(range(len(branches)), 2)}
    distance = np.zeros((len(branches), len(branches)))
    for (a, b), pairing in pairings.items():
        distance[a, b] = distance[b, a] = 1 / max(
            pairing.similarity, _OVERLAP_FALLBACK * pairing.overlap, _MIN_SIMILARITY
        )
    current, unrelated, joins = dict(enumerate(branches)), [], []
    for a, b in upgma(distance):
        left, right = current[a], current.pop(b)
        pairing = pairings[a, b] if left is branches[a] and right is branches[b] else _pair(left, right)
        if pairing.related:
            current[a], join = _join(left, right, pairing, max_landmarks, scaling)
            joins.append(join)
        else:
            minor, current[a] = sorted([left, right], key=lambda branch: branch.precedence)
            unrelated.append(minor)
    comparisons = [
        Comparison(branches[a].name, branches[b].name, len(it.left), it.overlap, it.spearman, it.similarity)
        for (a, b), it in pairings.items()
    ]
    return sorted([*current.values(), *unrelated], key=lambda branch: branch.name), joins, comparisons


def upgma(distance: np.ndarray) -> list[tuple[int, int]]:
    """Average linkage. Each step names two clusters by their first members, the lower first. Ties go to the lowest.

    For 32 runs this takes 0.3 ms, whereas importing scipy's linkage takes 0.2 s, some 700 times as long.
    """
    distance, size = distance.astype(np.float64), np.ones(len(distance))
    np.fill_diagonal(distance, np.inf)
    steps = []
    for _ in range(len(distance) - 1):
        a, b = sorted(divmod(int(np.argmin(distance)), len(distance)))
        distance[a] = distance[:, a] = (size[a] * distance[a] + size[b] * distance[b]) / (size[a] + size[b])
        distance[b] = distance[:, b] = np.inf
        size[a] += size[b]
        steps.append((a, b))
    return steps


def _pair(left: Branch, right: Branch) -> Pairing:
    return pair_landmarks(left.landmarks, right.landmarks, left.runs, right.runs)


def _join(left: Branch, right: Branch, pairing: Pairing, max_landmarks: int, scaling: str) -> tuple[Branch, Join]:
    """Align two branches to their mean, weighted by their runs, unless one of them has to be the fixed reference."""
    minor = min(left, right, key=lambda branch: branch.precedence)
    major = right if minor is left else left
    is_outlier = pairing.overlap < _MIN_OVERLAP or minor.size < _MIN_RELATIVE_SIZE * major.size
    # An existing MasterMap of blanks alone stays fixed, but the samples that are added must not be normalised to it.
    is_outlier |= major.priority == FIXED and major.size < _MIN_RELATIVE_SIZE * minor.size
    is_blank = minor.priority == BLANK
    has_reference = is_outlier or left.priority != right.priority
    right_weight = float(minor is left) if has_reference else right.runs / (left.runs + right.runs)
    # Scaling a blank up to the samples would make its carry-over look like theirs.
    *warps, level = fit_pairwise_warps(
        left.landmarks, right.landmarks, pairing, right_weight, "none" if is_outlier or is_blank else scaling
    )
    composed = {
        name: earlier.then(warp) if earlier else warp
        for side, warp in zip((left, right), warps)
        for name, earlier in (side.warps.items() or [(side.name, None)])
    }
    if has_reference and (is_blank or (is_outlier and minor.runs == 1)):
        # Its landmarks are left out, so that it does not affect the alignment and normalisation of later runs.
        node = replace(major, name=min(left.name, right.name), warps=composed)
    else:
        moved = [warp.move(side.landmarks) for side, warp in zip((left, right), warps)]
        landmarks = combine(moved[0], moved[1], (pairing.left, pairing.right), 2 * max_landmarks)
        priority = max(left.priority, right.priority)
        node = Branch(min(left.name, right.name), left.runs + right.runs, landmarks, priority, composed)
    agreement = _charge_agreement(left.landmarks, right.landmarks, pairing)
    measures = pairing.similarity, len(pairing.left), pairing.mz_spread, pairing.rt_spread, agreement
    return node, Join(left.name, right.name, *measures, minor.name if is_outlier else None, level)


def _charge_agreement(left: pd.DataFrame, right: pd.DataFrame, pairing: Pairing) -> float:
    a, b = left["charge"].to_numpy()[pairing.left], right["charge"].to_numpy()[pairing.right]
    known = (a != 0) & (b != 0)
    return float(1 - (a != b)[known].sum() / max(known.sum(), _MIN_CHARGED_ANCHORS)) if known.any() else np.nan
