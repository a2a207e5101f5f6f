"""A consensus map as AnnData (.h5ad): runs are observations, features are variables, and a missing value is NaN."""

from __future__ import annotations

import os
import shutil
import tempfile
from typing import Any, BinaryIO

import numpy as np
import pandas as pd

from mslib.errors import UsageError
from mslib.io.export.consensus_map import FeatureMap
from mslib.io.samples.columns import own_column

_CHUNK_CELLS = 1 << 15  # empirical: cells in an HDF5 chunk


def write(stream: BinaryIO, source: FeatureMap) -> None:
    try:
        import anndata  # optional
        import h5py
    except ImportError:
        raise UsageError("this format needs the anndata package: pip install 'mslib-spark[anndata]'") from None
    labels = source.labels.rename(columns={"path": "path_label"})
    if any(source.design.condition) and not own_column(labels, "condition"):
        labels = labels.assign(condition=source.design.condition)
    columns = pd.concat([source.columns[["sample", "path"]], labels], axis=1)
    features = source.features.drop(columns=[] if len(source.identified) else ["sequence", "peptidoform", "protein"])
    annotated = anndata.AnnData(
        obs=_storable(columns, source.columns["name"]), var=_storable(features, features["feature_id"])
    )
    with tempfile.TemporaryDirectory() as folder:  # HDF5 has to seek, which an object store cannot
        path = os.path.join(folder, "export.h5ad")
        annotated.write_h5ad(path)
        with h5py.File(path, "r+") as file:
            _add_matrices(file, source)
        with open(path, "rb") as written:
            shutil.copyfileobj(written, stream)


def _storable(frame: pd.DataFrame, names: pd.Series) -> pd.DataFrame:
    """Text as categories, which can be missing; column names that HDF5 does not take for paths."""
    columns: dict[str, Any] = {}
    for name, values in frame.items():
        key = name.replace("/", "_")
        while key in columns or key in ("_index", "."):
            key += "_"
        kind = pd.api.types.infer_dtype(values)
        if kind == "boolean":
            columns[key] = pd.array(values, "boolean")
        elif kind in ("string", "empty") or values.dtype == object:
            known = sorted({text for text in values if isinstance(text, str) and text})
            categories = pd.Index(known or [""], dtype=object)
            columns[key] = pd.Categorical.from_codes(
                categories.get_indexer(values) if known else [-1] * len(values), categories
            )
        else:
            columns[key] = (
                values.to_numpy(float, na_value=np.nan) if values.hasnans else values.to_numpy(values.dtype.type)
            )
    return pd.DataFrame(columns, index=pd.Index([str(name) for name in names], dtype=object))


def _add_matrices(file: Any, source: FeatureMap) -> None:
    """Written straight to the file a part at a time, as anndata would want them whole."""
    width, length = len(source.columns), len(source.features)
    matrices = {"intensity": ("X", np.nan), "filled": ("layers/filled", False)}
    if source.has_times:
        matrices["raw"] = ("layers/raw_intensity", np.nan)
    for key, absent in matrices.values():
        chunks = (width, min(length, max(1, (_CHUNK_CELLS) // width)))
        matrix = file.create_dataset(key, (width, length), type(absent), chunks=chunks, compression=1)
        matrix.attrs.update({"encoding-type": "array", "encoding-version": "0.2.0"})
    start = 0
    for part in source.parts():
        for name, (key, absent) in matrices.items():
            file[key][:, start : start + len(part.features)] = part.dense(name, width, absent).T
        start += len(part.features)
