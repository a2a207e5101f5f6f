"""`mslib profile`: profile clusters, and the peptides and proteins that follow a target (Mueller et al. 2007).

Executors reduce the MasterMap to features by samples and quantify the proteins. The driver clusters and scores.
"""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

from mslib._warnings import collecting_warnings
from mslib.errors import UsageError
from mslib.io.config import read_config
from mslib.io.files import fs
from mslib.io.files.fs import PathLike
from mslib.io.samples.targets import read_targets
from mslib.params.profile import ProfileParams
from mslib.params.resolve import resolve
from mslib.pipelines.dataframes.staging import stage_sheet
from mslib.pipelines.intensity_matrix import analysis_plan, design_of
from mslib.pipelines.profile.stages import run_stages
from mslib.pipelines.runner import run_job
from mslib.pipelines.subset import subset_option
from mslib.results.result import Result, as_stored

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

    from mslib.pipelines.dataframes.staging import Sheet


@collecting_warnings()
def profile(
    spark: SparkSession | None,
    result: Result | PathLike,
    out: PathLike | None = None,
    *,
    targets: PathLike | None = None,
    samples: Sheet | None = None,
    subset: bool = False,
    preset: str | None = None,
    config: PathLike | None = None,
    settings: Mapping[str, Any] | None = None,
    overwrite: bool = False,
) -> Result:
    """Quantify the peptides and proteins of a MasterMap, and find those whose abundance follows a target profile.

    The profiles of the features are also clustered (Mueller et al. 2007). Executors average the replicates and quantify
    the proteins. The driver holds a matrix of features by samples, which it clusters and scores.

    Args:
        spark: Your SparkSession, which is left as it was. With None, a local one is started when it is needed.
        result: A result of `lcms`, `pda` or `merge`, or its folder. Proteins need one that was made with `ids`.
        out: A folder for the new tables. Without it, they are added to `result`.
        targets: A table with a column `sample` and a column of expected amounts for each target. Without it, the
            clusters that change at least twofold are the targets.
        samples: A sample sheet that replaces the labels of the result's own.
        subset: Whether to take only the runs that the sheet and the result share. Otherwise they must agree.
        preset: The name of a set of parameters.
        config: A TOML file of parameters, which override the preset.
        settings: Single parameters, such as `{"clusters": 8}`, which override the file.
        overwrite: Whether a different result in `out` may be replaced. Work that still applies is reused.

    Returns:
        A Result whose main new tables are `profile_features`, `profile_clusters`, `peptides`, `proteins` and
        `candidates`. With identifications, it has `protein_groups`, and its folder also holds peptide_matrix.tsv and
        protein_matrix.tsv.

    Raises:
        UsageError: An argument, parameter or path is wrong.
        MslibError: The job failed. An earlier result in `out` is untouched.

    Example:
        >>> mslib.profile(spark, "result", targets="targets.csv").proteins.where("probability > 0.5").show()
    """
    params = resolve(ProfileParams, preset, read_config(config), settings)
    stored = as_stored(result)
    if "mastermap" not in stored.tables:
        raise UsageError(f"{stored.root} holds no MasterMap; give a result of lcms, pda or merge")
    sheet = stage_sheet(samples, fs.absolute(out or stored.root))
    targets_file = fs.absolute(targets) if targets else None
    options = subset_option(subset, sheet)
    sample_of = design_of(stored, sheet, subset)["sample"]
    amounts = read_targets(targets_file, sample_of.unique().tolist()) if targets_file else None
    plan = analysis_plan("profile", stored, out, params, [sheet, targets_file], options, overwrite)
    return run_job(spark, plan, partial(run_stages, stored, sheet, sample_of, amounts, params))
