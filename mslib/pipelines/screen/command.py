"""The screen job: runs to chromatogram quality, spikes and compound signals."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

import pandas as pd

from mslib._warnings import collecting_warnings
from mslib.io.config import read_config
from mslib.io.features.discover import find_raw_runs
from mslib.io.files import fs
from mslib.io.files.discover import InputFile
from mslib.io.files.fs import PathLike, as_paths
from mslib.io.files.parts import holder
from mslib.io.samples.sheet import read_sheet
from mslib.params.resolve import resolve
from mslib.params.screen import ScreenJobParams, ScreenParams
from mslib.pipelines.dataframes.run_rows import LCMS_REQUIRED
from mslib.pipelines.dataframes.staging import stage_runs, stage_sheet
from mslib.pipelines.plan import Plan
from mslib.pipelines.runner import Job, run_job
from mslib.pipelines.subset import described, subset_option
from mslib.spark.columns import is_frame

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

    from mslib.pipelines.dataframes.staging import Inputs, Sheet
    from mslib.results.result import Result


@collecting_warnings()
def screen(
    spark: SparkSession | None,
    inputs: Inputs,
    out: PathLike,
    *,
    samples: Sheet | None = None,
    subset: bool = False,
    preset: str | None = None,
    config: PathLike | None = None,
    settings: Mapping[str, Any] | None = None,
    overwrite: bool = False,
) -> Result:
    """Screen the chromatograms of LC-MS runs for spikes and noise, after Nyangoma et al. (2007).

    Each extracted ion chromatogram (XIC) gets a mass chromatogram quality index (MQI) and a local false discovery rate.
    Executors read the runs and screen them by m/z block. The driver only gathers the counts.
    An input that cannot be read is left out. It is named in the table `runs` and in `manifest["left_out"]`.

    Args:
        spark: Your SparkSession, which is left as it was. With None, a local one is started when it is needed.
        inputs: Files, folders, globs or URIs of mzML(b), mzXML or netCDF runs. Or a DataFrame of peaks or spectra.
        out: The folder or URI of the result.
        samples: A sample sheet with a column `run`, which is copied to the result.
        subset: Whether to take only the runs that the sheet and the inputs share. Otherwise they must agree.
        preset: The name of a set of parameters. "glm-2007" is the published method.
        config: A TOML file of parameters, which override the preset.
        settings: Single parameters, such as `{"screen.fdr": 0.01}`, which override the file.
        overwrite: Whether a different result in `out` may be replaced. Work that still applies is reused.

    Returns:
        A Result with the tables `chromatograms`, `spikes`, `compound_signals`, `chromatogram_points`, `screening`,
        `runs` and `samples`.

    Raises:
        UsageError: An argument, parameter or path is wrong.
        MslibError: The job failed. An earlier result in `out` is untouched.

    Example:
        >>> mslib.screen(spark, "runs", "screened").chromatograms.where("compound").show()
    """
    params = resolve(ScreenJobParams, preset, read_config(config), settings)
    out = fs.absolute(out)
    samples = stage_sheet(samples, out)
    options = subset_option(subset, samples)
    files = stage_runs(inputs, out, LCMS_REQUIRED) if is_frame(inputs) else find_raw_runs(as_paths(inputs))
    sheet = read_sheet(samples, [file.run for file in files], subset=subset)
    files = described(files, sheet)
    plan = Plan("screen", out, params, [holder(file.path) for file in files] + as_paths(samples), options, overwrite)
    return run_job(spark, plan, partial(_stages, files, sheet, params.screen))


def _stages(files: list[InputFile], sheet: pd.DataFrame, params: ScreenParams, job: Job) -> None:
    job.expect_work(len(files))
    from mslib.pipelines.screen.stages import run_stages  # loads numba; see "Start-up" in docs/architecture.md

    run_stages(job, files, sheet, params)
