"""Levels runs again by features of every intensity, where the landmarks may have misled the alignment.

Landmarks are a run's strongest features. In a pull-down those are the enriched ones, and hardly any of the background
is among them. So a few runs are probed, and if they disagree with the alignment, each is compared with one reference.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from mslib.align.rt.anchors import USUAL_PPM, USUAL_SECONDS
from mslib.align.rt.families import Alignment
from mslib.align.rt.guide_tree import BLANK, FIXED
from mslib.align.rt.warp import KNOTS, Warp, intensity_trend
from mslib.align.standards import Windows, candidates
from mslib.mz import channel
from mslib.params.base import Tolerance
from mslib.stats.unchanged import Level
from mslib.steps.align import Leaf
from mslib.steps.normalize.leaves import MapLeaves

# The constants are empirical.
_MIN_RANGE = np.log(1.5)  # of the runs' factors; within less, the alignment cannot have moved any run far
_PROBES = 2  # of the runs that were raised most, and of those that were lowered most
_MAX_DISAGREEMENT = np.log(1.3)  # between a probe's factor by its landmarks and by all features
_SAMPLED = 4000  # features of the reference; twice the landmarks, as another run lacks many weak ones
_SPREADS = 4  # of the alignment's errors, as in its own windows
_MIN_PAIRS = 60  # with fewer, a run keeps the factor that it has against the reference


class Choice(NamedTuple):
    """A run in which the level of the unchanged features was not that of most, or was in doubt."""

    leaf: int
    reference: int
    level: Level


def relevel(
    leaves: Sequence[Leaf], fractions: Sequence[str], alignment: Alignment, method: str, map_leaves: MapLeaves
) -> tuple[Alignment, list[Choice]]:
    """Within each fraction and family. Blanks and flagged runs stay as they are, and so does a fixed MasterMap."""
    groups: dict[tuple[str, int], list[int]] = {}
    for at, leaf in enumerate(leaves if method in ("windows", "global") else ()):
        if leaf.priority != BLANK and not alignment.flags[at]:
            groups.setdefault((fractions[at], alignment.families[at]), []).append(at)
    warps, choices = list(alignment.warps), list[Choice]()
    is_update = any(leaf.priority == FIXED for leaf in leaves)
    for own in (it for it in groups.values() if len(it) > 1):
        fixed = [at for at in own if leaves[at].priority == FIXED]
        if is_update and not fixed:  # their level comes from earlier runs, which are not at hand
            continue
        reference = (fixed or sorted(own, key=lambda at: leaves[at].summary["features"])[len(own) // 2 :])[0]
        if not (found := _compare(own, reference, alignment, method, map_leaves)):
            continue
        choices += [Choice(at, reference, level) for at, (_, level) in found.items() if any(level)]
        moved = {at: replace(warps[at], log_scale=log_scale) for at, (log_scale, _) in found.items()}
        moved[reference] = replace(warps[reference], log_scale=0 * warps[reference].log_scale)
        for at, warp in (moved if fixed else _centred(moved, leaves)).items():
            warps[at] = warp
    return replace(alignment, warps=warps), choices


def _compare(
    own: Sequence[int], reference: int, alignment: Alignment, method: str, map_leaves: MapLeaves
) -> dict[int, tuple[np.ndarray, Level]] | None:
    """For each other leaf, the log factors at its knots that take it to the reference. None if that is not needed."""
    base, members = alignment.warps[reference], set(own)
    # From here on the factors are relative to the reference as measured.
    warps = {at: _lowered(alignment.warps[at], base.rt_aligned, base.log_scale) for at in own if at != reference}
    factors = {at: float(np.median(warp.log_scale)) for at, warp in warps.items()}
    is_suspect = any(any(join.level) and not members.isdisjoint((join.left, join.right)) for join in alignment.joins)
    if not is_suspect and np.ptp([0.0, *factors.values()]) < _MIN_RANGE:
        return None
    # The spreads are those of strong features in like runs; weak ones in unlike runs stray further.
    ppm, seconds = _SPREADS * max(alignment.mz_spread, USUAL_PPM), _SPREADS * max(alignment.rt_spread, USUAL_SECONDS)
    windows = Windows(Tolerance(ppm, "ppm"), seconds, seconds)
    work = partial(_against, map_leaves(_sample, {reference: base})[0], windows, method)
    if not is_suspect:
        order = sorted(factors, key=factors.__getitem__)
        probes = {at: warps[at] for at in order[:_PROBES] + order[-_PROBES:]}
        if not any(
            any(level) or abs(np.median(log_scale) - factors[at]) > _MAX_DISAGREEMENT
            for at, (log_scale, level) in zip(probes, map_leaves(work, probes))
        ):
            return None
    return _in_agreement(dict(zip(warps, map_leaves(work, warps))), factors)


def _in_agreement(
    found: dict[int, tuple[np.ndarray, Level]], factors: Mapping[int, float]
) -> dict[int, tuple[np.ndarray, Level]]:
    """Runs that had two modes to choose from take the same one, or chance would set replicates apart.

    The alignment's `factors` are right among replicates, so with the same mode they all move alike.
    """
    moves = {at: np.median(log_scale) - factors[at] for at, (log_scale, level) in found.items() if level.rival}
    agreed, usual = dict(found), sorted(moves.values())[len(moves) // 2] if moves else 0.0
    for at, move in moves.items():
        log_scale, level = found[at]
        if abs(move + level.rival - usual) < min(_MAX_DISAGREEMENT, abs(move - usual)):
            agreed[at] = log_scale + level.rival, level._replace(rival=-level.rival)
    return agreed


def _sample(warp: Warp, features: pd.DataFrame) -> pd.DataFrame:
    """Features evenly over m/z, whatever their intensity, as standards whose `level` is the measured one."""
    features = features[features["intensity"] > 0].sort_values(["mz", "rt"], kind="stable")
    if "n_runs" in features:  # most rows of a large MasterMap are in few runs
        features = features[features["n_runs"] >= features["n_runs"].nlargest(_SAMPLED).min()]
    features = features.iloc[:: 1 + len(features) // (_SAMPLED + 1)]
    moved = warp.corrections({name: features[name] for name in features})
    charge = np.abs(features["charge"].to_numpy(int)) if "charge" in features else 0
    columns = {"mz": moved["mz"], "rt": moved["rt_aligned"], "charge": charge, "channel": channel(features)}
    return pd.DataFrame(columns | {"level": np.log(features["intensity"].to_numpy(np.float64))})


def _against(
    sample: pd.DataFrame, windows: Windows, method: str, warp: Warp, features: pd.DataFrame
) -> tuple[np.ndarray, Level]:
    pairs = candidates(features, replace(warp, log_scale=0 * warp.log_scale), sample, windows)
    pairs = pairs[pairs["channel"].to_numpy() == sample["channel"].to_numpy()[pairs["standard"]]]
    pairs = pairs.drop_duplicates("standard", keep=False).sort_values("standard")
    if len(pairs) < _MIN_PAIRS:
        return warp.log_scale, Level()
    ratio = sample["level"].to_numpy()[pairs["standard"]] - pairs["level"].to_numpy()
    trend, level = intensity_trend(pairs["rt"].to_numpy(), ratio, method)
    return trend(warp.rt_aligned), level


def _centred(warps: dict[int, Warp], leaves: Sequence[Leaf]) -> dict[int, Warp]:
    """At each time the log factors average 0, as after the alignment, so that the reference leaves no trace."""
    start, end = min(it.rt_aligned[0] for it in warps.values()), max(it.rt_aligned[-1] for it in warps.values())
    grid = np.linspace(start, end, KNOTS)
    total = sum((leaves[at].runs * np.interp(grid, it.rt_aligned, it.log_scale) for at, it in warps.items()), 0 * grid)
    mean = total / sum(leaves[at].runs for at in warps)
    return {at: _lowered(it, grid, mean) for at, it in warps.items()}


def _lowered(warp: Warp, rt_aligned: np.ndarray, by: np.ndarray) -> Warp:
    return replace(warp, log_scale=warp.log_scale - np.interp(warp.rt_aligned, rt_aligned, by))
