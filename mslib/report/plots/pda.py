"""The report's section on PDA (Peak Detection and Alignment, Codrea et al.): its time shifts and its blocks."""

from __future__ import annotations

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from mslib.report.parts import COLOURS, Plot, ResultView, Section, new_figure

_RT_BINS = 20


def _shifts(result: ResultView) -> pd.DataFrame:
    return result.read("consensus", ["rt", "time_shift"]).dropna()


def time_shifts(result: ResultView) -> Figure | None:
    peaks = _shifts(result)
    if peaks.empty:
        return None
    figure, (spread, over_time) = new_figure(1, 2)
    top = max(peaks["time_shift"].quantile(0.99), 1.0)
    spread.hist(peaks["time_shift"].clip(upper=top), np.linspace(0, top, 41), color=COLOURS[0])
    spread.set(xlabel="Average time shift (s); the last bar holds all above", ylabel="Peaks")
    bins = peaks.groupby(pd.cut(peaks["rt"], _RT_BINS, labels=False))
    time = bins["rt"].median()
    low, middle, high = (bins["time_shift"].quantile(share) for share in (0.25, 0.5, 0.75))
    over_time.fill_between(time, low, high, color=COLOURS[0], alpha=0.25, linewidth=0, label="interquartile range")
    over_time.plot(time, middle, ".-", color=COLOURS[0], label="median")
    over_time.set(xlabel="Retention time (s)", ylabel="Average time shift (s)", ylim=(0, None))
    over_time.legend()
    return figure


def blocks(result: ResultView) -> Figure | None:
    table = result.read("pda_blocks")
    if table.empty:
        return None
    figure, axes = new_figure(height=2.8)
    for number, ((polarity, voltage), own) in enumerate(table.groupby(["polarity", "faims_cv"], dropna=False)):
        label = ("negative" if polarity < 0 else "positive") + ("" if pd.isna(voltage) else f", {voltage:g} V")
        width = np.maximum(own["mz_max"] - own["mz_min"], 0.01)
        style = {"color": COLOURS[number % len(COLOURS)], "alpha": 0.6, "edgecolor": "white", "linewidth": 0.5}
        axes.bar(own["mz_min"], own["n_centroids"] / width, width, align="edge", label=label, **style)
    if number:
        axes.legend()
    axes.set(xlabel="m/z", ylabel="Centroids per Da")
    return figure


def _findings(result: ResultView) -> list[str]:
    shifts = _shifts(result)["time_shift"]
    if shifts.empty:
        return []
    return [
        f"Of the peaks found in several runs, 75% have an average time shift of {shifts.quantile(0.75):.1f} s or less."
    ]


SECTION = Section(
    "Peak Detection and Alignment (PDA)",
    needs=("pda_blocks", "consensus"),
    plots=(
        Plot(
            "time_shifts",
            "Average time shift",
            "A peak's time shift is the smallest retention-time difference between the centroids of two runs before "
            "alignment, averaged over all its pairs of runs. It is near zero where the elution profiles overlap, and "
            "grows with the drift.",
            time_shifts,
        ),
        Plot(
            "blocks",
            "m/z blocks",
            "Each bar is an m/z block that was clustered in one task. Its area is the number of centroids in the "
            "block.",
            blocks,
        ),
    ),
    findings=_findings,
)
