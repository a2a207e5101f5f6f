"""The report's section on the intensities of a consensus map: normalisation, precision and missing values."""

from __future__ import annotations

import numpy as np
from matplotlib.figure import Figure

from mslib.io.samples.columns import blanks
from mslib.report.figure import GREY, HALF, bars, fixed_figure, label, legend, use_compact_numbers
from mslib.report.parts import COLOURS, Plot, ResultView, Section, once
from mslib.report.plots.run_plots import NAMED_RUNS, before_and_after, figure_by_run
from mslib.report.run_checks import measures_of
from mslib.report.sample import consensus_of, sample_of, sheet_of

_FEWEST_CVS = 10  # empirical: with fewer, no distribution is shown
_STATES = {
    "detected": COLOURS[0],
    "filled": COLOURS[5],
    "no signal": "#C5CCD3",
    "below threshold": "#8A949E",
    "in another row": COLOURS[2],
    "rejected link": COLOURS[1],
    "outside the run": COLOURS[4],
    "not sought": COLOURS[3],
}


def intensities(result: ResultView) -> Figure | None:
    sample = sample_of(result)
    if not len(sample.raw):
        return None
    figure, axes = figure_by_run(result, "log2 ratio to the feature's median")
    before_and_after(result, axes, *sample.ratios, ["as measured", "normalised"])
    return figure


@once
def cvs_of(result: ResultView) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """Coefficients of variation before and after normalisation, under the name of the runs that they are over."""
    sample, sheet, qc = sample_of(result), sheet_of(result), consensus_of(result).qc_cvs
    measured = ~blanks(sheet)
    replicates = [runs[measured[runs]] for runs in sheet.groupby("sample").indices.values()]
    groups = [runs for runs in replicates if len(runs) > 1]
    found = {"QC runs": (qc["qc_cv_raw"].to_numpy(), qc["qc_cv"].to_numpy())} if len(qc) else {}
    name, groups = ("replicates", groups) if groups or found else ("all runs", [np.flatnonzero(measured)])
    before, after = (
        np.concatenate([[], *(_cvs(matrix[:, runs]) for runs in groups)]) for matrix in (sample.raw, sample.normalized)
    )
    return {name: pair for name, pair in ({name: (before, after)} | found).items() if len(pair[1]) >= _FEWEST_CVS}


def _cvs(levels: np.ndarray) -> np.ndarray:
    values = np.exp2(levels[np.sum(~np.isnan(levels), axis=1) > 1])
    return np.nanstd(values, axis=1, ddof=1) / np.nanmean(values, axis=1) if len(values) else np.zeros(0)


def cvs(result: ResultView) -> Figure | None:
    found = cvs_of(result)
    if not found:
        return None
    figure, axes = fixed_figure(width=HALF, top=0.15)
    shares = np.linspace(0, 100, 201)
    for (name, (before, after)), dashes in zip(found.items(), ("-", "--")):
        axes.plot(100 * np.percentile(before, shares), shares, dashes, color=COLOURS[4], label=f"{name}, as measured")
        axes.plot(100 * np.percentile(after, shares), shares, dashes, color=COLOURS[0], label=f"{name}, normalised")
    widest = max(np.quantile(values, 0.95) for pair in found.values() for values in pair)
    axes.set(xlim=(0, max(110 * widest, 1)), ylim=(0, 100))
    axes.axhline(50, color=GREY, linewidth=0.6, zorder=0)
    axes.legend(loc="best")
    label(axes, "Coefficient of variation (%)", "Features with at most this CV (%)")
    return figure


