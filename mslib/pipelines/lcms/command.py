"""`mslib lcms`: runs or feature lists to a normalised MasterMap."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

from mslib._warnings import collecting_warnings
from mslib.io.config import read_config
from mslib.io.files import fs
from mslib.io.files.fs import PathLike, as_paths
from mslib.io.files.parts import holder
from mslib.io.samples.join import load_sheet
from mslib.params.lcms import LcmsParams
from mslib.params.resolve import resolve
from mslib.pipelines.dataframes.staging import lcms_runs, stage_sheet
from mslib.pipelines.growth.parameters import refusal, require_same
from mslib.pipelines.growth.review import open_for_update
from mslib.pipelines.growth.sheet import files_to_update
from mslib.pipelines.ids.read import find_id_files
from mslib.pipelines.lcms.request import Request, UpdateRequest
from mslib.pipelines.molecules.compound_list import given_list, listed_anchors, stored_list
from mslib.pipelines.plan import Plan
from mslib.pipelines.runner import Job, run_job
from mslib.pipelines.subset import described, searches_of, subset_option
from mslib.results.result import Result
from mslib.results.store import StoredResult
from mslib.spark.columns import is_frame

if TYPE_CHECKING:
    import pandas as pd
    from pyspark.sql import SparkSession

    from mslib.pipelines.dataframes.staging import Inputs, Sheet

_UPDATED_JOBS = ("lcms", "merge")
_APPLIED_TO_ALL_RUNS = (
    *("matrix.", "ids.", "groups.", "compounds.", "normalize.batches", "normalize.blank_ratio"),
    *("link.block_features", "link.driver_features"),  # these only divide the work
)


@collecting_warnings()
def lcms(
    spark: SparkSession | None,
    inputs: Inputs | None,
    out: PathLike,
    *,
    samples: Sheet | None = None,
    subset: bool = False,
    ids: PathLike | Iterable[PathLike] | None = None,
    compounds: Sheet | None = None,
    screen: bool = False,
    fill: bool = False,
    add: bool = False,
    remove: PathLike | Iterable[PathLike] | None = None,
    backfill: bool = False,
    preset: str | None = None,
    config: PathLike | None = None,
    settings: Mapping[str, Any] | None = None,
    overwrite: bool = False,
) -> Result:
    """Detect the features of LC-MS runs, and match them across the runs into a normalised MasterMap.

    A MasterMap is SuperHirn's name for a consensus map: a row for each ion, with its intensity in each run that has it.
    Executors read the runs and detect their features. The driver links up to `link.driver_features` features itself,
    and leaves more to the executors.
    An input that cannot be read is left out. It is named in the table `runs` and in `manifest["left_out"]`.

    Args:
        spark: Your SparkSession, which is left as it was. With None, a local one is started when it is needed.
        inputs: Files, folders, globs or URIs of mzML(b), mzXML or netCDF runs, or of feature lists or Parquet tables.
            Or a Spark or pandas DataFrame of features, peaks or spectra, with the columns of `mslib.frames`.
        out: The folder or URI of the result.
        samples: A sample sheet, as a file or a DataFrame: mslib's own, SDRF, another tool's design, or a sequence.
            Its columns `run`, `sample`, `fraction`, `condition`, `type`, `batch` and `order` have a meaning.
        subset: Whether to take only the runs that the sheet and the inputs share. Otherwise they must agree.
        ids: Peptide identifications. They annotate the features, and are transferred to the other runs.
        compounds: A file or DataFrame of names with an m/z, or a formula and adduct, and optionally a time.
            They name the features, and are extracted in every run. With `add`, the result's own list is the default.
        screen: Whether to remove spikes and background chromatograms before detection.
        fill: Whether to fill gaps, by integrating the raw data where a run lacks a feature.
        add: Whether to bring the MasterMap in `out` up to date with the inputs, or start it. It keeps its feature ids.
            A run is known by its content: new ones are added, moved ones recognised and changed ones replaced.
        remove: Runs to take out of that MasterMap, by name or path. `inputs` may then be None.
        backfill: Whether to search its earlier runs, too, for the features that later ones have brought.
        preset: The name of a set of parameters, such as "small-molecule".
        config: A TOML file of parameters, which override the preset.
        settings: Single parameters, such as `{"link.max_q": 0.05}`, which override the file.
        overwrite: Whether a different result in `out` may be replaced. Work that still applies is reused.

    Returns:
        A Result with the tables `mastermap` (a row for each value), `consensus` (one for each consensus feature),
        `runs`, `samples`, `warps`, `similarity` and `tree`. Raw runs add `ion_currents`, `fill` adds `gaps`, and `ids`
        adds `identifications`. `compounds` adds `compounds`, `compound_list` and `gaps`. `add` and `remove` add
        `updates`, and `ms2.enabled` adds `ms2_spectra` and `ms2_reserves`. Its folder also holds matrix.tsv and
        report.html.

    Raises:
        UsageError: An argument, parameter or path is wrong.
        MslibError: The job failed. An earlier result in `out` is untouched.

    Example:
        >>> result = mslib.lcms(spark, "runs", "result", samples="samples.csv", fill=True)
        >>> result.mastermap.where("link_q <= 0.01").groupBy("run").count().show()
    """
    out = fs.absolute(out)
    remove, has_inputs = as_paths(remove), is_frame(inputs) or bool(as_paths(inputs))
    is_update = add or backfill or bool(remove)
    earlier = open_for_update(out, _UPDATED_JOBS, is_required=bool(remove) or not has_inputs) if is_update else None
    stored = earlier.manifest if earlier else {"parameters": None, "options": {}}
    params = resolve(LcmsParams, preset, read_config(config), settings, stored["parameters"])
    new_settings = _new_settings(earlier, params, screen) if earlier else set()
    # Gap filling that is asked for only now applies to the earlier runs too.
    backfill = backfill or (fill and not stored["options"].get("fill"))
    screen, fill = screen or stored["options"].get("screen", False), backfill or stored["options"].get("fill", False)
    id_files = find_id_files(as_paths(ids))
    listed = given_list(compounds) or stored_list([earlier] if earlier else [])
    listed_anchors(params.normalize.anchors, listed.ions if listed else None)
    samples = stage_sheet(samples, out)
    options = {"screen": screen, "fill": fill, "add": is_update} | subset_option(subset, samples)
    if listed:
        options["compounds"] = stored["options"].get("compounds") if compounds is None else listed.digest
    others = [*as_paths(samples), *(file.path for file in id_files)]
    lists = [] if is_frame(compounds) else list(map(fs.absolute, as_paths(compounds)))
    found = lcms_runs(inputs, out, others + lists) if has_inputs or not earlier else []
    if is_update:
        files = files_to_update(found, samples, earlier) if subset else found
    else:
        sheet = load_sheet(samples, [file.run for file in found], subset=subset)
        files = described(found, sheet)
    id_files = searches_of(files, found, id_files)
    paths = [holder(file.path) for file in files]
    plan = Plan("lcms", out, params, paths + others, options, overwrite, extends=is_update, could_extend=_UPDATED_JOBS)
    request = Request(files, id_files, params, params.screen if screen else None, fill, listed)
    if not is_update:
        return run_job(spark, plan, partial(_stages, request, sheet))
    named = set() if is_frame(inputs) else set(map(fs.absolute, as_paths(inputs)))
    asked = UpdateRequest(earlier, samples, named, remove, backfill, new_settings)
    return run_job(spark, plan, partial(_update, request, asked))


def _new_settings(earlier: StoredResult, params: LcmsParams, screen: bool) -> set[str]:
    """Settings may change if they apply to all runs at once, or have had no part in the result yet."""
    options, has_raw_runs = earlier.manifest["options"], "ion_currents" in earlier.tables
    if screen and has_raw_runs and options.get("screen") is False:
        raise refusal(earlier, "without --screen")
    has_filled = "gaps" in earlier.tables and options.get("fill") is not False
    unused = ["detect."] * (not has_raw_runs) + ["fill."] * (not has_filled)
    unused += ["ms2.enabled" if "ms2_spectra" in earlier.tables else "ms2."]  # the result says which runs lack them
    unused += ["screen."] * (not has_raw_runs or not options.get("screen"))
    lacks_groups = params.groups.enabled and "groups.enabled" not in earlier.manifest["parameters"]
    return require_same(earlier, params, [*_APPLIED_TO_ALL_RUNS, *unused]).union(["groups.enabled"] * lacks_groups)


def _stages(request: Request, sheet: pd.DataFrame, job: Job) -> None:
    job.expect_work(len(request.files))
    from mslib.pipelines.lcms.stages import run_stages  # loads numba; see "Start-up" in docs/architecture.md

    run_stages(request, sheet, job)


def _update(request: Request, asked: UpdateRequest, job: Job) -> None:
    from mslib.pipelines.lcms.update import run_update  # likewise

    run_update(request, asked, job)
