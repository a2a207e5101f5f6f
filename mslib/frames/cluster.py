"""PDA on a DataFrame of peaks (Codrea et al. 2007)."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from mslib.align.pda.blocks import process_block, refine_border
from mslib.align.pda.peaks import Finished
from mslib.align.pda.tolerances import Thresholds
from mslib.align.rt.landmarks import as_landmarks
from mslib.align.rt.warp import Warp
from mslib.frames.align import RunSummary, align_runs, sheet_of
from mslib.frames.rows import (
    as_rows,
    log_findings,
    log_notes,
    run_table,
    schema_of,
)
from mslib.io.config import read_config
from mslib.io.files.fs import PathLike
from mslib.params.pda import PdaParams
from mslib.params.resolve import resolve
from mslib.pipelines.dataframes.run_rows import LCMS_REQUIRED, PEAK_COLUMNS
from mslib.spark.columns import column, find_columns, select_columns
from mslib.spark.keyed import Keyed
from mslib.spark.shuffle import Layout, by_label
from mslib.spark.udf import spark_schema
from mslib.steps.findings import Findings
from mslib.steps.pda.blocks import (
    CLUSTERED_COLUMNS,
    Border,
    ChannelBlocks,
    OpenBorders,
    borders_between,
    number_peaks,
    plan_channel_blocks,
)
from mslib.steps.pda.extract import extract
from mslib.steps.pda.thresholds import flag_run, settle_thresholds
from mslib.steps.plausibility import check_sharing
from mslib.steps.read_run import run_of

if TYPE_CHECKING:
    from pyspark.sql import DataFrame

    from mslib.pipelines.dataframes.staging import Sheet

_CENTROIDS = CLUSTERED_COLUMNS | {"mz_observed": "float64"}  # by which a centroid finds its row of the input again
_KEYS = pa.schema([("_run", pa.string()), ("_rt", pa.float64()), ("_mz", pa.float64())])


def cluster_peaks(
    peaks: DataFrame,
    *,
    samples: Sheet | None = None,
    screen: bool = False,
    preset: str | None = None,
    config: PathLike | None = None,
    settings: Mapping[str, Any] | None = None,
) -> DataFrame:
    """Cluster the centroids of all runs into aligned peaks by m/z block, as `pda` does.

    The work is done now, because the alignment and the tolerances come from all runs. Warnings are logged. The
    clusters stay in Spark's cache, and are joined to `peaks` when the DataFrame is used.

    Args:
        peaks: A Spark DataFrame with `run`, `rt`, `mz` and `intensity`, as `read_peaks` gives it.
        samples: A sample sheet, as a file or a DataFrame. As in the job, it names the blanks.
        screen: Whether to remove spikes and background chromatograms first.
        preset: The name of a set of parameters, such as "small-molecule".
        config: A TOML file of parameters, which override the preset.
        settings: Single parameters of `pda`, such as `{"peaks.min_features": 5}`.

    Returns:
        Each row of `peaks` with its `feature_id`, or null if it is in no peak, and with that peak's m/z, times and
        intensity in the row's run.

    Raises:
        UsageError: A parameter is wrong, or a column is missing.
        InputError: A run has an impossible value.

    Example:
        >>> mslib.frames.cluster_peaks(peaks).where("feature_id = 7").orderBy("run", "rt").show()
    """
    params, findings = resolve(PdaParams, preset, read_config(config), settings), Findings()
    rows = select_columns(peaks, "peaks", PEAK_COLUMNS, LCMS_REQUIRED)
    runs = Keyed.of_runs(rows, partial(_extract, params, screen)).kept()
    try:
        summaries = runs.summaries()
        if any(it.summary["centroids"] for it in summaries.values()):
            members = _cluster(runs, summaries, sheet_of(samples, list(summaries)), params, findings)
        else:
            findings.distrust("There are no centroids to cluster", "Check the filters, and extraction.threshold.")
            members = rows.sparkSession.createDataFrame([], spark_schema(_member_schema()))
    finally:
        runs.release()
        log_findings(findings)
    return _joined(peaks, members)


def _member_schema() -> pa.Schema:
    return pa.schema([*_KEYS, *schema_of("clusters")])


def _joined(peaks: DataFrame, members: DataFrame) -> DataFrame:
    given = find_columns(peaks, "peaks", PEAK_COLUMNS, LCMS_REQUIRED)
    own = peaks.select(*(column(it) for it in peaks.columns if it.lower() not in schema_of("clusters").names))
    keyed = own.withColumns({key: column(given[key[1:]]).cast(PEAK_COLUMNS[key[1:]]) for key in _KEYS.names})
    return keyed.join(members.dropDuplicates(_KEYS.names), _KEYS.names, "left").drop(*_KEYS.names)


def _extract(params: PdaParams, screen: bool, run: str, rows: pd.DataFrame) -> tuple[RunSummary, pd.DataFrame]:
    data = run_of(run_table(rows), notes := Counter[str]())
    log_notes(run, notes)
    centroids = list[pd.DataFrame]()
    apexes, summary = extract(data, params.extraction, params.screen if screen else None, centroids.append)
    return RunSummary(summary, as_landmarks(apexes, params.align.landmarks)), pd.concat(centroids)


class _Made(NamedTuple):
    """What the driver hears of a block or a border."""

    peaks: pd.DataFrame  # from `locate_peaks`, with the number of `runs` that each has
    open: OpenBorders | None = None


@dataclass(frozen=True)
class _Tasks:
    """What runs on the executors. A value is the finished peaks, and for a block the centroids that stay open."""

    runs: list[str]
    warps: Sequence[Warp]
    layout: ChannelBlocks
    params: PdaParams
    limits: Thresholds

    def split(self, run: str, centroids: pd.DataFrame) -> tuple[int, Any]:
        place = self.runs.index(run)
        block, columns = self.layout.place(centroids, place, self.warps[place])
        return place, by_label(pa.table(columns | {"mz_observed": centroids["mz"].to_numpy()}), block)

    def cluster(self, block: int, centroids: pd.DataFrame) -> tuple[_Made, dict[str, Any]]:
        done = process_block(centroids, self.layout.low[block], self.layout.high[block], self.params, self.limits)
        made = _Made(self._peaks(done.finished, block), OpenBorders.of(done))
        return made, {"finished": done.finished, "below": done.below, "above": done.above}

    def split_open(self, borders: Sequence[Border], block: str, held: dict[str, Any]) -> tuple[int, Any]:
        return int(block), (
            (border.number, held[side].assign(side=place))
            for border in borders
            for place, (number, side) in enumerate(border.sides)
            if number == int(block)
        )

    def refine(self, beside: dict[int, int], border: int, centroids: pd.DataFrame) -> tuple[_Made, dict[str, Any]]:
        finished = refine_border([side for _, side in centroids.groupby("side")], self.params, self.limits)
        return _Made(self._peaks(finished, beside[border])), {"finished": finished}

    def members(self, ids: dict[int, np.ndarray], origin: str, held: dict[str, Any]) -> pa.Table:
        """A row for each centroid that is in a peak."""
        finished: Finished = held["finished"]
        inside = finished.features.assign(peak=finished.peak_of_feature)[finished.peak_of_feature >= 0]
        scale = np.ones(len(finished.rows))
        for place, own in finished.rows.groupby("run").indices.items():
            scale[own] = self.warps[place].scale(finished.rows["rt"].to_numpy()[own])
        peaks = finished.rows.assign(intensity_normalized=finished.rows["intensity"] * scale)
        rows = inside.join(peaks.set_index(["peak", "run"]).add_prefix("feature_"), on=["peak", "run"])
        columns = {name: values.to_numpy() for name, values in rows.items()}
        keys = pa.array(self.runs).take(columns["run"]), columns["rt"], columns["mz_observed"]
        columns |= dict(zip(_KEYS.names, keys)) | {"feature_id": ids[int(origin)][columns["peak"]]}
        return as_rows(_member_schema(), len(rows), columns)

    def _peaks(self, finished: Finished, beside: int) -> pd.DataFrame:
        return self.layout.locate_peaks(finished, beside).assign(runs=np.bincount(finished.rows["peak"]))


def _cluster(
    runs: Keyed, summaries: dict[str, RunSummary], sheet: pd.DataFrame, params: PdaParams, findings: Findings
) -> DataFrame:
    leaves, alignment = align_runs(summaries, sheet, params.align, params.normalize)
    facts = [leaf.summary for leaf in leaves]
    limits = settle_thresholds(findings, facts, alignment, params.peaks)
    flags = (flag_run(*it, limits) for it in zip(facts, alignment.flags))
    findings.warnings += [f"{name}: {flag}." for name, flag in zip(summaries, flags) if flag]
    tasks = _Tasks(list(summaries), alignment.warps, plan_channel_blocks(facts, params, limits), params, limits)
    count = len(tasks.layout.low)
    done = runs.by_block(tasks.split, tasks.cluster, Layout("mz_block", _CENTROIDS), count).kept()
    made: dict[int, _Made] = {int(block): it for block, it in done.summaries().items()}
    # The borders are numbered after the blocks, which is also the order in which the job breaks ties.
    borders = borders_between({block: it.open for block, it in made.items() if it.open})
    if borders := [it._replace(number=count + at) for at, it in enumerate(borders)]:
        refine = partial(tasks.refine, {it.number: it.beside for it in borders})
        layout = Layout("mz_block", _CENTROIDS | {"cluster": "int64", "side": "int64"})
        refined = done.by_block(partial(tasks.split_open, borders), refine, layout, len(borders)).kept()
        made |= {int(border): it for border, it in refined.summaries().items()}
        done = done.union(refined)
    peaks = pd.concat(it.peaks.assign(origin=origin, peak=it.peaks.index) for origin, it in made.items())
    sharing = Counter(detected=peaks["runs"].sum(), shared=peaks["runs"][peaks["runs"] > 1].sum())
    check_sharing(findings, sharing, leaves, alignment, params.peaks)
    ids = np.split(number_peaks(peaks, 0), np.cumsum([len(it.peaks) for it in made.values()]))
    return done.to_frame(partial(tasks.members, dict(zip(made, ids))), _member_schema())
