"""The report's section on `classify`."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from mslib.report.figure import shorten
from mslib.report.parts import COLOURS, Listing, Plot, ResultView, Section, new_figure

_NAMED_LEAVES = 48
_MARKERS = "osD^v"


def _look(place: int) -> dict[str, Any]:
    return {"color": COLOURS[place % 7], "marker": _MARKERS[place // 7 % len(_MARKERS)], "linestyle": ""}


def _legend(figure: Figure, handles: list[Any], names: list[str]) -> None:
    # Given apart from the handles, a name is shown even if it starts with an underscore.
    figure.legend(handles, [f" {name}" for name in names], loc="outside right upper", ncols=1 + len(names) // 20)


def draw_ranking(result: ResultView, top: int = 20) -> Figure | None:
    if "ranking" not in result.tables:
        return None
    best = result.read("ranking").head(top)
    key = "protein" if "protein" in result.columns("class_means") else "feature_id"
    scores = result.read("class_means").pivot(index=key, columns="label", values="t_score").loc[best[key]]
    figure, axes = new_figure(height=1 + 0.19 * len(best))
    places = np.arange(len(best))
    axes.hlines(places, scores.min(axis=1), scores.max(axis=1), color="0.8", zorder=0)
    axes.axvline(0, color="0.5")
    handles = [axes.plot(scores[name], places, markersize=5, **_look(k))[0] for k, name in enumerate(scores)]
    if key == "protein":
        marks = np.where(best["contaminant"], " (contaminant)", "")
        what, names = "Protein group", [name + mark for name, mark in zip(shorten(best[key].tolist(), 32), marks)]
    else:
        positions = zip(best["mz"], best["rt"])
        what, names = "m/z", [f"{mz:.2f}" if np.isnan(rt) else f"{mz:.4f} at {rt:.0f} s" for mz, rt in positions]
    axes.set(yticks=places, yticklabels=names, ylim=(len(best) - 0.5, -0.5), xlabel="t-score", ylabel=what)
    _legend(figure, handles, list(scores))
    return figure


def draw_dendrogram(result: ResultView) -> Figure | None:
    if "dendrogram" not in result.tables:
        return None
    nodes, label = result.read("dendrogram"), result.read("predictions").set_index("sample")["label"]
    classes = sorted(label.dropna().unique())
    named = nodes["sample"].nunique() <= _NAMED_LEAVES
    figure, panels = new_figure(2, height=7 if named else 4.6)
    for axes, (which, tree) in zip(panels, nodes.groupby("features")):
        _draw_branches(axes, tree)
        leaves = tree.dropna(subset="sample")
        of_leaf = label[leaves["sample"]].to_numpy()
        places = [leaves["node"][of_leaf == name] for name in classes]
        handles = [axes.plot(x, 0 * x, markersize=5, clip_on=False, **_look(k))[0] for k, x in enumerate(places)]
        axes.set(title=f"{which.capitalize()} features", ylabel="Distance", xticks=[], ylim=(0, None))
        axes.spines["bottom"].set_visible(False)
        if named:
            names = [name if len(name) <= 18 else f"…{name[-17:]}" for name in leaves["sample"]]
            axes.set_xticks(leaves["node"], names, rotation=90, fontsize=7)
    _legend(figure, handles, classes)
    return figure


def _draw_branches(axes: Any, tree: pd.DataFrame) -> None:
    x, height = tree["node"].to_numpy(float), tree["height"].to_numpy()
    children = tree.dropna(subset="parent").sort_values("parent")["node"].to_numpy().reshape(-1, 2)
    joins = np.arange(len(children) + 1, len(tree))
    for join, pair in zip(joins, children):
        x[join] = x[pair].mean()
    axes.hlines(height[joins], x[children[:, 0]], x[children[:, 1]], color="0.3", linewidth=0.7)
    axes.vlines(x[children.ravel()], height[children.ravel()], height[joins].repeat(2), color="0.3", linewidth=0.7)


def draw_confusion(result: ResultView) -> Figure | None:
    if "confusion" not in result.tables:
        return None
    counts = result.read("confusion").pivot(index="label", columns="predicted", values="n_samples")
    shares = counts.div(counts.sum(axis=1), axis=0).fillna(0).to_numpy()
    side = min(9, 2.2 + 0.45 * len(counts))
    figure, axes = new_figure(width=side + 0.6, height=side)
    axes.imshow(shares, cmap="Blues", vmin=0, vmax=1)
    for row, column in np.argwhere(shares > 0) if len(counts) <= 25 else ():
        colour = "white" if shares[row, column] > 0.55 else "black"
        axes.text(column, row, f"{round(counts.iat[row, column], 1):g}", ha="center", va="center", color=colour)
    axes.set_xticks(range(len(counts)), counts.columns, rotation=45, ha="right")
    axes.set_yticks(range(len(counts)), counts.index)
    axes.set(xlabel="Predicted class", ylabel="True class")
    return figure


def _performance(result: ResultView) -> pd.DataFrame | None:
    return result.read("performance").round(3) if "performance" in result.tables else None


def _best_features(result: ResultView) -> pd.DataFrame | None:
    if "ranking" not in result.tables:
        return None
    best = result.read("ranking").head(10).dropna(axis=1, how="all")
    best = best.drop(columns=["p_value", "selected", "protein_group"], errors="ignore")
    return best.round({"mz": 4, "rt": 1, "score": 1}).assign(q_value=[f"{q:.2g}" for q in best["q_value"]])


def _new_samples(result: ResultView) -> pd.DataFrame | None:
    rows = result.read("predictions")
    rows = rows[~rows["cross_validated"]].drop(columns="cross_validated").dropna(axis=1, how="all")
    return rows.head(50).round(3) if len(rows) else None


SECTION = Section(
    "Classification",
    ("predictions",),
    plots=(
        Plot(
            "ranking",
            "Most discriminating features",
            "Each point is the shrinkage t-score of one class against the pooled mean. A positive score means that "
            "the consensus feature or protein group is more intense in that class.",
            draw_ranking,
        ),
        Plot(
            "dendrogram",
            "Hierarchical clustering of the samples",
            "The trees use complete linkage on Euclidean distances. The lower tree is optimistic, because its "
            "features were selected with these class labels; judge the separation by the cross-validation.",
            draw_dendrogram,
        ),
        Plot(
            "confusion",
            "Confusion matrix",
            "Only samples that the classifier was not trained on are counted. In cross-validation, the counts are "
            "means over the repeats.",
            draw_confusion,
        ),
    ),
    listings=(
        Listing("Performance", "Each row compares one class with all the others.", _performance),
        Listing(
            "The ten best features",
            "The table `ranking` lists all consensus features or protein groups that were tested.",
            _best_features,
        ),
        Listing(
            "Predicted samples", "The first 50 samples are shown. The table `predictions` has them all.", _new_samples
        ),
    ),
)
