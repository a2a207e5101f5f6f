"""The step between aligning and linking that gives each run its final factors."""

from __future__ import annotations

from collections.abc import Sequence

from mslib.align.rt.families import Alignment
from mslib.params.mastermap import NormalizeParams
from mslib.steps.align import Leaf
from mslib.steps.findings import Findings
from mslib.steps.normalize.anchor import Levels, Standards, anchor_runs
from mslib.steps.normalize.checks import report_choices
from mslib.steps.normalize.leaves import MapLeaves
from mslib.steps.normalize.relevel import relevel


def settle(
    findings: Findings,
    leaves: Sequence[Leaf],
    fractions: Sequence[str],
    alignment: Alignment,
    standards: Standards | None,
    params: NormalizeParams,
    map_leaves: MapLeaves,
) -> tuple[Alignment, Levels]:
    """`fractions` has a name for each leaf. Returns the levels of the standards too."""
    alignment, choices = relevel(leaves, fractions, alignment, params.method, map_leaves)
    if standards:
        return anchor_runs(findings, leaves, fractions, alignment, standards, params, map_leaves)
    report_choices(findings, [leaf.name for leaf in leaves], choices)
    return alignment, {}
