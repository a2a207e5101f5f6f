"""QC-based correction of intensity drift and batch effects, and each feature's QC CV and blank flag."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from mslib._jit import bare_kernel, kernel
from mslib.stats.lowess import GAUSSIAN, local_line

# The constants are empirical. Lower counts correct more batches and features, from noisier estimates.
MIN_QCS_IN_A_BATCH = 2
MIN_SAMPLES_IN_A_BATCH = 3
_MIN_QCS_FOR_DRIFT = 4  # so that a line still has more points than parameters when one is left out
_MIN_QCS_FOR_A_CV = 3
# The bandwidths that are tried, as fractions of the batch's range of injection order. The first gives a straight line.
_BANDWIDTHS = (10.0, 1 / 3, 1 / 6, 1 / 12)
# A more flexible curve must reduce the leave-one-out error to this fraction. A higher value follows more noise.
_REQUIRED_ERROR_RATIO = 0.8
_MIN_VARIANCE = 1e-9  # of the weighted injection order, in squared bandwidths; under it no slope can be fitted


QC_REFERENCE, SAMPLE_REFERENCE = "qc_reference", "sample_reference"  # columns of `consensus`


@dataclass(frozen=True)
class BatchDesign:
    """Arrays with an entry for each run."""

    is_qc: np.ndarray
    is_blank: np.ndarray
    batch: np.ndarray  # numbered from 0
    order: np.ndarray  # of injection; NaN where drift is not to be corrected
    follows_qcs: np.ndarray  # whether its batch is corrected by its QCs
    is_centred: np.ndarray  # or else on its samples
    blank_ratio: float

    @property
    def is_corrected(self) -> np.ndarray:
        return self.follows_qcs | self.is_centred


def correct_batches(
    feature: np.ndarray,
    run: np.ndarray,
    intensity: np.ndarray,
    design: BatchDesign,
    final: np.ndarray | None = None,
    references: pd.DataFrame | None = None,
) -> tuple[np.ndarray, pd.DataFrame]:
    """Correct each feature for drift and batch. Also returns the level that it was brought to, indexed by feature.

    For each feature and batch, the log intensity of the QCs is fitted by a local regression on injection order, after
    Dunn et al., Nat. Protoc. 6:1060, 2011. The bandwidth is chosen by leave-one-out cross-validation.

    `final` has the values that were corrected before and stay, and NaN for the others. If a feature has such values in
    a batch, its new ones there get the same correction. A feature's level is the one in `references`, or else its
    geometric mean in the final values, or else that in the runs that the correction is fitted to.
    """
    is_final = np.zeros(len(run), bool) if final is None else ~np.isnan(final)
    corrected = np.where(is_final, np.nan if final is None else final, intensity)
    if not design.is_corrected.any():
        return corrected, pd.DataFrame()
    code, ids = pd.factorize(feature)
    usable, levels = intensity > 0, pd.DataFrame(index=ids)

    def mean_log(chosen: np.ndarray) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            counts = np.bincount(code[chosen], minlength=len(ids))
            return np.bincount(code[chosen], np.log(corrected[chosen]), len(ids)) / counts

    is_sample = ~design.is_qc & ~design.is_blank
    for name, batches, kind in (
        (QC_REFERENCE, design.follows_qcs, design.is_qc),
        (SAMPLE_REFERENCE, design.is_centred, is_sample),
    ):
        if not batches.any():
            continue
        is_open, is_reference = batches[run] & ~is_final, kind[run] & usable
        level = np.full(len(ids), np.nan)
        if references is not None and name in references:
            level = np.log(references[name].reindex(ids).to_numpy(np.float64))
        for chosen in (is_final, is_final | design.follows_qcs[run], is_open):
            level = np.where(np.isnan(level), mean_log(chosen & is_reference & np.isnan(level)[code]), level)
        cells = np.flatnonzero(np.isin(design.batch, design.batch[np.unique(run[is_open])])[run])
        cells = cells[np.lexsort((run[cells], design.batch[run[cells]], code[cells]))]
        log_intensity, runs = np.log(np.where(usable[cells], intensity[cells], 1.0)), run[cells]
        group = code[cells].astype(np.int64) * (design.batch.max() + 1) + design.batch[runs]
        is_fitted = is_reference[cells] & (is_final[cells] | ~np.isin(group, group[is_final[cells]]))
        offset = level[code[cells]] - _fit(group, design.order[runs], log_intensity, is_fitted)
        corrected[cells] *= np.exp(np.where(is_open[cells], np.nan_to_num(offset), 0.0))
        levels[name] = np.exp(level)
    return corrected, levels


@kernel
def _fit(group: np.ndarray, order: np.ndarray, log_intensity: np.ndarray, is_reference: np.ndarray) -> np.ndarray:
    """For values in order of their group, which is a feature in a batch: the references' log intensity, or NaN."""
    fitted = np.full(len(group), np.nan)
    x, y, weights = np.empty(len(group)), np.empty(len(group)), np.ones(len(group))  # of a group's references
    first = 0
    while first < len(group):
        stop, count = first, 0
        while stop < len(group) and group[stop] == group[first]:
            x[count], y[count] = order[stop], log_intensity[stop]
            count += is_reference[stop]
            stop += 1
        if count:
            width = _choose_bandwidth(x[:count], y[:count], weights)
            for value in range(first, stop):
                fitted[value] = _drift_at(x[:count], y[:count], weights, order[value], width)
        first = stop
    return fitted


