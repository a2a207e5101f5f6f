"""The stages of `mslib maldi` that run by m/z block, so that no process holds the peaks of a large study."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from mslib.align.mz.binning import Bins, bin_peaks, margin
from mslib.align.mz.fixed_bins import FixedBins, whole_bins
from mslib.align.mz.image_bins import image_bins
from mslib.align.mz.merge import by_sample
from mslib.align.mz_blocks import MzBlocks, plan_blocks
from mslib.errors import UsageError
from mslib.params.base import Tolerance
from mslib.params.maldi import MaldiParams
from mslib.pipelines.matrix import write_matrix_file
from mslib.pipelines.placement import fits_driver
from mslib.pipelines.runner import Job
from mslib.results.matrix_tsv import Part
from mslib.results.store import Draft, read_frame, read_frames, write_frame
from mslib.spark.engine import Engine
from mslib.spark.shuffle import Layout
from mslib.spectrum.scaling import Curve
from mslib.stats.spatial import Pixels

BLOCK_ROWS = 250_000  # peaks in an m/z block; it bounds a task's memory
_FILES_IN_A_TASK = 8  # they are small, so that several share the overhead of a task
_TWO_PASSES = 2.2  # margins: one for each pass, and room for the tolerance to grow with m/z
_STRIDE = 200  # one peak in this many tells the driver where the peaks lie
_MOST_FIXED_BINS = 100_000  # a task holds a value in each for all its samples
CELL_COLUMNS = {"feature": "int32", "owner": "int32", "mz": "float64", "intensity": "float64", "filled": "bool"}


class PeakFile(NamedTuple):
    path: str
    rows: int
    sampled_mz: Sequence[float]
    first_owner: int = 0  # added to the numbers in the file
    has_replicates: bool = False  # and so the column `replicate`


def write_peaks(path: str, owners: Sequence[int], peaks: Sequence[Curve]) -> PeakFile:
    """The owners are ascending. One that recurs is a sample with replicate lists, which have yet to be merged."""
    mz, intensity = map(np.concatenate, zip(*peaks))
    sizes, replicates = [len(own[0]) for own in peaks], np.arange(len(owners)) - np.searchsorted(owners, owners)
    columns = {"owner": np.repeat(np.array(owners, np.int32), sizes), "mz": mz, "intensity": intensity}
    if has_replicates := bool(replicates.any()):
        columns["replicate"] = np.repeat(replicates.astype(np.int32), sizes)
    write_frame(path, pd.DataFrame(columns))
    return PeakFile(path, len(mz), np.sort(mz)[::_STRIDE].tolist(), has_replicates=has_replicates)


@dataclass(frozen=True)
class Binning:
    """How to bin, and which bins to keep."""

    tolerance: Tolerance
    min_frequency: float
    group_of_owner: np.ndarray
    method: str = "strict"
    reference_mz: np.ndarray | None = None
    rebins: bool = False  # afterwards, bin all peaks around those that were kept, as a warp's matches need
    fixed: FixedBins | None = None  # these bins, in the place of the method's; the tolerance is their width
    pixels: Pixels | None = None  # of images, whose bins are revised by where their peaks lie

    def overlap(self, mz: float) -> float:
        """How far beyond a block's border, in Da, a peak can bear on a bin inside it."""
        return (_TWO_PASSES if self.rebins or self.pixels else 1) * margin(mz, self.tolerance)


def range_of_fixed_bins(params: MaldiParams, low: float, high: float) -> tuple[float, float]:
    """An end that the user has not set moves to a regular edge: inwards, unless that would lose a list's peaks."""
    given, width = params.trim, params.bin.width
    if (high - low) / width > _MOST_FIXED_BINS:
        raise UsageError(
            f"bins of {width:g} Da from m/z {low:g} to {high:g} would be more than {_MOST_FIXED_BINS:,}; raise "
            "bin.width, or set trim.mz_min and trim.mz_max"
        )
    start, stop = whole_bins(low, high, width, origin=given.mz_min, widens=params.takes_peak_lists)
    return start, stop if given.mz_max is None else high


def find_bins(engine: Engine, label: str, files: Sequence[PeakFile], binning: Binning) -> tuple[Bins, np.ndarray]:
    """The bins that are kept, and how many owners have a peak in each."""
    sample = np.concatenate([[], *(file.sampled_mz for file in files)])
    blocks = plan_blocks(sample, np.full(len(sample), _STRIDE), BLOCK_ROWS, binning.overlap)
    columns = {"owner": "int32", "mz": "float64", "intensity": "float64"}
    if any(file.has_replicates for file in files):
        columns["replicate"] = "int32"
    found = engine.by_block(
        label,
        partial(_split_peaks, blocks, list(columns)),
        files,
        partial(_bin_block, blocks, binning),
        layout=Layout("mz_block", columns),
        blocks=len(blocks),
        per_task=_FILES_IN_A_TASK,
        on_driver=fits_driver(sum(file.rows for file in files), "MALDI peaks handled"),
        threaded=True,
    )
    mz, low, high, count = np.concatenate([np.empty((4, 0)), *found.values()], axis=1)
    return Bins(mz, low, high), count.astype(np.int64)


