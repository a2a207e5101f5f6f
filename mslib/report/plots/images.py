"""Values of `mslib maldi` as maps over the pixels of its images."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from mslib.report.parts import ResultView, new_figure

MOST_IMAGES = 3
_MOST_CELLS = 4_000_000  # of an image's grid
_NO_SPECTRUM = "0.85"
_BRIGHTEST = 0.99  # the quantile at which the colours end, so that a hot pixel does not darken the rest


def pixels_of(result: ResultView, image: str = "") -> pd.DataFrame:
    """The rows of `spectra` that are pixels, in the images whose path contains `image`, with `path` and `sample`."""
    if "x" not in result.columns("spectra"):
        return pd.DataFrame()
    pixels = result.read("spectra").dropna(subset=["x"]).merge(result.read("runs", ["run", "path", "status"]))
    pixels = pixels[pixels["path"].str.contains(image, regex=False)]
    return pixels.merge(result.read("samples", ["run", "sample"]))


def is_one_image(result: ResultView) -> bool:
    has_pixels = "spectra" in result.tables and "x" in result.columns("spectra")
    return has_pixels and result.read("runs", ["path"])["path"].nunique() == 1


def draw_maps(pixels: pd.DataFrame, maps: Mapping[str, tuple[pd.Series, pd.Series]]) -> Figure:
    """A column for each title, which has a value for each row of `pixels`, and the values that set the colours."""
    images = list(pixels.groupby(["path", "z"]))[:MOST_IMAGES]
    size = {"width": 0.6 + 2.1 * max(2, len(maps)), "height": 1.0 + 2.0 * len(images)}
    figure, axes = new_figure(len(images), len(maps), squeeze=False, **size)
    for column, (title, (values, scale)) in zip(axes.T, maps.items()):
        brightest = np.nan_to_num(scale.astype(float).quantile(_BRIGHTEST))
        for axis, (_, own) in zip(column, images):
            shown = values[own.index].astype(float).mask(own["status"] == "failed")
            drawn = _draw_image(axis, own, shown.to_numpy(), brightest if brightest > 0 else 1)
        column[0].set_title(title)
        figure.colorbar(drawn, ax=column, location="bottom", fraction=0.05, pad=0.03, ticks=MaxNLocator(2))
    for axis, ((path, z), _) in zip(axes[:, 0], images):
        axis.set_ylabel(path.rpartition("/")[2][-28:] + (f", z {z:g}" if z != 1 else ""), fontsize=8)
    return figure


def _draw_image(axis: Any, pixels: pd.DataFrame, values: np.ndarray, brightest: float) -> Any:
    x, y = pixels["x"].to_numpy(np.int64), pixels["y"].to_numpy(np.int64)
    axis.set_facecolor(_NO_SPECTRUM)
    axis.locator_params(integer=True, nbins=4, min_n_ticks=1)
    if (int(np.ptp(x)) + 1) * (int(np.ptp(y)) + 1) > _MOST_CELLS:  # stage coordinates, not pixel numbers
        axis.invert_yaxis()
        return axis.scatter(x, y, c=values, marker="s", s=4, vmin=0, vmax=brightest)
    grid = np.full((np.ptp(y) + 1, np.ptp(x) + 1), np.nan)
    grid[y - y.min(), x - x.min()] = values
    extent = (x.min() - 0.5, x.max() + 0.5, y.max() + 0.5, y.min() - 0.5)
    return axis.imshow(grid, extent=extent, interpolation="nearest", vmin=0, vmax=brightest)
