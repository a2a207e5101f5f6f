"""The report's section on the cohort along the order of injection, for LC-MS runs and for MALDI spectra."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from mslib._wording import some
from mslib.io.samples import columns
from mslib.report.figure import GREY, bars, fixed_figure, label, legend
from mslib.report.order import described, name_ranks, updates_of
from mslib.report.parts import COLOURS, Listing, Plot, ResultView, Section
from mslib.report.plots.images import is_one_image
from mslib.report.plots.run_plots import NAMED_RUNS, RunAxis
from mslib.report.sample import sheet_of
from mslib.report.trends import QC_WINDOW, Cohort, Measure, cohort_of, concerns, nouns

# The sizes are chosen by eye.
_PANEL_INCHES = 1.15
_MOST_AT_ONE_SCALE, _CLOSE_UP = 300, 60  # runs: with more than the first, so many of the last are drawn again
_MEDIAN_SHARE, _FEWEST_IN_A_MEDIAN, _MOST_IN_A_MEDIAN = 0.03, 7, 101  # the moving median's window
_OFF_SCALE = 0.002  # the share of the runs at either end that may lie beyond a panel
_MOST_BORDERS = 50  # in a panel
_NARROWEST = 1 / 3  # of the change that matters: how far a panel of errors reaches at least
_MOST_UPDATES, _MOST_NAMES = 10, 4
_NEW, _INK = COLOURS[1], "#1F2933"
_CHANGES = ("added", "replaced", "moved", "removed", "failed", "relabelled", "identified", "backfilled")


def draw_cohort(result: ResultView) -> Figure | None:
    sheet = sheet_of(result)
    if len(sheet) < 2 or is_one_image(result):  # along its pixels, a step is the edge of the tissue
        return None
    cohort, runs, (one, many) = cohort_of(result), len(sheet), nouns(result)
    measures = {name: it for name, it in cohort.measures.items() if np.isfinite(it.values).any()}
    starts = [0, runs - _CLOSE_UP] if runs > _MOST_AT_ONE_SCALE else [0]
    axis, borders = RunAxis.of(sheet), _batch_borders(sheet)
    bottom = axis.margin + 0.2 * bool(axis.names)
    layout = {"hspace": 0.16, "wspace": 0.03, "width_ratios": [3, 1][: len(starts)]}
    size = {"height": 0.3 + _PANEL_INCHES * len(measures) + bottom, "bottom": bottom, "right": 0.25}
    figure, grid = fixed_figure(len(measures), len(starts), squeeze=False, gridspec_kw=layout, **size)
    for row, (name, measure) in zip(grid, measures.items()):
        for axes, start in zip(row, starts):
            if name == "cv":
                _draw_cvs(axes, cohort, start)
            else:
                _draw_runs(axes, cohort, measure, name, start)
            _mark(axes, cohort.is_new, borders, start)
            axis.span(axes, start)
        label(row[0], y=measure.title)
    # Ticks are most of what a plot costs.
    for axes in grid[:-1].flat:
        axes.set_xticks([])
    for axes in grid[:, 1:].flat:
        axes.set_yticks([])
    axis.name(grid[-1, 0])
    label(grid[-1, 0], f"{one.capitalize()}, {described(result, sheet)}", grid[-1, 0].get_ylabel(), below=bottom - 0.22)
    for axes in grid[-1, 1:]:
        axes.xaxis.set_major_locator(MaxNLocator(3, integer=True))
        label(axes, f"The last {_CLOSE_UP} {many}")
    _explain(grid[0, 0], cohort, borders)
    return figure


def _kinds(cohort: Cohort) -> dict[str, tuple[np.ndarray, dict[str, Any]]]:
    """The shape tells the type of a run; its colour does too, unless it is new."""
    return {
        "sample": (~cohort.is_qc & ~cohort.is_blank, {"marker": "o", "color": COLOURS[0]}),
        "blank": (cohort.is_blank, {"marker": "s", "color": GREY}),
        "QC": (cohort.is_qc, {"marker": "D", "color": COLOURS[2], "zorder": 2.5}),
    }


def _draw_runs(axes: Any, cohort: Cohort, measure: Measure, name: str, start: int) -> None:
    x, values = np.arange(len(measure.values)) + 1, measure.values
    is_log = name == "intensity"
    low, high = _limits(cohort, measure, name)
    shown, size = (x > start) & np.isfinite(values), float(np.clip(45 / (len(x) - start) ** 0.5, 1.3, 4.5))
    y, is_off = np.clip(values, low, high), (values < low) | (values > high)
    if is_log:
        axes.set_yscale("log", base=2)
    for is_new in (False, True):
        for kind, (of_kind, look) in _kinds(cohort).items():
            own = {"color": _NEW, "zorder": 4} if is_new and kind != "blank" else {}
            dots = {"linestyle": "", "markersize": max(size, 3 * is_new), "clip_on": False, "markeredgewidth": 0}
            chosen = shown & of_kind & (cohort.is_new == is_new)
            for which, edge in ((~is_off, {}), (is_off, {"markerfacecolor": "none", "markeredgewidth": 0.6})):
                if (which := which & chosen).any():
                    axes.plot(x[which], y[which], label="newest" if own else kind, **dots | look | own | edge)
    if len(x) > NAMED_RUNS:
        axes.plot(*_moving_median(values, ~cohort.is_blank, start), color=_INK, linewidth=0.9, zorder=3)
    if name != "count":
        axes.axhline(float(is_log), color=GREY, linewidth=0.6, zorder=0)
    axes.set_ylim(low, high)
    if is_log:
        powers = MaxNLocator(5, integer=True).tick_values(np.log2(low), np.log2(high))
        axes.set_yticks([2**it for it in powers if low <= 2**it <= high])
    else:
        axes.yaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10], integer=name == "count"))


def _limits(cohort: Cohort, measure: Measure, name: str) -> tuple[float, float]:
    """Never so narrow that noise looks like change. Blanks and a few strays do not widen them."""
    values = np.log2(measure.values) if name == "intensity" else measure.values
    tested = np.isfinite(values) & ~cohort.is_blank
    ordered = np.sort(values[tested])
    strays = int(_OFF_SCALE * len(ordered))
    kept = np.concatenate([ordered[strays : len(ordered) - strays], values[tested & cohort.is_new]])
    if name == "count":
        return 0, 1.1 * kept.max(initial=1)
    reach = measure.least * (1 if name == "intensity" else _NARROWEST)
    low, high = kept.min(initial=-reach), kept.max(initial=reach)
    low, high = low - 0.08 * (high - low), high + 0.08 * (high - low)
    return (2**low, 2**high) if name == "intensity" else (low, high)


def _moving_median(values: np.ndarray, tested: np.ndarray, start: int) -> tuple[np.ndarray, np.ndarray]:
    places = np.flatnonzero(tested & np.isfinite(values))
    width = int(np.clip(_MEDIAN_SHARE * (len(values) - start), _FEWEST_IN_A_MEDIAN, _MOST_IN_A_MEDIAN)) | 1
    middle = pd.Series(values[places]).rolling(width, min_periods=1, center=True).median().to_numpy()
    return places[places >= start] + 1, middle[places >= start]


def _draw_cvs(axes: Any, cohort: Cohort, start: int) -> None:
    cvs = {"as measured": (cohort.raw_cv, COLOURS[4]), "normalised": (cohort.measures["cv"].values, COLOURS[2])}
    for name, (values, colour) in cvs.items():
        places = start + np.flatnonzero(np.isfinite(values[start:]))
        marker = "D" if len(places) <= _CLOSE_UP else ""
        axes.plot(places + 1, values[places], marker=marker, markersize=2.5, color=colour, label=name)
    axes.set_ylim(0, 1.4 * max(10, *(np.nanmax(values) for values, _ in cvs.values())))
    axes.yaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))
    if not start:
        axes.legend(loc="upper left", ncols=2, borderaxespad=0)


def _batch_borders(sheet: pd.DataFrame) -> np.ndarray:
    """None where the batches are interleaved."""
    batch = columns.label(sheet, "batch").to_numpy()
    borders = np.flatnonzero(batch[1:] != batch[:-1]) + 1.5
    return borders if len(borders) < 2 * len(set(batch)) else borders[:0]


def _mark(axes: Any, is_new: np.ndarray, borders: np.ndarray, start: int) -> None:
    """Batch borders, and a band behind the newest runs."""
    behind: dict[str, Any] = {"transform": axes.get_xaxis_transform(), "zorder": 0}
    borders = borders[borders > start + 1]
    if 0 < len(borders) <= _MOST_BORDERS:
        x, y = borders.repeat(3), np.tile([0, 1, np.nan], len(borders))
        axes.add_artist(Line2D(x, y, color="#C5CCD3", linewidth=0.6, label="batch border", **behind))
    edges = np.flatnonzero(np.diff(is_new[start:], prepend=False, append=False)) + start + 0.5
    if 0 < len(edges) <= _MOST_BORDERS:
        bars(axes, edges.repeat(2), np.tile([0, 1, 1, 0], len(edges) // 2), color=_NEW, alpha=0.1, **behind)


def _explain(axes: Any, cohort: Cohort, borders: np.ndarray) -> None:
    dots: dict[str, Any] = {"linestyle": "", "markersize": 4.5, "markeredgewidth": 0}
    keys = {kind: dots | look for kind, (chosen, look) in _kinds(cohort).items() if chosen.any()}
    if cohort.is_new.any():
        keys[f"newest ({cohort.is_new.sum():,})"] = dots | {"marker": "o", "color": _NEW}
    if len(cohort.is_new) > NAMED_RUNS:
        keys["moving median"] = {"color": _INK}
    if len(borders):
        keys["batch border"] = {"linestyle": "", "marker": "|", "markersize": 9, "color": GREY}
    if list(keys) != ["sample"]:
        legend(axes, [Line2D([], [], **look) for look in keys.values()], list(keys))


def latest_updates(result: ResultView) -> pd.DataFrame | None:
    updates = updates_of(result)
    rows = []
    for number in sorted(updates["update"].unique(), reverse=True)[:_MOST_UPDATES]:
        own = updates[updates["update"] == number]
        own = own.iloc[np.argsort(name_ranks(own["run"]), kind="stable")]
        runs = {it: names for it in _CHANGES if (names := own["run"][own["change"] == it].tolist())}
        names = "; ".join(f"{change}: {some(names, _MOST_NAMES)}" for change, names in runs.items())
        counts = {change: f"{len(names):,}" for change, names in runs.items()}
        time = own["time"].fillna("").max()[:16].replace("T", " ")
        rows.append({"update": number, "time (UTC)": time, **counts, nouns(result)[1]: names})
    if not rows:
        return None
    table = pd.DataFrame(rows)
    return table[["update", "time (UTC)", *(it for it in _CHANGES if it in table), nouns(result)[1]]]


SECTION = Section(
    "Cohort",
    ("consensus", "samples"),
    needs_one_of=("warps", "spectra"),
    plots=(
        Plot(
            "cohort",
            "Along the order of injection",
            "A slope or a step suggests that the instrument is changing; in order of name, it may be the samples that "
            "differ. Mass error and drift are those before correction, and intensity is relative to the median run. "
            "The newest runs are those that the latest `--add` brought. A hollow mark lies beyond its panel. With QC "
            f"runs in LC-MS, the last panel gives the median feature's CV over each QC and the {QC_WINDOW - 1} "
            "before it.",
            draw_cohort,
        ),
    ),
    listings=(
        Listing(
            "Latest updates",
            f"Up to {_MOST_UPDATES} are shown; the table `updates` has them all. The result began with update 0.",
            latest_updates,
        ),
    ),
    concerns=concerns,
)
