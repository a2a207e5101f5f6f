"""From a file to the peak maps or the features of its run, for every LC-MS job."""

from __future__ import annotations

from collections import Counter
from functools import partial
from typing import Protocol, TypeAlias, cast

import pandas as pd
import pyarrow as pa

from mslib.align.pda.extraction import lists_every_scan
from mslib.chromatogram.peak_map import build_peak_maps
from mslib.chromatogram.slices import in_memory
from mslib.chromatogram.spool import Centroids
from mslib.io.features.feature_lists import is_feature_list, read_features, tidy
from mslib.io.features.feature_tables import runs_of
from mslib.io.files.digest import Content, digest_of_arrays, read_at_rest, read_digested
from mslib.io.files.discover import is_raw_run
from mslib.io.files.parts import holder
from mslib.io.raw import tabular
from mslib.io.raw.record import Record
from mslib.io.raw.runs import read_scans
from mslib.io.tables.sources import heading_of, is_folder, is_from_a_dataframe
from mslib.io.tables.table import Table

RunData: TypeAlias = list[Centroids] | pd.DataFrame  # raw data, or the rows of a list
LIST_OF_CENTROIDS = "rows taken for centroids and not features, as they have no charge and ions recur in every scan"


class MsnSink(Protocol):
    """Gets the MSn spectra of a run while its MS1 scans are read."""

    def clear(self) -> None: ...
    def add(self, record: Record) -> None: ...


def read_peak_maps(
    path: str, notes: Counter[str] | None = None, msn: MsnSink | None = None, decodes_ahead: bool = False
) -> list[Centroids]:
    """A DataFrame's rows are taken for centroids here, even if they do not number their scans."""
    if not is_raw_run(path) and is_from_a_dataframe(holder(path)):
        return peak_maps_of(tabular.rows_of_run(path), notes)
    if msn:
        msn.clear()  # a file that changes meanwhile is read again
    return build_peak_maps(
        read_scans(path, notes, take_msn=msn.add if msn else None, decodes_ahead=decodes_ahead), notes
    )


def read_run(
    path: str, notes: Counter[str] | None = None, msn: MsnSink | None = None, decodes_ahead: bool = False
) -> RunData:
    return read_features(path, notes) if is_feature_list(path) else read_peak_maps(path, notes, msn, decodes_ahead)


def read_identified(
    path: str, notes: Counter[str] | None = None, msn: MsnSink | None = None, decodes_ahead: bool = False
) -> tuple[RunData, Content]:
    """The run, and the digest by which it is known."""
    if _has_its_own_file(path):
        run, content = read_digested(path, partial(read_run, path, notes, msn, decodes_ahead))
        return cast(RunData, run), content
    run, entry = read_at_rest(holder(path), partial(read_run, path, notes))
    if isinstance(run, pd.DataFrame):  # Spark writes the rows in any order
        arrays = run.sort_values(["mz", "rt", "intensity"])[["mz", "rt", "intensity", "charge"]].to_numpy().T
    else:
        arrays = [it for peaks in map(in_memory, run) for it in (peaks.rt, peaks.offsets, peaks.mz, peaks.intensity)]
    return run, Content(entry.size, entry.modified_ns, digest_of_arrays(arrays), entry.size)


def identify_run(path: str) -> Content:
    """The same digest, without parsing where that can be spared."""
    return (read_digested(path) if _has_its_own_file(path) else read_identified(path))[1]


def _has_its_own_file(path: str) -> bool:
    return holder(path) == path and not is_folder(path)


def peak_maps_of(table: Table, notes: Counter[str] | None) -> list[Centroids]:
    """`table` has the spectra or the centroids of one run."""
    return build_peak_maps(read_scans(table.path, notes, tabular.records_of(table)), notes)


def list_of(table: Table, notes: Counter[str]) -> pd.DataFrame:
    """`table` has the features or peaks of one run."""
    return pd.DataFrame(tidy(table.path, next(runs_of(table))[1], notes), copy=False)


def run_of(table: Table, notes: Counter[str]) -> RunData:
    """As `read_run`, for rows that are at hand."""
    return peak_maps_of(table, notes) if tabular.kind_of(heading_of(table)) else list_of(table, notes)


def for_detection(name: str, run: RunData, notes: Counter[str]) -> RunData:
    """A list of centroids is raw data here: linked as it is, each scan of an ion would become a row."""
    if not isinstance(run, pd.DataFrame) or not are_centroids(run):
        return run
    notes[LIST_OF_CENTROIDS] += len(run)
    return peak_maps_of(Table.of(name, pa.table(run[["rt", "mz", "intensity", "polarity"]])), notes)


def are_centroids(rows: pd.DataFrame) -> bool:
    """Whether the rows of a list are centroids, and not whole features."""
    if rows["charge"].any() or rows["rt_start"].notna().any():
        return False
    return lists_every_scan(*(rows[name].to_numpy() for name in ("mz", "rt", "intensity")))
