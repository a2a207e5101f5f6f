"""Aligns the runs of a DataFrame on the driver, from the landmarks that their tasks have sent."""

from __future__ import annotations

import tempfile
from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import pandas as pd

from mslib.align.rt.families import Alignment
from mslib.io.files import fs
from mslib.io.samples.join import load_sheet
from mslib.params.mastermap import AlignParams, NormalizeParams
from mslib.pipelines.dataframes.sheet_rows import sheet_table
from mslib.results.store import write_frame
from mslib.spark.columns import is_frame
from mslib.steps.align import Leaf, align, roles_of


class RunSummary(NamedTuple):
    summary: dict[str, Any]
    landmarks: pd.DataFrame


def sheet_of(samples: Any, runs: list[str]) -> pd.DataFrame:
    return load_sheet(sheet_table(samples) if is_frame(samples) else samples, runs)


def align_runs(
    runs: Mapping[str, RunSummary], sheet: pd.DataFrame, params: AlignParams, normalize: NormalizeParams
) -> tuple[list[Leaf], Alignment]:
    with tempfile.TemporaryDirectory() as folder:
        scratch, leaves, roles = partial(fs.join, folder), list[Leaf](), roles_of(sheet)
        for name, run in runs.items():
            write_frame(path := scratch(f"run-{len(leaves)}"), run.landmarks)
            leaves.append(Leaf(name, path, run.summary, **roles[name]))
        return leaves, align(leaves, params, normalize.method, scratch)
