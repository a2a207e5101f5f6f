"""`mslib pda`: runs or peak lists to aligned peaks, with no reference run and no need of isotope envelopes."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import pandas as pd

from mslib._warnings import collecting_warnings
from mslib.io.config import read_config
from mslib.io.files import fs
from mslib.io.files.discover import InputFile
from mslib.io.files.fs import PathLike, as_paths
from mslib.io.files.parts import holder
from mslib.io.samples.join import load_sheet
from mslib.params.pda import PdaParams
from mslib.params.resolve import resolve
from mslib.pipelines.dataframes.staging import lcms_runs, stage_sheet
from mslib.pipelines.plan import Plan
from mslib.pipelines.runner import Job, run_job
from mslib.pipelines.subset import described, subset_option
from mslib.results.result import Result

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

    from mslib.pipelines.dataframes.staging import Inputs, Sheet


@collecting_warnings()
def pda(
    spark: SparkSession | None,
    inputs: Inputs,
    out: PathLike,
    *,
    samples: Sheet | None = None,
    subset: bool = False,
    screen: bool = False,
    preset: str | None = None,
    config: PathLike | None = None,
    settings: Mapping[str, Any] | None = None,
    overwrite: bool = False,
) -> Result:
    """Find and align the peaks of LC-MS runs in one step, by Peak Detection and Alignment (PDA; Codrea et al.).

    The centroids of all runs are clustered together, so no isotope envelopes are needed, and each isotope is a peak of
    its own. Executors read the runs and cluster the m/z blocks. The driver holds a summary of each run.
    An input that cannot be read is left out. It is named in the table `runs` and in `manifest["left_out"]`.

    Args:
        spark: Your SparkSession, which is left as it was. With None, a local one is started when it is needed.
        inputs: Files, folders, globs or URIs of mzML(b), mzXML or netCDF runs, or of peak lists or Parquet tables.
            Or a Spark or pandas DataFrame of peaks or spectra, with the columns of `mslib.frames`.
        out: The folder or URI of the result.
        samples: A sample sheet, as for `lcms`.
        subset: Whether to take only the runs that the sheet and the inputs share. Otherwise they must agree.
        screen: Whether to remove spikes and background chromatograms first.
        preset: The name of a set of parameters. "pda-2007" is the published method.
        config: A TOML file of parameters, which override the preset.
        settings: Single parameters, such as `{"peaks.rt_tolerance": 5}`, which override the file.
        overwrite: Whether a different result in `out` may be replaced. Work that still applies is reused.

    Returns:
        A Result with the tables `mastermap`, `consensus`, `runs`, `samples`, `warps`, `similarity`, `tree` and
        `pda_blocks`. Its folder also holds matrix.tsv and report.html.

    Raises:
        UsageError: An argument, parameter or path is wrong.
        MslibError: The job failed. An earlier result in `out` is untouched.

    Example:
        >>> mslib.pda(spark, "runs", "result").consensus.orderBy("mz").show()
    """
    params = resolve(PdaParams, preset, read_config(config), settings)
    out = fs.absolute(out)
    samples = stage_sheet(samples, out)
    others = as_paths(samples)
    options = {"screen": screen} | subset_option(subset, samples)
    files = lcms_runs(inputs, out, others)
    sheet = load_sheet(samples, [file.run for file in files], subset=subset)
    files = described(files, sheet)
    paths = [holder(file.path) for file in files]
    plan = Plan("pda", out, params, paths + others, options, overwrite)
    return run_job(spark, plan, partial(_stages, files, sheet, screen))


def _stages(files: Sequence[InputFile], sheet: pd.DataFrame, screen: bool, job: Job) -> None:
    job.expect_work(len(files))
    from mslib.pipelines.pda.stages import run_stages  # loads numba; see "Start-up" in docs/architecture.md

    run_stages(job, files, sheet, screen)
