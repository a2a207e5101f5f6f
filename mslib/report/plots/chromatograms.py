"""The extracted ion chromatograms (XICs) of one consensus feature, a panel for each run."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from mslib.report.figure import GREY, compact, fixed_figure, shorten, use_compact_numbers
from mslib.report.parts import COLOURS
from mslib.report.sections import style

_COLOURS = {"detected": COLOURS[0], "filled": COLOURS[4]}


class Chromatogram(NamedTuple):
    """Times are aligned."""

    run: str
    state: str  # detected, filled, or that it is missing and why
    rt: np.ndarray
    intensity: np.ndarray
    value: float = np.nan  # the MasterMap's raw intensity
    apex: float = np.nan
    start: float = np.nan
    end: float = np.nan
    obstacle: str = ""  # why there is no curve


def draw_chromatograms(title: str, rt: float, span: tuple[float, float], curves: Sequence[Chromatogram]) -> Figure:
    columns = min(len(curves), 3)
    rows = -(-len(curves) // columns)
    width, height = max(5, 3 * columns), 0.8 + 1.75 * rows
    with style():
        spaces = {"hspace": 0.42, "wspace": 0.1}
        figure, grid = fixed_figure(
            rows, columns, width=width, height=height, top=0.75, squeeze=False, gridspec_kw=spaces
        )
        top = 1.08 * _tallest(curves)
        for place, (axes, curve, name) in enumerate(zip(grid.ravel(), curves, shorten([it.run for it in curves], 34))):
            _draw(axes, curve, name)
            axes.axvline(rt, color=GREY, linewidth=0.7, linestyle=":")
            axes.set(xlim=span, ylim=(0, top))
            use_compact_numbers(axes.yaxis)
            axes.tick_params(labelleft=place % columns == 0, labelbottom=place >= len(curves) - columns)
        for unused in grid.ravel()[len(curves) :]:
            unused.remove()
        figure.suptitle(title, x=0.75 / width, y=1 - 0.08 / height, ha="left", fontsize=9.5, wrap=True)
        figure.supxlabel("Aligned retention time (s)", y=0.05 / height, fontsize=8.5)
        figure.supylabel("Intensity", x=0.08 / width, fontsize=8.5)
    return figure


def _tallest(curves: Sequence[Chromatogram]) -> float:
    """A much stronger neighbour is cut off, so that the feature stays visible."""
    own = [it.intensity[(it.rt >= it.start) & (it.rt <= it.end)].max(initial=0) for it in curves]
    return float(min(2 * max(own) or np.inf, max(it.intensity.max(initial=0) for it in curves)) or 1)


def _draw(axes: Any, curve: Chromatogram, name: str) -> None:
    colour = _COLOURS.get(curve.state, "#6B7580")
    axes.plot(curve.rt, curve.intensity, color=colour)
    inside = (curve.rt >= curve.start - 1e-6) & (curve.rt <= curve.end + 1e-6)
    if inside.any():
        axes.fill_between(curve.rt[inside], curve.intensity[inside], color=colour, alpha=0.3, linewidth=0)
    if np.isfinite(curve.apex):
        axes.plot([curve.apex], [0], "^", color=colour, markersize=5, zorder=3)
    value = f": {compact(float(f'{curve.value:.3g}'))}" if np.isfinite(curve.value) else ""
    axes.set_title(f"{name}\n{curve.state}{value}", fontsize=8, pad=3, color="black" if value else COLOURS[1])
    if curve.obstacle:
        axes.text(0.5, 0.5, curve.obstacle, ha="center", va="center", color="#6B7580", transform=axes.transAxes)
