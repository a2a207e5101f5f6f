"""The report's section on `profile`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from mslib._wording import suggestion
from mslib.errors import UsageError
from mslib.report.figure import fixed_figure, shorten
from mslib.report.parts import COLOURS, Listing, Plot, ResultView, Section, record_of

_MOST_TARGETS = 12
_MOST_PROTEINS = 4
_NAMED_SAMPLES = 12
_LIKELY = 0.5  # the probability above which a protein counts as matching a target
_CHANGING_FOLD = 2  # a cluster that changes this much is drawn in colour


def _panels(count: int, height: float, below: float, top: float = 0.3) -> tuple[Figure, list[Any]]:
    """In inches: a panel's height, and the room for its labels."""
    columns = min(count, 3)
    rows = -(-count // columns)
    size = {"width": max(5, 3 * columns), "height": top - 0.3 + rows * (height + below + 0.3)}
    spaces = {"hspace": (below + 0.3) / height, "wspace": 0.25}
    figure, axes = fixed_figure(rows, columns, top=top, bottom=below, squeeze=False, gridspec_kw=spaces, **size)
    for unused in axes.ravel()[count:]:
        unused.remove()
    return figure, list(axes.ravel()[:count])


def _sample_ticks(samples: Sequence[str], letters: int) -> tuple[dict[str, Any], float]:
    """Arguments for `set_xticks`, and the inches that the names need. They stand upright past so many letters."""
    step = -(-len(samples) // _NAMED_SAMPLES)
    names = shorten(samples, 14)[::step]
    ticks = {"ticks": range(0, len(samples), step), "labels": names}
    if (1 + (longest := max(map(len, names)))) * len(names) <= letters:
        return ticks, 0.3
    return ticks | {"rotation": 90, "ha": "right", "va": "center", "rotation_mode": "anchor"}, 0.2 + 0.08 * longest


def _chosen(known: Sequence[str], name: str | None, what: str) -> list[str]:
    if name is not None and name not in known:
        raise UsageError(f"there is no {what} '{name}'{suggestion(name, known)}")
    return list(known[:_MOST_TARGETS]) if name is None else [name]


def _groups_with(protein: str, groups: list[str]) -> list[str]:
    """A group is asked for by its name, or by any of its accessions."""
    return [group for group in groups if protein in group.split(";")] or _chosen(groups, protein, "protein")


def _target_names(result: ResultView, target: str | None) -> list[str]:
    """In the file's order; clusters that serve as targets, by how many proteins match them."""
    names = result.read("targets", ["target"])["target"].unique().tolist()
    if len(names) > _MOST_TARGETS:
        rows = result.read("proteins", ["target", "probability", "n_peptides"])
        support = rows[rows["probability"] > _LIKELY].groupby("target")["n_peptides"].sum()
        names.sort(key=lambda name: -support.get(name, 0))
    return _chosen(names, target, "target")


def draw_clusters(result: ResultView) -> Figure | None:
    points = result.read("profile_clusters")
    if points.empty:
        return None
    samples = points["sample"].unique().tolist()
    count = points["cluster"].nunique()
    columns = min(count, 6)
    rows = -(-count // columns)
    ticks, below = _sample_ticks(samples, 20)
    size, spaces = {"width": max(4, 1.5 * columns), "height": below + 1.3 * rows}, {"hspace": 0.3, "wspace": 0.08}
    figure, grid = fixed_figure(rows, columns, bottom=below, squeeze=False, gridspec_kw=spaces, **size)
    top = 1.05 * (points["share"] + points["sd"]).max()
    for axes in grid.ravel()[count:]:
        axes.remove()
    for place, (axes, (number, centre)) in enumerate(zip(grid.ravel(), points.groupby("cluster"))):
        share, sd = centre["share"].to_numpy(), centre["sd"].to_numpy()
        colour = COLOURS[0] if share.max() >= _CHANGING_FOLD * share.min() else "0.45"
        axes.fill_between(range(len(share)), share - sd, share + sd, color=colour, alpha=0.25, linewidth=0)
        axes.plot(share, color=colour, marker="." if len(share) <= _NAMED_SAMPLES else "")
        axes.set_xticks(**ticks if place >= count - columns else {"ticks": []})
        axes.set_ylim(0, top)
        axes.set_title(f"{number}: n = {centre['n_features'].iloc[0]:,}", fontsize=8)
        axes.tick_params(labelsize=7)
        if place % columns:
            axes.set_yticks([])
    figure.supylabel("Share of intensity", x=0.1 / figure.get_figwidth(), fontsize=8.5)
    return figure


def draw_gap(result: ResultView) -> Figure | None:
    estimated = record_of(result, "profile")["estimated"]
    if not estimated["gap"]:
        return None
    figure, axes = fixed_figure(width=6, height=2.4, top=0.1)
    axes.errorbar(np.arange(len(estimated["gap"])) + 1, estimated["gap"], estimated["gap_error"], marker=".")
    axes.axvline(estimated["clusters"], color=COLOURS[1])
    axes.set(xlabel="Clusters", ylabel="Gap statistic")
    return figure


def draw_mixtures(result: ResultView, target: str | None = None) -> Figure | None:
    names, bins = _target_names(result, target), result.read("score_histograms")
    if not names or bins.empty:
        return None
    figure, panels = _panels(len(names), 1.4, 0.5, top=0.55)
    for axes, name in zip(panels, names):
        own = bins[bins["target"] == name]
        edges = np.linspace(0, own["score"].iloc[0] + own["score"].iloc[-1], len(own) + 1)
        axes.stairs(own["n_peptides"], edges, fill=True, color="0.8")
        axes.plot(own["score"], own["following"], color=COLOURS[1], label="Match the target")
        axes.plot(own["score"], own["other"], color=COLOURS[0], linestyle="--", label="Others")
        axes.set(
            title=shorten([name], 32)[0],
            yscale="log",
            ylim=(0.5, 2 * own["n_peptides"].max() + 10),
            xlabel="Profile score",
        )
        axes.yaxis.set_major_formatter("{x:g}")
        axes.minorticks_off()
    figure.supylabel("Peptides", x=0.1 / figure.get_figwidth(), fontsize=8.5)
    figure.legend(*panels[0].get_legend_handles_labels(), loc="upper center", ncols=2)
    return figure


def draw_proteins(result: ResultView, target: str | None = None, protein: str | None = None) -> Figure | None:
    names, points = _target_names(result, target), result.read("protein_profiles")
    if not names or points.empty:
        return None
    targets, ranked = result.read("targets"), result.read("proteins")
    if protein is None:
        ranked = ranked[(ranked["rank"] <= _MOST_PROTEINS) & (ranked["probability"] > _LIKELY)]
    else:
        ranked = ranked[ranked["protein"].isin(_groups_with(protein, points["protein"].unique().tolist()))]
    ticks = {name: _sample_ticks(targets["sample"][targets["target"] == name].tolist(), 32) for name in names}
    figure, panels = _panels(len(names), 1.7, max(below for _, below in ticks.values()))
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
        axes.set_xticks(**ticks[name][0])
        axes.set(title=shorten([name], 32)[0], ylim=(0, 1.25 * axes.get_ylim()[1]))
    figure.supylabel("Share of intensity", x=0.1 / figure.get_figwidth(), fontsize=8.5)
    return figure


def _matching_proteins(result: ResultView) -> pd.DataFrame | None:
    rows = result.read("proteins")
    rows = rows[(rows["probability"] > _LIKELY) & (rows["rank"] <= 5)]
    return rows[["target", "protein", "probability", "score", "n_peptides"]].head(40).round(4) if len(rows) else None


def _largest_groups(result: ResultView) -> pd.DataFrame | None:
    if "protein_groups" not in result.tables:
        return None
    groups = result.read("protein_groups").sort_values("n_counted", ascending=False, kind="stable").head(10)
    return groups.assign(protein=shorten(groups["protein"].tolist(), 48)) if len(groups) else None


def _candidates(result: ResultView) -> pd.DataFrame | None:
    rows = result.read("candidates").groupby("target").head(3).head(30).drop(columns=["peptide_id", "intensity"])
    return rows.round(4).round({"rt": 1}) if len(rows) else None


SECTION = Section(
    "Profiles",
    ("profile_clusters",),
    plots=(
        Plot(
            "clusters",
            "Profile clusters",
            "Each panel shows the mean and standard deviation of a k-means cluster of abundance profiles. Blue "
            "clusters change twofold or more. A cluster that drops to zero in one sample usually consists of weak "
            "features that were not detected there.",
            draw_clusters,
        ),
        Plot(
            "gap",
            "Number of clusters",
            "The gap statistic is computed for up to 30 clusters. The line marks the number that was chosen.",
            draw_gap,
        ),
        Plot(
            "score_mixture",
            "Profile scores against the targets",
            "The histogram shows the scores of all peptides, and the curves show the two fitted mixture components. "
            "The probabilities are reliable where the components are well separated.",
            draw_mixtures,
        ),
        Plot(
            "protein_profiles",
            "Proteins that match a target profile",
            "The lines are the consensus profiles of the best-matching proteins, with the standard deviation of "
            "their peptides. The legend gives their probabilities. The target profile is dashed.",
            draw_proteins,
        ),
    ),
    listings=(
        Listing(
            "Protein groups with most peptides",
            "The numbers are of peptide sequences. The table `protein_groups` has all groups.",
            _largest_groups,
        ),
        Listing(
            "Best-matching proteins",
            "Up to five proteins are shown for each target. The table `proteins` has them all.",
            _matching_proteins,
        ),
        Listing(
            "Candidates for targeted MS2",
            "Up to three precursors are shown for each target. The table `candidates` has them all.",
            _candidates,
        ),
    ),
)
