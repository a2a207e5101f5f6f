"""Finds the sections that apply to a result, and draws their plots in one style."""

from __future__ import annotations

import importlib
import inspect
import pkgutil
from collections.abc import Mapping
from contextlib import AbstractContextManager
from typing import Any

import matplotlib
from matplotlib.figure import Figure

import mslib.report
from mslib.errors import UsageError
from mslib.params.resolve import suggestion
from mslib.report.parts import COLOURS, Plot, ResultView, Section

_STYLE: dict[Any, Any] = {
    "axes.prop_cycle": matplotlib.rcsetup.cycler(color=COLOURS),
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": 10,
    "font.size": 9,
    "legend.frameon": False,
    "lines.linewidth": 1.0,
    "text.parse_math": False,  # a $ in a user's name stays a $
}


def style() -> AbstractContextManager[None]:
    return matplotlib.rc_context(_STYLE)


def sections_of(result: ResultView) -> list[Section]:
    modules = (importlib.import_module(f"mslib.report.{it.name}") for it in pkgutil.iter_modules(mslib.report.__path__))
    sections = [module.SECTION for module in modules if hasattr(module, "SECTION")]
    present = set(result.tables)
    return sorted((it for it in sections if present.issuperset(it.needs)), key=lambda section: section.position)


def plots_of(result: ResultView) -> dict[str, Plot]:
    return {plot.name: plot for section in sections_of(result) for plot in section.plots}


def draw(result: ResultView, name: str, options: Mapping[str, Any]) -> Figure:
    plots = plots_of(result)
    if name not in plots:
        raise UsageError(f"this result has no plot '{name}'{suggestion(name, plots)}")
    try:
        inspect.signature(plots[name].draw).bind(result, **options)
    except TypeError as error:
        raise UsageError(f"plot '{name}': {error}") from None
    with style():
        figure = plots[name].draw(result, **options)
    if figure is None:
        raise UsageError(f"this result has nothing to show in the plot '{name}'")
    return figure
