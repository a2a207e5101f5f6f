"""Figures that are quick to draw, show themselves in a notebook and keep users' names legible."""

from __future__ import annotations

import io
import math
from collections.abc import Sequence
from itertools import takewhile
from typing import Any

import numpy as np
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Polygon
from matplotlib.ticker import FuncFormatter, MaxNLocator

HALF = 4.5  # inches; the report sets two figures of this width side by side
GREY = "#9AA3AB"
SHADES = LinearSegmentedColormap.from_list("shades", ["#D3E5F2", "#5BA5D0", "#08306B"])


class Picture(Figure):
    """Jupyter and Databricks display a plain Figure only once pyplot has been used."""

    def _repr_png_(self) -> tuple[bytes, dict[str, int]]:
        self.savefig(image := io.BytesIO(), format="png", dpi=200)
        return image.getvalue(), {"width": round(100 * self.get_figwidth())}


def fixed_figure(
    rows: int = 1,
    columns: int = 1,
    *,
    width: float = 9,
    height: float = 3,
    left: float = 0.75,
    right: float = 0.15,
    top: float = 0.3,
    bottom: float = 0.5,
    **grid: Any,
) -> tuple[Picture, Any]:
    """With margins in inches. Working them out from the labels, as `new_figure` does, doubles the time to draw."""
    figure = Picture(figsize=(width, height))
    figure.subplots_adjust(left / width, bottom / height, 1 - right / width, 1 - top / height)
    axes = figure.subplots(rows, columns, **grid)
    for panel in figure.axes:
        panel.xaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))  # ticks are most of what a plot costs
        panel.yaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10], min_n_ticks=3))
    return figure, axes


def label(axes: Any, x: str = "", y: str = "", *, below: float = 0.28) -> None:
    """At fixed distances from the axes, which spares measuring the ticks."""
    width, height = axes.get_position().size * axes.figure.get_size_inches()
    axes.set(xlabel=x, ylabel=y)
    axes.xaxis.set_label_coords(0.5, -below / height)
    axes.yaxis.set_label_coords(-0.52 / width, 0.5)


def legend(axes: Any, handles: Sequence[Any], names: Sequence[str], *, beside: bool = False) -> None:
    """In a row above the axes, or in a column beside them."""
    place: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1.01, 1)}
    if not beside:
        place = {"loc": "lower left", "bbox_to_anchor": (0, 1), "ncols": len(names)}
    # Matplotlib leaves out a name that starts with an underscore.
    axes.legend(handles, [f" {name}" if name.startswith("_") else name for name in names], borderaxespad=0.1, **place)


def bars(axes: Any, x: np.ndarray, y: np.ndarray, **look: Any) -> Polygon:
    """As `axes.fill`, which takes each edge for a curve when it widens the limits. This leaves the limits alone."""
    return axes.add_artist(Polygon(np.column_stack([x, y]), linewidth=0, **look))


def room_for(names: Sequence[str]) -> float:
    """The margin in inches for a legend beside the axes."""
    return 0.55 + 0.075 * max(map(len, names)) if len(names) else 0.15


def shorten(names: Sequence[str], most: int = 20) -> list[str]:
    """Long names lose what they all share at either end, and then their middle."""
    names = [" ".join(name.split()) for name in names]
    if len(set(names)) > 1 and max(map(len, names)) > most:
        start = _shared_words(names)
        end = _shared_words([name[start:][::-1] for name in names])
        names = [f"{'…' * (start > 0)}{name[start : len(name) - end]}{'…' * (end > 0)}" for name in names]
    return [name if len(name) <= most else f"{name[: most // 2 - 1]}…{name[-(most // 2) :]}" for name in names]


def _shared_words(names: list[str]) -> int:
    """The length of the whole words that all names start with."""
    shared = takewhile(lambda letters: len(set(letters)) == 1, zip(*names))
    return max((place + 1 for place, letters in enumerate(shared) if not letters[0].isalnum()), default=0)


def compact(value: float, _: object = None) -> str:
    """1500 is 1.5k, and 2e7 is 20M."""
    power = int(math.log10(abs(value)) // 3) if 1000 <= abs(value) < 1e15 else 0
    return f"{value / 1000**power:g}{['', 'k', 'M', 'G', 'T'][power]}".replace("-", "−")


def use_compact_numbers(axis: Any) -> None:
    axis.set_major_formatter(FuncFormatter(compact))
