"""Chromatogram screening on a DataFrame."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

import pyarrow as pa

from mslib.chromatogram.screening import mqi
from mslib.chromatogram.screening.diagnostics import diagnose
from mslib.chromatogram.slices import in_memory
from mslib.frames.rows import (
    as_lists,
    as_rows,
    for_each_run,
    log_notes,
    raw_columns,
    schema_of,
)
from mslib.io.config import read_config
from mslib.io.files.fs import PathLike
from mslib.io.tables.table import Table
from mslib.params.resolve import resolve
from mslib.params.screen import ScreenJobParams, ScreenParams
from mslib.steps.read_run import peak_maps_of
from mslib.steps.screen import build_series, chromatogram_rows, judge_series

if TYPE_CHECKING:
    from pyspark.sql import DataFrame


def screen_chromatograms(
    peaks: DataFrame,
    *,
    preset: str | None = None,
    config: PathLike | None = None,
    settings: Mapping[str, Any] | None = None,
) -> DataFrame:
    """Build each run's chromatograms, remove their spikes and rate them, as `screen` does. The DataFrame is lazy.

    Args:
        peaks: A Spark DataFrame with `run`, `rt`, `mz` and `intensity`, as `read_peaks` or `read_spectra` gives it.
        preset: The name of a set of parameters, such as "small-molecule".
        config: A TOML file of parameters, which override the preset.
        settings: Single parameters of `screen`, such as `{"screen.fdr": 0.01}`.

    Returns:
        The rows of the table `chromatograms`, with each point's intensity and regression diagnostics as arrays.

    Raises:
        UsageError: A parameter is wrong, or a column is missing.

    Example:
        >>> mslib.frames.screen_chromatograms(peaks).where("compound").select("run", "mz", "mqi").show()
    """
    params = resolve(ScreenJobParams, preset, read_config(config), settings)
    return for_each_run(raw_columns(peaks), partial(_screen_run, params.screen), schema_of("chromatograms"))


def _screen_run(params: ScreenParams, run: str, rows: Table) -> pa.Table:
    notes, schema = Counter[str](), schema_of("chromatograms")
    tables = [schema.empty_table()]
    for series, recorded in enumerate(peak_maps_of(rows, notes)):
        built, _ = build_series(in_memory(recorded), params, notes)
        raw = built.owned_by(built.slices[0])
        if not len(raw.mz):
            continue
        screened = mqi.screen_chromatograms(raw, built.noise, params)
        judged, _ = judge_series(screened.measures, len(raw.rt), series, sum(map(len, tables)), params)
        columns = {name: it.to_numpy() for name, it in chromatogram_rows(judged, raw, screened.intensity).items()}
        points = {"scan": raw.scan, "rt": raw.rt[raw.scan], "intensity": raw.intensity}
        points |= {"intensity_screened": screened.intensity, **diagnose(raw, params)}
        arrays = {name: as_lists(raw.offsets, values) for name, values in points.items()}
        tables.append(as_rows(schema, len(raw.mz), columns | arrays | {"run": run}))
    log_notes(run, notes)
    return pa.concat_tables(tables)