def _split_peaks(blocks: MzBlocks, columns: list[str], file: PeakFile) -> Iterator[tuple[int, pd.DataFrame]]:
    peaks = read_frame(file.path).reindex(columns=columns, fill_value=0).sort_values("mz", kind="stable")
    peaks["owner"] += file.first_owner
    return ((block, peaks.iloc[inside]) for block, inside in blocks.with_overlaps(peaks["mz"].to_numpy()))


def _bin_block(blocks: MzBlocks, binning: Binning, block: int, rows: pd.DataFrame) -> np.ndarray:
    order = np.argsort(rows["mz"].to_numpy())
    order = order[binning.group_of_owner[rows["owner"].to_numpy()[order]] >= 0]  # noise must not split a bin
    mz, intensity, owner = (rows[name].to_numpy()[order] for name in ("mz", "intensity", "owner"))
    how = binning.tolerance, binning.method, binning.reference_mz
    if binning.fixed:
        binned = binning.fixed.binned(mz, owner)
    elif "replicate" in rows:
        lists, keys = pd.factorize(owner.astype(np.int64) << 32 | rows["replicate"].to_numpy()[order])
        binned = by_sample(bin_peaks(mz, intensity, lists, *how), keys >> 32)
    else:
        binned = bin_peaks(mz, intensity, owner, *how)
    kept = binned.frequent(binning.min_frequency, binning.group_of_owner)
    bins, count = binned.bins.take(kept), np.bincount(binned.member_bin, minlength=len(kept))[kept]
    if binning.pixels:
        bins, count = image_bins(bins, mz, intensity, owner, binning.tolerance, binning.pixels)
    if binning.rebins:
        bins = bin_peaks(mz, intensity, owner, binning.tolerance, "reference", bins.mz).bins
    return np.array([*bins, count])[:, blocks.of(bins.mz) == block]


def write_cells(
    engine: Engine, draft: Draft, files: Sequence[str], features: int, names: list[str]
) -> tuple[np.ndarray, list[int]]:
    """Regroup the batches' cells as the `peaks` table, in parts of whole features.

    Gives the number of each feature's detected peaks, and the feature before which each part ends.
    """
    step = max(1, BLOCK_ROWS // len(names))
    blocks = engine.by_block(
        "Writing peaks",
        partial(_split_cells, step),
        files,
        partial(_write_block, draft, names),
        layout=Layout("feature_block", CELL_COLUMNS),
        blocks=-(-features // step),
        per_task=_FILES_IN_A_TASK,
        on_driver=fits_driver(features * len(names), "MALDI peaks handled"),
        threaded=True,
    )
    if not blocks:
        draft.write("peaks", pd.DataFrame(columns=["feature_id", "sample", "mz", "intensity", "filled"]))
    detected = np.zeros(features, np.int64)
    for rows, counts in blocks.values():
        detected[rows] = counts
    return detected, [(block + 1) * step for block in blocks]


def _split_cells(step: int, path: str) -> Iterator[tuple[int, pd.DataFrame]]:
    cells = read_frame(path)
    return iter(cells.groupby(cells["feature"] // step))


def _write_block(draft: Draft, names: list[str], block: int, cells: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    draft.write("peaks", rows := as_peaks(cells, names), block)
    return np.unique(rows["feature_id"].to_numpy()[~rows["filled"].to_numpy()], return_counts=True)


def as_peaks(cells: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    cells = cells.sort_values("feature", kind="stable")
    return cells.assign(feature_id=cells["feature"], sample=pd.Categorical.from_codes(cells["owner"], names))


def write_peak_matrix(job: Job, names: list[str], consensus: pd.DataFrame, ends: Sequence[int]) -> None:
    """A piece for each block of `peaks`, with its features and those beside it that have no value at all."""
    features, bounds = consensus[["feature_id", "mz"]], pairwise([0, *ends[:-1], len(consensus)])
    blocks = zip(bounds, job.draft.view().block_paths("peaks"))
    parts = [partial(_matrix_part, features[start:stop], paths) for (start, stop), paths in blocks]
    write_matrix_file(job, names, parts, len(features))
    pa.default_memory_pool().release_unused()  # or the report and the manifest come on top of what the pieces took


def _matrix_part(features: pd.DataFrame, paths: list[str]) -> Part:
    return features, read_frames(paths, ["feature_id", "sample", "intensity"], read_dictionary=["sample"])
