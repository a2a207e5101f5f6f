"""What a module of the report declares: a Section of findings, plots and listings over a result's tables."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Protocol

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

# Okabe and Ito's colours, which stay apart for colour-blind readers.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#F0E442")


class ResultView(Protocol):
    """A result's manifest and tables. Large tables are to be read by `parts`."""

    @property
    def manifest(self) -> dict[str, Any]: ...
    @property
    def tables(self) -> list[str]: ...
    def columns(self, table: str) -> list[str]: ...
    def read(self, table: str, columns: Sequence[str] | None = None) -> pd.DataFrame: ...
    def parts(self, table: str, columns: Sequence[str] | None = None) -> Iterator[pd.DataFrame]: ...


@dataclass(frozen=True)
class Plot:
    """`draw(result, **options)` gives the figure, or None where this result has nothing to show."""

    name: str
    title: str
    caption: str  # how to read it
    draw: Callable[..., Figure | None]


@dataclass(frozen=True)
class Listing:
    """A short table for people to read."""

    title: str
    caption: str
    rows: Callable[[ResultView], pd.DataFrame | None]


@dataclass(frozen=True)
class Section:
    """Shown for results that have all the tables it `needs`; a module offers it under the name SECTION."""

    title: str
    position: int  # sections go from the raw data (10) to the conclusions (90)
    needs: tuple[str, ...]
    plots: tuple[Plot, ...] = ()
    listings: tuple[Listing, ...] = ()
    findings: Callable[[ResultView], list[str]] | None = None  # plain sentences for the top of the report


def new_figure(
    rows: int = 1, columns: int = 1, *, width: float = 9, height: float = 3.4, **grid: Any
) -> tuple[Any, Any]:
    """A figure and its axes, outside pyplot's global state."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(width, height), layout="constrained")
    return figure, figure.subplots(rows, columns, **grid)


def record_of(result: ResultView, job: str) -> dict[str, Any]:
    """The manifest's record of a job, whether it made the result or was added to it."""
    return result.manifest["analyses"].get(job, result.manifest)