def missing_values(result: ResultView) -> Figure | None:
    counts = sample_of(result).counts
    states = [state for state in _STATES if state in counts and counts[state].any()]
    if not states:
        return None
    figure, axes = figure_by_run(result, "Consensus features")
    half = min(0.38, 0.06 * len(counts)) if len(counts) <= 2 * NAMED_RUNS else 0.5
    x = (np.arange(len(counts))[:, None] + 1 + np.array([-half, -half, half, half])).ravel()
    tops = counts[states].cumsum(axis=1)
    drawn = [bars(axes, x, np.outer(tops[it], [0, 1, 1, 0]).ravel(), color=_STATES[it]) for it in reversed(states)]
    total = consensus_of(result).by_n_runs.sum()
    line = axes.axhline(total, color=GREY, linewidth=0.8, linestyle="--")
    axes.set_ylim(0, 1.04 * max(total, tops.to_numpy().max()))
    use_compact_numbers(axes.yaxis)
    legend(axes, [*reversed(drawn), line], [*states, "all features"])
    return figure


def completeness(result: ResultView) -> Figure | None:
    counts = consensus_of(result).by_n_runs[1:]
    if len(counts) < 2 or not counts.any():
        return None
    figure, axes = fixed_figure(width=HALF, top=0.15, right=0.25)
    at_least, edges = np.cumsum(counts[::-1])[::-1], np.arange(len(counts) + 1) + 0.5
    axes.fill_between(edges, [*at_least, at_least[-1]], step="post", color=COLOURS[0], alpha=0.15, linewidth=0)
    axes.plot(edges, [*at_least, at_least[-1]], drawstyle="steps-post")
    axes.set(xlim=(edges[0], edges[-1]), ylim=(0, 1.05 * at_least[0]))
    axes.locator_params(integer=True)
    use_compact_numbers(axes.yaxis)
    label(axes, "Minimum number of runs with a value", "Consensus features")
    return figure


def _findings(result: ResultView) -> list[str]:
    lines, loading, consensus = [], np.exp2(measures_of(result)["loading"].dropna()), consensus_of(result)
    if len(loading) > 1:
        lines.append(
            f"Before normalisation, the runs' intensities are {loading.min():.2f} to {loading.max():.2f} times "
            "those of the median run."
        )
    for name, (before, after) in cvs_of(result).items():
        biology = " That includes real differences between the samples." if name == "all runs" else ""
        lines.append(
            f"The median CV over {name} is {np.median(after):.1%} after normalisation "
            f"and {np.median(before):.1%} before.{biology}"
        )
    runs, features = len(consensus.by_n_runs) - 1, consensus.by_n_runs.sum()
    if runs > 1 and features:
        lines.append(
            f"{1 - consensus.values / (runs * features):.0%} of the matrix is missing; "
            f"{consensus.by_n_runs[-1]:,} consensus features have a value in every run."
        )
    return lines


SECTION = Section(
    "Intensities",
    ("mastermap", "consensus", "warps", "similarity"),
    plots=(
        Plot(
            "intensities",
            "Before and after normalisation",
            "The median and interquartile range of each run's log ratios are shown, for detected features that most "
            "runs share. After normalisation the medians should lie at zero, unless most features differ between the "
            "runs, as in a pull-down, or the runs are anchored. A tall bar marks a run that is noisy or "
            "that truly differs from the others.",
            intensities,
        ),
        Plot(
            "missing_values",
            "Detected, gap-filled and missing values",
            "The space between a bar and the dashed line stands for missing values. With gap filling (`--fill`), the "
            "colours give the reason why a value is still missing, as does the table `gaps`.",
            missing_values,
        ),
        Plot(
            "cvs",
            "Precision",
            "The curves are cumulative distributions of the CV, so further left is better. Replicates are runs with "
            "the same `sample`. After QC-based drift correction, the CV of the QC runs is optimistic, because the "
            "same runs were used to fit the correction.",
            cvs,
        ),
        Plot(
            "completeness",
            "Completeness",
            "The curve shows how many consensus features remain if a value is required in a minimum number of runs. "
            "`matrix.min_runs` applies this filter to the matrix.",
            completeness,
        ),
    ),
    findings=_findings,
)
