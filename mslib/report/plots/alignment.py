"""The report's section on retention-time alignment, m/z recalibration and feature linking."""

from __future__ import annotations

import numpy as np
from matplotlib.figure import Figure

from mslib.report.figure import GREY, HALF, fixed_figure, label, use_compact_numbers
from mslib.report.parts import COLOURS, Plot, ResultView, Section
from mslib.report.plots.run_plots import Curves, Runs, before_and_after, figure_by_run
from mslib.report.plots.similarity import similarity
from mslib.report.run_checks import measures_of, warps_of
from mslib.report.sample import sample_of, sheet_of

_MOST_ANCHORS, _MOST_ANCHORS_OF_A_RUN = 4000, 400
_SMALLEST_Q = 1e-5  # the left end of the axis


def warps(result: ResultView, runs: Runs = None) -> Figure | None:
    sample, known, drift = sample_of(result), sheet_of(result).index, measures_of(result)["drift"].dropna()
    if not len(sample.rt):
        return None
    curves = Curves.choose(result, drift.index, runs, [drift.idxmin(), drift.idxmax()])
    looks, lines, knots = curves.looks(), {}, warps_of(result)
    knots = knots[knots["run"].isin(looks)].groupby("run")
    figure, (before, after) = fixed_figure(1, 2, height=3.3, right=curves.margin(), gridspec_kw={"wspace": 0.22})
    strongest = np.argsort(-sample.level, kind="stable")[: min(_MOST_ANCHORS_OF_A_RUN, _MOST_ANCHORS // len(looks))]
    for colour in dict.fromkeys(look["color"] for look in looks.values()):
        columns = known.get_indexer([run for run, look in looks.items() if look["color"] == colour])
        dots = {"color": colour, "markersize": 1.8, "markeredgewidth": 0, "alpha": 0.5, "zorder": 1}
        for axes, seconds in ((before, sample.rt_before), (after, sample.rt_after)):
            times, distances = sample.rt[strongest].repeat(len(columns)), seconds[strongest][:, columns].ravel()
            axes.plot(times, distances, "o", rasterized=True, **dots)
    for run, look in looks.items():
        own = knots.get_group(run)
        (lines[run],) = before.plot(own["rt_aligned"].to_numpy(), own["drift"].to_numpy(), **look)
    after.axhline(0, color=GREY, linewidth=0.6)
    before.set_title("Before alignment, with each run's warping function")
    after.set_title("After alignment")
    label(before, "Aligned retention time (s)", "RT − consensus RT (s)")
    label(after, "Aligned retention time (s)")
    after.set(xlim=before.get_xlim(), ylim=before.get_ylim())
    curves.explain(after, lines)
    return figure


def mass_errors(result: ResultView) -> Figure | None:
    sample = sample_of(result)
    if not len(sample.mz):
        return None
    figure, axes = figure_by_run(result, "m/z − consensus (ppm)")
    before_and_after(result, axes, sample.ppm_before, sample.ppm_after, ["as measured", "recalibrated"])
    return figure


def link_q(result: ResultView) -> Figure | None:
    sample = sample_of(result)
    if not len(sample.link_q):
        return None
    limit = max(result.manifest["parameters"].get("link.max_q", 0), sample.link_q.max(), 10 * _SMALLEST_Q)
    grid = np.geomspace(_SMALLEST_Q, limit, 200)
    links = np.searchsorted(np.sort(sample.link_q), grid * (1 + 1e-9), side="right") / sample.share
    figure, axes = fixed_figure(width=HALF, top=0.15, right=0.25)
    axes.fill_between(np.log10(grid), links, color=COLOURS[0], alpha=0.15, linewidth=0)
    axes.plot(np.log10(grid), links)
    powers = np.arange(np.log10(_SMALLEST_Q), np.log10(limit) + 1e-9)
    axes.set_xticks(powers, [f"{10.0**power:.{-int(power)}f}" for power in powers])
    axes.set(xlim=(powers[0], np.log10(limit)), ylim=(0, 1.05 * links[-1]))
    use_compact_numbers(axes.yaxis)
    label(axes, "q-value (link_q)", "Links accepted")
    return figure


def _findings(result: ResultView) -> list[str]:
    sample, lines = sample_of(result), []
    pairs = {
        "retention time": (sample.rt_before, sample.rt_after, "s"),
        "m/z": (sample.ppm_before, sample.ppm_after, "ppm"),
    }
    for what, (before, after, unit) in pairs.items():
        if (known := ~np.isnan(before + after)).any():
            was, now = (_number(np.quantile(np.abs(it[known]), 0.9)) for it in (before, after))
            lines.append(
                f"After alignment, 90% of the features that most runs share lie within {now} {unit} of their "
                f"consensus {what} (before: {was} {unit})."
            )
    return lines


def _number(value: float) -> str:
    return f"{value:,.0f}" if value >= 10 else f"{value:.1f}"


SECTION = Section(
    "Alignment",
    ("mastermap", "consensus", "warps", "similarity", "tree"),
    plots=(
        Plot(
            "warps",
            "Retention-time alignment",
            "Each point is an intense feature that most runs share. A run's warping function (line) should pass "
            "through the points of its colour. After alignment, the residuals should form a flat band around zero.",
            warps,
        ),
        Plot(
            "mass_errors",
            "Mass errors",
            "The median and interquartile range of each run's m/z errors are shown before and after recalibration. "
            "The errors are relative to the other runs, so an offset that all runs share is neither seen nor "
            "corrected.",
            mass_errors,
        ),
        Plot(
            "similarity",
            "Similarity and guide tree",
            "The similarity of two runs is the overlap of their most intense features times the rank correlation of "
            "those features' intensities. The guide tree gives the order in which the runs were aligned. In a large "
            "study, only similar runs are compared.",
            similarity,
        ),
        Plot(
            "link_q",
            "Confidence of feature linking",
            "A link assigns a run's feature to a consensus feature. `link_q` is its target-decoy q-value: the "
            "estimated share of wrong links among those that score at least as well. The curve shows how many links "
            "a stricter `link.max_q` would keep.",
            link_q,
        ),
    ),
    findings=_findings,
)
