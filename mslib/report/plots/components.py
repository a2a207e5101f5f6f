"""The report's section on principal components, for LC-MS runs and for MALDI samples."""

from __future__ import annotations

from itertools import islice
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from mslib._wording import suggestion
from mslib.errors import UsageError
from mslib.io.samples.columns import column_of, own_column
from mslib.io.samples.design import Design
from mslib.io.samples.headings import REPLICATE_NUMBERS, SYNONYMS, headings
from mslib.report.figure import GREY, fixed_figure, label, legend, room_for, shorten
from mslib.report.parts import COLOURS, Plot, ResultView, Section
from mslib.report.sample import evenly, sample_of, sheet_of, some_parts

_MOST_SAMPLES, _MOST_FEATURES = 2000, 500
_MOST_LEVELS, _MOST_NAMED = 16, 18
# Which column colours the points, after the condition. The user's own labels have the rank 1, and these others 4.
_RANKS = {"group": 0, "batch": 2, "sample": 3}
_TECHNICAL = ("technical replicate", *REPLICATE_NUMBERS, *SYNONYMS["technical_replicate"], *SYNONYMS["batch"])
_FEWEST_VALUES = 0.1  # empirical: a run with a smaller share of the features would be drawn at the centre
_INTENSITY_FLOOR = 0.1  # empirical: the share of the median height that is added before taking logarithms


def principal_components(levels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first two scores of each column, and their shares of the variance. A missing value is its row's mean."""
    deviations = np.nan_to_num(levels - np.nanmean(levels, axis=1, keepdims=True))
    is_wide = deviations.shape[0] < deviations.shape[1]
    variances, vectors = np.linalg.eigh(deviations @ deviations.T if is_wide else deviations.T @ deviations)
    first, vectors = np.maximum(variances[:-3:-1], 0), vectors[:, :-3:-1]
    scores = deviations.T @ vectors if is_wide else vectors * np.sqrt(first)
    signs = np.sign(scores[np.abs(scores).argmax(axis=0), [0, 1]])
    return scores * signs, first / (variances.sum() or 1)


def pca(result: ResultView, by: str | None = None) -> Figure | None:
    """`by` is the column of the sample sheet that gives the colours."""
    sheet, levels = (
        _maldi_levels(result) if "peaks" in result.tables else (sheet_of(result), sample_of(result).normalized)
    )
    if by is not None and by not in sheet:
        raise UsageError(f"the sample sheet has no column '{by}'{suggestion(str(by), sheet.columns)}")
    enough = np.sum(~np.isnan(levels), axis=0) > _FEWEST_VALUES * len(levels)
    sheet, levels = sheet[enough], levels[:, enough]
    if min(levels.shape) < 3:
        return None
    values = np.sum(~np.isnan(levels), axis=1)
    levels = levels[values >= max(np.median(values), 1)]  # what goes missing depends on the loading
    scores, shares = principal_components(levels)
    if by is None:
        by, sheet = _default_grouping(sheet)
    groups = _groups(sheet[by]) if by else {}
    names = shorten(list(groups), 24)
    figure, axes = fixed_figure(width=7, height=3.9, right=max(room_for([*names, (by or "")[:24]]), 1.0), top=0.15)
    dots = {"linestyle": "", "markersize": 6 if len(sheet) <= 100 else 3.5, "markeredgewidth": 0, "alpha": 0.85}
    handles = []
    for k, chosen in enumerate(list(groups.values()) or [np.ones(len(sheet), bool)]):
        colour = GREY if k == _MOST_LEVELS else COLOURS[k % len(COLOURS)]
        handles += axes.plot(*scores[chosen].T, marker="oso"[k // len(COLOURS)], color=colour, **dots)
    if by:
        legend(axes, handles, names, beside=True)
        axes.get_legend().set_title(shorten([by], 24)[0])
    _name_points(axes, scores, shorten(sheet.index))
    axes.margins(0.1)
    label(axes, f"Component 1 ({shares[0]:.0%} of the variance)", f"Component 2 ({shares[1]:.0%})")
    return figure


def _maldi_levels(result: ResultView) -> tuple[pd.DataFrame, np.ndarray]:
    sheet = sheet_of(result).drop_duplicates("sample").set_index("sample", drop=False)
    sheet = sheet.iloc[evenly(np.arange(len(sheet)), _MOST_SAMPLES)]
    parts = some_parts(result, "peaks", ["feature_id", "sample", "intensity"])
    rows = pd.concat([part[part["sample"].isin(sheet.index)] for _, part in parts])
    rows = rows[rows["feature_id"].isin(evenly(np.unique(rows["feature_id"]), _MOST_FEATURES))]
    heights = rows.pivot(index="feature_id", columns="sample", values="intensity").reindex(columns=sheet.index)
    # A height read between peaks can be zero or less; the floor keeps such noise from leading.
    floor = np.nan_to_num(_INTENSITY_FLOOR * rows["intensity"][rows["intensity"] > 0].median(), nan=1)
    return sheet, np.log2(np.maximum(heights.to_numpy(float), 0) + floor)


def _default_grouping(sheet: pd.DataFrame) -> tuple[str | None, pd.DataFrame]:
    """The first column that puts the runs into a few groups, in a sheet that has the design's groups as a column."""
    design, condition = Design(sheet), own_column(sheet, "condition") or "condition"
    if any(design.condition):
        sheet = sheet.assign(**{condition: [name or None for name in design.group]})
    usable = [name for name in sheet if 1 < sheet[name].nunique(dropna=False) <= min(_MOST_LEVELS, len(sheet) - 1)]
    ranks = dict.fromkeys(headings(sheet, *_TECHNICAL), 4) | {column_of(sheet, it): rank for it, rank in _RANKS.items()}
    return min(usable, key=lambda name: -1 if name == condition else ranks.get(name, 1), default=None), sheet


def _groups(labels: pd.Series) -> dict[str, np.ndarray]:
    labels = labels.fillna("(none)")
    levels = sorted(labels.value_counts(sort=False).nlargest(_MOST_LEVELS).index)
    groups = {level: (labels == level).to_numpy() for level in levels}
    rest = ~labels.isin(levels).to_numpy()
    return groups | ({"(others)": rest} if rest.any() else {})


def _name_points(axes: Any, scores: np.ndarray, names: list[str]) -> None:
    """The furthest out first, and only where a name has room; among many points, only lone ones."""
    place = scores / np.maximum(np.ptp(scores, axis=0), 1e-12)
    furthest = np.argsort(-np.hypot(*place.T), kind="stable")
    if len(names) > _MOST_NAMED:
        x, y = place.T.copy()
        lone = (at for at in furthest[:2000] if np.sum(np.maximum(abs(x - x[at]), abs(y - y[at])) < 0.08) == 1)
        furthest = np.fromiter(islice(lone, 5), int)
    named: list[int] = []
    for point in furthest:
        room = np.array([0.02 * len(names[point]), 0.05])
        if all((np.abs(place[point] - place[other]) > room).any() for other in named):
            axes.annotate(names[point], scores[point], (0, 5), textcoords="offset points", ha="center", fontsize=7)
            named.append(point)


SECTION = Section(
    "Samples",
    ("consensus", "samples"),
    plots=(
        Plot(
            "pca",
            "Principal component analysis",
            "The PCA uses the log intensities of the most complete consensus features, and imputes a missing value "
            "with the feature's mean. Replicates should lie together. The option `by` colours the points by another "
            "column of the sample sheet.",
            pca,
        ),
    ),
)
