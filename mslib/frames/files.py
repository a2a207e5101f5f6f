"""The rows of `read_spectra` and `read_peaks`, file by file. The data source reads through these too."""

from __future__ import annotations

import tempfile
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from mslib.chromatogram.spool import Centroids, tile_edges
from mslib.errors import InputError, UsageError
from mslib.frames.rows import as_lists, as_rows, log_notes, mz_block, schema_of
from mslib.io.features.feature_lists import sniff
from mslib.io.files import archives, download, names
from mslib.io.files.discover import InputFile
from mslib.io.maldi import spots
from mslib.io.maldi.discover import SpectrumSource, find_sources, list_spots, run_names, spectra_in
from mslib.io.maldi.spots import Spot
from mslib.io.raw.runs import read_spectra, why_no_ms1
from mslib.io.raw.tabular import series_cells
from mslib.scans import Series
from mslib.spark.udf import BATCH_BYTES
from mslib.steps.read_run import read_run

_POINTS_AT_ONCE = BATCH_BYTES // 16  # of m/z and intensity


def find_spectrum_files(patterns: Sequence[str]) -> list[InputFile]:
    """Raw runs and MALDI files, under the names that the jobs give them."""
    sources = [it for it in find_sources(patterns, []) if not _is_other_table(it.path)]
    if not sources:
        raise UsageError(f"{', '.join(patterns)} holds only tables; load Parquet with spark.read.parquet")
    shown = [download.public_url(it.path) if download.is_url(it.path) else it.path for it in sources]
    runs = run_names(shown) if len(sources) > 1 or not _is_container(sources[0].path) else [""]
    return sorted(InputFile(run, it.path, *(it.stamp[:2] or (0, 0))) for run, it in zip(runs, sources))


def may_hold(file: InputFile, run: str) -> bool:
    """An image or an archive holds runs whose names begin with its own."""
    return run == file.run or run.startswith((f"{file.run}#", f"{file.run}/")) or not file.run


def _is_container(path: str) -> bool:
    return download.is_url(path) or archives.is_archive(path)


def _is_other_table(path: str) -> bool:
    """Parquet, or the feature list that lies beside a run."""
    if download.is_url(path):
        return False
    try:
        return spots.is_table(path) or (names.extension(path) in names.TABLES and sniff(path).holds_features)
    except InputError:
        return False


def spectrum_rows(file: InputFile) -> Iterator[pa.Table]:
    held, points = list[dict[str, Any]](), 0
    for row in _spectra(file):
        held.append(row)
        if (points := points + len(row["mz"])) >= _POINTS_AT_ONCE:
            yield _as_table(held)
            held, points = [], 0
    if held:
        yield _as_table(held)


def _spectra(file: InputFile) -> Iterator[dict[str, Any]]:
    notes = Counter[str]()
    if not _is_container(file.path) and spots.format_of(file.path) == spots.RAW:
        spectrum, others = None, Counter[int]()
        for scan, spectrum in enumerate(read_spectra(file.path, notes, others)):
            cells = {"rt": spectrum.rt, "mz": spectrum.mz, "intensity": spectrum.intensity}
            yield {"run": file.run, "scan": scan, **cells, **series_cells(spectrum.series)}
        if spectrum is None:
            raise InputError(file.path, why_no_ms1(others))
    else:
        with tempfile.TemporaryDirectory() as scratch:
            for spot in _spots(file, scratch):
                mz, intensity = spots.read_spot(spot)
                yield {"run": spot.run, "scan": 0, "rt": None, "mz": mz, "intensity": intensity} | series_cells(
                    Series()
                )
    log_notes(file.run, notes)


def _spots(file: InputFile, scratch: str) -> Iterable[Spot]:
    if not _is_container(file.path):
        return spectra_in(Spot(file.run, file.path, file.path, ""), scratch)
    members = list_spots([SpectrumSource(file.path)], scratch, [])
    is_nested = file.run and (len(members) > 1 or archives.is_archive(file.path))
    return (it._replace(run=f"{file.run}/{it.run}" if is_nested else file.run or it.run) for it in members)


def _as_table(spectra: list[dict[str, Any]]) -> pa.Table:
    schema, offsets = schema_of("spectra"), np.cumsum([0, *(len(it["mz"]) for it in spectra)])
    columns = {
        field.name: as_lists(offsets, np.concatenate([it[field.name] for it in spectra], dtype=np.float64))
        if pa.types.is_list(field.type)
        else pa.array([it[field.name] for it in spectra], field.type)
        for field in schema
    }
    return as_rows(schema, len(spectra), columns)


def peak_rows(file: InputFile) -> Iterator[pa.Table]:
    run = read_run(file.path, notes := Counter[str]())
    log_notes(file.run, notes)
    if isinstance(run, pd.DataFrame):
        listed = {name: run[name].to_numpy() for name in ("rt", "mz", "intensity", "polarity")}
        yield as_rows(schema_of("peaks"), len(run), {"run": file.run, "mz_block": mz_block(run["mz"]), **listed})
        return
    for series, peaks in enumerate(run):
        yield from _centroid_rows({"run": file.run, "series": series, **series_cells(peaks.series)}, peaks)


def _centroid_rows(labels: dict[str, Any], peaks: Centroids) -> Iterator[pa.Table]:
    # The scans that a dropout took are counted, so that it shows as a gap in `scan`.
    numbers, edges = np.arange(len(peaks.rt)) + np.searchsorted(peaks.dropouts, peaks.rt), tile_edges(peaks.offsets)
    for start, stop in zip(edges, edges[1:]):
        piece = peaks.scan_range(start, stop)
        scan = np.repeat(np.arange(start, stop), np.diff(piece.offsets))
        columns = {"rt": peaks.rt[scan], "mz": piece.mz, "intensity": piece.intensity, "scan": numbers[scan]}
        yield as_rows(schema_of("peaks"), piece.size, labels | columns | {"mz_block": mz_block(piece.mz)})
