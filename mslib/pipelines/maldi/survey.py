"""The first look at each MALDI spectrum: its digest, and the checks that need only the raw points."""

from __future__ import annotations

import time
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from mslib.errors import InputError
from mslib.io.files.digest import SpectrumDigests
from mslib.io.maldi.spots import Spot, read_spot
from mslib.params.maldi import PEAK_LIST
from mslib.pipelines.inputs import map_inputs
from mslib.pipelines.maldi.images import EMPTY, with_empty_pixels
from mslib.pipelines.maldi.spectrum_qc import MOST_IN_A_TASK, batch_size
from mslib.pipelines.runner import Job
from mslib.spectrum import quality
from mslib.spectrum.kind import Traits, traits_of
from mslib.spectrum.zeros import is_whole

Facts = dict[str, Any]
_MOST_EVEN_PEAKS = 50  # empirical: more points of one height, at even steps, are a flat profile
_SECONDS_OF_A_SPARK_JOB = 1.0  # at the least; see `placement`
_DIGESTS = SpectrumDigests()


def survey(spot: Spot) -> Facts:
    """The digest is of the points, so it follows a calibration in a companion file and is blind to the packing."""
    notes = list(spot.notes)
    try:
        mz, intensity = read_spot(spot, notes)
    except InputError as error:
        return {"error": error.cause}
    no_profile = None
    if len(mz) < 3 or intensity.min() == intensity.max():
        why = "its intensities are all the same" if len(mz) > 2 else f"it has {len(mz)} points"
        no_profile = f"{EMPTY}: {why}"
        if not intensity.any() or (len(mz) > _MOST_EVEN_PEAKS and traits_of(mz, intensity).kind != PEAK_LIST):
            return {"error": no_profile}
    facts: Facts = {"points": len(mz), "mz_min": float(mz[0]), "mz_max": float(mz[-1]), "tic": float(intensity.sum())}
    if no_profile:
        facts |= {"regular": False, "traits": Traits(PEAK_LIST), "no_profile": no_profile}
    else:
        facts |= {"regular": is_whole(mz) or quality.is_regular(mz), "traits": traits_of(mz, intensity)}
    return facts | {"notes": notes, "digest": _DIGESTS.of(mz, intensity)}


def survey_while_spark_starts(job: Job, spots: Sequence[Spot]) -> list[Facts]:
    """Of as many of the first spectra as the driver has time for."""
    surveys, start = list[Facts](), time.monotonic()

    def is_nearly_done() -> bool:
        return (time.monotonic() - start) * (len(spots) - len(surveys)) < _SECONDS_OF_A_SPARK_JOB * len(surveys)

    with suppress(OSError):  # a task tries again
        for spot in spots:
            if not (job.engine.is_starting or is_nearly_done()):
                break
            surveys.append(survey(spot))
    return surveys


def survey_all(job: Job, spots: Sequence[Spot], on_driver: bool = False, begun: Sequence[Facts] = ()) -> list[Facts]:
    """`begun` are the surveys of the first spots."""
    surveys = list(begun)
    if rest := spots[len(begun) :]:
        most = 1 if on_driver else min(job.engine.items_in_a_task(len(rest)), MOST_IN_A_TASK)
        options = {"per_task": max(most, batch_size(len(rest))), "on_driver": on_driver}
        facts = map_inputs(job.engine, job.plan.out, "Checking spectra", survey, rest, **options)
        surveys += [{"error": it.cause} if isinstance(it, InputError) else it for it in facts]
    causes = with_empty_pixels(spots, {spot.run: it["error"] for spot, it in zip(spots, surveys) if "error" in it})
    return [{"error": causes[spot.run]} if "error" in it else it for spot, it in zip(spots, surveys)]
