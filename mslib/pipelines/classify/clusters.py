"""`mslib classify` without labels: clusters of the samples."""

from __future__ import annotations

import numpy as np
import pandas as pd

from mslib._wording import some
from mslib.pipelines.runner import Job
from mslib.stats.discriminant import floors, scaled
from mslib.stats.hierarchy import dendrogram, find_clusters, silhouettes

MOST_LEAVES = 2000  # of a dendrogram, whose distances grow with their square


def write_clusters(job: Job, intensities: np.ndarray, names: pd.Index, *, are_spectra: bool, log: bool) -> None:
    """In a large study, an even share of the samples is clustered, and the others join the nearest centre."""
    values = _shapes(intensities) if are_spectra else scaled(intensities, floors(intensities), log)
    shown = slice(None, None, -(-len(names) // MOST_LEAVES))
    of_shown = find_clusters(values[shown])
    centres = np.array([values[shown][of_shown == number].mean(axis=0) for number in range(of_shown.max() + 1)])
    cluster = (np.square(centres).sum(axis=1) - 2 * values @ centres.T).argmin(axis=1)
    width = np.full(len(names), np.nan)
    cluster[shown], width[shown] = of_shown, silhouettes(values[shown], of_shown)
    job.draft.write("sample_clusters", pd.DataFrame({"sample": names, "cluster": cluster + 1, "silhouette": width}))
    job.draft.write("dendrogram", dendrogram(values[shown], names[shown].tolist()).assign(features="all"))
    sizes = some((f"{size:,}" for size in np.bincount(cluster)), 12)
    found = (
        f"{len(centres)} clusters, of {sizes} samples; the mean silhouette is {np.nanmean(width):.2f}"
        if len(centres) > 1
        else "one cluster: no division of them is clearer than chance"
    )
    job.summary.append(f"Without labels, the {len(names):,} samples were clustered. They form {found}.")


def _shapes(intensities: np.ndarray) -> np.ndarray:
    """The squared distance of two rows is 1 minus their correlation, which the strength of a spot does not change."""
    values = np.nan_to_num(intensities)
    values -= values.mean(axis=1, keepdims=True)
    return values / np.maximum(np.sqrt(2) * np.linalg.norm(values, axis=1, keepdims=True), 1e-300)
