"""The report's section on the signal in the runs of a consensus map: total ion currents and features."""

from __future__ import annotations

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from mslib.report import run_checks
from mslib.report.figure import GREY, fixed_figure, label, legend, use_compact_numbers
from mslib.report.parts import COLOURS, Plot, ResultView, Section
from mslib.report.plots import ion_forms
from mslib.report.plots.run_plots import Curves, Runs
from mslib.report.sample import consensus_of, sample_of, sheet_of

_RANKS = {"weaker half": "#B5D3E7", "stronger half": "#4A98C9", "strongest tenth": "#08306B"}
_MULTIPLY_CHARGED = 0.1  # empirical: the share of features from which the map is coloured by charge


def ion_currents(result: ResultView, runs: Runs = None) -> Figure | None:
    if "ion_currents" not in result.tables:
        return None
    having = {run for part in result.parts("ion_currents", ["run"]) for run in part["run"].unique()}
    known = sheet_of(result).index
    if not having:
        return None
    curves = Curves.choose(result, known[known.isin(having)], runs)
    looks, lines = curves.looks(), {}
    points = pd.concat(part[part["run"].isin(looks)] for part in result.parts("ion_currents")).groupby("run")
    figure, axes = fixed_figure(height=2.8, top=0.15, right=curves.margin())
    for run, look in looks.items():
        own = points.get_group(run)
        (lines[run],) = axes.plot(own["rt"].to_numpy(), own["intensity"].to_numpy(), **look)
    axes.set_ylim(0, None)
    use_compact_numbers(axes.yaxis)
    label(axes, "Retention time (s)", "Total ion current")
    curves.explain(axes, lines)
    return figure


def feature_map(result: ResultView) -> Figure | None:
    consensus = consensus_of(result)
    features = consensus.strongest
    if features.empty:
        return None
    figure, axes = fixed_figure(height=3.8)
    rt, mz, size = features["rt"].to_numpy(), features["mz"].to_numpy(), np.clip(160 / len(features) ** 0.5, 1.6, 5)
    groups = [group for group in _groups(features) if group[2].any()]
    for _, colour, chosen in groups:
        axes.plot(rt[chosen], mz[chosen], "o", color=colour, markersize=size, markeredgewidth=0, alpha=0.8)
    keys = [axes.plot([], [], "o", color=colour, markersize=4)[0] for _, colour, _ in groups]
    legend(axes, keys, [name for name, _, _ in groups])
    if (total := consensus.by_n_runs.sum()) > len(features):
        axes.set_title(f"the strongest {len(features):,} of {total:,}", loc="right", fontsize=8)
    label(axes, "Aligned retention time (s)", "m/z")
    return figure


def _groups(features: pd.DataFrame) -> list[tuple[str, str, np.ndarray]]:
    """By charge; where that says little, by intensity."""
    charge = np.minimum(features["charge"].to_numpy(), 4)
    if np.mean(charge > 1) > _MULTIPLY_CHARGED:
        names = ("charge unknown", "charge 1", "charge 2", "charge 3", "charge 4 or more")
        colours = (GREY, COLOURS[4], COLOURS[0], COLOURS[2], COLOURS[3])
        return [(name, colour, charge == k) for k, (name, colour) in enumerate(zip(names, colours))]
    rank = np.digitize((np.arange(len(features)) + 1) / len(features), [0.5, 0.9], right=True)
    return [(name, colour, rank == k) for k, (name, colour) in enumerate(_RANKS.items())]


def _findings(result: ResultView) -> list[str]:
    sample = sample_of(result)
    counts = sample.counts["detected"]
    if len(counts) < 2 or not counts.any():
        return []
    lines = [
        f"The median run has {counts.median():,.0f} features; the range is {counts.min():,.0f} to {counts.max():,.0f}."
    ]
    if sample.share < 1:
        lines.append(
            f"Figures for single runs are estimated from m/z ranges that hold {sample.share:.1%} of the values."
        )
    return lines


SECTION = Section(
    "Signal",
    ("mastermap", "consensus", "warps", "similarity"),
    plots=(
        Plot(
            "ion_currents",
            "Total ion current",
            "The MS1 total ion current (TIC) of each run is drawn before retention-time alignment. A dip suggests an "
            "unstable spray, and a low curve a small injection. In a large study, outlying runs are in colour.",
            ion_currents,
        ),
        Plot(
            "feature_map",
            "Consensus features",
            "Each point is a consensus feature. A horizontal streak is a background ion that was split into many "
            "features. A vertical streak is the void volume, the column wash or a polymer.",
            feature_map,
        ),
        ion_forms.PLOT,
    ),
    findings=_findings,
    outliers=run_checks.outliers,
    run_columns=run_checks.run_columns,
)
