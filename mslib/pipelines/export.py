"""The public `export`: a result in another tool's format. It reads the stored parts in turn, and needs no Spark."""

from __future__ import annotations

from collections.abc import Iterator
from datetime import UTC, datetime
from functools import partial
from importlib import import_module
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from mslib._warnings import warn
from mslib._wording import counted, some
from mslib.errors import UsageError
from mslib.io.export import consensus_map, gnps_csv, mgf
from mslib.io.export.consensus_map import FeatureMap, Part
from mslib.io.export.formats import MALDI_FORMATS, MAP_FORMATS, MS2_FORMATS
from mslib.io.export.table import described, write_workbook
from mslib.io.files import fs
from mslib.io.files.fs import PathLike
from mslib.io.samples.design import Design
from mslib.pipelines.proteins.features import group_columns
from mslib.results.matrix_tsv import write_matrix
from mslib.results.result import Result, as_stored
from mslib.results.store import MANIFEST, StoredResult, read_frame
from mslib.spark.engine import as_engine

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

_VALUES = ("mz", "charge", "rt", "rt_aligned", "rt_start", "rt_end", "intensity", "intensity_normalized", "filled")


def export(
    spark: SparkSession | None, result: Result | PathLike, out: PathLike, *, format: str, overwrite: bool = False
) -> str:
    """Write a result in the format of another tool.

    All the work is done on the driver, which reads the stored parts in turn.

    Args:
        spark: A SparkSession or None. It is not used.
        result: A result of `lcms`, `pda`, `merge` or `maldi`, or its folder.
        out: The file to write.
        format: "table", "apml", "consensusxml", "mztab", "msstats" or "anndata". For a result with MS2 spectra,
            also "mgf" or "gnps-csv"; for a MALDI result, "spectra-mzml", "spectra-csv", "peaks-mzml" or
            "peaks-csv".
        overwrite: Whether an existing file may be replaced.

    Returns:
        The absolute path of the file.

    Raises:
        UsageError: The format is unknown or does not suit the result, or `out` cannot be used.

    Example:
        >>> mslib.export(None, "result", "result.consensusXML", format="consensusxml")
    """
    as_engine(spark)
    format, target = str(format).lower(), fs.absolute(out)
    if format not in (formats := MAP_FORMATS + MS2_FORMATS + MALDI_FORMATS):
        raise UsageError(f"there is no format '{format}'; choose from {', '.join(formats)}")
    stored = as_stored(result)
    _check_target(stored, target, overwrite)
    if format in MALDI_FORMATS:
        from mslib.pipelines.maldi.export import export_spectra

        export_spectra(stored, format, target)
    elif format in MS2_FORMATS:
        _write_ms2(stored, format, target)
    elif format == "table":
        _write_table(_feature_map(stored, format), target)
    else:
        source = _feature_map(stored, format)
        with fs.open_write(target) as stream:
            import_module(f"mslib.io.export.{format}").write(stream, source)
    return target


def _write_table(source: FeatureMap, target: str) -> None:
    """The file's name decides among a workbook, commas and tabs."""
    if target.lower().endswith(".xlsx"):
        with fs.open_write(target) as stream:
            write_workbook(stream, source)
        return
    names = source.columns["name"].to_numpy()

    def cells(part: Part) -> pd.DataFrame:
        ids = part.features["feature_id"].to_numpy()[part.values["row"]]
        return pd.DataFrame({"id": ids, "name": names[part.values["column"]], "value": part.values["intensity"]})

    parts = ((rows, cells(part)) for rows, part in described(source))
    write_matrix(target, list(names), parts, separator="," if target.lower().endswith(".csv") else "\t")


def _write_ms2(stored: StoredResult, format: str, target: str) -> None:
    """Both formats have the features that have a spectrum."""
    searched = stored.manifest.get("ms2", {})
    unread = [it for it in stored.read("runs").query("status != 'failed'")["run"] if it not in searched]
    if "ms2_spectra" not in stored.tables:
        raise UsageError(f"{stored.root} has no MS2 spectra: {_why_no_spectra(searched, unread)}")
    ids = stored.read("ms2_spectra", ["feature_id"])["feature_id"]
    if unread:
        warn(f"No MS2 spectra were read from {counted(len(unread), 'run')} of this result: {some(unread, 3)}.")
    if (ids == 0).any():  # only in a result that was begun without spectra
        warn("Feature 0 has a spectrum, and GNPS numbers scans from 1. For GNPS, delete that feature from both files.")
    with fs.open_write(target) as stream:
        if format == "mgf":
            mgf.write(stream, stored.read("consensus"), map(read_frame, stored.part_paths("ms2_spectra")))
        else:
            gnps_csv.write(stream, _feature_map(stored, format), ids)


def _why_no_spectra(searched: dict[str, dict[str, int]], unread: list[str]) -> str:
    if unread:
        which = f"{counted(len(unread), 'run')} of it" if searched else "its runs"
        return (
            f"none were read from {which}. Build a new result with mslib lcms and --set ms2.enabled=true, which "
            "--preset small-molecule includes"
        )
    if spectra := sum(it["spectra"] for it in searched.values()):
        return f"none of the {spectra:,} in its runs belongs to a feature"
    return "its runs have none, or only such as DIA spectra, which the column `message` of the table `runs` counts"


