"""The stages of `mslib merge`."""

from __future__ import annotations

import pandas as pd

from mslib.params.merge import MergeParams
from mslib.pipelines.ids.pool import gather_matches
from mslib.pipelines.mastermap.build import Cohort, build_mastermap
from mslib.pipelines.mastermap.existing import ExistingMap
from mslib.pipelines.mastermap.tic import write_tics
from mslib.pipelines.molecules.compound_list import inherited_list
from mslib.pipelines.molecules.envelopes import warn_of_mixed_areas
from mslib.pipelines.molecules.ms2_table import number_from_one, write_spectra
from mslib.pipelines.runner import Job


def run_stages(job: Job, runs: pd.DataFrame, sheet: pd.DataFrame, maps: list[ExistingMap], params: MergeParams) -> None:
    if len({it.stored.manifest["job"] == "pda" for it in maps}) > 1:
        job.warnings.append(
            "Results of pda and of lcms measure intensity differently, and only pda keeps isotopes apart."
        )
    write_tics(job, [], maps)
    if any("ms2" in it.stored.manifest for it in maps):
        number_from_one(job)
    ids, compounds = gather_matches(job, maps, None), inherited_list(job, [it.stored for it in maps])
    build_mastermap(job, Cohort(runs, sheet, earlier=maps, ids=ids, compounds=compounds), params)
    write_spectra(job, {}, maps)
    warn_of_mixed_areas(job, [it.stored for it in maps])
