"""Anchors the aligned runs of a DataFrame, and checks their levels, as the jobs do."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from mslib.align.rt.families import Alignment
from mslib.params.anchors import parse_anchors
from mslib.params.mastermap import NormalizeParams
from mslib.spark.keyed import Keyed
from mslib.steps.align import Leaf
from mslib.steps.findings import Findings
from mslib.steps.normalize.anchor import Search, Standards, anchor_runs, fraction_names, refuse_named, stated_standards
from mslib.steps.normalize.checks import check_conditions, report_levels


def settle_levels(
    findings: Findings,
    runs: Keyed,
    sheet: pd.DataFrame,
    leaves: Sequence[Leaf],
    alignment: Alignment,
    params: NormalizeParams,
) -> Alignment:
    """`runs` has each run's features, and the `sheet` a row for each leaf."""
    names, anchors = [leaf.name for leaf in leaves], parse_anchors(params.anchors)

    def map_leaves(searches: Mapping[int, Search]) -> list[pd.DataFrame]:
        chosen = {names[at]: search for at, search in searches.items()}
        done = runs.only(chosen).map(lambda run, features: chosen[run](features))
        return [done[run] for run in chosen]

    if anchors:
        refuse_named(anchors)
        standards = Standards([it.name for it in anchors], lambda _: stated_standards(anchors))
        alignment, _ = anchor_runs(findings, leaves, fraction_names(sheet), alignment, standards, params, map_leaves)
    else:
        report_levels(findings, names, alignment.joins)
    log_scales = {name: float(np.median(warp.log_scale)) for name, warp in zip(names, alignment.warps)}
    check_conditions(findings, sheet, log_scales, bool(anchors))
    return alignment
