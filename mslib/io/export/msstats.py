"""A consensus map as the long table that MSstats's dataProcess takes (Choi et al. 2014, Bioinformatics 30:2524)."""

from __future__ import annotations

import logging
import math
from collections.abc import Iterator
from typing import BinaryIO

import numpy as np
import pandas as pd

from mslib.io.export import escape
from mslib.io.export.consensus_map import FeatureMap, write_text

log = logging.getLogger("mslib")
_ION_COLUMNS = "ProteinName,PeptideSequence,PrecursorCharge,FragmentIon,ProductCharge,IsotopeLabelType"
_FLOOR = 1  # dataProcess replaces a smaller intensity by this
_MOST_AT_FLOOR = 0.01  # empirical: the share of an LC-MS result's values that may be so small, as filled noise is


def write(stream: BinaryIO, source: FeatureMap) -> None:
    write_text(stream, _pieces(source))


def _pieces(source: FeatureMap) -> Iterator[str]:
    columns, width = _run_columns(source), len(source.columns)
    runs = [escape.line(cells, ",")[:-1] for cells in zip(*columns.values())]
    used = (source.columns["size"] > 0).to_numpy()  # MSstats cannot normalise a run that has no values
    wanted, scale, start = _one_feature_per_ion(source), _scale(source), 0
    yield f"{_ION_COLUMNS},{','.join(columns)},Intensity\n"
    for part in source.parts():
        chosen = wanted[start : start + len(part.features)][:, source.design.fraction] & used
        start += len(part.features)
        for feature, row, own in zip(part.features.itertuples(index=False), part.dense("intensity", width), chosen):
            peptide = feature.peptidoform or f"feature_{feature.feature_id}"
            protein = feature.protein_group if getattr(feature, "counted", False) else feature.protein
            ion = f"{escape.line([protein or peptide, peptide], ',')[:-1]},{abs(feature.charge)},NA,NA,L"
            values = zip(np.flatnonzero(own).tolist(), (row[own] * scale).tolist())
            yield "".join(f"{ion},{runs[at]},{value if value > 0 else 'NA'}\n" for at, value in values)


def _run_columns(source: FeatureMap) -> dict[str, list[str]]:
    design = source.design
    condition = np.where(design.group == "", design.sample, design.group)
    columns = {
        "Condition": condition.tolist(),
        "BioReplicate": design.bioreplicate.tolist(),
        "Run": escape.distinct(list(source.columns["name"])),
    }
    if design.is_fractionated:
        columns["Fraction"] = [name or "whole" for name in design.fraction_name]
        # MSstats can only join the fractions of an individual that was measured twice if it is told which go together.
        passes = pd.Series(pd.factorize(pd.MultiIndex.from_arrays([design.sample, design.technical_replicate]))[0])
        numbers = passes.groupby([condition, design.bioreplicate]).rank(method="dense").astype(int)
        if numbers.max() > 1:
            columns["TechReplicate"] = list(map(str, numbers))
    return columns


def _one_feature_per_ion(source: FeatureMap) -> np.ndarray:
    """Which features are written in each fraction. MSstats refuses two rows for one ion in one run.

    With no identifications, every feature stands for itself.
    """
    features, fraction = source.features, source.design.fraction
    if source.design.is_fractionated:
        members = np.eye(fraction.max() + 1, dtype=np.int32)[fraction]
        counts = np.concatenate([~np.isnan(it.dense("intensity", len(fraction))) @ members for it in source.parts()])
    else:
        counts = np.maximum(features[["n_runs"]].to_numpy(), 1)
    if not len(source.identified):
        return counts > 0
    ions = features.assign(charge=features["charge"].abs(), place=np.arange(len(features)))[features["sequence"] != ""]
    wanted = np.zeros(counts.shape, bool)
    for number, runs in enumerate(counts.T):
        ranked = ions.assign(n_runs=runs[ions["place"]])
        ranked = ranked.sort_values(["n_runs", "intensity", "feature_id"], ascending=[False, False, True])
        wanted[ranked.drop_duplicates(["peptidoform", "charge"])["place"], number] = True
    return wanted & (counts > 0)


def _scale(source: FeatureMap) -> float:
    """A power of ten that lifts the values over MSstats's floor. MALDI's are fractions of the total ion current."""
    least, small, count = math.inf, 0, 0
    for part in source.parts():
        values = part.values["intensity"].to_numpy(np.float64)
        values = values[values > 0]
        least, small, count = values.min(initial=least), small + (values < _FLOOR).sum(), count + len(values)
    if small <= _MOST_AT_FLOOR * count * source.has_times:
        return 1.0
    power = math.floor(math.log10(_FLOOR / least)) + 1
    log.info("The intensities were multiplied by 1e%d, because MSstats replaces those under 1 by 1.", power)
    return 10.0**power
