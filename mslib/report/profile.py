"""The report's section on `profile`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mslib.errors import UsageError
from mslib.params.resolve import suggestion
from mslib.report.parts import COLOURS, Listing, Plot, ResultView, Section, new_figure, record_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_TARGETS = 12
_MOST_PROTEINS = 4
_NAMED_SAMPLES = 12


def _panels(count: int, height: float) -> tuple[Figure, list[Any]]:
    columns = min(count, 3)
    rows = -(-count // columns)
    figure, axes = new_figure(rows, columns, width=max(5, 3 * columns), height=0.4 + height * rows, squeeze=False)
    for unused in axes.ravel()[count:]:
        unused.remove()
    return figure, list(axes.ravel()[:count])


def _name_samples(axes: Any, samples: Sequence[str]) -> None:
    step = -(-len(samples) // _NAMED_SAMPLES)
    names = [name if len(name) <= 14 else f"…{name[-13:]}" for name in samples[::step]]
    axes.set_xticks(range(0, len(samples), step), names, rotation=90 if len("".join(names)) > 26 else 0)
    axes.set_ylim(0, None)


def _chosen(known: Sequence[str], name: str | None, what: str) -> list[str]:
    if name is not None and name not in known:
        raise UsageError(f"there is no {what} '{name}'{suggestion(name, known)}")
    return list(known[:_MOST_TARGETS]) if name is None else [name]


def _target_names(result: ResultView, target: str | None) -> list[str]:
    """In the file's order; clusters that serve as targets, by how many proteins follow them."""
    names = result.read("targets", ["target"])["target"].unique().tolist()
    if len(names) > _MOST_TARGETS:
        rows = result.read("proteins", ["target", "probability", "n_peptides"])
        support = rows[rows["probability"] > 0.5].groupby("target")["n_peptides"].sum()
        names.sort(key=lambda name: -support.get(name, 0))
    return _chosen(names, target, "target")


def draw_clusters(result: ResultView) -> Figure:
    points = result.read("profile_clusters")
    samples = points["sample"].unique().tolist()
    count = points["cluster"].nunique()
    columns = min(count, 6)
    rows = -(-count // columns)
    figure, grid = new_figure(rows, columns, width=max(4, 1.5 * columns), height=0.9 + 1.2 * rows, squeeze=False)
    top = 1.05 * (points["share"] + points["sd"]).max()
    for axes in grid.ravel()[count:]:
        axes.remove()
    for place, (axes, (number, centre)) in enumerate(zip(grid.ravel(), points.groupby("cluster"))):
        share, sd = centre["share"].to_numpy(), centre["sd"].to_numpy()
        colour = COLOURS[0] if share.max() >= 2 * share.min() else "0.45"
        axes.fill_between(range(len(share)), share - sd, share + sd, color=colour, alpha=0.25, linewidth=0)
        axes.plot(share, color=colour, marker="." if len(share) <= _NAMED_SAMPLES else "")
        _name_samples(axes, samples)
        axes.set_ylim(0, top)
        axes.set_title(f"{number}: n = {centre['n_features'].iloc[0]:,}", fontsize=8)
        axes.tick_params(labelsize=7)
        if place < count - columns:
            axes.set_xticks([])
        if place % columns:
            axes.set_yticks([])
    figure.supylabel("Share of intensity", fontsize=9)
    return figure


def draw_gap(result: ResultView) -> Figure | None:
    estimated = record_of(result, "profile")["estimated"]
    if not estimated["gap"]:
        return None
    figure, axes = new_figure(width=6, height=2.4)
    axes.errorbar(np.arange(len(estimated["gap"])) + 1, estimated["gap"], estimated["gap_error"], marker=".")
    axes.axvline(estimated["clusters"], color=COLOURS[1])
    axes.set(xlabel="Clusters", ylabel="Gap statistic")
    return figure


def draw_mixtures(result: ResultView, target: str | None = None) -> Figure | None:
    names = _target_names(result, target)
    if not names:
        return None
    bins = result.read("score_histograms")
    figure, panels = _panels(len(names), 2)
    for axes, name in zip(panels, names):
        own = bins[bins["target"] == name]
        edges = np.linspace(0, own["score"].iloc[0] + own["score"].iloc[-1], len(own) + 1)
        axes.stairs(own["n_peptides"], edges, fill=True, color="0.8")
        axes.plot(own["score"], own["following"], color=COLOURS[1], label="Follow the target")
        axes.plot(own["score"], own["other"], color=COLOURS[0], linestyle="--", label="Others")
        axes.set(title=name, yscale="log", ylim=(0.5, 2 * own["n_peptides"].max() + 10), xlabel="Profile score")
        axes.yaxis.set_major_formatter("{x:g}")
        axes.minorticks_off()
    figure.supylabel("Peptides", fontsize=9)
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=2)
    return figure


