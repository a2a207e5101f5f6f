"""Gives the aligned runs of a DataFrame their final factors, and checks those, as the jobs do."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from mslib.align.rt.families import Alignment
from mslib.params.anchors import parse_anchors
from mslib.params.mastermap import NormalizeParams
from mslib.spark.keyed import Keyed
from mslib.steps.align import Leaf
from mslib.steps.findings import Findings
from mslib.steps.normalize.anchor import Standards, refuse_named, stated_standards
from mslib.steps.normalize.checks import check_conditions
from mslib.steps.normalize.leaves import fraction_names
from mslib.steps.normalize.settle import settle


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

    def map_leaves(work: Callable[[Any, pd.DataFrame], Any], arguments: Mapping[int, Any]) -> list[Any]:
        chosen = {names[at]: it for at, it in arguments.items()}
        done = runs.only(chosen).map(lambda run, features: work(chosen[run], features))
        return [done[run] for run in chosen]

    refuse_named(anchors)
    standards = Standards([it.name for it in anchors], lambda _: stated_standards(anchors)) if anchors else None
    alignment, _ = settle(findings, leaves, fraction_names(sheet), alignment, standards, params, map_leaves)
    log_scales = {name: float(np.median(warp.log_scale)) for name, warp in zip(names, alignment.warps)}
    check_conditions(findings, sheet, log_scales, bool(anchors))
    return alignment
