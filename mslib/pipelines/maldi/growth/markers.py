"""Brings the table `compounds` up to date, once the other tables of an update have been written."""

from __future__ import annotations

from mslib.io.compounds import CompoundList
from mslib.pipelines.maldi.growth.addition import Addition
from mslib.pipelines.maldi.growth.regrouping import Regrouping
from mslib.pipelines.maldi.growth.tables import write_by_sample
from mslib.pipelines.maldi.markers import prepare_search, sum_up, write_markers
from mslib.pipelines.maldi.recipe import saved_recipe
from mslib.pipelines.runner import Job
from mslib.results.store import StoredResult


def update_markers(
    job: Job,
    earlier: StoredResult,
    listed: CompoundList,
    regrouping: Regrouping,
    measured: list[Addition],
    is_afresh: bool,
) -> None:
    """The `measured` samples are searched. Those are all of them if the table `is_afresh`."""
    search = prepare_search(job, listed, saved_recipe(earlier), measured[0].spectra if measured else None, earlier)
    if not is_afresh:
        write_by_sample(job, earlier, "compounds", regrouping, None)
    for it in measured:
        write_markers(job, search, it.spectra, it.measured)
    sum_up(job)
