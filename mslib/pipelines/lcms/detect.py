"""The stage that turns each input of `lcms` into features, one task for a run."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from functools import partial
from tempfile import SpooledTemporaryFile
from typing import Any

import pandas as pd

from mslib.errors import InputError
from mslib.io.files.digest import Content
from mslib.io.files.discover import InputFile
from mslib.params.detect import DetectParams
from mslib.params.ms2 import Ms2Params
from mslib.params.screen import ScreenParams
from mslib.pipelines.cache import Outcome
from mslib.pipelines.growth.ledger import Entry
from mslib.pipelines.inputs import map_inputs
from mslib.pipelines.mastermap.tic import keep_tic
from mslib.pipelines.molecules.ms2_assign import keep_spectra
from mslib.pipelines.molecules.ms2_spool import BYTES_IN_MEMORY, Spool
from mslib.pipelines.placement import files_in_a_task, fits_driver
from mslib.pipelines.runner import Job
from mslib.results.store import write_frame
from mslib.steps.align import summarise
from mslib.steps.detect import compact, detect_run
from mslib.steps.plausibility import check_detection
from mslib.steps.read_run import for_detection, identify_run, read_identified


def features_path(stem: str) -> str:
    return f"{stem}.features.parquet"


def detect_runs(
    job: Job,
    files: Sequence[InputFile],
    params: DetectParams,
    screen: ScreenParams | None,
    ms2: Ms2Params,
    on_driver: bool = False,
) -> list[Outcome[InputFile]]:
    per_task = files_in_a_task([file.size for file in files])
    settings = (params, screen, ms2) if ms2.enabled else (params, screen)
    work = partial(_detect_with_ms2 if ms2.enabled else _detect, *settings)
    outcomes = job.cache.map("Detecting features", work, files, settings, per_task=per_task, on_driver=on_driver)
    if raw := {it.item.run: it.summary for it in outcomes if it.summary.get("estimates")}:
        estimates = pd.DataFrame([it["estimates"] for it in raw.values()], list(raw), dtype=float)
        job.estimated["detect"] = {name: values.median() for name, values in estimates.items() if values.notna().any()}
        check_detection(job, estimates, sum(it["features"] for it in raw.values()), params)
    else:
        job.estimated.setdefault("detect", {})
    return outcomes


def identify_runs(job: Job, files: Sequence[InputFile]) -> list[Entry]:
    sizes = [file.size for file in files]
    if not (on_driver := fits_driver(sum(sizes), "bytes digested")):
        job.start_spark()
    options = {"per_task": files_in_a_task(sizes), "on_driver": on_driver, "threaded": True}
    found = map_inputs(job.engine, job.plan.out, "Recognising files", _identify, files, **options)
    return [Entry.of(file, cause=it.cause) if isinstance(it, InputError) else it for file, it in zip(files, found)]


def _identify(file: InputFile) -> Entry | InputError:
    try:
        return Entry.of(file, identify_run(file.path))
    except InputError as error:
        return error


def entry_of(outcome: Outcome[InputFile]) -> Entry:
    """What the file held when it was read."""
    if outcome.error:
        return Entry.of(outcome.item, cause=outcome.error.cause)
    return Entry.of(outcome.item, Content(*outcome.summary["content"]), is_empty=not outcome.summary["features"])


def _detect_with_ms2(
    params: DetectParams, screen: ScreenParams | None, ms2: Ms2Params, file: InputFile, stem: str
) -> dict[str, Any]:
    with SpooledTemporaryFile(BYTES_IN_MEMORY) as peaks:
        return _detect(params, screen, file, stem, Spool(ms2, peaks))


def _detect(
    params: DetectParams, screen: ScreenParams | None, file: InputFile, stem: str, spool: Spool | None = None
) -> dict[str, Any]:
    notes, estimates = Counter[str](), None
    run, content = read_identified(file.path, notes, spool)
    run = for_detection(file.path, run, notes)
    if isinstance(run, pd.DataFrame):
        features = compact(run)
    else:
        keep_tic(stem, run)
        features, estimates = detect_run(run, params, screen)
    write_frame(features_path(stem), features)
    summary = summarise(features) | {"notes": dict(notes), "estimates": estimates, "content": content}
    if spool:
        summary |= {
            "notes": dict(notes + spool.notes),
            "ms2": keep_spectra(stem, spool, run, features, estimates or {}),
        }
    return summary