def _check_target(stored: StoredResult, target: str, overwrite: bool) -> None:
    own = {fs.join(stored.root, name) for name in [MANIFEST, *stored.manifest["files"]]}
    inputs = {entry["path"] for entry in stored.manifest.get("inputs", ())}
    entry = fs.stat(target)
    if entry and entry.is_folder:
        raise UsageError(f"{target} is a folder; --out takes a file")
    if target in own | inputs or fs.parent(target) in {fs.join(stored.root, table) for table in stored.tables}:
        raise UsageError(f"{target} belongs to the result or its inputs; choose another --out")
    if entry and not overwrite:
        raise UsageError(f"{target} exists; choose another --out, or replace it with --overwrite")
    if target.lower().endswith(".gz"):
        raise UsageError(f"{target} would not be compressed; leave out the .gz")


def _feature_map(stored: StoredResult, format: str) -> FeatureMap:
    if "consensus" not in stored.tables:
        raise UsageError(f"{stored.root} has no features to export; results of lcms, pda, merge and maldi do")
    table, key = ("mastermap", "run") if "mastermap" in stored.tables else ("peaks", "sample")
    columns, labels = _columns(stored, key)
    sizes, medians = pd.Series(0, columns["name"]), []
    intensity = "intensity_normalized" if key == "run" else "intensity"
    for values in stored.parts(table, ["feature_id", key, intensity]):
        sizes += values[key].value_counts().reindex(sizes.index, fill_value=0)
        medians.append(values.groupby("feature_id")[intensity].median())
    features = _features(stored, pd.concat(medians))
    if features.empty:
        raise UsageError(f"{stored.root} has no features to export")
    if (features["sequence"] != "").any():
        features = features.join(group_columns(stored, with_peptides=format == "mztab"), on="feature_id")
    manifest = fs.stat(stored.path(MANIFEST))
    finished = datetime.fromtimestamp(manifest.modified_ns / 1e9 if manifest else 0, UTC)
    parts = partial(_parts, stored, table, key, features, pd.Index(columns["name"]))
    return FeatureMap(
        columns.assign(size=sizes.to_numpy()), labels, features, parts, key == "run", f"{finished:%Y-%m-%dT%H:%M:%S}"
    )


def _columns(stored: StoredResult, key: str) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The matrix's columns and their labels. A MALDI sample has the labels on which its spectra agree."""
    paths = stored.read("runs", ["run", "path"]).set_index("run")["path"]
    sheet = stored.read("samples").set_index("run", drop=False).loc[paths.index].reset_index(drop=True)
    first = sheet.drop_duplicates(key).reset_index(drop=True)
    columns = pd.DataFrame({"name": first[key], "path": paths[first["run"]].to_numpy(), "sample": first["sample"]})
    columns["fraction_place"] = Design(first).fraction_place if key == "run" else 0
    labels = first.drop(columns=["run", "sample"])
    agreed = sheet[labels.columns].groupby(sheet[key].to_numpy(), sort=False).nunique(dropna=False).to_numpy() == 1
    return columns, labels.astype(object).where(agreed & labels.notna(), None)


def _features(stored: StoredResult, medians: pd.Series) -> pd.DataFrame:
    """The rows of `consensus` that have a value, in the order in which the parts hold them."""
    features = stored.read("consensus").set_index("feature_id").loc[medians.index]
    if "intensity" not in features:
        features["intensity"] = medians
    if "polarity" in features:
        features["charge"] *= np.where(features["polarity"] < 0, -1, 1)
    for name in ("sequence", "peptidoform", "protein"):
        features[name] = features[name].fillna("") if name in features else ""
    return features.rename_axis("feature_id").reset_index()


def _parts(stored: StoredResult, table: str, key: str, features: pd.DataFrame, names: pd.Index) -> Iterator[Part]:
    ids, step = pd.Index(features["feature_id"]), max(1, consensus_map.CELLS_AT_ONCE // len(names))
    is_negative = features["polarity"].to_numpy() < 0 if "polarity" in features else np.zeros(len(ids), bool)
    for cells in stored.parts(table, ["feature_id", key, *(n for n in _VALUES if n in stored.columns(table))]):
        if cells.empty:
            continue
        rows = ids.get_indexer(cells["feature_id"])
        values = cells.reindex(columns=list(_VALUES)).assign(row=rows, column=names.get_indexer(cells[key]))
        values["charge"] = values["charge"].fillna(0).astype(int) * np.where(is_negative[rows], -1, 1)
        values["raw"], normalised = values["intensity"], values.pop("intensity_normalized")
        if key == "run":
            values["intensity"] = normalised
        values = values.sort_values(["row", "column"])
        for start in range(rows.min(), rows.max() + 1, step):
            stop = min(start + step, rows.max() + 1)
            piece = values.iloc[slice(*values["row"].searchsorted([start, stop]))]
            yield Part(features.iloc[start:stop], piece.assign(row=piece["row"] - start))
