"""The last step of the screen job for one run: the verdict on its chromatograms, and its part of each table."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from typing import Any

import numpy as np
import pandas as pd

from mslib.chromatogram.screening.diagnostics import diagnose
from mslib.chromatogram.screening.local_fdr import Verdict, is_anchored
from mslib.params.screen import ScreenParams
from mslib.pipelines.screen.tasks import as_chromatograms, block_path, read_series
from mslib.results.schema import definition
from mslib.results.store import Draft, read_frame
from mslib.steps.screen import chromatogram_rows, judge_series

TABLES = ("chromatograms", "spikes", "compound_signals", "chromatogram_points")


def write_run(
    params: ScreenParams, diagnostics: bool, draft: Draft, item: tuple[int, str, str]
) -> list[dict[str, Any]]:
    """Returns the run's rows of `screening`. A part of a table holds one whole run."""
    part, run, stem = item
    with ExitStack() as files:
        writers = [files.enter_context(draft.write_in_pieces(table, part)) for table in TABLES]

        def write(frames: Iterable[pd.DataFrame]) -> None:
            for writer, frame in zip(writers, frames):
                writer(frame.assign(run=pd.Categorical.from_codes(np.zeros(len(frame), np.int8), [run])))

        rows = _judge_run(params, diagnostics, run, stem, write)
        if not any(row["chromatograms"] for row in rows):
            columns = (definition(table)["columns"].items() for table in TABLES)
            write(
                pd.DataFrame(columns=[name for name, it in own if diagnostics or not it.get("optional")])
                for own in columns
            )
    return rows


def _judge_run(
    params: ScreenParams, diagnostics: bool, run: str, stem: str, write: Callable[[Iterable[pd.DataFrame]], None]
) -> list[dict[str, Any]]:
    rows, first = [], 0
    for number, series in enumerate(read_series(stem)):
        blocks = [read_frame(block_path(stem, block, "measures")) for block in series["blocks"]]
        rows.append({"run": run, "series": number, "chromatograms": 0, "compound": 0, "spikes": 0, **series["facts"]})
        if not blocks:
            rows[-1] |= {name: None for name in definition("screening")["columns"] if name not in rows[-1]}
            continue
        measures, verdict = judge_series(pd.concat(blocks, ignore_index=True), len(series["rt"]), number, first, params)
        rows[-1] |= _describe(verdict, params) | {"spikes": int(measures["spikes"].sum())}
        ends = np.cumsum([len(block) for block in blocks])
        for block, start, stop in zip(series["blocks"], np.r_[0, ends], ends):
            write(_block_tables(stem, block, series["rt"], measures[start:stop], params if diagnostics else None))
        first += len(measures)
    return rows


def _describe(verdict: Verdict, params: ScreenParams) -> dict[str, Any]:
    weight, mean, sd = verdict.mixture.weight, verdict.mixture.mean, verdict.mixture.sd
    return {
        "chromatograms": len(verdict.compound),
        "compound": int(verdict.compound.sum()),
        "mqi_threshold": verdict.threshold,
        "fdr": float(verdict.local_fdr[verdict.compound].mean()) if verdict.compound.any() else None,
        "mixture": "anchored" if is_anchored(params) else "published" if verdict.is_published else "free",
        "noise_share": weight[0],
        "noise_mean": mean[0],
        "noise_sd": sd[0],
        "compound_mean": mean[1],
        "compound_sd": sd[1],
    }


def _block_tables(
    stem: str, block: int, rt: list[float], measures: pd.DataFrame, to_diagnose: ScreenParams | None
) -> Iterator[pd.DataFrame]:
    """The block's rows of each of TABLES."""
    raw = as_chromatograms(rt, read_frame(block_path(stem, block, "points")))
    spikes, signals = (read_frame(block_path(stem, block, content)) for content in ("spikes", "signals"))
    owner, number = np.repeat(np.arange(len(raw.mz)), raw.sizes), measures["chromatogram"].to_numpy()

    screened, places = raw.intensity.copy(), owner * len(rt) + raw.scan
    spiked = (spikes["chromatogram"] * len(rt) + spikes["scan"]).to_numpy()
    is_recorded = spikes["intensity"].to_numpy() > 0
    screened[np.searchsorted(places, spiked[is_recorded])] = spikes["replacement"].to_numpy()[is_recorded]

    yield chromatogram_rows(measures, raw, screened)
    for found in (spikes, signals[measures["compound"].to_numpy()[signals["chromatogram"].to_numpy()]]):
        row = found["chromatogram"].to_numpy()
        yield found.assign(chromatogram=number[row], mz=raw.mz[row], rt=raw.rt[found["scan"].to_numpy()])
    columns = {"chromatogram": number[owner].astype(np.int32), "scan": raw.scan, "rt": raw.rt[raw.scan]}
    columns |= diagnose(raw, to_diagnose) if to_diagnose else {}
    yield pd.DataFrame(columns | {"intensity": raw.intensity, "intensity_screened": screened})
