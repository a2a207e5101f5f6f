"""The sample sheet's `type`, `batch` and `order`, and the correction that they allow."""

from __future__ import annotations

import logging
from collections.abc import Sequence

import numpy as np
import pandas as pd

from mslib.align.batches import FEWEST_QCS_IN_A_BATCH, FEWEST_SAMPLES_IN_A_BATCH, Design
from mslib.errors import UsageError
from mslib.io import fs
from mslib.io.sheet import read_sheet
from mslib.params.mastermap import NormalizeParams
from mslib.spark.job import Job
from mslib.spark.plan import PathLike

_QC = ("qc", "pool", "pooled", "pooled qc", "qc pool", "quality control")


def load_sheet(samples: PathLike | None, runs: Sequence[str]) -> pd.DataFrame:
    """The `samples` table: the sheet in the order of `runs`, or each run as its own sample."""
    if samples is None:
        return pd.DataFrame({"run": list(runs), "sample": list(runs)}, dtype=object)
    sheet = read_sheet(fs.absolute(samples), runs)
    order = _label(sheet, "order")
    if (wrong := order.ne("") & ~np.isfinite(_order(sheet))).any():
        run, value = sheet["run"][wrong].iloc[0], order[wrong].iloc[0]
        raise UsageError(f"{samples}: the order of run '{run}' is '{value}', which is not a number")
    return sheet


def join_sheets(sheets: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """The sheets of different runs as one. A sheet that counts `order` afresh is given batches of its own."""
    spelling: dict[str, str] = {}
    joined, taken = [], set[tuple[str, float]]()
    for sheet in sheets:
        names = [spelling.get(name.strip().lower(), name) for name in sheet]
        sheet = sheet.set_axis(names, axis=1) if len(set(names)) == len(names) else sheet
        spelling = {name.strip().lower(): name for name in sheet} | spelling
        given, number = sheet, 1
        while not taken.isdisjoint(_injections(sheet)):
            number, column = number + 1, spelling.setdefault("batch", "batch")
            batch = given[column].fillna("") if column in given else pd.Series("", given.index)
            sheet = given.assign(**{column: (batch + f" ({number})").str.strip()})
        if number > 1:
            logging.getLogger("mslib").warning(
                f"mslib: the sheet of '{sheet['run'].iloc[0]}' repeats another's batch and order, so its runs count as "
                f"other batches, marked ({number}); a sheet of all runs overrides that"
            )
        taken |= _injections(sheet)
        joined.append(sheet)
    return pd.concat(joined).sort_values("run", ignore_index=True)


def _injections(sheet: pd.DataFrame) -> set[tuple[str, float]]:
    return {(batch, order) for batch, order in zip(_label(sheet, "batch"), _order(sheet)) if np.isfinite(order)}


def blanks(sheet: pd.DataFrame) -> np.ndarray:
    return _label(sheet, "type").eq("blank").to_numpy()


def read_design(job: Job, sheet: pd.DataFrame, usable: np.ndarray, params: NormalizeParams) -> Design:
    """Says in the job's summary what will be corrected, and warns where the sheet asks for more than it can give."""
    is_qc, is_blank = _label(sheet, "type").isin(_QC).to_numpy() & usable, blanks(sheet) & usable
    batch, order = pd.factorize(_label(sheet, "batch"))[0].astype(np.int64), _order(sheet)
    measured = usable & ~is_blank
    batches = np.unique(batch[measured])
    has_order = np.isfinite(order[measured]).all() and measured.any()
    reference, follows_drift = np.zeros(len(sheet), bool), False

    def each_batch_has(runs: np.ndarray, fewest: int) -> bool:
        return bool(np.bincount(batch[runs], minlength=batch.max() + 1)[batches].min() >= fewest)

    is_wanted = params.batches and params.method != "none"
    if is_wanted and is_qc.any() and not has_order and np.isfinite(order[measured]).any():
        lacking = sheet["run"][measured & ~np.isfinite(order)].iloc[0]
        job.warnings.append(f"Drift was not corrected: that needs the order of every run, and '{lacking}' has none.")
    if is_wanted and (len(batches) > 1 or (has_order and is_qc.any())):
        if each_batch_has(is_qc, FEWEST_QCS_IN_A_BATCH):
            reference, follows_drift = is_qc, has_order
            what = "drift and batch" if has_order else "batch"
            job.summary.append(f"Corrected each feature for {what} with {is_qc.sum()} QC runs.")
        elif (
            len(batches) > 1 and each_batch_has(measured, FEWEST_SAMPLES_IN_A_BATCH) and _mixes_groups(sheet[measured])
        ):
            reference = measured
            job.warnings.append(
                "Some batches have too few QC runs, so each feature was centred on each batch's samples. That also "
                "removes real differences between the batches; --set normalize.batches=false turns it off."
            )
        else:
            job.warnings.append(
                f"Drift and batches were not corrected: that needs {FEWEST_QCS_IN_A_BATCH} runs of type QC in each "
                f"batch, or else {FEWEST_SAMPLES_IN_A_BATCH} samples in each, from more than one group."
            )
    order = np.nan_to_num(order) if follows_drift else np.full(len(sheet), np.nan)
    return Design(is_qc, is_blank, batch, order, reference, params.blank_ratio)


def _label(sheet: pd.DataFrame, name: str) -> pd.Series:
    column = next((column for column in sheet if column.strip().lower() == name), None)
    return sheet[column].fillna("").astype(str).str.strip().str.lower() if column else pd.Series("", sheet.index)


def _order(sheet: pd.DataFrame) -> np.ndarray:
    return pd.to_numeric(_label(sheet, "order").str.replace(",", "."), errors="coerce").to_numpy(np.float64)


def _mixes_groups(sheet: pd.DataFrame) -> bool:
    """Whether centring the batches would leave the differences between groups standing."""
    group = _label(sheet, "group")
    return group.nunique() < 2 or group.groupby(_label(sheet, "batch")).nunique().min() > 1
