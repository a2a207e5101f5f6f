"""What a sample's quality is judged by, in training and in prediction alike."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd

from mslib.pipelines.intensity_matrix import intensity_table_of, is_small
from mslib.results.store import StoredResult, read_frames
from mslib.spark.engine import Engine
from mslib.stats.spread import Observations

# By their columns in `predictions`. All but the first are those of MALDI spectra.
MEASURES = {
    "present_share": "share of the features that it has",
    "snr_max": "signal-to-noise ratio",
    "n_peaks": "number of peaks",
    "n_matched": "number of reference peaks matched",
    "known_share": "share of its peaks that the model knows",
}
_FEWEST_REFERENCES = 10  # with fewer reference peaks, a sound spectrum can match none by chance
_LEAST_KNOWN = 0.5  # if the features are a smaller share of the training peaks, sound spectra vary too much in it


def observe(
    engine: Engine,
    stored: StoredResult,
    sample_of: pd.Series,
    samples: pd.Index,
    values: np.ndarray,
    feature_ids: pd.Series,
    *,
    absent: np.ndarray | None = None,
    has_references: bool = True,
) -> Observations:
    """`values` are the (samples, features) intensities of the model's features, which are `feature_ids` in `stored`.

    Features that are `absent` were not measured. `has_references` is false if `stored` was aligned to other reference
    peaks than the training spectra.
    """
    is_present = values > 0 if absent is None else (values > 0)[:, ~absent]
    quality = pd.DataFrame({"present_share": is_present.mean(axis=1)}, samples).reindex(columns=list(MEASURES))
    by_unit = sample_of[~sample_of.index.duplicated()]
    if intensity_table_of(stored).table == "peaks":
        spectra = _spectra(engine, stored, feature_ids, values.shape[1])
        if not has_references or len(stored.read("reference_peaks", ["mz"])) < _FEWEST_REFERENCES:
            spectra["n_matched"] = np.nan
        quality[list(spectra)] = spectra.groupby(spectra.index.map(by_unit)).median()
    return Observations(values, quality.to_numpy(float), sample_of.value_counts()[samples].to_numpy())


def for_training(samples: Observations) -> Observations:
    """Without a measure that says nothing about these samples, so that it will judge none."""
    quality, place = samples.quality.copy(), list(MEASURES).index("known_share")
    features, peaks = samples.intensities.shape[1], quality[:, list(MEASURES).index("n_peaks")]
    if np.median(quality[:, place] * features / np.maximum(peaks, features)) < _LEAST_KNOWN:  # of all their peaks
        quality[:, place] = np.nan
    return samples._replace(quality=quality)


def _spectra(engine: Engine, stored: StoredResult, feature_ids: pd.Series, features: int) -> pd.DataFrame:
    """The measures of each spectrum, indexed by its sample. The model has so many `features`."""
    unit = stored.read("samples", ["run", "sample"]).set_index("run")["sample"]
    spectra = stored.read("spectra", ["run", "snr_max", "n_peaks", "n_matched"]).set_index("run").astype(float)
    spectra = spectra.set_axis(pd.Index(unit[spectra.index]))
    count, blocks = partial(_count_peaks, feature_ids.to_numpy()), stored.block_paths("peaks")
    counts = engine.map("Counting peaks", count, blocks, on_driver=is_small(stored))
    known = pd.concat(counts).groupby(level=0).sum().reindex(spectra.index, fill_value=0)
    possible = spectra["n_peaks"].clip(1, features).to_numpy()  # a rich spectrum is not a poor one
    # An average of replicates can have more peaks than each of them.
    return spectra.assign(known_share=np.minimum(known.to_numpy() / possible, 1))


def _count_peaks(feature_ids: np.ndarray, paths: Sequence[str]) -> pd.Series:
    rows = read_frames(paths, ["feature_id", "sample", "filled"])
    return rows["sample"][~rows["filled"] & rows["feature_id"].isin(feature_ids)].value_counts()
