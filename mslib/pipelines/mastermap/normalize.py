"""What the jobs do about normalisation between aligning and linking. The alignment has already levelled the runs."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mslib.align.rt.families import Alignment
from mslib.align.rt.guide_tree import ORDINARY
from mslib.align.rt.warp import Warp
from mslib.params.anchors import parse_anchors
from mslib.params.mastermap import NormalizeParams
from mslib.pipelines.ids.pool import Matches
from mslib.pipelines.ids.standards import identified_standards
from mslib.pipelines.mastermap.existing import ExistingMap
from mslib.pipelines.molecules.compound_list import listed_anchors
from mslib.pipelines.placement import fits_driver
from mslib.pipelines.runner import Job
from mslib.results.store import StoredResult, read_frame
from mslib.steps.align import Leaf
from mslib.steps.normalize.anchor import Standards, refuse_named, stated_standards
from mslib.steps.normalize.checks import check_conditions
from mslib.steps.normalize.leaves import fraction_names
from mslib.steps.normalize.settle import settle

_LEVELS = "anchor_levels"  # in the manifest
_RUNS_IN_A_TASK = 16  # a run takes some tens of milliseconds


def settle_levels(
    job: Job,
    sheet: pd.DataFrame,
    leaves: Sequence[Leaf],
    alignment: Alignment,
    params: NormalizeParams,
    matches: Matches | None = None,
    earlier: Sequence[ExistingMap] = (),
    stored: StoredResult | None = None,
    compounds: pd.DataFrame | None = None,
) -> Alignment:
    """The first leaves are the `earlier` MasterMaps, or the `stored` one that is extended."""
    of_run = dict(zip(sheet["run"], fraction_names(sheet)))
    # A MasterMap moves as a whole, and only against those that have the same fractions.
    maps = [it.names.values() for it in earlier] + [of_run] * bool(stored)
    fractions = [";".join(sorted({of_run[run] for run in runs})) for runs in maps]
    fractions += [of_run[leaf.name] for leaf in leaves[len(maps) :]]
    standards = None
    if anchors := listed_anchors(params.anchors, compounds):
        identified = None
        if matches is None:
            refuse_named(anchors)
        elif names := [it.name for it in anchors if it.needs_ids]:
            identified = identified_standards(job, matches, names, *_moved_runs(leaves, fractions, alignment, earlier))
        known = stored.manifest.get(_LEVELS) if stored else None
        of_fraction = partial(_of_fraction, stated_standards(anchors), identified)
        standards = Standards(list(dict.fromkeys(it.name for it in anchors)), of_fraction, known)
    alignment, levels = settle(job, leaves, fractions, alignment, standards, params, partial(_map_leaves, job, leaves))
    if anchors:
        job.recorded[_LEVELS] = levels
        if earlier:
            job.summary.append("The anchors move each result as a whole; its runs keep their relative levels.")
    return alignment


def _moved_runs(
    leaves: Sequence[Leaf], fractions: Sequence[str], alignment: Alignment, earlier: Sequence[ExistingMap]
) -> tuple[dict[str, str], dict[str, Warp]]:
    """The fraction and the warp of each run that the anchors may move."""
    of_run, warps = dict[str, str](), dict[str, Warp]()
    for at, (leaf, warp) in enumerate(zip(leaves, alignment.warps)):
        if leaf.priority == ORDINARY:
            is_map = at < len(earlier)
            own = {run: it.then(warp) for run, it in earlier[at].warps().items()} if is_map else {leaf.name: warp}
            warps |= own
            of_run |= dict.fromkeys(own, fractions[at])
    return of_run, warps


def check_written_levels(job: Job, sheet: pd.DataFrame, params: NormalizeParams) -> None:
    """From the table `warps`, so that the earlier runs of an update or a merge count too."""
    written, log_scales = job.draft.view(), dict[str, float]()
    for knots in written.parts("warps", ["run", "scale"]) if "warps" in written.tables else ():
        log_scales |= np.log(knots["scale"]).groupby(knots["run"]).median().to_dict()
    check_conditions(job, sheet, log_scales, bool(parse_anchors(params.anchors)))


def _of_fraction(stated: pd.DataFrame, identified: pd.DataFrame | None, fraction: str) -> pd.DataFrame:
    own = [] if identified is None else [identified[identified["fraction"] == fraction].drop(columns="fraction")]
    return pd.concat([it for it in (stated, *own) if len(it)] or [stated], ignore_index=True)


def _map_leaves(
    job: Job, leaves: Sequence[Leaf], work: Callable[[Any, pd.DataFrame], Any], arguments: Mapping[int, Any]
) -> list[Any]:
    items = [(leaves[at].path, it) for at, it in arguments.items()]
    on_driver = fits_driver(len(items), "runs levelled")
    return job.engine.map("Normalising", partial(_of_leaf, work), items, per_task=_RUNS_IN_A_TASK, on_driver=on_driver)


def _of_leaf(work: Callable[[Any, pd.DataFrame], Any], item: tuple[str, Any]) -> Any:
    path, argument = item
    return work(argument, read_frame(path))
