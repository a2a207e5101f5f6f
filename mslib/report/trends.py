"""Measures of the instrument along the order of injection, and whether the latest runs stand apart by them."""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view

from mslib.io.samples.columns import blanks, injection_order, qcs
from mslib.io.samples.design import Design
from mslib.report import run_checks
from mslib.report.order import arrivals, newest
from mslib.report.parts import ResultView, once
from mslib.report.sample import median, sample_of, sheet_of

# The rest is empirical. docs/report.md lists it for users.
QC_WINDOW = 5  # consecutive QC runs, for a CV
_FEWEST_QCS = 3  # as for `consensus.qc_cv`
_END_SHARE, _SHORTEST_END, _LONGEST_END = 0.1, 3, 20  # the end of the cohort, as a share of the runs and in runs
_START_SHARE = 0.25  # of the earlier runs; a slow decline widens the spread of them all, and so hides itself
_LOG2_FEATURES = 0.5  # 29% fewer
_COUNTING_SDS = 3  # of a Poisson count, which is what matters among few peaks
_LEAST_CV_RISE = 5.0  # percentage points, besides doubling


@dataclass(frozen=True)
class Measure:
    """`values` has one for each run of `sheet_of`, or NaN."""

    title: str
    values: np.ndarray
    least: float  # the smallest change that matters; in log2 where `is_ratio`
    words: Callable[[float, float], str]  # for the median of some runs, and that of others
    is_ratio: bool = False
    is_worse: Callable[[float, float], bool] = operator.ne  # for the same two


@dataclass(frozen=True)
class Cohort:
    """The arrays have an entry for each run of `sheet_of`."""

    is_new: np.ndarray
    is_qc: np.ndarray
    is_blank: np.ndarray
    fraction: np.ndarray
    measures: dict[str, Measure]  # count, mass, intensity; from LC-MS also drift, and with QCs cv
    raw_cv: np.ndarray  # before normalisation and correction


@once
def cohort_of(result: ResultView) -> Cohort:
    sheet = sheet_of(result)
    is_qc, raw_cv = qcs(sheet), np.full(len(sheet), np.nan)
    if "spectra" in result.tables:
        measures = _of_spectra(result)
    else:
        measures, sample = _of_lc_runs(result), sample_of(result)
        raw_cv, cv = _moving_cv(sample.raw, is_qc), _moving_cv(sample.normalized, is_qc)
        if np.isfinite(cv).any():
            least = max(_LEAST_CV_RISE, np.nanmedian(cv))
            measures["cv"] = Measure(
                "QC CV (%)", cv, least, "a QC CV of {:.0f}% against {:.0f}%".format, is_worse=operator.gt
            )
    return Cohort(newest(result, sheet.index), is_qc, blanks(sheet), Design(sheet).fraction, measures, raw_cv)


def _of_lc_runs(result: ResultView) -> dict[str, Measure]:
    runs = run_checks.measures_of(result)
    seconds, ppm = run_checks.shift_limits(runs, result.manifest["estimated"])
    drift = "a retention-time drift of {:+z,.0f} s against {:+z,.0f} s".format
    return {
        "count": _count("features", runs["features"]),
        "mass": _mass(runs["offset"], ppm),
        "drift": Measure("RT drift (s)", runs["drift"].to_numpy(float), seconds, drift),
        "intensity": _intensity("raw", np.exp2(runs["loading"])),
    }


def _of_spectra(result: ResultView) -> dict[str, Measure]:
    spectra = result.read("spectra", ["run", "n_peaks", "shift_ppm", "residual_ppm", "tic"]).set_index("run")
    spectra = spectra.reindex(sheet_of(result).index).astype(float)
    total = spectra["tic"].where(spectra["tic"] > 0)
    return {
        "count": _count("peaks", spectra["n_peaks"]),
        "mass": _mass(-spectra["shift_ppm"], run_checks.offset_limit(spectra["residual_ppm"].dropna().median())),
        "intensity": _intensity("total", total / total.dropna().median()),
    }


def _count(what: str, counts: pd.Series) -> Measure:
    words = f"{{:,.0f}} {what} against {{:,.0f}}".format

    def is_worse(now: float, before: float) -> bool:
        """Richer samples give more features; a worn instrument does not."""
        return now < before - _COUNTING_SDS * before**0.5

    return Measure(what.capitalize(), counts.to_numpy(float), _LOG2_FEATURES, words, is_ratio=True, is_worse=is_worse)


