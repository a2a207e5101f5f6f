"""Alignment and linking on a DataFrame of features."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import pyarrow as pa

from mslib.align.link.consensus import number_rows
from mslib.align.link.fdr import ErrorRates, LinkTally
from mslib.align.rt.landmarks import as_landmarks
from mslib.frames.align import RunSummary, align_runs, sheet_of
from mslib.frames.normalize import settle_levels
from mslib.frames.rows import (
    as_rows,
    log_findings,
    log_notes,
    run_table,
    schema_of,
)
from mslib.io.config import read_config
from mslib.io.files.fs import PathLike
from mslib.io.samples.design import Design
from mslib.params.lcms import LcmsParams
from mslib.params.ms2 import FIRST_ID_WITH_SPECTRA
from mslib.params.resolve import resolve
from mslib.pipelines.dataframes.run_rows import FEATURE_COLUMNS, LCMS_REQUIRED
from mslib.spark.columns import select_columns
from mslib.spark.keyed import Keyed
from mslib.spark.shuffle import Layout
from mslib.spark.udf import spark_schema
from mslib.stats.batch_correction import BatchDesign
from mslib.steps.align import summarise
from mslib.steps.batch_design import read_design
from mslib.steps.detect import compact
from mslib.steps.findings import Findings
from mslib.steps.link import LINKED_COLUMNS, FeatureSource, LinkPlan, Placed, first_ids_of, plan_links, warped_run
from mslib.steps.link_summary import report_links
from mslib.steps.mastermap import corrected_rows
from mslib.steps.plausibility import check_sharing, count_sharing
from mslib.steps.read_run import list_of

if TYPE_CHECKING:
    from pyspark.sql import DataFrame

    from mslib.pipelines.dataframes.staging import Sheet


def link_features(
    features: DataFrame,
    *,
    samples: Sheet | None = None,
    preset: str | None = None,
    config: PathLike | None = None,
    settings: Mapping[str, Any] | None = None,
) -> DataFrame:
    """Align the runs, link their features across runs and normalise them, as `lcms` does.

    The work is done now, because the tolerances and error rates come from all runs. Warnings are logged. The linked
    blocks stay in Spark's cache, from which the DataFrame is read.

    Args:
        features: A Spark DataFrame with `run`, `mz`, `rt` and `intensity`, and if known `charge` and the other columns
            of `detect_features`.
        samples: A sample sheet, as a file or a DataFrame. As in the job, it names the blanks, QCs and batches.
        preset: The name of a set of parameters, such as "small-molecule".
        config: A TOML file of parameters, which override the preset.
        settings: Single parameters of `lcms`, such as `{"link.max_q": 0.05}`.

    Returns:
        The rows of the table `mastermap`.

    Raises:
        UsageError: A parameter is wrong, or a column is missing.
        InputError: A run has an impossible value.

    Example:
        >>> features = mslib.frames.detect_features(spark, "runs")
        >>> mastermap = mslib.frames.link_features(features.where("charge > 1"))
    """
    params, findings = resolve(LcmsParams, preset, read_config(config), settings), Findings()
    rows = select_columns(features, "features", FEATURE_COLUMNS, LCMS_REQUIRED)
    runs = Keyed.of_runs(rows, partial(_summarise_run, params.align.landmarks)).kept()
    try:
        if not (summaries := runs.summaries()):
            findings.distrust("There are no features to link", "Check the filters, and the settings of detection.")
            return rows.sparkSession.createDataFrame([], spark_schema(schema_of("mastermap")))
        return _link(runs, summaries, sheet_of(samples, list(summaries)), params, findings)
    finally:
        runs.release()
        log_findings(findings)


def _link(
    runs: Keyed, summaries: dict[str, RunSummary], sheet: pd.DataFrame, params: LcmsParams, findings: Findings
) -> DataFrame:
    names = list(summaries)
    leaves, alignment = align_runs(summaries, sheet, params.align, params.normalize)
    alignment = settle_levels(findings, runs, sheet, leaves, alignment, params.normalize)
    findings.warnings += [f"{name}: {flag}." for name, flag in zip(names, alignment.flags) if flag]
    design = read_design(findings, sheet, np.ones(len(names), bool), params.normalize)
    sources = [FeatureSource(partial(warped_run, at, warp), at, [at]) for at, warp in enumerate(alignment.warps)]

    def map_sources(work: Callable[[Placed], pd.DataFrame], some: Sequence[Placed]) -> list[pd.DataFrame]:
        chosen = {names[it.source.leaf]: it for it in some}
        done = runs.only(chosen).map(lambda run, features: work(_holding(chosen[run], features)))
        return [done[run] for run in chosen]

    plan, placed = plan_links(leaves, alignment, sources, params.link, map_sources, Design(sheet).fraction_place)
    split = partial(_split, plan, dict(zip(names, placed)))
    blocks = runs.by_block(
        split, partial(_link_block, plan), Layout("mz_block", LINKED_COLUMNS), len(plan.blocks)
    ).kept()
    counts = {int(block): it for block, it in blocks.summaries().items() if it is not None}
    blocks, order = blocks.only(map(str, counts)), sorted(counts)
    rates = plan.error_rates((counts[block] for block in order), params.link)
    tallied = blocks.map(partial(_tally, rates, design))
    tallies, sharing = zip(*(tallied[str(block)] for block in order))
    report_links(findings, sheet[["run"]], plan.models.aligned, rates, sum(tallies[1:], tallies[0]), params.link.max_q)
    check_sharing(findings, sum(sharing, Counter()), leaves, alignment, params.link)
    first_ids = first_ids_of(dict(zip(order, tallies)), FIRST_ID_WITH_SPECTRA if params.ms2.enabled else 0)
    finish = partial(_mastermap_rows, names, rates, design, first_ids)
    return blocks.to_frame(finish, schema_of("mastermap"))


def _summarise_run(landmarks: int, run: str, rows: pd.DataFrame) -> tuple[RunSummary, pd.DataFrame]:
    features = compact(list_of(run_table(rows), notes := Counter[str]()))
    log_notes(run, notes)
    return RunSummary(summarise(features), as_landmarks(features, landmarks)), features


def _holding(placed: Placed, features: pd.DataFrame) -> Placed:
    """The source with its features, which only a task has."""
    return placed._replace(source=placed.source._replace(load=partial(placed.source.load, features)))


def _split(plan: LinkPlan, placed: dict[str, Placed], run: str, features: pd.DataFrame) -> tuple[int, Any]:
    return placed[run].source.leaf, plan.split(_holding(placed[run], features))


def _link_block(plan: LinkPlan, block: int, features: pd.DataFrame) -> tuple[pd.DataFrame | None, pd.DataFrame | None]:
    scored = plan.link(block, features)
    return (scored.counts, scored.rows) if scored else (None, None)


def _tally(rates: ErrorRates, design: BatchDesign, block: str, rows: pd.DataFrame) -> tuple[LinkTally, Counter[str]]:
    return rates.tally(rows), count_sharing(number_rows(rows, rates, 0), design.is_blank)


def _mastermap_rows(
    runs: list[str], rates: ErrorRates, design: BatchDesign, first_ids: dict[int, int], block: str, scored: pd.DataFrame
) -> pa.Table:
    rows = corrected_rows(number_rows(scored, rates, first_ids[int(block)]), design)[0]
    columns = {name: values.to_numpy() for name, values in rows.items()}
    return as_rows(schema_of("mastermap"), len(rows), columns | {"run": pa.array(runs).take(columns["run"])})
