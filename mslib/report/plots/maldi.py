"""The report of `mslib maldi`: spectra, their quality, warps, features and ion images."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from mslib.errors import UsageError
from mslib.params.base import Tolerance
from mslib.params.maldi import PEAK_LIST
from mslib.report.figure import SHADES, fixed_figure
from mslib.report.order import name_ranks
from mslib.report.parts import COLOURS, Plot, ResultView, Section, once
from mslib.report.plots.images import MOST_IMAGES, draw_maps, pixels_of
from mslib.report.plots.maldi_spectra import draw_spectra, has_peaks, kind_of
from mslib.report.sample import evenly

_MOST_WARPS = 60
_IONS = 4  # side by side
_RARE = 0.25  # of the pixels that have the most common ion


def findings(result: ResultView) -> list[str]:
    spectra, features = result.read("spectra").dropna(subset=["n_matched"]), result.read("consensus")
    points, peaks = spectra[["points", "n_peaks"]].median()
    contents = "listed peaks" if kind_of(result) == PEAK_LIST else f"points, and {peaks:,.0f} candidate peaks"
    lines = [f"The median spectrum has {points:,.0f} {contents}."]
    if spectra["shift_ppm"].count() > 1:
        shift = spectra["shift_ppm"].abs()
        lines.append(
            f"The spectra were aligned on {len(result.read('reference_peaks')):,} reference peaks. The median m/z "
            f"correction is {shift.median():,.0f} ppm and the largest {shift.max():,.0f} ppm. The median residual "
            f"error is {spectra['residual_ppm'].median():,.0f} ppm."
        )
    if len(features) and has_peaks(result):
        samples = result.read("samples", ["run", "sample"]).merge(spectra["run"])["sample"].nunique()
        lines.append(
            f"Detected peaks make up {features['n_runs'].mean() / samples:.0%} of the matrix, which is "
            f"{features['n_runs'].sum() / samples:,.0f} for the average sample."
        )
    return lines


def draw_quality(result: ResultView) -> Figure | None:
    spectra = result.read("spectra").merge(result.read("runs", ["run", "status"]), on="run")
    if len(spectra) < 2:
        return None
    measures = {"tic": "Total intensity", "n_peaks": "Candidate peaks", "n_matched": "Reference peaks matched"}
    if len(pixels := pixels_of(result)) == len(spectra) and pixels.groupby(["path", "z"]).ngroups <= MOST_IMAGES:
        return draw_maps(pixels, {title: (pixels[column], pixels[column]) for column, title in measures.items()})
    spectra = spectra.iloc[np.argsort(name_ranks(spectra["run"]), kind="stable")].reset_index()
    figure, axes = fixed_figure(1, 3, height=2.6, gridspec_kw={"wspace": 0.25})
    for axis, (column, label) in zip(axes, measures.items()):
        for status, colour in zip(("ok", "flagged"), COLOURS):
            rows = spectra[spectra["status"] == status]
            axis.plot(rows.index + 1, rows[column], ".", color=colour, markersize=5 if len(rows) < 500 else 2)
        axis.set(xlabel="Spectrum, in order of name", title=label, ylim=(0, 1.08 * max(spectra[column].max(), 1e-9)))
        axis.locator_params(axis="x", integer=True, nbins=5)
    return figure


def draw_warps(result: ResultView, run: str | None = None) -> Figure | None:
    shifts = result.read("spectra", ["run", "shift_ppm"]).dropna().sort_values("shift_ppm", kind="stable")["run"]
    if len(shifts) < 2:
        return None
    if run is not None and run not in set(shifts):
        raise UsageError(f"this result has no aligned spectrum '{run}'")
    shown = {run} if run else set(evenly(shifts, _MOST_WARPS))
    rows = pd.concat(part[part["run"].isin(shown)] for part in result.parts("mz_warps"))
    figure, (warps, residuals) = fixed_figure(1, 2, height=3.3, sharey=True, sharex=True, gridspec_kw={"wspace": 0.06})
    points: dict[str, Any] = {"color": "0.55", "markersize": 2.5, "alpha": 0.6}
    warps.plot(rows["mz"], 1e6 * (rows["reference_mz"] / rows["mz"] - 1), ".", **points)
    for _, own in rows.groupby("run"):
        warps.plot(own["mz"], 1e6 * (own["mz_aligned"] / own["mz"] - 1), color=COLOURS[0], alpha=0.6)
    residuals.plot(rows["mz"], 1e6 * (rows["reference_mz"] / rows["mz_aligned"] - 1), ".", **points)
    warps.set(xlabel="m/z", ylabel="Reference − peak (ppm)", title="Before alignment, with each warping function")
    residuals.set(xlabel="m/z", title="After alignment")
    return figure


@once
def _mean_intensities(result: ResultView) -> pd.DataFrame:
    parts = result.parts("peaks", ["feature_id", "intensity"])
    means = pd.concat([part.groupby("feature_id")["intensity"].agg(intensity="mean", highest="max") for part in parts])
    return result.read("consensus", ["feature_id", "mz", "n_runs"]).join(means, on="feature_id", how="inner")


def draw_features(result: ResultView) -> Figure | None:
    features = _mean_intensities(result)
    if features.empty:
        return None
    figure, axis = fixed_figure(left=0.85, top=0.15)
    axis.set(xlabel="m/z", ylabel="Mean intensity")
    if not has_peaks(result):
        axis.plot(features["mz"], features["intensity"], linewidth=0.6)
        return figure
    axis.vlines(features["mz"], 0, features["intensity"], color="0.7", linewidth=0.7)
    dots = axis.scatter(
        features["mz"], features["intensity"], c=features["n_runs"], cmap=SHADES, s=12, vmin=0, zorder=3
    )
    labelled: list[float] = []
    for mz, height in features.nlargest(12, "intensity")[["mz", "intensity"]].to_numpy():
        if all(abs(mz - other) > 0.06 * np.ptp(features["mz"].to_numpy()) for other in labelled):
            axis.annotate(f"{mz:.1f}", (mz, height), (0, 4), textcoords="offset points", ha="center", fontsize=8)
            labelled.append(mz)
    axis.margins(y=0.08)
    figure.colorbar(dots, label="Samples with a peak", fraction=0.07, pad=0.02, ticks=MaxNLocator(4, integer=True))
    return figure


def draw_ion_images(result: ResultView, mz: float | list[float] | None = None, image: str = "") -> Figure | None:
    """The features at `mz`, or some strong ones; in the images whose path contains `image`."""
    if (pixels := pixels_of(result, image)).empty or (features := _mean_intensities(result)).empty:
        return None
    chosen = _telling(features) if mz is None else _features_at(result, features, np.atleast_1d(mz))
    parts = result.parts("peaks", ["feature_id", "sample", "intensity", "filled"])
    cells = pd.concat(part[part["feature_id"].isin(chosen["feature_id"])] for part in parts)
    maps = {}
    for feature in chosen.itertuples():
        own = cells[cells["feature_id"] == feature.feature_id].set_index("sample")
        # The colours follow the detected peaks: an ion in few pixels would otherwise leave them to the noise.
        scale = own["intensity"] if own["filled"].all() else own["intensity"][~own["filled"]]
        maps[f"m/z {feature.mz:.2f}"] = pixels["sample"].map(own["intensity"]).fillna(0), scale
    return draw_maps(pixels, maps)


def _telling(features: pd.DataFrame) -> pd.DataFrame:
    """The strongest, and those that are strongest where they occur among the ones that few pixels have."""
    rare = features[features["n_runs"] < _RARE * features["n_runs"].max()].nlargest(_IONS // 2, "highest")
    return pd.concat([features.drop(rare.index).nlargest(_IONS - len(rare), "intensity"), rare])


def _features_at(result: ResultView, features: pd.DataFrame, wanted: np.ndarray) -> pd.DataFrame:
    known, tolerance = features["mz"].to_numpy(), Tolerance.parse(result.manifest["parameters"]["bin.tolerance"])
    chosen = features.iloc[[np.abs(known - mz).argmin() for mz in wanted]]
    for mz, found in zip(wanted, chosen["mz"]):
        reach = tolerance.at(found) if has_peaks(result) or len(known) < 2 else np.median(np.diff(known))
        if not abs(found - mz) <= reach:
            raise UsageError(f"no feature lies near m/z {mz:g}, within {reach:.2g}; the nearest is at {found:.2f}")
    return chosen


SECTION = Section(
    "MALDI spectra",
    ("spectra", "example_spectra"),
    plots=(
        Plot(
            "spectra",
            "Example spectra",
            "A spectrum of median quality is shown first, then the poorest and any flagged one, all after alignment. "
            "The marks are the peaks that its sample has in the result, so a peak that few samples share has none, "
            "and one from another replicate may lie low. A baseline should not rise into the peaks; if it does, "
            "increase `baseline.half_window`.",
            draw_spectra,
        ),
        Plot(
            "spectrum_quality",
            "Quality of each spectrum",
            "Candidate peaks are those of a single spectrum, before any averaging or filtering; they serve the "
            "alignment. Flagged spectra are orange, and a step may be a batch effect. An image is shown as a map, in "
            "which stripes or a gradient suggest a fault of the measurement.",
            draw_quality,
        ),
        Plot(
            "mz_warps",
            "m/z alignment",
            f"Up to {_MOST_WARPS} spectra are shown, including those with the lowest and the highest shift. A point "
            "that is still near the tolerance after alignment is a peak that was matched to the wrong reference "
            "peak.",
            draw_warps,
        ),
        Plot(
            "mean_peaks",
            "Features",
            "The rows of the matrix are drawn at their mean intensity. Where they are peaks, the colour gives the "
            "number of samples in which each was detected.",
            draw_features,
        ),
        Plot(
            "ion_images",
            "Ion images",
            "The most intense features are mapped over the pixels, and then up to two that few pixels have. A grey "
            f"pixel has no spectrum. Up to {MOST_IMAGES} images are shown; the options `mz` and `image` select others.",
            draw_ion_images,
        ),
    ),
    findings=findings,
)
