"""The abundances of mzTab's rows: a value for each run, then each sample's value, deviation and standard error."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np
import pandas as pd

from mslib.io.export import consensus_map
from mslib.io.export.consensus_map import FeatureMap
from mslib.stats.ions import ion_matrix, ion_numbers, sample_statistics
from mslib.stats.lfq import levels_by_key

Rows = Iterator[tuple[pd.DataFrame, np.ndarray]]  # descriptions, with a row of abundances for each


class Abundances:
    def __init__(self, source: FeatureMap) -> None:
        self.source = source
        self.samples = pd.factorize(source.columns["sample"])[0]
        self.fractions = source.columns["fraction_place"].to_numpy()
        self.runs = np.arange(len(self.samples))

    def of_features(self, *, identified: bool) -> Rows:
        for part in self.source.parts():
            chosen = (part.features["sequence"] != "").to_numpy() == identified
            if chosen.any():
                yield part.features[chosen], self._with_samples(part.dense("intensity", len(self.runs))[chosen])

    def of_ions(self) -> Rows:
        """The identified features of each ion as one row, which the strongest describes; `parts` lists them all."""
        identified = self.source.identified
        identified = identified.assign(ion=ion_numbers(identified))
        for features, cells in self._batches(identified, "ion"):
            ranked = features.sort_values(["ion", "intensity", "feature_id"], ascending=[True, False, True])
            parts = ranked["feature_id"].astype(str).groupby(ranked["ion"]).agg(",".join).to_numpy()
            values = ion_matrix(cells, ion_numbers(features), self.runs, self.fractions)
            yield ranked.drop_duplicates("ion").assign(parts=parts), self._with_samples(values)

    def of_groups(self) -> Rows:
        """Samples have the values of protein_matrix.tsv. Runs are quantified likewise, each fraction by itself."""
        fractions = self.fractions
        for features, cells in self._batches(self.source.features.dropna(subset="protein_group"), "protein_group"):
            ions, cells = ion_numbers(features), cells[features["counted"].to_numpy()[cells["feature"]]]
            groups = features["protein_group"].groupby(ions).first().to_numpy(object)
            of_samples = levels_by_key(ion_matrix(cells, ions, self.samples, fractions), groups)[0]
            of_runs = of_samples.to_numpy(copy=True)
            if len(self.runs) > of_samples.shape[1]:
                values = ion_matrix(cells, ions, self.runs, fractions)
                of_runs = np.empty((len(of_samples), len(self.runs)))
                for fraction in np.unique(fractions):
                    of_runs[:, fractions == fraction] = levels_by_key(values[:, fractions == fraction], groups)[0]
            numbers = self._with_samples(of_runs)
            numbers[:, len(self.runs) :: 3] = of_samples
            yield features.groupby("protein_group", as_index=False)["contaminant"].any(), numbers

    def _with_samples(self, values: np.ndarray) -> np.ndarray:
        statistics = sample_statistics(values, self.samples, self.fractions)
        return np.hstack([values, statistics.reshape(len(values), -1)])

    def _batches(self, features: pd.DataFrame, key: str) -> Iterator[tuple[pd.DataFrame, pd.DataFrame]]:
        """The features of whole keys, few enough to be made dense, with their cells as `ion_matrix` takes them."""
        features = features.sort_values(key, kind="stable")
        place = features.index.get_indexer(self._cells["feature"])
        cells = self._cells.assign(feature=place)[place >= 0].sort_values("feature", kind="stable")
        firsts = np.flatnonzero(~features[key].duplicated())
        step = max(1, consensus_map.CELLS_AT_ONCE // len(self.runs))
        starts = firsts[np.unique(firsts // step, return_index=True)[1]].tolist()
        for start, stop in zip(starts, [*starts[1:], len(features)]):
            own = cells.iloc[slice(*cells["feature"].searchsorted([start, stop]))]
            yield features.iloc[start:stop], own.assign(feature=own["feature"] - start)

    @cached_property
    def _cells(self) -> pd.DataFrame:
        """The values of all peptides: those of one protein lie in many parts."""
        features, pieces = self.source.features, []
        wanted = ((features["sequence"] != "") | features["protein_group"].notna()).to_numpy()
        for part in self.source.parts():
            feature = part.features.index.to_numpy()[part.values["row"]]
            cells = pd.DataFrame({"feature": feature, "run": part.values["column"], "value": part.values["intensity"]})
            pieces.append(cells[wanted[feature]].dropna())
        return pd.concat(pieces, ignore_index=True)
