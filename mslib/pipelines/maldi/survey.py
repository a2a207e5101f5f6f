"""The first look at each MALDI spectrum: its digest, and the checks that need only the raw points."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from mslib.errors import InputError
from mslib.io.files.digest import digest_of_arrays
from mslib.io.maldi.spots import Spot, read_spot
from mslib.pipelines.inputs import map_inputs
from mslib.pipelines.maldi.spectrum_qc import LARGEST_BATCH, batch_size
from mslib.pipelines.runner import Job
from mslib.spectrum import quality
from mslib.spectrum.kind import traits_of
from mslib.spectrum.zeros import is_whole

Facts = dict[str, Any]
_MOST_IN_A_TASK = 3 * LARGEST_BATCH  # a check is quicker than the other passes


def survey(spot: Spot) -> Facts:
    """The digest is of the points, so it follows a calibration in a companion file and is blind to the packing."""
    notes = list(spot.notes)
    try:
        mz, intensity = read_spot(spot, notes)
    except InputError as error:
        return {"error": error.cause}
    if len(mz) < 3 or intensity.min() == intensity.max():
        why = "its intensities are all the same" if len(mz) > 2 else f"it has {len(mz)} points"
        return {"error": f"the spectrum is empty: {why}"}
    facts: Facts = {"points": len(mz), "mz_min": float(mz[0]), "mz_max": float(mz[-1]), "tic": float(intensity.sum())}
    facts |= {"regular": is_whole(mz) or quality.is_regular(mz), "traits": traits_of(mz, intensity)}
    return facts | {"notes": notes, "digest": digest_of_arrays((mz, intensity))}


def survey_all(job: Job, spots: Sequence[Spot], on_driver: bool = False) -> list[Facts]:
    if not spots:
        return []
    most = 1 if on_driver else min(job.engine.items_in_a_task(len(spots)), _MOST_IN_A_TASK)
    options = {"per_task": max(most, batch_size(len(spots))), "on_driver": on_driver}
    facts = map_inputs(job.engine, job.plan.out, "Checking spectra", survey, spots, **options)
    return [{"error": it.cause} if isinstance(it, InputError) else it for it in facts]
