"""The report's section on `classify`."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from mslib._wording import some
from mslib.report.figure import HALF, shorten
from mslib.report.parts import COLOURS, Listing, Plot, ResultView, Section, new_figure

_NAMED_LEAVES = 400  # the tree grows by a line for each; that is 5 pages
_LINE = 0.135  # inches
_NO_MATCH = "(no match)"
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
    trees, label = result.read("dendrogram").groupby("features"), _class_or_cluster(result)
    count = trees["sample"].count().max()
    is_named = count <= _NAMED_LEAVES
    height = max(2.4, 0.9 + _LINE * count) if is_named else 7
    figure, panels = new_figure(1, len(trees), height=height, squeeze=False)
    for axes, (which, tree) in zip(panels[0], trees):
        _draw_branches(axes, tree)
        leaves = tree.dropna(subset="sample")
        of_leaf = label[leaves["sample"]].to_numpy()
        places = [leaves["node"][of_leaf == name] for name in label.cat.categories]
        handles = [axes.plot(0 * y, y, markersize=5, clip_on=False, **_look(k))[0] for k, y in enumerate(places)]
        axes.set(title=f"{which.capitalize()} features", xlabel="Distance", yticks=[], ylim=(count - 0.5, -0.5))
        axes.set_xlim(1.02 * tree["height"].max() or 1, 0)
        axes.spines["left"].set_visible(False)
        if is_named:
            axes.yaxis.tick_right()
            axes.set_yticks(leaves["node"], _leaf_names(leaves["sample"].tolist(), 64 // len(trees)), fontsize=7.5)
            axes.tick_params(axis="y", length=0, pad=6)
    _legend(figure, handles, shorten(list(label.cat.categories), 24))
    return figure


def _class_or_cluster(result: ResultView) -> pd.Series:
    if "predictions" in result.tables:
        return result.read("predictions").set_index("sample")["label"].astype("category")
    cluster = result.read("sample_clusters").set_index("sample")["cluster"].astype("category")
    return cluster.cat.rename_categories("Cluster {}".format)


def _leaf_names(names: list[str], most: int) -> list[str]:
    """Shortened, unless two would then look the same."""
    short = shorten(names, most)
    return short if len(set(short)) == len(names) else shorten(names, 2 * most)


def _draw_branches(axes: Any, tree: pd.DataFrame) -> None:
    y, height = tree["node"].to_numpy(float), tree["height"].to_numpy()
    children = tree.dropna(subset="parent").sort_values("parent")["node"].to_numpy().reshape(-1, 2)
    joins = np.arange(len(children) + 1, len(tree))
    for join, pair in zip(joins, children):
        y[join] = y[pair].mean()
    axes.vlines(height[joins], y[children[:, 0]], y[children[:, 1]], color="0.3", linewidth=0.7)
    axes.hlines(y[children.ravel()], height[children.ravel()], height[joins].repeat(2), color="0.3", linewidth=0.7)


def draw_confusion(result: ResultView) -> Figure | None:
    if "confusion" not in result.tables:
        return None
    cells = result.read("confusion")
    classes = list(cells["label"].unique())
    counts = cells["n_samples"].to_numpy().reshape(len(classes), -1)  # no match, if it occurs, is the last column
    shares = counts / np.maximum(counts.sum(axis=1, keepdims=True), 1)
    side = min(8.4, max(HALF - 0.6, 2.1 + 0.45 * len(counts)))
    figure, axes = new_figure(width=side + 0.6, height=side)
    axes.imshow(shares, cmap="Blues", vmin=0, vmax=1)
    for row, column in np.argwhere(shares > 0) if len(counts) <= 25 else ():
        colour = "white" if shares[row, column] > 0.55 else "black"
        axes.text(column, row, f"{round(counts[row, column], 2):g}", ha="center", va="center", color=colour)
    axes.set_xticks(range(counts.shape[1]), [*classes, _NO_MATCH][: counts.shape[1]], rotation=45, ha="right")
    axes.set_yticks(range(len(classes)), classes)
    axes.set(xlabel="Predicted class", ylabel="True class")
    return figure


def draw_roc(result: ResultView) -> Figure | None:
    if "roc" not in result.tables:
        return None
    curves, area = result.read("roc").groupby("label"), result.read("performance").set_index("label")["auroc"]
    is_few = len(curves) <= 6
    figure, axes = new_figure(width=HALF if is_few else 9, height=3.9 if is_few else 5)
    axes.plot([0, 1], [0, 1], color="0.7", linestyle=":")
    handles = [
        axes.plot(it["false_positive_rate"], it["true_positive_rate"], color=COLOURS[k % 7], dashes=(8, k // 7))[0]
        for k, (_, it) in enumerate(curves)
    ]
    axes.set(xlabel="1 − specificity", ylabel="Sensitivity", aspect="equal")
    names = [f" {short}: {area[name]:.3f}" for name, short in zip(curves.groups, shorten(list(curves.groups)))]
    if is_few:
        axes.legend(handles, names, loc="lower right", title="AUROC")
    else:
        _legend(figure, handles, names)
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
    if "predictions" not in result.tables:
        return None
    rows = result.read("predictions")
    rows = rows[~rows["cross_validated"] | rows["predicted"].isna()]
    rows = rows.sort_values("predicted", key=pd.notna, kind="stable").head(50).fillna({"predicted": _NO_MATCH})
    shown = ["sample", "label", "predicted", "probability", "nearest", "distance", "reason"]
    return rows.filter(shown).dropna(axis=1, how="all").round({"probability": 3, "distance": 2})


def _clusters(result: ResultView) -> pd.DataFrame | None:
    if "sample_clusters" not in result.tables:
        return None
    clusters = result.read("sample_clusters").groupby("cluster")
    rows = clusters.agg(n_samples=("sample", "size"), silhouette=("silhouette", "mean"), samples=("sample", some))
    return rows.round(2).dropna(axis=1, how="all").head(50).reset_index()


SECTION = Section(
    "Classification",
    (),
    needs_one_of=("predictions", "sample_clusters"),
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
            "The trees use complete linkage. A tree on the selected features is optimistic, because they were "
            "selected with these class labels; judge the separation by the cross-validation.",
            draw_dendrogram,
        ),
        Plot(
            "confusion",
            "Confusion matrix",
            "Only samples that the classifier was not trained on are counted. In cross-validation, the counts are "
            "means over the repeats.",
            draw_confusion,
        ),
        Plot(
            "roc",
            "ROC curves",
            "Each class is set against all the others, by its probability in samples that the classifier was not "
            "trained on. The area under the curve (AUROC) is 0.5 for chance and 1 for a perfect separation.",
            draw_roc,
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
            "Predicted samples",
            "New samples and those with no match, up to 50. The table `predictions` has them all. A distance of 1 is "
            "usual for a class's own samples.",
            _new_samples,
        ),
        Listing(
            "Clusters",
            "The table `sample_clusters` has every sample. A silhouette above 0.5 means a well-separated cluster.",
            _clusters,
        ),
    ),
)
