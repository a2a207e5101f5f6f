"""Hierarchical clustering of samples: Euclidean distance and complete linkage (Gibb and Strimmer 2016)."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

_LEAST_SILHOUETTE = 0.25  # Kaufman and Rousseeuw (1990) see no substantial structure below it
# The others are empirical, from species96 and its parts (benchmarks/classify_accuracy.py).
_MOST_PARTS, _CUTS_TESTED = 100, 3  # of one branch; its parts are tested again
_LEAST_SDS = 3.5  # by which a cut must beat those of normal clouds
_CLOUDS, _CLOUD_SIZE = 50, 100


def dendrogram(values: np.ndarray, names: Sequence[str]) -> pd.DataFrame:
    """A row for each node: first the leaves, in drawing order and with their `sample`, then the joins by height."""
    # Deferred: it takes 0.2 s, and classify loads this module before it has checked its arguments.
    from scipy.cluster.hierarchy import leaves_list

    joins = _joins(_distances(values))
    leaves, count = leaves_list(joins), len(values)
    node = np.r_[np.argsort(leaves), np.arange(count, 2 * count - 1)]
    parent = np.full(len(node), np.nan)
    parent[node[joins[:, :2].astype(int)]] = node[count:, None]
    return pd.DataFrame(
        {
            "node": np.arange(len(node)),
            "parent": parent,
            "height": np.r_[np.zeros(count), joins[:, 2]],
            "sample": [names[leaf] for leaf in leaves] + [None] * (count - 1),
        }
    )


def find_clusters(values: np.ndarray) -> np.ndarray:
    """Each sample's cluster, numbered from 0 by falling size. Clusters are branches of the `dendrogram`.

    From the root down, a branch is split as long as it is more clustered than a normal cloud of its own shape would
    be, after Kimes et al. (2017). Samples without structure are thus one cluster.
    """
    distances, pending, found = _distances(values), [np.arange(len(values))], []
    while pending:
        rows = pending.pop()
        part = _split(distances[np.ix_(rows, rows)])
        if part.any():
            pending += [rows[part == number] for number in range(part.max() + 1)]
        else:
            found.append(rows)
    cluster = np.empty(len(values), int)
    for number, rows in enumerate(sorted(found, key=lambda rows: (-len(rows), rows[0]))):
        cluster[rows] = number
    return cluster


def silhouettes(values: np.ndarray, cluster: np.ndarray) -> np.ndarray:
    """How much nearer each sample is to its own cluster than to the next, up to 1 (Rousseeuw 1987); NaN for one."""
    return _silhouettes(_distances(values), cluster) if cluster.any() else np.full(len(cluster), np.nan)


def _split(distances: np.ndarray) -> np.ndarray:
    """Each sample's part in the coarsest cut that is real, among those with the best silhouettes; or else all 0."""
    whole, counts = np.zeros(len(distances), int), np.arange(2, min(_MOST_PARTS, len(distances) // 2) + 1)
    if not len(counts):
        return whole
    widths = np.array([_silhouettes(distances, cut).mean() for cut in _cuts(distances, counts)])
    best = np.sort(np.argsort(-widths, kind="stable")[:_CUTS_TESTED])
    counts = counts[best[widths[best] >= _LEAST_SILHOUETTE]]
    if not len(counts):
        return whole
    size, rng = min(len(distances), max(_CLOUD_SIZE, 2 * counts[-1])), np.random.default_rng(0)
    tightness, variances = _tightness(distances, counts)
    sd = np.sqrt(variances[:size])
    clouds = [_tightness(_distances(rng.normal(size=(size, size)) * sd), counts)[0] for _ in range(_CLOUDS)]
    is_real = tightness - np.mean(clouds, axis=0) > _LEAST_SDS * np.std(clouds, axis=0)
    return next(_cuts(distances, counts[is_real]), whole)


def _tightness(distances: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """How tight the cuts into so many parts are, and the sums of squares of the principal components.

    k parts explain at most what k - 1 components do (Ding and He 2004). Tightness is minus the log of the shortfall.
    """
    products = -0.5 * np.square(distances)
    products -= products.mean(axis=0)
    products -= products.mean(axis=1, keepdims=True)
    variances = np.maximum(np.linalg.eigvalsh(products)[::-1], 0)
    parts = map(_members, _cuts(distances, counts))
    explained = np.array([((products @ it * it).sum(axis=0) / it.sum(axis=0)).sum() for it in parts])
    return -np.log(np.maximum(1 - explained / variances.cumsum()[counts - 2], 1e-12)), variances


def _cuts(distances: np.ndarray, counts: np.ndarray) -> Iterator[np.ndarray]:
    """The tree's cuts into so many parts."""
    from scipy.cluster.hierarchy import fcluster

    joins = _joins(distances)
    joins[:, 2] = np.arange(len(joins))  # so that tied heights give each number of parts too
    return (fcluster(joins, len(joins) - count, "distance") - 1 for count in counts)


def _silhouettes(distances: np.ndarray, cluster: np.ndarray) -> np.ndarray:
    members = _members(cluster)
    sums, sizes = distances @ members, members.sum(axis=0)
    own, other = sums[members] / np.maximum(sizes[cluster] - 1, 1), np.where(members, np.inf, sums / sizes).min(axis=1)
    return np.where(sizes[cluster] > 1, (other - own) / np.maximum(np.maximum(own, other), 1e-300), 0)


def _members(cluster: np.ndarray) -> np.ndarray:
    return cluster[:, None] == np.arange(cluster.max() + 1)


def _distances(values: np.ndarray) -> np.ndarray:
    centred = values - values.mean(axis=0)
    products = centred @ centred.T
    return np.sqrt(np.maximum(np.diag(products)[:, None] + np.diag(products) - 2 * products, 0))


def _joins(distances: np.ndarray) -> np.ndarray:
    from scipy.cluster.hierarchy import linkage

    return linkage(distances[np.triu_indices(len(distances), 1)], "complete")
