"""What the analyses start from: a result's samples and labels, and its intensities by sample."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mslib.errors import UsageError
from mslib.io.files import fs
from mslib.io.files.fs import PathLike
from mslib.io.samples.design import Design
from mslib.io.samples.sheet import read_sheet
from mslib.pipelines.placement import fits_driver
from mslib.pipelines.plan import Plan
from mslib.pipelines.runner import Job
from mslib.results.store import StoredResult, read_frames
from mslib.spark.engine import Engine
from mslib.stats.sample_sum import SampleSum


class IntensityTable(NamedTuple):
    """Where a result keeps its intensities."""

    table: str
    unit: str  # the column that names what was measured
    value: str


class SampleMatrix(NamedTuple):
    feature_ids: np.ndarray  # ascending
    samples: list[str]
    values: np.ndarray  # (features, samples); NaN where no replicate has the feature


def analysis_plan(
    job: str,
    stored: StoredResult,
    out: PathLike | None,
    params: Any,
    inputs: Sequence[str | None],
    options: dict[str, Any],
    overwrite: bool,
) -> Plan:
    folder = stored.root if out is None else fs.absolute(out)
    return Plan(job, folder, params, [path for path in inputs if path], options, overwrite, source=stored)


def copy_runs(job: Job, stored: StoredResult, sheet: str | None) -> None:
    """An analysis in a folder of its own still says which runs it is about, and how they were labelled."""
    if not job.plan.is_in_place:
        runs, design = stored.read("runs"), _relabelled(stored, sheet, "subset" in job.plan.options)
        job.draft.write("runs", runs[runs["run"].isin(design["run"])])
        job.draft.write("samples", design)


def intensity_table_of(stored: StoredResult) -> IntensityTable:
    if "mastermap" in stored.tables:
        return IntensityTable("mastermap", "run", "intensity_normalized")
    if "peaks" in stored.tables:
        return IntensityTable("peaks", "sample", "intensity")
    raise UsageError(f"{stored.root} holds no intensity matrix; give a result of lcms, pda, maldi or merge")


def design_of(stored: StoredResult, sheet: str | None, subset: bool = False) -> pd.DataFrame:
    """`sample` and the labels of each run that did not fail, indexed by the unit under which its intensities stand."""
    design, runs = _relabelled(stored, sheet, subset), stored.read("runs", ["run", "status"])
    return design[~design["run"].isin(runs["run"][runs["status"] == "failed"]).to_numpy()]


def _relabelled(stored: StoredResult, sheet: str | None, subset: bool) -> pd.DataFrame:
    """A sheet given now adds to the result's own labels, and replaces those of the same name."""
    design = stored.read("samples")
    units = design[intensity_table_of(stored).unit].to_numpy(copy=True)
    if sheet:
        new = read_sheet(sheet, design["run"].tolist(), subset=subset)
        is_taken = design["run"].isin(new["run"]).to_numpy()
        design, units = design[is_taken].reset_index(drop=True), units[is_taken]
        # A sheet without replicates does not undo them, and spectra that were averaged cannot be parted again.
        parted = new.groupby(units)["sample"].transform("nunique") > 1
        new["sample"] = new["sample"].mask(parted | (new["sample"] == new["run"]).all(), design["sample"])
        respelt = {name.strip().lower() for name in new if name not in design}
        design = design.drop(columns=[name for name in design if name.strip().lower() in respelt and name not in new])
        design[list(new)] = new
    return design.set_axis(pd.Index(units))


def read_matrix(
    engine: Engine, stored: StoredResult, sample_of: pd.Series, samples: Sequence[str], sheet: str | None = None
) -> SampleMatrix:
    """Executors turn each m/z block into a dense block. `sample_of` gives the sample of each unit that is wanted."""
    layout = intensity_table_of(stored)
    sample_of, design = sample_of[~sample_of.index.duplicated()], _relabelled(stored, sheet, subset=True)
    places = dict(zip(design["run"], Design(design).fraction_place)) if layout.unit == "run" else {}
    fraction = np.array([places.get(unit, 0) for unit in sample_of.index], np.int64)
    summing = SampleSum(pd.Index(samples).get_indexer(sample_of), fraction)
    read = partial(_read_block, layout, sample_of.index, summing, len(samples))
    blocks = engine.map("Reading intensities", read, stored.block_paths(layout.table), on_driver=is_small(stored))
    feature_ids = np.concatenate([ids for ids, _ in blocks])
    order = np.argsort(feature_ids)
    return SampleMatrix(feature_ids[order], list(samples), np.concatenate([values for _, values in blocks])[order])


def is_small(stored: StoredResult) -> bool:
    """Whether the driver can read the result's intensities itself."""
    paths = stored.part_paths(intensity_table_of(stored).table)
    return fits_driver(sum(entry.size for entry in map(fs.stat, paths) if entry), "bytes of tables read")


def _read_block(
    layout: IntensityTable, units: pd.Index, summing: SampleSum, width: int, paths: list[str]
) -> tuple[np.ndarray, np.ndarray]:
    rows = read_frames(paths, ["feature_id", layout.unit, layout.value])
    unit, value = units.get_indexer(rows[layout.unit]), rows[layout.value].to_numpy(float)
    used = (unit >= 0) & np.isfinite(value)
    feature_ids, row = np.unique(rows["feature_id"].to_numpy(np.int64)[used], return_inverse=True)
    row, sample, value = summing.of(row, unit[used], value[used])
    values = np.full((len(feature_ids), width), np.nan)
    values[row, sample] = value
    return feature_ids, values


def read_features(stored: StoredResult, feature_ids: np.ndarray) -> pd.DataFrame:
    """The `consensus` rows of those features, in their order."""
    return stored.read("consensus").set_index("feature_id").loc[feature_ids].rename_axis("feature_id").reset_index()


def long_form(key: str, keys: Any, samples: Any, **matrices: np.ndarray) -> pd.DataFrame:
    """A row for each cell of (keys, samples) matrices in which the first of them has a value."""
    row, column = np.nonzero(~np.isnan(next(iter(matrices.values()))))
    cells = {name: matrix[row, column] for name, matrix in matrices.items()}
    return pd.DataFrame({key: np.asarray(keys)[row], "sample": np.asarray(samples, object)[column], **cells})
