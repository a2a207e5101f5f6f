"""Reads the intensities of identified ions and of protein groups. Executors read the blocks and quantify the groups."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd

from mslib.errors import UsageError
from mslib.io.files import fs
from mslib.io.samples.design import Design
from mslib.params.proteins import ProteinParams
from mslib.pipelines.placement import fits_driver
from mslib.pipelines.proteins.features import charge_tolerances, grouped_features, profile_params, with_peptide_ids
from mslib.results.store import StoredResult, read_frames
from mslib.spark.engine import Engine
from mslib.stats.ions import ion_matrix, ion_numbers
from mslib.stats.lfq import levels_by_key

_GROUPS_IN_A_TASK = 200  # about as many peptides as pay the overhead of a task


def read_ions(
    engine: Engine, stored: StoredResult, features: pd.DataFrame, design: pd.DataFrame, samples: Sequence[str]
) -> np.ndarray:
    """(ions, samples) for the `ion_numbers` of these features. `design` is a sheet of those samples, indexed by run."""
    size = sum(entry.size for entry in map(fs.stat, stored.part_paths("mastermap")) if entry)
    read = partial(_read_cells, pd.Index(features["feature_id"]), design.index)
    small = fits_driver(size, "bytes of tables read")
    cells = pd.concat(engine.map("Reading ions", read, stored.block_paths("mastermap"), on_driver=small))
    runs = Design(design)
    return ion_matrix(cells, ion_numbers(features), pd.Index(samples).get_indexer(runs.sample), runs.fraction_place)


def _read_cells(feature_ids: pd.Index, runs: pd.Index, paths: list[str]) -> pd.DataFrame:
    rows = read_frames(paths, ["feature_id", "run", "intensity_normalized"])
    places = {"feature": feature_ids.get_indexer(rows["feature_id"]), "run": runs.get_indexer(rows["run"])}
    cells = pd.DataFrame(places, dtype=np.int32).assign(value=rows["intensity_normalized"].to_numpy(float))
    return cells[(cells["feature"] >= 0) & (cells["run"] >= 0) & np.isfinite(cells["value"])]


def read_proteins(
    engine: Engine, stored: StoredResult, design: pd.DataFrame, samples: Sequence[str], params: ProteinParams
) -> pd.DataFrame:
    """The values of protein_matrix.tsv, as groups by samples."""
    features = grouped_features(stored, params)
    if not features["counted"].any():
        raise UsageError(f"{stored.root} has no proteins; they need a result that was made with lcms --ids")
    features = with_peptide_ids(features, charge_tolerances(stored, profile_params(stored)))
    features = features[features["counted"]]
    values = read_ions(engine, stored, features, design, samples)
    groups = features["protein_group"].groupby(ion_numbers(features)).first().to_numpy(object)
    task = pd.factorize(groups, sort=True)[0] // _GROUPS_IN_A_TASK
    batches = [(values[task == number], groups[task == number]) for number in range(task.max() + 1)]
    small = fits_driver(values.size, "ion intensities quantified")
    return pd.concat(engine.map("Quantifying proteins", _levels, batches, on_driver=small)).dropna(how="all")


def _levels(batch: tuple[np.ndarray, np.ndarray]) -> pd.DataFrame:
    return levels_by_key(*batch)[0]
