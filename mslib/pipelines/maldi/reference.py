"""What a stored MALDI result keeps so that spectra can be processed again in just the same way."""

from __future__ import annotations

from typing import Any

from mslib.errors import UsageError
from mslib.io.files.fs import PathLike
from mslib.params.maldi import LINEAR, PEAK_LIST, REFLECTOR, MaldiParams
from mslib.params.resolve import resolve
from mslib.results.result import Result, as_stored
from mslib.results.store import StoredResult

FIXED_TABLES = ("reference_peaks/", "mz_landmarks/", "pqn_reference/")  # the first build settles them for good


def open_maldi(result: Result | StoredResult | PathLike) -> StoredResult:
    stored = result if isinstance(result, StoredResult) else as_stored(result)
    if stored.manifest["job"] != "maldi":
        raise UsageError(f"{stored.root} is a result of {stored.manifest['job']}, not of maldi")
    return stored


def saved_settings(stored: StoredResult) -> dict[str, Any]:
    """Earlier versions took every spectrum as it came, unguarded and with the defaults that `peaks.method` chose."""
    stated = stored.manifest["parameters"]
    kind = REFLECTOR if stated.get("peaks.method") == "bayes" else LINEAR
    unguarded = dict.fromkeys(["spectra.restore_zeros", "warp.guard", "average.skip_failed"], False)
    return {"spectra.kind": kind, **unguarded, **stated}


def saved_params(stored: StoredResult) -> MaldiParams:
    if stored.manifest["parameters"].get("spectra.kind") == PEAK_LIST:  # only the user trims them
        return resolve(MaldiParams, settings=stored.manifest["parameters"])
    trim = {key: stored.manifest["estimated"][key] for key in ("trim.mz_min", "trim.mz_max")}
    return resolve(MaldiParams, settings=saved_settings(stored) | trim)
