"""The stages of `mslib screen`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import pandas as pd

from mslib._wording import counted
from mslib.io.files.discover import InputFile
from mslib.params.screen import ScreenParams
from mslib.pipelines.cache import Outcome
from mslib.pipelines.placement import fits_driver
from mslib.pipelines.runner import Job
from mslib.pipelines.runs_table import record_outcomes, write_runs
from mslib.pipelines.screen import tasks
from mslib.pipelines.screen.write import write_run
from mslib.spark.shuffle import Layout

_NO_COMPOUNDS = "no chromatogram is compound-related"
_BLOCKS_SENT = 8  # by one task, which holds them all


def run_stages(job: Job, files: Sequence[InputFile], sheet: pd.DataFrame, params: ScreenParams) -> None:
    with job.stage("chromatograms"):
        runs, read = _build_chromatograms(job, files, params)
    with job.stage("screen"):
        _screen_blocks(job, read, params)
    with job.stage("tables"):
        screening = _write_tables(job, read, params)
    write_runs(job, runs, sheet, _flag_empty_runs(job, screening))
    _summarise(job, screening, params)


def _build_chromatograms(
    job: Job, files: Sequence[InputFile], params: ScreenParams
) -> tuple[pd.DataFrame, list[Outcome[InputFile]]]:
    """The table `runs`, and the outcomes of the files that could be read."""
    cache_key = replace(params, fdr=ScreenParams.fdr, mixture=None, min_mqi=None)  # so that a new FDR redoes little
    outcomes = job.cache.map("Reading runs", partial(tasks.read_run, params), files, cache_key)
    runs, read = record_outcomes(job, outcomes), [outcome for outcome in outcomes if not outcome.error]
    job.require_some(len(read))
    return runs, read


def _screen_blocks(job: Job, read: Sequence[Outcome[InputFile]], params: ScreenParams) -> None:
    waiting = [outcome for outcome in read if not tasks.is_screened(outcome.stem, outcome.summary["blocks"])]
    stems, blocks = [outcome.stem for outcome in waiting], sum(outcome.summary["blocks"] for outcome in waiting)
    items = [
        (number, it.stem, range(it.summary["blocks"])[first : first + _BLOCKS_SENT])
        for number, it in enumerate(waiting)
        for first in range(0, it.summary["blocks"], _BLOCKS_SENT)
    ]
    screen = partial(tasks.screen_block, params, stems)
    layout = Layout("mz_block", {"mz": "float64", "scan": "int32", "intensity": "float64"})
    job.engine.by_block("Screening blocks", tasks.split_run, items, screen, layout=layout, blocks=blocks)


def _write_tables(job: Job, read: Sequence[Outcome[InputFile]], params: ScreenParams) -> pd.DataFrame:
    """Returns the table `screening`."""
    items = [(part, outcome.item.run, outcome.stem) for part, outcome in enumerate(read)]
    on_driver = fits_driver(sum(outcome.summary["points"] for outcome in read), "chromatogram points written")
    write = partial(write_run, params, job.plan.params.points.diagnostics, job.draft)
    rows = job.engine.map("Writing tables", write, items, on_driver=on_driver)
    screening = pd.DataFrame([row for of_run in rows for row in of_run])
    job.draft.write("screening", screening)
    return screening


def _flag_empty_runs(job: Job, screening: pd.DataFrame) -> dict[str, str]:
    compounds = screening.groupby("run")["compound"].sum()
    flags = dict.fromkeys(compounds.index[compounds == 0], _NO_COMPOUNDS)
    job.warnings += [f"{run}: {flag}." for run, flag in flags.items()]
    return flags


def _summarise(job: Job, screening: pd.DataFrame, params: ScreenParams) -> None:
    total, runs = screening[["chromatograms", "compound", "spikes"]].sum(), counted(screening["run"].nunique(), "run")
    rule = f"a local FDR of {params.fdr:g}" if params.min_mqi is None else f"an MQI of at least {params.min_mqi:g}"
    job.summary.append(
        f"{total['compound']:,} of {total['chromatograms']:,} chromatograms in {runs} are compound-related, "
        f"at {rule}. Spikes removed: {total['spikes']:,}."
    )
    job.estimated["screen.chromatograms"] = ", ".join(sorted(set(screening["kind"])))
    job.estimated["mqi_threshold"] = round(float(screening["mqi_threshold"].astype(float).fillna(1).median()), 3)
    if params.spike_test == "regression" and params.family == "gaussian" and screening["is_high_resolution"].any():
        job.warnings.append(
            "These runs have high resolution, where the published spike test deletes the tops of real peaks. "
            "Set screen.spike_test=local to keep them."
        )
