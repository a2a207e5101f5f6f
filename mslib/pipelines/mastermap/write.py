"""Writes `mastermap`, `consensus` and the matrix, one m/z block at a time."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from mslib.align.compounds import names_of
from mslib.align.link.consensus import consensus_of, is_measured
from mslib.io.samples.design import Design
from mslib.params.mastermap import MatrixParams
from mslib.pipelines.matrix import write_matrix_file
from mslib.pipelines.runner import Job
from mslib.results.matrix_tsv import SAMPLE_MATRIX, Part
from mslib.results.store import Draft, read_frames
from mslib.spark.shelf import Shared
from mslib.stats.batch_correction import BatchDesign, quality_columns
from mslib.stats.sample_sum import SampleSum
from mslib.steps.mastermap import corrected_rows, with_optional_columns
from mslib.steps.plausibility import count_sharing

_CHANNEL = "channel"  # begins the counts that name a polarity and a FAIMS voltage

Annotate = Callable[[int, pd.DataFrame, pd.DataFrame], tuple[pd.DataFrame, pd.DataFrame]]


@dataclass(frozen=True)
class BlockWriter:
    """Runs in a block's task."""

    draft: Draft
    runs: Sequence[str]
    design: BatchDesign
    matrix: MatrixParams
    annotate: Annotate | None = None  # (part, mastermap, consensus) -> both, with more columns
    compounds: Shared[pd.DataFrame] | None = None  # the listed ions, which name the consensus features

    def write(self, part: int, rows: pd.DataFrame) -> Counter[str]:
        """`rows` has mastermap's columns, with `run` as a place in `runs`, and may have polarity, faims_cv and
        time_shift. Returns counts for `finish`."""
        rows, references = self._corrected(part, rows)
        sharing = count_sharing(rows, self.design.is_blank)
        consensus = consensus_of(rows).assign(**quality_columns(rows, self.design), **references).reset_index()
        if self.annotate:
            named, consensus = self.annotate(part, self._with_names(rows).astype({"run": object}), consensus)
            rows = named.assign(run=rows["run"])
        if self.compounds:
            consensus["name"] = names_of(self.compounds.value, consensus)
        if self.annotate or self.compounds:
            rows = rows.assign(seeded=is_measured(rows) & rows["filled"].to_numpy(bool))
        self._store(part, rows, consensus)
        channels = consensus.reindex(columns=["polarity", "faims_cv"]).astype(float).drop_duplicates().to_numpy()
        common = int((2 * consensus["n_runs"] > len(self.runs)).sum())
        filled = int(rows["filled"].sum())
        listed = int((consensus["n_runs"] >= self.matrix.min_runs).sum())
        counts = Counter(features=len(consensus), listed=listed, common=common, values=len(rows), filled=filled)
        return counts + sharing + Counter(f"{_CHANNEL} {polarity} {voltage}" for polarity, voltage in channels)

    def _corrected(self, part: int, rows: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
        return corrected_rows(rows, self.design)

    def _store(self, part: int, rows: pd.DataFrame, consensus: pd.DataFrame) -> None:
        self.draft.write("mastermap", self._with_names(rows), part)
        self.draft.write("consensus", consensus, part)

    def _with_names(self, rows: pd.DataFrame) -> pd.DataFrame:
        names = pd.Categorical.from_codes(rows["run"].to_numpy(int), pd.Index(self.runs, dtype=object))
        return pd.DataFrame({**rows, "run": names}, rows.index, copy=False)


class LinkedWriter(BlockWriter):
    """For `lcms` and `merge`, whose parts have all the columns that any run could know."""

    def _corrected(self, part: int, rows: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
        return super()._corrected(part, with_optional_columns(rows))


def finish(
    job: Job, writer: BlockWriter, counts: Iterable[Counter[str]], sheet: pd.DataFrame, order: Sequence[int] = ()
) -> Counter[str]:
    """Write the matrix, which has a column for every run, and the summary. At least one part must exist.

    `order` has the numbers of the blocks by m/z, where they do not ascend. Returns the sum of the counts.
    """
    total, params = sum(counts, Counter[str]()), writer.matrix
    job.recorded["channels"] = [list(map(float, it.split()[1:])) for it in sorted(total) if it.startswith(_CHANNEL)]
    if params.write:
        written = job.draft.view()
        paths = dict(zip(written.layers("consensus"), zip(*map(written.block_paths, ("consensus", "mastermap")))))
        parts = [partial(_matrix_part, params.min_runs, *paths[block]) for block in order or paths]
        write_matrix_file(job, writer.runs, parts, total["listed"])
        if (places := Design(sheet).fraction_place).any():
            sample, samples = pd.factorize(Design(sheet).sample)
            shared = job.engine.share((pd.Index(writer.runs), SampleSum(sample, places), samples))
            by_sample = [partial(_sample_part, shared, it) for it in parts]
            write_matrix_file(job, list(samples), by_sample, total["listed"], SAMPLE_MATRIX)
    filled = f", {total['filled']:,} of them filled from the raw data" if total["filled"] else ""
    job.summary.append(
        f"There are {total['features']:,} consensus features, {total['common']:,} of them in more than half of the "
        f"runs. The matrix has {total['values']:,} values{filled}."
    )
    return total


def _sample_part(shared: Shared[tuple[pd.Index, SampleSum, np.ndarray]], by_run: Callable[[], Part]) -> Part:
    (runs, summing, samples), (rows, cells) = shared.value, by_run()
    row, ids = pd.factorize(cells["feature_id"])
    row, sample, value = summing.of(row, runs.get_indexer(cells["run"]), cells["intensity_normalized"].to_numpy())
    return rows, pd.DataFrame({"feature_id": ids[row], "sample": samples[sample], "intensity": value})


def _matrix_part(min_runs: int, consensus_paths: list[str], mastermap_paths: list[str]) -> Part:
    consensus = read_frames(consensus_paths)
    leading = [name for name in ("feature_id", "mz", "charge", "rt", "sequence", "protein") if name in consensus]
    cells = read_frames(mastermap_paths, ["feature_id", "run", "intensity_normalized"])
    return consensus.loc[consensus["n_runs"] >= min_runs, leading], cells
