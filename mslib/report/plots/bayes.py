"""The report of Bayesian peak detection: the fit over the replicates, and what was learnt along m/z."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from mslib._wording import suggestion
from mslib.errors import UsageError
from mslib.report.parts import COLOURS, Plot, ResultView, Section, new_figure

_WINDOW = 12  # m/z
_MOST_LABELS = 40
_REPLICATE_COLOURS = (COLOURS[0], COLOURS[2], COLOURS[3], COLOURS[4], COLOURS[5], "#999999")
_LABELLED_PROBABILITY = 0.2  # a period is labelled from this probability, even if its peak is not detected


def _rows_of(result: ResultView, table: str, sample: str | None) -> pd.DataFrame:
    """The part of one sample, by default the first."""
    names = []
    for part in result.parts(table):
        names.append(part["sample"].iloc[0])
        if sample is None or sample == names[-1]:
            return part
    raise UsageError(f"the table {table} has no sample '{sample}'{suggestion(str(sample), names[:200])}")


def _example_windows(periods: pd.DataFrame) -> list[tuple[float, float]]:
    """Around the tallest peak, and where the faintest half of the peaks lie thickest."""
    peaks = periods[periods["detected"]] if periods["detected"].any() else periods.nlargest(1, "probability")
    tallest = peaks["mz"].iloc[peaks["height"].argmax()] - _WINDOW / 3
    elsewhere = peaks[(peaks["mz"] - tallest).abs() > 1.5 * _WINDOW]
    faint = elsewhere["mz"][elsewhere["height"] <= elsewhere["height"].median()].to_numpy()
    starts = [tallest]
    if len(faint):
        taller = np.setdiff1d(elsewhere["mz"], faint)
        counts = [np.searchsorted(mz, faint + _WINDOW - 2) - np.searchsorted(mz, faint - 2) for mz in (faint, taller)]
        starts.append(faint[np.argmax(np.minimum(counts[0], 5) - counts[1])] - 2)
    return [(start, start + _WINDOW) for start in starts]


def draw_fit(
    result: ResultView, sample: str | None = None, mz_min: float | None = None, mz_max: float | None = None
) -> Figure | None:
    if "bayes_fits" not in result.tables:  # the model suited none of the first samples
        return None
    points = _rows_of(result, "bayes_fits", sample)
    periods = _rows_of(result, "bayes_periods", points["sample"].iloc[0])
    if mz_min is not None:
        windows = [(mz_min, mz_min + _WINDOW if mz_max is None else mz_max)]
    else:
        windows = _example_windows(periods) if mz_max is None else [(mz_max - _WINDOW, mz_max)]
    windows = [window for window in windows if points["mz"].between(*window).any()]
    if not windows:
        return None
    figure, axes = new_figure(len(windows), height=0.8 + 2.4 * len(windows), squeeze=False)
    for axis, window in zip(axes[:, 0], windows):
        _draw_window(axis, points[points["mz"].between(*window)], periods[periods["mz"].between(*window)])
        axis.set(xlim=window, ylabel="Intensity")
    axes[0, 0].set_title(periods["sample"].iloc[0][-90:])
    axes[-1, 0].set_xlabel("m/z")
    lines = axes[0, 0].lines
    figure.legend(lines, [line.get_gid() for line in lines], loc="outside lower center", ncols=3)
    return figure


def _draw_window(axis: Any, points: pd.DataFrame, periods: pd.DataFrame) -> None:
    replicates = list(points.groupby("run"))
    for (run, rows), colour in zip(replicates, _REPLICATE_COLOURS):
        axis.plot(rows["mz"], rows["intensity"], color=colour, linewidth=0.5, alpha=0.7, gid=run[-35:])
    mz = max((rows["mz"].to_numpy() for _, rows in replicates), key=len)
    background, peak = (
        np.mean([np.interp(mz, rows["mz"], rows[curve]) for _, rows in replicates], axis=0)
        for curve in ("background", "peak")
    )
    axis.plot(mz, background + peak, color=COLOURS[1], linewidth=1.3, gid="Fit with peptide peaks")
    axis.plot(mz, background, color="black", linewidth=1.1, gid="Chemical noise and offset")
    axis.margins(y=0.1)
    axis.ticklabel_format(axis="x", useOffset=False)
    labelled = periods[periods["detected"] | (periods["probability"] >= _LABELLED_PROBABILITY)]
    for period in labelled.itertuples() if len(labelled) <= _MOST_LABELS else ():
        style = {"color": COLOURS[1], "weight": "bold"} if period.detected else {"color": "#666666"}
        place = {"xycoords": ("data", "axes fraction"), "ha": "center", "va": "top", "fontsize": 8}
        axis.annotate(f"{period.probability:.2f}", (period.mz, 1), **place, **style)


def draw_priors(result: ResultView, sample: str | None = None) -> Figure:
    periods = _rows_of(result, "bayes_periods", sample)
    peaks = periods[periods["detected"]]
    figure, (heights, widths, shares) = new_figure(3, height=5.6, sharex=True)
    heights.plot(peaks["mz"], peaks["height"], ".", color=COLOURS[1], markersize=3, label="Peaks")
    chemical = periods["chemical_height"].where(periods["chemical_height"] > 0)
    heights.plot(periods["period_start"], chemical, color="black", label="Chemical noise")
    heights.set(ylabel="Height", title=periods["sample"].iloc[0][-90:])
    if len(peaks):
        heights.set(yscale="log", ylim=(peaks["height"].min() / 30, 2 * np.fmax(peaks["height"].max(), chemical.max())))
    heights.legend(loc="upper left", bbox_to_anchor=(1, 1))
    widths.plot(peaks["mz"], peaks["fwhm"], ".", color=COLOURS[1], markersize=3)
    widths.set(ylabel="FWHM (m/z)", ylim=(0, None))
    shares.plot(periods["period_start"], periods["prior_probability"], color=COLOURS[0])
    shares.set(xlabel="m/z", ylabel="Prior probability", ylim=(0, None))
    return figure


SECTION = Section(
    "Bayesian peak detection",
    ("bayes_periods",),
    plots=(
        Plot(
            "bayes_fit",
            "The fit over the replicates",
            "The replicates of one sample are drawn on a common intensity scale, around the tallest peak and around "
            "weak peaks. The numbers are posterior probabilities of a peptide peak, in bold where they pass the "
            "threshold.",
            draw_fit,
        ),
        Plot(
            "bayes_priors",
            "Peaks and chemical noise along m/z",
            "The panels show the first sample's peak heights beside the chemical noise, its peak widths, and the "
            "prior probability that a period (about 1 m/z) holds a peak.",
            draw_priors,
        ),
    ),
)
