"""The feature quantification table of GNPS's feature-based molecular networking, in the form that MZmine gives it."""

from __future__ import annotations

from collections.abc import Iterator
from typing import BinaryIO

import numpy as np
import pandas as pd

from mslib.io.export import escape
from mslib.io.export.consensus_map import FeatureMap, write_text
from mslib.io.files import fs
from mslib.io.files.names import without_extensions

_COMPRESSIONS = (".gz", ".bz2", ".xz")


def write(stream: BinaryIO, source: FeatureMap, ids: pd.Series) -> None:
    """The features that have these `ids`, in the runs that have any value."""
    write_text(stream, _lines(source, ids))


def _lines(source: FeatureMap, ids: pd.Series) -> Iterator[str]:
    is_used = source.columns["size"].to_numpy() > 0
    areas = escape.distinct([f"{name} Peak area" for name in _file_names(source.columns[is_used])])
    yield escape.line([*_leading(source.features.iloc[:0]), *areas], ",")
    is_wanted = source.features["feature_id"].isin(ids)
    for part in source.parts():
        wanted = is_wanted[part.features.index].to_numpy()
        values = np.nan_to_num(part.dense("intensity", len(is_used))[wanted][:, is_used])
        for leading, row in zip(_leading(part.features[wanted]).to_numpy(), values.tolist()):
            yield ",".join([*leading, *(f"{it:.8g}" for it in row)]) + "\n"


def _leading(features: pd.DataFrame) -> pd.DataFrame:
    """As text. The columns after the third are those of ion identity networking."""

    def text(values: pd.Series, form: str) -> list[str]:
        return ["" if pd.isna(it) else format(it, form) for it in values]

    columns = {
        "row ID": text(features["feature_id"], "d"),
        "row m/z": text(features["mz"], ".6f"),
        "row retention time": text(features["rt"] / 60, ".5f"),
    }
    if {"ion_group", "adduct", "neutral_mass"} <= set(features):
        columns |= {
            "correlation group ID": text(features["ion_group"], ".0f"),
            "annotation network number": text(features["ion_group"].where(features["adduct"].notna()), ".0f"),
            "best ion": [escape.cell(it, ",") for it in text(features["adduct"], "")],
            **{name: [""] * len(features) for name in ("auto MS2 verify", "identified by n=", "partners")},
            "neutral M mass": text(features["neutral_mass"], ".6f"),
        }
    return pd.DataFrame(columns)


def _file_names(columns: pd.DataFrame) -> list[str]:
    """GNPS joins its metadata by the name of the uncompressed file. A run's name tells apart files of one name."""
    names = []
    for run, file in zip(columns["name"], map(fs.name, columns["path"])):
        extensions = file[len(without_extensions(file)) :]
        names.append(
            run + (extensions.rpartition(".")[0] if extensions.lower().endswith(_COMPRESSIONS) else extensions)
        )
    return names
