"""The similarity of the runs, in the order of the guide tree and beside it."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from matplotlib.colors import LinearSegmentedColormap

from mslib.report.figure import HALF, fixed_figure, shorten
from mslib.report.parts import ResultView
from mslib.report.run_plots import NAMED_RUNS

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SHADES = LinearSegmentedColormap.from_list("similarity", ["#F6D7A7", "#8FC3DC", "#0072B2", "#08306B"])
_MOST_CELLS = 120  # along a side; beyond that a cell is the mean of the pairs in it


def similarity(result: ResultView) -> Figure | None:
    pairs = result.read("similarity", ["run_a", "run_b", "similarity"]).dropna()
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
    cells = _cells(runs, pairs)
    highest = max(np.ceil(10 * np.nanmax(cells)) / 10, 0.2)
    lowest = min(np.floor(10 * np.nanmin(cells)) / 10, highest - 0.2)
    extent = (-0.5, len(runs) - 0.5, len(runs) - 0.5, -0.5)
    image = grid.imshow(cells, _SHADES, vmin=lowest, vmax=highest, aspect="auto", interpolation="none", extent=extent)
    grid.set_axis_off()
    for row, name in enumerate(names):
        grid.text(1.015 * len(runs) - 0.5, row, name, va="center", fontsize=size)
    scale = grid.inset_axes((0, -0.17 / side, 1, 0.08 / side))
    bar = figure.colorbar(image, scale, orientation="horizontal", ticks=[lowest, highest], format="%.1f")
    bar.outline.set_visible(False)  # type: ignore[operator]
    return figure


def _cells(runs: pd.Index, pairs: pd.DataFrame) -> np.ndarray:
    side = min(len(runs), _MOST_CELLS)
    a, b = (runs.get_indexer(pairs[column]) * side // len(runs) for column in ("run_a", "run_b"))
    cell, values = np.concatenate([a * side + b, b * side + a]), np.tile(pairs["similarity"].to_numpy(), 2)
    total, count = np.bincount(cell, values, side**2), np.bincount(cell, minlength=side**2)
    return np.divide(total, count, out=np.full(side**2, np.nan), where=count > 0).reshape(side, side)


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
    for node in np.flatnonzero(left >= 0):
        a, b = left[node], right[node]
        place[node], height[node] = (place[a] + place[b]) / 2, max(height[node], max(height[a], height[b]) + 1e-3)
        line += [(height[a], place[a]), (height[node], place[a]), (height[node], place[b]), (height[b], place[b])]
        line.append((np.nan, np.nan))
    return pd.Index(tree["run"].to_numpy()[leaves]), np.array(line).T
