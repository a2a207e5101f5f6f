"""What a stored MALDI result keeps so that spectra can be processed again in just the same way."""

from __future__ import annotations

from mslib.errors import UsageError
from mslib.io.files.fs import PathLike
from mslib.params.maldi import PEAK_LIST, MaldiParams
from mslib.params.resolve import resolve
from mslib.results.result import Result, as_stored
from mslib.results.store import StoredResult


def open_maldi(result: Result | StoredResult | PathLike) -> StoredResult:
    stored = result if isinstance(result, StoredResult) else as_stored(result)
    if stored.manifest["job"] != "maldi":
        raise UsageError(f"{stored.root} is a result of {stored.manifest['job']}, not of maldi")
    return stored


def saved_params(stored: StoredResult) -> MaldiParams:
    if stored.manifest["parameters"].get("spectra.kind") == PEAK_LIST:  # only the user trims them
        return resolve(MaldiParams, settings=stored.manifest["parameters"])
    trim = {key: stored.manifest["estimated"][key] for key in ("trim.mz_min", "trim.mz_max")}
    return resolve(MaldiParams, settings=stored.manifest["parameters"] | trim)
