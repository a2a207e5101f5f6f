"""The stage that aligns new runs to a stored MasterMap, which stays where it is."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

import pandas as pd

from mslib.align.link.consensus import consensus_of
from mslib.align.rt.families import Alignment
from mslib.align.rt.fractions import Part, joined
from mslib.io.samples.design import Design
from mslib.params.merge import MergeParams
from mslib.pipelines.mastermap.align import align_leaves
from mslib.pipelines.mastermap.build import Cohort
from mslib.pipelines.mastermap.stand_ins import values_of_runs
from mslib.pipelines.mastermap.standing import StandingMap, StoredBlock
from mslib.pipelines.placement import fits_driver
from mslib.pipelines.runner import Job
from mslib.results.store import StoredResult, write_frame
from mslib.steps.align import Leaf, summarise

_REFERENCE_RUNS = (
    6  # the latest of a fraction, to which its new runs are aligned; as many as in a group of a fresh build
)


def staying_runs(cohort: Cohort, stored: StoredResult) -> list[str]:
    """The earlier runs whose values stay, in the order in which they came."""
    usable = set(cohort.runs["run"][cohort.runs["status"] != "failed"]) - {leaf.name for leaf in cohort.new}
    return [run for run in stored.read("tree", ["run"])["run"].dropna() if run in usable]


def align_to_standing(
    job: Job, cohort: Cohort, stored: StoredResult, standing: StandingMap, params: MergeParams
) -> Alignment:
    """Leaf 0 is the MasterMap, and the new runs follow."""
    before = job.estimated.get("align")
    if cohort.new and Design(cohort.sheet).fraction_place.any():
        alignment = _by_fraction(job, cohort, stored, standing, params)
    else:
        alignment = align_leaves(job, [standing.leaf, *cohort.new], params.align, params.normalize.method)
    if before and not any(join.anchors for join in alignment.joins):  # nothing was measured, so the stored spreads hold
        alignment = replace(alignment, mz_spread=before["mz_spread_ppm"], rt_spread=before["rt_spread"])
    job.estimated["align"] = {"mz_spread_ppm": alignment.mz_spread, "rt_spread": alignment.rt_spread}
    return alignment


def _by_fraction(
    job: Job, cohort: Cohort, stored: StoredResult, standing: StandingMap, params: MergeParams
) -> Alignment:
    """The runs of a fraction are aligned to its earlier ones. The first of a new fraction set its scales themselves."""
    place_of = dict(zip(cohort.sheet["run"], Design(cohort.sheet).fraction_place.tolist()))
    earlier, parts = staying_runs(cohort, stored), []
    for place in sorted({leaf.fraction for leaf in cohort.new}):
        own = [at for at, leaf in enumerate(cohort.new, 1) if leaf.fraction == place]
        new = [cohort.new[at - 1] for at in own]
        if latest := [run for run in earlier if place_of[run] == place][-_REFERENCE_RUNS:]:
            leaves = [replace(_reference(job, standing, latest), fraction=place), *new]
        else:  # as the next fraction after all that are there
            leaves = [replace(standing.leaf, fraction=0), *(replace(leaf, fraction=1) for leaf in new)]
        parts.append(Part([0, *own], align_leaves(job, leaves, params.align, params.normalize.method)))
    return joined(parts)


def _reference(job: Job, standing: StandingMap, runs: Sequence[str]) -> Leaf:
    """The MasterMap as these runs alone would make it."""
    blocks = list({it.source.number: it.source for it in standing.blocks}.values())
    work = partial(_consensus_of_runs, {run: number for number, run in enumerate(runs)})
    on_driver = fits_driver(standing.values, "stored values summarised")
    consensus = pd.concat(job.engine.map("Reading a fraction", work, blocks, on_driver=on_driver, threaded=True))
    write_frame(path := job.draft.scratch("fraction"), consensus)
    return replace(standing.leaf, path=path, summary=summarise(consensus), runs=len(runs))


def _consensus_of_runs(numbers: Mapping[str, int], block: StoredBlock) -> pd.DataFrame:
    return consensus_of(pd.DataFrame(values_of_runs(block, numbers)).rename(columns={"group": "feature_id"}))
