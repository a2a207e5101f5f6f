"""The sample sheet's `type`, `batch` and `order`, and the correction that they allow."""

from __future__ import annotations

import numpy as np
import pandas as pd

from mslib._wording import some
from mslib.io.samples.columns import blanks, injection_order, label, qcs
from mslib.io.samples.design import Design
from mslib.params.mastermap import NormalizeParams
from mslib.stats.batch_correction import MIN_QCS_IN_A_BATCH, MIN_SAMPLES_IN_A_BATCH, BatchDesign
from mslib.steps.findings import Findings


def read_design(
    findings: Findings,
    sheet: pd.DataFrame,
    usable: np.ndarray,
    params: NormalizeParams,
    is_open: np.ndarray | None = None,
) -> BatchDesign:
    """Each batch is decided by itself. The findings are about the batches of the runs that are `is_open`, or all."""
    is_qc, is_blank = qcs(sheet) & usable, blanks(sheet) & usable
    batch, order = pd.factorize(label(sheet, "batch"))[0].astype(np.int64), injection_order(sheet)
    measured = usable & ~is_blank
    is_sample, told = measured & ~is_qc, measured if is_open is None else measured & is_open

    def in_its_batch(runs: np.ndarray) -> np.ndarray:
        return np.bincount(batch, runs)[batch]

    is_wanted, has_batches = params.batches and params.method != "none", len(np.unique(batch[measured])) > 1
    lacks_order = measured & ~np.isfinite(order)
    has_order = in_its_batch(lacks_order) == 0
    is_needed = is_wanted & (has_batches | (has_order & is_qc.any()))
    follows_qcs = is_needed & (in_its_batch(is_qc) >= MIN_QCS_IN_A_BATCH)
    can_be_centred = has_batches & _stands_for_the_study(Design(sheet), batch, is_sample)
    is_centred = is_needed & ~follows_qcs & can_be_centred

    unordered = told & lacks_order & (in_its_batch(is_qc) > 0)
    if is_wanted and unordered.any() and np.isfinite(order[measured]).any():
        findings.warnings.append(
            f"Drift was not corrected{_in(sheet, unordered, has_batches)}: that needs the order of every run, and "
            f"'{sheet['run'][unordered].iloc[0]}' has none."
        )
    if (done := told & follows_qcs).any():
        what = "drift and batch" if has_order[done].any() else "batch"
        where = _in(sheet, done, has_batches and not done[measured].all())
        findings.summary.append(f"Corrected each feature for {what} with {(done & is_qc).sum()} QC runs{where}.")
    if (done := told & is_centred).any():
        findings.warnings.append(
            f"There are too few QC runs{_in(sheet, done)}, so each feature was centred on each such batch's samples. "
            "That also removes real differences between the batches; --set normalize.batches=false turns it off."
        )
    if (left := told & is_needed & ~follows_qcs & ~is_centred).any():
        findings.warnings.append(
            f"Drift and batches were not corrected{_in(sheet, left, has_batches)}: a batch needs "
            f"{MIN_QCS_IN_A_BATCH} runs of type QC, or else {MIN_SAMPLES_IN_A_BATCH} samples from more than one group"
            f"{' in every fraction' * Design(sheet).is_fractionated}."
        )
    order = np.where(follows_qcs & has_order, np.nan_to_num(order), np.nan)
    return BatchDesign(is_qc, is_blank, batch, order, follows_qcs, is_centred, params.blank_ratio)


def _stands_for_the_study(design: Design, batch: np.ndarray, is_sample: np.ndarray) -> np.ndarray:
    """Whether centring a run's batch would leave the differences between conditions and between fractions standing."""
    fits = np.ones(len(batch), bool)
    for fraction in np.unique(design.fraction[is_sample]):
        fits &= np.bincount(batch, is_sample & (design.fraction == fraction))[batch] >= MIN_SAMPLES_IN_A_BATCH
    for factor in design.factors:
        levels = pd.Series(factor, dtype=object).str.lower().where(is_sample)
        fits &= (levels.nunique() < 2) | (levels.groupby(batch).transform("nunique").to_numpy() > 1)
    return fits & is_sample.any()


def _in(sheet: pd.DataFrame, runs: np.ndarray, is_worth_saying: bool = True) -> str:
    names = [f"'{name}'" if name else "(unnamed)" for name in label(sheet, "batch", as_written=True)[runs].unique()]
    return f" in batch{'es' * (len(names) > 1)} {some(names)}" if is_worth_saying else ""
