"""The stage that turns each input of `lcms` into features.

A run has one task. If there are fewer runs than cores, that task only reads a large run and makes its estimates.
Several tasks then search a range of m/z each, and a last one joins their features.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from tempfile import SpooledTemporaryFile
from typing import Any, NamedTuple

import pandas as pd

from mslib.chromatogram.detect.features import conclude_detection
from mslib.chromatogram.detect.plan import Detection, plan_detection
from mslib.chromatogram.detect.search import search_range
from mslib.chromatogram.spool import Centroids, SpooledMap
from mslib.errors import InputError
from mslib.io.files import fs
from mslib.io.files.digest import Content
from mslib.io.files.discover import InputFile
from mslib.params.detect import DetectParams
from mslib.params.ms2 import Ms2Params
from mslib.params.screen import ScreenParams
from mslib.pipelines.cache import POSTPONED, Outcome
from mslib.pipelines.growth.ledger import Entry
from mslib.pipelines.hand_over import each_handed_over, hand_over, hand_over_each, handed_over
from mslib.pipelines.inputs import map_inputs
from mslib.pipelines.mastermap.tic import keep_tic
from mslib.pipelines.molecules.ms2_assign import keep_spectra
from mslib.pipelines.molecules.ms2_spool import BYTES_IN_MEMORY, Spool
from mslib.pipelines.placement import files_in_a_task, fits_driver
from mslib.pipelines.runner import Job
from mslib.results.store import Draft, write_frame
from mslib.steps.align import summarise
from mslib.steps.detect import compact, detect_run, join_series
from mslib.steps.plausibility import check_detection
from mslib.steps.read_run import for_detection, identify_run, read_identified

_LABEL = "Detecting features"
_POINTS_IN_A_TASK = 4_000_000  # with fewer, a task would spend most of its time on the margins of its range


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
    cores = 1 if on_driver or not files else -(-job.engine.cores() // len(files))
    tasks = _Tasks(params, screen, ms2, job.draft, cores, decodes_ahead=job.engine.local_cores() >= 2 * len(files))
    outcomes = job.cache.map(_LABEL, tasks.detect, files, settings, per_task=per_task, on_driver=on_driver)
    if waiting := [it for it in outcomes if POSTPONED in it.summary]:
        ranges = [(it.stem, series, part) for it in waiting for series, part in it.summary[POSTPONED]]
        job.engine.map("Searching ranges of m/z", tasks.search, ranges)
        joined = job.cache.map(_LABEL, tasks.join, [it.item for it in waiting], settings)
        outcomes = list(({it.stem: it for it in outcomes} | {it.stem: it for it in joined}).values())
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


class _Read(NamedTuple):
    maps: list[Centroids]  # none for a list of features
    notes: Counter[str]
    content: Content
    ms2: Spool | None


@dataclass(frozen=True)
class _Tasks:
    """What runs on the executors. Each method is safe to repeat."""

    params: DetectParams
    screen: ScreenParams | None
    ms2: Ms2Params
    draft: Draft
    cores: int  # for each run
    decodes_ahead: bool  # in a second thread, where this machine has a core to spare

    def detect(self, file: InputFile, stem: str) -> dict[str, Any]:
        with SpooledTemporaryFile(BYTES_IN_MEMORY) as fragments:
            notes, ms2 = Counter[str](), Spool(self.ms2, fragments) if self.ms2.enabled else None
            run, content = read_identified(file.path, notes, ms2, self.decodes_ahead)
            run = for_detection(file.path, run, notes)
            if isinstance(run, pd.DataFrame):
                return _keep(stem, _Read([], notes, content, ms2), compact(run), None)
            keep_tic(stem, run)
            read = _Read(run, notes, content, ms2)
            if self.cores == 1 or not any(isinstance(it, SpooledMap) for it in run):
                return _keep(stem, read, *detect_run(run, self.params, self.screen))
            plans = [plan_detection(peaks, self.params, self.screen) for peaks in run]
            hand_over(self._folder(stem), {"read": read} | {f"plan-{number}": it for number, it in enumerate(plans)})
            return {
                POSTPONED: [(series, part) for series, it in enumerate(plans) for part in range(len(self._ranges(it)))]
            }

    def search(self, item: tuple[str, int, int]) -> None:
        stem, series, part = item
        with handed_over(self._folder(stem), f"plan-{series}") as plan:
            found = search_range(plan, *self._ranges(plan)[part])
            hand_over_each(fs.join(self._folder(stem), f"found-{series}-{part}"), found)

    def join(self, _: InputFile, stem: str) -> dict[str, Any]:
        with handed_over(self._folder(stem), "read") as read:
            detected = [self._conclude(self._folder(stem), series) for series in range(len(read.maps))]
            return _keep(stem, read, *join_series(read.maps, detected, self.params))

    def _conclude(self, folder: str, series: int) -> tuple[pd.DataFrame, dict[str, float]]:
        with handed_over(folder, f"plan-{series}") as plan:
            paths = [fs.join(folder, f"found-{series}-{part}") for part in range(len(self._ranges(plan)))]
            return conclude_detection(plan, map(each_handed_over, paths), self.params)

    def _ranges(self, plan: Detection) -> list[tuple[float, float]]:
        return plan.ranges(min(self.cores, plan.peaks.size // _POINTS_IN_A_TASK + 1))

    def _folder(self, stem: str) -> str:
        return self.draft.scratch(fs.name(stem))


def _keep(stem: str, read: _Read, features: pd.DataFrame, estimates: dict[str, float] | None) -> dict[str, Any]:
    write_frame(features_path(stem), features)
    summary = summarise(features) | {"notes": dict(read.notes), "estimates": estimates, "content": read.content}
    if read.ms2:
        summary["notes"] = dict(read.notes + read.ms2.notes)
        summary["ms2"] = keep_spectra(stem, read.ms2, read.maps, features, estimates or {})
    return summary
