"""The table `ion_currents`: each raw run's total ion current, reduced in the run's task."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from functools import partial

import numpy as np
import pandas as pd

from mslib.chromatogram.spool import Centroids
from mslib.pipelines.mastermap.existing import ExistingMap
from mslib.pipelines.placement import fits_driver
from mslib.pipelines.runner import Job
from mslib.results.layers import update_by_run
from mslib.results.store import Draft, StoredResult, read_frame, write_frame

_POINTS = 300  # of each curve; enough for a plot
_RUNS_IN_A_PART = 500  # 150,000 rows


def keep_tic(stem: str, peak_maps: Sequence[Centroids]) -> None:
    rt = np.concatenate([peaks.rt for peaks in peak_maps])
    total = np.concatenate([peaks.summary.ion_current for peaks in peak_maps])
    stretch = np.argsort(np.argsort(rt, kind="stable")) * min(_POINTS, len(rt)) // len(rt)
    scans = np.bincount(stretch)
    current = {"rt": np.bincount(stretch, rt) / scans, "intensity": np.bincount(stretch, total) / scans}
    write_frame(_path(stem), pd.DataFrame(current, dtype=np.float32))


def write_tics(job: Job, stems: Sequence[tuple[str, str]], earlier: Sequence[ExistingMap]) -> None:
    """`stems` are the raw runs' names and cache entries."""
    parts = _in_parts(stems)
    on_driver = fits_driver(len(parts), "parts of ion currents written")
    if parts:
        job.engine.map("Ion currents", partial(_write_part, job.draft), list(enumerate(parts)), on_driver=on_driver)
    kept = (it for it in earlier if "ion_currents" in it.stored.tables)
    for part, currents in enumerate((it.table("ion_currents") for it in kept), len(parts)):
        job.draft.write("ion_currents", currents, part)


def update_tics(job: Job, stored: StoredResult, stems: Sequence[tuple[str, str]], dropped: Collection[str]) -> None:
    update_by_run(job.draft, stored, "ion_currents", [_currents(it) for it in _in_parts(stems)], dropped)


def _in_parts(stems: Sequence[tuple[str, str]]) -> list[Sequence[tuple[str, str]]]:
    return [stems[start : start + _RUNS_IN_A_PART] for start in range(0, len(stems), _RUNS_IN_A_PART)]


def _currents(stems: Sequence[tuple[str, str]]) -> pd.DataFrame:
    return pd.concat([read_frame(_path(stem)).assign(run=run) for run, stem in stems])


def _path(stem: str) -> str:
    return f"{stem}.current.parquet"


def _write_part(draft: Draft, numbered: tuple[int, Sequence[tuple[str, str]]]) -> None:
    part, stems = numbered
    draft.write("ion_currents", _currents(stems), part)
