"""Brings aligned runs to the level at which their standards are equal. The correction goes into the warps."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mslib._wording import counted, some
from mslib.align.rt.families import Alignment
from mslib.align.rt.guide_tree import BLANK, FIXED
from mslib.align.rt.warp import Warp
from mslib.align.standards import Windows, candidates, locate, run_offsets
from mslib.errors import UsageError
from mslib.params.anchors import Anchor
from mslib.params.base import Tolerance
from mslib.params.mastermap import NormalizeParams
from mslib.stats.robust import MAD_TO_SIGMA
from mslib.steps.align import Leaf
from mslib.steps.findings import Findings
from mslib.steps.normalize.leaves import MapLeaves

# The constants are empirical.
_SPREADS = 4  # of the alignment's errors, as in its own windows
_MIN_PPM = 15.0  # a stated m/z is absolute, and instruments are commonly some ppm off
_MIN_SECONDS = 15.0  # a single peak's apex strays further than the spread of strong landmarks suggests
_MAX_SCATTER = np.log(1.5)  # standards of one run that disagree by more are not all constant
_FEWEST_TO_DISAGREE = 2

STANDARD_COLUMNS = ["anchor", "mz", "rt", "charge"]
Levels = dict[str, dict[str, list[Any]]]  # for each fraction, the columns of its located standards; plain, for JSON


@dataclass(frozen=True)
class Standards:
    """What the runs are anchored to. Any source can make the tables, which have STANDARD_COLUMNS."""

    anchors: Sequence[str]  # all that were asked for
    of_fraction: Callable[[str], pd.DataFrame]
    known: Levels | None = None  # from the result that is extended


def stated_standards(anchors: Sequence[Anchor]) -> pd.DataFrame:
    """Those of the anchors that are given by m/z."""
    rows = [(it.name, it.mz, it.rt, 0) for it in anchors if not it.needs_ids]
    standards = pd.DataFrame(rows, columns=STANDARD_COLUMNS).astype({"mz": float, "rt": float, "charge": int})
    return standards.assign(rt_tolerance=np.array([it.rt_tolerance for it in anchors if not it.needs_ids], float))


def refuse_named(anchors: Sequence[Anchor]) -> None:
    """For where there are no identifications."""
    if names := [it.name for it in anchors if it.needs_ids]:
        raise UsageError(
            f"normalize.anchors names {some(names)}, but proteins and peptides need the identifications of "
            "`mslib lcms --ids`. Without them, give an m/z such as 445.12, or with its time, 445.12@300."
        )


def anchor_runs(
    findings: Findings,
    leaves: Sequence[Leaf],
    fractions: Sequence[str],
    alignment: Alignment,
    standards: Standards,
    params: NormalizeParams,
    map_leaves: MapLeaves,
) -> tuple[Alignment, Levels]:
    """Each of the leaves' `fractions` is levelled by itself. Blanks and a fixed MasterMap stay as they are.

    Returns the standards' levels too, to which runs that are added later have to be brought.
    """
    windows, known = _windows(alignment, params), standards.known or {}
    members: dict[str, list[int]] = {}
    for at, leaf in enumerate(leaves):
        if leaf.priority not in (BLANK, FIXED) and leaf.summary["features"]:
            members.setdefault(fractions[at], []).append(at)
    if not members:
        return alignment, known
    sought = {name: _joined(known.get(name), standards.of_fraction(name)) for name in members}
    items = {at: (name, alignment.warps[at]) for name, own in members.items() for at in own}
    found = dict(zip(items, map_leaves(partial(_search, sought, windows), items)))
    warps, levels, tables = list(alignment.warps), dict(known), []
    for name, own in members.items():
        located, values = locate([found[at] for at in own], sought[name], windows)
        if name not in known and len(own) > 1:  # an ion that only one run has would just confirm that run's level
            values[:, np.isfinite(values).sum(axis=0) < 2] = np.nan
        offsets, located["level"] = run_offsets(values, located["level"].to_numpy())
        for at, offset in zip(own, np.nan_to_num(offsets)):
            warps[at] = replace(warps[at], log_scale=warps[at].log_scale - offset)
        if len(used := located.dropna(subset="level")):
            levels[name] = {column: used[column].tolist() for column in used}
        errors = values - offsets[:, None] - located["level"].to_numpy()
        tables.append(pd.DataFrame(errors, [leaves[at].name for at in own], located["anchor"]))
    _report(findings, standards, tables, windows)
    return replace(alignment, warps=warps), levels


def _windows(alignment: Alignment, params: NormalizeParams) -> Windows:
    mz = params.anchor_mz_tolerance or Tolerance(round(max(_MIN_PPM, _SPREADS * alignment.mz_spread), 1), "ppm")
    aligned = max(_MIN_SECONDS, _SPREADS * alignment.rt_spread)
    return Windows(mz, params.anchor_rt_tolerance, aligned)


def _joined(known: Mapping[str, list[Any]] | None, stated: pd.DataFrame) -> pd.DataFrame:
    """The standards whose levels are known, and those of anchors that have none yet."""
    if not known:
        return stated
    fresh = stated[~stated["anchor"].isin(known["anchor"])]
    return pd.concat([pd.DataFrame(known), fresh], ignore_index=True) if len(fresh) else pd.DataFrame(known)


def _search(
    sought: Mapping[str, pd.DataFrame], windows: Windows, item: tuple[str, Warp], features: pd.DataFrame
) -> pd.DataFrame:
    fraction, warp = item
    return candidates(features, warp, sought[fraction], windows)


def _report(findings: Findings, standards: Standards, errors: Sequence[pd.DataFrame], windows: Windows) -> None:
    """For each fraction, `errors` has what remains of the standards' deviations, by leaf and by anchor."""
    ions = pd.concat([it.notna().any() for it in errors]).groupby(level=0).sum()
    counts = pd.concat([it.count(axis=1) for it in errors])
    used, sought = [it for it in standards.anchors if ions.get(it, 0)], f"m/z were sought within {windows.mz}"
    advice = f"Check the names and the times, which are seconds; {sought} (normalize.anchor_mz_tolerance)."
    if not used and not standards.known:
        raise UsageError(f"normalize.anchors: nothing that the runs share matches {some(standards.anchors)}. {advice}")
    if used:
        named = some(f"{it} ({counted(ions[it], 'ion')})" for it in used)
        findings.summary.append(f"Normalisation is anchored to {named}.")
    if used and (unused := [it for it in standards.anchors if it not in used]):
        findings.warnings.append(f"Nothing that the runs share matches {some(unused)} of normalize.anchors. {advice}")
    if lacking := counts.index[counts == 0].tolist():
        findings.warnings.append(
            f"No anchor was found in {some(lacking)}. Such a run is normalised by its other features, so its level may "
            "not be comparable with that of the anchored runs."
        )
    deviations = [it[it.count(axis=1) >= _FEWEST_TO_DISAGREE].abs().median(axis=1) for it in errors]
    scatter = MAD_TO_SIGMA * pd.concat(deviations)
    if doubtful := scatter.index[scatter > _MAX_SCATTER].tolist():
        findings.warnings.append(
            f"The anchors disagree in {some(doubtful)}: their ions scatter up to {np.exp(scatter.max()):.1f}-fold "
            "about the run's level. Check that each of normalize.anchors has the same amount in every run."
        )
