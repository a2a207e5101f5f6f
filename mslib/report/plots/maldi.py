"""The report of `mslib maldi`: spectra, their quality, warps, features and ion images."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from mslib.errors import UsageError
from mslib.report.figure import SHADES, fixed_figure, shorten
from mslib.report.parts import COLOURS, Plot, ResultView, Section, new_figure
from mslib.report.sample import evenly

_MOST_WARPS = 60
_MOST_IMAGES = 3
_MOST_CELLS = 4_000_000  # of an image's grid
_MZ_TOLERANCE = 0.005  # relative, between a requested m/z and its feature; empirical


def findings(result: ResultView) -> list[str]:
    spectra, features = result.read("spectra").dropna(subset=["n_matched"]), result.read("consensus")
    points, peaks = spectra[["points", "n_peaks"]].median()
    lines = [f"The median spectrum has {points:,.0f} points and {peaks:,.0f} peaks."]
    if spectra["shift_ppm"].count() > 1:
        shift = spectra["shift_ppm"].abs()
        lines.append(
            f"The spectra were aligned on {len(result.read('reference_peaks')):,} reference peaks. The median m/z "
            f"correction is {shift.median():,.0f} ppm and the largest {shift.max():,.0f} ppm. The median residual "
            f"error is {spectra['residual_ppm'].median():,.0f} ppm."
        )
    if len(features):
        samples = result.read("samples", ["run", "sample"]).merge(spectra["run"])["sample"].nunique()
        lines.append(f"Detected peaks make up {features['n_runs'].mean() / samples:.0%} of the matrix.")
    return lines


def _envelope(x: np.ndarray, y: np.ndarray, columns: int = 1500) -> tuple[np.ndarray, np.ndarray]:
    """A line that looks the same at the width of a page, and is much quicker to draw."""
    if len(x) <= 4 * columns:
        return x, y
    starts = np.unique(np.searchsorted(x, np.linspace(x[0], x[-1], columns, endpoint=False)))
    extremes = np.column_stack([np.minimum.reduceat(y, starts), np.maximum.reduceat(y, starts)])
    return np.repeat(x[starts], 2), extremes.ravel()


def draw_spectra(result: ResultView, mz_min: float = 0, mz_max: float = np.inf) -> Figure | None:
    examples = [
        rows for part in result.parts("example_spectra") if len(rows := part[part["mz"].between(mz_min, mz_max)])
    ]
    if not examples:
        return None
    grid: dict[str, Any] = {"squeeze": False, "sharex": True, "gridspec_kw": {"wspace": 0.2, "hspace": 0.25}}
    figure, axes = fixed_figure(len(examples), 2, height=0.5 + 2.1 * len(examples), right=0.25, **grid)
    snr = result.manifest["parameters"]["peaks.snr"]
    for rows, (before, after) in zip(examples, axes):
        mz, peaks = rows["mz"].to_numpy(), rows[rows["is_peak"]]
        before.plot(*_envelope(mz, rows["smoothed"].to_numpy()), linewidth=0.6, label="transformed and smoothed")
        before.plot(*_envelope(mz, rows["baseline"].to_numpy()), label="baseline")
        before.set(title=shorten([rows["run"].iloc[0]], 50)[0], ylabel="Intensity")
        after.plot(*_envelope(mz, rows["intensity"].to_numpy()), linewidth=0.6)
        after.plot(*_envelope(mz, snr * rows["noise"].to_numpy()), label=f"{snr:g} × noise")
        after.plot(peaks["mz"], peaks["intensity"], ".", markersize=3, label="peaks")
        after.set(title=f"Corrected: {len(peaks):,} peaks")
    for top, bottom in zip(axes[0], axes[-1]):
        top.legend(loc="upper right")
        bottom.set_xlabel("m/z")
    return figure


def draw_quality(result: ResultView) -> Figure | None:
    spectra = result.read("spectra").merge(result.read("runs", ["run", "status"]), on="run")
    if len(spectra) < 2:
        return None
    measures = {"tic": "Total intensity", "n_peaks": "Peaks", "n_matched": "Reference peaks matched"}
    figure, axes = fixed_figure(1, 3, height=2.6, gridspec_kw={"wspace": 0.25})
    for axis, (column, label) in zip(axes, measures.items()):
        for status, colour in zip(("ok", "flagged"), COLOURS):
            rows = spectra[spectra["status"] == status]
            axis.plot(
                rows.index + 1, rows[column], ".", color=colour, markersize=5 if len(rows) < 500 else 2, label=status
            )
        axis.set(xlabel="Spectrum, in order of name", title=label, ylim=(0, 1.08 * max(spectra[column].max(), 1e-9)))
        axis.locator_params(axis="x", integer=True, nbins=5)
    if (spectra["status"] == "flagged").any():
        axes[0].legend()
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


def _mean_intensities(result: ResultView) -> pd.DataFrame:
    parts = result.parts("peaks", ["feature_id", "intensity"])
    means = pd.concat([part.groupby("feature_id")["intensity"].mean() for part in parts])
    return result.read("consensus", ["feature_id", "mz", "n_runs"]).join(means, on="feature_id", how="inner")


def draw_features(result: ResultView) -> Figure | None:
    features = _mean_intensities(result)
    if features.empty:
        return None
    figure, axis = fixed_figure(left=0.85, top=0.15)
    axis.vlines(features["mz"], 0, features["intensity"], color="0.7", linewidth=0.7)
    dots = axis.scatter(
        features["mz"], features["intensity"], c=features["n_runs"], cmap=SHADES, s=12, vmin=0, zorder=3
    )
    labelled: list[float] = []
    for mz, height in features.nlargest(12, "intensity")[["mz", "intensity"]].to_numpy():
        if all(abs(mz - other) > 0.06 * np.ptp(features["mz"].to_numpy()) for other in labelled):
            axis.annotate(f"{mz:.1f}", (mz, height), (0, 4), textcoords="offset points", ha="center", fontsize=8)
            labelled.append(mz)
    axis.set(xlabel="m/z", ylabel="Mean intensity")
    axis.margins(y=0.08)
    figure.colorbar(dots, label="Samples with a peak", fraction=0.07, pad=0.02, ticks=MaxNLocator(4, integer=True))
    return figure


def draw_ion_images(result: ResultView, mz: float | list[float] | None = None, image: str = "") -> Figure | None:
    """The features nearest to `mz`, or the strongest; in the images whose path contains `image`."""
    if "x" not in result.columns("spectra"):
        return None
    pixels = result.read("spectra", ["run", "x", "y", "z"]).dropna().merge(result.read("runs", ["run", "path"]))
    pixels = pixels[pixels["path"].str.contains(image, regex=False)].merge(result.read("samples", ["run", "sample"]))
    features = _mean_intensities(result)
    if pixels.empty or features.empty:
        return None
    chosen = features.nlargest(4, "intensity") if mz is None else _nearest(features, np.atleast_1d(mz))
    cells = pd.concat(part[part["feature_id"].isin(chosen["feature_id"])] for part in result.parts("peaks"))
    images = list(pixels.groupby(["path", "z"]))[:_MOST_IMAGES]
    size = {"width": 0.8 + 2.1 * max(2, len(chosen)), "height": 2.3 * len(images)}
    figure, axes = new_figure(len(images), len(chosen), squeeze=False, **size)
    for column, feature in zip(axes.T, chosen.itertuples()):
        intensity = cells[cells["feature_id"] == feature.feature_id].set_index("sample")["intensity"]
        for axis, (_, own) in zip(column, images):
            drawn = _draw_image(axis, own, own["sample"].map(intensity).to_numpy(float), intensity.quantile(0.99))
        column[0].set_title(f"m/z {feature.mz:.2f}")
        figure.colorbar(drawn, ax=column, shrink=0.7)
    for axis, ((path, z), _) in zip(axes[:, 0], images):
        axis.set_ylabel(path.rpartition("/")[2][-28:] + (f", z {z:g}" if z != 1 else ""), fontsize=8)
    return figure


def _nearest(features: pd.DataFrame, wanted: np.ndarray) -> pd.DataFrame:
    chosen = features.iloc[[np.abs(features["mz"].to_numpy() - mz).argmin() for mz in wanted]]
    for mz, found in zip(wanted, chosen["mz"]):
        if abs(found - mz) > _MZ_TOLERANCE * mz:
            raise UsageError(f"no feature lies near m/z {mz:g}; the nearest is at {found:.2f}")
    return chosen


def _draw_image(axis: Any, pixels: pd.DataFrame, values: np.ndarray, brightest: float) -> Any:
    x, y = pixels["x"].to_numpy(np.int64), pixels["y"].to_numpy(np.int64)
    axis.locator_params(integer=True, nbins=4)
    if (int(np.ptp(x)) + 1) * (int(np.ptp(y)) + 1) > _MOST_CELLS:  # stage coordinates, not pixel numbers
        axis.invert_yaxis()
        return axis.scatter(x, y, c=values, marker="s", s=4, vmin=0, vmax=max(brightest, 0))
    grid = np.full((np.ptp(y) + 1, np.ptp(x) + 1), np.nan)
    grid[y - y.min(), x - x.min()] = values
    extent = (x.min() - 0.5, x.max() + 0.5, y.max() + 0.5, y.min() - 0.5)
    return axis.imshow(grid, extent=extent, interpolation="nearest", vmin=0, vmax=max(brightest, 0))


SECTION = Section(
    "MALDI spectra",
    ("spectra", "example_spectra"),
    plots=(
        Plot(
            "spectra",
            "Baseline, noise and peaks",
            "A spectrum of median quality is shown first, then the poorest and any flagged one. The baseline should "
            "not rise into the peaks; if it does, increase `baseline.half_window`.",
            draw_spectra,
        ),
        Plot(
            "spectrum_quality",
            "Quality of each spectrum",
            "A point far from the rest is an outlying spectrum. A step between neighbouring spectra may be a batch "
            "effect.",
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
            "Each line is a row of the matrix, at its mean intensity. The colour gives the number of samples in "
            "which it was detected as a peak.",
            draw_features,
        ),
        Plot(
            "ion_images",
            "Ion images",
            "Each image maps one of the most intense features over the pixels. The option `mz` selects other features.",
            draw_ion_images,
        ),
    ),
    findings=findings,
)
