"""How runs appear in plots, whether there are three or a thousand."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mslib._wording import suggestion
from mslib.errors import UsageError
from mslib.report.figure import GREY, fixed_figure, label, legend, room_for, shorten
from mslib.report.order import described
from mslib.report.parts import COLOURS, ResultView
from mslib.report.run_checks import outliers, stands_out
from mslib.report.sample import evenly, quantiles, sheet_of

NAMED_RUNS = 32
_MOST_CURVES, _MOST_SINGLED_OUT = 30, 5

Runs = str | Sequence[str] | None


def checked_runs(runs: str | Sequence[str], known: pd.Index) -> list[str]:
    names: list[Any] = list(dict.fromkeys([runs] if isinstance(runs, str) or not hasattr(runs, "__iter__") else runs))
    for name in names:
        if name not in known:
            raise UsageError(f"there is no run '{name}' to draw{suggestion(str(name), known[:2000])[:300]}")
    if not names:
        raise UsageError("runs is empty; name at least one, or leave it out")
    return names


class Curves(NamedTuple):
    """The runs that get a line: a few in colours of their own, in front of others in grey."""

    coloured: list[str]
    grey: list[str]
    total: int

    @classmethod
    def choose(cls, result: ResultView, known: pd.Index, runs: Runs, notable: Sequence[str] = ()) -> Curves:
        if runs is not None or len(known) <= len(COLOURS):
            names = list(known) if runs is None else checked_runs(runs, known)
            return cls(names[: len(COLOURS)], names[len(COLOURS) :], len(names))
        statuses = result.read("runs", ["run", "status"])
        odd = [*notable, *outliers(result), *statuses["run"][statuses["status"] == "flagged"]]
        coloured = [run for run in dict.fromkeys(odd) if run in known][:_MOST_SINGLED_OUT]
        return cls(coloured, evenly(known.drop(coloured), _MOST_CURVES).tolist(), len(known))

    def looks(self) -> dict[str, dict[str, Any]]:
        """In the order in which to draw them."""
        faint = {"color": GREY if self.coloured else COLOURS[0], "alpha": 0.55, "linewidth": 0.6}
        own = {run: {"color": colour, "linewidth": 0.9} for run, colour in zip(self.coloured, COLOURS)}
        return dict.fromkeys(self.grey, faint) | own

    def names(self) -> list[str]:
        rest, kind = self.total - len(self.coloured), "others" if self.coloured else "runs"
        shown = f"{len(self.grey)} of " if len(self.grey) < rest else ""
        return shorten(self.coloured) + [f"{shown}{rest:,} {kind}"] * bool(self.grey)

    def margin(self) -> float:
        return room_for(self.names())

    def explain(self, axes: Any, lines: dict[str, Any]) -> None:
        legend(axes, [lines[run] for run in self.coloured + self.grey[:1]], self.names(), beside=True)


class RunAxis(NamedTuple):
    """Runs stand at x = 1, 2, ..., by name where there is room."""

    runs: int
    names: list[str]
    is_slanted: bool
    margin: float  # inches below the axes

    @classmethod
    def of(cls, sheet: pd.DataFrame) -> RunAxis:
        names = shorten(sheet.index, 18) if len(sheet) <= NAMED_RUNS else []
        longest = max(map(len, names), default=0)
        is_slanted = longest * len(names) > 90
        return cls(len(sheet), names, is_slanted, 0.25 + 0.055 * longest if is_slanted else 0.3 if names else 0.5)

    def span(self, axes: Any, skipped: int = 0) -> None:
        edge = max(0.6, 0.01 * (self.runs - skipped))
        axes.set_xlim(skipped + 1 - edge, self.runs + edge)

    def name(self, axes: Any) -> None:
        slant = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"} if self.is_slanted else {"ha": "center"}
        if self.names:
            axes.set_xticks([])  # plain texts cost a fifth as much
        y = -0.05 / (axes.get_position().height * axes.figure.get_figheight())
        for x, name in enumerate(self.names, 1):
            axes.text(x, y, name, va="top", fontsize=8, transform=axes.get_xaxis_transform(), **slant)


def figure_by_run(result: ResultView, y: str) -> tuple[Any, Any]:
    axis = RunAxis.of(sheet := sheet_of(result))
    figure, axes = fixed_figure(height=2.3 + axis.margin, bottom=axis.margin)
    axis.span(axes)
    axis.name(axes)
    label(axes, "" if axis.names else f"Run, {described(result, sheet)}", y)
    return figure, axes


def before_and_after(
    result: ResultView, axes: Any, before: np.ndarray, after: np.ndarray, names: Sequence[str]
) -> None:
    """For each column of both matrices, the median and the interquartile range."""
    runs, handles = before.shape[1], []
    width = float(np.clip(130 / runs, 0.5, 7))
    axes.axhline(0, color=GREY, linewidth=0.6, zorder=0)
    middles = []
    for matrix, side, colour in ((before, -1, COLOURS[4]), (after, 1, COLOURS[0])):
        x = np.arange(runs) + 1 + side * min(0.19, 0.012 * runs)
        low, middle, high = quantiles(matrix, [0.25, 0.5, 0.75], 0)
        middles.append(middle)
        bars = np.repeat(x, 3), np.column_stack([low, high, np.full(runs, np.nan)]).ravel()
        axes.plot(*bars, color=colour, linewidth=width, alpha=0.45, solid_capstyle="butt")
        axes.plot(x, middle, "o", color=colour, markersize=float(np.clip(width, 2.2, 4)), markeredgewidth=0)
        handles += axes.plot([], [], "o", color=colour, markersize=4)
    legend(axes, handles, names)
    if runs > NAMED_RUNS:
        _name_the_furthest(axes, middles[0], shorten(sheet_of(result).index))


def _name_the_furthest(axes: Any, values: np.ndarray, names: list[str]) -> None:
    far = stands_out(pd.Series(values), 0)
    for run in [*far[far < 0].nsmallest(1).index, *far[far > 0].nlargest(1).index]:
        side, anchor = (5, "left") if run < len(values) / 2 else (-5, "right")
        place = {"textcoords": "offset points", "ha": anchor, "va": "center", "fontsize": 7}
        axes.annotate(names[run], (run + 1, values[run]), (side, 0), **place)
