"""Finds the guide tree and every run's warp from landmarks, at a cost that is linear in the runs.

While there are too many branches to compare every pair, like ones are put in small groups, each group is aligned in
a task, and the groups' merged landmarks become the next round's branches.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mslib.align.rt.families import Alignment, LeafSize, conclude_alignment
from mslib.align.rt.fractions import Part, joined, to_neighbour
from mslib.align.rt.guide_tree import BLANK, ORDINARY, Branch, Comparison, Join, align_group
from mslib.align.rt.landmarks import as_landmarks, group_similar, sketch
from mslib.align.rt.warp import Warp
from mslib.io.samples.columns import blanks
from mslib.io.samples.design import Design
from mslib.params.mastermap import AlignParams
from mslib.results.store import read_frame, write_frame
from mslib.stats.sample_sum import WHOLE

_GROUP_SIZE = 6  # every pair in a group is compared, so it is kept small
_SKETCHED_LANDMARKS = 2000  # from which runs of like content are recognised
_MZ_QUANTILES = np.linspace(0, 1, 33)  # they describe a run's density, for planning the m/z blocks
_STALLED = 0.9  # a round that leaves this share of the branches has met mostly unrelated runs
MapGroups = Callable[[Callable[[Any], Any], Sequence[Any]], Iterable[Any]]  # like `map`; it may use executors


def roles_of(sheet: pd.DataFrame) -> dict[str, dict[str, int]]:
    """For each run, the fields of its Leaf that follow from the sample sheet."""
    fields = zip(np.where(blanks(sheet), BLANK, ORDINARY).tolist(), Design(sheet).fraction_place.tolist())
    return {run: {"priority": priority, "fraction": place} for run, (priority, place) in zip(sheet["run"], fields)}


def summarise(features: pd.DataFrame) -> dict[str, Any]:
    """What the driver needs to know of a run's features; made in the run's task."""
    mz, rt = (features[name].to_numpy(np.float64) if len(features) else np.ones(1) for name in ("mz", "rt"))
    return {
        "features": len(features),
        "rt_range": [rt.min(), rt.max()],
        "mz_quantiles": np.quantile(mz, _MZ_QUANTILES).round(4).tolist(),
        "sketch": sketch(as_landmarks(features, _SKETCHED_LANDMARKS)),
    }


@dataclass(frozen=True)
class Leaf:
    """A leaf of the guide tree: a run that is to be aligned, or a whole existing MasterMap."""

    name: str
    path: str  # a frame with mz, rt and intensity, and if known charge, polarity, faims_cv, n_runs
    summary: dict[str, Any]  # from `summarise`
    priority: int = ORDINARY
    runs: int = 1
    fraction: int = 0  # as from `Design.fraction_place`


class _Stored(NamedTuple):
    """A branch between two rounds; its landmarks are in a file."""

    name: int
    path: str
    runs: int
    priority: int
    sketch: list[int]
    precedence: tuple[int, float, int]
    warps: dict[int, Warp]


def align(
    leaves: Sequence[Leaf],
    params: AlignParams,
    scaling: str,
    scratch: Callable[[str], str],
    map_groups: MapGroups = map,
) -> Alignment:
    """`scaling` is the method of normalisation, and `scratch` gives the path for a file that passes between rounds."""
    places = sorted({leaf.fraction for leaf in leaves}, key=lambda it: (it == WHOLE, it))
    parts = []
    for place in places:
        own = [at for at, leaf in enumerate(leaves) if leaf.fraction == place]
        parts.append(Part(own, _align_alike([leaves[at] for at in own], params, scaling, scratch, map_groups)))
    return parts[0].alignment if len(parts) == 1 else _join_fractions(leaves, parts, params)


def _join_fractions(leaves: Sequence[Leaf], parts: Sequence[Part], params: AlignParams) -> Alignment:
    """A fraction is represented by its run with most features. Runs that are no fraction are moved to all of them."""
    moved, between, before = list[Part](), list[Join](), list[pd.DataFrame]()
    for own, alignment in parts:
        best = max(range(len(own)), key=lambda at: (not alignment.flags[at], leaves[own[at]].summary["features"]))
        landmarks = alignment.warps[best].move(_landmarks(leaves[own[best]].path, params.landmarks))
        if moved:
            others = before if leaves[own[0]].fraction == WHOLE else before[-1:]
            spread = alignment.mz_spread if any(join.anchors for join in alignment.joins) else None
            warp, join = to_neighbour(pd.concat(others).sort_values("log_mz_ppm"), landmarks, spread, params)
            between.append(join)
            if warp:
                alignment, landmarks = (
                    replace(alignment, warps=[it.then(warp) for it in alignment.warps]),
                    warp.move(landmarks),
                )
        moved.append(Part(own, alignment))
        before.append(landmarks)
    separate = (leaves[it.leaves[0]].fraction for it, join in zip(parts[1:], between) if not join.anchors)
    return replace(joined(moved, between), separate_fractions=tuple(it for it in separate if it != WHOLE))


def _landmarks(path: str, most: int) -> pd.DataFrame:
    frame = read_frame(path)
    return frame if "log_mz_ppm" in frame else as_landmarks(frame, most)


def _align_alike(
    leaves: Sequence[Leaf], params: AlignParams, scaling: str, scratch: Callable[[str], str], map_groups: MapGroups
) -> Alignment:
    branches = [
        _Stored(name, leaf.path, leaf.runs, leaf.priority, leaf.summary["sketch"], (0, 0, 0), {})
        for name, leaf in enumerate(leaves)
    ]
    warps = [Warp.identity(*leaf.summary["rt_range"]) for leaf in leaves]
    members = {name: [name] for name in range(len(leaves))}
    joins, comparisons, is_last = list[Join](), list[Comparison](), False
    while not is_last:
        is_last = len(branches) <= params.all_pairs
        size = len(branches) if is_last else min(_GROUP_SIZE, params.all_pairs)
        groups = [
            [branches[at] for at in it] for it in group_similar(np.array([it.sketch for it in branches], float), size)
        ]
        work = partial(_align_group, scratch, len(joins), params.landmarks, scaling)
        outcomes = list(map_groups(work, groups))
        is_leaf = {branch.name for branch in branches if len(members[branch.name]) == 1}
        before, branches = len(branches), sorted(it for remaining, _, _ in outcomes for it in remaining)
        for _, made, compared in outcomes:
            joins += made
            comparisons += [it for it in compared if {it.left, it.right} <= is_leaf]
        for branch in branches:
            for name, warp in branch.warps.items():
                for leaf in members[name]:
                    warps[leaf] = warps[leaf].then(warp)
            members[branch.name] = [leaf for name in branch.warps or [branch.name] for leaf in members.pop(name)]
        if len(branches) > _STALLED * before and not is_last:  # only the largest get a last round
            branches.sort(key=lambda branch: branch.precedence, reverse=True)
            branches = sorted(branches[: params.all_pairs])
    sizes = [LeafSize(leaf.priority, leaf.runs, leaf.summary["features"]) for leaf in leaves]
    return conclude_alignment(sizes, warps, joins, comparisons, members, params)


def _align_group(
    scratch: Callable[[str], str], round_: int, most: int, scaling: str, group: list[_Stored]
) -> tuple[list[_Stored], list[Join], list[Comparison]]:
    branches = []
    for stored in group:
        landmarks = _landmarks(stored.path, most if stored.runs == 1 else 2 * most)
        branches.append(Branch(stored.name, stored.runs, landmarks, stored.priority))
    remaining, joins, comparisons = align_group(branches, most, scaling)
    kept = []
    for it in remaining:
        write_frame(path := scratch(f"landmarks-{round_}-{group[0].name}-{len(group)}-{it.name}"), it.landmarks)
        kept.append(_Stored(it.name, path, it.runs, it.priority, sketch(it.landmarks), it.precedence, it.warps))
    return kept, joins, comparisons
