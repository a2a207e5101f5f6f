"""PDA's steps 3a and 3b (Codrea et al., section 2.2): features become clusters, and clusters are joined."""

from __future__ import annotations

import numpy as np
import pandas as pd

from mslib._arrays import order_by
from mslib._jit import inline_kernel, kernel
from mslib.align.pda.linkage import COLUMN_STRIDE, average_linkage, flat_clusters, grid_cell, number_trees
from mslib.align.pda.tolerances import Thresholds
from mslib.mz import in_tolerances
from mslib.params.pda import ClusteringParams

_MAX_CUT = 0.5  # in tolerances; any higher, and the two ends of a cluster could be different peaks
# A stronger centroid of the same band within this many tolerances represents a weaker one in the search grid.
# Empirical: a higher value is faster in dense regions, and misses more joins at the edge of the tolerance.
_PROXY_DISTANCE = 0.2


def cluster_features(features: pd.DataFrame, params: ClusteringParams, limits: Thresholds) -> np.ndarray:
    """The cluster of each feature of a block."""
    mz, rt = features["mz"].to_numpy(np.float64), features["rt_aligned"].to_numpy(np.float64)
    x, y = (
        (_z_scores(mz), _z_scores(rt)) if params.scale == "zscores" else (in_tolerances(mz, limits.mz), rt / limits.rt)
    )
    space = (x * params.mz_weight**0.5, y * params.rt_weight**0.5, features["run"].to_numpy(), params.run_weight)
    if params.cut == "count":
        merges = average_linkage(*space, clusters=max(round(len(mz) / params.cluster_size), 1))
    else:
        merges = average_linkage(*space, height=_cut_height(params, limits))
    return flat_clusters(len(mz), merges)


def _z_scores(values: np.ndarray) -> np.ndarray:
    return (values - values.mean()) / values.std(ddof=1) if np.ptp(values) > 0 else np.zeros(len(values))


def _cut_height(params: ClusteringParams, limits: Thresholds) -> float:
    """The dendrogram height at which a peak that every run has falls into clusters of about `cluster_size`."""
    features_per_tolerance = sum(limits.rt / interval if limits.per_scan else 1 for interval in limits.scan_intervals)
    return (
        min(np.sqrt(params.cluster_size / features_per_tolerance), _MAX_CUT)
        * min(params.mz_weight, params.rt_weight) ** 0.5
    )


def centroids(features: pd.DataFrame, cluster: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean m/z and time of each cluster."""
    size = np.bincount(cluster)
    return np.bincount(cluster, features["mz"]) / size, np.bincount(cluster, features["rt_aligned"]) / size


def connected_components(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Peak construction as published: chains of centroids less than 1 apart on both axes."""
    return number_trees(_join(x, y, np.ones(len(x)), np.inf, 0.0))


def bands(x: np.ndarray, y: np.ndarray, intensity: np.ndarray) -> np.ndarray:
    """Group centroids into bands of one m/z: connected components that cannot creep along the m/z axis, `x`.

    From the most intense centroid down, two neighbouring groups join only if their weighted mean `x` are within 1.
    """
    order = order_by(-intensity)
    band = np.empty(len(x), np.int64)
    band[order] = number_trees(_join(x[order], y[order], intensity[order], 1.0, _PROXY_DISTANCE))
    return band


@inline_kernel
def root_of(parent: np.ndarray, node: int) -> int:
    while parent[node] != node:
        parent[node] = parent[parent[node]]
        node = parent[node]
    return node


@kernel
def _join(x: np.ndarray, y: np.ndarray, weight: np.ndarray, max_gap: float, proxy_distance: float) -> np.ndarray:
    """Union-find over points less than 1 apart on both axes. Returns each point's parent.

    Each point in turn joins the groups of the earlier points near it, the closest first, while their weighted mean `x`
    are within `max_gap`. Earlier points are found in a hashed grid of unit cells, each a linked list (`following`).
    """
    n, cells = len(x), 4
    while cells < 2 * n:
        cells *= 2
    grid, following = np.full(cells, -1, np.int32), np.empty(n, np.int32)
    parent, mean, total = np.arange(n), x.copy(), weight.copy()
    near, seen_by = np.empty(n, np.int64), np.full(n, -1, np.int32)
    for point in range(n):
        count, proxy = 0, -1
        for step in range(9):  # the point's own cell and the eight around it
            column, row = int(np.floor(x[point])) + step // 3 - 1, int(np.floor(y[point])) + step % 3 - 1
            other = grid[(column * COLUMN_STRIDE + row) & (cells - 1)]
            while other >= 0:
                if abs(x[other] - x[point]) < 1 and abs(y[other] - y[point]) < 1:
                    tree = root_of(parent, np.int64(other))  # type: ignore[arg-type]
                    if abs(x[other] - x[point]) < proxy_distance and abs(y[other] - y[point]) < proxy_distance:
                        proxy = tree
                    if seen_by[tree] != point:
                        seen_by[tree], near[count] = point, tree
                        count += 1
                other = following[other]
        own = point
        while count:
            closest = 0
            for candidate in range(1, count):
                if abs(mean[near[candidate]] - mean[own]) < abs(mean[near[closest]] - mean[own]):
                    closest = candidate
            if abs(mean[near[closest]] - mean[own]) >= max_gap:
                break
            own, absorbed = min(own, near[closest]), max(own, near[closest])
            parent[absorbed] = own
            total[own] += total[absorbed]
            mean[own] += (mean[absorbed] - mean[own]) * total[absorbed] / total[own]
            count -= 1
            near[closest] = near[count]
        if proxy < 0 or root_of(parent, proxy) != own:
            cell = grid_cell(x[point], y[point], 1.0, cells)
            following[point], grid[cell] = grid[cell], point
    return parent
