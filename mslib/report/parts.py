"""What a module of the report declares: a Section of findings, plots and listings over a result's tables."""

from __future__ import annotations

import weakref
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import wraps
from typing import Any, Protocol, TypeVar

import pandas as pd
from matplotlib.figure import Figure

from mslib.report.figure import Picture

T = TypeVar("T")
# Okabe and Ito's colours, which stay apart for colour-blind readers; brown for their yellow, which is lost on white.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#8C6D31")


class ResultView(Protocol):
    """A result's manifest and tables. Large tables are to be read by `parts`."""

    @property
    def manifest(self) -> dict[str, Any]: ...
    @property
    def tables(self) -> list[str]: ...
    def columns(self, table: str) -> list[str]: ...
    def read(self, table: str, columns: Sequence[str] | None = None) -> pd.DataFrame: ...
    def block_paths(self, table: str) -> list[list[str]]: ...
    def parts(
        self, table: str, columns: Sequence[str] | None = None, numbers: Iterable[int] | None = None
    ) -> Iterator[pd.DataFrame]: ...

    def pieces(self, table: str, columns: Sequence[str], number: int) -> Iterator[pd.DataFrame]: ...


@dataclass(frozen=True)
class Plot:
    """`draw(result, **options)` gives the figure, or None where this result has nothing to show."""

    name: str
    title: str
    caption: str  # how to read it
    draw: Callable[..., Figure | None]
    needs_estimate: str = ""  # a key of the manifest's `estimated`, without which the plot is not offered


@dataclass(frozen=True)
class Listing:
    """A short table for people to read."""

    title: str
    caption: str
    rows: Callable[[ResultView], pd.DataFrame | None]


@dataclass(frozen=True)
class Section:
    """Shown for results that have all the tables it `needs`. Each is listed in `sections.SECTIONS`."""

    title: str
    needs: tuple[str, ...]
    needs_one_of: tuple[str, ...] = field(default=(), kw_only=True)
    plots: tuple[Plot, ...] = ()
    listings: tuple[Listing, ...] = ()
    findings: Callable[[ResultView], list[str]] | None = None  # plain sentences for the top of the report
    concerns: Callable[[ResultView], list[str]] | None = None  # likewise, for what needs a look
    outliers: Callable[[ResultView], dict[str, list[str]]] | None = None  # for each outlying run, the reasons
    run_columns: Callable[[ResultView], pd.DataFrame] | None = None  # by run, for the list of runs at the end


def new_figure(
    rows: int = 1, columns: int = 1, *, width: float = 9, height: float = 3.4, **grid: Any
) -> tuple[Any, Any]:
    """A figure and its axes, outside pyplot's global state."""

    figure = Picture(figsize=(width, height), layout="constrained")
    return figure, figure.subplots(rows, columns, **grid)


def record_of(result: ResultView, job: str) -> dict[str, Any]:
    """The manifest's record of a job, whether it made the result or was added to it."""
    return result.manifest["analyses"].get(job, result.manifest)


def once(function: Callable[[ResultView], T]) -> Callable[[ResultView], T]:
    """Keep what a function makes of a result for as long as the result lives, so that plots share one reading."""
    known: dict[int, T] = {}

    @wraps(function)
    def remembered(result: ResultView) -> T:
        if id(result) not in known:
            known[id(result)] = function(result)
            weakref.finalize(result, known.pop, id(result), None)
        return known[id(result)]

    return remembered
