"""The report's sections, those that apply to a result, and the one style in which their plots are drawn."""

from __future__ import annotations

import inspect
from collections.abc import Mapping
from contextlib import AbstractContextManager
from typing import Any

import matplotlib
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler
from matplotlib.ticker import LogFormatter, NullLocator, ScalarFormatter

from mslib._wording import suggestion
from mslib.errors import UsageError
from mslib.report.figure import use_compact_numbers
from mslib.report.parts import COLOURS, Plot, ResultView, Section
from mslib.report.plots import (
    alignment,
    bayes,
    classify,
    cohort,
    components,
    compounds,
    features,
    maldi,
    markers,
    pda,
    profile,
    quantities,
    screen,
)

# In the order of the page: the state of the instrument, and then from the raw data to the conclusions.
SECTIONS = (
    cohort.SECTION,
    features.SECTION,
    screen.SECTION,
    maldi.SECTION,
    bayes.SECTION,
    alignment.SECTION,
    pda.SECTION,
    quantities.SECTION,
    compounds.SECTION,
    markers.SECTION,
    components.SECTION,
    profile.SECTION,
    classify.SECTION,
)

_INK, _RULE = "#1F2933", "#7B8794"
_STYLED = {"axes", "figure", "font", "image", "legend", "lines", "patch", "savefig", "svg", "text", "xtick", "ytick"}
_STYLE: dict[Any, Any] = {
    "axes.edgecolor": _RULE,
    "axes.formatter.useoffset": False,
    "axes.labelcolor": _INK,
    "axes.linewidth": 0.6,
    "axes.prop_cycle": cycler(color=COLOURS),
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlelocation": "left",
    "axes.titlesize": 9,
    "axes.titley": 1.0,  # spares measuring the ticks
    "figure.constrained_layout.h_pad": 0.07,
    "font.size": 8.5,
    "font.sans-serif": ["DejaVu Sans", "Verdana"],  # as wide as each other
    "legend.columnspacing": 1.2,
    "legend.fontsize": 8,
    "legend.frameon": False,
    "legend.handlelength": 1.3,
    "legend.handletextpad": 0.5,
    "lines.linewidth": 1.0,
    "svg.fonttype": "none",
    "svg.hashsalt": "mslib",
    "text.color": _INK,
    "text.parse_math": False,  # a $ in a user's name stays a $
    **{f"{axis}tick.{key}": value for axis in "xy" for key, value in [("color", _RULE), ("labelcolor", _INK)]},
    **{f"{axis}tick.{key}": value for axis in "xy" for key, value in [("labelsize", 8), ("major.width", 0.6)]},
}


def style() -> AbstractContextManager[None]:
    """From matplotlib's defaults, so that a user's own settings (LaTeX, a dark theme) do not reach the report."""
    defaults = {key: value for key, value in matplotlib.rcParamsDefault.items() if key.split(".")[0] in _STYLED}
    return matplotlib.rc_context(defaults | _STYLE)


def sections_of(result: ResultView) -> list[Section]:
    present = set(result.tables)
    return [it for it in SECTIONS if present.issuperset(it.needs) and present.intersection(it.needs_one_of or present)]


def plots_of(result: ResultView) -> dict[str, Plot]:
    plots = (it for section in sections_of(result) for it in section.plots)
    return {it.name: it for it in plots if not it.needs_estimate or it.needs_estimate in result.manifest["estimated"]}


def draw(result: ResultView, name: str, options: Mapping[str, Any]) -> Figure:
    plots = plots_of(result)
    if name not in plots:
        raise UsageError(f"this result has no plot '{name}'{suggestion(str(name), plots)}")
    known = list(inspect.signature(plots[name].draw).parameters)[1:]
    if unknown := [option for option in options if option not in known]:
        hint = suggestion(unknown[0], known) if known else ""
        raise UsageError(f"the plot '{name}' has no option '{unknown[0]}'{hint}")
    with style():
        figure = figure_of(result, plots[name], **options)
    if figure is None:
        raise UsageError(f"this result has nothing to show in the plot '{name}'")
    return figure


def figure_of(result: ResultView, plot: Plot, **options: Any) -> Figure | None:
    """To be called within `style`."""
    figure = plot.draw(result, **options)
    for axis in (axis for axes in (figure.axes if figure else ()) for axis in (axes.xaxis, axes.yaxis)):
        _plain_ticks(axis)
    return figure


def _plain_ticks(axis: Any) -> None:
    """A log axis would write mathtext, which the style turns off, and a common factor would run into the title."""
    formatter, reach = axis.get_major_formatter(), max(abs(axis.get_view_interval()))
    is_far_from_one = axis.axis_name == "y" and not 1e-4 < reach < 2e4
    if isinstance(formatter, LogFormatter) or (isinstance(formatter, ScalarFormatter) and is_far_from_one):
        use_compact_numbers(axis)
        axis.set_minor_locator(NullLocator())