def _mass(ppm: pd.Series, least: float) -> Measure:
    words = "a mass error of {:+z,.1f} ppm against {:+z,.1f} ppm".format
    return Measure("Mass error (ppm)", ppm.to_numpy(float), least, words)


def _intensity(kind: str, ratios: pd.Series) -> Measure:
    def words(now: float, before: float) -> str:
        return f"{now / before:,.2f} times the {kind} intensity"

    return Measure(f"{kind.capitalize()} intensity", ratios.to_numpy(float), run_checks.LOG2_FOLD, words, is_ratio=True)


def _moving_cv(levels: np.ndarray, is_qc: np.ndarray) -> np.ndarray:
    """At each QC run, the median feature's CV in percent over it and the QC runs before it. `levels` are in log2."""
    found, places = np.full(len(is_qc), np.nan), np.flatnonzero(is_qc)
    if len(places) < _FEWEST_QCS or not len(levels):
        return found
    width = min(QC_WINDOW, len(places))
    values = np.exp2(levels[:, places])
    count, total, squares = (
        sliding_window_view(np.nan_to_num(it), width, axis=1).sum(axis=2) for it in (values > 0, values, values**2)
    )
    count = np.where(count < _FEWEST_QCS, np.nan, count)
    variance = np.maximum(squares - total**2 / count, 0) / (count - 1)
    found[places[width - 1 :]] = 100 * median(np.sqrt(variance) / (total / count), 0)
    return found


def concerns(result: ResultView) -> list[str]:
    """A sentence on the newest runs and one on the end of the cohort, where they stand apart. Blanks are not tested."""
    cohort, sheet = cohort_of(result), sheet_of(result)
    tested, (one, many) = ~cohort.is_blank, nouns(result)
    # Names often sort by group, so their order is no evidence of a trend.
    is_dated = np.isfinite(injection_order(sheet)) | (arrivals(result, sheet.index) > 0)
    length = int(np.clip(_END_SHARE * tested.sum(), _SHORTEST_END, _LONGEST_END))
    end = np.isin(np.arange(len(sheet)), np.flatnonzero(tested & is_dated)[-length:])
    lines, waiting = [], dict(cohort.measures)
    for which, late in [("newest", cohort.is_new & tested), ("last", end & (end.sum() == length))]:
        for others, earlier in _references(tested & ~late, is_dated, many):
            found = {name: words for name, it in waiting.items() if (words := _change(it, late, earlier, cohort))}
            if found:
                subject = f"{late.sum():,} {many} stand" if late.sum() > 1 else f"{one} stands"
                lines.append(
                    f"The {which} {subject} apart from {others}, with {'; '.join(found.values())}. "
                    "Unless the samples explain this, check the instrument."
                )
                waiting = {name: it for name, it in waiting.items() if name not in found}
    return lines


def nouns(result: ResultView) -> tuple[str, str]:
    return ("spectrum", "spectra") if "spectra" in result.tables else ("run", "runs")


def _references(earlier: np.ndarray, is_dated: np.ndarray, many: str) -> Iterator[tuple[str, np.ndarray]]:
    yield "the earlier ones", earlier
    first = earlier & (~is_dated | (np.cumsum(earlier) <= _START_SHARE * earlier.sum()))
    yield f"the first {first.sum():,} {many}", first


def _change(measure: Measure, late: np.ndarray, earlier: np.ndarray, cohort: Cohort) -> str:
    """In words; empty if the late runs do not stand apart."""
    known = np.isfinite(measure.values)
    late, earlier = late & known, earlier & known
    if not late.any():
        return ""
    earlier &= cohort.is_qc == (cohort.is_qc[late].mean() > 0.5)  # a pool has more features than any of its samples
    scaled = np.log2(np.maximum(measure.values, np.finfo(float).tiny)) if measure.is_ratio else measure.values
    if cohort.fraction.any():  # each is compared with the earlier runs of its own
        scaled = scaled - pd.Series(scaled).where(earlier).groupby(cohort.fraction).transform("median").to_numpy()
        late &= np.isfinite(scaled)
        earlier &= np.isin(cohort.fraction, cohort.fraction[late])
    if not late.any() or not run_checks.stand_apart(scaled[late], scaled[earlier], measure.least):
        return ""
    now, before = np.median(measure.values[late]), np.median(measure.values[earlier])
    return measure.words(now, before) if measure.is_worse(now, before) else ""
