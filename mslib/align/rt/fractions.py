"""The alignment of a fractionated study, from the alignments of its single fractions.

Runs are compared and normalised only within their fraction. Each fraction is then moved in time and m/z to the one
before it, by the ions that they share. Its intensities stay, because fractions are meant to differ.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from mslib.align.rt.anchors import pair_landmarks
from mslib.align.rt.families import Alignment
from mslib.align.rt.guide_tree import Join
from mslib.align.rt.warp import Warp, fit_pairwise_warps
from mslib.params.mastermap import AlignParams

# Fractions come from one method, so anchors whose m/z scatter so many times more than within a fraction are chance.
_MOST_SPREADS = 5.0


class Part(NamedTuple):
    leaves: Sequence[int]  # ascending; their numbers in the whole study
    alignment: Alignment


def to_neighbour(
    before: pd.DataFrame, landmarks: pd.DataFrame, mz_spread: float | None, params: AlignParams
) -> tuple[Warp | None, Join]:
    """The warp of a fraction's landmarks onto those `before` it, if they share ions; and the join's measures."""
    pairing = pair_landmarks(before, landmarks)
    if not pairing.related or pairing.mz_spread > _MOST_SPREADS * (mz_spread or np.inf):
        return None, Join(0, 0)
    warp = fit_pairwise_warps(before, landmarks, pairing, 0.0, "none")[1]
    warp = warp if params.warp else replace(warp, rt_aligned=warp.rt)
    warp = warp if params.recalibrate else replace(warp, ppm=0 * warp.ppm, ppm_slope=0.0)
    return warp, Join(0, 0, pairing.similarity, len(pairing.left), pairing.mz_spread, pairing.rt_spread)


def joined(parts: Sequence[Part], between: Sequence[Join] = ()) -> Alignment:
    """One alignment of all leaves, in which the main family of every part is family 0.

    `between` has the join of each part but the first to those before it. Parts that all hold leaf 0 need none.
    """
    count = 1 + max(max(it.leaves) for it in parts)
    warps, families, flags = dict[int, Warp](), [0] * count, list[str | None]([None] * count)
    joins, comparisons = [], []
    for leaves, own in parts:
        offset = max(families)
        for leaf, warp, family, flag in zip(leaves, own.warps, own.families, own.flags):
            warps[leaf], families[leaf], flags[leaf] = warp, family and family + offset, flag
        for it in own.joins:
            outlier = None if it.outlier is None else leaves[it.outlier]
            joins.append(it._replace(left=leaves[it.left], right=leaves[it.right], outlier=outlier))
        comparisons += [it._replace(left=leaves[it.left], right=leaves[it.right]) for it in own.comparisons]
    measured = [it.alignment for it in parts if any(join.anchors for join in it.alignment.joins)]
    typical = measured or [it.alignment for it in parts]
    across = [] if measured else [(it.mz_spread, it.rt_spread) for it in between if it.anchors]
    mz_spread, rt_spread = np.median(across or [(it.mz_spread, it.rt_spread) for it in typical], axis=0)
    for place, join in enumerate(between, 1):
        joins.append(join._replace(left=min(it.leaves[0] for it in parts[:place]), right=parts[place].leaves[0]))
    return Alignment(
        [warps[leaf] for leaf in range(count)],
        families,
        flags,
        joins,
        comparisons,
        float(mz_spread),
        float(rt_spread),
        float(np.median([it.charge_agreement for it in typical])),
        tuple(np.median([it.unaligned_spreads for it in typical], axis=0).tolist()),
    )
