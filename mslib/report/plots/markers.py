"""The report's section on the list of `maldi --compounds`: the markers of each sample."""

from __future__ import annotations

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from mslib.report.figure import SHADES, fixed_figure, shorten
from mslib.report.parts import COLOURS, Listing, Plot, ResultView, Section, once
from mslib.report.sample import evenly

# The sizes are chosen by eye.
_MOST_MARKERS, _MOST_SAMPLES, _MOST_NAMED = 60, 300, 60
_ROW_INCHES, _LETTER_INCHES, _WIDEST_CELL = 0.17, 0.07, 0.5
_COLUMNS = ["entry", "name", "sample", "rank", "intensity", "mz_listed", "mz_error", "ambiguous", "decoy_rate"]


@once
def _matches(result: ResultView) -> pd.DataFrame:
    """The best match in each sample, of the entries that most samples have."""
    parts = result.parts("compounds", ["entry", "intensity"])
    counts = pd.concat(it.groupby("entry")["intensity"].count() for it in parts)
    shown = counts.groupby("entry").sum().nlargest(_MOST_MARKERS).index
    return pd.concat(it[(it["rank"] == 1) & it["entry"].isin(shown)] for it in result.parts("compounds", _COLUMNS))


def draw_markers(result: ResultView) -> Figure | None:
    matches = _matches(result).set_index(["entry", "sample"])
    heights = matches["intensity"].unstack()
    samples = result.read("samples", ["sample"])["sample"].drop_duplicates()
    samples = samples[samples.isin(heights.columns)]
    # A sample with a rare marker must not be the one that is left out.
    rarity = heights.notna().div(heights.count(axis=1), axis=0).max()
    shown = {*evenly(samples, _MOST_SAMPLES), *rarity[rarity > 0].nlargest(_MOST_NAMED).index}
    samples = list(samples[samples.isin(shown)])
    names = shorten(matches["name"].groupby("entry").first().tolist(), 28)
    titles = shorten(samples) if len(samples) <= _MOST_NAMED else []
    left = 0.25 + _LETTER_INCHES * max(map(len, names))
    bottom = 0.45 + _LETTER_INCHES * max(map(len, titles), default=0)
    right = max(1.0, 9 - left - _WIDEST_CELL * len(samples))
    height = max(1.2, _ROW_INCHES * len(names)) + bottom + 0.15
    figure, axes = fixed_figure(height=height, left=left, bottom=bottom, right=right, top=0.15)
    shares = heights.div(heights.max(axis=1), axis=0)[samples].to_numpy(float)
    image = axes.imshow(shares, cmap=SHADES, vmin=0, vmax=1, aspect="auto", interpolation="nearest")
    row, column = np.nonzero(matches["ambiguous"].unstack()[samples].to_numpy(bool))
    axes.plot(column, row, "x", color=COLOURS[1], markersize=np.clip(300 / len(samples), 1.5, 5))
    axes.set_yticks(range(len(names)), names)
    axes.set_xticks(range(len(titles)), titles, rotation=90)
    axes.set_xlabel("Sample" if titles else f"{len(samples):,} of the {heights.shape[1]:,} samples")
    box = axes.get_position()
    bar = figure.add_axes((box.x1 + 0.015, box.y0, 0.015, box.height))
    figure.colorbar(image, cax=bar, label="Relative intensity")
    return figure


def _markers(result: ResultView) -> pd.DataFrame:
    by_entry = _matches(result).groupby("entry")
    return pd.DataFrame(
        {
            "marker": by_entry["name"].first(),
            "m/z": by_entry["mz_listed"].first().map("{:.3f}".format),
            "samples": by_entry["intensity"].count(),
            "ambiguous": by_entry["ambiguous"].sum(),
            "by chance": by_entry["decoy_rate"].sum().round(1),
            "m/z error, ppm": by_entry["mz_error"].median().round(1),
        }
    )


SECTION = Section(
    "Markers",
    ("compounds", "spectra"),
    plots=(
        Plot(
            "markers",
            "Markers by sample",
            "The colour is the peak's intensity relative to the marker's highest, and white means that the sample has "
            "no such peak. A cross marks an ambiguous match, such as one that may be an isotope of a lighter ion.",
            draw_markers,
        ),
    ),
    listings=(
        Listing(
            "Markers in figures",
            "Each line counts the samples that have the marker, those in which it is ambiguous, and those that would "
            "match by chance, isotopes aside, judged by decoy masses near it. The error is the median. "
            f"Of a long list, the {_MOST_MARKERS} commonest are shown.",
            _markers,
        ),
    ),
)
