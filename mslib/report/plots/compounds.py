"""The report's section on the list of `--compounds`: what was found, and the internal standards run by run."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from mslib._wording import counted, some
from mslib.report.figure import GREY, fixed_figure, label, legend, room_for, shorten
from mslib.report.order import described
from mslib.report.parts import COLOURS, Listing, Plot, ResultView, Section, once
from mslib.report.plots.run_plots import RunAxis
from mslib.report.sample import sheet_of

# The sizes are chosen by eye.
_PANEL_INCHES, _INCHES_OF_A_MISSING = 1.15, 0.16
_MOST_LISTED = 40  # internal standards that are kept and listed; the first few, as many as there are colours, are drawn
_MOST_EXAMPLES = 8
_COLUMNS = ["entry", "name", "adduct", "run", "rank", "ambiguous", "internal_standard", "intensity"]
_MEASURES = ["intensity_normalized", "mz_error_observed", "rt"]


class _Overview(NamedTuple):
    entries: pd.DataFrame  # `name`, `ambiguous`, and in how many `runs` it was found
    standards: dict[str, pd.DataFrame]  # for each ion, its best match by run, in the order of `sheet_of`


@once
def _overview(result: ResultView) -> _Overview:
    runs, entries, standards = sheet_of(result).index, [], dict[str, pd.DataFrame]()
    for part in result.parts("compounds", _COLUMNS + _MEASURES):
        part = part.assign(found_in=part["run"].where(part["intensity"].notna()), adduct=part["adduct"].fillna(""))
        by_entry = part.groupby("entry")
        entries.append(
            by_entry.agg(name=("name", "first"), ambiguous=("ambiguous", "any"), runs=("found_in", "nunique"))
        )
        ions = part[part["internal_standard"] & (part["rank"] == 1)].groupby(["entry", "name", "adduct"])
        for (entry, name, adduct), rows in list(ions)[: _MOST_LISTED - len(standards)]:
            title = name if name not in standards else f"{name} {adduct or entry}"
            standards[title] = rows.set_index("run").reindex(runs)
    return _Overview(pd.concat(entries), standards)


def draw_standards(result: ResultView) -> Figure | None:
    standards = dict(list(_overview(result).standards.items())[: len(COLOURS)])
    if not standards:
        return None
    sheet, names = sheet_of(result), shorten(list(standards), 28)
    axis, x = RunAxis.of(sheet), np.arange(len(sheet)) + 1
    heights = [_PANEL_INCHES] * 4 + [_INCHES_OF_A_MISSING * (len(standards) + 1)]
    bottom, layout = axis.margin + 0.2 * bool(axis.names), {"hspace": 0.16, "height_ratios": heights}
    size: dict[str, Any] = {
        "height": 0.3 + sum(heights) + bottom,
        "bottom": bottom,
        "right": room_for(names),
        "top": 0.15,
    }
    figure, panels = fixed_figure(len(heights), gridspec_kw=layout, **size)
    panels[1].sharey(panels[0])
    look: dict[str, Any] = {"marker": "o", "markersize": np.clip(150 / len(sheet), 1.2, 3.5), "linewidth": 0.6}
    for place, (rows, colour) in enumerate(zip(standards.values(), COLOURS)):
        for axes, (title, values) in zip(panels, _measures(rows).items()):
            axes.plot(x, values, color=colour, markeredgewidth=0, **look)
            label(axes, y=title)
        is_missing = rows["intensity"].isna().to_numpy()
        panels[-1].axhline(place, color=colour, linewidth=0.4, alpha=0.5)
        panels[-1].plot(x[is_missing], np.full(is_missing.sum(), place), "x", color=colour, markersize=5)
    legend(panels[0], panels[0].lines, names, beside=True)
    for axes in panels[:-1]:
        axes.axhline(0, color=GREY, linewidth=0.6, zorder=0)
        axes.set_xticks([])
    panels[-1].set(yticks=[], ylim=(len(standards), -1))
    for axes in panels:
        axis.span(axes)
    axis.name(panels[-1])
    label(panels[-1], f"Run, {described(result, sheet)}", "Missing", below=bottom - 0.22)
    return figure


def _measures(rows: pd.DataFrame) -> dict[str, pd.Series]:
    raw, normalized = (rows[it].where(rows[it] > 0).apply(np.log2) for it in ("intensity", "intensity_normalized"))
    return {
        "Raw, log2": _about_the_median(raw),
        "Normalised, log2": _about_the_median(normalized),
        "m/z error, ppm": rows["mz_error_observed"],
        "RT shift, s": _about_the_median(rows["rt"]),
    }


def _about_the_median(values: pd.Series) -> pd.Series:
    return values - values.dropna().median()


def _standards(result: ResultView) -> pd.DataFrame:
    def described_by(name: str, rows: pd.DataFrame) -> dict[str, Any]:
        found = rows.dropna(subset="intensity")
        cvs = found[["intensity", "intensity_normalized"]].agg(lambda it: round(100 * it.std() / it.mean(), 1))
        return {
            "standard": name,
            "runs": len(found),
            "raw CV, %": cvs.iloc[0] if len(found) else None,
            "normalised CV, %": cvs.iloc[1] if len(found) else None,
            "m/z error, ppm": round(found["mz_error_observed"].dropna().median(), 1),
            "RT, s": round(found["rt"].median(), 1),
            "missing in": some(rows.index.difference(found.index), 3),
        }

    return pd.DataFrame([described_by(*it) for it in _overview(result).standards.items()])


def _outcomes(result: ResultView) -> pd.DataFrame:
    entries, runs = _overview(result).entries, len(sheet_of(result))
    kinds = {
        "found in every run": entries["runs"] == runs,
        "found in some runs": (entries["runs"] > 0) & (entries["runs"] < runs),
        "absent": entries["runs"] == 0,
        "ambiguous": entries["ambiguous"],
    }
    rows = [(kind, int(own.sum()), some(entries["name"][own], _MOST_EXAMPLES)) for kind, own in kinds.items()]
    return pd.DataFrame(rows, columns=["outcome", "entries", "names"])


def _concerns(result: ResultView) -> list[str]:
    """A standard that no run has is among the job's warnings."""
    missing = [rows["intensity"].isna() for rows in _overview(result).standards.values()]
    runs = list(dict.fromkeys(run for it in missing if not it.all() for run in it.index[it]))
    return [f"An internal standard is missing in {counted(len(runs), 'run')}: {some(runs)}."] if runs else []


SECTION = Section(
    "Listed compounds",
    ("compounds", "mastermap"),
    plots=(
        Plot(
            "internal_standards",
            "Internal standards",
            "Each of the first eight standards is followed through the runs. Intensities and retention times are "
            "relative to its median, and the m/z error to its listed m/z. Times and m/z are as the instrument "
            "measured them. A cross marks a run that lacks it. Of an ambiguous standard, only the best match counts.",
            draw_standards,
        ),
    ),
    listings=(
        Listing(
            "Internal standards in figures",
            "The coefficient of variation (CV) is over all runs that have the standard. The normalised one is "
            "optimistic if the standards anchor the normalisation. The m/z error and the time are medians.",
            _standards,
        ),
        Listing(
            "The list",
            "An entry is ambiguous if several consensus features match it, or if it shares one with an entry of "
            "another name. It counts as found in a run that has any of them. The table `compounds` has every match.",
            _outcomes,
        ),
    ),
    concerns=_concerns,
)
