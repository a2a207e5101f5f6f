"""The example spectra of `mslib maldi`, with the peaks that the result has of them."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from mslib._arrays import nearest
from mslib._wording import counted
from mslib.params.base import Tolerance
from mslib.params.maldi import LINEAR, PEAK_LIST, REFLECTOR
from mslib.report.figure import GREY, fixed_figure, legend, shorten
from mslib.report.parts import COLOURS, ResultView

_CLOSE_UPS = 3
_BEFORE, _AFTER = 3.5, 5.5  # m/z on either side of a cluster's tallest peak; a peptide's isotopes tail to the right
_CLOSE_ENOUGH = 60  # m/z; isotopes can be seen in a range as narrow as this
_MARK = {"linestyle": "", "marker": "v", "color": COLOURS[1], "markeredgewidth": 0, "label": "peaks in the result"}


class _Example(NamedTuple):
    run: str
    points: pd.DataFrame  # as in `example_spectra`, but with m/z after alignment
    peaks: np.ndarray | None  # the m/z of its sample's peaks in the result; None if the features are no peaks

    def between(self, low: float, high: float) -> _Example:
        peaks = None if self.peaks is None else self.peaks[(low <= self.peaks) & (self.peaks <= high)]
        return _Example(self.run, self.points[self.points["mz"].between(low, high)], peaks)

    def at(self, mz: np.ndarray) -> np.ndarray:
        return np.interp(mz, self.points["mz"], self.points["intensity"])


def kind_of(result: ResultView) -> str:
    """Earlier results do not state it, but their settings show what they were taken for."""
    stated = result.manifest["parameters"]
    if stated.get("spectra.kind", "auto") != "auto":
        return str(stated["spectra.kind"])
    if stated.get("peaks.method") == "bayes" or stated["peaks.monoisotopic"]:
        return REFLECTOR
    return PEAK_LIST if stated["peaks.half_window"] == 0 else LINEAR


def has_peaks(result: ResultView) -> bool:
    """Whether the features are peaks, and not equal bins."""
    return bool(result.manifest["parameters"]["bin.method"] != "fixed")


def _examples(result: ResultView) -> list[_Example]:
    spectra = {part["run"].iloc[0]: part for part in result.parts("example_spectra") if len(part)}
    sample_of = result.read("samples", ["run", "sample"]).set_index("run")["sample"][list(spectra)]
    peaks = None
    if has_peaks(result):
        parts = result.parts("peaks", ["sample", "mz", "filled"])
        peaks = pd.concat([part[part["sample"].isin(sample_of) & ~part["filled"]] for part in parts]).sort_values("mz")
    warps = [part[part["run"].isin(list(spectra))] for part in result.parts("mz_warps", ["run", "mz", "mz_aligned"])]
    return [
        _Example(
            run,
            points.assign(mz=_aligned(points["mz"].to_numpy(), [part[part["run"] == run] for part in warps])),
            None if peaks is None else peaks["mz"][peaks["sample"] == sample_of[run]].to_numpy(),
        )
        for run, points in spectra.items()
    ]


def _aligned(mz: np.ndarray, parts: list[pd.DataFrame]) -> np.ndarray:
    """The shifts of the matched peaks trace the warp closely enough for a picture."""
    if not any(map(len, parts)):
        return mz
    matches = pd.concat([part for part in parts if len(part)]).sort_values("mz")
    return mz + np.interp(mz, matches["mz"], matches["mz_aligned"] - matches["mz"])


def draw_spectra(result: ResultView, mz_min: float = 0, mz_max: float = np.inf) -> Figure | None:
    examples = [it for whole in _examples(result) if len((it := whole.between(mz_min, mz_max)).points)]
    if not examples:
        return None
    stated, kind = result.manifest["parameters"], kind_of(result)
    if kind == PEAK_LIST:
        return _draw_lists(examples, Tolerance.parse(stated["bin.tolerance"]))
    windows = _clusters(examples[0]) if kind == REFLECTOR else []
    rows = len(examples) + bool(windows)
    grid: dict[str, Any] = {"squeeze": False, "gridspec_kw": {"wspace": 0.2, "hspace": 0.45}}
    figure, axes = fixed_figure(rows, 2, height=0.6 + 2.2 * rows, right=0.25, top=0.55, **grid)
    # The threshold is that of the result's peaks only where they are local maxima.
    snr = stated["peaks.snr"] if has_peaks(result) and stated.get("peaks.method") != "bayes" else None
    for example, (before, after) in zip(examples, axes):
        _draw_baseline(before, example, stated["transform.method"])
        _draw_corrected(after, example, snr, 4)
        after.set_title("Corrected" + _count(example))
    for top, bottom in zip(axes[0], axes[len(examples) - 1]):
        _legend_above(top)
        bottom.set_xlabel("m/z")
    if windows:
        _draw_close_ups(figure, axes[-1], examples[0], windows, snr)
    return figure


def _count(example: _Example) -> str:
    return "" if example.peaks is None else f": {counted(len(example.peaks), 'peak')} in the result"


def _legend_above(axis: Any) -> None:
    """Above the title, where it hides no peak."""
    legend(axis, *axis.get_legend_handles_labels())
    axis.get_legend().set_bbox_to_anchor((0, 1.13))


def _envelope(points: pd.DataFrame, y: pd.Series, columns: int = 1500) -> tuple[np.ndarray, np.ndarray]:
    """A line that looks the same at the width of a page, and is much quicker to draw."""
    x, values = points["mz"].to_numpy(), y.to_numpy()
    if len(x) <= 4 * columns:
        return x, values
    starts = np.unique(np.searchsorted(x, np.linspace(x[0], x[-1], columns, endpoint=False)))
    extremes = np.column_stack([np.minimum.reduceat(values, starts), np.maximum.reduceat(values, starts)])
    return np.repeat(x[starts], 2), extremes.ravel()


def _draw_baseline(axis: Any, example: _Example, transform: str) -> None:
    points = example.points
    axis.plot(*_envelope(points, points["smoothed"]), linewidth=0.6, label="before correction")
    axis.plot(*_envelope(points, points["baseline"]), color="black", linewidth=0.8, label="baseline")
    axis.set(
        title=shorten([example.run], 50)[0], ylabel="Intensity" if transform == "none" else f"{transform}(intensity)"
    )


def _draw_corrected(axis: Any, example: _Example, snr: float | None, mark_size: float) -> None:
    points = example.points
    axis.plot(*_envelope(points, points["intensity"]), linewidth=0.6, label="corrected")
    if snr:
        axis.plot(*_envelope(points, snr * points["noise"]), color=COLOURS[2], label=f"{snr:g} × noise")
    if example.peaks is not None:
        axis.plot(example.peaks, example.at(example.peaks), markersize=mark_size, **_MARK)


def _clusters(example: _Example) -> list[tuple[float, float]]:
    """Around the tallest peak in each third of the range that has peaks, since resolution changes with m/z."""
    mz = example.points["mz"].to_numpy()
    if np.ptp(mz) <= _CLOSE_ENOUGH:
        return []
    has_own = example.peaks is not None and len(example.peaks)
    peaks = np.asarray(example.peaks if has_own else mz[example.points["is_peak"]])
    if not len(peaks):
        return []
    height, centres = example.at(peaks), list[float]()
    third = np.digitize(peaks, np.linspace(peaks[0], peaks[-1], _CLOSE_UPS + 1)[1:-1])
    for part in np.unique(third):
        tallest = peaks[np.argmax(np.where(third == part, height, -np.inf))]
        if not centres or tallest - centres[-1] > _AFTER:
            centres.append(tallest)
    return [(centre - _BEFORE, centre + _AFTER) for centre in centres]


def _draw_close_ups(
    figure: Figure, row: np.ndarray, example: _Example, windows: list[tuple[float, float]], snr: float | None
) -> None:
    """They take the place of the axes in `row`."""
    places = row[0].get_gridspec()[-1, :].subgridspec(1, len(windows), wspace=0.3)
    for axis in row:
        axis.remove()
    for place, window in zip(places, windows):
        _draw_corrected(axis := figure.add_subplot(place), example.between(*window), snr, 6)
        axis.set(xlim=window, xlabel="m/z", title="Close-up of the first spectrum")
        axis.locator_params(nbins=5, steps=[1, 2, 5, 10])


def _draw_lists(examples: list[_Example], tolerance: Tolerance) -> Figure:
    grid: dict[str, Any] = {"squeeze": False, "sharex": True, "gridspec_kw": {"hspace": 0.3}}
    figure, axes = fixed_figure(len(examples), height=0.8 + 1.9 * len(examples), top=0.55, **grid)
    for example, axis in zip(examples, axes[:, 0]):
        mz, height = example.points["mz"].to_numpy(), example.points["intensity"].to_numpy()
        axis.vlines(mz, 0, height, color=GREY, linewidth=0.7, label="listed peaks")
        if example.peaks is not None:
            at = nearest(mz, example.peaks)
            is_listed = np.abs(mz[at] - example.peaks) <= tolerance.at(example.peaks)  # or else in a replicate
            axis.vlines(mz[at[is_listed]], 0, height[at[is_listed]], color=COLOURS[0], linewidth=0.7)
            axis.plot(example.peaks, height[at] * is_listed, markersize=4, **_MARK)
        axis.set(title=shorten([example.run], 70)[0] + _count(example), ylabel="Intensity")
    _legend_above(axes[0, 0])
    axes[-1, 0].set_xlabel("m/z")
    return figure
