"""What `classify` compares the samples on: consensus features, or protein groups."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
import pandas as pd

from mslib.params.proteins import ProteinParams
from mslib.pipelines.intensity_matrix import design_of, read_features, read_matrix
from mslib.pipelines.proteins.intensities import read_proteins
from mslib.results.store import StoredResult
from mslib.spark.engine import Engine
from mslib.stats.protein_groups import SEPARATOR, is_contaminant


def read_variables(
    engine: Engine,
    stored: StoredResult,
    sheet: str | None,
    sample_of: pd.Series,
    samples: Sequence[str],
    proteins: ProteinParams | None,
) -> tuple[pd.DataFrame, np.ndarray]:
    """Their descriptions, and their (variables, samples) intensities. With `proteins`, they are protein groups."""
    if proteins is None:
        matrix = read_matrix(engine, stored, sample_of, samples, sheet)
        return read_features(stored, matrix.feature_ids), matrix.values
    design = design_of(stored, sheet, subset=True)  # `sample_of` has settled which runs take part
    design = design[design.index.isin(sample_of.index)].assign(sample=sample_of.to_numpy())
    levels = read_proteins(engine, stored, design, samples, proteins)
    marks = [is_contaminant(group, proteins) for group in levels.index]
    described = pd.DataFrame({"protein": levels.index, "contaminant": marks})
    return described.assign(**dict.fromkeys(["feature_id", "mz", "charge", "rt"], np.nan)), levels.to_numpy()


def match_groups(trained: Sequence[str], new: Sequence[str]) -> np.ndarray:
    """For each trained group, the place of the one new group that has any of its proteins, or else -1.

    Names do not suffice: other peptides are identified in another study, so its groups can have other members.
    """
    places = defaultdict(set)
    for place, group in enumerate(new):
        for protein in group.split(SEPARATOR):
            places[protein].add(place)
    found = [set().union(*(places[protein] for protein in group.split(SEPARATOR))) for group in trained]
    return np.array([min(it) if len(it) == 1 else -1 for it in found], int)
