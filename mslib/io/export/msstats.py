"""A consensus map as the long table that MSstats's dataProcess takes (Choi et al. 2014, Bioinformatics 30:2524)."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import BinaryIO

import pandas as pd

from mslib.io.export import escape
from mslib.io.export.consensus_map import FeatureMap, write_text
from mslib.io.tables.table import find_column

HEADER = (
    "ProteinName,PeptideSequence,PrecursorCharge,FragmentIon,ProductCharge,IsotopeLabelType,"
    "Condition,BioReplicate,Run,Intensity\n"
)


def write(stream: BinaryIO, source: FeatureMap) -> None:
    write_text(stream, _pieces(source))


def _pieces(source: FeatureMap) -> Iterator[str]:
    factors = [name for name in source.labels if name.lower().startswith("factor value[")]
    condition, replicate = _label(source, ["condition", "group", *factors]), _label(source, ["bioreplicate", "subject"])
    used = (source.columns["size"] > 0).to_numpy()  # MSstats cannot normalise a run that has no values
    runs = [
        escape.line(cells, ",")[:-1]
        for *cells, is_used in zip(condition, replicate, escape.distinct(list(source.columns["name"])), used)
        if is_used
    ]
    wanted = _one_feature_per_ion(source)
    yield HEADER
    for part in source.parts():
        chosen = part.features["feature_id"].isin(wanted).to_numpy()
        matrix = part.dense("intensity", len(used))[chosen][:, used]
        for feature, row in zip(part.features[chosen].itertuples(index=False), matrix.tolist()):
            peptide = feature.peptidoform or f"feature_{feature.feature_id}"
            protein = feature.protein_group if getattr(feature, "counted", False) else feature.protein
            ion = f"{escape.line([protein or peptide, peptide], ',')[:-1]},{abs(feature.charge)},NA,NA,L"
            yield "".join(f"{ion},{run},{value if value == value else 'NA'}\n" for run, value in zip(runs, row))


def _label(source: FeatureMap, spellings: Sequence[str]) -> list[str]:
    """The first of these columns of the sheet; the sample where there is none, or where its cell is empty."""
    place = find_column(list(source.labels.columns), *spellings)
    labels = source.columns["sample"] if place is None else source.labels.iloc[:, place]
    return [label if isinstance(label, str) else sample for label, sample in zip(labels, source.columns["sample"])]


def _one_feature_per_ion(source: FeatureMap) -> pd.Series:
    """MSstats refuses two rows for one ion in one run. With no identifications, every feature stands for itself."""
    if not len(source.identified):
        return source.features["feature_id"]
    ranked = source.identified.sort_values(["n_runs", "intensity", "feature_id"], ascending=[False, False, True])
    return ranked.assign(charge=ranked["charge"].abs()).drop_duplicates(["peptidoform", "charge"])["feature_id"]
