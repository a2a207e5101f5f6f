"""PDA's steps 2 and 4 (Codrea et al., section 2.2): blocks of m/z, and the refinement across their borders.

A block finishes the peaks that lie well inside it. Those near a border stay open, and are constructed again from the
clusters of both sides. Features are frames of `run`, `mz`, `rt`, `rt_aligned` and `intensity`.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from mslib._arrays import order_by
from mslib.align.mz_blocks import plan_blocks
from mslib.align.pda.clusters import bands, centroids, cluster_features, connected_components
from mslib.align.pda.peaks import Finished, build_peaks
from mslib.align.pda.tolerances import Thresholds
from mslib.mz import in_tolerances
from mslib.params.base import Tolerance
from mslib.params.pda import BlockParams, PdaParams

# These are in m/z tolerances, with 0.01 added against rounding.
CLUSTER_MARGIN = 1.01  # a component whose clusters are all further than 1 from a border can join nothing beyond it
# A band stays open if its mean is near enough to compete for a cluster with a band that the border cuts.
BAND_MARGIN = 4.0
NARROWEST_BLOCK = 8.01  # two such margins, so that no band is open at both borders of a block


class ClusteredBlock(NamedTuple):
    finished: Finished
    below: pd.DataFrame  # the features, with their `cluster`, that stay open at the lower border
    above: pd.DataFrame
    is_crossed: bool  # some of `below` reach the upper border too, so both borders have to be refined as one
    clusters: int


def block_borders(sample: np.ndarray, weight: np.ndarray, params: BlockParams, tolerance: Tolerance) -> np.ndarray:
    """The borders between blocks, from a sample of m/z in which each value stands for `weight` features."""
    blocks = plan_blocks(
        sample, weight, params.max_features, lambda mz: NARROWEST_BLOCK / 2 * tolerance.at(mz), params.width
    )
    return blocks.borders


def process_block(
    features: pd.DataFrame, low: float, high: float, params: PdaParams, limits: Thresholds
) -> ClusteredBlock:
    """The features, in order of run, time and m/z, lie in [low, high); an outer border is infinite."""
    cluster = _cluster(features, params, limits)
    group, mz = _construct(features, cluster, params, limits)
    margin = CLUSTER_MARGIN * limits.mz.at(mz)
    if params.peaks.construction == "elution":
        intensity = np.bincount(cluster, features["intensity"])
        mz = (np.bincount(group, intensity * mz) / np.bincount(group, intensity))[group]
        margin = BAND_MARGIN * limits.mz.at(mz)
    at_low, at_high = (np.bincount(group, near)[group][cluster] > 0 for near in (mz - margin < low, mz + margin > high))
    inside = ~(at_low | at_high)
    below, above = (features[side].assign(cluster=cluster[side]) for side in (at_low, at_high & ~at_low))
    finished = _finish(features[inside], group[cluster[inside]], params, limits)
    return ClusteredBlock(finished, below, above, bool((at_low & at_high).any()), len(group))


def refine_border(sides: list[pd.DataFrame], params: PdaParams, limits: Thresholds) -> Finished:
    """Peak construction again, on the open clusters of neighbouring blocks."""
    features = pd.concat([side.assign(side=number) for number, side in enumerate(sides)], ignore_index=True)
    features = features.iloc[np.lexsort((features["mz"], features["rt"], features["run"]))]
    if params.clustering.cut == "height":  # this cut does not depend on the block, so the clusters can be redone too
        cluster = _cluster(features, params, limits)
    else:
        cluster = features.groupby(["side", "cluster"]).ngroup().to_numpy()
    return _finish(features, _construct(features, cluster, params, limits)[0][cluster], params, limits)


def _cluster(features: pd.DataFrame, params: PdaParams, limits: Thresholds) -> np.ndarray:
    by_mz = order_by(features["mz"].to_numpy())  # neighbours in space are then neighbours in memory
    cluster = np.empty(len(features), np.int64)
    cluster[by_mz] = cluster_features(features.iloc[by_mz], params.clustering, limits)
    return cluster


def _construct(
    features: pd.DataFrame, cluster: np.ndarray, params: PdaParams, limits: Thresholds
) -> tuple[np.ndarray, np.ndarray]:
    """Each cluster's group and mean m/z."""
    mz, rt = centroids(features, cluster)
    x = in_tolerances(mz, limits.mz)
    if params.peaks.construction == "components":
        return connected_components(x, rt / limits.rt), mz
    return bands(x, rt / max(limits.rt, limits.max_shift), np.bincount(cluster, features["intensity"])), mz


def _finish(features: pd.DataFrame, group: np.ndarray, params: PdaParams, limits: Thresholds) -> Finished:
    group = (np.cumsum(np.bincount(group) > 0) - 1)[group]
    return build_peaks(features, group, limits, params.peaks.construction == "elution")