@kernel
def _choose_bandwidth(x: np.ndarray, y: np.ndarray, weights: np.ndarray) -> float:
    """The bandwidth that predicts left-out points best, or 0 for no drift. `weights` are all 1, before and after."""
    span = x.max() - x.min()
    if len(x) < _MIN_QCS_FOR_DRIFT or not span > 0:
        return 0.0
    best, least = 0.0, _leave_one_out_error(x, y, weights, 0.0)
    for fraction in _BANDWIDTHS:
        if fraction < 1 / len(x):  # narrower than the spacing of the points
            break
        error = _leave_one_out_error(x, y, weights, fraction * span)
        if error < _REQUIRED_ERROR_RATIO * least:
            best, least = fraction * span, error
    return best


@bare_kernel
def _leave_one_out_error(x: np.ndarray, y: np.ndarray, weights: np.ndarray, width: float) -> float:
    error = 0.0
    for point in range(len(x)):
        weights[point] = 0.0
        error += (y[point] - _drift_at(x, y, weights, x[point], width)) ** 2
        weights[point] = 1.0
    return error


@bare_kernel
def _drift_at(x: np.ndarray, y: np.ndarray, weights: np.ndarray, at: float, width: float) -> float:
    """The local regression at `at`, which is constant beyond the first and last point. At `width` 0 it is the mean."""
    if width > 0:
        at = min(max(at, x.min()), x.max())
        return local_line(x, y, weights, 0, at, width, GAUSSIAN, _MIN_VARIANCE * width**2)
    total = count = 0.0
    for point in range(len(x)):
        total += weights[point] * y[point]
        count += weights[point]
    return total / count


def quality_columns(rows: pd.DataFrame, design: BatchDesign) -> dict[str, pd.Series]:
    """By feature_id: QC CVs if the study has QCs, and the blank flag if it has blanks."""
    run, columns = rows["run"].to_numpy(), {}
    features = pd.Index(rows["feature_id"].unique())
    if design.is_qc.any():
        qcs = rows[design.is_qc[run]].groupby("feature_id")
        for name, source in (("qc_cv", "intensity_normalized"), ("qc_cv_raw", "intensity")):
            columns[name] = (qcs[source].std() / qcs[source].mean()).where(qcs.size() >= _MIN_QCS_FOR_A_CV)
    if design.is_blank.any():
        blanks = rows[design.is_blank[run]].groupby("feature_id")["intensity_normalized"].sum() / design.is_blank.sum()
        samples = rows[~design.is_blank[run]].groupby("feature_id")["intensity_normalized"].mean()
        blanks, samples = blanks.reindex(features, fill_value=0), samples.reindex(features, fill_value=0)
        columns["in_blank"] = (blanks > 0) & (samples <= design.blank_ratio * blanks)
    return columns
