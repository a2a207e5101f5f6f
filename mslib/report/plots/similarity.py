"""The similarity of the runs, in the order of the guide tree and beside it."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from mslib.report.figure import HALF, SHADES, fixed_figure, label, shorten
from mslib.report.parts import ResultView
from mslib.report.plots.run_plots import NAMED_RUNS
from mslib.report.run_checks import pairs_of

_MOST_IN_A_MATRIX = 64  # with more runs, so few pairs are compared that it would be nearly empty


def similarity(result: ResultView) -> Figure | None:
    pairs = pairs_of(result)
    if pairs.empty:
        return None
    runs, branches = lay_out(result.read("tree"))
    names = shorten(runs, 14) if len(runs) <= NAMED_RUNS else []
    size = min(8, 190 / len(runs))
    right = 0.15 + 0.0085 * size * max(map(len, names), default=0)
    side = min(2.8, HALF - 0.95 - right)
    layout = {"width_ratios": [HALF - 0.1 - right - side, side], "wspace": 0.01}
    margins = {"left": 0.1, "right": right, "top": 0.1, "bottom": 0.55}
    figure, (tree, grid) = fixed_figure(1, 2, width=HALF, height=side + 0.65, gridspec_kw=layout, **margins)
    tree.plot(*branches, color="#52606D", linewidth=0.7 if names else 0.3, clip_on=False)
    tree.set(xlim=(np.nanmax(branches[0]), 0), ylim=(len(runs) - 0.5, -0.5))
    tree.set_axis_off()
    rows, columns = runs.get_indexer(pairs["run_a"]), runs.get_indexer(pairs["run_b"])
    if len(runs) > _MOST_IN_A_MATRIX:
        grid.plot(pairs["similarity"].to_numpy(), rows, "o", markersize=2, markeredgewidth=0, alpha=0.6)
        grid.set(xlim=(-0.02, 1.02), ylim=tree.get_ylim(), yticks=[])
        grid.spines["left"].set_visible(False)
        label(grid, "Similarity to each compared run")
    else:
        cells = np.full((len(runs), len(runs)), np.nan)
        cells[rows, columns] = pairs["similarity"]
        _draw_matrix(grid, cells, side)
    for row, name in enumerate(names):
        grid.text(1.015 * len(runs) - 0.5, row, name, va="center", fontsize=size)
    return figure


def _draw_matrix(axes: Any, cells: np.ndarray, inches: float) -> None:
    highest = max(np.ceil(10 * np.nanmax(cells)) / 10, 0.2)
    lowest = min(np.floor(10 * np.nanmin(cells)) / 10, highest - 0.2)
    image = axes.imshow(cells, SHADES, vmin=lowest, vmax=highest, aspect="auto", interpolation="none")
    axes.set_axis_off()
    scale = axes.inset_axes((0, -0.17 / inches, 1, 0.08 / inches))
    bar = axes.figure.colorbar(image, scale, orientation="horizontal", ticks=[lowest, highest], format="%.1f")
    bar.outline.set_visible(False)


def lay_out(tree: pd.DataFrame) -> tuple[pd.Index, np.ndarray]:
    """The runs from top to bottom, and the branches as one broken line of heights and places.

    A node's height is its dissimilarity, raised where needed to stay above its children.
    """
    left, right = (tree[side].fillna(-1).to_numpy(int) for side in ("left", "right"))
    leaves, waiting = [], [len(tree) - 1]
    while waiting:
        node = waiting.pop()
        if left[node] < 0:
            leaves.append(node)
        else:
            waiting += [right[node], left[node]]
    place, height = np.zeros(len(tree)), np.where(left < 0, 0, 1 - tree["similarity"].fillna(0).to_numpy())
    place[leaves] = range(len(leaves))
    line = []
    for node in np.flatnonzero(left >= 0).tolist():
        a, b = left[node], right[node]
        place[node], height[node] = (place[a] + place[b]) / 2, max(height[node], max(height[a], height[b]) + 1e-3)
        line += [(height[a], place[a]), (height[node], place[a]), (height[node], place[b]), (height[b], place[b])]
        line.append((np.nan, np.nan))
    return pd.Index(tree["run"].to_numpy()[leaves]), np.array(line).T
