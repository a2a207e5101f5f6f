"""What the jobs do about normalisation between aligning and linking. The alignment has already levelled the runs."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np
import pandas as pd

from mslib.align.rt.families import Alignment
from mslib.align.rt.guide_tree import BLANK, FIXED
from mslib.params.anchors import parse_anchors
from mslib.params.mastermap import NormalizeParams
from mslib.pipelines.ids.pool import Matches
from mslib.pipelines.ids.standards import identified_standards
from mslib.pipelines.mastermap.existing import ExistingMap
from mslib.pipelines.placement import fits_driver
from mslib.pipelines.runner import Job
from mslib.results.store import StoredResult, read_frame
from mslib.steps.align import Leaf
from mslib.steps.normalize.anchor import Search, Standards, anchor_runs, fraction_names, refuse_named, stated_standards
from mslib.steps.normalize.checks import check_conditions, report_levels

_LEVELS = "anchor_levels"  # in the manifest
_RUNS_IN_A_TASK = 16  # a run takes milliseconds


def settle_levels(
    job: Job,
    sheet: pd.DataFrame,
    leaves: Sequence[Leaf],
    alignment: Alignment,
    params: NormalizeParams,
    matches: Matches | None = None,
    earlier: Sequence[ExistingMap] = (),
    stored: StoredResult | None = None,
) -> Alignment:
    """Anchor the runs, if that is asked for. The first leaves are the `earlier` MasterMaps, or the `stored` one."""
    if not (anchors := parse_anchors(params.anchors)):
        report_levels(job, [leaf.name for leaf in leaves], alignment.joins)
        return alignment
    known = stored.manifest.get(_LEVELS) if stored else None
    of_run = dict(zip(sheet["run"], fraction_names(sheet)))
    # A MasterMap moves as a whole, and only against those that have the same fractions.
    fractions = [";".join(sorted({of_run[run] for run in it.names.values()})) for it in earlier]
    fractions += [of_run.get(leaf.name, "") for leaf in leaves[len(earlier) :]]
    stated, identified = stated_standards(anchors), None
    if matches is None:
        refuse_named(anchors)
    elif names := [it.name for it in anchors if it.needs_ids]:
        warps = {}
        for at, (leaf, warp) in enumerate(zip(leaves, alignment.warps)):
            if at < len(earlier):
                own = {run: it.then(warp) for run, it in earlier[at].warps().items()}
            else:
                own = {} if leaf.priority in (BLANK, FIXED) else {leaf.name: warp}
            warps |= own
            of_run |= dict.fromkeys(own, fractions[at])
        identified = identified_standards(job, matches, names, of_run, warps)
    standards = Standards([it.name for it in anchors], partial(_of_fraction, stated, identified), known)
    map_leaves = partial(_map_leaves, job, leaves)
    alignment, job.recorded[_LEVELS] = anchor_runs(job, leaves, fractions, alignment, standards, params, map_leaves)
    if earlier:
        job.summary.append("The anchors move each result as a whole; within it, the runs keep their relative levels.")
    return alignment


def check_written_levels(job: Job, sheet: pd.DataFrame, params: NormalizeParams) -> None:
    """From the table `warps`, so that the earlier runs of an update or a merge count too."""
    written, log_scales = job.draft.view(), dict[str, float]()
    for knots in written.parts("warps", ["run", "scale"]) if "warps" in written.tables else ():
        log_scales |= np.log(knots["scale"]).groupby(knots["run"]).median().to_dict()
    check_conditions(job, sheet, log_scales, bool(parse_anchors(params.anchors)))


def _of_fraction(stated: pd.DataFrame, identified: pd.DataFrame | None, fraction: str) -> pd.DataFrame:
    own = [] if identified is None else [identified[identified["fraction"] == fraction].drop(columns="fraction")]
    return pd.concat([it for it in (stated, *own) if len(it)] or [stated], ignore_index=True)


def _map_leaves(job: Job, leaves: Sequence[Leaf], searches: Mapping[int, Search]) -> list[pd.DataFrame]:
    items = [(leaves[at].path, search) for at, search in searches.items()]
    on_driver = fits_driver(len(items), "runs searched for anchors")
    return job.engine.map("Finding anchors", _search, items, per_task=_RUNS_IN_A_TASK, on_driver=on_driver)


def _search(item: tuple[str, Search]) -> pd.DataFrame:
    path, search = item
    return search(read_frame(path))
