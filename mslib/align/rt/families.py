"""Concludes the retention-time alignment: the final warps, the remaining spreads, and the families of runs.

A family is a set of runs that could be aligned to each other. A sound study has only one.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mslib.align.rt.anchors import USUAL_PPM, USUAL_SECONDS
from mslib.align.rt.guide_tree import BLANK, FIXED, ORDINARY, Comparison, Join
from mslib.align.rt.mass_scale import to_majority
from mslib.align.rt.warp import Warp
from mslib.params.mastermap import AlignParams

NO_FEATURES = "no features were found"
UNALIGNED = "has too few features in common with the other runs to be aligned; check its sample, polarity and gradient"
UNSCALED = "has few features in common with the other runs, so it is aligned but not normalised to them"
# Quantiles over the joins of the tree, and over the runs' shifts. Empirical: tolerances should hold for the worse ones
# too, but not be set by the single worst.
_SPREAD_QUANTILE, _UNALIGNED_QUANTILE = 0.7, 0.8


class LeafSize(NamedTuple):
    """The size of a run or of a whole MasterMap. Families are ranked by these fields, in this order."""

    priority: int
    runs: int
    features: int


@dataclass(frozen=True)
class Alignment:
    """Lists have an entry for each leaf."""

    warps: list[Warp]
    families: list[int]  # the family's number; 0 is the largest
    flags: list[str | None]  # a warning about the leaf, if there is one
    joins: list[Join]
    comparisons: list[Comparison]
    mz_spread: float  # ppm; the standard deviation of the difference between two runs after correction
    rt_spread: float  # seconds, likewise
    charge_agreement: float
    unaligned_spreads: tuple[float, float]  # ppm and seconds by which a run that could not be aligned may be off
    separate_fractions: tuple[int, ...] = ()  # the places of those that share no ions with the one before


def conclude_alignment(
    leaves: Sequence[LeafSize],
    warps: Sequence[Warp],
    joins: list[Join],
    comparisons: list[Comparison],
    members: dict[int, list[int]],
    params: AlignParams,
) -> Alignment:
    """`members` maps the root of each tree that remains to its leaves. Each such tree is a family."""
    roots = sorted(sorted(members), key=lambda root: _size([leaves[it] for it in members[root]]), reverse=True)
    family_of = {leaf: family for family, root in enumerate(roots) for leaf in members[root]}
    families = [family_of[leaf] for leaf in range(len(leaves))]
    flags = _flags(leaves, families, joins)
    measured = [join for join in joins if join.outlier is None] or joins
    mz_spread = _quantile([join.mz_spread for join in measured], _SPREAD_QUANTILE, USUAL_PPM)
    rt_spread = _quantile([join.rt_spread for join in measured], _SPREAD_QUANTILE, USUAL_SECONDS)
    agreement = _quantile([join.charge_agreement for join in measured], 0.5, 1.0)
    warps = _on_the_majority_scale(leaves, warps, members, flags)
    shifts = np.abs([(np.median(it.ppm), np.median(it.rt_aligned - it.rt)) for it in warps])
    unaligned = tuple(np.hypot(np.quantile(shifts, _UNALIGNED_QUANTILE, axis=0), [USUAL_PPM, USUAL_SECONDS]).tolist())
    # A correction that is switched off stays in the data, so it widens the spread instead.
    if not params.warp:
        rt_spread = float(np.sqrt(rt_spread**2 + 2 * np.mean([(it.rt_aligned - it.rt) ** 2 for it in warps])))
        warps = [replace(warp, rt_aligned=warp.rt) for warp in warps]
    if not params.recalibrate:
        mz_spread = float(np.sqrt(mz_spread**2 + 2 * np.mean([it.ppm**2 for it in warps])))
        warps = [replace(warp, ppm=0 * warp.ppm, ppm_slope=0.0) for warp in warps]
    # Blanks are not normalised. They would otherwise inherit the factor of the samples that they were joined to first.
    warps = [replace(it, log_scale=0 * it.log_scale) if of.priority == BLANK else it for it, of in zip(warps, leaves)]
    last = [Join(min(roots[: place + 1]), root) for place, root in enumerate(roots[1:])]
    return Alignment(warps, families, flags, joins + last, comparisons, mz_spread, rt_spread, agreement, unaligned)


def _size(family: Sequence[LeafSize]) -> LeafSize:
    family = [leaf for leaf in family if leaf.features]
    priority = max((leaf.priority for leaf in family), default=-1)
    return LeafSize(priority, sum(leaf.runs for leaf in family), sum(leaf.features for leaf in family))


def _flags(leaves: Sequence[LeafSize], families: list[int], joins: list[Join]) -> list[str | None]:
    below, unscaled = {name: [name] for name in range(len(leaves))}, set()
    for join in joins:
        if join.outlier is not None:
            unscaled.update(below[join.outlier])
        below[min(join.left, join.right)] = below.pop(join.left) + below.pop(join.right)
    return [
        NO_FEATURES if not leaf.features else UNALIGNED if family else UNSCALED if name in unscaled else None
        for name, (leaf, family) in enumerate(zip(leaves, families))
    ]


def _on_the_majority_scale(
    leaves: Sequence[LeafSize], warps: Sequence[Warp], members: dict[int, list[int]], flags: list[str | None]
) -> list[Warp]:
    warps = list(warps)
    for family in members.values():
        if any(leaves[leaf].priority == FIXED for leaf in family):
            continue
        trusted = [leaf for leaf in family if leaves[leaf].priority == ORDINARY and not flags[leaf]] or family
        if correction := to_majority([warps[it] for it in trusted], np.array([leaves[it].runs for it in trusted])):
            for leaf in family:
                warps[leaf] = warps[leaf].then(correction)
    return warps


def _quantile(values: list[float], quantile: float, default: float) -> float:
    known = [value for value in values if np.isfinite(value)]
    return float(np.quantile(known, quantile)) if known else default
