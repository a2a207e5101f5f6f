"""The report's section on how runs were brought together: warps, mass errors, similarity and links."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from mslib.report.figure import GREY, HALF, fixed_figure, label, use_compact_numbers
from mslib.report.parts import COLOURS, Plot, ResultView, Section
from mslib.report.run_checks import measures_of, warps_of
from mslib.report.run_plots import Curves, Runs, before_and_after, figure_by_run
from mslib.report.sample import sample_of, sheet_of
from mslib.report.similarity import similarity

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_ANCHORS, _MOST_ANCHORS_OF_A_RUN = 4000, 400
_SMALLEST_Q = 1e-5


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
    before.set_title("As measured, with each run's warp")
    after.set_title("After warping")
    label(before, "Aligned retention time (s)", "Own time − consensus (s)")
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
    label(axes, "link_q", "Values with at most this link_q")
    return figure


def _findings(result: ResultView) -> list[str]:
    sample, lines = sample_of(result), []
    pairs = {"time": (sample.rt_before, sample.rt_after, "s"), "m/z": (sample.ppm_before, sample.ppm_after, "ppm")}
    for what, (before, after, unit) in pairs.items():
        if (known := ~np.isnan(before + after)).any():
            was, now = (_number(np.quantile(np.abs(it[known]), 0.9)) for it in (before, after))
            lines.append(
                f"In {what}, nine in ten values of the shared features lie within {now} {unit} of their consensus; "
                f"before alignment, within {was} {unit}."
            )
    return lines


def _number(value: float) -> str:
    return f"{value:,.0f}" if value >= 10 else f"{value:.1f}"


SECTION = Section(
    "Alignment",
    30,
    ("mastermap", "consensus", "warps", "similarity", "tree"),
    plots=(
        Plot(
            "warps",
            "Retention time",
            "Points are strong features that most runs share, and each line should run through the points of its "
            "colour. What is left after warping should be a level band around zero.",
            warps,
        ),
        Plot(
            "mass_errors",
            "Mass errors",
            "The median and the middle half of each run's errors. They are relative to the other runs: an offset "
            "that all runs share is neither seen nor corrected.",
            mass_errors,
        ),
        Plot(
            "similarity",
            "Similarity and guide tree",
            "Shared landmarks times the rank correlation of their intensities. The tree gives the order in which "
            "runs were aligned. In a large study only like runs are compared.",
            similarity,
        ),
        Plot(
            "link_q",
            "Confidence in the links",
            "`link_q` is the estimated share of wrong links among those at least as good. The curve shows how many "
            "linked values a stricter `link.max_q` would keep.",
            link_q,
        ),
    ),
    findings=_findings,
)
