"""Groups the elutions (chromatographic peaks) of single runs in an m/z band into the peaks that the runs share."""

from __future__ import annotations

import numpy as np

from mslib._jit import kernel
from mslib.align.pda.clusters import root_of
from mslib.align.pda.linkage import average_linkage, flat_clusters, number_trees
from mslib.align.pda.tolerances import Thresholds
from mslib.mz import in_tolerances

# Two groups are different peaks if the runs that have both hold more than this fraction of either's weight.
# Empirical: a higher value repairs more peaks that drift has split, but merges more isomers.
_MAX_SHARED_FRACTION = 0.3
_NEIGHBOURS = 4  # the groups along the time axis that are tried as a group's other half; empirical, it bounds the cost
# Bands are spaced out along x, further than the cut at height 1, so that one clustering call keeps them apart. Listed
# peaks also differ in x by half their m/z offset within the band, and need more room.
_BAND_SPACING, _LISTED_BAND_SPACING = 2.0, 100.0


def regroup(
    band: np.ndarray, mz: np.ndarray, rt: np.ndarray, run: np.ndarray, area: np.ndarray, limits: Thresholds
) -> np.ndarray:
    """The peak of each elution.

    Apexes within the tolerance are one peak. Groups further apart are one only if they come from different runs,
    which is what drift looks like, while two compounds show side by side in the same runs.
    """
    x, penalty = band * _BAND_SPACING, 0.0
    if not limits.per_scan:
        # Two listed peaks of one run are two compounds, however close. This penalty makes their distance twice the
        # number of runs, so that it still counts when averaged over large groups.
        x, penalty = in_tolerances(mz, limits.mz), 4.0 * len(limits.scan_intervals) ** 2
        x = band * _LISTED_BAND_SPACING + (x - (np.bincount(band, x) / np.bincount(band))[band]) / 2
    group = flat_clusters(len(rt), average_linkage(x, rt / limits.rt, run, penalty, height=1.0))
    weight = np.sqrt(area)  # so that neither one intense run nor many faint elutions dominate
    total = np.bincount(group, weight)
    centre = np.bincount(group, weight * rt) / total
    group_band = np.empty(len(total), np.int64)
    group_band[group] = band
    pairs, shared = _close_pairs(group_band, centre, limits.max_shift), _MAX_SHARED_FRACTION if limits.per_scan else 0.0
    parent = _join_complements(*pairs, group, run, weight, centre, limits.max_shift, shared)
    return number_trees(parent)[group]


def _close_pairs(band: np.ndarray, centre: np.ndarray, max_shift: float) -> tuple[np.ndarray, np.ndarray]:
    """Pairs of groups of one band that are within reach of each other, the closest first."""
    order = np.lexsort((centre, band))
    early = np.concatenate([order[:-step] for step in range(1, _NEIGHBOURS + 1)])
    late = np.concatenate([order[step:] for step in range(1, _NEIGHBOURS + 1)])
    gap = centre[late] - centre[early]
    close = np.flatnonzero((band[early] == band[late]) & (gap < max_shift))
    close = close[np.argsort(gap[close], kind="stable")]
    return early[close], late[close]


@kernel
def _join_complements(
    early: np.ndarray,
    late: np.ndarray,
    group: np.ndarray,
    run: np.ndarray,
    weight: np.ndarray,
    centre: np.ndarray,
    max_shift: float,
    max_shared: float,
) -> np.ndarray:
    """Union-find over the candidate pairs of groups, joining those that come from mostly different runs.

    `first`, `last` and `following` hold each group's elutions as a linked list. Returns each group's parent.
    """
    n, runs = len(centre), 0
    parent, total = np.arange(n), np.zeros(n)
    first, last, following = np.full(n, -1, np.int64), np.full(n, -1, np.int64), np.empty(len(group), np.int64)
    for elution in range(len(group)):
        own = group[elution]
        following[elution], first[own] = first[own], elution
        if last[own] < 0:
            last[own] = elution
        total[own] += weight[elution]
        runs = max(runs, run[elution] + 1)
    in_run, marked = np.zeros(runs), np.full(runs, -1, np.int64)
    for pair in range(len(early)):
        one, other = root_of(parent, early[pair]), root_of(parent, late[pair])
        if one == other or abs(centre[one] - centre[other]) >= max_shift:
            continue
        elution, shared = first[one], 0.0
        while elution >= 0:
            if marked[run[elution]] != pair:
                marked[run[elution]], in_run[run[elution]] = pair, 0.0
            in_run[run[elution]] += weight[elution]
            elution = following[elution]
        elution = first[other]
        while elution >= 0:
            if marked[run[elution]] == pair:
                shared += min(in_run[run[elution]], weight[elution])
            elution = following[elution]
        if shared <= max_shared * min(total[one], total[other]):
            parent[other] = one
            following[last[one]], last[one] = first[other], last[other]
            total[one] += total[other]
            centre[one] += (centre[other] - centre[one]) * total[other] / total[one]
    return parent
