"""`mslib lcms`: runs or feature lists to a normalised MasterMap."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mslib.errors import MslibError
from mslib.io import fs
from mslib.io.discover import InputFile
from mslib.io.feature_lists import find_runs, holder
from mslib.params.lcms import LcmsParams
from mslib.params.resolve import resolve
from mslib.spark.addition import extended_sheet, is_up_to_date, new_files, open_for_adding
from mslib.spark.engine import in_background
from mslib.spark.identify import find_id_files, read_ids
from mslib.spark.job import Job, run_job
from mslib.spark.plan import PathLike, Plan, as_paths
from mslib.spark.result import Result, as_engine
from mslib.spark.sheets import blanks, load_sheet
from mslib.spark.store import StoredResult

if TYPE_CHECKING:
    from pyspark.sql import SparkSession


@dataclass(frozen=True)
class _Request:
    files: Sequence[InputFile]
    id_files: Sequence[InputFile]
    sheet: pd.DataFrame
    params: LcmsParams
    screen: bool
    fill: bool
    earlier: StoredResult | None


def lcms(
    spark: SparkSession | None,
    inputs: PathLike | Iterable[PathLike],
    out: PathLike,
    *,
    samples: PathLike | None = None,
    ids: PathLike | Iterable[PathLike] | None = None,
    screen: bool = False,
    fill: bool = False,
    add: bool = False,
    preset: str | None = None,
    config: PathLike | None = None,
    settings: Mapping[str, Any] | None = None,
    overwrite: bool = False,
) -> Result:
    """Detect the features of LC-MS runs, or read feature lists, and link them into a normalised MasterMap in `out`.

    The arguments are those of the command; `settings` is `--set` as a mapping. With `spark=None` a local session is
    started. Executors detect features, and link them too once they pass `link.driver_features`. Inputs that cannot be
    read are named in the table `runs` and in `manifest["left_out"]`; if none can, MslibError is raised.
    """
    out = fs.absolute(out)
    earlier = open_for_adding(out) if add else None
    params = resolve(LcmsParams, preset, config, settings, earlier.manifest["parameters"] if earlier else None)
    id_files = find_id_files(as_paths(ids))
    others = [*map(fs.absolute, as_paths(samples)), *(file.path for file in id_files)]
    files = find_runs(as_paths(inputs), besides=others)
    paths = [holder(file.path) for file in files]
    if earlier:
        files = new_files(earlier, files)
        screen = screen or earlier.manifest["options"].get("screen", False)
        fill = fill or earlier.manifest["options"].get("fill", False)
    names = [file.run for file in files]
    sheet = extended_sheet(earlier, samples, names) if earlier else load_sheet(samples, names)
    options = {"screen": screen, "fill": fill, "add": add}
    plan = Plan("lcms", out, params, paths + others, options, overwrite, extends=add)
    if earlier and not files and not id_files and is_up_to_date(earlier, plan, sheet):
        return Result(as_engine(spark), earlier)
    return run_job(spark, plan, partial(_stages, _Request(files, id_files, sheet, params, screen, fill, earlier)))


def _stages(request: _Request, job: Job) -> None:
    # Imported here, so that a mistake in the arguments is reported without waiting for numba.
    from mslib.align.guide_tree import BLANK, ORDINARY
    from mslib.align.lowess import lowess
    from mslib.spark.alignment import Leaf
    from mslib.spark.assembly import Study, assemble, write_blocks
    from mslib.spark.detection import detect_runs, features_path
    from mslib.spark.earlier import EarlierMap, pooled_ids
    from mslib.spark.fill import fill_blocks
    from mslib.spark.ion_currents import write_ion_currents
    from mslib.spark.run_table import run_table

    params, screen = request.params, request.params.screen if request.screen else None
    if request.earlier and StoredResult.open(job.plan.out).manifest != request.earlier.manifest:
        raise MslibError(f"another job changed {job.plan.out} just now; run this one again")
    in_background(partial(lowess, np.arange(2), np.arange(2), 1))  # numba is slow to set itself up for the first kernel
    with job.stage("detect"):
        outcomes = detect_runs(job, request.files, params.detect, screen)
    runs, read = run_table(job, outcomes), [it for it in outcomes if not it.error]
    earlier, failed_before = [], set[str]()
    if request.earlier:
        before = request.earlier.read("runs")
        earlier = [EarlierMap(request.earlier, dict(zip(before["run"], before["run"])), is_extended=True)]
        runs = pd.concat([before, runs]).drop_duplicates("run", keep="last")
        failed_before = set(before["path"][before["status"] == "failed"])
    if any(file.path not in failed_before for file in request.files):
        job.require_some(len(read))
    write_ion_currents(job, [(it.item.run, it.stem) for it in read if it.summary["estimates"]], earlier)
    runs = runs.set_index("run").loc[request.sheet["run"]].rename_axis("run").reset_index()
    standing = dict(zip(request.sheet["run"], (BLANK if it else ORDINARY for it in blanks(request.sheet))))
    leaves = [Leaf(it.item.run, features_path(it.stem), it.summary, standing[it.item.run]) for it in read]
    ids = (
        read_ids(job, request.id_files, dict(zip(runs["run"], runs["path"])), params.ids) if request.id_files else None
    )
    study = Study(runs, request.sheet, leaves, earlier, pooled_ids(earlier, ids))
    assemble(job, study, params, partial(fill_blocks, study, params.fill, screen) if request.fill else write_blocks)