def draw_proteins(result: ResultView, target: str | None = None, protein: str | None = None) -> Figure | None:
    names, points = _target_names(result, target), result.read("protein_profiles")
    if not names or points.empty:
        return None
    targets, ranked = result.read("targets"), result.read("proteins")
    if protein is None:
        ranked = ranked[(ranked["rank"] <= _MOST_PROTEINS) & (ranked["probability"] > 0.5)]
    else:
        ranked = ranked[ranked["protein"].isin(_chosen(points["protein"].unique().tolist(), protein, "protein"))]
    figure, panels = _panels(len(names), 2.2)
    for axes, name in zip(panels, names):
        own, best = targets[targets["target"] == name], ranked[ranked["target"] == name]
        axes.plot(own["share"].to_numpy(), color="0.2", linestyle="--")
        handles = []
        for accession in best["protein"]:
            line = points[points["protein"] == accession]
            handles.append(axes.errorbar(range(len(line)), line["share"], line["sd"].fillna(0), marker=".", capsize=2))
        if handles:
            axes.legend(
                handles, [f" {row.protein[:24]} ({row.probability:.2f})" for row in best.itertuples()], fontsize=7
            )
        _name_samples(axes, own["sample"].tolist())
        axes.set(title=name, ylim=(0, 1.25 * axes.get_ylim()[1]))
    figure.supylabel("Share of intensity", fontsize=9)
    return figure


def _followers(result: ResultView) -> pd.DataFrame | None:
    rows = result.read("proteins")
    rows = rows[(rows["probability"] > 0.5) & (rows["rank"] <= 5)]
    return rows[["target", "protein", "probability", "score", "n_peptides"]].head(40).round(4) if len(rows) else None


def _candidates(result: ResultView) -> pd.DataFrame | None:
    rows = result.read("candidates").groupby("target").head(3).head(30).drop(columns=["peptide_id", "intensity"])
    return rows.round(4).round({"rt": 1}) if len(rows) else None


SECTION = Section(
    "Profiles",
    80,
    ("profile_clusters",),
    plots=(
        Plot(
            "clusters",
            "Profile clusters",
            "The centre and standard deviation of each k-means cluster; blue ones change twofold or more. A centre "
            "that drops to zero in one sample usually gathers weak features that were missed there.",
            draw_clusters,
        ),
        Plot("gap", "Number of clusters", "The line marks the choice; up to 30 clusters are tried.", draw_gap),
        Plot(
            "score_mixture",
            "Scores against the targets",
            "All peptides, and the two fitted components. Probabilities are sure where the components lie apart.",
            draw_mixtures,
        ),
        Plot(
            "protein_profiles",
            "Proteins that follow a target",
            "Consensus profiles of the best proteins, with their probabilities and the standard deviation of their "
            "peptides. The target is dashed.",
            draw_proteins,
        ),
    ),
    listings=(
        Listing("Best proteins", "Up to five a target; all are in the table `proteins`.", _followers),
        Listing("Candidates for targeted MS2", "Up to three a target; all are in the table `candidates`.", _candidates),
    ),
)
